"""Fay-Herriot with estimated variances, noisy covariates or outliers."""

import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats

import saeformula as sae
from tests.coherence import assert_coherent
from tests.support import area_table, quiet, reference, shared_table

pytestmark = quiet
R = reference("robust_me")
COUNTIES = sae.datasets.load("california_areas")
XVAR = {"x_hat": "x_var", "z_hat": "z_var", ("x_hat", "z_hat"): "xz_cov"}


def noisy(table=COUNTIES, **options):
    return sae.fh("y ~ x_hat + z_hat | county", table, vardir="vardir", **{"xvar": XVAR, **options})


@pytest.mark.parametrize("k", [1.345, 2])
@pytest.mark.parametrize("name", ["milk", "california"])
def test_robust_matches_saerobust(name, k):
    table = COUNTIES if name == "california" else sae.datasets.load("milk").eval("vardir = SD**2")
    model = sae.fh(R["robust"][name]["formula"], table, vardir="vardir")
    res, expected = model.fit("robust", k=k), R["robust"][name][f"k={k}"]
    assert_allclose(res.params, expected["beta"], 1e-6)
    assert_allclose(res.vcomp, expected["refvar"], 1e-6)
    assert_allclose(res.estimate, expected["reblup"], 1e-6)
    assert_allclose(res.mse("pseudo"), expected["mse_pseudo"], 1e-6)
    for c in (2, 1):
        res = model.fit("robust", k=k, c=c)
        assert_allclose(res.estimate, expected["reblupbc"][f"c={c}"], 1e-6)
    assert_allclose(res.mse("pseudo"), expected["mse_pseudo_bc_c=1"], 1e-6)


def test_robust_resists_outliers_and_tends_to_ml():
    model = sae.fh("y_outlier ~ x", COUNTIES, vardir="vardir")
    clean = COUNTIES["y"] == COUNTIES["y_outlier"]
    errors = [(model.fit(m).estimate - COUNTIES["truth"])[clean] ** 2 for m in ("robust", "reml")]
    assert errors[0].mean() < 0.8 * errors[1].mean()
    assert_allclose(model.fit("robust", k=50).estimate, model.fit("ml").estimate, 1e-8)


@pytest.mark.parametrize("name", ["one", "mixed", "correlated"])
def test_noisy_covariates_match_emdi(name):
    case, xvar = R["measurement_error"][name], XVAR if name == "correlated" else {"x_hat": "x_var"}
    res, expected = (
        sae.fh(case["formula"], COUNTIES, vardir="vardir", xvar=xvar).fit(),
        case["emdi"],
    )
    assert_allclose(res.params, expected["beta"], 1e-5)
    assert_allclose(res.vcomp, expected["refvar"], 1e-5)
    assert_allclose(1 - res.shrinkage, expected["gamma"], 1e-5)
    assert_allclose(res.estimate, expected["eblup"], 1e-5)
    assert_allclose(res.mse(), expected["mse_jackknife"], 1e-5)
    # emdi's standard errors are those of a plain weighted regression, which are too small.
    x, w = res.model.exog, (res.shrinkage / COUNTIES["vardir"]).to_numpy()
    assert_allclose(np.sqrt(np.diag(np.linalg.inv(x.T * w @ x))), expected["se"], 1e-5)
    assert (res.bse > expected["se"]).all()


def test_noisy_covariates_have_calibrated_coefficients_and_intervals():
    rng, slopes, hits = np.random.default_rng(0), [], []
    for seed in range(100):
        table = area_table(60, seed=seed).eval("C = D / 2")
        table["x"] += rng.normal(0, table["C"] ** 0.5)
        table.loc[:5, "y"] = np.nan
        res = sae.fh("y ~ x", table, vardir="D", xvar={"x": "C"}).fit()
        slopes.append((res.params["x"] - 1) / res.bse["x"])
        hits.append(table["theta"].between(*res.pred_int().to_numpy().T))
    assert abs(np.mean(slopes)) < 0.3 and 0.8 < np.std(slopes) < 1.2
    assert 0.935 < np.mean(hits) < 0.975 and np.mean(hits, axis=0)[:6].mean() > 0.92
    assert 0.8 < (res.mse("bootstrap", n_boot=300, rng=0) / res.mse()).mean() < 1.2


def test_new_areas_bring_their_own_covariate_errors():
    table = COUNTIES.assign(y=COUNTIES["y"].mask(COUNTIES.index < 3))
    whole, res = noisy(table).fit().summary_frame(), noisy(table[3:]).fit()
    found = res.get_prediction(means=table[::-1]).summary_frame()[::-1]
    assert_allclose(found[["estimate", "mse", "lower"]], whole[["estimate", "mse", "lower"]], 1e-7)
    with pytest.raises(sae.DataError, match="x_hat"):
        res.get_prediction(means=table.drop(columns="x_var"))
    with pytest.raises(sae.DataError, match="fit again"):
        res.get_prediction(means=table.eval("x_hat = x"))
    assert "jackknife" in res.summary().as_text() and res.diagnostics().residuals is not None
    assert_coherent(res.benchmark(table[3:].set_index("county")["n"]).summary_frame(n_boot=40))


