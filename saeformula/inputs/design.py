"""The design of a model: how a table becomes areas and design rows, in the fit and after."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from saeformula.errors import DataError, first_few
from saeformula.inputs import frames
from saeformula.inputs.labels import code_areas
from saeformula.inputs.random_terms import RandomTerms
from saeformula.inputs.terms import Columns, FormulaTerms, complete_column
from saeformula.numerics.arrays import Array
from saeformula.numerics.targets import Rows


class ArrayTerms:
    """The columns of an ``exog`` array, found again by name in new data."""

    def __init__(self, columns: Sequence[Any], matrix: Array) -> None:
        self.names = [str(name) for name in columns]
        self.levels: dict[Any, pd.Index] = {}
        self.level_columns: list[list[int]] = []
        self._keys = list(columns)
        self._is_one = (matrix == 1).all(axis=0)
        self.columns = [key for key, one in zip(columns, self._is_one, strict=True) if not one]
        self.term_columns = {name: [position] for position, name in enumerate(self.names)}

    def matrix(self, columns: Columns, table: str, n_rows: int) -> Array:
        """Return the columns side by side. The constant need not be among them."""
        matrix = np.ones((n_rows, len(self.names)), order="F")
        for position in np.flatnonzero(~self._is_one):
            key = self._keys[position]
            matrix[:, position] = frames.as_numbers(columns[key], f"Column {key!r} of `{table}`")
        return matrix

    def matrix_from_means(self, means: pd.DataFrame, area_factors: Sequence[Any]) -> Array:
        """Every column is linear in itself, so means are read as rows are."""
        columns = {name: complete_column(means, name, "means") for name in self.columns}
        return self.matrix(columns, "means", len(means))


Terms = FormulaTerms | ArrayTerms


def require_finite(matrix: Array, names: Sequence[str], rows: pd.Index, table: str) -> None:
    """Refuse an infinite or undefined value, naming its column and rows."""
    flat = matrix.ravel("K")
    with np.errstate(all="ignore"):
        # A finite sum of squares settles it, in a third of the time.
        if np.isfinite(flat @ flat):
            return
    finite = np.isfinite(matrix)
    if finite.all():
        return
    column = int(finite.all(axis=0).argmin())
    raise DataError(
        f"{names[column]!r} is infinite or undefined in rows {first_few(rows[~finite[:, column]])} "
        f"of `{table}`, as after a log of zero or a division by zero. Correct the values, change "
        "the term, or drop the rows."
    )


@dataclass(frozen=True)
class Design:
    """The learned parts of a formula. ``area_columns`` is empty if the index names areas.

    One plain random term has its ``slopes``. Anything more is held in ``random`` instead.
    """

    fixed: Terms
    area_columns: tuple[Any, ...]
    offset: Terms | None = None
    slopes: Terms | None = None
    random: RandomTerms | None = None

    @property
    def parts(self) -> list[Terms]:
        """The parts that the model has."""
        return [part for part in (self.fixed, self.offset) if part is not None] + self._beside

    @property
    def _beside(self) -> list[Any]:
        return self.random.parts if self.random else [self.slopes] * (self.slopes is not None)

    @property
    def label_columns(self) -> list[Any]:
        """The columns that name areas, and the levels of other random terms."""
        others = self.random.group_columns if self.random else []
        return list(dict.fromkeys([*self.area_columns, *others]))

    @property
    def columns(self) -> list[Any]:
        """The covariate columns that new data must have."""
        return list(dict.fromkeys(name for part in self.parts for name in part.columns))

    def build(self, evaluate: Callable[[Any], Array], index: pd.Index, table: str) -> Rows:
        """Apply ``evaluate`` to each part, and check that the values are finite."""

        def checked(part: Terms) -> Array:
            matrix = evaluate(part)
            require_finite(matrix, part.names, index, table)
            return matrix

        beside: list[Any] = [checked(part) for part in self._beside] or [None]
        return Rows(
            exog=checked(self.fixed),
            offset=checked(self.offset)[:, 0] if self.offset else np.zeros(len(index)),
            slopes=np.hstack(beside) if len(beside) > 1 else beside[0],
        )

    def rows(self, frame: pd.DataFrame, table: str) -> Rows:
        """Return the design rows of new data. ``table`` names them in messages."""
        columns = {name: complete_column(frame, name, table) for name in self.columns}
        return self.build(lambda part: part.matrix(columns, table, len(frame)), frame.index, table)

    def areas(self, frame: pd.DataFrame, table: str) -> tuple[Array, pd.Index]:
        """Return each row's position in the distinct area labels of new data, and those."""
        if self.area_columns:
            columns = [complete_column(frame, name, table) for name in self.area_columns]
        else:
            columns = index_columns(frame)
        return code_areas(columns, sort=False)


def index_columns(frame: pd.DataFrame) -> list[pd.Series]:
    """Return the levels of a frame's index as plain columns."""
    levels = (frame.index.get_level_values(level) for level in range(frame.index.nlevels))
    return [frames.plain_column(pd.Series(level)) for level in levels]
