"""The covariance structures: how G and Rᵢ depend on the J variance parameters ψ.

Σⱼ below is the derivative of Σᵢ = G + Rᵢ in ψⱼ. Arrays of blocks are (R, m, k, k), and zero in the
rows and columns of unobserved cells. ``params`` is (R, J).
"""

from __future__ import annotations

from abc import ABC, abstractmethod

import numpy as np

from saeformula.numerics.arrays import Array
from saeformula.numerics.covariance import symmetric_basis
from saeformula.numerics.linalg import matvec

_ALL = slice(None)
# How near ρ may come to the values at which the errors' covariance is singular.
_RHO_MARGIN = 1e-4


class Structure(ABC):
    """G = Σⱼ ψⱼ·``effect_slopes[j]``, and Rᵢ from the known ``sampling`` (m, k, k).

    ``scales`` (k,) is a typical standard deviation of each cell, which keeps tolerances free of
    units.
    """

    def __init__(self, observed: Array, sampling: Array, effect_slopes: Array, scales: Array):
        self.observed, self.effect_slopes, self.scales = observed, effect_slopes, scales
        self.pairs = observed[:, :, None] & observed[:, None, :]
        self.sampling = np.where(self.pairs, sampling, 0.0)
        self.m, self.k = observed.shape
        self.n_params = len(effect_slopes)
        self._padding = ~observed[:, :, None] * np.eye(self.k)

    def padded(self, blocks: Array) -> Array:
        """Give unobserved cells unit variance and no covariance, so that ``blocks`` invert."""
        return blocks if self.observed.all() else blocks * self.pairs + self._padding

    def effect_cov(self, params: Array) -> Array:
        """Return G, (R, k, k)."""
        return np.tensordot(params, self.effect_slopes, 1)

    def effect_root(self, params: Array) -> Array:
        """Return a matrix L with LL' = G, (R, k, k). G may be singular."""
        outer = np.outer(self.scales, self.scales)
        values, vectors = np.linalg.eigh(np.nan_to_num(self.effect_cov(params)) / outer)
        root = (vectors * np.sqrt(np.maximum(values, 0))[:, None, :]) @ vectors.swapaxes(1, 2)
        return self.scales[:, None] * root

    @abstractmethod
    def error_cov(self, params: Array, areas: Array | slice = _ALL) -> Array:
        """Return the Rᵢ; the replicate axis has length 1 if they are known."""

    @abstractmethod
    def errors(self, params: Array, noise: Array) -> Array:
        """Turn uncorrelated ``noise`` (R, m, k) of variance 1 into errors of covariance Rᵢ."""

    def error_slopes(self, params: Array, directions: Array, areas: Array) -> Array:
        """Return the derivatives of some Rᵢ at one ψ, along ``directions`` (d, J): (d, n, k, k)."""
        return np.zeros((1, len(areas), self.k, self.k))

    def error_curvature(self, params: Array, weights: Array, areas: Array) -> Array:
        """Return Σⱼₗ weightsⱼₗ·∂²Rᵢ/∂ψⱼ∂ψₗ at one ψ (J,), for some areas: (n, k, k)."""
        return np.zeros((len(areas), self.k, self.k))

    @abstractmethod
    def times_slopes(self, params: Array, vectors: Array) -> Array:
        """Return Σⱼuᵢ, (R, J, m, k), for ``vectors`` u (R, m, k)."""

    @abstractmethod
    def traces(self, params: Array, blocks: Array) -> Array:
        """Return Σᵢ tr(AᵢΣⱼ), (R, J), for symmetric ``blocks`` A."""

    @abstractmethod
    def pair_traces(self, params: Array, left: Array, right: Array) -> Array:
        """Return Σᵢ tr(AᵢΣⱼBᵢΣₗ), (R, J, J), for symmetric blocks A and B."""

    @abstractmethod
    def sandwiches(self, params: Array, columns: Array) -> Array:
        """Return Σᵢ Zᵢ'ΣⱼZᵢ, (R, J, p, p), for ``columns`` Z (R, m, k, p)."""

    def second_traces(self, params: Array, blocks: Array) -> Array:
        """Return Σᵢ tr(Aᵢ·∂²Σᵢ/∂ψⱼ∂ψₗ), (R, J, J)."""
        return np.zeros((len(blocks), self.n_params, self.n_params))


class Unstructured(Structure):
    """Any G, with ψ its upper triangle by rows; the Rᵢ are known."""

    def __init__(self, observed: Array, sampling: Array, scales: Array) -> None:
        super().__init__(observed, sampling, symmetric_basis(len(scales)), scales)
        self._flat_slopes = _flat(self.effect_slopes)
        self._error_root = np.linalg.cholesky(self.padded(self.sampling)) * self.pairs

    def error_cov(self, params: Array, areas: Array | slice = _ALL) -> Array:
        return self.sampling[None, areas]

    def errors(self, params: Array, noise: Array) -> Array:
        return matvec(self._error_root, noise)

    def times_slopes(self, params: Array, vectors: Array) -> Array:
        """Every area has the same slopes."""
        return vectors[:, None] @ self.effect_slopes

    def traces(self, params: Array, blocks: Array) -> Array:
        return np.ones(self.m) @ _flat(blocks) @ self._flat_slopes.T

    def pair_traces(self, params: Array, left: Array, right: Array) -> Array:
        """Sum the Kronecker products Aᵢ ⊗ Bᵢ first, so that nothing of size m·J is formed."""
        k = self.k
        products = (_flat(left).swapaxes(1, 2) @ _flat(right)).reshape(-1, k, k, k, k)
        kronecker = products.transpose(0, 2, 3, 1, 4).reshape(-1, k * k, k * k)
        return self._flat_slopes @ kronecker @ self._flat_slopes.T

    def sandwiches(self, params: Array, columns: Array) -> Array:
        flat, (k, p) = _flat(columns), columns.shape[2:]
        products = (flat.swapaxes(1, 2) @ flat).reshape(-1, k, p, k, p).swapaxes(2, 3)
        sums = self._flat_slopes @ products.reshape(-1, k * k, p * p)
        return sums.reshape(-1, self.n_params, p, p)


