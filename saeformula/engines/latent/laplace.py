"""Laplace's approximation to the likelihood of counts."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.special import gammaln, xlogy

from saeformula.engines.counts import search
from saeformula.engines.counts.families import Binomial, CountFamily
from saeformula.engines.latent.design import LatentDesign
from saeformula.engines.latent.equations import Equations
from saeformula.engines.latent.likelihood import (
    Conditional,
    LatentFit,
    LatentLikelihood,
    RowResponses,
    Surface,
)
from saeformula.numerics.arrays import Array
from saeformula.numerics.linalg import matvec

# The determinant is linear in the mode's error, and is then differenced twice.
_SETTLED = 1e-19
_STEADY_PUSH = 1e-9
_LEAST_CURVATURE = 1e-12
_THIRD_STEP = 1e-4


@dataclass(frozen=True)
class CountData:
    """The rows' ``size``, ``offset`` and likelihood ``weight``, each (N, 1).

    If ``dispersed``, a row's own rate is beta distributed around its mean.
    """

    family: CountFamily
    size: Array
    offset: Array
    weight: Array
    dispersed: bool

    def constants(self, total: Array) -> Array:
        """Return the terms of the log-likelihood that are free of parameters, (N, R)."""
        if isinstance(self.family, Binomial):
            if self.size.max() == 1:
                return np.zeros((1, total.shape[1]))
            return gammaln(self.size + 1) - gammaln(total + 1) - gammaln(self.size - total + 1)
        return xlogy(total, self.size) - gammaln(total + 1)

    def derivatives(self, total: Array, eta: Array, tau: Array) -> tuple[Array, Array, Array]:
        """Return the log-likelihood less `constants`, its slope in η, and minus its curvature."""
        eta, family = np.clip(eta + self.offset, -200, 200), self.family
        if self.dispersed:
            found = family.marginal(total, self.size, eta, tau)
            return found.value, found.eta, -found.eta_eta
        odds = np.exp(eta)
        if not isinstance(family, Binomial):
            odds *= self.size
            return total * eta - odds, total - odds, odds
        no = 1 / (1 + odds)
        odds *= no * self.size
        return total * eta + self.size * np.log(no), total - odds, odds * no

    def third(self, total: Array, eta: Array, tau: Array, curvature: Array) -> Array:
        """Return the slope in η of the last of `derivatives`, which is given."""
        if self.dispersed:
            up, down = (
                self.derivatives(total, eta + s, tau)[2] for s in (_THIRD_STEP, -_THIRD_STEP)
            )
            return (up - down) / (2 * _THIRD_STEP)
        return curvature * self.family.variance_slope(self.family.mean(eta + self.offset))


@dataclass(frozen=True)
class Mode:
    """The top of the effects' posterior for R sets of parameters.

    ``value`` (R,) is the approximate log-likelihood, and ``bend`` (N, R) gives, times the
    variances of η, the derivatives in η of its determinant term.
    """

    unknowns: Array
    equations: Equations
    weights: Array
    value: Array
    push: Array
    bend: Callable[[], Array]
    converged: Array


class LaplaceLikelihood(LatentLikelihood):
    """log p(y | û) + log p(û) − ½·log|H|, with û the mode and H its curvature.

    β is profiled out. Its score has a term from H, the push, which is held fixed in Newton's steps
    and updated between them. The last coordinate of a beta-binomial model gives τ = d/(1 − d).
    """

    def __init__(self, design: LatentDesign, counts: CountData, total: Array) -> None:
        self.counts, family, x = counts, counts.family, design.rows.dense[:, -design.p :]
        size, weight = counts.size[:, 0], counts.weight[:, 0]
        self._first = np.zeros(design.n)
        guess = search.first_guess(family, x, counts.offset[:, 0], weight * total, weight * size)
        self._first[design.n_random :] = guess
        _, slope, curvature = counts.derivatives(total[:, None], (x @ guess)[:, None], np.zeros(1))
        self._scores = design.rows.transposed(counts.weight * slope)[:, 0]
        precisions = np.maximum(weight * curvature[:, 0], _LEAST_CURVATURE)
        super().__init__(design, total, precisions, int(counts.dispersed))
        self.folded[self.n_theta :] = True
        self.dispersion_unit = 1 / float(np.median(size))

    @property
    def cells(self) -> int:
        return self.design.cells + self.design.rows.dense.size

    def tau(self, x: Array) -> Array:
        """Return the beta-binomial's τ, (R,); zero for the other families."""
        return self.dispersion_unit * np.sinh(x[:, -1]) ** 2 * self.counts.dispersed

    def mode(
        self, x: Array, total: Array, start: Array, push: Array, *, adjust: bool = False
    ) -> Mode:
        """Climb from the unknowns ``start`` (n, R), for the counts ``total`` (N, R or 1)."""
        design, counts, factors, tau = self.design, self.counts, self.factors(x), self.tau(x)
        constants, fixed = counts.constants(total), slice(design.n_random, None)

        def evaluate(unknowns: Array) -> tuple[Array, ...]:
            eta = design.rows.times(design.mixed(unknowns[..., None], factors, back=True)[..., 0])
            value, slope, curvature = counts.derivatives(total, eta, tau)
            prior = design.precision @ unknowns
            value = counts.weight[:, 0] @ (value + constants) - (prior * unknowns).sum(axis=0) / 2
            return value, eta, slope, curvature, prior

        def bend() -> Array:
            third = counts.third(total, eta, tau, curvature)
            return -counts.weight * third * (curvature > _LEAST_CURVATURE) / 2

        size = max(len(x), total.shape[1])
        unknowns, push = (
            np.broadcast_to(start, (design.n, size)),
            np.broadcast_to(push, (size, design.p)),
        )
        x_factors = [np.broadcast_to(factor, (size, *factor.shape[1:])) for factor in factors]
        state, relax, change, last = evaluate(unknowns), np.ones(size), *np.full((2, size), np.inf)
        for _ in range(200):
            value, eta, slope, curvature, prior = state
            weights = counts.weight * np.maximum(curvature, _LEAST_CURVATURE)
            equations = Equations(design, design.gram(weights), x_factors)
            if adjust and last.max() < np.inf and np.median(last) < 1:
                gap = self._pull(equations, bend()) - push
                moved = (matvec(equations.covariance, gap) * gap).sum(axis=1)
                relax, change = np.where(moved > change, relax / 2, relax), moved
                push, adjust = push + relax[:, None] * gap, bool((moved > _STEADY_PUSH).any())
            score = equations.standardised(design.rows.transposed(counts.weight * slope)) - prior
            score[fixed] += push.T
            step = equations.solve(score)
            gain = (step * score).sum(axis=0)
            # Rounding may stop the gain from falling any further.
            converged = (gain < _SETTLED) | ((gain < 1e-12) & (gain > last / 4))
            if (converged | np.isnan(gain)).all() and not adjust:
                break
            step, last = np.nan_to_num(step), np.nan_to_num(gain)
            for _ in range(30):
                state = evaluate(unknowns + step)
                rise = state[0] - value + (push.T * step[fixed]).sum(axis=0)
                if not (worse := ~(rise > -1e-6) & (last > 1e-6)).any():
                    break
                step[:, worse] /= 2
            unknowns = unknowns + step
        value = value - (equations.log_det_random - self.prior_log_det) / 2
        return Mode(
            unknowns,
            equations,
            weights,
            np.where(gain < 1e-8, value, np.nan),
            push,
            bend,
            gain < 1e-8,
        )

    def _start(self, start: LatentFit | None) -> tuple[Array, Array]:
        if start is None:
            return self._first[:, None], np.zeros((1, self.design.p))
        return start.unknowns.T, start.push

    def surface(self, data: RowResponses, start: LatentFit | None) -> Surface:
        """At the best β, a small error in it changes no slope. So the push serves the stencil."""
        memory: dict[int, tuple[Array, Array]] = {}
        first, no_push = self._start(start)

        def values(x: Array, owners: Array) -> Array:
            points = self.around(x)
            found, others = np.empty(points.shape[:2]), points.shape[1] - 1
            for part in self.batches(len(x)):
                known = [memory.get(k, (first[:, 0], no_push[0])) for k in owners[part].tolist()]
                unknowns, push = (np.array(values) for values in zip(*known, strict=True))
                total = data.y[owners[part]].T
                top = self.mode(x[part], total, unknowns.T, push, adjust=True)
                for k in np.flatnonzero(top.converged):
                    memory[int(owners[part][k])] = top.unknowns[:, k], top.push[k]
                near = points[part, 1:].reshape(-1, self.n_x)
                own, around = np.arange(len(near)) // others, np.empty(len(near))
                for some in self.batches(len(near)):
                    at = own[some]
                    around[some] = self.mode(
                        near[some], total[:, at], top.unknowns[:, at], top.push[at]
                    ).value
                found[part] = np.column_stack([top.value, around.reshape(-1, others)])
            return found

        return values

    def integrand(
        self, data: RowResponses, start: LatentFit
    ) -> Callable[[Array], tuple[Array, Array]]:
        def values(x: Array) -> tuple[Array, Array]:
            found = np.empty(len(x))
            for part in self.batches(len(x)):
                top = self.mode(x[part], data.y.T, start.unknowns.T, 0 * start.push)
                found[part] = top.value - top.equations.log_det_fixed / 2
            return found, np.ones(len(x))

        return values

    def at(self, x: Array, data: RowResponses, start: LatentFit | None) -> LatentFit:
        top = self.mode(x, data.y.T, *self._start(start), adjust=True)
        return LatentFit(x, top.unknowns.T, np.ones(len(x)), top.push, top.converged)

    def conditional(self, fit: LatentFit, data: RowResponses, *, known_beta: bool) -> Conditional:
        """Move the mode to the mean, by the first term of the expansion in the skewness."""
        rows = self.design.rows
        top = self.mode(fit.x, data.y.T, fit.unknowns.T, fit.push * known_beta)
        equations = top.equations
        variances = (equations.variances if known_beta else equations.whole_variances)(rows)
        shift = equations.natural(
            equations.solve(equations.standardised(rows.transposed(top.bend() * variances)))
        )
        if known_beta:
            shift -= np.einsum("nrp,pr->nr", equations.following, shift[self.design.n_random :])
        return Conditional(
            equations, equations.natural(top.unknowns) + shift, np.ones(equations.size), top.weights
        )

    def coefficient_cov(self, fit: LatentFit, data: RowResponses) -> Array:
        """Return Cov β̂ at known variances, (p, p), with the curvature of the determinant term.

        A push moves β along the ridge, and the determinant's own pull shows that curvature.
        """
        top = self.mode(fit.x, data.y.T, fit.unknowns.T, fit.push)
        information, fixed = top.equations.information[0], slice(self.design.n_random, None)
        tops = [
            self.mode(fit.x, data.y.T, top.unknowns, fit.push + 1e-4 * push)
            for push in np.linalg.cholesky(information).T
        ]
        moves = np.hstack([one.unknowns[fixed] - top.unknowns[fixed] for one in tops])
        pulls = np.vstack([self._pull(one.equations, one.bend()) for one in (top, *tops)])
        bend = np.linalg.solve(moves.T, pulls[1:] - pulls[0])
        whole = information - (bend + bend.T) / 2
        return np.linalg.inv(whole if np.linalg.eigvalsh(whole)[0] > 0 else information)

    def _pull(self, equations: Equations, bend: Array) -> Array:
        """Return the determinant term's slope in β, (R, p)."""
        rows = self.design.rows
        pull = rows.transposed(bend * equations.variances(rows))
        return np.einsum("nrp,nr->rp", equations.following, pull)

    def first_guess(self, data: RowResponses) -> Array:
        return self.moment_guess(self._scores, 1.0)

    def draw(self, fit: LatentFit, linear: Array, rng: np.random.Generator) -> RowResponses:
        counts, family = self.counts, self.counts.family
        rates = family.mean(linear + counts.offset).T
        if counts.dispersed:
            rates = family.draw_rates(rates, self.tau(fit.x)[:, None], rng)
        return RowResponses(family.draw_totals(counts.size[:, 0], rates, rng))
