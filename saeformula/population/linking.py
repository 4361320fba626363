"""Turning a batch of census rows into cells, and finding the sampled units among them."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd

from saeformula.errors import DataError, first_few
from saeformula.inputs import labels
from saeformula.numerics.arrays import Array
from saeformula.numerics.targets import Rows
from saeformula.population.cells import Cells, distinct, row_keys
from saeformula.population.reducer import Units

_GLIMPSE = 2**13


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


def merge_alike(units: Units) -> Batch:
    """Turn a batch into cells, in which units that are alike are held once."""
    (area, areas), (domain, domains) = units.area, units.domain
    weights, rows = units.weights, units.rows
    if not weights.all():
        raise DataError(
            f"`pop_weights` must be positive, but is zero in rows "
            f"{first_few(units.frame.index[weights == 0])}. Correct the values, or drop those rows."
        )
    designs = design_keys(rows)
    keys = row_keys([weights], designs) if units.is_weighted else designs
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
        area = find_labels(batch.areas, self.areas)[cells.area]
        domain = (
            area if self.domains is None else find_labels(batch.domains, self.domains)[cells.domain]
        )
        weight = [cells.weight] if self.by_weight else []
        found = self.keys.get_indexer(row_keys([area, domain, *weight], batch.keys))
        met = cells[np.flatnonzero(found >= 0)]
        return found[found >= 0], np.column_stack([met.count, met.mass, met.mass * met.weight])


def find_labels(found: pd.Index, known: pd.Index) -> Array:
    """Match as `labels.match_labels` does, which warns and refuses once all batches are read."""
    positions = known.get_indexer(found)
    if (positions < 0).any() and not (found.dtype.kind in "iu" and known.dtype.kind in "iu"):
        loose = {labels.label_key(label): k for k, label in enumerate(known.tolist())}
        others = found[positions < 0].tolist()
        positions[positions < 0] = [loose.get(labels.label_key(label), -1) for label in others]
    return positions
