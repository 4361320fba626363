"""Factorising batches of sparse positive definite matrices that share one pattern.

The multifrontal method (Duff and Reid 1983) eliminates the unknowns in groups, each inside a small
dense matrix called a front. So the work is dense products, which NumPy does for a whole batch at
once, and the entries of the inverse that traces need come at the cost of the factorisation.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from saeformula.numerics.arrays import Array

# Two groups are joined if that stores few zeros, which then cost less than the calls saved. Small
# matrices come in large batches that share the calls, so the allowance grows with n between these.
_PADDING = (200, 1200)


@dataclass(frozen=True)
class Front:
    """A group of unknowns (``pivots``) and the later ones that it touches (``border``).

    ``cells`` are the flat positions in the front of the pattern's ``entries``. ``place`` is where
    the border lies in the front ``parent``, which is -1 if there is no border.
    """

    pivots: slice
    border: Array
    entries: slice
    cells: Array
    parent: int
    place: Array

    @property
    def n_pivots(self) -> int:
        """The number of unknowns eliminated here."""
        return self.pivots.stop - self.pivots.start

    @property
    def size(self) -> int:
        """The side of the front."""
        return self.n_pivots + len(self.border)


class Pattern:
    """Where the n × n matrices may be non-zero, and the plan for factorising them.

    A matrix is held as its E `entries`. The diagonal always belongs to the pattern.

    Attributes
    ----------
    diagonal : (n,) int
        The positions of the diagonal among the entries.
    multiplicity : (E,)
        How often each entry occurs, so that tr(AB) = Σ multiplicity·a·b.
    """

    def __init__(self, matrix: sparse.sparray) -> None:
        self.n = matrix.shape[0]
        links = sparse.csc_array(abs(matrix) + abs(matrix.T) + sparse.eye_array(self.n)).sign()
        self.order, starts, borders = _elimination_groups(links)
        self.rank = np.argsort(self.order)
        group = np.repeat(np.arange(len(borders)), np.diff(starts))
        cells = sparse.csc_array(links[self.order][:, self.order]).tocoo()
        kept = group[cells.row] >= group[cells.col]
        row, column = cells.row[kept], cells.col[kept]
        self._rows, self._columns = self.order[row], self.order[column]
        self.multiplicity = np.where(group[row] == group[column], 1.0, 2.0)
        self.diagonal = np.flatnonzero(row == column)[self.rank]

        members = [np.r_[starts[k] : starts[k + 1], border] for k, border in enumerate(borders)]
        ends = np.searchsorted(column, starts)
        self.fronts = []
        for k, border in enumerate(borders):
            pivots, entries = slice(*starts[k : k + 2]), slice(*ends[k : k + 2])
            flat = np.searchsorted(members[k], row[entries]) * len(members[k])
            flat += column[entries] - pivots.start
            parent = int(group[border[0]]) if len(border) else -1
            place = np.searchsorted(members[parent], border)
            self.fronts.append(Front(pivots, border, entries, flat, parent, place))

    @property
    def cells(self) -> int:
        """The number of values in one matrix's factor."""
        return sum(front.n_pivots * front.size for front in self.fronts)

    def entries(self, matrix: sparse.sparray) -> Array:
        """Return the (E,) entries of a symmetric matrix that lies within the pattern."""
        return np.asarray(sparse.csr_array(matrix)[self._rows, self._columns]).ravel()


