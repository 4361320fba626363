"""Weights that go with the errors make the MSE too low, and a fit says so."""

import warnings

import numpy as np
import pandas as pd
import pytest

import saeformula as sae

MESSAGE = "go with the model's errors"
FITS = {
    "ner": lambda table: sae.ner("y ~ x | area", table, weights="w").fit(),
    "ner, offset": lambda table: sae.ner("y ~ offset(x) | area", table, weights="w").fit(),
    "ebp": lambda table: sae.ebp("income ~ x | area", table, weights="w").fit(),
    "henderson": lambda table: sae.ebp("income ~ x | area", table, weights="w").fit("henderson"),
    "rank": lambda table: sae.ebp("income ~ x | area", table, weights="w", transform="rank").fit(),
    "variance": lambda table: sae.ebp(
        "income ~ x | area", table, weights="w", variance="~ x"
    ).fit(),
}


def simulated(shift, m=30, n=20, seed=0, spread=0.0):
    """The log weights also follow the covariate and the area effect, which does no harm."""
    rng, area = np.random.default_rng(seed), np.repeat(np.arange(m), n)
    x, e, noise = rng.normal(size=(3, m * n))
    mean = x + rng.normal(size=m)[area]
    y = mean + e * np.exp(spread * noise)
    weights = 50 * np.exp(shift * e + 0.5 * (mean + noise))
    return pd.DataFrame({"area": area, "x": x, "y": y, "income": np.exp(y / 2), "w": weights})


def said(fit, *arguments):
    with warnings.catch_warnings(record=True, action="always") as caught:
        fit(*arguments)
    return [str(one.message) for one in caught if MESSAGE in str(one.message)]


@pytest.mark.parametrize("fit", FITS.values(), ids=FITS)
def test_only_a_link_with_the_errors_is_warned_of(fit):
    assert not said(fit, simulated(0))
    assert not said(fit, simulated(0).assign(w=7.0))
    for shift, word in ((0.6, "low"), (-0.6, "high")):
        (message,) = said(fit, simulated(shift))
        assert f"units with {word} responses" in message


def test_the_shift_is_that_of_a_dense_regression_in_any_order_and_units():
    table = simulated(0.6).sample(400, random_state=0)
    design = np.column_stack([pd.get_dummies(table["area"], dtype=float), table["x"]])
    resid = table["y"] - design @ np.linalg.lstsq(design, table["y"], rcond=None)[0]
    relative = table["w"] / table.groupby("area")["w"].transform("mean")
    shift = resid @ relative / np.sqrt(resid @ resid * (len(table) - design.shape[1]))
    other = table[::-1].assign(y=1e6 * table["y"], w=1e3 * table["w"], area=-table["area"])
    for one in (table, other):
        assert f"by {shift:.2f} standard" in said(FITS["ner"], one)[0]


def test_areas_of_one_unit_change_nothing():
    table, single = simulated(0.6, m=20, n=8), simulated(0.6, m=900, n=1).eval("area = area + 20")
    assert said(FITS["ner"], pd.concat([table, single])) == said(FITS["ner"], table) != []


def test_a_rare_stratum_with_large_weights_is_found():
    table = simulated(0, n=200)
    rare = table.index % 20 == 0
    assert said(FITS["ner"], table.assign(y=table["y"] + 2 * rare, w=1.0 + 9 * rare))


def test_clusters_with_their_own_weights_seldom_give_a_false_alarm():
    def clustered(seed):
        table = simulated(0, m=5, n=40, seed=seed)
        effect, log_weight = np.random.default_rng([seed, 1]).normal(size=(2, 10)).repeat(20, 1)
        return table.assign(y=table["y"] + 0.7 * effect, w=np.exp(log_weight))

    assert sum(len(said(FITS["ner"], clustered(seed))) for seed in range(200)) <= 4


def test_a_slight_link_in_a_large_survey_is_let_pass():
    assert not said(FITS["ner"], simulated(0.15, n=500))


@pytest.mark.parametrize("spread", [0, 0.5])
def test_small_surveys_seldom_give_a_false_alarm(spread):
    tables = (simulated(0, m=12, n=3, seed=seed, spread=spread) for seed in range(200))
    assert sum(len(said(FITS["ner"], table)) for table in tables) <= 4


def test_the_strata_are_the_remedy_for_the_california_schools(schools):
    survey = schools.dropna(subset="strat_weight")
    for terms, count in (("meals + ell", 1), ("meals + ell + stype", 0)):
        model = sae.ner(f"api00 ~ {terms} | county", survey, weights="strat_weight")
        assert len(said(model.fit)) == count
