"""Natural exponential families with a quadratic variance function, and their conjugate priors.

An area has a ``total`` (its count) out of a ``size`` n, and a rate μ. Given μ, total/n has mean μ
and variance Q(μ)/n. The conjugate prior of μ has mean m = h(η) and variance Q(m)/(ν − v₂), where
v₂ is the quadratic coefficient of Q. Everything is written in τ = 1/ν, so that no overdispersion
is the ordinary point τ = 0. Morris (1983); Ghosh and Maiti (2004).
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np
from scipy import special

from saeformula.numerics.arrays import Array
from saeformula.numerics.quadrature import gauss_hermite
from saeformula.numerics.special import log1p_ratio, log_rising

# Expectations over a count use this many of its values: all, or an even spread of them.
N_OUTCOMES = 160
# A prior or posterior narrower than this share of its mean is a point, for all purposes.
_SHARPEST = 1e-15


class Marginal(NamedTuple):
    """An area's marginal log-likelihood, less `Family.constant`, and its derivatives."""

    value: Array
    eta: Array
    tau: Array
    eta_eta: Array
    eta_tau: Array
    tau_tau: Array


class Family(ABC):
    """One sampling distribution with its canonical link. All methods broadcast."""

    name: str
    mixture_name: str
    size_meaning: str
    support: tuple[float, float]
    # Q(μ) = q₀ + q₁μ + v₂μ².
    q0: float
    q1: float
    v2: float

    def variance(self, mean: Array) -> Array:
        """Return Q(μ), which is also the slope of `mean`."""
        return self.q0 + mean * (self.q1 + self.v2 * mean)

    def variance_slope(self, mean: Array) -> Array:
        """Return Q'(μ)."""
        return self.q1 + 2 * self.v2 * mean

    @abstractmethod
    def mean(self, eta: Array) -> Array:
        """Return h(η), the inverse of `link`."""

    @abstractmethod
    def link(self, mean: Array) -> Array:
        """Return the natural parameter η."""

    @abstractmethod
    def constant(self, total: Array, size: Array) -> Array:
        """Return the part of the log-likelihood that is free of parameters."""

    @abstractmethod
    def marginal(self, total: Array, size: Array, eta: Array, tau: Array) -> Marginal:
        """Return the log-likelihood with the rate integrated over its conjugate prior."""

    @abstractmethod
    def outcomes(self, size: Array, eta: Array, tau: Array) -> tuple[Array, Array]:
        """Return totals (m, G) and weights that take expectations, from arguments (m, 1)."""

    @abstractmethod
    def draw_rates(self, mean: Array, tau: Array, rng: np.random.Generator) -> Array:
        """Draw from the prior. ``mean`` has the shape wanted."""

    @abstractmethod
    def draw_totals(self, size: Array, rate: Array, rng: np.random.Generator) -> Array:
        """Draw totals given the rates, which have the shape wanted."""

    @abstractmethod
    def tail(self, mean: Array, variance: Array, point: Array) -> Array:
        """Return P(μ > point) for the conjugate distribution with these moments."""

    @abstractmethod
    def quantile(self, mean: Array, variance: Array, level: Array | float) -> Array:
        """Return a quantile of the conjugate distribution with these moments."""

    @abstractmethod
    def exact_interval(self, total: Array, size: Array, alpha: float) -> tuple[Array, Array]:
        """Return the confidence interval for the rate from the area's own data."""


class CountFamily(Family):
    """A family whose totals are whole numbers."""

    q0, q1 = 0.0, 1.0

    @abstractmethod
    def cumulant(self, eta: Array) -> Array:
        """Return b(η). Given η the log-likelihood is total·η − n·b(η) + `constant`."""

    @abstractmethod
    def total_cdf(self, total: Array, size: Array, rate: Array) -> Array:
        """Return the probability of at most ``total``, given the rate."""

    def _weigh(self, points: Array, size: Array, eta: Array, tau: Array) -> tuple[Array, Array]:
        """Round ``points`` to counts, each standing for those that are nearest to it."""
        totals = np.round(points)
        padded = np.concatenate([totals[:, :1] - 1, totals, totals[:, -1:] + 1], axis=1)
        log_mass = self.marginal(totals, size, eta, tau).value + self.constant(totals, size)
        weights = (padded[:, 2:] - padded[:, :-2]) * np.exp(log_mass)
        return totals, weights / weights.sum(axis=1, keepdims=True)


