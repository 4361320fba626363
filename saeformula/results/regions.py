"""Reading the arguments of ``benchmark`` and ``aggregate``."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from saeformula.errors import DataError, DataWarning, OptionError, choose, count, first_few, warn
from saeformula.inputs import frames, labels
from saeformula.numerics.arrays import Array, group_sums
from saeformula.results.layout import Layout
from saeformula.uncertainty.derived import Aggregated, Benchmarked, Regions
from saeformula.uncertainty.engine import Plan
from saeformula.uncertainty.mse import AnyPredictor

BENCHMARK_METHODS = ("ratio", "difference", "optimal", "constrained-bayes")


def _regions(
    layout: Layout, by: Any, weights: Any, counted: Array | bool = True
) -> tuple[Regions, Layout]:
    """Group the targets by region, and always by period and by column."""
    index = layout.index
    if by is None:
        keys = [pd.Series(np.full(len(index), "all"), name="region")]
    else:
        keys = [layout.per_row(by, "by")]
        keys[0] = keys[0].rename(keys[0].name or "region")
        if (unnamed := frames.is_missing(keys[0])).any():
            raise DataError(f"`by` is missing for {first_few(index[unnamed])}. Name their region.")
    if layout.has_time:
        keys.append(frames.plain_column(pd.Series(index.get_level_values(-1))))
    rows, names = labels.code_areas(keys, sort=True)

    values = frames.as_numbers(layout.per_row(weights, "weights"), "`weights`")
    if (bad := ~np.isfinite(values) | (values < 0)).any():
        raise DataError(
            f"`weights` is missing, infinite or negative for {first_few(index[bad])}. "
            "Give each area its population size, or its share."
        )
    width = layout.width
    codes = (rows[:, None] * width + np.arange(width)).ravel()
    values, size = np.repeat(values, width), len(names) * width
    if (empty := group_sums(values, codes, size) == 0).any():
        raise DataError(
            f"`weights` are all zero in {first_few(names[empty.reshape(-1, width).any(axis=1)])}. "
            "Give some area of each region a positive weight."
        )
    values = values * counted
    totals = group_sums(values, codes, size)
    n = group_sums(layout.n.astype(float), codes, size).astype(layout.n.dtype)
    sampled = group_sums(layout.sampled * 1.0, codes, size) > 0
    grouped = Layout(names, n, sampled, layout.columns, has_time=layout.has_time)
    return Regions(codes, values / np.where(totals > 0, totals, 1.0)[codes], size), grouped


def aggregate(
    predictor: AnyPredictor, layout: Layout, by: Any, weights: Any
) -> tuple[Aggregated, Layout]:
    """Return the predictor and the layout of the regions' weighted means."""
    predictor.require_additive("aggregate")
    regions, grouped = _regions(layout, by, weights)
    return Aggregated(predictor, regions), grouped


def benchmark(
    predictor: AnyPredictor,
    layout: Layout,
    weights: Any,
    target: Any,
    method: str,
    by: Any,
    mse: Array | None,
) -> Benchmarked:
    """Return the benchmarked predictor. ``mse`` is the user's choice of MSEs, if any."""
    method = choose(method, BENCHMARK_METHODS, "method")
    predictor.require_additive("benchmark")
    movable = np.ones(len(layout.n), dtype=bool)
    if target is None:
        movable = np.isfinite(predictor.direct(predictor.data)[0])
        _report_unsampled(layout, movable)
    regions, grouped = _regions(layout, by, weights, movable)
    movable &= np.bincount(regions.codes, regions.shares)[regions.codes] > 0
    means = regions.total(predictor.estimate)
    goal = None if target is None else _read_goal(target, grouped)
    if goal is not None:
        _refuse_totals(goal, means, layout, weights, regions)
    if method == "ratio":
        wanted = regions.total(predictor.direct(predictor.data)[0]) if goal is None else goal
        if (unusable := (means * wanted <= 0)[regions.codes] & movable).any():
            raise DataError(
                "Ratio benchmarking needs a target and a mean of the same sign, and neither zero; "
                f"this fails for {first_few(layout.long_index[unusable])}. Use method='difference'."
            )
    if method in ("ratio", "difference"):
        mse = None
    elif mse is None:
        mse = repeatable_mse(predictor)
    if mse is not None and not (np.isfinite(mse) & (mse >= 0)).all():
        raise DataError(
            f"Benchmarking by {method!r} shares the gap by MSE, which is infinite or negative "
            "here. Pass other values as mse=, such as cmse(), or use method='difference'."
        )
    result = Benchmarked(predictor, regions, method, goal, movable, mse)
    low, high = predictor.support
    if (outside := ~((low <= result.estimate) & (result.estimate <= high))).any():
        raise DataError(
            f"Benchmarking by {method!r} takes {first_few(layout.long_index[outside])} outside the "
            "range of the estimated quantity. Check the target, or use another method."
        )
    return result


def repeatable_mse(predictor: AnyPredictor) -> Array:
    if (headline := predictor.headline_mse()) is not None:
        return headline[0]
    return next(iter(predictor.mse_methods.values()))(predictor, Plan.create(n_boot=200, rng=0))


def _report_unsampled(layout: Layout, sampled: Array) -> None:
    if not sampled.any():
        raise DataError("No area has a direct estimate to benchmark to. Pass target=.")
    if not sampled.all():
        warn(
            f"The direct estimates say nothing of {count(int((~sampled).sum()), 'unsampled area')} "
            f"({first_few(layout.long_index[~sampled])}), so only the others were benchmarked. "
            "Pass target= to benchmark all areas.",
            DataWarning,
        )


def _read_goal(target: Any, grouped: Layout) -> Array:
    index = grouped.index
    if len(index) == 1 and not isinstance(target, pd.DataFrame):
        wanted = index if grouped.columns is None else grouped.columns
        return labels.numbers_by_area([target] if np.isscalar(target) else target, wanted, "target")
    if np.isscalar(target):
        raise OptionError(
            f"`target` is one number, but there are {len(index):,} regions or periods. "
            "Give a Series with one target for each."
        )
    if grouped.has_time and index.get_level_values(0).nunique() == 1:
        by_period = Layout(index.droplevel(0), grouped.n, grouped.sampled)
        if getattr(target, "index", index).nlevels == 1 or isinstance(target, dict):
            return by_period.unlabel(target, "target")
    return grouped.unlabel(target, "target")


def _refuse_totals(
    goal: Array, means: Array, layout: Layout, weights: Any, regions: Regions
) -> None:
    """Catch a target given as Σwθ, which would scale every estimate by Σw."""
    raw = np.repeat(layout.per_row(weights, "weights").to_numpy(dtype=float), layout.width)
    sums = group_sums(raw, regions.codes, regions.size)
    with np.errstate(divide="ignore", invalid="ignore"):
        factor = np.log(goal / means)
    if ((np.abs(factor) > np.log(2)) & (np.abs(factor - np.log(sums)) < np.abs(factor) / 2)).all():
        raise DataError(
            f"`target` ({goal[0]:.6g}) looks like a weighted total, but it must be the weighted "
            f"mean, now {means[0]:.6g}. Divide it by the sum of the weights."
        )
