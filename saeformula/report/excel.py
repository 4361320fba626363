"""Results as an Excel workbook in which labels stay text and figures stay numbers."""

from __future__ import annotations

import math
import os
import re
from collections.abc import Iterable, Sequence
from numbers import Real
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from saeformula.errors import DataError, OptionError
from saeformula.extras import require
from saeformula.report.estimates import Estimates
from saeformula.report.rendering import Report, text_width
from saeformula.report.summary import build_summary
from saeformula.report.view import FitView, View, as_label

_MOST_ROWS = 2**20 - 1
_EXACT_WHOLE_NUMBERS = 10**15
_UNWRITABLE = re.compile(r"[\x00-\x08\x0b\x0c\x0e-\x1f]|_(?=x[0-9A-Fa-f]{4}_)")
_PRINTED_NUMBER = re.compile(r"-?[\d,]+(\.\d+)?(e[-+]\d+)?")


class _Sheet:
    """Rows written one after another."""

    def __init__(self, book: Any, title: str, widths: Iterable[float]) -> None:
        self.page = book.create_sheet(title)
        self._cell = require("openpyxl.cell", "io").WriteOnlyCell
        self._bold = require("openpyxl.styles", "io").Font(name="Calibri", size=11, bold=True)
        letter = require("openpyxl.utils", "io").get_column_letter
        for number, width in enumerate(widths, 1):
            self.page.column_dimensions[letter(number)].width = min(max(width + 3, 11), 60)

    def write(self, values: Iterable[Any], formats: Sequence[str] = (), bold: bool = False) -> None:
        """Append a row, giving its first cells the number ``formats``."""
        cells = []
        for position, value in enumerate(map(_storable, values)):
            cell = self._cell(self.page, value)
            if isinstance(value, str):
                # Left to itself, openpyxl stores "=1+1" as a formula and "#N/A" as an error.
                cell.data_type, cell.number_format = "s", "@"
            elif position < len(formats):
                cell.number_format = formats[position]
            if bold:
                cell.font = self._bold
            cells.append(cell)
        self.page.append(cells)


def _storable(value: Any) -> Any:
    if isinstance(value, np.number | np.bool_):
        value = value.item()
    if value is None or (isinstance(value, float) and math.isnan(value)):
        return None
    if isinstance(value, float) and math.isfinite(value):
        return value
    if isinstance(value, int) and abs(value) < _EXACT_WHOLE_NUMBERS:
        return value
    return _UNWRITABLE.sub(lambda sign: f"_x{ord(sign[0]):04X}_", as_label(value))


def write_workbook(view: View, path: Any, cv_limit: float) -> None:
    """Write the estimates, a fit's summary and coefficients, and what the columns mean."""
    if isinstance(path, str | os.PathLike):
        path = Path(path).expanduser()
        if path.suffix.lower() != ".xlsx":
            raise OptionError(f"The name {path.name!r} must end in .xlsx for Excel to open it.")
        if not path.parent.is_dir():
            raise FileNotFoundError(f"There is no folder {str(path.parent)!r} to write into.")
    if not isinstance(cv_limit, Real) or not 0 < float(cv_limit) <= 1:
        raise OptionError(f"cv_limit must be a fraction, as 0.25 for 25%; not {cv_limit!r}.")
    if len(view.layout.n) > _MOST_ROWS:
        raise DataError(f"Excel holds {_MOST_ROWS:,} rows. Use summary_frame().to_csv() instead.")
    book = require("openpyxl", "io").Workbook(write_only=True)
    table = view.estimates.frame()
    # A CV that is undefined, as 0/0, is no sign of a reliable estimate.
    table["high_cv"] = ~(table["cv"] <= cv_limit)
    _write_estimates(book, table, view)
    if view.fit is not None:
        _write_summary(book, build_summary(view.fit, view.estimates.alpha, None, view.estimates))
        _write_coefficients(book, view.fit, view.estimates.alpha)
    _write_key(book, view.estimates, cv_limit)
    book.save(path)


