"""Direct estimates where the features of a design meet."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import saeformula as sae
from tests.support import quiet
from tests.survey.test_design import SCHOOLS, SURVEY, replicated

pytestmark = quiet
SIZES = SCHOOLS.groupby("stype").size()
HT = {"popsize": SIZES, "method": "horvitz-thompson"}
ANSWERS = SURVEY.assign(y=SURVEY["api00"].mask(SURVEY.index % 4 == 0))


@pytest.mark.parametrize("name", ["Fay", "JKn", "bootstrap"])
@pytest.mark.parametrize("change", ["rounded", "calibrated"])
def test_clusters_show_through_rounded_and_calibrated_replicates(name, change):
    data, options = replicated(name)
    columns = [*options["replicates"], "weight"]
    data[columns] = data[columns].mul(np.random.default_rng(0).uniform(1, 2, len(data)), axis=0)
    expected = sae.direct("api00 | county", data, smooth="all", **options)
    if change == "rounded":
        data[columns] = data[columns].round(1)
    else:
        sums = (
            data[columns]
            .groupby(data.index % 3 if name == "Fay" else data["stype"])
            .transform("sum")
        )
        data[columns] *= (1 / sums).mul(sums["weight"], axis=0)
    found = sae.direct("api00 | county", data, smooth="all", **options)
    assert (expected["flag"] == "one cluster").any()
    assert list(found["flag"]) == list(expected["flag"])
    assert_allclose(found["vardir"], expected["vardir"], 0.01)


def test_smooth_multipliers_do_not_merge_the_clusters():
    factors = np.random.default_rng(0).exponential(size=(SURVEY["district"].max() + 1, 40))
    columns = pd.DataFrame(factors[SURVEY["district"]]).mul(SURVEY["weight"], axis=0)
    table = sae.direct("api00 | county", SURVEY, weights="weight", replicates=columns, scale=1 / 39)
    assert_allclose(table["clusters"], SURVEY.groupby("county")["district"].nunique())


@pytest.mark.parametrize("weights", [None, "strat_weight"])
def test_missing_answers_leave_the_known_size_of_a_stratum_known(weights):
    data = SCHOOLS.dropna(subset="strat_weight").reset_index(drop=True)
    data = data.assign(y=data["api00"].mask(data.index % 4 == 0), N=SIZES[data["stype"]].to_numpy())
    design = {"strata": "stype", "fpc": "N", "weights": weights, "smooth": "all"}
    found, expected = (sae.direct("y | stype", data, **design, **more) for more in (HT, {}))
    columns = ["direct", "direct_se", "vardir"]
    assert_allclose(found[columns], expected[columns], 1e-5)


def carried_means(data, weights):
    sums = data.assign(all=1, n=data["y"].notna())[["y", "all", "n"]].mul(weights, axis=0)
    sums = sums.astype(float).groupby(data["stype"]).sum()
    return sums["y"] / sums["n"] * sums["all"] / SIZES


def test_carried_weights_against_numerical_derivatives():
    table = sae.direct("y | stype", ANSWERS, weights="weight", cluster="district", **HT)
    w, estimate = ANSWERS["weight"], carried_means(ANSWERS, ANSWERS["weight"])
    moved = [w * (1 + 1e-6 * (ANSWERS["district"] == d)) for d in ANSWERS["district"].unique()]
    totals = np.array([carried_means(ANSWERS, other) - estimate for other in moved]) / 1e-6
    assert_allclose(table["direct"], estimate)
    assert_allclose(table["direct_se"] ** 2, len(totals) * totals.var(axis=0, ddof=1), 1e-5)


def test_each_replicate_carries_its_own_dropped_weights():
    data, options = replicated("bootstrap")
    data["y"] = ANSWERS["y"]
    again = np.array([carried_means(data, data[name]) for name in options["replicates"]])
    table = sae.direct("y | stype", data, **options, **HT)
    assert_allclose(table["direct_se"], again.std(axis=0, ddof=1))


def test_a_total_from_popsize_alone_has_no_error_in_its_size():
    total = sae.direct("api00 | stype", SURVEY, indicator="total", **HT)
    mean = sae.direct("api00 | stype", SURVEY, popsize=SIZES)
    assert_allclose(total["direct_se"], SIZES * mean["direct_se"], 0.01)


@pytest.mark.parametrize("design", [{"strata": "h", "fpc": "N"}, {"indicator": "total"}])
def test_an_area_of_certain_units_is_complete_only_if_popsize_agrees(design):
    data = pd.DataFrame({"a": list("aaddbbbbcccc"), "h": [0] * 5 + [1] * 7, "y": np.arange(12.0)})
    data = data.assign(N=np.where(data["h"], 70, 5), w=np.where(data["h"], 10, 1))
    sizes = {"a": 9, "b": 30, "c": 34, "d": 2}
    table = sae.direct("y | a", data, weights="w", popsize=sizes, smooth=True, **design)
    assert list(table.index[table["flag"] == "complete"]) == ["d"]
    assert table["vardir"]["a"] > 0


def test_smoothing_sees_the_clusters_within_certain_ones():
    rng, block = np.random.default_rng(0), np.repeat(np.arange(1800), 6)
    y = rng.normal(size=1800)[block] + rng.normal(size=len(block))
    data = pd.DataFrame({"y": y, "city": block // 3, "block": block % 3, "w": 100.0})
    options = {"weights": "w", "smooth": "all"}
    found = sae.direct("y | city", data, cluster=["city", "block"], fpc=[600, 300], **options)
    assert_allclose(found["vardir"], (1 + 1 / 6) / 3, 0.1)
    with pytest.raises(sae.DataError, match="give them as `strata`"):
        sae.direct("y | city", data, cluster=["city", "block"], fpc=[900, 300], **options)
    remedy = sae.direct("y | city", data, strata="city", cluster="block", fpc=300, **options)
    assert_allclose(found["vardir"], remedy["vardir"])


@pytest.mark.parametrize("indicator", ["headcount", "poverty_gap"])
def test_an_estimated_line_gives_an_area_with_no_poor_no_variance(indicator):
    options = {"weights": "weight", "cluster": "district", "indicator": indicator}
    table = sae.direct("api.stu | county", SURVEY, **options)
    none = table[(table["direct"] == 0) & (table["clusters"] > 1)]
    assert set(none["flag"]) == {"zero variance"} and none["vardir"].isna().all()


def test_clusters_that_stay_hidden_are_pooled_and_pointed_out():
    data, options = replicated("bootstrap")
    columns, noise = (
        options["replicates"],
        np.random.default_rng(0).uniform(0.5, 1.5, (len(data), 50)),
    )
    data[columns] = data[columns].add(0.01 * data["weight"], axis=0) * noise
    with pytest.warns(sae.DataWarning, match="not their clusters"):
        found = sae.direct("api00 | county", data, smooth="all", **options)
    rows = sae.direct("api00 | county", data, weights="weight", strata="all", smooth="all")
    assert (found["vardir"] > 1.25 * rows["vardir"]).all()
    design = {"strata": "stratum", "cluster": "district", "smooth": "all"}
    expected = sae.direct("api00 | county", data, weights="weight", **design)
    remedy = sae.direct("api00 | county", data, **options, **design)
    assert_allclose(remedy["vardir"], expected["vardir"])
