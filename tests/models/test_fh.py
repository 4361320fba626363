import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, optimize, stats

import saeformula as sae
from tests.dense import DenseModel
from tests.support import area_table, quiet, reference

MILK = "yi ~ as.factor(MajorArea) | SmallArea"


def fit(table, method="reml", **options):
    return sae.fh("y ~ x | area", table, vardir="D", **options).fit(method)


def dense(table):
    X = np.column_stack([np.ones(len(table)), table["x"]])
    return DenseModel(table["y"], X, [np.eye(len(table))], np.diag(table["D"]))


@pytest.mark.parametrize("method", ["REML", "ML", "FH"])
def test_milk_equals_r(milk, method):
    expected = reference("fh_milk")[method]
    res = sae.fh(MILK, milk, vardir="var").fit(method)
    pairs = {"beta": res.params, "se": res.bse, "eblup": res.eblup, "mse": res.mse()}
    for name, values in {**pairs, "refvar": res.vcomp["sigma2_v"]}.items():
        assert_allclose(values, expected[name], rtol=1e-7)
    assert_allclose([res.aic, res.bic], [expected["goodness"][k] for k in ("AIC", "BIC")], 1e-7)


@pytest.mark.parametrize("method", ["reml-ll", "reml-yl", "ml-ll", "ml-yl"])
@pytest.mark.parametrize(("case", "factor"), [("milk", 1), ("flat", 9)])
def test_adjusted_likelihoods_equal_dense_optimisation(milk, method, case, factor):
    res = sae.fh(MILK, milk, vardir=factor * milk["var"]).fit(method)
    assert_allclose(res.vcomp["sigma2_v"], reference("fh_adjusted_milk")[case][method], rtol=1e-5)


def integrated_error(milk, model, res):
    """Average g1 + g2 + (BLUP − estimate)² over the restricted likelihood, on a fine grid."""
    X, eye = model.exog, np.eye(len(milk))
    naive = DenseModel(milk["yi"], X, [eye], np.diag(9 * milk["var"]))
    grid = np.geomspace(1e-6, 3, 150)
    weights = grid * np.exp([naive.loglike([A], restricted=True) for A in grid])
    terms = (naive.terms(np.array([A]), eye, X, np.zeros((1, 1))) for A in grid)
    errors = [g1 + g2 + (blup - res.estimate.to_numpy()) ** 2 for blup, g1, g2, *_ in terms]
    return np.average(errors, axis=0, weights=weights)


def test_zero_variance_is_a_valid_fit_and_mix_avoids_it(milk):
    model = sae.fh(MILK, milk, vardir=9 * milk["var"])
    with pytest.warns(sae.BoundaryWarning, match="reml-yl"):
        res = model.fit()
    assert res.at_boundary and res.converged and res.vcomp["sigma2_v"] == 0
    root = 1 / milk["SD"].to_numpy()
    assert_allclose(
        res.params, np.linalg.lstsq(model.exog * root[:, None], milk["yi"] * root, None)[0]
    )
    half_width = 1.05 * stats.norm.ppf(0.975) * np.sqrt(integrated_error(milk, model, res))
    assert_allclose(res.pred_int().eval("upper - lower"), 2 * half_width, rtol=0.005)
    assert "estimated as zero" in str(res.summary())
    assert_allclose(model.fit("mix").vcomp, model.fit("ml-ll").vcomp)
    positive = sae.fh(MILK, milk, vardir="var")
    assert_allclose(positive.fit("mix").mse(), positive.fit().mse())


def test_equal_variances_give_the_james_stein_estimator():
    table = area_table().assign(D=0.4)
    X = dense(table).X
    resid = table["y"] - X @ np.linalg.lstsq(X, table["y"], None)[0]
    assert_allclose(fit(table).eblup, table["y"] - 28 * 0.4 / (resid @ resid) * resid)


@quiet
def test_the_higher_of_two_maxima_is_found():
    grid, n_bimodal = np.concatenate([[0], np.geomspace(1e-4, 1e4, 400)]), 0
    for seed in range(25):
        rng = np.random.default_rng(seed)
        D = np.repeat([0.01, 30.0], 6)
        y = rng.normal(size=12) * np.repeat([0.2, 22.0], 6)
        table = pd.DataFrame({"area": range(12), "x": rng.normal(size=12), "y": y, "D": D})
        model = dense(table)
        curve = np.array([model.loglike([value], True) for value in grid])
        n_bimodal += (np.diff(np.sign(np.diff(curve))) > 0).any()
        assert fit(table).llf >= curve.max() - 1e-9
    assert n_bimodal >= 10


