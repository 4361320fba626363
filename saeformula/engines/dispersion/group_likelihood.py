"""The likelihood when each group of areas has its own variance (Jiang and Nguyen 2012).

A group with N units has σ̂² = ΣQ/N. That leaves the profile log-likelihood in (β, λ),
−½Σ N·(1 + log 2πσ̂²) − ½Σ log(1 + nλ).
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from saeformula.engines.dispersion.likelihood import DispersionLikelihood, highest
from saeformula.engines.dispersion.statistics import AreaDesign, AreaSquares, DispersionFit, Forms
from saeformula.numerics.arrays import Array, group_indicator, take
from saeformula.numerics.covariance import Derivatives
from saeformula.numerics.optimize import maximise


@dataclass(frozen=True)
class GroupFit(DispersionFit):
    """Adds each area's ``variances``, (R, m)."""

    variances: Array


class GroupLikelihood(DispersionLikelihood[GroupFit]):
    """``groups`` (m,) numbers the areas' groups from 0. Each has more than two units."""

    def __init__(self, design: AreaDesign, groups: Array) -> None:
        super().__init__(design)
        self.groups, self.sizes = groups, np.bincount(groups, design.n)
        self._summer = group_indicator(groups, len(self.sizes))

    def _totals(self, values: Array) -> Array:
        """Sum the last axis by group."""
        totals = self._summer @ values.reshape(-1, self.design.m).T
        return totals.T.reshape(*values.shape[:-1], -1)

    def _ratio_information(self, mean_precision: Array) -> Array:
        """Return the information in the residuals' direction, which is free of the variances."""
        spread = self._totals(mean_precision**2) - self._totals(mean_precision) ** 2 / self.sizes
        return spread @ (0.5 * self.sizes / (self.sizes + 2))

    def derivatives(self, data: AreaSquares, point: Array) -> Derivatives:
        """Return the profile log-likelihood and its derivatives at (β − origin, λ)."""
        forms = Forms(self.design, data, point)
        precisions = self.sizes / self._totals(forms.value)
        weights = precisions[:, self.groups]
        value = (np.log(precisions / (2 * np.pi)) - 1) @ self.sizes - forms.log_det
        curvature = forms.curvature(weights)
        slopes = self._totals(forms.slopes) * (precisions * np.sqrt(2 / self.sizes))[:, None]
        information = np.zeros(curvature.shape)
        information[:, :-1, :-1] = curvature[:, :-1, :-1]
        information[:, -1, -1] = self._ratio_information(forms.mean_precision)
        observed = curvature - slopes @ slopes.swapaxes(1, 2)
        return Derivatives(0.5 * value, forms.score(weights), information, observed)

    def _from(self, data: AreaSquares, ratio: Array | float) -> GroupFit:
        size, p = len(data.means), self.design.p
        start = np.zeros((size, p + 1))
        start[:, p] = ratio
        found = maximise(
            lambda x, rows: self.derivatives(data if len(rows) == size else take(data, rows), x),
            start,
            lower=np.append(np.full(p, -np.inf), 0.0),
            tolerance=1e-6,
        )
        beta, ratio = data.origin + found.x[:, :p], found.x[:, p]
        fit = DispersionFit(beta, ratio, found.value, found.converged)
        variances = self._totals(self.design.forms(fit, data)) / self.sizes
        return GroupFit(beta, ratio, found.value, found.converged, variances[:, self.groups])

    def climb(self, data: AreaSquares, start: GroupFit) -> GroupFit:
        """Climb from the origin of the data."""
        return self._from(data, start.ratio)

    def search(self, data: AreaSquares, equal: DispersionFit, variance: Array) -> GroupFit:
        """Climb from the fit with equal variances, and from its β with λ = 1."""
        data = self.design.residuals(data, equal.beta - data.origin)
        return highest([self._from(data, equal.ratio), self._from(data, 1.0)])

    def covariance(self, fit: GroupFit) -> Array:
        """Return the sandwich that allows for weights estimated from a few units each.

        A group's score has variance N/(N − 2) times its slope, and E(1/σ̂²) = N/((N − 2)σ²).
        The inverse information, which ignores both, is too small by about their product.
        """
        design, weights = self.design, 1 / fit.variances
        precision = design.mean_precision(fit.ratio)
        bread = np.linalg.inv(design.gram(weights * (1 - 2 / self.sizes[self.groups]), precision))
        return bread @ design.gram(weights, precision) @ bread

    def ratio_variance(self, fit: GroupFit) -> Array:
        """Return the inverse of the profile likelihood's exact information."""
        return 1 / self._ratio_information(self.design.mean_precision(fit.ratio))
