"""Sugasawa's simulation of the unmatched model with a log link, against three other estimates.

    python -m benchmarks.unmatched_study [--samples 1000] [--links]

y = θ + e and log θ = 0.6x + v in 30 areas, with x ~ N(0, 5), v ~ N(0, A) and Var e ~ U(5, 15).
x and the variances are drawn once. Prints a Markdown table. ``--links`` compares the spline link
with the log link instead, where the true link is the logarithm and where it is not.
"""

import argparse
import warnings
from collections import Counter, defaultdict

import numpy as np
from scipy.special import expit

import saeformula as sae

SEED = 2026
TRUE_LINKS = {
    "log": lambda u: 10 * np.exp(u / 2),
    "logistic": lambda u: 40 * expit(2 * u),
    "identity": lambda u: 20 + 7 * u,
}


def fits(y, exog, variances):
    """Return each estimator's model and method.

    The logarithm cannot take the direct estimates that are not positive, about a third of all.
    That model treats their areas as unsampled.
    """
    unmatched = sae.UnmatchedFayHerriot(y, exog, vardir=variances)
    positive = np.where(y > 0, y, np.nan)
    return {
        "log link, `ee`": (unmatched, "ee"),
        "log link, `ml`": (unmatched, "ml"),
        "Fay-Herriot": (sae.FayHerriot(y, exog, vardir=variances), "reml"),
        "log-transformed": (sae.TransformedFayHerriot(positive, exog, vardir=variances), "reml"),
    }


def log_link_study(samples):
    rng = np.random.default_rng(SEED)
    x, variances = rng.normal(0, np.sqrt(5), 30), rng.uniform(5, 15, 30)
    exog = np.column_stack([np.ones(30), x])
    print(f"{samples:,} samples. Root MSE and bias are means over the areas.\n")
    print("| A | estimate | root MSE | bias | failed fits | fits at Â = 0 | fell back to `ml` |")
    print("|--:|---|--:|--:|--:|--:|--:|")
    for variance in (1.0, 0.5):
        errors, counts = defaultdict(list), Counter()
        for _ in range(samples):
            theta = np.exp(0.6 * x + rng.normal(0, np.sqrt(variance), 30))
            y = rng.normal(theta, np.sqrt(variances))
            for name, (model, method) in fits(y, exog, variances).items():
                try:
                    res = model.fit(method)
                except sae.SAEError:
                    counts[name, "failed"] += 1
                    continue
                errors[name].append(res.eblup.to_numpy() - theta)
                counts[name, "failed"] += not (res.converged and np.isfinite(res.eblup).all())
                counts[name, "zero"] += res.at_boundary
                counts[name, "ml"] += res.method != method
            errors["direct"].append(y - theta)
        for name, values in errors.items():
            root_mse, bias = np.sqrt(np.mean(np.square(values), axis=0)).mean(), np.mean(values)
            tally = " | ".join(str(counts[name, what]) for what in ("failed", "zero", "ml"))
            print(f"| {variance:g} | {name} | {root_mse:.2f} | {bias:+.2f} | {tally} |", flush=True)


def spline_study(samples):
    rng = np.random.default_rng(SEED)
    x, variances = rng.normal(size=50), rng.uniform(5, 15, 50)
    exog = np.column_stack([np.ones(50), x])
    print(f"{samples:,} samples of 50 areas; θ = L(x + v), x ~ N(0, 1), v ~ N(0, 0.09).")
    print("The chains are short, 400 draws each; `unmixed` is the share that warned of it.\n")
    print("| true link | MSE, log link | MSE, spline | difference (s.e.) | coverage | unmixed |")
    print("|---|--:|--:|--:|--:|--:|")
    for name, inverse in TRUE_LINKS.items():
        rows = []
        for _ in range(samples):
            theta = inverse(x + rng.normal(0, 0.3, 50))
            y = rng.normal(theta, np.sqrt(variances))
            log = sae.UnmatchedFayHerriot(y, exog, vardir=variances).fit()
            model = sae.UnmatchedFayHerriot(y, exog, vardir=variances, link="spline")
            spline = model.fit(n_draws=400, rng=rng)
            lower, upper = spline.pred_int().to_numpy().T
            squares = [np.mean((res.eblup - theta) ** 2) for res in (log, spline)]
            rows.append(
                [*squares, np.mean((lower <= theta) & (theta <= upper)), not spline.converged]
            )
        (by_log, by_spline, coverage, unmixed), gaps = np.mean(rows, axis=0), np.diff(rows)[:, 0]
        print(
            f"| {name} | {by_log:.2f} | {by_spline:.2f} | {gaps.mean():+.2f} "
            f"({gaps.std(ddof=1) / np.sqrt(samples):.2f}) | {coverage:.1%} | {unmixed:.0%} |",
            flush=True,
        )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--samples", type=int, help="1,000 by default, or 20 with --links")
    parser.add_argument("--links", action="store_true")
    args = parser.parse_args()
    warnings.simplefilter("ignore", sae.SAEWarning)
    if args.links:
        spline_study(args.samples or 20)
    else:
        log_link_study(args.samples or 1000)


if __name__ == "__main__":
    main()
