"""What a user of statsmodels types either works, or says what to use."""

import inspect
import pydoc

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as statsmodels_api
from numpy.testing import assert_allclose

import saeformula as sae
import saeformula.formula.api as smf
from tests.cases.poverty import income_table
from tests.cases.slopes import slope_table
from tests.report.test_publishing import told
from tests.support import area_table, quiet, unit_table

pytestmark = quiet
UNITS = unit_table()


def fit():
    return sae.ner("y ~ x | area", UNITS).fit()


def test_the_formula_api_has_every_function_that_takes_a_formula():
    functions = {n: getattr(sae, n) for n in sae.__all__ if inspect.isroutine(getattr(sae, n))}
    wanted = {n: f for n, f in functions.items() if "formula" in inspect.signature(f).parameters}
    assert {name: getattr(smf, name) for name in smf.__all__} == wanted


@pytest.mark.parametrize("reml", [True, False])
def test_a_mixedlm_script_gives_mixedlms_numbers(reml):
    options = {"groups": UNITS["area"], "subset": UNITS["w"] > 1.5}
    ours = smf.ner("y ~ x + z", UNITS, **options).fit(reml=reml)
    kept = UNITS[options["subset"]]
    theirs = statsmodels_api.mixedlm("y ~ x + z", kept, groups="area").fit(reml=reml)
    assert_allclose(ours.fe_params, theirs.fe_params, rtol=1e-4)
    assert_allclose(ours.llf, theirs.llf, rtol=1e-7)
    test = ours.f_test("x = 1, z = -1")
    assert_allclose(2 * test.fvalue, ours.wald_test("x = 1, z = -1").statistic)
    assert test.df_denom == len(kept) - 3


@pytest.mark.parametrize(
    "groups",
    ["area", ["area"], UNITS["area"].to_numpy(), list(UNITS["area"]), UNITS["area"][::-1]],
    ids=["name", "names", "array", "list", "shuffled"],
)
def test_groups_in_any_form(groups):
    assert_allclose(sae.ner("y ~ x", UNITS, groups=groups).fit().estimate, fit().estimate)


def test_re_formula_gives_slopes():
    table = slope_table()
    ours = sae.lmm("y ~ x", table, groups="area", re_formula="~x").fit()
    assert_allclose(ours.vcomp, sae.lmm("y ~ x + (1 + x | area)", table).fit().vcomp)


@pytest.mark.parametrize("form", [lambda m: m, np.asarray, lambda m: m[::-1], lambda m: m.index[m]])
def test_a_subset_cuts_the_arguments_that_have_a_value_for_each_row(form):
    table = area_table().set_axis(range(100, 130))
    mask = table["n"] > 2
    res = sae.fh("y ~ x | area", table, vardir=table["D"].to_numpy(), subset=form(mask)).fit()
    assert_allclose(res.estimate, sae.fh("y ~ x | area", table[mask], vardir="D").fit().estimate)
    assert "subset = 20 of 30 rows" in dict(told(res.summary()))["Settings"]


def test_a_formula_still_sees_the_callers_names_and_is_saved_with_them(tmp_path):
    def double(values):
        return 2 * values

    res = sae.ner("y ~ double(x)", UNITS, groups="area").fit()
    for one in (res, res.get_prediction(census=pd.concat([UNITS] * 2))):
        one.save(tmp_path / "a.pickle")
        back = sae.SAEResults.load(tmp_path / "a.pickle")
        assert back.summary().as_text() == one.summary().as_text()
    (tmp_path / "a.pickle").write_bytes(b"")
    with pytest.raises(sae.DataError, match="holds no results"):
        res.load(tmp_path / "a.pickle")


def test_the_account_has_the_options_and_every_poverty_line():
    robust = sae.fh("y ~ x | area", area_table(), vardir="D").fit("robust", k=2)
    settings = dict(told(robust.summary()))["Settings"]
    assert "vardir = D" in settings and "k = 2" in settings
    table, lines = income_table().assign(own=40.0), {"low": 30, "half": "50%", "local": "own"}
    res = sae.ebp("y ~ x | area", table).fit()
    found = res.get_prediction(census=pd.concat([table] * 2), threshold=lines)
    low, half, local = dict(told(found.summary(n_boot=5)))["Poverty lines"].split("; ")
    assert low == "low: 30" and "50% of the survey" in half and local.endswith("column own")


def test_help_explains_the_model():
    text = pydoc.render_doc(sae.rhner, renderer=pydoc.plaintext)
    assert "Each area has its own variance" in text and "(formula" in text


@pytest.mark.parametrize(
    ("habit", "remedy"),
    [
        (lambda: smf.mixedlm, "Use ner"),
        (lambda: fit().summary2(), r"summary\(\)"),
        (lambda: fit().get_prediction().conf_int(), r"pred_int\(\)"),
        (lambda: fit().get_prediction().params, r"results of fit\(\)"),
        (lambda: fit().get_prediction(exog=UNITS), "census="),
        (lambda: fit().model.fit(maxiter=9), "leave it out"),
        (lambda: fit().model.fit("hb", reml=False), "or else"),
        (lambda: sae.rhner("y ~ x | area", UNITS).fit(reml=True), "'ml'"),
        (lambda: sae.ner("y ~ x | area", UNITS, groups="area"), "omit `groups`"),
        (lambda: sae.ner("y ~ x", UNITS, groups="aera"), "'area'"),
        (lambda: sae.ner("y ~ x", UNITS, groups=[1, 2]), "each row"),
        (lambda: sae.ner("y ~ x", UNITS, re_formula="~x"), "needs `groups`"),
        (lambda: sae.ner("y ~ x | area", UNITS, vc_formula={}), "in the formula"),
        (lambda: sae.ner("y ~ x | area", UNITS, weight="w"), "'weights'"),
        (lambda: sae.ner("y ~ x | area", UNITS, subset="x > 0"), "query"),
        (lambda: sae.ner("y ~ x | area", UNITS, subset=[True]), "each row"),
        (lambda: sae.ner("y ~ x | area", UNITS, subset=1 * (UNITS["x"] > 0)), "True or False"),
        (lambda: sae.select(sae.ner, "y ~ x | area", UNITS, subset=UNITS["w"] > 2), "rows wanted"),
        (lambda: sae.fh("y ~ x | area", area_table()), "vardir"),
        (lambda: sae.direct("y | area", UNITS, subset=UNITS["w"] > 2), "NaN outside"),
        (lambda: sae.direct("y | area", UNITS, clusters="area"), "'cluster'"),
        (lambda: sae.direct("y | area", UNITS, "w"), "by name"),
    ],
)
def test_other_habits_name_the_remedy(habit, remedy):
    with pytest.raises(sae.SAEError, match=remedy):
        habit()
