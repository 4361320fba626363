"""Means of h⁻¹ over normal linear predictors, and the one normal that stands for many."""

from __future__ import annotations

import numpy as np

from saeformula.numerics.arrays import Array
from saeformula.numerics.backtransform import response_moments
from saeformula.numerics.quadrature import normal_expectation
from saeformula.numerics.transforms import Scale

_FLATTEST = 1e-300


def _logistic(x: Array) -> Array:
    rate = 1 / (1 + np.exp(np.minimum(-x, 700.0)))
    return np.stack([rate, rate * (1 - rate)])


def mean_and_slope(scale: Scale, mean: Array, variance: Array) -> tuple[Array, Array]:
    """Return E h⁻¹(X) and its derivative in the ``mean``, for X ~ N(``mean``, ``variance``)."""
    match scale.transform.name:
        case "none":
            return mean, np.ones(mean.shape)
        case "log":
            rate = np.exp(np.minimum(mean + variance / 2, 300.0))
            return rate, np.maximum(rate, _FLATTEST)
        case "logit":
            nodes = (5, 10, 24, 48)[int(np.searchsorted([0.15, 1, 4], variance.max(initial=0)))]
            rate, slope = normal_expectation(_logistic, mean, variance, nodes)
        case _:
            low, rate, high = (
                response_moments(scale, mean + s, variance)[0] for s in (-1e-4, 0, 1e-4)
            )
            slope = (high - low) / 2e-4
    return rate, np.maximum(slope, _FLATTEST)


def response_variance(scale: Scale, mean: Array, variance: Array) -> Array:
    """Return Var h⁻¹(X)."""
    if scale.transform.name == "none":
        return variance
    if scale.transform.name == "log":
        # Kept finite where a coefficient is all but unknown.
        return np.exp(np.minimum(2 * (mean + variance), 600.0)) * -np.expm1(-variance)
    return np.maximum(response_moments(scale, mean, variance)[1], 0)


def matching_normal(
    scale: Scale, rate: Array, slope: Array, variance: Array, extra: Array | float = 0.0
) -> tuple[Array, Array]:
    """Return the mean of the normal X for which h⁻¹(X) stands for an average over many units.

    The average has the mean ``rate``, and moves by ``slope`` with a normal variable of that
    ``variance``. X's variance is ``extra`` plus the square of the second result times ``variance``.
    """
    if scale.transform.name == "none":
        return rate, np.ones(rate.shape)
    goal = scale.forward(np.clip(rate, 1e-200, scale.transform.domain[1] - 1e-13))
    if scale.transform.name == "log":
        return goal - (variance + extra) / 2, np.ones(rate.shape)
    mean, stretch = goal, np.ones(rate.shape)
    for _ in range(20):
        own, own_slope = mean_and_slope(scale, mean, stretch**2 * variance + extra)
        own = np.clip(own, 1e-200, 1 - 1e-13)
        gain = np.clip(own_slope * np.exp(scale.log_jacobian(own)), 0.2, 1.0)
        step = (goal - scale.forward(own)) / gain
        wanted = np.minimum(slope / own_slope, 1.0)
        settled = max(np.abs(step).max(initial=0), np.abs(wanted - stretch).max(initial=0)) < 1e-7
        mean, stretch = mean + step, wanted
        if settled:
            break
    return mean, stretch
