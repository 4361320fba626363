"""Empirical best prediction of poverty indicators."""

from functools import partial

import numpy as np
import pandas as pd

import saeformula as sae
from benchmarks.scenarios import Scenario

UNITS = 40
LINE = 15.0


def poverty_survey(
    setting,
    rng,
    indicator,
    threshold=LINE,
    weighted=False,
    unsampled=0,
    units=UNITS,
    clusters=None,
    method="reml",
    **options,
):
    """``clusters`` is "known" or "unknown": whether the census names each unit's cluster."""
    m = setting.m + unsampled
    area, place = np.divmod(np.arange(m * units), units)
    x = setting.covariate(len(area))
    if threshold != LINE:
        # A line estimated from the survey needs a random sample, not the same units every time.
        x = rng.permutation(x)
    centre = 3 + 0.3 * x + 0.4 * np.sqrt(setting.variance) * setting.noise(rng, m)[area]
    if clusters:
        centre += 0.2 * setting.noise(rng, len(area) // 4).repeat(4)
    spread = 0.4 * np.exp(0.25 * x * ("variance" in options))
    y = np.exp(centre + spread * setting.noise(rng, len(area)))
    sampled = place < np.append(np.minimum(setting.sizes, UNITS - 5), np.zeros(unsampled))[area]
    census = pd.DataFrame({"area": area, "x": x, "cluster": place // 4})
    survey = census.assign(y=y, w=np.exp(setting.covariate(len(area), seed=1) / 2))[sampled]
    formula = "y ~ x | area" + "/cluster" * bool(clusters)
    res = sae.ebp(formula, survey, weights="w" if weighted else None, **options).fit(method)
    census = census if clusters == "known" else census.drop(columns="cluster")
    prediction = res.get_prediction(
        census=census, indicators=indicator, threshold=threshold, n_mc=25, rng=rng
    )
    line = LINE if threshold == LINE else 0.6 * np.median(y)
    y = np.sort(y.reshape(m, units))
    truth = {
        "mean": y.mean(axis=1),
        "headcount": (y < line).mean(axis=1),
        "poverty_gap": np.maximum(1 - y / line, 0).mean(axis=1),
        "gini": (y * (2 * np.arange(units) + 1 - units)).mean(axis=1) / y.sum(axis=1),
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
    scenario("headcount, empirical errors", "headcount", 50, errors="empirical"),
    scenario("mean, empirical errors", "mean", 40, errors="empirical"),
    scenario("headcount, ranks", "headcount", 50, transform="rank"),
    scenario("headcount, weighted Henderson", "headcount", 100, weighted=True, method="henderson"),
    scenario("headcount, clusters", "headcount", 60, clusters="known"),
    scenario("headcount, clusters not in the census", "headcount", 60, clusters="unknown"),
    scenario("headcount, variance function", "headcount", 60, variance="~ x"),
    scenario(
        "headcount, weighted variance function", "headcount", 60, weighted=True, variance="~ x"
    ),
    scenario("Gini, 100 units", "gini", 50, n_boot=39, units=100),
]
