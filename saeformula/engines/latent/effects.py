"""What a random term is: a design, a precision with its constraints, and a sampler."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from saeformula.numerics.arrays import Array, group_indicator
from saeformula.numerics.multifrontal import Factor, Pattern


class IntrinsicField:
    """The scaled intrinsic autoregression on a map with the symmetric 0/1 ``links``.

    Its covariance is the generalised inverse of the map's Laplacian. In each connected part it sums
    to zero, and its variances have geometric mean 1. An island is standard normal (Sørbye and Rue
    2014; Freni-Sterrantino, Ventrucci and Rue 2018).

    Attributes
    ----------
    precision : (n, n) sparse
    pinned : (n, n) sparse
        The same with one area of each part tied to zero, which makes it invertible.
    pins, parts : (P,), (P, n) sparse
        For each part of several areas, the pinned area and the flags of its areas.
    """

    def __init__(self, links: sparse.csr_array) -> None:
        self.links, self.n = links, links.shape[0]
        n_parts, self._part = connected_components(links, directed=False)
        self._sizes = np.bincount(self._part)
        firsts, degree = np.unique(self._part, return_index=True)[1], links.sum(axis=1)
        self._islands, pin = degree == 0, np.bincount(firsts, minlength=self.n)
        laplacian = sparse.csr_array(sparse.diags_array(degree + 1.0 * self._islands) - links)
        tie = sparse.diags_array(1.0 * pin * ~self._islands)
        self._pattern, self._members = Pattern(links), group_indicator(self._part, n_parts)
        self._factor = Factor(self._pattern, self._pattern.entries(laplacian + tie)[None])
        sums = self._factor.solve(np.ones((1, self.n, 1)))[0] / self._sizes[self._part, None]
        own = self._factor.inverse_entries()[0, self._pattern.diagonal]
        variances = np.where(self._islands, 1.0, own - (2 * sums - self._means(sums))[:, 0])
        self.scale = np.exp(self._means(np.log(variances)[:, None])[:, 0])
        self._trace = float((variances / self.scale).sum())
        self.precision = sparse.csr_array(sparse.diags_array(self.scale) @ laplacian)
        self.pinned = sparse.csr_array(self.precision + sparse.diags_array(self.scale) @ tie)
        self.pins, self.parts = firsts[self._sizes > 1], self._members.tocsr()[self._sizes > 1]

    def _means(self, values: Array) -> Array:
        return (self._members @ values / self._sizes[:, None])[self._part]

    def draw(self, size: int, rng: np.random.Generator) -> Array:
        """Draw fields, (n, size). Independent differences along the links have covariance L."""
        edges = sparse.triu(self.links).tocoo()
        steps = rng.standard_normal((edges.nnz, size))
        sources = (group_indicator(edges.row, self.n) - group_indicator(edges.col, self.n)) @ steps
        field = self._factor.solve(sources[None])[0]
        field -= self._means(field)
        field[self._islands] = rng.standard_normal((int(self._islands.sum()), size))
        return field / np.sqrt(self.scale)[:, None]

    @cached_property
    def distances(self) -> tuple[Array, Array]:
        """Shares φ from 0 to 1, and d(φ) = √Σ[φ(λ − 1) − log(1 + φ(λ − 1))] at each.

        The sum is over the positive eigenvalues λ of the covariance. It comes from sparse
        determinants, with Kirchhoff's theorem for the product of the Laplacian's eigenvalues.
        """
        shares = np.sin(np.linspace(0, np.pi / 2, 25)[1:]) ** 4
        precision, pinned = (self._pattern.entries(m) for m in (self.precision, self.pinned))
        mixed = np.outer(1 - shares, precision)
        mixed[:, self._pattern.diagonal] += shares[:, None]
        logs = Factor(self._pattern, np.vstack([pinned, mixed])).log_det
        product = logs[0] + np.log(self._sizes[self._sizes > 1] / self.scale[self.pins]).sum()
        gains = logs[1:] - len(self.pins) * np.log(shares) - product
        squares = shares * (self._trace - self.n + len(self.pins)) - gains
        return np.append(0.0, shares), np.append(0.0, np.sqrt(np.maximum(squares, 0)))


@dataclass(frozen=True)
class Effect:
    """One random term, with k coefficients for each of its levels.

    The coefficients of a level are L·b, with L lower triangular and b standard normal, or a
    ``field``. So a variance of zero is an ordinary value of L.

    Attributes
    ----------
    codes : (N,) int or None
        Each row's level. A spline has none: its levels are the columns of ``columns``.
    columns : (N, k) or None
        What the coefficients multiply; ``None`` for an intercept.
    """

    name: str
    n_levels: int
    codes: Array | None
    columns: Array | None = None
    field: IntrinsicField | None = None

    @property
    def k(self) -> int:
        """The number of coefficients that a level has."""
        return 1 if self.codes is None or self.columns is None else self.columns.shape[1]

    @property
    def size(self) -> int:
        """The number of all its coefficients."""
        return self.k * self.n_levels

    def values(self, column: int) -> Array | None:
        """Return what one coefficient multiplies, (N,); ``None`` stands for ones."""
        return None if self.columns is None else self.columns[:, column]
