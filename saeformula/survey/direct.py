"""Direct estimates of area means, and their design-based variances."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from saeformula.errors import DataError, DataWarning, OptionError, choose, count, first_few, warn
from saeformula.inputs.sample import Sample
from saeformula.numerics.arrays import Array
from saeformula.numerics.targets import at_positions
from saeformula.survey.areas import carry_dropped_weights, population_sizes, read_survey
from saeformula.survey.plausibility import question_range, question_sizes


@dataclass(frozen=True)
class DirectEstimates:
    """Means and variances (m,), and each variance per unit of the response's variance."""

    means: Array
    variances: Array
    design_factor: Array


def estimate_means(
    sample: Sample, popsize: Any, hajek: bool, replace: bool
) -> tuple[pd.Index, Array, DirectEstimates]:
    """Return the areas to report, their positions in the sample, and the sample's estimates."""
    areas, position, sizes = sample.areas, np.arange(len(sample.areas)), None
    if popsize is not None:
        areas, position, all_sizes = population_sizes(sample, popsize)
        sizes = np.empty(len(sample.areas))
        sizes[position[position >= 0]] = all_sizes[position >= 0]
    found = _estimate(sample, sizes, hajek, replace)
    if popsize is not None:
        question_sizes(sample, position, all_sizes, hajek)
        question_range(sample, sample.areas, found.means)
    return areas, position, found


def _estimate(sample: Sample, sizes: Array | None, hajek: bool, replace: bool) -> DirectEstimates:
    """A variance that needs two units is NaN with one."""
    y, codes, n = sample.endog, sample.codes, sample.counts

    def total(values: Array) -> Array:
        return np.bincount(codes, values)

    weights = sample.numbers.get("weights")
    if weights is None:
        hajek, weights = True, np.ones(len(y)) if sizes is None else (sizes / n)[codes]
    divisor = total(weights) if hajek or sizes is None else sizes
    shares = weights / divisor[codes]
    means = total(shares * y)
    unsampled_part = np.ones(len(y)) if replace or sizes is None else 1 - 1 / weights
    if (unsampled_part < 0).any():
        raise DataError(
            f"{sample.describe('weights')} is below 1 in areas "
            f"{sample.areas_where(unsampled_part < 0)}, so it is no inverse of an inclusion "
            "probability. Rescale the weights to sum to the population, or leave out `popsize`."
        )
    if sizes is not None:
        # Weights of 1 claim a full count, and the population size has the last word on that.
        claimed = (total(unsampled_part) == 0)[codes]
        unsampled_part = np.where(claimed, (1 - n / sizes)[codes], unsampled_part)
    small_sample = np.divide(n, n - 1, out=np.full(len(n), np.nan), where=n > 1)
    if hajek:
        variances = small_sample * total(unsampled_part * (shares * (y - means[codes])) ** 2)
    elif replace:
        variances = small_sample * total((shares * y - (means / n)[codes]) ** 2)
    else:
        variances = total(unsampled_part * (shares * y) ** 2)
    return DirectEstimates(means, variances, total(unsampled_part * shares**2))


def _flags(sample: Sample, found: DirectEstimates) -> Array:
    rounding = 1e-24 * sample.area_means(sample.endog**2)
    conditions = [found.design_factor == 0, sample.counts == 1, found.variances <= rounding]
    return np.select(conditions, ["complete", "one unit", "zero variance"], "")


def _variance_function(sample: Sample, found: DirectEstimates, flags: Array) -> Array:
    """Return s² times the design factor, with s² pooled over areas by degrees of freedom."""
    if not (flags == "").any():
        raise DataError(
            "No area has two different values, so there is no variance to smooth with. "
            "Check that the area column names areas, not units."
        )
    usable = (flags == "") | (flags == "zero variance")
    unit_variances = found.variances[usable] / found.design_factor[usable]
    return np.average(unit_variances, weights=sample.counts[usable] - 1) * found.design_factor


def direct(
    formula: str,
    data: Any,
    *,
    weights: Any = None,
    popsize: Any = None,
    method: str | None = None,
    replace: bool = False,
    smooth: bool | str = False,
    missing: str = "drop",
) -> pd.DataFrame:
    """Estimate each area's mean from its own units, ready for `fh`.

    Without weights it is the sample mean, with variance (1 − n/N)s²/n. The Horvitz-Thompson mean
    Σwy/N has variance Σw(w − 1)y²/N². The Hájek mean Σwy/Σw has the same form in y less the mean,
    times n/(n − 1). Rao and Molina (2015), chapter 2. Clusters and strata are not allowed for.

    Parameters
    ----------
    formula : str
        ``"y | area"``.
    data : table
        The sampled units.
    weights : str, array or Series, optional
        Survey weights.
    popsize : Series, dict or str, optional
        The population size by area, or a column of ``data``. Its unsampled areas get a row.
        Without it no finite-population correction is made.
    method : {"horvitz-thompson", "hajek"}, optional
        With weights. The first is the default given ``popsize``, which it needs. The second is
        usually much more precise, and stays within the range of the response.
    replace : bool
        Whether the units were drawn with replacement.
    smooth : bool or "all"
        Replace the variances of flagged areas, or of all, by a generalised variance function:
        a pooled unit variance times each area's own design factor, such as (1 − n/N)/n.
    missing : {"drop", "raise"}
        What to do with rows that have missing values. Dropping them warns.

    Returns
    -------
    DataFrame
        By area: ``n direct direct_se vardir cv flag``. ``flag`` is empty, ``"one unit"``,
        ``"zero variance"``, ``"complete"`` or ``"unsampled"``. ``vardir`` is NaN where the
        variance is of no use to a model.
    """
    if not isinstance(smooth, bool) and str(smooth).lower() != "all":
        raise OptionError(f"smooth must be False, True or 'all', not {smooth!r}.")
    choices = ["hajek"] if popsize is None else ["horvitz-thompson", "hajek"]
    method = choose(method, choices, "method", {"horvitz-thompson": "it needs `popsize`"})
    sample = read_survey(formula, data, weights, missing, popsize)
    if method != "hajek":
        sample = carry_dropped_weights(sample, data, weights)
    areas, position, found = estimate_means(sample, popsize, method == "hajek", replace)
    flags = _flags(sample, found)
    unusable = (flags == "one unit") | (flags == "zero variance")
    variances = np.where(flags == "complete", 0.0, np.where(unusable, np.nan, found.variances))
    if smooth:
        smoothed = _variance_function(sample, found, flags)
        variances = np.where(unusable | (smooth is not True), smoothed, variances)
    elif unusable.any():
        warn(
            f"{count(int(unusable.sum()), 'area')} with one unit or a zero variance got no "
            f"variance: {first_few(sample.areas[unusable])}. A model would drop them; pass "
            "smooth=True to estimate theirs from the other areas.",
            DataWarning,
        )
    means, variances = (at_positions(v, position, np.nan) for v in (found.means, variances))
    with np.errstate(divide="ignore", invalid="ignore"):
        columns = {
            "n": at_positions(sample.counts, position, 0),
            "direct": means,
            "direct_se": np.sqrt(variances),
            "vardir": np.where(variances > 0, variances, np.nan),
            "cv": np.sqrt(variances) / np.abs(means),
            "flag": np.where(position >= 0, flags[position], "unsampled"),
        }
    return pd.DataFrame(columns, index=areas)
