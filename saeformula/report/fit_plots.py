"""The plots that need the fit, and those that only some models have."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import betaincinv, ndtri

from saeformula.errors import NotAvailableError, OptionError, first_few
from saeformula.numerics.arrays import Array
from saeformula.report.canvas import DIRECT, GUIDE, MODEL, draw_each, legend, literal, points
from saeformula.report.marks import MOST_LABELS, label_areas, name_points, size_axis, spread_out
from saeformula.report.residuals import Residuals
from saeformula.report.view import FitView, View, as_label
from saeformula.uncertainty.terms import normal_quantile

Draw = Callable[[View, Any], None]
_MOST_QUANTILES = 3000
_MOST_ELLIPSES = 8


def _fit(view: View) -> FitView:
    assert view.fit is not None
    return view.fit


def _shown(view: View, values: pd.Series | pd.DataFrame) -> Array:
    """Line up a member of the results, by area or by area and period, with the view."""
    if isinstance(values, pd.DataFrame):
        values = values.iloc[:, view.column]
    index = view.layout.index[view.rows]
    return values.reindex(index if values.index.nlevels == index.nlevels else view.areas).to_numpy()


def _shrinkage(view: View, ax: Any) -> None:
    weights = _shown(view, view.prediction.shrinkage)
    points(ax, size_axis(view, ax), weights, MODEL)
    ax.set(ylabel="Shrinkage: weight on the regression", ylim=(-0.03, 1.03))


def _quantiles(ax: Any, values: Array, names: pd.Index | None, alpha: float, **look: Any) -> None:
    """Draw a normal Q-Q plot, with the pointwise band of a standard normal sample."""
    order = np.flatnonzero(np.isfinite(values))
    order = order[np.argsort(values[order])]
    n = len(order)
    if not n:
        raise NotAvailableError("None of these areas has a residual. Use kind='estimates'.")
    ranks = np.arange(1, n + 1)
    if n > _MOST_QUANTILES:
        # Evenly spaced normal scores keep every point of the tails, and thin the middle.
        scores = ndtri((ranks - 0.5) / n)
        ranks = (
            np.unique(np.searchsorted(scores, np.linspace(scores[0], scores[-1], _MOST_QUANTILES)))
            + 1
        )
    x, y = ndtri((ranks - 0.375) / (n + 0.25)), values[order[ranks - 1]]
    if not ax.collections:
        band = [ndtri(betaincinv(ranks, n + 1 - ranks, p)) for p in (alpha / 2, 1 - alpha / 2)]
        label = f"{100 * (1 - alpha):g}% pointwise band"
        ax.fill_between(x, *band, color="0.9", linewidth=0, label=label)
        ax.plot(x[[0, -1]], x[[0, -1]], color=GUIDE, linewidth=0.8, linestyle="--")
    points(ax, x, y, **look)
    if names is not None:
        ends = [k for k in np.argsort(-np.abs(y))[:3] if abs(y[k]) > 2.5]
        name_points(ax, x[ends], y[ends], names[order[ranks[ends] - 1]])
    ax.set_xlabel("Normal quantile")


def _qq(view: View, ax: Any) -> None:
    units = Residuals(_fit(view)).units
    if units is None:
        _qq_effects(view, ax, by_term=False)
        return
    shown = np.isin(_fit(view).sample.codes, view.rows)
    _quantiles(ax, units[shown], None, view.estimates.alpha, color=MODEL)
    ax.set_ylabel("Standardised unit residual")
    legend(ax)


def _qq_effects(view: View, ax: Any, by_term: bool = True) -> None:
    residuals = Residuals(_fit(view))
    names, shown, effects = view.layout.index[view.rows], view.positions, residuals.effects
    if residuals.terms and by_term:
        _require_all(view, "qq-effects")
        names, shown, effects = None, slice(None), residuals.terms  # type: ignore[assignment]
    for k, (term, values) in enumerate(effects.items()):
        look = {"color": (MODEL, DIRECT, f"C{k}")[min(k, 2)], "label": literal(term) or None}
        if len(effects) == 1 or np.isfinite(values).any():
            _quantiles(ax, values[shown], names, view.estimates.alpha, **look)
    what = "area effect" if _fit(view).sample.level == "unit" else f"{view.layout.noun} residual"
    ax.set_ylabel(f"Standardised {'effect' if names is None else what}")
    legend(ax)


def _require_all(view: View, kind: str) -> None:
    if len(view.rows) < len(view.layout.index):
        raise OptionError(f"kind={kind!r} shows the model's terms, not its areas. Omit `areas`.")


def _term(item: tuple[str, pd.DataFrame], ax: Any, alpha: float) -> None:
    """Draw a spline as a curve in its band, and any other term's effects in order."""
    (term, table), level = item, f"{100 * (1 - alpha):g}% interval"
    is_curve = term.startswith("s(") and table.index.dtype.kind in "iuf"
    table = table.sort_index() if is_curve else table.sort_values("effect", kind="stable")
    effect, reach = table["effect"].to_numpy(), normal_quantile(alpha) * table["se"].to_numpy()
    rank, guide = np.arange(1, len(table) + 1), {"color": GUIDE, "lw": 0.8, "linestyle": "--"}
    look = {"color": MODEL, "alpha": 0.5 if len(table) < 500 else 0.2, "label": level}
    if is_curve:
        look.update(alpha=0.2, linewidth=0)
        ax.fill_between(table.index, effect - reach, effect + reach, **look)
        ax.plot(table.index, effect, color=MODEL, label="Effect")
        ax.axhline(0, **guide)
        ax.set(xlabel=literal(str(table.index.name or term[2:-1].split(",")[0])), ylabel="Effect")
    elif len(table) <= MOST_LABELS:
        ax.hlines(rank, effect - reach, effect + reach, **look)
        points(ax, effect, rank, MODEL, "Effect")
        ax.axvline(0, **guide)
        label_areas(ax, table.index)
        ax.set_xlabel("Effect")
    else:
        ax.vlines(rank, effect - reach, effect + reach, lw=max(150 / len(table), 0.3), **look)
        points(ax, rank, effect, MODEL, "Effect")
        ax.axhline(0, **guide)
        ax.set(xlabel="Levels in order of effect", ylabel="Effect")
    legend(ax)
    ax.set_title(literal(term), pad=18)


