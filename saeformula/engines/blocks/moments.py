"""Moment estimators: quadratic forms of least-squares residuals, set to their exact means."""

from __future__ import annotations

import numpy as np

from saeformula.engines.blocks.structures import Serial, Unstructured
from saeformula.numerics.arrays import Array
from saeformula.numerics.covariance import psd_factor, upper_triangle
from saeformula.numerics.inverses import invert_positive
from saeformula.numerics.linalg import orthonormal_basis, triangular_factor
from saeformula.numerics.roots import find_roots


def _orthonormal(x: Array) -> Array:
    long = x.reshape(-1, x.shape[-1])
    return (long @ orthonormal_basis(triangular_factor(long))).reshape(x.shape)


def _residuals(q: Array, y: Array) -> Array:
    long_q, long_y = q.reshape(-1, q.shape[-1]), y.reshape(len(y), -1)
    return (long_y - long_y @ long_q @ long_q.T).reshape(y.shape)


class UnstructuredMoments:
    """Prasad and Rao's estimator, entry by entry, for responses with coefficients of their own.

    With Mₐ the residual projection of response a, E Σᵢ rᵢₐrᵢᵦ = Σᵢ (MₐMᵦ)ᵢᵢ(Ψ + Dᵢ)ₐᵦ. The solution
    is unbiased, and its negative eigenvalues are set to zero (Ito and Kubokawa 2021).
    """

    def __init__(self, structure: Unstructured, x: Array) -> None:
        self.structure, self._q = structure, _orthonormal(x)
        q, observed = self._q, structure.observed
        one_sided = (q**2).sum(axis=2)[:, :, None] * observed[:, None, :]
        weights = structure.pairs - one_sided - one_sided.swapaxes(1, 2)
        for a, b in np.ndindex(structure.k, structure.k):
            weights[:, a, b] += (q[:, a] @ (q[:, a].T @ q[:, b]) * q[:, b]).sum(axis=1)
        self.df = weights.sum(axis=0)
        self._from_errors = (weights * structure.sampling).sum(axis=0)

    def estimate(self, y: Array) -> Array:
        """Return ψ̂, (R, J)."""
        resid, scales = _residuals(self._q, y), self.structure.scales
        unbiased = (resid.swapaxes(1, 2) @ resid - self._from_errors) / self.df
        factor = scales[:, None] * psd_factor(unbiased / np.outer(scales, scales))
        return upper_triangle(factor @ factor.swapaxes(1, 2))

    def covariance(self, params: Array) -> Array:
        """Return the leading term of Cov ψ̂ at ``params`` (1, J), as (J, J)."""
        structure = self.structure
        marginal = structure.pairs * structure.effect_cov(params)[:, None] + structure.sampling
        slopes = np.tensordot(structure.effect_slopes, structure.pairs.sum(axis=0), 2)
        return 2 * structure.pair_traces(params, marginal, marginal)[0] / np.outer(slopes, slopes)


class SerialMoments:
    """Matches the squares, and the products at correlation ρ, of residuals weighted by 1/D.

    Both means are linear in σv² and polynomial in ρ. The residuals are not centred within an area,
    as that would bias ρ̂ by about −1/T however many areas there were.
    """

    def __init__(self, structure: Serial, x: Array) -> None:
        self.structure, observed = structure, structure.observed
        self._weight = np.divide(
            1, structure.error_sd, out=np.zeros(observed.shape), where=observed
        )
        self._q = q = _orthonormal(x * self._weight[..., None])
        self._forms = np.stack([np.eye(structure.k), structure.powers == 1])
        self._pattern = structure.pattern * self._weight[:, :, None] * self._weight[:, None, :]

        def between_projections(form: Array) -> Array:
            """Return the diagonal blocks of M·A·M, where M = I − QQ'."""
            formed = form @ q
            one_sided = formed @ q.swapaxes(1, 2)
            middle = q @ np.tensordot(q, formed, ((0, 1), (0, 1))) @ q.swapaxes(1, 2)
            return (form - one_sided - one_sided.swapaxes(1, 2) + middle) * structure.pairs

        blocks = np.stack([between_projections(form) for form in self._forms])
        self._by_variance = np.tensordot(blocks, self._pattern, 3)
        self._by_correlation = blocks.sum(axis=1)

    def _from_errors(self, rho: Array) -> Array:
        return np.einsum("rab,jab->rj", self.structure.correlation(rho), self._by_correlation)

    def _solve_rho(self, sums: Array, contrast: Array) -> Array:
        def excess(rho: Array, rows: Array) -> Array:
            return (sums[rows] - self._from_errors(rho)) @ contrast

        low, high = (np.full(len(sums), bound) for bound in self.structure.rho_bounds)
        at_low, at_high = (excess(bound, np.arange(len(sums))) for bound in (low, high))
        rho, rows = np.where(at_low <= 0, low, high), np.flatnonzero((at_low > 0) & (at_high < 0))
        bracket = (part[rows] for part in (low, high, at_low, at_high))
        rho[rows] = find_roots(lambda x, open_: excess(x, rows[open_]), *bracket, atol=1e-13)
        return rho

    def estimate(self, y: Array) -> Array:
        """Return (σ̂v², ρ̂), (R, 2). Where σ̂v² is cut to zero, ρ̂ is solved for again."""
        resid = _residuals(self._q, y * self._weight)
        sums = np.einsum("rab,jab->rj", resid.swapaxes(1, 2) @ resid, self._forms)
        by_squares, by_products = self._by_variance
        rho = self._solve_rho(sums, np.array([-by_products / by_squares, 1.0]))
        variance = (sums - self._from_errors(rho))[:, 0] / by_squares
        if (cut := variance < 0).any():
            rho[cut] = self._solve_rho(sums[cut], np.array([0.0, 1.0]))
        return np.column_stack([np.maximum(variance, 0), rho])

    def covariance(self, params: Array) -> Array:
        """Return the sandwich covariance of ψ̂ at ``params`` (1, 2), as (2, 2)."""
        structure, rho = self.structure, params[:, 1]
        marginal = params[0, 0] * self._pattern + structure.pairs * structure.correlation(rho)
        products = self._forms[:, None] @ marginal
        slopes = self._pattern, structure.pairs * structure.correlation(rho, 1)
        bread = np.einsum("jab,lmab->jl", self._forms, np.stack(slopes))
        meat = 2 * np.einsum("jmab,lmba->jl", products, products)
        return invert_positive(bread.T @ invert_positive(meat)[0] @ bread)[0]
