"""The plots that any prediction has, and the choice among all kinds."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from saeformula.errors import NotAvailableError, choose
from saeformula.numerics.arrays import Array
from saeformula.report import fit_plots
from saeformula.report.canvas import (
    DIRECT,
    GUIDE,
    MODEL,
    UNSAMPLED,
    draw_each,
    legend,
    literal,
    points,
)
from saeformula.report.marks import MOST_LABELS, label_areas, name_points, size_axis, spread_out
from saeformula.report.view import View, as_label

_MOST_COLOURED_SERIES = 8
_ELSEWHERE = dict.fromkeys(fit_plots.KINDS, "it shows a fit, so call it on the results of fit()")


def plot(view: View, kind: str, column: Any, ax: Any) -> Any:
    """Draw ``kind`` for the named column, or for each."""
    kinds: dict[str, Callable[[View, Any], None]] = {
        "estimates": _estimates,
        "direct": _against_direct,
        "cv": _cv,
        "mse": _mse,
    }
    if view.fit is not None:
        kinds.update(fit_plots.KINDS)
    kinds.update(fit_plots.own_kinds(view.prediction))
    kind = choose(kind, kinds, "kind", {**_ELSEWHERE, **fit_plots.OWNERS})

    def draw(part: View, axes: Any) -> None:
        kinds[kind](part, axes)
        # The residuals are the model's, whichever single indicator its estimates are of.
        title = "" if kind.startswith("qq") and part.layout.width == 1 else part.title
        if title := title or ("" if part.period is None else as_label(part.period)):
            axes.set_title(literal(title), pad=18 if axes.get_legend() else None)

    if kind == "effects":
        return fit_plots.plot_effects(view, column, ax)
    if kind == "ellipses":
        return draw_each([view], lambda _, axes: fit_plots.ellipses(view, axes, column), ax)
    lists_areas = kind == "estimates" and len(view.rows) <= MOST_LABELS and view.areas.is_unique
    return draw_each(view.split(column), draw, ax, lists_areas * (1 + 0.15 * len(view.rows)))


def _level(view: View) -> str:
    return f"{100 * (1 - view.estimates.alpha):g}% interval"


def _estimates(view: View, ax: Any) -> None:
    if view.layout.has_time and view.period is None:
        _through_time(view, ax)
        return
    order = np.argsort(view["estimate"], kind="stable")
    estimate, direct, lower, upper, sampled = (
        view[name][order] for name in ("estimate", "direct", "lower", "upper", "sampled")
    )
    size = len(order)
    rank = np.arange(1, size + 1)
    labelled = size <= MOST_LABELS

    def oriented(ranks: Array, values: Array) -> tuple[Array, Array]:
        # Names read best down the side; thousands of ranks, along the bottom.
        return (values, ranks) if labelled else (ranks, values)

    bars = ax.hlines if labelled else ax.vlines
    look = {"color": MODEL, "linewidth": float(np.clip(150 / size, 0.3, 1.5))}
    bars(rank, lower, upper, alpha=0.5 if size < 500 else 0.2, label=_level(view), **look)
    groups = [
        (np.isfinite(direct), direct, DIRECT, "Direct"),
        (sampled, estimate, MODEL, "Model"),
        (~sampled, estimate, UNSAMPLED, "Unsampled"),
    ]
    for shown, values, color, name in groups:
        if shown.any():
            points(ax, *oriented(rank[shown], values[shown]), color, name, among=size)
    if labelled:
        label_areas(ax, view.areas[order])
        ax.set_xlabel("Estimate")
    else:
        ax.set(xlabel="Areas in order of estimate", ylabel="Estimate")
    legend(ax)


def _through_time(view: View, ax: Any) -> None:
    periods = view.periods_in_order
    codes, areas = view.areas.factorize()
    numeric = periods.dtype.kind in "iufM"
    x = periods.to_numpy() if numeric else np.arange(len(periods))

    def by_period(name: str) -> Array:
        grid = np.full((len(periods), len(areas)), np.nan)
        grid[periods.get_indexer(view.periods), codes] = view[name]
        return grid

    estimate = by_period("estimate")
    if len(areas) <= _MOST_COLOURED_SERIES:
        lower, upper, direct = map(by_period, ("lower", "upper", "direct"))
        for k, area in enumerate(areas):
            has = np.isfinite(estimate[:, k])
            # A legend leaves out a label that begins with an underscore.
            name = " " + literal(as_label(area))
            color = ax.plot(x[has], estimate[has, k], label=name)[0].get_color()
            ax.fill_between(x[has], lower[has, k], upper[has, k], color=color, alpha=0.15, lw=0)
            points(ax, x, direct[:, k], color)
        ax.set_ylabel(f"Estimate, {_level(view)} and direct estimate")
    else:
        # One line broken by NaN draws thousands of areas at once.
        ends = np.vstack([estimate, np.full(len(areas), np.nan)]).T.ravel()
        fade = float(np.clip(4 / len(areas) ** 0.5, 0.25, 0.6))
        ax.plot(
            np.tile([*x, x[-1]], len(areas)), ends, color=MODEL, alpha=fade, lw=0.7, label="Area"
        )
        low, middle, high = np.nanquantile(estimate, [0.1, 0.5, 0.9], axis=1)
        ax.plot(x, middle, color="black", label="Median")
        for deciles, key in ((low, "First and last decile"), (high, None)):
            ax.plot(x, deciles, color="black", linewidth=0.8, linestyle="--", label=key)
        ax.set_ylabel("Estimate")
    names = [literal(as_label(period)) for period in periods]
    every = slice(None, None, math.ceil(sum(len(name) + 3 for name in names) / 65))
    ax.set_xticks(x[every], names[every])
    ax.set_xlabel(literal(str(periods.name or "Period")))
    legend(ax)


def _with_direct(view: View) -> Array:
    shown = np.isfinite(view["direct"])
    if not shown.any():
        raise NotAvailableError("None of these areas has a direct estimate. Use kind='estimates'.")
    return shown


def _against_direct(view: View, ax: Any) -> None:
    shown = _with_direct(view)
    direct, estimate = view["direct"][shown], view["estimate"][shown]
    points(ax, direct, estimate, MODEL)
    ends = [min(direct.min(), estimate.min()), max(direct.max(), estimate.max())]
    ax.plot(ends, ends, color=GUIDE, linewidth=0.8, linestyle="--", label="Equal")
    moved = np.argsort(-np.abs(direct - estimate))[:3]
    name_points(ax, direct[moved], estimate[moved], view.layout.index[view.rows[shown][moved]])
    ax.set(xlabel="Direct estimate", ylabel="Model estimate")
    legend(ax)


def _by_size(view: View, ax: Any, direct: Array, model: Array, name: str) -> None:
    x, sampled = size_axis(view, ax), view["sampled"]
    groups = [
        (np.isfinite(direct), direct, DIRECT, "Direct"),
        (sampled, model, MODEL, "Model"),
        (~sampled, model, UNSAMPLED, "Unsampled"),
    ]
    for shown, values, color, label in groups:
        if shown.any():
            points(ax, x[shown], values[shown], color, label, among=len(x))
    spread_out(ax, "y", np.concatenate([direct, model]))
    if not (model < 0).any():
        ax.set_ylim(bottom=0)
    ax.set_ylabel(name)
    legend(ax)


def _cv(view: View, ax: Any) -> None:
    _by_size(view, ax, 100 * view["direct_cv"], 100 * view["cv"], view.caption("CV (%)"))


def _mse(view: View, ax: Any) -> None:
    _by_size(view, ax, view["direct_se"] ** 2, view["mse"], view.caption("Mean squared error"))
