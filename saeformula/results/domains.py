"""``get_prediction(by=...)`` for the models whose estimates are linear in one area effect."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import sparse

from saeformula.inputs.sample import Sample
from saeformula.numerics.arrays import Array, group_sums
from saeformula.numerics.targets import inverse_positions
from saeformula.population.domains import place_sample, question_census
from saeformula.population.means import require_population_covers_sample
from saeformula.population.reducer import Sums, UnitReader, Units, reduce_units
from saeformula.report.layout import Layout
from saeformula.uncertainty.domains import DomainParts


def _design_sums(units: Units) -> Sums:
    def add(cell: Array, size: int) -> Array:
        table = np.column_stack([np.ones(len(cell)), units.rows.table()])
        return group_sums(table * units.weights[:, None], cell, size)

    return Sums.of([units.domain, units.area], add)


def read_domains(
    sample: Sample, table: str, source: Any, weights: Any, by: tuple[Any, ...]
) -> tuple[UnitReader, Any, Sums]:
    """Return the reader, its source, and the units' number and design sums by domain and area."""
    reader, source = UnitReader.open(sample, source, table, weights, by)
    return reader, source, reduce_units(reader, source, _design_sums)


def domain_parts(
    sample: Sample, reader: UnitReader, source: Any, sums: Sums, *, is_finite: bool
) -> tuple[DomainParts, Layout]:
    """Split each domain by area. If it ``is_finite``, its units' own errors count in its mean.

    Then an unweighted sample also stands in it with its own responses.
    """
    domains, table = sums.labels[0], reader.table
    position = question_census(sample, reader, source, sums, sums.values.shape[1] - 1)
    domain, seen = place_sample(sample, reader, sums, position)
    weights, placed = sample.numbers.get("weights"), domain >= 0
    is_observed = is_finite and weights is None
    position = np.append(position, np.setdiff1d(sample.codes[seen], position))
    area = inverse_positions(position, len(sample.areas))[sample.codes[seen]]
    n = np.bincount(domain[seen], minlength=len(domains))
    size = sums.by(0)[:, 0] + n * (table == "nonsample")
    require_population_covers_sample(domains, size * (1 + 1e-9), n, table)
    # The sampled units leave a census if they are observed, and join a nonsample if they are not.
    sign = (table == "nonsample") - 1.0 * is_observed
    own = sign * np.column_stack([np.ones(len(area)), sample.rows[seen].table()])
    places = np.append(sums.codes[0], domain[seen]), np.append(sums.codes[1], area)
    columns = [
        sparse.csr_array((np.append(a, b) / size[places[0]], places), (len(domains), len(position)))
        for a, b in zip(sums.values.T, own.T, strict=True)
    ]
    shares = columns[0].tocoo()
    if (short := shares.data < -1e-9).any():
        cell = shares.row[short], shares.col[short]
        held = np.asarray(
            sparse.csr_array((sums.values[:, 0], tuple(sums.codes)), shares.shape)[cell]
        )
        require_population_covers_sample(
            domains[cell[0]], held, held - shares.data[short] * size[cell[0]], table
        )
    kept = shares.data > 1e-9 / size[shares.row]
    places, share = (shares.row[kept], shares.col[kept]), shares.data[kept]
    rest, noise = (
        sparse.csr_array((v, places), shares.shape)
        for v in (share, is_finite * share / size[places[0]])
    )
    known = np.bincount(domain[seen], sample.endog[seen], len(domains)) / size * is_observed
    w, y = (np.ones(len(domain)) if weights is None else weights)[placed], sample.endog[placed]
    totals = np.bincount(domain[placed], w, len(domains))
    totals = np.where(totals > 0, totals, np.nan)
    direct = np.bincount(domain[placed], w * y, len(domains)) / totals
    counts = np.bincount(domain[placed], minlength=len(domains))
    pooled = ((y - direct[domain[placed]]) ** 2).sum() / max(len(y) - np.count_nonzero(counts), 1)
    variance = (
        pooled * np.bincount(domain[placed], w**2, len(domains)) / totals**2 * rest.sum(axis=1)
    )
    parts = DomainParts(
        position, rest, noise, columns[1:], sample.rows.exog.shape[1], known, direct, variance
    )
    return parts, Layout(domains, counts, counts > 0)
