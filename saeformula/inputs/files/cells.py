"""What the cells of a column show, and their values under a given reading.

A column may come in many pieces. Each adds to the column's `Evidence`, from which
`readings.py` chooses one `Reading` for all of them.
"""

from __future__ import annotations

import re
import unicodedata
from collections import Counter
from collections.abc import Collection
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from saeformula.numerics.arrays import Array

TEXT_DTYPE = pd.Series([""]).dtype
MISSING = frozenset(["", "NA", "N/A", "n/a", "#N/A", "NaN", "nan", "NULL", "null", "\\N", "<NA>"])
MISSING_NUMBER = MISSING | {".", "na", "n.a.", "N.A.", "None", "#NV", "#NULL!"}
CURRENCIES = "$€£¥円"
GROUP = {".": ",", ",": "."}
DECOMPOSED = re.compile("[\\u0300-\\u036f\\u1100-\\u11ff\\u3099\\u309a]")

# Statistical offices use these for nil as well as for unknown or suppressed, so they are reported.
_MARK = re.compile(
    r"[-–—−－‐.…:*?/]+|[xXｘＸN]|\([A-Z]{1,2}\)|\[[a-z]{1,3}\]|#[A-Z/0]+[!?]|k\.A\.|n\.d\."
    r"|: ?(?:[a-z]{1,4}|[a-z]*@[A-Z])"
)
_TRUTH = {"true": True, "false": False, "wahr": True, "falsch": False, "vrai": True, "faux": False}
_DATES = {
    "ISO8601": r"\d{4}[-/]\d\d?[-/]\d\d?(?:[ T]\d\d?:\d\d(?::\d\d(?:\.\d+)?)?)?",
    "%d.%m.%Y": r"\d\d?\.\d\d?\.\d{4}",
    **dict.fromkeys(["%d/%m/%Y", "%m/%d/%Y"], r"\d\d?/\d\d?/\d{4}"),
    **dict.fromkeys(["%d-%m-%Y", "%m-%d-%Y"], r"\d\d?-\d\d?-\d{4}"),
}
_NOT_PLAIN = re.compile(r"[^-+0-9.,eE\n]|[-+]$", re.MULTILINE)


def _lines(pattern: str) -> re.Pattern[str]:
    return re.compile(pattern, re.MULTILINE | re.ASCII)


def _misfit(decimal: str, group: str) -> re.Pattern[str]:
    """Build the pattern of a line that is no number, given the decimal and grouping marks."""
    grouped = rf"[1-9]\d{{0,2}}(?:[{group} ']\d{{3}})+|[1-9]\d?(?:[{group}]\d\d)+[{group}]\d{{3}}"
    # 12E3 is a code: programs that write a capital E give the exponent a sign.
    fraction = rf"[{decimal}]\d*(?:[eE][-+]?\d+)?|(?:e[-+]?|E[-+])\d+"
    number = rf"(?:\d++|{grouped})(?:{fraction})?|(?=[{decimal}]\d)(?:{fraction})|[Ii]nf"
    return _lines(rf"^(?![-+]?(?:{number})$).*$")


_MISFIT = {decimal: _misfit(decimal, group) for decimal, group in GROUP.items()}
# Eurostat's letters, and the shorthand of British statistics.
_FLAG = _lines(r"(?<=[\d%])(?: [bcdefinprsuz]{1,4}| ?\[[a-z]{1,2}\])$")
# The open classes of the American Community Survey's medians end at round numbers, or in 1939.
_BOUND = _lines(r"^(\d{1,3}(?:,\d{3})*,\d00|\d+00|\d+\.0|1939)[-+]$")
_BRACKET = _lines(r"^\(([-+]?[\d.,' ]+%?)\)$")
_DEBIT = _lines(rf"^(?=.*[{CURRENCIES}])\(([\d.,' {CURRENCIES}]+)\)$")
_TRAILING_MINUS = _lines(r"^([\d.,' ]+)-$")
_IN_NUMBERS = {
    "leading zero": _lines(r"^0\d+(?:\.\d+)*$"),
    ".": _lines(r"\."),
    ",": _lines(","),
    "exponent": _lines("[eEf]"),
    "16 digits": _lines(r"^(?:[.,' ]?[-+\d]){16}"),
    "19 digits": _lines(r"^(?:[.,' ]?[-+\d]){19}"),
    "not numbering": _lines(r"^(?!\d+(?:\.[1-9]\d{0,2})?$)"),
    "not digits and dots": _lines(r"[^\d.\n]"),
}
_AS_WRITTEN = {
    "not truth": re.compile(rf"^(?!(?:{'|'.join(_TRUTH)})$)", re.MULTILINE | re.IGNORECASE),
    "not two letters": _lines("^(?![A-Z]{2}$)"),
}


