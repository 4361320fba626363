"""Time direct estimates under a stratified cluster design beside R's survey and svy.

    python -m benchmarks.survey_speed [PYTHON]

PYTHON is an interpreter that has svy, if this one does not. Times are CPU seconds from a table in
memory to the estimates and their standard errors, which are checked against ours.
"""

import shutil
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd

import saeformula as sae

DESIGN = {"weights": "w", "strata": "stratum", "cluster": "psu"}
SVY = """
import sys, time, statistics, polars as pl, svy
data, seconds = pl.read_csv(sys.argv[1]), []
for _ in range(8):
    start = time.process_time()
    sample = svy.Sample(data, svy.Design(stratum="stratum", psu="psu", wgt="w"))
    found = sample.estimation.mean("y", by="area")
    seconds.append(time.process_time() - start)
print(statistics.median(seconds[1:]), sum(row.se for row in found.estimates))
"""
SURVEY = """
suppressMessages(library(survey)); data <- read.csv(commandArgs(TRUE)[1])
used <- system.time({
  design <- svydesign(ids = ~psu, strata = ~stratum, weights = ~w, data = data)
  found <- svyby(~y, ~area, design, svymean)
})
cat(sprintf("%.12g", c(used[[1]] + used[[2]], sum(found$se))))
"""


def survey(rows, replicates=0):
    """Simulate 300 areas and 100 strata, with clusters of about 20 rows."""
    rng = np.random.default_rng(0)
    psu = rng.integers(rows // 20, size=rows)
    area = rng.integers(300, size=rows // 20)[psu]
    y = np.exp(rng.normal(size=rows // 20)[psu] / 3 + rng.normal(size=rows))
    columns = {
        "y": y,
        "area": area,
        "stratum": psu % 100,
        "psu": psu,
        "w": rng.uniform(9, 99, rows),
    }
    for k in range(replicates):
        columns[f"rep{k}"] = columns["w"] * rng.choice([0.5, 1.5], rows // 20)[psu]
    return pd.DataFrame(columns)


def timed(data, runs=5, **options):
    seconds = []
    for _ in range(runs + 1):
        start = time.process_time()
        table = sae.direct("y | area", data, **options)
        seconds.append(time.process_time() - start)
    return statistics.median(seconds[1:]), table["direct_se"].sum()


def beside_peers(python):
    data = survey(200_000)
    ours, errors = timed(data, **DESIGN)
    print(f"saeformula {ours:.3f} s")
    with tempfile.TemporaryDirectory() as folder:
        data.to_csv(path := Path(folder) / "survey.csv", index=False)
        peers = {"svy": [python, "-c", SVY], "R survey": ["Rscript", "-e", SURVEY]}
        for name, command in peers.items():
            run = shutil.which(command[0]) and subprocess.run([*command, path], capture_output=True)
            if not run or run.returncode:
                print(f"{name} did not run")
                continue
            seconds, theirs = map(float, run.stdout.split())
            gap = abs(theirs / errors - 1)
            print(
                f"{name} {seconds:.3f} s, {seconds / ours:.1f} times ours; errors within {gap:.0e}"
            )


def growth():
    fay = {"replicates": [f"rep{k}" for k in range(80)], "replicate_type": "fay", "rho": 0.5}
    jobs = {
        "mean": DESIGN,
        "smoothed": {**DESIGN, "smooth": "all"},
        "Gini": {**DESIGN, "indicator": "gini"},
        "80 replicates": {"weights": "w", **fay},
    }
    table = {}
    for rows in (50_000, 200_000, 800_000):
        data = survey(rows, 80)
        table[rows] = {name: timed(data, 3, **options)[0] for name, options in jobs.items()}
    print(pd.DataFrame(table).round(3))


if __name__ == "__main__":
    beside_peers(sys.argv[1] if sys.argv[1:] else sys.executable)
    growth()
