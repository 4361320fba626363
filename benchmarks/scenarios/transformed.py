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


def unmatched_survey(setting, rng, link="log", method=None, unsampled=0):
    """The spline is given a logistic link, stretched to run from 0 to 100."""
    inverse, centre, unit = SCALES["log" if link == "log" else "logit"]
    m, x = setting.m, setting.covariate(setting.m + unsampled)
    top = 100 if link == "spline" else 1
    phi = centre + unit * (x + np.sqrt(setting.variance) * setting.noise(rng, len(x)))
    theta = top * inverse(phi)
    errors = (
        top * (inverse(centre + unit / 2) - inverse(centre - unit / 2)) / np.sqrt(setting.sizes)
    )
    y = theta[:m] + errors * setting.noise(rng, m)
    table = pd.DataFrame({"area": range(m), "x": x[:m], "y": y, "D": errors**2})
    model = sae.unmatched_fh("y ~ x | area", table, vardir="D", link=link)
    res = model.fit(method, n_draws=250, rng=rng)
    if not unsampled:
        return res, theta
    return res.get_prediction(pd.DataFrame({"area": range(m, len(x)), "x": x[m:]})), theta[m:]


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
    Scenario("unmatched_fh", unmatched_survey, samples=400, resampled=10),
    Scenario("unmatched_fh, ml", partial(unmatched_survey, method="ml"), 300, 6),
    Scenario("unmatched_fh, logit", partial(unmatched_survey, link="logit"), 300, 6),
    Scenario("unmatched_fh, unsampled areas", partial(unmatched_survey, unsampled=20), 400, 10),
    Scenario("unmatched_fh, spline", partial(unmatched_survey, link="spline"), 150, 150),
]
