"""How K predicted values are labelled."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from saeformula.errors import DataError
from saeformula.inputs import labels
from saeformula.numerics.arrays import Array


@dataclass(frozen=True)
class Layout:
    """The labels of a prediction's targets.

    Attributes
    ----------
    index : Index
        The areas, or area and time.
    n, sampled : (K,)
        The sample size (NaN if unknown) and whether there is a direct estimate.
    columns : Index, optional
        The responses or indicators, if an area has several. The K values then run through
        the columns within each area.
    """

    index: pd.Index
    n: Array
    sampled: Array
    columns: pd.Index | None = None

    @property
    def long_index(self) -> pd.Index:
        """One label for each of the K values."""
        if self.columns is None:
            return self.index.copy()
        areas = self.index.repeat(len(self.columns))
        levels = [areas.get_level_values(level) for level in range(areas.nlevels)]
        within = self.columns[np.tile(np.arange(len(self.columns)), len(self.index))]
        return pd.MultiIndex.from_arrays([*levels, within])

    def label(self, values: Array, name: str, rows: Array | slice = slice(None)) -> Any:
        """Return a Series, or a frame with `columns`, of the values for the areas ``rows``."""
        index = self.index[rows].copy()
        if self.columns is None:
            return pd.Series(values, index, name=name, copy=True)
        return pd.DataFrame(values.reshape(len(index), -1), index, self.columns.copy(), copy=True)

    def table(self, columns: Mapping[str, Array]) -> pd.DataFrame:
        """Return a frame with one row for each of the K values."""
        return pd.DataFrame(dict(columns), index=self.long_index, copy=True)

    def unlabel(self, values: Any, argument: str) -> Array:
        """Undo `label` for values that the user passes back."""
        if self.columns is None:
            return labels.numbers_by_area(values, self.index, argument)
        if not isinstance(values, pd.DataFrame) or not self.columns.isin(values.columns).all():
            raise DataError(f"`{argument}` must be a frame with the columns {list(self.columns)}.")
        parts = [labels.numbers_by_area(values[c], self.index, argument) for c in self.columns]
        return np.column_stack(parts).ravel()

    def locate(self, areas: Any) -> tuple[Array, Array]:
        """Return the rows of one label or a list of labels, and their positions among the K."""
        if areas is None:
            rows = np.arange(len(self.index))
        else:
            single = np.ndim(areas) == 0 or (isinstance(areas, tuple) and self.index.nlevels > 1)
            wanted = pd.Index([areas] if single else list(areas)).unique()
            if not len(wanted):
                raise DataError("`areas` is empty. Name some areas, or leave it out for all.")
            rows = labels.match_labels(wanted, self.index, "areas")
            if (rows < 0).any():
                unknown = labels.with_near_matches(wanted[rows < 0], self.index)
                raise DataError(f"No such area: {unknown}. Use labels from the estimates' index.")
        width = 1 if self.columns is None else len(self.columns)
        return rows, (rows[:, None] * width + np.arange(width)).ravel()
