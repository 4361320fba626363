"""A census, or the units outside the sample, joined to the survey."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Protocol

import numpy as np
import pandas as pd

from saeformula.errors import DataError, DataWarning, count, first_few, warn
from saeformula.inputs import frames, labels
from saeformula.inputs.sample import Sample
from saeformula.numerics.arrays import Array, group_sums
from saeformula.numerics.targets import Rows, at_positions, inverse_positions
from saeformula.population import batches, plausibility
from saeformula.population.cells import Cells, row_keys
from saeformula.population.domains import place_sample
from saeformula.population.linking import (
    CountedUnits,
    Linker,
    design_keys,
    find_labels,
    merge_alike,
    repeated_rows,
)
from saeformula.population.means import locate_areas, require_population_covers_sample
from saeformula.population.packed import Packed, PackedStore
from saeformula.population.reducer import (
    Coded,
    RunningSums,
    Sums,
    UnitReader,
    Units,
    read_labels,
    read_weights,
)
from saeformula.population.stores import Blocking, MemoryStore, Rereader, SourceStore, Store

# A file or a Dask DataFrame whose cells take more numbers than this is not kept in memory,
# and a frame that does is packed.
MOST_NUMBERS_HELD = 2**24


@dataclass(frozen=True)
class Census:
    """The population of D domains, whose units lie in M ``places``; given as ``table``.

    A place is an area, or with several random terms a combination of their levels.

    Attributes
    ----------
    position : (M,) int
        The position of each place's area among the sample's, or -1.
    mass, sizes, sole_place : (D,)
        Each domain's weight and number of units, the observed ones too; and its place, or -1 if
        it has several.
    store : Store
        The units that are not observed.
    unit_domain, unit_weight : (N,)
        The domain (-1 if none) and the population weight of each sampled unit.
    unit_design : (N, columns)
        Their rows of the cells' design.
    order : (columns,)
        The coefficients of the design by which a domain's cells are sorted.
    observed : (N,) bool
        The sampled units that count in their domain with their own response.
    in_counted_area : (N,) bool
        Those in whose area the population has only observed units.
    n_units : int or None
        The number of units; ``None`` if they only give the covariates of an endless population.
    """

    table: str | None
    domains: pd.Index
    places: pd.Index
    position: Array
    mass: Array
    sizes: Array
    sole_place: Array
    store: Store
    unit_domain: Array
    unit_weight: Array
    unit_design: Array
    order: Array
    observed: Array
    in_counted_area: Array
    n_units: int | None


class Extra(Protocol):
    """Further numbers of each unit, which follow its covariates in the design."""

    @property
    def columns(self) -> Sequence[Any]:
        """The table's columns that they come from."""

    def values(self, frame: pd.DataFrame, table: str) -> Array:
        """Return them, (rows, k), for a batch of the argument named ``table``."""


def unit_design(rows: Rows) -> Array:
    """Return the offset, the covariates, and the columns of splines and a variance function."""
    return np.column_stack([rows.offset, _extended(rows, (), None, "").exog])


def _extended(rows: Rows, extras: Sequence[Extra], frame: Any, table: str) -> Rows:
    more = [rows.slopes] * (rows.slopes is not None) + [one.values(frame, table) for one in extras]
    return Rows(np.hstack([rows.exog, *more]), rows.offset) if more else rows  # type: ignore[list-item]


@dataclass(frozen=True)
class _Reader(UnitReader):
    """Gives places for areas, and every number of a unit among its covariates."""

    extras: Sequence[Extra] = ()

    def read(self, frame: pd.DataFrame) -> Units:
        """Evaluate a row that repeats only once."""
        # An error is found again below, where it names every row that has it.
        with suppress(DataError):
            if (repeats := repeated_rows(frame, self.columns)) is not None:
                return CountedUnits(**vars(self._evaluate(repeats[0])), counts=repeats[1])
        return self._evaluate(frame)

    def _evaluate(self, frame: pd.DataFrame) -> Units:
        units, columns = super().read(frame), tuple(self.design.label_columns)
        if not units.weights.all():
            raise DataError(
                f"`pop_weights` must be positive, but is zero in rows "
                f"{first_few(frame.index[units.weights == 0])}. Correct or drop those rows."
            )
        if columns != self.design.area_columns:
            units = replace(units, area=read_labels(frame, columns, self.table))
        return replace(units, rows=_extended(units.rows, self.extras, frame, self.table))


def _order(coefficients: Array, rows: Rows) -> Array:
    """Give the other columns coefficients too, so that they break ties."""
    sizes = np.abs(rows.exog[:, len(coefficients) - 1 :]).max(axis=0)
    return np.append(
        coefficients, np.sqrt(np.arange(len(sizes)) + np.pi) / np.where(sizes, sizes, 1)
    )


