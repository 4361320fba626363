"""A census, reduced to a few stand-in units an area for a nonlinear mean.

An area's rate is Σ n·h(η + v)/Σ n, wanted at many effects v. The units are binned by their fitted
η, and each bin is replaced by the two points that share its first three moments (its Gauss rule).
That is exact for up to two distinct η in a bin, and otherwise within about 1e-6 of the rate.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from saeformula.engines.counts.families import Binomial, CountFamily
from saeformula.engines.counts.marginal import Cells
from saeformula.errors import DataError, DataWarning, first_few, warn
from saeformula.inputs import frames, labels
from saeformula.inputs.design import Design
from saeformula.inputs.sample import Sample
from saeformula.inputs.terms import complete_column
from saeformula.models.glmm.predictor import Estimation, RateTarget
from saeformula.models.shared.count_checks import is_fractional
from saeformula.numerics.arrays import Array, group_sums
from saeformula.population import means as population
from saeformula.population import plausibility
from saeformula.population.batches import LabelBook, add_rows, map_batches
from saeformula.progress import with_progress

_BIN_WIDTH = 0.25
# A key is area·_BINS + bin, with bin 0 at the far negative end of any η that exp can take.
_BINS = 2**13
_SURVEY_AS_CENSUS = (
    "`census` is exactly as large as the sample in every area, so the estimates are the sample's "
    "own rates, with no error. Pass the whole population, not the survey."
)


@dataclass(frozen=True)
class _Binner:
    """Sums n·(1, d, d², d³, x) by area and bin, with d the distance of η from the bin's edge."""

    design: Design
    family: CountFamily
    size_column: str | None
    weights: str | None
    table: str
    basis: Array
    beta: Array

    def _sizes(self, batch: pd.DataFrame) -> Array:
        counts = np.ones(len(batch))
        if self.weights is not None:
            counts = population.unit_counts(batch, self.weights, self.table)
        if self.size_column is None:
            return counts
        name = f"Column {self.size_column!r} of `{self.table}`"
        size = frames.as_numbers(complete_column(batch, self.size_column, self.table), name)
        bad = ~np.isfinite(size) | (size < 0)
        if isinstance(self.family, Binomial) and not bad.any():
            bad = is_fractional(size)
        if bad.any():
            raise DataError(
                f"{name} is no valid {self.family.size_meaning} in rows "
                f"{first_few(batch.index[bad])}. Correct the values, or round them."
            )
        return size * counts

    def __call__(self, batch: pd.DataFrame) -> tuple[pd.Index, Array, Array]:
        (codes, areas), rows = (
            self.design.areas(batch, self.table),
            self.design.rows(batch, self.table),
        )
        x = rows.exog @ self.basis
        bins, d = np.divmod(x @ self.beta + rows.offset, _BIN_WIDTH)
        wild = np.abs(bins) * _BIN_WIDTH > 300
        if wild.any():
            raise DataError(
                f"The rows {first_few(batch.index[wild])} of `{self.table}` have covariates far "
                "beyond the sample's. Check their units, and look for codes such as 9999."
            )
        cell, keys = pd.factorize(
            codes.astype(np.int64) * _BINS + bins.astype(np.int64) + _BINS // 2
        )
        values = (
            np.column_stack([np.ones(len(d)), d, d * d, d * d * d, x]) * self._sizes(batch)[:, None]
        )
        return areas, keys, group_sums(values, cell, len(keys))


def _stand_ins(binner: _Binner, codes: Array, bins: Array, sums: Array, n_areas: int) -> Cells:
    """Return the Gauss rule of each bin, weighted by its size."""
    size, means = sums[:, 0], sums[:, 1:] / sums[:, :1]
    mean, x = means[:, 0], means[:, 3:]
    variance = means[:, 1] - mean**2
    varied = variance > 1e-12
    variance = np.where(varied, variance, 1.0)
    lean = (means[:, 2] - 3 * mean * variance - mean**3) / variance
    root = np.sqrt(lean**2 + 4 * variance)
    steps = np.stack([lean - root, lean + root]) / 2 * varied
    upper_share = -steps[0] / root
    weight = (size * np.stack([1 - upper_share, upper_share])).ravel()
    offset = (bins * _BIN_WIDTH + mean + steps - x @ binner.beta).ravel()
    used = weight > 0
    source = np.tile(np.arange(len(size)), 2)[used]
    return Cells(binner.family, x[source], offset[used], weight[used], codes[source], n_areas)


def _read_cells(sample: Sample, binner: _Binner, source: Any) -> tuple[pd.Index, Cells]:
    design, table = sample.design, binner.table
    columns = [
        *design.area_columns,
        *design.columns,
        *filter(None, [binner.size_column, binner.weights]),
    ]
    area_book, key_book, sums = LabelBook(), LabelBook(), np.zeros((0, 4 + len(binner.beta)))
    parts = map_batches(binner, source, columns, table, population.text_columns(sample))
    for areas, keys, part in with_progress(parts, f"reading {table}"):
        keys = area_book.add(areas)[keys // _BINS] * _BINS + keys % _BINS
        sums = add_rows(sums, key_book.add(pd.Index(keys)), part)
    areas, filled = area_book.labels(table), sums[:, 0] > 0
    labels.warn_of_lookalikes(areas)
    order = labels.sort_order(areas)
    codes, bins = np.divmod(key_book.labels(table).to_numpy()[filled], _BINS)
    cells = _stand_ins(
        binner, np.argsort(order)[codes], bins - _BINS // 2, sums[filled], len(areas)
    )
    return areas[order], cells


def _less_sample(cells: Cells, sample: Cells, position: Array) -> Cells:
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


def _require_sample_within(rest: Cells, params: Array, areas: pd.Index) -> None:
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
    if not sample.design.area_columns:
        raise DataError(f"`{table}` needs an area column. Name it in the formula: 'y ~ x | area'.")
    size_column, params = sample.sources.get("size"), estimation.peak.params
    if "size" in sample.numbers and size_column is None:
        raise DataError(
            f"`size` was given as values, so it cannot be found in `{table}`. Give it as the name "
            "of a column that both tables have."
        )
    family = estimation.cells.family
    source, weights = population.with_weights(source, pop_weights, table)
    binner = _Binner(sample.design, family, size_column, weights, table, basis, params[0, :-1])
    areas, cells = _read_cells(sample, binner, source)
    position = population.locate_areas(sample, areas, table)
    n, size = estimation.area_size[position], np.bincount(cells.codes, cells.weight, len(areas))
    if size_column is None and weights is None:
        plausibility.warn_of_counted_cells(sample, source, table, position, size)
    if table == "nonsample":
        size = size + n
    else:
        if (size == n).all():
            warn(_SURVEY_AS_CENSUS, DataWarning)
        cells = _less_sample(cells, estimation.cells, position)
    size = np.round(size) if isinstance(family, Binomial) else size
    size = np.where(np.abs(size - n) < 1e-9 * n, n, size)
    population.require_population_covers_sample(areas, size, n, table)
    share = np.divide(1, size - n, out=np.zeros(len(n)), where=size > n)
    rest = replace(cells, weight=cells.weight * share[cells.codes])
    _require_sample_within(rest, params, areas)
    return areas, RateTarget(position, rest, size - n)
