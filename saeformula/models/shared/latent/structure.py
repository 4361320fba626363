"""From a sample's random terms to the engine's effects, and the checks on the way."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from saeformula.engines.latent.design import LatentDesign, is_nested
from saeformula.engines.latent.effects import Effect, IntrinsicField
from saeformula.engines.latent.likelihood import LatentLikelihood
from saeformula.engines.latent.target import Combination
from saeformula.errors import DataError, DataWarning, FormulaError, OptionError, first_few, warn
from saeformula.inputs import checks
from saeformula.inputs.formula import Grouping
from saeformula.inputs.labels import match_labels
from saeformula.inputs.neighbors import read_neighbors
from saeformula.inputs.random_terms import RandomTerms
from saeformula.inputs.sample import Sample
from saeformula.numerics.arrays import Array
from saeformula.numerics.linalg import first_dependency, orthonormal_basis, triangular_factor
from saeformula.numerics.targets import Rows


@dataclass(frozen=True)
class Source:
    """Where an effect comes from: its ``grouping`` (``None`` for a spline), and its columns.

    They are the rows' slopes in ``span`` times ``basis``, and have the ``names``.
    """

    grouping: int | None
    span: slice | None = None
    basis: Array | None = None
    names: tuple[str, ...] = ("Intercept",)

    def columns(self, rows: Rows) -> Array | None:
        """Return the effect's columns; ``None`` for an intercept."""
        if self.span is None or rows.slopes is None:
            return None
        own = rows.slopes[:, self.span]
        return own if self.basis is None else own @ self.basis


def refuse_unused_neighbors(neighbors: Any) -> None:
    """Refuse a map that no term of the formula uses."""
    if neighbors is not None:
        raise OptionError(
            "`neighbors` is for a term bym2(area) or icar(area), and the formula has none. "
            "Write '| bym2(area)', or leave `neighbors` out."
        )


def error_logs(terms: RandomTerms, rows: Rows) -> tuple[Array, Array]:
    """Return the columns (n, a) and the offset (n,) of the log of the error variance."""
    size = len(rows.offset)
    if terms.variance is None or rows.slopes is None:
        return np.zeros((size, 0)), np.zeros(size)
    offset = terms.variance_offset
    columns = rows.slopes[:, terms.span(terms.variance)][
        :, np.array(terms.variance.names) != "Intercept"
    ]
    return columns, np.zeros(size) if offset is None else rows.slopes[:, terms.span(offset)][:, 0]


