"""Conjugate empirical Bayes, its geographically weighted form, and the GLMM.

An area of size n has 5n expected events, or 20n trials. The variance between areas is
``setting.variance`` times the sampling variance at n = 1.
"""

from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd
from scipy.special import expit

import saeformula as sae
from benchmarks.scenarios import Scenario

EVENTS, TRIALS = 5, 20


def conjugate_counts(setting, rng, family, eta):
    """Draw rates and counts. With skewed errors the rates do not follow the conjugate prior."""
    size = (EVENTS if family == "poisson" else TRIALS) * setting.sizes
    nu = size[0] / setting.variance
    if family == "poisson":
        rate = rng.gamma(nu * np.exp(eta), 1 / nu)
        if not setting.normal:
            rate = np.exp(eta + setting.noise(rng, setting.m) / np.sqrt(2 * nu))
        return size, rate, rng.poisson(size * rate)
    rate = rng.beta(nu * expit(eta - 1), nu * expit(1 - eta))
    if not setting.normal:
        rate = expit(eta - 1 + 2 * setting.noise(rng, setting.m) / np.sqrt(nu))
    return size, rate, rng.binomial(size, rate)


def conjugate(setting, rng, family="poisson"):
    x = setting.covariate(setting.m)
    size, rate, y = conjugate_counts(setting, rng, family, 0.3 * x)
    table = pd.DataFrame({"x": x, "n": size, "y": y})
    return sae.conjugate("y ~ x", table, family=family, size="n").fit(), rate


def spatial_counts(setting, rng):
    """Draw a map whose intercept and slope vary smoothly over the unit square."""
    east, north = np.random.default_rng(setting.m).random((2, setting.m))
    x = setting.covariate(setting.m)
    eta = 0.5 * np.cos(np.pi * east) + 0.6 * (north - 0.5) * x
    size, rate, y = conjugate_counts(setting, rng, "poisson", eta)
    return pd.DataFrame({"x": x, "n": size, "y": y, "east": east, "north": north}), rate


def gweb(setting, rng):
    table, rate = spatial_counts(setting, rng)
    return sae.gweb("y ~ x", table, size="n", coords=["east", "north"]).fit(), rate


def poisson_glmm(setting, rng):
    x, size = setting.covariate(setting.m), EVENTS * setting.sizes
    rate = np.exp(0.3 * x + np.sqrt(setting.variance / EVENTS) * setting.noise(rng, setting.m))
    table = pd.DataFrame({"x": x, "n": size, "y": rng.poisson(size * rate)})
    return sae.glmm("y ~ x", table, size="n").fit(), rate


def logistic_census(setting, rng):
    """Sample 4n of each area's 200 people, whose answers are yes or no."""
    area, number = np.divmod(np.arange(200 * setting.m), 200)
    x = setting.covariate(len(area)) > 0
    effects = np.sqrt(setting.variance) * setting.noise(rng, setting.m)
    y = rng.binomial(1, expit(x - 1 + effects[area]))
    census = pd.DataFrame({"area": area, "x": 1.0 * x, "y": y})
    res = sae.glmm(
        "y ~ x | area", census[number < 4 * setting.sizes[area]], family="binomial"
    ).fit()
    return res.get_prediction(census=census), np.bincount(area, y) / 200


def doubled(setting, rng, draw):
    return draw(replace(setting, m=2 * setting.m), rng)


SCENARIOS = [
    Scenario("conjugate", conjugate, samples=400, resampled=40),
    Scenario("conjugate, binomial", partial(conjugate, family="binomial"), 300, 30),
    Scenario("gweb (twice the areas)", partial(doubled, draw=gweb), 200, 40, n_boot=39),
    Scenario("glmm", poisson_glmm, samples=400, resampled=40),
    Scenario("glmm, binomial with a census", logistic_census, samples=150, resampled=30, n_boot=59),
]
