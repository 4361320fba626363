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
from saeformula.report.checks import compare_regions, local_diagnostic, publication_checks
from saeformula.report.layout import Layout
from saeformula.report.rendering import Report, Table
from saeformula.report.residuals import N_SIMULATED, Residuals
from saeformula.report.summary import number
from saeformula.report.view import FitView, as_label
from saeformula.uncertainty.derived import Regions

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
    local : Series or DataFrame
        The probability that the model beats the direct estimate in each area (Lesage, Beaumont
        and Bocci 2021), shaped like ``estimate``. NaN unless the model is linear and normal.
    publication : DataFrame
        The regression of the direct on the model estimates, and the share of their intervals
        that overlap. Each ``value`` should lie between ``low`` and ``high``.
    regions : DataFrame
        ``direct direct_se estimate z``: the two weighted means over each region's sampled areas,
        and their difference in direct standard errors.

    Examples
    --------
    >>> milk = sae.datasets.load("milk").assign(var=lambda table: table["SD"] ** 2)
    >>> formula = "yi ~ factor(MajorArea) | SmallArea"
    >>> checks = sae.fh(formula, milk, vardir="var").fit().diagnostics()
    >>> checks.tests["pvalue"].round(2).to_dict()
    {'normal area residuals': 0.01, 'fit to direct': 1.0}
    """

    tests: pd.DataFrame
    measures: pd.Series
    outliers: pd.DataFrame
    residuals: Any
    local: Any
    publication: pd.DataFrame
    regions: pd.DataFrame
    _heading: tuple[str, str]
    _notes: tuple[str, ...]

    def summary(self) -> Report:
        """Return the report, with ``as_text``, ``as_html``, ``as_latex`` and ``as_csv``.

        Examples
        --------
        >>> "Shapiro-Wilk" in checks.summary().as_html()
        True
        """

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
        checks = [
            [name, *(number(v, 3) for v in rest)] for name, *rest in self.publication.itertuples()
        ]
        local = pd.DataFrame(self.local).min(axis=1).sort_values(kind="stable")
        doubtful = [
            [as_label(k), fixed(p)]
            for k, p in local[local < 0.5].head(_MOST_OUTLIERS_SHOWN).items()
        ]
        furthest = self.regions.sort_values("z", key=np.abs, ascending=False, kind="stable")
        regions = [
            [as_label(region), number(direct), number(estimate), fixed(z, 2)]
            for region, direct, _, estimate, z in furthest.head(_MOST_OUTLIERS_SHOWN).itertuples()
        ]
        tables = [
            Table(["Test", "method", "n", "statistic", "p-value"], tests, "llrrr"),
            Table(["Measure", "value"], measures, "lr"),
            Table(["Outlying areas", "direct", "estimate", "residual"], outliers, "lrrr"),
            Table(["Publication check", "value", "expected from", "to"], checks, "lrrr"),
            Table(["Region", "direct", "estimate", "z"], regions, "lrrr"),
            Table(["The direct estimate may be better", "P(model is better)"], doubtful, "lr"),
        ]
        return Report(*self._heading, tables, self._notes)

    def __repr__(self) -> str:
        return self.summary().as_text()

    def _repr_html_(self) -> str:
        return self.summary().as_html()


def diagnose(
    fit: FitView, neighbors: Any, limit: float, regions: tuple[Regions, Layout]
) -> Diagnostics:
    """Run every check, for each response if there are several."""
    if not isinstance(limit, Real) or not float(limit) > 0:
        raise OptionError(f"outlier_limit must be a positive number, such as 3; not {limit!r}.")
    layout, predictor, sample = fit.layout, fit.predictor, fit.sample
    weights = None if neighbors is None else read_neighbors(neighbors, sample).matrix
    residuals = Residuals(fit)
    direct, estimate = predictor.direct(predictor.data)[0], predictor.estimate
    mse = predictor.repeatable_mse()
    variance = predictor.direct_se() ** 2 + mse
    observed = np.asarray(fit.results.fittedvalues + fit.results.resid).reshape(-1, layout.width)
    regression = fit.regression_fit().reshape(observed.shape)
    explained = None if residuals.linear is None else residuals.linear.explained_share()

    tests, measures = {}, {}
    several = layout.columns is not None and layout.width > 1
    names = [f" ({name})" for name in layout.columns] if several else [""]
    for k, name in enumerate(names):
        own = slice(k, None, layout.width)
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
        layout.label(local_diagnostic(residuals.linear, len(direct)), "local"),
        publication_checks(predictor, mse, names),
        compare_regions(predictor, *regions),
        (f"{fit.title} model: diagnostics", fit.subtitle),
        _notes(fit, residuals, len(outliers), limit),
    )


def _levels(fit: FitView, residuals: Residuals, own: slice) -> dict[str, Array]:
    """Name the sets of values that should each be standard normal."""
    terms = {f"effects: {term}": z for term, z in residuals.terms.items()}
    if fit.sample.level != "unit":
        return {"area residuals": residuals.areas[own], **terms}
    units = {} if residuals.units is None else {"unit residuals": residuals.units}
    if terms:
        return units | terms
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
        f"{count(n_outliers, f'{fit.layout.noun} residual')} beyond ±{limit:g}, where chance "
        f"would give {chance:.1f}."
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
