"""What a predictor may be able to do, and the methods that follow from each ability.

A model inherits from those that it has, and writes their abstract methods.
"""

from __future__ import annotations

from abc import abstractmethod
from functools import partial
from typing import Any

import numpy as np

from saeformula.errors import EstimationError
from saeformula.numerics.arrays import Array
from saeformula.uncertainty.predictor import Data, Fit, Predictor, Replicates
from saeformula.uncertainty.resampling import (
    Plan,
    chunk_slices,
    means_of_each,
    replicate_means,
    replicate_quantiles,
    run_tasks,
)
from saeformula.uncertainty.terms import Bounds, bias_corrected, normal_quantile


class HasOracle(Predictor[Data, Fit]):
    """The error at known parameters has a closed form."""

    @abstractmethod
    def leading_mse(self, fit: Fit) -> Array:
        """Return g1, the MSE with all parameters known, (R, K)."""

    def oracle_mse(self, fit: Fit) -> Array:
        """Return the exact MSE of `oracle_predict` under the parameters ``fit``, (R, K)."""
        return self.leading_mse(fit)

    def oracle_predict(self, data: Data) -> Array:
        """Predict from replicates with the parameters that generated them taken as known."""
        return self.predict(self.fit, data)

    def _oracle_gaps(self, size: int, rng: np.random.Generator) -> Replicates:
        data, _ = self.simulate(self.fit, size, rng)
        fit = self.refit(data)
        gap = self.predict(fit, data) - self.oracle_predict(data)
        return fit.converged, [self.oracle_mse(fit), gap**2]

    def mse_bootstrap_bc(self, plan: Plan) -> Array:
        """Return 2g(ψ̂) − E*g(ψ̂*) + E*(θ̂(ψ̂*) − θ̂(ψ̂))², after Butar and Lahiri (2003).

        g is `oracle_mse`, the exact MSE of θ̂(ψ) = `oracle_predict`.
        """
        mean_known, gap = replicate_means(self._oracle_gaps, plan, self.replicate_cells)
        known = self.oracle_mse(self.fit)[0]
        return bias_corrected(known, mean_known - known) + gap


class LeavesOut(HasOracle[Data, Fit]):
    """The model can be fitted without each of its independent areas."""

    @property
    @abstractmethod
    def n_sampled_areas(self) -> int:
        """The number of areas that the jackknife leaves out in turn."""

    @abstractmethod
    def refit_without(self, areas: Array) -> Fit:
        """Fit the observed data once for each of the sampled ``areas``, leaving it out."""

    def _deletions(self, areas: Array) -> Array:
        fit = self.refit_without(areas)
        if not fit.converged.all():
            raise cannot_leave_out()
        shift = self.leading_mse(fit) - self.leading_mse(self.fit)
        gap = self.predict(fit, self.data) - self.estimate
        return np.stack([shift.sum(axis=0), (gap**2).sum(axis=0)])

    def mse_jackknife(self, plan: Plan) -> Array:
        """Return g1 − c·Σ(g1₍₋ₗ₎ − g1) + c·Σ(θ̂₍₋ₗ₎ − θ̂)², c = (m − 1)/m.

        Jiang, Lahiri and Wan (2002).
        """
        m = self.n_sampled_areas
        if m < 3:
            raise EstimationError(
                "The jackknife leaves out each area in turn, so it needs at least 3 sampled areas. "
                "Use mse('bootstrap-bc') instead."
            )
        parts = chunk_slices(m, self.replicate_cells)
        tasks = [partial(self._deletions, np.arange(m)[part]) for part in parts]
        total: Any = sum(run_tasks(tasks, plan, "jackknife"))
        bias, gap = (m - 1) / m * total
        return bias_corrected(self.leading_mse(self.fit)[0], bias) + gap


