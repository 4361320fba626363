"""Show that a national census is mapped in bounded memory.

    python -m benchmarks.census_scale [--rows 50000000] [--areas 5000] [--workers 1 2]

A simulated census, in random row order and with continuous covariates, is written to a temporary
Parquet folder. Each job then runs in a fresh process, whose peak memory includes the interpreter
and the libraries. At full size the folder takes 1 GB. With ``--workers``, each job runs again on
a Dask cluster of that many processes on the loopback interface, whose CPU time is added up.
"""

import argparse
import resource
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path

import numpy as np
import pandas as pd

import saeformula as sae
from benchmarks.speed import row

FORMULA = "income ~ x1 + x2 + urban | area"
LINE = 600.0
FILE_ROWS = 1_000_000
POOR, UNEQUAL = ["headcount", "poverty_gap"], ["gini", "median", "quintile_share"]
# Each job's errors, indicators and lines.
JOBS = {
    "`ner`: area means": None,
    "`ebp`: headcount and poverty gap": ("normal", POOR, LINE),
    "`ebp`: the same with empirical errors, at two lines": ("empirical", POOR, {1: LINE, 2: "60%"}),
    "`ebp`: Gini, median and quintile share": ("normal", UNEQUAL, None),
}


def simulate(folder, n_rows, n_areas):
    """Write the census and a survey of about 50,000 of its rows; return the true headcounts."""
    rng = np.random.default_rng(0)
    shares = rng.lognormal(0, 0.7, n_areas)
    effects, wealth = rng.normal(0, 0.2, (2, n_areas))
    (folder / "census").mkdir()
    surveys, sizes, poor = [], 0, 0
    for start in range(0, n_rows, FILE_ROWS):
        n = min(FILE_ROWS, n_rows - start)
        area = rng.choice(n_areas, n, p=shares / shares.sum())
        x1, x2, urban = rng.normal(wealth[area]), rng.normal(size=n), rng.random(n) < 0.4
        units = pd.DataFrame({"area": area, "x1": x1, "x2": x2, "urban": urban.astype(np.int8)})
        units.to_parquet(folder / "census" / f"{start:012}.parquet", index=False)
        income = rng.lognormal(6.8 + 0.3 * x1 - 0.2 * x2 + 0.3 * urban + effects[area], 0.5)
        surveys.append(units.assign(income=income)[rng.random(n) < 50_000 / n_rows])
        sizes += np.bincount(area, minlength=n_areas)
        poor += np.bincount(area, income < LINE, n_areas)
    pd.concat(surveys).to_parquet(folder / "survey.parquet", index=False)
    return pd.DataFrame({"size": sizes, "poor": poor}).query("size > 0")


def predict(folder, census, job):
    survey = pd.read_parquet(folder / "survey.parquet")
    if job is None:
        return sae.ner(FORMULA, survey).fit().get_prediction(census=census).estimate
    errors, indicators, lines = job
    res = sae.ebp(FORMULA, survey, errors=errors).fit()
    return res.get_prediction(census=census, indicators=indicators, threshold=lines, rng=0).estimate


def usage():
    """Return the clock, this process's CPU time, and its peak memory in MB."""
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return np.array(
        [time.time(), time.process_time(), peak / 2 ** (20 if sys.platform == "darwin" else 10)]
    )


def run(folder, job):
    start, estimate, end = usage(), predict(folder, folder / "census", job), usage()
    return estimate, *(end - start)[:2], end[2]


def run_on_cluster(folder, job, n_workers):
    import dask.dataframe as dd
    from distributed import Client, LocalCluster

    local = {
        "host": "127.0.0.1",
        "dashboard_address": None,
        "scheduler_kwargs": {"dashboard": False, "dashboard_address": "127.0.0.1:0"},
        "worker_dashboard_address": None,
        "local_directory": str(folder / "dask"),
        "silence_logs": 40,
    }
    with (
        LocalCluster(n_workers=n_workers, threads_per_worker=1, **local) as cluster,
        Client(cluster) as client,
    ):

        def everyone():
            return np.array([*client.run(usage).values(), usage()])

        census = dd.read_parquet(folder / "census")
        start, estimate, end = everyone(), predict(folder, census, job), everyone()
    return estimate, (end - start)[-1, 0], (end - start)[:, 1].sum(), end[:, 2].max()


def apart(function, *args):
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        return pool.submit(function, *args).result()


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=50_000_000)
    parser.add_argument("--areas", type=int, default=5_000)
    parser.add_argument("--workers", type=int, nargs="+", default=[], help="sizes of Dask clusters")
    parser.add_argument("--jobs", type=int, nargs="+", default=range(len(JOBS)), help="by number")
    args, errors = parser.parse_args(), None
    with tempfile.TemporaryDirectory() as name:
        truth = apart(simulate, Path(name), args.rows, args.areas)
        print(f"{args.rows:,} rows in {len(truth):,} areas of up to {truth['size'].max():,}.\n")
        row("job", "time", "CPU time", "peak MB of a process", "difference")
        print("|---|--:|--:|--:|--:|")
        for title, job in (list(JOBS.items())[number] for number in args.jobs):
            estimate, *seconds, peak = apart(run, Path(name), job)
            row(title, *(f"{value:.1f} s" for value in seconds), f"{peak:,.0f}", "")
            for size in args.workers:
                found, *seconds, peak = apart(run_on_cluster, Path(name), job, size)
                gap = f"{np.abs(np.asarray(found / estimate) - 1).max():.0e}"
                row(
                    f"on {size} Dask workers", *(f"{v:.1f} s" for v in seconds), f"{peak:,.0f}", gap
                )
            if job and "headcount" in estimate:
                errors = estimate["headcount"] - truth["poor"] / truth["size"]
    if errors is not None:
        print(
            f"\nAgainst the true headcounts: mean error {errors.mean(skipna=False):.4f}, root mean "
            f"square {np.sqrt((errors**2).mean()):.4f}."
        )


if __name__ == "__main__":
    main()
