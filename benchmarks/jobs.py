"""The jobs of the speed comparison, and their data.

Every job's tables have the same column names: ``y``, ``area``, ``x1``, ``x2``, ..., and where
needed ``D``, ``time`` and other groups. ``size`` multiplies the amount of data.
Data are simulated, except those read from ``../shared``, which may not be redistributed.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse.linalg import spsolve
from scipy.spatial import Delaunay

SHARED = Path(__file__).resolve().parents[2] / "shared" / "data"
INCOME_TERMS = ["age2", "age3", "age4", "age5", "nat1", "educ1", "educ3", "labor1", "labor2"]


@dataclass(frozen=True)
class Job:
    """``kind`` names the function that each contender runs, with ``options``.

    ``tolerance`` bounds the difference between answers, relative to their mean size. A job with
    ``peer_replicates`` is timed per replicate, the first fit counting as one, so that slow peers
    can run fewer. The peers in ``slow`` take long and do not lead, and are run only on request.
    """

    name: str
    title: str
    kind: str
    tables: Callable
    target: float
    tolerance: float
    options: dict = field(default_factory=dict)
    peer_replicates: int | None = None
    slow: tuple = ()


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


def _grouped(size, **groups):
    """Draw 200,000 rows a unit of ``size``, with group effects of the given deviations."""
    rng, n = np.random.default_rng(0), 200_000 * size
    cluster = rng.integers(18_000 * size, size=n)
    area = cluster // 6
    codes = {"state": area % 51, "area": area, "cluster": cluster, "job": rng.integers(100, size=n)}
    table = _regression(rng, n, 3).assign(**{name: codes[name] for name in groups})
    for name, deviation in groups.items():
        table["y"] += rng.normal(0, deviation, codes[name].max() + 1)[codes[name]]
    return table, rng


def clustered(size):
    table, rng = _grouped(size, area=0.5, cluster=0.4)
    return {"sample": table.assign(y=table["y"] + rng.normal(size=len(table)))}


def crossed(size):
    table, rng = _grouped(size, state=0.4, area=0.5, job=0.3)
    return {"sample": table.assign(y=table["y"] + rng.normal(size=len(table)))}


def yes_or_no(size):
    table, rng = _grouped(size, state=0.8, area=1.0)
    return {"sample": table.assign(y=(table["y"] / 2 + rng.logistic(size=len(table)) > 6) * 1)}


def complex_survey(size):
    """Draw 100 strata of 40 clusters, whose 300 areas cut across the strata."""
    rng, n = np.random.default_rng(0), 200_000 * size
    cluster = rng.integers(4000 * size, size=n)
    y = 10 + rng.normal(size=4000 * size)[cluster] + rng.normal(size=n)
    columns = {"area": cluster % 300, "stratum": cluster // (40 * size), "cluster": cluster}
    return {"sample": pd.DataFrame({"y": y, "w": rng.uniform(1, 5, n), **columns})}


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


def county_map(size):
    """Draw areas with six neighbours on average, and effects that are mostly spatial."""
    rng, m = np.random.default_rng(0), 3144 * size
    corners = Delaunay(rng.random((m, 2))).simplices
    ends = corners.ravel(), corners[:, [1, 2, 0]].ravel()
    sides = sparse.csr_array((np.ones(corners.size), ends), (m, m))
    links = (sides + sides.T).sign()
    smoother = sparse.identity(m) - 0.95 * sparse.diags(1 / links.sum(axis=1)) @ links
    spatial = spsolve(smoother.tocsc(), rng.normal(size=m))
    table = _regression(rng, m, 2).assign(area=range(m), D=rng.uniform(0.5, 1.5, m))
    table["y"] += spatial / spatial.std() + rng.normal(0, np.sqrt(0.2 + table["D"]))
    return {
        "sample": table,
        "edges": pd.DataFrame(np.transpose(links.nonzero()), columns=["a", "b"]),
    }


def grapes(size):
    farms = pd.read_csv(SHARED / "r-sae/grapes.csv")
    table = _named(farms[["area", "workdays"]])
    table = table.assign(y=farms["grapehect"], D=farms["var"], area=range(len(farms)))
    pairs = np.argwhere(pd.read_csv(SHARED / "r-sae/grapesprox.csv.gz").to_numpy())
    edges = np.concatenate([pairs + k * len(farms) for k in range(size)])
    return {"sample": _copies(table, size), "edges": pd.DataFrame(edges, columns=["a", "b"])}


def _poverty(name, title, target, tolerance, slow=()):
    """The ``name`` says which indicator, whether with its bootstrap, and on which census."""
    indicator, *parts = name.split("-")
    tables, boot = partial(income_census, continuous="continuous" in parts), "mse" in parts
    options = {"shift": 3600, "line": 6477.484, "indicator": indicator}
    options |= {
        "draws": 50 if boot else 200,
        "replicates": boot * (20 if indicator == "gini" else 50),
    }
    return Job(name, title, "ebp", tables, target, tolerance, options, 3 if boot else None, slow)


_PER_REPLICATE = "its bootstrap MSE, per replicate"

JOBS = [
    Job("fh", "Fay-Herriot fit and MSE, 3,143 areas", "fh", counties, 150, 1e-3),
    Job(
        "ner",
        "nested error fit and MSE, 1M rows",
        "ner",
        million_rows,
        20,
        1e-3,
        slow=("samplics", "MixedLM (no MSE)"),
    ),
    Job(
        "ner-bootstrap",
        "nested error bootstrap, 200 replicates",
        "ner_bootstrap",
        income_means,
        100,
        1e-3,
        {"replicates": 200},
        slow=("R sae",),
    ),
    Job(
        "rhner",
        "random dispersions, per bootstrap refit",
        "rhner",
        land_prices,
        2000,
        1e-2,
        {"replicates": 1000},
        3,
    ),
    Job(
        "spatial",
        "spatial fit and MSE, 1,000 areas",
        "spatial",
        partial(grid, n_areas=1000),
        50,
        1e-3,
    ),
    Job(
        "spatial-bootstrap",
        "spatial bootstrap, grapes, per replicate",
        "spatial_bootstrap",
        grapes,
        20,
        1e-3,
        {"replicates": 500},
        30,
    ),
    Job(
        "spatiotemporal",
        "spatio-temporal fit, 200 areas by 10",
        "spatiotemporal",
        partial(grid, n_areas=200, n_periods=10),
        50,
        1e-3,
    ),
    Job("bym2", "BYM2 fit and intervals, 3,144 areas", "bym2", county_map, 50, 0.2),
    Job("nested", "clusters within areas, 200,000 rows", "nested", clustered, 30, 1e-3),
    Job(
        "crossed", "states, areas and a crossed factor, 200,000 rows", "crossed", crossed, 20, 1e-3
    ),
    Job(
        "binomial", "binomial with states and areas, 200,000 rows", "binomial", yes_or_no, 10, 1e-2
    ),
    Job(
        "direct",
        "direct estimates, 200,000 rows in strata and clusters",
        "direct",
        complex_survey,
        1,
        1e-8,
    ),
    _poverty("headcount", "poverty headcount, 713,301-row census", 70, 0.05),
    _poverty("headcount-mse", _PER_REPLICATE, 20, 0.1, slow=("R sae",)),
    _poverty("gini", "Gini, 713,301-row census", 80, 0.02),
    _poverty("gini-mse", _PER_REPLICATE, 30, 0.02, slow=("svy-sae",)),
    _poverty(
        "headcount-continuous",
        "poverty headcount, with a continuous covariate",
        50,
        0.05,
        slow=("R sae",),
    ),
    _poverty("headcount-mse-continuous", _PER_REPLICATE, 20, 0.1, slow=("R sae",)),
    _poverty("gini-continuous", "Gini, with a continuous covariate", 80, 0.02, slow=("svy-sae",)),
]
