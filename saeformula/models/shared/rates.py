"""The results of the count models, whose estimates are rates."""

from __future__ import annotations

import numpy as np
import pandas as pd

from saeformula.results.results import SAEResults


class RateResults(SAEResults):
    """A fitted count model. Its estimates, predictions and residuals are all rates."""

    @property
    def resid(self) -> pd.Series:
        """Each row's count/size less `fittedvalues`; NaN for an unsampled area."""
        size = np.where(self._sample.sampled, self.model._size, np.nan)
        return (self.model._total / size - self.fittedvalues).rename("resid")

    def _unit_residuals(self) -> None:
        """Counts have no normal errors."""