@settings(max_examples=3)
@given(seed=st.integers(0, 99), power=st.sampled_from([-6, 6]))
def test_noisy_covariates_ignore_order_and_units(seed, power):
    unit = 10.0**power
    table = COUNTIES.sample(frac=1, random_state=seed)
    table = table.assign(x_hat=unit * table.x_hat, x_var=unit**2 * table.x_var, y=table.y / unit)
    table = table.assign(xz_cov=unit * table.xz_cov, vardir=table.vardir / unit**2)
    columns = ["estimate", "se", "upper"]
    found = unit * noisy(table).fit().summary_frame()[columns].sort_index()
    assert_allclose(found, noisy().fit().summary_frame()[columns].sort_index(), 1e-7)


@pytest.mark.parametrize("method", ["reml", "ml", "hb"])
def test_variances_with_many_degrees_of_freedom_are_known(method):
    table = area_table()
    known = sae.fh("y ~ x", table, vardir="D").fit(method)
    res = sae.fh("y ~ x", table, vardir="D", vardir_df=1e7).fit(method)
    assert_allclose(res.estimate, known.estimate, 1e-5)
    assert_allclose([*res.bse, res.llf], [*known.bse, known.llf], 1e-4)
    if method == "hb":
        assert_allclose(res.mse(), known.mse(), 1e-4)
        assert_allclose(res.pred_int(), known.pred_int(), 1e-4)


def test_estimated_variances_against_a_dense_integral():
    table = area_table(300).assign(df=4)
    table["D"] *= np.random.default_rng(1).chisquare(table["df"]) / table["df"]
    res = sae.fh("y ~ x", table, vardir="D", vardir_df="df").fit("ml")
    d, df = np.exp(np.linspace(-8, 6, 600)), table[["df"]].to_numpy()
    evidence = stats.gamma.pdf(table[["D"]].to_numpy(), df / 2, scale=2 * d / df)
    sd, means = np.sqrt(res.vcomp["tau2_vardir"]), np.linspace(-2, 0, 201)
    priors = stats.norm.pdf(np.log(d), means[:, None], sd)
    prior = priors[np.log(evidence @ priors.T).sum(axis=0).argmax()]
    a, r = res.vcomp["sigma2_v"], (table["y"] - res.model.exog @ res.params).to_numpy()
    mass = evidence * prior * stats.norm.pdf(r[:, None], 0, np.sqrt(a + d))
    assert_allclose(res.shrinkage, mass @ (d / (a + d)) / mass.sum(axis=1), atol=4e-3)


def test_estimated_variances_cover_where_plugging_them_in_does_not():
    rng, hits = np.random.default_rng(0), []
    for seed in range(40):
        table = area_table(sigma2_v=1, seed=seed).eval("df = n + 1")
        table["D"] *= rng.chisquare(table["df"]) / table["df"]
        fits = (sae.fh("y ~ x", table, vardir="D", vardir_df=df).fit() for df in ("df", None))
        hits.append([table["theta"].between(*res.pred_int().to_numpy().T).mean() for res in fits])
    ours, plugged = np.mean(hits, axis=0)
    assert plugged < ours and 0.94 <= ours < 0.98


def test_a_variance_with_no_degrees_of_freedom_is_not_used():
    table = area_table().eval("df = n - 1")
    other = table.assign(D=table["D"].mask(table["df"] == 0, 1e-4))
    first, second = (sae.fh("y ~ x", t, vardir="D", vardir_df="df").fit() for t in (table, other))
    assert_allclose(first.estimate, second.estimate, 1e-9)


