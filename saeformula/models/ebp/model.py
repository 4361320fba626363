"""Poverty and inequality indicators by empirical best prediction."""

from __future__ import annotations

import dataclasses
from numbers import Integral
from typing import Any, Self

import numpy as np
import pandas as pd

from saeformula.engines.oneway import record
from saeformula.engines.oneway.nested import nested_predictor
from saeformula.engines.oneway.units import UnitStatistics
from saeformula.errors import DataWarning, EstimationError, OptionError, choose, first_few, warn
from saeformula.inputs import checks
from saeformula.inputs.sample import Sample
from saeformula.models.ebp.bootstrap import PovertyPredictor
from saeformula.models.ebp.indicators import POVERTY_ORDERS, Indicator, read_indicators
from saeformula.models.ebp.law import cells_per_unit
from saeformula.models.ebp.line import PovertyLine
from saeformula.models.ebp.predictor import NEGATIVE_POWER, BestPredictor
from saeformula.models.ebp.scaling import Choice, Scaling
from saeformula.models.ebp.survey import SurveyFit
from saeformula.numerics.arrays import Array, blocks
from saeformula.numerics.targets import Rows
from saeformula.population.census import own_census, read_census
from saeformula.population.means import which_table
from saeformula.report.layout import Layout
from saeformula.results.model import Model
from saeformula.results.prediction import AreaPrediction
from saeformula.results.results import SAEResults
from saeformula.uncertainty.derived import Derived
from saeformula.uncertainty.record import FitRecord
from saeformula.uncertainty.resampling import Plan

DEFAULT_INDICATORS = ("mean", "headcount", "poverty_gap")
ZERO_VARIANCE = (
    "The area variance sigma2_v is estimated as zero, so every estimate rests on the regression "
    "alone. The fit is valid, but mse() then draws no area effects and may be too small. "
    "pred_int() allows for this; for area means, sae.ner has method='reml-yl'."
)


class EmpiricalBest(Model):
    """The nested error model for a transformed response, for poverty mapping."""

    _title = "Empirical best prediction"
    _level = "unit"

    @classmethod
    def from_formula(
        cls,
        formula: str,
        data: Any,
        *,
        transform: str = "log",
        power: float | str | None = None,
        shift: float | str = 0.0,
        weights: Any = None,
        missing: str = "drop",
    ) -> Self:
        """The nested error model for a transformed response, for poverty mapping.

        h(yᵢⱼ + c) = xᵢⱼ'β + vᵢ + eᵢⱼ, with vᵢ ~ N(0, σv²) and eᵢⱼ ~ N(0, σe²). An indicator of an
        area's whole population is estimated by its expectation given the survey (Molina and Rao
        2010). ``fit().get_prediction(census=...)`` gives the estimates.

        Parameters
        ----------
        formula : str
            ``"income ~ x | area"``, with the response not transformed.
        data : table
            The survey. The model keeps a copy, in which ``get_prediction`` looks for the columns
            that its ``pop_weights`` and ``by`` name.
        transform : {"log", "none", "boxcox", "dual"}
            h: log y, y, (y^λ − 1)/λ or (y^λ − y^−λ)/(2λ).
        power : float, "ml" or "skewness", optional
            λ, or how to estimate it: by maximum likelihood, the default, or so that the
            residuals have no skewness.
        shift : float, "ml" or "skewness"
            c, which is added to the response before the transform, or how to estimate it.
        weights : str, array or Series, optional
            Survey weights, for the pseudo-EB of Guadarrama, Molina and Rao (2018).
        missing : {"drop", "raise"}
            What to do with rows that have missing values. Dropping them warns.
        """
        return cls._from_table(locals())

    def _setup(self, sample: Sample, **options: Any) -> None:
        if "data" in options:
            sample = dataclasses.replace(sample, table=pd.DataFrame(options["data"][sample.kept]))
        super()._setup(sample)
        self._choice = Choice.read(options["transform"], options["power"], options["shift"])
        self._choice.require_domain(sample)
        self._weights = checks.positive(sample, "weights") if "weights" in sample.numbers else None
        self._scaling = Scaling(self._choice, sample)

    def fit(self, method: str = "reml") -> EmpiricalBestResults:
        """Estimate the transform, if it is not given, and then the model on its scale.

        Parameters
        ----------
        method : {"reml", "ml"}
            How the variances are estimated.
        """
        method, sample = choose(method, ("reml", "ml"), "method"), self._sample
        scale, at_limit = self._scaling.fit(sample.endog[None])
        transformed = scale.forward(sample.endog[None])[0]
        if not np.isfinite(transformed).all():
            raise EstimationError(
                f"The {scale.transform.name} transform of {sample.endog_name!r} could not be "
                "fitted. Give `power` and `shift` as moderate numbers."
            )
        units = UnitStatistics(sample, transformed)
        linear = nested_predictor(units, method, sample.default_target, self._weights)
        weights = np.ones(len(transformed)) if self._weights is None else self._weights
        survey = SurveyFit(self._scaling, linear, scale, sample.endog, sample.rows.offset, weights)
        return EmpiricalBestResults(self, _record(survey, method, bool(at_limit[0])), survey)