class Poisson(CountFamily):
    """total ~ Poisson(nμ), with μ ~ Gamma(shape νm, rate ν)."""

    name, mixture_name, size_meaning = "poisson", "Poisson-gamma", "exposure or expected count"
    support, v2 = (0.0, np.inf), 0.0

    def variance(self, mean: Array) -> Array:
        return mean

    def mean(self, eta: Array) -> Array:
        return np.exp(eta)

    def link(self, mean: Array) -> Array:
        return np.log(mean)

    def cumulant(self, eta: Array) -> Array:
        return np.exp(eta)

    def constant(self, total: Array, size: Array) -> Array:
        return special.xlogy(total, size) - special.gammaln(total + 1)

    def marginal(self, total: Array, size: Array, eta: Array, tau: Array) -> Marginal:
        mean = np.exp(eta)
        inverse, excess, expected = 1 / mean, size * tau, size * mean
        u = tau * inverse
        rising, slope, curvature = log_rising(u, total)
        ratio, ratio_slope, ratio_curvature = log1p_ratio(excess)
        damped, thinned = size / (1 + excess), expected * ratio
        bend, drift = slope + u * curvature, size * expected * ratio_slope
        return Marginal(
            value=rising + total * (eta - excess * ratio) - thinned,
            eta=total - u * slope - thinned,
            tau=slope * inverse - total * damped - drift,
            eta_eta=u * bend - thinned,
            eta_tau=-(bend * inverse + drift),
            tau_tau=curvature * inverse**2
            + total * damped**2
            - size**2 * expected * ratio_curvature,
        )

    def outcomes(self, size: Array, eta: Array, tau: Array) -> tuple[Array, Array]:
        centre, scale = np.sqrt(size * np.exp(eta)), np.sqrt(1 + size * tau)
        # The square root of the count has a spread of about scale/2, whatever its mean.
        low, high = np.maximum(centre - 4 * scale, 0), centre + 5 * scale
        points = (low + (high - low) * np.linspace(0, 1, N_OUTCOMES)) ** 2
        return self._weigh(points, size, eta, tau)

    def draw_rates(self, mean: Array, tau: Array, rng: np.random.Generator) -> Array:
        scale = np.maximum(tau, _SHARPEST * mean + np.finfo(float).tiny)
        return np.where(tau > 0, rng.gamma(mean / scale, scale), mean)

    def draw_totals(self, size: Array, rate: Array, rng: np.random.Generator) -> Array:
        return rng.poisson(size * rate).astype(float)

    def _shape_and_scale(self, mean: Array, variance: Array) -> tuple[Array, Array]:
        mean = np.maximum(mean, 1e-150)
        scale = np.maximum(variance / mean, _SHARPEST * mean)
        return mean / scale, scale

    def tail(self, mean: Array, variance: Array, point: Array) -> Array:
        shape, scale = self._shape_and_scale(mean, variance)
        return special.gammaincc(shape, np.maximum(point, 0) / scale)

    def quantile(self, mean: Array, variance: Array, level: Array | float) -> Array:
        shape, scale = self._shape_and_scale(mean, variance)
        return special.gammaincinv(shape, level) * scale

    def exact_interval(self, total: Array, size: Array, alpha: float) -> tuple[Array, Array]:
        """Garwood (1936)."""
        lower = np.where(total == 0, 0.0, special.gammaincinv(total, alpha / 2))
        return lower / size, special.gammainccinv(total + 1, alpha / 2) / size

    def total_cdf(self, total: Array, size: Array, rate: Array) -> Array:
        return special.gammaincc(total + 1, size * rate)


