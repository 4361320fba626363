"""Write the summary and the default methods' tables of docs/calibration.md from their figures."""

import json
import re
from pathlib import Path

import numpy as np
from scipy.stats import binom

from benchmarks.scenarios import SETTINGS, all_scenarios

ROOT = Path(__file__).resolve().parents[1]
PAGE, FIGURES = ROOT / "docs" / "calibration.md", ROOT / "benchmarks" / "calibration.json"
LEAST_COVERAGE, MOST_BIAS = 93, 10
_MOST_NAMED = 4


def load():
    """Return the recorded figures, by setting and then by scenario."""
    return json.loads(FIGURES.read_text(encoding="utf-8")) if FIGURES.exists() else {}


def save(figures):
    """Record the figures, and bring the page up to date."""
    text = json.dumps(figures, indent=1)
    # One line for each scenario in each setting.
    FIGURES.write_text(re.sub(r"\n {3,}|\n {2}(?=\})", "", text) + "\n", encoding="utf-8")
    PAGE.write_text(render(PAGE.read_text(encoding="utf-8"), figures), encoding="utf-8")


def render(page, figures):
    """Replace what stands between the page's markers."""
    figures = {s.name: figures[s.name] for s in SETTINGS if figures.get(s.name)}
    for name, text in [("summary", summary(figures)), ("tables", tables(figures))]:
        start, end = f"<!-- {name}: written by benchmarks.calibration -->", f"<!-- /{name} -->"
        page = f"{page[: page.index(start)]}{start}\n\n{text}\n\n{page[page.index(end) :]}"
    return page


def _table(header, rows, align):
    lines = [header, ["---" if a == "l" else "--:" for a in align], *rows]
    return "\n".join(f"| {' | '.join(map(str, line))} |" for line in lines)


def _shown_error(cell):
    """Return the figures of the error that the model's tables show."""
    return cell.get("cmse" if cell["reports_cmse"] else "mse")


def _named(gaps):
    """List the texts of the largest ``gaps``."""
    worst = sorted(gaps, key=gaps.get, reverse=True)
    more = f"; and {len(worst) - _MOST_NAMED} more" * (len(worst) > _MOST_NAMED)
    return "; ".join(worst[:_MOST_NAMED]) + more or "none"


def summary(figures):
    rows, short, biased = [], {}, {}
    for setting, cells in figures.items():
        intervals = {name: cell["interval"] for name, cell in cells.items() if "interval" in cell}
        errors = {name: _shown_error(cell) for name, cell in cells.items() if _shown_error(cell)}
        if not intervals or not errors:
            continue
        low = {n: x for n, x in intervals.items() if x["value"] + 2 * x["error"] < LEAST_COVERAGE}
        off = {n: x for n, x in errors.items() if abs(x["value"]) - 2 * x["error"] > MOST_BIAS}
        short |= {f"{n} at *{setting}* ({x['value']:.0f}%)": -x["value"] for n, x in low.items()}
        biased |= {
            f"{n} at *{setting}* ({x['value']:+.0f}%)": abs(np.log1p(x["value"] / 100))
            for n, x in off.items()
        }
        coverage, width = ([x[key] for x in intervals.values()] for key in ("value", "width"))
        rows.append(
            [
                f"[{setting}](#{re.sub('[ ,]+', '-', setting)})",
                len(cells),
                f"{np.median(coverage):.1f}",
                f"{min(coverage):.1f} to {max(coverage):.1f}",
                len(low),
                f"{np.median(width):.2f}",
                f"{np.median([x['value'] for x in errors.values()]):+.1f}",
                len(off),
            ]
        )
    recorded = {name for cells in figures.values() for name in cells}
    missing = sum(one.name not in recorded for one in all_scenarios())
    header = ["setting", "variants", "median coverage %", "range", "too low", "median width"]
    return (
        f"{_table([*header, 'median MSE bias %', 'too far off'], rows, 'lrrrrrrr')}\n\n"
        f"A coverage is *too low* under {LEAST_COVERAGE}%, and an MSE *too far off* beyond "
        f"±{MOST_BIAS}%, each by over two Monte Carlo errors.\n\n"
        f"- Coverage too low: {_named(short)}.\n- MSE too far off: {_named(biased)}."
        + f"\n- {missing} more variants are in the study, but not in this run."
        * bool(missing)
    )


def worst_by_chance(n_samples, n_areas):
    """Return the median of the lowest coverage among independent areas that all have 95%."""
    return 100 * binom.ppf(1 - 0.5 ** (1 / n_areas), n_samples, 0.95) / n_samples


def _row(name, cell):
    def figure(kind, sign=""):
        x = cell.get(kind)
        return f"{x['value']:{sign}.1f} ({x['error']:.1f})" if x else ""

    row = [name, cell["samples"], figure("mse", "+"), figure("cmse", "+")]
    if not (x := cell.get("interval")):
        return [*row, *[""] * 5]
    worst = f"{x['worst']:.0f} ({worst_by_chance(x['samples'], x['areas']):.0f})"
    return [*row, f"`{x['method']}`", x["samples"], figure("interval"), worst, f"{x['width']:.2f}"]


def tables(figures):
    header = ["model", "samples", "MSE", "cMSE", "interval", "of them", "coverage", "worst area"]
    parts = []
    for setting, cells in figures.items():
        rows = [_row(name, cell) for name, cell in cells.items()]
        parts += [f"### {setting.capitalize()}", _table([*header, "width"], rows, "lrrrlrrrr")]
        failed = [
            f"{name}: {what} in {n}"
            for name, cell in cells.items()
            for what, n in cell["failures"].items()
        ]
        parts += [f"Samples with no finite answer. {'; '.join(failed)}."] * bool(failed)
    return "\n\n".join(parts)
