"""hner against the dense normal likelihood, the nested error model and simulation."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

import saeformula as sae
from tests.cases.dispersion import unequal_table
from tests.support import quiet, unit_table

FORMULA = "y ~ x + z | area"


def test_the_fit_maximises_the_dense_likelihood():
    table = unequal_table(21).assign(kind=lambda t: t["area"].factorize()[0] % 3)
    res = sae.hner(FORMULA, table, variance_groups="kind").fit()
    same = table["area"].to_numpy()[:, None] == table["area"].to_numpy()

    def loglike(x):
        cov = (np.eye(len(table)) + np.exp(x[3]) * same) * np.exp(x[4:])[table["kind"]]
        resid = res.model.endog - res.model.exog @ x[:3]
        return -(np.linalg.slogdet(2 * np.pi * cov)[1] + resid @ np.linalg.solve(cov, resid)) / 2

    found = optimize.minimize(lambda x: -loglike(x), [10, 1, -1, 0, 0, 0, 0])
    assert_allclose(res.llf, -found.fun, atol=1e-7)
    logs = np.log([res.vcomp["lambda"], *res.area_variances[:3]])
    assert_allclose([*res.params, *logs], found.x, atol=1e-4)
    assert_allclose(res.aic, 2 * found.fun + 2 * 7)


@quiet
def test_score_and_hessian_are_derivatives():
    predictor = sae.hner(FORMULA, unequal_table()).fit()._predictor
    point, step = np.array([[0.3, -0.2, 0.1, 0.7]]), 1e-6 * np.eye(4)
    here, up, down = (
        predictor.likelihood.derivatives(predictor.data, point + s) for s in (0, step, -step)
    )
    assert_allclose(here.score[0], (up.value - down.value) / 2e-6, rtol=1e-6)
    assert_allclose(here.observed[0], (down.score - up.score) / 2e-6, rtol=1e-5, atol=1e-6)


def test_one_group_is_the_nested_error_model():
    table = unit_table()
    res = sae.hner(FORMULA, table, variance_groups=np.zeros(len(table), dtype=int)).fit()
    equal = sae.ner(FORMULA, table).fit("ml")
    for name in ("llf", "aic", "params", "eblup", "shrinkage"):
        assert_allclose(getattr(res, name), getattr(equal, name), rtol=1e-8)
    assert_allclose(res.area_variances, equal.vcomp["sigma2_e"], rtol=1e-8)
    assert res.test_equal_variances(n_boot=20, rng=0).pvalue == 1


def test_small_and_exactly_fitted_areas_are_pooled_and_reported():
    table = unequal_table(21)
    table.loc[table["area"] == "a006", "y"] = 4.0 + 2 * table["x"]
    with pytest.warns(
        sae.MethodWarning, match="shared by 10 areas: 'a000', 'a001', 'a002', 'a006'"
    ):
        res = sae.hner(FORMULA, table).fit()
    assert res.converged and res.area_variances.nunique() == 12
    assert "shared by 10 areas" in res.summary().as_text()
    with pytest.raises(sae.NotAvailableError, match="mse"):
        res.cmse()


def test_a_pool_that_is_too_small_takes_in_the_next_size():
    table = unequal_table(14).query("area not in ['a001', 'a002', 'a007', 'a008', 'a009']")
    with pytest.warns(sae.MethodWarning, match="shared by 3 areas: 'a000', 'a003', 'a010'"):
        assert sae.hner(FORMULA, table).fit().converged


def test_bad_groups_name_their_cause():
    table = unit_table()
    with pytest.raises(sae.DataError, match=r"column 'kind'.*varies within areas 'a001'"):
        sae.hner(FORMULA, table.assign(kind=table.index % 2), variance_groups="kind")
    with pytest.raises(sae.DataError, match=r"'lone'.*at least 4 units"):
        kind = np.where(table["area"] == "a002", "lone", "rest")
        sae.hner(FORMULA, table, variance_groups=kind)


def test_groups_may_be_a_series_by_area():
    table = unequal_table()
    by_area = pd.Series(np.arange(21) % 2, pd.Index(table["area"].unique(), name="area"))
    found = sae.hner(FORMULA, table, variance_groups=by_area[::-1]).fit()
    expected = sae.hner(FORMULA, table, variance_groups=table["area"].map(by_area)).fit()
    assert_allclose(found.area_variances, expected.area_variances)


def test_standard_errors_allow_for_variances_from_five_units():
    rng, area = np.random.default_rng(0), np.repeat(np.arange(150), 5)
    table = pd.DataFrame({"area": area, "x": rng.normal(size=750), "y": rng.normal(size=750)})
    table["y"] += rng.normal(size=150)[area]
    predictor = sae.hner("y ~ x | area", table).fit()._predictor
    fit = predictor.refit(predictor.simulate(predictor.fit, 1500, rng)[0])
    assert fit.converged.all()
    claimed = predictor.likelihood.covariance(fit).mean(axis=0)
    assert_allclose(np.diag(claimed), fit.beta.var(axis=0), rtol=0.15)
    assert_allclose(predictor.likelihood.ratio_variance(fit).mean(), fit.ratio.var(), rtol=0.15)


@quiet
def test_mses_and_intervals_are_calibrated():
    """Units are drawn with NumPy alone. An error's conditional mean square is used for its own."""
    rng, n, spread = np.random.default_rng(1), np.arange(50) % 7 + 1, 2.0 ** (np.arange(50) % 3)
    area = np.repeat(np.arange(50), n)
    exog = np.column_stack([np.ones(len(area)), rng.normal(size=len(area))])
    rows = []
    for _ in range(60):
        y = spread[area] * (rng.normal(size=50)[area] + rng.normal(size=len(area)))
        res = sae.HeteroscedasticNestedError(y, exog, area).fit()
        best, variance = np.bincount(area, y) / (n + 1), spread**2 / (n + 1)
        error = variance + (res.eblup.to_numpy() - best) ** 2
        bounds = res.pred_int(n_boot=79, rng=rng).T.to_numpy()
        below, above = stats.norm.cdf(bounds, best, np.sqrt(variance))
        rows.append([res.mse().sum() / error.sum(), (above - below).mean()])
    ratio, coverage = np.mean(rows, axis=0)
    assert abs(ratio - 1) < 0.1 and 0.94 < coverage < 0.97