def plot_effects(view: View, term: Any, ax: Any) -> Any:
    """Draw the random term that is named, or each on axes of its own."""
    _require_all(view, "effects")
    effects = view.prediction.effects
    if term is not None and (not isinstance(term, str) or term not in effects):
        raise OptionError(f"There is no term {term!r}. Use one of {first_few(effects, 20)}.")
    items = [
        (name + column[6:], table[[column, "se" + column[6:]]].set_axis(["effect", "se"], axis=1))
        for name, table in effects.items()
        for column in table
        if term in (None, name) and column.startswith("effect")
    ]
    listed = [len(t) for name, t in items if len(t) <= MOST_LABELS and not name.startswith("s(")]
    draw = partial(_term, alpha=view.estimates.alpha)
    return draw_each(items, draw, ax, 1 + 0.15 * max(listed, default=0))


def _variances(view: View, ax: Any) -> None:
    fit, sample = view.prediction, _fit(view).sample
    resid = fit.resid.to_numpy()
    squares = np.bincount(sample.codes, (resid - sample.area_means(resid)[sample.codes]) ** 2)
    own = (squares / np.where(sample.counts > 1, sample.counts - 1, np.nan))[view.rows]
    x = size_axis(view, ax)
    points(ax, x, own, DIRECT, "The area's own residuals")
    points(ax, x, _shown(view, fit.area_variances), MODEL, "Model")
    spread_out(ax, "y", own)
    ax.set(ylabel="Variance within the area", ylim=(0, None))
    legend(ax)


def _bandwidth(view: View, ax: Any) -> None:
    fit = view.prediction
    curve = fit.bandwidth_curve.sort_index()
    ax.plot(curve.index, curve.to_numpy(), color=MODEL, marker="o", markersize=3)
    ax.axvline(fit.bandwidth, color=GUIDE, linestyle="--", label=f"Chosen: {fit.bandwidth:.4g}")
    ax.set(xlabel="Bandwidth", ylabel="Cross-validation criterion", xscale="log")
    legend(ax)


def ellipses(view: View, ax: Any, responses: Any = None) -> None:
    """Draw the areas' prediction regions for two ``responses``, by default the first two."""
    region = view.prediction.pred_region(view.estimates.alpha, view.estimates.interval_method)
    areas = view.areas
    names = region.center.columns[:2] if responses is None else responses
    if len(areas) == len(view.layout.index) > _MOST_ELLIPSES:
        # All of them would be a blot: spread a few from the smallest region to the largest.
        steps = np.linspace(0, len(areas) - 1, _MOST_ELLIPSES).round().astype(int)
        areas = areas[np.argsort(region.volume.to_numpy())[steps]]
    for area in areas:
        region.plot(area, ax=ax, responses=responses, label=" " + literal(as_label(area)))
    if len(areas) < len(view.rows):
        centres = region.center[list(names)].to_numpy()
        points(ax, centres[:, 0], centres[:, 1], "0.7", "All areas", zorder=0)
    legend(ax)


KINDS: dict[str, Draw] = {"shrinkage": _shrinkage, "qq": _qq, "qq-effects": _qq_effects}
# Each model's own plot, and the member that shows whether results have it.
_OWN: dict[str, tuple[Any, str]] = {
    "variances": (_variances, "area_variances"),
    "ellipses": (ellipses, "pred_region"),
    "bandwidth": (_bandwidth, "bandwidth"),
    "effects": (_term, "effects"),
}
OWNERS = {
    "variances": "it belongs to hner and rhner fits",
    "ellipses": "it belongs to mfh",
    "bandwidth": "it belongs to gweb fits",
    "effects": "it belongs to fits that have `effects`, so call it on the results of fit()",
}


def own_kinds(prediction: Any) -> dict[str, Draw]:
    """Return the plots that are particular to the model of ``prediction``."""
    return {kind: draw for kind, (draw, member) in _OWN.items() if hasattr(prediction, member)}
