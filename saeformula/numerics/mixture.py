"""Mixtures of normal or Student distributions, which integrating over variances leaves."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr, stdtr

from saeformula.numerics.arrays import Array
from saeformula.numerics.roots import find_roots


@dataclass(frozen=True)
class LocationMixture:
    """K mixtures with the same ``weights`` (G,) on ``centres`` + ``scales``·t, each (G, K).

    t has ``df`` degrees of freedom. A mixture whose scales are all zero is a point.
    """

    weights: Array
    centres: Array
    scales: Array
    df: float = np.inf

    def cdf(self, points: Array, among: Array | slice = slice(None)) -> Array:
        """Return the probability of at most ``points``, one for each mixture ``among`` the K."""
        with np.errstate(over="ignore"):
            z = (points - self.centres[:, among]) / np.maximum(self.scales[:, among], 1e-300)
        return self.weights @ (ndtr(z) if np.isinf(self.df) else stdtr(self.df, z))

    def quantile(self, level: float) -> Array:
        """Return each mixture's quantile, (K,)."""
        found = self.weights @ self.centres
        uncertain = np.flatnonzero(self.scales.min(axis=0) > 0)
        unit = np.exp(self.weights @ np.log(self.scales[:, uncertain]))

        # In u, with θ = mean + unit·sinh u, one bracket holds any tail.
        def excess(u: Array, rows: Array) -> Array:
            among = uncertain[rows]
            return self.cdf(found[among] + unit[rows] * np.sinh(u), among) - level

        rows = np.arange(len(uncertain))
        low, high = np.full(len(rows), -30.0), np.full(len(rows), 30.0)
        u = find_roots(excess, low, high, excess(low, rows), excess(high, rows), atol=1e-11)
        found[uncertain] += unit * np.sinh(u)
        return found