class TermStructure:
    """The effects of a sample's random terms, on its rows that have a response.

    Attributes
    ----------
    levels : list of Index
        Each grouping's levels: the sample's, then those that only its map has.
    sources : list of Source
        One for each effect of the ``design``.
    bym2 : list of int
        The spatial effects that form one term with the plain effect before them.
    """

    def __init__(self, sample: Sample, neighbors: Any) -> None:
        design, self.sample = sample.design, sample
        self.terms = design.random or RandomTerms(
            (Grouping(design.area_columns),), (design.slopes,)
        )
        groups = sample.groups or [(sample.codes, sample.areas)]
        self.codes, self.levels = [own for own, _ in groups], [levels for _, levels in groups]
        self.basis = orthonormal_basis(checks.full_rank_factor(sample))
        if sample.level == "unit":
            checks.require_replication(sample)
        self.sampled = slice(None) if sample.sampled.all() else np.flatnonzero(sample.sampled)
        self.rows = sample.rows[self.sampled]
        self.sources, self.bym2, self._effects = list[Source](), list[int](), list[Effect]()
        maps = self._maps(neighbors)
        for number, grouping in enumerate(self.terms.groupings):
            self._add_grouping(number, grouping, maps.get(grouping.name))
        for smooth in self.terms.smooths:
            source = Source(None, self.terms.span(smooth))
            self.sources.append(source)
            self._effects.append(
                Effect(smooth.name, len(smooth.names), None, source.columns(self.rows))
            )
        self._refuse_twins()
        self.design = LatentDesign(self._effects, self.rows.exog @ self.basis)

    def _maps(self, neighbors: Any) -> dict[str, Any]:
        names = list(dict.fromkeys(one.name for one in self.terms.groupings if one.kind != "plain"))
        if not names:
            refuse_unused_neighbors(neighbors)
        elif isinstance(neighbors, Mapping) and set(neighbors) == set(names):
            return dict(neighbors)
        elif len(names) > 1:
            raise OptionError(
                f"Give `neighbors` as a dict with a map for each of {first_few(names)}."
            )
        return dict.fromkeys(names, neighbors)

    def _add_grouping(self, number: int, grouping: Grouping, neighbors: Any) -> None:
        codes, slopes, name = (
            self.codes[number][self.sampled],
            self.terms.slopes[number],
            grouping.name,
        )
        if codes.min() == codes.max():
            raise DataError(
                f"The factor {name!r} has a single level in the rows with a response, "
                f"{first_few(self.levels[number][codes[:1]])}, so its variance cannot be "
                "estimated. Leave the term out, or use more areas."
            )
        sources, field = [Source(number)], None
        if grouping.kind != "plain":
            field = self._field(number, neighbors)
            if grouping.kind == "bym2":
                sources, self.bym2 = sources * 2, [*self.bym2, len(self._effects) + 1]
        elif slopes is not None:
            sources = self._slope_sources(number, slopes, grouping.correlated)
        for source in sources:
            own = field if len(self._effects) + 1 not in self.bym2 else None
            self.sources.append(source)
            self._effects.append(
                Effect(name, len(self.levels[number]), codes, source.columns(self.rows), own)
            )

    def _slope_sources(self, number: int, slopes: Any, correlated: bool) -> list[Source]:
        """Scale the columns, and make correlated ones orthogonal, so that units do not matter."""
        span, names = self.terms.span(slopes), slopes.names
        assert self.rows.slopes is not None
        factor = triangular_factor(self.rows.slopes[:, span]) / np.sqrt(len(self.rows.offset))
        if not names or first_dependency(factor) is not None:
            raise DataError(
                f"The random slopes {first_few(names)} of {self.terms.groupings[number].name!r} "
                "are empty or collinear. Use fewer."
            )
        if correlated:
            return [Source(number, span, orthonormal_basis(factor), tuple(names))]
        scales = np.diag(1 / np.linalg.norm(factor, axis=0))
        return [Source(number, span, scales[:, [k]], (name,)) for k, name in enumerate(names)]

    def _field(self, number: int, neighbors: Any) -> IntrinsicField:
        levels, sample = self.levels[number], self.sample
        is_rows = sample.level == "area" and levels is sample.areas
        found = read_neighbors(neighbors, sample, None if is_rows else levels)
        others, n_others = found.others, found.matrix.shape[0] - len(levels)
        if n_others > len(others) and sample.listed_areas is not None:
            # A matrix without labels keeps the areas of the dropped rows, in the table's order.
            others = sample.listed_areas[~sample.listed_areas.isin(levels)]
        if n_others != len(others):
            raise DataError(
                "`neighbors` has no labels, and a dropped row has no area of its own to name its "
                "place on the map. Give each row its area, or label the matrix's rows and columns."
            )
        if n_others:
            self.levels[number] = levels.append(others.set_names(levels.names))
        weights, links = found.standardised, found.matrix.sign()
        uneven = np.abs(
            weights.data * np.repeat(np.diff(weights.indptr), np.diff(weights.indptr)) - 1
        )
        if uneven.max() > 0.05 or (links != links.T).nnz:
            warn(
                "A bym2 or icar term asks only which areas adjoin. `neighbors` has unequal weights "
                "or one-way links, and every link counts equally, in both directions. For weights "
                "use sae.spatial_fh.",
                DataWarning,
            )
        return IntrinsicField(sparse.csr_array((links + links.T).sign()))

    def _refuse_twins(self) -> None:
        """Refuse two effects whose variances no data could tell apart."""
        for (a, first), (b, second) in combinations(enumerate(self._effects), 2):
            if first.codes is None or second.codes is None:
                if first.name == second.name:
                    raise FormulaError(f"The formula has {first.name} twice. Write it once.")
                continue
            if (first.field is None) != (second.field is None):
                continue
            sizes = {
                np.count_nonzero(np.bincount(one.codes))
                for one in (first, second)
                if one.codes is not None
            }
            if len(sizes) > 1 or not is_nested(first, second):
                continue
            ones = np.ones((len(first.codes), 1))
            both = np.hstack(
                [ones if one.columns is None else one.columns for one in (first, second)]
            )
            if first_dependency(triangular_factor(both)) is not None:
                written = [self.written(j) for j in (a, b)]
                raise FormulaError(
                    f"The terms {written[0]} and {written[1]} group the rows in the same way, so "
                    "their variances cannot be told apart. Keep one; to name the area, put that "
                    "one after the final `|`."
                )

    def written(self, effect: int) -> str:
        """Spell the term that an effect belongs to."""
        number = self.sources[effect].grouping
        if number is None:
            return self._effects[effect].name
        one = self.terms.groupings[number]
        return (
            f"({one.slopes or 1} | {one.name})"
            if one.kind == "plain"
            else f"{one.kind}({one.name})"
        )

    def require_identified(self, likelihood: LatentLikelihood, *, has_own_errors: bool) -> None:
        """Refuse an effect that the fixed terms take up, or that the units' errors do."""
        for j, (effect, span) in enumerate(zip(self._effects, self.design.spans, strict=True)):
            free, whole = (
                v[span].reshape(effect.k, -1).sum(axis=1)
                for v in (likelihood.free, likelihood.precisions)
            )
            if (free <= 1e-10 * whole).any():
                raise DataError(
                    f"The fixed terms leave nothing for {self.written(j)} to explain. Name a "
                    "factor either among the fixed terms or as a random one, and keep knots inside "
                    "the data."
                )
            is_intercept = effect.field is None and "Intercept" in self.sources[j].names
            fullest = 0 if effect.codes is None else np.bincount(effect.codes).max()
            if has_own_errors and is_intercept and fullest == 1:
                raise DataError(
                    f"Every level of {effect.name!r} has one unit, so {self.written(j)} cannot be "
                    "told from the units' own errors. Leave the term out; for one row per area use "
                    "sae.fh."
                )

    def combination(self, codes: Sequence[Array], rows: Rows) -> Combination:
        """Return the linear predictors of ``rows`` with these ``codes`` of each grouping."""
        own = [None if one.grouping is None else codes[one.grouping] for one in self.sources]
        columns = [one.columns(rows) for one in self.sources]
        return Combination.of(self.design, own, columns, rows.exog @ self.basis, rows.offset)

    @property
    def own_rows(self) -> Combination:
        """The `combination` of the rows that were fitted."""
        loose = np.broadcast_to(0.0, (self.design.n_rows, len(self.sources)))
        return Combination(self.design.rows, self.rows.offset, [[] for _ in self.sources], loose)

    def clusters(self) -> list[int]:
        """Return the plain groupings that cut the areas finer, the coarsest first."""
        sample = self.sample
        area = Effect("", len(sample.areas), sample.codes)
        inside = [
            number
            for number, (one, levels) in enumerate(
                zip(self.terms.groupings, self.levels, strict=True)
            )
            if one.kind == "plain"
            and len(levels) > area.n_levels
            and is_nested(Effect("", len(levels), self.codes[number]), area)
        ]
        return sorted(inside, key=lambda number: len(self.levels[number]))

    def level_codes(self, number: int, found: pd.Index, table: str) -> Array:
        """Place the labels ``found`` among a grouping's levels, and new ones after those."""
        codes = match_labels(found, self.levels[number], table)
        codes[codes < 0] = len(self.levels[number]) + np.arange((codes < 0).sum())
        return codes
