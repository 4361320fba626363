"""A Dask cluster on the loopback interface gives the numbers of one process."""

import os
from functools import partial

import joblib
import numpy as np
import pytest
from numpy.testing import assert_allclose

import saeformula as sae
from saeformula.population import census as census_module
from saeformula.population import stores
from tests.incomes import FORMULA, population, tables

dask = pytest.importorskip("dask")
dd = pytest.importorskip("dask.dataframe")
distributed = pytest.importorskip("distributed")

SURVEY, CENSUS, _ = tables()
SHUFFLED = CENSUS.sample(frac=1, random_state=0).reset_index(drop=True)


def fail_once(mark):
    """End the first worker process that gets here, as a crash would."""
    try:
        distributed.get_worker()
        mark.touch(exist_ok=False)
    except (ValueError, FileExistsError):
        return
    os._exit(1)


def spread(mark, y):
    fail_once(mark)
    return np.std(y)


def fragile_partition(frame, mark):
    if 200 in frame.index:
        fail_once(mark)
    return frame


@pytest.fixture(scope="module")
def client(tmp_path_factory):
    options = {
        "host": "127.0.0.1",
        "dashboard_address": None,
        # The scheduler serves health checks even without a dashboard: keep those local too.
        "scheduler_kwargs": {"dashboard": False, "dashboard_address": "127.0.0.1:0"},
        "worker_dashboard_address": None,
        "local_directory": str(tmp_path_factory.mktemp("dask")),
        "silence_logs": 50,
    }
    with (
        distributed.LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster,
        distributed.Client(cluster) as client,
    ):
        yield client


@pytest.fixture(autouse=True)
def too_large(monkeypatch):
    monkeypatch.setattr(census_module, "MOST_NUMBERS_HELD", 700)
    monkeypatch.setattr(stores, "BLOCK_UNITS", 100)


def test_a_census_by_partition_survives_lost_workers(client, tmp_path):
    census = dd.from_pandas(SHUFFLED, npartitions=4)
    census = census.map_partitions(fragile_partition, tmp_path / "reading", meta=census._meta)
    linear, best = sae.ner(FORMULA, SURVEY).fit(), sae.ebp(FORMULA, SURVEY).fit()
    found, expected = (linear.get_prediction(census=one).estimate for one in (census, CENSUS))
    assert_allclose(found, expected, rtol=1e-12)
    found, expected = (best.get_prediction(census=one).estimate for one in (census, CENSUS))
    assert_allclose(found, expected, rtol=1e-12)

    client.wait_for_workers(2)
    wanted = {"poor": "headcount", "gini": "gini", "sd": partial(spread, tmp_path / "simulating")}
    options = {"indicators": wanted, "n_mc": 3, "rng": 0}
    found, expected = (best.get_prediction(census=one, **options) for one in (census, CENSUS))
    assert found._predictor.census.store._shuffled is not None
    assert_allclose(found.estimate, expected.estimate, rtol=1e-12)
    assert_allclose(found.mse(n_boot=4, rng=1), expected.mse(n_boot=4, rng=1), rtol=1e-10)
    assert (tmp_path / "reading").exists() and (tmp_path / "simulating").exists()


@pytest.mark.parametrize(
    ("random", "options"),
    [("", {"errors": "empirical"}), ("", {"transform": "rank"}), ("/half", {"variance": "~ x"})],
)
@pytest.mark.filterwarnings("ignore::saeformula.BoundaryWarning")
def test_poverty_maps_on_real_incomes_give_the_numbers_of_one_process(client, random, options):
    # The last area is small enough to be simulated.
    table = population(m=5, size=200).eval("z = 10 + persons").iloc[:-170]
    res = sae.ebp(FORMULA + random, table[table.index % 200 < 15], **options).fit()
    census = dd.from_pandas(table.sample(frac=1, random_state=0), npartitions=3, sort=False)
    wanted = {"indicators": ["headcount", "gini"], "threshold": {"a": "z", "b": "70%"}, "n_mc": 3}
    found, expected = (res.get_prediction(census=one, rng=0, **wanted) for one in (census, table))
    assert_allclose(found.estimate, expected.estimate, rtol=1e-10)
    assert_allclose(found.mse(n_boot=2, rng=1), expected.mse(n_boot=2, rng=1), rtol=1e-7)
    assert_allclose(res.compare_covariates(census), res.compare_covariates(table))


def test_replicates_through_joblib_survive_a_lost_worker(client, tmp_path):
    client.wait_for_workers(2)
    linear = sae.ner(FORMULA, SURVEY).fit()
    options = {"indicators": {"sd": partial(spread, tmp_path / "lost")}, "n_mc": 2, "rng": 0}
    best = sae.ebp(FORMULA, SURVEY).fit().get_prediction(census=CENSUS, **options)
    for prediction in (linear, best):
        expected = prediction.mse("bootstrap", n_boot=600, rng=1)
        with joblib.parallel_config(backend="dask"):
            found = prediction.mse("bootstrap", n_boot=600, rng=1, n_jobs=-1)
        assert_allclose(found, expected, rtol=1e-12)
    assert (tmp_path / "lost").exists()
