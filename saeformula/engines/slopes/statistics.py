"""Reducing a sample with random slopes to a few numbers an area.

In each area the columns [1, Z] are factored as QR, with r ≤ q + 1 orthonormal columns. Then
u = Q'y is N(Aβ + Rb, σe²I) with A = Q'X, and the rest of y is a pooled regression that is free of
b. An area with too few distinct units has rows of zeros in u, A and R, which add nothing.

Per-area arrays put the area last, as (..., r, m), so that arithmetic on tiny matrices runs along
a long axis.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from saeformula.errors import DataError, first_few
from saeformula.inputs import checks
from saeformula.inputs.sample import Sample
from saeformula.numerics.arrays import Array
from saeformula.numerics.linalg import first_dependency, orthonormal_basis, triangular_factor
from saeformula.numerics.targets import slopes_of

# The root mean square, in a column's own standard deviations, that counts as varying in an area.
_VARIATION = 1e-7
# The share of a design direction's sum of squares that counts as informing the pooled regression.
_WITHIN_SHARE = 1e-10


@dataclass(frozen=True)
class MixedData:
    """Replicates of the statistics of y − X·``origin``.

    Attributes
    ----------
    origin : (R, p)
        Coefficients near the estimate, which keep the sums of squares free of cancellation.
    between : (R, r, m)
        u.
    gram, cross, squares : (R, p, p), (R, p), (R,)
        X'X, X'y and y'y of the pooled regression.
    n_rows : (R,)
    keep : (R, m), optional
        Flags of the areas that take part, for the jackknife.
    """

    origin: Array
    between: Array
    gram: Array
    cross: Array
    squares: Array
    n_rows: Array
    keep: Array | None = None


def slope_names(sample: Sample) -> list[str]:
    """Return the names of the columns of Z."""
    return list(sample.design.slopes.names) if sample.design.slopes else ["Intercept"]


class MixedDesign:
    """The fixed structure, in bases where X is orthonormal and Z has mean square I.

    Attributes
    ----------
    basis, slope_basis : (p, p), (q, q)
        They take coefficients and effects back to the user's columns.
    x, z : (r, p, m), (r, q, m)
        A and R.
    present : (r, m)
        Flags of the rows that are not padding. Row 0 is √n times the area mean.
    deviations : (N, p)
        X − QA, the design of the pooled regression.
    constant : (p,) or None
        The coefficients of the user's columns that give a column of ones, if any do.
    """

    def __init__(self, sample: Sample) -> None:
        checks.require_replication(sample)
        self.codes, self.counts = sample.codes, sample.counts
        self.basis = orthonormal_basis(checks.full_rank_factor(sample))
        self.slope_basis = _slope_basis(sample)
        self.m, self.p, self.q = len(self.counts), len(self.basis), len(self.slope_basis)
        exog, slopes = sample.rows.exog @ self.basis, slopes_of(sample.rows) @ self.slope_basis

        columns = _orthonormal_by_area(slopes, self.codes, self.counts)
        n_rows, self.r = columns.shape
        cells = (self.codes[:, None] + self.m * np.arange(self.r)).ravel()
        self._q = sparse.csr_array(
            (columns.ravel(), cells, self.r * np.arange(n_rows + 1)), (n_rows, self.r * self.m)
        )
        self.present = np.array([np.bincount(self.codes, column**2) > 0 for column in columns.T])
        x = self.project(exog.T)
        self.x = np.ascontiguousarray(x.swapaxes(0, 1))
        self.z = np.ascontiguousarray(self.project(slopes.T).swapaxes(0, 1))
        self.deviations = exog - self.expand(x).T
        self.gram = self.deviations.T @ self.deviations
        self.contrasts = self.counts - self.present.sum(axis=0)
        self.within_df = int(self.contrasts.sum()) - _gram_factor(self.gram).shape[1]
        self.constant = _constant_coefficients(sample.rows.exog, exog, self.basis)

    def project(self, values: Array) -> Array:
        """Return Q'v, (R, r, m), for unit-level ``values`` (R, N)."""
        return np.ascontiguousarray((self._q.T @ values.T).T).reshape(-1, self.r, self.m)

    def expand(self, between: Array) -> Array:
        """Return Qu, (R, N), for ``between`` (R, r, m)."""
        return (self._q @ between.reshape(len(between), -1).T).T

    def regression(self, beta: Array) -> Array:
        """Return Aβ, (R, r, m)."""
        return (beta @ self.x).swapaxes(0, 1)

    def effect_part(self, effects: Array) -> Array:
        """Return Rb, (R, r, m), for ``effects`` (R, q, m)."""
        return np.einsum("abm,rbm->ram", self.z, effects)

    def unit_means(self, beta: Array, effects: Array) -> Array:
        """Return x'β + z'b for every unit, (R, N)."""
        between = self.regression(beta) + self.effect_part(effects)
        return self.expand(between) + beta @ self.deviations.T

    def means(self, data: MixedData) -> Array:
        """Return the area means of the response, (R, m)."""
        return (data.between[:, 0] + data.origin @ self.x[0]) / np.sqrt(self.counts)

    def split(self, responses: Array) -> tuple[MixedData, Array]:
        """Return the statistics of ``responses`` (R, N), and the pooled regression's y (R, N)."""
        between = self.project(responses)
        origin = responses @ self.deviations + np.tensordot(between, self.x, ([1, 2], [0, 2]))
        within = responses - self.expand(between)
        within -= origin @ self.deviations.T
        cross, squares = within @ self.deviations, np.einsum("rn,rn->r", within, within)
        between -= self.regression(origin)
        n_rows = np.array([len(self.codes)])
        return MixedData(origin, between, self.gram[None], cross, squares, n_rows), within

    def reduce(self, responses: Array) -> MixedData:
        """Return the statistics of ``responses`` (R, N), net of any offset."""
        return self.split(responses)[0]

    def draw(
        self,
        beta: Array,
        scale: Array,
        effects: Array,
        rng: np.random.Generator,
        without: tuple[int, Array] | None = None,
    ) -> MixedData:
        """Draw the statistics directly, given the ``effects`` (R, q, m), at a cost free of N.

        ``without`` is an area and its X'X: its units are left out of the pooled sums.
        """
        size, sd = len(effects), np.sqrt(scale)[:, None]
        errors = sd[:, None] * self.present * rng.standard_normal((size, self.r, self.m))
        gram, n_contrasts = self.gram, self.contrasts.sum()
        if without is not None:
            gram, n_contrasts = gram - without[1], n_contrasts - self.contrasts[without[0]]
        factor = _gram_factor(gram)
        noise = sd * rng.standard_normal((size, factor.shape[1]))
        rest = 2 * scale * rng.standard_gamma((n_contrasts - factor.shape[1]) / 2, size)
        return MixedData(
            origin=beta,
            between=self.effect_part(effects) + errors,
            gram=self.gram[None],
            cross=noise @ factor.T,
            squares=(noise**2).sum(axis=1) + rest,
            n_rows=np.array([len(self.codes)]),
        )

    def require_residual_variation(self, response: Array, name: str) -> None:
        """Refuse a ``response`` (N,) that the terms and the areas' own lines fit exactly."""
        data, within = self.split(response[None])
        lines = np.linalg.pinv(_gram_factor(self.gram))
        left = within[0] - self.deviations @ (lines.T @ lines @ data.cross[0])
        if self.within_df < 1 or np.linalg.norm(left) <= 1e-13 * np.linalg.norm(response):
            raise DataError(
                f"Nothing is left of {name!r} within areas once the terms and each area's own "
                f"effects are fitted ({self.within_df} degrees of freedom), so sigma2_e cannot be "
                "estimated. Use fewer random slopes or terms, or more units per area."
            )


