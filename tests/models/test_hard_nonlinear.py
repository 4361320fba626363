"""Counts and transforms on simulated data with rare events, poles and informative weights."""

import warnings

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import saeformula as sae
from tests.support import quiet

pytestmark = quiet


def _numbers(text):
    return np.array(text.split(), dtype=float)


def test_glmm_binomial_default_interval_and_prob_exceeds():
    """Area 3 has 0 of 30. Exact posterior on a grid: [0.0002, 0.096], P(> 0.5) = 7e-12."""
    r = np.random.default_rng(1)
    a, x = np.repeat(range(8), 30), r.normal(size=240)
    y = r.binomial(1, expit(-2 + 0.5 * x + r.normal(size=8)[a]))
    res = sae.glmm("y ~ x | a", pd.DataFrame({"a": a, "x": x, "y": y}), family="binomial").fit()
    assert res.converged and y[a == 3].sum() == 0
    upper, p = res.pred_int().upper[3], res.prob_exceeds(0.5)[3]
    assert upper < 0.2 and p < 0.01, f"upper {upper:.3g}, P(rate > 0.5) {p:.3g}"


def test_boxcox_negative_power_finite_mse_is_sane():
    """40 units an area pin each typical value to a few percent, so a finite cv is below 1."""
    r = np.random.default_rng(0)
    a, x = np.repeat(range(40), 40), r.normal(size=1600)
    v = np.clip(r.normal(0, 0.35, 40), -0.8, 0.45)
    y = (1 + 0.03 * x - v[a] + r.normal(0, 0.05, 1600)) ** -4
    res = sae.boxcox("y ~ x | a", pd.DataFrame({"a": a, "x": x, "y": y})).fit()
    f = res.summary_frame(n_boot=100, rng=1)
    usable = (f.cv < 1).sum()
    assert usable == 40, (
        f"power {res.power:.2f}: {np.isinf(f.cv).sum()} infinite, {usable} usable, median finite "
        f"cv {f.cv[np.isfinite(f.cv)].median():.3g}; the intervals imply "
        f"{((f.upper - f.lower) / 3.92 / f.estimate).median():.3g}"
    )


def test_ebp_cmse_follows_the_level_of_the_area():
    """Effects held fixed, errors redrawn: the conditional MSE should match the actual one."""
    r = np.random.default_rng(0)
    a, v = np.repeat(range(30), 100), np.sort(r.normal(0, 0.7, 30))
    census, sampled = pd.DataFrame({"a": a, "x": r.normal(size=3000)}), np.arange(3000) % 100 < 10
    errors, mses = [], []
    for s in range(60):
        y = np.exp(6 + 0.3 * census.x + v[a] + r.normal(0, 0.5, 3000))
        res = sae.ebp("y ~ x | a", census.assign(y=y)[sampled]).fit()
        p = res.get_prediction(census=census, indicators="mean")
        errors.append(p.estimate["mean"].to_numpy() - y.groupby(a).mean().to_numpy())
        mses.append(p.cmse(n_boot=100, rng=s)["mean"].to_numpy())
    ratio = np.sqrt(np.mean(mses, 0) / np.mean(np.square(errors), 0))[[0, -1]]
    assert (abs(np.log(ratio)) < np.log(1.5)).all(), f"se/RMSE, poorest and richest: {ratio}"


