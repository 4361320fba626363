"""Delimited text as a grid of cells."""

from __future__ import annotations

import csv
import io
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from itertools import islice
from typing import Any

import numpy as np

from saeformula.errors import DataError, OptionError
from saeformula.inputs.files.grid import Grid, refuse_sparse

_SEPARATORS = "\t;|,"
_DECLARED = re.compile(r'"?sep=(.)"?[,;\t]*(?=[\r\n])', re.IGNORECASE)
# A cell that still holds a separator, other than a comma in a number or in prose.
_UNSPLIT = re.compile(r"[\t;|]|,(?![\d ])|[^\d],\d|,.*,.*\.\d+,")
_BINARY = re.compile(r"[\x00-\x08\x0e-\x19]")
_SNIFFED_ROWS = 200


def split_text(text: str, sep: str | None, skiprows: int) -> tuple[Grid, str]:
    """Return the cells after the first ``skiprows`` lines, and the separator."""
    # Old Windows programs end a file with Ctrl-Z, and some exports pad it with zeros.
    text = text.rstrip("\x1a\x00")
    if _BINARY.search(text, 0, 4096):
        raise DataError("It is not a text file, nor any other format that read_table knows.")
    if text[:200].lstrip().startswith(("<!", "<?xml", "<html", "<table", '{"', "[{", "{\n", "[\n")):
        raise DataError(
            "It holds HTML, XML or JSON, not delimited text. Save it as CSV or xlsx, or use "
            "pandas' reader for that format."
        )
    if declared := _DECLARED.match(text):
        sep, text = sep or declared[1], text[declared.end() :]
    stream = io.StringIO(text, newline=None)
    skipped = sum(1 for _ in islice(stream, skiprows))
    start = stream.tell()
    if sep is None:
        sep = _sniff(list(islice(filter(str.strip, stream), _SNIFFED_ROWS)))
        stream.seek(start)
    elif not isinstance(sep, str) or len(sep) != 1 or sep in '"\r\n':
        raise OptionError(f"sep must be one character, such as ';' or '\\t'; not {sep!r}.")
    return _read_grid(stream, sep, skipped), sep


def _reader(lines: Iterable[str], sep: str, *, strict: bool = False) -> Any:
    if sep == " ":
        lines = map(str.strip, lines)
    elif strict:
        lines = _without_space_after_quotes(lines, sep)
    return csv.reader(lines, delimiter=sep, skipinitialspace=True, strict=strict)


def _without_space_after_quotes(lines: Iterable[str], sep: str) -> Iterator[str]:
    padding = re.compile(f'(?<=[^{re.escape(sep)}]") +(?={re.escape(sep)}|$)')
    return (padding.sub("", line) if '" ' in line else line for line in lines)


def _sniff(lines: list[str]) -> str:
    """Choose the separator that cuts most lines into equally many, fully separated cells."""

    def score(sep: str) -> float:
        try:
            rows = [row for row in _reader(lines, sep) if len(row) > 1]
        except csv.Error:
            return 0.0
        if 3 * len(rows) <= len(lines):
            return 0.0
        cells = [cell for row in rows for cell in row]
        clean = 1 - 0.9 * sum(bool(_UNSPLIT.search(cell)) for cell in cells) / len(cells)
        regular = max(Counter(map(len, rows)).values())
        return clean * (len(rows) + regular) / (2 * len(lines))

    scores = {sep: score(sep) for sep in _SEPARATORS}
    best = max(scores, key=scores.__getitem__)
    if scores[best]:
        return best
    return " " if score(" ") > 0.8 else ","


def _read_grid(stream: Iterable[str], sep: str, skipped: int) -> Grid:
    reader = _reader(stream, sep, strict=True)
    cells: list[str] = []
    lengths, ends = [], [0]
    try:
        for row in reader:
            cells.extend(map(str.strip, row))
            lengths.append(len(row))
            ends.append(reader.line_num)
    except csv.Error as error:
        raise DataError(
            f"The row that starts on line {skipped + ends[-1] + 1:,} has a stray or unclosed "
            f'quote ({error}). Write a quote inside a cell as "", or pass skiprows= if the line '
            "is a title."
        ) from None
    width = max(lengths, default=0)
    refuse_sparse(len(lengths), width, len(cells))
    grid = np.full((len(lengths), width), "", dtype=object)
    grid[np.arange(width) < np.array(lengths)[:, None]] = np.array(cells, dtype=object)
    return Grid(grid, skipped + np.array(ends[:-1], dtype=int) + 1, np.array(lengths, dtype=int))
