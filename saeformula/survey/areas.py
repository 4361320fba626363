"""The sample and the population sizes of a design-based estimator."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from saeformula.errors import DataError, FormulaError, first_few
from saeformula.inputs import checks, labels
from saeformula.inputs.population import require_population_covers_sample
from saeformula.inputs.sample import Sample, sample_from_formula
from saeformula.numerics.arrays import Array
from saeformula.numerics.targets import at_positions


def read_survey(formula: str, data: Any, weights: Any, missing: str, popsize: Any = None) -> Sample:
    """Read ``"y | area"``. A ``popsize`` that names a column comes under the same row mask."""
    numbers = {"weights": weights, "popsize": popsize if isinstance(popsize, str) else None}
    sample = sample_from_formula(formula, data, level="unit", missing=missing, numbers=numbers)
    if sample.design.columns:
        raise FormulaError(
            "A design-based estimate takes no covariates. Write 'y | area', and join the "
            "covariates to the result."
        )
    if weights is not None:
        checks.positive(sample, "weights")
    return sample


def population_sizes(sample: Sample, popsize: Any) -> tuple[pd.Index, Array, Array]:
    """Return the population's sorted areas, their positions in the sample, and their sizes."""
    if isinstance(popsize, str):
        values = sample.numbers["popsize"]
        sizes = np.zeros(len(sample.areas))
        sizes[sample.codes] = values
        if (varies := sizes[sample.codes] != values).any():
            raise DataError(
                f"{sample.describe('popsize')} varies within areas {sample.areas_where(varies)}. "
                "Give each row its area's population size."
            )
        popsize = pd.Series(sizes, sample.areas)
    if not isinstance(popsize, pd.Series | dict):
        raise DataError("`popsize` must be a Series or dict by area, or a column of `data`.")
    popsize = pd.Series(popsize)
    if not popsize.index.is_unique:
        repeated = first_few(popsize.index[popsize.index.duplicated()].unique())
        raise DataError(f"`popsize` lists {repeated} twice. Give each area once.")
    areas = popsize.index[labels.sort_order(popsize.index)]
    position = labels.match_labels(areas, sample.areas, "popsize")
    absent = np.setdiff1d(np.arange(len(sample.areas)), position)
    if len(absent):
        listed = labels.with_near_matches(sample.areas[absent], areas[position < 0])
        raise DataError(f"`popsize` has no value for {listed}. Index it by area label.")
    sizes = labels.numbers_by_area(popsize, areas, "popsize")
    require_population_covers_sample(areas, sizes, at_positions(sample.counts, position), "popsize")
    return areas.set_names(sample.areas.names), position, sizes
