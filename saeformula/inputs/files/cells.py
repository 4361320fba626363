"""Columns of cells as numbers, codes, truth values, dates or text."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Collection, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from saeformula.errors import DataError, DataWarning, first_few, warn
from saeformula.inputs.files.grid import Grid
from saeformula.numerics.arrays import Array

_MISSING = frozenset(["", "NA", "N/A", "n/a", "#N/A", "NaN", "nan", "NULL", "null", "\\N", "<NA>"])
_MISSING_NUMBER = _MISSING | {".", "na", "n.a.", "N.A.", "None", "#NV", "#NULL!"}
# Statistical offices use these for nil as well as for unknown or suppressed, so they are reported.
_MARK = re.compile(r"[-–—−－‐.…:*?/]+|[xXｘＸ]|\([A-Z]{1,2}\)|#[A-Z/0]+[!?]|k\.A\.|n\.d\.")
_TRUTH = {"true": True, "false": False, "wahr": True, "falsch": False, "vrai": True, "faux": False}
_CURRENCY = "$€£¥円"
_ISO_DATE = re.compile(r"\d{4}[-/]\d\d?[-/]\d\d?([ T]\d\d?:\d\d(:\d\d(\.\d+)?)?)?")
_LOCAL_DATE = re.compile(r"\d\d?([-/.])\d\d?\1\d{4}")
_LEADING_ZERO = re.compile(r"^0\d+$", re.MULTILINE)
_NOT_WHOLE = re.compile(r"[^-+\d\n]")
_NOT_PLAIN = re.compile(r"[^-+0-9.,eE\n]")
_DECOMPOSED = re.compile("[\\u0300-\\u036f\\u1100-\\u11ff\\u3099\\u309a]")
_LONGEST_EXACT = 15


def _misfit(decimal: str, group: str) -> re.Pattern[str]:
    """Build the pattern of a line that is no number, given the decimal and grouping marks."""
    grouped = rf"[1-9]\d{{0,2}}(?:[{group} ']\d{{3}})+|[1-9]\d?(?:[{group}]\d\d)+[{group}]\d{{3}}"
    # 12E3 is a code: programs that write a capital E give the exponent a sign.
    fraction = rf"[{decimal}]\d*(?:[eE][-+]?\d+)?|(?:e[-+]?|E[-+])\d+"
    number = rf"(?:\d++|{grouped})(?:{fraction})?|(?=[{decimal}]\d)(?:{fraction})|[Ii]nf"
    return re.compile(rf"^(?![-+]?(?:{number})$).*$", re.MULTILINE | re.ASCII)


_GROUP = {".": ",", ",": "."}
_MISFIT = {decimal: _misfit(decimal, group) for decimal, group in _GROUP.items()}


def _undress(text: str) -> str:
    """Strip what formatting adds to numbers, one on each line of ``text``."""
    if not _NOT_PLAIN.search(text) and "-\n" not in text + "\n":
        return text
    text = unicodedata.normalize("NFKC", text).replace("’", "'")
    text = re.sub("[−–▲△] ?", "-", text)
    if len(set(_CURRENCY) & set(text)) == 1:
        text = re.sub(f" *[{_CURRENCY}] *", "", text)
    text = re.sub(r"^\(([\d.,' ]+)\)$|^([\d.,' ]+)-$", r"-\1\2", text, flags=re.MULTILINE)
    if text.count("%") == text.count("\n") + 1:
        text = re.sub(r" ?%$", "e-2", text, flags=re.MULTILINE)
    return text


class _Column:
    """The distinct cells of a column, and what they can be read as."""

    def __init__(self, name: str, cells: Array, lines: Array, missing: Collection[str]) -> None:
        self.name, self.lines, self.missing = name, lines, missing
        self.codes, self.cells = pd.factorize(cells)
        # A workbook's fractions arrive as floats, and need no reading.
        self.is_float = np.array([isinstance(cell, float) for cell in self.cells], dtype=bool)
        self.is_absent = pd.Index(self.cells, dtype=object).isin([*_MISSING_NUMBER, *missing])
        self.is_mark = np.zeros(len(self.cells), dtype=bool)
        for k in np.flatnonzero(~self.is_float & ~self.is_absent):
            cell = self.cells[k]
            if not cell[-1].isdigit() and _MARK.fullmatch(cell):
                self.is_mark[k] = True
        self.is_written = ~(self.is_float | self.is_absent | self.is_mark)
        self.written: list[str] = self.cells[self.is_written].tolist()

    @cached_property
    def text(self) -> str:
        """The written cells as bare numbers, one on each line, so that one search covers all."""
        text = "\n".join(self.written)
        if text.count("\n") >= len(self.written):
            text = "\n".join(cell.replace("\n", "\\") for cell in self.written)
        return _undress(text)

    @cached_property
    def decimals(self) -> list[str]:
        """The decimal marks under which every written cell is a number, and none a code."""
        if not self.written:
            return list(_MISFIT) if self.is_float.any() or not self.is_mark.any() else []
        if _LEADING_ZERO.search(self.text):
            return []
        return [mark for mark, misfit in _MISFIT.items() if not misfit.search(self.text)]

    @property
    def is_ambiguous(self) -> bool:
        """Whether the numbers depend on the decimal mark, as 1.234 does."""
        return len(self.decimals) == 2 and any(mark in self.text for mark in _MISFIT)

    def where(self, cell: Any) -> str:
        """Name a cell's first place for a message."""
        line = self.lines[np.argmax(self.codes == self.cells.tolist().index(cell))]
        return f"{cell!r} on line {line:,}"

    def read(self, decimal: str | None) -> Any:
        """Return the column as numbers if ``decimal`` suits it, or else as what it holds."""
        if decimal in self.decimals:
            return self._numbers(str(decimal))
        if self.written and not self.is_float.any():
            if all(cell.lower() in _TRUTH for cell in self.written):
                truths = self._spread([_TRUTH[cell.lower()] for cell in self.written], "boolean")
                return truths if truths.isna().any() else truths.astype(bool)
            if (dates := self._dates()) is not None:
                return self._spread(dates, dates.dtype)
        self._warn_if_nearly_numbers(decimal)
        return self.as_text()

    def _spread(self, values: Any, dtype: Any) -> Any:
        position = np.where(self.is_written, np.cumsum(self.is_written) - 1, -1)
        return pd.array(values, dtype=dtype).take(position[self.codes], allow_fill=True)

    def _numbers(self, decimal: str) -> Array:
        bare = self.text.translate(str.maketrans(decimal, ".", _GROUP[decimal] + " '"))
        words = bare.split("\n") if self.written else []
        if words and not self.is_float.any() and not _NOT_WHOLE.search(bare):
            if self.is_written.all() and max(map(len, words)) < 19:
                return np.array(list(map(int, words)), dtype=np.int64)[self.codes]
            if max(map(len, words)) > _LONGEST_EXACT:
                return self.as_text()
        if self.is_mark.any():
            marks = self.cells[self.is_mark].tolist()
            warn(
                f"Column {self.name!r} has {self.where(marks[0])}, which was read as missing. "
                f"Pass na_values={marks} to confirm that; if it means zero, use fillna(0).",
                DataWarning,
            )
        values = np.full(len(self.cells), np.nan)
        values[self.is_float] = self.cells[self.is_float]
        values[self.is_written] = list(map(float, words))
        return values[self.codes]

    def _dates(self) -> pd.DatetimeIndex | None:
        if all(map(_ISO_DATE.fullmatch, self.written)):
            formats = ["mixed"]
        elif all(map(_LOCAL_DATE.fullmatch, self.written)):
            sign = self.written[0][-5]
            formats = [sign.join(["%d", "%m", "%Y"]), sign.join(["%m", "%d", "%Y"])]
            formats = formats[:1] if sign == "." else formats
        else:
            return None
        readings = [pd.to_datetime(self.written, format=f, errors="coerce") for f in formats]
        readings = [dates for dates in readings if not dates.hasnans]
        if len(readings) == 2 and (differs := readings[0] != readings[1]).any():
            warn(
                f"Column {self.name!r} was left as text, since "
                f"{self.where(self.written[differs.argmax()])} may have the day or the month "
                "first. Convert it with pd.to_datetime(..., dayfirst=...).",
                DataWarning,
            )
            return None
        return readings[0] if readings else None

    def _warn_if_nearly_numbers(self, decimal: str | None) -> None:
        if not self.written or _LEADING_ZERO.search(self.text):
            return
        words = self.text.split("\n")
        patterns = [_MISFIT[decimal]] if decimal else _MISFIT.values()
        odd = min((pattern.findall(self.text) for pattern in patterns), key=len)
        other_mark = bool(self.decimals)
        if other_mark or 2 * len(odd) < len(words) + self.is_float.sum():
            warn(
                f"Column {self.name!r} is mostly numbers, but was left as text because of "
                f"{self.where(self.written[words.index(odd[0])])}. Correct that or decimal=, list "
                f"it in na_values= if it means missing, or pass as_text=[{self.name!r}] for codes.",
                DataWarning,
            )

    def as_text(self, *, verbatim: bool = False) -> Array:
        """Return the cells as text. Unless ``verbatim``, NA and its like are missing."""
        missing = {"", *self.missing} | (set() if verbatim else _MISSING)
        is_code = self.written and all(re.fullmatch("[A-Z]{2}", cell) for cell in self.written)
        if is_code and not verbatim and "NA" not in self.missing and "NA" in self.cells:
            missing.remove("NA")
            warn(
                f"Column {self.name!r} holds two-letter codes, so {self.where('NA')} was kept as "
                f"one. Pass as_text=[{self.name!r}] to confirm that, or na_values=['NA'].",
                DataWarning,
            )
        texts = [np.nan if cell in missing else _plain_text(str(cell)) for cell in self.cells]
        return np.array(texts, dtype=object)[self.codes]


