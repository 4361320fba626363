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

    Weighting moves the mean error by b = cov(w/w̄, e)/σe standard deviations, where w̄ is the
    area's mean weight. The weighted mean then varies more than the model's σe²Σw²/(Σw)². The test
    is that of w/w̄ as a further term of the within-area regression. Its standard error is the
    larger of those from units and from areas, as an area's units may be clustered.
    """
    contrasts, df = units.counts - 1, units.within.df[0]
    n_areas = np.count_nonzero(contrasts)
    if n_areas < 2:
        return
    excess = weights / (np.bincount(units.codes, weights) / units.counts)[units.codes] - 1
    excess -= units.deviations @ units.within_slopes(excess)
    parts = excess * units.within_residuals / np.sqrt(units.within.sse[0] * df)
    shift = parts.sum()
    by_area = np.bincount(units.codes, parts) - shift * contrasts / contrasts.sum()
    variance = max(
        parts @ parts * (contrasts.sum() + n_areas) / df,
        by_area @ by_area * n_areas / (n_areas - 1),
    )
    noise = -stdtrit(n_areas - 1, _FALSE_ALARMS / 2) * np.sqrt(variance)
    if abs(shift) > max(_LEAST_SHIFT, noise):
        warn(
            f"The survey `weights` go with the model's errors: units with "
            f"{'low' if shift > 0 else 'high'} responses for their covariates were sampled more "
            f"often, and weighting moves the mean error by {abs(shift):.2f} standard deviations. "
            "The estimates allow for that, but the MSE does not, and can be too low. Add what "
            "drove the selection, such as the strata, to the formula; or use sae.direct with "
            "the weights, and then sae.fh.",
            MethodWarning,
        )
