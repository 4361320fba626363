"""A population table in batches: from memory, a file, a folder of Parquet files, or Dask."""

from __future__ import annotations

import os
import sys
from collections.abc import Callable, Iterator, Sequence
from functools import lru_cache
from pathlib import Path
from typing import Any, TypeVar

import pandas as pd

from saeformula.errors import DataError
from saeformula.inputs import frames
from saeformula.inputs.files.table import FileTable

Result = TypeVar("Result")

BATCH_ROWS = 2**18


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
        return list(_file(source, table).names)
    frame = source._meta if is_dask(source) else frames.as_frame(source, table)
    return [*frame.columns, *(name for name in frame.index.names if name is not None)]


def unit_batches(
    source: Any, columns: Sequence[Any], table: str, text: Sequence[Any] = ()
) -> Iterator[pd.DataFrame]:
    """Yield the rows of a census in batches, none empty, that hold at least ``columns``.

    A file is read for those columns only. Its values are those of `read_table`, but that the
    columns ``text`` stay text even where they look like numbers.
    """
    if is_dask(source):
        for partition in partitions(source, columns, table):
            yield from split(partition.compute())
    elif is_path(source):
        wanted, start = _present(source, columns, table), 0
        for batch in _gathered(_file(source, table).batches(wanted, text, BATCH_ROWS)):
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


def _file(source: Any, table: str) -> FileTable:
    path = Path(source).expanduser().absolute()
    if not path.exists():
        raise DataError(
            f"`{table}` names {str(source)!r}, and there is no such file or folder. Check the "
            "path. For a pattern or remote storage, pass a Dask DataFrame."
        )
    files = sorted(path.rglob("*")) if path.is_dir() else [path]
    stamps = [(file, file.stat()) for file in files]
    state = tuple((file, s.st_ino, s.st_size, s.st_mtime_ns, s.st_ctime_ns) for file, s in stamps)
    return _opened(path, table, state)


@lru_cache(maxsize=2)
def _opened(path: Path, table: str, state: Any) -> FileTable:
    """Remember a file's form and types while its ``state`` lasts, as finding them takes a pass."""
    return FileTable(path, table)


def _gathered(parts: Iterator[pd.DataFrame]) -> Iterator[pd.DataFrame]:
    """Join small frames, since each batch has a fixed cost."""
    held: list[pd.DataFrame] = []
    for part in parts:
        held.append(part)
        if 2 * sum(map(len, held)) > BATCH_ROWS:
            yield pd.concat(held) if len(held) > 1 else part
            held = []
    if held:
        yield pd.concat(held)
