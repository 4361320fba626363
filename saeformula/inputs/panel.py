"""The rows of a panel as cells of an area × period grid."""

from __future__ import annotations

import re
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from saeformula.errors import DataError, DataWarning, first_few, warn
from saeformula.inputs import frames, labels
from saeformula.inputs.sample import Sample
from saeformula.inputs.terms import complete_column
from saeformula.numerics.arrays import Array

_ONE_NUMBER = re.compile(r"(\D*)(\d+)(\D*)")
_YEAR_FIRST = re.compile(r"(\d{4})(\D{1,2})(\d{1,2})(-\d\d)?")
_PARTS_OF_A_YEAR = {"": 12, "M": 12, "Q": 4, "H": 2}
_ORDER_REMEDY = "Give `time` as whole numbers, dates, pandas periods or an ordered categorical."


@dataclass(frozen=True)
class Panel:
    """N rows on a grid of m areas and T periods. A cell has one row or none.

    Attributes
    ----------
    areas : Index
    periods : Index
        The T periods that have a row, earliest first. Its name is the time column's.
    steps : (T,) int
        Each period's distance from the first, in the largest step that divides every gap:
        0, 1, 3 for 2010, 2015, 2025. An autoregression takes its lags from these.
    area_codes, period_codes : (N,) int
        Each row's position in ``areas`` and in ``periods``.
    """

    areas: pd.Index
    periods: pd.Index
    steps: Array
    area_codes: Array
    period_codes: Array

    @property
    def shape(self) -> tuple[int, int]:
        """(m, T)."""
        return len(self.areas), len(self.periods)

    @property
    def cells(self) -> Array:
        """Each row's position in the flattened (m, T) grid, (N,)."""
        return self.area_codes * len(self.periods) + self.period_codes

    @property
    def lags(self) -> Array:
        """The number of steps between each two periods, (T, T)."""
        return np.abs(self.steps[:, None] - self.steps)

    @property
    def index(self) -> pd.MultiIndex:
        """The area and period of each row."""
        areas = self.areas[self.area_codes]
        levels = [areas.get_level_values(level) for level in range(areas.nlevels)]
        return pd.MultiIndex.from_arrays([*levels, self.periods[self.period_codes]])

    def grid(self, values: Array, fill: Any = 0.0) -> Array:
        """Spread ``values`` (N, ...) over the grid, (m, T, ...), with ``fill`` in the gaps."""
        spread = np.full((*self.shape, *values.shape[1:]), fill, dtype=values.dtype)
        spread[self.area_codes, self.period_codes] = values
        return spread


def read_panel(sample: Sample) -> Panel:
    """Place the rows of a sample that was read with ``keys={"time": ...}``."""
    if "time" not in sample.keys:
        raise DataError("`time` is required: the period of each row, such as its year.")
    column = sample.keys["time"]
    name = sample.sources.get("time") or column.name or "time"
    if name in sample.design.area_columns:
        raise DataError(f"{name!r} names both the area and `time`. Name it as `time` only.")
    codes, periods, steps = code_periods(column.rename(name))
    panel = Panel(sample.areas, periods, steps, sample.codes, codes)
    require_one_row_a_cell(panel, "data")
    return panel


def require_one_row_a_cell(panel: Panel, table: str) -> None:
    """Refuse two rows for one area and period."""
    repeated = pd.Index(panel.cells).duplicated()
    if repeated.any():
        raise DataError(
            f"`{table}` takes one row per area and period, but "
            f"{first_few(panel.index[repeated].unique())} appear more than once. Keep one row "
            "of each, or aggregate units with sae.direct."
        )


def read_new_panel(
    sample: Sample, fitted: Panel, frame: pd.DataFrame, table: str
) -> tuple[Panel, Array, Array]:
    """Place the rows of new data, which holds the time column under the fitted name.

    Returns their own panel, whose ``steps`` only give the order, and the positions of its areas
    and of its periods among the fitted ones, with -1 for those that are new.
    """
    if not len(frame):
        raise DataError(f"`{table}` has no rows. Give it one row per area and period.")
    area_codes, areas = sample.design.areas(frame, table)
    column = complete_column(frame, fitted.periods.name, table)
    codes, periods = _distinct(column.rename(fitted.periods.name))
    panel = Panel(areas, periods, np.arange(len(periods)), area_codes, codes)
    area_position = labels.match_labels(areas, fitted.areas, table)
    return panel, area_position, labels.match_labels(periods, fitted.periods, table)


