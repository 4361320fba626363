"""Batched maximisation within box bounds, by Newton's method or Fisher scoring."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from saeformula.numerics.arrays import Array
from saeformula.numerics.covariance import Derivatives

__all__ = ["Derivatives", "Maximum", "maximise"]

# f(x, rows): the derivatives of problem rows[i] at x[i]. ``rows`` is increasing.
Objective = Callable[[Array, Array], Derivatives]

_SHORTEST_STEP = 2.0**-30
# A pivot this small beside its diagonal entry is rounding error.
_LEAST_PIVOT = 1e-13


@dataclass(frozen=True)
class Maximum:
    """The maximisers ``x`` (R, k), their values (R,) and whether each search converged (R,).

    A coordinate that ends at a bound equals it exactly.
    """

    x: Array
    value: Array
    converged: Array


def _solve_definite(matrices: Array, vectors: Array, free: Array) -> tuple[Array, Array]:
    """Solve for the ``free`` coordinates of each system, and flag the positive definite ones.

    LAPACK would raise for the whole batch at one bad matrix. Here a pivot that is not positive
    is replaced by its diagonal entry's size, so the solution still points uphill.
    """
    k = vectors.shape[1]
    work = np.empty((k, k + 1, len(vectors)))
    work[:, :k], work[:, k] = matrices.transpose(1, 2, 0), vectors.T
    if not free.all():
        work *= free.T[:, None]
        work[:, :k] *= free.T
    sizes = np.abs(work[np.arange(k), np.arange(k)])
    sizes[sizes == 0] = 1.0
    definite = np.ones(len(vectors), dtype=bool)
    for j in range(k):
        sound = work[j, j] > _LEAST_PIVOT * sizes[j]
        definite &= sound | ~free[:, j]
        row = work[j, j + 1 :] / np.where(sound, work[j, j], sizes[j])
        work[j + 1 :, j + 1 :] -= work[j, j + 1 : k, None] * row
        work[j, j + 1 :] = row
    for j in range(k - 1, 0, -1):
        work[:j, k] -= work[:j, j] * work[j, k]
    return work[:, k].T.copy(), definite


def _bounded_step(x: Array, found: Derivatives, lower: Array, upper: Array) -> Array:
    """Climb the quadratic model inside the box, and return the end point.

    A coordinate that meets its bound on the way is held there while the others go on, so the
    end point is uphill and the search cannot jam.
    """
    score = found.score
    free = ~(((x <= lower) & (score <= 0)) | ((x >= upper) & (score >= 0)))
    curvature = found.information if found.observed is None else found.observed
    step, definite = _solve_definite(curvature, score, free)
    if found.observed is not None:
        # Far from the optimum scoring takes much better steps.
        far = ~definite | ((step * score).sum(axis=1) > x.shape[1])
        if far.any():
            curvature = np.where(far[:, None, None], found.information, curvature)
            step[far] = _solve_definite(curvature[far], score[far], free[far])[0]
    end, rows = x.copy(), np.arange(len(x))
    while True:
        wall = np.where(step < 0, lower[rows], upper[rows])
        room = np.where(step == 0, np.inf, (wall - end[rows]) / step)
        first = room.argmin(axis=1)
        share = np.minimum(room.min(axis=1), 1.0)
        end[rows] += share[:, None] * step
        blocked = np.flatnonzero(share < 1)
        if not len(blocked):
            break
        rows, first = rows[blocked], first[blocked]
        end[rows, first], free[rows, first] = wall[blocked, first], False
        left = score[rows] - np.einsum("rij,rj->ri", curvature[rows], end[rows] - x[rows])
        step = _solve_definite(curvature[rows], left, free[rows])[0]
    return np.clip(end, lower, upper)


def maximise(
    objective: Objective,
    start: Array,
    lower: Array | float = -np.inf,
    upper: Array | float = np.inf,
    *,
    max_step: Array | float = np.inf,
    tolerance: float = 1e-7,
    max_evaluations: int = 200,
) -> Maximum:
    """Climb from each ``start`` (R, k) to a local maximum; only open problems are evaluated.

    Parameters
    ----------
    objective : callable
        Returns ``Derivatives`` at points inside the bounds. Its ``information`` should be
        positive definite; ``observed``, if given, is used near the top wherever it is. A step to
        a lower value, or to anything that is not finite, is halved.
    lower, upper : broadcast to (R, k)
        Equal bounds hold a coordinate fixed.
    max_step : broadcasts to (k,)
        A step is shortened as a whole until no coordinate moves further than this.
    tolerance : float
        The search ends with a step shorter than this many standard errors, which is still
        taken. So nothing depends on the coordinates' units. A problem that fails keeps its
        best point.
    """
    lower, upper = np.broadcast_to(lower, start.shape), np.broadcast_to(upper, start.shape)
    trial = np.clip(start, lower, upper)
    x, end, value = trial.copy(), trial.copy(), np.full(len(start), -np.inf)
    converged, rows = np.zeros(len(start), dtype=bool), np.arange(len(start))
    length, slope = np.zeros((2, len(start)))
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        for _ in range(max_evaluations):
            if not len(rows):
                break
            found = objective(trial, rows)
            gain, rounding = found.value - value[rows], 1e-11 * (1 + np.abs(value[rows]))
            # A step that gains little is kept unless it crossed the ridge to the far side. Near
            # the top every gain is below rounding, and the score alone must lead.
            crossed = (found.score * (end - x)[rows]).sum(axis=1) < -0.8 * slope[rows]
            better = gain >= np.where(crossed, 0.1 * length[rows] * slope[rows], -rounding)
            for part in (part for part in found if part is not None):
                better &= np.isfinite(part.reshape(len(rows), -1).sum(axis=1))
            length[rows] /= 2
            moved = rows[better]
            if len(moved) < len(rows):
                found = Derivatives._make(None if part is None else part[better] for part in found)
            if len(moved):
                x[moved], value[moved] = trial[better], found.value
                end[moved] = _bounded_step(x[moved], found, lower[moved], upper[moved])
                # The slope along a whole step is its squared length in standard errors.
                slope[moved] = ((end[moved] - x[moved]) * found.score).sum(axis=1)
                stretch = (np.abs(end[moved] - x[moved]) / max_step).max(axis=1)
                length[moved] = 1 / np.maximum(stretch, 1.0)
                converged[moved] = slope[moved] < tolerance**2
                last = moved[converged[moved] & (stretch <= 1)]
                x[last] = end[last]
            least = _SHORTEST_STEP / np.maximum((np.abs(end - x)[rows] / max_step).max(axis=1), 1)
            rows = rows[(length[rows] >= least) & ~converged[rows]]
            share = length[rows, None]
            trial = np.where(share == 1, end[rows], x[rows] + share * (end[rows] - x[rows]))
    return Maximum(x, value, converged)


def best_start(values: Array, converged: Array, tolerance: float = 1e-9) -> Array:
    """Return which of S starts reached the highest maximum, from ``values`` (S, ...).

    Only searches that converged count, unless none did. Of maxima within ``tolerance`` of each
    other the earliest wins, so that rounding decides nothing.
    """
    counted = np.where(
        converged | ~converged.any(axis=0), np.nan_to_num(values, nan=-np.inf), -np.inf
    )
    return (counted >= counted.max(axis=0) - tolerance).argmax(axis=0)
