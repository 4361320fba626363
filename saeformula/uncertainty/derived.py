"""Predictors made from another: benchmarked estimates, and means over larger regions."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np

from saeformula.errors import NotAvailableError
from saeformula.numerics.arrays import Array, group_indicator
from saeformula.uncertainty import intervals, mse
from saeformula.uncertainty.engine import Plan
from saeformula.uncertainty.mse import AnyPredictor
from saeformula.uncertainty.predictor import (
    Bounds,
    CmseMethod,
    IntervalMethod,
    MseMethod,
    MseTerms,
    Predictor,
    normal_quantile,
)


@dataclass(frozen=True)
class Regions:
    """K targets in G groups: ``codes`` (K,), and ``shares`` (K,) that sum to 1 in a group."""

    codes: Array
    shares: Array
    size: int

    def total(self, values: Array, power: int = 1) -> Array:
        """Return Σ shareᵖᵒʷᵉʳ · value by group, (..., G). A share of zero hides a NaN."""
        counted = np.where(self.shares > 0, values, 0.0)
        return (group_indicator(self.codes, self.size, self.shares**power) @ counted.T).T


class Derived(Predictor[Any, Any]):
    """Shares the data, the fit and the simulator of ``base``."""

    def __init__(self, base: AnyPredictor, regions: Regions) -> None:
        self.base, self.regions = base, regions
        self.data, self.fit, self.support = base.data, base.fit, base.support

    def refit(self, data: Any) -> Any:
        """Fit as the base does."""
        return self.base.refit(data)

    def direct_quantile(self, alpha: float) -> float:
        """Return the base's."""
        return self.base.direct_quantile(alpha)

    def require_additive(self, action: str) -> None:
        """Ask the base."""
        self.base.require_additive(action)

    @property
    def replicate_cells(self) -> int:
        """The base's."""
        return self.base.replicate_cells

    def _resampled(self, *names: str) -> dict[str, MseMethod]:
        shared = {"bootstrap": mse.bootstrap, "double-bootstrap": mse.double_bootstrap}
        own = self.base.mse_methods
        return {name: shared[name] for name in names if name == "bootstrap" or name in own}


class Benchmarked(Derived):
    """Estimates moved so that each region's weighted mean meets a goal.

    Parameters
    ----------
    method : str
        ``ratio``, ``difference``, ``optimal`` or ``constrained-bayes``.
    goal : (G,), optional
        By default the weighted mean of the direct estimates.
    movable : (K,) bool
        The estimates that take part. The others have share zero and stay as they are.
    variances : (K,), optional
        The MSEs by which the last two methods share out the adjustment.
    """

    def __init__(
        self,
        base: AnyPredictor,
        regions: Regions,
        method: str,
        goal: Array | None,
        movable: Array,
        variances: Array | None,
    ) -> None:
        super().__init__(base, regions)
        self.method, self.goal = method, goal
        self._movable, self._variances = movable, variances

    def _goal(self, means: Array, data: Any) -> Array:
        if self.goal is None:
            return self.regions.total(self.base.direct(data))
        # The error of a given goal is unknown, so each replicate keeps the observed gap.
        observed = self.regions.total(self.base.estimate)
        if self.method == "ratio":
            return self.goal * (means / observed)
        return self.goal + (means - observed)

    def adjust(self, estimates: Array, data: Any) -> Array:
        """Benchmark ``estimates`` (R, K) that were made from ``data``."""
        regions, codes, variances = self.regions, self.regions.codes, self._variances
        means = regions.total(estimates)
        goal = self._goal(means, data)
        with np.errstate(divide="ignore", invalid="ignore"):
            if self.method == "ratio":
                moved = estimates * (goal / means)[:, codes]
            elif variances is None:
                moved = estimates + (goal - means)[:, codes]
            elif self.method == "optimal":
                reach = regions.total(variances, power=2)[codes]
                portion = np.where(reach > 0, regions.shares * variances / reach, 1.0)
                moved = estimates + portion * (goal - means)[:, codes]
            else:
                centred = estimates - means[:, codes]
                spread = regions.total(centred**2)
                hidden = regions.total((1 - regions.shares) * variances)
                stretch = np.where(spread > 0, np.sqrt(1 + hidden / spread), 1.0)
                moved = goal[:, codes] + stretch[:, codes] * centred
        return np.where(self._movable, moved, estimates)

    def predict(self, fit: Any, data: Any) -> Array:
        """Benchmark the base's estimates."""
        return self.adjust(self.base.predict(fit, data), data)

    @cached_property
    def estimate(self) -> Array:
        """The benchmarked estimates."""
        return self.adjust(self.base.estimate[None], self.data)[0]

    @property
    def adjustment(self) -> Array:
        """How far each estimate was moved."""
        return self.estimate - self.base.estimate

    def simulate(self, fit: Any, size: int, rng: np.random.Generator) -> tuple[Any, Array]:
        """Draw as the base does."""
        return self.base.simulate(fit, size, rng)

    def direct(self, data: Any) -> Array:
        """Return the base's."""
        return self.base.direct(data)

    def direct_se(self) -> Array:
        """Return the base's."""
        return self.base.direct_se()

    def terms(self) -> MseTerms:
        """Refuse, as the three terms leave out the adjustment."""
        raise NotAvailableError(
            "A benchmarked MSE is the original one plus the squared adjustment. Use mse(), or "
            "mse_terms before benchmarking."
        )

    # The adjustment is a function of the data, and so is uncorrelated with the error of a
    # best predictor: it adds its square to any MSE (You, Rao and Dick 2004).
    def _plus_adjustment(self, plan: Plan, method: MseMethod) -> Array:
        return method(self.base, plan) + self.adjustment**2

    def _conditional(self, targets: Array, plan: Plan, method: CmseMethod) -> Array:
        return method(self.base, targets, plan) + self.adjustment[targets] ** 2

    def _widen(self, bounds: Bounds, alpha: float) -> Bounds:
        """Move an interval with its estimate, and widen each side as the MSE widens."""
        extra = normal_quantile(alpha) * self.adjustment
        below, above = (np.hypot(bound - self.base.estimate, extra) for bound in bounds)
        return self.within_support(self.estimate - below, self.estimate + above)

    def _widened(self, alpha: float, plan: Plan, method: IntervalMethod) -> Bounds:
        return self._widen(method(self.base, alpha, plan), alpha)

    def _unmoved(self, alpha: float, plan: Plan, method: IntervalMethod) -> Bounds:
        return method(self.base, alpha, plan)

    def interval_from_mse(self, mse: Array, alpha: float) -> Bounds:
        """Keep the shape of the base's interval."""
        rest = np.maximum(mse - self.adjustment**2, 0.0)
        return self._widen(self.base.interval_from_mse(rest, alpha), alpha)

    @property
    def mse_methods(self) -> dict[str, MseMethod]:
        """The base's, plus the squared adjustment; the plain bootstraps benchmark again."""
        added: dict[str, MseMethod] = {
            name: partial(Benchmarked._plus_adjustment, method=method)
            for name, method in self.base.mse_methods.items()
            if name != "sure"
        }
        return added | self._resampled("bootstrap", "double-bootstrap")

    @property
    def cmse_methods(self) -> dict[str, CmseMethod]:
        """The base's, plus the squared adjustment."""
        methods = self.base.cmse_methods.items()
        return {name: partial(Benchmarked._conditional, method=m) for name, m in methods}

    @property
    def interval_methods(self) -> dict[str, IntervalMethod]:
        """The base's, moved and widened."""
        return {
            name: partial(
                Benchmarked._unmoved if name == "direct" else Benchmarked._widened, method=m
            )
            for name, m in self.base.interval_methods.items()
        }


