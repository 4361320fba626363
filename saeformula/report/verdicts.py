"""The diagnostics in plain words."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from saeformula.errors import count
from saeformula.report.view import as_label

# What a test's name begins with, and what its passing and its failing mean.
_TESTS = {
    "normal": (
        "The {what} look normal, as the model assumes",
        "The {what} do not look normal, so the intervals may be off without a transform or a "
        "further covariate",
    ),
    "fit to direct": (
        "The estimates{what} are as near the direct ones as their errors allow",
        "The estimates{what} are further from the direct ones than their errors allow",
    ),
    "spatial correlation": (
        "Neighbouring areas have unrelated residuals{what}",
        "Neighbouring areas have similar residuals{what}, so a spatial model may do better",
    ),
}


class Verdict(NamedTuple):
    """A sentence, and whether it is good news."""

    passed: bool
    text: str


def _some(labels: pd.Index) -> str:
    rest = f" and {len(labels) - 5:,} more" * (len(labels) > 5)
    return ", ".join(map(as_label, labels[:5])) + rest


def _tests(tests: pd.DataFrame) -> list[Verdict]:
    found = []
    for name, p in tests["pvalue"].dropna().items():
        for start, sentences in _TESTS.items():
            if str(name).startswith(start):
                what = str(name).removeprefix(start)
                text = sentences[int(p < 0.05)].format(what=what).replace("  ", " ")
                found.append(
                    Verdict(p >= 0.05, f"{text} (p {'< 0.001' if p < 1e-3 else f'= {p:.3f}'}).")
                )
    return found


def _publication(checks: pd.DataFrame) -> list[Verdict]:
    found = []
    for name, value, low, high in checks.dropna().itertuples():
        within, column = bool(low <= value <= high), name.partition(" (")[2][:-1]
        of = f" of {column}" * bool(column)
        if name.startswith("slope"):
            text = (
                f"The direct estimates{of} rise by {value:.2f} for each unit of the model's, "
                f"{'within' if within else 'outside'} the {low:.2f} to {high:.2f} that the model "
                "expects."
            )
            found.append(Verdict(within, text))
        elif name.startswith("share"):
            text = (
                f"The direct and the model intervals{of} overlap for {value:.0%} of the estimates"
            )
            found.append(Verdict(within, text + ("." if within else ", where 95% should.")))
    return found


def verdicts(checks: Any, noun: str = "area") -> list[Verdict]:
    """Put ``Diagnostics`` into sentences. ``noun`` is what one of its rows is called."""
    found = _tests(checks.tests) + _publication(checks.publication)
    if len(outliers := checks.outliers.index):
        text = f"The model fits {count(len(outliers), noun)} badly: {_some(outliers)}."
        found.append(Verdict(False, text))
    else:
        found.append(Verdict(True, f"No {noun} lies far from what the model expects of it."))
    local = pd.DataFrame(checks.local).min(axis=1).dropna().sort_values(kind="stable")
    if len(doubtful := local.index[local < 0.5]):
        text = f"The direct estimate is probably the better one in {count(len(doubtful), noun)}"
        found.append(Verdict(False, f"{text}: {_some(doubtful)}."))
    elif len(local):
        found.append(
            Verdict(True, f"The model probably beats the direct estimate in every {noun}.")
        )
    if len(apart := checks.regions.index[np.abs(checks.regions["z"]) > 2]):
        text = "The model's mean is over two standard errors from the direct one in"
        found.append(Verdict(False, f"{text}: {_some(apart)}. Consider benchmarking."))
    return found
