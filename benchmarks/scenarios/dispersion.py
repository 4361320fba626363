"""Nested error with random dispersions, and with fixed unequal variances."""

from functools import partial

import numpy as np
import pandas as pd

import saeformula as sae
from benchmarks.scenarios import Scenario


def survey(setting, rng, variances, sizes):
    """Return a table, and the true means at the sample's covariate means."""
    area = np.repeat(np.arange(setting.m), sizes)
    x, spread = setting.covariate(len(area)), np.sqrt(variances)[area]
    mean = 10 + x + np.sqrt(setting.variance) * spread * setting.noise(rng, setting.m)[area]
    y = mean + spread * setting.noise(rng, len(area))
    return pd.DataFrame({"area": area, "x": x, "y": y}), np.bincount(area, mean) / sizes


def random_dispersions(setting, rng, tau1=8.0):
    variances = 1 / rng.gamma(tau1 / 2, 2 / tau1, setting.m)
    table, truth = survey(setting, rng, variances, setting.sizes)
    return sae.rhner("y ~ x | area", table).fit(), truth


def fixed_variances(setting, rng, grouped=False):
    """Three classes of areas have the variances ¼, 1 and 4."""
    classes = np.arange(setting.m) % 3
    table, truth = survey(setting, rng, 4.0 ** (classes - 1), setting.sizes)
    groups = classes[table["area"]] if grouped else None
    return sae.hner("y ~ x | area", table, variance_groups=groups).fit(), truth


SCENARIOS = [
    Scenario("rhner", random_dispersions, samples=400, resampled=50),
    Scenario("rhner, tau1 = 3", partial(random_dispersions, tau1=3.0), 2000, 250),
    Scenario("hner", fixed_variances, samples=400, resampled=40),
    Scenario("hner, groups", partial(fixed_variances, grouped=True), samples=400, resampled=40),
]
