"""The last check of a table of estimates, before a user sees it."""

from __future__ import annotations

import numpy as np
import pandas as pd

from saeformula.errors import MethodWarning, count, first_few, warn
from saeformula.uncertainty.predictor import normal_quantile

# How far the standard error that an interval implies may be from the one reported.
_WIDEST_DISAGREEMENT = 5.0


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
