"""The Fay-Herriot model."""

from __future__ import annotations

from typing import Any, Self

from saeformula.engines.oneway import record
from saeformula.engines.oneway.areas import AREA_METHODS, AreaStatistics
from saeformula.errors import choose
from saeformula.inputs import checks
from saeformula.inputs.sample import Sample
from saeformula.results.model import Model
from saeformula.results.results import SAEResults


class FayHerriot(Model):
    """The area-level model of Fay and Herriot (1979)."""

    _title = "Fay-Herriot"
    _level = "area"

    @classmethod
    def from_formula(
        cls, formula: str, data: Any, *, vardir: Any, size: Any = None, missing: str = "drop"
    ) -> Self:
        """The area-level model of Fay and Herriot (1979).

        yᵢ = xᵢ'β + vᵢ + eᵢ, with vᵢ ~ N(0, σv²), and eᵢ ~ N(0, Dᵢ) with Dᵢ known. The estimate of
        θᵢ = xᵢ'β + vᵢ is yᵢ − Bᵢ(yᵢ − xᵢ'β̂), with Bᵢ = Dᵢ/(σ̂v² + Dᵢ).

        Parameters
        ----------
        formula : str
            ``"y ~ x | area"``. Without ``| area`` the table's index names the areas.
        data : table
            A row whose response is missing is an unsampled area.
        vardir : str, array or Series
            The sampling variances of the response (not its standard errors).
        size : str, array or Series, optional
            The sample sizes.
        missing : {"drop", "raise"}
            What to do with rows that have other missing values. Dropping them warns.
        """
        return cls._from_table(locals())

    def _setup(self, sample: Sample, **options: Any) -> None:
        super()._setup(sample)
        self._statistics = AreaStatistics(sample, sample.endog, checks.sampling_variances(sample))

    def fit(self, method: str = "reml") -> SAEResults:
        """Estimate the model.

        Parameters
        ----------
        method : str
            How σv² is estimated. ``reml`` and ``ml``: likelihood. ``fh``, ``pr`` and ``tr``:
            moments (Fay-Herriot, Prasad-Rao, truncated). ``reml-ll``, ``ml-ll``, ``reml-yl``,
            ``ml-yl`` and ``mix``: adjusted likelihoods, which are never zero. ``obp``: the
            observed best predictor, for a mean that may be wrong. ``hb``: hierarchical Bayes.
        """
        method = choose(method, AREA_METHODS, "method")
        return SAEResults(self, *record.conclude(self._statistics.predictor(method), method))


fh = FayHerriot.from_formula
