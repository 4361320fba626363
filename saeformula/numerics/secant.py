"""Curvature from scores alone, for likelihoods whose information is costly."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from saeformula.numerics.arrays import Array
from saeformula.numerics.covariance import Derivatives
from saeformula.numerics.linalg import matvec

# f(x, rows): the log-likelihood (r,) and score (r, k) of problem rows[i] at x[i].
Scored = Callable[[Array, Array], tuple[Array, Array]]

_DIFFERENCE = 1e-4
_LONGEST_STEP = 1.5
_LEAST_CURVATURE = 1e-6
# The curvature is measured afresh this often, as the updates can go astray on a bent ridge.
_REMEASURE = 12


class Secant:
    """Turns ``scored`` into an objective for one call of `maximise`, with ``size`` problems.

    The ``curvature`` (size, k, k) starts from differences of the score, and then takes a symmetric
    rank-one update at each evaluation (Nocedal and Wright 2006, section 6.2). Coordinates should
    be of order 1, within the bounds ``lower`` and ``upper`` (k,).
    """

    def __init__(self, scored: Scored, size: int, lower: Array, upper: Array) -> None:
        self._scored, self._lower, self._upper = scored, lower, upper
        self._calls = 0
        self._x, self._score = np.empty((2, size, len(lower)))
        self.curvature = np.empty((size, len(lower), len(lower)))

    def __call__(self, x: Array, rows: Array) -> Derivatives:
        if self._calls % _REMEASURE:
            value, score = self._scored(x, rows)
            moved, fall = x - self._x[rows], self._score[rows] - score
            self.curvature[rows] += _rank_one(self.curvature[rows], moved, fall)
        else:
            value, score, self.curvature[rows] = self._measure(x, rows)
        self._calls += 1
        self._x[rows], self._score[rows] = x, score
        pinned = np.where(score > 0, x >= self._upper, x <= self._lower)
        return Derivatives(value, score, _definite(self.curvature[rows], score, ~pinned))

    def _measure(self, x: Array, rows: Array) -> tuple[Array, Array, Array]:
        """Return the value, the score, and the curvature from differences."""
        widths = np.where(x + _DIFFERENCE > self._upper, -_DIFFERENCE, _DIFFERENCE)
        points = [x, *(x + widths * axis for axis in np.eye(x.shape[1]))]
        if len(x) == 1:
            # One problem's points share the cost of a call.
            values, scores = self._scored(np.vstack(points), rows.repeat(len(points)))
            value, scores = values[:1], scores[:, None]
        else:
            found = [self._scored(point, rows) for point in points]
            value, scores = found[0][0], np.array([score for _, score in found])
        matrix = (scores[0] - scores[1:]).swapaxes(0, 1) / widths[:, :, None]
        return value, scores[0], (matrix + matrix.swapaxes(1, 2)) / 2


def _rank_one(curvature: Array, moved: Array, fall: Array) -> Array:
    """Return the update after which ``curvature`` explains the score's ``fall``."""
    miss = fall - matvec(curvature, moved)
    overlap = (miss * moved).sum(axis=1)
    safe = np.abs(overlap) > 1e-3 * np.linalg.norm(miss, axis=1) * np.linalg.norm(moved, axis=1)
    return miss[:, :, None] * miss[:, None, :] / np.where(safe, overlap, np.inf)[:, None, None]


def _definite(curvature: Array, score: Array, free: Array) -> Array:
    """Make the curvature positive, and large enough to keep a step along any axis short."""
    roots, axes = np.linalg.eigh(curvature * (free[:, :, None] & free[:, None, :]))
    least = np.abs(matvec(axes.swapaxes(1, 2), score * free)) / _LONGEST_STEP
    roots = np.maximum(np.abs(roots), np.maximum(least, _LEAST_CURVATURE))
    return (axes * roots[:, None]) @ axes.swapaxes(1, 2)
