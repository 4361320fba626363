"""What is predicted, as arrays."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from saeformula.numerics.arrays import Array, group_sums


@dataclass(frozen=True)
class Rows:
    """Design rows, or their means: ``exog`` (n, p), ``offset`` (n,), ``slopes`` (n, q)."""

    exog: Array
    offset: Array
    slopes: Array | None = None

    def __getitem__(self, rows: Array | slice) -> Rows:
        slopes = None if self.slopes is None else self.slopes[rows]
        return Rows(self.exog[rows], self.offset[rows], slopes)

    def _parts(self) -> list[Array]:
        return [self.exog, self.offset] + ([] if self.slopes is None else [self.slopes])

    def table(self) -> Array:
        """Return exog, offset and slopes side by side."""
        return np.column_stack(self._parts())

    def sums(self, codes: Array, n_groups: int) -> Array:
        """Return the group sums of `table`."""
        return np.column_stack([group_sums(part, codes, n_groups) for part in self._parts()])

    @classmethod
    def split(cls, table: Array, n_exog: int) -> Rows:
        """Undo the side-by-side layout of `table`."""
        slopes = table[:, n_exog + 1 :]
        return cls(table[:, :n_exog], table[:, n_exog], slopes if slopes.shape[1] else None)


@dataclass(frozen=True)
class Target:
    """K area means: ``sampled_share`` · ȳ + (1 − ``sampled_share``) · (mean of the rest).

    Attributes
    ----------
    position : (K,) int
        Each area's position among the sample's areas, or -1 if it is new.
    rest : Rows
        The design means of the units outside the sample. Without a population size, the
        means of the whole area, and the target is c'β + v.
    sampled_share : (K,)
        f = n/N; 0 without a population size.
    rest_size : (K,)
        N − n; infinite without a population size.
    is_default : bool
        Whether these are the sample's own areas and covariate means.
    period : (K,) int
        In a panel, each target's position among the periods.
    same_area : (K,) int, optional
        Where targets are parts of areas, the first target of each one's area.
    """

    position: Array
    rest: Rows
    sampled_share: Array
    rest_size: Array
    is_default: bool = False
    period: Array | int = 0
    same_area: Array | None = None

    @classmethod
    def infinite(cls, position: Array, means: Rows, *, is_default: bool = False) -> Target:
        """Return the target c'β + v at the design means ``means``."""
        size = len(position)
        return cls(position, means, np.zeros(size), np.full(size, np.inf), is_default)

    @property
    def rest_precision(self) -> Array:
        """1/(N − n), which times σe² is the variance of the rest's mean error; 0 with no rest."""
        size = self.rest_size
        return np.divide(1, size, out=np.zeros(len(size)), where=size > 0)

    @property
    def rest_noise(self) -> Array:
        """(1 − f)²/(N − n), which times σe² is the variance from the unsampled units' errors."""
        return (1 - self.sampled_share) ** 2 / np.maximum(self.rest_size, np.finfo(float).tiny)

    def shared(self, draws: Array) -> Array:
        """Give the parts of an area one and the same of the ``draws`` (..., K)."""
        return draws if self.same_area is None else draws[..., self.same_area]

    def fresh_normals(self, loadings: Array, size: int, rng: np.random.Generator) -> Array:
        """Draw what the sample does not share, standardised, (size, K).

        That is the rest's mean error, and a new area's effects, which all its parts share.
        ``loadings`` (R, q, K) are those of q standard normal effects over σe, and 0 if sampled.
        """
        own = rng.standard_normal((size, len(self.position)))
        if self.same_area is None or not loadings.any():
            return own
        effects = self.shared(rng.standard_normal((size, *loadings.shape[1:])))
        whole = (loadings * effects).sum(axis=1) + np.sqrt(self.rest_precision) * own
        spread = np.sqrt((loadings**2).sum(axis=1) + self.rest_precision)
        return np.divide(whole, spread, out=own, where=spread > 0)


def at_positions(values: Array, position: Array, fill: float = 0.0) -> Array:
    """Pick areas along the last axis, with ``fill`` where ``position`` is -1."""
    picked = values[..., position]
    return picked if position.min(initial=0) >= 0 else np.where(position >= 0, picked, fill)


def inverse_positions(position: Array, size: int) -> Array:
    """Return where each of ``size`` numbers stands in ``position``, or -1."""
    places = np.full(size, -1)
    places[position[position >= 0]] = np.flatnonzero(position >= 0)
    return places


def slopes_of(rows: Rows) -> Array:
    """Return Z, which is a column of ones if the model names no slopes."""
    return np.ones((len(rows.exog), 1)) if rows.slopes is None else rows.slopes
