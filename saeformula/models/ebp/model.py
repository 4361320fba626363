"""Poverty and inequality indicators by empirical best prediction."""

from __future__ import annotations

import dataclasses
from typing import Any, Self

import numpy as np
import pandas as pd

from saeformula.engines.oneway.nested import nested_predictor
from saeformula.engines.oneway.units import UnitStatistics
from saeformula.errors import EstimationError, choose
from saeformula.inputs import checks
from saeformula.inputs.sample import Sample
from saeformula.models.ebp.effects import OneTerm
from saeformula.models.ebp.henderson import henderson_predictor
from saeformula.models.ebp.results import EmpiricalBestResults
from saeformula.models.ebp.scaling import Choice, Scaling
from saeformula.models.ebp.survey import SurveyFit
from saeformula.results.model import Model
from saeformula.uncertainty.record import FitRecord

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
        errors: str = "normal",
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
            that its ``pop_weights``, ``by`` and ``threshold`` name.
        transform : {"log", "none", "boxcox", "dual", "rank"}
            h: log y, y, (y^λ − 1)/λ, (y^λ − y^−λ)/(2λ), or the normal score of y's rank.
        power : float, "ml" or "skewness", optional
            λ, or how to estimate it: by maximum likelihood, the default, or so that the
            residuals have no skewness.
        shift : float, "ml" or "skewness"
            c, which is added to the response before the transform, or how to estimate it.
        errors : {"normal", "empirical"}
            The distribution of e. ``"empirical"`` is that of the weighted residuals, rescaled to
            σe², and suits real incomes better.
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
        self._is_empirical = (
            choose(options["errors"], ("normal", "empirical"), "errors") != "normal"
        )
        self._scaling = Scaling(self._choice, sample)
        self._sampling_scale = "rank" if self._choice.transform.name == "rank" else ""

    def fit(self, method: str = "reml") -> EmpiricalBestResults:
        """Estimate the transform, if it is not given, and then the model on its scale.

        Parameters
        ----------
        method : {"reml", "ml", "henderson"}
            How the variances are estimated. Only Henderson's method III uses the survey weights.
        """
        method, sample = choose(method, ("reml", "ml", "henderson"), "method"), self._sample
        scale, at_limit = self._scaling.fit(sample.endog[None])
        transformed = scale.forward(sample.endog[None])[0]
        if not np.isfinite(transformed).all():
            raise EstimationError(
                f"The {scale.transform.name} transform of {sample.endog_name!r} could not be "
                "fitted. Give `power` and `shift` as moderate numbers."
            )
        units = UnitStatistics(sample, transformed)
        if method == "henderson" and self._weights is not None:
            linear: Any = henderson_predictor(units, sample.default_target, self._weights)
        else:
            linear = nested_predictor(units, method, sample.default_target, self._weights)
        weights = np.ones(len(transformed)) if self._weights is None else self._weights
        design = np.column_stack([sample.rows.offset, sample.rows.exog])
        data = sample.endog, design, sample.codes, weights
        survey = SurveyFit(self._scaling, OneTerm(linear), scale, self._is_empirical, *data)
        return EmpiricalBestResults(self, _record(survey, method, bool(at_limit[0])), survey)


def _record(survey: SurveyFit, method: str, at_limit: bool) -> FitRecord:
    """Record the fit on the scale h(y + c), with likelihoods of the response itself."""
    choice, constant = survey.scaling.choice, survey.scaling.constant
    fit, name = survey.effects.record(method), choice.transform.name
    likelihoods = "the normal scores" if name == "rank" else "the response"
    scales = "Coefficients and variances are on the transformed scale"
    notes = [f"{scales}; likelihoods are of {likelihoods}."] * (name != "none")
    if survey.is_empirical:
        notes.append(
            "Predictions use the residuals' distribution; likelihoods are the normal ones."
        )
    if np.ptp(survey.weights):
        plain = ["the variances"] * (method != "henderson") + ["the transform"] * bool(
            choice.estimated
        )
        notes.append(
            "Survey weights: pseudo-EB"
            + f", with {' and '.join(plain)} unweighted" * bool(plain)
            + "."
        )
    limit = (
        f"The search for the {' and '.join(choice.estimated)} stopped at the end of its range, so "
        "the data do not determine the transform. Give `power` or `shift` as a number."
    )
    return dataclasses.replace(
        fit.transformed(survey.scale, survey.response, len(choice.estimated), constant),
        boundary=" ".join([ZERO_VARIANCE] * bool(fit.boundary) + [limit] * at_limit) or None,
        notes=tuple(notes),
    )


ebp = EmpiricalBest.from_formula