def test_moment_estimators_follow_their_definitions():
    table = area_table()
    X, y, D, m = dense(table).X, table["y"].to_numpy(), table["D"].to_numpy(), len(table)
    for method, u in (("pr", np.ones(m)), ("tr", 1 / D)):
        form = np.diag(u) - (u[:, None] * X) @ np.linalg.solve(X.T * u @ X, X.T * u)
        estimate = (y @ form @ y - np.trace(form * D)) / np.trace(form)
        variance = 2 * ((u * (estimate + D)) ** 2).sum() / u.sum() ** 2
        res = fit(table, method, size="n")
        assert_allclose([*res.vcomp, *res.vcomp_se], [estimate, np.sqrt(variance)])
    flat = table.assign(y=table["x"])
    assert_allclose(fit(flat, "tr", size="n").vcomp, m ** (-2 / 3))
    assert_allclose(fit(flat, "tr").vcomp, D.mean() * m ** (-2 / 3))


def test_observed_best_predictor_minimises_its_criterion():
    table = area_table()
    X, y, D = dense(table).X, table["y"].to_numpy(), table["D"].to_numpy()

    def criterion(values):
        B = D / (values[2] + D)
        return (B**2 * (y - X @ values[:2]) ** 2).sum() + 2 * values[2] * B.sum()

    options = {"xatol": 1e-10, "fatol": 1e-14}
    best = optimize.minimize(criterion, [10, 1, 0.5], method="Nelder-Mead", options=options).x
    res = fit(table, "obp")
    assert_allclose([*res.params, *res.vcomp], best, rtol=1e-6)
    with pytest.raises(sae.OptionError, match="bootstrap"):
        res.mse("analytic")


@pytest.mark.parametrize("m", [5, 8, 30])
def test_hierarchical_bayes_equals_adaptive_quadrature(m):
    table = area_table(m)
    model, res = dense(table), fit(table, "hb")
    limits = res.pred_int().iloc[0].to_numpy()

    def integrand(t):
        psi = np.exp([t])
        blup, g1, g2, *_ = (v[0] for v in model.terms(psi, np.eye(m), model.X, np.eye(1)))
        g1 = psi[0] * table["D"][0] / (psi[0] + table["D"][0])
        values = [1, blup, blup**2 + g1 + g2, *stats.norm.cdf(limits, blup, np.sqrt(g1 + g2))]
        return np.exp(model.loglike(psi, True) - res.llf + t) * np.array(values)

    total = integrate.quad_vec(integrand, -25, 40, epsrel=1e-9)[0]
    mean, square, lower, upper = total[1:] / total[0]
    assert_allclose([res.eblup.iloc[0], res.mse().iloc[0]], [mean, square - mean**2], rtol=1e-6)
    assert_allclose([lower, upper], [0.025, 0.975], atol=1e-7)


def test_an_improper_posterior_is_refused():
    with pytest.raises(sae.DataError, match="proper posterior needs at least 5"):
        fit(area_table(4), "hb")


def test_unsampled_areas_get_the_regression_estimate():
    table = area_table()
    holed = table.assign(y=table["y"].mask(table.index < 2), D=table["D"].mask(table.index < 1))
    res, model = fit(holed, "ml"), dense(table.iloc[2:])
    psi, X = res.vcomp.to_numpy(), dense(table).X[:2]
    beta, cov, _ = model.gls(psi)
    report = res.summary_frame()
    assert list(report["sampled"][:3]) == [False, False, True] and res.nobs == 28
    assert_allclose(report["estimate"][:2], X @ beta)
    assert_allclose(report["mse"][:2], psi + np.diag(X @ cov @ X.T) - model.ml_bias(psi))
    new = fit(table.iloc[2:], "ml").get_prediction(means=table).summary_frame()
    pd.testing.assert_frame_equal(new, report)


