"""The dual power transform of Sugasawa and Kubokawa (2015), with its power estimated."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from saeformula.area.transformed.predictor import TransformedPredictor
from saeformula.numerics.arrays import Array, take
from saeformula.numerics.roots import find_roots
from saeformula.numerics.targets import Target
from saeformula.oneway.estimators import Likelihood, OneWayFit
from saeformula.oneway.likelihood import OneWayData
from saeformula.uncertainty import mse
from saeformula.uncertainty.predictor import CmseMethod, IntervalMethod, MseMethod, MseTerms

LARGEST_POWER = 2.0
# Replicates choose among powers a third of a standard error apart, out to four. The rounding
# adds 1% to the power's variance, and lets all replicates at one power be fitted together.
_LATTICE = np.arange(-12, 13) / 3
_STEP = 1e-4

# Returns the predictor of the observed data at a fixed power.
AtPower = Callable[[float], TransformedPredictor]


def _transformed(fixed: TransformedPredictor, direct: Array) -> OneWayData:
    """Return the statistics of the fitted areas' direct estimates (R, m)."""
    return OneWayData(fixed.scale.forward(direct) - fixed.linear._offsets, fixed.data.n_rows)


def _direct(fixed: TransformedPredictor, data: OneWayData) -> Array:
    return fixed.scale.inverse(data.means + fixed.linear._offsets)


def _profile(fixed: TransformedPredictor, direct: Array) -> Array:
    """Return the log-likelihood of ``direct`` at this power, maximised over β and σv², (R,)."""
    model, data = fixed.linear.model, _transformed(fixed, direct)
    fit = Likelihood(model, restricted=False).fit(data)
    loglike = model.gls(fit.ratio, data).loglike(fit.scale, restricted=False)
    return np.where(fit.converged, loglike + fixed.scale.log_jacobian(direct).sum(axis=1), -np.inf)


def estimate_power(at_power: AtPower, direct: Array) -> tuple[float, float]:
    """Return the maximum likelihood power for ``direct`` (m,), and its standard error."""

    def profile(power: float) -> float:
        return float(_profile(at_power(power), direct[None])[0])

    def slope(powers: Array, rows: Any = None) -> Array:
        # The profile is even, so over the power its slope has a sign at zero too.
        powers = np.maximum(powers, _STEP)
        return np.array([(profile(p + _STEP) - profile(p - _STEP)) / p for p in powers])

    grid = LARGEST_POWER * np.linspace(0, 1, 11) ** 2
    values = np.array([profile(power) for power in grid])
    best = int(values.argmax())
    power, rising = float(grid[best]), slope(grid[best : best + 1])
    other = best + (1 if rising[0] > 0 else -1)
    if 0 <= other < len(grid) and (beyond := slope(grid[other : other + 1])) * rising < 0:
        ends = grid[best : best + 1], grid[other : other + 1]
        power = float(find_roots(slope, *ends, rising, beyond, rtol=1e-8, atol=1e-9)[0])
    return power, _half_unit_drop(profile, power, grid, values)


def _half_unit_drop(
    profile: Callable[[float], float], power: float, grid: Array, values: Array
) -> float:
    """Return how far from ``power`` the profile has fallen by ½, towards the further end.

    For a parabola that is the standard error. Unlike the curvature, it is sound at zero too,
    where the profile is flat.
    """
    level = profile(power) - 0.5
    side = 1.0 if power < LARGEST_POWER / 2 else -1.0
    below = np.flatnonzero((side * (grid - power) > 0) & (values < level))
    if not len(below):
        return LARGEST_POWER / 2
    end = below[[0 if side > 0 else -1]]
    root = find_roots(
        lambda p, rows: np.array([profile(p[0]) - level]),
        np.array([power]),
        grid[end],
        np.array([0.5]),
        values[end] - level,
        rtol=1e-8,
    )
    return float(abs(root[0] - power))


@dataclass(frozen=True)
class PowerFit:
    """The position of each replicate's power on the lattice (R,), and its fit there."""

    node: Array
    fit: OneWayFit

    @property
    def converged(self) -> Array:
        """(R,) flags."""
        return self.fit.converged


class PowerPredictor(TransformedPredictor):
    """The predictor at the estimated power. Its MSE and intervals count the power's error.

    The sampling variances on the transformed scale are a known function of the power.
    """

    def __init__(self, at_power: AtPower, power: float, power_se: float) -> None:
        fixed = at_power(power)
        super().__init__(fixed.linear, fixed.scale, fixed.kind, fixed._errors)
        self._at_power, self.power_se = at_power, power_se

    def retarget(self, target: Target) -> Self:
        """Point the fits at every power at other areas."""
        other = super().retarget(target)
        vars(other).pop("_lattice", None)
        return other

    def _at(self, power: float) -> TransformedPredictor:
        return self._at_power(power).retarget(self.linear.target)

    @cached_property
    def _lattice(self) -> list[TransformedPredictor]:
        powers = np.clip(self.scale.power + self.power_se * _LATTICE, 0, LARGEST_POWER)
        return [self._at(float(power)) for power in np.unique(powers)]

    def refit(self, data: OneWayData) -> PowerFit:
        """Choose each replicate's power, and fit it there."""
        direct = _direct(self, data)
        node = np.argmax([_profile(fixed, direct) for fixed in self._lattice], axis=0)
        fits = [
            vars(self._lattice[k].refit(_transformed(self._lattice[k], direct[node == k])))
            for k in np.unique(node)
        ]
        order = np.argsort(np.argsort(node, kind="stable"))
        joined = {name: np.concatenate([fit[name] for fit in fits])[order] for name in fits[0]}
        return PowerFit(node, OneWayFit(**joined))

    def predict(self, fit: PowerFit | OneWayFit, data: OneWayData) -> Array:
        """Predict each replicate at its own power."""
        if not isinstance(fit, PowerFit):
            return super().predict(fit, data)
        direct = _direct(self, data)
        estimates = np.empty((len(direct), len(self.linear.slot)))
        for k in np.unique(fit.node):
            fixed, rows = self._lattice[k], fit.node == k
            estimates[rows] = fixed.predict(take(fit.fit, rows), _transformed(fixed, direct[rows]))
        return estimates

    @cached_property
    def _link_terms(self) -> MseTerms:
        """Add to g2 the square of what one standard error of the power moves each estimate."""
        terms, power = self.linear.terms(), self.scale.power
        moves = [
            self.scale.forward(self._at(other).estimate) - self.scale.forward(self.estimate)
            for other in (max(power - self.power_se, 0.0), power + self.power_se)
        ]
        return replace(terms, g2=terms.g2 + np.mean(np.square(moves), axis=0))

    @property
    def mse_methods(self) -> dict[str, MseMethod]:
        """The methods that need no expansion about a fixed power."""
        return {
            "analytic": TransformedPredictor._analytic,
            "bootstrap": mse.bootstrap,
            "nonparametric": mse.nonparametric,
        }

    @property
    def cmse_methods(self) -> dict[str, CmseMethod]:
        """The analytic form alone."""
        return {name: m for name, m in super().cmse_methods.items() if name == "analytic"}

    @property
    def interval_methods(self) -> dict[str, IntervalMethod]:
        """Leave out the two whose second-order coverage would need the power to be known."""
        methods = super().interval_methods
        return {name: m for name, m in methods.items() if name not in ("bootstrap", "yl")}
