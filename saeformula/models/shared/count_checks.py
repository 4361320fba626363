"""Checks on counts and their sizes, and for data whose likelihood has no maximum."""

from __future__ import annotations

import numpy as np

from saeformula.engines.counts.families import Binomial, CountFamily, Family
from saeformula.errors import DataError, first_few
from saeformula.inputs.sample import Sample
from saeformula.numerics.arrays import Array
from saeformula.numerics.linalg import triangular_factor

# A count that went through a float, as rate × size, is whole up to this share of itself.
_ROUNDING = 1e-12
_CUTS_PER_ROUND = 200


def read_totals(sample: Sample, family: Family) -> tuple[Array, Array]:
    """Return each row's total and size, both 0 where it has no response. The size defaults to 1."""
    sampled = sample.sampled
    size = np.where(sampled, sample.numbers.get("size", 1.0), 0.0)
    response = np.where(sampled, sample.endog, 0.0)
    name, sizes = f"The response {sample.endog_name!r}", sample.describe("size")

    def refuse(bad: Array, fault: str, remedy: str) -> None:
        if bad.any():
            raise DataError(f"{fault} in areas {sample.areas_where(bad)}. {remedy}.")

    refuse(
        sampled & (size <= 0),
        f"{sizes}, the {family.size_meaning}, is zero or negative",
        "Such a row says nothing about its rate: correct it, or set its response to NaN",
    )
    if not isinstance(family, CountFamily):
        return response * size, size
    refuse(
        response < 0, f"{name} is negative", "It must be a count; set codes for 'unknown' to NaN"
    )
    refuse(
        is_fractional(response),
        f"{name} is not a whole number",
        "Give the count, not the rate, with its denominator as `size`. For survey estimates use "
        "sae.transformed_fh",
    )
    response = np.round(response)
    if isinstance(family, Binomial):
        refuse(is_fractional(size), f"{sizes} is not a whole number", "Give the number of trials")
        size = np.round(size)
        limit = sizes if "size" in sample.numbers else "1"
        refuse(
            response > size,
            f"{name} exceeds {limit}, giving more successes than trials,",
            "Give the number of trials as `size`, or use family='poisson' for events",
        )
    return response, size


def is_fractional(values: Array) -> Array:
    """Flag the values that are not whole numbers."""
    return np.abs(values - np.round(values)) > _ROUNDING * np.abs(values)


def require_finite_maximum(
    sample: Sample, family: Family, total: Array, size: Array, basis: Array
) -> None:
    """Refuse counts that drive a coefficient, or the variance between areas, to infinity.

    ``basis`` makes the design of the sampled rows orthonormal.
    """
    if not isinstance(family, CountFamily):
        return
    rows, bounded = sample.sampled, isinstance(family, Binomial)
    side = ((total == size) * float(bounded) - (total == 0))[rows]
    if abs(side.sum()) == len(side):
        raise DataError(
            f"The response {sample.endog_name!r} is {'zero' if side[0] < 0 else 'at its maximum'} "
            "in every row, so no rate can be estimated. Check the column, or pool more periods."
        )
    x = sample.rows.exog[rows] @ basis * np.sqrt(len(side))
    direction = _separating_direction(x, side)
    if direction is not None:
        reach, separated = np.abs(x @ direction), rows.copy()
        separated[rows] = reach > 1e-6 * reach.max()
        pull = np.abs(basis @ direction) * np.linalg.norm(sample.rows.exog[rows], axis=0)
        names = np.array(sample.design.fixed.names)[pull > 1e-6 * pull.max()]
        extreme = "no successes or no failures" if bounded else "zero counts"
        raise DataError(
            f"Complete separation: the design columns {first_few(names)} pick out rows with "
            f"{extreme} only (in areas {sample.areas_where(separated)}), so a coefficient is "
            "infinite. Remove the term, or merge the level with another."
        )
    hits, trials = np.bincount(sample.codes, total), np.bincount(sample.codes, size)
    if bounded and not ((hits > 0) & (hits < trials)).any():
        raise DataError(
            "No area has both successes and failures, so the variation between areas cannot be "
            "estimated. Check that the area column names areas, not units, and that `size` is the "
            "number of trials."
        )


def _separating_direction(x: Array, side: Array) -> Array | None:
    """Find d ≠ 0 with side·x'd ≥ 0 in every row, and x'd = 0 where ``side`` is 0.

    The likelihood rises for ever along such a d, and only then (Albert and Anderson 1984). It
    is a linear programme, here solved on the few rows that bind.
    """
    _, lengths, axes = np.linalg.svd(triangular_factor(x[side == 0]))
    free = axes[lengths < 1e-8].T
    if not free.size:
        return None
    from scipy.optimize import linprog

    signed = (x @ free * side[:, None])[side != 0]
    binding = signed[:1]
    while True:
        best = linprog(-signed.mean(axis=0), -binding, np.zeros(len(binding)), bounds=(-1, 1))
        margins = signed @ best.x
        # The solver keeps its constraints to 1e-7, so a row that it has seen is never cut again.
        violated = np.flatnonzero(margins < -1e-6)
        if not len(violated):
            return free @ best.x if margins.max() > 1e-3 else None
        worst = violated[np.argsort(margins[violated])[:_CUTS_PER_ROUND]]
        binding = np.concatenate([binding, signed[worst]])
