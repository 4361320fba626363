"""Whether the model's estimates should be published in place of the direct ones."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtr

from saeformula.numerics.arrays import Array
from saeformula.report.layout import Layout
from saeformula.uncertainty.dependence import held_cells, surveys
from saeformula.uncertainty.derived import Regions
from saeformula.uncertainty.predictor import AnyPredictor
from saeformula.uncertainty.resampling import REPEATABLE, replicate_draws
from saeformula.uncertainty.terms import normal_quantile


def local_diagnostic(linear: Any, size: int) -> Array:
    """Return the probability that the model's design MSE is below the direct one's, (K,).

    With γ the weight on the direct estimate, ε = r/√(A + D), c = √(γ/(1 − γ)) and
    L = √(1 + γ)/γ, it is Φ(c(|ε| + L)) − Φ(c(|ε| − L)) (Lesage, Beaumont and Bocci 2021). It is
    NaN without a ``linear`` normal model of the same K targets.
    """
    if not hasattr(linear, "leading_mse") or len(linear.estimate) != size:
        return np.full(size, np.nan)
    gap, variance = linear.direct_gaps()
    with np.errstate(divide="ignore", invalid="ignore"):
        if hasattr(linear, "unit_residuals"):
            # Its direct_se may count the covariates' spread. The gap's variance is D − g1 − g2.
            variance = (gap / linear.area_residuals()) ** 2 + linear.oracle_mse(linear.fit)[0]
        weight = np.clip(linear.leading_mse(linear.fit)[0] / variance, 0, 1)
        # The gap is (1 − γ)r, and A + D = D/(1 − γ).
        shift = np.abs(gap) * np.sqrt(weight / variance) / (1 - weight)
        limit = np.sqrt((1 + weight) / (weight * (1 - weight)))
        return ndtr(shift + limit) - ndtr(shift - limit)


def _line(direct: Array, estimate: Array) -> Array:
    """Return the intercept and slope (2, R) of ``direct`` on ``estimate``, each (R, n)."""
    centred = estimate - estimate.mean(axis=1, keepdims=True)
    varies = np.ptp(estimate, axis=1) > 1e-12 * np.abs(estimate).max(axis=1)
    slope = (centred * direct).sum(axis=1) / np.where(varies, (centred**2).sum(axis=1), np.nan)
    return np.array([direct.mean(axis=1) - slope * estimate.mean(axis=1), slope])


def publication_checks(predictor: AnyPredictor, mse: Array, names: list[str]) -> pd.DataFrame:
    """Return the checks of Brown, Chambers, Heady and Heasman (2001), for each column's name.

    A model estimate holds part of its area's sampling error, so that the slope is above 1 under a
    true model. ``low`` and ``high`` therefore bound the central 95% of surveys drawn from the fit.
    """
    direct, estimate = predictor.direct(predictor.data)[0], predictor.estimate
    predictor.prepare(REPEATABLE)
    is_linear = predictor.linear_model() is predictor
    cells = held_cells(predictor) if is_linear else predictor.replicate_cells
    chunks = replicate_draws(partial(surveys, predictor), REPEATABLE, cells)
    new_direct, new_estimate = map(np.concatenate, zip(*chunks, strict=True))
    reach = normal_quantile(0.05) * np.sqrt(predictor.direct_se() ** 2 + mse)
    rows = {}
    for k, name in enumerate(names):
        own = np.isfinite(direct) & (np.arange(len(direct)) % len(names) == k)
        if not own.any():
            continue
        observed = _line(direct[None, own], estimate[None, own])[:, 0]
        simulated = _line(new_direct[:, own], new_estimate[:, own])
        for part, value, draws in zip(("intercept", "slope"), observed, simulated, strict=True):
            draws = draws[np.isfinite(draws)]
            # A posterior's simulator keeps the observed survey, and so gives no range.
            known = len(draws) > 1 and np.ptp(draws) > 0
            ends = np.quantile(draws, [0.025, 0.975]) if known else [np.nan, np.nan]
            rows[f"{part} of direct on model{name}"] = [value, *ends]
        overlaps = (np.abs(direct - estimate) <= reach)[own & np.isfinite(reach)]
        if len(overlaps):
            least = max(0.95 - 2 * np.sqrt(0.95 * 0.05 / len(overlaps)), 0)
            rows[f"share of intervals that overlap{name}"] = [overlaps.mean(), least, 1.0]
    index = pd.Index(rows, name="check")
    return pd.DataFrame(rows.values(), index, ["value", "low", "high"], dtype=float)


def compare_regions(predictor: AnyPredictor, regions: Regions, grouped: Layout) -> pd.DataFrame:
    """Set each region's weighted mean of the estimates beside that of the direct ones."""
    parts = (predictor.direct(predictor.data)[0], predictor.estimate)
    direct, estimate = (regions.total(part) for part in parts)
    se = np.sqrt(regions.total(predictor.direct_se() ** 2, power=2))
    with np.errstate(divide="ignore", invalid="ignore"):
        z = (estimate - direct) / se
    table = grouped.table({"direct": direct, "direct_se": se, "estimate": estimate, "z": z})
    return table[np.bincount(regions.codes, regions.shares, regions.size) > 0]
