"""The formula layer and bad input, on the two core models."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import saeformula as sae
from tests.support import area_table, unit_table


@pytest.fixture
def units():
    table = unit_table()
    return table.assign(k=np.arange(len(table)) % 5, g=np.array(list("bca"))[table.index % 3])


@pytest.mark.parametrize(
    ("formula", "names"),
    [
        ("y ~ x + (1 | area)", ["Intercept", "x"]),
        ("y ~ (1|area) + x - 1", ["x"]),
        ("y ~ 0 + g | area", ["g[a]", "g[b]", "g[c]"]),
        ("y ~ x * z | area", ["Intercept", "x", "z", "x:z"]),
        ("y ~ (x + z)^2 | area", ["Intercept", "x", "z", "x:z"]),
        ("y ~ I(k^2) | area", ["Intercept", "I(k^2)"]),
        ("y ~ as.factor(k > 1) | area", ["Intercept", "as.factor(k > 1)[T.True]"]),
        ("y ~ . - g - k | area", ["Intercept", "x", "z", "w"]),
        ("y | area", ["Intercept"]),
    ],
)
def test_formulas_name_their_columns(units, formula, names):
    assert sae.ner(formula, units).exog_names == names


def test_r_spellings_mean_what_they_mean_in_r(units):
    table = units.assign(**{"col.grad": units["w"], "yield": units["k"] + 1, "a b": units["x"]})
    model = sae.ner("sqrt(y) ~ I(k^2) + log(col.grad) + log(yield) + `a b` | area", table)
    expected = [units["k"] ** 2, np.log(units["w"]), np.log(units["k"] + 1), units["x"]]
    assert_allclose(model.exog[:, 1:], np.column_stack(expected))
    assert_allclose(model.endog, np.sqrt(units["y"]))


def test_logic_and_logarithms_have_rs_meaning(units):
    table = units.assign(flag=units["z"] > 0)
    terms = "ifelse(k > 2 & flag, 1, 0) + as.numeric(g == 'a' | x > 0 & k != 1) + log(w, 10)"
    model = sae.ner(f"y ~ {terms} + C(g, contr.treatment('b')) | area", table)
    either = (table["g"] == "a") | ((table["x"] > 0) & (table["k"] != 1))
    expected = [(table["k"] > 2) & table["flag"], either, np.log10(table["w"])]
    expected += [table["g"] == "a", table["g"] == "c"]
    assert_allclose(model.exog[:, 1:], np.column_stack(expected).astype(float))


@pytest.mark.parametrize(
    ("term", "message"),
    [
        ("I(!(k > 1))", "R's ! is not available"),
        ("I(g %in% c('a', 'b'))", "R's %in% is not available"),
        ("relevel(g, 'b')", "contr.treatment"),
        ("cube(x)", r"calls cube\(\), which is not defined"),
    ],
)
def test_what_a_formula_lacks_comes_with_a_remedy(units, term, message):
    with pytest.raises(sae.FormulaError, match=message):
        sae.ner(f"y ~ {term} | area", units)


def test_two_columns_name_an_area(units):
    table = units.assign(state=units["area"].str[:3], county=units["area"].str[3].astype(int))
    res = sae.ner("y ~ x + state | state:county", table).fit()
    assert res.eblup.index.names == ["state", "county"]
    assert_allclose(res.eblup, sae.ner("y ~ x + state | area", table).fit().eblup)
    with pytest.warns(sae.DataWarning, match="the survey itself"):
        estimate = res.get_prediction(census=table).estimate
    assert_allclose(estimate, table.groupby("area")["y"].mean())


def test_new_data_use_the_learned_design_and_the_callers_functions(units):
    def shifted(values):
        return np.log(values + constant)

    constant = 2
    res = sae.ner(
        "y ~ poly(x, 2):C(k > 1) + shifted(w) + g + C(k) + bs(z, df=4) | area", units
    ).fit()
    res = pickle.loads(pickle.dumps(res))
    assert_allclose(res.predict(units.iloc[[7, 3]]), res.fittedvalues.iloc[[7, 3]])
    unseen = res.predict(units.iloc[[0]].assign(area="new"))
    assert_allclose(unseen, res.fittedvalues.iloc[0] - res.random_effects.iloc[0])


def test_a_term_that_depends_on_other_rows_is_refused_for_new_data(units):
    res = sae.ner("y ~ I(x - np.mean(x)) | area", units).fit()
    with pytest.raises(sae.FormulaError, match="depends on the other rows"):
        res.predict(units.head(10))


def test_means_give_linear_terms_only(units):
    means = units.groupby("area")[["x", "w"]].mean()
    res = sae.ner("y ~ scale(x) + I(w / 10) | area", units).fit()
    assert_allclose(res.get_prediction(means).estimate, res.eblup)
    res = sae.ner("y ~ x + log(w) | area", units).fit()
    with pytest.raises(sae.DataError, match=r"'log\(w\)'.*not linear"):
        res.get_prediction(means)
    means["log(w)"] = np.log(units["w"]).groupby(units["area"]).mean()
    assert_allclose(res.get_prediction(means.drop(columns="w")).estimate, res.eblup)
    with pytest.raises(sae.DataError, match=r"g\[T.b\]"):
        sae.ner("y ~ g | area", units).fit().get_prediction(means.assign(g="a"))


def test_one_mask_covers_every_column(units):
    holed = units.copy()
    for row, column in enumerate(["y", "x", "area", "w"]):
        holed.loc[10 + row, column] = None
    holed.index = holed.index % 7
    with pytest.warns(sae.DataWarning, match="Dropped 4 of 77 rows"):
        res = sae.ner("y ~ scale(x) | area", holed, weights="w").fit()
    clean = sae.ner("y ~ scale(x) | area", units.drop(range(10, 14)), weights="w").fit()
    assert_allclose(res.params, clean.params)
    assert "Dropped 4 of 77 rows" in str(res.summary())
    with pytest.raises(sae.DataError, match="'x'"):
        sae.ner("y ~ x | area", holed, missing="raise")


def test_row_arguments_by_name_array_or_series():
    table = area_table()
    expected = sae.fh("y ~ x | area", table, vardir="D").fit().eblup
    for vardir in (table["D"].to_numpy(), table["D"][::-1], table.set_index("area")["D"][::-1]):
        assert_allclose(sae.fh("y ~ x | area", table, vardir=vardir).fit().eblup, expected)
    indexed = sae.fh("y ~ x", table.set_index("area"), vardir="D").fit().eblup
    pd.testing.assert_series_equal(indexed, expected)
    with pytest.raises(sae.DataError, match="index lacks"):
        sae.fh("y ~ x | area", table, vardir=table["D"][1:])


def test_classes_take_arrays(units):
    exog = np.column_stack([np.ones(len(units)), units["x"]])
    res = sae.NestedError(units["y"].to_numpy(), exog, units["area"].to_numpy()).fit()
    assert list(res.params.index) == ["const", "x1"]
    assert_allclose(res.mse(), sae.ner("y ~ x | area", units).fit().mse())
    assert_allclose(res.predict(units.rename(columns={"x": "x1"})), res.fittedvalues)
    with pytest.raises(sae.DataError, match="different columns 'x'"):
        sae.NestedError(units["y"], units[["x"]], units["area"].rename("x"))
    table = area_table()
    res = sae.FayHerriot(table["y"], table[["x"]].assign(one=1), vardir=table["D"]).fit()
    assert_allclose(res.eblup, sae.fh("y ~ x", table, vardir="D").fit().eblup)


def test_a_default_index_does_not_pass_for_the_fitted_areas():
    res = sae.fh("y ~ x", area_table(), vardir="D").fit()
    with pytest.raises(sae.DataError, match="labels of their own"):
        res.predict(pd.DataFrame({"x": [0.5, 1.5]}))


@pytest.mark.parametrize(
    ("formula", "change", "message"),
    [
        ("y ~ x", {}, r"needs the area"),
        ("y ~ xx | area", {}, r"'xx'.*no such column"),
        ("y ~ x | aera", {}, r"Did you mean 'area'"),
        ("y ~ x | area | g", {}, r"several bare bars"),
        ("y ~ x | area + g", {}, r"After \| comes the area"),
        ("y ~ x + area | area", {}, r"also among the terms"),
        ("y ~ pd.cut(x, 3) | area", {}, r"Write it as C\(pd.cut"),
        ("y ~ log(x | area", {}, r"closing"),
        ("y ~ x | w", {}, r"'w' holds fractions"),
        ("y ~ log(k) | area", {}, r"'log\(k\)' is infinite"),
        ("y ~ x + u | area", {"u": lambda t: 2 * t.x + 1e6}, r"'u' is collinear with"),
        ("y ~ x + u | area", {"u": 3}, r"'u' is constant"),
        ("y ~ x + u | area", {"u": "a"}, r"'u' has a single level"),
        ("y ~ u | area", {"u": lambda t: t.x.astype(str).str.replace(".", ",")}, r"stored as text"),
        ("g ~ x | area", {}, r"'g'.*must hold numbers"),
        ("y ~ x | u", {"u": lambda t: t.index}, r"one unit"),
        ("y ~ x | u", {"u": 1}, r"at least 2 sampled areas"),
        ("z ~ x | area", {}, r"Nothing is left of 'z'"),
    ],
)
def test_bad_unit_input_names_its_cause(units, formula, change, message):
    with pytest.raises(sae.SAEError, match=message):
        sae.ner(formula, units.assign(**change)).fit()


@pytest.mark.parametrize(
    ("column", "value", "message"),
    [
        ("D", -1.0, r"'D'\) is negative in areas 'a003'"),
        ("D", 1e-33, r"zero, up to rounding, in areas 'a003'"),
        ("D", np.inf, r"'D' is infinite"),
        ("y", np.inf, r"'y' is infinite"),
        ("area", "a000", r"'a000' appear more than once"),
    ],
)
def test_bad_area_input_names_its_cause(column, value, message):
    table = area_table()
    table.loc[3, column] = value
    with pytest.raises(sae.DataError, match=message):
        sae.fh("y ~ x | area", table, vardir="D")


def test_bad_population_tables_name_their_cause(units):
    res = sae.ner("y ~ x + g | area", units).fit()
    cases = {
        "smaller than its sample in areas 'a019'": units.iloc[:-1],
        "Column 'g' in `census` has levels.*'d'": units.replace({"g": {"a": "d"}}),
        "no column 'x'": units.drop(columns="x"),
        "'x' of `census` is missing in rows 2": units.assign(x=units["x"].mask(units.index == 2)),
        "No area of the sample": units.assign(area=1),
    }
    for message, census in cases.items():
        with pytest.raises(sae.DataError, match=message):
            res.get_prediction(census=census)


def test_a_dot_takes_as_many_columns_as_a_design_may_have():
    table = pd.DataFrame(np.random.default_rng(0).normal(size=(1700, 1601))).add_prefix("column_")
    assert sae.fh("column_0 ~ .", table, vardir=np.ones(1700)).exog.shape == (1700, 1601)


def test_a_labelled_response_counts_its_second_level(units):
    high = units["y"] > 10
    labelled = units.assign(y=pd.Categorical(np.where(high, "yes", "no"), ["yes", "no"]))
    with pytest.warns(sae.DataWarning, match="I\\(y == 'yes'\\)"):
        found = sae.direct("y | area", labelled)
    assert_allclose(found["direct"], 1 - high.groupby(units["area"]).mean())
    assert_allclose(sae.ner("I(y == 'yes') ~ x | area", labelled).endog, high)
