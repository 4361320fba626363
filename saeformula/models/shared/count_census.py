"""Reading the sizes and linear predictors of a population of counts."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from saeformula.engines.counts.families import Binomial, CountFamily
from saeformula.errors import DataError, DataWarning, first_few, warn
from saeformula.inputs import frames
from saeformula.inputs.sample import Sample
from saeformula.inputs.terms import FormulaTerms, complete_column
from saeformula.models.shared.count_checks import is_fractional
from saeformula.numerics.arrays import Array
from saeformula.population import batches

BIN_WIDTH = 0.25
VARYING_COVARIATES = (
    "The covariates vary within areas, and the rate at their mean is not the mean rate. Pass the "
    "units, or groups of like units, as census=."
)


@dataclass(frozen=True)
class SizeColumns:
    """The ``columns`` of a population that give its rows' sizes: one, or those of ``trials``."""

    columns: tuple[Any, ...] = ()
    trials: FormulaTerms | None = None

    @classmethod
    def find(cls, sample: Sample, source: Any, table: str, pop_weights: Any) -> SizeColumns:
        """Look for the sizes under the sample's own names. Without any, a row has the size 1."""
        if not sample.design.area_columns:
            raise DataError(
                f"`{table}` needs an area column. Name it in the formula: 'y ~ x | area'."
            )
        if (trials := sample.trials) is not None:
            if set(trials.columns) <= set(batches.column_names(source, table)):
                return cls(tuple(trials.columns), trials)
            if pop_weights is None and np.nanmax(sample.numbers["size"]) > 1:
                warn(
                    f"`{table}` does not have all of {first_few(trials.columns)}, so each of its "
                    "rows is taken for one trial. If they are groups, give their sizes as "
                    "`pop_weights`.",
                    DataWarning,
                )
        elif "size" in sample.numbers and "size" not in sample.sources:
            raise DataError(
                f"`size` was given as values, so it cannot be found in `{table}`. Give it as the "
                "name of a column that both tables have."
            )
        return cls((sample.sources["size"],) if "size" in sample.sources else ())

    def read(self, batch: pd.DataFrame, table: str, family: CountFamily) -> Array:
        """Return each row's exposure or trials."""
        if not self.columns:
            return np.ones(len(batch))
        name = f"Column {first_few(self.columns)} of `{table}`"
        columns = {own: complete_column(batch, own, table) for own in self.columns}
        if self.trials is None:
            size = frames.as_numbers(columns[self.columns[0]], name)
        else:
            size = self.trials.matrix(columns, table, len(batch))[:, 0]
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
