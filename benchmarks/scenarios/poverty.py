"""Empirical best prediction of poverty indicators."""

from functools import partial

import numpy as np
import pandas as pd

import saeformula as sae
from benchmarks.scenarios import Scenario

UNITS = 40
LINE = 15.0


def poverty_survey(setting, rng, indicator, threshold=LINE, weighted=False, unsampled=0, **options):
    m = setting.m + unsampled
    area, place = np.divmod(np.arange(m * UNITS), UNITS)
    x = setting.covariate(len(area))
    if threshold != LINE:
        # A line estimated from the survey needs a random sample, not the same units every time.
        x = rng.permutation(x)
    centre = 3 + 0.3 * x + 0.4 * np.sqrt(setting.variance) * setting.noise(rng, m)[area]
    y = np.exp(centre + 0.4 * setting.noise(rng, len(area)))
    sampled = place < np.append(np.minimum(setting.sizes, UNITS - 5), np.zeros(unsampled))[area]
    census = pd.DataFrame({"area": area, "x": x})
    survey = census.assign(y=y, w=np.exp(setting.covariate(len(area), seed=1) / 2))[sampled]
    res = sae.ebp("y ~ x | area", survey, weights="w" if weighted else None, **options).fit()
    prediction = res.get_prediction(
        census=census, indicators=indicator, threshold=threshold, n_mc=25, rng=rng
    )
    line = LINE if threshold == LINE else 0.6 * np.median(y)
    y = np.sort(y.reshape(m, UNITS))
    truth = {
        "mean": y.mean(axis=1),
        "headcount": (y < line).mean(axis=1),
        "poverty_gap": np.maximum(1 - y / line, 0).mean(axis=1),
        "gini": (y * (2 * np.arange(UNITS) + 1 - UNITS)).mean(axis=1) / y.sum(axis=1),
        "median": np.median(y, axis=1),
    }
    return prediction, truth[indicator]


def scenario(name, indicator, samples, n_boot=119, **options):
    draw = partial(poverty_survey, indicator=indicator, **options)
    return Scenario(f"ebp, {name}", draw, samples, samples, n_boot, everywhere=name == "headcount")


SCENARIOS = [
    scenario("headcount", "headcount", 150),
    scenario("poverty gap", "poverty_gap", 120),
    scenario("mean", "mean", 150),
    scenario("Gini", "gini", 30, n_boot=39),
    scenario("headcount, relative line", "headcount", 120, threshold="60%"),
    scenario("headcount, weighted", "headcount", 120, weighted=True),
    scenario("headcount, 10 more areas unsampled", "headcount", 120, unsampled=10),
    scenario("headcount, Box-Cox by ML", "headcount", 50, transform="boxcox"),
]
