"""The spline link and its sampler."""

import functools

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.signal import lfilter
from scipy.special import expit

import saeformula as sae
from saeformula.models.unmatched_fh.spline import Curves, Pieces, starting_points
from saeformula.numerics import mcmc
from tests.cases import Case
from tests.models import test_contract
from tests.support import quiet


def logistic_table(m=40):
    rng = np.random.default_rng(0)
    x = rng.normal(size=m)
    theta = 40 * expit(2 * (x + 0.3 * rng.normal(size=m)))
    y = rng.normal(theta, 4)
    y[5] = np.nan
    labels = [f"a{k:03}" for k in range(m)]
    return pd.DataFrame({"area": labels, "x": x, "y": y, "D": 16.0, "theta": theta})


def model(table, terms="x", link="spline"):
    return sae.unmatched_fh(f"y ~ {terms} | area", table, vardir="D", link=link)


@functools.cache
def fitted():
    return model(logistic_table()).fit(n_draws=500)


class FittedOnce(Case):
    def fit(self):
        return fitted()


@quiet
def test_the_results_api():
    case = FittedOnce("spline", "area", logistic_table, None)
    test_contract.test_statsmodels_members(case)
    test_contract.test_prediction_members(case, "population")
    test_contract.test_results_are_immutable_and_pickle(case)
    test_contract.test_benchmark_and_aggregate(case)


def test_it_finds_the_link_and_beats_the_wrong_one():
    table, res = logistic_table(), fitted()
    errors = [np.mean((r.eblup.to_numpy() - table["theta"]) ** 2) for r in (res, fit_log(table))]
    assert errors[0] < 0.85 * errors[1]
    curve = res.link_curve["estimate"]
    steepness = curve.diff().dropna()
    assert (steepness > 0).all() and steepness[0.5] > max(steepness[-1.5], steepness[2.5])
    # Few areas lie beyond this part of the index, where the link rises by 34.
    curve = curve.loc[-1.5:1.5]
    truth = 40 * expit(2 * (table["x"].mean() + np.hypot(table["x"].std(), 0.3) * curve.index))
    assert np.abs(curve - truth).max() < 5
    assert res.convergence["r_hat"].max() < 1.05 and "R-hat" in res.summary().as_text()


def fit_log(table):
    return model(table, link="log").fit()


def test_residuals_are_about_standard_normal():
    residuals = fitted().diagnostics().residuals.dropna().to_numpy()
    assert abs(residuals.mean()) < 0.3 and 0.7 < residuals.std() < 1.3


def test_draws_agree_with_the_closed_form_moments():
    res = fitted()
    assert_allclose(res.mse("bootstrap", n_boot=6000, rng=0), res.mse(), rtol=0.12)
    table = logistic_table().head(7)
    nudged = res.get_prediction(table.assign(x=table["x"] + 1e-4))
    assert_allclose(nudged.estimate, res.eblup[:7], atol=0.4)
    assert (res.predict(table.assign(x=table["x"] + 0.5)) > res.fittedvalues[:7]).all()


def test_pieces_equal_brute_force():
    curves = Curves(starting_points(6, 1, np.random.default_rng(0)) / 2)
    x, y = np.array([[-1.0], [0.3], [2.0], [0.5]]), np.array([-1.5, 0.2, 4.0, 0.0])
    precision = np.array([4.0, 400.0, 1.0, 0.0])
    pieces, u = Pieces(curves, x, y, precision), np.linspace(-14, 14, 56_001)
    theta = curves(np.tile(u, (6, 1)))[:, None]
    z = (u - (curves.loadings @ x.T)[..., None]) / curves.spread[:, None, None]
    mass = np.exp(-(z**2 + precision[:, None] * (y[:, None] - theta) ** 2) / 2)
    mass *= (u[1] - u[0]) / np.sqrt(2 * np.pi) / curves.spread[:, None, None]
    assert_allclose(pieces.log_mass, np.log(mass.sum(axis=-1)), atol=1e-4)
    mass /= mass.sum(axis=-1, keepdims=True)
    mean = (mass * theta).sum(axis=-1)
    expected = [mass @ u, mean, (mass * theta**2).sum(axis=-1) - mean**2]
    assert_allclose(pieces.moments(), expected, rtol=1e-4, atol=1e-5)


def test_the_prior_density_is_that_of_the_starting_points():
    rng = np.random.default_rng(0)
    exact = starting_points(20_000, 2, rng)

    def density(points):
        return np.array([Curves(points).log_prior(), np.zeros(len(points))])

    draws = mcmc.sample(density, exact[:300].copy(), 50, 300, rng).reshape(-1, exact.shape[1])
    for level in (0.25, 0.5, 0.9):
        found, expected = (np.quantile(np.abs(v), level, axis=0) for v in (draws, exact))
        assert_allclose(found, expected, rtol=0.12)


def test_the_sampler_finds_a_skewed_posterior_far_from_the_prior():
    def density(points):
        first, second = points.T
        loglike = 3 * (first - 8) - np.exp(first - 8) - (second - first) ** 2 / 2e-4
        return np.array([-(points**2).sum(axis=1) / 2e6, loglike])

    rng = np.random.default_rng(0)
    draws = mcmc.sample(density, 10 * rng.normal(size=(200, 2)), 8, 800, rng)
    gamma = np.exp(draws[..., 0] - 8)
    assert_allclose([gamma.mean(), gamma.var(), np.diff(draws).std()], [3, 3, 0.01], rtol=0.1)


def test_diagnostics_of_chains_with_a_known_autocorrelation():
    noise = np.random.default_rng(0).normal(size=(4000, 4, 3))
    chains = lfilter([1], [1, -0.8], noise, axis=0)
    chains[:, 0, 1] += 2
    chains[:, 0, 2] *= 4
    r_hat, ess = mcmc.convergence(chains)
    assert r_hat[0] < 1.01 and (r_hat[1:] > 1.1).all()
    assert_allclose(ess[0], 16_000 * 0.2 / 1.8, rtol=0.15)


def test_short_chains_warn_and_ignore_units_origin_and_order():
    table = logistic_table(12)
    changed = table.assign(x=table["x"] + 1e6, y=1e8 * table["y"], D=1e16 * table["D"])[::-1]
    with pytest.warns(sae.ConvergenceWarning, match="raise n_draws"):
        first, second = (model(t).fit(n_draws=20) for t in (table, changed))
    assert not first.converged
    assert_allclose(second.eblup[::-1] / 1e8, first.eblup, rtol=1e-5)


def test_what_the_index_cannot_take():
    table = logistic_table()
    with pytest.raises(sae.FormulaError, match="no offset"):
        model(table, "x + offset(x)")
    with pytest.raises(sae.FormulaError, match="needs the intercept"):
        model(table, "0 + x")
    with pytest.raises(sae.OptionError, match="n_draws"):
        model(table).fit(n_draws=5)
