"""rhner against the multivariate t likelihood, the paper's formulas and simulation."""

import dataclasses

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, special, stats

import saeformula as sae
from saeformula.engines.dispersion.gamma_predictor import subtract_smoothly
from saeformula.numerics.arrays import take
from tests.cases.dispersion import unequal_table
from tests.support import quiet, reference, shared_table, unit_table

FORMULA = "y ~ x + z | area"


def blocks_of(res):
    model = res.model
    rows = [model.groups == area for area in res.eblup.index]
    return [(model.endog[own], model.exog[own]) for own in rows]


def dense_loglike(blocks, beta, ratio, tau1, tau2):
    return sum(
        stats.multivariate_t.logpdf(y, x @ beta, tau2 / tau1 * (np.eye(len(y)) + ratio), df=tau1)
        for y, x in blocks
    )


@pytest.fixture(scope="module")
def res():
    return sae.rhner(FORMULA, unequal_table(35, tau1=4.0)).fit()


@pytest.fixture(scope="module")
def land():
    return sae.rhner(
        "log_price ~ FAR + time + dist | station", sae.datasets.load("land_price")
    ).fit()


def test_land_prices_match_the_reference():
    table, expected = shared_table("land-price/keikyu_2022.csv"), reference("land_price")["rhner"]
    res = sae.rhner("log(price) ~ log(FAR) + km + log(dist) | station", table).fit()
    assert_allclose(res.llf, expected["loglike"], atol=1e-9)
    assert_allclose(res.params, expected["beta"], rtol=1e-5)
    assert_allclose(res.vcomp, [expected[name] for name in res.vcomp.index], rtol=1e-5)
    assert_allclose(res.eblup[list(expected["eblup"])], list(expected["eblup"].values()), 1e-7)


def test_the_fit_maximises_the_multivariate_t_likelihood(res):
    blocks = blocks_of(res)
    assert_allclose(res.llf, dense_loglike(blocks, res.params, *res.vcomp), rtol=1e-12)
    found = optimize.minimize(
        lambda x: -dense_loglike(blocks, x[:3], *np.exp(x[3:])), [10, 1, -1, 0, 1.5, 1.5], tol=1e-4
    )
    assert res.llf >= -found.fun - 1e-9
    assert_allclose([*res.params, *np.log(res.vcomp)], found.x, atol=2e-4)


@pytest.mark.parametrize("tail", [1e-5, 0.02, 0.4])
def test_score_and_hessian_are_derivatives(res, tail):
    likelihood, data = res._predictor.likelihood, res._predictor.data
    point, step = np.array([[0.3, -0.2, 0.1, 0.7, 0.2, tail]]), 1e-6 * np.eye(6)
    here, up, down = (likelihood.derivatives(data, point + s) for s in (0, step, -step))
    assert_allclose(here.score[0], (up.value - down.value) / 2e-6, rtol=1e-6, atol=1e-6)
    assert_allclose(here.observed[0], (down.score - up.score) / 2e-6, rtol=1e-5, atol=1e-5)


@pytest.mark.parametrize("tail", [0.0, 0.25])
def test_information_is_the_variance_of_the_simulated_score(res, tail):
    predictor = res._predictor
    fit = dataclasses.replace(predictor.fit, tail=np.array([tail]))
    data, _ = predictor.simulate(fit, 10_000, np.random.default_rng(0))
    point = np.tile([0, 0, 0, fit.ratio[0], np.log(fit.scale[0]), tail], (10_000, 1))
    found = predictor.likelihood.derivatives(data, point)
    unit = np.diag(found.information[0]) ** -0.5
    expected, scores = found.information[0] * np.outer(unit, unit), found.score * unit
    assert_allclose(scores.mean(axis=0), 0, atol=0.04)
    assert_allclose(np.cov(scores.T), expected, atol=0.06)
    assert_allclose(found.observed.mean(axis=0) * np.outer(unit, unit), expected, atol=0.04)


