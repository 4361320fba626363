"""What the normal and the Laplace likelihood share: their parameters, and the search for them.

The search runs over J coordinates x. An entry of an effect's factor L is √unit·sinh x, where the
unit is the variance at which a typical level is shrunk by half. The likelihood is even in x, so a
variance of zero is an ordinary maximum, and it is nearly quadratic wherever that matters.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from saeformula.engines.latent.design import LatentDesign
from saeformula.engines.latent.equations import Equations
from saeformula.numerics.arrays import Array, blocks
from saeformula.numerics.covariance import Derivatives
from saeformula.numerics.optimize import Maximum, best_start, maximise
from saeformula.numerics.stencil import STEP, stencil, uphill

# f(x, rows): the log-likelihood of data set rows[i] on the stencil around x[i], (n, S).
Surface = Callable[[Array, Array], Array]

_LARGEST = 14.0
# The last step is still taken, so the error left is about the square of these standard errors.
# Over many levels the likelihood is so nearly quadratic that the error is far less.
_FINE, _LARGE, _ROUGH = 1e-3, 0.05, 0.1
_BATCH_CELLS = 2**19
# Above this size the data are taken to leave one maximum.
_SMALL_PROBLEM = 20_000


@dataclass(frozen=True)
class RowResponses:
    """R replicates of the sampled rows' responses or counts, (R, N)."""

    y: Array


@dataclass(frozen=True)
class LatentFit:
    """R fits.

    Attributes
    ----------
    x : (R, J)
    unknowns : (R, n)
        The standardised effects and the coefficients.
    scale : (R,)
        σe², or 1 where there is none.
    push : (R, p)
        Under Laplace's method, what the determinant adds to the coefficients' score.
    """

    x: Array
    unknowns: Array
    scale: Array
    push: Array
    converged: Array


@dataclass(frozen=True)
class Conditional:
    """The effects given the data and x: normal, with the ``mean`` (n, R) and C⁻¹·``scale`` (R,).

    ``weights`` (N, R or 1) are the rows' precisions in C.
    """

    equations: Equations
    mean: Array
    scale: Array
    weights: Array

    def draw(self, size: int, rng: np.random.Generator) -> Array:
        """Draw one problem's natural unknowns, (n, size), as C⁻¹ times a noise of variance C."""
        equations, design = self.equations, self.equations.design
        errors = np.sqrt(self.weights) * rng.standard_normal((design.n_rows, size))
        noise = equations.standardised(design.rows.transposed(errors))
        noise += design.precision @ design.draw(size, rng)
        return self.mean + np.sqrt(self.scale) * equations.natural(equations.solve(noise))


