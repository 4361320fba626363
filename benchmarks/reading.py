"""CPU time and memory of reading a simulated CSV file, beside pandas.

Run ``python -m benchmarks.reading [ROWS]``. Each reader runs in a fresh process, and its memory is
the growth of that process's peak resident size. Linux only.
"""

import json
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd

from saeformula import read_table
from saeformula.population.batches import column_names, unit_batches

REPEATS = 3
# For each form of file, the arguments with which pandas writes and reads it.
FORMS = {
    "numbers": {},
    "three short columns": {},
    "census": {},
    "census, decimal commas": {"sep": ";", "decimal": ","},
    "census, quoted text": {"quoting": 2},
    "census with a unique text key": {},
}


def simulate(form, n_rows):
    rng = np.random.default_rng(0)
    area = rng.integers(3000, size=n_rows)
    if form == "numbers":
        return pd.DataFrame(rng.normal(size=(n_rows, 4))).add_prefix("x").assign(area=area)
    if form == "three short columns":
        return pd.DataFrame(rng.normal(size=(n_rows, 2)).round(3)).add_prefix("x").assign(area=area)
    table = pd.DataFrame(
        {
            "area": pd.Index([f"{code:05}" for code in range(3000)])[area],
            "tenure": pd.Categorical.from_codes(area % 3, ["owner", "tenant", "other"]),
            "age": rng.integers(100, size=n_rows),
            "income": rng.lognormal(8, 1, n_rows).round(2),
            "x": np.where(rng.random(n_rows) < 0.02, np.nan, rng.normal(size=n_rows).round(5)),
        }
    )
    return table.assign(key="H" + table.index.astype(str)) if "key" in form else table


def peak():
    lines = Path("/proc/self/status").read_text().splitlines()
    return next(int(line.split()[1]) for line in lines if line.startswith("VmHWM")) / 1024


def measure(reader, form, path):
    options = {name: value for name, value in FORMS[form].items() if name != "quoting"}
    before, start = peak(), time.process_time()
    if reader == "pandas":
        pd.read_csv(path, **options)
    elif reader == "read_table":
        read_table(path)
    else:
        sum(map(len, unit_batches(path, column_names(path, "census"), "census")))
    print(json.dumps([time.process_time() - start, peak() - before]))


def main(n_rows):
    readers = ["pandas", "read_table", "census="]
    print(f"| file | {' | '.join(readers)} |\n|---|---|---|---|")
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "table.csv"
        for form, options in FORMS.items():
            simulate(form, n_rows).to_csv(path, index=False, **options)
            cells = []
            for reader in readers:
                command = [sys.executable, "-m", "benchmarks.reading", reader, form, path]
                runs = [json.loads(subprocess.check_output(command)) for _ in range(REPEATS)]
                seconds, memory = np.median(runs, axis=0)
                cells.append(f"{seconds:.2f} s, {memory:.0f} MB")
            print(f"| {form} | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    if len(sys.argv) == 4:
        measure(*sys.argv[1:])
    else:
        main(int(sys.argv[1]) if len(sys.argv) > 1 else 2_000_000)
