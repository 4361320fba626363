"""Reading the arguments of ``benchmark`` and ``aggregate``."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from saeformula.errors import (
    DataError,
    DataWarning,
    MethodWarning,
    OptionError,
    choose,
    count,
    first_few,
    warn,
)
from saeformula.inputs import frames, labels
from saeformula.numerics.arrays import Array, group_sums
from saeformula.report.layout import Layout
from saeformula.uncertainty.derived import Adjusted, Benchmarked, Regions, regional_means
from saeformula.uncertainty.predictor import AnyPredictor

BENCHMARK_METHODS = ("ratio", "difference", "logit", "optimal", "constrained-bayes")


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


def sampled_regions(
    predictor: AnyPredictor, layout: Layout, by: Any, weights: Any
) -> tuple[Regions, Layout]:
    """Group the areas that have a direct estimate with an error; equally without ``weights``."""
    known = np.isfinite(predictor.direct(predictor.data)[0] + predictor.direct_se())
    return _regions(layout, by, np.ones(len(layout.index)) if weights is None else weights, known)


def aggregate(
    predictor: AnyPredictor, layout: Layout, by: Any, weights: Any
) -> tuple[AnyPredictor, Layout]:
    """Return the predictor and the layout of the regions' weighted means."""
    predictor.require_additive("aggregate")
    regions, grouped = _regions(layout, by, weights)
    return regional_means(predictor, regions), grouped


def source_of_errors(predictor: AnyPredictor, method: str) -> AnyPredictor:
    """Return the predictor whose MSEs ``method`` uses. An earlier adjustment hides no spread."""
    is_spread = choose(method, BENCHMARK_METHODS, "method") == "constrained-bayes"
    return predictor.best if is_spread and isinstance(predictor, Adjusted) else predictor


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
        movable &= ~np.isnan(goal)[regions.codes]
        _report_left_alone(grouped, np.isnan(goal))
    wanted = regions.total(predictor.direct(predictor.data)[0]) if goal is None else goal
    if method == "ratio" and (bad := (means * wanted <= 0)[regions.codes] & movable).any():
        raise DataError(
            "Ratio benchmarking needs a target and a mean of the same sign, and neither zero; "
            f"this fails for {first_few(layout.long_index[bad])}. Use method='difference'."
        )
    if method == "logit":
        _require_rates(predictor.estimate, wanted, regions, movable, layout)
    if method in ("ratio", "difference", "logit"):
        mse = None
    elif mse is None:
        mse = source_of_errors(predictor, method).repeatable_mse()
    if mse is not None and not (np.isfinite(mse) & (mse >= 0)).all():
        raise DataError(
            f"Benchmarking by {method!r} shares the gap by MSE, which is infinite or negative "
            "here. Pass other values as mse=, such as cmse(), or use method='difference'."
        )
    result = Benchmarked(predictor, regions, method, goal, movable, mse)
    _check_range(result, layout)
    if (flat := result.flat_regions & (regions.total(movable * 1.0) > 0)).any():
        warn(
            f"The estimates in {first_few(grouped.long_index[flat])} are all equal, so "
            "constrained-bayes met the target there but cannot restore their spread. A fit with "
            "a positive area variance, such as fit('reml-ll'), tells the areas apart.",
            MethodWarning,
        )
    return result


def _require_rates(
    estimate: Array, wanted: Array, regions: Regions, movable: Array, layout: Layout
) -> None:
    # A rate of 0 or 1 has no odds to scale, and so limits the means that can be reached.
    least, most = regions.total(1.0 * (estimate >= 1)), regions.total(1.0 * (estimate > 0))
    reachable = ((least < wanted) & (wanted < most))[regions.codes]
    if (bad := movable & ~(reachable & (estimate >= 0) & (estimate <= 1))).any():
        raise DataError(
            "Benchmarking by 'logit' needs estimates from 0 to 1 and a target strictly between; "
            f"this fails for {first_few(layout.long_index[bad])}. Give rates as fractions, not in "
            "percent, or use method='difference'."
        )