def own_places(sample: Sample) -> Coded:
    """Code the sampled units by their places."""
    columns = tuple(sample.design.label_columns)
    if columns == sample.design.area_columns or sample.table is None:
        return sample.codes, sample.areas
    return labels.code_areas([frames.get_column(sample.table, name) for name in columns], sort=True)


def own_census(sample: Sample, coefficients: Array, extras: Sequence[Extra] = ()) -> Census:
    """Return endless populations with the covariates of each area's sampled units."""
    codes, ones, counts = sample.codes, np.ones(len(sample.codes)), sample.counts
    rows, (own, places) = _extended(sample.rows, extras, sample.table, "data"), own_places(sample)
    cells, order = Cells.of(codes, own, 1, ones, rows), _order(coefficients, rows)
    store, position = (
        MemoryStore([cells], Blocking.create(counts, order)),
        np.empty(len(places), int),
    )
    position[own] = codes
    sizes, units = (counts, counts, np.full(len(counts), -1)), (codes, ones, cells.design, order)
    none = ones < 0
    return Census(None, sample.areas, places, position, *sizes, store, *units, none, none, None)


@dataclass(frozen=True)
class _Survey:
    """What the survey's table says of its units: ``None`` where it lacks the column."""

    weights: Array | None
    domain: Array | None
    domains: pd.Index | None

    @classmethod
    def read(cls, sample: Sample, by: tuple[Any, ...], weights: Any) -> _Survey:
        table = pd.DataFrame(index=sample.index) if sample.table is None else sample.table
        has_weights = weights is None or frames.has_column(table, weights)
        has_domains = by and all(frames.has_column(table, name) for name in by)
        own = read_weights(table, weights, "data") if has_weights else None
        return cls(own, *read_labels(table, by, "data")) if has_domains else cls(own, None, None)


@dataclass(frozen=True)
class _Tally:
    """What one batch adds. ``sums`` holds the count and the mass by domain and area."""

    sums: Sums
    links: tuple[Array, Array] | None
    checksum: int
    size: float
    cells: Any


def _tally(linker: Linker | None, most: float, pack: bool, units: Units) -> _Tally:
    batch = merge_alike(units)
    cells = batch.cells
    add = partial(group_sums, np.array([cells.count, cells.mass]).T)
    if batch.domains is batch.areas:
        sums = Sums.of([(cells.area, batch.areas)], add)
        sums = Sums(sums.labels * 2, sums.codes[[0, 0]], sums.values)
    else:
        sums = Sums.of([(cells.domain, batch.domains), (cells.area, batch.areas)], add)
    size = cells.table.size if cells.table.size <= most else np.inf
    kept = Packed.of(cells) if pack else cells if size < np.inf else None
    # A frame is held whole, and never read again.
    checksum = batch.checksum() if most < np.inf else 0
    return _Tally(sums, linker(batch) if linker else None, checksum, size, kept)


def _add_up(
    tallies: Iterable[_Tally], table: str, n_keys: int, room: float
) -> tuple[Sums, Array, int, list[Any] | None]:
    """Return the sums, the links, the checksum, and the cells unless they outgrow ``room``."""
    total, linked, checksum = RunningSums(table), np.zeros((n_keys, 3)), 0
    pieces: list[Any] = []
    for tally in tallies:
        numbers, checksum = total.add(tally.sums), checksum + tally.checksum
        if tally.links is not None:
            np.add.at(linked, *tally.links)
        room -= tally.size
        pieces = [*pieces, tally.cells.renumber(*numbers)] if tally.cells and room >= 0 else []
    sums, places = total.finish()
    return sums, linked, checksum, [piece.renumber(*places) for piece in pieces] or None


def _weights_from_census(sample: Sample, linked: Array, typical: float) -> tuple[Array, Array]:
    """Return each sampled unit's population weight, and flags of those for which it is certain.

    It is that of the census units with the same area and covariates, if they all agree.
    """
    size, mass, squares = linked.T
    weights = np.divide(mass, size, out=np.full(len(size), typical), where=size > 0)
    certain = (size > 0) & (np.abs(squares - mass * weights) <= 1e-12 * squares)
    if not certain.all():
        warn(
            f"The survey has no column for `pop_weights`, and the census does not tell the weight "
            f"of {count(int((~certain).sum()), 'sampled unit')}, in areas "
            f"{sample.areas_where(~certain)}. Their responses inform the model but do not stand in "
            "the census, and they have an average weight in the direct estimates and a relative "
            "poverty line. Add the column to the survey, and give `pop_weights` as its name.",
            DataWarning,
        )
    return weights, certain


