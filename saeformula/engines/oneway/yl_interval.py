"""Yoshimori and Lahiri's second-order efficient interval for the Fay-Herriot model."""

from __future__ import annotations

import numpy as np

from saeformula.engines.oneway.estimators import Likelihood
from saeformula.engines.oneway.predictor import OneWayPredictor
from saeformula.numerics.arrays import Array, blocks
from saeformula.numerics.roots import find_roots
from saeformula.uncertainty.resampling import Plan
from saeformula.uncertainty.terms import Bounds, normal_quantile

_KNOTS_PER_LOG_UNIT = 12


def yl_interval(predictor: OneWayPredictor, alpha: float, plan: Plan) -> Bounds:
    """Return θ̂ᵢ(Âᵢ) ± z√g1(Âᵢ), with each area's own Âᵢ (Yoshimori and Lahiri 2014).

    Âᵢ is the root of REML score + hᵢΣw²/2 + 2wᵢ + (1 + z²)Bᵢ/(4A). The sums over areas are
    smooth in log A, so they are interpolated once and the cost is linear in the areas.
    Where there is no root, Âᵢ = ∞ gives the direct interval. The method does not cover
    unsampled areas, which get the corrected interval under REML.
    """
    from scipy.interpolate import make_interp_spline

    model, data, z = predictor.model, predictor.data, normal_quantile(alpha)
    reml = predictor.with_estimator(Likelihood(model, restricted=True))
    # The score is above −Σw/2, so the last term keeps the equation positive down here.
    low = np.log(0.1 / (1 / model.d).sum())
    high = np.log(1e6 * (reml.fit.ratio[0] + model.d.max()))
    knots = np.linspace(low, high, int(_KNOTS_PER_LOG_UNIT * (high - low)))
    score, leverage, beta = [], [], []
    for part in blocks(len(knots), model.m):
        ratio = np.exp(knots[part])
        gls = model.gls(ratio, data)
        score.append(ratio * gls.score(np.ones(1), restricted=True))
        leverage.append((ratio * (gls.w**2).sum(axis=1) / 2)[:, None, None] * gls.inverse)
        beta.append(gls.beta)
    score_at, leverage_at, beta_at = (
        make_interp_spline(knots, np.concatenate(values), k=5) for values in (score, leverage, beta)
    )

    def equation(log_ratio: Array, rows: Array) -> Array:
        x, d, ratio = model.x[rows], model.d[rows], np.exp(log_ratio)
        own = np.einsum("ki,kij,kj->k", x, leverage_at(log_ratio), x)
        return score_at(log_ratio) + own + (2 * ratio + (1 + z**2) * d / 4) / (ratio + d)

    rows = np.arange(model.m)
    at_high = equation(np.full(model.m, high), rows)
    rows, at_high = rows[at_high < 0], at_high[at_high < 0]
    lows, highs = np.full(len(rows), low), np.full(len(rows), high)
    roots = find_roots(
        lambda t, k: equation(t, rows[k]), lows, highs, equation(lows, rows), at_high, atol=1e-11
    )
    shrinkage, resid = np.zeros(model.m), np.zeros(model.m)
    shrinkage[rows] = model.d[rows] / (np.exp(roots) + model.d[rows])
    resid[rows] = data.means[0, rows] - (model.x[rows] * beta_at(roots)).sum(axis=1)
    centre = predictor.direct(data)[0] - (shrinkage * resid)[predictor.slot]
    half_width = z * np.sqrt(model.d * (1 - shrinkage))[predictor.slot]
    lower, upper = reml.interval_corrected(alpha, plan)
    sampled = predictor.sampled
    return np.where(sampled, centre - half_width, lower), np.where(
        sampled, centre + half_width, upper
    )
