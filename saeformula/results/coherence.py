"""The last check of a table of estimates, before a user sees it."""

from __future__ import annotations

import numpy as np
import pandas as pd

from saeformula.errors import MethodWarning, count, first_few, warn
from saeformula.numerics.arrays import Array
from saeformula.uncertainty.plug_in import fits_interval, implied_mse
from saeformula.uncertainty.predictor import Bounds, normal_quantile

# How far the standard error that an interval implies may be from the one reported.
_WIDEST_DISAGREEMENT = 5.0


def reconciled(mse: Array, bounds: Bounds, index: pd.Index) -> Array:
    """Replace the MSEs that are at odds with the 95% interval ``bounds`` by what that implies.

    An MSE averages over all values that an area might have had, and takes the estimated variances
    nearly as known. The default intervals do neither, so where the two part, the interval holds.
    """
    implied = implied_mse(bounds)
    if not (apart := ~fits_interval(mse, implied) & (implied > 0) & np.isfinite(implied)).any():
        return mse
    warn(
        f"In {count(int(apart.sum()), 'row')} ({first_few(index[apart])}) the MSE is far from what "
        "the interval implies, as happens with few areas or an area far from the rest. The table "
        "shows the interval's error there, which is the safer one. Pass mse= to choose a method.",
        MethodWarning,
    )
    return np.where(apart, implied, mse)


def question_incoherent_rows(table: pd.DataFrame, alpha: float) -> None:
    """Warn of rows of ``summary_frame`` whose estimate, error and interval do not fit together."""
    estimate, se, lower, upper, direct, direct_se = (
        table[name].to_numpy()
        for name in ("estimate", "se", "lower", "upper", "direct", "direct_se")
    )
    finite = np.isfinite([estimate, se, lower, upper]).all(axis=0)
    with np.errstate(invalid="ignore"):
        implied, slack = (upper - lower) / (2 * normal_quantile(alpha)), 1e-9 * np.abs(estimate)
        counted = (se <= slack) & ((direct_se == 0) | (np.abs(estimate - direct) <= slack))
        # A narrow interval lies around the median, which a skewed error puts away from the mean.
        outside = (alpha <= 0.1) & ((estimate < lower - slack) | (estimate > upper + slack))
        apart = np.maximum(se, implied) >= _WIDEST_DISAGREEMENT * np.minimum(se, implied)
    faults = {
        "the error or the interval is not finite": ~finite,
        "the estimate lies outside its interval": finite & outside,
        "the interval's width and se disagree, or are zero": finite & apart & ~counted,
    }
    for fault, rows in faults.items():
        if rows.any():
            warn(
                f"In {count(int(rows.sum()), 'row')} ({first_few(table.index[rows])}) {fault}, so "
                "do not publish them as they are. Choose another method with mse= or interval=, "
                "or merge these areas with others.",
                MethodWarning,
            )
