"""The jobs of the speed comparison, and their data.

Every job's tables have the same column names: ``y``, ``area``, ``x1``, ``x2``, ..., and where
needed ``D`` and ``time``. ``size`` multiplies the amount of data. Data are simulated, except those
read from ``../shared``, which may not be redistributed.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse.linalg import spsolve

SHARED = Path(__file__).resolve().parents[2] / "shared" / "data"
INCOME_TERMS = ["age2", "age3", "age4", "age5", "nat1", "educ1", "educ3", "labor1", "labor2"]


@dataclass(frozen=True)
class Job:
    """``kind`` names the function that each contender runs, with ``options``.

    ``tolerance`` bounds the difference between answers, relative to their mean size. A job with
    ``peer_replicates`` is timed per replicate, so that slow peers can run fewer.
    """

    name: str
    title: str
    kind: str
    tables: Callable
    target: float
    tolerance: float
    options: dict = field(default_factory=dict)
    peer_replicates: int | None = None


def _named(columns):
    return pd.DataFrame(np.asarray(columns)).rename(columns=lambda k: f"x{k + 1}")


def _copies(table, size):
    """Repeat a table ``size`` times, as new areas."""
    step = table["area"].max() + 1
    return pd.concat([table.assign(area=table["area"] + k * step) for k in range(size)])


def _regression(rng, n_rows, n_columns):
    table = _named(rng.normal(size=(n_rows, n_columns)))
    return table.assign(y=10 + table.sum(axis=1))


def counties(size):
    rng, m = np.random.default_rng(0), 3143 * size
    table = _regression(rng, m, 5).assign(area=range(m), D=rng.uniform(0.2, 2, m))
    table["y"] += rng.normal(0, np.sqrt(1 + table["D"]))
    return {"sample": table}


def million_rows(size):
    rng, m = np.random.default_rng(0), 10_000 * size
    table = _regression(rng, 100 * m, 5).assign(area=rng.integers(m, size=100 * m))
    table["y"] += rng.normal(0, 0.5, m)[table["area"]] + rng.normal(size=len(table))
    means = table.drop(columns="y").groupby("area", as_index=False).mean()
    return {"sample": table, "means": means}


def _income():
    survey = pd.read_csv(SHARED / "r-sae/incomedata.csv.gz")
    return _named(survey[INCOME_TERMS]).assign(y=survey["income"], area=survey["prov"])


def income_means(size):
    table = _copies(_income(), size)
    means = table.drop(columns="y").groupby("area", as_index=False).mean().assign(N=10**7)
    return {"sample": table, "means": means}


def income_census(size, continuous=False):
    rest = pd.read_csv(SHARED / "r-sae/Xoutsamp.csv.gz")
    survey, rng = _income(), np.random.default_rng(0)
    census = pd.concat([_named(rest[INCOME_TERMS]).assign(area=rest["domain"])] * size)
    if continuous:
        # A simulated covariate that carries some information, so that every row is distinct.
        logs = np.log(survey["y"] + 3600)
        survey["x10"] = 0.3 * (logs - logs.mean()) / logs.std() + rng.normal(size=len(survey))
        census["x10"] = rng.normal(0, survey["x10"].std(), len(census))
    return {"sample": survey, "census": census}


def land_prices(size):
    plots = pd.read_csv(SHARED / "land-price/keikyu_2022.csv")
    table = _named(np.column_stack([np.log(plots["FAR"]), plots["km"], np.log(plots["dist"])]))
    table = table.assign(y=np.log(plots["price"]), area=pd.factorize(plots["station"])[0])
    return {"sample": _copies(table.sort_values("area"), size)}


def grid(size, n_areas, n_periods=1):
    rng, m = np.random.default_rng(0), n_areas * size
    width = next(k for k in range(int(m**0.5), 0, -1) if m % k == 0)
    paths = [sparse.diags([1.0, 1.0], [-1, 1], (k, k)) for k in (width, m // width)]
    adjacency = sparse.csr_array(sparse.kronsum(*paths))
    adjacency.eliminate_zeros()
    smoother = sparse.identity(m) - 0.6 * sparse.diags(1 / adjacency.sum(axis=1)) @ adjacency
    effects = np.repeat(spsolve(smoother.tocsc(), rng.normal(size=m)), n_periods)
    if n_periods > 1:
        lags = np.abs(np.subtract.outer(range(n_periods), range(n_periods)))
        effects += rng.multivariate_normal(np.zeros(n_periods), 0.7 * 0.5**lags, m).ravel()
    table = _regression(rng, m * n_periods, 2).assign(
        area=np.repeat(range(m), n_periods),
        time=np.tile(range(n_periods), m),
        D=rng.uniform(0.5, 1.5, m * n_periods),
    )
    table["y"] += effects + rng.normal(0, np.sqrt(table["D"]))
    return {
        "sample": table,
        "edges": pd.DataFrame(np.transpose(adjacency.nonzero()), columns=["a", "b"]),
    }


def grapes(size):
    farms = pd.read_csv(SHARED / "r-sae/grapes.csv")
    table = _named(farms[["area", "workdays"]])
    table = table.assign(y=farms["grapehect"], D=farms["var"], area=range(len(farms)))
    pairs = np.argwhere(pd.read_csv(SHARED / "r-sae/grapesprox.csv.gz").to_numpy())
    edges = np.concatenate([pairs + k * len(farms) for k in range(size)])
    return {"sample": _copies(table, size), "edges": pd.DataFrame(edges, columns=["a", "b"])}


def _poverty_jobs(suffix, title, continuous):
    tables = partial(income_census, continuous=continuous)
    common = {
        "shift": 3600,
        "line": 6477.484,
        "indicator": "headcount",
        "draws": 200,
        "replicates": 0,
    }
    bootstrap = {**common, "draws": 50, "replicates": 50}
    gini = {**common, "indicator": "gini"}
    return [
        Job(f"headcount{suffix}", f"poverty headcount, {title}", "ebp", tables, 15, 0.05, common),
        Job(
            f"headcount-mse{suffix}",
            "its bootstrap MSE, per replicate",
            "ebp",
            tables,
            20,
            0.1,
            bootstrap,
            5,
        ),
        Job(f"gini{suffix}", f"Gini, {title}", "ebp", tables, 3, 0.02, gini),
    ]


JOBS = [
    Job("fh", "Fay-Herriot fit and MSE, 3,143 areas", "fh", counties, 50, 1e-3),
    Job("ner", "nested error fit and MSE, 1M rows", "ner", million_rows, 6, 1e-3),
    Job(
        "ner-bootstrap",
        "nested error bootstrap, 200 replicates",
        "ner_bootstrap",
        income_means,
        40,
        1e-3,
        {"replicates": 200},
    ),
    Job(
        "rhner",
        "random dispersions, per bootstrap refit",
        "rhner",
        land_prices,
        2000,
        1e-2,
        {"replicates": 1000},
        4,
    ),
    Job(
        "spatial",
        "spatial fit and MSE, 1,000 areas",
        "spatial",
        partial(grid, n_areas=1000),
        10,
        1e-3,
    ),
    Job(
        "spatial-bootstrap",
        "spatial bootstrap, grapes, per replicate",
        "spatial_bootstrap",
        grapes,
        20,
        1e-3,
        {"replicates": 1000},
        50,
    ),
    Job(
        "spatiotemporal",
        "spatio-temporal fit, 200 areas by 10",
        "spatiotemporal",
        partial(grid, n_areas=200, n_periods=10),
        50,
        1e-3,
    ),
    *_poverty_jobs("", "713,301-row census", continuous=False),
    *_poverty_jobs("-continuous", "with a continuous covariate", continuous=True),
]
