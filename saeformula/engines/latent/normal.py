"""The likelihood of a normal response, with β and any σe² profiled out."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np

from saeformula.engines.latent.design import Gram, LatentDesign
from saeformula.engines.latent.equations import Equations
from saeformula.engines.latent.likelihood import (
    Conditional,
    LatentFit,
    LatentLikelihood,
    RowResponses,
    Surface,
)
from saeformula.numerics.arrays import Array


class NormalLikelihood(LatentLikelihood):
    """y = Xβ + Zu + e, where row i has the error variance σe²·exp(zᵢ'α)/``precision``ᵢ.

    ``logs`` (N, a) holds z, and α follows the effects in x. Without ``has_scale``, σe² is 1.
    ``response`` (N,) is the observed one, net of its offset.
    """

    def __init__(
        self,
        design: LatentDesign,
        response: Array,
        precision: Array,
        logs: Array,
        *,
        has_scale: bool,
        restricted: bool,
    ) -> None:
        super().__init__(design, response, precision, logs.shape[1])
        self.precision, self.logs = precision, logs
        self.has_scale, self.restricted = has_scale, restricted
        self.first_gram = design.with_like_levels(self.first_gram)
        x = design.rows.dense[:, -design.p :]
        # Sums of squares are taken about a first regression, or its mean would drown them.
        self._origin = np.linalg.solve(
            self.first_gram.border[-design.p :, 0, -design.p :], (precision * response) @ x
        )
        self._baseline = x @ self._origin
        self._log_precision = float(np.log(precision).sum())

    @property
    def cells(self) -> int:
        return self.design.cells + self.design.rows.dense.size * bool(self.logs.size)

    def df(self, restricted: bool) -> int:
        """Return the number of rows, or of error contrasts."""
        return self.design.n_rows - self.design.p * restricted

    def weights(self, x: Array) -> Array:
        """Return the rows' precisions over σe², (N, R); (N, 1) if they are fixed."""
        if not self.logs.size:
            return self.precision[:, None]
        return self.precision[:, None] * np.exp(-self.logs @ x[:, self.n_theta :].T)

    def gram(self, weights: Array) -> Gram:
        """Return the cross-products under `weights`."""
        return self.design.gram(weights) if self.logs.size else self.first_gram

    def _sums(self, y: Array, weights: Array) -> tuple[Array, Array]:
        resid = y.T - self._baseline[:, None]
        weighted = weights * resid
        return self.design.rows.transposed(weighted), (weighted * resid).sum(axis=0)

    @cached_property
    def _observed_sums(self) -> tuple[Array, Array]:
        return self._sums(self.observed.y, self.precision[:, None])

    def _first_sums(self, data: RowResponses) -> tuple[Array, Array]:
        """Return `_sums` under the first weights."""
        if data is self.observed:
            return self._observed_sums
        return self._sums(data.y, self.precision[:, None])

    def pieces(self, data: RowResponses) -> Callable[[Array, Array], Array]:
        """Return the function from x (n, J) and data sets (n,) to three rows (3, n).

        They are log|V|, log|X'V⁻¹X| and y'Py, all for σe² = 1.
        """
        fixed = None if self.logs.size else self._first_sums(data)

        def evaluate(x: Array, owners: Array) -> Array:
            found = np.empty((3, len(x)))
            for part in self.batches(len(x)):
                rows, weights = (
                    owners[part][: 1 if len(data.y) == 1 else None],
                    self.weights(x[part]),
                )
                if fixed is None:
                    right, squares = self._sums(data.y[rows], weights)
                else:
                    right, squares = fixed[0][:, rows], fixed[1][rows]
                own = Equations(self.design, self.gram(weights), self.factors(x[part]), right)
                found[:, part] = own.log_det_random, own.log_det_fixed, squares - own.explained
            found[0] += x[:, self.n_theta :] @ self.logs.sum(axis=0)
            found[0] -= self.prior_log_det + self._log_precision
            return found

        return evaluate

    def scale_of(self, squares: Array, restricted: bool) -> Array:
        """Return σ̂e², given y'Py."""
        return squares / self.df(restricted) if self.has_scale else np.ones(len(squares))

    def loglike(self, pieces: Sequence[Array], scale: Array, restricted: bool) -> Array:
        """Return the full or the restricted log-likelihood from `pieces`."""
        log_det, fixed, squares = pieces
        constant = self.df(restricted) * np.log(2 * np.pi * scale)
        return -(log_det + restricted * fixed + constant + squares / scale) / 2

    def surface(self, data: RowResponses, start: LatentFit | None) -> Surface:
        evaluate = self.pieces(data)

        def values(x: Array, owners: Array) -> Array:
            points = self.around(x)
            found = evaluate(points.reshape(-1, self.n_x), np.repeat(owners, points.shape[1]))
            scale = self.scale_of(found[2], self.restricted)
            return self.loglike(list(found), scale, self.restricted).reshape(len(x), -1)

        return values

    def integrand(
        self, data: RowResponses, start: LatentFit
    ) -> Callable[[Array], tuple[Array, Array]]:
        evaluate = self.pieces(data)

        def values(x: Array) -> tuple[Array, Array]:
            found = evaluate(x, np.zeros(len(x), dtype=int))
            scale = self.scale_of(found[2], True)
            return self.loglike(list(found), scale, True), scale

        return values

    def _solved(self, x: Array, data: RowResponses) -> tuple[Equations, Array, Array]:
        weights = self.weights(x)
        equations = Equations(self.design, self.gram(weights), self.factors(x))
        right, squares = self._sums(data.y, weights) if self.logs.size else self._first_sums(data)
        right = equations.standardised(right)
        unknowns = equations.solve(right)
        squares = squares - (right * unknowns).sum(axis=0)
        unknowns[self.design.n_random :] += self._origin[:, None]
        return equations, unknowns, squares

    def at(self, x: Array, data: RowResponses, start: LatentFit | None) -> LatentFit:
        _, unknowns, squares = self._solved(x, data)
        scale, push = self.scale_of(squares, self.restricted), np.zeros((1, self.design.p))
        return LatentFit(x, unknowns.T, scale, push, scale > 0)

    def conditional(self, fit: LatentFit, data: RowResponses, *, known_beta: bool) -> Conditional:
        equations, unknowns, _ = self._solved(fit.x, data)
        return Conditional(equations, equations.natural(unknowns), fit.scale, self.weights(fit.x))

    def first_guess(self, data: RowResponses) -> Array:
        right, squares = self._first_sums(data)
        return self.moment_guess(right[:, 0], 0.8 * self.scale_of(squares, True)[0])

    def draw(self, fit: LatentFit, linear: Array, rng: np.random.Generator) -> RowResponses:
        spread = np.sqrt(fit.scale / self.weights(fit.x))
        return RowResponses((linear + spread * rng.standard_normal(linear.shape)).T)
