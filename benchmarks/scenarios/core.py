"""Fay-Herriot and nested error."""

from functools import partial

import numpy as np
import pandas as pd

import saeformula as sae
from benchmarks.scenarios import Scenario


def area_survey(setting, rng, method="reml", unsampled=0):
    m, x = setting.m, setting.covariate(setting.m + unsampled)
    theta = 10 + x + np.sqrt(setting.variance) * setting.noise(rng, len(x))
    y = theta[:m] + setting.noise(rng, m) / np.sqrt(setting.sizes)
    table = pd.DataFrame({"area": range(m), "x": x[:m], "y": y, "n": setting.sizes})
    res = sae.fh("y ~ x | area", table, vardir=1 / table["n"], size="n").fit(method)
    if not unsampled:
        return res, theta
    return res.get_prediction(pd.DataFrame({"area": range(m, len(x)), "x": x[m:]})), theta[m:]


def benchmarked(setting, rng):
    res, theta = area_survey(setting, rng)
    return res.benchmark(setting.sizes, by=np.arange(setting.m) // 5), theta


def aggregated(setting, rng):
    res, theta = area_survey(setting, rng)
    return res.aggregate(np.arange(setting.m) // 5, np.ones(setting.m)), theta.reshape(-1, 5).mean(
        1
    )


def unit_survey(setting, rng, method="reml", weighted=False):
    area = np.repeat(np.arange(setting.m), setting.sizes)
    x = setting.covariate(len(area))
    mean = 10 + x + np.sqrt(setting.variance) * setting.noise(rng, setting.m)[area]
    table = pd.DataFrame({"area": area, "x": x, "y": mean + setting.noise(rng, len(area))})
    weights = np.exp(setting.covariate(len(area), seed=1) / 2) if weighted else None
    res = sae.ner("y ~ x | area", table, weights=weights).fit(method)
    return res, np.bincount(area, mean) / setting.sizes


SCENARIOS = [
    Scenario("fh", area_survey),
    Scenario("fh, reml-yl", partial(area_survey, method="reml-yl"), 600, 60, everywhere=True),
    Scenario("fh, pr", partial(area_survey, method="pr"), resampled=40),
    Scenario("fh, obp", partial(area_survey, method="obp"), samples=500),
    Scenario("fh, hb", partial(area_survey, method="hb"), 300, 20, everywhere=True),
    Scenario("fh, unsampled areas", partial(area_survey, unsampled=20), resampled=100),
    Scenario("fh, benchmarked", benchmarked),
    Scenario("fh, aggregated", aggregated),
    Scenario("ner", unit_survey),
    Scenario("ner, weighted", partial(unit_survey, weighted=True)),
    Scenario("ner, hb", partial(unit_survey, method="hb"), 300, 20, everywhere=True),
]
