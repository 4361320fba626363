"""The Fay-Herriot model for repeated measures."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import saeformula as sae
from saeformula.engines.blocks.likelihood import BlockGls
from tests.cases.multivariate import longitudinal, panel, unbalanced
from tests.dense_blocks import DenseCells, refitted, slopes
from tests.support import quiet, shared_table

every_structure = pytest.mark.parametrize(
    ("effects", "errors"),
    [(a, b) for a in ("independent", "constant") for b in ("ar1", "exchangeable")],
)


def dense(table, effects, errors):
    same = np.equal.outer(*[pd.factorize(table["area"])[0]] * 2)
    lags, sd = np.abs(np.subtract.outer(*[table["year"].values] * 2)), np.sqrt(table["D"].values)
    powers = lags if errors == "ar1" else lags > 0
    return DenseCells(
        table["y"].to_numpy(),
        np.column_stack([np.ones(len(table)), table["x"]]),
        lambda psi: psi[0] * (same if effects == "constant" else np.eye(len(table))),
        lambda psi: same * np.outer(sd, sd) * psi[1] ** powers,
    )


def steady_sizes(periods, effects="independent"):
    """A panel with Dᵢ = 1/nᵢ in every period, as in Kubokawa's closed forms."""
    table = panel(40, periods, effects=effects)
    return table.assign(D=table.groupby("area")["D"].transform("mean"))


def residuals(res, table, periods):
    regression = res.params["Intercept"] + res.params["x"] * table["x"]
    return (table["y"] - regression).to_numpy().reshape(-1, periods), table["D"].values[::periods]


def test_exchangeable_closed_form():
    table, T = steady_sizes(5), 5
    res = longitudinal("x", table, errors="exchangeable").fit()
    (r, D), rho = residuals(res, table, T), res.vcomp["rho"]
    a = res.vcomp["sigma2_v"] / D
    factor = a * (a + 1 + (T - 2) * rho) / ((a + 1 - rho) * (a + 1 + (T - 1) * rho))
    effect = factor * (r[:, -1] - rho / (a + 1 + (T - 2) * rho) * r[:, :-1].sum(axis=1))
    assert_allclose(res.eblup.xs(2005, level="year"), table["y"][4::5] - r[:, -1] + effect, 1e-13)


def test_autoregressive_closed_form():
    table = steady_sizes(3)
    res = longitudinal("x", table).fit()
    (r, D), rho = residuals(res, table, 3), res.vcomp["rho"]
    # Kubokawa's σe²/n is the variance of the innovations.
    a = res.vcomp["sigma2_v"] / (D * (1 - rho**2))
    top = (a + 1) ** 2 - rho**2 * a**2
    factor = a / (a + 1) * top / ((a + 1) ** 2 - rho**2 * a * (a - 1))
    effect = factor * (r[:, 2] - rho / top * (a * rho * r[:, 0] + (a + 1) * r[:, 1]))
    assert_allclose(res.eblup.xs(2003, level="year"), table["y"][2::3] - r[:, 2] + effect, 1e-13)


def test_constant_effect_closed_form():
    table = steady_sizes(4, "constant")
    res = longitudinal("x", table, effects="constant", errors="exchangeable").fit()
    (r, D), (variance, rho) = residuals(res, table, 4), res.vcomp
    weight = 4 * variance / (D * (1 + 3 * rho) + 4 * variance)
    assert_allclose(res.random_effects, weight * r.mean(axis=1))
    assert_allclose(res.shrinkage, 1 - weight)


