"""The empirical best predictor, and its parametric bootstrap."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from saeformula.errors import EstimationError, NotAvailableError, first_few
from saeformula.models.ebp import simulation
from saeformula.models.ebp.direct import DirectEstimator
from saeformula.models.ebp.indicators import POVERTY_ORDERS, Indicator, unit_values
from saeformula.models.ebp.law import Law
from saeformula.models.ebp.line import PovertyLine
from saeformula.models.ebp.survey import ScaledFit, SurveyFit
from saeformula.numerics.arrays import Array, group_indicator
from saeformula.population.census import Census
from saeformula.uncertainty.predictor import Predictor
from saeformula.uncertainty.resampling import Plan
from saeformula.uncertainty.terms import Bounds, normal_quantile

SERIAL = Plan(n_boot=2, seed=(0,), n_jobs=1, progress=False)
NEGATIVE_POWER = (
    "A negative Box-Cox power gives infinite values with positive probability. Use "
    "transform='dual' or 'log', or ask get_prediction for poverty measures and quantiles only"
)


@dataclass(frozen=True)
class SurveyDraws:
    """Replicates ``y`` (R, N) of the survey, and the seed of their Monte Carlo predictions."""

    y: Array
    seed: int = 0


class BestPredictor(Predictor[SurveyDraws, ScaledFit]):
    """E[indicator | survey] at the fitted parameters (Molina and Rao 2010).

    The K targets run through the ``indicators`` within each domain. ``plan`` seeds the Monte
    Carlo draws of the observed estimates, and says how to run them.
    """

    def __init__(
        self,
        survey: SurveyFit,
        census: Census,
        indicators: Sequence[Indicator],
        line: PovertyLine,
        n_mc: int = 2,
        plan: Plan = SERIAL,
    ) -> None:
        self.survey, self.census, self.indicators = survey, census, indicators
        self._line, self._n_mc, self._plan = line, n_mc, plan
        self.data, self.fit = SurveyDraws(survey.response[None], plan.seed[0]), survey.fit
        self._additive = np.array([one.is_additive for one in indicators])
        self._kinds = [one.kind for one in indicators if one.is_additive]
        self._others = [one for one in indicators if not one.is_additive]
        self._weights = survey.weights * census.unit_weight
        self._size = len(census.domains)
        self.sample_only = DirectEstimator(
            indicators, census.unit_domain, self._weights, self._size
        )
        self.threshold = float(self._lines(self.data)[0])
        self.support = self._support()

    @cached_property
    def _observed_moments(self) -> Array:
        return self._predict(self.fit, self.data, self._lines(self.data), self._plan)[:, 0]

    @cached_property
    def estimate(self) -> Array:
        """The observed estimates, (K,). One that is not finite is refused."""
        self._require_finite(self._observed_moments[0])
        return self._observed_moments[0]

    @property
    def mc_error(self) -> Array:
        """The Monte Carlo standard errors of `estimate`, (K,)."""
        return self._observed_moments[1]

    def _support(self) -> tuple[Array, Array]:
        scale = self.fit.scale
        least = scale.transform.domain[0] - scale.shift[0]
        ends = {"mean": (least, np.inf), "quantile": (least, np.inf), "headcount": (0.0, 1.0)}
        ends |= dict.fromkeys(
            ("poverty_gap", "poverty_severity"), (0.0, np.inf if least < 0 else 1)
        )
        if least >= 0:
            ends |= {"gini": (0.0, 1.0), "quintile_share": (1.0, np.inf)}
        low, high = np.array([ends.get(one.kind, (-np.inf, np.inf)) for one in self.indicators]).T
        return np.tile(low, self._size), np.tile(high, self._size)

    def _require_finite(self, estimate: Array) -> None:
        bad = ~np.isfinite(estimate.reshape(self._size, -1))
        if not bad.any():
            return
        indicator = self.indicators[int(bad.any(axis=0).argmax())]
        where = first_few(self.census.domains[bad[:, bad.any(axis=0).argmax()]])
        cause = "Check that it is defined for every population that the model can draw"
        if self.fit.scale.transform.name == "boxcox" and self.fit.scale.power[0] < 0:
            cause = NEGATIVE_POWER
        elif indicator.kind in ("quintile_share", "gini"):
            cause = (
                "The model can draw populations in which the total that it divides by is zero or "
                "negative. Use transform='log' with shift=0, which keeps every value positive"
            )
        raise EstimationError(f"The {indicator.name!r} of {where} is not finite. {cause}.")

    def _lines(self, data: SurveyDraws) -> Array:
        return self._line.estimated(data.y, self._weights)

    def _observed(self, y: Array) -> simulation.Observed:
        census = self.census
        return simulation.Observed.select(
            y, census.unit_weight, census.unit_domain, census.observed, self._size
        )

    def _means(self, totals: Array, y: Array, line: Array) -> Array:
        """Turn the totals (R, D, kinds) of the units that are not observed into means of all."""
        census, units = self.census, np.flatnonzero(self.census.observed)
        adder = group_indicator(census.unit_domain[units], self._size, census.unit_weight[units])
        for k, kind in enumerate(self._kinds):
            totals[..., k] += (adder @ unit_values(kind, y[:, units], line[:, None]).T).T
        return totals / census.mass[:, None]

    def _expected(self, law: Law, y: Array, plan: Plan) -> Array:
        totals = np.zeros((len(law.line), self._size, len(self._kinds)))
        task = partial(simulation.expected_totals, law, self._kinds)
        for span, part in self.census.store.map_pieces(task, plan):
            totals[:, span] += part
        means = self._means(totals, y, law.line)
        # Taking the sampled units back out can leave rounding just outside a share's range.
        for k, kind in enumerate(self._kinds):
            if kind in POVERTY_ORDERS:
                means[..., k] = np.clip(means[..., k], 0, 1 if kind == "headcount" else np.inf)
        return means

    def _as_if_unweighted(self, law: Law, y: Array) -> Array:
        """Return the responses that the sampled units count with, in their domains.

        Under informative sampling their residuals are not the population's. So each is moved to
        its quantile of the area's weighted residuals, unless its domain is fully counted.
        """
        survey, census = self.survey, self.census
        if not census.observed.any() or not np.ptp(survey.weights):
            return y
        domain = np.where(census.observed, census.unit_domain, 0)
        seen = np.bincount(domain, census.unit_weight * census.observed, self._size)
        complete = (seen >= census.mass * (1 - 1e-12))[domain]
        return np.where(complete, y, survey.reweighted(law, y))

    def _predict(self, fit: ScaledFit, data: SurveyDraws, line: Array, plan: Plan) -> Array:
        """Return the estimates and their Monte Carlo errors, (2, R, K)."""
        law = self.survey.posterior(fit, data.y, self.census.position, line)
        data = replace(data, y=self._as_if_unweighted(law, data.y))
        values = np.zeros((2, len(law.line), self._size, len(self.indicators)))
        if self._others:
            observed = self._observed(np.broadcast_to(data.y, (len(law.line), data.y.shape[1])))
            task = partial(
                simulation.monte_carlo, law, self._others, observed, self._n_mc, data.seed
            )
            for span, part in self.census.store.map_blocks(task, plan):
                values[:, :, span, ~self._additive] = part
        if self._kinds:
            values[0][..., self._additive] = self._expected(law, data.y, plan)
        return values.reshape(2, len(law.line), -1)

    def predict(self, fit: ScaledFit, data: SurveyDraws) -> Array:
        """Return the estimates; NaN where one is not finite."""
        return finite_or_nan(self._predict(fit, data, self._lines(data), SERIAL)[0])

    def refit(self, data: SurveyDraws) -> ScaledFit:
        return self.survey.refit(data.y)

    def simulate(
        self, fit: ScaledFit, size: int, rng: np.random.Generator
    ) -> tuple[SurveyDraws, Array]:
        """Draw surveys and whole populations that share their area effects and sampled units."""
        survey, census = self.survey, self.census
        m, position = survey.linear.model.m, census.position.copy()
        position[position < 0] = m + np.arange((position < 0).sum())
        effect_sd = np.sqrt(fit.linear.sigma2_v)[:, None]
        effects = effect_sd * rng.standard_normal((size, max(m, position.max() + 1)))
        y, centres = survey.draw(fit, effects[:, :m], rng)
        error_sd = np.broadcast_to(np.sqrt(fit.linear.scale), size)
        line = self._line.true(fit.scale, centres, error_sd, self._weights, rng)
        law = survey.law(fit, effects[:, position], np.zeros((1, len(position))), line)
        truth_seed, seed = rng.integers(2**63, size=2).tolist()
        return SurveyDraws(y, seed), self._truth(law, y, truth_seed)

    def _truth(self, law: Law, y: Array, truth_seed: int) -> Array:
        """Draw the indicators (R, K) of populations with known effects and sampled units ``y``."""
        census, size, line = self.census, len(y), law.line
        if census.n_units is None:
            return self._expected(law, y, SERIAL).reshape(size, -1)
        drawn = np.empty((size, self._size, len(self.indicators)))
        task = partial(simulation.drawn_totals, law, self._kinds, truth_seed)
        if self._others:
            arguments = law, self._kinds, self._others, self._observed(y), truth_seed
            task = partial(simulation.drawn_indicators, *arguments)
        for span, part in census.store.map_blocks(task, SERIAL):
            drawn[:, span] = part
        truth, n_additive = np.empty(drawn.shape), len(self._kinds)
        truth[..., self._additive] = self._means(drawn[..., :n_additive], y, line)
        truth[..., ~self._additive] = drawn[..., n_additive:]
        return finite_or_nan(truth.reshape(size, -1))

    def direct(self, data: SurveyDraws) -> Array:
        """Return the weighted indicators of each domain's sampled units."""
        return self.sample_only.estimates(data.y, self._lines(data)).reshape(len(data.y), -1)

    @cached_property
    def _direct_se(self) -> Array:
        return self.sample_only.standard_errors(self.data.y, self._lines(self.data)).ravel()

    def direct_se(self) -> Array:
        """Return the with-replacement standard errors."""
        return self._direct_se

    def interval_direct(self, alpha: float, plan: Plan) -> Bounds:
        """Give the headcount Wilson's interval: its standard error is 0 where nobody is poor."""
        shape = self._size, len(self.indicators)
        lower, upper = (end.reshape(shape) for end in super().interval_direct(alpha, plan))
        centres = self.direct(self.data).reshape(shape)
        for k, indicator in enumerate(self.indicators):
            if indicator.kind == "headcount":
                bounds = self.sample_only.wilson_interval(centres[:, k], normal_quantile(alpha))
                lower[:, k], upper[:, k] = bounds
        return self.within_support(lower.ravel(), upper.ravel())

    @property
    def replicate_cells(self) -> int:
        """The survey or the targets; or a share of the census, so that a chunk is soon done."""
        units = self.census.n_units or 0
        work = units * self._n_mc // 2**8 if self._others else min(units // 2**6, 2**16)
        return max(len(self._weights), len(self.estimate), self.survey.linear.model.p**2, work)

    def require_additive(self, action: str) -> None:
        if self._others:
            raise NotAvailableError(
                f"Cannot {action} {first_few(one.name for one in self._others)}: a region's value "
                "is not the weighted mean of its areas'. Use get_prediction(..., by=region) for "
                "regions, or leave these indicators out."
            )

    def headline_mse(self) -> tuple[Array, str] | None:
        """Give none where a bootstrap is slow, or the mean is infinite."""
        slow = (
            self.survey.scaling.choice.transform.has_power or self.survey.scaling.choice.estimated
        )
        if len(self._weights) > (1_000 if slow else 20_000):
            return None
        return super().headline_mse() if np.isfinite(self._observed_moments).all() else None

    def prepare(self, plan: Plan) -> None:
        self.census.store.sort(plan.progress)

    def linear_model(self) -> Any:
        return self.survey.linear


def finite_or_nan(values: Array) -> Array:
    """Mark infinite values, so that their replicates are left out and counted."""
    return np.where(np.isfinite(values), values, np.nan)
