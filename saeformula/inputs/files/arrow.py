"""Regular blocks of delimited text, parsed by Arrow.

No rule is decided here. A block or a column that is not plainly regular is declined, and goes the
slow way. A column of plain numbers shows the rules only those few cells that could tell them news.
"""

from __future__ import annotations

from collections.abc import Collection, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import csv

from saeformula.inputs.files.cells import (
    DECOMPOSED,
    GROUP,
    MISSING_NUMBER,
    TEXT_DTYPE,
    Evidence,
    Piece,
    Reading,
)
from saeformula.inputs.files.encoding import count_lines
from saeformula.inputs.files.grid import Outline
from saeformula.numerics.arrays import Array

_DATE_DTYPE = pd.to_datetime(["2000-01-01"]).dtype


def _has_regular_quotes(data: bytes, sep: str) -> bool:
    """Tell whether quotes only enclose whole cells. Parsers differ on any other use."""
    signs = np.frombuffer(data, dtype=np.uint8)
    quotes = np.flatnonzero(signs == ord('"'))
    is_edge = np.zeros(256, dtype=bool)
    is_edge[list(f'{sep}\r\n"'.encode())] = True
    # The block ends with a newline, which position -1 also finds.
    before, after = signs[quotes[::2] - 1], signs[quotes[1::2] + 1]
    return len(before) == len(after) and bool(is_edge[before].all() and is_edge[after].all())


def split_block(data: bytes, sep: str, outline: Outline, wanted: Sequence[int]) -> list[Any] | None:
    """Return the ``wanted`` columns, or None unless each line is a full row of data."""
    width, places = outline.usual_length, outline.places
    if width is None or not sep.isascii() or (b'"' in data and not _has_regular_quotes(data, sep)):
        return None
    if sep == " " and any(gap in b"\n" + data for gap in (b"  ", b"\n ", b" \n", b" \r", b"\t")):
        return None
    key, outside = places[outline.key], sorted(set(range(width)) - set(places))
    names = [str(k) for k in {key, *outside, *(places[k] for k in wanted)}]
    try:
        table = csv.read_csv(
            pa.py_buffer(data),
            csv.ReadOptions(
                column_names=list(map(str, range(width))),
                block_size=len(data) + 1,
                use_threads=False,
            ),
            csv.ParseOptions(delimiter=sep, ignore_empty_lines=False),
            csv.ConvertOptions(
                include_columns=names,
                column_types=dict.fromkeys(names, pa.string()),
                check_utf8=False,
            ),
        )
    except pa.ArrowInvalid:
        return None
    if table[0].num_chunks != 1 or (b'"' in data and table.num_rows != count_lines(data)):
        return None
    columns = {int(name): _trimmed(table[name].chunk(0)) for name in names}
    if any(len(_content(columns[k])) for k in outside):
        return None
    empty = np.ones(table.num_rows, dtype=bool)
    for offsets in map(_offsets, columns.values()):
        empty &= offsets[1:] == offsets[:-1]
    if empty.any():
        return None
    name = outline.header[outline.key]
    if name.encode() in _content(columns[key]).tobytes() and name in _flags(columns[key].unique()):
        return None
    return [columns[places[k]] for k in wanted]


def _offsets(cells: Any) -> Array:
    return np.frombuffer(cells.buffers()[1], dtype=np.int32)[: len(cells) + 1]


def _content(cells: Any) -> Array:
    size = int(_offsets(cells)[-1])
    return np.frombuffer(cells.buffers()[2] if size else b"", dtype=np.uint8)[:size]


def _trimmed(cells: Any) -> Any:
    # As signed bytes, every kind of space is at most a blank.
    lowest = _content(cells).view(np.int8).min(initial=127)
    return pc.utf8_trim_whitespace(cells) if lowest <= ord(" ") else cells


def _strings(offsets: Array, content: Array) -> Any:
    return pa.StringArray.from_buffers(len(offsets) - 1, *map(pa.py_buffer, (offsets, content)))


