"""Reading the sizes and linear predictors of a population of counts."""

from __future__ import annotations

import numpy as np
import pandas as pd

from saeformula.engines.counts.families import Binomial, CountFamily
from saeformula.errors import DataError, first_few
from saeformula.inputs import frames
from saeformula.inputs.formula import parse_formula, successes_and_failures
from saeformula.inputs.sample import Sample
from saeformula.inputs.terms import complete_column
from saeformula.models.shared.count_checks import is_fractional
from saeformula.numerics.arrays import Array

BIN_WIDTH = 0.25
VARYING_COVARIATES = (
    "The covariates vary within areas, and the rate at their mean is not the mean rate. Pass the "
    "units, or groups of like units, as census=."
)


def find_size_column(sample: Sample, table: str) -> str | None:
    """Return the column that holds the rows' sizes. After ``cbind`` a row is one trial."""
    if not sample.design.area_columns:
        raise DataError(f"`{table}` needs an area column. Name it in the formula: 'y ~ x | area'.")
    paired = sample.formula and successes_and_failures(parse_formula(sample.formula).response)
    if "size" in sample.numbers and "size" not in sample.sources and not paired:
        raise DataError(
            f"`size` was given as values, so it cannot be found in `{table}`. Give it as the name "
            "of a column that both tables have."
        )
    return sample.sources.get("size")


def read_sizes(batch: pd.DataFrame, column: str | None, table: str, family: CountFamily) -> Array:
    """Return each row's exposure or trials."""
    if column is None:
        return np.ones(len(batch))
    name = f"Column {column!r} of `{table}`"
    size = frames.as_numbers(complete_column(batch, column, table), name)
    bad = ~np.isfinite(size) | (size < 0)
    if isinstance(family, Binomial) and not bad.any():
        bad = is_fractional(size)
    if bad.any():
        raise DataError(
            f"{name} is no valid {family.size_meaning} in rows "
            f"{first_few(batch.index[bad])}. Correct the values, or round them."
        )
    return size


def bin_predictors(eta: Array, batch: pd.DataFrame, table: str) -> tuple[Array, Array]:
    """Return each linear predictor's bin, and its distance from the bin's lower edge."""
    if (wild := np.abs(eta) > 300).any():
        raise DataError(
            f"The rows {first_few(batch.index[wild])} of `{table}` have covariates far "
            "beyond the sample's. Check their units, and look for codes such as 9999."
        )
    return np.divmod(eta, BIN_WIDTH)
