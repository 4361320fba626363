"""Simulate every model with each of its MSE, conditional MSE and interval methods.

    python -m benchmarks.calibration [--defaults] [--only fh ner] [--settings "50 areas"]

Prints Markdown tables of relative bias and coverage, each with its Monte Carlo standard error, and
of the default interval's width and its coverage in the worst area. ``--defaults`` leaves out the
other methods, and writes its figures into docs/calibration.md as each scenario ends. Those of
scenarios that it does not run stay there.
"""

import argparse
import sys
import time
import warnings
import zlib
from collections import defaultdict

import numpy as np
from joblib import Parallel, delayed

import saeformula as sae
from benchmarks import calibration_page
from benchmarks.scenarios import SETTINGS, all_scenarios

SEED = 2026
# Conditional bootstraps cost n_boot refits an area, so each sample takes this many, in turn.
CONDITIONAL_AREAS = 2
# However small the scale, fewer samples than this say nothing of a coverage.
LEAST_SAMPLES = 10
CLOSED_FORM = {"analytic", "sure", "corrected", "naive", "direct", "yl", "posterior"}


def methods_of(prediction):
    """Return the (kind, name) of each method, and of the defaults."""
    predictor = prediction._predictor
    tables = {
        "mse": predictor.mse_methods,
        "cmse": predictor.cmse_methods,
        "interval": predictor.interval_methods,
    }
    methods = [(kind, name) for kind, table in tables.items() for name in table]
    return methods, {(kind, next(iter(table))) for kind, table in tables.items() if table}


def measure(prediction, kind, name, number, options):
    """Return one sample's estimates (NaN where not computed), or an interval's (2, K) limits."""
    if kind == "interval":
        return prediction.pred_int(method=name, **options).to_numpy().T
    if kind == "mse" or name in CLOSED_FORM:
        return np.ravel(getattr(prediction, kind)(name, **options))
    index = prediction.estimate.index
    chosen = (CONDITIONAL_AREAS * number + np.arange(CONDITIONAL_AREAS)) % len(index)
    return np.ravel(prediction.cmse(name, areas=index[chosen], **options).reindex(index))


def relative_bias(estimates, errors):
    """Return mean estimate over mean squared error, less 1, and its standard error.

    ``estimates`` (n, K) come from the first n of the samples whose ``errors`` are given. Each
    target counts in proportion to how often it was estimated.
    """
    seen = np.isfinite(estimates)
    per_sample = errors @ seen.mean(axis=0)
    ratio = np.where(seen, estimates, 0).sum(axis=1).mean() / per_sample.mean()
    influence = -ratio * (per_sample - per_sample.mean()) / len(errors)
    deviations = np.where(seen, estimates - ratio * errors.mean(axis=0), 0).sum(axis=1)
    influence[: len(estimates)] += deviations / len(estimates)
    return ratio - 1, np.linalg.norm(influence) / per_sample.mean()


def interval_figures(limits, truth, estimates):
    """Return the coverage with its standard error, the lowest area's, and the relative width.

    ``limits`` is (n, 2, K). The width is over the least that would do: for each area, twice the
    95% point of its absolute errors in all the samples.
    """
    lower, upper = limits.swapaxes(0, 1)
    own = truth[: len(limits)]
    hits = np.where(np.isnan(lower), np.nan, (lower <= own) & (own <= upper))
    hits, widths = (values[:, ~np.isnan(hits).all(axis=0)] for values in (hits, upper - lower))
    least = 2 * np.quantile(np.abs(estimates - truth), 0.95, axis=0)[~np.isnan(lower).all(axis=0)]
    rates = np.nanmean(hits, axis=1)
    coverage = rates.mean(), rates.std(ddof=1) / np.sqrt(len(rates))
    return coverage, np.nanmean(hits, axis=0).min(), np.nanmean(widths, axis=0).sum() / least.sum()


def sample_counts(scenario, scale):
    """Return the number of samples, and of those on which the methods that resample run."""
    counts = (scenario.samples, scenario.resampled)
    return [max(min(n, LEAST_SAMPLES), round(scale * n)) for n in counts]


