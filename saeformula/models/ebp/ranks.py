"""The transform to normal scores, which each survey estimates for itself."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np
from scipy.special import ndtri

from saeformula.numerics.arrays import Array
from saeformula.numerics.transforms import Identity, Scale


class Rank(Identity):
    """Names the transform; its values are held by a `RankScale`."""

    name = "rank"


RANK = Rank()


@dataclass(frozen=True)
class RankScale(Scale):
    """t = Φ⁻¹((rank − ½)/n), linear between the sorted ``values`` and their ``scores`` (R, N).

    Ranks are weighted, and equal values share the middle one. The inverse gives such a value back
    over all of its ranks, whose scores are its ``spans``, so that a heap of zeros keeps its size.
    Both directions are flat beyond the ends. Likelihoods are those of the scores.
    """

    values: Array = field(kw_only=True)
    scores: Array = field(kw_only=True)
    spans: Array = field(kw_only=True)

    @classmethod
    def of(cls, y: Array, weights: Array) -> RankScale:
        """Rank each row of ``y`` (R, N)."""
        order = np.argsort(y, axis=1)
        values, (scores, spans) = np.take_along_axis(y, order, axis=1), np.empty((2, *y.shape))
        for r, row in enumerate(values):
            edges = np.flatnonzero(np.concatenate([[True], row[1:] != row[:-1], [True]]))
            upto = np.append(0.0, np.cumsum(weights[order[r]]))[edges] / weights.sum()
            scores[r] = np.repeat(ndtri((upto[:-1] + upto[1:]) / 2), np.diff(edges))
            spans[r] = ndtri(np.interp(np.arange(len(row)) + 0.5, edges, upto))
        zeros = np.zeros(len(y))
        return cls(RANK, zeros, zeros, zeros + 1, values=values, scores=scores, spans=spans)

    def forward(self, y: Array) -> Array:
        return _interpolate(y, self.values, self.scores)

    def inverse(self, t: Array) -> Array:
        return _interpolate(t, self.spans, self.values)


def _interpolate(x: Array, knots: Array, heights: Array) -> Array:
    if len(knots) == 1:
        return np.interp(x, knots[0], heights[0])
    rows = np.broadcast_to(x, (len(knots), *x.shape[1:]))
    return np.array([np.interp(*row) for row in zip(rows, knots, heights, strict=True)])


def cut_at(scale: Scale, line: Array) -> Array:
    """Return the t below which a response is under the ``line``, (R, 1) or (R, n)."""
    if not isinstance(scale, RankScale):
        return scale.forward(line)
    cut = _interpolate(np.nextafter(line, -np.inf), scale.values, scale.spans)
    # No normal score comes near 40.
    return np.where(
        line <= scale.values[:, :1], -40, np.where(line > scale.values[:, -1:], 40, cut)
    )