def test_weighted_ebp_cmse_counts_the_error_of_reweighting_the_sample():
    """Over areas it averages to the MSE, however much of each is sampled."""
    r = np.random.default_rng(0)
    a, place = np.repeat(range(90), 20), np.tile(range(20), 90)
    census = pd.DataFrame({"a": a, "x": r.normal(size=1800), "first": place < 3})
    y = np.exp(3 + 0.3 * census.x + r.normal(0, 0.3, 90)[a] + r.normal(0, 0.5, 1800))
    survey = census.assign(y=y, w=r.lognormal(0, 0.8, 1800))[place < np.tile([10, 19, 20], 30)[a]]
    res = sae.ebp("y ~ x | a", survey, weights="w").fit()
    options = {"census": census, "threshold": 20, "indicators": ["mean", "headcount"]}
    found = res.get_prediction(**options)
    conditional, overall = (
        method(n_boot=200, rng=1).groupby(np.arange(90) % 3).mean()
        for method in (found.cmse, found.mse)
    )
    assert np.allclose(conditional[:2] / overall[:2], 1, atol=0.3)
    assert np.allclose(conditional[2:], 0)
    parts = res.get_prediction(by="first", **options).cmse(n_boot=20, rng=1)
    assert np.allclose(parts.loc[True], 0) and (parts.loc[False] > 0).all()


@pytest.mark.parametrize(("area_sd", "warns"), [(0.4, False), (1.0, True)])
def test_boxcox_cmse_is_the_lognormal_one_or_warns(area_sd, warns):
    r = np.random.default_rng(1)
    a = np.repeat(range(400), 8)
    survey = pd.DataFrame({"a": a, "y": r.lognormal(r.normal(3, area_sd, 400)[a], 0.5)})
    res = sae.boxcox("y ~ 1 | a", survey, power=0).fit()
    found = res.get_prediction(means=pd.DataFrame({"a": range(401)}))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        unsampled = found.cmse().iloc[-1]
    v = res.vcomp.iloc[0]
    exact = found.estimate.iloc[-1] ** 2 * (np.exp(2 * v) - 2 * np.exp(v / 2) + 1)
    assert any("In 1 area the error is so skewed" in str(w.message) for w in caught) == warns
    assert (unsampled < 0.95 * exact) == warns


def _sugasawa(seed):
    r = np.random.default_rng(seed)
    x = r.normal(0, 5**0.5, 30)
    theta = np.exp(0.6 * x + r.normal(0, 0.5**0.5, 30))
    D = r.uniform(5, 15, 30)
    return pd.DataFrame({"x": x, "D": D, "y": r.normal(theta, D**0.5)}), theta


def test_unmatched_default_interval_covers():
    cover = []
    for seed in range(1000, 1100):
        data, theta = _sugasawa(seed)
        f = sae.unmatched_fh("y ~ x", data, vardir="D").fit().pred_int()
        cover.append(((f.lower < theta) & (theta < f.upper)).mean())
    assert np.mean(cover) > 0.91, f"coverage {np.mean(cover):.3f}"


def test_ebp_quintile_share_with_negative_draws():
    """Every real income is positive, so S80/S20 is at least 1. Refusing would do as well."""
    r = np.random.default_rng(0)
    a = np.repeat(range(20), 100)
    c = pd.DataFrame({"a": a, "x": r.normal(size=2000)})
    c["y"] = np.exp(7 + 0.3 * c.x + r.normal(0, 0.2, 20)[a] + r.normal(0, 0.55, 2000))
    res = sae.ebp("y ~ x | a", c.sample(400, random_state=0), transform="none").fit()
    try:
        q = res.get_prediction(census=c, indicators="quintile_share", rng=1).estimate
    except sae.EstimationError:
        return
    q = q["quintile_share"]
    assert q.between(1, 50).all(), f"quintile shares from {q.min():.4g} to {q.max():.4g}"


def test_conjugate_rare_events_upper_limit():
    """Exact posterior on a grid, under the documented priors: area 14's upper limit is 1.1e-4."""
    x, n, y = _RARE
    res = sae.conjugate("y ~ x", pd.DataFrame({"x": x, "n": n, "y": y}), size="n").fit()
    upper = res.pred_int().upper[14]
    assert upper > 1e-5, f"estimate {res.estimate[14]:.3g}, upper {upper:.3g}"


