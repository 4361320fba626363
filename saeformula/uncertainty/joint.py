"""The joint law of any predictor's K true values: draws, tails, simultaneous intervals and ranks.

Each target's own law is the one that its default interval describes, so that all these agree with
``pred_int``. Simulated errors supply only the dependence between the targets.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy.special import ndtr, ndtri

from saeformula.errors import EstimationError, OptionError, count
from saeformula.numerics.arrays import Array
from saeformula.numerics.targets import Target
from saeformula.uncertainty.blup import Blup
from saeformula.uncertainty.dependence import (
    RootScale,
    generator,
    quick_errors,
    refitted_errors,
    studentised_errors,
)
from saeformula.uncertainty.derived import Adjusted, Aggregated
from saeformula.uncertainty.plans import NO_REPLICATES
from saeformula.uncertainty.plug_in import CHECK_ALPHA, around, implied_mse
from saeformula.uncertainty.predictor import AnyPredictor, Wrapper
from saeformula.uncertainty.resampling import Plan
from saeformula.uncertainty.terms import Bounds, normal_quantile

# Normal scores at which the quantiles are computed, and between which they are interpolated. A
# step of the grid is z/16, which puts the 95% limits on it.
_Z = normal_quantile(CHECK_ALPHA)
_KNOTS = _Z * np.array([0.125, 0.375, 0.6875, 1, 1.375, 1.875, 2.5])
_GRID = _Z * np.linspace(-2.5, 2.5, 81)
_FEWEST_DRAWS = 200
# An interval may imply this much more variance than the errors have, from estimating their scale.
_USUAL_ALLOWANCE = 1.25
# Beyond this many simulated values, Šidák's bound stands in for the law of the largest error.
_MOST_CELLS = 2**24


@dataclass(frozen=True, eq=False)
class JointLaw(ABC):
    """The true values of ``predictor``'s targets, given the data. ``plan`` seeds the draws."""

    predictor: AnyPredictor
    plan: Plan

    @abstractmethod
    def interval(self, alpha: float) -> Bounds:
        """Return the interval for each target alone."""

    @abstractmethod
    def draws(self, size: int) -> Array:
        """Return joint draws, (size, K)."""

    @abstractmethod
    def tail(self, point: Array) -> Array:
        """Return P(θ > point), (K,)."""

    @abstractmethod
    def simultaneous(self, alpha: float, families: Array) -> Bounds:
        """Return intervals that hold jointly among the targets of each of ``families`` (K,)."""

    @abstractmethod
    def _own_errors(self, plan: Plan) -> Array:
        """Return simulated errors on the `RootScale`, (n_boot, K)."""

    @cached_property
    def _scale(self) -> RootScale:
        return RootScale.of(self.predictor)

    @cached_property
    def _limits(self) -> Bounds:
        """The 95% interval on the `RootScale`."""
        lower, upper = map(self._scale.forward, self.interval(CHECK_ALPHA))
        _require_finite(upper - lower)
        return lower, upper

    def _errors(self, size: int) -> Array:
        """Simulate errors that are about as variable as the intervals say, (≥ size, K).

        Intervals that say much more allow for an area variance that came out near zero by chance.
        A larger one would add to each area's error on its own, and alike to all its parts.
        """
        predictor, scale, size = self.predictor, self._scale, max(size, _FEWEST_DRAWS)
        if isinstance(predictor, Adjusted):
            # The adjustments a add aa' to the errors' mean products, so one normal scales them all.
            centre = scale.forward(predictor.best.estimate)
            own = scale.forward(joint_law(predictor.best, self.plan).draws(size)) - centre
            common = generator(self.plan, 4).standard_normal((size, 1))
            return own + common * (scale.forward(predictor.estimate) - centre)
        if isinstance(predictor, Aggregated):
            own = joint_law(predictor.base, self.plan).draws(size) - predictor.base.estimate
            means = predictor.estimate + predictor.regions.total(own)
            return scale.forward(means) - scale.forward(predictor.estimate)
        errors = self._own_errors(replace(self.plan, n_boot=size))
        missing = implied_mse(self._limits) - _USUAL_ALLOWANCE * errors.var(axis=0)
        normals = generator(self.plan, 2).standard_normal(errors.shape)
        if isinstance(target := getattr(predictor, "target", None), Target):
            normals = target.shared(normals)
        return errors + np.sqrt(np.maximum(missing, 0)) * normals

    def _largest(self, sizes: Array, alpha: float) -> float:
        """Return the 1 − α quantile of the rows' maxima, which a further row passes at rate α."""
        if alpha * (len(sizes) + 1) < 1:
            raise OptionError(
                f"n_boot={self.plan.n_boot} is too few for alpha={alpha}. "
                f"Use at least {int(np.ceil(1 / alpha))}, and preferably ten times that."
            )
        return float(np.quantile(sizes.max(axis=1), 1 - alpha, method="weibull"))