@dataclass
class Evidence:
    """What the cells of a column have shown so far.

    Attributes
    ----------
    first : dict
        For each trait that some cell has, the first such cell and its line.
    n_cells, n_misfits
        The distinct cells that were examined, and by decimal mark those that are no number.
    marks : dict
        The signs, such as ``x``, that stand in place of a number.
    dates : list
        The date formats that fit every cell.
    numbering : set
        The cells such as 11.10, as long as all could number the parts of a list.
    """

    first: dict[str, str] = field(default_factory=dict)
    n_cells: int = 0
    n_misfits: Counter[str] = field(default_factory=Counter)
    marks: dict[str, None] = field(default_factory=dict)
    dates: list[str] = field(default_factory=lambda: list(_DATES))
    numbering: set[str] = field(default_factory=set)

    def __contains__(self, trait: str) -> bool:
        return trait in self.first

    @property
    def is_text(self) -> bool:
        """Whether the column is text, whatever its other cells hold."""
        no_number = "leading zero" in self or ("not ." in self and "not ," in self)
        return no_number and not self.dates and all(trait in self for trait in _AS_WRITTEN)


@dataclass(frozen=True)
class Reading:
    """How to read a column: as ``kind`` int, float, bool, boolean, date or text.

    ``form`` is the decimal mark, if any cell has a mark, or the date format. In text, the cells
    ``missing`` are missing, and with ``marks`` so is all that would be missing among numbers.
    """

    kind: str
    form: str | None = None
    trailing_minus: bool = False
    missing: frozenset[str] = frozenset()
    marks: bool = False