def _plain_text(text: str) -> str:
    """Join accents to their letters, and undo ``="01001"``, which guards a zero from Excel."""
    # Not for all text, since NFC also replaces variant kanji that names are spelled with.
    if _DECOMPOSED.search(text):
        text = unicodedata.normalize("NFC", text)
    return text[2:-1] if text.startswith('="') and text.endswith('"') else text


def _settle_decimal(column: _Column, columns: Sequence[_Column], sep: str | None) -> str:
    """Choose the decimal mark of an ambiguous column from the others, or from the separator."""
    shown = {other.decimals[0] for other in columns if len(other.decimals) == 1}
    if len(shown) == 1:
        return shown.pop()
    if sep in (",", " ") and "," not in column.text:
        return "."
    pairs = zip(column.written, column.text.split("\n"), strict=True)
    example = next(cell for cell, bare in pairs if "." in bare or "," in bare)
    doubt = f"Column {column.name!r} has {column.where(example)}, which may be a fraction or a"
    if sep == "," and not shown:
        warn(
            f"{doubt} number of thousands. It was read as thousands; pass decimal='.' to confirm "
            "that, or decimal=','.",
            DataWarning,
        )
        return "."
    raise DataError(f"{doubt} number of thousands. Pass decimal='.' or decimal=','.")


def read_columns(
    names: Sequence[str],
    body: Grid,
    *,
    sep: str | None,
    decimal: str | None,
    as_text: Collection[str],
    na_values: Collection[str],
) -> pd.DataFrame:
    """Give each column of ``body`` its type."""
    if unknown := [name for name in as_text if name not in names]:
        raise DataError(
            f"`as_text` names {first_few(unknown)}, but the columns are {first_few(names, 12)}."
        )
    columns = [
        _Column(name, body.cells[:, k], body.lines, na_values) for k, name in enumerate(names)
    ]
    typed = [column for column in columns if column.name not in as_text]

    def read(column: _Column) -> Any:
        if column.name in as_text:
            return column.as_text(verbatim=True)
        if decimal is None and column.is_ambiguous:
            return column.read(_settle_decimal(column, typed, sep))
        return column.read(decimal or next(iter(column.decimals), None))

    return pd.DataFrame({column.name: read(column) for column in columns}).infer_objects()
