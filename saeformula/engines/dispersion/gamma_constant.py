"""The areas' sum of G = log Γ((n + τ1)/2) − log Γ(τ1/2) − (n/2)·log(τ1/2), in u = 1/τ1.

As G(n) = G(n − 2) + log(1 + (n − 2)u), small areas share one short sum of logarithms. What an odd
n leaves is G(1), which the same recurrence carries to where its asymptotic series is exact.
"""

from __future__ import annotations

import numpy as np

from saeformula.numerics.arrays import Array
from saeformula.numerics.special import Jet, log_rising

_LARGEST_SUMMED = 64
# G(1) is taken at τ1 + _SHIFT, as a series in the odd powers of t = 2/(τ1 + _SHIFT).
_SHIFT = 32
_SERIES = np.array([-1 / 8, 1 / 192, -1 / 640, 17 / 14336, -31 / 18432, 691 / 180224])
_POWERS = np.arange(1, 12, 2)


class GammaConstant:
    """ΣG for areas of the sizes ``n`` (m,)."""

    def __init__(self, n: Array) -> None:
        small = n[n <= _LARGEST_SUMMED].astype(int)
        self._large, self._n_large = np.unique(n[n > _LARGEST_SUMMED], return_counts=True)
        self._n_odd = int((small % 2).sum())
        steps = np.arange(1, max(small.max(initial=0), _SHIFT + 1))
        above = small[:, None] - steps
        counts = ((above > 0) & (above % 2 == 0)).sum(axis=0).astype(float)
        counts[: _SHIFT - 1] += self._n_odd * (-1.0) ** steps[: _SHIFT - 1]
        counts[_SHIFT - 1] += self._n_odd / 2
        self._steps, self._counts = steps[counts != 0].astype(float), counts[counts != 0]

    def __call__(self, tail: Array) -> Jet:
        """Return ΣG and its two derivatives at ``tail`` = u, each (R,)."""
        scaled = tail[:, None] * self._steps
        rates = self._steps / (1 + scaled)
        value, slope = np.log1p(scaled) @ self._counts, rates @ self._counts
        curvature = -(rates * rates) @ self._counts

        damping = 1 / (1 + _SHIFT * tail)
        t, t_slope = 2 * tail * damping, 2 * damping**2
        powers, series = np.vander(t * t, len(_SERIES), increasing=True), self._n_odd * _SERIES
        first = powers @ (series * _POWERS)
        second = t * (powers[:, :-1] @ (series * _POWERS * (_POWERS - 1))[1:])
        value += t * (powers @ series)
        slope += first * t_slope
        curvature += t_slope * (second * t_slope - 2 * _SHIFT * damping * first)

        if len(self._large):
            large = [
                part @ self._n_large for part in log_rising(2 * tail[:, None], self._large / 2)
            ]
            return value + large[0], slope + 2 * large[1], curvature + 4 * large[2]
        return value, slope, curvature
