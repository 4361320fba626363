"""Reading variables as R does: from ``data``, or else from the caller, always by position."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from saeformula.errors import DataError, DataWarning, FormulaError, caller_frame, first_few, warn
from saeformula.inputs import frames
from saeformula.inputs.formula import mentioned_names, parse_formula, tokenize
from saeformula.inputs.reading import sample_from_formula
from saeformula.inputs.sample import Level, Sample
from saeformula.inputs.terms import FormulaTerms
from saeformula.rsae._lists import r_names

_DOLLAR = re.compile(r"(?<![`\w.])([\w.]+)\$([\w.]+)")


def _look_up(name: str, scope: Mapping[str, Any]) -> Any:
    """Return the caller's variable, or for ``table$column`` that column."""
    owner, dollar, column = name.partition("$")
    if not dollar:
        return scope.get(name)
    try:
        return scope[owner][column]
    except (KeyError, TypeError, IndexError):
        raise FormulaError(
            f"{name!r} needs a table called {owner!r} with a column {column!r}. Write the column's "
            "name alone, and pass the table as data=."
        ) from None


def _collation_key(level: str) -> tuple[Any, ...]:
    """Sort as R does in most locales: signs, digits, then letters regardless of case and accent."""
    letters = [c for c in unicodedata.normalize("NFD", level) if not unicodedata.combining(c)]
    return [(c.isalpha(), c.isdigit(), c.casefold()) for c in letters], level.swapcase()


def r_key(name: Any) -> str:
    """Reduce a design column's name to what R's spelling, ``make.names`` and ours share."""
    bare = re.sub(r"^(?:C|factor|as\.factor)[(.](.*?)[).]", r"\1", r_names([str(name)])[0])
    return re.sub(r"\W", ".", bare)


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

    def _spell_out(self, name: str, matrix: Any, taken: set[str | None]) -> str:
        """Store a matrix by its columns, and return their sum."""
        labels = getattr(matrix, "columns", range(1, matrix.shape[1] + 1))
        names = [f"{name}{label}" for label in labels]
        if taken.intersection(names) or self.table.columns.isin(names).any():
            names = [f"{name}[{label}]" for label in labels]
        for position, own in enumerate(names):
            self._store(own, pd.DataFrame(matrix).iloc[:, position])
        return "(" + " + ".join(f"`{own}`" for own in names) + ")"

    def gather(self, text: str) -> str:
        """Store the caller's vectors that ``text`` names, and spell out a matrix by its columns."""
        caller = caller_frame()[0]
        scope = {**caller.f_globals, **caller.f_locals}
        tokens, words = tokenize(_DOLLAR.sub(r"`\1$\2`", text)), []
        for at, token in enumerate(tokens):
            word, name = token.text, token.name or ""
            before = next((t.text for t in tokens[:at][::-1] if t.kind != "space"), "")
            after = next((t.text for t in tokens[at + 1 :] if t.kind != "space"), "")
            # A function, a keyword and a keyword's value are no variables of the model.
            is_variable = name not in self.table and after not in ("(", "=") and before != "="
            value = _look_up(name, scope) if is_variable else None
            if isinstance(value, np.ndarray | pd.DataFrame) and value.ndim == 2:
                word = self._spell_out(name, value, {token.name for token in tokens})
            elif isinstance(value, np.ndarray | pd.Series | list) and np.ndim(value) == 1:
                self._store(name, value)
            words.append(word)
        return "".join(words)

    def order_levels(self, text: str, dummies: Sequence[str]) -> list[str]:
        """Order the levels of the text columns in ``text`` as R does; return those that moved.

        If the names ``dummies`` show all levels of a column but one, that is the reference.
        """
        moved, listed = [], {r_key(name) for name in dummies}
        for name in dict.fromkeys(mentioned_names(text)):
            column = self.table.get(name)
            if column is None or pd.api.types.infer_dtype(column) != "string":
                continue
            levels = sorted(column.dropna().unique(), key=_collation_key)
            absent = [level for level in levels if r_key(name + level) not in listed]
            if len(absent) == 1:
                levels.sort(key=lambda level: level not in absent)
            if levels != sorted(levels):
                self.table[name] = pd.Categorical(column, levels)
                moved.append(name)
        return moved

    def add(self, argument: str, value: Any) -> str:
        """Store a name, an expression or a vector, and return the name of its column."""
        if isinstance(value, str):
            text = value if value in self.table else self.gather(value)
            if text.strip("`") in self.table:
                return text.strip("`")
            expression = FormulaTerms(text, self.table, arithmetic=True)
            columns = {name: frames.get_column(self.table, name) for name in expression.columns}
            value = expression.learn(columns, len(self.table))
        while argument in self.table:
            argument += "_"
        self._store(argument, value)
        return argument


def read_formula(
    formula: str,
    data: Any,
    level: Level,
    area: Any = None,
    time: Any = None,
    vardir: Any = None,
    dummies: Sequence[str] = (),
) -> Sample:
    """Read a model as R does: units with missing values are dropped, and areas are refused.

    ``dummies`` are the columns of a population table, whose names may show R's order of levels.
    """
    if parse_formula(formula).area:
        raise FormulaError(
            "R's formulas do not name the area. Remove `| area`, or use sae.fh or sae.ner."
        )
    variables = Variables(data)
    text = variables.gather(formula)
    moved = variables.order_levels(text, dummies)
    named = {r_key(name) for name in dummies}
    for name in moved if len(dummies) else ():
        levels = variables.table[name].cat.categories
        if any(r_key(name + level) not in named for level in levels[1:]):
            warn(
                f"The dummies of {name!r} are read by position, with the levels in the order of "
                f"an English R session: {first_few(levels, 12)}. Name the columns as R does, such "
                f"as {name + levels[1]!r}, to match them by name.",
                DataWarning,
            )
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
