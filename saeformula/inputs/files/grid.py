"""Finding the table in a grid of cells: its header, its rows, and the titles and notes around."""

from __future__ import annotations

import re
import unicodedata
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from saeformula.errors import DataError, DataWarning, count, first_few, warn
from saeformula.numerics.arrays import Array

_NUMBER = re.compile(r"(?!\d\d?\.\d\d?\.\d{4})[-+−]?[.,]?\d[\d.,]*([eE][-+]?\d+)?")
_YEAR = re.compile(r"(19|20)\d\d")
_NOTE = re.compile(
    r"[#*※(（`]|[-_=]{3}|注|資料|出典|出所|(sources?|notes?|quelle|fuente|fonte)\s*:", re.IGNORECASE
)
_TOTAL = re.compile(
    r"(grand )?totals?|sum|summe|gesamt|insgesamt|totale|合計|総計|総数|計|全国", re.IGNORECASE
)
_NO_LABEL = re.compile(r"-?|units?|単位|[(（\[].*[)）\]]", re.IGNORECASE)
_MOST_TITLE_ROWS = 50


@dataclass(frozen=True)
class Grid:
    """Cells (n, w) as stripped text or floats, and each row's line in the file (n,).

    ``lengths`` (n,) counts the cells that each row of a text file really has.
    """

    cells: Array
    lines: Array
    lengths: Array | None = None

    def __getitem__(self, rows: Any) -> Grid:
        lengths = None if self.lengths is None else self.lengths[rows]
        return Grid(self.cells[rows], self.lines[rows], lengths)

    def __len__(self) -> int:
        return len(self.lines)

    @cached_property
    def filled(self) -> Array:
        """(n, w) flags of the cells that hold something."""
        return self.cells != ""

    def quote(self, row: int) -> str:
        """Name a row for a message."""
        text = " | ".join(str(cell) for cell in self.cells[row] if cell != "")
        return f"line {self.lines[row]:,} ({text[:50] + '...' * (len(text) > 50)!r})"


def refuse_sparse(n_rows: int, width: int, n_cells: int) -> None:
    """Refuse, before allocating it, a huge grid that a few stray cells would span."""
    if n_rows * width > max(10_000_000, 20 * n_cells):
        raise DataError(
            f"Its {n_cells:,} cells are spread over {n_rows:,} rows and {width:,} columns. "
            "Delete what lies outside the table."
        )


def find_table(
    grid: Grid,
    *,
    sep: str | None,
    find_header: bool,
    skipfooter: int | None,
    names: Sequence[str] | None,
) -> tuple[list[str], Grid]:
    """Return the column names and the rows of data. Whatever else is left out is reported."""
    grid = grid[grid.filled.any(axis=1)]
    grid = grid[: max(0, len(grid) - (skipfooter or 0))]
    if not len(grid):
        raise DataError("It holds no table. Check the file, and any skiprows= or skipfooter=.")
    top = _header_row(grid) if find_header and names is None else 0
    bottom = _first_note(grid, top) if skipfooter is None else len(grid)
    if names is None:
        header, body = _align(grid[top : top + 1], grid[top + 1 : bottom], sep)
    else:
        header, body = _given_names(names, grid[:bottom])
    if top:
        warn(
            f"Skipped {count(top, 'title row')} above the header, from {grid.quote(0)}. "
            f"Pass skiprows={grid.lines[top] - 1} to confirm that.",
            DataWarning,
        )
    if bottom < len(grid):
        warn(
            f"Skipped {count(len(grid) - bottom, 'row')} of notes, from {grid.quote(bottom)}. "
            f"Pass skipfooter={len(grid) - bottom} to confirm that, or skipfooter=0 to keep them.",
            DataWarning,
        )
    if names is None and _starts_with_units(body):
        warn(f"Skipped {body.quote(0)}, which gives units and no data.", DataWarning)
        body = body[1:]
    body = _without_repeated_headers(body, header)
    _warn_of_totals(body)
    used = (header != "") | body.filled.any(axis=0)
    return _column_names(header[used]), Grid(body.cells[:, used], body.lines)


