"""Input as users really have it gives the right result, or a clear error, in every model."""

import functools
import pickle
import unicodedata

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose

import saeformula as sae
from tests.cases import every_model
from tests.support import quiet

pytestmark = quiet


def table_of(case):
    """Return the case's table with a count ``k`` and a factor ``g``."""
    table = case.table()
    rank = table["x"].rank(method="first").astype(int)
    return table.assign(k=rank % 5, g=np.array(["north", "south"])[rank % 2])


@functools.cache
def fitted(case):
    return case.fit(table_of(case), "x + g")


def predict(case, res, table):
    return res.get_prediction(**case.population(table)).estimate


def assert_same_model(found, expected):
    for name in ("endog", "exog"):
        assert_allclose(getattr(found, name), getattr(expected, name), rtol=1e-12)


@every_model
def test_r_spellings(case):
    table = table_of(case)
    table = table.assign(**{"col.grad": np.exp(table["x"]), "yield": table["k"] + 1})
    plain = table.assign(square=table["k"] ** 2, logged=np.log(table["k"] + 1))
    found = case.build("I(k^2) + log(col.grad) + log(yield) + as.factor(g)", table)
    assert_same_model(found, case.build("square + x + logged + g", plain))


@every_model
def test_an_offset_is_a_term_with_a_known_coefficient(case):
    table = table_of(case)
    try:
        res = case.fit(table, "x + g + offset(x / 50)")
    except (sae.FormulaError, sae.OptionError) as error:
        assert "offset" in str(error)
    else:
        assert_allclose(res.estimate, fitted(case).estimate, rtol=case.rtol)
        assert_allclose(predict(case, res, table), predict(case, fitted(case), table), case.rtol)


@every_model
def test_bad_population_tables(case):
    table, res = table_of(case), fitted(case)
    with pytest.raises(sae.DataError, match=r"'g'.*'west'"):
        predict(case, res, table.assign(g=table["g"].mask(table.index == 3, "west")))
    x = table.pop("x")  # noqa: F841 (a caller's variable of the lost column's name)
    with pytest.raises(sae.DataError, match="no column 'x'"):
        predict(case, res, table)


@every_model
def test_a_users_function_works_at_predict_time(case, monkeypatch):
    table = table_of(case)
    # The formula is evaluated in the module of the case, so that is where the function goes.
    namespace = getattr(case.build, "func", case.build).__globals__
    with monkeypatch.context() as patch:
        patch.setitem(namespace, "doubled", lambda values: 2 * values)
        res = pickle.loads(pickle.dumps(case.fit(table, "doubled(x) + g")))
    assert_allclose(predict(case, res, table), predict(case, fitted(case), table), rtol=case.rtol)


@every_model
def test_one_missing_value_drops_one_row(case):
    table = table_of(case)
    last = len(table) - 1
    holed = table.assign(x=table["x"].mask(table.index == last)).set_axis(table.index % 4)
    with pytest.warns(sae.DataWarning, match=f"Dropped 1 of {len(table)} rows"):
        found = case.build("scale(x)", holed)
    assert_same_model(found, case.build("scale(x)", table.drop(last)))


@every_model
def test_every_kind_of_column_gives_the_same_result(case):
    table = table_of(case)
    expected = case.build("x + g + k", table)
    unused = pd.CategoricalDtype(["east", "north", "south"])
    for variant in (
        table.convert_dtypes(),
        table.convert_dtypes(dtype_backend="pyarrow"),
        table.astype({"area": "category", "g": unused}),
        table.astype({"area": object, "g": object, "x": object, "k": object}),
        pl.from_pandas(table),
        pa.Table.from_pandas(table),
    ):
        found = case.build("x + g + k", variant)
        assert_same_model(found, expected)
        assert list(found.groups) == list(expected.groups)
    assert_allclose(
        predict(case, fitted(case), pl.from_pandas(table)), predict(case, fitted(case), table)
    )


@every_model
def test_area_codes_match_across_spellings(case):
    table = table_of(case)
    number = 1001 + pd.factorize(table["area"], sort=True)[0]
    res = case.fit(table.assign(area=number), "x + g")
    expected = predict(case, res, table.assign(area=number))
    for spelled in (number.astype(float), [f"0{code}" for code in number]):
        assert_allclose(predict(case, res, table.assign(area=spelled)), expected)