class LatentLikelihood(ABC):
    """The likelihood of x, with ``n_extra`` coordinates after those of the effects.

    ``response`` (N,) is the observed one. ``weights`` (N,) are the rows' typical precisions, which
    set the units.
    """

    def __init__(self, design: LatentDesign, response: Array, weights: Array, n_extra: int) -> None:
        self.observed = RowResponses(response[None])
        self.design, self.first_gram = design, design.gram(weights[:, None])
        diagonal, units = design.diagonal(self.first_gram), []
        crossed = self.first_gram.border[:, 0, -design.p :]
        self.free = diagonal - (crossed @ np.linalg.inv(crossed[-design.p :]) * crossed).sum(axis=1)
        self.precisions = diagonal
        for effect, span in zip(design.effects, design.spans, strict=True):
            own = diagonal[span]
            typical = self.free[span].mean() if effect.codes is None else np.median(own[own > 0])
            units.append(1 / max(typical, 1e-12 * own.max()))
        self.units = np.array(units)
        self._lower = [np.tril_indices(effect.k) for effect in design.effects]
        self.n_theta = sum(len(rows) for rows, _ in self._lower)
        self.n_x = self.n_theta + n_extra
        on_diagonal = [first == second for first, second in self._lower]
        # The coordinates whose sign means nothing.
        self.folded = np.concatenate([*on_diagonal, np.zeros(n_extra, dtype=bool)])

    def factors(self, x: Array) -> list[Array]:
        """Return each effect's L, (R, k, k), in units of the errors' standard deviation."""
        found, start = [], 0
        for effect, unit, (rows, columns) in zip(
            self.design.effects, self.units, self._lower, strict=True
        ):
            found.append(np.zeros((len(x), effect.k, effect.k)))
            found[-1][:, rows, columns] = np.sqrt(unit) * np.sinh(x[:, start : start + len(rows)])
            start += len(rows)
        return found

    def covariances(self, x: Array) -> list[Array]:
        """Return each effect's LL'."""
        return [factor @ factor.swapaxes(1, 2) for factor in self.factors(x)]

    def upright(self, x: Array) -> Array:
        """Return the same variances (R, J), with L's columns signed to a positive diagonal."""
        signs, start = np.where(self.folded, np.copysign(1.0, x), 1.0), 0
        for rows, columns in self._lower:
            own = signs[:, start : start + len(rows)]
            own[:] = own[:, rows == columns][:, columns]
            start += len(rows)
        return x * signs

    def spread_over(self, values: Array) -> Array:
        """Return the x (J,) whose factors are diagonal, with each effect's one of ``values``."""
        x = np.zeros(self.n_x)
        x[: self.n_theta] = np.repeat(values, [len(rows) for rows, _ in self._lower])
        x[self.n_theta :] = 0.5
        return x * self.folded

    @cached_property
    def prior_log_det(self) -> float:
        """The log determinant of the effects' block of C when all variances are zero."""
        if all(effect.field is None for effect in self.design.effects):
            return 0.0
        zeros = self.factors(np.zeros((1, self.n_x)))
        return float(Equations(self.design, self.first_gram, zeros).log_det_random[0])

    @property
    @abstractmethod
    def cells(self) -> int:
        """The number of values that one evaluation holds."""

    def batches(self, size: int) -> Iterator[slice]:
        """Cut ``size`` evaluations into batches that stay near the processor."""
        return blocks(size, self.cells, _BATCH_CELLS)

    @abstractmethod
    def surface(self, data: RowResponses, start: LatentFit | None) -> Surface:
        """Return the likelihood that is maximised."""

    @abstractmethod
    def at(self, x: Array, data: RowResponses, start: LatentFit | None) -> LatentFit:
        """Complete the fit at ``x``."""

    @abstractmethod
    def conditional(self, fit: LatentFit, data: RowResponses, *, known_beta: bool) -> Conditional:
        """Return the effects' distribution at the variances of ``fit``."""

    @abstractmethod
    def integrand(
        self, data: RowResponses, start: LatentFit
    ) -> Callable[[Array], tuple[Array, Array]]:
        """Return the function from x (G, J) to the likelihood with β integrated out, and σ̂e²."""

    @abstractmethod
    def first_guess(self, data: RowResponses) -> Array:
        """Return a start, (J,)."""

    @abstractmethod
    def draw(self, fit: LatentFit, linear: Array, rng: np.random.Generator) -> RowResponses:
        """Draw responses around the linear predictors (N, R), which lack the offset."""

    def coefficients(self, fit: LatentFit) -> Array:
        """Return β, (R, p)."""
        return fit.unknowns[:, self.design.n_random :]

    def moment_guess(self, scores: Array, scale: float) -> Array:
        """Guess x from the levels' sums of residuals (n,), as if each effect were alone."""
        guesses = []
        for span, unit in zip(self.design.spans, self.units, strict=True):
            seen = self.free[span] > 1e-9 * self.precisions[span].max()
            ratios = scores[span][seen] ** 2 / (scale * self.free[span][seen])
            excess = (ratios.mean() - 1) / (unit * self.free[span][seen].mean())
            guesses.append(np.arcsinh(np.sqrt(np.clip(excess, 0.25, 1e6))))
        return self.spread_over(np.array(guesses))

    def climb(self, surface: Surface, starts: Array, owners: Array, tolerance: float) -> Maximum:
        """Maximise from ``starts``, each for the data set that ``owners`` names."""

        def objective(x: Array, rows: Array) -> Derivatives:
            return uphill(surface(x, owners[rows]), self.n_x)

        limits: dict[str, Any] = {"max_step": 1.0, "tolerance": tolerance, "max_evaluations": 80}
        return maximise(objective, starts, -_LARGEST, _LARGEST, **limits)

    def around(self, x: Array) -> Array:
        """Return the stencil's points around each x, (R, S, J)."""
        return x[:, None] + STEP * stencil(self.n_x)

    def estimate(self, data: RowResponses) -> LatentFit:
        """Fit the observed data. A variance that the likelihood puts at zero is exactly zero."""
        starts, n_effects = [self.first_guess(data)], len(self.units)
        tolerance = _FINE if self.cells < _SMALL_PROBLEM else _LARGE
        if self.cells < _SMALL_PROBLEM:
            # Lopsided levels can give a second peak near zero, and two terms can trade places.
            others = [np.full(n_effects, 0.05), *(0.1 + 1.9 * np.eye(n_effects))]
            starts += map(self.spread_over, others)
        surface = self.surface(data, None)
        peak = self.climb(surface, np.array(starts), np.zeros(len(starts), dtype=int), tolerance)
        best = best_start(peak.value, peak.converged, 1e-6)
        x, top = peak.x[best : best + 1].copy(), peak.value[best]
        small = np.abs(x[0]) < 0.05
        for j in np.flatnonzero(small & (self.folded | (np.arange(self.n_x) < self.n_theta))):
            trial = x * (np.arange(self.n_x) != j)
            x = trial if surface(trial, np.zeros(1, dtype=int))[0, 0] > top - 1e-8 else x
        fit = self.at(x, data, None)
        return LatentFit(x, fit.unknowns, fit.scale, fit.push, fit.converged & peak.converged[best])

    def refit(self, data: RowResponses, start: LatentFit) -> LatentFit:
        """Fit replicates, from near the observed fit."""
        size, x = len(data.y), start.x[0]
        x = np.where(self.folded & (np.abs(x) < 0.4), np.copysign(0.4, x), x)
        peak = self.climb(self.surface(data, start), np.tile(x, (size, 1)), np.arange(size), _ROUGH)
        fit = self.at(peak.x, data, start)
        return LatentFit(fit.x, fit.unknowns, fit.scale, fit.push, fit.converged & peak.converged)

    def draw_unknowns(self, fit: LatentFit, size: int, rng: np.random.Generator) -> Array:
        """Draw the natural effects, and set the coefficients after them, (n, size)."""
        standard = self.design.draw(size, rng) * np.sqrt(fit.scale)
        unknowns = self.design.mixed(standard[..., None], self.factors(fit.x), back=True)[..., 0]
        unknowns[self.design.n_random :] = self.coefficients(fit).T
        return unknowns
