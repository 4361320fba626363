"""Posterior summaries of the unmatched model with a spline link."""

from __future__ import annotations

import copy
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
from scipy.special import ndtr, stdtrit

from saeformula.models.unmatched_fh.fit import UnmatchedData
from saeformula.models.unmatched_fh.predictor import same_covariates
from saeformula.models.unmatched_fh.spline import (
    KNOTS,
    Curves,
    Pieces,
    SplineModel,
    starting_points,
)
from saeformula.numerics import mcmc
from saeformula.numerics.arrays import Array, blocks
from saeformula.numerics.targets import Target, at_positions
from saeformula.uncertainty import intervals, mse, resampling
from saeformula.uncertainty.predictor import (
    Bounds,
    CmseMethod,
    IntervalMethod,
    MseMethod,
    Predictor,
)
from saeformula.uncertainty.resampling import Plan

N_CHAINS = 8
# Neighbouring draws are alike, and each one kept costs as much to summarise as to make.
_THINNING = 5


@dataclass(frozen=True)
class Posterior:
    """The draws that are kept, (n, d), in the order (draw, chain)."""

    points: Array

    @property
    def converged(self) -> Array:
        """A replicate is a posterior draw, which cannot fail."""
        return np.ones(1, dtype=bool)


class SplinePredictor(Predictor[UnmatchedData, Posterior]):
    """Predicts θ by its posterior mean.

    A replicate keeps the observed data and draws θ from the posterior. So the shared bootstrap
    gives the posterior expected squared error of any benchmarked or regional estimate.

    ``exog`` (m, p) are the fitted design rows, whose columns ``varying`` are not the constant.
    """

    def __init__(
        self, exog: Array, varying: Array, y: Array, error: Array, slots: Array, target: Target
    ) -> None:
        self.data, self._errors, self._slots = UnmatchedData(y[None]), error, slots
        self.level, self.unit = float(y.mean()), float(np.sqrt(y.var() + np.median(error**2)))
        self.origin = exog.mean(axis=0)
        centred = (exog - self.origin)[:, varying]
        factor = np.linalg.qr(centred / np.sqrt(len(y)), mode="r")
        # (p, q): design rows, less `origin`, to whitened covariates.
        self.basis = np.zeros((len(varying), varying.sum()))
        self.basis[varying] = np.linalg.inv(factor * np.sign(np.diag(factor))[:, None])
        x = centred @ self.basis[varying]
        self.model = SplineModel(x, (y - self.level) / self.unit, (self.unit / error) ** 2)
        self._aim(target)

    def run(self, n_draws: int, rng: np.random.Generator) -> Array:
        """Sample the posterior, and return the chains, (n_draws, chains, d)."""
        q = self.model.x.shape[1]
        particles = starting_points(min(n_draws, 200) + 20 * q + 60, q, rng)
        chains = mcmc.sample(self.model.density, particles, N_CHAINS, n_draws, rng)
        self.fit = Posterior(chains[::_THINNING].reshape(-1, chains.shape[-1]))
        self._seed = int(rng.integers(2**63))
        return chains

    def _aim(self, target: Target) -> None:
        for cached in ("estimate", "moments"):
            vars(self).pop(cached, None)
        self._slot = at_positions(self._slots, target.position, -1)
        aimed = (target.rest.exog - self.origin) @ self.basis
        self._x = np.where(self._slot[:, None] >= 0, self.model.x[self._slot], aimed)
        self._moved = None if same_covariates(target, self._x, aimed) else aimed - self._x

    def retarget(self, target: Target) -> Self:
        """Point the same posterior at other areas."""
        other = copy.copy(self)
        other._aim(target)
        return other

    def _pieces(self, points: Array) -> Iterator[tuple[Curves, Pieces]]:
        y, precision = (at_positions(v, self._slot) for v in (self.model.y, self.model.precision))
        for part in blocks(len(points), len(y) * len(KNOTS), 2**15):
            curves = Curves(points[part])
            yield curves, Pieces(curves, self._x, y, precision)

    def _draws(self, points: Array, rng: np.random.Generator) -> Iterator[Array]:
        for curves, pieces in self._pieces(points):
            shift = 0 if self._moved is None else curves.loadings @ self._moved.T
            yield self.level + self.unit * curves(pieces.draw(rng) + shift)

    def _fixed_draws(self) -> Iterator[Array]:
        """Yield the same draws of θ every time, two for each kept draw of the parameters."""
        return self._draws(np.tile(self.fit.points, (2, 1)), np.random.default_rng(self._seed))

    @cached_property
    def moments(self) -> tuple[Array, Array, Array]:
        """The posterior means of v and θ, and the variance of θ, each (K,)."""
        totals = np.zeros((3, len(self._slot)))
        # Squares are taken about a rough centre, as θ may be known to many digits.
        centre = next(self._pieces(self.fit.points[:1]))[1].moments()[1][0]
        for curves, pieces in self._pieces(self.fit.points):
            u, mean, variance = pieces.moments()
            effects = (u - curves.loadings @ self._x.T) / curves.spread[:, None]
            totals += np.sum([effects, mean - centre, variance + (mean - centre) ** 2], axis=1)
        effects, gap, square = totals / len(self.fit.points)
        mean, variance = self.level + self.unit * (centre + gap), self.unit**2 * (square - gap**2)
        if self._moved is not None:
            sums = sum(np.sum([d - mean, (d - mean) ** 2], axis=1) for d in self._fixed_draws())
            gap, square = np.divide(sums, 2 * len(self.fit.points))
            moved = np.abs(self._moved).max(axis=1) > 1e-8
            mean, variance = mean + moved * gap, np.where(moved, square - gap**2, variance)
        return effects, mean, variance

    def simulate(
        self, fit: Posterior, size: int, rng: np.random.Generator
    ) -> tuple[UnmatchedData, Array]:
        """Return the observed data, and draws of θ from the posterior."""
        return self.data, np.concatenate(list(self._draws(rng.choice(fit.points, size), rng)))

    def fresh_direct(self, size: int, rng: np.random.Generator) -> Array:
        """Draw direct estimates (size, K) with new area effects, to check the model against."""
        curves = Curves(rng.choice(self.fit.points, size))
        effects, errors = rng.standard_normal((2, size, len(self._slot)))
        u = curves.loadings @ self._x.T + curves.spread[:, None] * effects
        return self.level + self.unit * curves(u) + self.direct_se() * errors

    def refit(self, data: UnmatchedData) -> Posterior:
        """Return the posterior, as the data never change."""
        return self.fit

    def predict(self, fit: Posterior, data: UnmatchedData) -> Array:
        """Return the posterior means."""
        return self.moments[1][None]

    def direct(self, data: UnmatchedData) -> Array:
        """Return y."""
        return at_positions(data.y, self._slot, np.nan)

    def direct_se(self) -> Array:
        """Return √D."""
        return at_positions(self._errors, self._slot, np.nan)

    @property
    def replicate_cells(self) -> int:
        """One draw for each target."""
        return len(self._slot)

    def _variance(self, plan: Plan) -> Array:
        return self.moments[2]

    def _variance_of(self, targets: Array, plan: Plan) -> Array:
        return self.moments[2][targets]

    def _quantiles(self, alpha: float, plan: Plan) -> Bounds:
        """Take the quantiles at the level that Student's t needs on the areas' degrees of freedom.

        With few areas the priors hold the link's slope too firmly for the plain quantiles to cover.
        """
        df = max(len(self._errors) - self.model.x.shape[1] - 2, 3)
        alpha = max(2 * float(ndtr(stdtrit(df, alpha / 2))), alpha / 20)
        # A small alpha needs more draws of θ than usual to reach its tails.
        rounds = max(2, int(np.ceil(100 / alpha / len(self.fit.points))))
        points, rng = np.tile(self.fit.points, (rounds, 1)), np.random.default_rng(self._seed)
        return resampling.tail_quantiles(self._draws(points, rng), alpha, len(points))

    @property
    def mse_methods(self) -> dict[str, MseMethod]:
        """The posterior variance, in closed form given the parameters or from draws."""
        return {"analytic": SplinePredictor._variance, "bootstrap": mse.bootstrap}

    @property
    def cmse_methods(self) -> dict[str, CmseMethod]:
        """The posterior variance is conditional already."""
        return {"analytic": SplinePredictor._variance_of}

    @property
    def interval_methods(self) -> dict[str, IntervalMethod]:
        """The posterior's quantiles first."""
        return {
            "posterior": SplinePredictor._quantiles,
            "mse": intervals.from_mse,
            "direct": intervals.direct,
        }