def test_labels_match_across_case_spaces_and_unicode_or_list_near_matches(schools):
    schools["county"] = schools["county"].replace("Kern", "Kérn")
    res = sae.ner("api00 ~ meals | county", schools.query("srs == 1")).fit()
    shouted = schools["county"].map(lambda name: unicodedata.normalize("NFD", f" {name.upper()} "))
    with pytest.warns(sae.DataWarning, match="Matched 38 labels"):
        found = res.get_prediction(census=schools.assign(county=shouted)).estimate
    assert_allclose(np.sort(found), np.sort(res.get_prediction(census=schools).estimate))
    with pytest.warns(sae.DataWarning, match=r"'Fresno' \(close to 'Fresnno'\)"):
        res.get_prediction(census=schools.replace("Fresno", "Fresnno"))
    two_ways = schools["county"].mask(
        (schools["county"] == "Yolo") & (schools.index % 2 == 0), "yolo"
    )
    with pytest.raises(sae.DataError, match="Cannot tell how"):
        res.get_prediction(census=schools.assign(county=two_ways))


@every_model
def test_bad_columns_name_their_cause(case):
    table = table_of(case)
    x, first = table["x"], table.index == 0
    cases = [
        ("x", {"x": x.map("{:.3f}".format).str.replace(".", ",")}, "'x' looks numeric"),
        (
            "x",
            {"x": (1000 * x.rank()).map("{:,.0f}".format).str.replace(",", " ")},
            "looks numeric",
        ),
        ("x", {"x": x.astype(str).mask(first, "n/a")}, "looks numeric.*'n/a'"),
        ("g", {"area": x}, "'area' holds fractions"),
        ("x + u", {"u": 3 * x - 1}, "'u'.* is collinear with"),
        ("x + u", {"u": 5}, "'u'.* is constant"),
        ("x", {"x": x.mask(first, np.inf)}, "'x' is infinite"),
        ("x + " * 6000 + "x", {}, "the limit is 20,000"),
        ("log(" * 40 + "x" + ")" * 40, {}, "deeper than the limit"),
        ("*".join(f"I(x + {k})" for k in range(40)), {}, "the limit is 2,000"),
    ]
    for terms, change, message in cases:
        with pytest.raises(sae.SAEError, match=message):
            case.fit(table.assign(**change), terms)
    with pytest.raises(sae.SAEError, match=r"at least|more areas"):
        case.fit(table[table["area"] == table["area"].iloc[-1]])
    if "D" in table:
        for value, message in ((-1.0, "negative"), (1e-40, "zero, up to rounding")):
            with pytest.raises(sae.DataError, match=message):
                case.fit(table.assign(D=table["D"].mask(first, value)))


@every_model
def test_rows_that_do_not_suit_the_level(case):
    table = table_of(case)
    if case.level != "unit":
        with pytest.raises(sae.DataError, match="more than once"):
            case.fit(pd.concat([table, table.head(1)]))
        return
    with pytest.raises(sae.DataError, match="smaller than its sample"):
        predict(case, fitted(case), table.iloc[:-1])
    # Counts have a variance of their own, so one row an area is enough for them.
    if "sigma2_e" in fitted(case).vcomp or "lambda" in fitted(case).vcomp:
        with pytest.raises(sae.DataError, match="one unit"):
            case.fit(table.drop_duplicates("area"))


def test_a_factor_with_too_many_levels_is_refused_before_it_is_expanded():
    table = pd.DataFrame({"y": 1.0, "area": 1, "id": range(200_000)}).assign(
        name=lambda t: "n" + t["id"].astype(str)
    )
    for terms in (
        "C(id)",
        "name",
        "C(id // 2)",
        "C(id % 1000):C(id % 999)",
        "poly(id, 100000)",
        "bs(id, df=100000)",
    ):
        with pytest.raises(sae.FormulaError, match="the limit is 2,000"):
            sae.ner(f"y ~ {terms} | area", table)
