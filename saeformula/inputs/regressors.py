"""A one-sided formula, given as an option."""

from __future__ import annotations

from typing import Any

import pandas as pd

from saeformula.errors import FormulaError
from saeformula.inputs.design import complete_column, require_finite
from saeformula.inputs.terms import FormulaTerms
from saeformula.numerics.arrays import Array


def regressors(formula: Any, frame: pd.DataFrame, argument: str) -> tuple[Array, list[str]]:
    """Return the design matrix of ``"~ terms"`` on every row of ``frame``, and its names."""
    text = formula.strip() if isinstance(formula, str) else ""
    if not text.startswith("~") or "offset(" in text:
        raise FormulaError(
            f"`{argument}` must be a one-sided formula without an offset, such as '~ log(n)'."
        )
    terms = FormulaTerms(text[1:], frame)
    columns = {name: complete_column(frame, name, "data") for name in terms.columns}
    matrix = terms.learn(columns, len(frame))
    if not terms.names:
        raise FormulaError(f"`{argument}` has no terms and no intercept. Write '~ 1' at least.")
    require_finite(matrix, terms.names, frame.index, "data")
    return matrix, list(terms.names)
