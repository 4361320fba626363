"""Time and peak memory of the spatial models on large maps.

    python -m benchmarks.spatial_scale [--only counties panel]

Each job runs in a process of its own, from the data frame to the answer. The data are simulated,
on the Delaunay triangulation of random points, whose areas have six neighbours as counties do.
"""

import argparse
import multiprocessing
import resource
import sys
import time

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse.linalg import spsolve
from scipy.spatial import Delaunay

import saeformula as sae


def survey(m, periods=1):
    """Return a table with three covariates, and the links between its areas."""
    rng = np.random.default_rng(0)
    corners = Delaunay(rng.random((m, 2))).simplices
    sides = sparse.csr_array(
        (np.ones(corners.size), (corners.ravel(), corners[:, [1, 2, 0]].ravel()))
    )
    links = (sides + sides.T).sign()
    weights = sparse.diags_array(1 / links.sum(axis=1)) @ links
    spatial = spsolve(sparse.csc_matrix(sparse.eye_array(m) - 0.6 * weights), rng.normal(size=m))
    series = np.zeros((m, periods))
    if periods > 1:
        series[:, 0] = rng.normal(0, 0.6, m)
        for period in range(1, periods):
            series[:, period] = 0.6 * series[:, period - 1] + rng.normal(0, 0.48, m)
    area, year = np.divmod(np.arange(m * periods), periods)
    table = pd.DataFrame(rng.normal(size=(len(area), 3)), columns=["a", "b", "c"])
    variances = 1 / rng.integers(1, 8, len(area))
    y = table.sum(axis=1) + spatial[area] + series.ravel() + rng.normal(0, np.sqrt(variances))
    return table.assign(area=area, year=year, D=variances, y=y), links


def fit(table, links):
    formula, options = "y ~ a + b + c | area", {"vardir": "D", "neighbors": links}
    if table["year"].any():
        return sae.spatiotemporal_fh(formula, table, time="year", **options).fit()
    return sae.spatial_fh(formula, table, **options).fit()


def analytic_mse(res):
    return res.mse()


def standard_errors(res):
    return res.vcomp_se


def bootstrap_mse(res):
    return res.mse("bootstrap-bc", n_boot=50, rng=0, progress=False)


# Areas, periods, and what follows the fit.
JOBS = {
    "counties": (3_143, 1, analytic_mse),
    "tracts": (10_000, 1, analytic_mse),
    "nation": (30_000, 1, analytic_mse),
    "panel": (500, 10, bootstrap_mse),
    "large-panel": (3_143, 10, standard_errors),
}


def run(name):
    m, periods, then = JOBS[name]
    table, links = survey(m, periods)
    start = time.process_time()
    res = fit(table, links)
    fitted = time.process_time()
    assert res.converged and np.isfinite(then(res)).all()
    done = time.process_time()
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    megabytes = peak / (2**20 if sys.platform == "darwin" else 2**10)
    return (
        f"| {m:,} | {periods} | {fitted - start:.1f} | {then.__name__.replace('_', ' ')} "
        f"| {done - fitted:.1f} | {megabytes:,.0f} |"
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=list(JOBS), default=list(JOBS))
    names = parser.parse_args().only
    print("| areas | periods | fit, CPU s | then | CPU s | peak MB |\n|--:|--:|--:|---|--:|--:|")
    with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool:
        for row in pool.imap(run, names):
            print(row, flush=True)


if __name__ == "__main__":
    main()
