"""A Parquet file, or a folder of them, with one type for each column."""

from __future__ import annotations

import re
from collections import defaultdict
from collections.abc import Collection, Iterator, Sequence
from pathlib import Path
from typing import Any
from urllib.parse import unquote

import pandas as pd

from saeformula.errors import DataError
from saeformula.extras import require

_PLAIN_INTEGER = re.compile(r"0|-?[1-9]\d{0,17}")
_NO_VALUE = ("__HIVE_DEFAULT_PARTITION__", "")


class ParquetTable:
    """Subfolders named ``district=12`` give a column, which is text if any name is a code."""

    def __init__(self, path: Path) -> None:
        self._arrow, self._datasets = require("pyarrow", "io"), require("pyarrow.dataset", "io")
        try:
            self._files = list(self._datasets.dataset(path, format="parquet").get_fragments())
            schemas = [file.physical_schema for file in self._files]
        except (self._arrow.ArrowException, OSError) as error:
            detail = str(error).strip().split("\n")[0]
            remedy = "A folder must hold Parquet files only" if path.is_dir() else "Save it again"
            raise DataError(
                f"It is damaged, or does not open as Parquet: {detail}. {remedy}."
            ) from None
        if not self._files:
            raise DataError("The folder holds no files. Check the path.")
        types: dict[str, dict[Any, None]] = defaultdict(dict)
        for field in (field for schema in schemas for field in schema):
            types[field.name][field.type] = None
        self._types = {name: self._common(list(found)) for name, found in types.items()}
        self._keys = [_partition(Path(file.path), path) for file in self._files]
        self._partitions = list(dict.fromkeys(name for keys in self._keys for name in keys))
        for name in [name for name in self._partitions if name not in types]:
            values = {keys.get(name) for keys in self._keys} - {None}
            is_number = all(_PLAIN_INTEGER.fullmatch(str(value)) for value in values)
            self._types[name] = self._arrow.int64() if is_number else self._arrow.string()
        self.names = [name for name in self._types if not name.startswith("__index_level_")]

    def _common(self, types: list[Any]) -> Any:
        """Return a type that holds the values of all ``types``; text if no other does."""
        arrow = self._arrow
        if len(types) == 1:
            return types[0]
        plain = [kind.value_type if arrow.types.is_dictionary(kind) else kind for kind in types]
        try:
            schemas = [arrow.schema([("column", kind)]) for kind in plain]
            return arrow.unify_schemas(schemas, promote_options="permissive").types[0]
        except arrow.ArrowException:
            return arrow.string()

    def _records(self, names: Sequence[str], text: Collection[str], n_rows: int) -> Iterator[Any]:
        """Read one row group at a time, as a whole scan runs ahead of a slow consumer."""
        arrow = self._arrow
        streamed = self._datasets.ParquetFragmentScanOptions(
            use_buffered_stream=True, buffer_size=2**20, pre_buffer=False
        )
        options = {"batch_size": n_rows, "batch_readahead": 1, "fragment_scan_options": streamed}
        labels = set(text) & set(self._partitions)
        types = {name: arrow.string() if name in labels else self._types[name] for name in names}
        for file, keys in zip(self._files, self._keys, strict=True):
            held = [name for name in names if name in file.physical_schema.names]
            for group in file.split_by_row_group():
                for record in group.to_batches(columns=held, **options):
                    columns = [
                        record[name].cast(kind)
                        if name in held
                        else arrow.repeat(arrow.scalar(keys.get(name)).cast(kind), len(record))
                        for name, kind in types.items()
                    ]
                    yield arrow.RecordBatch.from_arrays(columns, names=list(types))

    def batches(
        self, names: Sequence[str], text: Collection[str], n_rows: int
    ) -> Iterator[pd.DataFrame]:
        """Gather Arrow's record batches, which may be tiny, into frames."""
        held, n_held = [], 0
        for record in self._records(names, text, n_rows):
            held.append(record)
            n_held += record.num_rows
            if 2 * n_held > n_rows:
                yield self._arrow.Table.from_batches(held).to_pandas()
                held, n_held = [], 0
        if held:
            yield self._arrow.Table.from_batches(held).to_pandas()

    def read(self) -> pd.DataFrame:
        """Return the whole table."""
        schema = self._arrow.schema([(name, self._types[name]) for name in self.names])
        records = self._records(self.names, (), 2**20)
        return self._arrow.Table.from_batches(records, schema).to_pandas()


def _partition(file: Path, root: Path) -> dict[str, str | None]:
    """Return the names and values in the subfolders that lead to ``file``."""
    pairs = (part.split("=", 1) for part in file.relative_to(root).parts[:-1] if "=" in part)
    return {unquote(name): None if value in _NO_VALUE else unquote(value) for name, value in pairs}
