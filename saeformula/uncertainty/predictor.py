"""The protocol between a model and the shared resampling code."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Generic, Protocol, TypeVar

import numpy as np
from scipy.special import ndtri

from saeformula.errors import NotAvailableError
from saeformula.numerics.arrays import Array
from saeformula.numerics.targets import Target
from saeformula.uncertainty.resampling import Plan


class HasConverged(Protocol):
    """A batch of fits."""

    @property
    def converged(self) -> Array:
        """(R,) flags. A replicate that did not converge is left out and counted."""


Data = TypeVar("Data")
Fit = TypeVar("Fit", bound=HasConverged)
Bounds = tuple[Array, Array]
MseMethod = Callable[[Any, Plan], Array]
CmseMethod = Callable[[Any, Array, Plan], Array]
IntervalMethod = Callable[[Any, float, Plan], Bounds]


@dataclass(frozen=True)
class MseTerms:
    """The terms of a second-order MSE at the fitted parameters, each (K,).

    Attributes
    ----------
    g1, g2, g3
        The error with all parameters known, and what estimating the coefficients and the
        variance parameters ψ adds.
    bias
        ∇g1'b, with b the bias of ψ̂.
    g1_variance
        ∇g1'V∇g1, with V the covariance of ψ̂.
    n_bounded
        The number of targets whose g3 was cut by `bounded`.
    ceiling
        The most that the squared error can be expected to be, or NaN; see `under`.
    """

    g1: Array
    g2: Array
    g3: Array
    bias: Array | float = 0.0
    g1_variance: Array | float = 0.0
    n_bounded: int = 0
    ceiling: Array | float = np.nan

    @property
    def second_order(self) -> Array:
        """g1 + g2 + 2·g3 − ∇g1'b, and at least g1 + g2."""
        return self.g1 + self.g2 + np.maximum(2 * self.g3 - self.bias, 0)

    def at(self, targets: Array) -> MseTerms:
        """Select some of the targets."""
        parts: Any = (self.g1, self.g2, self.g3, self.bias, self.g1_variance, self.ceiling)
        g1, g2, g3, bias, spread, ceiling = (part[targets] for part in np.broadcast_arrays(*parts))
        return MseTerms(g1, g2, g3, bias, spread, ceiling=ceiling)

    def bounded(self, most_g3: Array) -> MseTerms:
        """Cut g3 to ``most_g3`` (K,), and the bias with it.

        Both are Taylor terms in ψ̂ − ψ. They explode for an area whose weights change over a much
        shorter range of ψ than the error of ψ̂, though the weights themselves are bounded.
        """
        over = self.g3 > most_g3
        kept = np.divide(most_g3, self.g3, out=np.ones(len(over)), where=over)
        return replace(self, g3=self.g3 * kept, bias=self.bias * kept, n_bounded=int(over.sum()))

    def share_under(self, unborrowed: Array, gap: Array) -> Array:
        """Return the share of g3 and of the bias, (K,), that `under` keeps."""
        room = np.maximum(4 * (unborrowed - self.g1), unborrowed + gap**2 - self.g1 - self.g2)
        room = np.where(np.isnan(room), self.g1 + self.g2 + np.sqrt(self.g1_variance), room)
        room = np.maximum(room, 0) * 1.000001
        return np.divide(room, 2 * self.g3, out=np.ones(room.shape), where=2 * self.g3 > room)

    def under(self, unborrowed: Array, gap: Array) -> MseTerms:
        """Do as `bounded` for a model with several variances, which cannot be integrated out.

        An estimate θ̃ that borrows nothing from other areas has the MSE ``unborrowed``, U, and lies
        ``gap`` from θ̂. If the area variances were infinite, θ̂'s squared error would be about
        U + gap², the ceiling. 2·g3 may reach that, or 4(U − g1), which is the most that it can be
        with one variance. U is NaN for a target with no θ̃, whose 2·g3 may be g1 + g2 + sd(ĝ1).
        """
        share = self.share_under(unborrowed, gap)
        return replace(
            self,
            g3=share * self.g3,
            bias=share * self.bias,
            n_bounded=int((share < 1).sum()),
            ceiling=unborrowed + gap**2,
        )


@dataclass(frozen=True)
class VarianceNodes:
    """The BLUP at G values of the variance parameters, which have probabilities ``weights``.

    ``estimates`` and ``g1`` are (G, K). ``loadings`` (G, K, p) are those of
    `Predictor.coefficient_loadings`.
    """

    weights: Array
    estimates: Array
    g1: Array
    loadings: Array


def normal_quantile(alpha: float) -> float:
    """Return z, the upper α/2 point of the standard normal distribution."""
    return float(-ndtri(alpha / 2))


