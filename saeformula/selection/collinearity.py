"""Finding the terms of a formula that add nothing to the others."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from saeformula.errors import DataWarning, count, first_few, warn
from saeformula.numerics.linalg import first_dependency, triangular_factor

if TYPE_CHECKING:
    from saeformula.selection.candidates import Candidates, Subset


def without_collinear(candidates: Candidates, subset: Subset) -> Subset:
    """Drop each term with a column that earlier ones determine, and its interactions; and warn.

    The kept terms come first and are never dropped, so the model itself refuses those.
    """
    sample, order = candidates.sample, sorted(subset, key=lambda k: (k not in candidates.kept, k))
    exog = sample.rows.exog[sample.sampled]
    owners = [(None, c) for c in candidates.intercept]
    pairs = [*owners, *((k, c) for k in order for c in candidates.columns[k])]
    # With more columns than rows some are always collinear, and none is to blame.
    if not 0 < len(pairs) < len(exog):
        return subset
    factor, reasons = triangular_factor(exog[:, [c for _, c in pairs]]), []
    places = np.arange(len(pairs))
    while len(places) and (found := first_dependency(triangular_factor(factor[:, places]))):
        term = pairs[places[found[0]]][0]
        if term is None or term in candidates.kept:
            break
        partners = {pairs[place][0] for place in places[found[1]]} - {term}
        names = candidates.names(frozenset(k for k in partners if k is not None))
        cause = (
            f"collinear with {first_few(names, 3)}" if names else "constant, or has an empty level"
        )
        gone = candidates.containing(term) & subset
        reasons.append(f"{candidates.terms[term]!r} ({cause})")
        reasons += [f"{name!r} (which contains it)" for name in candidates.names(gone - {term})]
        subset = subset - gone
        places = places[[pairs[place][0] not in gone for place in places]]
    if reasons:
        warn(
            f"Dropped {count(len(reasons), 'candidate')} whose coefficients cannot be estimated: "
            f"{'; '.join(reasons)}. To prefer one of them, write it first or name it in keep=.",
            DataWarning,
        )
    return subset
