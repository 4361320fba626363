import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import saeformula as sae
from tests.dense import DenseModel
from tests.support import quiet, reference, shared_table, unit_table

CORN = "CornHec ~ CornPix + SoyBeansPix | County"


def fit(table, method="reml", **options):
    return sae.ner("y ~ x + z | area", table, **options).fit(method)


def dense(table):
    """Return the model, the area indicators Z and the design's area means."""
    X = np.column_stack([np.ones(len(table)), table[["x", "z"]]])
    Z = pd.get_dummies(table["area"]).to_numpy(dtype=float)
    return DenseModel(table["y"], X, [Z @ Z.T, np.eye(len(X))]), Z, Z.T @ X / Z.sum(0)[:, None]


def assert_fit_equals(res, expected):
    assert_allclose(res.params, expected["beta"], rtol=1e-5)
    assert_allclose(res.bse, expected["se"], rtol=1e-5)
    assert_allclose(res.vcomp, [expected["refvar"], expected["errorvar"]], rtol=1e-5)
    assert_allclose(res.llf, expected["loglike"], rtol=1e-9)


@pytest.mark.parametrize("method", ["REML", "ML"])
def test_corn_equals_r(corn, corn_means, method):
    expected, res = reference("ner_corn")[method], sae.ner(CORN, corn).fit(method)
    assert_fit_equals(res, expected)
    estimate = res.get_prediction(corn_means, "PopnSegments").estimate
    assert_allclose(estimate, expected["eblup"]["eblup"], rtol=1e-5)


def test_corn_bootstrap_equals_r_within_monte_carlo_error(corn, corn_means):
    prediction = sae.ner(CORN, corn).fit().get_prediction(corn_means, "PopnSegments")
    mse = prediction.mse("bootstrap", n_boot=40_000, rng=1)
    # Three standard errors of the difference, with 10,000 replicates in R.
    tolerance = 3 * np.sqrt(2 / 10_000 + 2 / 40_000)
    assert_allclose(mse, reference("ner_corn")["bootstrap_mse"]["mse"], rtol=tolerance)


def test_california_equals_r(schools):
    expected = reference("ner_california")["REML"]
    res = sae.ner("api00 ~ meals + ell + col.grad + (1 | county)", schools.query("srs == 1")).fit()
    assert_fit_equals(res, expected)
    table = res.get_prediction(census=schools).summary_frame().loc[expected["eblup"]["domain"]]
    assert_allclose(table["estimate"], expected["eblup"]["eblup"], rtol=1e-5)
    assert list(table["n"]) == expected["eblup"]["sampsize"]


def test_land_prices_equal_dense_optimisation():
    expected, plots = (
        reference("land_price")["ner_reml"],
        shared_table("land-price/keikyu_2022.csv"),
    )
    res = sae.ner("log(price) ~ log(FAR) + km + log(dist) | station", plots).fit()
    assert_allclose(res.params, expected["beta"], rtol=1e-5)
    assert_allclose(res.vcomp, [expected["sigma2_v"], expected["sigma2_e"]], rtol=1e-5)
    assert_allclose(res.eblup[list(expected["eblup"])], list(expected["eblup"].values()), rtol=1e-5)


def test_seven_corn_counties_are_at_the_boundary(corn):
    model = sae.ner(CORN, corn[corn["County"].isin([4, 6, 7, 8, 9, 10, 12])])
    with pytest.warns(sae.BoundaryWarning, match="reml-yl"):
        res = model.fit()
    assert_allclose(res.vcomp, [0, 305.356], rtol=1e-5)
    assert_allclose(res.params, np.linalg.lstsq(model.exog, model.endog, None)[0])
    assert all(model.fit(m).vcomp["sigma2_v"] > 0 for m in ("reml-yl", "reml-hirose", "tr", "hb"))