class Piece:
    """Some rows of a column, on ``lines``: each row's position ``codes`` in distinct ``cells``."""

    def __init__(self, codes: Array, cells: Array, lines: Any, missing: Collection[str]) -> None:
        self.codes, self.cells, self.lines = codes, cells, lines
        absent = {*MISSING_NUMBER, *missing}
        # A workbook's fractions arrive as floats, and need no reading.
        self.is_float = np.array([isinstance(cell, float) for cell in cells], dtype=bool)
        self.is_absent = np.array([cell in absent for cell in cells], dtype=bool)
        self.is_mark = np.zeros(len(cells), dtype=bool)
        rest = ~self.is_float & ~self.is_absent
        self.is_mark[rest] = [not c[-1].isdigit() and bool(_MARK.fullmatch(c)) for c in cells[rest]]
        self.is_written = rest & ~self.is_mark
        self.written: list[str] = cells[self.is_written].tolist()

    @classmethod
    def of(cls, cells: Array, lines: Any, missing: Collection[str]) -> Piece:
        """Make a piece from the cell of every row."""
        codes, distinct = pd.factorize(cells)
        return cls(codes, np.asarray(distinct, dtype=object), lines, missing)

    @cached_property
    def _text(self) -> str:
        """The written cells, one on each line, so that one search covers all."""
        text = "\n".join(self.written)
        if text.count("\n") >= len(self.written):
            text = "\n".join(cell.replace("\n", "\\") for cell in self.written)
        return text

    def _where(self, position: Any) -> str:
        line = self.lines[int(np.argmax(self.codes == position))]
        return f"{self.cells[position]!r} on line {line:,}"

    def _note(self, evidence: Evidence, trait: str, flags: Array) -> None:
        if trait not in evidence and flags.any():
            evidence.first[trait] = self._where(flags.argmax())

    def _find(self, evidence: Evidence, trait: str, pattern: re.Pattern[str], text: str) -> None:
        if trait not in evidence and (match := pattern.search(text)):
            line = text.count("\n", 0, match.start())
            evidence.first[trait] = self._where(np.flatnonzero(self.is_written)[line])

    def _undress(self, evidence: Evidence, *, trailing_minus: bool = False) -> str:
        """Strip what formatting adds to numbers, and note it."""
        text = self._text
        if not _NOT_PLAIN.search(text):
            self._note(evidence, "not %", self.is_written)
            return text
        text = unicodedata.normalize("NFKC", text).replace("’", "'")
        text = _DEBIT.sub(r"-\1", re.sub("[−–▲△] ?", "-", text))
        for sign in (sign for sign in CURRENCIES if sign in text):
            self._find(evidence, sign, re.compile(f"[{sign}]"), text)
            text = re.sub(f" *[{sign}] *", "", text)
        if trailing_minus:
            text = _TRAILING_MINUS.sub(r"-\1", text)
        for trait, pattern, bare in (
            ("flag", _FLAG, ""),
            ("bracket", _BRACKET, r"\1"),
            ("bound", _BOUND, r"\1"),
            ("trailing minus", _TRAILING_MINUS, r"-\1"),
        ):
            self._find(evidence, trait, pattern, text)
            text = pattern.sub(bare, text)
        self._find(evidence, "not %", _lines("(?<!%)$"), text)
        self._find(evidence, "%", _lines("%$"), text)
        return _lines(" ?%$").sub("e-2", text)

    def show(self, evidence: Evidence) -> None:
        """Add what these cells show."""
        if evidence.is_text:
            return
        evidence.n_cells += len(self.written) + int(self.is_float.sum())
        evidence.marks.update(dict.fromkeys(self.cells[self.is_mark]))
        for trait, flags in (
            ("filled", self.cells != ""),
            ("written", self.is_written),
            ("float", self.is_float),
            ("mark", self.is_mark),
            ("gap", self.is_absent | self.is_mark),
            ("NA", self.cells == "NA"),
        ):
            self._note(evidence, trait, flags)
        if not self.written:
            return
        bare = self._undress(evidence)
        for mark, misfit in _MISFIT.items():
            evidence.n_misfits[mark] += len(misfit.findall(bare))
            self._find(evidence, f"not {mark}", misfit, bare)
        for patterns, text in ((_IN_NUMBERS, bare), (_AS_WRITTEN, self._text)):
            for trait, pattern in patterns.items():
                self._find(evidence, trait, pattern, text)
        if "not numbering" not in evidence and "." in bare:
            evidence.numbering.update(cell for cell in self.written if "." in cell)
        self._show_dates(evidence)

    def _show_dates(self, evidence: Evidence) -> None:
        forms = [f for f in evidence.dates if not _lines(f"^(?!{_DATES[f]}$)").search(self._text)]
        dates = {form: self._dates(form) for form in forms}
        evidence.dates = [form for form in forms if not dates[form].hasnans]
        if len(evidence.dates) == 2:
            differs = np.zeros(len(self.cells), dtype=bool)
            differs[self.is_written] = dates[forms[0]] != dates[forms[1]]
            self._note(evidence, "day or month", differs)

    def _dates(self, form: str | None) -> pd.DatetimeIndex:
        dates = pd.to_datetime(self.written, format=form, errors="coerce")
        return self._dates("mixed") if form == "ISO8601" and dates.hasnans else dates

    def read(self, reading: Reading) -> pd.Series:
        """Return the value of every row."""
        if reading.kind == "text":
            gone = (self.is_absent | self.is_mark) & reading.marks
            texts = [
                np.nan if absent or cell in reading.missing else _plain_text(str(cell))
                for cell, absent in zip(self.cells, gone, strict=True)
            ]
            return pd.Series(pd.array(texts, dtype=TEXT_DTYPE).take(self.codes), dtype=TEXT_DTYPE)
        if reading.kind in ("int", "float"):
            return pd.Series(self._numbers(reading)[self.codes], copy=False)
        values: Any
        if reading.kind == "date":
            values = self._dates(reading.form).array
        else:
            values = pd.array([_TRUTH[cell.lower()] for cell in self.written], dtype="boolean")
        position = np.where(self.is_written, np.cumsum(self.is_written) - 1, -1)
        column = pd.Series(values.take(position[self.codes], allow_fill=True))
        return column.astype(bool) if reading.kind == "bool" else column

    def _numbers(self, reading: Reading) -> Array:
        words, decimal = [], reading.form or "."
        if self.written:
            bare = self._undress(Evidence(), trailing_minus=reading.trailing_minus)
            words = bare.translate(str.maketrans(decimal, ".", GROUP[decimal] + " '")).split("\n")
        if reading.kind == "int":
            return np.array(list(map(int, words)), dtype=np.int64)
        values = np.full(len(self.cells), np.nan)
        values[self.is_float] = self.cells[self.is_float]
        values[self.is_written] = list(map(float, words))
        return values


def _plain_text(text: str) -> str:
    """Join accents to their letters, and undo ``="01001"``, which guards a zero from Excel."""
    # Not for all text, since NFC also replaces variant kanji that names are spelled with.
    if DECOMPOSED.search(text):
        text = unicodedata.normalize("NFC", text)
    return text[2:-1] if text.startswith('="') and text.endswith('"') else text
