"""Set ebp's exact Gini, quantiles and quintile share beside a long simulation.

    python -m benchmarks.inequality_accuracy [--values 20000000]

The populations are simulated; "earnings" errors are drawn from the log earnings of US workers. The
simulation shares only the fitted parameters with the package, and stratifies every unit's error and
the area's effect. Differences are in units of 0.0001, and relative except for the Gini. A dash
marks an estimate that the package simulates too.
"""

import argparse
import warnings

import numpy as np
import pandas as pd
from scipy.special import ndtri
from scipy.stats import rankdata

import saeformula as sae
from benchmarks.speed import row

INDICATORS = ["gini", "median", 0.1, 0.9, "quintile_share"]
# The third area has no sample, and a tenth of each of the others is sampled.
SIZES = [50, 103, 250, 801, 3000]
CASES = {
    "log": {},
    "log, household sizes": {"weights": "persons"},
    "log, wide errors": {"error_sd": 1.0},
    "Box-Cox": {"transform": "boxcox", "power": 0.3},
    "empirical, earnings": {"errors": "empirical", "earnings": True},
    "rank, earnings": {"transform": "rank", "earnings": True},
}


def population(sizes, error_sd=0.6, earnings=False):
    rng, area = np.random.default_rng(0), np.repeat(range(40), [*sizes, *[30] * (40 - len(sizes))])
    x, errors = rng.normal(size=(2, len(area)))
    if earnings:
        errors = rng.choice(np.log(sae.datasets.load("us_workers_2000")["weekly_income"]), len(x))
        errors = (errors - errors.mean()) / errors.std()
    y = np.exp(3 + 0.3 * x + 0.25 * rng.normal(size=40)[area] + error_sd * errors)
    sampled = (area >= len(sizes)) | ((rng.random(len(x)) < 0.1) & (area != 2))
    persons = rng.integers(1, 7, len(x))
    return pd.DataFrame({"area": area, "x": x, "y": y, "persons": persons, "sampled": sampled})


def scales(y, transform="log", power=None, errors=None):
    """Return the survey's transformed values, and the inverse transform."""
    if transform == "rank":
        scores = ndtri((rankdata(y) - 0.5) / len(y))
        return scores, lambda t: np.interp(t, np.sort(scores), np.sort(y))
    if transform == "boxcox":
        return (y**power - 1) / power, lambda t: np.maximum(1 + power * t, 0) ** (1 / power)
    return np.log(y), np.exp


def indicators(y, weights):
    """Return `INDICATORS` of each row of ``y``, whose units have whole ``weights``."""
    y = np.sort(np.repeat(y, weights, axis=1), axis=1)
    n = y.shape[1]
    quantiles = np.quantile(y, [0.5, 0.1, 0.9], axis=1, method="averaged_inverted_cdf")
    fifth = np.clip(n / 5 - np.arange(n), 0, 1)
    gini = y @ (2 * np.arange(n) + 1 - n) / n / y.sum(axis=1)
    return np.array([gini, *quantiles, y @ fifth[::-1] / (y @ fifth)])


def simulated(res, survey, units, weights, n_draws, **options):
    """Average the indicators of one area's ``units`` over stratified draws."""
    t, inverse = scales(survey["y"].to_numpy(), **options)
    rng, area, levels = np.random.default_rng(1), units["area"].iloc[0], np.arange(n_draws) + 0.5
    errors = normal = ndtri(levels / n_draws)

    def centres(table):
        effects = res.random_effects.reindex(table["area"], fill_value=0).to_numpy()
        return res.params["Intercept"] + res.params["x"] * table["x"].to_numpy() + effects

    if options.get("errors") == "empirical":
        errors = np.sort(t - centres(survey))
        errors = np.repeat((errors - errors.mean()) / errors.std(), -(-n_draws // len(t)))
        normal = ndtri((np.arange(len(errors)) + 0.5) / len(errors))
    effects = np.sqrt(res.vcomp["sigma2_v"] * res.shrinkage.get(area, 1.0)) * normal
    draws = rng.permuted(
        np.tile(errors * np.sqrt(res.vcomp["sigma2_e"]), (len(units), 1)), axis=1
    ).T
    total, weights = 0, units[weights].to_numpy() if weights else 1
    for part in np.array_split(np.arange(len(effects)), 50):
        y = inverse(centres(units) + effects[part, None] + draws[part])
        total += indicators(np.where(units["sampled"], units["y"], y), weights).sum(axis=1)
    return total / len(effects)


def differences(sizes, n_values, weights=None, error_sd=0.6, earnings=False, **options):
    """Return exact less simulated for each area; NaN where the package simulates."""
    everyone = population(sizes, error_sd, earnings)
    survey = everyone[everyone["sampled"]]
    res = sae.ebp("y ~ x | area", survey, **options).fit()
    found = res.get_prediction(census=everyone, indicators=INDICATORS, pop_weights=weights, n_mc=2)
    exact = found.estimate.where(found.mc_error == 0).iloc[: len(sizes)]
    for area, size in enumerate(sizes):
        units = everyone[everyone["area"] == area]
        long = simulated(res, survey, units, weights, n_values // size, **options)
        exact.loc[area] = (exact.loc[area] - long) / np.append(1, long[1:])
    return exact.set_axis(sizes)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--values", type=int, default=20_000_000, help="drawn for each area")
    args = parser.parse_args()
    warnings.simplefilter("ignore", sae.SAEWarning)
    row("model", "units", "Gini", "median", "q10", "q90", "quintile share")
    print("|---|--:|--:|--:|--:|--:|--:|")
    for name, options in CASES.items():
        for size, *gaps in differences(SIZES, args.values, **options).itertuples():
            row(name, f"{size:,}", *("–" if np.isnan(g) else f"{1e4 * g:.1f}" for g in gaps))


if __name__ == "__main__":
    main()