class Predictor(ABC, Generic[Data, Fit]):
    """A fitted model pointed at K targets. It holds arrays only, and pickles.

    ``Data`` (per-area statistics) and ``Fit`` (parameters) are frozen dataclasses whose arrays
    lead with a replicate axis of length R, or of length 1 to broadcast. `data` and `fit` are
    the observed ones, with R = 1.

    A model writes the abstract methods and lists its uncertainty methods, default first. Each
    shared method says which of the optional hooks below it calls.
    """

    data: Data
    fit: Fit
    # The range of the targets, such as (0, 1) for proportions. An end may be a (K,) array.
    support: tuple[Any, Any] = (-np.inf, np.inf)
    # Whether tables, summaries and plots show the conditional MSE unless told otherwise.
    reports_cmse: bool = False

    @abstractmethod
    def simulate(self, fit: Fit, size: int, rng: np.random.Generator) -> tuple[Data, Array]:
        """Draw ``size`` data sets and their true targets (size, K). ``fit`` has R = 1 or size."""

    @abstractmethod
    def refit(self, data: Data) -> Fit:
        """Fit every replicate, as the observed data were fitted."""

    @abstractmethod
    def predict(self, fit: Fit, data: Data) -> Array:
        """Return the estimates, (R, K)."""

    @abstractmethod
    def direct(self, data: Data) -> Array:
        """Return the direct estimates, (R, K), with NaN for unsampled areas."""

    @abstractmethod
    def direct_se(self) -> Array:
        """Return the standard errors of the observed direct estimates, (K,)."""

    @property
    @abstractmethod
    def replicate_cells(self) -> int:
        """The size of the largest array that one replicate needs, which sets the chunk size."""

    @property
    @abstractmethod
    def mse_methods(self) -> dict[str, MseMethod]:
        """The MSE estimators by name, default first."""

    @property
    @abstractmethod
    def interval_methods(self) -> dict[str, IntervalMethod]:
        """The intervals by name, default first."""

    @property
    def cmse_methods(self) -> dict[str, CmseMethod]:
        """The conditional MSE estimators by name, default first. They take target positions."""
        return {}

    @cached_property
    def estimate(self) -> Array:
        """The observed estimates, (K,)."""
        return self.predict(self.fit, self.data)[0]

    def retarget(self, target: Target) -> Predictor[Data, Fit]:
        """Point the same fit at other area means."""
        raise NotAvailableError("This model cannot predict from a population table. Use predict().")

    def terms(self) -> MseTerms:
        """Return g1, g2 and g3."""
        raise NotAvailableError(
            "This estimate's MSE does not split into g1, g2 and g3. Use mse() for the whole."
        )

    def coefficient_loadings(self) -> Array | None:
        """Return L (K, p) such that LL' is the covariance of the errors due to β̂.

        A model gives this only if its errors are otherwise independent and `terms` gives its
        analytic MSE. Regional means then have an analytic MSE too.
        """
        return None

    def require_additive(self, action: str) -> None:
        """Refuse ``action`` if a region's target is not the weighted mean of its areas'."""

    def headline_mse(self) -> tuple[Array, str] | None:
        """Return a quick, repeatable MSE for ``summary()`` and its name, or ``None``."""
        name, method = next(iter(self.mse_methods.items()))
        mse = method(self, Plan.create(n_boot=200, rng=0, progress=False))
        return mse, name if name == "analytic" else f"{name}, 200 replicates"

    def leading_mse(self, fit: Fit) -> Array:
        """Return g1, the MSE with all parameters known, (R, K)."""
        raise NotImplementedError

    def oracle_mse(self, fit: Fit) -> Array:
        """Return the exact MSE of `oracle_predict` under the parameters ``fit``, (R, K)."""
        return self.leading_mse(fit)

    def oracle_predict(self, data: Data) -> Array:
        """Predict from replicates with the parameters that generated them taken as known."""
        return self.predict(self.fit, data)

    def posterior_variance(self, fit: Fit, data: Data) -> Array:
        """Return the variance of the target given the area's data, (R, K)."""
        return self.leading_mse(fit)

    def simulate_given(self, k: int, size: int, rng: np.random.Generator) -> Data:
        """Draw data sets in which the area of target ``k`` keeps its observed data."""
        raise NotImplementedError

    def resample(self, size: int, rng: np.random.Generator) -> tuple[Data, Array]:
        """Do as `simulate`, but draw from the standardised residuals."""
        raise NotImplementedError

    @property
    def resample_cells(self) -> int:
        """As `replicate_cells`, for `resample`."""
        return self.replicate_cells

    @property
    def n_sampled_areas(self) -> int:
        """The number of areas that the jackknife leaves out in turn."""
        raise NotImplementedError

    def refit_without(self, areas: Array) -> Fit:
        """Fit the observed data once for each of the sampled ``areas``, leaving it out."""
        raise NotImplementedError

    def pivot(self, fit: Fit, data: Data, truth: Array) -> Array:
        """Return the statistic that a bootstrap interval calibrates; it rises with ``truth``."""
        error, spread = truth - self.predict(fit, data), np.sqrt(self.leading_mse(fit))
        return np.divide(error, spread, out=np.zeros(error.shape), where=spread > 0)

    def invert_pivot(self, quantile: Array) -> Array:
        """Return the target at which the observed `pivot` equals ``quantile``, (K,)."""
        return self.estimate + quantile * np.sqrt(self.leading_mse(self.fit)[0])

    def interval_from_mse(self, mse: Array, alpha: float) -> Bounds:
        """Return estimate ± z√mse, within the support."""
        half_width = normal_quantile(alpha) * np.sqrt(np.where(mse >= 0, mse, np.nan))
        return self.within_support(self.estimate - half_width, self.estimate + half_width)

    def within_support(self, lower: Array, upper: Array) -> Bounds:
        """Cut an interval to the `support`, which cannot lower its coverage."""
        return np.clip(lower, *self.support), np.clip(upper, *self.support)

    def direct_quantile(self, alpha: float) -> float:
        """Return the multiple of `direct_se` that gives the direct interval."""
        return normal_quantile(alpha)

    def variance_nodes(self) -> Iterable[VarianceNodes]:
        """Yield a quadrature rule over the restricted likelihood, in parts; nothing if none."""
        return ()

    def integrated_mse(self) -> Array | None:
        """Return P, the expected squared error with the variance parameters integrated out.

        P = ∫[g1 + g2 + (θ̃ − θ̂)²]L / ∫L, with θ̃ the BLUP and L the restricted likelihood. It is
        NaN for a target whose integral diverges.
        """
        parts = [
            part.weights
            @ (part.g1 + (part.loadings**2).sum(axis=-1) + (part.estimates - self.estimate) ** 2)
            for part in self.variance_nodes()
        ]
        return np.sum(parts, axis=0) if parts else None
