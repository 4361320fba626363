"""The contenders of the speed comparison. Each runs in a process of its own.

    python -m benchmarks.peers.<contender> FOLDER

FOLDER holds ``job.json`` and the job's tables. A contender's function takes the tables and options
and returns its estimates (then any analytic MSEs) in the order of the sorted areas. Where
only the fit is timed, it returns the coefficients and then the sorted variances.
"""

import json
import re
import statistics
import sys
import time
from pathlib import Path


def peak_megabytes():
    """Return the process's peak resident memory, where the system reports it."""
    status = Path("/proc/self/status")
    found = re.search(r"VmHWM:\s*(\d+)", status.read_text()) if status.exists() else None
    return int(found[1]) / 1024 if found else float("nan")


def covariates(table):
    return [name for name in table.columns if name.startswith("x")]


def formula(table):
    return "y ~ " + " + ".join(covariates(table))


def serve(functions, read_parquet, compiles=False):
    """Report the median of up to nine runs after a warm-up.

    A first run of over five seconds is not repeated, unless the contender ``compiles`` in it.
    """
    folder = Path(sys.argv[1])
    job = json.loads((folder / "job.json").read_text())
    tables = {path.stem: read_parquet(path) for path in folder.glob("*.parquet")}
    seconds = []
    while len(seconds) < 10 and sum(seconds[1:]) < 1.5:
        start = time.perf_counter()
        answer = functions[job["kind"]](**tables, **job["options"])
        seconds.append(time.perf_counter() - start)
        if seconds[0] > 5 and not compiles:
            break
    figures = [statistics.median(seconds[1:] or seconds), peak_megabytes(), *map(float, answer)]
    (folder / "answer.txt").write_text("\n".join(map(repr, figures)))