@pytest.mark.parametrize("seed", range(8))
def test_rows_are_coherent_on_lopsided_data(seed):
    rng = np.random.default_rng(seed)
    d, x = 10 ** rng.uniform(-2, 1, 12), rng.normal(size=12)
    y = x + rng.normal(0, [0, 0.3, 2][seed % 3], 12) + rng.normal(0, d**0.5)
    table = pd.DataFrame({"x": x, "y": y, "D": d}).assign(y=lambda t: t["y"].mask(t.index == 2))
    for options, method in [
        ({}, "robust"),
        ({"vardir_df": 2}, None),
        ({"xvar": {"x": 0.05}}, None),
    ]:
        res = sae.fh("y ~ x", table, vardir="D", **options).fit(method)
        assert res.converged
        assert_coherent(res.summary_frame())


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: noisy(vardir_df=4), "cannot be combined"),
        (lambda: noisy().fit("robust"), "combined with `xvar`"),
        (lambda: noisy(xvar=None, vardir_df=4).fit("pr"), "combined with `vardir_df`"),
        (lambda: noisy(xvar=None, vardir_df=-1), "negative"),
        (lambda: noisy(xvar=None, vardir_df=0), "positive"),
        (lambda: noisy(xvar=None, vardir_df=3, vardir_model="n"), "one-sided"),
        (lambda: noisy(vardir_model="~ n"), "needs `vardir_df`"),
        (lambda: noisy(xvar=None).fit(c=1), "robust"),
        (lambda: noisy(xvar=None).fit("robust", k=0), "positive"),
        (lambda: noisy(xvar="x_var"), "maps"),
        (lambda: noisy(xvar={"x": "x_var"}), "coefficients are"),
        (lambda: noisy(xvar={("x_hat", "z_hat"): "xz_cov"}), "correlation"),
        (lambda: noisy(xvar={"x_hat": 1e4}).fit(), "as large as"),
        (lambda: sae.fh("y ~ x * z", COUNTIES, vardir="vardir", xvar={"x": 1}), "x:z"),
    ],
)
def test_bad_options_are_refused(call, message):
    with pytest.raises(sae.SAEError, match=message):
        call()


@pytest.mark.parametrize("size", [None, "n"])
def test_implausibly_small_variances_are_questioned(size):
    table = COUNTIES.assign(vardir=COUNTIES["vardir"].mask(COUNTIES["county"] == "Butte", 1.0))
    with pytest.warns(sae.DataWarning, match="'Butte'.*smooth_variances"):
        sae.fh("y ~ x | county", table, vardir="vardir", size=size)
    with warnings.catch_warnings(action="error"):
        sae.fh("y ~ x | county", COUNTIES, vardir="vardir", size=size)
        sae.fh("y ~ x | county", table, vardir="vardir", size=size, vardir_df="n")


def test_the_variances_of_a_real_cluster_sample_are_questioned():
    # R's survey gives these for the counties of api_clus2, apart from its zeros.
    variances = [0.69, 1.16, 17, 32, 103, 155, 160, 257, 670, 2214, 6897, 9028, 9452]
    with pytest.warns(sae.DataWarning, match="of 0, 1 is"):
        sae.fh("y ~ 1", COUNTIES[:13], vardir=variances)


@pytest.mark.parametrize("size", [None, "hu_sampled"])
def test_large_counties_are_not_questioned(size):
    table = shared_table("field/us_county_poverty.csv").query("hu_sampled > 0").dropna()
    variances = (table["pov_se"] / table["population"]) ** 2
    with warnings.catch_warnings(action="error"):
        model = sae.fh("I(pov_count / population) ~ 1", table, vardir=variances, size=size)
    assert len(model.endog) > 3000


def test_robust_intervals_hold_for_both_kinds_of_clear_outlier():
    hits = []
    for seed in range(30):
        table = area_table(42, seed=seed)
        # Areas 0 and 6 truly differ; 7 and 13 have a wild sampling error.
        table.loc[[0, 6, 7, 13], "y"] += 8
        table.loc[[0, 6], "theta"] += 8
        bounds = sae.fh("y ~ x", table, vardir="D").fit("robust").pred_int()
        hits.append(table["theta"].between(bounds["lower"], bounds["upper"]))
    assert np.mean(hits, axis=0)[[0, 6, 7, 13]].min() >= 0.9
    assert 0.94 < np.delete(hits, [0, 6, 7, 13], axis=1).mean() < 0.98


@pytest.mark.parametrize(("options", "method"), [({}, "robust"), ({"vardir_df": 3}, "reml")])
def test_regions_keep_their_areas_own_errors(options, method):
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"x": rng.normal(size=40), "v": rng.chisquare(8, 40) / 8})
    data["y"] = data["x"] + rng.normal(size=40) * np.sqrt(2)
    ones, thirds = pd.Series(1.0, data.index), pd.Series(data.index % 3)
    regions = sae.fh("y ~ x", data, vardir="v", **options).fit(method).aggregate(thirds, ones)
    assert_allclose(regions.mse(), regions.mse("bootstrap", n_boot=400, rng=0), 0.25)
    data.loc[0, "y"] += 12
    data.loc[1, "y"] = np.nan
    res = sae.fh("y ~ x", data, vardir="v", **options).fit(method)
    assert_allclose(res.aggregate(pd.Series(data.index), ones).mse(), res.mse())
    twice = res.aggregate(pd.Series(data.index), ones).aggregate(thirds, ones)
    assert_allclose(twice.mse(), res.aggregate(thirds, ones).mse())
