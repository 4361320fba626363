"""The multivariate Fay-Herriot model: its fit, its MSE matrices and its regions."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import linalg, stats

import saeformula as sae
from tests.cases.multivariate import mfh, two_responses, with_gaps
from tests.dense_blocks import DenseCells, refitted, slopes
from tests.support import area_table, quiet, reference


def symmetric(psi):
    return np.array([[psi[0], psi[1]], [psi[1], psi[2]]])


def dense(table):
    X = np.zeros((len(table), 2, 4))
    X[:, 0, 0], X[:, 0, 1], X[:, 1, 2], X[:, 1, 3] = 1, table["x"], 1, table["x2"]
    errors = linalg.block_diag(*map(symmetric, table[["D", "C", "D2"]].to_numpy()))
    return DenseCells(
        table[["y", "y2"]].to_numpy().ravel(),
        X.reshape(-1, 4),
        lambda psi: np.kron(np.eye(len(table)), symmetric(psi)),
        lambda psi: errors,
    )


def diagonal_blocks(matrix):
    m = len(matrix) // 2
    return matrix.reshape(m, 2, m, 2)[np.arange(m), :, np.arange(m)]


def matrices(frame):
    return frame.to_numpy().reshape(-1, frame.shape[1], frame.shape[1])


@pytest.fixture(scope="module")
def gappy():
    table = with_gaps(two_responses(24))
    table.loc[1, "y"] = np.nan
    return table


@pytest.mark.parametrize("method", ["REML", "ML"])
def test_agrees_with_metafor(method):
    table, expected = sae.datasets.load("nc_sids"), reference("mfh_nc_sids")[method]
    for year in ("74", "79"):
        births, sids = table[f"births{year}"] / 1000, table[f"sids{year}"]
        table[f"y{year}"] = np.sqrt(sids / births) + np.sqrt((sids + 1) / births)
        table[f"v{year}"], table[f"x{year}"] = 1 / births, table[f"nonwhite{year}"] / births / 1000
    res = sae.mfh(["y74 ~ x74", "y79 ~ x79"], table, vardir=["v74", "v79"]).fit(method)
    order = ["y74:Intercept", "y79:Intercept", "y74:x74", "y79:x79"]
    assert_allclose(res.params[order], expected["beta"], rtol=1e-5)
    assert_allclose(res.bse[order], expected["se"], rtol=1e-5)
    assert_allclose(res.cov_re, expected["Psi"], rtol=1e-5)


@quiet
@pytest.mark.parametrize("sigma2_v", [0.5, 0.0])
@pytest.mark.parametrize(("method", "own"), [("reml", "reml"), ("ml", "ml"), ("moment", "pr")])
def test_one_response_is_fay_herriot(method, own, sigma2_v):
    table = area_table(sigma2_v=sigma2_v, seed=2)
    table.loc[[3, 8], "y"] = np.nan
    table["D"] *= 1 if sigma2_v else 2
    formula = "y ~ x + offset(n) | area"
    table["y"] += table["n"]
    res = sae.mfh([formula], table, vardir=["D"]).fit(method)
    expected = sae.fh(formula, table, vardir="D").fit(own)
    assert res.at_boundary == expected.at_boundary == (sigma2_v == 0)
    names = "params bse vcomp vcomp_se aic bic caic eblup shrinkage random_effects resid mse_terms"
    for name in [*names.split(), "llf"]:
        assert_allclose(np.ravel(getattr(res, name)), np.ravel(getattr(expected, name)), atol=1e-9)
    calls = [lambda r: r.mse(), lambda r: r.pred_int(method="naive")]
    # The two models cap the corrected interval in different ways.
    widths = [fit.pred_int().eval("upper - lower").sum() for fit in (res, expected)]
    assert 0.97 < widths[0] / widths[1] < (1.03 if sigma2_v else 2)
    if method != "moment":
        calls += [lambda r: r.cmse(), lambda r: r.mse("jackknife")]
    for call in calls:
        assert_allclose(np.ravel(call(res)), np.ravel(call(expected)), atol=1e-9)


@quiet
def test_finds_the_higher_of_two_maxima():
    rng, D = np.random.default_rng(0), np.repeat([0.001, 1.0, 100.0], 4)
    for _ in range(25):
        y = np.sqrt(D) * rng.normal(size=12) * np.repeat(rng.uniform(0.5, 5, 3), 4)
        res = sae.MultivariateFayHerriot(y[:, None], np.ones(12), vardir=D).fit()
        assert_allclose(res.llf, sae.FayHerriot(y, np.ones(12), vardir=D).fit().llf)


@pytest.mark.parametrize("method", ["reml", "ml"])
def test_agrees_with_the_dense_definition(gappy, method):
    res, model, restricted = mfh("x", gappy).fit(method), dense(gappy), method == "reml"
    psi = res.vcomp.to_numpy()
    assert_allclose(psi, model.climb([1, 0, 1], restricted), rtol=1e-5)
    assert_allclose(res.llf, model.loglike(psi, restricted))
    blup, *terms, whole = model.predict(psi, restricted)
    assert_allclose(np.ravel(res.eblup), blup)
    for name, term in zip(("g1", "g2", "g3"), terms, strict=True):
        assert_allclose(matrices(res.mse_matrix(term=name)), diagonal_blocks(term), atol=1e-8)
    assert_allclose(matrices(res.mse_matrix()), diagonal_blocks(whole), atol=1e-6)
    assert_allclose(np.ravel(res.mse()), np.diag(whole), atol=1e-6)


def test_region_is_the_bartlett_correction():
    table = with_gaps(two_responses(60))
    res, model, x = mfh("x", table).fit(), dense(table), stats.chi2.ppf(0.9, 2)
    psi = res.vcomp.to_numpy()
    V = model.estimator_moments(psi, True)[0]
    H = matrices(res.mse_matrix(term="g1") + res.mse_matrix(term="g2"))
    K = np.linalg.inv(H) @ slopes(lambda at: diagonal_blocks(model.g1(at)), psi)
    t2, tt = np.einsum("jl,jiab,liba->i", V, K, K), np.einsum("jl,jiaa,libb->i", V, K, K)
    b1, b2 = -t2 / 2, -(tt + 2 * t2) / 8
    b3 = np.einsum("iaa->i", np.linalg.solve(H, matrices(res.mse_matrix(term="g3"))))
    h = -2 * ((b1 - b2 - b3) / 2 + b2 * x / 8)
    assert_allclose(matrices(res.pred_region(0.1, "naive").matrix), x * H)
    found = matrices(res.pred_region(0.1).matrix)
    assert_allclose(found, x * (1 + h)[:, None, None] * H, rtol=1e-6)


def test_regions_and_intervals_cover_with_30_areas():
    rng = np.random.default_rng(0)
    D = np.repeat([0.7, 0.6, 0.5, 0.4, 0.3], 6)[:, None] * np.ones(2)
    exog = [np.column_stack([np.ones(30), x]) for x in rng.uniform(-1, 1, (2, 30))]
    res = sae.MultivariateFayHerriot(2 * rng.normal(size=(30, 2)), exog, vardir=D).fit()
    rows = []
    for one, truth in refitted(res, [1.6, 0.45, 0.8], 500):
        covered = [
            one.pred_region(method=m).contains(truth.reshape(-1, 2)) for m in (None, "naive")
        ]
        lower, upper = one.pred_int().to_numpy().T
        errors = (np.ravel(one.estimate) - truth) ** 2
        figures = *covered, (lower < truth) & (truth < upper), np.ravel(one.mse()), errors
        rows.append([figure.mean() for figure in figures])
    corrected, naive, marginal, mse, true_mse = np.mean(rows, axis=0)
    assert 0.945 < corrected < 0.965 and 0.90 < naive < 0.925 and 0.945 < marginal < 0.965
    assert_allclose(mse, true_mse, rtol=0.03)


def test_moment_estimator_is_unbiased_with_the_stated_covariance():
    table = with_gaps(two_responses(100, cov_re=4 * np.eye(2)))
    predictor = mfh("x", table).fit("moment")._predictor
    data, _ = predictor.simulate(predictor.fit, 4000, np.random.default_rng(0))
    draws, covariance = predictor.refit(data).params, predictor.moments[0]
    errors = np.sqrt(np.diag(covariance))
    assert (np.abs(draws.mean(axis=0) - predictor.fit.params[0]) < 3 * errors / 4000**0.5).all()
    assert_allclose(draws.std(axis=0), errors, rtol=0.05)


def test_singular_estimate_is_the_optimum_and_has_bounded_regions():
    table = two_responses(20, seed=1, cov_re=[[0.3, 0.3], [0.3, 0.3]])
    with pytest.warns(sae.BoundaryWarning, match="rank 1"):
        res = mfh("x", table).fit()
    best = dense(table).climb(
        [1, 0, 1], True, lambda f: np.array([f[0] ** 2, f[0] * f[1], f[1] ** 2 + f[2] ** 2])
    )
    assert_allclose(res.vcomp, best, rtol=1e-5)
    direct = stats.chi2.ppf(0.95, 2) * np.stack([*map(symmetric, table[["D", "C", "D2"]].values)])
    corrected, naive = (matrices(res.pred_region(method=m).matrix) for m in ("corrected", "naive"))
    gap = (table[["y", "y2"]].to_numpy() - res.estimate.to_numpy())[:, None]
    direct += stats.chi2.ppf(0.95, 2) * gap.swapaxes(1, 2) @ gap
    assert np.linalg.eigvalsh(direct - corrected).min() > -1e-10
    assert np.linalg.eigvalsh(corrected - naive).min() > 0


def test_a_missing_response_borrows_from_the_others():
    table = two_responses(100, cov_re=[[1, 0.9], [0.9, 1]])
    table.loc[6, "y"] = table.loc[13, ["y", "y2"]] = np.nan
    res, alone = mfh("x", table).fit(), sae.fh("y ~ x | area", table, vardir="D").fit()
    assert res.mse().loc["a006", "y"] < alone.mse()["a006"] / 2
    effects = res.random_effects
    slope = res.cov_re.loc["y", "y2"] / res.cov_re.loc["y2", "y2"]
    assert_allclose(effects.loc["a006", "y"], slope * effects.loc["a006", "y2"])
    assert (effects.loc["a013"] == 0).all()
    new = res.get_prediction(table.iloc[[13, 6]].assign(area=["new", "a006"]))
    columns = ["estimate", "mse", "lower", "upper"]
    assert_allclose(
        new.summary_frame()[columns], res.summary_frame().loc[["a013", "a006"], columns]
    )


@pytest.mark.parametrize("k", [3, 9])
def test_recombining_responses_recombines_the_answers(k):
    rng = np.random.default_rng(k)
    x, mix = np.column_stack([np.ones(80), rng.normal(size=80)]), rng.normal(size=(k, k))
    D = np.eye(k) * rng.uniform(0.2, 1, (80, 1, k))
    y = 2 * rng.normal(size=(80, k))
    res = sae.MultivariateFayHerriot(y, x, vardir=D).fit()
    mixed = sae.MultivariateFayHerriot(y @ mix.T, x, vardir=mix @ D @ mix.T).fit()
    assert_allclose(mixed.eblup, res.eblup @ mix.T, atol=1e-6)
    for call in (lambda r: r.mse_matrix(), lambda r: r.pred_region().matrix):
        assert_allclose(matrices(call(mixed)), mix @ matrices(call(res)) @ mix.T, atol=1e-6)


@pytest.mark.parametrize("method", ["reml", "moment"])
def test_each_response_has_its_own_units(gappy, method):
    res = mfh("x", gappy).fit(method)
    table = gappy.assign(y=gappy.y * 1e8, D=gappy.D * 1e16, y2=gappy.y2 / 1e8, D2=gappy.D2 / 1e16)
    scaled, units = mfh("x", table).fit(method), np.array([1e8, 1e-8])
    assert_allclose(scaled.pred_int(), res.pred_int().mul(np.tile(units, 24), axis=0))
    assert_allclose(scaled.pred_region().volume, res.pred_region().volume)
    options = {"n_boot": 20, "rng": 0}
    assert_allclose(scaled.mse("bootstrap", **options), res.mse("bootstrap", **options) * units**2)


def test_resampled_errors_agree_with_the_analytic():
    res = mfh("x", with_gaps(two_responses(60))).fit()
    options, analytic = {"n_boot": 400, "rng": 0}, res.mse_matrix()
    resampled = res.mse_matrix("bootstrap", **options)
    assert_allclose(resampled.groupby("response").mean(), analytic.groupby("response").mean(), 0.1)
    assert_allclose(np.einsum("iaa->ia", matrices(resampled)), res.mse("bootstrap", **options))
    assert_allclose(res.mse("bootstrap-bc", **options), res.mse(), rtol=0.05)
    assert_allclose(res.mse("nonparametric", **options).mean(), res.mse().mean(), rtol=0.06)
    areas = ["a000", "a007"]
    assert_allclose(res.cmse("bootstrap-bc", areas=areas, **options), res.cmse(areas=areas), 0.05)


def test_derived_predictions_have_a_bootstrap_matrix_only(gappy):
    regions = mfh("x", gappy).fit().aggregate(np.arange(24) // 8, "D")
    assert regions.mse_matrix(n_boot=20, rng=0).shape == (6, 2)
    for call in (regions.pred_region, lambda: regions.mse_matrix(term="g1")):
        with pytest.raises(sae.NotAvailableError, match="Use"):
            call()


def test_contains_and_plot(gappy):
    pytest.importorskip("matplotlib.pyplot")
    res = mfh("x", gappy).fit()
    region = pickle.loads(pickle.dumps(res.pred_region()))
    assert region.contains(res.eblup.iloc[::-1, ::-1]).all()
    center = region.center.loc["a005"]
    assert region.contains(center[::-1])["a005"] and not region.contains([0, 0]).any()
    ax = region.plot("a005")
    outline = ax.lines[0].get_xydata()
    for point in outline[::40] - center.to_numpy():
        assert region.contains(center + 0.999 * point)["a005"]
        assert not region.contains(center + 1.001 * point)["a005"]
    x, y = outline.T
    assert_allclose(abs(x[1:] @ y[:-1] - y[1:] @ x[:-1]) / 2, region.volume["a005"], rtol=1e-3)
    for theta in ([1, 2, 3], {"y": 1}, "y"):
        with pytest.raises(sae.DataError, match="'y', 'y2'"):
            region.contains(theta)
    with pytest.raises(sae.DataError, match="No such area"):
        region.plot("nowhere")
    with pytest.raises(sae.OptionError, match="two different responses"):
        region.plot("a005", responses=["y", "z"])


def test_every_form_of_input_gives_one_fit(gappy):
    expected, formulas = mfh("x", gappy).fit().eblup, ["y ~ x | area", "y2 ~ x2 | area"]
    upper = gappy[["D", "C", "D2"]]
    whole = np.stack([*map(symmetric, upper.to_numpy())])
    for vardir in (upper[::-1], upper.to_numpy(), whole, whole.tolist(), ["D", gappy.C, "D2"]):
        assert_allclose(sae.mfh(formulas, gappy, vardir=vardir).fit().eblup, expected)
    exog = [gappy[[name]].assign(const=1.0)[::-1] for name in ("x", "x2")]
    model = sae.MultivariateFayHerriot(gappy[["y", "y2"]], exog, gappy["area"], vardir=whole)
    pd.testing.assert_frame_equal(model.fit().eblup, expected)
    assert model.endog.shape == (24, 2) and model.exog.shape == (24, 2, 4)
    assert_allclose(model.fit().predict(gappy), expected)
    diagonal = sae.mfh(formulas, gappy, vardir=["D", "D2"]).fit()
    assert_allclose(diagonal.eblup, mfh("x", gappy.assign(C=0.0)).fit().eblup)
    dotted = sae.mfh(["y ~ . | area", formulas[1]], gappy, vardir=list(upper))
    assert dotted.exog_names == ["y:Intercept", "y:x", "y:x2", "y2:Intercept", "y2:x2"]
    assert dotted.fit().wald_test("y:x = y2:x2").pvalue > 0.01


def test_variances_indexed_by_area_are_matched_by_area(gappy):
    table = gappy.assign(area=np.random.default_rng(0).permutation(24))
    by_area = table.set_index("area")[["D", "C", "D2"]].sort_index().iloc[::-1]
    res = sae.mfh(["y ~ x | area", "y2 ~ x2 | area"], table, vardir=by_area).fit()
    assert_allclose(res.eblup, mfh("x", table).fit().eblup)


def test_one_row_mask_covers_every_response(gappy):
    table = gappy.copy()
    table.loc[10, "x2"] = table.loc[11, "C"] = np.nan
    table.loc[4, ["D", "C"]] = np.nan  # Its first response is missing, so these are not needed.
    with pytest.warns(sae.DataWarning, match="2 of 24 rows.*'x2'.*'C'.*'a010', 'a011'") as caught:
        res = mfh("x", table).fit()
    assert len(caught) == 1
    assert_allclose(res.eblup, mfh("x", gappy.drop([10, 11])).fit().eblup)
    exog = [np.column_stack([np.ones(24), table[name]]) for name in ("x", "x2")]
    arrays = table[["y", "y2"]].to_numpy(), exog
    with pytest.warns(sae.DataWarning, match="2 of 24 rows"):
        model = sae.MultivariateFayHerriot(*arrays, vardir=table[["D", "C", "D2"]])
    assert_allclose(model.fit().eblup, res.eblup)
    with pytest.raises(sae.DataError, match="'x2'"):
        sae.mfh(["y ~ x", "y2 ~ x2"], table, vardir=["D", "D2"], missing="raise")


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda t: t.assign(C=t.C.mask(t.index == 7, 5.0)), "not positive definite.*'a007'"),
        (lambda t: t.assign(C=t.C.mask(t.index == 8, t.D)), "not positive definite.*'a008'"),
        (lambda t: t.assign(D2=t.D2.mask(t.index == 9, -1.0)), "'D2'.*negative.*'a009'"),
        (lambda t: t.assign(D=t.D.mask(t.index == 9, 0.0)), "'D'.*zero.*'a009'"),
        (lambda t: t.assign(C=t.C.mask(t.index == 9, np.inf)), "'C' is infinite.*'a009'"),
        (lambda t: t.assign(x2=1.0), "response 'y2'.*constant"),
        (lambda t: t.assign(y=t.y[:12], y2=t.y2[12:]), "together in 0 areas"),
    ],
)
def test_bad_data_is_refused_by_name(gappy, change, message):
    with pytest.raises(sae.DataError, match=message):
        mfh("x", change(gappy))


@pytest.mark.parametrize(
    ("formulas", "vardir", "message"),
    [
        (["y ~ x", "y2 ~ x"], "D", "2 columns of sampling variances"),
        (["y ~ x", "y2 ~ x"], None, "2 columns of sampling variances"),
        (["y ~ x", "y2 ~ x"], np.tile([[1, 0.5], [0, 1]], (24, 1, 1)), "not symmetric"),
        (["y ~ x | area", "y2 ~ x"], ["D", "D2"], "different areas"),
        (["y ~ x", "y ~ x2"], ["D", "D2"], "given twice"),
        ([], [], "list of formulas"),
    ],
)
def test_bad_arguments_are_refused(gappy, formulas, vardir, message):
    with pytest.raises(sae.SAEError, match=message):
        sae.mfh(formulas, gappy, vardir=vardir)


def test_jackknife_refuses_a_level_of_one_area(gappy):
    res = mfh("x + lone", gappy.assign(lone=gappy.index == 7)).fit()
    with pytest.raises(sae.EstimationError, match="without one of them"):
        res.mse("jackknife")