_RARE = (
    _numbers(
        "-1.038 0.577 -0.301 -0.049 0.471 0.926 -0.984 0.789 0.879 -0.115 1.538 -0.765 -0.545 "
        "0.382 -0.68 1.393 0.198 1.72 -1.054 -0.949 1.336 -1.048 1.076 -0.807 0.265 1.166 "
        "-0.059 -1.147 -0.487 1.139 0.195 0.709 0.088 0.289 -0.187 -1.013 0.547 0.186 -1.978 "
        "0.01 "
    ),
    _numbers(
        "14 8 2 21 7 14 47 10 3 4 21 2 10 11 3 9 13 4 5 13 3 4 20 9 2 8 52 2 17 16 7 14 4 35 42 "
        "4 6 9 4 11 "
    ),
    _numbers("0 0 0 0 0 0 0 0 0 0 2 0 0 0 0 1 0 0 0 0 0 0 0 0 0 1 0 0 0 0 0 0 0 0 0 0 0 0 0 0 "),
)


def _incomes(m=20, size=1000):
    rng = np.random.default_rng(0)
    a, (x, e) = np.repeat(range(m), size), rng.normal(size=(2, m * size))
    y = np.exp(3 + 0.3 * x + rng.normal(0, 0.3, m)[a] + 0.5 * e)
    return pd.DataFrame({"a": a, "x": x, "y": y, "people": rng.integers(1, 6, m * size)}), e, rng


def test_weighted_ebp_is_design_consistent_with_a_census():
    census, e, rng = _incomes()
    chance = np.where(e > 0, 0.7, 0.1)
    survey = census.assign(w=1 / chance)[rng.random(len(e)) < chance]
    res = sae.ebp("y ~ x | a", survey, weights="w").fit()
    found = res.get_prediction(census=census, indicators="headcount", threshold=20).estimate
    assert found["headcount"].mean() == pytest.approx((census["y"] < 20).mean(), abs=0.015)


def test_population_weights_mean_the_same_in_every_form():
    census, _, _ = _incomes(size=50)
    survey = census.groupby("a").head(10)
    fit, bare = (sae.ebp("y ~ x | a", t).fit() for t in (survey, survey.drop(columns="people")))
    named = fit.get_prediction(census=census, pop_weights="people")
    for res, weights in [
        (fit, census["people"]),
        (fit, census["people"].to_numpy()),
        (bare, "people"),
    ]:
        other = res.get_prediction(census=census, pop_weights=weights)
        assert other.threshold == pytest.approx(named.threshold)
        assert np.allclose(other.estimate, named.estimate)
    coarse = sae.ebp("y ~ 1 | a", survey.drop(columns="people")).fit()
    with pytest.warns(sae.DataWarning, match="does not tell the weight"):
        coarse.get_prediction(census=census, pop_weights="people")


@pytest.mark.parametrize("model", [sae.rhner, sae.boxcox])
def test_tables_show_the_conditional_mse_where_errors_differ_by_area(model):
    res = model("y ~ x | a", _incomes(size=8)[0]).fit()
    table = res.summary_frame(n_boot=79, rng=0)
    assert table.attrs["mse"] == "cmse" and np.allclose(table["mse"], res.cmse())
    assert "cMSE" in res.summary().as_text()


@pytest.mark.filterwarnings("ignore::saeformula.SAEWarning")
@pytest.mark.parametrize("family", ["poisson", "binomial"])
def test_conjugate_upper_limits_far_from_the_only_events(family):
    """Simulated rates of about 0.004, whose few events make the fitted slope steep and vague."""
    n, y = (
        [129, 7, 9, 12, 64, 100, 276, 6, 13, 8, 373, 23, 8, 65],
        [2, 0, 0, 0, 0, 0, 0, 0, 0, 0, 1, 0, 0, 0],
    )
    x = [1.28, -0.41, -1.94, 0.63, 0.27, -0.62, 0.79, -1.28, 0.89, 1.58, 1.14, -0.47, -0.85, 0.71]
    table = pd.DataFrame({"n": n, "y": y, "x": x, "area": range(len(n))})
    upper = sae.conjugate("y ~ x | area", table, family=family, size="n").fit().pred_int()["upper"]
    assert (upper > 0.004).all()
