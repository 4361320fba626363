"""The plots that need the fit, and those that only some models have."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import betaincinv, ndtri

from saeformula.errors import NotAvailableError
from saeformula.numerics.arrays import Array
from saeformula.report.canvas import DIRECT, GUIDE, MODEL, legend, literal, points
from saeformula.report.marks import name_points, size_axis, spread_out
from saeformula.report.residuals import Residuals
from saeformula.report.view import FitView, View, as_label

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
        _qq_effects(view, ax)
        return
    shown = np.isin(_fit(view).sample.codes, view.rows)
    _quantiles(ax, units[shown], None, view.estimates.alpha, color=MODEL)
    ax.set_ylabel("Standardised unit residual")
    legend(ax)


def _qq_effects(view: View, ax: Any) -> None:
    names = view.layout.index[view.rows]
    effects = Residuals(_fit(view)).effects
    for k, (term, values) in enumerate(effects.items()):
        look = {"color": (MODEL, DIRECT, f"C{k}")[min(k, 2)], "label": literal(term) or None}
        if len(effects) == 1 or np.isfinite(values).any():
            _quantiles(ax, values[view.positions], names, view.estimates.alpha, **look)
    what = "effect" if _fit(view).sample.level == "unit" else "residual"
    ax.set_ylabel(f"Standardised area {what}")
    legend(ax)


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
_OWN: dict[str, tuple[Draw, str]] = {
    "variances": (_variances, "area_variances"),
    "ellipses": (ellipses, "pred_region"),
    "bandwidth": (_bandwidth, "bandwidth"),
}
OWNERS = {
    "variances": "it belongs to hner and rhner fits",
    "ellipses": "it belongs to mfh",
    "bandwidth": "it belongs to gweb fits",
}


def own_kinds(prediction: Any) -> dict[str, Draw]:
    """Return the plots that are particular to the model of ``prediction``."""
    return {kind: draw for kind, (draw, member) in _OWN.items() if hasattr(prediction, member)}
