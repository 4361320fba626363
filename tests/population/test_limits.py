"""Limits of memory, disk and workers are met with a remedy, and leave nothing behind."""

import errno
import os
import signal
import subprocess
import sys
import tracemalloc

import joblib
import numpy as np
import pandas as pd
import pytest

import saeformula as sae
from saeformula.inputs.files import scratch
from saeformula.uncertainty.resampling import Plan, run_tasks
from tests.population.test_large_data import SHUFFLED, res, too_large, write  # noqa: F401

# ruff: noqa: F811


@pytest.mark.parametrize(
    "terms",
    ["bs(x, df=300):bs(z, df=300)", "cr(x, df=90):poly(z, 25)", "bs(x, df=1500) + bs(z, df=1500)"],
)
def test_splines_are_counted_before_they_are_made(terms):
    data = pd.DataFrame(np.random.default_rng(0).normal(size=(20_000, 3)), columns=list("xzy"))
    sae.ner("y ~ bs(x, df=3):poly(z, 2) | a", data := data.assign(a=np.arange(20_000) % 9))
    tracemalloc.start()
    with pytest.raises(sae.FormulaError, match="the limit is 2,000"):
        sae.ner(f"y ~ {terms} | a", data)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 10e6


def test_a_full_temporary_folder_names_tmpdir(res, too_large, tmp_path, monkeypatch):
    def full(*args):
        raise OSError(errno.ENOSPC, "No space left on device")

    found = res.get_prediction(census=write(SHUFFLED, "parquet", tmp_path))
    monkeypatch.setattr(np, "save", full)
    with pytest.raises(sae.SAEError, match=r"No space.*TMPDIR"):
        found.mse(n_boot=2)
    assert not list(too_large.iterdir())


@pytest.mark.skipif(os.name != "posix", reason="Windows ends a process without a signal")
def test_sigterm_leaves_no_files(tmp_path):
    script = (
        "import signal; from saeformula.inputs.files import scratch; "
        "(scratch.make_folder() / 'a').touch(); signal.raise_signal(signal.SIGTERM)"
    )
    run = subprocess.run([sys.executable, "-c", script], env={**os.environ, "TMPDIR": tmp_path})
    assert run.returncode == -signal.SIGTERM and not list(tmp_path.iterdir())


@pytest.mark.parametrize("handler", [signal.SIG_DFL, signal.default_int_handler])
def test_the_hosts_handler_is_left_as_it_was(handler, monkeypatch):
    monkeypatch.setattr(scratch, "_folders", {})
    before = signal.signal(signal.SIGTERM, handler)
    try:
        folder = scratch.make_folder()
        assert handler is signal.SIG_DFL or signal.getsignal(signal.SIGTERM) is handler
        scratch.remove_folder(folder)
        assert signal.getsignal(signal.SIGTERM) is handler
    finally:
        signal.signal(signal.SIGTERM, before)


@pytest.mark.parametrize("backend", ["multiprocessing", "threading", "sequential"])
def test_every_backend_runs_closures_in_order(backend):
    tasks = [lambda k=k: k * k for k in range(20)]
    with joblib.parallel_config(backend=backend):
        found = list(run_tasks(tasks, Plan.create(n_jobs=2, progress=False), "squares"))
    assert found == [k * k for k in range(20)]
