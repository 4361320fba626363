"""The survey under a transformed nested error model: fitting it, and drawing it."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr, ndtri

from saeformula.engines.oneway.estimators import OneWayFit
from saeformula.engines.oneway.likelihood import OneWayData
from saeformula.engines.oneway.nested import NestedErrorPredictor
from saeformula.models.ebp.law import Law
from saeformula.models.ebp.scaling import Scaling
from saeformula.numerics.arrays import Array
from saeformula.numerics.targets import at_positions
from saeformula.numerics.transforms import Scale


@dataclass(frozen=True)
class ScaledFit:
    """The transforms, and the nested error fits on their scales."""

    scale: Scale
    linear: OneWayFit
    converged: Array


@dataclass(frozen=True)
class SurveyFit:
    """The survey's side of the predictor: how it is drawn, fitted and turned into a `Law`.

    ``linear`` is aimed at the sample's own areas. ``weights`` are the survey weights, or ones.
    """

    scaling: Scaling
    linear: NestedErrorPredictor
    scale: Scale
    response: Array
    offset: Array
    weights: Array

    @property
    def fit(self) -> ScaledFit:
        """The observed fit."""
        return ScaledFit(self.scale, self.linear.fit, self.linear.fit.converged)

    def coefficients(self, fit: OneWayFit) -> Array:
        """Return 1 for the offset, then β, (R, 1 + p)."""
        return np.column_stack([np.ones(len(fit.beta)), fit.beta @ self.linear.model.basis.T])

    def statistics(self, scale: Scale, y: Array) -> tuple[OneWayData, Array]:
        """Reduce ``y`` on its scale, and flag the replicates for which that can be done."""
        net = scale.forward(y) - self.offset
        good = np.isfinite(net).all(axis=1)
        net[~good] = self.linear.units.response
        return self.linear.reduce(net), good

    def refit(self, y: Array, scale: Scale | None = None) -> ScaledFit:
        """Estimate the transform again, unless a ``scale`` is given, and then the model."""
        scale = scale or self.scaling.fit(y, self.scale)[0]
        data, good = self.statistics(scale, y)
        linear = self.linear.refit(data)
        return ScaledFit(scale, linear, good & linear.converged)

    def posterior(self, fit: ScaledFit, y: Array, position: Array, line: Array) -> Law:
        """Return the law given ``y`` of the units of the sample's areas at ``position``."""
        linear = fit.linear
        effects, shrinkage = self.linear.effects(linear, self.statistics(fit.scale, y)[0])
        variance = linear.sigma2_v[:, None] * at_positions(shrinkage, position, 1.0)
        return self.law(fit, at_positions(effects, position), np.sqrt(variance), line)

    def reweighted(self, law: Law, y: Array) -> Array:
        """Give each area's units the distribution of its weighted residuals, keeping their ranks.

        The k-th of n residuals becomes the mean of the weighted quantile function over its k-th
        n-th. Equal weights change nothing, and the new mean is the weighted mean.
        """
        units = self.linear.units
        beta = np.linalg.solve(self.linear.model.basis, law.coefficients[:, 1:].T).T
        regression = (beta @ self.linear.model.x.T)[:, units.codes] + beta @ units.deviations.T
        regression += self.offset
        resid = law.scale.forward(y) - regression
        resid[~np.isfinite(resid)] = 0.0
        shares = self.weights / np.bincount(units.codes, self.weights)[units.codes]
        n = np.repeat(units.counts, units.counts)
        even = np.append(0.0, np.cumsum(1 / n))
        for row in resid:
            order = np.lexsort((row, units.codes))
            upto, sums = (np.append(0.0, np.cumsum(v[order])) for v in (shares, shares * row))
            row[order] = n * np.diff(np.interp(even, upto, sums))
        return law.scale.inverse(regression + resid)

    def draw(self, fit: ScaledFit, effects: Array, rng: np.random.Generator) -> tuple[Array, Array]:
        """Return responses (R, N) given the sampled areas' ``effects``, and their means on t.

        Box-Cox has no response for some t, and those are drawn again from within its range.
        """
        scale, error_sd = fit.scale, np.sqrt(fit.linear.scale)[:, None]
        centres = self.linear.unit_means(fit.linear, effects) + self.offset
        t = centres + error_sd * rng.standard_normal(centres.shape)
        outside = scale.transform.outside(t, scale.power[:, None])
        if outside.any():
            limits = scale.transform.limits(scale.power[:, None])
            low, high = (ndtr(((end - centres) / error_sd)[outside]) for end in limits)
            scores = np.zeros(t.shape)
            scores[outside] = ndtri(rng.uniform(low, high))
            t = np.where(outside, centres + error_sd * scores, t)
        return scale.inverse(t), centres

    def law(self, fit: ScaledFit, effects: Array, effect_sd: Array, line: Array) -> Law:
        """Gather a law whose arrays all have one row for each row of ``effects``."""

        def rows(values: Array) -> Array:
            return np.broadcast_to(values, (len(effects), *values.shape[1:]))

        coefficients, error_sd = self.coefficients(fit.linear), np.sqrt(fit.linear.scale)
        return Law(
            fit.scale, rows(coefficients), effects, rows(effect_sd), rows(error_sd), rows(line)
        )
