"""Reading variables as R does: from ``data``, or else from the caller, always by position."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from saeformula.errors import DataError, FormulaError, caller_frame
from saeformula.inputs import frames
from saeformula.inputs.formula import parse_formula, tokenize
from saeformula.inputs.sample import Level, Sample, sample_from_formula
from saeformula.inputs.terms import FormulaTerms


class Variables:
    """A table that gathers the columns of one call."""

    def __init__(self, data: Any) -> None:
        self.table = (
            pd.DataFrame() if data is None else frames.as_frame(data).reset_index(drop=True)
        )

    def _store(self, name: str, values: Any) -> None:
        column = (
            values.reset_index(drop=True) if isinstance(values, pd.Series) else np.ravel(values)
        )
        if len(self.table.columns) and len(column) != len(self.table):
            raise DataError(
                f"`{name}` has {len(column):,} values, but the other variables have "
                f"{len(self.table):,}. Give one value per row."
            )
        self.table[name] = column

    def gather(self, text: str) -> str:
        """Store the caller's vectors that ``text`` names, and spell out a matrix by its columns."""
        caller = caller_frame()[0]
        scope, words = {**caller.f_globals, **caller.f_locals}, []
        for token in tokenize(text):
            word, name = token.text, token.name or ""
            value = None if name in self.table else scope.get(name)
            if isinstance(value, np.ndarray | pd.DataFrame) and value.ndim == 2:
                matrix = pd.DataFrame(
                    value,
                    columns=None
                    if isinstance(value, pd.DataFrame)
                    else range(1, value.shape[1] + 1),
                )
                for column in matrix:
                    self._store(f"{name}{column}", matrix[column])
                word = "(" + " + ".join(f"`{name}{column}`" for column in matrix) + ")"
            elif isinstance(value, np.ndarray | pd.Series | list) and np.ndim(value) == 1:
                self._store(name, value)
            words.append(word)
        return "".join(words)

    def add(self, argument: str, value: Any) -> str:
        """Store a name, an expression or a vector, and return the name of its column."""
        if isinstance(value, str):
            text = value if value in self.table else self.gather(value)
            if text in self.table:
                return text
            expression = FormulaTerms(text, self.table, arithmetic=True)
            columns = {name: frames.get_column(self.table, name) for name in expression.columns}
            value = expression.learn(columns, len(self.table))
        while argument in self.table:
            argument += "_"
        self._store(argument, value)
        return argument


def read_formula(
    formula: str, data: Any, level: Level, area: Any = None, time: Any = None, vardir: Any = None
) -> Sample:
    """Read a model as R does: units with missing values are dropped, and areas are refused."""
    if parse_formula(formula).area:
        raise FormulaError(
            "R's formulas do not name the area. Remove `| area`, or use sae.fh or sae.ner."
        )
    variables = Variables(data)
    text = variables.gather(formula)
    numbers = {} if vardir is None else {"vardir": variables.add("vardir", vardir)}
    keys = {} if time is None else {"time": variables.add("time", time)}
    if area is not None:
        text += f" | `{variables.add('dom', area)}`"
    missing = "drop" if level == "unit" else "raise"
    sample = sample_from_formula(
        text, variables.table, level=level, missing=missing, numbers=numbers, keys=keys
    )
    if not sample.sampled.all():
        raise DataError(
            f"The response {sample.endog_name!r} has missing values, which R's functions refuse. "
            "sae.fh and its relatives take them as unsampled areas."
        )
    return sample


def by_domain(table: Any, argument: str, n_values: int | None = None) -> pd.DataFrame:
    """Index a table by its first column, which holds the domain codes."""
    if table is None:
        raise DataError(f"`{argument}` is required: a table whose first column holds the domains.")
    frame = (
        pd.DataFrame(table) if isinstance(table, np.ndarray) else frames.as_frame(table, argument)
    )
    if n_values is not None and frame.shape[1] != n_values + 1:
        raise DataError(
            f"`{argument}` must have {n_values + 1} columns, the domain codes first, but has "
            f"{frame.shape[1]}. They are read by position."
        )
    return frame.iloc[:, 1:].set_axis(pd.Index(frame.iloc[:, 0]))


def column_by_domain(table: Any, argument: str) -> pd.Series:
    """Return the second column of a two-column table, indexed by the first."""
    return by_domain(table, argument, 1).iloc[:, 0]
