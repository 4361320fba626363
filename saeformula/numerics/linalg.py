"""Batched and tall linear algebra."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import numpy as np

from saeformula.numerics.arrays import Array, blocks

# After scaling each column to length 1, so that units do not matter.
_RANK_TOLERANCE = 1e-12
# The (m, p²) table of outer products pays off only while it is small.
_OUTER_CELLS = 2**21


def stacked_factor(row_blocks: Iterable[Array], n_columns: int) -> Array:
    """Return the square upper-triangular R with R'R = A'A, for A given as blocks of rows."""
    factors: list[Any] = [np.zeros((n_columns, n_columns))]
    factors.extend(np.linalg.qr(block, mode="r") for block in row_blocks)
    return np.asarray(np.linalg.qr(np.vstack(factors), mode="r"))


def triangular_factor(matrix: Array) -> Array:
    """Return R of the QR decomposition of a tall matrix, in one cache-friendly pass."""
    n_rows, width = matrix.shape
    cells = max(2**15, 4 * width * width)
    return stacked_factor((matrix[rows] for rows in blocks(n_rows, width, cells)), width)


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
        self._outer: Array | None = None

    def _table(self, n_batches: int) -> Array | None:
        m, p = self.x.shape
        if self._outer is None and n_batches > 1 and m * p * p <= _OUTER_CELLS:
            self._outer = (self.x[:, :, None] * self.x[:, None, :]).reshape(m, p * p)
        return self._outer if n_batches > 1 else None

    def gram(self, weights: Array) -> Array:
        """Return Σ wᵢ xᵢxᵢ', (..., p, p), for ``weights`` (..., m)."""
        m, p = self.x.shape
        table = self._table(weights.size // m)
        if table is None:
            return (self.x.T * weights[..., None, :]) @ self.x
        return (weights.reshape(-1, m) @ table).reshape(*weights.shape[:-1], p, p)

    def quadratic(self, matrices: Array) -> Array:
        """Return xᵢ'Mxᵢ, (..., m), for ``matrices`` (..., p, p)."""
        m, p = self.x.shape
        table = self._table(matrices.size // (p * p))
        if table is None:
            return np.einsum("...ij,ij->...i", self.x @ matrices, self.x)
        return (matrices.reshape(-1, p * p) @ table.T).reshape(*matrices.shape[:-2], m)