@pytest.mark.parametrize("method", ["reml", "ml", "reml-yl", "reml-hirose"])
def test_likelihood_methods_equal_the_dense_model(method):
    table = unit_table()
    (model, Z, means), res = dense(table), fit(table, method)
    n = Z.sum(0)
    factors = {
        "reml-yl": lambda psi: np.log(np.arctan((psi[0] / (psi[0] + psi[1] / n)).sum())) / 20,
        "reml-hirose": lambda psi: np.log(np.arctan(psi[0])) / np.sqrt(20),
    }
    psi = model.maximise([1, 1], method != "ml", factors.get(method, lambda psi: 0))
    assert_allclose(res.vcomp, psi, rtol=1e-6)
    V = np.linalg.inv(model.information(psi))
    blup, g1, g2, g3, gradient = model.terms(psi, Z, means, V)
    bias = gradient @ model.ml_bias(psi) * (method == "ml")
    assert_allclose(res.vcomp_se, np.sqrt(np.diag(V)), rtol=1e-5)
    assert_allclose(res.eblup, blup, rtol=1e-6)
    assert_allclose(res.mse_terms, np.column_stack([g1, g2, g3]), rtol=1e-5)
    assert_allclose(res.mse(), g1 + g2 + 2 * g3 - bias, rtol=1e-5)


def test_henderson_equals_its_quadratic_forms():
    table = unit_table()
    (model, Z, means), res = dense(table), fit(table, "henderson")

    def residual_maker(matrix):
        return np.eye(len(matrix)) - matrix @ np.linalg.pinv(matrix, 1e-10)

    within, total = residual_maker(np.hstack([model.X, Z])), residual_maker(model.X)
    for_e = within / np.trace(within)
    forms = [(total - np.trace(total) * for_e) / np.trace(Z.T @ total @ Z), for_e]
    psi = np.array([model.y @ form @ model.y for form in forms])
    Sigma = model.covariance(psi)
    V = np.array([[2 * np.trace(a @ Sigma @ b @ Sigma) for a in forms] for b in forms])
    assert_allclose(res.vcomp, psi)
    assert_allclose(res.mse_terms, np.column_stack(model.terms(psi, Z, means, V)[1:4]), rtol=1e-6)
    flat = fit(table.assign(y=within @ model.y), "tr").vcomp
    assert_allclose(flat["sigma2_v"] / flat["sigma2_e"], 20 ** (-2 / 3))


def test_hierarchical_bayes_equals_integration_over_both_variances():
    table = unit_table(12)
    (model, Z, means), res = dense(table), fit(table, "hb")
    limits, total = res.pred_int().iloc[0].to_numpy(), 0
    for ratio in np.exp(np.arange(-16, 14, 0.25)):
        blup, g1, g2, *_ = model.terms(np.array([ratio, 1]), Z, means, np.eye(2))
        for scale in np.exp(np.arange(-2, 2.5, 0.15)):
            variance = scale * (g1[0] + g2[0])
            tails = stats.norm.cdf(limits, blup[0], np.sqrt(variance))
            values = [1, blup[0], blup[0] ** 2 + variance, ratio * scale, scale, *tails]
            total += np.exp(model.loglike([ratio * scale, scale], True)) * ratio * np.array(values)
    mean, square, *rest = total[1:] / total[0]
    found = [res.eblup.iloc[0], res.mse().iloc[0], *res.vcomp, 0.025, 0.975]
    assert_allclose(found, [mean, square - mean**2, *rest], rtol=1e-5)


def test_pseudo_eblup_equals_its_definition():
    table = unit_table()
    (model, Z, means), res, w = dense(table), fit(table, weights="w"), table["w"].to_numpy()
    psi = fit(table).vcomp.to_numpy()
    averager = Z.T * w / (Z.T @ w)[:, None]
    gamma = psi[0] / (psi[0] + psi[1] * (averager**2).sum(1))
    instruments = w[:, None] * (model.X - Z @ (gamma[:, None] * averager @ model.X))
    solver = np.linalg.solve(instruments.T @ model.X, instruments.T)
    lever = means - gamma[:, None] * averager @ model.X
    cov = solver @ model.covariance(psi) @ solver.T
    assert_allclose(res.params, solver @ model.y)
    assert_allclose(res.cov_params(), cov)
    assert_allclose(res.eblup, gamma * (averager @ model.y) + lever @ solver @ model.y)
    assert_allclose(res.mse_terms["g1"], (1 - gamma) * psi[0])
    assert_allclose(res.mse_terms["g2"], np.diag(lever @ cov @ lever.T))
    assert_allclose(res.summary_frame()["direct"], averager @ model.y)
    assert_allclose(res.mse("bootstrap-bc", n_boot=4000, rng=0), res.mse(), rtol=0.06)
    assert_allclose(fit(table, weights=np.full(len(w), 7)).mse(), fit(table).mse())


