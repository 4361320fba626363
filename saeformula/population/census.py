"""A census, or the units outside the sample, joined to the survey."""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from saeformula.errors import DataError, DataWarning, count, first_few, warn
from saeformula.inputs import frames, labels
from saeformula.inputs.sample import Sample, row_argument
from saeformula.numerics.arrays import Array
from saeformula.numerics.targets import at_positions
from saeformula.population import batches, plausibility
from saeformula.population import means as population
from saeformula.population.batches import LabelBook, add_rows
from saeformula.population.cells import Cells, distinct, row_keys
from saeformula.population.linking import Linker, Reader, design_keys, read_domains, read_weights
from saeformula.population.stores import Blocking, MemoryStore, Rereader, SourceStore, Store
from saeformula.progress import with_progress

# A file or a Dask DataFrame whose cells take more numbers than this is not kept in memory.
MOST_NUMBERS_HELD = 2**24


@dataclass(frozen=True)
class Census:
    """The population of D domains, whose units lie in M areas.

    Attributes
    ----------
    position : (M,) int
        Each area's position among the sample's, or -1.
    mass : (D,)
        The total weight of each domain, with its observed units.
    store : Store
        The units that are not observed.
    unit_domain, unit_weight : (N,)
        The domain (-1 if none) and the population weight of each sampled unit.
    observed : (N,) bool
        The sampled units that count in their domain with their own response.
    n_units : int or None
        The number of units; ``None`` if they only give the covariates of an endless population.
    """

    domains: pd.Index
    position: Array
    mass: Array
    store: Store
    unit_domain: Array
    unit_weight: Array
    observed: Array
    n_units: int | None


def own_census(sample: Sample, coefficients: Array) -> Census:
    """Return endless populations with the covariates of each area's sampled units."""
    codes, ones = sample.codes, np.ones(len(sample.codes))
    cells = Cells.of(codes, codes, 1, ones, sample.rows)
    store = MemoryStore([cells], Blocking.create(sample.counts, coefficients))
    position = np.arange(len(sample.areas))
    return Census(sample.areas, position, sample.counts, store, codes, ones, ones < 0, None)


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
        return cls(
            read_weights(table, weights, "data") if has_weights else None,
            *(read_domains(table, by, "data") if has_domains else (None, None)),
        )


@dataclass(frozen=True)
class _Tally:
    """What one batch adds. ``pairs`` holds each area, domain, count and mass that it has."""

    areas: pd.Index
    domains: pd.Index
    pairs: tuple[Array, Array, Array, Array]
    links: tuple[Array, Array] | None
    checksum: int
    cells: Cells | None


def _tally(reader: Reader, linker: Linker | None, most: float, frame: pd.DataFrame) -> _Tally:
    batch = reader(frame)
    cells = batch.cells
    area, domain = cells.area, cells.domain
    codes, first = distinct(domain * len(batch.areas) + area)
    sums = np.bincount(codes, cells.count), np.bincount(codes, cells.mass)
    return _Tally(
        batch.areas,
        batch.domains,
        (area[first], domain[first], *sums),
        linker(batch) if linker else None,
        batch.checksum,
        cells if cells.table.size <= most else None,
    )


