"""Diagnostics against their dense definitions, and their error rates."""

import itertools

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import sparse, stats
from scipy.linalg import block_diag

import saeformula as sae
from saeformula.report import statistics
from saeformula.report.residuals import Residuals
from tests.cases import every_model
from tests.cases.multivariate import mfh, two_responses
from tests.cases.slopes import slope_table
from tests.support import area_table, quiet, unit_table

pytestmark = quiet


def chain(areas):
    return pd.DataFrame(itertools.pairwise(pd.unique(areas)))


def fit_areas(table):
    return sae.fh("y ~ x | area", table, vardir="D").fit()


def projection(x, cov):
    w = np.linalg.inv(cov)
    return w - w @ x @ np.linalg.solve(x.T @ w @ x, x.T @ w)


def standardised(loading, x, cov, y):
    """Return L·Py over its standard deviation."""
    p = projection(x, cov)
    return loading @ p @ y / np.sqrt(np.diag(loading @ p @ loading.T))


@every_model
def test_every_model_has_diagnostics(case):
    res = case.fit()
    checks = res.diagnostics(chain(case.table()["area"]))
    assert checks.tests["pvalue"].between(0, 1).all() and np.isfinite(checks.measures).all()
    assert {"Shapiro-Wilk", "Brown", "Moran's I"} == set(checks.tests["method"])
    assert checks.residuals.index.equals(res.estimate.index)
    values = np.ravel(checks.residuals)
    assert (np.isfinite(values) == res._layout.sampled).all()
    assert 0.6 < np.nanstd(values) < 1.4
    assert "Shapiro-Wilk" in repr(checks) and "<table" in checks._repr_html_()


def test_fay_herriot_against_the_definitions():
    table = area_table()
    res = fit_areas(table)
    checks, report = res.diagnostics(), res.summary_frame()
    x, y, variance = res.model.exog, table["y"].to_numpy(), res.vcomp["sigma2_v"]
    z = standardised(np.eye(30), x, np.diag(variance + table["D"]), y)
    assert_allclose(checks.residuals, z)
    assert_allclose(checks.tests["pvalue"].iloc[0], stats.shapiro(z).pvalue)
    w = ((y - report["estimate"]) ** 2 / (table["D"].to_numpy() + report["mse"])).sum()
    assert_allclose(checks.tests.loc["fit to direct", "statistic"], w)
    assert_allclose(checks.tests.loc["fit to direct", "pvalue"], stats.chi2.sf(w, 30))
    regression = x @ res.params
    expected = [
        1 - np.mean((y - regression) ** 2) / y.var(),
        regression.var(ddof=1) / (regression.var(ddof=1) + variance),
        np.corrcoef(y, res.eblup)[0, 1],
        stats.skew(z),
        stats.kurtosis(z),
    ]
    assert_allclose(checks.measures, expected)


def test_multivariate_residuals_against_the_definition():
    table = two_responses()
    res = mfh("x", table).fit()
    errors = block_diag(*table[["D", "C", "C", "D2"]].to_numpy().reshape(-1, 2, 2))
    x = np.vstack([[[1, a, 0, 0], [0, 0, 1, b]] for a, b in table[["x", "x2"]].to_numpy()])
    cov, y = errors + np.kron(np.eye(30), res.cov_re), table[["y", "y2"]].to_numpy().ravel()
    assert_allclose(np.ravel(res.diagnostics().residuals), standardised(errors, x, cov, y))


def test_random_slopes_against_the_definitions():
    table = slope_table()
    res = sae.lmm("y ~ x + z + (1 + x | area)", table).fit()
    x, y, residuals = res.model.exog, table["y"].to_numpy(), Residuals(res._fit_view())
    z = block_diag(*(x[rows, :2] for rows in table.groupby("area").indices.values()))
    effects = np.kron(np.eye(20), res.cov_re)
    cov = z @ effects @ z.T + res.vcomp["sigma2_e"] * np.eye(len(y))
    expected = standardised(effects @ z.T, x, cov, y).reshape(20, 2).T
    assert_allclose(list(residuals.effects.values()), expected, rtol=1e-6)

    left = np.eye(len(y)) - z @ np.linalg.pinv(z)
    free = np.diag(left) > 1e-9
    within = (left @ (y - x @ res.params))[free] / np.sqrt(np.diag(left)[free])
    assert np.isnan(residuals.units[~free]).all()
    assert_allclose(residuals.units[free], within / np.sqrt(np.mean(within**2)), atol=1e-8)


