"""Multivariate and repeated-measures Fay-Herriot."""

from functools import partial

import numpy as np
import pandas as pd

import saeformula as sae
from benchmarks.scenarios import Scenario

PERIODS = 4


def correlated(setting, rng, correlation):
    """Draw one row for each area, with variance 1 and the given correlation matrix."""
    return setting.noise(rng, (setting.m, len(correlation))) @ np.linalg.cholesky(correlation).T


def two_responses(setting, rng, gaps=False):
    x, n = setting.covariate(2 * setting.m).reshape(-1, 2), setting.sizes
    theta = 10 + x + np.sqrt(setting.variance) * correlated(setting, rng, [[1, 0.6], [0.6, 1]])
    y = theta + correlated(setting, rng, [[1, 0.3], [0.3, 1]]) / np.sqrt(n)[:, None]
    if gaps:
        y[::5, 0] = y[::15, 1] = np.nan
    table = pd.DataFrame(np.hstack([x, y]), columns=["x1", "x2", "y1", "y2"])
    return sae.mfh(
        ["y1 ~ x1", "y2 ~ x2"], table, vardir=[1 / n, 0.3 / n, 1 / n]
    ).fit(), theta.ravel()


def repeated_survey(setting, rng, effects="independent", average=False):
    m, times = setting.m, np.arange(PERIODS)
    x, n = setting.covariate(m * PERIODS), np.repeat(setting.sizes, PERIODS)
    v = setting.noise(rng, (m, 1 if effects == "constant" else PERIODS)) * np.ones(PERIODS)
    theta = 10 + x + np.sqrt(setting.variance) * v.ravel()
    errors = correlated(setting, rng, 0.5 ** np.abs(times[:, None] - times)).ravel() / np.sqrt(n)
    table = pd.DataFrame({"area": np.arange(m).repeat(PERIODS), "time": np.tile(times, m), "x": x})
    table["y"] = np.where(table.index % 13 == 5, np.nan, theta + errors)
    res = sae.longitudinal_fh(
        "y ~ x | area", table, vardir=1 / n, time="time", effects=effects
    ).fit()
    if average:
        return res.get_prediction(average=True), theta.reshape(m, -1).mean(axis=1)
    return res, theta


scenario = partial(Scenario, samples=200, resampled=12)
SCENARIOS = [
    scenario("mfh", two_responses),
    scenario("mfh, missing responses", partial(two_responses, gaps=True)),
    scenario("longitudinal_fh", repeated_survey),
    scenario("longitudinal_fh, constant effects", partial(repeated_survey, effects="constant")),
    scenario("longitudinal_fh, average over periods", partial(repeated_survey, average=True)),
]
