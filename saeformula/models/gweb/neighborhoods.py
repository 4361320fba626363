"""Kernel-weighted neighbourhoods, as batches of likelihoods in bounded memory."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from saeformula.engines.counts.likelihood import KERNEL_CELLS, CountAreas
from saeformula.models.gweb.geography import Geography
from saeformula.numerics.arrays import Array

NEIGHBORS_PER_PARAMETER = 3
# At this multiple of its distance, a neighbour has weight ¼.
_MARGIN = np.sqrt(2)
_BATCH_CELLS = 2**17


def fewest_neighbors(areas: CountAreas) -> int:
    """Return how many other sampled areas a local fit rests on, at the least."""
    return NEIGHBORS_PER_PARAMETER * (areas.x.shape[1] + 1)


@dataclass(frozen=True)
class Windows:
    """The sampled areas ``members`` (C, L) around ``centres`` (C,). Padding has no weight."""

    centres: Array
    members: Array
    weights: Array

    @property
    def own(self) -> Array:
        """(C, L) flags of each centre among its members."""
        return self.members == self.centres[:, None]


@dataclass(frozen=True)
class Neighborhoods:
    """Weights (1 − (d/b)²)² for d < b. They are made as needed, and never held all at once.

    ``least_radius`` (n,) is the bandwidth at which an area has `fewest_neighbors` of weight ¼ or
    more. It is infinite for an island, which cannot reach so many.
    """

    geography: Geography
    sampled: Array
    least_radius: Array
    bandwidth: float = np.inf

    @classmethod
    def around(cls, areas: CountAreas, geography: Geography) -> Neighborhoods:
        """Measure how far each area must reach."""
        nearest = geography.kth_nearest(fewest_neighbors(areas), areas.sampled)
        return cls(geography, areas.sampled, _MARGIN * nearest)

    def at(self, bandwidth: float) -> Neighborhoods:
        """Return the same with another bandwidth."""
        return replace(self, bandwidth=bandwidth)

    @property
    def islands(self) -> Array:
        """(n,) flags of the areas that get no local fit."""
        return np.isinf(self.least_radius)

    @property
    def radius(self) -> Array:
        """Each area's own bandwidth, (n,)."""
        return np.maximum(self.bandwidth, self.least_radius)

    def batches(self, copies: int = 1, centres: Array | None = None) -> Iterator[Windows]:
        """Yield the neighbourhoods of ``centres``, or all, leaving islands out.

        A batch holds those of like size, and few enough that ``copies`` of it stay small.
        """
        centres = np.arange(self.geography.n) if centres is None else centres
        radius, is_sampled = self.radius, np.isin(np.arange(self.geography.n), self.sampled)
        for rows in self.geography.batches(centres[~self.islands[centres]]):
            distances = self.geography.distances(rows, radius[rows].max())
            cells = np.flatnonzero((distances < radius[rows, None]) & is_sampled)
            owners, members = np.divmod(cells, self.geography.n)
            weights = (1 - (distances.ravel()[cells] / radius[rows][owners]) ** 2) ** 2
            counts = np.bincount(owners, minlength=len(rows))
            starts, waiting = np.cumsum(counts) - counts, np.argsort(-counts, kind="stable")
            while len(waiting):
                width = counts[waiting[0]]
                alike = np.count_nonzero(4 * counts[waiting] >= 3 * width)
                # Padding a small batch costs less than starting another.
                alike = max(alike, KERNEL_CELLS // (width * copies))
                room = max(1, _BATCH_CELLS // (width * copies))
                chosen, waiting = np.split(waiting, [min(alike, room)])
                slots, filled = np.arange(width), counts[chosen, None]
                at = starts[chosen, None] + np.minimum(slots, filled - 1)
                yield Windows(rows[chosen], members[at], weights[at] * (slots < filled))
