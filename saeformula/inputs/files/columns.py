"""A table of cells as typed columns, whole or in batches, by one set of rules."""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterator, Sequence
from contextlib import suppress
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from saeformula.errors import DataError, first_few
from saeformula.inputs.files.cells import Evidence, Reading
from saeformula.inputs.files.grid import Outline, column_names
from saeformula.inputs.files.readings import Rules, marks_shown

# Takes positions of columns. Yields, for each block of rows, a piece of each of those columns.
Blocks = Callable[[Sequence[int]], Iterator[list[Any]]]
# pandas warns when a column is added to a frame of over 100 separate arrays.
_MOST_SEPARATE = 50


class CellTable:
    """The cells under a header. A column's type rests on all of its cells.

    ``stored_as_text`` lists the positions of the columns that a workbook does not hold as numbers.
    """

    def __init__(
        self,
        outline: Outline,
        blocks: Blocks,
        rules: Rules,
        as_text: Collection[str] = (),
        stored_as_text: Collection[int] = (),
    ) -> None:
        self._outline, self._blocks, self._rules = outline, blocks, rules
        self._as_text, self._stored_as_text = as_text, stored_as_text
        self._evidence: dict[int, Evidence] = {}
        self._notes: list[str] = []

    @property
    def notes(self) -> list[str]:
        """What has been guessed or skipped so far."""
        return list(dict.fromkeys([*self._outline.notes, *self._notes]))

    @cached_property
    def _positions(self) -> dict[str, int]:
        """Each column's position, by its name. One with no name and no cells is left out."""
        header, head = self._outline.header, self._outline.head
        blank = [k for k, cell in enumerate(header) if cell == "" and not head.filled[:, k].any()]
        self._examine(blank)
        used = [k for k in range(len(header)) if k not in blank or "filled" in self._evidence[k]]
        names = column_names(header[used], self._notes)
        if unknown := [name for name in self._as_text if name not in names]:
            raise DataError(
                f"`as_text` names {first_few(unknown)}, but the columns are {first_few(names, 12)}."
            )
        return dict(zip(names, used, strict=True))

    @property
    def names(self) -> list[str]:
        """The names of the columns."""
        return list(self._positions)

    def _examine(self, positions: Collection[int]) -> None:
        """Gather the evidence of those columns that have none yet, in one pass."""
        found = {k: Evidence() for k in positions if k not in self._evidence}
        for pieces in self._blocks(list(found)) if found else ():
            for piece, evidence in zip(pieces, found.values(), strict=True):
                piece.show(evidence)
        self._evidence |= found

    @cached_property
    def _marks(self) -> set[str]:
        typed = [k for name, k in self._positions.items() if name not in self._as_text]
        self._examine(typed)
        return marks_shown(self._evidence[k] for k in typed)

    def _choose(
        self, name: str, evidence: Evidence, shown: Callable[[], set[str]], notes: list[str]
    ) -> Reading:
        if name in self._as_text:
            return self._rules.verbatim()
        stored = self._positions[name] in self._stored_as_text
        return self._rules.choose(name, evidence, shown, notes, stored_as_text=stored)

    def _reading(self, name: str, *, as_labels: bool = False) -> Reading:
        evidence = self._evidence[self._positions[name]]
        if as_labels:
            return self._rules.labels(name, evidence, self._notes)
        return self._choose(name, evidence, lambda: self._marks, self._notes)

    def _frames(self, readings: dict[str, Reading]) -> Iterator[dict[str, pd.Series]]:
        for pieces in self._blocks([self._positions[name] for name in readings]):
            pairs = zip(readings.items(), pieces, strict=True)
            yield {name: piece.read(reading) for (name, reading), piece in pairs}

    def batches(self, names: Sequence[str], text: Collection[str]) -> Iterator[pd.DataFrame]:
        """Examine the columns ``names``, and return their rows in batches.

        The columns ``text`` hold labels, and stay text even if they look like numbers.
        """
        self._examine([self._positions[name] for name in names])
        readings = {name: self._reading(name, as_labels=name in text) for name in names}
        return (pd.DataFrame(columns, copy=False) for columns in self._frames(readings))

    def read(self) -> pd.DataFrame:
        """Return the whole table.

        Each block is read as the cells so far suggest. Only a column whose later cells overturn
        that is read a second time.
        """
        found = {name: Evidence() for name in self._positions}
        parts = {name: _Pile() for name in found}
        guesses: dict[str, set[Reading | None]] = {name: set() for name in found}
        for pieces in self._blocks(list(self._positions.values())):
            for piece, evidence in zip(pieces, found.values(), strict=True):
                piece.show(evidence)
            shown = marks_shown(found[name] for name in found if name not in self._as_text)
            for piece, (name, evidence) in zip(pieces, found.items(), strict=True):
                guess = None
                with suppress(DataError):
                    guess = self._choose(name, evidence, shown.copy, [])
                    parts[name].append(piece.read(guess))
                guesses[name].add(guess)
        self._evidence |= {self._positions[name]: evidence for name, evidence in found.items()}
        readings = {name: self._reading(name) for name in found}
        again = {n: r for n, r in readings.items() if not all(_agree(g, r) for g in guesses[n])}
        parts |= {name: _Pile() for name in again}
        for columns in self._frames(again) if again else ():
            for name, column in columns.items():
                parts[name].append(column)
        whole = {name: parts.pop(name).column() for name in found}
        return pd.DataFrame(whole, copy=len(whole) > _MOST_SEPARATE)


class _Pile:
    """The parts of a column. Numbers grow in place, as joining them would take twice the memory."""

    def __init__(self) -> None:
        self._others: list[pd.Series] = []
        self._numbers = bytearray()
        self._dtype: np.dtype[Any] = np.dtype(np.int64)

    def append(self, part: pd.Series) -> None:
        if part.dtype.kind not in "if":
            self._others.append(part)
            return
        if part.dtype.kind == "f" and self._dtype.kind == "i":
            self._numbers = bytearray(np.frombuffer(self._numbers, self._dtype).astype(float).data)
            self._dtype = np.dtype(float)
        self._numbers += part.to_numpy(self._dtype).data

    def column(self) -> pd.Series:
        if self._others:
            return pd.concat(self._others, ignore_index=True)
        return pd.Series(np.frombuffer(self._numbers, self._dtype), copy=False)


def _agree(guess: Reading | None, final: Reading) -> bool:
    """Tell whether cells read by ``guess`` have the values that ``final`` would give them."""
    if guess is None or not {guess.kind, final.kind} <= {"int", "float"}:
        return guess == final
    return guess.form in (None, final.form) and guess.trailing_minus == final.trailing_minus
