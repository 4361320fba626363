"""The likelihood when 1/σᵢ² ~ Gamma(τ1/2, rate τ2/2), so that each area is multivariate t.

Kubokawa, Sugasawa, Ghosh and Chaudhuri (2016). The parameters here are the scale s = τ2/τ1 and
the tail u = 1/τ1, in which equal variances are the ordinary boundary u = 0. An area adds

    −(n/2)·log(2πs) − ½·log(1 + nλ) + G(u) − (1 + nu)·log(1 + uQ/s)/(2u),

where G = log Γ((n + τ1)/2) − log Γ(τ1/2) − (n/2)·log(τ1/2), which is 0 at u = 0.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial

import numpy as np

from saeformula.engines.dispersion.gamma_constant import GammaConstant
from saeformula.engines.dispersion.likelihood import DispersionLikelihood, highest
from saeformula.engines.dispersion.statistics import AreaDesign, AreaSquares, DispersionFit, Forms
from saeformula.numerics.arrays import Array, blocks, take
from saeformula.numerics.covariance import Derivatives
from saeformula.numerics.optimize import maximise
from saeformula.numerics.special import Jet, log1p_ratio

# As for any t regression, the likelihood has spikes at τ1, s → 0 where β fits a few units
# exactly. A search that gets this far is in one, and has failed.
_HEAVIEST_TAIL = 10.0
# Below this the closed forms in u cancel.
_LIGHT_TAIL = 1e-3
_START_TAILS = (0.1, 0.5)
# Replicates are taken in parts whose temporaries fit in the cache, and reuse the same memory.
_PART_CELLS = 2**15


@dataclass(frozen=True)
class GammaFit(DispersionFit):
    """Adds the ``scale`` τ2/τ1 and the ``tail`` 1/τ1, each (R,)."""

    scale: Array
    tail: Array


def _log_kernel(tail: Array, q: Array, damped: Array) -> Jet:
    """Return log(1 + uq)/u and its two derivatives in u; ``damped`` is q/(1 + uq)."""
    inverse = 1 / np.maximum(tail, _LIGHT_TAIL)
    value = np.log1p(tail * q) * inverse
    slope = (damped - value) * inverse
    curvature = -(damped * damped + 2 * slope) * inverse
    light = tail[:, 0] < _LIGHT_TAIL
    if light.any():
        near = q[light]
        series = log1p_ratio(tail[light] * near)
        value[light], slope[light] = near * series[0], near**2 * series[1]
        curvature[light] = near**2 * near * series[2]
    return value, slope, curvature


class GammaLikelihood(DispersionLikelihood[GammaFit]):
    """Maximised by Newton's method over (β, λ, log s, u), with scoring steps far from the top."""

    def __init__(self, design: AreaDesign) -> None:
        super().__init__(design)
        self._sizes, self._n_of_size = np.unique(design.n, return_counts=True)
        self._gamma_terms = GammaConstant(design.n)

    def _coefficient_information(self, ratio: Array, scale: Array, tail: Array) -> Array:
        design, u = self.design, tail[:, None]
        weights = (1 + design.n * u) / (1 + (design.n + 2) * u) / scale[:, None]
        return design.gram(weights, design.mean_precision(ratio))

    def variance_information(self, ratio: Array, tail: Array, gamma: Jet | None = None) -> Array:
        """Return the expected information about (λ, log s, u), (R, 3, 3).

        It is the paper's Theorem 3.1 in these parameters. β is orthogonal to all three.
        """
        n, counts = self._sizes, self._n_of_size
        # The last entry is a difference of terms in 1/u, and smooth at u = 0.
        floored = np.maximum(tail, 1e-8)
        if gamma is None:
            gamma = self._gamma_terms(tail)
        u, precision = tail[:, None], 1 / (ratio[:, None] + 1 / n)
        kept = 1 / (1 + (n + 2) * u)
        shared = kept / (1 + n * u)
        information = np.empty((len(tail), 3, 3))
        information[:, 0, 0] = 0.5 * (precision**2 * (1 - 3 * u * kept)) @ counts
        information[:, 0, 1] = information[:, 1, 0] = 0.5 * (precision * kept) @ counts
        information[:, 0, 2] = information[:, 2, 0] = (precision * shared) @ counts
        information[:, 1, 1] = 0.5 * (n * kept) @ counts
        information[:, 1, 2] = information[:, 2, 1] = (n * shared) @ counts
        rest = 0.5 * (n * (n - 2 + n * (n + 2) * u) * shared) @ counts - 2 * gamma[1]
        at_zero = 0.5 * (n * (n + 6)) @ counts
        information[:, 2, 2] = np.where(tail < floored, at_zero, rest / floored - gamma[2])
        return information

    def derivatives(self, data: AreaSquares, point: Array) -> Derivatives:
        """Return the log-likelihood and its derivatives at (β − origin, λ, log s, u)."""
        size, width = point.shape
        ratio, log_scale, tail = point[:, -3:].T
        value, score, observed = (
            np.empty(size),
            np.empty(point.shape),
            np.empty((size, width, width)),
        )
        information = np.zeros(observed.shape)
        for part in blocks(size, self.design.replicate_cells, _PART_CELLS):
            value[part], score[part], observed[part] = self._area_terms(
                take(data, part), point[part]
            )
            information[part, :-3, :-3] = self._coefficient_information(
                ratio[part], np.exp(log_scale[part]), tail[part]
            )
        gamma = self._gamma_terms(tail)
        score[:, -1] += gamma[1]
        observed[:, -1, -1] -= gamma[2]
        information[:, -3:, -3:] = self.variance_information(ratio, tail, gamma)
        return Derivatives(value + gamma[0], score, information, observed)

    def _area_terms(self, data: AreaSquares, point: Array) -> tuple[Array, Array, Array]:
        """Return the log-likelihood less ΣG, its score, and minus its Hessian."""
        design, n, k = self.design, self.design.n, self.design.p + 1
        log_scale, tail = point[:, k:].T
        scale, u = np.exp(log_scale)[:, None], tail[:, None]
        forms = Forms(design, data, point[:, :k])
        q = forms.value / scale
        damping, power = 1 / (1 + u * q), 1 + n * u
        damped = q * damping
        weights = power * damping / scale
        kernel = _log_kernel(u, q, damped)
        dot = partial(np.einsum, "ri,ri->r")

        value = n.sum() * (np.log(2 * np.pi) + log_scale) + forms.log_det + dot(power, kernel[0])
        score = np.empty(point.shape)
        score[:, :k] = forms.score(weights)
        score[:, k] = 0.5 * (dot(power, damped) - n.sum())
        score[:, -1] = -0.5 * (kernel[0] @ n + dot(power, kernel[1]))

        by_scale, by_tail = weights * damping, (q - n) * damping**2
        right = np.empty((len(point), k + 2, design.m))
        np.multiply(forms.slopes, (-2 * u / scale * by_scale)[:, None], out=right[:, :k])
        right[:, k], right[:, -1] = by_scale, by_tail / scale
        observed = np.empty((len(point), k + 2, k + 2))
        observed[:, :k] = forms.slopes @ right.swapaxes(1, 2)
        observed[:, k:, :k] = observed[:, :k, k:].swapaxes(1, 2)
        observed[:, :k, :k] += forms.curvature(weights)
        observed[:, k, k] = 0.5 * dot(by_scale, forms.value)
        observed[:, k, -1] = observed[:, -1, k] = 0.5 * dot(by_tail, q)
        observed[:, -1, -1] = kernel[1] @ n + 0.5 * dot(power, kernel[2])
        return -0.5 * value, score, observed

    def _from(self, data: AreaSquares, ratio: Array, scale: Array, tail: Array | float) -> GammaFit:
        size, p = len(data.means), self.design.p
        start = np.zeros((size, p + 3))
        start[:, p], start[:, p + 1], start[:, p + 2] = ratio, np.log(scale), tail
        free = np.full(p, np.inf)
        found = maximise(
            lambda x, rows: self.derivatives(data if len(rows) == size else take(data, rows), x),
            start,
            lower=np.append(-free, [0.0, -np.inf, 0.0]),
            upper=np.append(free, [np.inf, np.inf, _HEAVIEST_TAIL]),
            max_step=np.append(free, [np.inf, 2.0, 1.0]),
            # Newton's last step, which is still taken, squares this.
            tolerance=1e-5,
        )
        ratio, log_scale, tail = found.x[:, p:].T
        converged = found.converged & (tail < _HEAVIEST_TAIL)
        beta = data.origin + found.x[:, :p]
        return GammaFit(beta, ratio, found.value, converged, np.exp(log_scale), tail)

    def climb(self, data: AreaSquares, start: GammaFit) -> GammaFit:
        """Climb from the parameters that generated the data."""
        return self._from(data, start.ratio, start.scale, start.tail)

    def search(self, data: AreaSquares, equal: DispersionFit, variance: Array) -> GammaFit:
        """Climb from equal variances, and from a light and a heavy tail.

        One wild area can give the fit with equal variances any λ, so the others start at λ = 1
        and at the median of the areas' variances.
        """
        data = self.design.residuals(data, equal.beta - data.origin)
        ratio = np.ones(len(variance))
        forms = data.squares + self.design.mean_precision(ratio) * data.means**2
        typical = np.maximum(np.median(forms / self.design.n, axis=1), 1e-12 * variance)
        others = [self._from(data, ratio, typical, tail) for tail in _START_TAILS]
        return highest([self._from(data, equal.ratio, variance, 0.0), *others])

    def covariance(self, fit: GammaFit) -> Array:
        return np.linalg.inv(self._coefficient_information(fit.ratio, fit.scale, fit.tail))

    def variance_covariance(self, fit: GammaFit) -> Array:
        """Return the covariance of the estimated (λ, log s, u), (R, 3, 3)."""
        return np.linalg.inv(self.variance_information(fit.ratio, fit.tail))

    def ratio_variance(self, fit: GammaFit) -> Array:
        """Return the paper's I^λλ."""
        return self.variance_covariance(fit)[:, 0, 0]
