"""Batched one-dimensional root finding and maximisation."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from saeformula.numerics.arrays import Array

# f(x, rows): the value of problem rows[k] at x[k].
RowFunction = Callable[[Array, Array], Array]

_MAX_STEPS = 200
_MAX_EXPANSIONS = 40


def find_roots(
    function: RowFunction,
    low: Array,
    high: Array,
    f_low: Array,
    f_high: Array,
    *,
    rtol: float = 1e-11,
    atol: float | Array = 0.0,
) -> Array:
    """Find a root in each bracket by Chandrupatla's (1997) method; NaN where that fails.

    All arguments have shape (n,), and ``f_low`` and ``f_high`` differ in sign. Only the
    problems that are still open are evaluated.
    """
    roots = np.full(len(low), np.nan)
    rows = np.arange(len(low))
    slack = np.broadcast_to(atol, low.shape)
    a, fa, b, fb = low, f_low, high, f_high
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        step = fa / (fa - fb)
        step = np.where(np.isnan(step), 0.5, step).clip(0.05, 0.95)
    for _ in range(_MAX_STEPS):
        if not len(rows):
            break
        x = a + step * (b - a)
        fx = function(x, rows)
        same_side = np.sign(fx) == np.sign(fa)
        c, fc = np.where(same_side, a, b), np.where(same_side, fa, fb)
        b, fb = np.where(same_side, b, a), np.where(same_side, fb, fa)
        a, fa = x, fx
        with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
            best = np.where(np.abs(fa) < np.abs(fb), a, b)
            least_step = (rtol * np.abs(best) + slack[rows]) / np.abs(b - a)
            xi, phi = (a - b) / (c - b), (fa - fb) / (fc - fb)
            interpolated = fa / (fb - fa) * fc / (fb - fc)
            interpolated += (c - a) / (b - a) * fa / (fc - fa) * fb / (fc - fb)
            smooth = (phi**2 < xi) & ((1 - phi) ** 2 < 1 - xi)
            step = np.where(smooth, interpolated, 0.5)
            step = np.minimum(np.maximum(step, least_step), 1 - least_step)
        solved = ~(least_step < 0.5) | (fa == 0)
        failed = np.isnan(fa)
        if (solved | failed).any():
            roots[rows[solved & ~failed]] = best[solved & ~failed]
            open_ = ~(solved | failed)
            rows, a, fa, b, fb, step = (v[open_] for v in (rows, a, fa, b, fb, step))
    return roots


def maximise_on_grid(
    score: RowFunction, objective: RowFunction, grid: Array, grid_scores: Array
) -> Array:
    """Return each problem's global maximiser over [grid[0], ∞); NaN where there is none.

    ``grid_scores`` (G, R) holds the derivative's sign on the increasing, positive ``grid``.
    Every local maximum that the grid brackets is refined, and ``objective`` decides between
    them, because a likelihood with very unequal variances can have several. A problem that
    still climbs at the end of the grid is followed beyond it.
    """
    rising = grid_scores > 0
    cell, rows = np.nonzero(rising[:-1] & ~rising[1:])
    inside = (
        rows,
        grid[cell],
        grid[cell + 1],
        grid_scores[cell, rows],
        grid_scores[cell + 1, rows],
    )
    beyond = _bracket_beyond(score, grid[-1], grid_scores[-1])
    rows, *bracket = (np.concatenate(pair) for pair in zip(inside, beyond, strict=True))
    roots = find_roots(lambda x, k: score(x, rows[k]), *bracket)

    at_edge = np.flatnonzero(grid_scores[0] <= 0)
    owners = np.concatenate([at_edge, rows])
    candidates = np.concatenate([np.full(len(at_edge), grid[0]), roots])
    best = np.full(grid_scores.shape[1], np.nan)
    best[owners] = candidates
    contested = (np.bincount(owners)[owners] > 1) & np.isfinite(candidates)
    if contested.any():
        owners, candidates = owners[contested], candidates[contested]
        order = np.lexsort((-objective(candidates, owners), owners))
        winners = order[np.unique(owners[order], return_index=True)[1]]
        best[owners[winners]] = candidates[winners]
    return best


def _bracket_beyond(score: RowFunction, edge: float, edge_scores: Array) -> tuple[Array, ...]:
    rows = np.flatnonzero(edge_scores > 0)
    low, high = np.full(len(rows), edge), np.full(len(rows), edge)
    f_low, f_high = edge_scores[rows], edge_scores[rows]
    for _ in range(_MAX_EXPANSIONS):
        climbing = f_high > 0
        if not climbing.any():
            break
        low[climbing], f_low[climbing] = high[climbing], f_high[climbing]
        high[climbing] *= 4
        f_high[climbing] = score(high[climbing], rows[climbing])
    closed = f_high <= 0
    return tuple(part[closed] for part in (rows, low, high, f_low, f_high))
