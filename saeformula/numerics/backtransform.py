"""The mean and variance of h⁻¹(X), for a normal X on a transform's scale."""

from __future__ import annotations

import numpy as np
from scipy.special import ndtr, wofz

from saeformula.numerics.arrays import Array
from saeformula.numerics.quadrature import normal_expectation
from saeformula.numerics.transforms import ARCSINE, LOG, Scale


def response_moments(scale: Scale, mean: Array, variance: Array) -> tuple[Array, Array]:
    """Return the mean and variance of h⁻¹(X), for X ~ N(``mean``, ``variance``)."""
    if scale.transform.name == LOG.name:
        centre = np.exp(mean + variance / 2)
        return centre, centre**2 * np.expm1(variance)
    if scale.transform.name == ARCSINE.name:
        return _arcsine_moments(*np.broadcast_arrays(mean, variance))
    median = scale.inverse(mean)

    def powers(x: Array) -> Array:
        gap = scale.inverse(x) - median
        return np.stack([gap, gap * gap])

    nodes = 16 if np.max(variance) < 0.5 else 48
    first, second = normal_expectation(powers, mean, variance, nodes)
    return median + first, second - first**2


def _arcsine_moments(mean: Array, variance: Array) -> tuple[Array, Array]:
    """Integrate sin²x and sin⁴x exactly. Quadrature would stumble where they are cut off."""
    spread = np.sqrt(np.maximum(variance, 1e-200))
    # sin² is symmetric about π/4, and the arithmetic is exact only near 0.
    upper = mean > np.pi / 4
    mean = np.where(upper, np.pi / 2 - mean, mean)

    def tails(k: int) -> Array:
        """Return E[cos kX] over X outside [0, π/2], by the Faddeeva function."""
        total = np.zeros(mean.shape)
        for beyond, sign in ((-mean, 1.0), (mean - np.pi / 2, np.cos(k * np.pi / 2))):
            u = np.abs(beyond) / spread
            near = u < 9
            thin = np.zeros(mean.shape)
            thin[near] = wofz((k * spread[near] + 1j * u[near]) / np.sqrt(2)).real
            thin *= np.exp(-(np.minimum(u, 9) ** 2) / 2) / 2
            whole = np.cos(k * beyond) * np.exp(-(k**2) * variance / 2)
            total += sign * np.where(beyond > 0, whole - thin, thin)
        return total

    fade = np.expm1(-2 * variance)
    free_mean = np.sin(mean) ** 2 - np.cos(2 * mean) * fade / 2
    lost = -np.expm1(-4 * variance)
    free_variance = lost * (2 * np.sin(2 * mean) ** 2 + np.cos(4 * mean) * lost) / 8
    above = ndtr((mean - np.pi / 2) / spread)
    outside, cos2, cos4 = above + ndtr(-mean / spread), tails(2), tails(4)
    first = above - (outside - cos2) / 2
    second = above - (3 * outside - 4 * cos2 + cos4) / 8
    centre = np.clip(free_mean + first, 0, 1)
    spread2 = np.maximum(free_variance + second - first * (2 * free_mean + first), 0)
    return np.where(upper, 1 - centre, centre), spread2