def _number_format(values: pd.Series) -> str:
    """Show about four significant digits of a typical value; the cell keeps them all."""
    sizes = values.astype(float).abs()
    sizes = sizes[np.isfinite(sizes) & (sizes > 0)]
    if not (sizes % 1).any():
        return "General"
    decimals = 3 - math.floor(math.log10(sizes.median()))
    return "0.000E+00" if abs(decimals) > 8 else "#,##0" + ("." + "0" * decimals) * (decimals > 0)


def _write_estimates(book: Any, table: pd.DataFrame, view: View) -> None:
    levels = [table.index.get_level_values(level) for level in range(table.index.nlevels)]
    names = [level.name or ("column" if k else "area") for k, level in enumerate(levels)]
    widths = [max(text_width(as_label(label)) for label in level.unique()) for level in levels]
    sheet = _Sheet(book, "Estimates", [*widths, *[10] * table.shape[1]])
    last = require("openpyxl.utils", "io").get_column_letter(len(levels) + table.shape[1])
    extent = f"{last}{len(table) + 1}"
    sheet.page.freeze_panes, sheet.page.auto_filter.ref = "A2", f"A1:{extent}"
    amber = require("openpyxl.styles", "io").PatternFill(bgColor="FFE699")
    rule = require("openpyxl.formatting.rule", "io").FormulaRule([f"${last}2"], fill=amber)
    sheet.page.conditional_formatting.add(f"A2:{extent}", rule)
    formats = ["General"] * len(levels)
    formats += ["0.0%" if name == "cv" else _number_format(table[name]) for name in table]
    sheet.write([*names, *table.columns], bold=True)
    for row in zip(*levels, *(table[name].tolist() for name in table), strict=True):
        sheet.write(row, formats)


def _write_summary(book: Any, summary: Report) -> None:
    sheet = _Sheet(book, "Summary", [32, 16, 20, 12, 12, 12, 12])
    sheet.write([summary.heading], bold=True)
    sheet.write([summary.subtitle])
    for table in summary.parts:
        sheet.write([])
        if table.header:
            sheet.write(table.header, bold=True)
        for cells in table.rows:
            sheet.write(
                float(cell.replace(",", ""))
                if side == "r" and _PRINTED_NUMBER.fullmatch(cell)
                else cell or None
                for cell, side in zip(cells, table.align, strict=True)
            )
    sheet.write([])
    for note in summary.notes:
        sheet.write([note])


def _write_coefficients(book: Any, view: FitView, alpha: float) -> None:
    fit = view.results
    limits = fit.conf_int(alpha)
    sheet = _Sheet(book, "Coefficients", [32, *[12] * 6])
    sheet.write(["term", "estimate", "se", "z", "pvalue", "lower", "upper"], bold=True)
    columns = (fit.params, fit.bse, fit.tvalues, fit.pvalues, limits[0], limits[1])
    for row in zip(limits.index, *columns, strict=True):
        sheet.write(row)
    for row in view.variances().itertuples():
        sheet.write(row)


def _write_key(book: Any, shown: Estimates, cv_limit: float) -> None:
    interval = f"{100 * (1 - shown.alpha):g}% prediction interval (method: {shown.interval_method})"
    meanings = {
        "n": "Sample size, where it is known",
        "sampled": "Whether the area is in the sample",
        "direct": "Estimate from the area's own sample alone",
        "direct_se": "Standard error of the direct estimate",
        "estimate": "Model-based estimate",
        "mse": "Conditional mean squared error, given the area's own data"
        if shown.mse_method == "cmse"
        else f"Mean squared error of the estimate (method: {shown.mse_method})",
        "se": "Square root of the mean squared error",
        "cv": "Coefficient of variation: se over the size of the estimate",
        "lower": f"Lower limit of the {interval}",
        "upper": f"Upper limit of the {interval}",
        "high_cv": f"Whether the cv is above {100 * cv_limit:g}%, or undefined. Use with caution",
    }
    sheet = _Sheet(book, "Key", [10, 60])
    sheet.write(["column", "meaning"], bold=True)
    for row in meanings.items():
        sheet.write(row)
