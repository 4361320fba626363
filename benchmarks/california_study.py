"""Draw repeated surveys of the California schools, and compare with the true county means.

    python -m benchmarks.california_study [--samples 500] [--counties]

No model holds here: the population is real and fixed, and only the sample is random. ``--counties``
gives each county's own coverage in place of the averages.
"""

import argparse
import warnings
from collections import defaultdict

import numpy as np
import pandas as pd

import saeformula as sae

SEED = 2026
TERMS = "meals + ell + col.grad"


def reports(survey, means):
    """Yield each estimator's table of estimates, MSEs and 95% intervals."""
    for method in ("reml", "reml-yl", "hb"):
        res = sae.ner(f"api00 ~ {TERMS} | county", survey).fit(method)
        table = res.get_prediction(means, "N").summary_frame()
        yield f"`ner`, `{method}`", table
    limits = res.get_prediction(means, "N").pred_int(method="direct")
    yield "direct", limits.assign(estimate=table["direct"], mse=table["direct_se"] ** 2)
    areas = sae.direct("api00 | county", survey, popsize=means["N"], smooth="all").join(means)
    for method in ("reml", "hb"):
        res = sae.fh(f"direct ~ {TERMS} | county", areas, vardir="vardir").fit(method)
        yield f"`fh`, `{method}`", res.summary_frame()


def by_county(surveys, means, truth):
    """Print how often `ner`'s intervals hold for each sampled county, and for all at once."""
    hits, widths, always, jointly = defaultdict(list), defaultdict(list), [], []
    for number, survey in enumerate(surveys):
        found = sae.ner(f"api00 ~ {TERMS} | county", survey).fit().get_prediction(means, "N")
        for name, method in (("default", None), ("FAB", "fab"), ("direct", "direct")):
            lower, upper = (end for _, end in found.pred_int(method=method).items())
            sampled = truth.index.isin(survey["county"])
            hits[name].append(truth.between(lower, upper).astype(float).where(sampled))
            widths[name].append((upper - lower)[sampled].mean())
        always.append(truth.between(*(end for _, end in found.pred_int().items())))
        joint = found.pred_int(method="simultaneous", rng=number)
        jointly.append(truth.between(joint["lower"], joint["upper"]).all())
    coverage = pd.DataFrame({name: 100 * pd.DataFrame(rows).mean() for name, rows in hits.items()})
    times = pd.DataFrame(hits["FAB"]).count()

    print("| interval | mean width | mean coverage % | worst county | counties under 80% |")
    print("|---|--:|--:|--:|--:|")
    for name, own in coverage.items():
        cells = f"{own.mean():.1f} | {own.min():.0f} | {(own < 80).sum()}"
        print(f"| {name} | {np.mean(widths[name]):.0f} | {cells} |")
    print(
        f"\nThe simultaneous intervals all held in {100 * np.mean(jointly):.1f}% of the samples.\n"
    )
    coverage["always"] = 100 * pd.DataFrame(always).mean()
    print("| county | schools | times sampled | default | FAB | direct | default, sampled or not |")
    print("|---|--:|--:|--:|--:|--:|--:|")
    for county, own in coverage.sort_values("always", kind="stable").iterrows():
        cells = " | ".join(f"{value:.0f}" for value in own)
        print(f"| {county} | {means.loc[county, 'N']:,} | {times[county]:,} | {cells} |")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--samples", type=int, default=500)
    parser.add_argument("--counties", action="store_true")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", sae.SAEWarning)
    schools, rng = sae.datasets.load("california_schools"), np.random.default_rng(SEED)
    counties = schools.groupby("county")
    means = counties[TERMS.split(" + ")].mean().assign(N=counties.size())
    truth, found = counties["api00"].mean(), defaultdict(list)
    surveys = (schools.sample(200, random_state=rng) for _ in range(arguments.samples))
    if arguments.counties:
        by_county(surveys, means, truth)
        return
    for survey in surveys:
        for name, table in reports(survey, means):
            scores = {
                "error": (table["estimate"] - truth) ** 2,
                "mse": table["mse"],
                "covered": truth.between(table["lower"], table["upper"]),
                "width": table["upper"] - table["lower"],
            }
            scored = pd.DataFrame(scores).dropna()
            for sampled, part in scored.groupby(scored.index.isin(survey["county"])):
                found["sampled" if sampled else "unsampled", name].append(part.mean())

    print("| counties | estimator | root MSE | estimated root MSE | coverage % | width |")
    print("|---|---|--:|--:|--:|--:|")
    for (group, name), rows in sorted(found.items(), key=lambda item: item[0][0]):
        mean, error = pd.DataFrame(rows).mean(), pd.DataFrame(rows).sem()
        rmse = np.sqrt(mean["error"])
        print(
            f"| {group} | {name} | {rmse:.1f} ({error['error'] / 2 / rmse:.1f}) "
            f"| {np.sqrt(mean['mse']):.1f} "
            f"| {100 * mean['covered']:.1f} ({100 * error['covered']:.1f}) | {mean['width']:.0f} |"
        )


if __name__ == "__main__":
    main()
