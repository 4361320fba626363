"""Comparing fits, and choosing terms."""

import itertools

import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

import saeformula as sae
from saeformula.selection.fence import adaptive_fence
from tests.cases import every_model
from tests.support import area_table, quiet, unit_table

FULL = "y ~ a + x + b + g | area"


def with_noise(table):
    rng = np.random.default_rng(5)
    a, b = rng.normal(size=(2, len(table)))
    return table.assign(a=a, b=b, g=rng.choice(list("pqr"), len(table)))


@pytest.fixture
def areas():
    return with_noise(area_table(60))


@quiet
@every_model
def test_every_model_can_be_compared(case):
    res = case.fit()
    table = sae.compare(res, again=res)
    assert list(table.columns) == [1, "again"]
    assert_allclose(table.loc["coef", 1], res.params)
    assert table.loc[("fit", "nobs"), 1] == res.nobs


def test_compare(areas):
    small, large = (sae.fh(f, areas, vardir="D").fit() for f in ("y ~ 1 | area", FULL))
    table = sae.compare({"small": small, "large": large})
    assert table.equals(sae.compare(small=small, large=large))
    assert table.loc["coef", "small"].isna().tolist() == [False, *[True] * 5]
    fit = table.loc["fit"].T
    assert_allclose(fit["aic"], [small.aic, large.aic])
    assert_allclose(fit["aic"], 2 * fit["parameters"] - 2 * fit["llf"])
    assert_allclose(table.loc["precision", "large"], large.summary_frame()[["se", "cv"]].median())
    with pytest.warns(sae.DataWarning, match="responses of 2 are not those of 1"):
        sae.compare([small, sae.fh(FULL, areas[1:], vardir="D").fit()])
    with pytest.raises(sae.OptionError, match=r"fit\(\)"):
        sae.compare(small, large.model)


@pytest.mark.parametrize("criterion", ["aic", "bic", "caic"])
def test_all_subsets_against_fitting_each(areas, criterion):
    subsets = (c for size in range(5) for c in itertools.combinations("axbg", size))
    terms = [" + ".join(subset) or "1" for subset in subsets]
    fits = {t: sae.fh(f"y ~ {t} | area", areas, vardir="D").fit("ml") for t in terms}
    scores = {t: getattr(fit, criterion) for t, fit in fits.items()}
    chosen = sae.select(
        sae.fh, FULL, areas, vardir="D", criterion=criterion, search="all", method="ml"
    )
    assert chosen.table[criterion].to_dict() == pytest.approx(scores)
    assert " + ".join(chosen.terms) == min(scores, key=scores.get) == chosen.table.index[0]
    assert chosen.results.method == "ml" and chosen.formula in repr(chosen)


@pytest.mark.parametrize("search", ["stepwise", "backward", "forward"])
def test_searches_find_the_true_model(search):
    units = with_noise(unit_table(40)).drop(columns="w")
    chosen = sae.select(sae.ner, "y ~ . | area", units, criterion="bic", search=search)
    assert chosen.formula == "y ~ x + z | area"
    assert len(chosen.results.get_prediction(census=units[["area", "x", "z"]]).estimate) == 40


@quiet
def test_the_rest_of_the_formula_survives():
    units = with_noise(unit_table(30)).rename(columns={"a": "my a", "b": "col.b"})

    def cube(values):
        return values**3

    terms = "`my a` * as.factor(g) + I(col.b^2) + cube(z) + x"
    formula = f"y ~ {terms} + offset(0 * w) + (1 + x | area)"
    chosen = sae.select(sae.lmm, formula, units, search="all", keep=["I(col.b^2)", "cube(z)"])
    assert chosen.formula.endswith(" + offset(0 * w) + (1 + x | area)")
    tried = [set(name.split(" + ")) - {"I(col.b^2)", "cube(z)", "x"} for name in chosen.table.index]
    both = {"`my a`", "as.factor(g)"}
    expected = [set(), {"`my a`"}, {"as.factor(g)"}, both, {*both, "`my a`:as.factor(g)"}]
    assert sorted(map(sorted, tried)) == sorted(map(sorted, expected))


def test_every_candidate_has_the_full_models_rows(areas):
    areas.loc[[3, 7], "a"] = np.nan
    with pytest.warns(sae.DataWarning, match="Dropped 2") as caught:
        chosen = sae.select(sae.fh, FULL, areas, vardir=areas["D"].to_numpy(), criterion="bic")
    assert len(caught) == 1 and chosen.terms == ["x"]
    assert chosen.results.bic == sae.fh("y ~ x | area", areas.dropna(), vardir="D").fit().bic


def test_the_fence_measures_lack_of_fit_by_generalised_least_squares(areas):
    chosen = sae.select(sae.fh, FULL, areas, vardir="D", criterion="fence", rng=1)
    assert chosen.terms == ["x"] and chosen.table.index[0] == "x"
    full = sae.fh(FULL, areas, vardir="D").fit()
    weights = 1 / (full.vcomp["sigma2_v"] + areas["D"])
    rss = [
        sm.WLS(areas["y"], x, weights).fit().ssr
        for x in (sm.add_constant(areas["x"]), full.model.exog)
    ]
    assert_allclose(chosen.table["lack_of_fit"].iloc[0], rss[0] - rss[1])
    assert chosen.fence_curve.iloc[-1] == 1


@pytest.mark.parametrize("signal", [(0, 0, 0), (6, 0, 0), (30, 6, 0), (6, 6, 6)])
def test_the_fence_finds_empty_full_and_unevenly_strong_models(signal):
    rng, truth = np.random.default_rng(0), tuple(k for k in range(3) if not signal[k])
    left_out = [c for size in range(4) for c in itertools.combinations(range(3), size)]
    draws = signal + rng.normal(size=(30, 3))
    found = [left_out[adaptive_fence(z, np.eye(3), left_out, 200, rng).choice] for z in draws]
    assert found.count(truth) >= 24


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"keep": "w"}, "`keep` names 'w'"),
        ({"criterion": "fence", "search": "forward"}, "all subsets"),
        ({"formula": "y ~ 0 + x + a | area", "search": "forward"}, "keep="),
        ({"model": "fh"}, "sae.fh"),
        (
            {"formula": "y ~ " + "+".join(f"I(x>{k / 9})" for k in range(13)), "search": "all"},
            "4,096",
        ),
    ],
)
def test_bad_arguments(arguments, message):
    defaults = {"model": sae.fh, "formula": FULL, "data": with_noise(area_table(300))}
    with pytest.raises(sae.OptionError, match=message):
        sae.select(**{**defaults, **arguments}, vardir="D")
