"""Matplotlib axes, and the look that all plots share."""

from __future__ import annotations

from typing import Any

from saeformula.errors import OptionError
from saeformula.extras import require

# From Okabe and Ito's palette, which readers with any common colour blindness tell apart.
MODEL, DIRECT, UNSAMPLED, GUIDE = "#0072B2", "#E69F00", "#CC79A7", "#666666"


def axes(ax: Any = None) -> Any:
    """Return ``ax``, or the axes of a new figure."""
    if ax is None:
        return require("matplotlib.pyplot", "plot").subplots(layout="constrained")[1]
    if not isinstance(ax, require("matplotlib.axes", "plot").Axes):
        raise OptionError(f"`ax` must be one matplotlib Axes, not a {type(ax).__name__}.")
    return ax
