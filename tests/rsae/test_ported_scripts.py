"""Habits of R scripts, on simulated data."""

import warnings

import numpy as np
import pandas as pd
import pytest

import saeformula as sae
from saeformula import rsae
from tests.support import quiet

pytestmark = quiet


def _areas(m=30):
    g = np.random.default_rng(0)
    d = pd.DataFrame({"area": [f"A{i:02}" for i in range(m)], "x": g.normal(size=m)})
    d = d.assign(z=g.normal(size=m), v=g.uniform(0.3, 1.5, m), N=g.integers(100, 999, m))
    return d.assign(y=10 + d.x + g.normal(size=m) + g.normal(size=m) * np.sqrt(d.v))


def _units(levels=("a", "b", "c"), m=12, size=60, n=6):
    g = np.random.default_rng(2)
    area, k = np.repeat(range(m), size), g.integers(0, 3, m * size)
    census = pd.DataFrame({"area": area, "x": g.normal(size=m * size), "g": np.array(levels)[k]})
    y = 10 + 0.4 * census.x + k + g.normal(0, 0.3, m)[area] + g.normal(0, 0.5, m * size)
    return census, census.assign(y=y).groupby("area").sample(n, random_state=0)


def _outcome(call):
    """Return the value (None if refused) and whatever the user was told."""
    with warnings.catch_warnings(record=True) as seen:
        warnings.simplefilter("always")
        try:
            value = call()
        except sae.SAEError as error:
            return None, str(error)
    return value, " ".join(str(w.message) for w in seen if issubclass(w.category, sae.SAEWarning))


def _bhf(levels, order):
    """Return rsae's answer from means named as R names them, and the right answer."""
    census, survey = _units(levels)
    dummies = {f"g{level}": census.g == level for level in levels[1:]}
    means = census.assign(**dummies).groupby("area")[order].mean().reset_index()
    sizes = census.groupby("area").size().reset_index()
    right = sae.ner("y ~ x + g | area", survey).fit().get_prediction(census=census).estimate
    got, told = _outcome(
        lambda: rsae.eblupBHF("y ~ x + g", "area", meanxpop=means, popnsize=sizes, data=survey)
    )
    return not told and np.allclose(got.eblup.eblup, right)


def test_rsae_dummy_means_when_r_sorts_the_levels_differently():
    assert _bhf(("<18", "18-64", "65+"), ["x", "g18-64", "g65+"])
    assert _bhf(("alto", "Bajo", "medio"), ["x", "gBajo", "gmedio"])
    assert _bhf(("Ávila", "Burgos", "Soria"), ["x", "gBurgos", "gSoria"])


def test_logical_column_is_a_two_level_factor_as_in_r():
    d = _areas().assign(flag=lambda t: t.z > 0)
    for terms in ("flag + x - 1", "x:flag"):
        got, told = _outcome(lambda terms=terms: rsae.eblupFH(f"y ~ {terms}", "v", data=d))
        assert not told and len(got.fit.estcoef) == 3, terms


def test_glmm_on_units_can_post_stratify_to_counted_cells():
    g = np.random.default_rng(0)
    keys = pd.MultiIndex.from_product(
        [range(30), range(13), range(16)], names=["county", "age", "k"]
    )
    cells = keys.to_frame(index=False)
    cells["pop"] = np.round(3000 * np.exp(-0.3 * cells.age))
    p = 1 / (1 + np.exp(3 - 0.3 * cells.age - g.normal(0, 0.3, 30)[cells.county]))
    rows = g.choice(len(cells), 1500, p=cells["pop"] / cells["pop"].sum())
    survey = cells.iloc[rows].drop(columns="pop").assign(y=g.binomial(1, p.iloc[rows]))
    res = sae.glmm("y ~ age + (1 | county)", survey, family="binomial").fit()
    got = res.get_prediction(census=cells, pop_weights="pop")
    assert abs(got.estimate.mean() - np.average(p, weights=cells["pop"])) < 0.03


