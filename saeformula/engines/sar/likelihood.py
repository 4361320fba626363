"""The likelihood of a spatial model, its score and its best linear unbiased predictor.

With Δ the areas' pooled precisions, everything follows from the sparse M = Q + σv²Δ:

    log|V| = log|R| + log|M| − log|Q|,    Z'V⁻¹y = QM⁻¹Δȳ,    Var(v | y) = σv²M⁻¹.

None of these divides by σv² or subtracts large terms, so they hold from σv² = 0 upwards.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from saeformula.engines.sar.process import Autoregression
from saeformula.engines.sar.within import Periods
from saeformula.numerics.arrays import Array
from saeformula.numerics.linalg import matvec, trace_product


@dataclass(frozen=True)
class SarModel:
    """y = Xβ + v + u + e on a grid of n areas and T periods.

    ``x`` (n, T, p) has orthonormal columns, and zeros in the cells that were not observed. The
    parameters ψ are σv² and ρ, followed by those of ``within``. ``tabulated`` interpolates log|Q|,
    for the many refits of a bootstrap.
    """

    process: Autoregression
    within: Periods
    x: Array
    restricted: bool
    tabulated: bool = False

    @property
    def n_parameters(self) -> int:
        """The length of ψ."""
        return 2 + self.within.n_parameters

    def with_islands(self, extra: int) -> SarModel:
        """Return the model with ``extra`` more areas, unsampled and without neighbours."""
        variances = np.pad(self.within.variances, [(0, extra), (0, 0)], constant_values=np.nan)
        within = replace(self.within, variances=variances)
        x = np.pad(self.x, [(0, extra), (0, 0), (0, 0)])
        return SarModel(self.process.with_islands(extra), within, x, self.restricted)


class Solution:
    """The GLS fit of responses ``y`` (R, n, T) at parameters ``psi`` (R, k).

    With one row of ``psi``, all the responses share one factorisation.

    Attributes
    ----------
    smoothed : (R, n, p + 1)
        M⁻¹Δ times the pooled design and response. Times σv², it is their BLUP of v.
    beta, cov : (R, p), (R, p, p)
    """

    def __init__(self, model: SarModel, psi: Array, y: Array) -> None:
        self.model, self.psi, self.y = model, psi, y
        self.sigma2, self.rho = psi[:, 0], psi[:, 1]
        x = np.broadcast_to(model.x, (len(y), *model.x.shape))
        self.columns = np.concatenate([x, y[..., None]], axis=-1)
        self.pooled = pooled = model.within.pool(psi[:, 2:], self.columns)
        self.factor = model.process.factor(self.rho, self.sigma2[:, None] * pooled.precision)
        self.smoothed = self.factor.solve(pooled.precision[..., None] * pooled.means)
        self._weighted = model.process.precision_times(self.rho, self.smoothed)
        cross = pooled.cross + pooled.means.swapaxes(1, 2) @ self._weighted
        cross = (cross + cross.swapaxes(1, 2)) / 2
        self._gram = cross[:, :-1, :-1]
        self.cov = np.linalg.inv(self._gram)
        self.beta = matvec(self.cov, cross[:, :-1, -1])
        self._to_resid = np.column_stack([-self.beta, np.ones(len(self.beta))])
        self._rss = (cross[:, -1] * self._to_resid).sum(axis=1)

    @cached_property
    def _log_det_q(self) -> tuple[Array, Array]:
        return self.model.process.log_det(self.rho, self.model.tabulated)

    @cached_property
    def _inverse_entries(self) -> Array:
        return self.factor.inverse_entries()

    @property
    def inverse_diagonal(self) -> Array:
        """The diagonal of M⁻¹, (R, n)."""
        return self._inverse_entries[:, self.model.process.pattern.diagonal]

    def loglike(self, restricted: bool) -> Array:
        """Return the log-likelihood, the restricted one being that of the orthonormal design."""
        log_det = self.pooled.log_det + self.factor.log_det - self._log_det_q[0]
        df = self.model.within.observed.sum()
        if restricted:
            log_det, df = log_det + np.linalg.slogdet(self._gram)[1], df - self.beta.shape[1]
        return -(df * np.log(2 * np.pi) + log_det + self._rss) / 2

    def score(self) -> Array:
        """Return the derivatives of the model's log-likelihood in ψ, (R, k).

        Each is ½[y'PVⱼPy − tr(V⁻¹Vⱼ)], and REML adds ½tr(Cov(β̂)·X'V⁻¹VⱼV⁻¹X). One matrix of
        ``moments`` gathers the first and the last from the columns [X y].
        """
        model, process, pooled = self.model, self.model.process, self.pooled
        moments = self._to_resid[:, :, None] * self._to_resid[:, None, :]
        if model.restricted:
            moments[:, :-1, :-1] += self.cov
        mixed = self.smoothed @ moments
        by_variance = np.einsum("rnc,rnc->r", mixed, self._weighted)
        by_variance -= (self.inverse_diagonal * pooled.precision).sum(axis=1)
        sloped = process.slope_times(self.rho, self.smoothed)
        by_rho = -self.sigma2 * np.einsum("rnc,rnc->r", mixed, sloped)
        by_rho += self._log_det_q[1] - process.slope_trace(self.rho, self._inverse_entries)
        # Exactly zero where ρ has no effect, so that rounding cannot move it.
        scores = np.column_stack([by_variance, by_rho * (self.sigma2 > 0)])
        if model.within.n_parameters:
            scores = np.column_stack([scores, self._period_scores(moments)])
        return scores / 2

    def _period_scores(self, moments: Array) -> Array:
        pooled, whitened = self.pooled, self.whitened
        by_period = (len(whitened), whitened.shape[2], -1)
        left = (whitened @ moments[:, None]).swapaxes(1, 2).reshape(by_period)
        excess = left @ whitened.swapaxes(1, 2).reshape(by_period).swapaxes(1, 2)
        spatial = (self.sigma2[:, None] * self.inverse_diagonal)[..., None] * pooled.loading
        excess += spatial.swapaxes(1, 2) @ pooled.loading - pooled.inverse.sum(axis=1)
        slopes = self.model.within.covariance_slopes(self.psi[:, 2:])
        scores = trace_product(slopes, excess[:, None])
        scores[:, 1:] *= self.psi[:, 2:3]
        return scores

    @property
    def _spatial_parts(self) -> Array:
        return (self.sigma2[:, None, None] * self.smoothed)[:, :, None]

    @cached_property
    def whitened(self) -> Array:
        """V⁻¹[X y], (R, n, T, p + 1)."""
        return self.pooled.inverse @ (self.columns - self._spatial_parts)

    def whiten(self, columns: Array) -> Array:
        """Multiply other ``columns`` (R, n, T, c) by V⁻¹."""
        totals = (self.pooled.loading[..., None] * columns).sum(axis=2)
        spatial = self.sigma2[:, None, None] * self.factor.solve(totals)
        return self.pooled.inverse @ (columns - spatial[:, :, None])

    @cached_property
    def _period_covariance(self) -> Array:
        return self.model.within.covariance(self.psi[:, 2:])[:, None]

    @cached_property
    def random_parts(self) -> Array:
        """The BLUP of v + u from each of the columns [X y], (R, n, T, p + 1)."""
        if not self.model.within.n_parameters:
            return self._spatial_parts
        return self._spatial_parts + self._period_covariance @ self.whitened

    @property
    def area_effects(self) -> Array:
        """v̂, (R, n)."""
        return self.sigma2[:, None] * matvec(self.smoothed, self._to_resid)

    @property
    def cell_effects(self) -> Array:
        """v̂ + û, (R, n, T)."""
        return matvec(self.random_parts, self._to_resid[:, None])

    @property
    def leading_mse(self) -> Array:
        """g1 = Var(v + u | y), (R, n, T)."""
        spatial = (self.sigma2[:, None] * self.inverse_diagonal)[..., None]
        if not self.model.within.n_parameters:
            return spatial
        gamma = self._period_covariance
        gain = gamma @ self.pooled.inverse
        given_v = np.einsum("rntt->rnt", gamma) - (gain * gamma).sum(axis=-1)
        # The same for an observed cell, without the cancellation where Γ is far above D.
        observed = np.einsum("rntt->rnt", gain) * self.model.within.variances
        given_v = np.where(self.model.within.observed, observed, given_v)
        return spatial * (1 - gain.sum(axis=-1)) ** 2 + given_v