class Serial(Structure):
    """G = σv²·``pattern``, and errors whose correlations are ρ to the ``powers``; ψ = (σv², ρ).

    ``variances`` (m, k) are the sampling variances. ``powers`` (k, k) holds the lags for an
    autoregression, and is 1 off the diagonal for exchangeable errors.
    """

    def __init__(self, observed: Array, variances: Array, pattern: Array, powers: Array) -> None:
        self.error_sd = np.sqrt(np.where(observed, variances, 0.0))
        self.pattern, self.powers = pattern, powers
        lowest = -1 / (len(powers) - 1) if powers.max() == 1 else -1.0
        self.rho_bounds = (lowest * (1 - _RHO_MARGIN), 1 - _RHO_MARGIN)
        super().__init__(
            observed,
            self.error_sd[:, :, None] * self.error_sd[:, None, :],
            np.stack([pattern, np.zeros(pattern.shape)]),
            np.full(len(pattern), np.median(self.error_sd[observed])),
        )

    def correlation(self, rho: Array, order: int = 0) -> Array:
        """Return Q(ρ), or its derivative of the given order: (..., k, k)."""
        factor = np.prod([self.powers - step for step in range(order)], axis=0)
        return factor * rho[..., None, None] ** np.maximum(self.powers - order, 0)

    def error_cov(self, params: Array, areas: Array | slice = _ALL) -> Array:
        """Return √(DᵢₛDᵢₜ)·Qₛₜ(ρ)."""
        return self.sampling[areas] * self.correlation(params[:, 1])[:, None]

    def errors(self, params: Array, noise: Array) -> Array:
        """Correlate over all periods, and keep the observed ones."""
        root = np.linalg.cholesky(self.correlation(np.nan_to_num(params[:, 1])))
        return self.error_sd * (noise @ root.swapaxes(1, 2))

    def error_slopes(self, params: Array, directions: Array, areas: Array) -> Array:
        """Only ρ moves the errors."""
        slope = self.sampling[areas] * self.correlation(params[..., 1], 1)
        return directions[:, 1, None, None, None] * slope

    def error_curvature(self, params: Array, weights: Array, areas: Array) -> Array:
        """An autoregression is not linear in ρ."""
        return weights[1, 1] * self.sampling[areas] * self.correlation(params[..., 1], 2)

    def times_slopes(self, params: Array, vectors: Array) -> Array:
        """The slope in ρ is Q′ scaled on both sides by the standard errors."""
        by_rho = self.error_sd * ((self.error_sd * vectors) @ self.correlation(params[:, 1], 1))
        return np.stack([vectors @ self.pattern, by_rho], axis=1)

    def _rho_trace(self, params: Array, blocks: Array, order: int) -> Array:
        totals = np.einsum("rmab,mab->rab", blocks, self.sampling)
        return (totals * self.correlation(params[:, 1], order)).sum(axis=(1, 2))

    def traces(self, params: Array, blocks: Array) -> Array:
        by_variance = np.ones(self.m) @ _flat(blocks) @ self.pattern.ravel()
        return np.column_stack([by_variance, self._rho_trace(params, blocks, 1)])

    def pair_traces(self, params: Array, left: Array, right: Array) -> Array:
        """There are only two slopes, so multiply them out."""
        slope = self.sampling * self.correlation(params[:, 1], 1)[:, None]
        with_pattern = (left.reshape(-1, self.k) @ self.pattern).reshape(left.shape)
        first, second = (with_pattern, left @ slope), (self.pattern @ right, slope @ right)
        traces = [[np.einsum("rmab,rmab->r", a, b) for b in second] for a in first]
        return np.moveaxis(np.array(traces), 2, 0)

    def sandwiches(self, params: Array, columns: Array) -> Array:
        """Stack the areas' rows, so that each sum is one product."""
        scaled, slope = self.error_sd[..., None] * columns, self.correlation(params[:, 1], 1)
        sides = [(columns, self.pattern @ columns), (scaled, slope[:, None] @ scaled)]
        long = (len(columns), -1, columns.shape[3])
        return np.stack(
            [a.reshape(long).swapaxes(1, 2) @ b.reshape(long) for a, b in sides], axis=1
        )

    def second_traces(self, params: Array, blocks: Array) -> Array:
        """Only the second derivative in ρ is not zero."""
        return self._rho_trace(params, blocks, 2)[:, None, None] * np.diag([0.0, 1.0])


def _flat(blocks: Array) -> Array:
    return blocks.reshape(*blocks.shape[:-2], -1)
