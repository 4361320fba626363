"""Generalised least squares and the likelihood, from per-area statistics.

Area means are ȳᵢ ~ N(x̄ᵢ'β, s(λ + dᵢ)). In the Fay-Herriot model s = 1, λ = σv² and dᵢ = Dᵢ. In
the nested error model s = σe², λ = σv²/σe² and dᵢ = 1/nᵢ, and the deviations from the area
means add sse + (β − b)'S(β − b) to the residual sum of squares.

Coefficients are in a basis in which the design is orthonormal, so that the normal equations
are well conditioned whatever the covariates' units and origins.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from saeformula.numerics.arrays import Array
from saeformula.numerics.linalg import RowProducts, matvec, trace_product


@dataclass(frozen=True)
class Within:
    """The within-area regression: S (R, p, p), its solution b (R, p), sse and its df (R,)."""

    gram: Array
    beta: Array
    sse: Array
    df: Array


@dataclass(frozen=True)
class OneWayData:
    """Replicates of the statistics.

    Attributes
    ----------
    means : (R, m)
        The area means of the response, less any offset.
    n_rows : (R,)
        The number of observations.
    within : Within, optional
        Absent in an area-level model.
    keep : (R, m), optional
        Flags of the areas that take part, for the jackknife.
    """

    means: Array
    n_rows: Array
    within: Within | None = None
    keep: Array | None = None

    @property
    def n_areas(self) -> Array | int:
        """The number of areas that take part."""
        return self.means.shape[1] if self.keep is None else self.keep.sum(axis=1)

    def masked(self, values: Array) -> Array:
        """Zero the entries of areas that are left out."""
        return values if self.keep is None else values * self.keep


class OneWay:
    """The fixed structure: design means ``x`` (m, p) in the ``basis`` (p, p), and ``d`` (m,)."""

    def __init__(self, x: Array, d: Array, basis: Array, within_rank: int = 0) -> None:
        self.x, self.d, self.basis = x, d, basis
        self.rows = RowProducts(x)
        self.m, self.p = x.shape
        # Coefficients that only the area means can estimate use up their degrees of freedom.
        self.between_df = self.m - (self.p - within_rank)

    def weights(self, ratio: Array, data: OneWayData) -> Array:
        """Return 1/(λ + d), (..., m), for ``ratio`` (...)."""
        return data.masked(1 / (ratio[..., None] + self.d))

    def gls(self, ratio: Array, data: OneWayData) -> Gls:
        """Fit β at ``ratio``: (R,) for one value a replicate, or (G, 1) for a shared grid."""
        return Gls(self, self.weights(ratio, data), data)


def _times(rows: Array, matrix: Array) -> Array:
    """Return ``rows @ matrix`` as one product, whatever the leading axes."""
    return (rows.reshape(-1, rows.shape[-1]) @ matrix).reshape(*rows.shape[:-1], -1)


def _each(matrices: Array, vectors: Array) -> Array:
    """Do as `matvec` for symmetric matrices, faster where the replicates share one."""
    return (
        vectors @ matrices[..., 0, :, :] if matrices.shape[-3] == 1 else matvec(matrices, vectors)
    )


class Gls:
    """Weighted least squares with weights ``w`` (..., m) on the area means."""

    def __init__(self, model: OneWay, w: Array, data: OneWayData) -> None:
        self.model, self.w, self.data = model, w, data
        self.gram = model.rows.gram(w)
        self.weighted_resid = w * data.means
        right = _times(self.weighted_resid, model.rows.columns.T)
        if data.within is not None:
            self.gram = self.gram + data.within.gram
            right = right + _each(data.within.gram, data.within.beta)
        self.inverse = np.linalg.inv(self.gram)
        self.beta = _each(self.inverse, right)
        self.resid = _times(self.beta, model.rows.columns)
        np.subtract(data.means, self.resid, out=self.resid)
        np.multiply(w, self.resid, out=self.weighted_resid)

    @cached_property
    def rss(self) -> Array:
        """The weighted residual sum of squares."""
        total = np.einsum("...i,...i->...", self.weighted_resid, self.resid)
        within = self.data.within
        if within is None:
            return total
        gap = self.beta - within.beta
        return total + within.sse + np.einsum("...i,...i->...", gap, _each(within.gram, gap))

    @cached_property
    def lost_weight(self) -> Array:
        """Σw²h, with h = x'(X'WX)⁻¹x: what estimating β takes from tr V⁻¹."""
        return trace_product(self.inverse, self.model.rows.gram(self.w**2))

    def df(self, restricted: bool) -> Array:
        """Return the divisor of the residual sum of squares."""
        return self.data.n_rows - self.model.p * restricted

    def scale(self, restricted: bool) -> Array:
        """Return the s that maximises the likelihood at this ratio; 1 where it is known."""
        if self.data.within is None:
            return np.ones(self.beta.shape[:-1])
        return self.rss / self.df(restricted)

    def score(self, scale: Array, restricted: bool) -> Array:
        """Return the log-likelihood's derivative in λ."""
        squares = np.einsum("...i,...i->...", self.weighted_resid, self.weighted_resid)
        trace = self.w.sum(axis=-1) - (self.lost_weight if restricted else 0)
        return (squares / scale - trace) / 2

    def loglike(self, scale: Array, restricted: bool) -> Array:
        """Return the log-likelihood, a restricted one being that of the orthonormal design."""
        model = self.model
        precision = self.w if self.data.within is None else self.w * model.d
        log_det = -np.log(np.where(self.w > 0, precision, 1.0)).sum(axis=-1)
        if restricted:
            log_det = log_det + np.linalg.slogdet(self.gram)[1]
        return -(self.df(restricted) * np.log(2 * np.pi * scale) + log_det + self.rss / scale) / 2