def test_finite_population_from_means_census_and_nonsample():
    census = unit_table(21)
    in_sample = (census.groupby("area").cumcount() < 4) & (census["area"] != "a020")
    res = fit(census[in_sample])
    means = census.groupby("area")[["x", "z"]].mean()
    size = census.groupby("area").size()
    report = res.get_prediction(census=census).summary_frame()
    pd.testing.assert_frame_equal(res.get_prediction(means, size[::-1]).summary_frame(), report)
    with pytest.warns(sae.DataWarning, match="lacks 12 sampled areas"):
        rest = res.get_prediction(nonsample=census[~in_sample]).summary_frame()
    pd.testing.assert_frame_equal(rest, report.loc[rest.index])

    filled = census["y"].where(in_sample, res.predict(census))
    assert_allclose(report["estimate"], filled.groupby(census["area"]).mean())
    complete = report[report["n"] == size]
    assert len(complete) == 12 and (complete["mse"] == 0).all()
    assert_allclose(complete["lower"], complete["upper"])
    with pytest.warns(sae.DataWarning):
        infinite = res.get_prediction(census[~in_sample].groupby("area")[["x", "z"]].mean()).mse()
    left = (size - report["n"])[rest.index]
    expected = (left / size[rest.index]) ** 2 * (infinite + res.vcomp["sigma2_e"] / left)
    assert_allclose(rest["mse"], expected)


@pytest.mark.parametrize("method", ["reml", "henderson"])
def test_jackknife_equals_refitting_without_each_area(method):
    table = unit_table(12, sigma2_v=3)
    _, Z, means = dense(table)
    n, direct = Z.sum(0), table.groupby("area")["y"].mean().to_numpy()

    def pieces(res):
        B = 1 / (1 + n * res.vcomp.iloc[0] / res.vcomp.iloc[1])
        return res.vcomp.iloc[0] * B, direct - B * (direct - means @ res.params)

    g1, estimate = pieces(fit(table, method))
    others = np.array([pieces(fit(table[table["area"] != a], method)) for a in set(table["area"])])
    sums = (others[:, 0] - g1).sum(0) - ((others[:, 1] - estimate) ** 2).sum(0)
    assert_allclose(fit(table, method).mse("jackknife"), g1 - 11 / 12 * sums, rtol=1e-7)


def test_conditional_aic_follows_its_definition():
    table = unit_table()
    model, res = dense(table)[0], fit(table)
    psi = res.vcomp.to_numpy()
    _, cov, inverse = model.gls(psi)
    P = inverse - inverse @ model.X @ cov @ model.X.T @ inverse
    deviance = -2 * stats.norm.logpdf(res.resid, 0, np.sqrt(psi[1])).sum()
    assert_allclose(res.caic, deviance + 2 * (len(table) - psi[1] * np.trace(P) + 1))
    assert_allclose(res.aic, -2 * model.loglike(psi, False) + 10)


@quiet
def test_an_offset_is_a_term_with_coefficient_one():
    table = unit_table()
    res = sae.ner("y ~ z + offset(2 * x) | area", table).fit()
    net = sae.ner("I(y - 2 * x) ~ z | area", table).fit()
    assert_allclose(res.eblup, net.eblup + 2 * table.groupby("area")["x"].mean())
    assert_allclose(res.predict(table), net.predict(table) + 2 * table["x"])
    means = table.groupby("area")[["x", "z"]].mean()
    assert_allclose(res.get_prediction(means).estimate, res.eblup)


def test_a_huge_variance_ratio_keeps_its_accuracy():
    table = unit_table(sigma2_v=1e10)
    res = fit(table)
    assert res.converged
    assert_allclose(res.vcomp["sigma2_e"], fit(table, "henderson").vcomp["sigma2_e"], rtol=1e-6)
