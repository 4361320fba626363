"""A census, reduced to a few stand-in units an area for a nonlinear mean.

An area's rate is Σ n·h(η + v)/Σ n, wanted at many effects v. The units are binned by their fitted
η, and each bin is replaced by the two points that share its first three moments (its Gauss rule).
That is exact for up to two distinct η in a bin, and otherwise within about 1e-6 of the rate.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from saeformula.engines.counts.families import Binomial, CountFamily
from saeformula.engines.counts.marginal import CountRows
from saeformula.errors import DataError, DataWarning, first_few, warn
from saeformula.inputs.sample import Sample
from saeformula.models.glmm.predictor import Estimation, RateTarget
from saeformula.models.shared.count_census import BIN_WIDTH, SizeColumns, bin_predictors
from saeformula.numerics.arrays import Array, group_sums
from saeformula.numerics.quadrature import two_point_rule
from saeformula.population import plausibility
from saeformula.population.means import locate_areas, require_population_covers_sample
from saeformula.population.reducer import Sums, UnitReader, Units, reduce_units

_SURVEY_AS_CENSUS = (
    "`census` is exactly as large as the sample in every area, so the estimates are the sample's "
    "own rates, with no error. Pass the whole population, not the survey."
)


@dataclass(frozen=True)
class _Binner:
    """Sums n·(1, d, d², d³, x) by area and bin, with d the distance of η from the bin's edge."""

    family: CountFamily
    sizes: SizeColumns
    table: str
    basis: Array
    beta: Array

    def __call__(self, units: Units) -> Sums:
        batch, rows = units.frame, units.rows
        x = rows.exog @ self.basis
        bins, d = bin_predictors(x @ self.beta + rows.offset, batch, self.table)
        size = self.sizes.read(batch, self.table, self.family) * units.weights
        values = np.column_stack([np.ones(len(d)), d, d * d, d * d * d, x]) * size[:, None]
        return Sums.of([units.area, pd.Index(bins).factorize()], partial(group_sums, values))


def _stand_ins(binner: _Binner, codes: Array, bins: Array, sums: Array, n_areas: int) -> CountRows:
    """Return the Gauss rule of each bin, weighted by its size."""
    size, means = sums[:, 0], sums[:, 1:] / sums[:, :1]
    (points, shares), x = two_point_rule(means[:, :3]), means[:, 3:]
    weight, offset = (size * shares).ravel(), (bins * BIN_WIDTH + points - x @ binner.beta).ravel()
    used = weight > 0
    source = np.tile(np.arange(len(size)), 2)[used]
    return CountRows(binner.family, x[source], offset[used], weight[used], codes[source], n_areas)


def _less_sample(cells: CountRows, sample: CountRows, position: Array) -> CountRows:
    """Take the sampled rows out of a census, by giving them negative weights."""
    owner = np.full(sample.n_areas, -1)
    owner[position[position >= 0]] = np.flatnonzero(position >= 0)
    rows = owner[sample.codes] >= 0
    return replace(
        cells,
        x=np.concatenate([cells.x, sample.x[rows]]),
        offset=np.concatenate([cells.offset, sample.offset[rows]]),
        weight=np.concatenate([cells.weight, -sample.weight[rows]]),
        codes=np.concatenate([cells.codes, owner[sample.codes[rows]]]),
    )


def _require_sample_within(rest: CountRows, params: Array, areas: pd.Index) -> None:
    """Refuse a census that, less its sample, has a rate outside the range."""
    effects = np.sqrt(params[0, -1]) * np.tile([-2.0, 0.0, 2.0], (rest.n_areas, 1, 1))
    rate, whole = (
        cells.total(rest.family.mean, rest.eta(params), effects)
        for cells in (rest, replace(rest, weight=np.abs(rest.weight)))
    )
    beyond = (np.abs(rate - np.clip(rate, *rest.family.support)) > 1e-5 * whole).any(axis=(1, 2))
    if beyond.any():
        raise DataError(
            f"`census` cannot hold the sampled units of {first_few(areas[beyond])}: their "
            "covariates differ too much between the tables. Measure them alike, or pass the other "
            "units as nonsample=."
        )


def read_census(
    sample: Sample, estimation: Estimation, basis: Array, source: Any, table: str, pop_weights: Any
) -> tuple[pd.Index, RateTarget]:
    """Return the areas of a ``census`` or ``nonsample`` table, and their finite populations."""
    sizes, params = SizeColumns.find(sample, source, table, pop_weights), estimation.peak.params
    family = estimation.cells.family
    reader, source = UnitReader.open(sample, source, table, pop_weights, other=sizes.columns)
    binner = _Binner(family, sizes, table, basis, params[0, :-1])
    sums = reduce_units(reader, source, binner)
    (areas, bins), filled = sums.labels, sums.values[:, 0] > 0
    area, place = sums.codes[:, filled]
    cells = _stand_ins(binner, area, bins.to_numpy()[place], sums.values[filled], len(areas))
    position = locate_areas(sample, areas, table)
    n, size = estimation.area_size[position], np.bincount(cells.codes, cells.weight, len(areas))
    if not sizes.columns and pop_weights is None:
        plausibility.warn_of_counted_cells(sample, source, table, position, size)
    if table == "nonsample":
        size = size + n
    else:
        if (size == n).all():
            warn(_SURVEY_AS_CENSUS, DataWarning)
        cells = _less_sample(cells, estimation.cells, position)
    size = np.round(size) if isinstance(family, Binomial) else size
    size = np.where(np.abs(size - n) < 1e-9 * n, n, size)
    require_population_covers_sample(areas, size, n, table)
    share = np.divide(1, size - n, out=np.zeros(len(n)), where=size > n)
    rest = replace(cells, weight=cells.weight * share[cells.codes])
    _require_sample_within(rest, params, areas)
    return areas, RateTarget(position, rest, size - n)
