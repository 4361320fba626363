"""The bootstrap MSE and interval of the empirical best predictor."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from saeformula.engines.oneway.estimators import Likelihood
from saeformula.models.ebp.indicators import POVERTY_ORDERS
from saeformula.models.ebp.survey import ScaledFit
from saeformula.numerics.arrays import Array
from saeformula.uncertainty import resampling
from saeformula.uncertainty.mse import Replicates
from saeformula.uncertainty.plug_in import around
from saeformula.uncertainty.predictor import Bounds
from saeformula.uncertainty.resampling import Plan

if TYPE_CHECKING:
    from saeformula.models.ebp.predictor import BestPredictor

# Adjusted REML exceeds REML by about the squared coefficient of variation of σ̂v².
_NEGLIGIBLE_ADJUSTMENT = 1.1


def _stabilised(predictor: BestPredictor, values: Array, inverse: bool = False) -> Array:
    """Map targets (..., K) to scales on which their errors depend little on their size."""
    shaped, scale = values.reshape(-1, len(predictor.indicators)).copy(), predictor.fit.scale
    for k, indicator in enumerate(predictor.indicators):
        column = shaped[:, k]
        if indicator.kind in ("mean", "quantile"):
            shaped[:, k] = (scale.inverse if inverse else scale.forward)(column[None])[0]
        elif indicator.kind == "headcount" and inverse:
            shaped[:, k] = np.sin(np.clip(column, 0, np.pi / 2)) ** 2
        elif indicator.kind == "headcount":
            shaped[:, k] = np.arcsin(np.sqrt(np.minimum(column, 1)))
        elif indicator.kind in POVERTY_ORDERS:
            shaped[:, k] = np.maximum(column, 0) ** 2 if inverse else np.sqrt(column)
    return shaped.reshape(values.shape)


def _errors(
    predictor: BestPredictor, source: ScaledFit, size: int, rng: np.random.Generator
) -> Replicates:
    data, truth = predictor.simulate(source, size, rng)
    fit = predictor.refit(data)
    estimates = predictor.predict(fit, data)
    with np.errstate(invalid="ignore"):
        pivots = _stabilised(predictor, truth) - _stabilised(predictor, estimates)
    return fit.converged, [(estimates - truth) ** 2, pivots]


def _replicates(predictor: BestPredictor, source: ScaledFit, plan: Plan) -> Iterator[list[Array]]:
    predictor.census.store.sort(plan.progress)
    replicate = partial(_errors, predictor, source)
    yield from resampling.replicate_draws(replicate, plan, predictor.replicate_cells)


def mse(predictor: BestPredictor, plan: Plan) -> Array:
    """Return E*(θ̂* − θ*)² over whole populations (González-Manteiga et al. 2008)."""
    total, n_good, kept = np.zeros(len(predictor.estimate)), 0, []
    for squares, pivots in _replicates(predictor, predictor.fit, plan):
        total, n_good = total + squares.sum(axis=0), n_good + len(squares)
        if predictor.kept_pivots is not None:
            kept.append(pivots)
    if predictor.kept_pivots is not None:
        predictor.kept_pivots[plan] = kept
    return total / n_good


def cmse(predictor: BestPredictor, targets: Array, plan: Plan) -> Array:
    """Return the mean of `BestPredictor.conditional_errors`."""
    predictor.census.store.sort(plan.progress)
    replicate, cells = predictor.conditional_errors, predictor.replicate_cells
    return resampling.replicate_means(replicate, plan, cells, "conditional MSE")[0][targets]


def _cautious_fit(predictor: BestPredictor) -> ScaledFit:
    """Return the fit, with adjusted REML's area variance if its own is poorly determined.

    A variance that came out near zero by chance would give intervals that are far too short.
    """
    fit, linear = predictor.fit, predictor.survey.linear
    adjustment = "ll" if linear.model.between_df > 2 else "yl"
    ratio = Likelihood(linear.model, True, adjustment).fit(linear.data).ratio
    if ratio[0] <= _NEGLIGIBLE_ADJUSTMENT * fit.linear.ratio[0]:
        return fit
    return replace(fit, linear=replace(fit.linear, ratio=ratio))


def interval(predictor: BestPredictor, alpha: float, plan: Plan) -> Bounds:
    """Add the bootstrap quantiles of θ − θ̂ to the estimate, on the `_stabilised` scale."""
    source = _cautious_fit(predictor)
    kept = (predictor.kept_pivots or {}).get(plan) if source is predictor.fit else None
    pivots = kept or (values[1] for values in _replicates(predictor, source, plan))
    centre = _stabilised(predictor, predictor.estimate)
    ends = (centre + end for end in resampling.tail_quantiles(pivots, alpha, plan.n_boot))
    lower, upper = predictor.within_support(*(_stabilised(predictor, end, True) for end in ends))
    return around(predictor.estimate, lower, upper, alpha)
