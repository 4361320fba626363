"""The lasso search, collinear candidates, and selection under several random terms."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import saeformula as sae
from saeformula.selection.lasso import assign_folds, cross_validate

linear_model = pytest.importorskip("sklearn.linear_model")
NOISE = " + ".join(f"n{k}" for k in range(8))


def survey(n=600, n_noise=8):
    rng = np.random.default_rng(0)
    table = pd.DataFrame(
        rng.normal(size=(n, n_noise + 2)), columns=["a", "b", *(f"n{k}" for k in range(n_noise))]
    )
    psu, g = np.arange(n) // 5, rng.integers(3, size=n)
    t = 0.5 * table["a"] - 0.4 * table["b"] + 0.6 * (g == 2) + 0.4 * rng.normal(size=n)
    t += 0.2 * rng.normal(size=n)[psu] + 0.2 * rng.normal(size=n)[psu // 4]
    return table.assign(
        y=np.exp(t), t=t, g=np.array(list("pqr"))[g], psu=psu, area=psu // 4, w=rng.uniform(1, 4, n)
    )


def test_the_path_and_its_errors_are_those_of_a_plain_weighted_lasso():
    table = survey(200)
    x, y, w = table.iloc[:, :10].to_numpy(), table["t"].to_numpy(), table["w"].to_numpy()
    fold = assign_folds(table["psu"].to_numpy(), 5, np.random.default_rng(0))
    assert (pd.Series(fold).groupby(table["psu"]).nunique() == 1).all()
    path = cross_validate(np.ones((200, 1)), x, y, w, fold)
    sd = np.sqrt(np.diag(np.cov(x.T, aweights=w, ddof=0)))
    for k in (10, 60):
        lasso, errors = linear_model.Lasso(path.penalties[k], tol=1e-10), np.empty(200)
        assert_allclose(path.coefficients[k], lasso.fit(x / sd, y, w).coef_ / sd, atol=1e-5)
        for held in fold == np.arange(5)[:, None]:
            errors[held] = (
                lasso.fit(x[~held] / sd, y[~held], w[~held]).predict(x[held] / sd) - y[held]
            )
        assert_allclose(path.error[k], np.average(errors**2, weights=w), rtol=1e-4)
    assert not path.coefficients[0].any() and path.choice < path.error.argmin()


def test_the_lasso_finds_the_terms_on_the_models_scale_in_any_order_and_units():
    table, options = survey(), {"search": "lasso", "weights": "w", "cluster": "psu", "rng": 0}
    found = sae.select(sae.ebp, f"y ~ a + b + g + {NOISE} | area", table, **options)
    assert found.terms == ["a", "b", "g"] and found.table.index[0] == "a + b + g"
    assert_allclose(found.results.params, sae.ebp(found.formula, table, weights="w").fit().params)
    other = table.sample(frac=1, random_state=0).eval("a = 1e6 * a").eval("w = w / 1e5")
    linear = sae.select(sae.ner, f"t ~ a + b + g + {NOISE} | area", other, **options)
    pd.testing.assert_frame_equal(found.table, linear.table, rtol=1e-4)
    kept = sae.select(
        sae.ebp, "y ~ a * b + n0 + n1 | area", table, keep="n1", transform="boxcox", **options
    )
    assert kept.terms == ["a", "b", "n1"]


def test_the_lasso_takes_more_candidates_than_rows():
    areas = survey(60, 80).drop(columns=["y", "g", "psu"]).assign(area=range(60), w=0.1)
    areas.loc[3, "t"] = np.nan
    with pytest.warns(sae.DataWarning, match="Dropped 1 of 60"):
        found = sae.select(
            sae.fh,
            "t ~ . | area",
            areas.assign(n0=areas["n0"].drop(7)),
            vardir="w",
            search="lasso",
            rng=0,
        )
    assert {"a", "b"} <= set(found.terms) and len(found.terms) < 20 and found.results.nobs == 58


@pytest.mark.parametrize(
    "options", [{"search": "lasso"}, {"criterion": "bic"}, {"criterion": "fence"}]
)
def test_collinear_candidates_are_dropped_and_named(options):
    table = survey().eval("sum = a + b").assign(one=1)
    with pytest.warns(
        sae.DataWarning,
        match="3 candidates.*'sum' .collinear with 'a', 'b'.*'sum:n0'.*'one' .const",
    ):
        found = sae.select(sae.ner, "t ~ a + b + sum * n0 + one | area", table, rng=0, **options)
    assert found.terms == ["a", "b"]
    with pytest.warns(sae.DataWarning, match="'b' .collinear"):
        found = sae.select(sae.ner, "t ~ a + b + sum | area", table, keep="sum", rng=0, **options)
    assert found.terms == ["a", "sum"]


@pytest.mark.parametrize("options", [{"search": "lasso", "rng": 0}, {"criterion": "bic"}])
@pytest.mark.filterwarnings("ignore::saeformula.BoundaryWarning")
def test_the_random_part_stays_as_written(options):
    found = sae.select(
        sae.ebp, "y ~ a + n0 + b + s(n1, k=4) + (1 | g) | area/psu", survey(), **options
    )
    assert found.formula == "y ~ a + b + n1 + s(n1, k=4) + (1 | g) | area/psu"
    assert "sigma2_area:psu" in found.results.vcomp


@pytest.mark.parametrize(
    ("model", "options", "message"),
    [
        (sae.ner, {"criterion": "bic"}, "Leave `criterion` out"),
        (sae.ner, {"folds": 1}, "at least 3"),
        (sae.ner, {"cluster": np.arange(600) % 2}, "need 3 clusters"),
        (sae.ner, {"cluster": np.where(np.arange(600), 1, np.nan)}, "missing in rows 0"),
        (sae.ner, {"keep": ["a", "b"]}, "no term to choose"),
        (sae.ner, {"search": "all", "folds": 5}, "belong to search='lasso'"),
        (sae.hner, {}, "is for fh, ner, lmm and ebp"),
    ],
)
def test_bad_lassos_are_refused(model, options, message):
    with pytest.raises(sae.SAEError, match=message):
        sae.select(model, "t ~ a + b | area", survey(), **{"search": "lasso", **options})
