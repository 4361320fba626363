"""Second-order errors in the unmatched model, from posterior moments alone.

The prior of η + v obeys the heat equation, so every derivative in (η, A) of the marginal density,
the posterior mean θ̃ and the posterior variance is a posterior mean of Hermite polynomials in v.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from saeformula.numerics.arrays import Array, blocks
from saeformula.numerics.link_posterior import Link, hermite_moments, posterior_moments
from saeformula.uncertainty.plug_in import Expansion

# Derivatives are taken at no smaller an A than this share of the sampling variance on the link's
# scale. Below it they are constant to this accuracy, and would be lost to rounding.
_LEAST_SHARE = 1e-3


def _gradient(moments: Array) -> Array:
    return np.array([moments[1], moments[2] / 2])


def _hessian(moments: Array) -> Array:
    return np.array([[moments[2], moments[3] / 2], [moments[3] / 2, moments[4] / 4]])


def _outer(left: Array, right: Array) -> Array:
    return left[:, None] * right


def _resolved(link: Link, eta: Array, variance: Array, error: Array) -> Array:
    return np.maximum(variance, _LEAST_SHARE / (1 + (link.slope(link.inverse(eta)) / error) ** 2))


def _samples(link: Link, eta: Array, variance: Array, error: Array) -> tuple[Array, Array]:
    """Return values of y (G, ...) that span its marginal distribution, and their spacing.

    y = g(η + t√A) + t√D has a nearly normal density in t, whichever of its two parts is larger.
    """
    spread = np.sqrt(variance)
    widest = float(spread.max())
    t = np.arange(-5, 5.5 + min(2 * widest, 3), 0.6 / max(1.0, widest))
    t = t.reshape(-1, *[1] * eta.ndim)
    theta, noise = link.inverse(eta + spread * t), np.where(np.isfinite(error), error, 0.0)
    return theta + noise * t, spread * link.slope(theta) + noise


def _shares(log_mass: Array, spacing: Array) -> Array:
    weights = np.exp(log_mass - log_mass.max(axis=0)) * (spacing + np.finfo(float).tiny)
    return weights / weights.sum(axis=0)


def leading_mse(link: Link, eta: Array, variance: Array, error: Array) -> Array:
    """Return g1 = E Var(θ | y), shaped like ``eta`` (R, K)."""
    flat = [part.ravel() for part in np.broadcast_arrays(eta, variance, error)]
    found = []
    for part in blocks(eta.size, 32):
        at = [values[part] for values in flat]
        y, spacing = _samples(link, *at)
        _, spread, log_mass = posterior_moments(link, at[0], at[1], y, at[2])
        found.append((_shares(log_mass, spacing) * spread).sum(axis=0))
    return np.concatenate(found).reshape(eta.shape)


@dataclass(frozen=True)
class Averages:
    """Means over each area's y, at the fitted parameters.

    Attributes
    ----------
    leading : Expansion
        g1 and its derivatives.
    sensitivity : (2, 2, K)
        E ∇θ̃∇θ̃'.
    information : (2, 2, K)
        E ss', with s the score.
    skewness : (2, 2, 2, K)
        E s·∇²f/f, from which the bias of maximum likelihood follows (Cox and Snell 1968).
    """

    leading: Expansion
    sensitivity: Array
    information: Array
    skewness: Array


def average_over_samples(link: Link, eta: Array, variance: Array, error: Array) -> Averages:
    """Return the `Averages` of areas with ``eta`` and ``error`` (K,)."""
    resolved, parts = _resolved(link, eta, variance, error), []
    for part in blocks(len(eta), 64):
        y, spacing = _samples(link, eta[part], resolved[part], error[part])
        plain, once, twice = hermite_moments(link, eta[part], resolved[part], y, error[part])
        score, slope = _gradient(plain), _gradient(once)
        integrands = (
            twice,
            _outer(slope, slope),
            _outer(score, score),
            score[:, None, None] * _hessian(plain),
        )
        shares = _shares(plain[0], spacing)
        parts.append([(shares * integrand).sum(axis=-2) for integrand in integrands])
    twice, sensitivity, information, skewness = (
        np.concatenate(pieces, axis=-1) for pieces in zip(*parts, strict=True)
    )
    # θ̃ minimises the squared error, so its own first derivative drops out of g1's.
    value = twice[0] * variance / resolved
    leading = Expansion(value, _gradient(twice), _hessian(twice) - 2 * sensitivity)
    return Averages(leading, sensitivity, information, skewness)


def given_data(
    link: Link, eta: Array, variance: Array, y: Array, error: Array
) -> tuple[Expansion, Array, Array]:
    """Return Var(θ | y) with its derivatives, ∇θ̃ and the score, at the observed ``y`` (K,)."""
    resolved = _resolved(link, eta, variance, error)
    plain, once, twice = hermite_moments(link, eta, resolved, y, error)
    score, slope = _gradient(plain), _gradient(once)
    gradient = _gradient(twice) - twice[0] * score
    hessian = _hessian(twice) - twice[0] * _hessian(plain) - 2 * _outer(slope, slope)
    hessian -= _outer(gradient, score) + _outer(score, gradient)
    return Expansion(twice[0] * variance / resolved, gradient, hessian), slope, score
