"""log|Q| = 2·log|I − ρW| and its derivative in ρ, by whichever exact route is the quickest."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np
from numpy.polynomial import chebyshev
from scipy import sparse

from saeformula.numerics.arrays import Array

# Up to this many areas, W's eigenvalues cost less than a factorisation at each ρ of a search.
_MOST_FOR_EIGENVALUES = 400
# With this share of all possible links the factors are full, and the eigenvalues cost less too.
_DENSE = 0.1
# The imaginary part of f(ρ + ih) is h·f'(ρ), with no difference to lose digits in.
_STEP = 1e-30
# In artanh ρ, log|Q| is analytic within π/4 of the real line. So on pieces of this width the
# polynomial through these nodes is exact to rounding.
_PIECE = 0.5
_NODES = chebyshev.chebpts2(17)


class Determinant:
    """For the non-negative ``weights`` W, and ``rho`` (R,) with |ρ|·`radius` < 1."""

    def __init__(self, weights: sparse.csr_array) -> None:
        self._weights, self._n = weights, weights.shape[0]
        self._pieces: dict[int, Array] = {}
        self._latest: dict[float, tuple[float, float]] = {}

    @cached_property
    def radius(self) -> float:
        """W's spectral radius if it exceeds 1, and else 1."""
        if self._weights.sum(axis=1).max() <= 1 + 1e-9:
            return 1.0
        return max(1.0, float(np.abs(self._eigenvalues).max()))

    def __call__(self, rho: Array, tabulated: bool = False) -> tuple[Array, Array]:
        """Return log|Q| and its derivative. ``tabulated`` pays where many ρ will follow."""
        if self._n > _MOST_FOR_EIGENVALUES and self._weights.nnz < _DENSE * self._n**2:
            return self._interpolated(rho) if tabulated else self._factorised(rho)
        roots = 1 - rho[:, None] * self._eigenvalues
        slopes = -2 * (self._eigenvalues / roots).real
        return 2 * np.log(np.abs(roots)).sum(axis=1), slopes.sum(axis=1)

    @cached_property
    def _eigenvalues(self) -> Array:
        return np.linalg.eigvals(self._weights.toarray())

    @cached_property
    def _ordered(self) -> sparse.csc_matrix:
        """W + iI in a fill-reducing order: the two parts of I − ρW on one pattern."""
        identity = sparse.eye_array(self._n)
        matrix = sparse.csc_matrix(identity - self._weights * (0.5 / self.radius))
        order = np.argsort(_eliminate(matrix, "MMD_AT_PLUS_A").perm_c)
        return sparse.csc_matrix((self._weights + 1j * identity)[order][:, order]).sorted_indices()

    def _factorised(self, rho: Array) -> tuple[Array, Array]:
        parts, matrix = self._ordered.data, self._ordered.copy()
        # A search comes back to the ρ that it has just left, when it moves the variance alone.
        found, wanted = dict(self._latest), rho.tolist()
        for value in set(wanted) - found.keys():
            matrix.data = parts.imag - complex(value, _STEP) * parts.real
            pivots = _eliminate(matrix, "NATURAL").U.diagonal()
            found[value] = np.log(pivots.real).sum(), (pivots.imag / pivots.real).sum()
        self._latest = {value: found[value] for value in wanted}
        values, slopes = np.transpose([found[value] for value in wanted])
        return 2 * values, 2 * slopes / _STEP

    def _interpolated(self, rho: Array) -> tuple[Array, Array]:
        pieces, shares = np.divmod(np.arctanh(rho * self.radius) / _PIECE, 1)
        series = np.array([self._piece(int(piece)) for piece in pieces])
        terms = chebyshev.chebvander(2 * shares - 1, len(_NODES) - 1)
        values, slopes = np.einsum("rjk,rk->jr", series, terms)
        return values, slopes

    def _piece(self, number: int) -> Array:
        """Return the Chebyshev series of log|Q| and of its derivative on one piece."""
        if number not in self._pieces:
            rho = np.tanh(_PIECE * (number + (_NODES + 1) / 2)) / self.radius
            values = np.column_stack(self._factorised(rho))
            self._pieces[number] = chebyshev.chebfit(_NODES, values, len(rho) - 1).T
        return self._pieces[number]


def _eliminate(matrix: sparse.csc_matrix, order: str) -> Any:
    """I − ρW is an H-matrix, so it needs no pivoting, and its pivots are positive."""
    from scipy.sparse.linalg import splu

    options = {"SymmetricMode": True, "Equil": False}
    return splu(matrix, order, diag_pivot_thresh=0, relax=1, panel_size=1, options=options)
