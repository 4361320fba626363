"""The array type, and operations on batches and on groups of rows."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterator
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

Array = NDArray[Any]
Replicated = TypeVar("Replicated")

# Temporaries of this many doubles stay in the processor's cache.
BLOCK_CELLS = 2**17


def blocks(length: int, width: int, cells: int = BLOCK_CELLS) -> Iterator[slice]:
    """Cut ``range(length)`` into slices of at most ``cells // width`` items."""
    step = max(1, cells // max(1, width))
    for start in range(0, length, step):
        yield slice(start, min(start + step, length))


def take(batch: Replicated, rows: Array | slice) -> Replicated:
    """Select replicates from a dataclass whose arrays all lead with the replicate axis.

    An array whose leading axis has length 1 is shared by all replicates, and is kept.
    """
    source: Any = batch
    changes: dict[str, Any] = {}
    for field in dataclasses.fields(source):
        value: Any = getattr(source, field.name)
        if isinstance(value, np.ndarray) and len(value) > 1:
            changes[field.name] = value[rows]
        elif dataclasses.is_dataclass(value):
            changes[field.name] = take(value, rows)
    return dataclasses.replace(source, **changes)


def group_indicator(codes: Array, n_groups: int, weights: Array | None = None) -> sparse.csc_array:
    """Return the sparse (n_groups, N) matrix whose product with rows gives their group sums."""
    values = np.ones(len(codes)) if weights is None else weights
    return sparse.csc_array(
        (values, codes, np.arange(len(codes) + 1)), shape=(n_groups, len(codes))
    )


def group_sums(values: Array, codes: Array, n_groups: int) -> Array:
    """Sum the rows of ``values`` (N,) or (N, k) by group."""
    if values.ndim == 1:
        return np.bincount(codes, values, n_groups)
    if values.flags.f_contiguous:
        sums = np.empty((n_groups, values.shape[1]))
        for column in range(values.shape[1]):
            sums[:, column] = np.bincount(codes, values[:, column], n_groups)
        return sums
    return group_indicator(codes, n_groups) @ values


def group_cross_products(values: Array, codes: Array, n_groups: int) -> Array:
    """Return each group's Σ v v', (n_groups, k, k), from rows ``values`` (N, k)."""
    indicator = group_indicator(codes, n_groups)
    return np.stack([indicator @ (values * column[:, None]) for column in values.T], axis=1)
