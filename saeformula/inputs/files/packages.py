"""The data files of Stata, SPSS, SAS and R."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from saeformula.errors import DataError, first_few
from saeformula.extras import require
from saeformula.inputs.files.grid import column_names
from saeformula.inputs.labels import factorize


def read_labelled(
    path: Path, kind: str, encoding: str | None, value_labels: bool, notes: list[str]
) -> pd.DataFrame:
    """Read a file of ``kind`` dta, sav, por, sas7bdat or xport. Declared missing codes are NaN."""
    reader = getattr(require("pyreadstat", "io"), f"read_{kind}")
    options = {"encoding": encoding} if encoding else {}
    frame, facts = reader(str(path), dates_as_pandas_datetime=True, **options)
    for name in frame.columns:
        column = frame[name]
        if facts.readstat_variable_types[name] == "string":
            frame[name] = column.mask(column == "")
        elif column.dtype == object and pd.api.types.infer_dtype(column) != "time":
            frame[name] = pd.to_numeric(column)
        if value_labels and name in facts.variable_value_labels:
            frame[name] = _labelled(frame[name], facts.variable_value_labels[name], notes)
    return frame


def _labelled(column: pd.Series, labels: Mapping[Any, str], notes: list[str]) -> pd.Series:
    """Replace codes by their labels, if each code has a label of its own."""
    codes = factorize(column.dropna(), sort=True)[1]
    known = {code: labels[code] for code in codes.tolist() if code in labels}
    if not known:
        return column
    if len(set(known.values())) == len(codes):
        return column.map(known).astype(pd.CategoricalDtype(list(known.values())))
    reason = "some values have no label" if len(known) < len(codes) else "some share a label"
    notes.append(
        f"Column {column.name!r} keeps its codes, since {reason}: {first_few(known.items())}. "
        "Replace any code that means missing with NaN. value_labels=False keeps all codes."
    )
    return column


@dataclass(frozen=True)
class _Haven:
    """A column that R's haven package imported from Stata or SPSS, with its labels."""

    values: Any
    attributes: Mapping[str, Any]

    def resolve(self, name: str, value_labels: bool, notes: list[str]) -> Any:
        """Treat it as `read_labelled` would have."""
        column = pd.Series(_bare(self.values), name=name)
        column = column.mask(column.isin(self.attributes.get("na_values", [])))
        if "na_range" in self.attributes:
            column = column.mask(column.between(*self.attributes["na_range"]))
        codes: Any = self.attributes.get("labels")
        if value_labels and hasattr(codes, "coords"):
            words = next(iter(codes.coords.values())).values.tolist()
            column = _labelled(column, dict(zip(codes.values.tolist(), words, strict=True)), notes)
        return column.array


def read_r(
    path: Path, name: str | None, encoding: str | None, value_labels: bool, notes: list[str]
) -> pd.DataFrame:
    """Read the data frame of an .rds file, or the one called ``name`` in an .rda file."""
    rdata = require("rdata", "io")

    constructors = {
        **rdata.conversion.DEFAULT_CLASS_MAP,
        "Date": lambda days, _: pd.to_datetime(_floats(days), unit="D"),
        "POSIXct": lambda seconds, _: pd.to_datetime(_floats(seconds), unit="s", utc=True),
        "integer64": lambda bits, _: _integer64(bits),
        "haven_labelled": _Haven,
        "factor": partial(_factor, ordered=False),
        "ordered": partial(_factor, ordered=True),
        "ts": lambda values, _: values,
    }
    with warnings.catch_warnings():
        # It reports each class, such as tibble's, that it reads as the class beneath.
        warnings.filterwarnings("ignore", "Missing constructor|Wrong extension|Unknown ")
        parsed = rdata.parser.parse_file(path)
        converter = rdata.conversion.SimpleConverter(constructors, default_encoding=encoding)

        def convert(node: Any) -> Any:
            return converter.convert(replace(parsed, object=node))

        # Only the chosen object is converted: a workspace may hold others that rdata cannot read.
        table = _choose_object(parsed.object, name)
        columns = list(_columns(table, convert))
        row_names = convert(dict(_pairs(table.attributes))["row.names"])
    names = column_names([name for name, _ in columns], notes, tidy=False)
    plain = {
        name: column.resolve(name, value_labels, notes) if isinstance(column, _Haven) else column
        for name, (_, column) in zip(names, columns, strict=True)
    }
    frame = rdata.conversion.dataframe_constructor(plain, {"row.names": row_names})
    if frame.index.equals(pd.RangeIndex(1, len(frame) + 1)):
        return frame.reset_index(drop=True)
    return frame.set_axis(np.asarray(frame.index).tolist())


