"""The tables of ``summary()``. Imported on first use, as statsmodels is slow to load."""

from __future__ import annotations

import warnings
from itertools import zip_longest
from typing import Any

import numpy as np

from saeformula.errors import SAEWarning
from saeformula.numerics.arrays import Array
from saeformula.report.estimates import Estimates
from saeformula.report.rendering import Report, Table
from saeformula.report.view import FitView


def build_summary(fit: FitView, alpha: float, title: str | None, mse: Any) -> Report:
    """Gather the facts, coefficients, variance parameters, precision and notes of a fit.

    ``mse`` is as in ``summary_frame``, or the `Estimates` of a table that was made already.
    """
    record = fit.record
    precision, precision_notes = _precision(fit, mse)
    notes = [record.convergence_note, record.boundary, *fit.sample.notes, *record.notes]
    tables = [_facts(fit), _coefficients(fit.results, alpha), _variance_parameters(fit), *precision]
    shown = [note for note in (*notes, *precision_notes) if note]
    return Report(title or f"{fit.title} model", fit.subtitle, tables, shown)


def number(value: float, digits: int = 5) -> str:
    """Format a figure of any magnitude to about ``digits`` significant digits."""
    if np.isnan(value):
        return "n/a"
    size = abs(value)
    if size == 0 or np.isinf(value):
        return f"{value:g}"
    if not 1e-4 <= size < 1e9:
        return f"{value:.{digits - 2}e}"
    return f"{value:.{max(0, digits - 1 - int(np.floor(np.log10(size))))}f}"


def _facts(fit: FitView) -> Table:
    results, sample, record = fit.results, fit.sample, fit.record
    n_sampled = len(np.unique(sample.codes[sample.sampled]))
    left = [("Method", record.method.upper()), ("Sampled areas", f"{n_sampled:,}")]
    if n_sampled < len(sample.areas):
        left.append(("Unsampled areas", f"{len(sample.areas) - n_sampled:,}"))
    if sample.level != "area":
        counts = np.bincount(sample.codes[sample.sampled])
        counts = counts[counts > 0]
        left.append(("Observations", f"{results.nobs:,}"))
        left.append(
            ("Per area", f"{counts.min():,} to {counts.max():,}, median {np.median(counts):g}")
        )
    left.extend(fit.facts())
    left.append(("Converged", "yes" if record.converged else "NO"))
    likelihood = "Log-likelihood" if record.llf == record.full_llf else "Restricted log-lik."
    criteria = {likelihood: record.llf, "AIC": results.aic, "BIC": results.bic}
    if record.caic is not None:
        criteria["Conditional AIC"] = record.caic
    right = [(name, f"{value:.2f}") for name, value in criteria.items() if np.isfinite(value)]
    rows = [[*a, *b] for a, b in zip_longest(left, right, fillvalue=("", ""))]
    return Table(None, rows, "lrlr")


def _coefficients(results: Any, alpha: float) -> Table:
    limits = results.conf_int(alpha)
    columns = (results.params, results.bse, results.tvalues, results.pvalues, limits[0], limits[1])
    rows = [
        [name, number(value), number(se), f"{z:.2f}", f"{p:.3f}", number(low), number(high)]
        for name, value, se, z, p, low, high in zip(limits.index, *columns, strict=True)
    ]
    header = [
        "Coefficients",
        "coef",
        "std err",
        "z",
        "P>|z|",
        f"[{alpha / 2:g}",
        f"{1 - alpha / 2:g}]",
    ]
    return Table(header, rows, "lrrrrrr")


def _variance_parameters(fit: FitView) -> Table:
    table = fit.variances()
    rows = [[str(name), number(value), number(se)] for name, value, se in table.itertuples()]
    return Table(["Variance components", "estimate", "std err"], rows, "lrr")


def _errors(fit: FitView, mse: Any) -> tuple[Array, str] | None:
    """Return repeatable errors and their method, or ``None`` if the default's would be slow."""
    estimates = mse
    if not isinstance(mse, Estimates):
        estimates = Estimates(fit.predictor, fit.layout, mse=mse, n_boot=200, rng=0, progress=False)
    if estimates.chosen_mse is None and not fit.predictor.reports_cmse:
        return fit.predictor.headline_mse()
    return estimates.method_mse, estimates.mse_method


def _precision(fit: FitView, chosen: Any) -> tuple[list[Table], list[str]]:
    predictor, layout = fit.predictor, fit.layout
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", SAEWarning)
        headline = _errors(fit, chosen)
    notes = [str(w.message) for w in caught if issubclass(w.category, SAEWarning)]
    if headline is None:
        return [], [
            *notes,
            "For the gain in precision over the direct estimates see summary_frame().",
        ]
    mse, method = headline
    error = "cMSE" if method == "cmse" else "MSE"
    if method == "cmse":
        method = "conditional on each area's own data (cmse)"
    direct, direct_se = predictor.direct(predictor.data)[0], predictor.direct_se()
    names = [""] if layout.columns is None else [f"{name}: " for name in layout.columns]
    rows = []
    with np.errstate(divide="ignore", invalid="ignore"):
        se = np.sqrt(mse)
        measures = {
            "Direct std err": direct_se,
            f"Model root {error}": se,
            "Direct CV (%)": 100 * direct_se / np.abs(direct),
            "Model CV (%)": 100 * se / np.abs(predictor.estimate),
            f"Gain (direct variance / {error})": direct_se**2 / mse,
        }
    comparable = layout.sampled & np.isfinite(direct_se)
    for column, prefix in enumerate(names):
        chosen = comparable & (np.arange(len(se)) % len(names) == column)
        rows += [[prefix + name, *_spread(values[chosen])] for name, values in measures.items()]
    notes.append(f"Precision is over the sampled areas. MSE method: {method}.")
    if fit.sample.level == "unit":
        notes.append(
            "These estimates are for the sample's own covariates. For population means use "
            "get_prediction()."
        )
    return [Table(["Precision by area", "min", "median", "max"], rows, "lrrr")], notes


def _spread(values: Array) -> list[str]:
    values = values[np.isfinite(values)]
    if not len(values):
        return ["n/a"] * 3
    return [number(value, digits=3) for value in np.quantile(values, [0, 0.5, 1])]
