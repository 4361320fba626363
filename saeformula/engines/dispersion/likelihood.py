"""What the predictor needs of a likelihood with unequal variances."""

from __future__ import annotations

import dataclasses
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Generic, TypeVar

import numpy as np

from saeformula.engines.dispersion.statistics import AreaDesign, AreaSquares, DispersionFit
from saeformula.numerics.arrays import Array
from saeformula.numerics.optimize import best_start

Fit = TypeVar("Fit", bound=DispersionFit)


class DispersionLikelihood(ABC, Generic[Fit]):
    """A likelihood on a fixed ``design``. Every method takes a batch of replicates."""

    def __init__(self, design: AreaDesign) -> None:
        self.design = design

    @abstractmethod
    def search(self, data: AreaSquares, equal: DispersionFit, variance: Array) -> Fit:
        """Find the maximum, given the fit with one ``variance`` for all areas."""

    @abstractmethod
    def climb(self, data: AreaSquares, start: Fit) -> Fit:
        """Find the maximum nearest to the origin of ``data`` and the variances of ``start``."""

    @abstractmethod
    def covariance(self, fit: Fit) -> Array:
        """Return the covariance of β̂, (R, p, p)."""

    @abstractmethod
    def ratio_variance(self, fit: Fit) -> Array:
        """Return the variance of λ̂, (R,)."""

    def fit(self, data: AreaSquares) -> Fit:
        """Find the maximum from the data alone."""
        return self.search(data, *self.design.fit_equal(data))


def highest(fits: Sequence[Fit]) -> Fit:
    """Keep each replicate's highest maximum. Of equal ones the earliest wins."""
    values, converged = np.array([f.loglike for f in fits]), np.array([f.converged for f in fits])
    best = best_start(values, converged)
    chosen = {
        field.name: np.array([getattr(fit, field.name) for fit in fits])[best, np.arange(len(best))]
        for field in dataclasses.fields(fits[0])
    }
    return dataclasses.replace(fits[0], **chosen)
