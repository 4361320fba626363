"""Every model through every member of the results. test_release.py pins which it has."""

import contextlib
import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import saeformula as sae
from tests.cases import every_model
from tests.support import offered, quiet

pytestmark = quiet
COLUMNS = "n sampled direct direct_se estimate mse se cv lower upper"
QUICK = {"n_boot": 40, "rng": 0}


@every_model
def test_statsmodels_members(case):
    res = case.fit()
    names = list(res.params.index)
    assert names == list(res.cov_params().columns) == list(res.conf_int().index)
    assert_allclose(res.tvalues, res.params / res.bse)
    last = np.eye(len(names))[-1:]
    assert_allclose(res.t_test(last).pvalue, res.pvalues.iloc[-1])
    assert_allclose(res.wald_test(last).statistic, res.tvalues.iloc[-1] ** 2)
    assert res.df_resid == res.nobs - len(names)
    assert res.converged is True and isinstance(res.at_boundary, bool)
    assert list(res.vcomp.index) == list(res.vcomp_se.index)
    assert len(res.resid) == len(res.fittedvalues) == len(case.table())
    assert_allclose(res.predict(case.table()), res.fittedvalues, rtol=case.rtol)
    assert np.isfinite(np.asarray(res.random_effects)).all()
    for name in ("llf", "aic", "bic", "caic", "shrinkage", "mse_terms"):
        with contextlib.suppress(sae.NotAvailableError):
            assert np.isfinite(np.asarray(getattr(res, name))).all()
    summary = res.summary()
    for text in (summary.as_text(), summary.as_html(), summary.as_latex(), summary.as_csv()):
        assert "Intercept" in text


@every_model
@pytest.mark.parametrize("target", ["default", "population"])
def test_prediction_members(case, target):
    prediction, table = case.fit(), case.table()
    if target == "population":
        population = pd.concat([table] * (2 if case.level == "unit" else 1))
        prediction = prediction.get_prediction(**case.population(population))
    report = prediction.summary_frame(**QUICK)
    assert list(report.columns) == COLUMNS.split()
    assert_allclose(report["estimate"], np.ravel(prediction.estimate))
    assert (report["mse"] > 0).all() and (report["lower"] < report["upper"]).all()
    for name in offered(prediction.mse):
        mse = prediction.mse(name, **QUICK)
        assert mse.shape == prediction.estimate.shape
        assert name == "sure" or (np.ravel(mse) > 0).all()
    for name in offered(lambda name: prediction.pred_int(method=name)):
        bounds = prediction.pred_int(0.1, name, **QUICK)
        assert bounds.index.equals(report.index) and not (bounds["lower"] > bounds["upper"]).any()
    areas = prediction.estimate.index[[3, 1]]
    for name in offered(prediction.cmse):
        cmse = prediction.cmse(name, areas=areas, **QUICK)
        assert cmse.index.equals(areas) and (np.ravel(cmse) > 0).all()


@every_model
def test_results_are_immutable_and_pickle(case):
    res = case.fit()
    before = res.summary_frame(**QUICK)
    with pytest.raises(AttributeError):
        res.params = None
    for handed_out in (res.params, res.eblup):
        handed_out.iloc[0] = -999.0
    copy = pickle.loads(pickle.dumps(res))
    assert copy.params.iloc[0] != -999
    pd.testing.assert_frame_equal(copy.summary_frame(**QUICK), before)


@every_model
def test_members_of_other_models_say_what_to_use(case):
    res = case.fit()
    missing = [name for name in ("risk", "mse_matrix", "bandwidth") if not hasattr(res, name)]
    with pytest.raises(sae.NotAvailableError, match="Use"):
        getattr(res, missing[0])


@every_model
def test_benchmark_and_aggregate(case):
    res = case.fit()
    areas = res.estimate.index.get_level_values(0).unique()
    weights = pd.Series(1.0 + np.arange(len(areas)) % 3, areas)
    region = pd.Series(np.arange(len(areas)) % 2, areas)
    before = res.aggregate(region, weights)
    assert (before.summary_frame(**QUICK)["mse"] > 0).all()
    moved = res.benchmark(weights, 1.01 * before.estimate, by=region)
    assert_allclose(moved.estimate, 1.01 * res.estimate, rtol=1e-12)
    # A shift that is large enough to show in the MSE through the noise of a short bootstrap.
    shifted = before.estimate + np.sqrt(res.mse(**QUICK).mean()) / 2
    moved = res.benchmark(weights, shifted, "difference", region)
    report = pickle.loads(pickle.dumps(moved)).summary_frame(**QUICK)
    assert (report["lower"] < report["upper"]).all()
    assert report["mse"].sum() > res.summary_frame(**QUICK)["mse"].sum()
    assert np.isfinite(np.asarray(res.benchmark(weights).mse("bootstrap", **QUICK))).all()
