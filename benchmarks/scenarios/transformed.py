"""Transformed and unmatched Fay-Herriot."""

from functools import partial

import numpy as np
import pandas as pd
from scipy.special import expit

import saeformula as sae
from benchmarks.scenarios import Scenario

# For each transform: its inverse, and the centre and unit of the transformed scale.
SCALES = {
    "log": (np.exp, 3.0, 0.4),
    "logit": (expit, -1.0, 0.5),
    "arcsin": (lambda x: np.sin(np.clip(x, 0, np.pi / 2)) ** 2, 0.6, 0.1),
    "dual": (lambda x: np.exp(np.arcsinh(0.5 * x) / 0.5), 4.0, 0.8),
}


def transformed_survey(setting, rng, transform="log", delta=False, unsampled=0):
    inverse, centre, unit = SCALES[transform]
    m, x = setting.m, setting.covariate(setting.m + unsampled)
    phi = centre + unit * (x + np.sqrt(setting.variance) * setting.noise(rng, len(x)))
    variances = unit**2 / setting.sizes
    z = phi[:m] + np.sqrt(variances) * setting.noise(rng, m)
    if delta:
        variances = variances * ((inverse(z + 1e-5) - inverse(z - 1e-5)) / 2e-5) ** 2
    table = pd.DataFrame({"area": range(m), "x": x[:m], "y": inverse(z), "D": variances})
    res = sae.transformed_fh(
        "y ~ x | area",
        table,
        vardir="D",
        transform=transform,
        vardir_scale="response" if delta else "transformed",
    ).fit()
    if not unsampled:
        return res, inverse(phi)
    new = pd.DataFrame({"area": range(m, len(x)), "x": x[m:]})
    return res.get_prediction(new), inverse(phi[m:])


SCENARIOS = [
    Scenario("transformed_fh", transformed_survey, samples=800, resampled=60),
    Scenario(
        "transformed_fh, unsampled areas",
        partial(transformed_survey, unsampled=20),
        samples=600,
        resampled=40,
    ),
    *(
        Scenario(f"transformed_fh, {name}", partial(transformed_survey, transform=name), 300, 30)
        for name in ("logit", "arcsin")
    ),
    Scenario(
        "transformed_fh, dual", partial(transformed_survey, transform="dual", delta=True), 150, 20
    ),
]
