"""A gradient-free sampler for a few dozen parameters, and its convergence diagnostics.

All chains step together, so the density is called on batches. The proposal is a preconditioned
Crank-Nicolson step about a fitted Student t: a long step is an independent draw from it, and a
short one a random walk.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri

from saeformula.numerics.arrays import Array

# Takes points (n, d). Returns their log prior and log-likelihood, (2, n).
Density = Callable[[Array], Array]

_DF = 6.0
_ACCEPTANCE = 0.3
_MOST_STAGES = 80


@dataclass
class _Proposal:
    """A t distribution's ``centre`` (d,) and scale ``factor`` (d, d), and a step ``size``."""

    centre: Array
    factor: Array
    size: float

    @classmethod
    def around(cls, points: Array, size: float) -> _Proposal:
        covariance = np.cov(points.T)
        covariance += np.diag(np.diag(covariance)) / len(points) + 1e-14 * np.eye(len(covariance))
        return cls(points.mean(axis=0), np.linalg.cholesky(covariance * (_DF - 1) / _DF), size)

    def __post_init__(self) -> None:
        self._whitener = np.linalg.inv(self.factor)

    def step(
        self, density: Density, points: Array, values: Array, heat: float, rng: np.random.Generator
    ) -> float:
        """Move ``points`` and their ``values`` in place, and return the share that moved."""
        n, d = points.shape
        white = (points - self.centre) @ self._whitener.T
        before = _DF + (white**2).sum(axis=1)
        # The t is a normal of random scale. Given that scale the step keeps the normal, so the
        # step is reversible for the t.
        scale = np.sqrt(before / rng.chisquare(_DF + d, n))
        size = np.minimum(self.size * np.exp(0.5 * rng.standard_normal(n)), 1.0)
        white = np.sqrt(1 - size**2)[:, None] * white
        white += (size * scale)[:, None] * rng.standard_normal((n, d))
        trial = self.centre + white @ self.factor.T
        found = density(trial)
        odds = (found[0] - values[0]) + heat * (found[1] - values[1])
        odds += (_DF + d) / 2 * np.log((_DF + (white**2).sum(axis=1)) / before)
        moved = odds > -rng.exponential(size=n)
        points[moved], values[:, moved] = trial[moved], found[:, moved]
        return float(moved.mean())

    def tune(self, acceptance: float, speed: float) -> None:
        self.size = min(self.size * np.exp(speed * (acceptance - _ACCEPTANCE)), 2.0)


def _next_heat(loglike: Array, heat: float) -> tuple[float, Array]:
    """Return the highest power of the likelihood that keeps half the particles, and weights."""
    for step in (1 - heat) * 0.7 ** np.arange(120):
        weights = np.exp(step * (loglike - loglike.max()))
        if weights.sum() ** 2 >= len(weights) / 2 * (weights @ weights):
            break
    return (1.0 if step == 1 - heat else heat + step), weights / weights.sum()


def sample(
    density: Density, particles: Array, n_chains: int, n_draws: int, rng: np.random.Generator
) -> Array:
    """Return ``n_draws`` from each of ``n_chains``, (n_draws, n_chains, d).

    ``particles`` (n, d) are draws from about the prior. They are led to the posterior by raising
    the likelihood's power from 0 to 1, and the chains start at some of them. The proposal adapts
    until then and through a warm-up of half as many draws again, and is fixed from there on.
    """
    values, heat, size = density(particles), 0.0, 0.5
    for _ in range(_MOST_STAGES):
        heat, weights = _next_heat(values[1], heat)
        marks = (rng.random() + np.arange(len(weights))) / len(weights)
        chosen = np.minimum(np.searchsorted(np.cumsum(weights), marks), len(weights) - 1)
        proposal = _Proposal.around(particles, size)
        particles, values = particles[chosen], values[:, chosen]
        for _ in range(4):
            proposal.tune(proposal.step(density, particles, values, heat, rng), 1.0)
        size = proposal.size
        if heat == 1:
            break

    chosen = rng.permutation(len(particles))[:n_chains]
    points, values, history = particles[chosen], values[:, chosen], [particles]
    for _ in range(3):
        proposal = _Proposal.around(np.concatenate(history), proposal.size)
        for _ in range(n_draws // 6):
            proposal.tune(proposal.step(density, points, values, 1.0, rng), 0.1)
            history.append(points.copy())
    proposal = _Proposal.around(np.concatenate(history), proposal.size)
    draws = np.empty((n_draws, *points.shape))
    for draw in draws:
        proposal.step(density, points, values, 1.0, rng)
        draw[:] = points
    return draws


def _normal_scores(chains: Array) -> Array:
    """Replace the draws (n, chains, k) by the normal scores of their mean ranks."""
    flat = chains.reshape(-1, chains.shape[-1])
    ranks = np.empty(flat.shape)
    for column, ordered, values in zip(ranks.T, np.sort(flat.T), flat.T, strict=True):
        column[:] = sum(np.searchsorted(ordered, values, side) for side in ("left", "right")) / 2
    return ndtri((ranks + 1 / 8) / (len(flat) + 1 / 4)).reshape(chains.shape)


def _variances(chains: Array) -> tuple[Array, Array]:
    """Return the variance within chains, and the pooled one."""
    within = chains.var(axis=0, ddof=1).mean(axis=0)
    return within, within * (1 - 1 / len(chains)) + chains.mean(axis=0).var(axis=0, ddof=1)


def convergence(draws: Array) -> tuple[Array, Array]:
    """Return R-hat and the bulk effective sample size of ``draws`` (n, chains, k), each (k,).

    Both use split chains and ranks, and R-hat is the larger for the draws and for their distances
    from the median (Vehtari, Gelman, Simpson, Carpenter and Bürkner 2021).
    """
    n = len(draws) // 2
    halves = np.concatenate([draws[:n], draws[-n:]], axis=1)
    scores = _normal_scores(halves)
    within, pooled = _variances(scores)
    folded = _variances(_normal_scores(np.abs(halves - np.median(halves, axis=(0, 1)))))
    with np.errstate(divide="ignore", invalid="ignore"):
        r_hat = np.sqrt(np.fmax(pooled / within, folded[1] / folded[0]))
        spectrum = np.abs(np.fft.rfft(scores - scores.mean(axis=0), 2 * n, axis=0)) ** 2
        covariances = np.fft.irfft(spectrum.mean(axis=1), axis=0)[: n - n % 2] / (n - 1)
        correlations = 1 - (within - covariances) / pooled
    # Geyer's initial monotone sequence.
    pairs = np.minimum.accumulate(np.maximum(correlations[::2] + correlations[1::2], 0), axis=0)
    return r_hat, n * halves.shape[1] / np.maximum(2 * pairs.sum(axis=0) - 1, 1)