def warn_of_uneven_steps(panel: Panel) -> tuple[str, ...]:
    """Say how lags are counted if periods are missing between others; return it as a note."""
    gaps = np.diff(panel.steps)
    if (gaps == 1).all():
        return ()
    at = int(gaps.argmax())
    note = (
        f"The periods of {panel.periods.name!r} are unevenly spaced: the autoregression counts "
        f"{gaps[at]:,} steps between {first_few(panel.periods[at : at + 2])}."
    )
    warn(f"{note} If they follow each other directly, number the periods 1, 2, 3, ...", DataWarning)
    return (note,)


def _distinct(column: pd.Series) -> tuple[Array, pd.Index]:
    if isinstance(column.dtype, pd.CategoricalDtype):
        column = frames.plain_column(column.astype(object))
    return labels.factorize(column, sort=False)


def code_periods(column: pd.Series) -> tuple[Array, pd.Index, Array]:
    codes, periods = _distinct(column)
    if isinstance(column.dtype, pd.CategoricalDtype) and column.cat.ordered:
        places = np.empty(len(periods), dtype=np.int64)
        places[codes] = column.cat.codes.to_numpy()
    else:
        places = _places(periods)
    order = np.argsort(places)
    steps = places[order] - places.min()
    if (tied := np.flatnonzero(np.diff(steps) == 0)).size:
        raise DataError(
            f"The periods {first_few(periods[order[tied[0] : tied[0] + 2]])} of {column.name!r} "
            "seem to be one period. Spell it in one way."
        )
    return np.argsort(order)[codes], periods[order], steps // max(1, np.gcd.reduce(steps))


def _places(periods: pd.Index) -> Array:
    """Return whole numbers that put distinct periods in order and at their distances."""
    if periods.dtype.kind in "iub":
        return periods.to_numpy(dtype=np.int64)
    if periods.dtype.kind == "f":
        return _fraction_places(periods)
    if isinstance(periods, pd.PeriodIndex):
        return np.asarray(periods.asi8)
    if periods.inferred_type in ("datetime64", "datetime", "date"):
        dates = pd.DatetimeIndex(periods).tz_localize(None)
        months = np.asarray(12 * dates.year + dates.month, dtype=np.int64)
        # Months and years differ in length, so count them unless that would merge periods.
        monthly = len(np.unique(months)) == len(months) and (np.ptp(np.asarray(dates.day)) <= 3)
        return months if monthly else np.asarray(dates.asi8)
    return _text_places(periods)


def _fraction_places(periods: pd.Index) -> Array:
    values = periods.to_numpy()
    if np.isfinite(values).all():
        steps = (values - values.min()) / np.diff(np.sort(values)).min(initial=np.ptp(values) or 1)
        if np.abs(steps - np.rint(steps)).max() < 0.05:
            return np.rint(steps).astype(np.int64)
    raise DataError(
        f"The periods {first_few(periods)} of {periods.name!r} are not multiples of one step. "
        + _ORDER_REMEDY
    )


def _text_places(periods: pd.Index) -> Array:
    """Read 'wave 10', '2019Q3', '2019-07', '2019/20' or an ISO date; the alphabet would mislead."""
    texts = [str(period).strip() for period in periods]
    found = [match for text in texts if (match := _ONE_NUMBER.fullmatch(text))]
    if len(found) == len(texts) and len({(match[1], match[3]) for match in found}) == 1:
        return np.array([int(match[2]) for match in found])
    dated = [match for text in texts if (match := _YEAR_FIRST.fullmatch(text))]
    if len(dated) == len(texts) and len({(match[2], bool(match[4])) for match in dated}) == 1:
        years, parts = np.array([(int(match[1]), int(match[3])) for match in dated]).T
        mark = dated[0][2].strip("-/. ").upper()
        if dated[0][4]:
            dates = pd.to_datetime(texts, errors="coerce", format="ISO8601")
            if not dates.hasnans:
                return _places(dates)
        elif not mark and (parts == (years + 1) % 100).all():
            return years
        elif parts.min() >= 1 and parts.max() <= _PARTS_OF_A_YEAR.get(mark, 0):
            return years * _PARTS_OF_A_YEAR[mark] + parts
    raise DataError(
        f"The order of the periods {first_few(periods)} of {periods.name!r} cannot be told from "
        f"their text. {_ORDER_REMEDY}"
    )