def _among(cells: Any, words: Collection[str]) -> Array:
    """Flag the cells that are empty or among ``words``. The first byte rules out most."""
    offsets, content = _offsets(cells), _content(cells)
    found, is_start = offsets[1:] == offsets[:-1], np.zeros(256, dtype=bool)
    is_start[[word.encode()[0] for word in words if word]] = True
    if len(content):
        rows = np.flatnonzero(is_start.take(content.take(offsets[:-1], mode="clip")))
        if len(rows):
            found[rows] |= _flags(pc.is_in(cells.take(rows), pa.array(list(words), pa.string())))
    return found


def _needs_tidying(text: Array) -> bool:
    """Tell whether a cell may be a guarded code, or have an accent apart from its letter."""
    data = text.tobytes()
    return (b'"' in data and b'="' in data) or (
        text.max(initial=0) >= 0xCC and bool(DECOMPOSED.search(data.decode()))
    )


def _flags(values: Any) -> Array:
    return values.to_numpy(zero_copy_only=False)


class _PlainNumbers:
    """Cells that are missing or hold bare numbers with one decimal mark. Others raise an error."""

    def __init__(self, cells: Any, missing: Collection[str]) -> None:
        self.present: Array | None = None
        self._look(cells)
        may_be_dot = self.mark == "." and self.lengths.min() == 1
        if missing or may_be_dot or self.has_words:
            if (absent := _among(cells, [*MISSING_NUMBER, *missing])).any():
                self.present = ~absent
                self._look(cells.filter(pa.array(self.present)))
        elif not self.lengths.all():
            # Empty cells take no room, so the others can stay where they are.
            self.present = self.lengths > 0
            offsets = np.append(self.starts[self.present], np.int32(len(self.bytes)))
            self._look(_strings(offsets, self.bytes))
        cells = self.cells
        if self.has_words or not len(cells):
            raise ValueError("not plain")
        capitals = self.letters[self.bytes[self.letters] == ord("E")]
        if (self.bytes.take(capitals + 1, mode="clip") >= ord("0")).any():
            raise ValueError("perhaps a code such as 12E3")
        self.first, second = (
            self.bytes.take(self.starts),
            self.bytes.take(self.starts + 1, mode="clip"),
        )
        if ((self.first == ord("0")) & (second >= ord("0")) & (self.lengths > 1)).any():
            raise ValueError("perhaps a code with a leading zero")
        if self.mark == ",":
            shift = (self.bytes == ord(",")) * np.uint8(ord(".") - ord(","))
            cells = _strings(_offsets(cells), self.bytes + shift)
        kind = pa.float64() if self.mark or len(self.letters) else pa.int64()
        # This refuses any other sign, and signs out of place.
        self.values = cells.cast(kind).to_numpy()

    def _look(self, cells: Any) -> None:
        self.cells, self.bytes, offsets = cells, _content(cells), _offsets(cells)
        self.starts, self.lengths = offsets[:-1], offsets[1:] - offsets[:-1]
        has_letters = self.bytes.max(initial=0) > ord("9")
        self.letters = np.flatnonzero(has_letters and self.bytes > ord("9"))
        self.has_words = bool(self.bytes[self.letters].tobytes().strip(b"eE"))
        self.mark = next((mark for mark in GROUP if (self.bytes == ord(mark)).any()), None)

    @property
    def is_small_whole(self) -> bool:
        """Whether all are whole numbers that a float holds exactly."""
        return self.values.dtype.kind == "i" and self.lengths.max() < 16

    @property
    def is_signed(self) -> bool:
        """Whether any has a sign."""
        return bool(self.first.min() < ord("0"))

    def witnesses(self, evidence: Evidence) -> list[int]:
        """Return rows that between them have every trait that any row has."""
        signed = self.first < ord("0")
        kinds = [self.lengths, signed]
        power = np.zeros(len(signed), dtype=bool)
        power[np.searchsorted(self.starts, self.letters, side="right") - 1] = True
        if self.mark and f"not {GROUP[self.mark]}" not in evidence:
            at = _flags(pc.find_substring(self.cells, self.mark))
            lead = self.bytes.take(self.starts + signed)
            grouped = (self.lengths - at == 4) & (at - signed <= 3) & (lead > ord("0")) & ~power
            kinds += [at >= 0, (at >= 0) & ~grouped]
        found = [int(flags.argmax()) for flags in (*kinds, power)]
        if self.present is not None:
            found = [*np.flatnonzero(self.present)[found].tolist(), int(self.present.argmin())]
        return sorted(set(found))