def _check_range(result: Benchmarked, layout: Layout) -> None:
    """Refuse estimates that the model rules out, and question rates that pass 0 or 1."""
    (low, high), moved, width = result.support, result.estimate, layout.width
    before = result.base.estimate.reshape(-1, width)
    are_rates = np.tile(((before >= 0) & (before <= 1)).all(axis=0), len(before))
    if (outside := ~((low <= moved) & (moved <= high))).any():
        remedy = "method='logit' for rates" if are_rates[outside].all() else "another method"
        raise DataError(
            f"Benchmarking by {result.method!r} takes {first_few(layout.long_index[outside])} "
            f"outside the range of the estimated quantity. Check the target, or use {remedy}."
        )
    if (outside := are_rates & ((moved < 0) | (moved > 1))).any():
        warn(
            f"Benchmarking by {result.method!r} takes {first_few(layout.long_index[outside])} "
            "outside 0 to 1. If the estimates are rates, use method='logit'.",
            DataWarning,
        )


def _report_left_alone(grouped: Layout, no_target: Array) -> None:
    if no_target.all():
        raise DataError("`target` is missing for every region. Give at least one a target.")
    if no_target.any():
        warn(
            f"`target` has no value for {first_few(grouped.long_index[no_target])}, so the "
            "estimates there stay as they are.",
            DataWarning,
        )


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
    """Return the target of each region, period and column; NaN where there is none."""
    index, columns = grouped.index, grouped.columns
    if len(index) == 1 and columns is not None and not isinstance(target, pd.DataFrame):
        if np.isscalar(target) and len(columns) > 1:
            raise DataError(
                f"`target` is one number, but there are {len(columns)} indicators or responses "
                f"({first_few(columns)}). Give a dict with a target for each that has one."
            )
        return _goal_by_label([target] if np.isscalar(target) else target, columns, "columns")
    if np.isscalar(target) and len(index) > 1:
        raise OptionError(
            f"`target` is one number, but there are {len(index):,} regions or periods. "
            "Give a Series with one target for each."
        )
    one_level = (
        isinstance(target, dict)
        or np.ndim(target) == 0
        or (isinstance(target, pd.Series | pd.DataFrame) and target.index.nlevels == 1)
    )
    if grouped.has_time and index.get_level_values(0).nunique() == 1 and one_level:
        index = index.droplevel(0)
    if columns is None:
        return _goal_by_label([target] if np.isscalar(target) else target, index, "regions")
    if (
        isinstance(target, pd.Series)
        and len(columns) == 1
        and target.index.nlevels == index.nlevels
    ):
        target = target.to_frame(columns[0])
    if not isinstance(target, pd.DataFrame):
        return grouped.unlabel(target, "target")
    if len(unknown := target.columns.difference(columns)):
        raise DataError(f"`target` has columns {first_few(unknown)}, but not {first_few(columns)}.")
    table = target.reindex(columns=columns)
    return np.column_stack(
        [_goal_by_label(table[name], index, "regions") for name in table]
    ).ravel()


def _goal_by_label(target: Any, wanted: pd.Index, noun: str) -> Array:
    if not isinstance(target, dict | pd.Series):
        return labels.numbers_by_area(target, wanted, "target")
    given = pd.Series(target).dropna()
    if len(wanted) == 1 and len(given) == 1 and wanted[0] == "all":
        given.index = wanted
    if given.empty:
        return np.full(len(wanted), np.nan)
    positions = labels.match_labels(given.index.unique(), wanted, "target")
    if (positions >= 0).sum() == len(wanted):
        return labels.numbers_by_area(given, wanted, "target")
    if (positions < 0).any():
        unknown = labels.with_near_matches(given.index.unique()[positions < 0], wanted)
        raise DataError(f"`target` names {unknown}, but the {noun} are {first_few(wanted)}.")
    goal = np.full(len(wanted), np.nan)
    goal[positions] = labels.numbers_by_area(given, given.index.unique(), "target")
    return goal


def _refuse_totals(
    goal: Array, means: Array, layout: Layout, weights: Any, regions: Regions
) -> None:
    """Catch a target given as Σwθ, which would scale every estimate by Σw."""
    raw = np.repeat(layout.per_row(weights, "weights").to_numpy(dtype=float), layout.width)
    sums = group_sums(raw, regions.codes, regions.size)
    with np.errstate(divide="ignore", invalid="ignore"):
        factor = np.log(goal / means)
    is_total = (np.abs(factor) > np.log(2)) & (np.abs(factor - np.log(sums)) < np.abs(factor) / 2)
    by_column = (is_total | np.isnan(goal)).reshape(-1, layout.width).all(axis=0)
    if len(given := np.flatnonzero(is_total & np.resize(by_column, len(goal)))):
        raise DataError(
            f"`target` ({goal[given[0]]:.6g}) looks like a weighted total, but it must be the "
            f"weighted mean, now {means[given[0]]:.6g}. Divide it by the sum of the weights."
        )
