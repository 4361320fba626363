"""Results in the shape of R's."""

from __future__ import annotations

import re
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from saeformula.numerics.arrays import Array
from saeformula.results.results import SAEResults
from saeformula.uncertainty.terms import MseTerms


class RList(dict[str, Any]):
    """A named list, read by key or by attribute."""

    def __getattr__(self, name: str) -> Any:
        try:
            return self[name]
        except KeyError:
            raise AttributeError(f"No element {name!r}; there are {list(self)}.") from None

    def __dir__(self) -> list[str]:
        return list(self)

    def _printed(self, path: str) -> str:
        return "\n\n".join(
            value._printed(f"{path}.{name}")
            if isinstance(value, RList)
            else f"{path}.{name}\n{value}"
            for name, value in self.items()
        )

    def __repr__(self) -> str:
        return self._printed("")


def _logical(match: re.Match[str]) -> str:
    return match[1] + match[2].upper()


def r_names(names: Iterable[str]) -> list[str]:
    """Spell coefficients as R does: ``(Intercept)``, ``as.factor(g)2``."""
    logical = (re.sub(r"C\((.*?)\)\[(?:T\.)?(True|False)\]", _logical, name) for name in names)
    plain = (re.sub(r"\[(?:T\.)?(.*?)\]", r"\1", name) for name in logical)
    return ["(Intercept)" if name == "Intercept" else name for name in plain]


def area_level_result(res: SAEResults, heading: dict[str, Any], **variances: Any) -> RList:
    """Return the ``eblup`` and ``fit`` of an area-level model."""
    columns = {
        "beta": res.params,
        "std.error": res.bse,
        "tvalue": res.tvalues,
        "pvalue": res.pvalues,
    }
    fit = RList(
        **heading,
        convergence=res.converged,
        iterations=None,
        estcoef=pd.DataFrame(columns).set_axis(r_names(res.params.index)),
        **variances,
        goodness=pd.Series({"loglike": res._record.full_llf, "AIC": res.aic, "BIC": res.bic}),
    )
    return RList(eblup=res.eblup.to_numpy(copy=True), fit=fit)


def unfloored_mse(res: SAEResults, terms: MseTerms) -> Array:
    """Return the analytic MSE as R does, with our floor only where R's would be negative."""
    mse = terms.g1 + terms.g2 + 2 * terms.g3 - terms.bias
    return mse if (mse > 0).all() else np.where(mse > 0, mse, res.mse("analytic"))
