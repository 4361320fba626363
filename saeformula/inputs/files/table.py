"""Reading a table from a file, as offices and statistical packages save it."""

from __future__ import annotations

import bz2
import gzip
import io
import lzma
import os
import zipfile
from collections.abc import Sequence
from numbers import Integral
from pathlib import Path
from typing import Any

import pandas as pd

from saeformula.errors import DataError, OptionError, SAEError, first_few
from saeformula.extras import require
from saeformula.inputs.files.cells import read_columns
from saeformula.inputs.files.delimited import split_text
from saeformula.inputs.files.encoding import decode
from saeformula.inputs.files.grid import find_table
from saeformula.inputs.files.packages import read_labelled, read_r
from saeformula.inputs.files.workbook import read_sheet

_SIGNATURES = {
    b"PAR1": "parquet",
    b"ARROW1": "feather",
    b"PK\x03\x04": "zip",
    b"\xd0\xcf\x11\xe0": "xls",
    b"<stata_dta>": "dta",
    b"$FL2": "sav",
    b"$FL3": "sav",
}
_SUFFIXES = {
    ".dta": "dta",
    ".sas7bdat": "sas7bdat",
    ".xpt": "xport",
    ".rds": "r",
    ".rda": "r",
    ".rdata": "r",
}
_UNPACK: dict[str, Any] = {".gz": gzip.decompress, ".bz2": bz2.decompress, ".xz": lzma.decompress}
_GRID_OPTIONS = {"decimal", "skiprows", "skipfooter", "names", "as_text", "na_values"}
# Each format's name in messages, and the options that apply to it.
_FORMATS = {
    "text": ("text", {*_GRID_OPTIONS, "encoding", "sep"}),
    "xlsx": ("Excel", {*_GRID_OPTIONS, "sheet"}),
    "parquet": ("Parquet", set()),
    "feather": ("Feather", set()),
    "dta": ("Stata", {"encoding"}),
    "sav": ("SPSS", {"encoding"}),
    "sas7bdat": ("SAS", {"encoding"}),
    "xport": ("SAS", {"encoding"}),
    "r": ("R", {"encoding", "name"}),
}


def read_table(
    path: str | os.PathLike[str],
    *,
    encoding: str | None = None,
    sep: str | None = None,
    decimal: str | None = None,
    skiprows: int | None = None,
    skipfooter: int | None = None,
    names: Sequence[str] | None = None,
    as_text: str | Sequence[str] | None = None,
    na_values: Any = None,
    sheet: str | int | None = None,
    name: str | None = None,
    value_labels: bool = True,
) -> pd.DataFrame:
    """Read a table from CSV or other delimited text, xlsx, Parquet, Stata, SPSS, SAS or R.

    The encoding, the separator, the decimal mark and the header are found from the file, and
    codes keep their leading zeros. Whatever is guessed or skipped is reported in a
    `DataWarning`. Where the file is ambiguous, the error names the argument that settles it.

    Parameters
    ----------
    path : str or path
        A local file. Text may be compressed as .gz, .bz2 or .xz, or be alone in a .zip.
    encoding : str, optional
        Such as ``"cp1252"`` or ``"shift_jis"``.
    sep : str, optional
        The character between cells. ``" "`` stands for any run of spaces.
    decimal : {".", ","}, optional
        The decimal mark. The other one then groups thousands.
    skiprows : int, optional
        The number of lines above the header.
    skipfooter : int, optional
        The number of rows of notes below the table, not counting empty ones.
    names : list of str, optional
        The column names, for a table that has no header.
    as_text : str or list of str, optional
        Columns to keep exactly as written.
    na_values : value or list, optional
        Further cells that mean missing, such as ``-999`` or ``"n.c."``.
    sheet : str or int, optional
        The name or position (from 0) of a workbook's sheet.
    name : str, optional
        The data frame wanted from an R file that has several.
    value_labels : bool
        Whether labelled codes from Stata and SPSS become categories of their labels.

    Returns
    -------
    DataFrame
    """
    if not isinstance(path, str | os.PathLike):
        raise OptionError(f"`path` must be the name of a file, not a {type(path).__name__}.")
    if decimal not in (None, ".", ","):
        raise OptionError(f"decimal must be '.' or ',', not {decimal!r}.")
    for argument, number in (("skiprows", skiprows), ("skipfooter", skipfooter)):
        if number is not None and (not isinstance(number, Integral) or number < 0):
            raise OptionError(f"{argument} must be a number of rows, not {number!r}.")
    options = {
        "encoding": encoding,
        "sep": sep,
        "decimal": decimal,
        "skiprows": skiprows,
        "skipfooter": skipfooter,
        "names": names,
        "as_text": as_text,
        "na_values": na_values,
        "sheet": sheet,
        "name": name,
    }
    file = Path(path).expanduser()
    with file.open("rb") as stream:
        head = stream.read(16)
    try:
        return _read(file, _format_of(file, head), options, value_labels)
    except (ImportError, MemoryError, OptionError, Warning):
        raise
    except SAEError as error:
        raise DataError(f"Cannot read {file.name!r}. {error}") from None
    except Exception as error:
        # Each library has its own errors for a damaged file.
        raise DataError(
            f"Cannot read {file.name!r} ({type(error).__name__}: {error}). It may be damaged or "
            "cut short, or need encoding=. Save it again, as CSV if need be."
        ) from error