def _elimination_groups(links: sparse.csc_array) -> tuple[Array, Array, list[Array]]:
    """Return a fill-reducing order, where each group starts in it, and the groups' borders."""
    from scipy.sparse.linalg import splu

    # SuperLU supplies the minimum-degree order and the fill. The factor of a barely dominant
    # M-matrix has neither cancellation nor underflow, so it shows every position that fills.
    n = links.shape[0]
    dominant = sparse.csc_matrix(sparse.diags_array(links.sum(axis=0) + 1e-8) - links)
    lu = splu(dominant, "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True})
    fill = lu.L
    fill.eliminate_zeros()
    fill.sort_indices()
    below = np.diff(fill.indptr) - 1
    # The root of a connected part may join any later group, which keeps islands together.
    parents = np.where(below > 0, fill.indices[fill.indptr[:-1] + (below > 0)], np.arange(n) + 1)
    last = _join_groups(parents.tolist(), below.tolist())
    order = np.argsort(last, kind="stable")
    rank = np.argsort(order)
    tops, sizes = np.unique(last, return_counts=True)
    borders = [np.sort(rank[fill.indices[fill.indptr[j] + 1 : fill.indptr[j + 1]]]) for j in tops]
    return np.argsort(lu.perm_c)[order], np.r_[0, np.cumsum(sizes)], borders


def _join_groups(parents: list[int], below: list[int]) -> Array:
    """Walk up the elimination tree, and return the last unknown of each unknown's group."""
    n = len(parents)
    padding = min(max(_PADDING[0], n - 100), _PADDING[1])
    size, zeros, last = [1] * n, [0] * n, list(range(n))
    for child, parent in enumerate(parents[:-1]):
        added = size[child] * (size[parent] + below[parent] - below[child])
        total = zeros[child] + zeros[parent] + added
        joined = size[child] + size[parent]
        if total <= max(padding, joined * (joined + below[parent]) // 10):
            size[parent], zeros[parent], last[child] = joined, total, parent
    for child in reversed(range(n)):
        last[child] = last[last[child]]
    return np.array(last)


class Factor:
    """The block LDL' factors of R matrices, given as their ``entries`` (R, E).

    A matrix that is not positive definite has a NaN ``log_det``, and leaves the others unharmed.
    """

    def __init__(self, pattern: Pattern, entries: Array) -> None:
        self.pattern = pattern
        self.log_det = np.zeros(len(entries))
        self._inverses: list[Array] = []
        self._gains: list[Array] = []
        updates: dict[int, list[tuple[Array, Array]]] = {}
        for number, front in enumerate(pattern.fronts):
            k, size = front.n_pivots, front.size
            flat = np.zeros((len(entries), size * size))
            flat[:, front.cells] = entries[:, front.entries]
            for place, update in updates.pop(number, ()):
                cells = _square_cells(place, size)
                flat[:, cells] = flat.take(cells, axis=1) + update.reshape(len(update), -1)
            dense = flat.reshape(-1, size, size)
            block, edge = dense[:, :k, :k], dense[:, k:, :k]
            log_det, inverse = _invert(block)
            self.log_det += log_det
            gain = edge @ inverse
            self._inverses.append(inverse)
            self._gains.append(gain)
            if front.parent >= 0:
                update = dense[:, k:, k:] - gain @ edge.swapaxes(1, 2)
                updates.setdefault(front.parent, []).append((front.place, update))

    def solve(self, right: Array) -> Array:
        """Solve for the columns ``right`` (R, n, c). Either side may have R = 1."""
        n_matrices, (n_sides, n, width) = len(self.log_det), right.shape
        if n_matrices == 1 < n_sides:
            side_by_side = self.solve(right.swapaxes(0, 1).reshape(1, n, -1))
            return side_by_side.reshape(n, n_sides, width).swapaxes(0, 1)
        x = np.broadcast_to(right, (n_matrices, n, width)).take(self.pattern.order, axis=1)
        steps = list(zip(self.pattern.fronts, self._inverses, self._gains, strict=True))
        for front, _, gain in steps:
            x[:, front.border] -= gain @ x[:, front.pivots]
        for front, inverse, gain in reversed(steps):
            from_border = gain.swapaxes(1, 2) @ x.take(front.border, axis=1)
            x[:, front.pivots] = inverse @ x[:, front.pivots] - from_border
        return x.take(self.pattern.rank, axis=1)

    def inverse_entries(self) -> Array:
        """Return the inverses on the pattern, (R, E), by the recursion of Takahashi (1973)."""
        fronts, n_matrices = self.pattern.fronts, len(self.log_det)
        entries = np.empty((n_matrices, len(self.pattern.multiplicity)))
        first_child = {front.parent: number for number, front in reversed(list(enumerate(fronts)))}
        held: dict[int, Array] = {}
        for number, front in reversed(list(enumerate(fronts))):
            k, size, gain = front.n_pivots, front.size, self._gains[number]
            dense = np.empty((n_matrices, size, size))
            dense[:, :k, :k] = self._inverses[number]
            if front.parent >= 0:
                cells = _square_cells(front.place, fronts[front.parent].size)
                outer = held[front.parent].take(cells, axis=1).reshape(n_matrices, size - k, -1)
                edge = -(outer @ gain)
                dense[:, :k, :k] -= gain.swapaxes(1, 2) @ edge
                dense[:, k:, :k], dense[:, :k, k:] = edge, edge.swapaxes(1, 2)
                dense[:, k:, k:] = outer
                if first_child[front.parent] == number:
                    del held[front.parent]
            flat = dense.reshape(n_matrices, -1)
            entries[:, front.entries] = flat.take(front.cells, axis=1)
            if number in first_child:
                held[number] = flat
        return entries


def _invert(blocks: Array) -> tuple[Array, Array]:
    """Return the log-determinants and inverses of ``blocks`` (R, k, k); NaN if not definite."""
    try:
        roots = np.linalg.cholesky(blocks).diagonal(0, 1, 2)
        return 2 * np.log(roots).sum(axis=1), np.linalg.inv(blocks)
    except np.linalg.LinAlgError:
        if len(blocks) == 1:
            return np.full(1, np.nan), np.full(blocks.shape, np.nan)
    log_dets, inverses = zip(*map(_invert, np.array_split(blocks, 2)), strict=True)
    return np.concatenate(log_dets), np.concatenate(inverses)


def _square_cells(place: Array, size: int) -> Array:
    return (place[:, None] * size + place).ravel()
