"""Prediction intervals, for any `Predictor`."""

from __future__ import annotations

from functools import partial

import numpy as np

from saeformula.numerics.arrays import Array
from saeformula.uncertainty import resampling
from saeformula.uncertainty.mse import AnyPredictor, Replicates
from saeformula.uncertainty.predictor import Bounds, MseTerms, normal_quantile
from saeformula.uncertainty.resampling import Plan

# The error is a mixture of normals, whose tails are a little heavier than its variance says.
_TAIL_ALLOWANCE = 1.05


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


def corrected(predictor: AnyPredictor, alpha: float, plan: Plan) -> Bounds:
    """Return estimate ± `corrected_half_width`. Calls ``terms`` and ``integrated_mse``."""
    half_width = corrected_half_width(
        predictor.terms(), predictor.integrated_mse(), alpha, predictor.direct_quantile(alpha)
    )
    return predictor.within_support(
        predictor.estimate - half_width, predictor.estimate + half_width
    )


def naive(predictor: AnyPredictor, alpha: float, plan: Plan) -> Bounds:
    """Return the interval that takes the parameters as known. Calls ``invert_pivot``."""
    z = np.full(len(predictor.estimate), normal_quantile(alpha))
    return predictor.invert_pivot(-z), predictor.invert_pivot(z)


def from_mse(predictor: AnyPredictor, alpha: float, plan: Plan) -> Bounds:
    """Return ``interval_from_mse`` at the default MSE."""
    default = next(iter(predictor.mse_methods.values()))
    return predictor.interval_from_mse(default(predictor, plan), alpha)


def direct(predictor: AnyPredictor, alpha: float, plan: Plan) -> Bounds:
    """Return the interval around the direct estimate; NaN for an unsampled area."""
    centre = predictor.direct(predictor.data)[0]
    half_width = predictor.direct_quantile(alpha) * predictor.direct_se()
    return predictor.within_support(centre - half_width, centre + half_width)


def _pivots(predictor: AnyPredictor, size: int, rng: np.random.Generator) -> Replicates:
    data, truth = predictor.simulate(predictor.fit, size, rng)
    fit = predictor.refit(data)
    return fit.converged, [predictor.pivot(fit, data, truth)]


def bootstrap(predictor: AnyPredictor, alpha: float, plan: Plan) -> Bounds:
    """Invert the bootstrap quantiles of ``pivot`` (Chatterjee, Lahiri and Li 2008)."""
    replicate = partial(_pivots, predictor)
    low, high = resampling.replicate_quantiles(replicate, alpha, plan, predictor.replicate_cells)
    return predictor.invert_pivot(low), predictor.invert_pivot(high)
