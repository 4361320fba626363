"""A unit's expected response and poverty, when its transformed value is normal."""

from __future__ import annotations

import numpy as np
from scipy.special import ndtr

from saeformula.numerics.arrays import Array
from saeformula.numerics.quadrature import gauss_legendre
from saeformula.numerics.transforms import Scale

# A normal variable lies further from its mean with probability 1e-17.
_REACH = 8.5
_NODES = 48


def expected_response(scale: Scale, centre: Array, spread: Array) -> Array:
    """Return E y, for t ~ N(``centre``, ``spread``²), which broadcast to (R, n).

    It is NaN where a negative Box-Cox power puts the pole of h⁻¹ within reach.
    """
    if scale.transform.name == "none":
        return scale.inverse(centre)
    if scale.transform.name == "log":
        return scale.inverse(centre + spread**2 / 2)
    low, high = _standard_limits(scale, centre, spread)
    # h⁻¹ grows, and so moves the integrand's mass up: by at most its log-slope.
    shift = scale.shift[:, None]
    with np.errstate(divide="ignore", invalid="ignore"):
        above, further = (scale.inverse(centre + k * spread) + shift for k in (2, 3))
        top = _REACH + np.nan_to_num(np.log(further / above), posinf=0.0)
    start = np.clip(low, -_REACH, top)
    y, weights = _nodes(scale, centre, spread, start, top, np.abs(low) < _REACH)
    with np.errstate(invalid="ignore"):
        mean = np.einsum("rnk,rnk->rn", y + shift[..., None], weights) - shift
    return np.where(high > top, mean, np.nan)


def expected_poverty(
    scale: Scale, centre: Array, spread: Array, line: Array, order: int
) -> list[Array]:
    """Return E[(1 − y/z)^α; y < z] for α = 0, ..., ``order``, at lines z (R, 1) or (1, n)."""
    cut = (scale.forward(line) - centre) / spread
    poor = ndtr(cut)
    if not order:
        return [poor]
    if scale.transform.name == "none":
        density, width = _density(cut), spread / line
        measures = [
            width * (cut * poor + density),
            width**2 * ((cut**2 + 1) * poor + cut * density),
        ]
    elif scale.transform.name == "log":
        # With u = (y + c)/(z + c), E[uᵏ; u < 1] = exp(k²s²/2 − k·s·cut)·Φ(cut − k·s).
        moments = [
            np.exp(np.minimum(k * spread * (k * spread / 2 - cut), 700)) * ndtr(cut - k * spread)
            for k in range(1, order + 1)
        ]
        stretch = 1 + scale.shift[:, None] / line
        measures = [stretch * (poor - moments[0])]
        if order == 2:
            measures.append(stretch**2 * (poor - 2 * moments[0] + moments[1]))
    else:
        measures = _integrated_gaps(scale, centre, spread, line, cut)
    # Differences of tail probabilities can round to just below zero.
    return [poor, *(np.maximum(measure, 0.0) for measure in measures[:order])]


def _integrated_gaps(
    scale: Scale, centre: Array, spread: Array, line: Array, cut: Array
) -> list[Array]:
    low, stop = _standard_limits(scale, centre, spread)[0], np.minimum(cut, _REACH)
    tail = -np.hypot(np.minimum(stop, 0), _REACH)
    y, weights = _nodes(scale, centre, spread, np.clip(low, tail, stop), stop, low > tail)
    gap = 1 - y / line[..., None]
    weights *= gap
    # Below the range of h, y is at the end of its own.
    deepest, beyond = 1 + scale.shift[:, None] / line, ndtr(low)
    return [
        weights.sum(axis=2) + deepest * beyond,
        np.einsum("rnk,rnk->rn", weights, gap) + deepest**2 * beyond,
    ]


def _standard_limits(scale: Scale, centre: Array, spread: Array) -> list[Array]:
    return [(end - centre) / spread for end in scale.transform.limits(scale.power[:, None])]


def _density(z: Array) -> Array:
    return np.exp(-0.5 * z * z) / np.sqrt(2 * np.pi)


def _nodes(
    scale: Scale, centre: Array, spread: Array, start: Array, stop: Array, at_edge: Array
) -> tuple[Array, Array]:
    """Return y and normal weights (R, n, nodes) for standard scores from ``start`` to ``stop``.

    Where the range of h begins ``at_edge``, h⁻¹ has a fractional power, and squaring the
    variable of integration smooths it.
    """
    points, weights = gauss_legendre(_NODES)
    if at_edge.any():
        weights = np.where(at_edge[..., None], 2 * points * weights, weights)
        points = np.where(at_edge[..., None], points**2, points)
    length = (stop - start)[..., None]
    z = start[..., None] + length * points
    y = scale.inverse(centre[..., None] + spread[..., None] * z)
    return y, _density(z) * (length * weights)


def cells_per_unit(scale: Scale) -> int:
    """Return the size of the largest array that one unit's expectation needs."""
    return _NODES if scale.transform.has_power else 1
