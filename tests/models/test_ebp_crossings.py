"""ebp where its features meet: heaped incomes, lines by row, weights and fully counted areas."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import saeformula as sae
from tests.incomes import FORMULA, population

POVERTY = ["headcount", "poverty_gap", "poverty_severity"]
pytestmark = pytest.mark.filterwarnings("ignore::saeformula.SAEWarning")


def counted_in_part(*counts, size=200):
    """Return simulated areas, of which the first ``counts`` units are sampled."""
    everyone = population(m=len(counts), size=size)
    return everyone.assign(sampled=everyone.index % size < np.repeat(counts, size))


@pytest.mark.parametrize(
    ("response", "options", "lines"),
    [
        ("y", {"transform": "rank"}, (15, 500)),
        ("rounded", {"transform": "rank"}, (16, 23)),
        ("zeros", {"transform": "rank"}, (1, 20)),
        ("y", {"transform": "none", "errors": "empirical"}, (0.3, 20)),
        ("y", {"shift": 30, "errors": "empirical"}, (0.3, 20)),
    ],
)
def test_gaps_use_each_rows_own_line_between_and_beyond_the_ranks(response, options, lines):
    everyone = counted_in_part(30, 30, 30, 30, 0)
    y = everyone["y"]
    everyone = everyone.assign(
        rounded=10 * np.ceil(y / 10),
        zeros=y.mask(y < 12, 0),
        z=np.where(everyone["half"] == "rural", *lines),
    )
    res = sae.ebp(f"{response} ~ x | area", everyone.query("sampled"), **options).fit()
    named = {"own": "z", "rural": lines[0], "urban": lines[1]}
    found = res.get_prediction(census=everyone, by="half", indicators=POVERTY, threshold=named)
    for half, row in found.estimate.iterrows():
        own, single = ([row[f"{kind}[{line}]"] for kind in POVERTY] for line in ("own", half))
        assert_allclose(own, single, rtol=1e-3, atol=5e-4)


@pytest.mark.parametrize("transform", ["log", "none"])
def test_weights_that_are_equal_within_areas_leave_a_unit_on_the_line(transform):
    everyone = counted_in_part(100, 60, 30, 30, 30)
    everyone = everyone.assign(y=10 * np.ceil(everyone["y"] / 10), w=1 + everyone.index // 200)
    res = sae.ebp(FORMULA, everyone.query("sampled"), weights="w", transform=transform).fit()
    on, under = (
        res.get_prediction(census=everyone, indicators="headcount", threshold=line).estimate
        for line in (20, 20 - 1e-6)
    )
    assert_allclose(on, under, atol=1e-6)


@pytest.mark.parametrize("table", ["census", "nonsample"])
def test_a_fully_counted_area_keeps_its_responses_within_a_region(table):
    everyone = counted_in_part(200, 30, 30, 30, 0).assign(whole="country")
    res = sae.ebp(FORMULA, everyone.query("sampled"), weights="w").fit()
    options = {"indicators": ["mean", "headcount"], "threshold": 15}
    areas = res.get_prediction(census=everyone, **options).estimate
    units = everyone if table == "census" else everyone.query("not sampled")
    country = res.get_prediction(**{table: units}, by="whole", **options).estimate
    assert_allclose(country.iloc[0], areas.mean())


def test_a_fully_counted_area_has_its_own_gini_and_quantiles():
    everyone = counted_in_part(200, 30, 30, 30)
    res = sae.ebp(FORMULA, everyone.query("sampled")).fit()
    found = res.get_prediction(census=everyone, indicators=["gini", "median", 0.9], n_mc=2)
    y = np.sort(everyone["y"][:200])
    gini = np.abs(y[:, None] - y).mean() / (2 * y.mean())
    assert_allclose(found.estimate.iloc[0], [gini, np.median(y), y[179:181].mean()], rtol=1e-12)


def test_a_quantile_stays_on_a_heap_of_sampled_units():
    everyone = counted_in_part(180, 30, 30, 30)
    everyone["y"] = 10 * np.ceil(everyone["y"] / 10)
    y = everyone["y"][:180]
    # Wherever the other 20 units fall, the 84th and 85th of the 200 are in this heap.
    assert (y < 30).sum() + 20 < 84 < (y <= 30).sum()
    res = sae.ebp(FORMULA, everyone.query("sampled")).fit()
    found = res.get_prediction(census=everyone, indicators=0.42, n_mc=5).estimate
    assert found.iloc[0, 0] == pytest.approx(30, rel=1e-12)


def test_an_area_with_one_heavy_unit_is_simulated():
    everyone = counted_in_part(20, 20, 20, 20, size=400)
    richest = everyone["x"][20:400].idxmax()
    everyone.loc[richest, ["persons", "x"]] = 600, 4.0
    res = sae.ebp(FORMULA, everyone.query("sampled")).fit()
    wanted = {"indicators": "quintile_share", "pop_weights": "persons", "n_mc": 5, "rng": 0}
    errors = res.get_prediction(census=everyone, **wanted).mc_error["quintile_share"]
    assert list(errors > 0) == [True, False, False, False]
