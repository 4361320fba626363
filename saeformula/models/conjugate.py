"""Conjugate empirical Bayes: the Poisson-gamma, beta-binomial and normal models."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from saeformula.engines.counts import search
from saeformula.engines.counts.empirical_bayes import EmpiricalBayes, Priors, Totals
from saeformula.engines.counts.families import FAMILIES
from saeformula.engines.counts.likelihood import Areas, Likelihood
from saeformula.engines.counts.rates import RateResults
from saeformula.engines.counts.second_order import Expansion
from saeformula.errors import DataError, choose
from saeformula.inputs import checks
from saeformula.inputs.sample import Sample, sample_from_arrays, sample_from_formula
from saeformula.models.base import Model
from saeformula.models.shared.count_checks import read_totals, require_finite_maximum
from saeformula.numerics.arrays import Array
from saeformula.numerics.linalg import RowProducts, orthonormal_basis
from saeformula.numerics.targets import Rows
from saeformula.population.means import Population
from saeformula.report.layout import area_layout
from saeformula.results.prediction import AreaPrediction
from saeformula.uncertainty import mse
from saeformula.uncertainty.plug_in import CHECK_ALPHA, implied_mse, where_sound
from saeformula.uncertainty.predictor import CmseMethod, MseMethod, MseTerms
from saeformula.uncertainty.record import FitRecord
from saeformula.uncertainty.resampling import Plan

NO_OVERDISPERSION = (
    "The areas vary no more than chance and the covariates explain, so nu is infinite and every "
    "estimate is the regression's. The fit is valid, and the default intervals allow for a finite "
    "nu."
)


class ConjugateModel(Model):
    """One count and one size per area, checked."""

    def _setup(self, sample: Sample, **options: Any) -> None:
        super()._setup(sample)
        family = FAMILIES[choose(options["family"], FAMILIES, "family")]
        if "size" not in sample.numbers:
            raise DataError(f"`size` is required: each area's {family.size_meaning}.")
        self._total, self._size = read_totals(sample, family)
        basis = orthonormal_basis(checks.full_rank_factor(sample))
        require_finite_maximum(sample, family, self._total, self._size, basis)
        self._areas = Areas(family, basis, sample.rows.exog @ basis, sample.rows.offset, self._size)

    @property
    def family(self) -> str:
        """The name of the sampling distribution."""
        return self._areas.family.name

    def _fit_globally(self) -> GlobalPredictor:
        areas, data = self._areas, Totals(self._total[None])
        rows = areas.sampled
        guess = search.first_guess(
            areas.family, areas.x[rows], areas.offset[rows], self._total[rows], areas.size[rows]
        )
        peak = search.highest_peak(whole_likelihood(areas, data), guess, areas.unit)
        return GlobalPredictor(areas, data, peak, np.arange(len(areas.size)))


class ConjugateEB(ConjugateModel):
    """The conjugate empirical Bayes models of Ghosh and Maiti (2004).

    Area i has a rate μᵢ with prior mean mᵢ = h(xᵢ'β) and prior precision ν. The estimate of μᵢ is
    (countᵢ + ν̂m̂ᵢ)/(nᵢ + ν̂).

    ========  ====================  ========================  ========
    family    response              prior of μ                h
    ========  ====================  ========================  ========
    poisson   Poisson(nμ)           Gamma(shape νm, rate ν)   exp
    binomial  Binomial(n, μ)        Beta(νm, ν(1 − m))        logistic
    gaussian  N(μ, 1/n)             N(m, 1/ν)                 identity
    ========  ====================  ========================  ========

    Parameters
    ----------
    endog : (m,) array
        The counts; for ``gaussian``, the direct estimates. NaN marks an unsampled area.
    exog : (m, p) array
        The covariates, with a constant column if one is wanted.
    groups : (m,) array, optional
        The area labels; by default the index, or the row numbers.
    family : {"poisson", "binomial", "gaussian"}
    size : (m,) array
        nᵢ: the exposure or expected count, the number of trials, or the precision.
    missing : {"drop", "raise"}
        What to do with rows that have missing values. Dropping them warns.
    """

    _title = "Conjugate empirical Bayes"

    def __init__(
        self,
        endog: Any,
        exog: Any,
        groups: Any = None,
        *,
        family: str = "poisson",
        size: Any,
        missing: str = "drop",
    ) -> None:
        numbers = {"size": size}
        sample = sample_from_arrays(
            endog, exog, groups, level="area", missing=missing, numbers=numbers
        )
        self._setup(sample, family=family)

    @classmethod
    def from_formula(
        cls, formula: str, data: Any, *, family: str = "poisson", size: Any, missing: str = "drop"
    ) -> Self:
        """Build a `ConjugateEB` model from a formula and a table with one row per area.

        Parameters
        ----------
        formula : str
            ``"count ~ x | area"``. Without ``| area`` the table's index names the areas.
        data : table
            A row whose response is missing is an unsampled area.
        family : {"poisson", "binomial", "gaussian"}
            For ``gaussian`` the response is the direct estimate.
        size : str, array or Series
            The exposure or expected count, the number of trials, or the precision (1/variance).
            The estimates are per unit of it.
        missing : {"drop", "raise"}
            What to do with rows that have other missing values. Dropping them warns.
        """
        numbers = {"size": size}
        sample = sample_from_formula(formula, data, level="area", missing=missing, numbers=numbers)
        return cls._from_sample(sample, family=family)

    def fit(self, method: str = "ml") -> ConjugateResults:
        """Estimate β and ν by maximum marginal likelihood, the only ``method``."""
        choose(method, ["ml"], "method")
        predictor = self._fit_globally()
        return ConjugateResults(self, global_record(predictor), predictor)


def whole_likelihood(areas: Areas, data: Totals, weights: Array | None = None) -> Likelihood:
    """Return each replicate's likelihood over all sampled areas."""
    rows = areas.sampled
    weights = np.ones((1, len(rows))) if weights is None else weights
    return areas.likelihood(rows[None], weights, data.total[:, rows])


class GlobalPredictor(EmpiricalBayes):
    """The predictor whose areas share β and ν."""

    def __init__(self, areas: Areas, data: Totals, peak: search.Peak, aim: Array) -> None:
        self.areas, self.peak = areas, peak
        super().__init__(areas, data, self.priors_at(peak), aim)

    def _priors(self, params: Array, cov: Array, converged: Array) -> Priors:
        eta = params[:, :-1] @ self.areas.x.T + self.areas.offset
        return Priors(eta, RowProducts(self.areas.x).quadratic(cov), params[:, -1:], converged)

    def priors_at(self, peak: search.Peak) -> Priors:
        """Evaluate maxima at every area."""
        return self._priors(peak.params, peak.coefficient_cov()[0], peak.converged)

    def climb(self, data: Totals, weights: Array | None = None) -> search.Peak:
        """Maximise each replicate's likelihood, or each weighting's, from the observed fit."""
        starts = np.repeat(self.peak.params, len(data.total if weights is None else weights), 0)
        likelihood = whole_likelihood(self.areas, data, weights)
        return search.climb(likelihood, starts, self.areas.unit, search.ROUGH)

    def refit(self, data: Totals) -> Priors:
        """Fit every replicate."""
        return self.priors_at(self.climb(data))

    @property
    def n_sampled_areas(self) -> int:
        """The areas with a count."""
        return len(self.areas.sampled)

    def refit_without(self, areas: Array) -> Priors:
        """Give each of ``areas`` in turn no weight."""
        weights = 1.0 * (areas[:, None] != np.arange(self.n_sampled_areas))
        peak = self.climb(self.data, weights)
        # An area that alone determines a coefficient cannot be left out.
        alone = (self.areas.x[self.areas.sampled[areas]] ** 2).sum(axis=1) > 1 - 1e-9
        return self.priors_at(replace(peak, converged=peak.converged & ~alone))

    def simulate_given(self, k: int, size: int, rng: np.random.Generator) -> Totals:
        """Draw the other areas."""
        data, _ = self.simulate(self.fit, size, rng)
        data.total[:, self.aim[k]] = self.data.total[0, self.aim[k]]
        return data

    def profile(self) -> tuple[Priors, Array]:
        """Integrate over the shared τ."""
        likelihood, params = whole_likelihood(self.areas, self.data), self.peak.params
        se = likelihood.tau_information(params[:, -1]) ** -0.5
        nodes = search.integrate(likelihood, params, se, self.areas.unit)
        return self._priors(nodes.params[0], nodes.cov[0], self.fit.converged), nodes.weights.T

    @cached_property
    def expansion(self) -> Expansion:
        """The second-order expansion at the fit."""
        return Expansion(self.areas, self.fit.eta[0], self.fit.tau[0])

    def terms(self) -> MseTerms:
        """Return the targets' terms."""
        return self.expansion.terms().at(self.aim)

    def coefficient_loadings(self) -> Array:
        """Return B·Q(m)·x', in coordinates where β̂ has unit covariance."""
        expansion = self.expansion
        root = np.linalg.cholesky(expansion.cov[:-1, :-1])
        return ((expansion.shrinkage * expansion.q)[:, None] * self.areas.x @ root)[self.aim]

    def _analytic_mse(self, plan: Plan) -> Array:
        """Unlike the linear models', this correction is often positive, so g1 + g2 is no floor."""
        terms = self.terms()
        return mse.bias_corrected(terms.g1 + terms.g2 + terms.g3, terms.bias - terms.g3)

    def _analytic_cmse(self, targets: Array, plan: Plan) -> Array:
        plug_in, bias = self.expansion.conditional(self.data.total[0])
        expanded = mse.bias_corrected(plug_in[self.aim[targets]], bias[self.aim[targets]])
        implied = implied_mse(self._posterior_interval(CHECK_ALPHA, plan))
        return where_sound(expanded, implied[targets])

    @property
    def mse_methods(self) -> dict[str, MseMethod]:
        """Add the analytic estimator and the jackknife."""
        analytic = GlobalPredictor._analytic_mse
        return {"analytic": analytic, **super().mse_methods, "jackknife": mse.jackknife}

    @property
    def cmse_methods(self) -> dict[str, CmseMethod]:
        """Both estimators."""
        return {
            "analytic": GlobalPredictor._analytic_cmse,
            "bootstrap-bc": mse.conditional_bootstrap_bc,
        }

    def aimed_at(self, population: Population) -> GlobalPredictor:
        """Point the same fit at the areas of a table."""
        areas, data, aim = self.joined(population)
        return GlobalPredictor(areas, data, self.peak, aim)


def log_likelihoods(areas: Areas, total: Array, eta: Array, tau: Array) -> Array:
    """Return each sampled area's marginal log-likelihood, from arguments (n,)."""
    rows = areas.sampled
    own = (total[rows], areas.size[rows])
    tau = np.broadcast_to(tau, eta.shape)
    return areas.family.marginal(*own, eta[rows], tau[rows]).value + areas.family.constant(*own)


def with_area_facts(record: FitRecord, predictor: EmpiricalBayes) -> FitRecord:
    """Fill in what follows from each area's prior: the likelihood, effects and shrinkage."""
    areas, eta, tau = predictor.areas, predictor.fit.eta[0], predictor.fit.tau[0]
    llf = float(log_likelihoods(areas, predictor.data.total[0], eta, tau).sum())
    shrinkage = 1 / (1 + areas.size * tau)
    effects = np.where(shrinkage < 1, areas.family.link(predictor.estimate) - eta, 0.0)
    return replace(record, llf=llf, full_llf=llf, random_effects=effects, shrinkage=shrinkage)


def global_record(predictor: GlobalPredictor) -> FitRecord:
    """Record the global fit."""
    basis, cov, params = predictor.areas.basis, predictor.expansion.cov, predictor.peak.params[0]
    tau, converged = float(params[-1]), bool(predictor.peak.converged[0])
    record = FitRecord(
        method="ml",
        params=basis @ params[:-1],
        cov_params=basis @ cov[:-1, :-1] @ basis.T,
        vcomp={"nu": 1 / tau if tau else np.inf},
        vcomp_se={"nu": np.sqrt(cov[-1, -1]) / tau**2 if tau else np.nan},
        llf=np.nan,
        full_llf=np.nan,
        n_parameters=len(params),
        caic=None,
        converged=converged,
        random_effects=np.empty(0),
        shrinkage=None,
        boundary=NO_OVERDISPERSION if tau == 0 and converged else None,
    )
    return with_area_facts(record, predictor)


class ConjugateResults(RateResults):
    """The results of `ConjugateEB`. `random_effects` is link(estimate) − link(prior mean)."""

    def _predict_rows(self, rows: Rows, position: Array) -> Array:
        return self.model._areas.family.mean(super()._predict_rows(rows, position))

    def _predict_population(self, population: Population) -> AreaPrediction:
        predictor: Any = self._predictor
        layout = area_layout(self._sample, population.areas, population.target.position)
        return self._prediction(predictor.aimed_at(population), layout)

    def _summary_facts(self) -> list[tuple[str, str]]:
        return [("Family", self.model._areas.family.mixture_name)]


conjugate = ConjugateEB.from_formula