@quiet
def test_standard_errors_and_mses_are_the_papers(res):
    """Theorem 3.1 and equations (4.5) and (4.6), in the paper's own parameters."""
    (ratio, tau1, tau2), blocks = res.vcomp, blocks_of(res)
    n = np.array([len(y) for y, _ in blocks])
    b, a = 1 / (1 + n * ratio), n + tau1
    inverses = [np.linalg.inv(np.eye(size) + ratio) for size in n]
    grams = np.array([x.T @ w @ x for (_, x), w in zip(blocks, inverses, strict=True)])
    cov = np.linalg.inv(np.tensordot(tau1 / tau2 * a / (a + 2), grams, 1))
    trigammas = special.polygamma(1, tau1 / 2) - special.polygamma(1, a / 2)
    twice = [
        [(a - 1) / (a + 2) * (n * b) ** 2, -n * b / a, tau1 / tau2 * n * b / (a + 2)],
        [-n * b / a, trigammas / 2, -n / a / tau2],
        [tau1 / tau2 * n * b / (a + 2), -n / a / tau2, tau1 / tau2**2 * n / (a + 2)],
    ]
    v = np.linalg.inv(np.sum(twice, axis=2) / 2)
    assert_allclose(res.cov_params(), cov, rtol=1e-9)
    assert_allclose(res.vcomp_se, np.sqrt(np.diag(v)), rtol=1e-9)

    resid = [y - x @ res.params for y, x in blocks]
    q = np.array([r @ w @ r for r, w in zip(resid, inverses, strict=True)])
    means, mean_resid = np.array([x.mean(axis=0) for _, x in blocks]), [r.mean() for r in resid]
    g2, prior = b**2 * np.diag(means @ cov @ means.T), tau2 / (tau1 - 2)
    terms = np.column_stack([ratio * b * prior, g2, n * b**3 * prior * v[0, 0]])
    assert_allclose(res.mse_terms, terms, rtol=1e-9)
    assert_allclose(res.mse(), terms.sum(axis=1), rtol=1e-9)
    assert_allclose(res.area_variances, (q + tau2) / (a - 2), rtol=1e-9)
    g3 = (n * b**2 * mean_resid) ** 2 * v[0, 0]
    assert_allclose(res.cmse(), ratio * b * (q + tau2) / (a - 2) + g2 + g3, rtol=1e-9)
    bounds = stats.t.interval(0.9, a, res.eblup, np.sqrt(ratio * b * (q + tau2) / a))
    assert_allclose(res.pred_int(0.1, "posterior").T, bounds, rtol=1e-9)


def test_equal_variances_are_a_boundary_where_the_fit_is_ners():
    table = unit_table(seed=1)
    table["y"] = table["x"] + table["area"].factorize()[0] % 4 + (-1.0) ** np.arange(len(table))
    with pytest.warns(sae.BoundaryWarning, match="tau1 and tau2 are infinite"):
        res = sae.rhner(FORMULA, table).fit()
    equal = sae.ner(FORMULA, table).fit("ml")
    assert res.at_boundary and res.converged and np.isinf(res.vcomp["tau1"])
    for name in ("llf", "params", "bse", "eblup", "mse_terms"):
        assert_allclose(getattr(res, name), getattr(equal, name), rtol=1e-8)
    assert_allclose(res.area_variances, equal.vcomp["sigma2_e"], rtol=1e-8)
    assert res.test_equal_variances(n_boot=20, rng=0).pvalue == 1
    assert np.isfinite(res.mse("bootstrap-bc", n_boot=50, rng=0)).all()
    assert "inf" in res.summary().as_text()

    census = pd.concat([table, table.assign(x=table["x"] + 1), table.head(2).assign(area="new")])
    found, expected = (fit.get_prediction(census=census) for fit in (res, equal))
    assert_allclose(found.estimate, expected.estimate, rtol=1e-8)
    assert_allclose(found.mse_terms, expected.mse_terms, rtol=1e-8)


