"""A sheet of an Excel workbook as a grid of cells."""

from __future__ import annotations

import datetime
import io
import re
import warnings
from typing import Any

import numpy as np

from saeformula.errors import DataError, DataWarning, first_few, warn
from saeformula.extras import require
from saeformula.inputs.files.grid import Grid, refuse_sparse


def read_sheet(raw: bytes, sheet: str | int | None, skiprows: int) -> Grid:
    """Return the cells of a sheet, by default the only visible one that holds anything."""
    book = _load(raw, values=True)
    page = _choose_sheet(book, sheet)
    used = _used_cells(page)
    _refuse_uncomputed(raw, page)
    n_rows, width = (max((place[axis] for place in used), default=0) for axis in (0, 1))
    refuse_sparse(n_rows, width, len(used))
    cells = np.full((n_rows, width), "", dtype=object)
    for (row, column), cell in used.items():
        cells[row - 1, column - 1] = _content(cell)
    for merged in page.merged_cells.ranges:
        # A label merged down several rows belongs to each. One merged across is a title.
        if merged.min_col == merged.max_col and (merged.min_row, merged.min_col) in used:
            top, column = merged.min_row - 1, merged.min_col - 1
            cells[top : merged.max_row, column] = cells[top, column]
    return Grid(cells, np.arange(1, n_rows + 1))[skiprows:]


def _load(raw: bytes, *, values: bool) -> Any:
    openpyxl = require("openpyxl", "io")
    with warnings.catch_warnings():
        # It warns of styles and extensions that it would lose on saving, which we never do.
        warnings.filterwarnings("ignore", category=UserWarning, module="openpyxl")
        return openpyxl.load_workbook(io.BytesIO(raw), data_only=values, read_only=not values)


def _used_cells(page: Any) -> dict[tuple[int, int], Any]:
    # iter_rows would create every cell up to the last formatted one, which may be a billion.
    return {place: cell for place, cell in page._cells.items() if cell.value is not None}


def _holds_table(page: Any) -> bool:
    used = _used_cells(page)
    rows = {row for (row, _), cell in used.items() if not isinstance(cell.value, str)}
    return len(rows) > 1 and len({column for _, column in used}) > 1


def _choose_sheet(book: Any, sheet: str | int | None) -> Any:
    pages = book.worksheets
    if sheet is None:
        pages = [page for page in pages if page.sheet_state == "visible"]
        pages = [page for page in pages if _used_cells(page)] or pages[:1]
        if len(pages) == 1:
            return pages[0]
        if len(tables := [page for page in pages if _holds_table(page)]) == 1:
            warn(
                f"Read the sheet {tables[0].title!r}, since the others hold no table of numbers. "
                "Pass it as sheet= to confirm that.",
                DataWarning,
            )
            return tables[0]
    for position, page in enumerate(pages):
        if sheet in (position, page.title):
            return page
    problem = "It has several sheets" if sheet is None else f"It has no sheet {sheet!r}"
    raise DataError(f"{problem}. Pass one of {first_few((p.title for p in pages), 20)} as sheet=.")


def _refuse_uncomputed(raw: bytes, page: Any) -> None:
    """Refuse formulas saved without results, as programs other than spreadsheets write them."""
    empty = {
        place for place, cell in page._cells.items() if cell.value is None and cell.data_type == "n"
    }
    if not empty:
        return
    formulas = _load(raw, values=False)[page.title]
    formulas.reset_dimensions()
    for row in formulas.iter_rows():
        for cell in row:
            if cell.data_type == "f" and (cell.row, cell.column) in empty:
                raise DataError(
                    f"Cell {cell.coordinate} holds a formula that was never calculated. Open the "
                    "workbook in a spreadsheet program and save it again."
                )


def _content(cell: Any) -> str | float:
    value = cell.value
    if isinstance(value, datetime.date):
        return value.isoformat()
    if isinstance(value, bool) or not isinstance(value, int | float):
        return str(value).strip()
    if value % 1 or abs(value) >= 1e18:
        return float(value)
    # A format such as 00000 is how a spreadsheet shows a code's leading zeros.
    digits = len(cell.number_format) if re.fullmatch("0+", cell.number_format) else 0
    return str(int(value)).zfill(digits)