class Binomial(CountFamily):
    """total ~ Binomial(n, μ), with μ ~ Beta(νm, ν(1 − m))."""

    name, mixture_name, size_meaning = "binomial", "beta-binomial", "number of trials"
    support, v2 = (0.0, 1.0), -1.0

    def mean(self, eta: Array) -> Array:
        return 1 / (1 + np.exp(np.minimum(-eta, 700.0)))

    def link(self, mean: Array) -> Array:
        return special.logit(mean)

    def cumulant(self, eta: Array) -> Array:
        return np.maximum(np.log1p(np.exp(np.minimum(eta, 700.0))), eta)

    def constant(self, total: Array, size: Array) -> Array:
        return -np.log1p(size) - special.betaln(total + 1, size - total + 1)

    def marginal(self, total: Array, size: Array, eta: Array, tau: Array) -> Marginal:
        odds = np.exp(eta)
        # Successes and failures enter alike, each through its own probability.
        inverse_no = 1 + odds
        inverse_yes, no = inverse_no / odds, 1 / inverse_no
        yes, rest = odds * no, size - total
        u_yes, u_no = tau * inverse_yes, tau * inverse_no
        hits, misses, trials = (
            log_rising(u_yes, total),
            log_rising(u_no, rest),
            log_rising(tau, size),
        )
        kept_yes, kept_no = total - u_yes * hits[1], rest - u_no * misses[1]
        bend_yes, bend_no = hits[1] + u_yes * hits[2], misses[1] + u_no * misses[2]
        return Marginal(
            value=hits[0] + misses[0] - trials[0] + total * eta - size * np.log1p(odds),
            eta=no * kept_yes - yes * kept_no,
            tau=hits[1] * inverse_yes + misses[1] * inverse_no - trials[1],
            eta_eta=no**2 * u_yes * bend_yes
            + yes**2 * u_no * bend_no
            - yes * no * (kept_yes + kept_no),
            eta_tau=bend_no * odds - bend_yes / odds,
            tau_tau=hits[2] * inverse_yes**2 + misses[2] * inverse_no**2 - trials[2],
        )

    def outcomes(self, size: Array, eta: Array, tau: Array) -> tuple[Array, Array]:
        centre = np.arcsin(np.sqrt(special.expit(eta)))
        reach = 5 * np.sqrt((1 / size + tau) / (1 + tau))
        low, high = np.maximum(centre - reach, 0), np.minimum(centre + reach, np.pi / 2)
        points = size * np.sin(low + (high - low) * np.linspace(0, 1, N_OUTCOMES)) ** 2
        return self._weigh(points, size, eta, tau)

    def draw_rates(self, mean: Array, tau: Array, rng: np.random.Generator) -> Array:
        nu, tiny = 1 / np.maximum(tau, _SHARPEST), np.finfo(float).tiny
        return np.where(tau > 0, rng.beta(nu * mean + tiny, nu * (1 - mean) + tiny), mean)

    def draw_totals(self, size: Array, rate: Array, rng: np.random.Generator) -> Array:
        return rng.binomial(size.astype(np.int64), rate).astype(float)

    def _shapes(self, mean: Array, variance: Array) -> tuple[Array, Array]:
        mean = np.clip(mean, 1e-150, 1 - _SHARPEST)
        most = mean * (1 - mean)
        # No proportion varies by more than `most`, which an estimated MSE can exceed.
        nu = np.maximum(most / np.maximum(variance, _SHARPEST * most**2) - 1, 1e-3)
        return nu * mean, nu * (1 - mean)

    def tail(self, mean: Array, variance: Array, point: Array) -> Array:
        return 1 - special.betainc(*self._shapes(mean, variance), np.clip(point, 0, 1))

    def quantile(self, mean: Array, variance: Array, level: Array | float) -> Array:
        # scipy's inverse is slow or fails for huge shapes, where the normal limit is exact.
        a, b = self._shapes(mean, variance)
        sharp = np.minimum(a, b) > 1e9
        exact = special.betaincinv(np.where(sharp, 1.0, a), np.where(sharp, 1.0, b), level)
        return np.where(sharp, mean + np.sqrt(variance) * special.ndtri(level), exact)

    def exact_interval(self, total: Array, size: Array, alpha: float) -> tuple[Array, Array]:
        """Clopper and Pearson (1934)."""
        lower = special.betaincinv(total, size - total + 1, alpha / 2)
        upper = special.betaincinv(total + 1, size - total, 1 - alpha / 2)
        return np.where(total == 0, 0.0, lower), np.where(total == size, 1.0, upper)

    def total_cdf(self, total: Array, size: Array, rate: Array) -> Array:
        return np.where(total >= size, 1.0, 1 - special.betainc(total + 1, size - total, rate))


class Gaussian(Family):
    """total/n ~ N(μ, 1/n), with μ ~ N(m, 1/ν): the Fay-Herriot model."""

    name, mixture_name, size_meaning = "gaussian", "normal", "precision, 1/variance"
    support, q0, q1, v2 = (-np.inf, np.inf), 1.0, 0.0, 0.0

    def mean(self, eta: Array) -> Array:
        return eta

    def link(self, mean: Array) -> Array:
        return mean

    def constant(self, total: Array, size: Array) -> Array:
        return np.log(size / (2 * np.pi)) / 2

    def marginal(self, total: Array, size: Array, eta: Array, tau: Array) -> Marginal:
        resid, precision = total / size - eta, size / (1 + size * tau)
        score = precision * resid
        return Marginal(
            value=-(np.log1p(size * tau) + score * resid) / 2,
            eta=score,
            tau=(score**2 - precision) / 2,
            eta_eta=np.broadcast_to(-precision, score.shape),
            eta_tau=-precision * score,
            tau_tau=precision * (precision / 2 - score**2),
        )

    def outcomes(self, size: Array, eta: Array, tau: Array) -> tuple[Array, Array]:
        nodes, weights = gauss_hermite(4)
        return size * (eta + np.sqrt(tau + 1 / size) * nodes), weights

    def draw_rates(self, mean: Array, tau: Array, rng: np.random.Generator) -> Array:
        return rng.normal(mean, np.sqrt(tau))

    def draw_totals(self, size: Array, rate: Array, rng: np.random.Generator) -> Array:
        return rng.normal(size * rate, np.sqrt(size))

    def tail(self, mean: Array, variance: Array, point: Array) -> Array:
        return special.ndtr((mean - point) / np.sqrt(variance))

    def quantile(self, mean: Array, variance: Array, level: Array | float) -> Array:
        return mean + np.sqrt(variance) * special.ndtri(level)

    def exact_interval(self, total: Array, size: Array, alpha: float) -> tuple[Array, Array]:
        half_width = -special.ndtri(alpha / 2) / np.sqrt(size)
        return total / size - half_width, total / size + half_width


COUNT_FAMILIES: dict[str, CountFamily] = {"poisson": Poisson(), "binomial": Binomial()}
FAMILIES: dict[str, Family] = {**COUNT_FAMILIES, "gaussian": Gaussian()}