def test_a_zero_ratio_still_gives_positive_mses_and_honest_intervals():
    table = unequal_table(28, tau1=8.0)
    errors = table["y"] - table["x"] + table["z"]
    table["y"] -= 0.9 * errors.groupby(table["area"]).transform("mean")
    with pytest.warns(sae.BoundaryWarning, match="lambda is estimated as zero"):
        res = sae.rhner(FORMULA, table).fit()
    assert res.vcomp["lambda"] == 0 and (res.random_effects == 0).all()
    assert (res.cmse("bootstrap-bc", areas=["a003"], n_boot=50, rng=0) > 0).all()
    lower, upper = res.pred_int(n_boot=200, rng=0).T.to_numpy()
    assert ((upper - lower) / 2 > 1.96 * np.sqrt(res.cmse())).all()


def test_beside_the_pole_the_bias_corrected_mse_is_positive_and_steady(land):
    with pytest.warns(sae.MethodWarning, match="pooled residual variance"):
        runs = np.array([land.mse("bootstrap-bc", n_boot=500, rng=seed) for seed in range(3)])
    assert (runs > 0).all() and (np.ptp(runs, axis=0) < 0.15 * runs.mean(axis=0)).all()
    with pytest.warns(sae.MethodWarning, match="unstable"):
        land.mse()


def test_beyond_the_pole_only_the_conditional_mse_is_finite():
    table = unequal_table(35, tau1=1.3, seed=2)
    with pytest.warns(sae.MethodWarning, match="infinite. Use cmse"):
        res = sae.rhner(FORMULA, table).fit()
    assert 1 < res.vcomp["tau1"] < 2
    for method in ("analytic", "bootstrap", "bootstrap-bc"):
        with pytest.warns(sae.MethodWarning, match="infinite. Use cmse"):
            assert np.isinf(res.mse(method)).all()
    areas = ["a000", "a006"]
    corrected = res.cmse("bootstrap-bc", areas=areas, n_boot=200, rng=0)
    assert_allclose(corrected, res.cmse(areas=areas), rtol=0.3)
    assert np.isfinite(res.pred_int(n_boot=100, rng=0)).all(axis=None)
    assert "infinite" in res.summary(mse="analytic").as_text()
    with pytest.warns(sae.DataWarning, match="survey itself"):
        assert (res.get_prediction(census=table).summary_frame(n_boot=50, rng=0)["mse"] == 0).all()


def test_the_bias_correction_is_plain_up_to_half_and_then_stays_positive():
    bias = np.array([-1, 0.5, 0.5 + 1e-6, 100])
    assert_allclose(subtract_smoothly(np.ones(4), bias), [2, 0.5, 0.5 - 1e-6, 0.0025])


def test_a_wild_area_is_discounted_whatever_its_size():
    table = unequal_table(35)
    wild = np.where(table["area"] == "a006", np.resize([1.0, -2.0, 0.5], len(table)), 0.0)
    without = sae.rhner(FORMULA, table[wild == 0]).fit()
    for size in (1e3, 1e7):
        with pytest.warns(sae.MethodWarning, match="infinite"):
            res = sae.rhner(FORMULA, table.assign(y=table["y"] + size * wild)).fit()
        assert (abs(res.params - without.params) < without.bse).all()


def test_tied_values_with_no_maximum_are_refused():
    table = unit_table(14)
    table["y"] = table["y"].where(table["area"] < "a003", 3.0)
    with pytest.raises(sae.EstimationError, match=r"no maximum.*'a003'"):
        sae.rhner("y ~ 1 | area", table).fit()


def test_conditional_draws_keep_the_area_and_refits_reach_the_optimum(land):
    predictor = land._predictor
    data = predictor.simulate_given(33, 300, np.random.default_rng(0))
    forms = predictor.design.forms(predictor.fit, data)
    assert_allclose(forms[:, 33], predictor.design.forms(predictor.fit, predictor.data)[0, 33])
    fit = predictor.refit(data)
    assert fit.converged.all()
    assert_allclose(fit.loglike, predictor.likelihood.fit(data).loglike, atol=1e-7)
    assert_allclose(fit.tail[7], predictor.refit(take(data, slice(7, 8))).tail, rtol=1e-8)


