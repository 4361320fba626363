"""Choosing the bandwidth by leave-one-out cross-validation."""

from __future__ import annotations

import numpy as np
import pandas as pd

from saeformula.engines.counts.conjugate import GlobalPredictor, log_likelihoods
from saeformula.errors import DataError
from saeformula.models.gweb.local import LocalFitter
from saeformula.models.gweb.neighborhoods import Neighborhoods
from saeformula.progress import with_progress

CRITERIA = {
    "cv": "leave-one-out negative log-likelihood",
    "cv-squared": "leave-one-out squared error",
}
_RATIO = 1.5
_MOST_CANDIDATES = 20
_REFINEMENTS = 2
# At this multiple of the largest distance all weights exceed 0.87: the fit is nearly global.
_BEYOND = 4.0
# On a larger map the search ends once this many candidates in a row fail to beat the best.
_WHOLE_CURVE_AREAS, _PATIENCE = 2000, 3


class _Scores:
    """The criterion at each bandwidth tried. A fit starts from that of the nearest tried."""

    def __init__(self, whole: GlobalPredictor, neighborhoods: Neighborhoods, name: str) -> None:
        self.whole, self.neighborhoods, self.name = whole, neighborhoods, name
        self.found: dict[float, float] = {}
        self.params = {np.inf: LocalFitter(whole, neighborhoods).global_start}

    def add(self, bandwidth: float) -> None:
        whole, fitter = self.whole, LocalFitter(self.whole, self.neighborhoods.at(bandwidth))
        nearest = min(self.params, key=lambda tried: abs(np.log(tried / bandwidth)))
        fits = fitter.fit(whole.data, self.params[nearest], leave_out=True)
        priors = fitter.priors(fits)
        if self.name == "cv":
            terms = -log_likelihoods(whole.areas, whole.data.total[0], priors.eta[0], priors.tau[0])
        else:
            terms = (whole.direct(whole.data) - whole.predict(priors, whole.data))[0] ** 2
            terms = terms[whole.areas.sampled]
        self.found[bandwidth], self.params[bandwidth] = float(terms.sum()), fits.params[0]

    @property
    def curve(self) -> pd.Series:
        curve = pd.Series(self.found, name=CRITERIA[self.name]).sort_index()
        return curve.rename_axis("bandwidth")


def cross_validate(whole: GlobalPredictor, neighborhoods: Neighborhoods, name: str) -> pd.Series:
    """Return the criterion ``name``, to be minimised, on a grid that is refined at its best.

    The grid is geometric, from where only a tenth of the areas have neighbours enough to beyond
    the width of the map.
    """
    widest, needed = neighborhoods.geography.diameter(), neighborhoods.least_radius
    if not widest:
        raise DataError("All areas are in one place. Check the distances, or use sae.conjugate.")
    needed = needed[np.isfinite(needed) & (needed > 0)]
    smallest = min(float(np.quantile(needed, 0.1)), widest) if len(needed) else widest / 100
    steps = min(int(np.ceil(np.log(widest / smallest) / np.log(_RATIO) - 1e-9)), _MOST_CANDIDATES)
    grid = [*np.geomspace(smallest, widest, steps + 1), _BEYOND * widest]
    scores, large = _Scores(whole, neighborhoods, name), len(whole.areas.size) > _WHOLE_CURVE_AREAS
    for bandwidth in with_progress(grid, "bandwidth", total=len(grid)):
        scores.add(float(bandwidth))
        if large and int(scores.curve.argmin()) < len(scores.found) - _PATIENCE:
            break
    for _ in range(_REFINEMENTS):
        tried, best = scores.curve.index, int(scores.curve.argmin())
        if best == len(tried) - 1:
            break
        for side in {max(best - 1, 0), best + 1} - {best}:
            scores.add(float(np.sqrt(tried[best] * tried[side])))
    return scores.curve
