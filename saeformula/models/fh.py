"""The Fay-Herriot model."""

from __future__ import annotations

from typing import Any, Self

import numpy as np

from saeformula.engines.oneway import moments, record
from saeformula.engines.oneway.estimators import Estimator, Mix
from saeformula.engines.oneway.likelihood import OneWay, OneWayData
from saeformula.engines.oneway.predictor import OneWayPredictor
from saeformula.engines.oneway.yl_interval import yl_interval
from saeformula.errors import choose
from saeformula.inputs import checks
from saeformula.inputs.sample import Sample, sample_from_arrays, sample_from_formula
from saeformula.models.base import Model
from saeformula.numerics.arrays import Array
from saeformula.numerics.linalg import orthonormal_basis
from saeformula.results.results import SAEResults
from saeformula.uncertainty.predictor import IntervalMethod, MseMethod
from saeformula.uncertainty.resampling import Plan

METHODS = (
    "reml",
    "ml",
    "fh",
    "pr",
    "tr",
    "reml-ll",
    "ml-ll",
    "reml-yl",
    "ml-yl",
    "mix",
    "obp",
    "hb",
)


class FayHerriot(Model):
    """The area-level model of Fay and Herriot (1979).

    yᵢ = xᵢ'β + vᵢ + eᵢ, with vᵢ ~ N(0, σv²), and eᵢ ~ N(0, Dᵢ) with Dᵢ known. The estimate of
    θᵢ = xᵢ'β + vᵢ is yᵢ − Bᵢ(yᵢ − xᵢ'β̂), with Bᵢ = Dᵢ/(σ̂v² + Dᵢ).

    Parameters
    ----------
    endog : (m,) array
        The direct estimates. NaN marks an unsampled area.
    exog : (m, p) array
        The covariates, with a constant column if one is wanted.
    groups : (m,) array, optional
        The area labels; by default the index, or the row numbers.
    vardir : (m,) array
        The sampling variances Dᵢ.
    size : (m,) array, optional
        The sample sizes, shown in ``summary_frame`` and used by ``method="tr"``.
    missing : {"drop", "raise"}
        What to do with rows that have missing values. Dropping them warns.
    """

    _title = "Fay-Herriot"

    def __init__(
        self,
        endog: Any,
        exog: Any,
        groups: Any = None,
        *,
        vardir: Any,
        size: Any = None,
        missing: str = "drop",
    ) -> None:
        numbers = {"vardir": vardir, "size": size}
        self._setup(
            sample_from_arrays(endog, exog, groups, level="area", missing=missing, numbers=numbers)
        )

    @classmethod
    def from_formula(
        cls, formula: str, data: Any, *, vardir: Any, size: Any = None, missing: str = "drop"
    ) -> Self:
        """Build a `FayHerriot` model from a formula and a table with one row per area.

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
        numbers = {"vardir": vardir, "size": size}
        return cls._from_sample(
            sample_from_formula(formula, data, level="area", missing=missing, numbers=numbers)
        )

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
        method = choose(method, METHODS, "method")
        return SAEResults(self, *record.conclude(self._statistics.predictor(method), method))


class AreaStatistics:
    """Direct estimates ``response`` and their ``variances``, one per row, as a one-way model."""

    def __init__(self, sample: Sample, response: Array, variances: Array) -> None:
        sampled = sample.sampled
        basis = orthonormal_basis(checks.full_rank_factor(sample))
        self.model = OneWay(sample.rows.exog[sampled] @ basis, variances[sampled], basis)
        self.offsets = sample.rows.offset[sampled]
        self.data = OneWayData((response[sampled] - self.offsets)[None], np.array([self.model.m]))
        self.slots = np.where(sampled, np.cumsum(sampled) - 1, -1)
        self.target = sample.default_target
        size = checks.positive(sample, "size")[sampled] if "size" in sample.numbers else 1.0
        self._unit_variance = float(np.mean(size * self.model.d))

    def estimator(self, method: str) -> Estimator:
        """Return the estimator of σv² that ``method`` names."""
        model = self.model
        match method:
            case "fh":
                return moments.FayHerriotMoment(model)
            case "pr":
                return moments.QuadraticMoment(model, np.ones(model.m))
            case "tr":
                return moments.QuadraticMoment(model, 1 / model.d, floor=self._unit_variance)
            case "mix":
                return Mix(model)
            case "obp":
                return moments.BestPredictive(model)
        return record.likelihood_estimator(model, method)

    def predictor(self, method: str) -> FayHerriotPredictor:
        """Fit by ``method``, and aim at the rows."""
        estimator = self.estimator(method)
        record.require_enough_areas(estimator, method)
        return FayHerriotPredictor(estimator, self.data, self.target, self.slots, self.offsets)


class FayHerriotPredictor(OneWayPredictor):
    """The one-way predictor, with the methods that need known sampling variances."""

    @property
    def _aims_at_own_rows(self) -> bool:
        """Whether each sampled target is the θ that its direct estimate measures."""
        own = np.column_stack([self.x, self._offsets[self.slot]])[self.sampled]
        aimed = np.column_stack([self.c, self.target.rest.offset])[self.sampled]
        return self.target.is_default or np.allclose(own, aimed, rtol=1e-9, atol=1e-12)

    def _sure(self, plan: Plan) -> Array:
        """Return Stein's unbiased estimator D + 2D·∂δ/∂y + δ², with δ = θ̂ − y = −D(Py).

        It may be negative. An unsampled area has none, and gets NaN.
        """
        model, data = self.model, self.data
        gls = model.gls(self.fit.ratio, data)
        w, py = gls.w[0], gls.weighted_resid
        ppy = model.gls(self.fit.ratio, OneWayData(py, data.n_rows)).weighted_resid[0]
        p_diagonal = w - w**2 * model.rows.quadratic(gls.inverse[0])
        slope = model.d * (ppy * self.estimator.ratio_gradient(self.fit, data) - p_diagonal)
        risk = model.d * (1 + 2 * slope) + (model.d * py[0]) ** 2
        return np.where(self.sampled, risk[self.slot], np.nan)

    @property
    def mse_methods(self) -> dict[str, MseMethod]:
        """Stein's identity needs an estimate that is continuous in y, which ``mix`` is not."""
        methods = super().mse_methods
        if self._aims_at_own_rows and not isinstance(self.estimator, Mix | moments.BestPredictive):
            methods["sure"] = FayHerriotPredictor._sure
        return methods

    @property
    def interval_methods(self) -> dict[str, IntervalMethod]:
        """Add Yoshimori and Lahiri's interval."""
        methods = super().interval_methods
        return {**methods, "yl": yl_interval} if self._aims_at_own_rows else methods


fh = FayHerriot.from_formula