@dataclass
class _Totals:
    """The sum of the tallies. ``pieces`` becomes ``None`` once they outgrow ``room``."""

    room: float
    linked: Array
    areas: LabelBook = field(default_factory=LabelBook)
    domains: LabelBook = field(default_factory=LabelBook)
    by_area: Array = field(default_factory=lambda: np.zeros(0))
    by_domain: Array = field(default_factory=lambda: np.zeros((0, 2)))
    pairs: Array = field(default_factory=lambda: np.zeros(0, dtype=np.int64))
    checksum: int = 0
    pieces: list[Cells] | None = field(default_factory=list)

    def add(self, tally: _Tally) -> None:
        areas, domains = self.areas.add(tally.areas), self.domains.add(tally.domains)
        area, domain, size, mass = tally.pairs
        self.by_area = add_rows(self.by_area, areas, np.bincount(area, size))
        sums = np.column_stack([np.bincount(domain, size), np.bincount(domain, mass)])
        self.by_domain = add_rows(self.by_domain, domains, sums)
        self.pairs = np.union1d(self.pairs, (areas[area].astype(np.int64) << 32) + domains[domain])
        self.checksum += tally.checksum
        if tally.links is not None:
            np.add.at(self.linked, *tally.links)
        self.room -= np.inf if tally.cells is None else tally.cells.table.size
        if self.pieces is None or tally.cells is None or self.room < 0:
            self.pieces = None
        else:
            self.pieces.append(tally.cells.renumber(domains, areas))

    def only_domain(self) -> Array | None:
        """Return the domain of each area, or ``None`` if an area lies in several."""
        return self.pairs & (2**32 - 1) if len(self.pairs) == len(self.by_area) else None


def _in_order(book: LabelBook, table: str) -> tuple[pd.Index, Array, Array]:
    """Return the sorted labels, their old numbers, and the new number of each old one."""
    found = book.labels(table)
    order = labels.sort_order(found)
    return found[order], order, np.argsort(order)


def _with_weights(sample: Sample, source: Any, table: str, weights: Any) -> tuple[Any, Any]:
    """Return the source and the name of its column of weights, adding one for an array."""
    named = weights is None or isinstance(weights, str)
    if not (batches.is_path(source) or batches.is_dask(source)):
        source = frames.as_frame(source, table)
        if not named:
            column = row_argument(weights, source, "pop_weights").to_numpy()
            # Under its own name the survey's units find their weights in the survey too.
            for name in (
                () if sample.table is None else source.columns.intersection(sample.table.columns)
            ):
                if np.array_equal(source[name].to_numpy(), column):
                    return source, name
            return source.assign(_pop_weights_=column), "_pop_weights_"
    elif not named:
        raise DataError(f"`{table}` is read in batches, so `pop_weights` must name a column of it.")
    return Path(source).expanduser().absolute() if batches.is_path(source) else source, weights