@every_structure
@pytest.mark.parametrize("method", ["reml", "ml"])
def test_agrees_with_the_dense_definition(effects, errors, method):
    fitted = unbalanced(panel(16, effects=effects))
    res = longitudinal("x", fitted, effects=effects, errors=errors).fit(method)
    extra = {"area": ["a001", "a001", "new", "new"], "year": [2005, 2007, 2002, 2005]}
    table = pd.concat([fitted, pd.DataFrame(extra).assign(x=0.5, D=1.0)], ignore_index=True)
    model, psi, restricted = dense(table, effects, errors), res.vcomp.to_numpy(), method == "reml"
    assert_allclose(psi, model.climb([0.5, 0.3], restricted), rtol=1e-5)
    assert_allclose(res.llf, model.loglike(psi, restricted))
    blup, g1, g2, g3, whole = model.predict(psi, restricted)
    assert_allclose(res.eblup, blup[: len(fitted)])
    assert_allclose(res.predict(table), blup)

    members = pd.get_dummies(table["area"], dtype=float)
    with pytest.warns(sae.DataWarning, match="averages are therefore over fewer periods"):
        average = res.get_prediction(table, average=True)
    each = res.get_prediction(table), np.eye(len(table))
    for prediction, L in (each, (average, (members / members.sum()).to_numpy().T)):
        assert_allclose(prediction.estimate, L @ blup)
        terms = [np.diag(L @ term @ L.T) for term in (g1, g2, g3)]
        assert_allclose(prediction.mse_terms.T, terms, atol=1e-8)
        assert_allclose(prediction.mse(), np.diag(L @ whole @ L.T), atol=1e-6)
        direct_se = np.sqrt(np.diag(L @ model.error_cov(psi) @ L.T))
        report, complete = prediction.summary_frame(), L @ table["y"].isna() == 0
        assert_allclose(report["direct_se"], np.where(complete, direct_se, np.nan))
        assert_allclose(report["direct"], np.where(complete, L @ table["y"].fillna(0), np.nan))


@pytest.mark.parametrize("restricted", [True, False])
def test_hessian_is_exact(restricted):
    predictor, psi = longitudinal("x", unbalanced(panel())).fit()._predictor, np.array([0.3, 0.6])

    def derivatives(at):
        return BlockGls(predictor.model, at[None], predictor.data).derivatives(restricted)

    numerical = slopes(lambda at: derivatives(at)[0][0], psi, step=1e-6)
    assert_allclose(derivatives(psi)[1][0], -numerical, rtol=1e-6)


@every_structure
def test_moment_estimator_is_centred_with_the_stated_covariance(effects, errors):
    table = unbalanced(panel(200, 3, sigma2_v=0.2, effects=effects))
    predictor = longitudinal("x", table, effects=effects, errors=errors).fit("moment")._predictor
    data, _ = predictor.simulate(predictor.fit, 1500, np.random.default_rng(0))
    draws, spread = predictor.estimator.equations.estimate(data.y), predictor.moments[0] ** 0.5
    assert (np.abs(draws.mean(axis=0) - predictor.fit.params[0]) < 0.1 * np.diag(spread)).all()
    assert_allclose(draws.std(axis=0), np.diag(spread), rtol=0.06)


@quiet
@pytest.mark.parametrize(("effects", "average"), [("independent", True), ("constant", False)])
def test_intervals_cover_and_the_mse_is_unbiased(effects, average):
    table = unbalanced(panel(50, effects=effects))
    future = table[table["year"] == 2004].assign(year=2005)
    res = longitudinal("x", table, effects=effects).fit()
    rows = []
    wanted = res.get_prediction(pd.concat([table, future]), average=average)
    for one, truth in refitted(wanted, [1.0, 0.5], 200):
        lower, upper = one.pred_int().to_numpy().T
        figures = (lower < truth) & (truth < upper), one.mse(), (one.estimate - truth) ** 2
        rows.append([figure.mean() for figure in figures])
    coverage, mse, true_mse = np.mean(rows, axis=0)
    assert 0.94 < coverage < 0.96
    assert_allclose(mse, true_mse, rtol=0.04)


def test_resampled_errors_agree_with_the_analytic():
    res, options = longitudinal("x", panel(60, 3, sigma2_v=0.2)).fit(), {"n_boot": 300, "rng": 0}
    for method in ("bootstrap-bc", "jackknife", "nonparametric"):
        assert_allclose(res.mse(method, **options).mean(), res.mse().mean(), rtol=0.06)
    cells = [("a000", 2001), ("a007", 2003)]
    assert_allclose(res.cmse("bootstrap-bc", areas=cells, **options), res.cmse(areas=cells), 0.05)


def test_gaps_are_rows_without_a_response():
    table = unbalanced(panel()).assign(z=lambda t: t["n"] / 3)
    res = longitudinal("x", table, size="n").fit()
    shifted = table.assign(y=table["y"] + table["z"]).dropna()
    shorter = longitudinal("x + offset(z)", shifted, size="n").fit().get_prediction(table)
    found, expected = shorter.summary_frame(), res.summary_frame()
    assert_allclose(found["estimate"], expected["estimate"] + table["z"].to_numpy())
    pd.testing.assert_frame_equal(found[["n", "sampled", "mse"]], expected[["n", "sampled", "mse"]])