class ClosedLaw(JointLaw):
    """The law of a predictor whose intervals need no resampling, and so exist at every level."""

    @cached_property
    def _posterior(self) -> Any:
        found = getattr(self.predictor, "posterior", None)
        return found if hasattr(found, "tail") and hasattr(found, "quantile") else None

    def interval(self, alpha: float) -> Bounds:
        if self._posterior is None:
            return self.predictor.default_interval(alpha, NO_REPLICATES)
        return self._posterior.quantile(alpha / 2), self._posterior.quantile(1 - alpha / 2)

    @cached_property
    def _quantiles(self) -> Array:
        """Each target's quantiles at the normal scores `_GRID`, (G, K)."""
        from scipy.interpolate import PchipInterpolator

        limits = np.concatenate([self.interval(2 * float(ndtr(-z))) for z in _KNOTS])
        _require_finite(limits.sum(axis=0))
        knots = np.concatenate([-_KNOTS[::-1], _KNOTS])
        with np.errstate(over="ignore"):
            curve = PchipInterpolator(knots, np.sort(limits, axis=0))(_GRID)
        return np.clip(np.maximum.accumulate(curve), *self.predictor.support)

    def _own_errors(self, plan: Plan) -> Array:
        return quick_errors(self.predictor, plan)

    def _errors(self, size: int) -> Array:
        predictor = self.predictor
        # A transform or a posterior of a BLUP's own targets keeps the order of its errors.
        if (
            isinstance(predictor, Wrapper)
            and not isinstance(predictor, Adjusted | Aggregated)
            and isinstance(predictor.base, Blup)
            and predictor.base.estimate.shape == predictor.estimate.shape
        ):
            return joint_law(predictor.base, self.plan)._errors(size)
        return super()._errors(size)

    def _scores(self, size: int) -> Array:
        """Return standard normal values that are ordered as the errors are, (≥ size, K)."""
        order = np.argsort(self._errors(size).T, axis=1)
        levels = np.arange(order.shape[1]) + generator(self.plan, 3).random(order.shape)
        scores = np.empty(order.shape)
        np.put_along_axis(scores, order, ndtri(levels / order.shape[1]), axis=1)
        return scores.T

    def draws(self, size: int) -> Array:
        place = (self._scores(size)[:size] - _GRID[0]) / (_GRID[1] - _GRID[0])
        below = np.clip(place, 0, len(_GRID) - 2).astype(np.intp)
        low, high = (np.take_along_axis(self._quantiles, below + k, axis=0) for k in (0, 1))
        return np.clip(low + (place - below) * (high - low), *self.predictor.support)

    def tail(self, point: Array) -> Array:
        if self._posterior is not None:
            return self._posterior.tail(point)
        table, (least, most) = self._quantiles, self.predictor.support
        below = np.clip((table <= point).sum(axis=0) - 1, 0, len(_GRID) - 2)
        low, high = (table[below + k, np.arange(len(point))] for k in (0, 1))
        with np.errstate(divide="ignore", invalid="ignore"):
            share = np.nan_to_num((point - low) / (high - low), nan=np.inf, posinf=1e9, neginf=-1e9)
        tail = ndtr(-_GRID[below] - share * (_GRID[1] - _GRID[0]))
        return np.where(point < least, 1.0, np.where(point >= most, 0.0, tail))

    def simultaneous(self, alpha: float, families: Array) -> Bounds:
        """Take each interval at the level that the largest normal score passes at rate α."""
        estimate, n_boot = self.predictor.estimate, self.plan.n_boot
        sizes = np.abs(self._scores(n_boot)) if n_boot * len(estimate) <= _MOST_CELLS else None
        lower, upper = np.empty((2, len(estimate)))
        for family in np.unique(families):
            own = families == family
            level = -np.expm1(np.log1p(-alpha) / own.sum())
            if sizes is not None:
                level = np.clip(2 * ndtr(-self._largest(sizes[:, own], alpha)), level, alpha)
            lower[own], upper[own] = (end[own] for end in self.interval(float(level)))
        return around(estimate, lower, upper, alpha)


