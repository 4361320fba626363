"""FAB intervals against their defining equation, and their coverage of a fixed true value."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import optimize, stats

import saeformula as sae
from saeformula.uncertainty.fab import fab_limits
from tests.support import area_table, quiet, unit_table

pytestmark = quiet


def fit(table, terms="x", method="reml"):
    return sae.fh(f"y ~ {terms} | area", table, vardir="D").fit(method)


@pytest.mark.parametrize("df", [np.inf, 5])
@pytest.mark.parametrize("tilt", [0, 1, 1e12])
@pytest.mark.parametrize("theta", [0, 0.7, -3, 40])
def test_the_coverage_is_exact_for_any_true_value(theta, tilt, df):
    y = theta + 2 * stats.t.ppf((np.arange(1000) + 0.5) / 1000, df)
    lower, upper = fab_limits(y, np.full(1000, 2.0), 0.01, tilt, 0.05, df)
    assert_allclose(np.mean((lower < theta) & (theta < upper)), 0.95, atol=0.0011)


def test_fay_herriot_against_fits_without_each_area():
    table = area_table(15)
    found = fit(table).pred_int(method="fab")
    for k in (0, 6, 9):
        others, (y, x, d) = fit(table.drop(k)), table.loc[k, ["y", "x", "D"]]
        row = np.array([1, x])
        mean, variance = row @ others.params, others.vcomp.item() + row @ others.cov_params() @ row

        def excess(t, y, mean, s=d**0.5, k=2 * d / variance):
            return (
                y + k * mean + s * stats.norm.isf(0.05 - stats.norm.cdf((y - t) / s)) - (1 + k) * t
            )

        for sign, name in ((1, "upper"), (-1, "lower")):
            limit = sign * y + d**0.5 * (stats.norm.isf(0.05) + 1e-12)
            # Far from the mean, the root is nearer the one-sided limit than rounding can tell.
            if excess(limit, sign * y, sign * mean) > 0:
                limit = optimize.brentq(excess, limit, limit + 50, (sign * y, sign * mean))
            assert_allclose(found[name].iloc[k], sign * limit, rtol=1e-7)


@pytest.mark.parametrize("weights", [None, "w"])
def test_a_far_area_of_a_finite_population_is_covered(weights):
    rng, (area, unit) = np.random.default_rng(0), np.divmod(np.arange(200), 10)
    census = pd.DataFrame({"area": area, "x": rng.normal(size=200), "w": rng.uniform(1, 3, 200)})
    covered = []
    for _ in range(200):
        effects = np.append(2, 0.4 * rng.normal(size=19))
        census["y"] = 2 * census["x"] + effects[area] + rng.normal(size=200)
        res = sae.ner("y ~ x | area", census[unit < 3], weights=weights).fit()
        found, truth = res.get_prediction(census=census), census["y"][:10].mean()
        limits = (found.pred_int(0.2, method).iloc[0] for method in ("fab", None))
        covered.append([lower < truth < upper for lower, upper in limits])
    fab, default = np.mean(covered, axis=0)
    # Three standard errors of a share among 200.
    assert abs(fab - 0.8) < 0.085 and default < 0.5


def test_it_is_shorter_than_the_direct_interval_and_no_benchmark_moves_it():
    res = fit(area_table(60))
    fab, direct = (res.pred_int(method=name) for name in ("fab", "direct"))
    assert np.diff(fab).sum() < 0.95 * np.diff(direct).sum()
    pd.testing.assert_frame_equal(res.benchmark(np.ones(60), 11).pred_int(method="fab"), fab)
    assert_allclose(fit(area_table(60), method="hb").pred_int(method="fab"), fab, rtol=0.01)
    with pytest.raises(sae.OptionError, match="areas of fh and ner"):
        res.aggregate(None, np.ones(60)).pred_int(method="fab")


def test_areas_that_are_unsampled_alone_in_their_level_or_fully_counted():
    table = area_table().assign(alone=np.arange(30) == 3)
    table.loc[5, "y"] = np.nan
    res = fit(table, "x + alone")
    with pytest.warns(sae.MethodWarning, match="1 unsampled area"):
        limits = res.pred_int(method="fab")
    assert list(limits["lower"].isna()) == list(table["y"].isna())
    assert_allclose(limits.iloc[3], res.pred_int(method="direct").iloc[3])

    units = unit_table()
    counted = sae.ner("y ~ x | area", units).fit().get_prediction(census=units)
    assert_allclose(counted.pred_int(method="fab").T, [units.groupby("area")["y"].mean()] * 2)


@given(factor=st.floats(1e-6, 1e6), shift=st.floats(-5, 5), seed=st.integers(0, 99))
def test_units_offsets_and_order_change_nothing(factor, shift, seed):
    def limits(table, terms):
        res = sae.ner(f"y ~ {terms} | area", table).fit()
        return res.get_prediction(census=pd.concat([table] * 3)).pred_int(method="fab").sort_index()

    table = unit_table().assign(o=shift)
    moved = table.assign(y=factor * table["y"], o=factor * shift).sample(frac=1, random_state=seed)
    assert_allclose(limits(moved, "x + z + offset(o)"), factor * limits(table, "x + z"), rtol=1e-6)
