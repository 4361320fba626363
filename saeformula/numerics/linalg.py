"""Batched and tall linear algebra."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from functools import cache, cached_property
from typing import Any

import numpy as np

from saeformula.numerics.arrays import Array, blocks

# After scaling each column to length 1, so that units do not matter.
_RANK_TOLERANCE = 1e-12
# The (m, p²) table of outer products pays off only while it is small.
_OUTER_CELLS = 2**21
# Up to this condition number of the scaled cross-products, their Cholesky factor keeps 13 digits.
_WELL_CONDITIONED = 500.0
# Up to this many rows, reflections cost less than checking that.
_FEW_ROWS = 1500


def stacked_factor(row_blocks: Iterable[Array], n_columns: int) -> Array:
    """Return the square upper-triangular R with R'R = A'A, for A given as blocks of rows."""
    factors: list[Any] = [np.zeros((n_columns, n_columns))]
    factors.extend(np.linalg.qr(block, mode="r") for block in row_blocks)
    return np.asarray(np.linalg.qr(np.vstack(factors), mode="r"))


def triangular_factor(matrix: Array) -> Array:
    """Return R of the QR decomposition of a tall matrix, in one cache-friendly pass."""
    return tall_factor(matrix.__getitem__, *matrix.shape)


def tall_factor(block: Callable[[slice], Array], n_rows: int, width: int) -> Array:
    """Return the upper-triangular R with R'R = A'A, where ``block(rows)`` gives rows of A.

    Cross-products cost a quarter of the reflections, and are used where they are as accurate.
    """
    parts = list(blocks(n_rows, width, max(2**15, 4 * width * width)))
    if n_rows > max(_FEW_ROWS, 4 * width):
        with np.errstate(all="ignore"):
            first = block(parts[0])
            gram = first.T @ first
            if len(parts) == 1 or _gram_factor(gram) is not None:
                for rows in map(block, parts[1:]):
                    gram += rows.T @ rows
                if (factor := _gram_factor(gram)) is not None:
                    return factor
    return stacked_factor(map(block, parts), width)


def _gram_factor(gram: Array) -> Array | None:
    """Return the Cholesky factor, in which columns of zeros stay zero; ``None`` if inaccurate."""
    used = np.flatnonzero(gram.any(axis=0))
    lengths = np.sqrt(gram.diagonal()[used])
    scaled = gram[np.ix_(used, used)] / lengths / lengths[:, None]
    if not len(used) or not np.isfinite(scaled).all() or lengths.min() < 1e-140:
        return None
    roots = np.linalg.eigvalsh(scaled)
    if roots[0] * _WELL_CONDITIONED < roots[-1]:
        return None
    factor = np.zeros(gram.shape)
    factor[np.ix_(used, used)] = np.linalg.cholesky(scaled).T * lengths
    return factor


def first_dependency(factor: Array) -> tuple[int, Array] | None:
    """Find the first column that is a combination of earlier ones, and those columns.

    ``factor`` is the triangular factor of the matrix. Returns ``None`` at full rank.
    """
    lengths = np.linalg.norm(factor, axis=0)
    scaled = factor / np.where(lengths > 0, lengths, 1.0)

    def singular(size: int) -> bool:
        return np.linalg.svd(scaled[:size, :size], compute_uv=False)[-1] < _RANK_TOLERANCE

    low, high = 0, len(factor)
    if not singular(high):
        return None
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (low, middle) if singular(middle) else (middle, high)
    combination = np.abs(np.linalg.svd(scaled[:high, :high])[2][-1])
    return high - 1, np.flatnonzero(combination[:-1] > 1e-9)


def orthonormal_basis(factor: Array) -> Array:
    """Return the (p, p) matrix T such that X T has orthonormal columns, from X's factor."""
    lengths = np.linalg.norm(factor, axis=0)
    return np.linalg.inv(factor / lengths) / lengths[:, None]


def matvec(matrices: Array, vectors: Array) -> Array:
    """Multiply (..., p, q) by (..., q), broadcasting the leading axes."""
    return np.einsum("...ij,...j->...i", matrices, vectors)


def trace_product(left: Array, right: Array) -> Array:
    """Return tr(left @ right) over the last two axes."""
    return np.einsum("...ij,...ji->...", left, right)


class RowProducts:
    """Weighted cross-products and quadratic forms of the fixed rows of ``x`` (m, p)."""

    def __init__(self, x: Array) -> None:
        self.x = x
        self.columns = np.ascontiguousarray(x.T)

    def _tabulates(self, n_batches: int) -> bool:
        return n_batches > 1 and self.x.size * self.x.shape[1] <= _OUTER_CELLS

    @cached_property
    def _table(self) -> Array:
        """The products of each column with itself and the earlier ones, (p(p + 1)/2, m)."""
        p, m = self.columns.shape
        table = np.empty((p * (p + 1) // 2, m))
        for j, column in enumerate(self.columns):
            np.multiply(self.columns[: j + 1], column, out=table[j * (j + 1) // 2 :][: j + 1])
        return table

    def gram(self, weights: Array) -> Array:
        """Return Σ wᵢ xᵢxᵢ', (..., p, p), for ``weights`` (..., m)."""
        m, p = self.x.shape
        if not self._tabulates(weights.size // m):
            return (self.columns * weights[..., None, :]) @ self.columns.T
        packed = weights.reshape(-1, m) @ self._table.T
        return packed.take(_packing(p)[0], axis=1).reshape(*weights.shape[:-1], p, p)

    def quadratic(self, matrices: Array) -> Array:
        """Return xᵢ'Mxᵢ, (..., m), for ``matrices`` (..., p, p)."""
        m, p = self.x.shape
        if not self._tabulates(matrices.size // (p * p)):
            return np.einsum("...ji,ji->...i", matrices @ self.columns, self.columns)
        _, lower, upper, share = _packing(p)
        flat = matrices.reshape(-1, p * p)
        packed = (flat.take(lower, axis=1) + flat.take(upper, axis=1)) * share
        return (packed @ self._table).reshape(*matrices.shape[:-2], m)


@cache
def _packing(p: int) -> tuple[Array, Array, Array, Array]:
    """Return each cell's place in the packed triangle, each place's two cells, and their share."""
    rows, columns = np.tril_indices(p)
    place = np.empty((p, p), dtype=np.intp)
    place[rows, columns] = place[columns, rows] = np.arange(len(rows))
    return place.ravel(), rows * p + columns, columns * p + rows, np.where(rows == columns, 0.5, 1)