def cannot_leave_out() -> EstimationError:
    """Build the error for a jackknife in which some fit does not exist."""
    return EstimationError(
        "The jackknife leaves out each area in turn, and without one of them the model cannot be "
        "fitted (a level may occur in that area only). Use mse('bootstrap-bc')."
    )


class HoldsFixed(HasOracle[Data, Fit]):
    """Data can be drawn given one area's own."""

    @abstractmethod
    def simulate_given(self, k: int, size: int, rng: np.random.Generator) -> Data:
        """Draw data sets in which the area of target ``k`` keeps its observed data."""

    def posterior_variance(self, fit: Fit, data: Data) -> Array:
        """Return the variance of the target given the area's data, (R, K)."""
        return self.leading_mse(fit)

    def _held_fixed(self, k: int, size: int, rng: np.random.Generator) -> Replicates:
        data = self.simulate_given(k, size, rng)
        fit = self.refit(data)
        gap = self.predict(fit, data)[:, k] - self.estimate[k]
        return fit.converged, [self.posterior_variance(fit, data)[:, k], gap**2]

    def cmse_bootstrap_bc(self, targets: Array, plan: Plan) -> Array:
        """Return 2g1ᶜ − E*g1ᶜ + E*(θ̂* − θ̂)², with each area's own data held fixed in turn.

        g1ᶜ is `posterior_variance`. Kubokawa, Sugasawa, Ghosh and Chaudhuri (2016).
        """
        replicators = [partial(self._held_fixed, int(k)) for k in targets]
        means = means_of_each(replicators, plan, self.replicate_cells, "conditional MSE")
        mean_variance, gap = np.array(means).T
        variance = self.posterior_variance(self.fit, self.data)[0, targets]
        return bias_corrected(variance, mean_variance - variance) + gap


class Resamples(Predictor[Data, Fit]):
    """Data can be drawn from the residuals."""

    @abstractmethod
    def resample(self, size: int, rng: np.random.Generator) -> tuple[Data, Array]:
        """Do as `simulate`, but draw from the standardised residuals."""

    @property
    def resample_cells(self) -> int:
        """As `replicate_cells`, for `resample`."""
        return self.replicate_cells

    def mse_nonparametric(self, plan: Plan) -> Array:
        """Return E*(θ̂* − θ*)² with effects and errors drawn from the residuals."""
        replicate = partial(self.squared_errors, self.resample)
        return replicate_means(replicate, plan, self.resample_cells)[0]


def standardise(values: Array) -> Array:
    """Centre ``values`` and scale them to variance 1."""
    centred = values - values.mean()
    spread = centred.std()
    if not spread > 0:
        raise EstimationError("The residuals are all equal, so use mse('bootstrap') instead.")
    return centred / spread


class HasPivot(Predictor[Data, Fit]):
    """The error can be put on a scale on which it is nearly standard normal."""

    @abstractmethod
    def pivot(self, fit: Fit, data: Data, truth: Array) -> Array:
        """Return the statistic that a bootstrap interval calibrates; it rises with ``truth``."""

    @abstractmethod
    def invert_pivot(self, quantile: Array) -> Array:
        """Return the target at which the observed `pivot` equals ``quantile``, (K,)."""

    def interval_naive(self, alpha: float, plan: Plan) -> Bounds:
        """Return the interval that takes the parameters as known."""
        z = np.full(len(self.estimate), normal_quantile(alpha))
        return self.invert_pivot(-z), self.invert_pivot(z)

    def _pivots(self, size: int, rng: np.random.Generator) -> Replicates:
        data, truth = self.simulate(self.fit, size, rng)
        fit = self.refit(data)
        return fit.converged, [self.pivot(fit, data, truth)]

    def interval_bootstrap(self, alpha: float, plan: Plan) -> Bounds:
        """Invert the bootstrap quantiles of `pivot` (Chatterjee, Lahiri and Li 2008)."""
        low, high = replicate_quantiles(self._pivots, alpha, plan, self.replicate_cells)
        return self.invert_pivot(low), self.invert_pivot(high)
