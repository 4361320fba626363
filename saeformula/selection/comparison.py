"""Several fits side by side."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from saeformula.errors import DataWarning, OptionError, first_few, warn
from saeformula.results.results import SAEResults

_SECTIONS = ("coef", "std err", "variance", "fit", "precision")


def compare(*fits: Any, **named: SAEResults) -> pd.DataFrame:
    """Set fits side by side: their coefficients, variances, criteria and precision.

    Parameters
    ----------
    *fits
        Results of ``fit()``, or one list or dict of them. They are numbered from 1.
    **named
        Results, under the names that their columns get.

    Returns
    -------
    DataFrame
        A column per fit, with NaN for what it lacks. The rows are in the sections ``coef``,
        ``std err``, ``variance``, ``fit`` and ``precision``. ``llf`` is the full
        log-likelihood even after REML, so that it compares across formulas.

    Examples
    --------
    >>> corn = sae.datasets.load("cornsoybean")
    >>> one = sae.ner("CornHec ~ CornPix | County", corn).fit()
    >>> two = sae.ner("CornHec ~ CornPix + SoyBeansPix | County", corn).fit()
    >>> sae.compare(one=one, two=two).loc[("fit", "aic")].astype(float).round(1).to_dict()
    {'one': 326.7, 'two': 328.6}
    """
    results = _by_name(fits, named)
    _warn_if_not_comparable(results)
    columns = {name: _describe(fit) for name, fit in results.items()}
    keys = dict.fromkeys(key for column in columns.values() for key in column)
    rows = sorted(keys, key=lambda key: _SECTIONS.index(key[0]))
    values = {name: [column.get(row, np.nan) for row in rows] for name, column in columns.items()}
    return pd.DataFrame(values, pd.MultiIndex.from_tuples(rows), dtype=float)


def _by_name(fits: tuple[Any, ...], named: dict[str, Any]) -> dict[Any, SAEResults]:
    given = fits[0] if len(fits) == 1 and isinstance(fits[0], Mapping | list | tuple) else fits
    results = dict(given) if isinstance(given, Mapping) else dict(enumerate(given, 1))
    if repeated := results.keys() & named.keys():
        raise OptionError(f"Two fits are named {first_few(repeated)}. Give each its own name.")
    results.update(named)
    if not results:
        raise OptionError("There is nothing to compare. Pass results: compare(first, second).")
    for name, fit in results.items():
        if not isinstance(fit, SAEResults):
            raise OptionError(
                f"Fit {name!r} is a {type(fit).__name__}. Pass the results of a model's fit()."
            )
    return results


def _warn_if_not_comparable(results: dict[Any, SAEResults]) -> None:
    def responses(fit: SAEResults) -> Any:
        values = fit._sample.endog
        return np.sort(values[~np.isnan(values)])

    (first, reference), *others = results.items()
    expected = responses(reference)
    unlike = [name for name, fit in others if not np.array_equal(responses(fit), expected)]
    if unlike:
        warn(
            f"The responses of {first_few(unlike)} are not those of {first!r}, as when rows were "
            "dropped or the response was transformed, so their llf, aic, bic and caic cannot be "
            "compared. Fit the same response on the same rows to compare those.",
            DataWarning,
        )
    scale = reference.model._sampling_scale
    if unlike := [name for name, fit in others if fit.model._sampling_scale != scale]:
        warn(
            f"The sampling variances of {first_few(unlike)} are on another scale than those of "
            f"{first!r}, so their llf, aic, bic and caic cannot be compared. Choose a transform "
            "by its diagnostics().",
            DataWarning,
        )


def _describe(fit: SAEResults) -> dict[tuple[str, Any], float]:
    sample, layout, predictor = fit._sample, fit._layout, fit._predictor
    has_likelihood = hasattr(fit, "aic")
    precision: dict[str, float] = {}
    if (headline := predictor.headline_mse()) is not None:
        with np.errstate(divide="ignore", invalid="ignore"):
            se = np.sqrt(headline[0])
            measures = {"median se": se, "median cv": se / np.abs(predictor.estimate)}
        for name, values in measures.items():
            medians = pd.DataFrame(values.reshape(-1, layout.width)).median()
            parts = [""] if layout.columns is None else [f": {c}" for c in layout.columns]
            precision.update(zip([name + part for part in parts], medians, strict=True))
    sections = {
        "coef": fit.params,
        "std err": fit.bse,
        "variance": fit._summary_vcomp()["estimate"],
        "fit": {
            "nobs": fit.nobs,
            "areas": len(np.unique(sample.codes[sample.sampled])),
            "parameters": fit._record.n_parameters,
            "llf": fit._record.full_llf if has_likelihood else np.nan,
            **{name: getattr(fit, name, np.nan) for name in ("aic", "bic", "caic")},
        },
        "precision": precision,
    }
    return {(title, key): value for title, part in sections.items() for key, value in part.items()}
