"""Differences of the log-gamma function and its derivatives, without cancellation.

Gamma and beta mixtures reach their boundary as a shape a → ∞, where ln Γ(a + k) − ln Γ(a) is the
difference of two huge numbers. Here Stirling's series is subtracted term by term instead.
"""

from __future__ import annotations

import numpy as np
from scipy.special import digamma, gammaln

from saeformula.numerics.arrays import Array

# A function's value, and its first and second derivative.
Jet = tuple[Array, Array, Array]

# ln Γ(z) = (z − ½) ln z − z + ½ ln 2π + Σ cⱼ z^−(2j + 1); the rest is under 1e-15 from z = 10.
_STIRLING = np.array([1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188, -691 / 360360])
_POWERS = 2 * np.arange(len(_STIRLING)) + 1
_SLOPES = _STIRLING * _POWERS
_CURVATURES = (_SLOPES * (_POWERS - 1))[1:]
_LARGE = 10
# (ln(1 + x) − x + x²/2)/x³ = 1/3 − x/4 + x²/5 − ...
_LOG_TAIL = np.array([(-1) ** j / (j + 3) for j in range(8)])
_SMALL = 0.02


def _polynomial(coefficients: Array, x: Array) -> Array:
    total = coefficients[-1] * x
    for coefficient in coefficients[-2:0:-1]:
        total += coefficient
        total *= x
    return total + coefficients[0]


def _stirling(t: Array) -> Jet:
    """Return Stirling's series at z = 1/t, and its derivatives in t."""
    square = t * t
    return (
        t * _polynomial(_STIRLING, square),
        _polynomial(_SLOPES, square),
        t * _polynomial(_CURVATURES, square),
    )


def _trigamma(z: Array) -> Array:
    """Return ψ'(z) by recurrence and series, which is several times faster than scipy's."""
    t = 1 / (z + _LARGE)
    _, slope, curvature = _stirling(t)
    total = t + t * t * (0.5 + t * (2 * slope + t * curvature))
    for step in range(_LARGE):
        total += 1 / (z + step) ** 2
    return total


def _log1p_remainders(x: Array) -> tuple[Array, Array, Array]:
    """Return ln(1 + x), (x − ln(1 + x))/x² and (ln(1 + x) − x + x²/2)/x³."""
    log = np.log1p(x)
    small = np.abs(x) < _SMALL
    safe = np.where(small, 1.0, x)
    second = (1 - log / safe) / safe
    third = (0.5 - second) / safe
    if small.any():
        near = x[small]
        series = _polynomial(_LOG_TAIL, near)
        second[small], third[small] = 0.5 - near * series, series
    return log, second, third


def log1p_ratio(x: Array) -> Jet:
    """Return ln(1 + x)/x and its two derivatives, for an array x > −1; at 0 they are 1, −½, ⅔."""
    log, second, third = _log1p_remainders(x)
    w = 1 / (1 + x)
    value = np.divide(log, x, out=np.ones(x.shape), where=x != 0)
    return value, second - w, 2 * third - x * w * w


def log_rising(u: Array, k: Array | float) -> Jet:
    """Return ln Γ(1/u + k) − ln Γ(1/u) + k ln u and its two derivatives in u, for u, k ≥ 0.

    For a whole k it is Σ ln(1 + ju) over j < k. It is smooth at u = 0, where it is 0 with slope
    k(k − 1)/2, so an infinite shape 1/u is an ordinary boundary. The arguments broadcast.
    """
    u = np.atleast_1d(u)
    small_shape = u > 1 / _LARGE
    if small_shape.all():
        return _rising_by_gamma(u, k)
    jet = _rising_by_series(np.minimum(u, 1 / _LARGE), k)
    if small_shape.any():
        u, k, small_shape = np.broadcast_arrays(u, k, small_shape)
        exact = _rising_by_gamma(u[small_shape], k[small_shape])
        for part, values in zip(jet, exact, strict=True):
            part[small_shape] = values
    return jet


def _rising_by_series(u: Array, k: Array | float) -> Jet:
    x = u * k
    log, second, third = _log1p_remainders(x)
    w = 1 / (1 + x)
    kw, square = k * w, w * w
    far, near = _stirling(u * w), _stirling(u)
    pull = square * far[1]
    return (
        (k - 0.5) * log - k * x * second + far[0] - near[0],
        k * k * second - 0.5 * kw + pull - near[1],
        k * k * k * (2 * third - w) + kw * (0.5 * kw - 2 * pull) + square**2 * far[2] - near[2],
    )


def _rising_by_gamma(u: Array, k: Array | float) -> Jet:
    a = 1 / u
    top = a + k
    first = a * (digamma(top) - digamma(a))
    second = a * a * (_trigamma(top) - _trigamma(a))
    return (
        gammaln(top) - gammaln(a) + k * np.log(u),
        a * (k - first),
        a * a * (2 * first + second - k),
    )


def log_gamma_difference(a: Array, k: Array | float) -> Array:
    """Return ln Γ(a + k) − ln Γ(a), for finite a > 0 and k ≥ 0."""
    large = np.maximum(a, _LARGE)
    series = _stirling(1 / (large + k))[0] - _stirling(1 / large)[0]
    series += (large + k - 0.5) * np.log1p(k / large) + k * (np.log(large) - 1)
    return np.where(a < _LARGE, gammaln(a + k) - gammaln(a), series)


def digamma_difference(a: Array, k: Array | float) -> Array:
    """Return ψ(a + k) − ψ(a), for a > 0 and k ≥ 0."""
    near = 1 / np.maximum(a, _LARGE)
    far = near / (1 + k * near)
    series = np.log1p(k * near) + 0.5 * k * near * far
    series += near**2 * _stirling(near)[1] - far**2 * _stirling(far)[1]
    return np.where(a < _LARGE, digamma(a + k) - digamma(a), series)


def trigamma_difference(a: Array, k: Array | float) -> Array:
    """Return ψ'(a + k) − ψ'(a), for a > 0 and k ≥ 0."""
    near = 1 / np.maximum(a, _LARGE)
    far = near / (1 + k * near)

    def tail(t: Array) -> Array:
        _, slope, curvature = _stirling(t)
        return t**3 * (2 * slope + t * curvature)

    series = tail(far) - tail(near) - k * near * far * (1 + 0.5 * (near + far))
    return np.where(a < _LARGE, _trigamma(a + k) - _trigamma(a), series)
