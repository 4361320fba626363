"""A stratified design of several stages, and the variance of estimated totals under it."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from saeformula.numerics.arrays import Array


def cross(outer: Array, inner: Array) -> tuple[Array, Array, Array]:
    """Number the pairs of codes that occur. Return each row's pair, and each pair's two codes."""
    width = int(inner.max()) + 1
    codes, pairs = pd.factorize(outer.astype(np.int64) * width + inner)
    return codes, pairs // width, pairs % width


@dataclass(frozen=True)
class SamplingStage:
    """Units drawn within parents: clusters within strata, or units within clusters.

    Attributes
    ----------
    unit : (N,) int
        The unit of each row that is used.
    parent : (units,) int
        The parent of every unit, also of one with no row that is used.
    fraction : (parents,)
        f = n/N, or 0 for sampling with replacement.
    reach : (parents,)
        The product of the fractions of the stages before.
    """

    unit: Array
    parent: Array
    fraction: Array
    reach: Array

    @classmethod
    def nested(cls, parents: Array, units: Array) -> SamplingStage:
        """Return a first stage drawn with replacement, from each row's parent and unit."""
        unit, parent, _ = cross(pd.factorize(parents)[0], units)
        return cls(unit, parent, np.zeros(parent.max() + 1), np.ones(parent.max() + 1))

    @cached_property
    def n(self) -> Array:
        """The number of units drawn in each parent."""
        return np.bincount(self.parent)

    @cached_property
    def factor(self) -> Array:
        """What multiplies each parent's sum of squares: 0 where it has one unit."""
        return self.reach * (1 - self.fraction) * (self.n > 1) * self.n / np.maximum(self.n - 1, 1)

    @property
    def row_fraction(self) -> Array:
        """The sampling fraction of each row's parent."""
        return self.fraction[self.parent][self.unit]


@dataclass(frozen=True)
class AreaParts:
    """A stage cut by the areas: a piece is a unit's part in an area, and a group a parent's.

    ``piece`` is by row, ``group`` by piece, and ``area`` and ``parent`` by group.
    """

    piece: Array
    group: Array
    area: Array
    parent: Array

    @classmethod
    def of(cls, stage: SamplingStage, areas: Array) -> AreaParts:
        """Cut ``stage`` by the rows' ``areas``."""
        piece, unit, area = cross(stage.unit, areas)
        return cls(piece, *cross(area, stage.parent[unit]))

    @property
    def piece_area(self) -> Array:
        """The area of each piece."""
        return self.area[self.group]


@dataclass(frozen=True)
class Stages:
    """The design, with each row's area ``codes`` and the rule for a ``lonely`` cluster."""

    stages: list[SamplingStage]
    codes: Array
    lonely: str

    @cached_property
    def parts(self) -> list[AreaParts]:
        """Each stage, cut by the areas."""
        return [AreaParts.of(stage, self.codes) for stage in self.stages]

    @property
    def is_lonely(self) -> Array:
        """Flags of the strata with one cluster, which was not certain to be drawn."""
        return (self.stages[0].n == 1) & (self.stages[0].fraction < 1)

    def inflation(self, *, whole: bool = False) -> Array | float:
        """Return the factor of the rule ``average``, from each area's strata or from all."""
        if self.lonely != "average":
            return 1.0
        if whole:
            return len(self.is_lonely) / max((~self.is_lonely).sum(), 1)
        first = self.parts[0]
        usable = np.bincount(first.area, ~self.is_lonely[first.parent])
        return np.bincount(first.area) / np.maximum(usable, 1)

    def _uncentred(self, depth: int) -> Array:
        """Return what multiplies the squared total of a lonely cluster, by parent."""
        stage = self.stages[depth]
        if depth or self.lonely != "adjust":
            return np.zeros(len(stage.n))
        return self.is_lonely * (1 - stage.fraction)

    def variances(self, scores: Array, *, whole: bool = False) -> Array:
        """Return the variance of each area's total of ``scores`` (N,).

        A stage adds Σ(1 − f)·n/(n − 1)·Σ(t − t̄)² over its parents, times the earlier fractions,
        with t the units' totals. A unit outside the area counts as a zero.
        """
        total = np.zeros(self.codes.max() + 1)
        for depth, (stage, parts) in enumerate(zip(self.stages, self.parts, strict=True)):
            t, n = np.bincount(parts.piece, scores), stage.n[parts.parent]
            mean = np.bincount(parts.group, t) / n
            squares: Array = np.bincount(parts.group, (t - mean[parts.group]) ** 2)
            squares += (n - np.bincount(parts.group)) * mean**2
            terms = stage.factor[parts.parent] * squares
            terms += self._uncentred(depth)[parts.parent] * mean**2
            total += np.bincount(parts.area, terms) * (1 if depth else self.inflation(whole=whole))
        return total

    def leverages(self, scores: Array) -> Array:
        """Return h (N,) such that Σzh is the covariance of Σz with the whole sample's Σscores."""
        total = np.zeros(len(scores))
        for depth, stage in enumerate(self.stages):
            t = np.bincount(stage.unit, scores, len(stage.parent))
            centred = t - (np.bincount(stage.parent, t) / stage.n)[stage.parent]
            pull = stage.factor[stage.parent] * centred + self._uncentred(depth)[stage.parent] * t
            total += pull[stage.unit] * (1 if depth else self.inflation(whole=True))
        return total

    @cached_property
    def clusters(self) -> Array:
        """The number of first-stage units in each area."""
        return np.bincount(self.parts[0].piece_area)

    @property
    def df(self) -> Array:
        """Each area's clusters less its strata."""
        return self.clusters - np.bincount(self.parts[0].area)

    @property
    def probability(self) -> Array:
        """The product of each row's sampling fractions."""
        return np.prod([stage.row_fraction for stage in self.stages], axis=0)

    @cached_property
    def by_chance(self) -> tuple[AreaParts, Array]:
        """The first clusters left to chance, cut by the areas, and each row's fraction of them.

        A cluster that was certain is a stratum, so the clusters drawn within it take its place.
        """
        parts, unit, fraction = self.parts[0], self.stages[0].unit, self.stages[0].row_fraction
        for stage in self.stages[1:]:
            if (certain := fraction == 1).any() and np.bincount(stage.unit).max() > 1:
                unit = np.where(certain, unit.max() + 1 + stage.unit, unit)
                fraction = np.where(certain, stage.row_fraction, fraction)
                parts = AreaParts.of(SamplingStage.nested(np.zeros_like(unit), unit), self.codes)
        return parts, fraction

    @property
    def inside_one_cluster(self) -> Array:
        """Flags of the areas within one cluster that was left to chance."""
        parts, fraction = self.by_chance
        return (np.bincount(parts.piece_area) == 1) & (np.bincount(self.codes, fraction < 1) > 0)