def test_morans_moments_are_those_of_all_permutations():
    rng = np.random.default_rng(0)
    values, links = rng.exponential(size=7), np.eye(7, k=1) + 2 * np.eye(7, k=-2)
    w = links / links.sum(axis=1, keepdims=True)
    z = np.array(list(itertools.permutations(values - values.mean())))
    every = np.einsum("ri,ij,rj->r", z, w, z) / (z[0] @ z[0])
    test = statistics.moran(values, sparse.csr_array(links))
    assert_allclose(test[2:], [every[0], stats.norm.sf(every[0], every.mean(), every.std())])


def test_large_samples_use_jarque_bera():
    values = np.random.default_rng(0).normal(size=6000)
    assert_allclose(statistics.normality(values)[2:], stats.jarque_bera(values))


def test_true_models_are_seldom_rejected():
    neighbors = chain(unit_table(40)["area"])
    fits = (sae.ner("y ~ x + z | area", unit_table(40, seed=seed)).fit() for seed in range(100))
    rejected = np.mean([fit.diagnostics(neighbors).tests["pvalue"] < 0.05 for fit in fits], axis=0)
    assert (rejected <= 0.11).all()


@pytest.mark.parametrize("model", [sae.hner, sae.rhner])
def test_unequal_variances_leave_unit_residuals_normal(model):
    units = unit_table(600).groupby("area").filter(lambda area: len(area) > 3)
    codes, mean = units["area"].factorize()[0], 10 + units["x"] - units["z"]
    spread = np.random.default_rng(1).gamma(2, size=600)[codes] ** -0.5
    res = model("y ~ x + z | area", units.assign(y=mean + spread * (units["y"] - mean))).fit()
    assert stats.kstest(Residuals(res._fit_view()).units, "norm").pvalue > 0.05


def test_simulated_residuals_against_the_negative_binomial():
    rng = np.random.default_rng(0)
    size = rng.uniform(0.5, 20, 200)
    table = pd.DataFrame({"y": rng.poisson(size * rng.gamma(5, 1 / 5, 200)), "size": size})
    table.loc[9] = [60, 10.0]
    res = sae.conjugate("y ~ 1", table, family="poisson", size="size").fit()
    checks, nu = res.diagnostics(), res.vcomp["nu"]
    law = stats.nbinom(nu * np.exp(res.params.iloc[0]), nu / (nu + table["size"]))
    level = stats.norm.cdf(checks.residuals)
    # 0.04 is 3.6 standard errors of a share among 2,000 draws.
    assert (law.cdf(table["y"] - 1) - 0.04 < level).all() and (
        level < law.cdf(table["y"]) + 0.04
    ).all()
    assert list(checks.outliers.index) == [9]


def test_each_fault_is_found_by_its_own_check():
    areas = area_table(100)
    wave = areas.assign(y=areas["y"] + np.sin(areas.index / 5))
    tests = fit_areas(wave).diagnostics(chain(areas["area"])).tests
    assert tests.loc["spatial correlation", "pvalue"] < 1e-3

    areas.loc[17, "y"] += 8
    assert list(fit_areas(areas).diagnostics().outliers.index) == ["a017"]

    units, rng = unit_table(100), np.random.default_rng(1)
    skewed = {"unit residuals": rng.exponential(3, len(units))}
    skewed["area effects"] = rng.exponential(3, 100)[units["area"].factorize()[0]]
    for level, extra in skewed.items():
        fit = sae.ner("y ~ x + z | area", units.assign(y=units["y"] + extra)).fit()
        pvalues = fit.diagnostics().tests["pvalue"]
        assert pvalues.idxmin() == f"normal {level}" and pvalues.min() < 1e-3


