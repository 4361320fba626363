"""The joint design of all effects and coefficients, and its weighted cross-products.

The n unknowns are in the order: effects with many levels, which form a sparse matrix; then the
border, which is held dense: effects with few levels, the multipliers of a field's constraints,
splines, and last the p coefficients.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import combinations, combinations_with_replacement, product

import numpy as np
import pandas as pd
from scipy import sparse

from saeformula.engines.latent.effects import Effect
from saeformula.numerics.arrays import Array, group_indicator
from saeformula.numerics.staged import StagedPattern, sorted_distinct

_WIDEST_DENSE = 300
# Classes of like levels pay where they hold this many on average.
_LEAST_LIKE = 8


@dataclass(frozen=True)
class Loads:
    """K linear functions of the unknowns: ``grouped`` for the first, ``dense`` for the last."""

    grouped: sparse.csr_array
    dense: Array

    def times(self, values: Array) -> Array:
        """Apply the functions to ``values`` (n, ...)."""
        flat, cut = values.reshape(len(values), -1), self.grouped.shape[1]
        found = self.grouped @ flat[:cut]
        found += self.dense @ flat[cut:]
        return found.reshape(len(found), *values.shape[1:])

    def transposed(self, values: Array) -> Array:
        """Return L'v, (n, R), for ``values`` (K, R)."""
        return np.vstack([self.grouped.T @ values, self.dense.T @ values])

    def merged(self, matrix: sparse.csr_array) -> Loads:
        """Return the combinations of the functions that the rows of ``matrix`` give."""
        return Loads(matrix @ self.grouped, matrix @ self.dense)

    def __getitem__(self, rows: slice) -> Loads:
        is_all = rows.stop - rows.start == len(self.dense)
        return self if is_all else Loads(self.grouped[rows], self.dense[rows])


@dataclass(frozen=True)
class Meeting:
    """The P pairs of levels in which two effects meet, and each row's pair as ``codes``."""

    first: int
    second: int
    codes: Array
    levels: tuple[Array, Array]


@dataclass(frozen=True)
class LikeLevels:
    """The largest effect's levels, in D classes of equal ``precisions``, such as equal counts.

    A class has one pivot whatever the variance, so the ``products`` (D, b, b) of its rows of the
    border are summed once.
    """

    effect: int
    classes: Array
    precisions: Array
    products: Array


@dataclass(frozen=True)
class Gram:
    """[Z X]'W[Z X]: (k, k', P, R) for each `Meeting`, and the border's columns (n, R, b)."""

    sparse_part: list[Array]
    border: Array
    like: LikeLevels | None = None


def is_nested(inner: Effect, outer: Effect) -> bool:
    """Tell whether each level of ``inner`` lies in one level of ``outer``."""
    parent = np.zeros(inner.n_levels, dtype=np.intp)
    parent[inner.codes] = np.asarray(outer.codes)
    return bool((parent[inner.codes] == outer.codes).all())


