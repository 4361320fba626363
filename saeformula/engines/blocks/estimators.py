"""Estimators of the variance parameters ψ, with their covariance and bias."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import cast

import numpy as np

from saeformula.engines.blocks.likelihood import BlockData, BlockGls, BlockModel
from saeformula.engines.blocks.moments import SerialMoments, UnstructuredMoments
from saeformula.engines.blocks.structures import Serial
from saeformula.numerics.arrays import Array, blocks, take
from saeformula.numerics.covariance import Derivatives, maximise_covariance, upper_triangle
from saeformula.numerics.inverses import invert_positive
from saeformula.numerics.optimize import best_start, maximise

METHODS = ("reml", "ml", "moment")
# A likelihood with very unequal sampling variances can have several maxima, so the observed
# data are also fitted from these area variances, in units of the median sampling variance.
_FURTHER_STARTS = np.array([0.0, 0.3, 100.0])
# A larger model climbs only from the most likely of them, as many as fit in this many cells.
_SEARCH_CELLS = 2**19


@dataclass(frozen=True)
class BlockFit:
    """ψ (R, J), β (R, p) with its ``cov``, the blocks W (R, m, k, k), and (R,) flags."""

    params: Array
    beta: Array
    cov: Array
    precision: Array
    converged: Array


class BlockEstimator(ABC):
    """Fits batches of replicates. ``equations`` give the moment estimates."""

    is_likelihood: bool

    def __init__(self, model: BlockModel, equations: UnstructuredMoments | SerialMoments) -> None:
        self.model, self.equations = model, equations

    def at(self, params: Array, data: BlockData, converged: Array) -> BlockFit:
        """Estimate β at the given ψ."""
        gls = BlockGls(self.model, params, data)
        return BlockFit(params, gls.beta, gls.cov, gls.precision, converged)

    @abstractmethod
    def fit(self, data: BlockData, *, several_starts: bool = False) -> BlockFit:
        """Fit every replicate. ``several_starts`` is for a single one."""

    @abstractmethod
    def moments(self, fit: BlockFit, data: BlockData) -> tuple[Array, Array]:
        """Return the covariance (J, J) and bias (J,) of ψ̂ to order 1/m, at a single fit."""


class MomentEstimator(BlockEstimator):
    """The solution of the moment equations, which to leading order are linear in ψ."""

    is_likelihood = False

    def fit(self, data: BlockData, *, several_starts: bool = False) -> BlockFit:
        params = self.equations.estimate(data.y)
        return self.at(params, data, np.isfinite(params.sum(axis=1)))

    def moments(self, fit: BlockFit, data: BlockData) -> tuple[Array, Array]:
        """There is no bias to this order."""
        return self.equations.covariance(fit.params), np.zeros(fit.params.shape[1])


class BlockLikelihood(BlockEstimator):
    """The maximum of the full or the ``restricted`` likelihood, from the moment estimate."""

    is_likelihood = True

    def __init__(
        self, model: BlockModel, equations: UnstructuredMoments | SerialMoments, restricted: bool
    ) -> None:
        super().__init__(model, equations)
        self.restricted = restricted

    @abstractmethod
    def _further_starts(self, start: Array) -> Array:
        """Return other starting values, (S, J), given the moment estimate (J,)."""

    @abstractmethod
    def _climb(self, start: Array, data: BlockData) -> tuple[Array, Array, Array]:
        """Return the maximisers (R, J), their log-likelihoods and their convergence flags."""

    def _evaluate(self, params: Array, data: BlockData, units: Array) -> Derivatives:
        """Return the log-likelihood at ψ = ``params``·``units``, differentiated in ``params``."""
        gls, squared = BlockGls(self.model, params * units, data), np.outer(units, units)
        score, curvature = gls.derivatives(self.restricted)
        value = gls.loglike(self.restricted)
        return Derivatives(value, score * units, gls.information() * squared, curvature * squared)

    def _promising(self, starts: Array, data: BlockData) -> Array:
        affordable = max(1, _SEARCH_CELLS // self.model.replicate_cells)
        if affordable >= len(starts):
            return starts
        values = [
            BlockGls(self.model, one[None], data).loglike(self.restricted)[0] for one in starts
        ]
        return starts[np.argsort(np.negative(values))[:affordable]]

    def fit(self, data: BlockData, *, several_starts: bool = False) -> BlockFit:
        """Climb from each start, and keep the highest maximum."""
        start = self.equations.estimate(data.y)
        if not several_starts:
            params, _, converged = self._climb(np.resize(start, (data.size, start.shape[1])), data)
            return self.at(params, data, converged)
        starts = np.vstack([start, self._promising(self._further_starts(start[0]), data)])
        parts = blocks(len(starts), self.model.replicate_cells)
        found = zip(*(self._climb(starts[part], data) for part in parts), strict=True)
        params, values, converged = map(np.concatenate, found)
        best = best_start(values, converged)[None]
        return self.at(params[best], data, converged[best])

    def moments(self, fit: BlockFit, data: BlockData) -> tuple[Array, Array]:
        """Return the inverse information V, and the bias −V·Σᵢ tr(AᵢΣⱼ).

        A is N/2 for ML, which ignores that β is estimated (Datta and Lahiri 2000). Where Σ is
        curved in ψ, both methods add W(Σⱼₗ Vⱼₗ·∂²Σ/∂ψⱼ∂ψₗ)W/4 (Cox and Snell 1968).
        """
        structure, gls = self.model.structure, BlockGls(self.model, fit.params, data)
        covariance = invert_positive(gls.information())[0][0]
        curvature = structure.error_curvature(fit.params[0], covariance, np.arange(structure.m))
        excess = gls.precision @ curvature @ gls.precision / 4
        if not self.restricted:
            excess += gls.lost_precision / 2
        return covariance, -covariance @ structure.traces(fit.params, excess)[0]


class UnstructuredLikelihood(BlockLikelihood):
    """Maximises over all positive semi-definite matrices."""

    def _further_starts(self, start: Array) -> Array:
        """Add nearly singular matrices, as a small sample has maxima of several ranks."""
        scales, k = self.model.structure.scales, self.model.structure.k
        axes = np.vstack([np.ones(k), 1 - 2 * np.eye(k)[: 1 if k == 2 else k], np.eye(k)])
        singular = axes[:, :, None] * axes[:, None, :] + 0.001 * np.eye(k)
        shapes = [size * singular for size in (0.1, 3.0)] * (k > 1)
        starts = np.concatenate([_FURTHER_STARTS[:, None, None] * np.eye(k), *shapes])
        return upper_triangle(starts * np.outer(scales, scales))

    def _climb(self, start: Array, data: BlockData) -> tuple[Array, Array, Array]:
        structure = self.model.structure
        units = upper_triangle(np.outer(structure.scales, structure.scales))
        found = maximise_covariance(
            lambda matrices, rows: self._evaluate(
                upper_triangle(matrices), take(data, rows), units
            ),
            structure.effect_cov(start / units),
        )
        return upper_triangle(found.matrix) * units, found.value, found.converged


class SerialLikelihood(BlockLikelihood):
    """Maximises over σv² ≥ 0 and the range of ρ."""

    def _further_starts(self, start: Array) -> Array:
        variances = _FURTHER_STARTS * self.model.structure.scales[0] ** 2
        # Where the errors are small beside the effects, ρ can have a maximum at each end.
        low, high = 0.95 * np.array(cast(Serial, self.model.structure).rho_bounds)
        ends = [(start[0], low), (start[0], high), (0.0, high)]
        return np.array([*((variance, 0.0) for variance in variances), *ends])

    def _climb(self, start: Array, data: BlockData) -> tuple[Array, Array, Array]:
        structure = cast(Serial, self.model.structure)
        (low, high), units = structure.rho_bounds, np.array([structure.scales[0] ** 2, 1.0])
        found = maximise(
            lambda params, rows: self._evaluate(params, take(data, rows), units),
            # The likelihood is steep beside the ends of ρ's range, and slow to leave them.
            np.clip(start / units, [0.0, 0.95 * low], [np.inf, 0.95 * high]),
            lower=np.array([0.0, low]),
            upper=np.array([np.inf, high]),
        )
        return found.x * units, found.value, found.converged