def test_arrays_equal_the_formula():
    table = panel()
    exog = np.column_stack([np.ones(len(table)), table["x"]])
    options = {"vardir": table["D"].to_numpy(), "time": table["year"].to_numpy()}
    res = sae.LongitudinalFayHerriot(table["y"], exog, table["area"], **options).fit()
    assert_allclose(res.eblup, longitudinal("x", table).fit().eblup)
    assert res.eblup.index.names == ["area", "time"]


def test_averages_aggregate_by_the_columns_of_the_table():
    table = panel().assign(region=np.repeat(["north", "south"], 40), people=1.0)
    res = longitudinal("x", table).fit()
    regions = res.get_prediction(average=True).aggregate("region", "people")
    assert_allclose(regions.estimate, res.eblup.groupby(table["region"].to_numpy()).mean())


def test_zero_variance_is_a_valid_fit():
    with pytest.warns(sae.BoundaryWarning, match="estimated as zero"):
        res = longitudinal("x", panel(sigma2_v=0).eval("D = 1.5 * D")).fit()
    report = res.summary_frame()
    assert res.converged and res.vcomp["sigma2_v"] == 0 and (res.shrinkage == 1).all()
    spread = (report["upper"] - report["estimate"]) / 1.959964
    assert spread.between(report["se"], report["direct_se"]).all()
    with pytest.raises(sae.EstimationError, match="corrected"):
        res.pred_int(method="bootstrap")


def test_rho_at_its_edge_is_reported():
    table = panel(effects="constant")
    table["y"] = table.groupby("area")["y"].transform("first")
    with pytest.warns(sae.BoundaryWarning, match="rho is estimated at the edge"):
        res = longitudinal("1", table.assign(D=0.1), effects="constant").fit()
    assert res.converged and np.isfinite(res.pred_int()).all().all()


@pytest.mark.parametrize(
    ("change", "terms", "message"),
    [
        (lambda t: t.assign(area=t.index), "x", "No area is sampled in two periods"),
        (lambda t: t[t.year == 2001], "x", "No area is sampled in two periods"),
        (lambda t: t[(t.index // 4 + t.year) % 2 == 0], "x", "two adjacent periods"),
        (lambda t: t.assign(year=t.year.clip(2002)), "x", r"\('a000', 2002\).*more than once"),
        (lambda t: t.assign(D=t.D.mask(t.index == 5, 0)), "x", "zero.*'a001'"),
        (lambda t: t.assign(code=t.area), "code", "fit the means of all 20"),
    ],
)
def test_bad_panels_are_refused(change, terms, message):
    with pytest.raises(sae.DataError, match=message):
        longitudinal(terms, change(panel()), effects="constant")


@quiet
def test_station_means_of_land_prices():
    plots = shared_table("land-price/keikyu_2022.csv")
    plots = pd.wide_to_long(plots.drop(columns="price").reset_index(), "price_", "index", "year")
    plots = plots.dropna().reset_index()
    plots[["y", "FAR", "dist"]] = np.log(plots[["price_", "FAR", "dist"]])
    groups = plots.groupby(["station", "year"])
    means = groups[["y", "FAR", "dist", "km"]].mean().assign(n=groups.size()).reset_index()
    unit_fit = sae.ner("y ~ FAR + dist + km | station", plots[plots["year"] == 2001]).fit()
    options = {"vardir": unit_fit.vcomp["sigma2_e"] / means["n"], "time": "year", "size": "n"}
    formula = "y ~ FAR + dist + km + C(year) | station"
    fits = {
        (effects, errors): sae.longitudinal_fh(
            formula, means, effects=effects, errors=errors, **options
        ).fit()
        for effects in ("independent", "constant")
        for errors in ("ar1", "exchangeable")
    }
    assert all(res.converged for res in fits.values())
    # The same plots are priced every year, and stations differ in a lasting way.
    best = min(fits.values(), key=lambda res: res.aic)
    assert best is fits["constant", "ar1"] and best.vcomp["rho"] > 0.9
    report = best.summary_frame()
    assert (report["se"] < report["direct_se"]).all()
