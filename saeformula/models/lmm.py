"""The linear mixed model with correlated random slopes."""

from __future__ import annotations

from typing import Any, Self

from saeformula.engines.slopes.likelihood import MixedEstimator
from saeformula.engines.slopes.predictor import MixedPredictor
from saeformula.engines.slopes.statistics import MixedDesign
from saeformula.errors import choose
from saeformula.inputs.sample import Sample
from saeformula.models.shared.latent import fitting
from saeformula.models.shared.latent.structure import TermStructure, refuse_unused_neighbors
from saeformula.models.shared.slopes import MixedResults, check_design, record_fit
from saeformula.results.model import Model
from saeformula.results.results import SAEResults


class LinearMixed(Model):
    """The unit-level model with random coefficients.

    Examples
    --------
    >>> schools = sae.datasets.load("california_schools")
    >>> survey = schools.query("srs == 1")
    >>> exog = survey[["meals"]].assign(const=1)
    >>> model = sae.LinearMixed(survey["api00"], exog, survey["county"], exog_re=exog)
    """

    _title = "Linear mixed"
    _level = "unit"
    _has_slopes = _has_terms = True

    @classmethod
    def from_formula(
        cls,
        formula: str,
        data: Any,
        *,
        missing: str = "drop",
        variance: str | None = None,
        neighbors: Any = None,
    ) -> Self:
        """The unit-level model with random coefficients.

        yᵢⱼ = xᵢⱼ'β + zᵢⱼ'bᵢ + eᵢⱼ, with bᵢ ~ N(0, G) and eᵢⱼ ~ N(0, σe²). G is any positive
        semi-definite matrix. The estimate of cᵢ'β + dᵢ'bᵢ is cᵢ'β̂ + dᵢ'b̂ᵢ, with
        b̂ᵢ = ĜZᵢ'(ZᵢĜZᵢ' + σ̂e²I)⁻¹(yᵢ − Xᵢβ̂) (Henderson 1975).

        Parameters
        ----------
        formula : str
            ``"y ~ x + (1 + x | area)"``. ``(0 + x | area)`` leaves out the random intercept, and
            ``||`` the correlations. It may have any further random terms, as in `ner`.
        data : table
            The sampled units.
        missing : {"drop", "raise"}
            What to do with rows that have missing values. Dropping them warns.
        variance : str, optional
            ``"~ z"`` makes the log of the error variance linear in z. ``"~ offset(-log(n))"``
            gives precision weights.
        neighbors : optional
            For a term ``bym2(a)`` or ``icar(a)``: which levels adjoin, as for `spatial_fh`.

        Examples
        --------
        >>> schools = sae.datasets.load("california_schools")
        >>> survey = schools.query("srs == 1")
        >>> res = sae.lmm("api00 ~ meals + (1 + meals | county)", survey).fit()
        >>> res.get_prediction(census=schools).estimate.head(2).round().to_dict()
        {'Alameda': 664.0, 'Amador': 731.0}
        """
        return cls._from_table(locals())

    def _setup(self, sample: Sample, **options: Any) -> None:
        super()._setup(sample)
        self._structure = (
            TermStructure(sample, options["neighbors"]) if sample.design.random else None
        )
        if self._structure:
            return
        refuse_unused_neighbors(options.get("neighbors"))
        self._design = MixedDesign(sample)
        check_design(self._design, sample, sample.endog - sample.rows.offset)

    def fit(self, method: str = "reml", *, priors: Any = None) -> SAEResults:
        """Estimate the model.

        Parameters
        ----------
        method : {"reml", "ml", "hb"}
            The likelihood that estimates G and σe². A singular estimate of G is a valid fit.
            ``hb`` integrates over them.
        priors : dict, optional
            For ``hb``: ``{"sigma": (U, a), "phi": (U, a)}`` sets P(σ > U) = a for each term's
            standard deviation, and P(φ < U) = a for the spatial share of ``bym2``.

        Examples
        --------
        >>> model.fit().params.round(1).to_dict()
        {'meals': -3.3, 'const': 819.3}
        """
        method, sample = choose(method, fitting.METHODS, "method"), self._sample
        fitting.refuse_unused_priors(method, priors)
        if self._structure or method == "hb":
            return fitting.fit_normal(
                self, self._structure or TermStructure(sample, None), None, method, priors
            )
        estimator = MixedEstimator(self._design, restricted=method == "reml")
        predictor = MixedPredictor.fitted(
            estimator, sample.endog, sample.rows.offset, sample.default_target
        )
        record, effects = record_fit(predictor, method)
        return MixedResults(self, record, predictor, effects)


lmm = LinearMixed.from_formula