def run_cell(scenario, setting, scale, defaults_only=False):
    """Return the counts of samples and failures, and the figures of each (kind, name)."""
    warnings.simplefilter("ignore", sae.SAEWarning)
    rng = np.random.default_rng([SEED, zlib.crc32(f"{scenario.name}/{setting.name}".encode())])
    found, errors, defaults, failures = defaultdict(dict), [], set(), defaultdict(int)
    truths, estimates, start = [], [], time.process_time()
    (samples, resampled), reports_cmse = sample_counts(scenario, scale), False
    for _ in range(samples):
        try:
            prediction, truth = scenario.draw(setting, rng)
        except sae.SAEError:
            failures["fit"] += 1
            continue
        number, truth = len(errors), np.ravel(truth)
        truths.append(truth)
        estimates.append(np.ravel(prediction.estimate))
        errors.append((estimates[-1] - truth) ** 2)
        methods, defaults = methods_of(prediction)
        reports_cmse = prediction._predictor.reports_cmse
        has_closed_mse = any(kind == "mse" and name in CLOSED_FORM for kind, name in defaults)
        for kind, name in methods:
            if defaults_only and (kind, name) not in defaults:
                continue
            cheap = name in CLOSED_FORM or (name == "mse" and has_closed_mse)
            # A conditional bootstrap is slow, and the page needs it only where tables show it.
            if defaults_only and kind == "cmse" and not (cheap or reports_cmse):
                continue
            if cheap or number < resampled:
                options = {"n_boot": scenario.n_boot, "rng": rng, "progress": False}
                try:
                    values = measure(prediction, kind, name, number, options)
                except sae.SAEError:
                    values = np.full((2, len(truth)) if kind == "interval" else len(truth), np.nan)
                failures[f"{kind} {name}"] += not np.isfinite(values).any()
                found[kind, name][number] = values

    figures = {}
    for (kind, name), by_sample in found.items():
        usable = [number for number, values in by_sample.items() if np.isfinite(values).any()]
        if len(usable) < 2:
            if (kind, name) not in defaults:
                failures.pop(f"{kind} {name}")
            continue
        values = np.array([by_sample[number] for number in usable])
        order = usable + sorted(set(range(len(errors))) - set(usable))
        if kind == "interval":
            (value, error), worst, width = interval_figures(
                values, np.array(truths)[order], np.array(estimates)[order]
            )
            numbers = {"worst": 100 * worst, "width": width, "areas": values.shape[2]}
        else:
            (value, error), numbers = relative_bias(values, np.array(errors)[order]), {}
        numbers |= {"value": 100 * value, "error": 100 * error, "samples": len(usable)}
        figures[kind, name] = {"method": name} | {k: round(x, 3) for k, x in numbers.items()}
    seconds = time.process_time() - start
    print(f"{scenario.name}, {setting.name}: {seconds:.0f} s", file=sys.stderr)
    cell = {
        "samples": len(errors),
        "reports_cmse": reports_cmse,
        "failures": {what: int(n) for what, n in failures.items() if n},
    }
    return cell | {key[0]: x for key, x in figures.items() if key in defaults}, figures


def as_text(cell, figures):
    """Return the text of each row in one setting's column."""
    rows = {}
    for (kind, name), x in figures.items():
        is_default = cell.get(kind, {}).get("method") == name
        label = f"**{kind} `{name}`**" if is_default else f"{kind} `{name}`"
        rows[label] = f"{x['value']:{'' if kind == 'interval' else '+'}.1f} ({x['error']:.1f})"
        if is_default and kind == "interval":
            rows["its worst area"], rows["its width"] = f"{x['worst']:.0f}", f"{x['width']:.2f}"
    return rows


def report(scenario, settings, cells, scale):
    samples, resampled = sample_counts(scenario, scale)
    print(f"### {scenario.name}\n")
    print(
        f"{samples:,} samples; methods that resample ran on {resampled:,} of them, "
        f"with {scenario.n_boot} replicates.\n"
    )
    print("| method | " + " | ".join(setting.name for setting in settings) + " |")
    print("|---|" + "--:|" * len(settings))
    columns = [as_text(*cell) for cell in cells]
    for label in dict.fromkeys(key for column in columns for key in column):
        print("| " + " | ".join([label, *(column.get(label, "n/a") for column in columns)]) + " |")
    failed = [
        f"{what} in {n} ({setting.name})"
        for setting, (cell, _) in zip(settings, cells, strict=True)
        for what, n in cell["failures"].items()
    ]
    print(f"\nSamples with no finite answer: {'; '.join(failed)}.\n" if failed else "", flush=True)


def record(scenario, settings, cells):
    """Put one scenario's default methods on the manual's page."""
    figures, names = calibration_page.load(), [one.name for one in all_scenarios()]
    for setting, (cell, _) in zip(settings, cells, strict=True):
        known = figures.get(setting.name, {}) | {scenario.name: cell}
        figures[setting.name] = {name: known[name] for name in names if name in known}
    calibration_page.save(figures)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", help="models, or whole scenario names")
    parser.add_argument("--settings", nargs="+", choices=[setting.name for setting in SETTINGS])
    parser.add_argument("--scale", type=float, default=1.0, help="multiplies the sample counts")
    parser.add_argument("--defaults", action="store_true", help="default methods, for the manual")
    parser.add_argument("--jobs", type=int, default=1)
    args = parser.parse_args()
    settings = [one for one in SETTINGS if not args.settings or one.name in args.settings]
    scenarios = [
        one
        for one in all_scenarios()
        if not args.only or {one.name, one.name.split()[0].rstrip(",")} & set(args.only)
    ]
    plan = [(one, [s for s in one.settings if s in settings]) for one in scenarios]
    tasks = (
        delayed(run_cell)(one, s, args.scale, args.defaults) for one, chosen in plan for s in chosen
    )
    cells = Parallel(args.jobs, return_as="generator")(tasks)
    for scenario, chosen in plan:
        if chosen:
            own = [next(cells) for _ in chosen]
            report(scenario, chosen, own, args.scale)
            if args.defaults:
                record(scenario, chosen, own)


if __name__ == "__main__":
    main()