class Aggregated(Derived):
    """The weighted means of the base's targets by region."""

    def __init__(self, base: AnyPredictor, regions: Regions) -> None:
        super().__init__(base, regions)
        member = np.unique(regions.codes, return_index=True)[1]
        low, high = (np.broadcast_to(end, len(regions.codes))[member] for end in base.support)
        self.support = low, high

    def simulate(self, fit: Any, size: int, rng: np.random.Generator) -> tuple[Any, Array]:
        """Draw as the base does, and average the truth."""
        data, truth = self.base.simulate(fit, size, rng)
        return data, self.regions.total(truth)

    def predict(self, fit: Any, data: Any) -> Array:
        """Average the base's estimates."""
        return self.regions.total(self.base.predict(fit, data))

    @cached_property
    def estimate(self) -> Array:
        """The regions' estimates."""
        return self.regions.total(self.base.estimate)

    def direct(self, data: Any) -> Array:
        """Average the direct estimates; NaN for a region with an unsampled area."""
        return self.regions.total(self.base.direct(data))

    def direct_se(self) -> Array:
        """Combine the standard errors of areas that were sampled independently."""
        return np.sqrt(self.regions.total(self.base.direct_se() ** 2, power=2))

    def widest_half_width(self, alpha: float) -> Array:
        """Combine the areas' own, and allow for their sharing β̂."""
        own = self.regions.total(self.base.widest_half_width(alpha) ** 2, power=2)
        return np.sqrt(np.maximum(own, normal_quantile(alpha) ** 2 * self.terms().g2))

    def coefficient_loadings(self) -> Array | None:
        """Average the base's."""
        loadings = self.base.coefficient_loadings()
        return None if loadings is None else self.regions.total(loadings.T).T

    def terms(self) -> MseTerms:
        """Sum the areas' terms. To second order their errors covary through β̂ alone."""
        loadings = self.coefficient_loadings()
        if loadings is None:
            return super().terms()
        terms, total = self.base.terms(), partial(self.regions.total, power=2)
        return MseTerms(
            g1=total(terms.g1),
            g2=(loadings**2).sum(axis=1),
            g3=total(terms.g3),
            bias=total(np.broadcast_to(terms.bias, terms.g1.shape)),
            # Every area's g1 moves with the same estimated variances.
            g1_variance=total(np.sqrt(np.broadcast_to(terms.g1_variance, terms.g1.shape))) ** 2,
        )

    @property
    def mse_methods(self) -> dict[str, MseMethod]:
        """The bootstrap counts the covariances for any model."""
        resampled = self._resampled("bootstrap", "double-bootstrap")
        if self.base.coefficient_loadings() is None:
            return resampled
        return {"analytic": mse.analytic, **resampled}

    @property
    def interval_methods(self) -> dict[str, IntervalMethod]:
        """The corrected interval needs the analytic terms."""
        methods: dict[str, IntervalMethod] = {"mse": intervals.from_mse, "direct": intervals.direct}
        if self.base.coefficient_loadings() is None:
            return methods
        return {"corrected": intervals.corrected, **methods}
