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
from saeformula.inputs.files.grid import Outline
from saeformula.numerics.arrays import Array

_DIGITS = b"0123456789"


def _has_regular_quotes(data: bytes, sep: str) -> bool:
    """Tell whether quotes only enclose whole cells. Parsers differ on any other use."""
    signs = np.frombuffer(data, dtype=np.uint8)
    quotes = np.flatnonzero(signs == ord('"'))
    is_edge = np.zeros(256, dtype=bool)
    is_edge[list(f'{sep}\n"'.encode())] = True
    # The block ends with a newline, which position -1 also finds.
    before, after = signs[quotes[::2] - 1], signs[quotes[1::2] + 1]
    return len(before) == len(after) and bool(is_edge[before].all() and is_edge[after].all())


def split_block(
    data: bytes, lines: range, sep: str, outline: Outline, wanted: Sequence[int]
) -> list[Any] | None:
    """Return the ``wanted`` columns, or None unless each of the ``lines`` is a full row of data."""
    width, places = outline.usual_length, outline.places
    if width is None or not sep.isascii() or (b'"' in data and not _has_regular_quotes(data, sep)):
        return None
    if sep == " " and any(gap in b"\n" + data for gap in (b"  ", b"\n ", b" \n", b"\t")):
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
            csv.ParseOptions(delimiter=sep),
            csv.ConvertOptions(
                include_columns=names,
                column_types=dict.fromkeys(names, pa.string()),
                check_utf8=False,
            ),
        )
    except pa.ArrowInvalid:
        return None
    if table.num_rows != len(lines) or table[0].num_chunks != 1:
        return None
    columns = {int(name): _trimmed(table[name].chunk(0)) for name in names}
    filled = {k: np.diff(_offsets(column)) > 0 for k, column in columns.items()}
    if any(filled[k].any() for k in outside) or not np.any(list(filled.values()), axis=0).all():
        return None
    if pc.any(pc.equal(columns[key], outline.header[outline.key])).as_py():
        return None
    return [columns[places[k]] for k in wanted]


def _offsets(cells: Any) -> Array:
    return np.frombuffer(cells.buffers()[1], dtype=np.int32)[: len(cells) + 1]


def _content(cells: Any) -> bytes:
    size = int(_offsets(cells)[-1])
    return cells.buffers()[2][:size].to_pybytes() if size else b""


def _trimmed(cells: Any) -> Any:
    # As signed bytes, every kind of space is at most a blank.
    signs = np.frombuffer(_content(cells), dtype=np.int8)
    return pc.utf8_trim_whitespace(cells) if signs.min(initial=127) <= ord(" ") else cells


def _flags(values: Any) -> Array:
    return values.to_numpy(zero_copy_only=False)


class _PlainNumbers:
    """Cells that are missing or hold bare numbers with one decimal mark. Others raise an error."""

    def __init__(self, cells: Any, missing: Collection[str]) -> None:
        self.rows: Array | None = None
        data = _content(cells)
        signs = data.translate(None, _DIGITS)
        shortest = np.diff(_offsets(cells)).min()
        if missing or shortest < 1 + (b"." in signs) or signs.translate(None, b"-+.,eE"):
            present = pc.invert(pc.is_in(cells, pa.array([*MISSING_NUMBER, *missing])))
            self.rows, cells = np.flatnonzero(_flags(present)), cells.filter(present)
            data = _content(cells)
            signs = data.translate(None, _DIGITS)
        self.cells, self.mark = cells, next((m for m in GROUP if m.encode() in signs), None)
        self.has_exponent = b"e" in signs or b"E" in signs
        if not data or signs.translate(None, b"-+eE" + (self.mark or "").encode()):
            raise ValueError("not plain")
        if b"E" in signs and data.count(b"E") != data.count(b"E-") + data.count(b"E+"):
            raise ValueError("perhaps a code such as 12E3")
        self.starts, self.lengths = _offsets(cells)[:-1], np.diff(_offsets(cells))
        self.bytes = np.frombuffer(data, dtype=np.uint8)
        zeros = self.starts[(self.bytes[self.starts] == ord("0")) & (self.lengths > 1)]
        if (self.bytes[zeros + 1] >= ord("0")).any():
            raise ValueError("perhaps a code with a leading zero")
        if self.mark == ",":
            pointed = pa.py_buffer(data.replace(b",", b"."))
            cells = pa.StringArray.from_buffers(len(cells), cells.buffers()[1], pointed)
        kind = pa.float64() if self.mark or self.has_exponent else pa.int64()
        # A copy, so that Arrow's pool can use its memory for the next block.
        self.values = cells.cast(kind).to_numpy().copy()

    def witnesses(self, evidence: Evidence, n_rows: int) -> list[int]:
        """Return rows that between them have every trait that any row has."""
        signed = self.bytes[self.starts] < ord("0")
        kinds = [self.lengths == self.lengths.max(), signed]
        power = np.zeros(len(signed), dtype=bool)
        if self.has_exponent:
            letters = np.flatnonzero(self.bytes > ord("9"))
            power[np.searchsorted(self.starts, letters, side="right") - 1] = True
        if self.mark and f"not {GROUP[self.mark]}" not in evidence:
            at = _flags(pc.find_substring(self.cells, self.mark))
            lead = self.bytes[self.starts + signed]
            grouped = (self.lengths - at == 4) & (at - signed <= 3) & (lead > ord("0")) & ~power
            kinds += [at >= 0, (at >= 0) & ~grouped]
        found = [int(flags.argmax()) for flags in (*kinds, power)]
        if self.rows is None:
            return sorted(set(found))
        gaps = np.setdiff1d(np.arange(min(n_rows, len(self.rows) + 1)), self.rows)[:1]
        return sorted({*self.rows[found].tolist(), *gaps.tolist()})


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

    def show(self, evidence: Evidence) -> None:
        """Add what these cells show."""
        if evidence.is_text:
            return
        plain = self._plain
        # Until it is plain that the column holds numbers, any cell may tell something.
        undecided = "not two letters" not in evidence or "not numbering" not in evidence
        if plain is None or (undecided and (plain.mark or "written" not in evidence)):
            self._distinct.show(evidence)
            return
        rows = plain.witnesses(evidence, len(self._cells))
        lines = [self._lines[row] for row in rows]
        Piece.of(_flags(self._cells.take(rows)), lines, self._missing).show(evidence)

    def read(self, reading: Reading) -> pd.Series:
        """Return the value of every row."""
        if reading.kind == "text" and (not reading.marks or self._is_digits()):
            data = _content(self._cells)
            if b'="' not in data and (data.isascii() or not DECOMPOSED.search(data.decode())):
                absent = pc.is_in(self._cells, pa.array(["", *reading.missing]))
                return pc.if_else(absent, None, self._cells).to_pandas().astype(TEXT_DTYPE)
        plain = self._plain if reading.kind in ("int", "float") else None
        if plain is None or plain.mark not in (None, reading.form):
            return self._distinct.read(reading)
        if plain.rows is None or len(plain.rows) == len(self._cells):
            return pd.Series(plain.values, dtype=f"{reading.kind}64", copy=False)
        values = np.full(len(self._cells), np.nan)
        values[plain.rows] = plain.values
        return pd.Series(values, copy=False)

    def _is_digits(self) -> bool:
        return not self._missing and _content(self._cells).isdigit()
