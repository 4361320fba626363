"""Populations that cannot be right are queried, ordinary ones are not, and the remedies work."""

import numpy as np
import pandas as pd
import pytest

import saeformula as sae

pytestmark = pytest.mark.filterwarnings("error::saeformula.DataWarning")


def simulate(m=12, size=60, n=6, seed=2):
    rng = np.random.default_rng(seed)
    area, k = np.repeat(range(m), size), rng.integers(0, 3, m * size)
    census = pd.DataFrame({"area": area, "g": np.array(list("abc"))[k]})
    census["x"], census["share"] = rng.normal(size=len(k)), rng.uniform(size=len(k))
    census["sex"], census["size"] = rng.integers(0, 2, len(k)), rng.integers(1, 7, len(k))
    y = 10 + census.x + k + rng.normal(size=m)[area] + rng.normal(0, 0.5, len(k))
    return census, census.assign(y=y).groupby("area").sample(n, random_state=seed)


CENSUS, SURVEY = simulate()


def fit(terms, survey=SURVEY):
    return sae.ner(f"y ~ {terms} | area", survey).fit()


def cells(*by, name="people"):
    return CENSUS.groupby(["area", *by]).size().rename(name).reset_index()


@pytest.mark.parametrize("model", [sae.ner, sae.lmm, sae.rhner])
@pytest.mark.parametrize("table", ["census", "nonsample"])
def test_the_survey_is_not_taken_for_the_population(model, table):
    with pytest.warns(sae.DataWarning, match="looks like the survey"):
        model("y ~ x | area", SURVEY).fit().get_prediction(**{table: SURVEY})


@pytest.mark.parametrize("table", ["census", "nonsample"])
def test_the_survey_is_known_although_the_fit_dropped_rows(table):
    survey = SURVEY.assign(y=SURVEY.y.mask(np.arange(len(SURVEY)) % 7 == 0))
    with pytest.warns(sae.DataWarning, match="Dropped"):
        res = fit("x", survey)
    with pytest.warns(sae.DataWarning, match="looks like the survey"):
        res.get_prediction(**{table: survey})


def test_sample_sizes_are_not_taken_for_population_sizes():
    means = CENSUS.groupby("area", as_index=False).x.mean()
    with pytest.warns(sae.DataWarning, match="`popsize` looks like the survey"):
        fit("x").get_prediction(means, SURVEY.groupby("area").size())


def test_shares_of_levels_lie_between_zero_and_one():
    means = pd.DataFrame({"area": range(12), "g[T.b]": 33.0, "g[T.c]": 30.0})
    with pytest.raises(sae.DataError, match="Divide percentages by 100"):
        fit("g").get_prediction(means)
    with pytest.warns(sae.DataWarning, match="add up to more than 1"):
        fit("g").get_prediction(means.assign(**{"g[T.b]": 0.7, "g[T.c]": 0.6}))


@pytest.mark.parametrize(
    ("column", "factor"), [("x", 60), ("share", 100), ("share", 0.01), ("sex", 100), ("size", 60)]
)
def test_totals_and_other_units_are_queried(column, factor):
    means = (CENSUS.groupby("area")[column].mean() * factor).reset_index()
    with pytest.warns(sae.DataWarning, match=f"not on the sample's scale in '{column}'"):
        fit(column).get_prediction(means)


@pytest.mark.parametrize(
    ("by", "name"), [(["g"], "people"), (["g"], "Einwohner"), (["g", "sex"], "N")]
)
def test_counted_cells_are_queried_and_the_remedy_gives_the_census_result(by, name, tmp_path):
    res, table = fit("g", simulate(n=2)[1]), cells(*by, name=name)
    table.to_csv(tmp_path / "cells.csv", index=False)
    expected = res.get_prediction(census=CENSUS).summary_frame()
    for source in (table, tmp_path / "cells.csv"):
        with pytest.warns(sae.DataWarning, match=f"pop_weights='{name}'"):
            res.get_prediction(census=source)
        found = res.get_prediction(census=source, pop_weights=name).summary_frame()
        pd.testing.assert_frame_equal(found, expected)


@pytest.mark.parametrize("model", [sae.ner, sae.lmm, sae.rhner])
@pytest.mark.parametrize("table", ["census", "nonsample"])
def test_pop_weights_repeat_rows_however_they_are_given(model, table):
    res, counts = model("y ~ x + g | area", SURVEY).fit(), CENSUS["size"] - 1
    expected = res.get_prediction(**{table: CENSUS.loc[CENSUS.index.repeat(counts)]})
    for weights in ("k", counts.to_numpy(), counts[::-1]):
        found = res.get_prediction(**{table: CENSUS.assign(k=counts)}, pop_weights=weights)
        np.testing.assert_allclose(found.estimate, expected.estimate)
        np.testing.assert_allclose(found.mse(), expected.mse())


def test_pop_weights_are_refused_where_they_mean_nothing():
    with pytest.raises(sae.OptionError, match="pop_weights"):
        fit("x").get_prediction(CENSUS.groupby("area", as_index=False).x.mean(), pop_weights="x")
    with pytest.raises(sae.DataError, match="negative"):
        fit("x").get_prediction(census=CENSUS, pop_weights="x")


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize("terms", ["1", "g", "sex", "x + g + share"])
def test_ordinary_populations_pass_in_silence(terms, seed):
    census, survey = simulate(m=8, size=12, seed=seed)
    census["person"], census["id"] = census.groupby("area").cumcount(), range(len(census))
    res, rest = fit(terms, survey), census.drop(survey.index)
    two_enumerated = census.drop(rest.index[rest.area < 2])
    assert res.get_prediction(census=two_enumerated).mse().iloc[:2].eq(0).all()
    if "x" in terms.split():
        assert len(res.get_prediction(nonsample=rest).estimate) == 8
        new = census[census.area == 0].assign(area=99, x=survey.x.max() + 1)
        assert len(res.get_prediction(census=pd.concat([census, new])).estimate) == 9
