"""The results of a fit with unequal variances, and the test of equal ones."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from saeformula.engines.dispersion.likelihood import DispersionLikelihood
from saeformula.engines.dispersion.predictor import DispersionPredictor
from saeformula.engines.dispersion.statistics import AreaDesign, DispersionFit
from saeformula.inputs.checks import require_areas
from saeformula.numerics.arrays import Array
from saeformula.results.results import SAEResults
from saeformula.uncertainty import resampling
from saeformula.uncertainty.predictor import Replicates
from saeformula.uncertainty.record import FitRecord
from saeformula.uncertainty.resampling import Plan

ZERO_RATIO = (
    "The variance ratio lambda is estimated as zero, so every estimate is the regression's. The "
    "fit is valid, and the default pred_int() allows for a positive lambda; sae.ner with "
    "method='reml-yl' gives a strictly positive area variance."
)
# Two searches that end at the same point differ by no more than this in twice the log-likelihood.
_ROUNDING = 1e-8


@dataclass(frozen=True)
class EqualVariancesTest:
    """A likelihood-ratio test: its ``statistic``, its ``pvalue`` and the ``n_boot`` refits used."""

    statistic: float
    pvalue: float
    n_boot: int

    def __str__(self) -> str:
        return (
            f"Likelihood-ratio test of equal variances: statistic {self.statistic:.2f}, "
            f"p = {self.pvalue:.3g} from {self.n_boot:,} bootstrap replicates"
        )


def _statistic(fit: DispersionFit, equal: DispersionFit) -> Array:
    twice = 2 * (fit.loglike - equal.loglike)
    return np.where(twice > _ROUNDING, twice, 0.0)


def _null_statistics(
    likelihood: DispersionLikelihood[Any], ratio: Array, size: int, rng: np.random.Generator
) -> Replicates:
    """The statistic's distribution depends on λ alone, so draw at β = 0 and σ² = 1."""
    design = likelihood.design
    effects = np.sqrt(ratio) * rng.standard_normal((size, design.m))
    data = design.draw(np.zeros((1, design.p)), np.ones(effects.shape), effects, rng)
    equal, variance = design.fit_equal(data)
    fit = likelihood.search(data, equal, variance)
    return fit.converged & equal.converged, [_statistic(fit, equal)]


class DispersionResults(SAEResults):
    """The results of `hner` and `rhner`: `SAEResults`, with each area's own variance.

    Examples
    --------
    >>> plots = sae.datasets.load("land_price")  # simulated
    >>> res = sae.rhner("log_price ~ FAR + time + dist | station", plots).fit()
    """

    _predictor: DispersionPredictor[Any]

    @property
    def area_variances(self) -> pd.Series:
        """Each area's error variance σᵢ²: its posterior mean in `rhner`, its MLE in `hner`."""
        return self._by_area(self._predictor.area_variances(), "area_variances")

    def test_equal_variances(
        self,
        *,
        n_boot: int = 1000,
        rng: Any = None,
        n_jobs: int = 1,
        progress: bool | None = None,
    ) -> EqualVariancesTest:
        """Test that all areas have the same error variance, by the likelihood ratio.

        The null model is `ner`, fitted by maximum likelihood. The statistic is not χ² under it,
        so the p-value is (1 + k)/(1 + n_boot), where k of the samples drawn from that fit give a
        statistic at least as large. Errors that are not normal also raise the statistic.

        Parameters
        ----------
        n_boot, rng, n_jobs, progress
            Resampling options; see `AreaPrediction`.

        Returns
        -------
        EqualVariancesTest
            With ``statistic``, ``pvalue`` and ``n_boot``.

        Examples
        --------
        >>> round(float(res.test_equal_variances(n_boot=99, rng=1).statistic))
        76
        """
        predictor, plan = self._predictor, Plan.create(n_boot, rng, n_jobs, progress)
        equal, _ = predictor.design.fit_equal(predictor.data)
        observed = float(_statistic(predictor.fit, equal)[0])
        replicate = partial(_null_statistics, predictor.likelihood, equal.ratio)
        chunks = resampling.replicate_draws(replicate, plan, predictor.design.replicate_cells)
        draws = np.concatenate([values for (values,) in chunks])
        pvalue = (1 + int((draws >= observed).sum())) / (1 + len(draws))
        return EqualVariancesTest(observed, pvalue, len(draws))


def require_spare_areas(design: AreaDesign, least: int, purpose: str) -> None:
    """Refuse fewer than ``least`` areas beyond those that area-level terms use up."""
    needed = design.m - design.oneway.between_df + least
    require_areas(design.m, needed, purpose, "Use fewer area-level terms, or sae.ner")


def record_fit(
    predictor: DispersionPredictor[Any],
    n_variance_parameters: int,
    *,
    vcomp: dict[str, tuple[float, float]] | None = None,
    boundary: str | None = None,
    notes: tuple[str, ...] = (),
) -> FitRecord:
    """Record a fit. ``vcomp`` holds the estimates other than λ, with their standard errors."""
    fit, likelihood, basis = predictor.fit, predictor.likelihood, predictor.design.oneway.basis
    ratio = float(fit.ratio[0]), float(np.sqrt(likelihood.ratio_variance(fit)[0]))
    parameters = {"lambda": ratio, **(vcomp or {})}
    edges = [text for text in (ZERO_RATIO if ratio[0] == 0 else None, boundary) if text]
    return FitRecord.of(
        "ml",
        basis,
        fit.beta[0],
        likelihood.covariance(fit)[0],
        parameters,
        fit.converged[0],
        full_llf=float(fit.loglike[0]),
        n_parameters=predictor.design.p + 1 + n_variance_parameters,
        random_effects=predictor.effects(fit, predictor.data)[0],
        shrinkage=predictor.shrinkage(fit.ratio)[0],
        boundary=" ".join(edges) or None,
        notes=notes,
    )