class ArrowPiece:
    """Does what `Piece` does, without a Python object for each cell where it can."""

    def __init__(self, cells: Any, lines: range, missing: Collection[str]) -> None:
        self._cells, self._lines, self._missing = cells, lines, missing

    @cached_property
    def _distinct(self) -> Piece:
        coded = self._cells.dictionary_encode()
        return Piece(_flags(coded.indices), _flags(coded.dictionary), self._lines, self._missing)

    @cached_property
    def _plain(self) -> _PlainNumbers | None:
        try:
            return _PlainNumbers(self._cells, self._missing)
        except ValueError:
            return None

    @cached_property
    def _iso_dates(self) -> pd.Series | None:
        """The values, if each cell is missing or a full ISO date with or without seconds."""
        absent = _among(self._cells, [*MISSING_NUMBER, *self._missing])
        lengths = np.diff(_offsets(self._cells))
        if absent.all() or not (absent | (lengths == 10) | (lengths == 19)).all():
            return None
        try:
            dates = pc.if_else(pa.array(absent), None, self._cells).cast(pa.timestamp("s"))
            return dates.to_pandas().astype(_DATE_DTYPE)
        except ValueError:
            return None

    def show(self, evidence: Evidence) -> None:
        """Add what these cells show."""
        if evidence.is_text:
            return
        is_iso = "written" in evidence and evidence.dates == ["ISO8601"]
        if is_iso and self._iso_dates is not None:
            return
        plain = self._plain
        # Until it is plain that the column holds numbers, any cell may tell something.
        undecided = "not two letters" not in evidence or "not numbering" not in evidence
        if plain is None or (undecided and (plain.mark or "written" not in evidence)):
            self._distinct.show(evidence)
            return
        # A column that is known to hold such fractions has nothing more to learn from them.
        if plain.mark and all(
            t in evidence for t in (plain.mark, f"not {GROUP[plain.mark]}", "not %")
        ):
            return
        if plain.is_small_whole and "not %" in evidence and not evidence.dates:
            traits = ["gap"] * (plain.present is not None) + [
                "not digits and dots"
            ] * plain.is_signed
            if all(trait in evidence for trait in [*traits, "not truth"]):
                return
        rows = plain.witnesses(evidence)
        lines = [self._lines[row] for row in rows]
        Piece.of(_flags(self._cells.take(rows)), lines, self._missing).show(evidence)

    def read(self, reading: Reading) -> pd.Series:
        """Return the value of every row."""
        if reading.form == "ISO8601" and self._iso_dates is not None:
            return self._iso_dates
        is_text = reading.kind == "text" and (not reading.marks or self._is_digits())
        if is_text and not _needs_tidying(_content(self._cells)):
            absent = _among(self._cells, reading.missing)
            cells = pc.if_else(pa.array(absent), None, self._cells) if absent.any() else self._cells
            return pd.Series(cells.to_pandas(), dtype=TEXT_DTYPE, copy=False)
        plain = self._plain if reading.kind in ("int", "float") else None
        if plain is None or plain.mark not in (None, reading.form):
            return self._distinct.read(reading)
        if plain.present is None:
            return pd.Series(plain.values, dtype=f"{reading.kind}64", copy=False)
        values = np.full(len(self._cells), np.nan)
        values[plain.present] = plain.values
        return pd.Series(values, copy=False)

    def _is_digits(self) -> bool:
        return not self._missing and _content(self._cells).tobytes().isdigit()
