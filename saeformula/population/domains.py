"""Reporting by domains that are not the model's areas: what every unit-level model needs for it.

In each function ``sums`` has the domains on its first axis, the areas on its second, and the
units' number as its first value.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from saeformula.errors import DataError, DataWarning, OptionError, count, first_few, warn
from saeformula.inputs import frames, labels
from saeformula.inputs.sample import Sample
from saeformula.numerics.arrays import Array
from saeformula.numerics.targets import Rows, at_positions, inverse_positions
from saeformula.population import plausibility
from saeformula.population.means import locate_areas
from saeformula.population.reducer import Sums, UnitReader, read_labels


def read_by(by: Any, table: str | None) -> tuple[Any, ...]:
    """Return the columns that ``by`` names, for the population given as ``table``."""
    columns = () if by is None else tuple(by) if isinstance(by, list | tuple) else (by,)
    if columns and (table in (None, "means") or not all(isinstance(name, str) for name in columns)):
        raise OptionError(
            "`by` names one or more columns of `census` or `nonsample`. To average the areas' "
            "estimates over regions, use aggregate()."
        )
    return columns


def question_census(
    sample: Sample, reader: UnitReader, source: Any, sums: Sums, width: int | None
) -> Array:
    """Check a population by area, and return its areas' positions in the sample.

    The last ``width`` values are sums of design rows. ``None`` means that rows have sizes of their
    own, so that their number says nothing.
    """
    areas, totals, table = sums.labels[1], sums.by(1), reader.table
    position, size = locate_areas(sample, areas, table), totals[:, 0]
    if width is None:
        return position
    filled = size > 0
    means = Rows.split(
        totals[:, -width:] / np.where(filled, size, 1)[:, None], sample.rows.exog.shape[1]
    )
    plausibility.check_means(sample, areas[filled], position[filled], means[filled], table)
    if reader.weights is None:
        plausibility.warn_of_counted_cells(sample, source, table, position, size)
    plausibility.warn_if_survey(sample, position, size, table, means)
    return position


def domain_of_each_area(sums: Sums) -> Array | None:
    """Return each area's domain, unless an area lies in several."""
    only = np.zeros(len(sums.labels[1]), dtype=np.intp)
    only[sums.codes[1]] = sums.codes[0]
    return only if (only[sums.codes[1]] == sums.codes[0]).all() else None


def place_sample(
    sample: Sample, reader: UnitReader, sums: Sums, position: Array
) -> tuple[Array, Array]:
    """Return each sampled unit's domain, or -1, and flags of those that the population holds."""
    area, table = inverse_positions(position, len(sample.areas))[sample.codes], sample.table
    domains, only = sums.labels[0], domain_of_each_area(sums)
    if (
        table is not None
        and reader.by
        and all(frames.has_column(table, name) for name in reader.by)
    ):
        codes, own = read_labels(table, reader.by, "data")
        places = inverse_positions(labels.match_labels(domains, own, reader.table), len(own))
        if (places < 0).any():
            warn(
                f"`{reader.table}` lacks {count(int((places < 0).sum()), 'sampled value')} of "
                f"{first_few(reader.by)}: {labels.with_near_matches(own[places < 0], domains)}. "
                "They get no estimate. Check the labels if they should be there.",
                DataWarning,
            )
        domain = places[codes]
    elif only is None and reader.table == "nonsample":
        raise DataError(
            f"{first_few(reader.by)} cuts across areas, and the survey does not have it, so its "
            "units cannot be placed. Add the column to the survey, or pass census= instead."
        )
    else:
        domain = np.full(len(area), -1) if only is None else at_positions(only, area, -1)
    if reader.table == "census":
        return domain, (area >= 0) & (domain >= 0)
    # An area that was counted in full has no rows in a nonsample, but belongs to its domains.
    if reader.by and (lost := (area < 0) & (domain < 0)).any():
        warn(
            f"`nonsample` has no rows for {sample.areas_where(lost)}, and the survey does not "
            f"place their units by {first_few(reader.by)}, so no estimate includes them. Add the "
            "column to the survey, or pass census= instead.",
            DataWarning,
        )
    return domain, domain >= 0
