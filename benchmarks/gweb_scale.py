"""Time gweb on simulated maps of the paper's size, and measure its memory on a large one.

    python -m benchmarks.gweb_scale [--n-boot 200] [--large 20000] [--only coords large]

Prints a Markdown table. Each job runs in a process of its own, so that its peak memory is its own.
"""

import argparse
import multiprocessing
import resource
import sys
import time
import warnings
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import pandas as pd
from scipy.spatial import Delaunay

import saeformula as sae

PAPER_AREAS = 1372


def simulated_map(m, varying=True, seed=0):
    """Simulate about ten deaths an area, as in Tokyo in 1930, on the unit square."""
    rng = np.random.default_rng(seed)
    east, north = rng.uniform(size=(2, m))
    x, expected = rng.normal(size=m), rng.gamma(3, 10 / 3, m)
    trend = 0.4 * np.sin(2 * np.pi * east) * np.cos(np.pi * north) + 0.4 * (north - 0.5) * x
    nu = 20 * np.exp(varying * (east - 0.5))
    rate = rng.gamma(nu * np.exp(0.1 * x + varying * trend), 1 / nu)
    columns = {"east": east, "north": north, "x": x, "expected": expected}
    return pd.DataFrame({**columns, "deaths": rng.poisson(expected * rate)})


def adjoining(table):
    triangles = Delaunay(table[["east", "north"]]).simplices
    return pd.DataFrame(np.concatenate([triangles[:, pair] for pair in ([0, 1], [1, 2], [0, 2])]))


def run(m, varying, graph, bandwidth, n_boot):
    """Return the cells of one row."""
    warnings.simplefilter("ignore", sae.SAEWarning)
    table = simulated_map(m, varying)
    where = {"neighbors": adjoining(table)} if graph else {"coords": ["east", "north"]}
    start = time.process_time()
    res = sae.gweb("deaths ~ x", table, size="expected", bandwidth=bandwidth, **where).fit()
    fitted = time.process_time()
    res.pred_int()
    bounded = time.process_time()
    res.mse(n_boot=n_boot, rng=0, progress=False)
    seconds = np.diff([start, fitted, bounded, time.process_time()])
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    peak /= 2**20 if sys.platform == "darwin" else 2**10
    neighbors = res.neighborhoods["neighbors"].median()
    return [f"{neighbors:.0f}", *(f"{s:.1f}" for s in seconds), str(n_boot), f"{peak:.0f}"]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--n-boot", type=int, default=200)
    parser.add_argument("--large", type=int, default=20_000, help="areas of the large map")
    parser.add_argument("--only", nargs="+", choices=["coords", "graph", "constant", "large"])
    args = parser.parse_args()
    jobs = {
        "coords": ("coordinates, bandwidth search", PAPER_AREAS, True, False, "cv", args.n_boot),
        "graph": ("neighbour graph, bandwidth search", PAPER_AREAS, True, True, "cv", args.n_boot),
        "constant": (
            "no trend: the widest bandwidth",
            PAPER_AREAS,
            False,
            False,
            "cv",
            args.n_boot,
        ),
        "large": ("fixed bandwidth", args.large, True, False, 0.05, 4),
    }
    print(
        "| areas | job | median neighbours | fit (CPU s) | intervals (CPU s) | bootstrap (CPU s) "
        "| replicates | peak memory (MB) |\n|--:|---|--:|--:|--:|--:|--:|--:|"
    )
    for name, *job in (jobs[key] for key in args.only or jobs):
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            cells = pool.submit(run, *job).result()
        print(f"| {job[0]:,} | {name} | " + " | ".join(cells) + " |", flush=True)


if __name__ == "__main__":
    main()