def _weights_from_census(sample: Sample, totals: _Totals, link: Array) -> tuple[Array, Array]:
    """Return each sampled unit's population weight, and flags of those for which it is certain.

    It is that of the census units with the same area and covariates, if they all agree.
    """
    size, mass, squares = totals.linked[link].T
    typical = totals.by_domain[:, 1].sum() / totals.by_domain[:, 0].sum()
    weights = np.divide(mass, size, out=np.full(len(link), typical), where=size > 0)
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
) -> Census:
    """Read ``source`` once. ``table`` is ``"census"`` or ``"nonsample"``."""
    source, pop_weights = _with_weights(sample, source, table, pop_weights)
    survey = _Survey.read(sample, by, pop_weights)
    if survey.weights is None and table == "nonsample":
        raise DataError(
            "With nonsample=, the sampled units need population weights too. Give `pop_weights` "
            "as the name of a column of both tables, or pass census= instead."
        )
    text = population.text_columns(sample)
    if survey.domains is not None:
        text += population.text_levels(survey.domains)
    reader = Reader(sample.design, table, by, pop_weights, tuple(text))

    weights = np.ones(len(sample.codes)) if survey.weights is None else survey.weights
    linker, link = None, np.zeros(len(weights), dtype=int)
    if table == "census":
        places = [sample.codes, sample.codes if survey.domain is None else survey.domain]
        own = [] if survey.weights is None else [weights]
        link, keys = pd.factorize(row_keys([*places, *own], design_keys(sample.rows)))
        linker = Linker(sample.areas, survey.domains, pd.Index(keys), bool(own))
    room = np.inf if isinstance(source, pd.DataFrame) else MOST_NUMBERS_HELD
    share = room / source.npartitions if batches.is_dask(source) else room
    totals = _Totals(room, np.zeros((link.max() + 1, 3)))
    task = partial(_tally, reader, linker, share)
    tallies = batches.map_batches(task, source, reader.columns, table, reader.text)
    for tally in with_progress(tallies, f"reading {table}", progress):
        totals.add(tally)

    areas, area_order, area_number = _in_order(totals.areas, table)
    domains, domain_order, domain_number = _in_order(totals.domains, table)
    labels.warn_of_lookalikes(domains)
    position = population.locate_areas(sample, areas, table)
    _question(sample, source, table, pop_weights, position, totals.by_area[area_order])
    if table == "census":
        n = at_positions(sample.counts, position)
        population.require_population_covers_sample(areas, totals.by_area[area_order], n, table)
    unit_area = _inverse(position, len(sample.areas))[sample.codes]
    only = totals.only_domain()
    only = None if only is None else domain_number[only[area_order]]
    unit_domain = _unit_domains(survey, unit_area, only, domains, reader)

    observed = (unit_area >= 0) & (unit_domain >= 0)
    sizes, mass = totals.by_domain[domain_order].T
    if table == "census":
        observed &= totals.linked[link, 0] >= np.bincount(link)[link]
        if survey.weights is None:
            weights, certain = _weights_from_census(sample, totals, link)
            observed &= certain
        removed = np.flatnonzero(observed)
    else:
        removed = np.arange(0)
        sizes = sizes + np.bincount(unit_domain[observed], minlength=len(domains))
        mass = mass + np.bincount(unit_domain[observed], weights[observed], len(domains))
    taken_out = Cells.of(unit_domain, unit_area, -1, weights, sample.rows)[removed]

    blocking = Blocking.create(sizes, coefficients)
    store: Store
    if totals.pieces is None:
        reread = Rereader(reader, areas, domains, totals.checksum)
        store = SourceStore(source, reread, taken_out, blocking)
    else:
        pieces = [piece.renumber(domain_number, area_number) for piece in totals.pieces]
        store = MemoryStore(pieces + [taken_out] * bool(len(removed)), blocking)
    return Census(domains, position, mass, store, unit_domain, weights, observed, int(sizes.sum()))


def _question(
    sample: Sample, source: Any, table: str, pop_weights: Any, position: Array, size: Array
) -> None:
    if pop_weights is None:
        remedy = "Repeat each row as often as {column!r} says, or pass pop_weights={column!r}"
        plausibility.warn_of_counted_cells(sample, source, table, position, size, remedy)
    plausibility.warn_if_survey(sample, position, size, table)


def _inverse(position: Array, size: int) -> Array:
    """Return where each of ``size`` numbers stands in ``position``, or -1."""
    places = np.full(size, -1)
    places[position[position >= 0]] = np.flatnonzero(position >= 0)
    return places


def _unit_domains(
    survey: _Survey, unit_area: Array, only: Array | None, domains: pd.Index, reader: Reader
) -> Array:
    """Return each sampled unit's domain: from the survey's column, or else from its area."""
    if survey.domains is not None:
        places = _inverse(
            labels.match_labels(domains, survey.domains, reader.table), len(survey.domains)
        )
        if (places < 0).any():
            warn(
                f"`{reader.table}` lacks {count(int((places < 0).sum()), 'sampled value')} of "
                f"{first_few(reader.by)}: "
                f"{labels.with_near_matches(survey.domains[places < 0], domains)}. They get no "
                "estimate. Check the labels if they should be there.",
                DataWarning,
            )
        return places[survey.domain]
    if only is not None:
        return at_positions(only, unit_area, -1)
    if reader.table == "nonsample":
        raise DataError(
            f"{first_few(reader.by)} cuts across areas, and the survey does not have it, so its "
            "units cannot be placed. Add the column to the survey, or pass census= instead."
        )
    return np.full(len(unit_area), -1)
