"""Estimating (β, A) in y ~ N(θ, D), θ = g(η + v), v ~ N(0, A), for batches of replicates.

An area depends on the parameters through its own (η, A) alone. So each estimator works with
vectors (2, ..., m) and matrices (2, 2, ..., m) in those two, and `LinkedAreas` adds them up.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from saeformula.numerics.arrays import Array
from saeformula.numerics.covariance import Derivatives
from saeformula.numerics.linalg import RowProducts, matvec
from saeformula.numerics.link_posterior import Link, log_density
from saeformula.numerics.optimize import maximise

# Beyond this the lognormal's fourth moment, exp(6A), leaves the equations without information.
_LARGEST_VARIANCE = 20.0


@dataclass(frozen=True)
class UnmatchedData:
    """The fitted areas' direct estimates, (R, m)."""

    y: Array


@dataclass(frozen=True)
class UnmatchedFit:
    """β and A side by side, (R, p + 1), and flags (R,). ``by_likelihood`` marks the ML fits."""

    parameters: Array
    converged: Array
    by_likelihood: Array

    @property
    def beta(self) -> Array:
        """(R, p)."""
        return self.parameters[:, :-1]

    @property
    def variance(self) -> Array:
        """(R, 1)."""
        return self.parameters[:, -1:]


class LinkedAreas:
    """The m fitted areas: design ``x`` (m, p), ``offset`` and standard errors ``error`` (m,).

    The columns of ``x`` are orthogonal with mean square 1, so a unit of β is a unit of η.
    """

    def __init__(self, link: Link, x: Array, offset: Array, error: Array) -> None:
        self.link, self.x, self.offset, self.error = link, x, offset, error
        self.rows = RowProducts(x)

    def split(self, parameters: Array) -> tuple[Array, Array]:
        """Return η (R, m) and A (R, 1)."""
        return parameters[:, :-1] @ self.x.T + self.offset, parameters[:, -1:]

    def vector(self, parts: Array) -> Array:
        """Add up vectors (2, R, m) to (R, p + 1)."""
        return np.column_stack([parts[0] @ self.x, parts[1].sum(axis=1)])

    def matrix(self, parts: Array) -> Array:
        """Add up matrices (2, 2, R, m) to (R, p + 1, p + 1)."""
        total = np.empty((parts.shape[2], self.x.shape[1] + 1, self.x.shape[1] + 1))
        total[:, :-1, :-1], total[:, -1, -1] = self.rows.gram(parts[0, 0]), parts[1, 1].sum(axis=1)
        total[:, :-1, -1], total[:, -1, :-1] = parts[0, 1] @ self.x, parts[1, 0] @ self.x
        return total

    def linearise(self, y: Array) -> tuple[Array, Array]:
        """Return the link of y less the offset, and its variance by the delta method, (R, m).

        y is kept half a standard error inside the link's range.
        """
        margin = np.minimum(self.error, self.link.support[1] / 2) / 2
        theta = np.clip(y, margin, self.link.support[1] - margin)
        return self.link.forward(theta) - self.offset, (self.error / self.link.slope(theta)) ** 2

    def linearised_information(self, eta: Array, variance: Array, score: Array) -> Array:
        """Return the information about η in the model linearised at the posterior mean."""
        precision = (self.link.slope(self.link.inverse(eta + variance * score)) / self.error) ** 2
        return precision / (1 + variance * precision)

    def start(self, y: Array) -> Array:
        """Fit the linear model to the link of y."""
        z, noise = self.linearise(y)
        least = np.minimum(np.median(noise, axis=1, keepdims=True), 1.0) / 10
        variance = np.full((len(y), 1), 1.0)
        for _ in range(4):
            w = 1 / (variance + noise)
            beta = matvec(np.linalg.inv(self.rows.gram(w)), (w * z) @ self.x)
            excess = w**2 * ((z - beta @ self.x.T) ** 2 - noise)
            variance = np.maximum((excess.sum(axis=1) / (w**2).sum(axis=1))[:, None], least)
        return np.column_stack([beta, variance])


def score_and_hessian(first: Array, second: Array, third: Array, fourth: Array) -> list[Array]:
    """Return the derivatives of a log density in (η, A), from its first four in η."""
    mixed = first * second + third / 2
    twice = second * (second / 2 + first**2) + first * third + fourth / 4
    return [np.array([first, (first**2 + second) / 2]), np.array([[second, mixed], [mixed, twice]])]


def maximum_likelihood(areas: LinkedAreas, y: Array) -> UnmatchedFit:
    """Maximise the marginal likelihood by Newton's method."""
    link = areas.link

    def objective(parameters: Array, rows: Array) -> Derivatives:
        eta, variance = areas.split(parameters)
        value, *derivatives = log_density(link, eta, variance, y[rows], areas.error)
        score, hessian = score_and_hessian(*derivatives)
        # Far from the top, the information of the model linearised at the posterior mean leads.
        w = areas.linearised_information(eta, variance, score[0])
        information = areas.matrix(np.array([[w, 0 * w], [0 * w, w**2 / 2]]))
        return Derivatives(
            value.sum(axis=1), areas.vector(score), information, -areas.matrix(hessian)
        )

    start = areas.start(y)
    lower = np.append(np.full(areas.x.shape[1], -np.inf), 0.0)
    found = maximise(objective, start, lower, max_step=1.0, tolerance=1e-5, max_evaluations=100)
    return UnmatchedFit(found.x, found.converged, np.ones(len(y), dtype=bool))


