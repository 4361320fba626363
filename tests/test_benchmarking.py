import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize

import saeformula as sae
from tests.support import area_table, unit_table

METHODS = ["ratio", "difference", "optimal", "constrained-bayes"]


@pytest.fixture
def table():
    return area_table(60).assign(region=lambda t: np.array(list("NSE"))[t.index % 3])


@pytest.fixture
def res(table):
    return sae.fh("y ~ x | area", table, vardir="D").fit()


def regional_means(values, table):
    return (np.asarray(values) * table["n"]).groupby(table["region"]).sum() / table.groupby(
        "region"
    )["n"].sum()


@pytest.mark.parametrize("method", METHODS)
def test_targets_are_met(res, table, method):
    overall = res.benchmark("n", 10.5, method)
    assert_allclose(np.average(overall.estimate, weights=table["n"]), 10.5, rtol=1e-12)
    by_region = res.benchmark(table["n"], method=method, by="region")
    assert_allclose(
        regional_means(by_region.estimate, table), regional_means(table["y"], table), 1e-12
    )
    goals = pd.Series({"S": 9.0, "E": 10.0, "N": 11.0})
    given = res.benchmark(table.set_index("area")["n"][::-1], goals, method, by="region")
    assert_allclose(given.aggregate("region", "n").estimate, goals.sort_index(), rtol=1e-12)
    assert_allclose(given.mse(), res.mse() + (given.estimate - res.estimate) ** 2)
    assert (given.pred_int().eval("upper - lower") >= res.pred_int().eval("upper - lower")).all()


def test_optimal_benchmarking_solves_its_least_squares_problem(res, table):
    constraint = optimize.LinearConstraint(table["n"] / table["n"].sum(), 10.5, 10.5)
    start, precision = res.eblup.to_numpy(), 1 / res.mse().to_numpy()
    best = optimize.minimize(
        lambda theta: precision @ (theta - start) ** 2,
        start,
        jac=lambda theta: 2 * precision * (theta - start),
        constraints=constraint,
        tol=1e-13,
    )
    assert_allclose(res.benchmark("n", 10.5, "optimal").estimate, best.x, rtol=1e-7)


def test_constrained_bayes_matches_the_posterior_spread(res, table):
    shares = (table["n"] / table["n"].sum()).to_numpy()
    draws = np.random.default_rng(0).normal(res.eblup, np.sqrt(res.mse()), (20_000, 60))
    spread = ((draws - (draws @ shares)[:, None]) ** 2 @ shares).mean()
    moved = res.benchmark("n", method="constrained-bayes").estimate
    assert_allclose(shares @ (moved - shares @ moved) ** 2, spread, rtol=0.003)


def test_bootstrap_agrees_with_the_analytic_mse_after_a_given_target(res):
    moved = res.benchmark("n", 10.5, "difference")
    assert (moved.mse("bootstrap", rng=0) / moved.mse()).mean() == pytest.approx(1, abs=0.03)


def test_aggregates_count_the_covariances(res, table):
    psi, X = res.vcomp.iloc[0], res.model.exog
    inverse = np.diag(1 / (psi + table["D"]))
    P = inverse - inverse @ X @ np.linalg.solve(X.T @ inverse @ X, X.T @ inverse)
    D = np.diag(table["D"])
    W = pd.get_dummies(table["region"]).to_numpy().T * table["n"].to_numpy()
    W = W / W.sum(axis=1, keepdims=True)
    regions = res.aggregate("region", "n")
    assert_allclose(regions.estimate, W @ res.eblup)
    assert_allclose(regions.mse_terms.eval("g1 + g2"), np.diag(W @ (D - D @ P @ D) @ W.T))
    assert_allclose(regions.mse("bootstrap", n_boot=10_000, rng=0), regions.mse(), rtol=0.05)


def test_unsampled_areas_stay_out_of_the_default_target():
    census = unit_table(21)
    res = sae.ner("y ~ x | area", census.query("area != 'a020'").iloc[::2]).fit()
    prediction, size = res.get_prediction(census=census), census.groupby("area").size()
    with pytest.warns(sae.DataWarning, match="only the others were benchmarked"):
        report = prediction.benchmark(size).summary_frame()
    assert report["estimate"]["a020"] == prediction.estimate["a020"]
    sampled = report[report["sampled"]]
    assert_allclose(
        sampled["estimate"] @ size[sampled.index], sampled["direct"] @ size[sampled.index]
    )
    assert np.isnan(prediction.aggregate(None, size).summary_frame()["direct"]).all()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"weights": "x"}, "negative for"),
        ({"weights": "nn"}, "no column 'nn'"),
        ({"weights": pd.Series({"a000": 1})}, "no value for 'a001'"),
        ({"weights": "n", "target": 2400}, "looks like a weighted total"),
        ({"weights": "n", "target": -1}, "method='difference'"),
        ({"weights": "n", "target": 10, "by": "region"}, "3 regions"),
        ({"weights": "n", "target": {"N": 10}, "by": "region"}, "no value for 'E'"),
    ],
)
def test_bad_arguments_are_named(res, arguments, message):
    with pytest.raises(sae.SAEError, match=message):
        res.benchmark(**arguments)
