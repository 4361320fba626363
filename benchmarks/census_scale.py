"""Show that a national census is mapped in bounded memory.

    python -m benchmarks.census_scale [--rows 50000000] [--areas 5000] [--draws 20]

A simulated census, in random row order and with continuous covariates, is written to a temporary
Parquet folder. Each job then runs in a fresh process, whose peak memory includes the interpreter
and the libraries. At full size the folder takes 1 GB, and the Gini's temporary files 3.6 GB more.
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


def run(folder, indicators, draws):
    survey, clocks = pd.read_parquet(folder / "survey.parquet"), (time.time, time.process_time)
    starts = [clock() for clock in clocks]
    if indicators:
        options = {"indicators": indicators, "threshold": LINE, "n_mc": draws, "rng": 0}
        found = sae.ebp(FORMULA, survey).fit().get_prediction(census=folder / "census", **options)
    else:
        found = sae.ner(FORMULA, survey).fit().get_prediction(census=folder / "census")
    seconds = [clock() - start for clock, start in zip(clocks, starts, strict=True)]
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return found.estimate, seconds, peak / (2**20 if sys.platform == "darwin" else 2**10)


def apart(function, *args):
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        return pool.submit(function, *args).result()


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=50_000_000)
    parser.add_argument("--areas", type=int, default=5_000)
    parser.add_argument("--draws", type=int, default=20, help="Monte Carlo draws for the Gini")
    args = parser.parse_args()
    jobs = {
        "`ner`: area means": None,
        "`ebp`: headcount and poverty gap": ["headcount", "poverty_gap"],
        f"`ebp`: Gini, {args.draws} draws": ["gini"],
    }
    with tempfile.TemporaryDirectory() as name:
        truth = apart(simulate, Path(name), args.rows, args.areas)
        print(f"{args.rows:,} rows in {len(truth):,} areas of up to {truth['size'].max():,}.\n")
        row("job", "time", "CPU time", "peak MB")
        print("|---|--:|--:|--:|")
        for title, indicators in jobs.items():
            estimate, seconds, peak = apart(run, Path(name), indicators, args.draws)
            row(title, *(f"{value:.1f} s" for value in seconds), f"{peak:,.0f}")
            if indicators and "headcount" in indicators:
                errors = estimate["headcount"] - truth["poor"] / truth["size"]
    print(
        f"\nAgainst the true headcounts: mean error {errors.mean(skipna=False):.4f}, root mean "
        f"square {np.sqrt((errors**2).mean()):.4f}."
    )


if __name__ == "__main__":
    main()
