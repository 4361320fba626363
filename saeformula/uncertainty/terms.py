"""The terms of a second-order MSE, their bounds, and the MSE and interval made from them."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.special import ndtri

from saeformula.errors import MethodWarning, count, warn
from saeformula.numerics.arrays import Array

# The error is a mixture of normals, whose tails are a little heavier than its variance says.
_TAIL_ALLOWANCE = 1.05
Bounds = tuple[Array, Array]


def normal_quantile(alpha: float) -> float:
    """Return z, the upper α/2 point of the standard normal distribution."""
    return float(-ndtri(alpha / 2))


@dataclass(frozen=True)
class MseTerms:
    """The terms of a second-order MSE at the fitted parameters, each (K,).

    Attributes
    ----------
    g1, g2, g3
        The error with all parameters known, and what estimating the coefficients and the
        variance parameters ψ adds.
    bias
        ∇g1'b, with b the bias of ψ̂.
    g1_variance
        ∇g1'V∇g1, with V the covariance of ψ̂.
    n_bounded
        The number of targets whose g3 was cut by `bounded`.
    ceiling
        The most that the squared error can be expected to be, or NaN; see `under`.
    """

    g1: Array
    g2: Array
    g3: Array
    bias: Array | float = 0.0
    g1_variance: Array | float = 0.0
    n_bounded: int = 0
    ceiling: Array | float = np.nan

    @property
    def second_order(self) -> Array:
        """g1 + g2 + 2·g3 − ∇g1'b, and at least g1 + g2."""
        return self.g1 + self.g2 + np.maximum(2 * self.g3 - self.bias, 0)

    def at(self, targets: Array) -> MseTerms:
        """Select some of the targets."""
        parts: Any = (self.g1, self.g2, self.g3, self.bias, self.g1_variance, self.ceiling)
        g1, g2, g3, bias, spread, ceiling = (part[targets] for part in np.broadcast_arrays(*parts))
        return MseTerms(g1, g2, g3, bias, spread, ceiling=ceiling)

    def bounded(self, most_g3: Array) -> MseTerms:
        """Cut g3 to ``most_g3`` (K,), and the bias with it.

        Both are Taylor terms in ψ̂ − ψ. They explode for an area whose weights change over a much
        shorter range of ψ than the error of ψ̂, though the weights themselves are bounded.
        """
        over = self.g3 > most_g3
        kept = np.divide(most_g3, self.g3, out=np.ones(len(over)), where=over)
        return replace(self, g3=self.g3 * kept, bias=self.bias * kept, n_bounded=int(over.sum()))

    def share_under(self, unborrowed: Array, gap: Array) -> Array:
        """Return the share of g3 and of the bias, (K,), that `under` keeps."""
        room = np.maximum(4 * (unborrowed - self.g1), unborrowed + gap**2 - self.g1 - self.g2)
        room = np.where(np.isnan(room), self.g1 + self.g2 + np.sqrt(self.g1_variance), room)
        room = np.maximum(room, 0) * 1.000001
        return np.divide(room, 2 * self.g3, out=np.ones(room.shape), where=2 * self.g3 > room)

    def under(self, unborrowed: Array, gap: Array) -> MseTerms:
        """Do as `bounded` for a model with several variances, which cannot be integrated out.

        An estimate θ̃ that borrows nothing from other areas has the MSE ``unborrowed``, U, and lies
        ``gap`` from θ̂. If the area variances were infinite, θ̂'s squared error would be about
        U + gap², the ceiling. 2·g3 may reach that, or 4(U − g1), which is the most that it can be
        with one variance. U is NaN for a target with no θ̃, whose 2·g3 may be g1 + g2 + sd(ĝ1).
        """
        share = self.share_under(unborrowed, gap)
        return replace(
            self,
            g3=share * self.g3,
            bias=share * self.bias,
            n_bounded=int((share < 1).sum()),
            ceiling=unborrowed + gap**2,
        )


@dataclass(frozen=True)
class VarianceNodes:
    """The BLUP at G values of the variance parameters, which have probabilities ``weights``.

    ``estimates`` and ``g1`` are (G, K). ``loadings`` (G, K, p) are those of
    `Predictor.coefficient_loadings`.
    """

    weights: Array
    estimates: Array
    g1: Array
    loadings: Array


def floored(values: Array, floor: Array, floor_name: str) -> Array:
    """Raise bias-corrected ``values`` to ``floor``, and say so."""
    low = values < floor * (1 - 1e-12)
    if low.any():
        warn(
            f"The bias correction took the MSE below {floor_name} in "
            f"{count(int(low.sum()), 'area')}, so it was floored there. This happens when the "
            "area variance is small; mse('bootstrap') needs no floor.",
            MethodWarning,
        )
    return np.maximum(values, floor)


def bias_corrected(plug_in: Array, bias: Array) -> Array:
    """Subtract an estimated ``bias``, but keep at least half of the ``plug_in`` value."""
    return floored(plug_in - bias, plug_in / 2, "half of its leading term")


def report_bounds(terms: MseTerms) -> None:
    """Say so if g3 was bounded."""
    if terms.n_bounded:
        warn(
            f"The variance parameters are too uncertain for the analytic g3 of "
            f"{count(terms.n_bounded, 'area')}, so it was bounded. mse('bootstrap') needs no "
            "bound.",
            MethodWarning,
        )


def analytic_mse(terms: MseTerms) -> Array:
    """Return g1 + g2 + 2·g3 − ∇g1'b, floored at g1 + g2.

    Prasad and Rao (1990); Datta and Lahiri (2000).
    """
    report_bounds(terms)
    known = terms.g1 + terms.g2
    return floored(known + 2 * terms.g3 - terms.bias, known, "g1 + g2")


def corrected_half_width(
    terms: MseTerms, integrated: Array | None, alpha: float, quantile: float | None = None
) -> Array:
    """Return the half-width whose coverage error is o(1/m), capped.

    It is z√g1·[1 + (g2 + 2·g3 − ∇g1'b)/(2·g1) + (1 + z²)·∇g1'V∇g1/(8·g1²)] (Kubokawa 2010),
    which grows without bound as g1 → 0. The cap is 1.05·z·√P, with P the ``integrated`` MSE.
    Where that is missing, it is z√(g1 + g2 + 2·g3 + sd(ĝ1)), and at most the root of the terms'
    ceiling times the direct interval's ``quantile``.
    """
    z = normal_quantile(alpha)
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        extra = (terms.g2 + np.maximum(2 * terms.g3 - terms.bias, 0)) / (2 * terms.g1)
        curvature = (1 + z**2) * terms.g1_variance / (8 * terms.g1**2)
        half_width = z * np.sqrt(terms.g1) * (1 + extra + curvature)
    cap = z * np.sqrt(terms.g1 + terms.g2 + 2 * terms.g3 + np.sqrt(terms.g1_variance))
    cap = np.fmin(cap, (quantile or z) * np.sqrt(terms.ceiling))
    if integrated is not None:
        cap = np.where(np.isnan(integrated), cap, _TAIL_ALLOWANCE * z * np.sqrt(integrated))
    return np.fmin(half_width, cap)
