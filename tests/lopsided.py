"""Small, lopsided and rare-event simulated surveys for every model.

Each function draws a design at random, and returns the unfitted model.
"""

import numpy as np
import pandas as pd
from scipy.special import expit

import saeformula as sae


def _areas(rng):
    """Return 6 to 15 areas' variances over three orders of magnitude, and an effect's sd."""
    m = int(rng.integers(6, 16))
    return 10 ** rng.uniform(-2, 1, m), rng.choice([0.0, 0.2, 0.6, 2.0])


def _links(rng, m):
    links = np.eye(m, k=1) + np.triu(rng.random((m, m)) < 0.15, 2)
    return links + links.T


def _spread(rng, links):
    weights = links / links.sum(axis=1, keepdims=True)
    lean = np.eye(len(links)) - rng.uniform(-0.5, 0.9) * weights
    return np.linalg.solve(lean, rng.normal(size=len(links)))


def spatial(rng):
    D, sd = _areas(rng)
    links, x = _links(rng, len(D)), rng.normal(size=len(D))
    y = x + sd * _spread(rng, links) + rng.normal(0, D**0.5)
    y[2] = np.nan
    return sae.spatial_fh("y ~ x", pd.DataFrame({"x": x, "y": y}), vardir=D, neighbors=links)


def _panel(rng):
    D, sd = _areas(rng)
    m, periods = len(D), int(rng.integers(3, 6))
    area, time = np.divmod(np.arange(m * periods), periods)
    D, x = D[area] * rng.uniform(0.5, 2, len(area)), rng.normal(size=len(area))
    y = x + rng.choice([0.0, 0.3, 1.0]) * rng.normal(size=len(area)) + rng.normal(0, D**0.5)
    y[(area == 2) | (rng.random(len(area)) < 0.08)] = np.nan
    return pd.DataFrame({"area": area, "time": time, "x": x, "y": y, "D": D}), m, sd


def spatiotemporal(rng):
    table, m, sd = _panel(rng)
    links = _links(rng, m)
    table["y"] += sd * _spread(rng, links)[table["area"]]
    return sae.spatiotemporal_fh("y ~ x | area", table, vardir="D", time="time", neighbors=links)


def longitudinal(rng):
    table, m, sd = _panel(rng)
    table["y"] += sd * rng.normal(size=m)[table["area"]]
    options = {
        "effects": rng.choice(["constant", "independent"]),
        "errors": rng.choice(["ar1", "exchangeable"]),
    }
    return sae.longitudinal_fh("y ~ x | area", table, vardir="D", time="time", **options)


def multivariate(rng):
    D, sd = _areas(rng)
    m, k = len(D), 2 if len(D) < 9 else int(rng.integers(2, 4))
    x, spread = rng.normal(size=(m, k)), np.sqrt(D[:, None] * 10 ** rng.uniform(-1, 1, (m, k)))
    correlation = 0.3 + 0.7 * np.eye(k)
    errors = spread * rng.multivariate_normal(np.zeros(k), correlation, m)
    y = x + sd * rng.normal(size=(m, k)) @ rng.normal(size=(k, k)) + errors
    y[2], y[3, 0] = np.nan, np.nan
    table = pd.DataFrame(np.hstack([x, y]), columns=[f"{c}{j}" for c in "xy" for j in range(k)])
    vardir = spread[:, :, None] * correlation * spread[:, None, :]
    return sae.mfh([f"y{j} ~ x{j}" for j in range(k)], table, vardir=vardir)


def _units(rng, slopes=0.0, unequal=0.0):
    m, sd = int(rng.integers(6, 16)), rng.choice([0.0, 0.2, 0.6, 2.0])
    sizes = np.r_[1, 1, 4, 200, np.ceil(10 ** rng.uniform(-0.3, 1.5, m - 4))].astype(int)
    area = np.repeat(np.arange(m), sizes)
    x, scale = rng.normal(size=len(area)), 10 ** (unequal * rng.uniform(-0.75, 0.75, m))
    effects = sd * rng.normal(size=(2, m))[:, area]
    noise = effects[0] + slopes * effects[1] * x + rng.normal(size=len(area))
    return pd.DataFrame({"area": area, "x": x, "y": x + scale[area] * noise})


def random_slopes(rng):
    return sae.lmm("y ~ x + (1 + x | area)", _units(rng, slopes=rng.choice([0.0, 0.7])))


def fixed_dispersions(rng):
    return sae.hner("y ~ x | area", _units(rng, unequal=rng.choice([0.0, 1.0])))


def random_dispersions(rng):
    return sae.rhner("y ~ x | area", _units(rng, unequal=rng.choice([0.0, 0.5, 1.0])))


