"""Henderson's mixed model equations, factorised for a batch of variance parameters."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from saeformula.engines.latent.design import Gram, LatentDesign, Loads
from saeformula.numerics.arrays import Array, blocks
from saeformula.numerics.covariance import psd_factor
from saeformula.numerics.linalg import matvec
from saeformula.numerics.staged import StagedFactor


class Equations:
    """C = Λ'[Z X]'W[Z X]Λ + Q for R sets of ``factors``, with Q the standardised prior precision.

    If ``right`` = [Z X]'Wy (n, R or 1) is given, `explained` is its quadratic form in ΛC⁻¹Λ'.

    Attributes
    ----------
    log_det_random, log_det_fixed : (R,)
        The log determinants of the effects' block of C, and of X'V⁻¹X.
    information : (R, p, p)
        X'V⁻¹X.
    """

    def __init__(
        self, design: LatentDesign, gram: Gram, factors: Sequence[Array], right: Array | None = None
    ) -> None:
        self.design, self.factors, self._gram = design, factors, gram
        self.size, cut = len(factors[0]), design.n_sparse
        self._factor = StagedFactor(design.pattern, self._entries())
        corner, width = self._reduced_corner(right), design.n - cut
        t, p = width - design.p, design.p
        self._corner, self._random = corner[:, :width, :width], corner[:, :t, :t]
        self._lean = np.linalg.solve(self._random, corner[:, :t, t:])
        rest = corner[:, t:, t:] - corner[:, t:, :t] @ self._lean
        self.information = rest[:, :p, :p]
        self.log_det_random = self._factor.log_det + np.linalg.slogdet(self._random)[1]
        sign, self.log_det_fixed = np.linalg.slogdet(self.information)
        if (lost := ~(sign > 0)).any():
            # Rounding took all of a huge variance's information. The others must not fail with it.
            self.information[lost], self.log_det_random[lost] = np.eye(p), np.nan
            self._corner[lost] = np.eye(width)
        if right is not None:
            pull = rest[:, :p, p]
            self.explained = (matvec(self.covariance, pull) * pull).sum(axis=1) - rest[:, p, p]

    def _entries(self) -> Array:
        design, parts = self.design, []
        for one, sums in zip(design.meetings, self._gram.sparse_part, strict=True):
            first, second = self.factors[one.first], self.factors[one.second]
            for i, j in design.columns_of(one):
                own = sums[i:, j:].reshape(-1, *sums.shape[2:])
                gains = (first[:, i:, i, None] * second[:, None, j:, j]).reshape(self.size, -1)
                if own.shape[2] == 1:
                    parts.append(np.dot(own[..., 0].T, gains.T))
                else:
                    parts.append(np.einsum("apr,ra->pr", own, gains))
        entries = np.concatenate([*parts, np.zeros((1, self.size))]).take(design.sources, 0)
        entries += design.prior_entries[:, None]
        return entries

    def _natural(self, rows: slice, right: Array | None) -> Array:
        """Return ``rows`` of the border before any Λ, with any ``right`` as a last column."""
        natural = self._gram.border[rows]
        if right is None:
            return natural
        shape = len(natural), max(natural.shape[1], right.shape[1])
        parts = natural, right[rows, :, None]
        return np.concatenate([np.broadcast_to(v, (*shape, v.shape[2])) for v in parts], axis=2)

    def _sparse_rows(self, start: int = 0, right: Array | None = None) -> Array:
        """Return the border's rows in the sparse part, with Λ' applied to the rows alone."""
        design, cut = self.design, self.design.n_sparse
        rows = design.mixed(self._natural(slice(start, cut), right), self.factors, start=start)
        ties = slice(design.multipliers.start - cut, design.multipliers.stop - cut)
        rows[..., ties] += design.prior_border[start:cut, None, ties]
        return rows

    def _mix_columns(self, values: Array) -> None:
        """Standardise the border's unknowns along the last axis of ``values`` (·, R, c)."""
        design, own = self.design, values[..., : self.design.n_random - self.design.n_sparse]
        if own.size:
            own[:] = design.mixed(own.T, self.factors, start=design.n_sparse).T

    def _taken(self, right: Array | None) -> Array:
        """Return what eliminating the sparse part takes from the natural corner, (R, c, c)."""
        if (like := self._gram.like) is None:
            return self._factor.inner(self._sparse_rows(0, right))
        n_like, width = len(like.classes), self._gram.border.shape[2]
        shared, root = self._gram.border[:n_like], self.factors[like.effect][:, 0, 0]
        shares = root**2 / (1 + like.precisions[:, None] * root**2)
        later = self._sparse_rows(n_like, right)
        later[..., :width] -= self._factor.passed_on(shared) * root[:, None]
        taken = np.zeros((self.size, later.shape[2], later.shape[2]))
        taken[:, :width, :width] = np.tensordot(shares.T, like.products, 1)
        if right is not None:
            own = right[:n_like]
            later[..., width:] -= self._factor.passed_on(own[..., None]) * root[:, None]
            weighted = shares.take(like.classes, 0) * own
            taken[:, width, :width] = taken[:, :width, width] = weighted.T @ shared[:, 0]
            taken[:, width, width] = np.einsum("ir,ir->r", weighted, own)
        return taken + self._factor.inner(later)

    def _reduced_corner(self, right: Array | None) -> Array:
        """Return the border's own block of C once the sparse part is eliminated, (R, c, c)."""
        cut, corner = self.design.n_sparse, -self._taken(right)
        natural, width = self._natural(slice(cut, None), right).swapaxes(0, 1), self.design.n - cut
        corner[:, :width] += natural
        corner[:, width:, :width] = corner[:, :width, width:].swapaxes(1, 2)
        self._mix_columns(corner.swapaxes(0, 1))
        self._mix_columns(corner.transpose(2, 0, 1))
        corner[:, :width, :width] += self.design.prior_border[cut:]
        return corner

    @cached_property
    def covariance(self) -> Array:
        """(X'V⁻¹X)⁻¹, (R, p, p)."""
        return np.linalg.inv(self.information)

    @cached_property
    def _response(self) -> Array:
        """How all unknowns follow those of the border, (n, R, b)."""
        rows, width = self._sparse_rows(), self._corner.shape[1]
        self._mix_columns(rows)
        own = np.broadcast_to(np.eye(width)[:, None], (width, self.size, width))
        return np.concatenate([-self._factor.solve(rows), own])

    def solve(self, right: Array) -> Array:
        """Return C⁻¹·``right`` (n, R). One matrix serves any number of columns."""
        cut = self.design.n_sparse
        right = right[:, None, :] if self.size == 1 else right[:, :, None]
        response = self._response.swapaxes(0, 1)
        border = np.linalg.solve(self._corner, response.swapaxes(1, 2) @ right.swapaxes(0, 1))
        found = np.ascontiguousarray((response @ border).swapaxes(0, 1))
        found[:cut] += self._factor.solve(right[:cut])
        found[self.design.multipliers] = 0.0
        return found.reshape(len(found), -1)

    def standardised(self, right: Array) -> Array:
        """Return Λ'·``right`` (n, R)."""
        return self.design.mixed(right[..., None], self.factors)[..., 0]

    def natural(self, unknowns: Array) -> Array:
        """Return the effects and coefficients Λ·``unknowns`` (n, R)."""
        return self.design.mixed(unknowns[..., None], self.factors, back=True)[..., 0]

    @cached_property
    def _natural_response(self) -> Array:
        return self.design.mixed(self._response, self.factors, back=True)

    @cached_property
    def following(self) -> Array:
        """The derivatives in β of the natural unknowns, when the effects follow β, (n, R, p)."""
        response, t = self._natural_response, self._random.shape[1]
        lean = self._lean[:, :, : self.design.p]
        return response[..., t:] - (response[..., :t].swapaxes(0, 1) @ lean).swapaxes(0, 1)

    def loadings(self, loads: Loads) -> Array:
        """Return L (K, R, p) such that LL' is what estimating β adds to the covariance."""
        rooted = self.following.swapaxes(0, 1) @ psd_factor(self.covariance)
        return loads.times(rooted.swapaxes(0, 1))

    def variances(self, loads: Loads) -> Array:
        """Return the functions' variances given the data and β, (K, R), for errors of scale 1."""
        mixer, t = self.design.mixer(self.factors), self._random.shape[1]
        response = np.ascontiguousarray(self._natural_response[..., :t])
        solved = (response.swapaxes(0, 1) @ np.linalg.inv(self._random)).swapaxes(0, 1).copy()
        found = np.empty((len(loads.dense), self.size))
        for part in blocks(len(found), self.size * (t + 4), 2**21):
            own = loads[part]
            found[part] = self._factor.forms(own.grouped @ mixer)
            if t:
                found[part] += np.einsum("krt,krt->kr", own.times(response), own.times(solved))
        return np.maximum(found, 0)

    def whole_variances(self, loads: Loads) -> Array:
        """Do as `variances`, with the error of β."""
        return self.variances(loads) + (self.loadings(loads) ** 2).sum(axis=2)