class EstimatingFunctions:
    """The two estimating functions of the log link at (η, A), in units of √D.

    They are r = y − Ey, and r² − μ₂ less its regression on r, so they are uncorrelated.
    ``slopes`` (2, 2, ...) holds minus the mean derivatives of each, and ``variances`` (2, ...).
    """

    def __init__(self, eta: Array, variance: Array, error: Array) -> None:
        self.error, self.mean = error, np.exp(eta + variance / 2) / error
        excess = np.expm1(variance)
        self.growth = growth = excess + 1
        between = self.mean**2 * excess
        second, self.skew = between + 1, between * self.mean * excess * (growth + 2) / (between + 1)
        kurtosis = growth**2 * (growth**2 + 2 * growth + 3) - 4
        rest = between**2 * kurtosis + 4 * between + 2 - self.skew**2 * second
        of_mean = np.array([self.mean, self.mean / 2])
        of_square = np.array([2 * between, self.mean**2 * (2 * growth - 1)])
        self.slopes = np.array([of_mean, of_square - self.skew * of_mean])
        self.variances = np.array([second, rest])

    def _weighted(self, first: Array, second: Array) -> Array:
        """Return P'Σ⁻¹u for u = (``first``, ``second``)."""
        along = self.slopes[0] * (first / self.variances[0])
        return along + self.slopes[1] * ((second - self.skew * first) / self.variances[1])

    def equations(self, y: Array) -> Array:
        """Return each area's term of the equations of Godambe and Thompson (1989)."""
        resid = y / self.error - self.mean
        return self._weighted(resid, resid**2 - self.variances[0])

    @property
    def information(self) -> Array:
        """P'Σ⁻¹P: the equations' variance, and minus their mean derivative."""
        return np.einsum("kj...,kl...->jl...", self.slopes / self.variances[:, None], self.slopes)

    def curvature(self, covariance: Array) -> Array:
        """Return the terms whose sum, times −V/2, is the bias of the roots.

        They are P'Σ⁻¹ tr(V·∇²τ), with τ the means of y and (y − Ey)². The derivatives of the
        weights P'Σ⁻¹ cancel out of the bias.
        """
        (of_eta, mixed), (_, of_variance) = covariance
        once, twice = of_eta + mixed + of_variance / 4, 4 * (of_eta + 2 * mixed + of_variance)
        return self._weighted(self.mean * once, self.mean**2 * (self.growth * twice - 2 * once))


def _solve(matrices: Array, vectors: Array, held: Array) -> tuple[Array, Array]:
    """Solve each system, with A fixed in those ``held``. Flag the positive determinants."""
    matrices, vectors, identity = matrices.copy(), vectors.copy(), np.eye(vectors.shape[1])
    matrices[held, -1], vectors[held, -1] = identity[-1], 0.0
    sign, size = np.linalg.slogdet(matrices)
    sound = (sign > 0) & np.isfinite(size)
    matrices[~sound] = identity
    return np.linalg.solve(matrices, vectors[..., None])[..., 0], sound


def _solve_equations(areas: LinkedAreas, y: Array, start: Array) -> tuple[Array, Array]:
    """Follow the scoring direction from ``start``, by steps that turn into Newton's.

    The equations fade away as A grows, so a method that only shrinks them runs off to infinity.
    Implicit Euler steps along dψ/dt = U⁻¹·equations end only at a stable root, or at A = 0 with
    the equation for A pointing below it.
    """
    point, rows = start.copy(), np.arange(len(y))
    solved, tiny = np.zeros(len(y), dtype=bool), 1e-20
    for _ in range(80):
        eta, variance = areas.split(point[rows])
        # Complex steps give the derivatives to rounding.
        moved = [(eta + 1j * tiny, variance), (eta, variance + 1j * tiny)]
        values = np.array(
            [EstimatingFunctions(*at, areas.error).equations(y[rows]) for at in moved]
        )
        equations = areas.vector(values[0].real)
        jacobian = -areas.matrix(values.imag.swapaxes(0, 1) / tiny)
        information = areas.matrix(EstimatingFunctions(eta, variance, areas.error).information)
        held = (variance[:, 0] == 0) & (_solve(information, equations, solved[rows])[0][:, -1] <= 0)
        scoring, usable = _solve(information, equations, held)
        distance = np.sqrt(np.abs((scoring * equations).sum(axis=1)))
        damping = np.minimum(distance, 1.0)[:, None, None]
        step, sound = _solve(jacobian + damping * information, equations, held)
        sound &= (step * equations).sum(axis=1) >= 0
        step = np.where(sound[:, None], step, scoring)
        step /= np.maximum(2 * np.abs(step).max(axis=1), 1.0)[:, None]
        below = point[rows, -1] + step[:, -1] < 0
        step[below] = np.where(
            variance[below] > 0, step[below] * variance[below] / -step[below, -1:], scoring[below]
        )
        point[rows] += step
        point[rows[below & (variance[:, 0] > 0)], -1] = 0.0
        solved[rows] = usable & sound & (distance < 1e-7) & (np.abs(step).max(axis=1) < 1e-4)
        alive = usable & np.isfinite(distance) & (point[rows, -1] < _LARGEST_VARIANCE)
        if not len(rows := rows[alive & ~solved[rows]]):
            break
    return point, solved


def estimating_equations(areas: LinkedAreas, y: Array) -> UnmatchedFit:
    """Solve the equations of the log link. Where they have no root, give the ML fit."""
    with np.errstate(all="ignore"):
        point, solved = _solve_equations(areas, y, areas.start(y))
        converged, rows = solved.copy(), np.flatnonzero(~solved)
        if len(rows):
            fallback = maximum_likelihood(areas, y[rows])
            again, solved[rows] = _solve_equations(areas, y[rows], fallback.parameters)
            point[rows] = np.where(solved[rows, None], again, fallback.parameters)
            converged[rows] = solved[rows] | fallback.converged
    return UnmatchedFit(point, converged, ~solved)