class ResampledLaw(JointLaw):
    """The law of bootstrap errors, stretched on each side to meet the default 95% interval."""

    def interval(self, alpha: float) -> Bounds:
        return self.predictor.default_interval(alpha, self.plan)

    def _own_errors(self, plan: Plan) -> Array:
        pivots = studentised_errors(self.predictor, plan)
        if pivots is None:
            return refitted_errors(self.predictor, plan)
        return pivots * np.sqrt(implied_mse(self._limits))

    @cached_property
    def _reach(self) -> tuple[Array, Array, Array]:
        """The estimate on the `RootScale`, and how far below and above it the interval ends."""
        centre, (lower, upper) = self._scale.forward(self.predictor.estimate), self._limits
        return centre, np.maximum(centre - lower, 0), np.maximum(upper - centre, 0)

    def _steps(self, size: int) -> Array:
        """Return the errors in units that put each target's 95% limits at ±1, (≥ size, K)."""
        errors, (_, below, above) = self._errors(size), self._reach
        low, high = np.quantile(errors, [CHECK_ALPHA / 2, 1 - CHECK_ALPHA / 2], axis=0)
        unit = np.where(errors < 0, -low * (below > 0), high * (above > 0))
        return np.divide(errors, unit, out=np.zeros(errors.shape), where=unit > 0)

    def _at(self, steps: Array) -> Array:
        centre, below, above = self._reach
        values = self._scale.inverse(centre + steps * np.where(steps < 0, below, above))
        return np.where(below + above > 0, values, self.predictor.estimate)

    def draws(self, size: int) -> Array:
        return self._at(self._steps(size)[:size])

    def tail(self, point: Array) -> Array:
        return (self._at(self._steps(self.plan.n_boot)) > point).mean(axis=0)

    def simultaneous(self, alpha: float, families: Array) -> Bounds:
        """Stretch the intervals by the bootstrap quantile of the largest standardised error."""
        sizes, stretch = np.abs(self._steps(self.plan.n_boot)), np.empty(len(families))
        for family in np.unique(families):
            stretch[families == family] = self._largest(sizes[:, families == family], alpha)
        return self._at(-stretch), self._at(stretch)


def _require_finite(values: Array) -> None:
    if bad := int((~np.isfinite(values)).sum()):
        raise EstimationError(
            f"The default interval of {count(bad, 'estimate')} is not finite, so they have no "
            "joint law. See which in pred_int(), and merge them with others or leave them out."
        )


def joint_law(predictor: AnyPredictor, plan: Plan) -> JointLaw:
    """Return the law in closed form if the predictor has an interval far out in the tails."""
    if not predictor.has_far_tails:
        return ResampledLaw(predictor, plan)
    law = ClosedLaw(predictor, plan)
    try:
        limits = law.interval(2 * float(ndtr(-_KNOTS[-1])))
    except OptionError:
        return ResampledLaw(predictor, plan)
    return law if np.isfinite(limits).all() else ResampledLaw(predictor, plan)


def simultaneous_interval(predictor: AnyPredictor, alpha: float, plan: Plan) -> Bounds:
    """Return intervals that all hold together with probability 1 − α.

    Their multiplier comes from the law of the largest standardised error (Reluga, Lombardía and
    Sperlich 2023).
    """
    return joint_law(predictor, plan).simultaneous(alpha, np.zeros(len(predictor.estimate)))


def rank_limits(lower: Array, upper: Array) -> Bounds:
    """Return 1 + #{Uⱼ < Lᵢ} and m − #{Lⱼ > Uᵢ}, the ranks that the intervals allow.

    Klein, Wright and Wieczorek (2020).
    """
    first = 1 + np.searchsorted(np.sort(upper), lower, side="left")
    return first, np.searchsorted(np.sort(lower), upper, side="right")
