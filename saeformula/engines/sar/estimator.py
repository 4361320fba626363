"""Maximising the likelihood of a spatial model, for a batch of responses."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from saeformula.engines.sar.likelihood import SarModel, Solution
from saeformula.numerics.arrays import Array, blocks
from saeformula.numerics.optimize import best_start, maximise
from saeformula.numerics.secant import Secant

LARGEST_CORRELATION = 0.999
_EDGE = float(np.arctanh(LARGEST_CORRELATION))
_PROBES = (-_EDGE, -2.0, -1.2, -0.7, -0.3, 0.0, 0.3, 0.7, 1.2, 2.0, _EDGE)
# The last step, in standard errors. What error it leaves in a replicate enters the MSE squared.
_TOLERANCE, _REPLICATE_TOLERANCE = 1e-7, 1e-3
# The likelihood can have several maxima where it is flat. If the first has a standard error above
# this in the search's coordinates, the correlations are started from other values too.
_FLAT = 0.25
_OTHER_STARTS = np.array([[-2.0, 1.0], [2.0, -1.0], [2.0, 1.5], [0.3, -3.0], [-2.0, -3.0]])
# A map this small is searched from all the starts at once, as they share the cost of the calls.
_SMALL_MAP = 100
# Replicates are taken in parts whose factors stay in the cache, and reuse the same memory.
_PART_CELLS = 2**19


@dataclass(frozen=True)
class _Peaks:
    """Local maxima in the search's coordinates; ``sharp`` flags those that are not flat."""

    point: Array
    value: Array
    converged: Array
    sharp: Array


