"""The nested error regression model."""

from __future__ import annotations

import dataclasses
from typing import Any, Self

from saeformula.engines.oneway import record
from saeformula.engines.oneway.nested import nested_predictor
from saeformula.engines.oneway.units import UnitStatistics
from saeformula.errors import choose
from saeformula.inputs import checks
from saeformula.inputs.sample import Sample
from saeformula.results.model import Model
from saeformula.results.results import SAEResults

METHODS = ("reml", "ml", "henderson", "tr", "reml-yl", "reml-hirose", "hb")
WEIGHTS_NOTE = (
    "Survey weights: the coefficients and estimates are You and Rao's pseudo-EBLUP. The variance "
    "components come from the unweighted fit."
)


class NestedError(Model):
    """The unit-level model of Battese, Harter and Fuller (1988)."""

    _title = "Nested error regression"
    _level = "unit"

    @classmethod
    def from_formula(
        cls, formula: str, data: Any, *, weights: Any = None, missing: str = "drop"
    ) -> Self:
        """The unit-level model of Battese, Harter and Fuller (1988).

        yᵢⱼ = xᵢⱼ'β + vᵢ + eᵢⱼ, with vᵢ ~ N(0, σv²) and eᵢⱼ ~ N(0, σe²). The estimate of cᵢ'β + vᵢ
        is cᵢ'β̂ + (1 − Bᵢ)(ȳᵢ − x̄ᵢ'β̂), with Bᵢ = σ̂e²/(σ̂e² + nᵢσ̂v²).

        Parameters
        ----------
        formula : str
            ``"y ~ x | area"`` or ``"y ~ x + (1 | area)"``.
        data : table
            The sampled units.
        weights : str, array or Series, optional
            Survey weights, for the pseudo-EBLUP of You and Rao (2002).
        missing : {"drop", "raise"}
            What to do with rows that have missing values. Dropping them warns.
        """
        return cls._from_table(locals())

    def _setup(self, sample: Sample, **options: Any) -> None:
        super()._setup(sample)
        self._weights = checks.positive(sample, "weights") if "weights" in sample.numbers else None
        self._units = UnitStatistics(sample, sample.endog)

    def fit(self, method: str = "reml") -> SAEResults:
        """Estimate the model.

        Parameters
        ----------
        method : str
            How the variances are estimated. ``reml`` and ``ml``: likelihood. ``henderson``:
            moments; ``tr``: the same with a positive floor. ``reml-yl`` and ``reml-hirose``:
            adjusted likelihoods, which are never zero; the second depends on the response's
            units. ``hb``: hierarchical Bayes, which takes no weights.
        """
        weighted = self._weights is not None
        choices = [name for name in METHODS if not (weighted and name == "hb")]
        method = choose(method, choices, "method", {"hb": "it takes no survey weights"})
        target = self._sample.default_target
        predictor = nested_predictor(self._units, method, target, self._weights)
        fit_record, final = record.conclude(predictor, method)
        if weighted:
            fit_record = dataclasses.replace(fit_record, notes=(WEIGHTS_NOTE,))
        return SAEResults(self, fit_record, final)


ner = NestedError.from_formula
