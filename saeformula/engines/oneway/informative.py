"""A check for survey weights that go with the model's errors."""

from __future__ import annotations

import numpy as np
from scipy.special import stdtrit

from saeformula.engines.oneway.units import UnitStatistics
from saeformula.errors import MethodWarning, warn
from saeformula.numerics.arrays import Array

_FALSE_ALARMS = 0.01
# A large survey detects any shift, but one below this hardly changes the MSE.
_LEAST_SHIFT = 0.25


def check_informative_weights(units: UnitStatistics, weights: Array) -> None:
    """Warn if ``weights`` (N,) go with the errors closely enough to make the MSE too low.

    Weighting moves the mean error by about b = cov(log w, e)/σe standard deviations. The
    weighted mean's variance is then about 1 + b² times the model's σe²Σw²/(Σw)², and more where
    much of the area is sampled. The test is that of log w as a further term of the within-area
    regression, with a standard error that allows for unequal variances.
    """
    df = units.within.df[0]
    logs = np.log(weights)
    logs -= (np.bincount(units.codes, logs) / units.counts)[units.codes]
    logs -= units.deviations @ units.within_slopes(logs)
    products = logs * units.within_residuals / np.sqrt(units.within.sse[0] / df)
    shift = products.sum() / df
    se = np.sqrt(products @ products * len(products) / df) / df
    if abs(shift) > max(_LEAST_SHIFT, -stdtrit(df, _FALSE_ALARMS / 2) * se):
        warn(
            f"The survey `weights` go with the model's errors: units with "
            f"{'low' if shift > 0 else 'high'} responses for their covariates were sampled more "
            f"often, and weighting moves the mean error by {abs(shift):.2f} standard deviations. "
            "The estimates allow for that, but the MSE does not, and can be too low. Add what "
            "drove the selection, such as the strata, to the formula; or use sae.direct with "
            "the weights, and then sae.fh.",
            MethodWarning,
        )