@quiet
def test_analytic_mses_are_calibrated():
    base = sae.rhner(FORMULA, unequal_table(50)).fit()._predictor
    true = dataclasses.replace(base.fit, ratio=np.ones(1), tail=np.array([1 / 8]))
    data, truth = base.simulate(true, 1000, np.random.default_rng(0))
    fits, estimates = base.likelihood.climb(data, true), []
    for row in (slice(k, k + 1) for k in range(1000)):
        one = dataclasses.replace(base, fit=take(fits, row), data=take(data, row))
        estimates.append([one.mse_analytic(None), one.cmse_analytic(np.arange(50), None)])
    error = np.mean((base.predict(fits, data) - truth) ** 2)
    assert_allclose(np.mean(estimates, axis=(0, 2)), error, rtol=0.06)


@quiet
def test_bootstrap_mses_and_intervals_are_calibrated():
    """Units are drawn with NumPy alone. An error's conditional mean square is used for its own."""
    rng, n, tau1 = np.random.default_rng(3), np.arange(50) % 7 + 1, 8.0
    area = np.repeat(np.arange(50), n)
    exog = np.column_stack([np.ones(len(area)), rng.normal(size=len(area))])
    rows = []
    for sample in range(60):
        spread = rng.gamma(tau1 / 2, 2 / tau1, 50) ** -0.5
        effects = spread * rng.normal(size=50)
        y = effects[area] + spread[area] * rng.normal(size=len(area))
        res = sae.RandomDispersionNestedError(y, exog, area).fit()
        best = np.bincount(area, y) / (n + 1)
        q = np.bincount(area, y**2) - (n + 1) * best**2
        squared = (q + tau1) / (n + tau1) / (n + 1)
        error = squared * (n + tau1) / (n + tau1 - 2) + (res.eblup.to_numpy() - best) ** 2
        bounds = res.pred_int(n_boot=79, rng=rng).T.to_numpy()
        below, above = stats.t.cdf(bounds, n + tau1, best, np.sqrt(squared))
        k = sample % 50
        corrected = res.cmse("bootstrap-bc", areas=k, n_boot=30, rng=rng).iloc[0]
        total = res.mse("bootstrap-bc", n_boot=30, rng=rng).sum()
        rows.append([total / error.sum(), corrected / error[k], (above - below).mean()])
    *ratios, coverage = np.mean(rows, axis=0)
    assert_allclose(ratios, 1, atol=0.06)
    assert 0.94 < coverage < 0.97


def test_the_test_of_equal_variances(land):
    equal = sae.ner(land.model.formula, sae.datasets.load("land_price")).fit("ml")
    test = land.test_equal_variances(n_boot=99, rng=0)
    assert_allclose(test.statistic, 2 * (land.llf - equal.llf), rtol=1e-9)
    assert (test.pvalue, test.n_boot) == (0.01, 99) and "p = 0.01" in str(test)


@quiet
def test_its_p_value_is_near_the_boundary_asymptotics():
    res = sae.rhner(FORMULA, unequal_table(140, tau1=30.0, seed=0)).fit()
    test = res.test_equal_variances(n_boot=600, rng=0)
    assert 0.5 < test.statistic < 5
    assert_allclose(test.pvalue, stats.chi2.sf(test.statistic, 1) / 2, atol=0.04)


def test_too_few_areas_and_other_methods_are_refused():
    table = unit_table().query("area in ['a005', 'a006']")
    with pytest.raises(sae.DataError, match="at least 3 sampled areas"):
        sae.rhner("y ~ x | area", table)
    with pytest.raises(sae.OptionError, match="'ml'"):
        sae.rhner(FORMULA, unit_table()).fit("reml")
