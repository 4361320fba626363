"""A population table in batches: from memory, a Parquet or CSV file, a folder, or Dask."""

from __future__ import annotations

import contextlib
import os
import sys
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any, TypeVar

import pandas as pd

from saeformula.errors import DataError
from saeformula.extras import require
from saeformula.inputs import frames

Result = TypeVar("Result")

BATCH_ROWS = 2**18
_PARQUET = (".parquet", ".parq", ".pq")
_TEXT = (".csv", ".tsv", ".txt")
_COMPRESSED = (".gz", ".bz2")
_MISSING_MARKS = ["", "NA", "N/A", "NaN", "nan", "NULL", "null"]


def is_path(source: Any) -> bool:
    """Tell whether ``source`` names a file or a folder."""
    return isinstance(source, str | os.PathLike)


def is_dask(source: Any) -> bool:
    """Tell whether ``source`` is a Dask DataFrame, without importing Dask."""
    module = sys.modules.get("dask.dataframe")
    return module is not None and isinstance(source, module.DataFrame)


def column_names(source: Any, table: str) -> list[Any]:
    """Return the columns of a table, and the named levels of its index."""
    if is_path(source):
        path = _existing(source, table)
        return _dataset(path, table).schema.names if _is_parquet(path) else _header(path, table)[0]
    frame = source._meta if is_dask(source) else frames.as_frame(source, table)
    return [*frame.columns, *(name for name in frame.index.names if name is not None)]


def unit_batches(
    source: Any, columns: Sequence[Any], table: str, text: Sequence[Any] = ()
) -> Iterator[pd.DataFrame]:
    """Yield the rows of a census in batches, none empty, that hold at least ``columns``.

    A file is read for those columns only. In a CSV file, the columns ``text`` are kept as they
    are written, so that the code 007 does not become 7.
    """
    if is_dask(source):
        for partition in partitions(source, columns, table):
            yield from split(partition.compute())
    elif is_path(source):
        path, wanted = _existing(source, table), _present(source, columns, table)
        start = 0
        for batch in _file_batches(path, wanted, table, text):
            # Messages then give a row's position in the file.
            yield from split(batch.set_axis(pd.RangeIndex(start, start + len(batch))))
            start += len(batch)
    else:
        yield from split(frames.as_frame(source, table))


def map_batches(
    function: Callable[[pd.DataFrame], Result],
    source: Any,
    columns: Sequence[Any],
    table: str,
    text: Sequence[Any] = (),
) -> Iterator[Result]:
    """Yield ``function`` of each of `unit_batches`. Dask runs it where the partition is."""
    if not is_dask(source):
        yield from map(function, unit_batches(source, columns, table, text))
        return
    import dask

    shared, apply = dask.delayed(function, traverse=False), dask.delayed(_each_batch)
    tasks = [apply(shared, part) for part in partitions(source, columns, table)]
    for results in dask.compute(*tasks):
        yield from results


def _each_batch(function: Callable[[pd.DataFrame], Result], frame: pd.DataFrame) -> list[Result]:
    return [function(batch) for batch in split(frame)]


def split(frame: pd.DataFrame) -> Iterator[pd.DataFrame]:
    """Cut a frame into batches, so that its design matrix is never held whole."""
    for start in range(0, len(frame), BATCH_ROWS):
        yield frame.iloc[start : start + BATCH_ROWS]


def partitions(source: Any, columns: Sequence[Any], table: str) -> list[Any]:
    """Return the delayed partitions of a Dask DataFrame, cut down to ``columns``."""
    wanted = _present(source, columns, table)
    return list(source[[name for name in wanted if name in source.columns]].to_delayed())


def _present(source: Any, columns: Sequence[Any], table: str) -> list[Any]:
    """Return the distinct ``columns``, refusing one that the table lacks before any is read."""
    empty = pd.DataFrame(columns=list(dict.fromkeys(column_names(source, table))))
    for name in columns:
        frames.get_column(empty, name, table)
    return list(dict.fromkeys(columns))


def _suffix(path: Path) -> str:
    return (path.with_suffix("") if path.suffix.lower() in _COMPRESSED else path).suffix.lower()


def _is_parquet(path: Path) -> bool:
    return path.is_dir() or path.suffix.lower() in _PARQUET


