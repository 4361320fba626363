"""Random slopes against lme4, the nested error model, dense algebra and simulation."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import saeformula as sae
from saeformula.engines.slopes.likelihood import MixedEstimator
from saeformula.numerics.arrays import take
from saeformula.numerics.covariance import symmetric_basis, upper_triangle
from tests.cases.slopes import slope_table
from tests.dense import DenseModel
from tests.support import quiet, reference, unit_table

FORMULA = "y ~ x + z + (1 + x | area)"


def dense(res, slopes):
    """Return the dense model, Z (N, m·q), and the estimates as its ψ."""
    areas = pd.get_dummies(res.model.groups).to_numpy(float)
    Z = (areas[:, :, None] * slopes[:, None, :]).reshape(len(slopes), -1)
    each = np.eye(areas.shape[1])
    parts = [Z @ np.kron(each, E) @ Z.T for E in symmetric_basis(slopes.shape[1])]
    psi = np.append(upper_triangle(res.cov_re.to_numpy()), res.vcomp["sigma2_e"])
    return DenseModel(res.model.endog, res.model.exog, [*parts, np.eye(len(Z))]), Z, psi


def derivative(function, point, step=1e-5):
    steps = step * np.eye(len(point))
    return np.array([(function(point + h) - function(point - h)) / (2 * step) for h in steps])


def test_california_matches_lme4(schools):
    expected = reference("ner_california")["random_slope"]
    res = sae.lmm("api00 ~ I(meals/100) + ell + (I(meals/100) | county)", schools).fit()
    assert_allclose(res.params, expected["beta"], rtol=1e-6)
    assert_allclose(res.cov_re, expected["cov_re"], rtol=1e-5)
    assert_allclose(res.vcomp, expected["errorvar"], rtol=1e-6)
    assert res.llf == pytest.approx(expected["loglike"], abs=1e-6)


@pytest.mark.parametrize("method", ["reml", "ml"])
def test_a_lone_intercept_is_the_nested_error_model(method):
    table, census = unit_table(), pd.concat([unit_table(25)] * 2)
    formula = "y ~ x + z + offset(w) | area"
    ours, theirs = (model(formula, table).fit(method) for model in (sae.lmm, sae.ner))
    for member in (
        lambda res: [res.llf, res.aic, res.caic, *res.params, *res.bse, *res.shrinkage],
        lambda res: [res.cmse(), res.mse("jackknife")],
        # The two models cap the corrected interval in different ways.
        lambda res: res.summary_frame(interval="mse"),
        lambda res: res.get_prediction(census=census).summary_frame(interval="mse"),
        lambda res: res.aggregate(np.arange(20) // 5, np.ones(20)).summary_frame(interval="mse"),
    ):
        assert_allclose(np.array(member(ours), float), np.array(member(theirs), float), rtol=1e-8)


@pytest.mark.parametrize("method", ["reml", "ml"])
@pytest.mark.parametrize("terms", ["1 + x", "0 + x + w"])
def test_fit_and_mse_match_dense_algebra(method, terms):
    table = slope_table(21, seed=3)
    res = sae.lmm(f"y ~ x + z + ({terms} | area)", table).fit(method)
    names = list(res.cov_re.index)
    model, Z, psi = dense(res, table.assign(Intercept=1.0)[names].to_numpy())
    restricted = method == "reml"
    beta, cov, _ = model.gls(psi)
    assert res.llf == pytest.approx(model.loglike(psi, restricted), abs=1e-9)
    assert_allclose(derivative(lambda p: model.loglike(p, restricted), psi, 1e-6), 0, atol=1e-5)
    assert_allclose(res.params, beta)
    assert_allclose(res.cov_params(), cov)
    covariance = np.linalg.inv(model.information(psi))
    assert_allclose(res._summary_vcomp()["se"], np.sqrt(np.diag(covariance)))

    # Other covariate means than the sample's, and one area without a sample.
    rng = np.random.default_rng(0)
    means = pd.DataFrame(rng.normal(size=(22, 3)), columns=["x", "z", "w"])
    means = means.assign(area=[*res.estimate.index, "new"], Intercept=1.0)
    c, Z = means[["Intercept", "x", "z"]].to_numpy(), np.pad(Z, [(0, 0), (0, 2)])
    d = (np.eye(22)[:, :, None] * means[names].to_numpy()[:, None]).reshape(22, -1)

    def prior(psi):
        return np.kron(np.eye(22), np.tensordot(psi[:-1], symmetric_basis(2), 1))

    def gain(psi):
        return d @ prior(psi) @ Z.T @ np.linalg.inv(model.covariance(psi))

    def g1(psi):
        return np.diag((d - gain(psi) @ Z) @ prior(psi) @ d.T)

    lever, slopes, resid = c - gain(psi) @ model.X, derivative(gain, psi), model.y - model.X @ beta
    g2 = np.diag(lever @ cov @ lever.T)
    g3 = np.einsum("jka,lka,jl->k", slopes @ model.covariance(psi), slopes, covariance)
    bias = 0 if restricted else model.ml_bias(psi) @ derivative(g1, psi)
    found = res.get_prediction(means)
    assert_allclose(found.estimate, c @ beta + gain(psi) @ resid)
    assert_allclose(found.mse_terms, np.column_stack([g1(psi), g2, g3]), rtol=1e-5)
    assert_allclose(found.mse(), g1(psi) + g2 + 2 * g3 - bias, rtol=1e-5)

    def own_loglikes(psi):
        V, areas = model.covariance(psi), table.groupby("area").indices.values()
        blocks = [(V[np.ix_(rows, rows)], resid[rows]) for rows in areas]
        values = [np.linalg.slogdet(v)[1] + r @ np.linalg.solve(v, r) for v, r in blocks]
        return -np.array([*values, 0]) / 2

    g3c = np.einsum("jk,lk,jl->k", slopes @ resid, slopes @ resid, covariance)
    own = np.einsum("jk,lk,jl->k", derivative(g1, psi), derivative(own_loglikes, psi), covariance)
    assert_allclose(found.cmse(), g1(psi) + g2 + g3 + g3c - bias - own, rtol=1e-5)

    smoother = Z @ prior(psi) @ Z.T @ np.linalg.inv(model.covariance(psi))
    projection = model.X @ cov @ model.X.T @ np.linalg.inv(model.covariance(psi))
    hat = projection + smoother @ (np.eye(len(Z)) - projection)
    assert_allclose(res.fittedvalues, hat @ model.y)
    deviance = len(Z) * np.log(2 * np.pi * psi[-1]) + (res.resid**2).sum() / psi[-1]
    assert res.caic == pytest.approx(deviance + 2 * (np.trace(hat) + 1))


@pytest.mark.parametrize("restricted, adjustment", [(True, 0), (False, 0), (True, 0.5)])
def test_score_and_hessian_are_the_derivatives_of_the_objective(restricted, adjustment):
    predictor = sae.lmm(FORMULA, slope_table()).fit()._predictor
    estimator = MixedEstimator(predictor.design, restricted, adjustment)

    def at(psi):
        return estimator.derivatives(np.tensordot(psi, symmetric_basis(2), 1)[None], predictor.data)

    psi = np.array([0.7, -0.2, 0.4])
    assert_allclose(at(psi).score[0], derivative(lambda p: at(p).value[0], psi), rtol=1e-6)
    assert_allclose(at(psi).observed[0], -derivative(lambda p: at(p).score[0], psi), rtol=1e-6)


def test_a_singular_estimate_is_a_valid_fit_at_the_constrained_maximum():
    table = slope_table(seed=2, slope_sd=0)
    with pytest.warns(sae.BoundaryWarning, match="rank 1 for 2"):
        res = sae.lmm(FORMULA, table).fit()
    assert res.converged and res.at_boundary
    model, _, psi = dense(res, np.column_stack([np.ones(len(table)), table["x"]]))
    a, b, c, scale_score = derivative(lambda p: model.loglike(p, True), psi)
    gradient = np.array([[a, b / 2], [b / 2, c]])
    assert_allclose([*(gradient @ res.cov_re.to_numpy()).ravel(), scale_score], 0, atol=1e-6)
    assert np.linalg.eigvalsh(gradient)[0] < -0.1
    assert np.isfinite(res.summary_frame().drop(columns="sampled")).all(axis=None)
    assert (res.mse("nonparametric", n_boot=20, rng=0) > 0).all()
    with pytest.warns(sae.MethodWarning, match="adjusted REML"):
        bounds = res.pred_int(method="bootstrap", n_boot=39, rng=0)
    assert ((bounds["lower"] < res.estimate) & (res.estimate < bounds["upper"])).all()


def test_no_area_variation_gives_least_squares():
    table = unit_table()
    X = np.column_stack([np.ones(len(table)), table["x"]])
    noise = np.random.default_rng(1).normal(size=len(table))
    for rows in table.groupby("area").indices.values():
        noise[rows] -= X[rows] @ np.linalg.lstsq(X[rows], noise[rows], rcond=None)[0]
    with pytest.warns(sae.BoundaryWarning, match="estimated as zero"):
        res = sae.LinearMixed(X @ [1, 2] + noise, X, table["area"], exog_re=X).fit()
    assert not res.cov_re.any(axis=None)
    assert_allclose(res.params, [1, 2])


def test_variances_too_unequal_to_resolve_are_not_reported_as_converged():
    table = slope_table()
    table["y"] += 1e6 * np.sin(table["area"].factorize()[0]) * (1 + table["x"])
    with pytest.warns(sae.ConvergenceWarning):
        assert not sae.lmm(FORMULA, table).fit().converged


def test_jackknife_refits_are_fits_without_the_area():
    table = slope_table()
    res = sae.lmm(FORMULA, table).fit()
    found = res._predictor.refit_without(np.array([5, 6]))
    for row, area in enumerate(["a005", "a006"]):
        expected = sae.lmm(FORMULA, table[table["area"] != area]).fit()
        assert_allclose(res.model._design.basis @ found.beta[row], expected.params)
        assert_allclose(found.scale[row], expected.vcomp)


@quiet
def test_the_jackknife_refuses_two_areas():
    table = unit_table().query("area in ['a005', 'a006']")
    with pytest.raises(sae.EstimationError, match="at least 3 sampled areas"):
        sae.lmm("y ~ x | area", table).fit().mse("jackknife")


def test_simulated_errors_of_the_blup_have_variance_g1_plus_g2():
    census = pd.concat([slope_table(), slope_table(24, seed=1)])
    predictor = sae.lmm(FORMULA, slope_table()).fit().get_prediction(census=census)._predictor
    for draw in (lambda *args: predictor.simulate(predictor.fit, *args), predictor.resample):
        data, truth = draw(5000, np.random.default_rng(0))
        errors = ((predictor.oracle_predict(data) - truth) ** 2).mean(axis=0)
        assert_allclose(errors, predictor.oracle_mse(predictor.fit)[0], rtol=0.08)


def test_conditional_draws_match_unit_level_draws_with_the_area_held_fixed():
    table, rng, size = slope_table(), np.random.default_rng(0), 4000
    predictor = sae.lmm(FORMULA, table).fit()._predictor
    fit, design = predictor.fit, predictor.design
    responses = design.unit_means(fit.beta, predictor.draw_effects(fit, size, rng))
    responses += np.sqrt(fit.scale) * rng.normal(size=responses.shape)
    responses[:, design.codes == 6] = table["y"][design.codes == 6]
    fits = [
        predictor.estimator.at(fit.factor, data, fit.converged)
        for data in (predictor.simulate_given(6, size, rng), design.reduce(responses))
    ]
    ours, theirs = (np.column_stack([one.beta, one.scale]) for one in fits)
    assert (stats.ks_2samp(ours, theirs).pvalue > 0.002).all()


@quiet
def test_mse_and_corrected_interval_are_calibrated():
    table, rng, size = slope_table(50), np.random.default_rng(1), 300
    area, x = table["area"].factorize()[0], table["x"].to_numpy()
    intercept, slope = rng.normal(size=(2, size, 50))
    mean = intercept[:, area] + (1 + 0.3 * intercept + 0.6 * slope)[:, area] * x
    responses = mean + rng.normal(size=mean.shape)
    truth = pd.DataFrame(mean.T).groupby(area).mean().to_numpy().T
    base = sae.lmm(FORMULA, table).fit()._predictor
    fits, totals = base.refit(base.design.reduce(responses)), np.zeros(3)
    assert fits.converged.all()
    for k in range(size):
        one = replace(base, data=base.design.reduce(responses[[k]]), fit=take(fits, [k]))
        lower, upper = one.interval_methods["corrected"](one, 0.05, None)
        covered = (lower < truth[k]) & (truth[k] < upper)
        errors = (one.estimate - truth[k]) ** 2
        totals += np.mean([errors, one.mse_methods["analytic"](one, None), covered], axis=1)
    assert totals[1] / totals[0] == pytest.approx(1, abs=0.04)
    assert 0.94 < totals[2] / size < 0.96


def test_rows_are_predicted_with_their_areas_own_line():
    res = sae.lmm(FORMULA, slope_table()).fit()
    new = pd.DataFrame({"area": ["a003", "unseen"], "x": 2.0, "z": 0.0})
    line = res.params @ [1, 2, 0]
    assert_allclose(res.predict(new), [line + res.random_effects.loc["a003"] @ [1, 2], line])
    assert "cov(Intercept, x)" in res.summary().as_text()
    with pytest.raises(sae.NotAvailableError, match="no weighted mean"):
        _ = res.shrinkage


@pytest.mark.parametrize(
    "slopes, rows, message",
    [
        ("1 + x + I(2 * x)", "index >= 0", r"random slope 'I\(2 \* x\)' is collinear with 'x'"),
        ("1 + I(z > 0)", "index >= 0", "cannot all be told apart"),
        ("1 + x", "area in ['a005', 'a006']", "at least 3 sampled areas"),
        ("1 + x", "area in ['a001', 'a008', 'a015']", "sigma2_e cannot be estimated"),
    ],
)
def test_unidentified_models_are_refused(slopes, rows, message):
    with pytest.raises(sae.DataError, match=message):
        sae.lmm(f"y ~ x + ({slopes} | area)", slope_table().query(rows))
