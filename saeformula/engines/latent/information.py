"""The error of a normal model's variance parameters, and what it adds to an MSE.

V is linear in the variance ratios, so that ∂²log|V| = −tr(V⁻¹VⱼV⁻¹Vₖ) gives their information, and
the g3 of Das, Jiang and Rao (2004) is −½·Σ Cov(ψ̂)ⱼₖ·∂²(g1 + g2)/∂ψⱼ∂ψₖ. Both come from differences.
The coefficients of a variance function move along the line that touches it, which keeps V linear.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from saeformula.engines.latent.equations import Equations
from saeformula.engines.latent.likelihood import LatentFit
from saeformula.engines.latent.normal import NormalLikelihood
from saeformula.numerics.arrays import Array
from saeformula.numerics.covariance import psd_factor
from saeformula.numerics.inverses import invert_information
from saeformula.numerics.stencil import differences, stencil

_STEP = 1e-3


class VarianceError:
    """The large-sample error of the J parameters, each in units of its own step, and of log σe².

    Attributes
    ----------
    axes : (A, J + 1)
        Independent errors of one standard deviation, with log σe² last.
    drift : (A,)
        The bias of maximum likelihood, along the axes.
    hat_trace : float
        The effective number of coefficients and effects.
    """

    def __init__(self, likelihood: NormalLikelihood, fit: LatentFit) -> None:
        self.likelihood, self._x, design = likelihood, fit.x, likelihood.design
        self._weights, k = likelihood.weights(fit.x), likelihood.n_x
        self._centres, self._steps = [], []
        for span, (ratio,) in zip(design.spans, likelihood.covariances(fit.x), strict=True):
            step = np.sqrt(_STEP * (np.diag(ratio) + 1 / likelihood.precisions[span].max()))
            # At a boundary the differences are taken from just inside.
            lack = 2 * len(step) - np.linalg.eigvalsh(ratio / np.outer(step, step))[0]
            self._centres.append(ratio + max(lack, 0) * np.diag(step**2))
            self._steps.append(np.outer(step, step))
        # With each pair of axes stepped down as well as up, the mixed differences are central.
        points = stencil(k)
        both = self.over(np.vstack([points, -points[2 * k + 1 :]]), self._log_dets)
        random, fixed = both[:, : len(points)]
        mirror = np.r_[0, k + 1 : 2 * k + 1, 1 : k + 1, len(points) : both.shape[1]]
        restricted = likelihood.restricted
        sides = [random + restricted * fixed, (both[0] + restricted * both[1])[mirror]]
        (slope, _), bends = differences(np.array(sides), k)
        bend = bends.mean(axis=0)
        information = np.block([[-bend, slope[:, None]], [slope, likelihood.df(restricted)]]) / 2
        free = slice(k + likelihood.has_scale)
        self.axes = np.zeros((free.stop, k + 1))
        self.axes[:, free] = psd_factor(invert_information(information[free, free])[0]).T
        # The hat matrix's trace is p plus the log determinant's slope in the log of all ratios.
        ratios = likelihood.covariances(fit.x)
        sizes = [
            (r[0] / s)[np.tril_indices(len(s))] for r, s in zip(ratios, self._steps, strict=True)
        ]
        whole = differences((random + fixed)[None], k)[0][0, : likelihood.n_theta]
        self.hat_trace = float(design.p + whole @ np.concatenate(sizes))
        lost = np.append(differences(fixed[None], k)[0], -design.p) / 2
        self.drift = self.axes @ lost * (not restricted)

    def covariances(self, moves: Array) -> list[Array]:
        """Return each effect's variance ratios (R, k, k), after the ``moves`` (R, J)."""
        found, start = [], 0
        for centre, step in zip(self._centres, self._steps, strict=True):
            rows, columns = np.tril_indices(len(step))
            own = np.zeros((len(moves), *step.shape))
            own[:, rows, columns] = own[:, columns, rows] = moves[:, start : start + len(rows)]
            found.append(centre + step * own)
            start += len(rows)
        return found

    def extras(self, moves: Array) -> Array:
        """Return the coefficients of the variance function after the ``moves``."""
        return (self._x + _STEP * moves)[:, self.likelihood.n_theta :]

    def _log_dets(self, equations: Equations, weights: Array) -> Array:
        own = 0 if weights is self._weights else np.log(weights / self._weights).sum(axis=0)
        return np.array([equations.log_det_random - own, equations.log_det_fixed])

    def over(self, moves: Array, measure: Callable[[Equations, Array], Array]) -> Array:
        """Return ``measure(equations, weights)`` after each move, along the last axis."""
        likelihood, found = self.likelihood, []
        for part in likelihood.batches(len(moves)):
            weights, own = self._weights, moves[part]
            if likelihood.logs.size:
                weights = weights / (1 + _STEP * likelihood.logs @ own[:, likelihood.n_theta :].T)
            factors = [np.linalg.cholesky(ratio) for ratio in self.covariances(own)]
            equations = Equations(likelihood.design, likelihood.gram(weights), factors)
            found.append(measure(equations, weights))
        return np.concatenate(found, axis=-1)

    def along_axes(self) -> tuple[Array, Array]:
        """Return the moves none, up and down each axis, (1 + 2A, J), and the steps in an axis."""
        directions = self.axes[:, :-1]
        lengths = np.maximum(np.abs(directions).max(axis=1), 1e-6)
        steps = directions / lengths[:, None]
        return np.vstack([0 * steps[:1], steps, -steps]), lengths

    def slopes(self, values: Array, lengths: Array) -> tuple[Array, Array]:
        """Return the slopes and bends (..., A) per standard deviation, from values `along_axes`."""
        up, down = np.split(values[..., 1:] - values[..., :1], 2, axis=-1)
        return (up - down) / 2 * lengths, (up + down) * lengths**2