def _is_number(cell: Any) -> bool:
    return isinstance(cell, float) or bool(_NUMBER.fullmatch(cell))


def _header_row(grid: Grid) -> int:
    """Find the first row that spans the table, and make sure that it holds names."""
    is_comment = [str(cell).startswith(("# ", "##")) for cell in grid.cells[:1000, 0]]
    filled = grid.filled[:1000] & ~np.logical_and.accumulate(is_comment)[:, None]
    if not filled.any():
        return 0
    widths = filled.sum(axis=1)
    # Rows of one or two cells may be titles and notes, and in a short table may be the majority.
    columns = np.flatnonzero(filled[2 * widths > widths.max()].mean(axis=0) > 0.5)
    if len(columns) < 2:
        return int(np.argmax(2 * widths > widths.max()))
    # R and pandas leave the column of row names unnamed, and R may omit its cell.
    spans = filled[:_MOST_TITLE_ROWS, columns].sum(axis=1) >= max(2, len(columns) - 1)
    complete = np.asarray(filled[:_MOST_TITLE_ROWS, columns[1:]].all(axis=1))
    top = int(np.argmax(spans | complete))
    if not complete[top] and complete[top + 1 : top + 2].any() and _holds_names(grid, top + 1):
        top += 1
    if _holds_names(grid, top):
        return top
    # Official tables often leave the columns of codes and names unnamed.
    above = grid.filled[top - 1, columns]
    if top and above[-1] and above.mean() >= 0.5 and _holds_names(grid, top - 1):
        return top - 1
    raise DataError(
        f"The first full row, {grid.quote(top)}, holds numbers and may be data. If it is the "
        f"header, pass skiprows={grid.lines[top] - 1}. If there is none, pass names=[...]. If the "
        "columns are cut in the wrong places, pass sep=."
    )


def _holds_names(grid: Grid, row: int) -> bool:
    cells = grid.cells[row]
    numbers = [str(cell) for cell in cells if _is_number(cell)]
    if not numbers:
        return True
    if len(set(numbers)) < len(numbers):
        return False
    # Years name the columns of a wide panel, and area codes those of a neighbour matrix.
    below = grid.cells[row + 1 : row + 1 + len(numbers)]
    if all(map(_YEAR.fullmatch, numbers)):
        under_years = below[:, [_is_number(cell) for cell in cells]].ravel()
        return not all(_YEAR.fullmatch(str(cell)) for cell in under_years)
    return len(numbers) > 1 and numbers == below[:, 0].tolist()


def _first_note(grid: Grid, top: int) -> int:
    """Find where the notes begin: rows of one cell at the end, set apart or worded as notes."""
    widths = grid.filled.sum(axis=1)
    if widths[top] < 2 and widths[top:].max() < 2:
        return len(grid)
    last_of_data = int(np.flatnonzero(widths > 1).max(initial=top))
    for row in range(last_of_data + 1, len(grid)):
        text = str(grid.cells[row, grid.filled[row].argmax()])
        apart = grid.lines[row] - grid.lines[row - 1] > np.diff(grid.lines[top:row]).min(initial=2)
        after_gap = grid.lines[row] - grid.lines[row - 1] > 1 and " " in text
        unsplit = grid.lengths is not None and grid.lengths[row] == 1 and " " in text
        if apart or after_gap or unsplit or _NOTE.match(text):
            return row
    return len(grid)


