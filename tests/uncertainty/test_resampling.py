import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import saeformula as sae
from saeformula.uncertainty import resampling
from tests.support import area_table, unit_table


def test_the_same_seed_gives_the_same_numbers_on_any_number_of_workers():
    res = sae.ner("y ~ x | area", unit_table()).fit()
    alone = res.mse("bootstrap", n_boot=1200, rng=5)
    pd.testing.assert_series_equal(res.mse("bootstrap", n_boot=1200, rng=5, n_jobs=2), alone)
    assert not res.mse("bootstrap", n_boot=1200, rng=6).equals(alone)


def failing(share):
    def replicate(size, rng):
        good = np.arange(size) >= share * size
        return good, [np.where(good, 1.0, 1e9)[:, None]]

    return replicate


def test_failed_refits_are_left_out_and_counted():
    plan = resampling.Plan.create(100, 0)
    with pytest.warns(sae.ConvergenceWarning, match="10 of 100 refits failed"):
        assert resampling.replicate_means(failing(0.1), plan, 1)[0] == 1
    with pytest.raises(sae.EstimationError, match="60 of 100"):
        resampling.replicate_means(failing(0.6), plan, 1)


def test_streamed_quantiles_equal_those_of_all_draws():
    def replicate(size, rng):
        return np.ones(size, dtype=bool), [rng.normal(size=(size, 3))]

    plan = resampling.Plan.create(1234, 0)
    draws = np.concatenate(
        [chunk[0] for chunk in resampling.replicate_draws(replicate, plan, 10**4)]
    )
    expected = np.quantile(draws, [0.025, 0.975], axis=0, method="weibull")
    assert_allclose(resampling.replicate_quantiles(replicate, 0.05, plan, 10**4), expected)


@pytest.mark.parametrize("options", [{"n_boot": 0}, {"n_jobs": 0}, {"rng": "a"}, {"alpha": 95}])
def test_bad_options_are_named(options):
    res = sae.fh("y ~ x | area", area_table(), vardir="D").fit()
    with pytest.raises(sae.OptionError, match=next(iter(options))):
        res.summary_frame(**options)


def test_progress_is_shown_on_request(capsys):
    sae.fh("y ~ x | area", area_table(), vardir="D").fit().mse("bootstrap", progress=True)
    assert "bootstrap" in capsys.readouterr().err