def _record(survey: SurveyFit, method: str, at_limit: bool) -> FitRecord:
    """Record the fit on the scale h(y + c), with likelihoods of the response itself."""
    choice, constant = survey.scaling.choice, survey.scaling.constant
    fit = record.record_fit(survey.linear, method)
    notes = [
        "Coefficients and variances are on the transformed scale; likelihoods are of the response."
    ]
    if np.ptp(survey.weights):
        notes.append("Survey weights: pseudo-EB. The transform and the variances are unweighted.")
    limit = (
        f"The search for the {' and '.join(choice.estimated)} stopped at the end of its range, so "
        "the data do not determine the transform. Give `power` or `shift` as a number."
    )
    return dataclasses.replace(
        fit.transformed(survey.scale, survey.response, len(choice.estimated), constant),
        boundary=" ".join([ZERO_VARIANCE] * bool(fit.boundary) + [limit] * at_limit) or None,
        notes=tuple(notes if choice.transform.name != "none" else notes[1:]),
    )


def _layout(predictor: BestPredictor) -> Layout:
    names = pd.Index([one.name for one in predictor.indicators], name="indicator")
    n = np.repeat(predictor.sample_only.n, len(names))
    return Layout(predictor.census.domains, n, n > 0, names)


class IndicatorPrediction(AreaPrediction):
    """An `AreaPrediction` with one column for each indicator."""

    @property
    def _best(self) -> BestPredictor:
        predictor: Any = self._predictor
        while isinstance(predictor, Derived):
            predictor = predictor.base
        return predictor

    @property
    def threshold(self) -> float | None:
        """The poverty line, in the response's units; ``None`` if no indicator uses one."""
        uses_line = any(one.kind in POVERTY_ORDERS for one in self._best.indicators)
        return self._best.threshold if uses_line else None

    @property
    def mc_error(self) -> pd.DataFrame:
        """The Monte Carlo standard error of `estimate`: 0 for the indicators that are exact."""
        exact = np.zeros(len(self._layout.n))
        errors = self._best.mc_error if self._predictor is self._best else exact
        return self._layout.label(errors, "mc_error")


