"""Entries of F⁻¹BG⁻¹ and F⁻¹BG⁻¹BF⁻¹ for sparse matrices, at the cost of a few factorisations.

They are the off-diagonal blocks of the inverse of [[F, B, C], [0, G, B], [0, 0, F]]. Eliminating
that matrix front by front needs only the factors of F and G, and products with them. So no dense
inverse is formed, and no derivative is taken by differences.

In each front, T = [[I, 0], [−gain, I]] uncouples the pivots from the border in F or in G. The
blocks of B and C are carried into those coordinates on the way up, and back on the way down.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from saeformula.numerics.arrays import Array
from saeformula.numerics.multifrontal import Descent, Factor, Updates, assemble


class Inverse:
    """One matrix's ``factor``, with its inverse's (E,) ``entries`` and square on each border."""

    def __init__(self, factor: Factor) -> None:
        self.pattern = factor.pattern
        self.pivots = [inverse[0] for inverse in factor.inverses]
        self.gains = [gain[0] for gain in factor.gains]
        self.entries = np.empty(len(self.pattern.multiplicity))
        self.borders: list[Array] = []
        for front, dense in factor.inverse_fronts():
            self.entries[front.entries] = dense.take(front.cells)
            self.borders.append(dense[0, front.n_pivots :, front.n_pivots :].copy())
        self.borders.reverse()


class _Carried(NamedTuple):
    """A front's share of a product, before the border's inverses are applied."""

    corner: Array
    above: Array
    below: Array


class Sandwich:
    """The products for F = ``outer``, G = ``inner``, and the (E,) entries of B = ``filling``.

    Attributes
    ----------
    single : (E,)
        The entries of the symmetric part of F⁻¹BG⁻¹.
    double : (n,)
        The diagonal of F⁻¹(BG⁻¹B − C)F⁻¹. It is computed only if C is given, as ``less`` (E,).
    """

    def __init__(
        self, outer: Inverse, filling: Array, inner: Inverse, less: Array | None = None
    ) -> None:
        self._outer, self._inner, self._pattern = outer, inner, outer.pattern
        self._descend(*self._ascend(filling, less))

    def _ascend(self, filling: Array, less: Array | None) -> tuple[list[_Carried], list[_Carried]]:
        singles, doubles = [], []
        first: Updates = {}
        second: Updates = {}
        for number, front in enumerate(self._pattern.fronts):
            k = front.n_pivots
            pivot, gain = self._outer.pivots[number], self._outer.gains[number]
            inner_pivot = self._inner.pivots[number]
            dense = assemble(front, filling[None], first.pop(number, []), both_sides=True)[0]
            corner, above, update = _uncouple(dense, gain, self._inner.gains[number])
            edge = dense[k:, :k] - gain @ corner
            lead, below = pivot @ corner, edge @ inner_pivot
            single = _Carried(lead @ inner_pivot, pivot @ above, below)
            singles.append(single)
            first.setdefault(front.parent, []).append((front.place, update))
            if less is None:
                continue
            dense = assemble(front, less[None], second.pop(number, []), both_sides=True)[0]
            corner, above, update = _uncouple(dense, gain, gain)
            update -= below @ edge.T
            second.setdefault(front.parent, []).append((front.place, update))
            above = lead @ below.T - pivot @ above
            doubles.append(
                _Carried(single.corner @ lead.T - pivot @ corner @ pivot, above, above.T)
            )
        return singles, doubles

    def _descend(self, singles: list[_Carried], doubles: list[_Carried]) -> None:
        pattern = self._pattern
        self.single, diagonal = np.empty(len(pattern.multiplicity)), np.full(pattern.n, np.nan)
        first, second = Descent(pattern, 1), Descent(pattern, 1)
        for number, front in reversed(list(enumerate(pattern.fronts))):
            k, single = front.n_pivots, singles.pop()
            gain, border = self._outer.gains[number], self._outer.borders[number]
            (dense,), (square,) = first.start(number)
            above = single.above @ self._inner.borders[number]
            dense[:k, :k], dense[:k, k:], dense[k:, :k] = (
                single.corner,
                above,
                border @ single.below,
            )
            _couple(dense, gain, self._inner.gains[number])
            self.single[front.entries] = dense.take(front.cells) + dense.take(front.mirrored_cells)
            if not doubles:
                continue
            double, dense = doubles.pop(), second.start(number)[0][0]
            edge = double.above @ border + single.above @ square.T
            dense[:k, :k] = double.corner + above @ single.above.T
            dense[:k, k:], dense[k:, :k] = edge, edge.T
            _couple(dense, gain, gain)
            diagonal[front.pivots] = dense.diagonal()[:k]
        self.single /= 2
        self.double = diagonal[pattern.rank]


def _uncouple(dense: Array, left: Array, right: Array) -> tuple[Array, Array, Array]:
    """Return the top left, top right and bottom right blocks of T·``dense``·T'."""
    k = left.shape[1]
    columns = dense[:, k:] - dense[:, :k] @ right.T
    return dense[:k, :k], columns[:k], columns[k:] - left @ columns[:k]


def _couple(dense: Array, left: Array, right: Array) -> None:
    """Replace ``dense`` by T'·``dense``·T."""
    k = left.shape[1]
    dense[:k] -= left.T @ dense[k:]
    dense[:, :k] -= dense[:, k:] @ right
