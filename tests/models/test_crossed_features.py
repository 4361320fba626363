"""Weights, offsets, a census, unsampled areas, dropped rows, regions and benchmarks together.

Given the variances, every estimate is linear in the population's responses. So its value and its
error follow from one dense covariance matrix over all units of a simulated population.
"""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import saeformula as sae
from tests.support import quiet

pytestmark = quiet
M, FORMULA = 24, "y ~ x + offset(z) | area"
REGION = np.arange(M) // 6


@pytest.fixture(scope="module")
def census():
    """The last two areas are unsampled, the first is fully counted, and two rows are dropped."""
    rng = np.random.default_rng(0)
    sizes = np.r_[4, rng.integers(8, 20, M - 1)]
    area = np.repeat(np.arange(M), sizes)
    table = pd.DataFrame({"area": area, "w": rng.uniform(1, 4, len(area))})
    table[["x", "z"]] = rng.normal(size=(len(area), 2))
    table["y"] = table.x + table.z + rng.normal(size=M)[area] + rng.normal(size=len(area))
    table["drawn"] = (table.groupby("area").cumcount() < 4 + area % 3) & (area < M - 2)
    table.loc[table.index[table.drawn][[10, 30]], "y"] = np.nan
    return table


def linear_maps(census, res, weighted):
    """Return the estimates and the targets as rows of weights on y − z, and the covariance."""
    s2v, s2e = res.vcomp
    X, Z = np.c_[np.ones(len(census)), census.x], np.eye(M)[census.area]
    seen = (census.drawn & census.y.notna()).to_numpy()
    V, target = s2v * Z @ Z.T + s2e * np.eye(len(X)), (Z / Z.sum(axis=0)).T
    w = seen * (census.w.to_numpy() if weighted else 1.0)
    means = Z.T * w / np.maximum(Z.T @ w, 1e-300)[:, None]
    gamma = (Z.T @ w > 0) * s2v / (s2v + s2e * (means**2).sum(axis=1))
    instruments = w[:, None] * (X - Z @ (gamma[:, None] * means @ X))
    beta = np.linalg.solve(instruments.T @ X, instruments.T)
    f = target @ seen
    estimate = target @ X @ beta + (f + (1 - f) * gamma)[:, None] * (means - means @ X @ beta)
    estimate[f > 1 - 1e-12] = target[f > 1 - 1e-12]
    return estimate, target, V


@pytest.mark.parametrize("table", ["census", "nonsample"])
@pytest.mark.parametrize("kind", ["ner", "weighted", "lmm"])
def test_estimates_and_errors_equal_dense_algebra(census, kind, table):
    survey = census[census.drawn].sample(frac=1, random_state=0)
    res = sae.ner(FORMULA, survey, weights="w" if kind == "weighted" else None).fit()
    estimate, target, V = linear_maps(census, res, kind == "weighted")
    res = sae.lmm(FORMULA, survey).fit() if kind == "lmm" else res
    units = census if table == "census" else census[~census.drawn | census.y.isna()]
    prediction, sizes = res.get_prediction(**{table: units}), census.groupby("area").size()
    shown = np.arange(M)[table == "nonsample" :]
    values = estimate @ (census.y - census.z).fillna(0) + target @ census.z
    errors, values = (estimate - target)[shown], values[shown]
    assert_allclose(prediction.estimate, values, rtol=1e-6)
    exact = np.diag(errors @ V @ errors.T)
    # You and Rao's terms leave out that a weighted β̂ is correlated with the area's own errors.
    rtol = 0.03 if kind == "weighted" else 1e-5
    assert_allclose(prediction.mse_terms.eval("g1 + g2"), exact, rtol, atol=1e-12)

    shares = np.eye(4)[REGION[shown]].T * sizes.to_numpy()[shown]
    shares /= shares.sum(axis=1, keepdims=True)
    regions = prediction.aggregate(REGION[shown], sizes)
    assert_allclose(regions.estimate, shares @ values, rtol=1e-6)
    joint = shares @ errors @ V @ errors.T @ shares.T
    assert_allclose(regions.mse_terms.eval("g1 + g2"), np.diag(joint), rtol)

    goal = pd.Series(shares @ values + 0.1)
    moved = prediction.benchmark(sizes, goal, "difference", by=REGION[shown])
    assert_allclose(moved.aggregate(REGION[shown], sizes).estimate, goal)
    assert_allclose(moved.mse(), prediction.mse() + 0.01, rtol=1e-5)
    for method in ("bootstrap", "bootstrap-bc", "double-bootstrap", "nonparametric"):
        found = prediction.mse(method, n_boot=1500, rng=0)
        assert found.sum() == pytest.approx(prediction.mse().sum(), rel=0.06), method
