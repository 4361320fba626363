import numpy as np
import pandas as pd
from scipy.special import expit

import saeformula as sae
from tests.cases import Case


def count_table(m=30, spread=0.5, seed=0):
    """Simulate y successes in n trials, one row an area, on the unit square."""
    rng = np.random.default_rng(seed)
    n, x, (east, north) = 10 * (np.arange(m) % 7 + 1), rng.normal(size=m), rng.random((2, m))
    y = rng.binomial(n, expit(-1 + x / 2 + spread * rng.normal(size=m)))
    labels = [f"a{k:03}" for k in range(m)]
    return pd.DataFrame({"area": labels, "x": x, "y": y, "n": n, "east": east, "north": north})


def wide_table():
    return count_table(spread=1.0)


def row_table(m=20, spread=0.8, seed=0):
    """Simulate y successes in n trials, with 1 to 4 rows an area."""
    rng = np.random.default_rng(seed)
    area = np.repeat(np.arange(m), np.arange(m) % 4 + 1)
    n, x = rng.integers(3, 12, len(area)), rng.normal(size=len(area))
    y = rng.binomial(n, expit(-0.5 + x / 2 + spread * rng.normal(size=m)[area]))
    return pd.DataFrame({"area": [f"a{k:03}" for k in area], "x": x, "y": y, "n": n})


def rescale_estimates(table, factor):
    return table.assign(y=factor * table["y"], n=table["n"] / factor**2)


def beta_binomial(terms, table):
    return sae.conjugate(f"y ~ {terms} | area", table, family="binomial", size="n")


def normal(terms, table):
    return sae.conjugate(f"y ~ {terms} | area", table, family="gaussian", size="n")


def gweb(terms, table):
    where = {"coords": ["east", "north"], "bandwidth": 0.7}
    return sae.gweb(f"y ~ {terms} | area", table, size="n", **where)


def glmm(terms, table):
    return sae.glmm(f"y ~ {terms} | area", table, family="binomial", size="n")


CASES = [
    Case("conjugate-binomial", "area", count_table, beta_binomial),
    Case("conjugate-gaussian", "area", count_table, normal, rescale=rescale_estimates),
    Case("gweb", "area", wide_table, gweb),
    Case("glmm", "unit", row_table, glmm),
]
