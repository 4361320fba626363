"""Checks that the weights, the population sizes and the estimates can belong together."""

from __future__ import annotations

import numpy as np
import pandas as pd

from saeformula.errors import DataError, DataWarning, first_few, warn
from saeformula.inputs.sample import Sample
from saeformula.numerics.arrays import Array

HAJEK = "method='hajek' divides by the weights' own sum instead, and is free of this fault."
# Frames and censuses of different years differ by less than this factor.
_TOLERATED_RATIO = 1.15


def refuse_shares(sizes: Array) -> None:
    """Refuse population sizes (areas,) or (areas, post-strata) that are shares or percentages."""
    sums = np.atleast_1d(sizes.sum(axis=-1))
    if (sizes % 1).any() and any(np.allclose(sums, whole, rtol=5e-3) for whole in (1, 100)):
        raise DataError(
            f"`popsize` adds up to {sums[0]:.0f}, so it holds shares or percentages. Give the "
            "number of units in the population."
        )


def question_sizes(sample: Sample, position: Array, sizes: Array, hajek: bool) -> None:
    """Warn if the population's ``sizes`` are the sample's own, or are not what the weights say."""
    weights = sample.numbers.get("weights")
    if weights is None:
        if (position >= 0).all() and sizes.sum() <= len(sample.kept):
            warn(
                "`popsize` counts no more units than `data` has rows, so the areas are taken as "
                "fully counted. Unless `data` is a census, count `popsize` on the population.",
                DataWarning,
            )
        return
    # `popsize` may list areas that the survey never covered, so they excuse but do not accuse.
    least, most, total = sizes[position >= 0].sum(), sizes.sum(), weights.sum()
    noise = 3 * np.sqrt(np.maximum(weights * (weights - 1), 0).sum())
    too_few = total < least / _TOLERATED_RATIO and total + noise < least
    too_many = total > most * _TOLERATED_RATIO and total - noise > most
    if too_few or too_many:
        warn(
            f"{sample.describe('weights')} sums to {total:,.0f}, but `popsize` counts "
            f"{least if too_few else most:,.0f} units. Check that both describe the same "
            "population in the same units."
            + ("" if hajek else f" Horvitz-Thompson means are off by that ratio; {HAJEK}"),
            DataWarning,
        )


def question_range(sample: Sample, areas: pd.Index, means: Array) -> None:
    """Warn of Horvitz-Thompson ``means`` that no average of the responses could give."""
    low, high = sample.endog.min(), sample.endog.max()
    rounding = 1e-6 * max(abs(low), abs(high))
    outside = (means < low - rounding) | (means > high + rounding)
    if outside.any():
        worst = means[outside][np.abs(means[outside] - (low + high) / 2).argmax()]
        warn(
            f"The Horvitz-Thompson means of {first_few(areas[outside])} are outside the range of "
            f"{sample.endog_name!r} ({worst:.4g}, against {low:.4g} to {high:.4g}), because "
            f"their weights do not sum to their `popsize`. {HAJEK}",
            DataWarning,
        )
