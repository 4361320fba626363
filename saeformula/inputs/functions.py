"""The functions that a formula can call: formulaic's, R's, and safer forms of some."""

from __future__ import annotations

import inspect
from typing import Any

import numpy as np
import pandas as pd
from formulaic.transforms import TRANSFORMS, C, stateful_transform

from saeformula.errors import DataError, FormulaError, first_few
from saeformula.inputs import frames, labels, spelling
from saeformula.numerics.arrays import Array

MAX_DESIGN_COLUMNS = 2_000
BASES = ("poly", "bs", "cr", "cs", "cc")


def recode(column: pd.Series, levels: pd.Index | None, name: str, table: str) -> pd.Series:
    """Return ``column`` as a categorical over ``levels``, which default to those it holds."""
    codes, found = labels.factorize(column, sort=levels is None)
    if levels is None and isinstance(column.dtype, pd.CategoricalDtype):
        levels = found[np.argsort(column.cat.categories.get_indexer(found))]
    levels = found if levels is None else levels
    positions = labels.match_labels(found, levels, table)
    if (positions < 0).any():
        raise DataError(
            f"{name} in `{table}` has levels that the model was not fitted with: "
            f"{labels.with_near_matches(found[positions < 0], levels)}. They have no coefficient. "
            f"Merge them with one of {first_few(levels, 8)} in both tables."
        )
    return pd.Series(pd.Categorical.from_codes(positions[codes], levels.rename(None)))


@stateful_transform
def _factor(data: Any, *args: Any, _state: dict[str, Any], **kwargs: Any) -> Any:
    """formulaic's ``C``, except that a level unseen in the fit is an error."""
    column = frames.plain_column(pd.Series(data))
    known = _state.get("levels", kwargs.pop("levels", None))
    recoded = recode(column, None if known is None else pd.Index(known), "A factor", "the data")
    _state["levels"] = list(recoded.cat.categories)
    refuse_width(len(_state["levels"]) - 1)
    return C(recoded, *args, **kwargs)


def refuse_width(width: float, culprit: str = "The formula") -> None:
    """Refuse a design of more columns than the limit."""
    if width > MAX_DESIGN_COLUMNS:
        raise FormulaError(
            f"{culprit} would give about {width:,.0f} design columns; the limit is "
            f"{MAX_DESIGN_COLUMNS:,}. Use fewer interactions or levels, and name the area "
            "after `|` only."
        )


def _limited(basis: Any) -> Any:
    """Wrap a polynomial or spline basis so that it refuses a huge size before it allocates."""

    @stateful_transform
    def limited(data: Any, *args: Any, _state: dict[str, Any], **kwargs: Any) -> Any:
        given = inspect.signature(basis).bind_partial(data, *args, **kwargs).arguments
        refuse_width(max(given.get("df") or 0, given.get("degree") or 0))
        return basis(data, *args, _state=_state, **kwargs)

    return limited


def _outline(basis: Any) -> Any:
    """Stand in for a basis with zeros of its shape, which take no memory."""

    def outline(data: Any, *args: Any, **kwargs: Any) -> Array:
        bound = inspect.signature(basis).bind_partial(data, *args, **kwargs)
        bound.apply_defaults()
        given = bound.arguments
        knots = given.get("knots")
        width = given.get("df") or given.get("degree", 1) + (0 if knots is None else np.size(knots))
        return np.broadcast_to(0.0, (len(data), int(width)))

    return outline


def _width(factor: Any) -> Array:
    """Return the number of design columns that an evaluated factor makes, in every row."""
    values = getattr(factor, "__wrapped__", factor)
    if isinstance(values, dict):
        return np.full(len(next(iter(values.values()))), len(values))
    if isinstance(getattr(values, "dtype", None), pd.CategoricalDtype):
        return np.full(len(values), len(values.dtype.categories) - 1)
    return np.full(len(values), np.size(values) // len(values))


FUNCTIONS = {
    **spelling.R_FUNCTIONS,
    **dict.fromkeys(spelling.FACTOR_FUNCTIONS, _factor),
    **{name: _limited(TRANSFORMS[name]) for name in BASES},
    "_width_": _width,
}
# What a term's columns are counted with.
OUTLINES = {name: _outline(TRANSFORMS[name]) for name in BASES}
KNOWN_NAMES = {*TRANSFORMS, *FUNCTIONS}