def _columns(table: Any, convert: Callable[[Any], Any]) -> Iterator[tuple[str, Any]]:
    """Yield each column by position. One that is a matrix or a data frame gives several."""
    names = convert(dict(_pairs(table.attributes))["names"])
    for name, node in zip(map(str, names), table.value, strict=True):
        if _is_data_frame(node):
            yield from ((f"{name}.{inner}", column) for inner, column in _columns(node, convert))
            continue
        column = convert(node)
        values = _bare(column)
        if getattr(values, "ndim", 1) != 2:
            yield name, values
        elif values.shape[1] == 1:
            yield name, values[:, 0]
        else:
            inner = column[column.dims[1]].values if values is not column else None
            if inner is None or inner.dtype.kind != "U":
                inner = range(1, values.shape[1] + 1)
            yield from zip((f"{name}.{label}" for label in inner), values.T, strict=True)


def _bare(values: Any) -> Any:
    """Drop the names of a vector or matrix, by which pandas would align it."""
    return values.values if hasattr(values, "dims") else values


def _floats(values: Any) -> Any:
    return np.ma.filled(_bare(values).astype(float), np.nan)


def _factor(codes: Any, attributes: Mapping[str, Any], *, ordered: bool) -> pd.Categorical:
    """Read a factor, in which a level that is itself NA is missing."""
    levels = list(attributes["levels"])
    known = pd.Index([str(level) for level in levels if level is not None]).unique()
    positions = np.array([-1, *known.get_indexer(levels)])
    return pd.Categorical.from_codes(
        positions[np.nan_to_num(_floats(codes)).astype(int)], known, ordered
    )


def _integer64(bits: Any) -> Any:
    """Read bit64's integers, which R stores in the bits of doubles."""
    values = np.asarray(bits, dtype=np.float64).view(np.int64)
    return pd.arrays.IntegerArray(values, values == np.iinfo(np.int64).min)


def _pairs(node: Any) -> Iterator[tuple[str, Any]]:
    """Walk an R pairlist, such as a workspace or an object's attributes."""
    while node is not None and node.info.type.name == "LIST":
        symbol = node.tag.referenced_object or node.tag
        yield symbol.value.value.decode(errors="replace"), node.value[0]
        node = node.value[1]


def _is_data_frame(node: Any) -> bool:
    classes = dict(_pairs(node.attributes)).get("class")
    return classes is not None and any(word.value == b"data.frame" for word in classes.value)


def _data_frames(name: str, node: Any) -> Iterator[tuple[str, Any]]:
    """Yield the data frames in an object, named by their paths through lists, as in ``a$b``."""
    if _is_data_frame(node):
        yield name, node
    elif node.info.type.name == "VEC":
        names = dict(_pairs(node.attributes)).get("names")
        for position, part in enumerate(node.value):
            key = (names and names.value[position].value) or b"%d" % (position + 1)
            inner = key.decode(errors="replace")
            yield from _data_frames(f"{name}${inner}" if name else inner, part)


def _choose_object(root: Any, name: str | None) -> Any:
    if _is_data_frame(root):
        return root
    objects = dict(_pairs(root)) or {"": root}
    tables = dict(pair for key, node in objects.items() for pair in _data_frames(key, node))
    # A fitted model is a list with a data frame in it, and is no rival to a table beside it.
    outer = [key for key in tables if key in objects]
    if name is None and len(outer) == 1:
        return tables[outer[0]]
    if not tables:
        raise DataError("It holds no data frame. Save one from R, using as.data.frame().")
    if name in tables:
        return tables[name]
    if name is None and len(tables) == 1:
        return next(iter(tables.values()))
    problem = "It has several data frames" if name is None else f"It has no data frame {name!r}"
    raise DataError(f"{problem}. Pass one of {first_few(outer or tables, 20)} as name=.")
