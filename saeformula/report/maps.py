"""Estimates on a map."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from saeformula.errors import DataError, DataWarning, choose, count, first_few, warn
from saeformula.extras import require
from saeformula.inputs import frames, labels
from saeformula.inputs.design import index_columns
from saeformula.numerics.arrays import Array
from saeformula.numerics.targets import at_positions
from saeformula.report.canvas import draw_each, literal
from saeformula.report.view import VALUES, View

_ERRORS = ("direct_se", "mse", "se", "cv")
_CAPTIONS = {
    "estimate": "Estimate",
    "direct": "Direct estimate",
    "direct_se": "Direct standard error",
    "mse": "Mean squared error",
    "se": "Root mean squared error",
    "cv": "CV (%)",
    "lower": "Lower limit",
    "upper": "Upper limit",
    "n": "Sample size",
}


@dataclass(frozen=True, eq=False)
class Map:
    """``shapes``, and each one's ``position`` among the rows of ``view``, or -1."""

    view: View
    shapes: Any
    position: Array

    @classmethod
    def of(cls, view: View, shapes: Any, on: Any, time: Any) -> Map:
        """Join the shapes to the areas, in the period ``time`` or else a panel's last."""
        if not isinstance(shapes, require("geopandas", "geo").GeoDataFrame):
            raise DataError(
                f"`geodataframe` must be a GeoDataFrame, not a {type(shapes).__name__}. "
                "Read one with geopandas.read_file."
            )
        if view.layout.has_time and time is None:
            time = view.periods_in_order[-1]
        view = view.select(None, time)
        return cls(view, _across_date_line(shapes), _join(shapes, on, view.areas))

    @property
    def has_gaps(self) -> bool:
        """Whether some shape has no estimate."""
        return bool((self.position < 0).any())

    def draw(self, value: str, column: Any, ax: Any, style: dict[str, Any]) -> Any:
        """Draw a choropleth map of ``value`` for the named column, or for each."""
        draw = partial(self._draw, value=choose(value, VALUES, "value"), style=style)
        return draw_each(self.view.split(column), draw, ax)

    def _draw(self, part: View, ax: Any, value: str, style: dict[str, Any]) -> None:
        shapes, caption = self.shapes, _CAPTIONS[value]
        values = at_positions(part[value] * (100.0 if value == "cv" else 1), self.position, np.nan)
        known = np.isfinite(values)
        if not known.any():
            raise DataError(f"No area of the map has a value of {value!r}. Choose another.")
        look: dict[str, Any] = {"edgecolor": "white", "linewidth": 0.3 if len(shapes) < 500 else 0}
        if not known.all():
            shapes.geometry[~known].plot(ax=ax, color="0.85", **look)
        if "scheme" not in style:
            label = part.caption(caption) if value in ("mse", "se", "cv") else caption
            look["legend_kwds"] = {"label": label, "shrink": 0.7}
        is_free = value in _ERRORS and not {"scheme", "vmin", "vmax", "norm"} & style.keys()
        if is_free and (top := _last_ordinary(values[known])) is not None:
            look["vmax"], look["legend_kwds"]["extend"] = top, "max"
        shapes[known].plot(column=values[known], ax=ax, **{"legend": True, **look, **style})
        ax.set_axis_off()
        ax.set_title(literal(part.title))


def _across_date_line(shapes: Any) -> Any:
    """Keep together a country that 180° cuts, such as Fiji, whose map would span the globe."""
    west, _, east, _ = shapes.total_bounds
    if shapes.crs is None or not shapes.crs.is_geographic or not east - west > 300:
        return shapes
    moved = shapes.copy()
    moved.geometry = shapes.geometry.transform(lambda xy: xy - [360, 0] * (xy[:, :1] > 0))
    return moved if np.ptp(moved.total_bounds[::2]) < 180 else shapes


def _last_ordinary(values: Array) -> float | None:
    """Return where to end a colour scale that a few huge values would wash out, if they would."""
    first, third = np.quantile(values, [0.25, 0.75])
    top = values[values <= third + 3 * (third - first)].max()
    return float(top) if values.min() < top < values.max() else None


def _label_columns(shapes: pd.DataFrame, on: Any, areas: pd.Index) -> list[pd.Series]:
    if on is None and all(frames.has_column(shapes, name) for name in areas.names):
        on = list(areas.names)
    if on is not None:
        names = on if isinstance(on, list | tuple) else [on]
        return [frames.get_column(shapes, name, "geodataframe") for name in names]
    # Row numbers would match numbered areas by accident.
    if shapes.index.dtype.kind in "iu" and shapes.index.name is None:
        raise DataError(
            "Cannot tell which column of `geodataframe` names the areas. Pass one of "
            f"{first_few(shapes.columns, 12)} as on=."
        )
    return index_columns(shapes)


def _join(shapes: pd.DataFrame, on: Any, areas: pd.Index) -> Array:
    """Return each shape's position in ``areas``, or -1. An area may have several shapes."""
    columns = _label_columns(shapes, on, areas)
    named = ~np.any([frames.is_missing(column) for column in columns], axis=0)
    codes, found = labels.code_areas([column[named] for column in columns], sort=False)
    matched = labels.match_labels(found, areas, "geodataframe")
    position = np.full(len(shapes), -1)
    position[named] = matched[codes]
    absent = areas[np.setdiff1d(np.arange(len(areas)), matched)]
    if len(absent) == len(areas):
        raise DataError(
            f"No label of `geodataframe`, such as {first_few(found, 3)}, is among the areas, such "
            f"as {first_few(areas, 3)}. Pass the column that names them as on=."
        )
    if len(absent):
        warn(
            f"`geodataframe` has no shape for {count(len(absent), 'area')}: "
            f"{labels.with_near_matches(absent, found[matched < 0])}.",
            DataWarning,
        )
    return position
