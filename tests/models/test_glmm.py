"""The generalised linear mixed model against lme4, brute-force integration and simulation."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import saeformula as sae
from tests.cases.counts import count_table, row_table
from tests.support import quiet, reference

both_families = pytest.mark.parametrize("family", ["poisson", "binomial"])
U = np.linspace(-9, 9, 1201)
MEAN = {"poisson": np.exp, "binomial": special.expit}


def fit(family, table):
    return sae.glmm("y ~ x | area", table, family=family, size="n").fit()


def row_rates(family, rows, point):
    return MEAN[family](point[0] + point[1] * rows[["x"]].to_numpy() + np.sqrt(point[2]) * U)


def joint_density(family, rows, point):
    """Return the mass of an area's counts and of each point of the grid U."""
    y, n, rate = rows[["y"]].to_numpy(), rows[["n"]].to_numpy(), row_rates(family, rows, point)
    mass = stats.poisson.pmf(y, n * rate) if family == "poisson" else stats.binom.pmf(y, n, rate)
    return mass.prod(axis=0) * stats.norm.pdf(U) * (U[1] - U[0])


def test_references():
    tokyo, sids = sae.datasets.load("tokyo_mortality"), sae.datasets.load("nc_sids")
    models = {
        "poisson_glmm_tokyo": sae.glmm(
            "deaths ~ professional + unemployed + offset(log(expected)) + (1 | area)", tokyo
        ),
        "binomial_glmm_sids": sae.glmm(
            "sids74 ~ I(nonwhite74 / births74)", sids, family="binomial", size="births74"
        ),
    }
    for name, model in models.items():
        res, expected = model.fit(), reference("counts")[name]
        assert_allclose(res.params, expected["beta"], rtol=1e-4)
        assert_allclose(res.vcomp, expected["sigma2_v"], rtol=1e-4)


@pytest.mark.parametrize(
    ("family", "spread"), [("poisson", 1.5), ("binomial", 0.8), ("binomial", 3)]
)
def test_against_brute_force_integration(family, spread):
    table = row_table(12, spread)
    res, areas = fit(family, table), [rows for _, rows in table.groupby("area")]
    point = np.append(res.params, res.vcomp)

    def loglike(at):
        return sum(np.log(joint_density(family, rows, at).sum()) for rows in areas)

    assert_allclose(res.llf, loglike(point), atol=1e-5)
    errors = np.append(res.bse, res.vcomp_se)
    slopes = [(loglike(point + h) - loglike(point - h)) / 2e-3 for h in 1e-3 * np.diag(errors)]
    assert_allclose(slopes, 0, atol=1e-4)
    bounds = res.pred_int(method="naive")
    for rows in areas[:4]:
        mass, area = joint_density(family, rows, point), rows["area"].iloc[0]
        mass, rates = mass / mass.sum(), row_rates(family, rows, point)
        rate = np.average(rates, axis=0, weights=rows["n"])
        assert_allclose(res.eblup[area], rate @ mass, rtol=1e-5)
        assert_allclose(res.fittedvalues[rows.index], rates @ mass, rtol=1e-5)
        expected = np.interp([0.025, 0.975], mass.cumsum() - mass / 2, rate)
        assert_allclose(bounds.loc[area], expected, rtol=5e-3)


@both_families
def test_hessian_is_the_scores_slope_down_to_the_boundary(family):
    estimation = fit(family, row_table())._predictor.estimation
    likelihood, rows = estimation.likelihood(estimation.data), np.zeros(3, int)
    for variance in (0.0, 0.3):
        point = np.append(estimation.peak.params[0, :-1], variance)
        _, score, hessian = likelihood(np.tile(point, (3, 1)), rows)
        moved = likelihood(point + 1e-5 * np.eye(3), rows)[1]
        assert_allclose((moved - score) / 1e-5, hessian[0], rtol=2e-3, atol=2e-3)


def test_zero_variance_is_the_glm():
    table = count_table().assign(y=lambda t: np.round(t["n"] * np.exp(t["x"] / 2)))
    with pytest.warns(sae.BoundaryWarning):
        res = fit("poisson", table)
        glm = sae.conjugate("y ~ x | area", table, size="n").fit()
    assert res.vcomp["sigma2_v"] == 0 and res.converged
    assert_allclose(res.eblup, glm.eblup, rtol=1e-7)
    assert_allclose([res.llf, *res.bse], [glm.llf, *glm.bse], rtol=1e-4)
    bounds = res.pred_int()
    assert_allclose(res.prob_exceeds(bounds["upper"]), 0.025, rtol=1e-6)
    assert_allclose(bounds, glm.pred_int(), rtol=0.1)


def test_one_row_an_area_keeps_its_order_and_its_unsampled_areas():
    table = count_table().iloc[::-1].assign(y=lambda t: t["y"].mask(t.index == 3))
    res = fit("poisson", table)
    assert list(res.eblup.index) == list(table["area"]) and res.nobs == 29
    lognormal_mean = np.exp(res.params @ [1, table["x"][3]] + res.vcomp.iloc[0] / 2)
    assert_allclose(res.eblup["a003"], lognormal_mean, rtol=1e-6)
    new = res.get_prediction(table.loc[[3]].assign(area="new"))
    assert_allclose(new.pred_int().iloc[0], res.pred_int().loc["a003"])
    same = sae.GeneralizedLinearMixed(table["y"], table[["x"]].assign(c=1), size=table["n"]).fit()
    assert_allclose(same.eblup, res.eblup, rtol=1e-7)