def _existing(source: Any, table: str) -> Path:
    path = Path(source).expanduser().absolute()
    if not path.exists():
        raise DataError(
            f"`{table}` names {str(source)!r}, and there is no such file or folder. Check the "
            "path. For a pattern or remote storage, pass a Dask DataFrame."
        )
    if not _is_parquet(path) and _suffix(path) not in _TEXT:
        raise DataError(
            f"`{table}` is read in batches from Parquet or CSV only, not from {path.name!r}. "
            "Load the file with sae.read_table, and pass the table."
        )
    return path


def _unreadable(path: Path, table: str, error: Exception) -> DataError:
    kind, remedy = (
        "CSV",
        "Save it as UTF-8 with a header and rows of one length, or load it with sae.read_table",
    )
    if _is_parquet(path):
        kind, remedy = "Parquet", "A folder must hold Parquet files only, with the same columns"
    detail = str(error).strip().split("\n")[0]
    return DataError(f"Cannot read `{table}` from {str(path)!r} as {kind}: {detail}. {remedy}.")


def _dataset(path: Path, table: str) -> Any:
    arrow, datasets = require("pyarrow", "io"), require("pyarrow.dataset", "io")
    try:
        dataset = datasets.dataset(path, format="parquet", partitioning="hive")
    except (arrow.ArrowException, OSError) as error:
        raise _unreadable(path, table, error) from None
    if not dataset.files:
        raise DataError(f"The folder {str(path)!r} of `{table}` holds no files. Check the path.")
    return dataset


def _parquet_records(path: Path, columns: list[Any], table: str) -> Iterator[Any]:
    """Read one row group at a time, as a whole scan runs ahead of a slow consumer."""
    dataset = _dataset(path, table)
    streamed = require("pyarrow.dataset", "io").ParquetFragmentScanOptions(
        use_buffered_stream=True, buffer_size=2**20, pre_buffer=False
    )
    options = {"batch_size": BATCH_ROWS, "batch_readahead": 1, "fragment_scan_options": streamed}
    for file in dataset.get_fragments():
        for group in file.split_by_row_group():
            yield from group.to_batches(dataset.schema, columns, **options)


def _header(path: Path, table: str) -> tuple[list[Any], str]:
    """Return the column names, and the separator that gives the most of them."""
    found = []
    for separator in ",;\t|":
        try:
            found.append((list(pd.read_csv(path, sep=separator, nrows=0).columns), separator))
        except (ValueError, OSError, EOFError) as error:
            raise _unreadable(path, table, error) from None
    return max(found, key=lambda header: len(header[0]))


def _text_records(path: Path, columns: list[Any], table: str) -> Iterator[Any]:
    """Read every value as text, since the first rows need not show a column's type."""
    csv = require("pyarrow.csv", "io")
    with csv.open_csv(
        path,
        parse_options=csv.ParseOptions(delimiter=_header(path, table)[1], newlines_in_values=True),
        convert_options=csv.ConvertOptions(
            include_columns=columns, column_types=dict.fromkeys(columns, "string")
        ),
    ) as reader:
        yield from reader


def _typed(column: Any) -> Any:
    """Convert a column of text to the first of integers, floats and flags that it holds."""
    arrow, compute = require("pyarrow", "io"), require("pyarrow.compute", "io")
    trimmed = compute.utf8_trim_whitespace(column)
    values = compute.if_else(compute.is_in(trimmed, arrow.array(_MISSING_MARKS)), None, trimmed)
    for kind in ("int64", "float64", "bool"):
        with contextlib.suppress(arrow.ArrowInvalid):
            # A cast that fails on every value is slow, so try a few first.
            values[:100].cast(kind)
            return values.cast(kind)
    return column


def _file_batches(
    path: Path, columns: list[Any], table: str, text: Sequence[Any]
) -> Iterator[pd.DataFrame]:
    """Gather Arrow's record batches, which may be tiny, into frames."""
    arrow, is_parquet = require("pyarrow", "io"), _is_parquet(path)

    def as_frame(records: list[Any]) -> pd.DataFrame:
        whole = arrow.Table.from_batches(records)
        if not is_parquet:
            whole = arrow.table({n: whole[n] if n in text else _typed(whole[n]) for n in columns})
        return whole.to_pandas(ignore_metadata=True)

    held, n_held = [], 0
    try:
        for record in (_parquet_records if is_parquet else _text_records)(path, columns, table):
            held.append(record)
            n_held += record.num_rows
            if 2 * n_held > BATCH_ROWS:
                yield as_frame(held)
                held, n_held = [], 0
        if held:
            yield as_frame(held)
    except (arrow.ArrowException, OSError) as error:
        raise _unreadable(path, table, error) from None
