"""Matplotlib axes, and the look that all plots share."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from functools import cache
from typing import Any

import numpy as np

from saeformula.errors import OptionError
from saeformula.extras import require

# From Okabe and Ito's palette, which readers with any common colour blindness tell apart.
MODEL, DIRECT, UNSAMPLED, GUIDE = "#0072B2", "#E69F00", "#CC79A7", "#666666"
# Tried first when the current font lacks a sign: Japanese on Linux, Windows and macOS.
_FALLBACK_FONTS = ("Noto Sans CJK JP", "IPAexGothic", "Yu Gothic", "Meiryo", "Hiragino Sans")


def axes(ax: Any = None) -> Any:
    """Return ``ax``, or the axes of a new figure."""
    if ax is None:
        return require("matplotlib.pyplot", "plot").subplots(layout="constrained")[1]
    if not isinstance(ax, require("matplotlib.axes", "plot").Axes):
        raise OptionError(f"`ax` must be one matplotlib Axes, not a {type(ax).__name__}.")
    return ax


def draw_each(
    items: Sequence[Any], draw: Callable[[Any, Any], None], ax: Any, height: float = 0.0
) -> Any:
    """Call ``draw(item, axes)`` for each item. Return the axes, or an array for several.

    New axes are at least ``height`` inches tall.
    """
    pyplot = require("matplotlib.pyplot", "plot")
    if ax is not None and np.size(ax) != len(items):
        raise OptionError(
            f"This needs {len(items)} axes, and `ax` has {np.size(ax)}. Pass that many, or choose "
            "one response or indicator with column=."
        )
    if ax is not None:
        panels = [axes(one) for one in np.ravel(ax)]
    elif len(items) == 1:
        panels = [axes()]
        panels[0].figure.set_figheight(max(panels[0].figure.get_figheight(), height))
    else:
        across = 2 if len(items) in (2, 4) else 3
        down = math.ceil(len(items) / across)
        size = (4.8 * across, max(4.2, height) * down)
        figure = pyplot.figure(figsize=size, layout="constrained")
        panels = [figure.add_subplot(down, across, k + 1) for k in range(len(items))]
    try:
        for item, panel in zip(items, panels, strict=True):
            draw(item, panel)
            show_as_written(panel)
    except Exception:
        # A notebook would otherwise show an empty figure under the error.
        if ax is None:
            pyplot.close(panels[0].figure)
        raise
    return panels[0] if len(panels) == 1 else np.array(panels)


def literal(text: str) -> str:
    """Keep matplotlib from reading the dollar signs of a label as mathematics."""
    return text.replace("$", r"\$")


def show_as_written(ax: Any) -> None:
    """Give the text of ``ax`` a further font if its own lacks some signs, as for Japanese."""
    texts = ax.findobj(require("matplotlib.text", "plot").Text)
    families = tuple(require("matplotlib", "plot").rcParams["font.family"])
    signs = frozenset(sign for text in texts for sign in text.get_text() if not sign.isascii())
    if not signs or (fallback := _font_for(signs, families)) is None:
        return
    for text in texts:
        text.set_fontfamily([*families, fallback])
    ax.tick_params(labelfontfamily=[*families, fallback])


@cache
def _font_for(signs: frozenset[str], families: tuple[str, ...]) -> str | None:
    """Name the installed font that has most of the ``signs`` that ``families`` lack."""
    fonts = require("matplotlib.font_manager", "plot")

    def lacking(wanted: frozenset[str], file: Any) -> frozenset[str]:
        font = fonts.get_font(file)
        return frozenset(sign for sign in wanted if not font.get_char_index(ord(sign)))

    for family in families:
        signs = lacking(signs, fonts.findfont(fonts.FontProperties(family=[family])))
    # Matplotlib's Last Resort font claims every sign, and draws boxes.
    files = {f.name: f.fname for f in fonts.fontManager.ttflist if "Last Resort" not in f.name}
    best, fewest = None, len(signs)
    for name in sorted(files, key=lambda name: (name not in _FALLBACK_FONTS, "Sans" not in name)):
        if not fewest:
            break
        if (left := len(lacking(signs, files[name]))) < fewest:
            best, fewest = name, left
    return best


def points(ax: Any, x: Any, y: Any, color: str, label: str | None = None, **style: Any) -> None:
    """Draw markers that shrink and fade as they grow in number."""
    crowding = float(np.clip(np.log10(max(style.pop("among", len(x)), 1) / 40) / 2, 0, 1))
    look = {"markersize": 5 - 3.2 * crowding, "alpha": 0.9 - 0.45 * crowding, "marker": "o"}
    look.update(linestyle="none", markeredgewidth=0, rasterized=len(x) > 5000)
    ax.plot(x, y, color=color, label=label, **{**look, **style})


def legend(ax: Any) -> None:
    """Put the legend above the axes, where it hides nothing, and the title above that."""
    if ax.get_yscale() == "linear" and hasattr(ax.yaxis.get_major_formatter(), "set_useOffset"):
        # A multiplier or an offset would stand in the same corner, so the ticks go without.
        if 1e-4 < np.abs(ax.get_ylim()).max() < 1e4:
            ax.ticklabel_format(axis="y", style="plain", useOffset=False)
        else:
            ax.yaxis.set_major_formatter("{x:,.10g}")
    box = ax.legend(
        loc="lower left",
        bbox_to_anchor=(0, 1),
        ncols=4,
        frameon=False,
        fontsize="small",
        borderaxespad=0,
        handlelength=1.2,
        handletextpad=0.4,
        columnspacing=1,
    )
    for handle in box.legend_handles:
        if hasattr(handle, "set_markersize"):
            handle.set(markersize=5, alpha=1)
