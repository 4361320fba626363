"""The simultaneous autoregression v = ρWv + u on a map."""

from __future__ import annotations

from scipy import sparse

from saeformula.engines.sar.determinant import Determinant
from saeformula.numerics.arrays import Array
from saeformula.numerics.multifrontal import Factor, Pattern


class Autoregression:
    """Effects with covariance σ²Q⁻¹, where Q = (I − ρW)'(I − ρW) is sparse.

    ``rho`` is (R,) throughout, and ``columns`` (R, n, c); either may have R = 1.
    """

    def __init__(self, weights: sparse.csr_array) -> None:
        self.weights, self.n = weights, weights.shape[0]
        self._linear = sparse.csr_array(weights + weights.T)
        self._square = sparse.csr_array(weights.T @ weights)
        self.pattern = Pattern(self._linear + self._square)
        self._entries = self.pattern.entries(self._linear), self.pattern.entries(self._square)
        self._transposed = sparse.csr_array(weights.T)
        self.log_det = Determinant(weights)

    def with_islands(self, extra: int) -> Autoregression:
        """Return the process on a map with ``extra`` more areas, which have no neighbours."""
        weights = self.weights.copy()
        weights.resize((self.n + extra, self.n + extra))
        return Autoregression(weights)

    @property
    def radius(self) -> float:
        """The process needs |ρ|·radius < 1."""
        return self.log_det.radius

    def factor(self, rho: Array, diagonal: Array | None = None) -> Factor:
        """Factorise Q + diag(``diagonal``), for ``diagonal`` (R, n)."""
        linear, square = self._entries
        entries = rho[:, None] * (rho[:, None] * square - linear)
        entries[:, self.pattern.diagonal] += 1 if diagonal is None else 1 + diagonal
        return Factor(self.pattern, entries)

    def expansion(self, rho: float) -> tuple[Array, Array, Array]:
        """Return the (E,) entries of Q, of ∂Q/∂ρ and of ½·∂²Q/∂ρ²."""
        linear, square = self._entries
        entries = rho * (rho * square - linear)
        entries[self.pattern.diagonal] += 1
        return entries, 2 * rho * square - linear, square

    def slope_trace(self, rho: Array, entries: Array) -> Array:
        """Return tr(A·∂Q/∂ρ) for the symmetric matrices A with these ``entries`` (R, E)."""
        linear, square = (entries @ (self.pattern.multiplicity * part) for part in self._entries)
        return 2 * rho * square - linear

    def innovations(self, rho: Array, columns: Array) -> Array:
        """Multiply by I − ρW."""
        return columns - rho[:, None, None] * multiply(self.weights, columns)

    def precision_times(self, rho: Array, columns: Array) -> Array:
        """Multiply by Q."""
        inner = self.innovations(rho, columns)
        return inner - rho[:, None, None] * multiply(self._transposed, inner)

    def slope_times(self, rho: Array, columns: Array) -> Array:
        """Multiply by ∂Q/∂ρ."""
        square = multiply(self._square, columns)
        return 2 * rho[:, None, None] * square - multiply(self._linear, columns)

    def spread(self, rho: Array, innovations: Array) -> Array:
        """Return the effects (I − ρW)⁻¹u = Q⁻¹(I − ρW)'u, for ``innovations`` u (R, n)."""
        right = innovations - rho[:, None] * (self._transposed @ innovations.T).T
        return self.factor(rho).solve(right[..., None])[..., 0]


def multiply(matrix: sparse.sparray, columns: Array) -> Array:
    """Multiply each replicate's ``columns`` (R, n, c) by one sparse matrix."""
    size, n, width = columns.shape
    product = matrix @ columns.swapaxes(0, 1).reshape(n, -1)
    return product.reshape(n, size, width).swapaxes(0, 1)
