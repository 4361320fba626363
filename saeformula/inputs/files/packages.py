"""The data files of Stata, SPSS, SAS and R."""

from __future__ import annotations

import warnings
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from saeformula.errors import DataError, DataWarning, first_few, warn
from saeformula.extras import require
from saeformula.inputs.labels import factorize


def read_labelled(path: Path, kind: str, encoding: str | None, value_labels: bool) -> pd.DataFrame:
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
            frame[name] = _labelled(frame[name], facts.variable_value_labels[name])
    return frame


def _labelled(column: pd.Series, labels: Mapping[Any, str]) -> pd.Series:
    """Replace codes by their labels, if each code has a label of its own."""
    codes = factorize(column.dropna(), sort=True)[1]
    known = {code: labels[code] for code in codes.tolist() if code in labels}
    if not known:
        return column
    if len(set(known.values())) == len(codes):
        return column.map(known).astype(pd.CategoricalDtype(list(known.values())))
    reason = "some values have no label" if len(known) < len(codes) else "some share a label"
    warn(
        f"Column {column.name!r} keeps its codes, since {reason}: {first_few(known.items())}. "
        "Replace any code that means missing with NaN. value_labels=False keeps all codes.",
        DataWarning,
    )
    return column


@dataclass(frozen=True)
class _Haven:
    """A column that R's haven package imported from Stata or SPSS, with its labels."""

    values: Any
    attributes: Mapping[str, Any]

    def resolve(self, name: str, value_labels: bool) -> Any:
        """Treat it as `read_labelled` would have."""
        column = pd.Series(self.values, name=name)
        column = column.mask(column.isin(self.attributes.get("na_values", [])))
        if "na_range" in self.attributes:
            column = column.mask(column.between(*self.attributes["na_range"]))
        codes: Any = self.attributes.get("labels")
        if value_labels and hasattr(codes, "coords"):
            words = next(iter(codes.coords.values())).values.tolist()
            column = _labelled(column, dict(zip(codes.values.tolist(), words, strict=True)))
        return column.array


def read_r(path: Path, name: str | None, encoding: str | None, value_labels: bool) -> pd.DataFrame:
    """Read the data frame of an .rds file, or the one called ``name`` in an .rda file."""
    rdata = require("rdata", "io")

    def data_frame(columns: Mapping[str, Any], attributes: Mapping[str, Any]) -> pd.DataFrame:
        plain = {
            key: column.resolve(str(key), value_labels) if isinstance(column, _Haven) else column
            for key, column in columns.items()
        }
        return rdata.conversion.dataframe_constructor(plain, attributes)

    constructors = {
        **rdata.conversion.DEFAULT_CLASS_MAP,
        "Date": lambda days, _: pd.to_datetime(np.ma.filled(days.astype(float), np.nan), unit="D"),
        "POSIXct": lambda seconds, _: pd.to_datetime(seconds, unit="s", utc=True),
        "integer64": lambda bits, _: _integer64(bits),
        "haven_labelled": _Haven,
        "data.frame": data_frame,
    }
    with warnings.catch_warnings():
        # It reports each class, such as tibble's, that it reads as the class beneath.
        warnings.filterwarnings("ignore", "Missing constructor|Wrong extension|Unknown ")
        parsed = rdata.parser.parse_file(path)
        converter = rdata.conversion.SimpleConverter(constructors, default_encoding=encoding)
        # Only the chosen object is converted: a workspace may hold others that rdata cannot read.
        frame = converter.convert(replace(parsed, object=_choose_object(parsed.object, name)))
    frame.columns = [str(column) for column in frame.columns]
    if frame.index.equals(pd.RangeIndex(1, len(frame) + 1)):
        return frame.reset_index(drop=True)
    return frame.set_axis(np.asarray(frame.index).tolist())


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


def _choose_object(root: Any, name: str | None) -> Any:
    objects: dict[Any, Any] = dict(_pairs(root))
    objects = objects or {name: root}
    tables = {key: node for key, node in objects.items() if _is_data_frame(node)}
    if not tables:
        raise DataError("It holds no data frame. Save one from R, using as.data.frame().")
    if name in tables:
        return tables[name]
    if name is None and len(tables) == 1:
        return next(iter(tables.values()))
    problem = "It has several data frames" if name is None else f"It has no data frame {name!r}"
    raise DataError(f"{problem}. Pass one of {first_few(tables, 20)} as name=.")
