"""The spatial and spatio-temporal models, on a lattice five areas wide with ρ = ρt = 0.5."""

from functools import partial

import numpy as np
import pandas as pd

import saeformula as sae
from benchmarks.scenarios import Scenario

RHO = 0.5
PERIODS = 5


def lattice(m):
    north, east = np.divmod(np.arange(m), 5)
    return 1.0 * (abs(north[:, None] - north) + abs(east[:, None] - east) == 1)


def area_effects(setting, links, rng):
    weights = links / links.sum(axis=1, keepdims=True)
    innovations = np.sqrt(setting.variance) * setting.noise(rng, setting.m)
    return np.linalg.solve(np.eye(setting.m) - RHO * weights, innovations)


def spatial_survey(setting, rng, unsampled=False):
    links, x = lattice(setting.m), setting.covariate(setting.m)
    theta = 10 + x + area_effects(setting, links, rng)
    y = theta + setting.noise(rng, setting.m) / np.sqrt(setting.sizes)
    wanted = np.arange(setting.m) % 6 == 2 if unsampled else np.ones(setting.m, dtype=bool)
    y = np.where(wanted & unsampled, np.nan, y)
    table = pd.DataFrame({"area": range(setting.m), "x": x, "y": y, "D": 1 / setting.sizes})
    res = sae.spatial_fh("y ~ x | area", table, vardir="D", neighbors=links).fit()
    return (res.get_prediction(table[wanted]), theta[wanted]) if unsampled else (res, theta)


def panel_survey(setting, rng):
    """The period effects have half the variance of the spatial innovations."""
    links = lattice(setting.m)
    area, year = np.divmod(np.arange(setting.m * PERIODS), PERIODS)
    series = np.sqrt(setting.variance / 2) * setting.noise(rng, (setting.m, PERIODS))
    for period in range(1, PERIODS):
        series[:, period] = RHO * series[:, period - 1] + np.sqrt(1 - RHO**2) * series[:, period]
    x, variances = setting.covariate(len(area)), 1 / setting.sizes[area]
    theta = 10 + x + area_effects(setting, links, rng)[area] + series.ravel()
    y = theta + np.sqrt(variances) * setting.noise(rng, len(area))
    table = pd.DataFrame({"area": area, "year": year, "x": x, "y": y, "D": variances})
    model = sae.spatiotemporal_fh("y ~ x | area", table, vardir="D", time="year", neighbors=links)
    return model.fit(), theta


SCENARIOS = [
    Scenario("spatial_fh", spatial_survey, samples=300, resampled=15, n_boot=59),
    Scenario(
        "spatial_fh, unsampled areas",
        partial(spatial_survey, unsampled=True),
        samples=300,
        resampled=15,
        n_boot=59,
    ),
    Scenario("spatiotemporal_fh", panel_survey, samples=300, resampled=30, n_boot=39),
]