def fay_herriot(rng):
    D, sd = _areas(rng)
    x = rng.normal(size=len(D))
    y = x + sd * rng.normal(size=len(D)) + rng.normal(0, D**0.5)
    y[2] = np.nan
    return sae.fh("y ~ x", pd.DataFrame({"x": x, "y": y}), vardir=D)


def nested_error(rng):
    table = _units(rng)
    weights = np.exp(rng.normal(size=len(table))) if rng.random() < 0.5 else None
    return sae.ner("y ~ x | area", table, weights=weights)


def box_cox(rng):
    table = _units(rng)
    power = rng.choice(["ml", "skewness", None])
    return sae.boxcox("y ~ x | area", table.eval("y = exp(y / 2)"), power=power or 0.0)


def poverty(rng):
    return sae.ebp("y ~ x | area", _units(rng).eval("y = exp(y / 2)"))


def transformed(rng):
    D, sd = _areas(rng)
    x, name = rng.normal(size=len(D)), rng.choice(["log", "logit", "dual"])
    link = (x + sd * rng.normal(size=len(D)) + rng.normal(0, D**0.5)) / 2 - 2
    y = expit(link) if name == "logit" else np.exp(link)
    V = D / 4 * (y * (1 - y) if name == "logit" else y) ** 2
    y[2] = np.nan
    return sae.transformed_fh("y ~ x", pd.DataFrame({"x": x, "y": y}), vardir=V, transform=name)


def unmatched(rng):
    D, sd = _areas(rng)
    x, link = rng.normal(size=len(D)), rng.choice(["log", "logit"])
    eta = (x + sd * rng.normal(size=len(D))) / 2 - 1
    y = (np.exp(eta) if link == "log" else expit(eta)) + rng.normal(0, D**0.5 / 10)
    y[2] = np.nan
    return sae.unmatched_fh("y ~ x", pd.DataFrame({"x": x, "y": y}), vardir=D / 100, link=link)


def _events(rng):
    """Return 8 to 30 areas with 2 to 500 trials, in which events may be rare."""
    m = int(rng.integers(8, 31))
    x, n = rng.normal(size=m), np.ceil(10 ** rng.uniform(0.3, 2.7, m))
    eta = rng.choice([-5.5, -3, -1]) + 0.8 * x + rng.choice([0, 0.5, 1.5]) * rng.normal(size=m)
    y = 1.0 * rng.binomial(n.astype(int), expit(eta))
    y[:3] = 1, 1, np.nan
    east, north = rng.random((2, m))
    return pd.DataFrame({"x": x, "n": n, "y": y, "east": east, "north": north})


def arcsine(rng):
    return sae.transformed_fh("y ~ x", _events(rng).eval("y = y / n"), transform="arcsin", size="n")


def conjugate(rng):
    return sae.conjugate(
        "y ~ x", _events(rng), size="n", family=rng.choice(["poisson", "binomial"])
    )


def local_conjugate(rng):
    return sae.gweb("y ~ x", _events(rng), size="n", coords=["east", "north"], bandwidth=0.9)


def generalised(rng):
    return sae.glmm("y ~ x", _events(rng), size="n", family=rng.choice(["poisson", "binomial"]))


def clustered(rng):
    table = _units(rng)
    table["cluster"] = rng.integers(3, size=len(table))
    table["y"] += (
        rng.choice([0.0, 1.0])
        * rng.normal(size=3 * len(table))[3 * table["area"] + table["cluster"]]
    )
    return sae.ner("y ~ s(x, k=5) | area/cluster", table)


def mapped(rng):
    D, sd = _areas(rng)
    links, x = _links(rng, len(D)), rng.normal(size=len(D))
    y = np.where(
        np.arange(len(D)) == 2, np.nan, x + sd * _spread(rng, links) + rng.normal(0, D**0.5)
    )
    table = pd.DataFrame({"x": x, "y": y, "area": range(len(D))})
    return sae.fh("y ~ x | bym2(area)", table, vardir=D, neighbors=links)


def mapped_events(rng):
    table = _events(rng).rename_axis("area")
    options = {"neighbors": _links(rng, len(table)), "family": rng.choice(["poisson", "binomial"])}
    return sae.glmm("y ~ x | bym2(area)", table, size="n", **options)


def arcsine_in_regions(rng):
    table = _events(rng).eval("y = y / n").rename_axis("area").eval("region = area % 3")
    return sae.transformed_fh("y ~ x | region/area", table, transform="arcsin", size="n")


SURVEYS = [
    *(fay_herriot, transformed, arcsine, unmatched, spatial, spatiotemporal, longitudinal),
    *(multivariate, nested_error, random_slopes, fixed_dispersions, random_dispersions, box_cox),
    *(poverty, conjugate, local_conjugate, generalised),
    *(clustered, mapped, mapped_events, arcsine_in_regions),
]
