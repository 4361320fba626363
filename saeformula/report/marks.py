"""Axes and annotations that name areas or order them by size."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from saeformula.extras import require
from saeformula.numerics.arrays import Array
from saeformula.report.canvas import GUIDE, literal
from saeformula.report.view import View, as_label

MOST_LABELS = 60
_LONGEST_LABEL = 32


def _short(label: Any) -> str:
    text = as_label(label)
    return literal(text if len(text) <= _LONGEST_LABEL else text[: _LONGEST_LABEL - 1] + "…")


def label_areas(ax: Any, areas: pd.Index) -> None:
    """Name the areas at heights 1, 2, ..., in type small enough not to overlap."""
    height = 72 * ax.get_position().height * ax.figure.bbox.height / ax.figure.dpi
    size = min(9.0, 0.95 * height / len(areas))
    ax.set_yticks(np.arange(1, len(areas) + 1), [_short(area) for area in areas], fontsize=size)
    ax.set_ylim(0.3, len(areas) + 0.7)
    ax.tick_params(axis="y", length=0)
    ax.grid(axis="y", color="0.93", linewidth=0.6)
    ax.set_axisbelow(True)


def name_points(ax: Any, x: Array, y: Array, names: Iterable[Any]) -> None:
    """Write names beside a few points, towards the middle and never over one another."""
    (left, right), (bottom, top) = ax.get_xlim(), ax.get_ylim()
    taken: list[tuple[float, float]] = []
    for across, up, name in zip(x, y, names, strict=True):
        u, v = (across - left) / (right - left), (up - bottom) / (top - bottom)
        if any(abs(u - a) < 0.25 and abs(v - b) < 0.04 for a, b in taken):
            continue
        taken.append((u, v))
        side = {"xytext": (5, 0), "ha": "left"} if u < 0.5 else {"xytext": (-5, 0), "ha": "right"}
        look = {"textcoords": "offset points", "va": "center", "fontsize": 8, "color": GUIDE}
        ax.annotate(_short(name), (across, up), **side, **look)


def size_axis(view: View, ax: Any) -> Array:
    """Label the horizontal axis, and return each area's place on it.

    That is its sample size or, where this is unknown, its rank in direct precision.
    """
    n = view["n"].astype(float)
    if np.isnan(n).any():
        rows = f"{view.layout.noun if view.period is None else 'area'}s".capitalize()
        ax.set_xlabel(f"{rows}, from the least to the most precise direct estimate")
        errors = np.nan_to_num(view["direct_se"], nan=np.inf)
        n = 1.0 + np.argsort(np.argsort(-errors, kind="stable"))
    else:
        ax.set_xlabel("Sample size")
    if not spread_out(ax, "x", n):
        ax.xaxis.set_major_locator(
            require("matplotlib.ticker", "plot").MaxNLocator(8, integer=True)
        )
    return n


def spread_out(ax: Any, axis: str, values: Array) -> bool:
    """Use a log scale that keeps zero, if a few huge values would flatten all the others."""
    positive = values[np.isfinite(values) & (values > 0)]
    if not len(positive) or positive.max() < 15 * np.median(positive):
        return False
    linear_part = 10 ** np.floor(np.log10(np.quantile(positive, 0.1)))
    getattr(ax, f"set_{axis}scale")("symlog", linthresh=linear_part, linscale=0.3)
    getattr(ax, f"{axis}axis").set_major_formatter("{x:,g}")
    return True
