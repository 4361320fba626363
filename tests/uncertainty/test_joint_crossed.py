"""The joint law and the per-area checks, where they meet domains, benchmarks and survey weights."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import saeformula as sae
from saeformula.report.account import account
from tests.cases.terms import bym2, mapped
from tests.support import area_table, quiet, unit_table

pytestmark = quiet


def by_sex(res, units):
    """Predict the halves of each area, and of a new one."""
    census = pd.concat([units, units.head(10).assign(area="new")] * 40, ignore_index=True)
    census["sex"] = np.random.default_rng(0).integers(2, size=len(census))
    return res.get_prediction(census=census, by=["area", "sex"])


@pytest.mark.parametrize("name", ["ner", "hner", "rhner", "lmm", "boxcox"])
def test_the_parts_of_a_new_area_share_its_effect(name):
    units = unit_table().assign(sex=0)
    formula = "y ~ x + z + (1 + x | area)" if name == "lmm" else "y ~ x + z | area"
    draws = by_sex(getattr(sae, name)(formula, units).fit(), units).draws(200, rng=0)["new"]
    # The effect's variance is 0.5, and that of each half's 200 errors is 0.005.
    assert draws.corr().iloc[0, 1] > 0.9


def test_the_parts_of_an_area_share_the_allowance_for_a_variance_of_zero():
    units = unit_table(sigma2_v=0).assign(sex=0)
    units["y"] -= (units["y"] - units["x"]).groupby(units["area"]).transform("mean")
    model = sae.ner("y ~ x | area", units)
    assert model.fit().vcomp["sigma2_v"] == 0
    found = by_sex(model.fit(), units)
    draws = found.draws(rng=0)["a019"]
    # Of the posterior variance, only the units' own errors are not shared.
    whole = by_sex(model.fit("hb"), units).mse().loc["a019"]
    own = found.mse_terms.loc["a019", "g1"]
    assert_allclose(draws.corr().iloc[0, 1], np.sqrt((1 - own / whole).prod()), atol=0.07)


def test_a_common_shift_adds_to_the_error_of_a_mean_and_not_of_a_difference():
    res = sae.fh("y ~ x | area", area_table(), vardir="D").fit()
    moved = res.benchmark(np.ones(30), res.estimate.mean() + 0.5, "difference")
    before, after = (one.draws(4000, rng=0).to_numpy() for one in (res, moved))
    assert_allclose(after.mean(axis=1).var(), before.mean(axis=1).var() + 0.25, rtol=0.1)
    assert_allclose(np.diff(after).std(axis=0), np.diff(before).std(axis=0), rtol=0.05)


def test_survey_weights_with_an_offset():
    units = unit_table().assign(o=lambda table: 3 * np.sin(table.index))
    res = sae.ner("y ~ x + offset(o) | area", units.eval("y = y + o"), weights="w").fit()
    (a, s), areas = res.vcomp[["sigma2_v", "sigma2_e"]], units["area"]
    w, fitted = units["w"] / units["w"].groupby(areas).transform("sum"), res.model.exog @ res.params
    d, r = s * (w**2).groupby(areas).sum(), (w * (units["y"] - fitted)).groupby(areas).sum()
    gamma = a / (a + d)
    # Given the data, the effect is N(γr, γD); the model wins if its square is below this.
    most = np.sqrt(d * (1 + gamma) / (1 - gamma))
    effect = stats.norm(gamma * r, np.sqrt(gamma * d))
    assert_allclose(res.diagnostics().local, effect.cdf(most) - effect.cdf(-most), atol=1e-9)
    known = fitted + units["o"]
    shift = (w * known).groupby(areas).sum() - known.groupby(areas).mean()
    assert_allclose(res.summary_frame()["direct_se"], np.sqrt(d + shift**2))


def test_fab_under_survey_weights_has_the_error_of_its_linear_estimator():
    """The only area of its level has a flat prior, and so the t interval."""
    units = unit_table().assign(alone=lambda table: 1.0 * (table["area"] == "a006"))
    units["w"] = np.exp(units["x"])
    res = sae.ner("y ~ x + alone | area", units, weights="w").fit()
    x, y = (units[k] - units[k].groupby(units["area"]).transform("mean") for k in "xy")
    w = units["alone"] * units["w"] / (units["alone"] @ units["w"])
    weights, df = w - (w @ x) * x / (x @ x), len(units) - 21
    se = np.sqrt((y @ y - (x @ y) ** 2 / (x @ x)) / df * (weights @ weights))
    expected = stats.t.interval(0.95, df, weights @ units["y"], se)
    assert_allclose(res.pred_int(method="fab").loc["a006"], expected)


def test_the_account_tells_the_seed_of_posterior_draws_and_a_benchmarks_errors():
    view = bym2("x", mapped()).fit("hb")._view(0.05, {"interval": "simultaneous", "rng": 7})
    view.estimates.frame()
    assert dict(account(view))["Resampling"] == "1,000 replicates, seed 7"
    res = sae.fh("y ~ x | area", area_table(), vardir="D").fit()
    assert "mse = cmse" in res.benchmark("n", method="optimal", mse="cmse").summary().as_text()
