"""Random slopes, and the Box-Cox mixed model."""

from functools import partial

import numpy as np
import pandas as pd

import saeformula as sae
from benchmarks.scenarios import Scenario

POWER = 0.3


def draw_effects(setting, rng, size):
    """Draw intercepts of the setting's variance, and slopes of half that, correlated by 0.3."""
    first, second = setting.noise(rng, (2, size)) * np.sqrt(setting.variance)
    return first, (0.3 * first + np.sqrt(1 - 0.3**2) * second) / np.sqrt(2)


def slope_survey(setting, rng, population=False):
    """Predict at the sample's means, or at other means and in ten more areas."""
    m, area = setting.m, np.repeat(np.arange(setting.m), setting.sizes)
    x = setting.covariate(len(area))
    intercept, slope = draw_effects(setting, rng, m + 10)
    mean = 10 + intercept[area] + (1 + slope[area]) * x
    table = pd.DataFrame({"area": area, "x": x, "y": mean + setting.noise(rng, len(area))})
    res = sae.lmm("y ~ x + (1 + x | area)", table).fit()
    if not population:
        return res, np.bincount(area, mean) / setting.sizes
    means = pd.DataFrame({"area": range(m + 10), "x": setting.covariate(m + 10, seed=1)})
    return res.get_prediction(means), 10 + intercept + (1 + slope) * means["x"].to_numpy()


def power_survey(setting, rng, power="skewness", slopes=False):
    area = np.repeat(np.arange(setting.m), setting.sizes)
    x = setting.covariate(len(area))
    intercept, slope = draw_effects(setting, rng, setting.m)
    mean = 10 + intercept[area] + (1.5 + slopes * slope[area]) * x
    y = (1 + POWER * (mean + setting.noise(rng, len(area)))) ** (1 / POWER)
    formula = "y ~ x + (1 + x | area)" if slopes else "y ~ x | area"
    res = sae.boxcox(formula, pd.DataFrame({"area": area, "x": x, "y": y}), power=power).fit()
    return res, (1 + POWER * np.bincount(area, mean) / setting.sizes) ** (1 / POWER)


SCENARIOS = [
    Scenario("lmm", slope_survey, samples=300, resampled=25),
    Scenario("lmm, population", partial(slope_survey, population=True), samples=300, resampled=25),
    Scenario("boxcox", power_survey, samples=600, resampled=150),
    Scenario("boxcox, ml power", partial(power_survey, power="ml"), 400, 100, everywhere=True),
    Scenario("boxcox, given power", partial(power_survey, power=POWER), samples=400, resampled=50),
    Scenario("boxcox, slopes", partial(power_survey, slopes=True), samples=400, resampled=100),
]
