"""Cells held in the narrowest types that lose nothing, for a large census in memory."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import TypeVar

import numpy as np

from saeformula.numerics.arrays import Array
from saeformula.population.cells import Cells, settling
from saeformula.population.stores import Blocking, Store
from saeformula.uncertainty.resampling import Plan, run_tasks

Result = TypeVar("Result")


def _narrow(values: Array) -> Array:
    with np.errstate(invalid="ignore", over="ignore"):
        for kind in (np.int8, np.int16, np.float32):
            if (values[:64].astype(kind) == values[:64]).all():
                narrow = values.astype(kind)
                if (narrow == values).all():
                    return narrow
    return values.copy()


@dataclass(frozen=True)
class Packed:
    """The ``rows`` of a table of `Cells`. A dummy variable takes one byte in place of eight."""

    rows: list[Array]

    @classmethod
    def of(cls, cells: Cells) -> Packed:
        """Pack ``cells``."""
        return cls([_narrow(row) for row in cells.table])

    def cells(self) -> Cells:
        """Unpack."""
        return Cells(np.array(self.rows, dtype=float))

    @classmethod
    def settled(cls, parts: list[Packed], coefficients: Array) -> Packed:
        """Join ``parts``, and do as `Cells.settled` without unpacking them."""
        rows = [np.concatenate(own) for own in zip(*(part.rows for part in parts), strict=True)]
        cells, counts = settling(rows, coefficients)
        rows = [row[cells] for row in rows]
        return cls([*rows[:2], _narrow(counts), *rows[3:]])

    def renumber(self, domains: Array, areas: Array) -> Packed:
        """Do as `Cells.renumber`."""
        pairs = zip((domains, areas), self.rows, strict=False)
        return Packed([_narrow(new[old.astype(np.intp)]) for new, old in pairs] + self.rows[2:])


def _on_packed(function: Callable[[Cells], Result], piece: Packed) -> Result:
    return function(piece.cells())


class PackedStore(Store):
    """Cells in memory, of which only the piece in use is unpacked."""

    def __init__(self, pieces: list[Packed], blocking: Blocking) -> None:
        self._pieces, self._blocking, self._sorted = pieces, blocking, False

    def sort(self, progress: bool | None = False) -> None:
        if self._sorted:
            return
        held, order = defaultdict(list), self._blocking.coefficients
        for piece in self._pieces:
            for number, part in piece.cells().split(self._blocking.block_of_domain):
                held[number].append(Packed.of(part))
        # The pieces are whole at every step, so that an interrupted sort loses none.
        self._pieces = [part for parts in held.values() for part in parts]
        blocks = [Packed.settled(held[number], order) for number in sorted(held)]
        self._pieces, self._sorted = blocks, True

    def map_pieces(self, function: Callable[[Cells], Result], plan: Plan) -> Iterator[Result]:
        tasks = [partial(_on_packed, function, piece) for piece in self._pieces]
        return run_tasks(tasks, plan, "census")

    def map_blocks(self, function: Callable[[Cells], Result], plan: Plan) -> Iterator[Result]:
        self.sort()
        return self.map_pieces(function, plan)