class SarEstimator:
    """Maximum likelihood, full or restricted.

    ψ consists of pairs of a variance σ² and a correlation ρ, of which the last may lack its ρ.
    The search runs over log(1 + σ²/(1 − ρ²)/D̃) and artanh ρ, with D̃ the median sampling variance.
    These have no units, keep σ² = 0 an ordinary bound, and straighten the ridge along which a
    larger ρ makes up for a smaller σ².
    """

    def __init__(self, model: SarModel) -> None:
        self.model = model
        k = model.n_parameters
        self._unit = float(np.nanmedian(model.within.variances))
        self._paired = slice(0, k - k % 2, 2)
        self._ranges = np.array([1 / model.process.radius, 1.0])[: k // 2]
        self._lower = np.array([0.0, -_EDGE] * 2)[:k]
        self._upper = np.array([200.0, _EDGE] * 2)[:k]

    def _parameters(self, point: Array) -> Array:
        psi = np.empty(point.shape)
        psi[:, ::2] = self._unit * np.expm1(point[:, ::2])
        psi[:, self._paired] /= np.cosh(point[:, 1::2]) ** 2
        psi[:, 1::2] = self._ranges * np.tanh(point[:, 1::2])
        return psi

    def _point(self, psi: Array) -> Array:
        point = psi.copy()
        point[:, 1::2] = np.arctanh(psi[:, 1::2] / self._ranges)
        point[:, self._paired] *= np.cosh(point[:, 1::2]) ** 2
        point[:, ::2] = np.log1p(point[:, ::2] / self._unit)
        return np.clip(point, self._lower, self._upper)

    def at_edge(self, psi: Array) -> Array:
        """Flag the correlations of ``psi`` (k,) that are at the end of their range."""
        return np.abs(psi[1::2]) >= self._ranges * LARGEST_CORRELATION * (1 - 1e-12)

    def _objective(self, y: Array, point: Array, rows: Array) -> tuple[Array, Array]:
        if (point == point[0]).all():
            point = point[:1]
        elif (
            len(parts := list(blocks(len(rows), self.model.process.pattern.cells, _PART_CELLS))) > 1
        ):
            values, scores = zip(
                *(self._objective(y, point[k], rows[k]) for k in parts), strict=True
            )
            return np.concatenate(values), np.concatenate(scores)
        psi = self._parameters(point)
        solution = Solution(self.model, psi, y[rows])
        natural, z = solution.score(), point[:, 1::2]
        score = np.empty(natural.shape)
        score[:, ::2] = natural[:, ::2] * self._unit * np.exp(point[:, ::2])
        score[:, self._paired] /= np.cosh(z) ** 2
        score[:, 1::2] = natural[:, 1::2] * self._ranges / np.cosh(z) ** 2
        score[:, 1::2] -= 2 * np.tanh(z) * (psi * natural)[:, self._paired]
        return solution.loglike(self.model.restricted), score

    def _climb(self, y: Array, start: Array, tolerance: float) -> _Peaks:
        objective = Secant(partial(self._objective, y), len(y), self._lower, self._upper)
        found = maximise(objective, start, self._lower, self._upper, tolerance=tolerance)
        inside = ((self._lower < found.x) & (found.x < self._upper)).all(axis=1)
        sharp = inside & (np.linalg.eigvalsh(objective.curvature)[:, 0] > _FLAT**-2)
        return _Peaks(found.x, found.value, found.converged, sharp & found.converged)

    def _search(self, y: Array, start: Array, tolerance: float) -> _Peaks:
        """Climb, and climb on from a zero variance if it would grow under another correlation."""
        peaks = self._climb(y, start, tolerance)
        for variance in range(0, self._paired.stop, 2):
            rows = np.flatnonzero(peaks.point[:, variance] == 0)
            if not len(rows):
                continue
            trial, slopes = self._settled(peaks.point[rows]), []
            for probe in _PROBES:
                trial[:, variance + 1] = probe
                slopes.append(self._objective(y, trial, rows)[1][:, variance])
            trial[:, variance + 1] = np.take(_PROBES, np.argmax(slopes, axis=0))
            rising = np.max(slopes, axis=0) > 1e-6
            if rising.any():
                rows = rows[rising]
                higher = self._climb(y[rows], trial[rising], tolerance)
                peaks.point[rows], peaks.value[rows] = higher.point, higher.value
                peaks.converged[rows] = higher.converged
        return replace(peaks, point=self._settled(peaks.point))

    def _settled(self, point: Array) -> Array:
        """Set the correlation of effects that have no variance to zero."""
        point = point.copy()
        point[:, 1::2] = np.where(point[:, self._paired] > 0, point[:, 1::2], 0.0)
        return point

    def _start(self, y: Array) -> Array:
        """Share the residuals' excess variance equally, with mild positive correlations."""
        squares = np.mean(y[:, self.model.within.observed] ** 2, axis=1, keepdims=True)
        start = np.full((len(y), self.model.n_parameters), 0.3)
        start[:, ::2] = np.log1p(np.maximum(squares / self._unit - 1, 0.5) / start[0, ::2].size)
        return start

    def fit(self, y: Array) -> tuple[Array, Array]:
        """Return ψ̂ (1, k) and whether it converged, for least-squares residuals ``y`` (1, n, T)."""
        others = np.unique(_OTHER_STARTS[:, : len(self._ranges)], axis=0)
        y = np.repeat(y, 1 + len(others), axis=0)
        starts = self._start(y)
        starts[1:, 1::2] = others
        first = len(y) if self.model.process.n <= _SMALL_MAP else 1
        found = [self._search(y[:first], starts[:first], _TOLERANCE)]
        if first < len(y) and not found[0].sharp[0]:
            found.append(self._search(y[first:], starts[first:], _TOLERANCE))
        value = np.concatenate([peaks.value for peaks in found])
        converged = np.concatenate([peaks.converged for peaks in found])
        # A lower top must not hide that the search for a higher one failed.
        best = best_start(value, converged & (value >= value.max() - 1e-7), 1e-7)[None]
        point = np.concatenate([peaks.point for peaks in found])
        return self._parameters(point[best]), converged[best]

    def refit(self, y: Array, psi: Array) -> tuple[Array, Array]:
        """Climb to the nearest maximum for replicates (R, n, T) drawn near ``psi`` (1, k)."""
        inside = (psi[0, ::2] > 0).all() and not self.at_edge(psi[0]).any()
        start = np.repeat(self._point(psi), len(y), axis=0) if inside else self._start(y)
        tabulated = SarEstimator(replace(self.model, tabulated=True))
        peaks = tabulated._search(y, start, _REPLICATE_TOLERANCE)
        return self._parameters(peaks.point), peaks.converged