def test_rsae_says_when_proxmat_is_not_row_standardised():
    d, binary = _areas(), sum(np.eye(30, k=k) for k in (-2, -1, 1, 2))
    told = _outcome(lambda: rsae.eblupSFH("y ~ x", "v", binary, data=d))[1]
    assert "standardis" in told or "sum to" in told


def test_rsae_leaves_keywords_and_function_names_alone():
    df, I = _areas(), np.eye(30)  # noqa: E741, F841
    assert len(rsae.eblupFH("y ~ bs(x, df=4)", "v", data=df).fit.estcoef) == 5
    assert len(rsae.eblupFH("y ~ x + I(x^2)", "v", data=df).fit.estcoef) == 3


def test_rsae_intercept_only_takes_r_s_two_column_meanxpop():
    _, survey = _units()
    ones = pd.DataFrame({"area": range(12), "one": 1})
    found = rsae.eblupBHF("y ~ 1", "area", meanxpop=ones, popnsize=ones.assign(one=60), data=survey)
    assert len(found.eblup) == 12


def test_rsae_zero_variance_advice_can_be_followed():
    d = _areas()
    d.loc[1, "v"] = 0
    told = _outcome(lambda: rsae.mseFH("y ~ x", "v", data=d))[1]
    assert "NaN" not in told or "sae.fh" in told


def test_rsae_summary_has_coefficients():
    census, survey = _units()
    means, sizes = (
        t.reset_index() for t in (census.groupby("area").x.mean(), census.groupby("area").size())
    )
    fit = rsae.eblupBHF("y ~ x", "area", meanxpop=means, popnsize=sizes, data=survey).fit
    assert len(fit.summary.coefficients) == 2


def test_benchmark_error_names_indicators_not_areas():
    census, survey = _units()
    prediction = sae.ebp("y ~ x | area", survey).fit().get_prediction(census=census, threshold=11)
    told = _outcome(lambda: prediction.benchmark(census.groupby("area").size(), target=0.4))[1]
    assert "3 areas" not in told


def test_rsae_reads_dollar_formulas_and_keeps_a_matrix_apart_from_a_column():
    df = _areas().assign(X1=lambda table: table.N)
    X = df[["x", "z"]].to_numpy()  # noqa: F841
    expected = sae.fh("y ~ x + z + N", df, vardir="v").fit().estimate
    assert np.allclose(rsae.eblupFH("df$y ~ df$x + df$z + df$N", "df$v").eblup, expected)
    assert np.allclose(rsae.eblupFH("y ~ X + X1", "v", data=df).eblup, expected)


def test_rsae_matches_a_labelled_proxmat_in_another_order():
    d, links = _areas(), np.eye(30, k=1) + np.eye(30, k=-1)
    labelled = pd.DataFrame(links / links.sum(axis=1, keepdims=True), d.area, d.area)
    order = np.random.default_rng(0).permutation(30)
    expected = rsae.eblupSFH("y ~ x", "v", labelled, data=d).eblup
    with pytest.warns(sae.DataWarning, match="another order"):
        found = rsae.eblupSFH("y ~ x", "v", labelled.iloc[order, order], data=d).eblup
    assert np.allclose(found, expected)
    with pytest.warns(sae.DataWarning, match="another order"):
        found = rsae.eblupSFH("y ~ x", "v", labelled.iloc[order, order], data=d.set_index("area"))
    assert np.allclose(found.eblup, expected)


@pytest.mark.parametrize("terms", ["flag + x:flag", "x:I(z > 0)", "flag - 1", "flag * x"])
def test_logicals_span_what_a_factor_spans(terms):
    d = _areas().assign(flag=lambda table: table.z > 0)
    factor = terms.replace("I(z > 0)", "flag").replace("flag", "C(flag)")
    ours, expected = (sae.fh(f"y ~ {t} | area", d, vardir="v").fit() for t in (terms, factor))
    assert np.allclose(ours.get_prediction(d[::-1]).estimate[::-1], expected.estimate)