def test_analytic_cmse_and_corrected_interval_follow_their_formulas():
    table = area_table(60, sigma2_v=1)
    res, D, z = fit(table, "ml"), table["D"].to_numpy(), stats.norm.ppf(0.975)
    model, psi = dense(table), res.vcomp.to_numpy()
    V, b, w = 1 / model.information(psi)[0, 0], model.ml_bias(psi), 1 / (psi + D)
    blup, g1, g2, g3, _ = model.terms(psi, np.eye(60), model.X, np.array([[V]]))
    B, r = D * w, model.y - model.X @ model.gls(psi)[0]
    score = (w**2 * r**2 - w) / 2
    assert_allclose(res.cmse(), g1 + g2 + g3 + (B * w * r) ** 2 * V - B**2 * (b + V * score))
    factor = 1 + (g2 + 2 * g3 - B**2 * b) / (2 * g1) + (1 + z**2) * B**4 * V / (8 * g1**2)
    assert_allclose(res.pred_int()["upper"], blup + z * np.minimum(g1**0.5 * factor, D**0.5))


@pytest.mark.parametrize("method", ["reml", "ml", "fh", "pr", "tr", "reml-ll", "ml-yl"])
def test_sure_equals_numerical_differentiation(method):
    table = area_table(15)

    def shift(area, step):
        moved = table.assign(y=table["y"] + step * (table.index == area))
        return fit(moved, method).eblup.iloc[area] - moved["y"][area]

    for area in (0, 5):
        slope = (shift(area, 1e-4) - shift(area, -1e-4)) / 2e-4
        expected = table["D"][area] * (1 + 2 * slope) + shift(area, 0) ** 2
        assert_allclose(fit(table, method).mse("sure").iloc[area], expected, rtol=1e-6)


def test_yl_interval_solves_each_areas_equation():
    table = area_table()
    model, D, z = dense(table), table["D"].to_numpy(), stats.norm.ppf(0.975)
    found = fit(table).pred_int(method="yl")

    def equation(A, i):
        _, cov, inverse = model.gls([A])
        P, w = inverse - inverse @ model.X @ cov @ model.X.T @ inverse, 1 / (A + D)
        score = (model.y @ P @ P @ model.y - np.trace(P)) / 2
        h = model.X[i] @ cov @ model.X[i]
        return score + h * (w @ w) / 2 + 2 * w[i] + (1 + z**2) * D[i] * w[i] / (4 * A)

    for i in (0, 3, 6):
        A = optimize.brentq(equation, 1e-3, 100, (i,), xtol=1e-13)
        blup, g1, *_ = model.terms(np.array([A]), np.eye(30), model.X, np.eye(1))
        assert_allclose(found.iloc[i], blup[i] + z * np.sqrt(g1[i]) * np.array([-1, 1]), rtol=1e-8)


@pytest.mark.parametrize("method", ["reml", "ml-yl", "fh", "pr", "tr"])
def test_jackknife_equals_refitting_without_each_area(method):
    table = area_table(14, sigma2_v=2)
    res, X, D = fit(table, method), dense(table).X, table["D"].to_numpy()

    def pieces(res):
        B = D / (res.vcomp.iloc[0] + D)
        return D * (1 - B), table["y"] - B * (table["y"] - X @ res.params)

    g1, estimate = pieces(res)
    others = np.array([pieces(fit(table.drop(k), method)) for k in table.index])
    sums = (others[:, 0] - g1).sum(0) - ((others[:, 1] - estimate.to_numpy()) ** 2).sum(0)
    assert_allclose(res.mse("jackknife"), g1 - 13 / 14 * sums, rtol=1e-7)


def test_likelihood_and_conditional_aic_follow_their_definitions():
    table = area_table()
    res, model = fit(table), dense(table)
    psi = res.vcomp.to_numpy()
    _, cov, inverse = model.gls(psi)
    P = inverse - inverse @ model.X @ cov @ model.X.T @ inverse
    deviance = -2 * stats.norm.logpdf(model.y, res.eblup, np.sqrt(table["D"])).sum()
    assert_allclose(res.llf, model.loglike(psi, True))
    assert_allclose(res.caic, deviance + 2 * np.trace(np.eye(30) - model.known @ P))


def test_a_negative_bias_correction_is_floored_with_a_warning(milk):
    res = sae.fh(MILK, milk, vardir=9 * milk["var"]).fit("reml-ll")
    with pytest.warns(sae.MethodWarning, match=r"g1 \+ g2"):
        mse = res.mse()
    assert (mse >= res.mse_terms.eval("g1 + g2")).all()


def test_the_best_predictor_refuses_variances_that_swamp_the_rest():
    table = area_table(12)
    table.loc[0, "y"], table.loc[1, "D"] = 1e7, 1e9
    with pytest.raises(sae.EstimationError, match="leave the others no weight"):
        sae.fh("y ~ x | area", table, vardir="D").fit("obp")
