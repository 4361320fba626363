"""The Box-Cox mixed model against its definition, a reference and simulation."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import saeformula as sae
from benchmarks.box_cox_power import Study
from benchmarks.scenarios import Setting
from benchmarks.scenarios.slopes import power_survey
from saeformula.models.boxcox.predictor import BoxCoxData
from tests.cases.slopes import skewed_table
from tests.support import quiet, reference, shared_table, unit_table

FORMULAS = ["y ~ x + z | area", "y ~ x + z + (1 + x | area)", "y ~ 0 + C(w > 3) + x | area"]


def on_scale(formula, table, power, method="reml"):
    """Fit the linear model to the transformed response, and return the log-Jacobian too."""
    res = sae.lmm(formula, table.assign(y=special.boxcox(table["y"], power))).fit(method)
    return res, (power - 1) * np.log(table["y"]).sum()


def test_land_prices_match_the_reference():
    table, expected = shared_table("land-price/keikyu_2022.csv"), reference("land_price")["boxcox"]
    res = sae.boxcox("I(price / 1000) ~ log(FAR) + km + log(dist) | station", table).fit()
    assert res.power == pytest.approx(expected["power"], abs=1e-7)
    assert_allclose(res.params, expected["beta"], rtol=1e-6)
    assert_allclose(res.vcomp, [expected["sigma2_v"], expected["sigma2_e"]], rtol=1e-6)


@pytest.mark.parametrize("formula", FORMULAS)
def test_the_fit_is_the_linear_model_at_the_power_of_zero_skewness(formula):
    table, census = skewed_table(), pd.concat([skewed_table(), skewed_table(23, seed=1)])
    res = sae.boxcox(formula, table).fit()
    linear, jacobian = on_scale(formula, table, res.power)
    resid = linear.model.endog - linear.model.exog @ linear.params
    assert abs((resid**3).mean()) < 1e-7 * resid.std() ** 3
    for member in (
        lambda res: [*res.params, *res.bse, res.vcomp["sigma2_e"], res.vcomp_se["sigma2_e"]],
        lambda res: res.cov_re,
        lambda res: np.ravel(res.random_effects),
    ):
        assert_allclose(member(res), member(linear), rtol=1e-7)
    assert res.llf == pytest.approx(linear.llf + jacobian)
    assert res.aic == pytest.approx(linear.aic - 2 * jacobian + 2)
    assert res.caic == pytest.approx(linear.caic - 2 * jacobian + 2)
    for member in (
        lambda res: res.estimate,
        lambda res: res.fittedvalues,
        lambda res: res.pred_int(method="naive"),
        lambda res: res.get_prediction(census=census).estimate,
        lambda res: res.get_prediction(census=census).pred_int(method="direct"),
    ):
        assert_allclose(special.boxcox(member(res), res.power), member(linear), rtol=1e-7)
    stretch = res.estimate ** (2 - 2 * res.power)
    assert_allclose(res.mse_terms, linear.mse_terms.mul(stretch, axis=0), rtol=1e-6)


@pytest.mark.parametrize("formula", FORMULAS[:2])
def test_the_ml_power_maximises_the_likelihood_whatever_the_method(formula):
    table = skewed_table()
    model = sae.boxcox(formula, table, power="ML")
    res = model.fit("ml")
    fits = (on_scale(formula, table, res.power + step, "ml") for step in (-1e-3, 1e-3))
    below, above = (linear.llf + jacobian for linear, jacobian in fits)
    assert res.llf > max(below, above)
    assert abs(above - below) < 0.01 * (2 * res.llf - above - below)
    assert model.fit("reml").power == res.power


def test_a_given_power_honours_the_shift_and_an_offset():
    table = skewed_table()
    res = sae.boxcox("I(y - 500) ~ x + offset(z) | area", table, power=0, shift=500).fit()
    linear = sae.ner("log(y) ~ x + offset(z) | area", table).fit()
    assert_allclose(res.vcomp, linear.vcomp)
    assert_allclose(res.estimate + 500, np.exp(linear.estimate))
    assert_allclose(res.pred_int() + 500, np.exp(linear.pred_int()))
    with pytest.raises(sae.OptionError, match="offset is on the transformed scale"):
        sae.boxcox("y ~ x + offset(z) | area", table)


def test_without_a_constant_the_response_keeps_its_own_units():
    formula, table = "y ~ 0 + x + w | area", skewed_table()
    res, (linear, _) = sae.boxcox(formula, table, power=0.3).fit(), on_scale(formula, table, 0.3)
    assert_allclose(res.params, linear.params)


@quiet
def test_extreme_units_survive_a_negative_power():
    table = unit_table().assign(y=lambda frame: 1 / np.sqrt(frame["y"]))
    plain, huge = (
        sae.boxcox("y ~ x | area", table.assign(y=table["y"] * k)).fit() for k in (1, 1e12)
    )
    assert plain.power < -1 and huge.power == pytest.approx(plain.power, abs=1e-7)
    assert_allclose(huge.fittedvalues, 1e12 * plain.fittedvalues, rtol=1e-8)
    assert huge.tvalues["x"] == pytest.approx(plain.tvalues["x"])


@pytest.mark.parametrize("power", ["skewness", "ml"])
def test_replicates_estimate_the_power_as_a_fresh_fit_does(power):
    table = skewed_table()
    predictor = sae.boxcox(FORMULAS[0], table, power=power).fit()._predictor
    others = np.array([skewed_table(seed=1)["y"], table["y"] ** 0.5])
    data = BoxCoxData(predictor.scale.logs(others))
    fit = predictor.refit(data)
    for y, found, estimate in zip(others, fit.power, predictor.predict(fit, data), strict=True):
        expected = sae.boxcox(FORMULAS[0], table.assign(y=y), power=power).fit()
        assert found == pytest.approx(expected.power, abs=1e-7)
        assert_allclose(estimate, expected.estimate, rtol=1e-7)


@quiet
def test_fifteen_areas_of_five():
    study, rng = Study(power=0.5), np.random.default_rng(0)
    responses, truth = study.draw(1000, rng)
    for criterion, limit in (("skewness", 0.15), ("ml", 0.03)):
        assert np.median(study.powers(responses[:300], criterion)) == pytest.approx(0.5, abs=limit)

    # One bootstrap replicate of each sample, pooled (Giacomini, Politis and White 2013).
    base = study.fit(responses[0], "skewness")._predictor
    base = replace(base, base=base.base.adjusted())
    data = BoxCoxData(base.scale.logs(responses))
    fit = base.refit(data)
    again, targets = base.simulate(fit, len(responses), rng)
    low, high = np.nanquantile(base.pivot(base.refit(again), again, targets), [0.025, 0.975])
    pivots = base.pivot(fit, data, truth)
    assert 0.94 < ((low < pivots) & (pivots < high)).mean() < 0.96


@quiet
def test_the_bootstrap_mse_is_near_the_delta_method_for_small_errors():
    res = sae.boxcox(FORMULAS[1], skewed_table(40), power=0.3).fit()
    ratio = res.mse(n_boot=500, rng=0).sum() / res.mse_terms.to_numpy().sum()
    assert ratio == pytest.approx(1, abs=0.06)


def test_draws_outside_the_range_are_counted_and_drawn_again_within_it():
    table = unit_table().assign(y=lambda frame: frame["y"] - frame["y"].min() + 0.01)
    res = sae.boxcox("y ~ x | area", table, power=1).fit()
    means, spread = 1 + res.model.exog @ res.params, np.sqrt(res.vcomp.sum())
    predictor, expected = res._predictor, stats.norm.cdf(-means / spread).mean()
    assert predictor.share_outside == pytest.approx(expected)
    assert "outside the range" in " ".join(res.summary().as_text().split())
    with pytest.warns(sae.MethodWarning, match=f"About {round(expected * 7700)} of the 7,700"):
        assert np.isfinite(res.mse(n_boot=100, rng=0)).all()

    # Given its area's effect, a unit's draw is a truncated normal. Half of these start outside.
    rng, unit, lowest = np.random.default_rng(0), predictor.scale.unit, means.argmin()
    sd, design = np.sqrt(res.vcomp["sigma2_e"]), predictor.base.design
    effects = np.full((2000, 1, 20), -means[lowest] / unit / design.slope_basis[0, 0])
    errors = sd / unit * rng.normal(size=(2000, len(table)))
    drawn = unit * np.exp(predictor._complete(predictor.fit, effects, errors, rng)[0].logs)
    assert stats.kstest(drawn[:, lowest], stats.halfnorm(scale=sd).cdf).pvalue > 0.01


def test_a_prediction_beyond_the_pole_is_infinite_and_says_so():
    table = unit_table().assign(y=lambda frame: 1 / frame["y"])
    res = sae.boxcox("y ~ x | area", table, power=-1).fit()
    means = table.groupby("area", as_index=False)["x"].mean()
    means.loc[0, "x"] = -50
    with pytest.warns(sae.MethodWarning, match="In 1 area .* estimate is infinite"):
        prediction = res.get_prediction(means)
    with pytest.warns(sae.MethodWarning, match="MSE is infinite in 1 area"):
        mse = prediction.mse(n_boot=50, rng=0)
    assert list(np.isfinite(mse)) == list(np.isfinite(prediction.estimate)) == [False] + 19 * [True]


@quiet
def test_skewness_that_no_power_removes():
    table = unit_table()
    table["y"] = 100 + table["y"] / 100 + (table.index % 10 == 0)
    with pytest.raises(sae.EstimationError, match=r"no root.*skewed to the right"):
        sae.boxcox("y ~ x | area", table).fit()
    res = sae.boxcox("y ~ x | area", table, power="ml").fit()
    assert res.power == -5 and "still rises" in res._record.boundary


@pytest.mark.parametrize(
    "options, error, message",
    [
        ({}, sae.DataError, r"'y' is zero or negative in 1 row, in areas 'a001'.*`shift` above 2"),
        ({"shift": 2}, sae.DataError, r"'y' \+ 2 is zero or negative"),
        ({"shift": "auto"}, sae.OptionError, "shift must be a finite number"),
        ({"power": "log"}, sae.OptionError, "'skewness', 'ml'"),
        ({"power": np.nan}, sae.OptionError, "a number from -5 to 5"),
    ],
)
def test_bad_input(options, error, message):
    table = skewed_table()
    table.loc[1, "y"] = -2.0
    with pytest.raises(error, match=message):
        sae.boxcox("y ~ x | area", table, **options)


@quiet
def test_an_mse_that_the_powers_error_inflates_is_questioned():
    res, _ = power_survey(Setting("skewed", 50, 1.0, normal=False), np.random.default_rng(0))
    with pytest.warns(sae.MethodWarning, match="with the power known"):
        inflated = res.mse(n_boot=119, rng=0)
    assert (inflated > 4 * res.mse_terms.sum(axis=1)).any()
