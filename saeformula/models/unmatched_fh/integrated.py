"""The posterior of link(θ) in the unmatched model, with β and A integrated out.

A is summed over a grid. Given A, β is integrated by Laplace's method (Tierney and Kadane 1986), so
the other areas give each one a normal prior, which meets its own likelihood exactly.

The priors are proper, because the likelihood need not fall as a coefficient runs off to where the
link is flat: there every θ is zero to within its sampling error.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import ndtr, softmax

from saeformula.models.unmatched_fh.fit import LinkedAreas
from saeformula.numerics.arrays import Array, blocks
from saeformula.numerics.covariance import Derivatives
from saeformula.numerics.link_posterior import effect_quantiles, log_density
from saeformula.numerics.optimize import maximise
from saeformula.numerics.targets import at_positions

# The prior standard deviation of each whitened coefficient, on the link's scale.
_COEFFICIENT_SD = 2.5
# The prior of A is (1 + A) to minus this power: flat for any usual A, and proper.
_VARIANCE_TAIL = 1.5
_LARGEST_VARIANCE = 30.0
_N_NODES = 12
# A node this far below the best in log weight carries no mass.
_NEGLIGIBLE = 7.0
# With a relative standard error below this, A's error moves a 95% coverage by about 0.2%.
_KNOWN_WITHIN = 0.1
_SCORES = np.linspace(-4.5, 4.5, 19)


@dataclass(frozen=True)
class Nodes:
    """G values of A, and at each β's mode (G, p) and covariance (G, p, p).

    ``score`` and ``information`` (G, m) are each area's, about its own η. ``log_mass`` (G,) is the
    log-likelihood of A with β integrated out.
    """

    variance: Array
    beta: Array
    covariance: Array
    score: Array
    information: Array
    log_mass: Array


class IntegratedPosterior:
    """The posterior given ``y`` (m,). ``variance`` is an estimate of A, with its ``error``."""

    def __init__(self, areas: LinkedAreas, y: Array, variance: float, error: float) -> None:
        self.areas, self.y = areas, y
        self._known = variance if error < _KNOWN_WITHIN * variance else None
        linked, noise = areas.linearise(y[None])
        self._prior_mean = linked.mean() * areas.x.mean(axis=0)
        # The likelihood hardly changes over a smaller A than this.
        self._resolution = min(float((noise**-2.0).sum() ** -0.5), 0.1)

    def _given(self, variances: Array, start: Array) -> Nodes:
        """Integrate β out at each of ``variances`` (G,), searching from ``start`` (G, p)."""
        areas, precision = self.areas, np.eye(start.shape[1]) / _COEFFICIENT_SD**2

        def evaluate(beta: Array, rows: Array) -> tuple[Derivatives, Array, Array]:
            eta, variance = beta @ areas.x.T + areas.offset, variances[rows, None]
            value, first, second, *_ = log_density(areas.link, eta, variance, self.y, areas.error)
            gap = beta - self._prior_mean
            found = Derivatives(
                value.sum(axis=1) - (gap @ precision * gap).sum(axis=1) / 2,
                first @ areas.x - gap @ precision,
                areas.rows.gram(areas.linearised_information(eta, variance, first)) + precision,
                areas.rows.gram(-second) + precision,
            )
            return found, first, -second

        beta = maximise(lambda *at: evaluate(*at)[0], start, max_step=2.0, tolerance=1e-3).x
        found, score, information = evaluate(beta, np.arange(len(beta)))
        # Where the likelihood is convex, the posterior is still no wider than the prior.
        values, vectors = np.linalg.eigh(areas.rows.gram(information))
        values = np.maximum(values, 0) + 1 / _COEFFICIENT_SD**2
        covariance = vectors / values[:, None] @ vectors.swapaxes(1, 2)
        log_mass = found.value - np.log(values).sum(axis=1) / 2
        return Nodes(variances, beta, covariance, score, information, log_mass)

    @cached_property
    def grid(self) -> tuple[Nodes, Array]:
        """The nodes and their weights: a midpoint rule in log(A + c), narrowed to the mass."""
        start = self.areas.start(self.y[None])[:, :-1]
        if self._known is not None:
            return self._given(np.array([self._known]), start), np.ones(1)
        shift, start = self._resolution, np.repeat(start, _N_NODES, axis=0)
        low, high = np.log(shift), np.log(shift + _LARGEST_VARIANCE)
        while True:
            edges = np.linspace(low, high, _N_NODES + 1)
            t = (edges[1:] + edges[:-1]) / 2
            nodes = self._given(np.exp(t) - shift, start)
            log_weights = nodes.log_mass + t - _VARIANCE_TAIL * np.log1p(nodes.variance)
            heavy = np.flatnonzero(log_weights > log_weights.max() - _NEGLIGIBLE)
            if not len(heavy) or np.ptp(heavy) >= _N_NODES // 2:
                return nodes, softmax(log_weights)
            low, high = np.r_[low, t, high][[heavy[0], heavy[-1] + 2]]
            start = np.repeat(nodes.beta[[log_weights.argmax()]], _N_NODES, axis=0)

    def _priors(self, x: Array, slot: Array) -> tuple[Array, Array]:
        """Return the mean and variance (G, K) of x'β + v, given the other areas' data alone."""
        nodes = self.grid[0]
        leverage = np.einsum("gkp,kp->gk", x @ nodes.covariance, x)
        kept = 1 - at_positions(nodes.information, slot) * leverage
        widest = _COEFFICIENT_SD**2 * (x * x).sum(axis=1)
        spread = np.divide(
            leverage, kept, out=np.tile(widest, (len(kept), 1)), where=kept * widest > leverage
        )
        mean = nodes.beta @ x.T - spread * at_positions(nodes.score, slot)
        return mean, nodes.variance[:, None] + spread

    def quantiles(self, x: Array, offset: Array, slot: Array, z: float) -> Array:
        """Return the quantiles (3, K) of link(θ) at the normal scores −z, 0 and z.

        The targets have design rows ``x`` (K, p), and ``slot`` among the fitted areas, or -1.
        """
        scores, weights, found = np.union1d(_SCORES, [-z, z]), self.grid[1], []
        for part in blocks(len(x), 3 * len(weights) * len(scores)):
            mean, variance = self._priors(x[part], slot[part])
            mean += offset[part]
            y = at_positions(self.y, slot[part])
            error = at_positions(self.areas.error, slot[part], np.inf)
            each = effect_quantiles(self.areas.link, mean, variance, y, error, ndtr(scores), 4)
            found.append(_mixture_quantiles(mean + each, scores, weights, np.array([-z, 0, z])))
        return np.concatenate(found, axis=1)

    def regression(self, x: Array) -> tuple[Array, Array]:
        """Return the posterior mean and variance of x'β, for the rows ``x`` (K, p)."""
        nodes, weights = self.grid
        means = nodes.beta @ x.T
        within = np.einsum("gkp,kp->gk", x @ nodes.covariance, x)
        return weights @ means, weights @ (within + (means - weights @ means) ** 2)


def _mixture_quantiles(quantiles: Array, scores: Array, weights: Array, wanted: Array) -> Array:
    """Return a mixture's quantiles (n, K) at the normal scores ``wanted`` (n,), by bisection.

    Its G components have ``quantiles`` (L, G, K) at ``scores`` (L,), and are normal in between.
    """
    at = quantiles[np.searchsorted(scores, wanted)]
    low, high = at.min(axis=1), at.max(axis=1)
    widths = np.maximum(np.diff(quantiles, axis=0), 1e-100)[:, None]
    for _ in range(32 if len(weights) > 1 else 0):
        middle = (low + high) / 2
        passed = np.clip((middle[:, None] - quantiles[:-1, None]) / widths, 0, 1)
        level = weights @ ndtr(scores[0] + np.tensordot(np.diff(scores), passed, 1))
        below = level < ndtr(wanted)[:, None]
        low, high = np.where(below, middle, low), np.where(below, high, middle)
    return (low + high) / 2
