"""The results of the count models, whose estimates are rates."""

from __future__ import annotations

from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from saeformula.engines.counts.rates import RatePredictor
from saeformula.errors import NotAvailableError, OptionError
from saeformula.results.prediction import AreaPrediction
from saeformula.results.results import SAEResults


class RatePrediction(AreaPrediction):
    """Estimated rates or proportions by area."""

    def prob_exceeds(self, threshold: Any) -> pd.Series:
        """Return the probability, given the data, that each area's rate is above ``threshold``.

        It allows for the estimated parameters, and agrees with the default `pred_int`: at the
        lower limit of a 95% interval it is 0.975.

        Parameters
        ----------
        threshold : float or Series
            On the scale of `estimate`, such as 1 for a standardised mortality ratio. A Series
            gives each area its own.
        """
        if not isinstance(self._predictor, RatePredictor):
            raise NotAvailableError(
                "Benchmarked and aggregated estimates have no posterior distribution. Use "
                "pred_int(), or prob_exceeds() of the original estimates."
            )
        if isinstance(threshold, pd.Series | dict) or np.ndim(threshold):
            points = self._layout.unlabel(threshold, "threshold")
        elif isinstance(threshold, Real) and np.isfinite(float(threshold)):
            points = np.full(len(self._layout.index), float(threshold))
        else:
            raise OptionError(f"threshold must be a number or a Series by area, not {threshold!r}.")
        return self._layout.label(self._predictor.posterior.tail(points), "prob_exceeds")


class RateResults(RatePrediction, SAEResults):
    """A fitted count model. Its estimates, predictions and residuals are all rates."""

    @property
    def resid(self) -> pd.Series:
        """Each row's count/size less `fittedvalues`; NaN for an unsampled area."""
        size = np.where(self._sample.sampled, self.model._size, np.nan)
        return (self.model._total / size - self.fittedvalues).rename("resid")

    def _unit_residuals(self) -> None:
        """Counts have no normal errors."""
