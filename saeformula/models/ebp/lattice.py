"""Expected poverty under any errors and any transform, read from tables.

A unit's expectation depends on its mean μ, on the variance of its normal effects, on its error's
standard deviation and on its line. Each lies on a lattice that the fit alone fixes, so a unit's
value does not depend on which others are read with it. Along μ a table is a convolution.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import product
from math import comb

import numpy as np
from scipy.ndimage import map_coordinates

from saeformula.models.ebp.indicators import POVERTY_ORDERS, unit_values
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
    """The values of the ``nodes`` that units lie between, and the units' ``places`` among them."""

    nodes: list[float]
    places: Array

    @classmethod
    def of(cls, values: Array, number: Callable[..., Array], node: Callable[..., Array]) -> _Axis:
        """``node`` gives the value at each integer, and ``number`` is its inverse."""
        lower = np.floor(number(values)).astype(np.intp)
        first = lower.min()
        lower -= first
        nodes = node(np.arange(first, first + lower.max() + 2))
        used = np.convolve(np.bincount(lower), [1, 1]) > 0
        places = (np.cumsum(used) - 1)[lower] + (values - nodes[lower]) / np.diff(nodes)[lower]
        return cls(nodes[used].tolist(), places)

    @classmethod
    def fixed(cls, value: float) -> _Axis:
        return cls([value], np.zeros(1))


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
        shapes = [self.noise.on_integers(max(v - _ADDED_VARIANCE, 0.25)) for v in errors.nodes]
        kernels = [normal_on_integers(v) for v in effects.nodes]
        reach = max(map(len, kernels)) // 2

        def read(values: Callable[[Array, float], Array], cuts: _Axis) -> Array:
            table = np.empty((len(cuts.nodes), len(shapes), len(kernels), size))
            for (i, cut), (j, (start, masses)) in product(enumerate(cuts.nodes), enumerate(shapes)):
                points = first - reach + start + np.arange(size + 2 * reach + len(masses) - 1)
                given = np.correlate(values(points, cut), masses)
                for k, kernel in enumerate(kernels):
                    skip = reach - len(kernel) // 2
                    table[i, j, k] = np.correlate(given[skip : len(given) - skip], kernel)
            axes = [axis.places for axis in (cuts, errors, effects) if len(axis.nodes) > 1]
            where = np.broadcast_arrays(*axes, places)
            return map_coordinates(table.squeeze(), where, order=1, mode="nearest")

        for row, (kind, line) in zip(found, measures, strict=True):
            cuts = self._cuts(kind, line)
            if kind == "mean" or (kind != "headcount" and len(line) == 1):
                row[:] = read(partial(self._values, kind, line), cuts)
                continue
            row[:] = read(_share_below, cuts)
            if order := POVERTY_ORDERS[kind]:
                # A cut does not tell its line, which may lie between two ranks or beyond them all.
                # So the tables hold E[y^k] below the last node, and each unit's own line enters
                # afterwards. The rest, up to the cut, is taken at its middle.
                whole, rest = np.divmod(cuts.places, 1)
                last = _Axis(cuts.nodes, whole)
                middle = (np.take(cuts.nodes, whole.astype(np.intp)) + rest / 2) * self.step
                share = read(_share_below, last)
                own = unit_values(kind, self.scale.inverse(middle[None])[0], line)
                row[:] = share + (row - share) * own
                for k in range(1, order + 1):
                    row += comb(order, k) * read(partial(self._below, k), last) / (-line) ** k
        return found

    def _cuts(self, kind: str, line: Array) -> _Axis:
        if kind == "mean":
            return _Axis.fixed(0.0)
        cuts = cut_at(self.scale, line[None])[0] / self.step
        return _Axis.fixed(cuts[0]) if len(line) == 1 else _Axis.of(cuts, np.positive, np.positive)

    def _responses(self, points: Array) -> Array:
        return self.scale.inverse(((points + _WITHIN_STEP[:, None]) * self.step)[None])[0]

    def _values(self, kind: str, line: Array, points: Array, cut: float) -> Array:
        """Return the mean of the unit's value over the step around each of ``points``."""
        return unit_values(kind, self._responses(points), line).mean(axis=0)

    def _below(self, power: int, points: Array, cut: float) -> Array:
        """Do the same for y to the ``power`` under a whole ``cut``, and 0 above it."""
        is_below = points + _WITHIN_STEP[:, None] < cut
        return (np.where(is_below, self._responses(points), 0) ** power).mean(axis=0)


def _share_below(points: Array, cut: float) -> Array:
    return np.clip(cut - points + 0.5, 0, 1)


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
