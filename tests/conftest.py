import os
import sys

# The tests run on several workers, whose BLAS threads would only fight.
for variable in ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS"):
    os.environ.setdefault(variable, "1")
os.environ.setdefault("MPLBACKEND", "Agg")

import numpy as np  # noqa: E402
import pytest  # noqa: E402
from hypothesis import HealthCheck, settings  # noqa: E402

import saeformula as sae  # noqa: E402

settings.register_profile(
    "quick",
    derandomize=True,
    max_examples=10,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("quick")


@pytest.fixture(autouse=True)
def repeatable_entropy(monkeypatch):
    """Calls without ``rng`` still differ from each other, but alike in every run."""
    create, seeds = np.random.default_rng, np.random.SeedSequence(0)
    monkeypatch.setattr(
        np.random,
        "default_rng",
        lambda seed=None: create(seeds.spawn(1)[0] if seed is None else seed),
    )


@pytest.fixture(autouse=True)
def close_figures():
    """pyplot keeps its figures, so the next test on the same worker would find them."""
    yield
    if pyplot := sys.modules.get("matplotlib.pyplot"):
        pyplot.close("all")


@pytest.fixture
def milk():
    return sae.datasets.load("milk").assign(var=lambda frame: frame["SD"] ** 2)


@pytest.fixture
def corn():
    return sae.datasets.load("cornsoybean")


@pytest.fixture
def corn_means():
    names = {
        "CountyIndex": "County",
        "MeanCornPixPerSeg": "CornPix",
        "MeanSoyBeansPixPerSeg": "SoyBeansPix",
    }
    return sae.datasets.load("cornsoybeanmeans").rename(columns=names)


@pytest.fixture
def schools():
    return sae.datasets.load("california_schools")
