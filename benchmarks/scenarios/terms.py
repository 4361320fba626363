"""Several random terms: nested, crossed, smooth and spatial, for normal responses and counts."""

from functools import cache, partial

import numpy as np
import pandas as pd
from scipy.special import expit

import saeformula as sae
from benchmarks.scenarios import Scenario


def population(setting):
    """Return areas of four clusters. Half of two is sampled, which gives the setting's sizes."""
    sizes = np.repeat(np.maximum(setting.sizes, 2), 4)
    cluster = np.repeat(np.arange(len(sizes)), sizes)
    place = np.arange(len(cluster)) - np.repeat(np.cumsum(sizes) - sizes, sizes)
    x, z = setting.covariate(len(cluster)), setting.covariate(len(cluster), seed=1)
    kind = np.random.default_rng(0).integers(8, size=len(cluster))
    sampled = (cluster % 4 < 2) & (place % 2 == 0)
    columns = {"area": cluster // 4, "cluster": cluster, "kind": kind, "x": x, "z": z}
    return pd.DataFrame({**columns, "sampled": sampled})


def effects(setting, rng, labels, variance):
    return np.sqrt(variance) * setting.noise(rng, labels.max() + 1)[labels]


def units(setting, rng, formula, method="reml", variance=None):
    table, spread = population(setting), 1.0
    mean = 10 + table["x"] + effects(setting, rng, table["area"], setting.variance)
    if "cluster" in formula:
        mean += effects(setting, rng, table["cluster"], 0.5)
    if "kind" in formula:
        mean += effects(setting, rng, table["kind"], 0.5)
    if "s(z)" in formula:
        mean += np.sin(2 * table["z"])
    if "||" in formula:
        mean += table["x"] * effects(setting, rng, table["area"], setting.variance / 2)
    if variance:
        spread = np.exp(table["z"] / 3)
    table["y"] = mean + spread * setting.noise(rng, len(table))
    res = sae.ner(formula, table[table["sampled"]], variance=variance).fit(method)
    return res.get_prediction(census=table), table.groupby("area")["y"].mean()


@cache
def grid(m):
    """Return the pairs of a grid that is five wide, and a root of its scaled field's covariance."""
    cells = np.arange(m).reshape(-1, 5)
    pairs = np.hstack(
        [[cells[:, 1:].ravel(), cells[:, :-1].ravel()], [cells[1:].ravel(), cells[:-1].ravel()]]
    )
    links = np.zeros((m, m))
    links[pairs[0], pairs[1]] = links[pairs[1], pairs[0]] = 1
    values, vectors = np.linalg.eigh(np.diag(links.sum(axis=1)) - links)
    root = vectors[:, 1:] / np.sqrt(values[1:])
    return pairs.T, root / np.exp(np.log((root**2).sum(axis=1)).mean() / 2)


def mapped(setting, rng):
    pairs, root = grid(setting.m)
    field = np.sqrt(0.6) * root @ rng.normal(size=setting.m - 1) + np.sqrt(0.4) * rng.normal(
        size=setting.m
    )
    table = pd.DataFrame(
        {"area": range(setting.m), "x": setting.covariate(setting.m), "n": setting.sizes}
    )
    return table, pairs, np.sqrt(setting.variance) * field


def bym2(setting, rng, method="reml"):
    table, pairs, field = mapped(setting, rng)
    theta = 10 + table["x"] + field
    table["y"] = theta + rng.normal(size=setting.m) / np.sqrt(table["n"])
    return sae.fh("y ~ x | bym2(area)", table, vardir=1 / table["n"], neighbors=pairs).fit(
        method
    ), theta


def logit_regions(setting, rng):
    area = np.arange(setting.m)
    table = pd.DataFrame({"area": area, "region": area // 5, "x": setting.covariate(setting.m)})
    eta = table["x"] + sum(
        effects(setting, rng, table[c], setting.variance / 2) for c in ("area", "region")
    )
    table["y"] = expit(-1 + (eta + rng.normal(size=setting.m) / np.sqrt(setting.sizes)) / 2)
    options = {"vardir": 0.25 / setting.sizes, "vardir_scale": "transformed", "transform": "logit"}
    return sae.transformed_fh("y ~ x | region/area", table, **options).fit(), expit(-1 + eta / 2)


def poisson_bym2(setting, rng, method="ml"):
    table, pairs, field = mapped(setting, rng)
    rate = np.exp((table["x"] / 2 + field) / 2)
    table = table.assign(n=4 * table["n"], y=rng.poisson(4 * table["n"] * rate))
    return sae.glmm("y ~ x | bym2(area)", table, size="n", neighbors=pairs).fit(method), rate


def binomial(setting, rng, family="binomial"):
    table = population(setting).assign(n=6)
    eta = table["x"] / 2 + effects(setting, rng, table["area"], setting.variance / 2) - 0.5
    if family == "binomial":
        rate, formula = (
            expit(eta + effects(setting, rng, table["cluster"], 0.3)),
            "y ~ x | area/cluster",
        )
    else:
        rate, formula = rng.beta(9 * expit(eta), 9 * expit(-eta)), "y ~ x | area"
    table["y"] = rng.binomial(6, rate)
    res = sae.glmm(formula, table[table["sampled"]], family=family, size="n").fit()
    return res.get_prediction(census=table), table.groupby("area")["y"].mean() / 6


def informative(setting, rng):
    """Successes are sampled twice as often as failures."""
    area = np.repeat(np.arange(setting.m), 8 * setting.sizes)
    rate = expit(effects(setting, rng, np.arange(setting.m), setting.variance / 2) - 0.5)
    y = 1.0 * (rng.uniform(size=len(area)) < (2 * rate / (1 + rate))[area])
    table = pd.DataFrame({"area": area, "y": y, "w": 2 - y})
    return sae.glmm("y ~ 1 | area", table, family="binomial", weights="w").fit(), rate


def normal(name, draw, **options):
    return Scenario(name, partial(draw, **options), 400, 40)


def slow(name, draw, **options):
    return Scenario(name, partial(draw, **options), 200, 10, 79)


SCENARIOS = [
    normal("ner, nested", units, formula="y ~ x | area/cluster"),
    normal("ner, crossed", units, formula="y ~ x + (1 | kind) | area"),
    normal("ner, spline", units, formula="y ~ x + s(z) | area"),
    normal("ner, uncorrelated slopes", units, formula="y ~ x + (1 + x || area)"),
    normal("ner, variance function", units, formula="y ~ x | area", variance="~ z"),
    slow("ner, nested, hb", units, formula="y ~ x | area/cluster", method="hb"),
    normal("fh, bym2", bym2),
    slow("fh, bym2, hb", bym2, method="hb"),
    normal("transformed_fh, nested", logit_regions),
    slow("glmm, nested", binomial),
    slow("glmm, beta-binomial", binomial, family="betabinomial"),
    slow("glmm, bym2", poisson_bym2),
    slow("glmm, bym2, hb", poisson_bym2, method="hb"),
    slow("glmm, weighted", informative),
]
