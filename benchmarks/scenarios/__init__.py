"""Simulated surveys with a known truth, for the calibration study.

Each module of this package lists its own ``SCENARIOS``. They draw their data with plain NumPy and
fit through the public API, so they share no code with the package's own simulators.
"""

import importlib
import pkgutil
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class Setting:
    """The number of areas, the size of the area variance, and the shape of the errors.

    ``variance`` is the area variance in units of one observation's error variance, with 1 to 7
    observations an area. Other models choose their own equivalent.
    """

    name: str
    m: int
    variance: float
    normal: bool = True
    lopsided: bool = False

    @property
    def sizes(self):
        """Sample sizes from 1 to 7, or if lopsided from 1 to 1,000 in equal ratios."""
        if self.lopsided:
            return np.geomspace(1, 1000, self.m).round().astype(int)
        return np.arange(self.m) % 7 + 1

    def covariate(self, size, seed=0):
        """Return a standard normal covariate that is the same in every sample."""
        return np.random.default_rng([seed, size]).normal(size=size)

    def noise(self, rng, size):
        """Draw with mean 0 and variance 1: normal, or else a standardised χ² on 5 df."""
        if self.normal:
            return rng.normal(size=size)
        return (rng.chisquare(5, size) - 5) / np.sqrt(10)


SETTINGS = [
    Setting("50 areas", 50, 1.0),
    Setting("15 areas", 15, 1.0),
    Setting("small variance", 50, 0.1),
    Setting("15 areas, small variance", 15, 0.1),
    Setting("skewed errors", 50, 1.0, normal=False),
    Setting("lopsided", 30, 0.02, lopsided=True),
]


@dataclass(frozen=True)
class Scenario:
    """One model under study.

    ``draw(setting, rng)`` simulates a survey, fits it, and returns the results (or a prediction)
    with the true targets, in the order of ``np.ravel(prediction.estimate)``. Methods that resample
    run on the first ``resampled`` of the ``samples`` only, with ``n_boot`` replicates. Choose the
    three so that one setting takes minutes at most. A variant, named "model, variant", runs in the
    normal settings with 50 areas, in that with 15 and in the lopsided one, unless ``everywhere``
    is set.
    """

    name: str
    draw: Callable
    samples: int = 1000
    resampled: int = 150
    n_boot: int = 119
    everywhere: bool = False

    @property
    def settings(self):
        if self.everywhere or "," not in self.name:
            return SETTINGS
        return [setting for setting in SETTINGS if setting.normal and "," not in setting.name]


def all_scenarios():
    modules = (f"{__name__}.{module.name}" for module in pkgutil.iter_modules(__path__))
    return [one for name in modules for one in importlib.import_module(name).SCENARIOS]