class LatentDesign:
    """The ``effects`` beside an orthonormal ``x`` (N, p).

    Attributes
    ----------
    spans : list of slice
        Each effect's unknowns: all levels of its first coefficient, then of the next.
    n_sparse, n_grouped, n_random, n : int
        Where the sparse part, the columns of `Loads.grouped`, the effects and all unknowns end.
    rows : Loads
        The sample's rows.
    """

    def __init__(self, effects: Sequence[Effect], x: Array) -> None:
        self.effects, (self.n_rows, self.p) = effects, x.shape
        grouped = [j for j, one in enumerate(effects) if one.codes is not None]
        grouped.sort(key=lambda j: (-effects[j].n_levels, effects[j].field is not None))
        self._large = [j for j in grouped if self._is_sparse(effects[j], effects[grouped[0]])]
        self._small = [j for j in grouped if j not in self._large]
        self._splines = [j for j in range(len(effects)) if j not in grouped]
        self.n_sparse = sum(effects[j].size for j in self._large)
        self._n_levelled = sum(effects[j].size for j in grouped)
        n_parts = sum(len(one.field.pins) for one in effects if one.field is not None)
        self.n_grouped, spans, start = self._n_levelled + 2 * n_parts, {}, 0
        for j in self._large + self._small + self._splines:
            start = max(start, self.n_grouped * (j in self._splines))
            spans[j], start = slice(start, start + effects[j].size), start + effects[j].size
        self.spans = [spans[j] for j in range(len(effects))]
        self.n_random = max(start, self.n_grouped)
        self.n = self.n_random + self.p
        self.rows = self.loads([one.codes for one in effects], [one.columns for one in effects], x)
        pairs = combinations_with_replacement(self._large, 2)
        self.meetings = [self._meeting(*pair) for pair in pairs]
        self._plan()

    def _is_sparse(self, effect: Effect, largest: Effect) -> bool:
        """A small crossed factor would fill the sparse part, and so would regions on a map."""
        if effect is largest or effect.field is not None or effect.size > _WIDEST_DENSE:
            return True
        return all(one.field is None for one in self.effects) and is_nested(largest, effect)

    def loads(
        self, codes: Sequence[Array | None], columns: Sequence[Array | None], x: Array
    ) -> Loads:
        """Return the rows that have these levels and columns of each effect; -1 is no level."""
        grouped = [(j, i) for j in self._large + self._small for i in range(self.effects[j].k)]
        shape = len(x), len(grouped)
        kind = np.int32 if max(self.n_grouped, len(x) * len(grouped)) < 2**31 else np.int64
        places, values = np.empty(shape, dtype=kind), np.empty(shape)
        for slot, (j, i) in enumerate(grouped):
            own, given = codes[j], columns[j]
            assert own is not None
            places[:, slot] = np.maximum(own, 0) + self._block(j, i).start
            values[:, slot] = own >= 0 if given is None else (own >= 0) * given[:, i]
        entries = values.ravel(), places.ravel(), np.arange(len(x) + 1, dtype=kind) * shape[1]
        dense = (
            np.hstack([*(np.asarray(columns[j]) for j in self._splines), x]) if self._splines else x
        )
        matrix = sparse.csr_array(entries, shape=(len(x), self.n_grouped))
        return Loads(matrix, np.ascontiguousarray(dense))

    def _meeting(self, first: int, second: int) -> Meeting:
        fine, coarse = self.effects[first], self.effects[second]
        assert fine.codes is not None and coarse.codes is not None
        if first == second:
            return Meeting(first, second, fine.codes, (np.arange(fine.n_levels),) * 2)
        if np.bincount(fine.codes, minlength=fine.n_levels).all() and is_nested(fine, coarse):
            parent = np.empty(fine.n_levels, dtype=np.intp)
            parent[fine.codes] = coarse.codes
            return Meeting(first, second, fine.codes, (np.arange(fine.n_levels), parent))
        codes, found = pd.factorize(fine.codes * coarse.n_levels + coarse.codes)
        return Meeting(first, second, codes, np.divmod(found, coarse.n_levels))

    def columns_of(self, meeting: Meeting) -> Iterator[tuple[int, int]]:
        """Return the pairs of coefficients that a ``meeting`` has in the upper triangle."""
        own = product(range(self.effects[meeting.first].k), range(self.effects[meeting.second].k))
        return (pair for pair in own if meeting.first != meeting.second or pair[0] <= pair[1])

    def _block(self, effect: int, column: int, origin: int = 0) -> slice:
        size = self.effects[effect].n_levels
        start = self.spans[effect].start + column * size - origin
        return slice(start, start + size)

    def _plan(self) -> None:
        """Find the sparse part's pattern, and the prior's entries there and in the border."""
        n, pairs = self.n_sparse, []
        for one in self.meetings:
            for i, j in self.columns_of(one):
                row = self._block(one.first, i).start + one.levels[0]
                pairs.append(row * n + self._block(one.second, j).start + one.levels[1])
        prior = sparse.triu(self._priors("pinned")[:n, :n]).tocoo()
        prior_keys = prior.row.astype(np.int64) * n + prior.col
        keys = sorted_distinct(np.concatenate([prior_keys, *pairs]))
        # Each entry's place among the meetings' sums; one past them where only the prior has it.
        met = np.concatenate([prior_keys[:0], *pairs])
        self.sources = np.full(len(keys), len(met))
        self.sources[np.searchsorted(keys, met)] = np.arange(len(met))
        self.prior_entries = np.bincount(np.searchsorted(keys, prior_keys), prior.data, len(keys))
        sizes = [self.effects[j].n_levels for j in self._large for _ in range(self.effects[j].k)]
        self.pattern = StagedPattern(keys, sizes)
        self.prior_border = self._constraints()

    def _priors(self, name: str) -> sparse.csr_array:
        """Return the precision of all n unknowns, with each field's matrix of this ``name``."""
        diagonal = np.zeros(self.n)
        total = sparse.csr_array((self.n, self.n))
        for effect, span in zip(self.effects, self.spans, strict=True):
            if effect.field is None:
                diagonal[span] = 1.0
            else:
                own = getattr(effect.field, name).tocoo()
                total += sparse.csr_array(
                    (own.data, (own.row + span.start, own.col + span.start)), total.shape
                )
        return sparse.csr_array(total + sparse.diags_array(diagonal))

    @cached_property
    def precision(self) -> sparse.csr_array:
        """The prior precision of the standardised unknowns, with zeros for the coefficients."""
        return self._priors("precision")

    def _constraints(self) -> Array:
        """Return the prior's border columns (n, b).

        Each part of a field has two unknowns there. Eliminating the first takes the pin out of the
        precision again, and the second is the Lagrange multiplier of the part's sum.
        """
        cut, border = self.n_sparse, np.zeros((self.n, self.n - self.n_sparse))
        own = np.r_[cut : self._n_levelled, self.n_grouped : self.n_random]
        border[own, own - cut], start = 1.0, self._n_levelled
        for effect, span in zip(self.effects, self.spans, strict=True):
            if (field := effect.field) is not None:
                ties = start + np.arange(len(field.pins))
                border[span.start + field.pins, ties - cut] = field.scale[field.pins]
                border[ties, ties - cut] = field.scale[field.pins]
                border[span, ties + len(ties) - cut] = field.parts.T.toarray() / np.sqrt(field.n)
                start += 2 * len(ties)
        return border

    @property
    def multipliers(self) -> slice:
        """The unknowns that only carry constraints."""
        return slice(self._n_levelled, self.n_grouped)

    @property
    def cells(self) -> int:
        """The number of values that one factorisation holds."""
        return self.prior_border.size + self.pattern.cells

    def _sums(self, codes: Array, size: int, weights: Array, *values: Array | None) -> Array:
        for own in values:
            weights = weights if own is None else weights * own[:, None]
        if weights.shape[1] == 1:
            return np.bincount(codes, weights[:, 0], size)[:, None]
        return group_indicator(codes, size) @ weights

    def gram(self, weights: Array) -> Gram:
        """Return the cross-products under each column of ``weights`` (N, R)."""
        size, dense, cut, effects = weights.shape[1], self.rows.dense, self.n_sparse, self.effects
        parts = []
        for one in self.meetings:
            first, second, n_pairs = effects[one.first], effects[one.second], len(one.levels[0])
            parts.append(np.empty((first.k, second.k, n_pairs, size)))
            for i, j in product(range(first.k), range(second.k)):
                values = first.values(i), second.values(j)
                parts[-1][i, j] = self._sums(one.codes, n_pairs, weights, *values)
        border = np.zeros((self.n, size, self.n - cut))
        weighted = np.einsum("nr,nc->nrc", weights, dense).reshape(len(dense), -1)
        border[:, :, self.n_grouped - cut :] = self.rows.transposed(weighted).reshape(
            self.n, size, -1
        )
        for a, b in product(self._large + self._small, self._small):
            first, second = effects[a], effects[b]
            assert first.codes is not None and second.codes is not None
            codes, shape = first.codes * second.n_levels + second.codes, (first.n_levels, -1, size)
            for i, j in product(range(first.k), range(second.k)):
                values, columns = (first.values(i), second.values(j)), self._block(b, j, cut)
                sums = self._sums(codes, first.n_levels * second.n_levels, weights, *values)
                border[self._block(a, i), :, columns] = sums.reshape(shape).swapaxes(1, 2)
        corner, few = border[cut:], self.n_grouped - cut
        corner[few:, :, :few] = corner[:few, :, few:].T
        return Gram(parts, border)

    def diagonal(self, gram: Gram) -> Array:
        """Return the diagonal (n,) of the ``gram`` of one set of weights."""
        own = zip(self.meetings, gram.sparse_part, strict=True)
        parts = [
            np.einsum("iipr->ip", sums).ravel() for one, sums in own if one.first == one.second
        ]
        return np.concatenate([*parts, gram.border[self.n_sparse :, 0].diagonal()])

    def with_like_levels(self, gram: Gram) -> Gram:
        """Prepare the ``gram`` of one set of weights for many variances, where that pays."""
        first = self.effects[self._large[0]] if self._large else None
        if first is None or first.k > 1 or first.field is not None or not self.pattern.stages:
            return gram
        classes, precisions = pd.factorize(gram.sparse_part[0].ravel())
        size, rows = len(precisions), gram.border[: first.n_levels, 0]
        if size * max(_LEAST_LIKE, rows.shape[1] / 2) > len(rows):
            return gram
        parts = np.split(rows[np.argsort(classes)], np.cumsum(np.bincount(classes))[:-1])
        products = np.array([part.T @ part for part in parts])
        return replace(gram, like=LikeLevels(self._large[0], classes, precisions, products))

    def mixed(
        self, values: Array, factors: Sequence[Array], *, back: bool = False, start: int = 0
    ) -> Array:
        """Return Λ'v, or Λv if ``back``, for the rows ``values`` (·, R or 1, c) from ``start``.

        Λ takes standardised unknowns to natural ones, by each effect's ``factors`` L (R, k, k).
        """
        scales = np.ones((len(values), len(factors[0])))
        within = [j for j, own in enumerate(self.spans) if 0 <= own.start - start < len(values)]
        for j in within:
            for i in range(self.effects[j].k):
                scales[self._block(j, i, start)] = factors[j][:, i, i]
        found = values * scales[:, :, None]
        for j in within:
            for earlier, i in combinations(range(self.effects[j].k), 2):
                source, goal = (
                    self._block(j, k, start) for k in (i, earlier)[:: -1 if back else 1]
                )
                found[goal] += factors[j][:, i, earlier, None] * values[source]
        return found

    def mixer(self, factors: Sequence[Array]) -> sparse.csr_array:
        """Return Λ for the sparse part of every replicate, (n_grouped, n_sparse·R)."""
        size, rows, columns, values = len(factors[0]), [], [], []
        for j in self._large:
            for earlier, i in combinations_with_replacement(range(self.effects[j].k), 2):
                own, goal = self._block(j, i), self._block(j, earlier)
                rows.append(np.repeat(np.arange(own.start, own.stop), size))
                columns.append(np.arange(goal.start * size, goal.stop * size))
                values.append(np.tile(factors[j][:, i, earlier], own.stop - own.start))
        entries = np.concatenate(values), (np.concatenate(rows), np.concatenate(columns))
        return sparse.csr_array(entries, shape=(self.n_grouped, self.n_sparse * size))

    def draw(self, size: int, rng: np.random.Generator) -> Array:
        """Draw the standardised effects, (n, size), with zeros for the coefficients."""
        unknowns = np.zeros((self.n, size))
        for effect, span in zip(self.effects, self.spans, strict=True):
            field, shape = effect.field, (effect.size, size)
            unknowns[span] = rng.standard_normal(shape) if field is None else field.draw(size, rng)
        return unknowns
