"""Expected poverty under any errors and any transform, read from tables.

A unit's expectation depends on its mean μ, on the variance of its normal effects, on its error's
standard deviation and on its line. Each lies on a lattice that the fit alone fixes, so a unit's
value does not depend on which others are read with it. Along μ a table is a convolution.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import product

import numpy as np
from scipy.ndimage import map_coordinates

from saeformula.models.ebp.indicators import unit_values
from saeformula.models.ebp.noise import Noise, normal_on_integers
from saeformula.models.ebp.ranks import cut_at
from saeformula.numerics.arrays import Array
from saeformula.numerics.transforms import Scale

# Lattice points to a standard deviation of the errors.
STEPS = 40
_LONGEST_TABLE = 2**12
_WIDEST_ERRORS = 1000 * STEPS
_WITHIN_STEP = (np.arange(4) - 1.5) / 4
# In squared steps: averaging over a step adds 1/12, and interpolating between two adds 1/6.
_ADDED_VARIANCE = 1 / 4


@dataclass(frozen=True)
class _Axis:
    """The ``size`` nodes of one axis, those ``used`` with their values, and the units' places."""

    size: int
    used: dict[int, float]
    places: Array

    @classmethod
    def of(cls, values: Array, number: Callable[..., Array], node: Callable[..., Array]) -> _Axis:
        """``node`` gives the value at each integer, and ``number`` is its inverse."""
        lower = np.floor(number(values)).astype(np.intp)
        first = lower.min()
        lower -= first
        nodes = node(np.arange(first, first + lower.max() + 2))
        used = np.flatnonzero(np.convolve(np.bincount(lower), [1, 1]))
        places = lower + (values - nodes[lower]) / np.diff(nodes)[lower]
        return cls(len(nodes), dict(zip(used.tolist(), nodes[used].tolist(), strict=True)), places)

    @classmethod
    def fixed(cls, value: float) -> _Axis:
        return cls(1, {0: value}, np.zeros(1))


@dataclass(frozen=True)
class Tables:
    """The tables of one replicate, whose values of t are ``step`` apart."""

    scale: Scale
    noise: Noise
    step: float

    def expected(
        self, measures: Sequence[tuple[str, Array]], centre: Array, variance: Array, error_sd: Array
    ) -> Array:
        """Return (measures, n), for each kind and line. All but ``centre`` may have length 1."""
        low, high = centre.min() / self.step, centre.max() / self.step
        if not np.isfinite(high - low) or not error_sd.max() < _WIDEST_ERRORS * self.step:
            return np.full((len(measures), len(centre)), np.nan)
        found = np.empty((len(measures), len(centre)))
        if high - low > _LONGEST_TABLE:
            upper = centre > (low + high) / 2 * self.step
            for half in (upper, ~upper):
                units = (_some(values, half) for values in (centre, variance, error_sd))
                found[:, half] = self.expected([(k, _some(z, half)) for k, z in measures], *units)
            return found
        effects = _Axis.of(variance / self.step**2, _effect_number, _effect_variance)
        errors = _Axis.fixed(STEPS**2)
        if np.abs(error_sd / self.step - STEPS).max() > 1e-9:
            errors = _Axis.of((error_sd / self.step) ** 2, _error_number, _error_variance)
        first = int(np.floor(low))
        size, places = int(np.floor(high)) + 2 - first, centre / self.step - first
        shapes = {
            k: self.noise.on_integers(max(v - _ADDED_VARIANCE, 0.25))
            for k, v in errors.used.items()
        }
        kernels = {k: normal_on_integers(v) for k, v in effects.used.items()}
        reach = max(map(len, kernels.values())) // 2
        for row, (kind, line) in zip(found, measures, strict=True):
            cuts = self._cuts(kind, line)
            table = np.zeros((cuts.size, errors.size, effects.size, size))
            for (i, cut), (j, (start, masses)) in product(cuts.used.items(), shapes.items()):
                points = first - reach + start + np.arange(size + 2 * reach + len(masses) - 1)
                given = np.correlate(self._values(kind, points, cut, line), masses)
                for k, kernel in kernels.items():
                    skip = reach - len(kernel) // 2
                    table[i, j, k] = np.correlate(given[skip : len(given) - skip], kernel)
            axes = [axis.places for axis in (cuts, errors, effects) if axis.size > 1]
            where = np.broadcast_arrays(*axes, places)
            map_coordinates(table.squeeze(), where, row, order=1, mode="nearest")
        return found

    def _cuts(self, kind: str, line: Array) -> _Axis:
        if kind == "mean":
            return _Axis.fixed(0.0)
        cuts = cut_at(self.scale, line[None])[0] / self.step
        return _Axis.fixed(cuts[0]) if len(line) == 1 else _Axis.of(cuts, np.positive, np.positive)

    def _values(self, kind: str, points: Array, cut: float, line: Array) -> Array:
        """Return the mean of the unit's value over the step around each of ``points``."""
        if kind == "headcount":
            return np.clip(cut - points + 0.5, 0, 1)
        if len(line) > 1:
            line = self.scale.inverse(np.array([[cut * self.step]]))
        y = self.scale.inverse(((points + _WITHIN_STEP[:, None]) * self.step)[None])[0]
        return unit_values(kind, y, line).mean(axis=0)


def _some(values: Array, chosen: Array) -> Array:
    return values if len(values) == 1 else values[chosen]


def _effect_variance(number: Array) -> Array:
    return (STEPS / 2 * np.sinh(number / 16)) ** 2


def _effect_number(variance: Array) -> Array:
    return 16 * np.arcsinh(np.sqrt(variance) * (2 / STEPS))


def _error_variance(number: Array) -> Array:
    return STEPS**2 * np.exp(number / 16)


def _error_number(variance: Array) -> Array:
    return 16 * np.log(variance / STEPS**2)
