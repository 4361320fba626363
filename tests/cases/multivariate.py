from functools import partial

import numpy as np
import pandas as pd

import saeformula as sae
from tests.cases import Case


def two_responses(m=30, seed=0, cov_re=((1.0, 0.5), (0.5, 0.8))):
    """Simulate y ~ x and y2 ~ x2, with sampling errors of correlation 0.3."""
    rng = np.random.default_rng(seed)
    x, n = rng.normal(size=(m, 2)), np.arange(m) % 7 + 1
    theta = np.array([10, 20]) + x + rng.multivariate_normal([0, 0], cov_re, m)
    y = theta + rng.multivariate_normal([0, 0], [[1, 0.3], [0.3, 1]], m) / np.sqrt(n)[:, None]
    table = pd.DataFrame(np.hstack([x, y]), columns=["x", "x2", "y", "y2"])
    return table.assign(area=[f"a{k:03}" for k in range(m)], D=1 / n, C=0.3 / n, D2=1 / n)


def with_gaps(table):
    return table.assign(
        y=table["y"].mask(table.index % 9 == 4), y2=table["y2"].mask(table.index < 3)
    )


def panel(m=20, periods=4, seed=0, sigma2_v=0.5, rho=0.5, effects="independent"):
    """Simulate y ~ x with AR(1) sampling errors, and variances that change over time."""
    rng = np.random.default_rng(seed)
    x, n = rng.normal(size=(m, periods)), np.add.outer(np.arange(m), np.arange(periods)) % 7 + 1
    v = np.sqrt(sigma2_v) * rng.normal(size=(m, 1 if effects == "constant" else periods))
    lags = np.abs(np.subtract.outer(np.arange(periods), np.arange(periods)))
    y = 10 + x + v + rng.multivariate_normal(np.zeros(periods), rho**lags, m) / np.sqrt(n)
    table = pd.DataFrame({"x": x.ravel(), "y": y.ravel(), "D": 1 / n.ravel(), "n": n.ravel()})
    areas = np.repeat([f"a{k:03}" for k in range(m)], periods)
    return table.assign(area=areas, year=np.tile(2001 + np.arange(periods), m))


def unbalanced(table):
    """Drop some rows, and blank the response of others and of one whole area."""
    blank = (table.index % 11 == 2) | (table["area"] == "a005")
    return table.assign(y=table["y"].mask(blank))[table.index % 7 != 3].reset_index(drop=True)


def mfh(terms, table):
    formulas = [f"y ~ {terms} | area", "y2 ~ x2 | area"]
    return sae.mfh(formulas, table, vardir=["D", "C", "D2"])


def longitudinal(terms, table, **options):
    return sae.longitudinal_fh(f"y ~ {terms} | area", table, vardir="D", time="year", **options)


def rescale(table, factor):
    powers = {"y": 1, "y2": 1, "D": 2, "C": 2, "D2": 2}
    return table.assign(**{k: table[k] * factor**v for k, v in powers.items() if k in table})


CASES = [
    Case("mfh-reml", "area", lambda: with_gaps(two_responses()), mfh, "reml", rescale),
    Case("mfh-moment", "area", two_responses, mfh, "moment", rescale),
    Case("longitudinal-reml", "panel", lambda: unbalanced(panel()), longitudinal, "reml", rescale),
    Case(
        "longitudinal-constant-moment",
        "panel",
        partial(panel, effects="constant"),
        partial(longitudinal, effects="constant", errors="exchangeable"),
        "moment",
        rescale,
    ),
]