def _align(head: Grid, body: Grid, sep: str | None) -> tuple[Array, Grid]:
    """Check that the rows of a text file have as many cells as its header."""
    header = head.cells[0]
    if head.lengths is None or body.lengths is None or not len(body):
        return header, body
    width = int(head.lengths[0])
    one_more = (body.lengths == width + 1).all() and body.filled[:, width].any()
    # Between commas, an unquoted decimal comma is the likelier cause.
    if one_more and sep != "," and len(set(body.cells[:, 0])) == len(body):
        warn(
            "The header has one cell fewer than every row, so the first column was taken for "
            "row names, as R writes them. Pass skiprows= and names= to name the columns yourself.",
            DataWarning,
        )
        return np.roll(header, 1), body
    regular = width in body.lengths
    long = body.filled[:, width:].any(axis=1) | ((body.lengths > width + 1) & regular)
    if long.any():
        row = int(long.argmax())
        raise DataError(
            f"The header, {head.quote(0)}, has {count(width, 'cell')}, but {body.quote(row)} has "
            f"{body.lengths[row]}. Put quotes around cells that hold the separator, or pass sep= "
            "or skiprows= if the separator or the header is wrong."
        )
    short = body.lengths <= np.flatnonzero(header != "").max()
    if short.any():
        warn(
            f"The header has more cells than {count(int(short.sum()), 'row')}, first "
            f"{body.quote(int(short.argmax()))}. Their last columns were read as missing.",
            DataWarning,
        )
    return header, body


def _given_names(names: Sequence[str], body: Grid) -> tuple[Array, Grid]:
    used = np.flatnonzero(body.filled.any(axis=0))
    if len(names) != len(used):
        used = np.arange(max(used[-1] + 1, min(len(names), body.cells.shape[1])))
    if len(names) != len(used):
        raise DataError(f"`names` lists {len(names)} columns, but the table has {len(used)}.")
    header = np.array([str(name) for name in names], dtype=object)
    return header, Grid(body.cells[:, used], body.lines)


def _starts_with_units(body: Grid) -> bool:
    """Tell whether the first row names no area, and has text where the next rows have numbers."""
    if len(body) < 3 or any(map(_is_number, body.cells[0])):
        return False
    first = body.cells[0]
    numeric = np.array([any(map(_is_number, column)) for column in body.cells[1:20].T])
    return bool(body.filled[0, numeric].any()) and all(
        _NO_LABEL.fullmatch(cell) for cell in first[~numeric]
    )


def _without_repeated_headers(body: Grid, header: Array) -> Grid:
    first = int((header != "").argmax())
    alike = np.flatnonzero(body.cells[:, first] == header[first])
    rows = [row for row in alike if len(header) > 1 and (body.cells[row] == header).all()]
    if not rows:
        return body
    warn(f"Skipped repeats of the header on lines {first_few(body.lines[rows])}.", DataWarning)
    return body[np.setdiff1d(np.arange(len(body)), rows)]


def _warn_of_totals(body: Grid) -> None:
    for row in sorted({0, len(body) - 1}) if len(body) > 2 else []:
        for column in np.flatnonzero(body.filled[row])[:2]:
            label = body.cells[row, column]
            if _TOTAL.fullmatch(str(label)) and (body.cells[:, column] == label).sum() == 1:
                warn(
                    f"Kept {body.quote(row)}, which looks like a total. Drop it before fitting, "
                    "or it will count as an area.",
                    DataWarning,
                )
                break


def _column_names(header: Array) -> list[str]:
    names = [" ".join(unicodedata.normalize("NFC", str(cell)).split()) for cell in header]
    names = [name or f"column{position}" for position, name in enumerate(names, 1)]
    repeated = [name for name, times in Counter(names).items() if times > 1]
    if repeated:
        warn(f"The header repeats {first_few(repeated)}; added .1, .2 and so on.", DataWarning)
    taken, seen = set(names), set()
    for position, name in enumerate(names):
        if name in seen:
            free = (f"{name}.{k}" for k in range(1, len(names) + 1))
            names[position] = next(new for new in free if new not in taken)
            taken.add(names[position])
        seen.add(name)
    return names