@both_families
def test_huge_counts_give_the_regression_on_the_link(family):
    table, rng = count_table(), np.random.default_rng(1)
    link = table["x"] / 3 - 1 + rng.normal(size=30) / 2
    res = fit(family, table.assign(n=1e9, y=np.round(1e9 * MEAN[family](link))))
    line = np.polyfit(table["x"], link, 1)
    assert_allclose(res.params, line[::-1], rtol=1e-5)
    assert_allclose(res.vcomp, np.var(link - np.polyval(line, table["x"])), rtol=1e-5)


def test_grouped_trials_equal_their_units():
    table = row_table()
    units = table.loc[table.index.repeat(table["n"])]
    units = units.assign(y=1 * (units.groupby(level=0).cumcount() < units["y"]))
    res = sae.glmm("y ~ x | area", units, family="binomial").fit()
    assert_allclose(res.eblup, fit("binomial", table).eblup, rtol=1e-8)


@quiet
@both_families
def test_census_prediction_sums_over_every_unit(family, tmp_path):
    table, rng = row_table(), np.random.default_rng(1)
    res, names = fit(family, table), ["a000", "a007", "new"]
    rest = pd.DataFrame({"area": np.repeat(names, 150), "x": rng.normal(size=450), "n": 2})
    pd.concat([table, rest]).to_csv(tmp_path / "census.csv", index=False)
    whole, others = (
        res.get_prediction(census=tmp_path / "census.csv"),
        res.get_prediction(nonsample=rest),
    )
    point, naive = np.append(res.params, res.vcomp), others.pred_int(method="naive")
    for area in names:
        rows = table[table["area"] == area]
        mass = joint_density(family, rows, point)
        mass, rate = mass / mass.sum(), row_rates(family, rest[rest["area"] == area], point).mean(0)
        seen, size = rows["y"].sum(), rows["n"].sum() + 300
        expected = (seen + 300 * rate @ mass) / size
        assert_allclose([whole.estimate[area], others.estimate[area]], expected, rtol=1e-5)
        counts = stats.poisson(300 * rate) if family == "poisson" else stats.binom(300, rate)
        limit = round(naive.loc[area, "upper"] * size - seen)
        assert counts.cdf(limit - 2) @ mass < 0.975 < counts.cdf(limit + 1) @ mass
    complete = whole.summary_frame(n_boot=10, rng=0).loc["a001"]
    assert complete["mse"] == 0
    assert_allclose(complete[["estimate", "lower", "upper"]].astype(float), complete["direct"])


def test_bad_populations_name_their_cause():
    table = row_table()
    res = fit("binomial", table)
    with pytest.raises(sae.OptionError, match="vary within areas"):
        res.get_prediction(means=table.groupby("area").mean())
    with pytest.raises(sae.DataError, match="cannot hold the sampled units"):
        res.get_prediction(census=table.assign(x=-9.0, n=table["n"] + 1))
    with pytest.raises(sae.DataError, match="no column 'n'"):
        res.get_prediction(census=table.drop(columns="n"))
    with pytest.raises(sae.DataError, match="no valid number of trials"):
        res.get_prediction(nonsample=table.assign(n=-1))


@quiet
def test_reweighting_matches_holding_an_area_fixed():
    res = fit("poisson", count_table(40, spread=0.8))
    predictor, area = res._predictor, int(res.random_effects.argmax())
    data, _ = predictor.simulate(predictor.fit, 1500, np.random.default_rng(0))
    data.total[:, area] = predictor.data.total[0, area]
    means, variances = predictor.moments(predictor.refit(data), predictor.data)
    plug_in = predictor.posterior_variance(predictor.fit, predictor.data)[0, area]
    expected = 2 * plug_in - variances[:, area].mean()
    expected += ((means[:, area] - res.eblup.iloc[area]) ** 2).mean()
    assert_allclose(res.cmse(n_boot=1500, rng=1).iloc[area], expected, rtol=0.03)


@quiet
def test_calibration_for_a_finite_population():
    rng, (area, number) = np.random.default_rng(0), np.divmod(np.arange(5000), 100)
    errors, estimated, covered = [], [], []
    for _ in range(25):
        y = rng.binomial(1, special.expit(number % 2 - 1 + rng.normal(size=50)[area]))
        census = pd.DataFrame({"area": area, "x": number % 2, "y": y})
        res = sae.glmm("y ~ x | area", census[number < 12], family="binomial").fit()
        report = res.get_prediction(census=census).summary_frame(n_boot=10, rng=rng)
        truth = np.bincount(area, y) / 100
        errors.append((report["estimate"] - truth) ** 2)
        estimated.append(report["mse"])
        covered.append(report["lower"].le(truth) & report["upper"].ge(truth))
    assert abs(np.mean(estimated) / np.mean(errors) - 1) < 0.1
    assert 0.94 < np.mean(covered) < 0.975
