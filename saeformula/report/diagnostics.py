"""Judging a fit by its residuals and against the direct estimates."""

from __future__ import annotations

from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtr

from saeformula.errors import OptionError, count
from saeformula.inputs.neighbors import read_neighbors
from saeformula.numerics.arrays import Array, group_sums
from saeformula.report import statistics
from saeformula.report.rendering import Report, Table
from saeformula.report.residuals import N_SIMULATED, Residuals
from saeformula.report.summary import number
from saeformula.report.view import FitView, as_label

_MOST_OUTLIERS_SHOWN = 10


@dataclass(frozen=True, repr=False, eq=False)
class Diagnostics:
    """The checks of a fit. Print it, or use `summary` for HTML, LaTeX and CSV.

    Attributes
    ----------
    tests : DataFrame
        A row for each test, with ``method n statistic pvalue``. A small p-value is a bad sign.
    measures : Series
        R², the correlation with the direct estimates, and the residuals' skewness and kurtosis.
    outliers : DataFrame
        ``n direct estimate residual`` of the outlying areas, the most extreme first.
    residuals : Series or DataFrame
        The standardised area residuals, shaped like ``estimate``.
    """

    tests: pd.DataFrame
    measures: pd.Series
    outliers: pd.DataFrame
    residuals: Any
    _heading: tuple[str, str]
    _notes: tuple[str, ...]

    def summary(self) -> Report:
        """Return the report, with ``as_text``, ``as_html``, ``as_latex`` and ``as_csv``."""

        def fixed(value: float, decimals: int = 3) -> str:
            return "n/a" if np.isnan(value) else f"{value:.{decimals}f}"

        tests = [
            [name, method, f"{n:,}", fixed(statistic), fixed(pvalue)]
            for name, method, n, statistic, pvalue in self.tests.itertuples()
        ]
        measures = [[str(name), fixed(value)] for name, value in self.measures.items()]
        outliers = [
            [as_label(area), number(direct), number(estimate), fixed(z, 2)]
            for area, _, direct, estimate, z in self.outliers.head(
                _MOST_OUTLIERS_SHOWN
            ).itertuples()
        ]
        tables = [
            Table(["Test", "method", "n", "statistic", "p-value"], tests, "llrrr"),
            Table(["Measure", "value"], measures, "lr"),
            Table(["Outlying areas", "direct", "estimate", "residual"], outliers, "lrrr"),
        ]
        return Report(*self._heading, tables, self._notes)

    def __repr__(self) -> str:
        return self.summary().as_text()

    def _repr_html_(self) -> str:
        return self.summary().as_html()


def diagnose(fit: FitView, neighbors: Any, limit: float) -> Diagnostics:
    """Run every check, for each response if there are several."""
    if not isinstance(limit, Real) or not float(limit) > 0:
        raise OptionError(f"outlier_limit must be a positive number, such as 3; not {limit!r}.")
    layout, predictor, sample = fit.layout, fit.predictor, fit.sample
    weights = None if neighbors is None else read_neighbors(neighbors, sample).matrix
    residuals = Residuals(fit)
    direct, estimate = predictor.direct(predictor.data)[0], predictor.estimate
    variance = predictor.direct_se() ** 2 + predictor.repeatable_mse()
    observed = np.asarray(fit.results.fittedvalues + fit.results.resid).reshape(-1, layout.width)
    regression = fit.regression_fit().reshape(observed.shape)
    explained = None if residuals.linear is None else residuals.linear.explained_share()

    tests, measures = {}, {}
    for k in range(layout.width):
        own, name = slice(k, None, layout.width), ""
        if layout.columns is not None and layout.width > 1:
            name = f" ({layout.columns[k]})"
        measures[f"r2{name}"] = statistics.r_squared(observed[:, k], regression[:, k])
        if explained is not None:
            measures["r2 of true means"] = explained
        measures[f"correlation{name}"] = statistics.correlation(direct[own], estimate[own])
        for level, values in _levels(fit, residuals, own).items():
            tests[f"normal {level}{name}"] = statistics.normality(values)
            shape = (f"skewness of {level}{name}", f"excess kurtosis of {level}{name}")
            measures.update(zip(shape, statistics.shape(values), strict=True))
        tests[f"fit to direct{name}"] = statistics.brown((direct - estimate)[own], variance[own])
        if weights is not None:
            by_area = _by_area(fit, residuals.areas[own])
            tests[f"spatial correlation{name}"] = statistics.moran(by_area, weights)

    columns = {"n": layout.n, "direct": direct, "estimate": estimate, "residual": residuals.areas}
    outliers = layout.table(columns)[residuals.outlying(limit)]
    return Diagnostics(
        pd.DataFrame(tests.values(), pd.Index(tests, name="test")),
        pd.Series(measures, name="measures"),
        outliers.sort_values("residual", key=np.abs, ascending=False),
        layout.label(residuals.areas, "residual"),
        (f"{fit.title} model: diagnostics", fit.subtitle),
        _notes(fit, residuals, len(outliers), limit),
    )


def _levels(fit: FitView, residuals: Residuals, own: slice) -> dict[str, Array]:
    """Name the sets of values that should each be standard normal."""
    if fit.sample.level != "unit":
        return {"area residuals": residuals.areas[own]}
    units = {} if residuals.units is None else {"unit residuals": residuals.units}
    effects = residuals.effects.items()
    return units | {"area effects" + f": {term}" * bool(term): z for term, z in effects}


def _by_area(fit: FitView, values: Array) -> Array:
    """Pool a panel's residuals over its periods, keeping them on one scale."""
    sample = fit.sample
    if not fit.layout.has_time:
        return values
    known, m = np.isfinite(values), len(sample.areas)
    periods = np.bincount(sample.codes[known], minlength=m)
    sums = group_sums(values[known], sample.codes[known], m)
    return sums / np.sqrt(np.where(periods > 0, periods, np.nan))


def _notes(fit: FitView, residuals: Residuals, n_outliers: int, limit: float) -> tuple[str, ...]:
    chance = 2 * ndtr(-limit) * np.isfinite(residuals.areas).sum()
    notes = [
        fit.record.convergence_note,
        f"{count(n_outliers, 'area residual')} beyond ±{limit:g}, where chance would give "
        f"{chance:.1f}."
        + f" The first {_MOST_OUTLIERS_SHOWN} are shown; see `outliers`."
        * (n_outliers > _MOST_OUTLIERS_SHOWN),
        "A small p-value is a sign against the model. Brown's test seldom rejects, so passing it "
        "says little.",
    ]
    if fit.sample.level != "unit":
        notes.append(
            "An area residual holds both the area effect and the sampling error, so its test of "
            "normality covers both."
        )
    if residuals.linear is not None:
        notes.append(residuals.linear.residual_note)
    if residuals.is_simulated:
        notes.append(
            f"Area residuals are normal scores of the direct estimates among {N_SIMULATED:,} "
            "simulated from the fit. They are normal if the model's own distribution is right."
        )
    return tuple(note for note in notes if note)
