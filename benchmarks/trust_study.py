"""Calibrate the intervals that promise more than average coverage.

    python -m benchmarks.trust_study [--part fab joint scale] [--only fh ebp] [--samples 200]

``fab`` holds one area's effect fixed, and ``joint`` counts the samples in which every interval of
a scenario of the calibration study holds at once. ``scale`` times them at 3,000 areas.
"""

import argparse
import time
import warnings
import zlib

import numpy as np
import pandas as pd

import saeformula as sae
from benchmarks.scenarios import SETTINGS, Setting, all_scenarios

SEED = 2026
M, PLACES = 30, (0, 3)
JOINT = ("50 areas", "15 areas, small variance")


def outlying_survey(model, place, rng):
    """Return a prediction and its truth. The first area lies ``place`` standard deviations out."""
    n = np.roll(Setting("", M, 1.0).sizes, -1)
    effects = np.sqrt(0.5) * np.append(place, rng.normal(size=M - 1))
    if model == "fh":
        x = np.linspace(-1, 1, M)
        table = pd.DataFrame({"x": x, "y": x + effects + rng.normal(size=M) / np.sqrt(n)})
        return sae.fh("y ~ x", table, vardir=1 / n).fit(), x + effects
    area, unit = np.divmod(np.arange(20 * M), 20)
    census = pd.DataFrame({"area": area, "x": rng.normal(size=len(area))})
    census["y"] = census["x"] + effects[area] + rng.normal(size=len(area))
    res = sae.ner("y ~ x | area", census[unit < n[area]]).fit()
    return res.get_prediction(census=census), census.groupby("area")["y"].mean().to_numpy()


def percent(hits):
    return f"{100 * np.mean(hits):.1f} ({100 * np.std(hits) / np.sqrt(len(hits)):.1f})"


def fab(samples, only):
    print("| model | area's effect, in sd | default % | FAB % | FAB width over direct, all areas |")
    print("|---|--:|--:|--:|--:|")
    for model in only or ("fh", "ner"):
        for place in PLACES:
            rng, rows = np.random.default_rng([SEED, place]), []
            for _ in range(samples or 2000):
                res, truth = outlying_survey(model, place, rng)
                limits = [res.pred_int(method=m).to_numpy() for m in (None, "fab", "direct")]
                hits = [lower <= truth[0] <= upper for lower, upper in (one[0] for one in limits)]
                rows.append([*hits[:2], np.diff(limits[1]).sum() / np.diff(limits[2]).sum()])
            default, own, width = np.array(rows, dtype=float).T
            cells = f"{percent(default)} | {percent(own)} | {width.mean():.2f}"
            print(f"| `{model}` | {place} | {cells} |")


def joint_cell(scenario, setting, samples):
    rng, rows = np.random.default_rng([SEED, zlib.crc32(scenario.name.encode())]), []
    for _ in range(samples):
        try:
            prediction, truth = scenario.draw(setting, rng)
            limits = prediction.pred_int(method="simultaneous", n_boot=400, rng=rng, progress=False)
        except sae.SAEError:
            continue
        truth = np.ravel(truth)
        rows.append(((limits["lower"] <= truth) & (truth <= limits["upper"])).all())
    return f"{percent(rows)}" + f", {samples - len(rows)} failed" * (len(rows) < samples)


def joint(samples, only):
    settings = [setting for setting in SETTINGS if setting.name in JOINT]
    print(f"| model | {' | '.join(setting.name for setting in settings)} |\n|---|--:|--:|")
    for scenario in all_scenarios():
        if scenario.name in only if only else "," not in scenario.name:
            cells = (joint_cell(scenario, setting, samples or 400) for setting in settings)
            print(f"| `{scenario.name}` | {' | '.join(cells)} |", flush=True)


def scale(samples, only):
    calls = {
        "summary_frame": lambda res: res.summary_frame(rng=0),
        "simultaneous": lambda res: res.pred_int(method="simultaneous", rng=0),
        "draws": lambda res: res.draws(rng=0),
        "prob_exceeds": lambda res: res.prob_exceeds(res.estimate, rng=0),
    }
    print(f"| CPU seconds | {' | '.join(calls)} |\n|---|{'--:|' * len(calls)}")
    for scenario in all_scenarios():
        if scenario.name in (only or ("fh", "ner", "transformed_fh", "ebp, headcount")):
            res, cells = scenario.draw(Setting("", 3000, 1.0), np.random.default_rng(SEED))[0], []
            for call in calls.values():
                start = time.process_time()
                call(res)
                cells.append(f"{time.process_time() - start:.2f}")
            print(f"| `{scenario.name}` | {' | '.join(cells)} |", flush=True)


def main():
    parts = {"fab": fab, "joint": joint, "scale": scale}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--part", nargs="+", choices=parts, default=list(parts))
    parser.add_argument("--only", nargs="+")
    parser.add_argument("--samples", type=int)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", sae.SAEWarning)
    for name in arguments.part:
        parts[name](arguments.samples, arguments.only)
        print()


if __name__ == "__main__":
    main()