def test_a_zero_variance_and_an_area_with_its_own_coefficient():
    table = area_table().assign(D=50.0, alone=np.arange(30) == 3)
    res = sae.fh("y ~ x + alone | area", table, vardir="D").fit()
    assert res.at_boundary
    assert list(res.diagnostics().residuals.isna()) == list(table["alone"])
    flat = sae.fh("y ~ 1 | area", table, vardir="D").fit().diagnostics()
    assert np.isnan(flat.measures["correlation"]) and flat.measures["r2 of true means"] == 0
    with pytest.raises(sae.OptionError, match="outlier_limit"):
        res.diagnostics(outlier_limit=-1)


def test_the_local_diagnostic_against_its_meaning():
    """How often is B²v² + (1 − B)²D below D, for v drawn from its posterior?"""
    table = area_table()
    table.loc[[0, 3], "y"] += [4, 3]
    res = fit_areas(table)
    b, d = res.shrinkage.to_numpy(), table["D"].to_numpy()
    z = stats.norm.ppf((np.arange(4000)[:, None] + 0.5) / 4000)
    effects = res.random_effects.to_numpy() + np.sqrt((1 - b) * d) * z
    checks = res.diagnostics()
    assert_allclose(
        checks.local, (b**2 * effects**2 + (1 - b) ** 2 * d < d).mean(axis=0), atol=1e-3
    )
    assert checks.local.idxmin() in ("a000", "a003") and checks.local.min() < 0.5
    assert "The direct estimate may be better" in repr(checks)


def test_publication_checks_against_their_definitions():
    res = fit_areas(area_table(60))
    checks, report = res.diagnostics().publication, res.summary_frame()
    line = stats.linregress(report["estimate"], report["direct"])
    ratio = report["se"] / report["direct_se"]
    z = stats.norm.isf(0.025) * np.sqrt(1 + ratio**2) / (1 + ratio)
    overlap = abs(report["direct"] - report["estimate"]) <= z * (report["se"] + report["direct_se"])
    assert_allclose(checks["value"], [line.intercept, line.slope, overlap.mean()])
    assert checks["value"].between(checks["low"], checks["high"]).all()
    assert checks.loc["slope of direct on model", "low"] > 0.98


def test_regions_are_compared_over_their_sampled_areas():
    table = area_table().assign(region=np.arange(30) // 10)
    table.loc[[4, *range(20, 30)], "y"] = np.nan
    res = fit_areas(table)
    regions = res.diagnostics(by="region", weights="n").regions
    own = table.assign(estimate=res.estimate.to_numpy()).dropna().query("region == 0")
    direct, estimate = np.average(own[["y", "estimate"]], axis=0, weights=own["n"])
    se = own["n"].sum() ** -0.5
    assert list(regions.index) == [0, 1]
    assert_allclose(regions.loc[0], [direct, se, estimate, (estimate - direct) / se])
    assert_allclose(res.diagnostics().regions["direct"], table["y"].mean())


def test_a_further_term_without_variance_changes_no_check():
    units = unit_table(40).assign(g=lambda t: t.index % 2)
    plain = sae.ner("y ~ x + z | area", units).fit()
    # Moved so that the two groups' residuals have the same mean.
    units["y"] -= plain.resid.groupby(units["g"]).transform("mean")
    one, two = (sae.ner(f"y ~ x + z{g} | area", units).fit() for g in ("", " + (1 | g)"))
    assert two.vcomp["sigma2_g"] < 1e-8
    checks = two.diagnostics()
    assert_allclose(checks.local, one.diagnostics().local, atol=1e-4)
    assert list(checks.tests.index[:2]) == ["normal unit residuals", "normal effects: g"]
    assert len(two.plot("effects")) == 2
