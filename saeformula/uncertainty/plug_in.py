"""Second-order expansions of what depends on two estimated parameters an area.

The nonlinear area-level models have, for each of K targets, a mean and a variance on the scale of
the linking model. A function of their estimates is biased, and noisy, to order 1/m.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from saeformula.numerics.arrays import Array
from saeformula.uncertainty.terms import Bounds, normal_quantile

# The level of the interval against which a standard error is judged.
CHECK_ALPHA = 0.05
# Skewness, and the margin that an interval keeps for a variance near zero, explain a standard error
# this many times larger or smaller than the interval implies.
_LARGEST_RATIO = 4.0


@dataclass(frozen=True)
class Expansion:
    """A function's ``value`` (K,), ``gradient`` (2, K) and ``hessian`` (2, 2, K)."""

    value: Array
    gradient: Array
    hessian: Array

    @classmethod
    def by_differences(
        cls, function: Callable[[Array, Array], Array], mean: Array, variance: Array, unit: Array
    ) -> Expansion:
        """Differentiate ``function(mean, variance)``, which is smooth over a variance ``unit``.

        The variance only steps up, as it may be zero.
        """
        across, up = np.sqrt(unit) / 20, unit / 100
        steps = [(0, 0), (-1, 0), (1, 0), (0, 1), (0, 2), (-1, 1), (1, 1)]
        centre, left, right, once, twice, left_up, right_up = (
            function(mean + i * across, variance + j * up) for i, j in steps
        )
        mixed = (right_up - left_up - right + left) / (2 * across * up)
        gradient = [(right - left) / (2 * across), (4 * once - 3 * centre - twice) / (2 * up)]
        hessian = [
            [(right - 2 * centre + left) / across**2, mixed],
            [mixed, (twice - 2 * once + centre) / up**2],
        ]
        return cls(centre, np.array(gradient), np.array(hessian))


@dataclass(frozen=True)
class ParameterError:
    """The ``bias`` (2, K) and ``covariance`` (2, 2, K) of the estimated mean and variance."""

    bias: Array
    covariance: Array

    def bias_of(self, function: Expansion) -> Array:
        """Return ∇f'b + tr(∇²f·V)/2."""
        return (function.gradient * self.bias).sum(axis=0) + self.weigh(function.hessian) / 2

    def variance_of(self, gradient: Array) -> Array:
        """Return ∇f'V∇f."""
        return self.weigh(gradient[:, None] * gradient)

    def weigh(self, matrices: Array) -> Array:
        """Return tr(MV) for ``matrices`` (2, 2, K)."""
        return (matrices * self.covariance).sum(axis=(0, 1))


def less_bias(plug_in: Array, bias: Array) -> Array:
    """Remove a bias of order 1/m from a positive estimate, and keep it positive.

    An upward bias is divided out, as Hall and Maiti (2006) do. To second order that is the same
    as subtracting it, and it is exact for a lognormal factor such as exp(2x'β̂).
    """
    share = np.divide(bias, plug_in, out=np.zeros(len(bias)), where=plug_in > 0)
    return np.where(bias > 0, plug_in * np.exp(-np.abs(share)), plug_in - bias)


def implied_mse(bounds: Bounds) -> Array:
    """Return the variance of the normal error whose interval at `CHECK_ALPHA` is this wide."""
    return ((bounds[1] - bounds[0]) / (2 * normal_quantile(CHECK_ALPHA))) ** 2


def fits_interval(mse: Array, implied: Array) -> Array:
    """Flag the MSEs that can describe the same error as an interval that ``implied`` another."""
    return (mse >= implied / _LARGEST_RATIO**2) & (mse <= implied * _LARGEST_RATIO**2)


def where_sound(cmse: Array, implied: Array) -> Array:
    """Return an expansion's conditional MSE, or the ``implied`` one where the expansion fails.

    An expansion sees the inverse link at one point. If that is flat there, or grows by orders of
    magnitude over the parameters' errors, the result is arbitrary. Quantiles pass through any
    increasing map, so the interval is not.
    """
    return np.where(fits_interval(cmse, implied), cmse, implied)


def around(estimate: Array, lower: Array, upper: Array, alpha: float) -> Bounds:
    """Stretch an interval of quantiles to hold the mean, which great skewness puts outside.

    A narrow interval lies around the median by design, and is left as it is.
    """
    if alpha > 0.1:
        return lower, upper
    return np.minimum(lower, estimate), np.maximum(upper, estimate)
