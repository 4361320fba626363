"""Turning a batch of census rows into cells, and finding the sampled units among them."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from saeformula.errors import DataError, first_few
from saeformula.inputs import frames, labels
from saeformula.inputs.design import Design
from saeformula.inputs.terms import complete_column
from saeformula.numerics.arrays import Array
from saeformula.numerics.targets import Rows
from saeformula.population.cells import Cells, distinct, row_keys

_GLIMPSE = 2**13


def read_weights(frame: pd.DataFrame, name: Any, table: str) -> Array:
    """Return the population weights in the column ``name``; ones if that is ``None``."""
    if name is None:
        return np.ones(len(frame))
    about = f"`pop_weights` (column {name!r} of `{table}`)"
    weights = frames.as_numbers(complete_column(frame, name, table), about)
    if (bad := ~(np.isfinite(weights) & (weights > 0))).any():
        raise DataError(
            f"{about} must be positive and finite, but is not in rows "
            f"{first_few(frame.index[bad])}. Correct the values, or drop those rows."
        )
    return weights


def read_domains(frame: pd.DataFrame, by: tuple[Any, ...], table: str) -> tuple[Array, pd.Index]:
    """Return each row's position among the distinct labels of the columns ``by``, and those."""
    return labels.code_areas([complete_column(frame, name, table) for name in by], sort=False)


def design_keys(rows: Rows) -> Array:
    """Hash each unit's covariates."""
    return row_keys([rows.offset, *rows.exog.T])


@dataclass(frozen=True)
class Batch:
    """The cells of one batch, numbered by its own ``areas`` and ``domains``.

    ``keys`` are their `design_keys`. The ``checksum``s of a table's batches add up, modulo 2⁶⁴,
    to a number that tells whether it has changed.
    """

    cells: Cells
    keys: Array
    areas: pd.Index
    domains: pd.Index
    checksum: int


@dataclass(frozen=True)
class Reader:
    """Reads the table named ``table``. ``by`` is empty where the domains are the areas."""

    design: Design
    table: str
    by: tuple[Any, ...]
    weights: Any
    text: tuple[Any, ...]

    @property
    def columns(self) -> list[Any]:
        """The columns that are read."""
        weights = [] if self.weights is None else [self.weights]
        return [*self.design.area_columns, *self.design.columns, *self.by, *weights]

    def __call__(self, frame: pd.DataFrame) -> Batch:
        """Check the rows of ``frame``, and merge those that are alike."""
        area, areas = self.design.areas(frame, self.table)
        domain, domains = read_domains(frame, self.by, self.table) if self.by else (area, areas)
        weights = read_weights(frame, self.weights, self.table)
        rows = self.design.rows(frame, self.table)
        designs = design_keys(rows)
        keys = designs if self.weights is None else row_keys([weights], designs)
        # Labels are hashed, not numbered, so that the checksum does not depend on the batches.
        checksum = int((keys * _odd_keys(areas)[area] * _odd_keys(domains)[domain]).sum())
        # With a continuous covariate there is nothing to merge, and looking is slow.
        glimpse = keys[:: max(1, len(keys) // _GLIMPSE)]
        if len(pd.unique(glimpse)) > 0.9 * len(glimpse):
            cells = Cells.of(domain, area, 1, weights, rows)
        else:
            codes, first = distinct(row_keys([domain * len(areas) + area], keys))
            counts, designs = np.bincount(codes), designs[first]
            cells = Cells.of(domain[first], area[first], counts, weights[first], rows[first])
        return Batch(cells, designs, areas, domains, checksum)


def _odd_keys(index: pd.Index) -> Array:
    return pd.util.hash_pandas_object(index).to_numpy() | np.uint64(1)


@dataclass(frozen=True)
class Linker:
    """Counts the census units that have the area, domain, weight and design of a sampled unit.

    ``keys`` are the distinct hashes of those four in the sample. ``domains`` is ``None`` if
    domains are not compared, and the weights are compared only ``by_weight``.
    """

    areas: pd.Index
    domains: pd.Index | None
    keys: pd.Index
    by_weight: bool

    def __call__(self, batch: Batch) -> tuple[Array, Array]:
        """Return positions in `keys`, and for each the count, Σw and Σw² of the units there."""
        cells = batch.cells
        area = _find(batch.areas, self.areas)[cells.area]
        domain = area if self.domains is None else _find(batch.domains, self.domains)[cells.domain]
        weight = [cells.weight] if self.by_weight else []
        found = self.keys.get_indexer(row_keys([area, domain, *weight], batch.keys))
        met = cells[np.flatnonzero(found >= 0)]
        return found[found >= 0], np.column_stack([met.count, met.mass, met.mass * met.weight])


def _find(found: pd.Index, known: pd.Index) -> Array:
    """Match as `labels.match_labels` does, which warns and refuses once all batches are read."""
    positions = known.get_indexer(found)
    if (positions < 0).any() and not (found.dtype.kind in "iu" and known.dtype.kind in "iu"):
        loose = {labels.label_key(label): k for k, label in enumerate(known.tolist())}
        others = found[positions < 0].tolist()
        positions[positions < 0] = [loose.get(labels.label_key(label), -1) for label in others]
    return positions