def read_census(
    sample: Sample,
    source: Any,
    table: str,
    by: tuple[Any, ...],
    pop_weights: Any,
    coefficients: Array,
    progress: bool | None,
    extras: Sequence[Extra] = (),
) -> Census:
    """Read ``source`` once. ``table`` is ``"census"`` or ``"nonsample"``."""
    other = tuple(name for one in extras for name in one.columns)
    reader, source = _Reader.open(sample, source, table, pop_weights, by, other)
    reader, (own_place, sampled_places) = replace(reader, extras=extras), own_places(sample)
    rows = _extended(sample.rows, extras, sample.table, "data")
    survey = _Survey.read(sample, by, reader.weights)
    if survey.weights is None and table == "nonsample":
        raise DataError(
            "With nonsample=, the sampled units need population weights too. Give `pop_weights` "
            "as the name of a column of both tables, or pass census= instead."
        )
    weights = np.ones(len(sample.codes)) if survey.weights is None else survey.weights
    linker, link = None, np.zeros(len(weights), dtype=int)
    if table == "census":
        where = [own_place, own_place if survey.domain is None else survey.domain]
        own = [] if survey.weights is None else [weights]
        link, keys = pd.factorize(row_keys([*where, *own], design_keys(rows)))
        linker = Linker(sampled_places, survey.domains, pd.Index(keys), bool(own))
    room = np.inf if isinstance(source, pd.DataFrame) else MOST_NUMBERS_HELD
    share = room / source.npartitions if batches.is_dask(source) else room
    pack = room == np.inf and len(source) * (5 + rows.exog.shape[1]) > MOST_NUMBERS_HELD
    tallies = reader.scan(source, partial(_tally, linker, share, pack), progress)
    sums, linked, checksum, pieces = _add_up(tallies, table, link.max() + 1, room)

    (domains, places), (place_area, by_area) = sums.labels, _by_area(sample, sums)
    areas, area_size = by_area.labels[1], by_area.by(1)[:, 0]
    position = locate_areas(sample, areas, table)
    _question(sample, source, table, pop_weights, position, area_size)
    if table == "census":
        n = at_positions(sample.counts, position)
        require_population_covers_sample(areas, area_size, n, table)
    unit_domain, observed = place_sample(sample, reader, by_area, position)
    found = position if places is areas else find_labels(places, sampled_places)
    unit_place = inverse_positions(found, len(sampled_places))[own_place]
    sizes, mass = sums.by(0).T
    if table == "census":
        observed &= linked[link, 0] >= np.bincount(link)[link]
        if survey.weights is None:
            weights, certain = _weights_from_census(sample, linked[link], mass.sum() / sizes.sum())
            observed &= certain
        removed = np.flatnonzero(observed)
    else:
        removed = np.arange(0)
        sizes = sizes + np.bincount(unit_domain[observed], minlength=len(domains))
        mass = mass + np.bincount(unit_domain[observed], weights[observed], len(domains))
    listed = at_positions(area_size, inverse_positions(position, len(sample.areas)))
    counted = listed == np.bincount(sample.codes[removed], minlength=len(listed))
    own_cells = Cells.of(unit_domain, unit_place, -1, weights, rows)
    taken_out, sole_place = own_cells[removed], np.full(len(domains), -1)
    sole_place[sums.codes[0]] = sums.codes[1]
    sole_place[np.bincount(sums.codes[0]) > 1] = -1

    order = _order(coefficients, rows)
    blocking = Blocking.create(sizes, order)
    store: Store
    if pieces is None:
        reread = Rereader(reader, places, domains, checksum)
        store = SourceStore(source, reread, taken_out, blocking)
    elif pack:
        store = PackedStore(pieces + [Packed.of(taken_out)] * bool(len(removed)), blocking)
    else:
        store = MemoryStore(pieces + [taken_out] * bool(len(removed)), blocking)
    units = unit_domain, weights, own_cells.design, order, observed, counted[sample.codes]
    names = table, domains, places, position[place_area]
    return Census(*names, mass, sizes, sole_place, store, *units, int(sizes.sum()))


def _question(
    sample: Sample, source: Any, table: str, pop_weights: Any, position: Array, size: Array
) -> None:
    if pop_weights is None:
        remedy = "Repeat each row as often as {column!r} says, or pass pop_weights={column!r}"
        plausibility.warn_of_counted_cells(sample, source, table, position, size, remedy)
    plausibility.warn_if_survey(sample, position, size, table)


def _by_area(sample: Sample, sums: Sums) -> tuple[Array, Sums]:
    """Return each place's number among the population's areas, and the sums with those areas."""
    domains, places = sums.labels
    if places.nlevels == sample.areas.nlevels:
        return np.arange(len(places)), sums
    columns = [pd.Series(places.get_level_values(name)) for name in sample.design.area_columns]
    codes, areas = labels.code_areas(columns, sort=True)
    return codes, Sums(
        [domains, areas], np.array([sums.codes[0], codes[sums.codes[1]]]), sums.values
    )
