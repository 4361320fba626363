"""What the XML of an .xlsx or .ods sheet says beyond the values of its cells."""

from __future__ import annotations

import io
import posixpath
import re
import zipfile
from dataclasses import dataclass, field
from typing import Any
from xml.etree import ElementTree

from saeformula.inputs.files.grid import refuse_sparse

# A row and a column, from 0.
Place = tuple[int, int]
_CELL = re.compile(r"<(?:\w+:)?c( [^>]*)(?<!/)>(.*?)</(?:\w+:)?c>", re.DOTALL)
_REFERENCE = re.compile(r' r="([A-Z]+)(\d+)"')
_STYLE = re.compile(r' s="(\d+)"')
_VALUE = re.compile(r"<(?:\w+:)?v>([^<]+)")
_FORMULA = re.compile(r"<(?:\w+:)?f[ >/]")


@dataclass
class Markup:
    """The facts of a sheet that calamine does not report.

    Attributes
    ----------
    padded : dict
        The number of digits of each cell with a format such as 00000, which shows a code's zeros.
    errors : dict
        The cells that hold an error such as #DIV/0!.
    merged : list
        The first and last place of each merged range, in an .ods sheet.
    uncomputed : str
        A cell with a formula but no result, as programs other than spreadsheets write them.
    """

    padded: dict[Place, int] = field(default_factory=dict)
    errors: dict[Place, str] = field(default_factory=dict)
    merged: list[tuple[Place, Place]] = field(default_factory=list)
    uncomputed: str = ""


def find_markup(raw: bytes, sheet: str) -> Markup:
    """Look through a sheet, and refuse one whose few cells would span a huge grid."""
    if raw.startswith(b"PK"):
        with zipfile.ZipFile(io.BytesIO(raw)) as archive:
            if "xl/workbook.xml" in archive.namelist():
                return _excel(archive, sheet)
            if "content.xml" in archive.namelist():
                return _open_document(archive, sheet)
    return Markup()


def _attributes(node: Any) -> dict[str, str]:
    return {name.rpartition("}")[2]: value for name, value in node.attrib.items()}


def _found(archive: zipfile.ZipFile, member: str, path: str) -> list[dict[str, str]]:
    """Return the attributes of each element at ``path`` in a member that may be absent."""
    if member not in archive.namelist():
        return []
    return list(map(_attributes, ElementTree.fromstring(archive.read(member)).iterfind(path)))


def _excel(archive: zipfile.ZipFile, sheet: str) -> Markup:
    ids = {s["name"]: s["id"] for s in _found(archive, "xl/workbook.xml", ".//{*}sheet")}
    targets = {r["Id"]: r["Target"] for r in _found(archive, "xl/_rels/workbook.xml.rels", "*")}
    member = posixpath.normpath(posixpath.join("/xl", targets[ids[sheet]])).lstrip("/")
    formats = _found(archive, "xl/styles.xml", "{*}numFmts/*")
    zeros = {f["numFmtId"]: len(f["formatCode"]) for f in formats if set(f["formatCode"]) == {"0"}}
    styles = [
        zeros.get(s.get("numFmtId", "")) for s in _found(archive, "xl/styles.xml", "{*}cellXfs/*")
    ]
    digits = {str(number): size for number, size in enumerate(styles) if size}
    markup, columns = Markup(), dict[str, int]()
    n_rows = n_cells = 0
    for match in _CELL.finditer(archive.read(member).decode(errors="replace")):
        about, content = match.groups()
        if not (reference := _REFERENCE.search(about)):
            continue
        letters, row = reference[1], int(reference[2])
        if letters not in columns:
            columns[letters] = sum((ord(c) - 64) * 26**k for k, c in enumerate(letters[::-1]))
        place, n_rows, n_cells = (row - 1, columns[letters] - 1), max(n_rows, row), n_cells + 1
        if digits and (style := _STYLE.search(about)) and style[1] in digits:
            markup.padded[place] = digits[style[1]]
        if ' t="e"' in about and (error := _VALUE.search(content)):
            markup.errors[place] = error[1]
        elif _FORMULA.search(content) and ' t="str"' not in about and not _VALUE.search(content):
            markup.uncomputed = markup.uncomputed or f"{letters}{row}"
    refuse_sparse(n_rows, max(columns.values(), default=0), n_cells)
    return markup


def _open_document(archive: zipfile.ZipFile, sheet: str) -> Markup:
    markup, row, n_rows, width, n_cells = Markup(), 0, 0, 0, 0
    is_chosen = False
    with archive.open("content.xml") as stream:
        for event, node in ElementTree.iterparse(stream, ("start", "end")):
            if event == "start" and node.tag.endswith("}table"):
                is_chosen = _attributes(node).get("name") == sheet
            if event == "start" or not node.tag.endswith("}table-row"):
                continue
            if is_chosen:
                rows = range(row, row + int(_attributes(node).get("number-rows-repeated", 1)))
                if used := _open_document_row(node, rows, markup):
                    n_rows, width, n_cells = rows.stop, max(width, *used), n_cells + len(used)
                row = rows.stop
            node.clear()
    refuse_sparse(n_rows, width, n_cells)
    return markup


def _open_document_row(node: Any, rows: range, markup: Markup) -> list[int]:
    """Enter the cells of a row, and return where each run of filled ones ends."""
    columns, ends = range(0), []
    for cell in node:
        about, shown = _attributes(cell), "".join(cell.itertext()).strip()
        columns = range(columns.stop, columns.stop + int(about.get("number-columns-repeated", 1)))
        if "value-type" not in about:
            continue
        ends.append(columns.stop)
        if about["value-type"] == "float" and re.fullmatch(r"0\d+", shown):
            refuse_sparse(len(rows), len(columns), 1)
            markup.padded |= {(row, column): len(shown) for row in rows for column in columns}
        if (down := int(about.get("number-rows-spanned", 1))) > 1:
            across = int(about.get("number-columns-spanned", 1))
            last = rows.start + down - 1, columns.start + across - 1
            markup.merged.append(((rows.start, columns.start), last))
    return ends
