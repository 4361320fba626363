"""The bootstrap MSEs and interval of the empirical best predictor."""

from __future__ import annotations

import copy
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Self

import numpy as np

from saeformula.engines.oneway.estimators import Likelihood
from saeformula.models.ebp.indicators import POVERTY_ORDERS
from saeformula.models.ebp.predictor import SERIAL, BestPredictor, SurveyDraws, finite_or_nan
from saeformula.models.ebp.survey import ScaledFit
from saeformula.numerics.arrays import Array
from saeformula.uncertainty.plug_in import around
from saeformula.uncertainty.predictor import Replicates
from saeformula.uncertainty.resampling import Plan, replicate_draws, replicate_means, tail_quantiles
from saeformula.uncertainty.terms import Bounds

# Adjusted REML exceeds REML by about the squared coefficient of variation of σ̂v².
_NEGLIGIBLE_ADJUSTMENT = 1.1


class PovertyPredictor(BestPredictor):
    """The empirical best predictor, with bootstraps that draw whole populations."""

    # A census bootstrap is slow, so within one table the MSE's replicates serve the interval too.
    _kept_pivots: dict[Plan, list[Array]] | None = None

    def for_one_table(self) -> Self:
        other = copy.copy(self)
        other._kept_pivots = {}
        return other

    def _stabilised(self, values: Array, inverse: bool = False) -> Array:
        """Map targets (..., K) to scales on which their errors depend little on their size."""
        shaped, scale = values.reshape(-1, len(self.indicators)).copy(), self.fit.scale
        for k, indicator in enumerate(self.indicators):
            column = shaped[:, k]
            if indicator.kind in ("mean", "quantile"):
                shaped[:, k] = (scale.inverse if inverse else scale.forward)(column[None])[0]
            elif indicator.kind == "headcount" and inverse:
                shaped[:, k] = np.sin(np.clip(column, 0, np.pi / 2)) ** 2
            elif indicator.kind == "headcount":
                shaped[:, k] = np.arcsin(np.sqrt(np.minimum(column, 1)))
            elif indicator.kind in POVERTY_ORDERS:
                shaped[:, k] = np.maximum(column, 0) ** 2 if inverse else np.sqrt(column)
        return shaped.reshape(values.shape)

    def _errors(self, source: ScaledFit, size: int, rng: np.random.Generator) -> Replicates:
        data, truth = self.simulate(source, size, rng)
        fit = self.refit(data)
        estimates = self.predict(fit, data)
        with np.errstate(invalid="ignore"):
            pivots = self._stabilised(truth) - self._stabilised(estimates)
        return fit.converged, [(estimates - truth) ** 2, pivots]

    def _replicates(self, source: ScaledFit, plan: Plan) -> Iterator[list[Array]]:
        self.prepare(plan)
        yield from replicate_draws(partial(self._errors, source), plan, self.replicate_cells)

    def mse_bootstrap(self, plan: Plan) -> Array:
        total, n_good = np.zeros(len(self.estimate)), 0
        for squares, pivots in self._replicates(self.fit, plan):
            total, n_good = total + squares.sum(axis=0), n_good + len(squares)
            if self._kept_pivots is not None:
                self._kept_pivots.setdefault(plan, []).append(pivots)
        return total / n_good

    def _conditional_errors(self, size: int, rng: np.random.Generator) -> Replicates:
        """Return (θ̂* − θ*)² with the survey held as it is (after Booth and Hobert 1998).

        θ* is drawn from its law given the survey. θ̂* uses the survey too, but with the parameters
        and the poverty line estimated from a simulated one.
        """
        survey, fit, y = self.survey, self.fit, np.repeat(self.data.y, size, axis=0)
        effects = np.sqrt(fit.linear.sigma2_v) * rng.standard_normal((size, survey.linear.model.m))
        other, centres = survey.draw(fit, effects, rng)
        error_sd = np.broadcast_to(np.sqrt(fit.linear.scale), size)
        line = self._line.true(fit.scale, centres, error_sd, self._weights, rng)
        given = survey.posterior(fit, self.data.y, self.census.position, line[:1])
        drawn = given.effects + given.effect_sd * rng.standard_normal((size, given.effects.size))
        truth_seed, seed = rng.integers(2**63, size=2).tolist()
        law = survey.law(fit, drawn, 0 * given.effect_sd, line)
        truth = self._truth(law, self._as_if_unweighted(law, y), truth_seed)
        # Another shift might leave observed responses outside the transform's domain.
        held = fit.scale if "shift" in survey.scaling.choice.estimated else None
        refit, lines = survey.refit(other, held), self._lines(SurveyDraws(other))
        estimates = finite_or_nan(self._predict(refit, SurveyDraws(y, seed), lines, SERIAL)[0])
        return refit.converged, [(estimates - truth) ** 2]

    def cmse_bootstrap(self, targets: Array, plan: Plan) -> Array:
        self.prepare(plan)
        replicate, cells = self._conditional_errors, self.replicate_cells
        return replicate_means(replicate, plan, cells, "conditional MSE")[0][targets]

    def _cautious_fit(self) -> ScaledFit:
        """Return the fit, with adjusted REML's area variance if its own is poorly determined.

        A variance that came out near zero by chance would give intervals that are far too short.
        """
        fit, linear = self.fit, self.survey.linear
        adjustment = "ll" if linear.model.between_df > 2 else "yl"
        ratio = Likelihood(linear.model, True, adjustment).fit(linear.data).ratio
        if ratio[0] <= _NEGLIGIBLE_ADJUSTMENT * fit.linear.ratio[0]:
            return fit
        return replace(fit, linear=replace(fit.linear, ratio=ratio))

    def interval_bootstrap(self, alpha: float, plan: Plan) -> Bounds:
        """Add the bootstrap quantiles of θ − θ̂ to the estimate, on the `_stabilised` scale."""
        source = self._cautious_fit()
        kept = (self._kept_pivots or {}).get(plan) if source is self.fit else None
        pivots = kept or (values[1] for values in self._replicates(source, plan))
        centre = self._stabilised(self.estimate)
        ends = (centre + end for end in tail_quantiles(pivots, alpha, plan.n_boot))
        lower, upper = self.within_support(*(self._stabilised(end, True) for end in ends))
        return around(self.estimate, lower, upper, alpha)
