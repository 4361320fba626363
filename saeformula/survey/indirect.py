"""Indirect estimators without a model: post-stratified synthetic and sample-size-dependent."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from saeformula.errors import DataError, OptionError, first_few
from saeformula.inputs import frames, labels
from saeformula.numerics.arrays import Array
from saeformula.numerics.targets import at_positions
from saeformula.survey.areas import population_sizes, read_survey


def post_stratified(
    formula: str, data: Any, *, weights: Any, popsize: pd.DataFrame, missing: str = "drop"
) -> pd.Series:
    """Estimate area means as if each post-stratum had the same mean in every area.

    The estimate is Σ N_dg·Ŷ_g/N_g over N_d, where Ŷ_g is the Horvitz-Thompson total of
    post-stratum g (Rao and Molina 2015, chapter 3). It is biased if the assumption fails.

    Parameters
    ----------
    formula : str
        ``"y | stratum"``. The sample's areas play no part.
    data : table
        The sampled units.
    weights : str, array or Series
        Survey weights that sum to the population.
    popsize : DataFrame
        Population counts, with a row for every area of the population and a column for each
        post-stratum, such as ``pd.crosstab(census.area, census.stratum)``.
    missing : {"drop", "raise"}
        What to do with rows that have missing values. Dropping them warns.
    """
    if weights is None or not isinstance(popsize, pd.DataFrame):
        raise DataError("Give `weights`, and `popsize` as a frame of areas by post-strata.")
    sample = read_survey(formula, data, weights, missing)
    counts = np.column_stack(
        [
            frames.as_numbers(
                frames.get_column(popsize, name, "popsize"), f"Column {name!r} of `popsize`"
            )
            for name in popsize
        ]
    )
    if (bad := ~(np.isfinite(counts) & (counts >= 0)).all(axis=1) | ~counts.any(axis=1)).any():
        raise DataError(
            f"`popsize` is missing, negative or all zero for {first_few(popsize.index[bad])}. "
            "Give every area its counts."
        )
    strata, position, sizes = population_sizes(
        sample, pd.Series(counts.sum(0), popsize.columns)[counts.any(0)]
    )
    if (position < 0).any():
        raise DataError(
            f"The post-strata {first_few(strata[position < 0])} have no sampled unit. Merge them "
            "with others; if they are not post-strata, move them to the index of `popsize`."
        )
    means = np.bincount(sample.codes, sample.numbers["weights"] * sample.endog)[position] / sizes
    estimates = counts[:, popsize.columns.get_indexer(strata)] @ means / counts.sum(axis=1)
    result = pd.Series(estimates, popsize.index, name="synthetic")
    return result.iloc[labels.sort_order(result.index)]


def composite(
    direct: Array, synthetic: Array, coverage: Array, delta: float
) -> tuple[Array, Array]:
    """Return the composite and its weight on ``direct``, given ``coverage`` = Σw/N."""
    if not delta > 0:
        raise OptionError(f"delta must be positive, not {delta!r}. The usual choice is 1.")
    weight = np.minimum(coverage / delta, 1.0)
    return np.where(weight > 0, weight * direct + (1 - weight) * synthetic, synthetic), weight


def sample_size_dependent(
    formula: str,
    data: Any,
    *,
    weights: Any,
    popsize: Any,
    synthetic: Any,
    delta: float = 1.0,
    missing: str = "drop",
) -> pd.DataFrame:
    """Mix the Horvitz-Thompson mean with a synthetic estimate where the sample falls short.

    The weight on the direct estimate is min(1, Σw/(δN)) (Drew, Singh and Choudhry 1982).

    Parameters
    ----------
    formula : str
        ``"y | area"``.
    data : table
        The sampled units.
    weights : str, array or Series
        Survey weights that sum to the population.
    popsize : Series, dict or str
        The population size by area, or a column of ``data``.
    synthetic : Series
        The synthetic estimates by area, as from `post_stratified`.
    delta : float
        Larger values borrow more.
    missing : {"drop", "raise"}
        What to do with rows that have missing values. Dropping them warns.

    Returns
    -------
    DataFrame
        By area: ``direct synthetic weight estimate``.
    """
    if weights is None:
        raise DataError("Give `weights`: survey weights that sum to the population.")
    sample = read_survey(formula, data, weights, missing, popsize)
    areas, position, sizes = population_sizes(sample, popsize)
    unit_weights = sample.numbers["weights"]
    totals = np.bincount(sample.codes, unit_weights * sample.endog)
    direct = at_positions(totals, position, np.nan) / sizes
    coverage = at_positions(np.bincount(sample.codes, unit_weights), position) / sizes
    borrowed = labels.numbers_by_area(synthetic, areas, "synthetic")
    estimate, weight = composite(direct, borrowed, coverage, delta)
    columns = {"direct": direct, "synthetic": borrowed, "weight": weight, "estimate": estimate}
    return pd.DataFrame(columns, index=areas)
