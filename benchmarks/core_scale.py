"""Show that the core models' cost is linear, and what workers and importing cost.

    python -m benchmarks.core_scale

All data are simulated.
"""

import os
import subprocess
import sys
import timeit

import formulaic
import numpy as np
import pandas as pd
from statsmodels.formula.api import mixedlm

import saeformula as sae
from benchmarks.jobs import counties, million_rows
from benchmarks.peers import formula
from benchmarks.speed import duration, row


def best(call, repeat=3):
    return min(timeit.repeat(call, number=1, repeat=repeat))


def compare(title, seconds, baseline_name, baseline):
    row(title, duration(seconds), baseline_name, duration(baseline), f"{seconds / baseline:.2f}")


def one_pass(table):
    """Build the design matrix, and take its cross-product and area sums."""
    matrix = np.asarray(formulaic.model_matrix(formula(table), table, output="numpy").rhs)
    codes = pd.factorize(table["area"])[0]
    return matrix.T @ matrix, [np.bincount(codes, column) for column in matrix.T]


def import_seconds(statement):
    script = (
        "from time import perf_counter as now; a = now(); import pandas, formulaic; b = now(); "
        f"{statement}; print(now() - b, b - a)"
    )
    # An installed package is compiled once, so the time to compile it is not counted.
    cached = os.environ | {"PYTHONDONTWRITEBYTECODE": ""}
    command = [sys.executable, "-c", script]
    runs = [subprocess.check_output(command, env=cached).split() for _ in range(5)]
    return np.array(runs, dtype=float).min(axis=0)


def main():
    row("job", "time", "against", "its time", "ratio")
    print("|---|--:|---|--:|--:|")
    units = million_rows(1)["sample"]
    model = f"{formula(units)} | area"
    ours = best(lambda: sae.ner(model, units).fit().mse())
    compare(
        "`ner` with MSE, 1M rows in 10,000 areas",
        ours,
        "design matrix and one pass",
        best(lambda: one_pass(units)),
    )

    areas = counties(96)["sample"]
    many, few = (
        best(lambda n=n: sae.fh(model, areas.head(n), vardir="D").fit().mse())
        for n in (300_000, 30_000)
    )
    compare("`fh` with MSE, 300,000 areas", many, "30,000 areas", few)

    few = areas.head(1000)
    y, variances = few["y"].to_numpy(), few["D"].to_numpy()
    x = np.column_stack([np.ones(1000), few.filter(like="x")])
    compare(
        "`fh`, fit of 1,000 areas from a formula",
        best(lambda: sae.fh(model, few, vardir="D").fit(), 50),
        "from arrays",
        best(lambda: sae.FayHerriot(y, x, vardir=variances).fit(), 50),
    )

    survey = units[units["area"] < 170].head(17_000)
    res = sae.ner(model, survey).fit()
    ours = best(lambda: res.mse("bootstrap", n_boot=1000, rng=0))
    theirs = best(lambda: mixedlm(formula(survey), survey, groups="area").fit())
    compare(
        f"1,000 `ner` refits, {len(survey):,} rows in 170 areas", ours, "one MixedLM fit", theirs
    )

    res = sae.fh(model, areas.head(3143), vardir="D").fit()
    two, one = (
        best(lambda n=n: res.mse("bootstrap", n_boot=50_000, rng=0, n_jobs=n), 1) for n in (2, 1)
    )
    compare(
        "50,000 `fh` refits of 3,143 areas, `n_jobs=2`, start-up included", two, "`n_jobs=1`", one
    )
    for statement in ("import saeformula", "from saeformula import ner"):
        ours, base = import_seconds(statement)
        compare(f"`{statement}`, added", ours, "pandas and formulaic", base)


if __name__ == "__main__":
    main()
