"""Time each job beside every peer that is installed, on the same data and cores.

    python -m benchmarks.speed [--only fh ner] [--peer-python PATH] [--tenfold] [--slow-peers]

svy-sae needs Python 3.12; name the interpreter that has it, svy and samplics, if it is not this
one. Prints a Markdown table of the time from the data frame to the answer, the process's peak
memory, and the ratio to ours.
"""

import argparse
import json
import shutil
import subprocess
import sys
import tempfile
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from benchmarks.jobs import JOBS

ROOT = Path(__file__).resolve().parents[1]
SAE_KINDS = "fh ner_bootstrap spatial spatial_bootstrap spatiotemporal ebp"


@dataclass(frozen=True)
class Contender:
    name: str
    command: list
    kinds: str = ""


def succeeds(command):
    found = shutil.which(command[0])
    return bool(found) and subprocess.run(command, capture_output=True).returncode == 0


def installed_peers(peer_python):
    in_python = [
        ("svy-sae", peer_python, "svy_sae", "svy_peer", "fh ner ner_bootstrap ebp"),
        ("svy", peer_python, "svy", "svy_direct_peer", "direct"),
        ("samplics", peer_python, "samplics", "samplics_peer", "fh ner"),
        ("MixedLM (no MSE)", sys.executable, "statsmodels", "mixedlm_peer", "ner"),
    ]
    in_r = [
        ("R sae", "sae", SAE_KINDS),
        ("R lme4 (no MSE)", "lme4", "ner nested crossed"),
        ("R glmmTMB", "glmmTMB", "binomial"),
        ("R mgcv (rank 500)", "mgcv", "bym2"),
        ("R survey", "survey", "direct"),
        ("R rhnerm", "rhnerm", "rhner"),
    ]
    peers = [
        Contender(name, [python, "-m", f"benchmarks.peers.{script}"], kinds)
        for name, python, module, script, kinds in in_python
        if succeeds([python, "-c", f"import importlib.util as u; assert u.find_spec({module!r})"])
    ]
    return peers + [
        Contender(name, ["Rscript", "benchmarks/peers/peers.R", package], kinds)
        for name, package, kinds in in_r
        if succeeds(["Rscript", "-e", f"find.package(c({package!r}, 'jsonlite'))"])
    ]


def measure(contender, job, folder, patience, replicates=None):
    """Return the seconds, megabytes and answer, or why there are none."""
    options = {**job.options, **({"replicates": replicates} if replicates else {})}
    (folder / "job.json").write_text(json.dumps({"kind": job.kind, "options": options}))
    try:
        done = subprocess.run(
            [*contender.command, folder], cwd=ROOT, capture_output=True, text=True, timeout=patience
        )
    except subprocess.TimeoutExpired:
        return f"no answer in {patience} s"
    if done.returncode:
        print(done.stderr[-2000:], file=sys.stderr)
        return "failed"
    seconds, megabytes, *answer = np.loadtxt(folder / "answer.txt")
    return (
        seconds / (options["replicates"] + 1 if job.peer_replicates else 1),
        megabytes,
        np.array(answer),
    )


def write_tables(job, size, folder, for_r):
    """Write the job's tables, and return the number of estimates."""
    tables = job.tables(size)
    for name, table in tables.items():
        table.to_parquet(folder / f"{name}.parquet", index=False)
        if for_r:
            table.to_csv(folder / f"{name}.csv", index=False)
    return tables["sample"]["area"].nunique()


def difference(answer, ours, n_areas):
    """Return the largest gap relative to the mean size, over the estimates and then any MSEs."""
    parts = (
        [slice(n_areas), slice(n_areas, len(answer))]
        if len(answer) > n_areas
        else [slice(len(answer))]
    )
    return max(
        np.abs(answer[part] - ours[part]).max() / np.abs(ours[part]).mean() for part in parts
    )


def duration(seconds):
    return f"{seconds:.3g} s" if seconds >= 1 else f"{1000 * seconds:.3g} ms"


def row(*cells):
    print("| " + " | ".join(cells) + " |", flush=True)


def compare(job, peers, folder, args):
    ours = Contender("saeformula", [sys.executable, "-m", "benchmarks.peers.ours"])
    n_areas = write_tables(job, 1, folder, for_r=any(peer.name.startswith("R ") for peer in peers))
    own = measure(ours, job, folder, args.patience)
    if isinstance(own, str):
        row(f"**{job.title}**", ours.name, own, "", "", "")
        return
    row(
        f"**{job.title}** (target {job.target:,}×)",
        ours.name,
        duration(own[0]),
        f"{own[1]:,.0f}",
        "",
        "",
    )
    for peer in peers:
        found = measure(peer, job, folder, args.patience, job.peer_replicates)
        if isinstance(found, str):
            row("", peer.name, found, "", "", "")
            continue
        gap = difference(found[2], own[2], n_areas)
        agreement = f"{gap:.0e}" + ("" if gap <= job.tolerance else " (differs)")
        row(
            "",
            peer.name,
            duration(found[0]),
            f"{found[1]:,.0f}",
            f"{found[0] / own[0]:,.1f}×",
            agreement,
        )
    if args.tenfold:
        write_tables(job, 10, folder, for_r=False)
        found = measure(ours, job, folder, args.patience)
        cells = (
            [found, "", ""]
            if isinstance(found, str)
            else [duration(found[0]), f"{found[1]:,.0f}", f"{found[0] / own[0]:,.1f}×"]
        )
        row("", "saeformula, 10× the data", *cells, "")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=[job.name for job in JOBS])
    parser.add_argument("--peer-python", default=sys.executable)
    parser.add_argument(
        "--tenfold", action="store_true", help="also run ours on ten times the data"
    )
    parser.add_argument(
        "--slow-peers", action="store_true", help="also those that take long and do not lead"
    )
    parser.add_argument("--no-peers", action="store_true")
    parser.add_argument("--patience", type=int, default=120, help="seconds to allow a contender")
    args = parser.parse_args()
    peers = [] if args.no_peers else installed_peers(args.peer_python)
    row("job", "contender", "time", "peak MB", "time over ours", "difference")
    print("|---|---|--:|--:|--:|--:|")
    for job in (job for job in JOBS if not args.only or job.name in args.only):
        able = [peer for peer in peers if job.kind in peer.kinds.split()]
        chosen = [peer for peer in able if args.slow_peers or peer.name not in job.slow]
        with tempfile.TemporaryDirectory() as folder:
            try:
                compare(job, chosen, Path(folder), args)
            except FileNotFoundError as error:
                row(job.title, f"skipped: needs {Path(error.filename).name}", "", "", "", "")


if __name__ == "__main__":
    main()
