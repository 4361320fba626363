"""The adaptive fence of Jiang, Rao, Gu and Nguyen (2008), for regression coefficients.

A model M is inside the fence if Q(M) − Q(full) ≤ c, and the smallest one inside is chosen. Q is
the generalised residual sum of squares under the full model's variances, so the difference is
the Wald statistic of the coefficients that M leaves out. A bootstrap from the full model then
only has to draw β̂* ~ N(β̂, Cov β̂). The cutoff c is put where the bootstrap agrees most.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import chdtri

from saeformula.numerics.arrays import Array

_GRID_POINTS = 200
_BASELINE_LEVEL = 0.01
_PEAK_SHARE = 0.7


@dataclass(frozen=True)
class Fence:
    """The ``choice`` among M models, their ``lack_of_fit`` (M,), and the bootstrap's verdict.

    ``frequency`` (M,) is how often each model is chosen at the ``cutoff``. ``agreement`` is the
    largest such share at each of ``cutoffs``.
    """

    choice: int
    cutoff: float
    lack_of_fit: Array
    frequency: Array
    cutoffs: Array
    agreement: Array


def _wald(z: Array, correlation: Array, left_out: Sequence[int]) -> Array:
    """Return the Wald statistic of the coefficients ``left_out``, for each row of ``z``."""
    columns = np.array(left_out, dtype=int)
    root = np.linalg.cholesky(correlation[np.ix_(columns, columns)])
    return ((z[:, columns] @ np.linalg.inv(root).T) ** 2).sum(axis=1)


def adaptive_fence(
    params: Array,
    cov: Array,
    left_out: Sequence[Sequence[int]],
    n_boot: int,
    rng: np.random.Generator,
) -> Fence:
    """Choose among the models that each set the coefficients ``left_out`` to zero."""
    free = sorted({column for columns in left_out for column in columns})
    left_out = [[free.index(column) for column in columns] for columns in left_out]
    errors = np.sqrt(np.diag(cov))[free]
    correlation = cov[np.ix_(free, free)] / np.outer(errors, errors)
    noise = rng.standard_normal((n_boot, len(free))) @ np.linalg.cholesky(correlation).T
    # Row 0 is the observed data.
    z = params[free] / errors + np.vstack([np.zeros(len(free)), noise])

    # Only the best model of each size can be chosen. Model M is the full one with a covariate of
    # pure noise added, so that a true full model shows as a peak and not at the edge c = 0.
    n_models, depth = len(left_out), len(free) + 2
    spurious = np.concatenate([[0.0], rng.standard_normal(n_boot) ** 2])
    best, winner = np.full((depth, n_boot + 1), np.inf), np.full((depth, n_boot + 1), n_models)
    best[-1] = 0.0
    observed = np.empty(n_models)
    for model, columns in enumerate(left_out):
        lack, size = _wald(z, correlation, columns) + spurious, len(free) - len(columns)
        better = lack < best[size]
        best[size, better], winner[size, better], observed[model] = lack[better], model, lack[0]

    def chosen(cutoff: float) -> Array:
        return winner[(best <= cutoff).argmax(axis=0), np.arange(n_boot + 1)]

    smallest = max(range(n_models), key=lambda model: len(left_out[model]))
    # A little beyond the largest, so that rounding cannot leave it outside the last cutoff.
    top = np.sqrt(max(best[np.isfinite(best)].max(), 1.0)) * (1 + 1e-12)
    cutoffs = np.expm1(np.linspace(0, np.log1p(top), _GRID_POINTS)) ** 2
    shares = (
        np.array([np.bincount(chosen(c)[1:], minlength=n_models + 1) for c in cutoffs]) / n_boot
    )
    agreement = shares.max(axis=1)

    # The smallest model always has a peak, at the right edge, so it is tested on its own.
    baseline = chdtri(max(len(left_out[smallest]), 1), _BASELINE_LEVEL)
    inner = np.array([chosen(cutoff)[0] for cutoff in cutoffs])
    support = np.where(inner != smallest, shares[np.arange(_GRID_POINTS), inner], 0.0)
    at = _GRID_POINTS - 1
    if observed[smallest] > baseline and support.any():
        # A model of only the dominant terms has a higher peak still, so the first high one wins.
        first = inner[np.argmax(support >= _PEAK_SHARE * support.max())]
        at = int(np.argmax(np.where(inner == first, support, 0.0)))
    return Fence(int(inner[at]), float(cutoffs[at]), observed, shares[at, :-1], cutoffs, agreement)