def _format_of(file: Path, head: bytes) -> str:
    """Trust the content before the name: many an ".xls" export is really text."""
    marked = (kind for signature, kind in _SIGNATURES.items() if head.startswith(signature))
    kind = next(marked, _SUFFIXES.get(file.suffix.lower(), "text"))
    if kind == "zip":
        with zipfile.ZipFile(file) as archive:
            members = archive.namelist()
        if "xl/workbook.xml" in members:
            return "xlsx"
        if not {"xl/workbook.bin", "content.xml"} & set(members):
            return "text"
    if kind in ("zip", "xls"):
        raise DataError(
            "It is an .xls, .xlsb, .ods or password-protected workbook. Save it as plain .xlsx."
        )
    return kind


def _unpacked(file: Path) -> bytes:
    raw = file.read_bytes()
    if not raw.startswith(b"PK\x03\x04"):
        return _UNPACK.get(file.suffix.lower(), bytes)(raw)
    with zipfile.ZipFile(io.BytesIO(raw)) as archive:
        members = [m for m in archive.namelist() if not m.endswith("/") and "__MACOSX" not in m]
        if len(members) != 1:
            raise DataError(f"It is an archive of {first_few(members)}. Unpack it, and read one.")
        return archive.read(members[0])


def _listed(values: Any) -> list[str]:
    if values is None:
        return []
    return [str(value) for value in (values if pd.api.types.is_list_like(values) else [values])]


def _read(file: Path, kind: str, options: dict[str, Any], value_labels: bool) -> pd.DataFrame:
    title, accepted = _FORMATS[kind]
    if unused := [
        key for key, value in options.items() if value is not None and key not in accepted
    ]:
        raise OptionError(f"{title} files take no {first_few(unused)}. Leave that out.")
    if kind in ("parquet", "feather"):
        require("pyarrow", "io")
        return pd.read_parquet(file) if kind == "parquet" else pd.read_feather(file)
    if kind == "r":
        return read_r(file, options["name"], options["encoding"], value_labels)
    if kind not in ("text", "xlsx"):
        return read_labelled(file, kind, options["encoding"], value_labels)
    skiprows, sep = options["skiprows"], options["sep"]
    if kind == "xlsx":
        grid = read_sheet(file.read_bytes(), options["sheet"], skiprows or 0)
    else:
        grid, sep = split_text(decode(_unpacked(file), options["encoding"]), sep, skiprows or 0)
    names, body = find_table(
        grid,
        sep=sep,
        find_header=skiprows is None,
        skipfooter=options["skipfooter"],
        names=options["names"],
    )
    return read_columns(
        names,
        body,
        sep=sep,
        decimal=options["decimal"],
        as_text=_listed(options["as_text"]),
        na_values=_listed(options["na_values"]),
    )