class EmpiricalBestResults(IndicatorPrediction, SAEResults):
    """The fit of `EmpiricalBest`.

    Its own estimates are the mean response of units like each area's sampled ones. `params`,
    `vcomp` and `random_effects` are on the transformed scale; `predict` is on the response's.
    """

    _survey: SurveyFit

    def __init__(self, model: EmpiricalBest, fit_record: FitRecord, survey: SurveyFit) -> None:
        vars(self).update(_survey=survey, _model=model)
        census = own_census(model._sample, self._coefficients)
        predictor = PovertyPredictor(survey, census, read_indicators("mean"), PovertyLine(1.0))
        SAEResults.__init__(self, model, fit_record, predictor, _layout(predictor))

    @property
    def _coefficients(self) -> Array:
        return self._survey.coefficients(self._survey.linear.fit)[0]

    @property
    def power(self) -> float:
        """λ: 0 for the log, and 1 without a transform."""
        scale = self._survey.scale
        return 1.0 if scale.transform.name == "none" else float(scale.power[0])

    @property
    def shift(self) -> float:
        """c, which is added to the response before the transform."""
        return float(self._survey.scale.shift[0])

    def _predict_rows(self, rows: Rows, position: Array) -> Array:
        survey = self._survey
        areas = np.arange(-1, len(self._sample.areas))
        law = survey.posterior(survey.fit, survey.response[None], areas, np.ones(1))
        design, means = np.column_stack([rows.offset, rows.exog]), np.empty(len(position))
        for part in blocks(len(position), cells_per_unit(law.scale)):
            means[part] = law.expected(["mean"], design[part], position[part] + 1)[0][0]
        if not np.isfinite(means).all():
            raise EstimationError(f"The expected response is not finite. {NEGATIVE_POWER}.")
        return means

    def _unit_residuals(self) -> Array:
        return self._survey.linear.units.response - self._sample.rows.exog @ self._coefficients[1:]

    def _summary_facts(self) -> list[tuple[str, str]]:
        choice = self._survey.scaling.choice
        facts = [("Transform", choice.transform.name)]
        for name, shown in (("power", choice.transform.has_power), ("shift", choice.shift != 0)):
            how = f" ({getattr(choice, name)})" if name in choice.estimated else ""
            facts += [(name.title(), f"{getattr(self, name):.5g}{how}")] * shown
        return facts

    def get_prediction(
        self,
        means: Any = None,
        popsize: Any = None,
        census: Any = None,
        nonsample: Any = None,
        *,
        indicators: Any = None,
        threshold: float | str | None = None,
        pop_weights: Any = None,
        by: Any = None,
        n_mc: int = 200,
        rng: Any = None,
        n_jobs: int = 1,
        progress: bool | None = None,
    ) -> IndicatorPrediction:
        """Estimate indicators for each area of a population, unsampled areas included.

        Parameters
        ----------
        means, popsize
            Not available: the indicators depend on the covariates of every unit.
        census : table, path or Dask DataFrame, optional
            Every unit of the population. Where it has a sampled unit's area and exactly its
            covariates, that unit counts with its observed response; all others are predicted.
        nonsample : table, path or Dask DataFrame, optional
            Only the units outside the sample. The sampled ones are added as observed.
        indicators : str, float or callable, or a list or dict of them, optional
            ``mean``, ``headcount`` and ``poverty_gap`` (these three by default) and
            ``poverty_severity`` are exact. ``gini``, ``quintile_share``, ``median``, a quantile
            such as 0.1, and a function ``f(y)`` or ``f(y, weights)`` of an area's values are
            simulated. A dict names the columns.
        threshold : float or str, optional
            The poverty line in the response's units, or a share of the survey's weighted
            median; ``"60%"`` by default. The bootstrap counts the error of such a line.
        pop_weights : str, array or Series, optional
            What each unit counts for, such as its household size. With ``nonsample``, a column
            of both tables.
        by : str or list of str, optional
            Columns of the population to report by instead of the model's areas: larger regions,
            smaller ones, or groups that cut across them.
        n_mc : int
            The number of populations drawn for the simulated indicators; see ``mc_error``.
        rng, n_jobs, progress
            As for the methods that resample; see `AreaPrediction`.

        Returns
        -------
        AreaPrediction
            With a column for each indicator, and the further members ``threshold`` and
            ``mc_error``.
        """
        if means is not None or popsize is not None:
            raise OptionError(
                "ebp needs the covariates of every unit, not their means. Pass census= or "
                "nonsample=; for area means from covariate means use sae.ner."
            )
        table, source = which_table(None, None, census, nonsample)
        default = DEFAULT_INDICATORS if table or threshold is not None else "mean"
        wanted = read_indicators(default if indicators is None else indicators)
        line, plan = self._line(threshold, wanted), Plan.create(2, rng, n_jobs, progress)
        if not isinstance(n_mc, Integral) or n_mc < 2:
            raise OptionError(f"n_mc must be a whole number of at least 2, not {n_mc!r}.")
        _require_weight_arguments(wanted if pop_weights is not None else [])
        if table is None:
            _require_no_units(wanted, pop_weights, by)
            population = self._best.census
        else:
            columns = () if by is None else tuple(by) if isinstance(by, list | tuple) else (by,)
            if not all(isinstance(name, str) for name in columns):
                raise OptionError(
                    f"`by` must name one or more columns of `{table}`. To average the areas' "
                    "estimates over regions, use aggregate()."
                )
            population = read_census(
                self._sample, source, table, columns, pop_weights, self._coefficients, progress
            )
        predictor = PovertyPredictor(self._survey, population, wanted, line, int(n_mc), plan)
        # Computed now, while the table is as it was read and errors point at this call.
        _ = predictor.estimate
        return IndicatorPrediction(predictor, _layout(predictor))

    def _line(self, threshold: Any, wanted: list[Indicator]) -> PovertyLine:
        line, survey = PovertyLine.read(threshold), self._survey
        orders = [POVERTY_ORDERS[one.kind] for one in wanted if one.kind in POVERTY_ORDERS]
        if not orders:
            return PovertyLine(1.0)
        value = line.estimated(survey.response[None], survey.weights)[0]
        least = max(survey.scale.transform.domain[0] - self.shift, 0 if max(orders) else -np.inf)
        if value <= least:
            raise OptionError(
                f"The poverty line is {value:g}, and must be above {least:g} for these indicators. "
                f"Give `threshold` in the units of {self._sample.endog_name!r}."
            )
        lowest, highest = survey.response.min(), survey.response.max()
        if not lowest <= value <= highest:
            warn(
                f"The poverty line, {value:g}, lies outside the survey's {lowest:g} to "
                f"{highest:g}. Give `threshold` in the units of {self._sample.endog_name!r}, or as "
                "a share of the median such as '60%'.",
                DataWarning,
            )
        return line


def _require_weight_arguments(wanted: list[Indicator]) -> None:
    if unweighted := [one.name for one in wanted if not one.takes_weights]:
        raise OptionError(
            f"With `pop_weights`, the function {first_few(unweighted)} would ignore them. Give it "
            "an argument named `weights`: f(y, weights)."
        )


def _require_no_units(wanted: list[Indicator], pop_weights: Any, by: Any) -> None:
    needs = [one.name for one in wanted if not one.is_additive]
    needs += [name for name, v in (("pop_weights", pop_weights), ("by", by)) if v is not None]
    if needs:
        raise OptionError(f"{first_few(needs)} need a population. Pass census= or nonsample=.")


ebp = EmpiricalBest.from_formula