def _gram_factor(gram: Array) -> Array:
    """Return F (p, rank) with FF' = ``gram``."""
    values, vectors = np.linalg.eigh(gram)
    kept = values > _WITHIN_SHARE
    return vectors[:, kept] * np.sqrt(values[kept])


def _constant_coefficients(exog: Array, orthonormal: Array, basis: Array) -> Array | None:
    projection = orthonormal.sum(axis=0)
    if np.abs(orthonormal @ projection - 1).max() > _VARIATION:
        return None
    coefficients = basis @ projection
    return coefficients * (np.abs(coefficients) * np.abs(exog).max(axis=0) > _VARIATION)


def _slope_basis(sample: Sample) -> Array:
    slopes, names = slopes_of(sample.rows), slope_names(sample)
    if not names:
        raise DataError("The random part has no terms. Write (1 | area) at least.")
    factor = triangular_factor(slopes)
    found = first_dependency(factor)
    if found is not None:
        partners = first_few(names[position] for position in found[1])
        cause = f"collinear with {partners}" if partners else "zero in every row"
        raise DataError(
            f"The random slope {names[found[0]]!r} is {cause}, so its variance cannot be "
            "estimated. Remove it from the random part."
        )
    return orthonormal_basis(factor) * np.sqrt(len(slopes))


def _orthonormal_by_area(slopes: Array, codes: Array, counts: Array) -> Array:
    """Run Gram-Schmidt on [1, Z] in all areas at once, and return the rows of Q, (N, r)."""
    columns = [1 / np.sqrt(counts)[codes]]
    for column in slopes.T:
        # A second pass removes what rounding left of the earlier columns.
        for earlier in columns * 2:
            column = column - earlier * np.bincount(codes, earlier * column)[codes]
        lengths = np.sqrt(np.bincount(codes, column**2))
        varies = lengths > _VARIATION * np.sqrt(counts)
        if varies.any():
            columns.append(column * (varies / np.where(varies, lengths, 1.0))[codes])
    return np.column_stack(columns)
