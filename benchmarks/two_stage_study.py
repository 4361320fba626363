"""Sample California's school districts, then schools, and estimate each county's mean score.

    python -m benchmarks.two_stage_study [--samples 200]

Each sample has 100 districts and up to 10 schools in each. The truth is known from all schools.
"""

import argparse
import warnings

import numpy as np
import pandas as pd

import saeformula as sae

MODELS = {
    "county": ("county", "reml"),
    "county/district": ("county/district", "reml"),
    "county/district, hb": ("county/district", "hb"),
}


def study(n_samples):
    schools = sae.datasets.load("california_schools").merge(
        sae.datasets.load("california_districts")
    )
    truth, rng, rows = schools.groupby("county")["api00"].mean(), np.random.default_rng(2026), []
    for _ in range(n_samples):
        chosen = schools["district"].isin(
            rng.choice(schools["district"].unique(), 100, replace=False)
        )
        sample = schools[chosen].sample(frac=1, random_state=rng).groupby("district").head(10)
        for name, (terms, method) in MODELS.items():
            res = sae.ner(f"api00 ~ meals + ell | {terms}", sample).fit(method)
            found = (
                res.get_prediction(census=schools).summary_frame().assign(truth=truth, model=name)
            )
            rows.append(found)
    found = pd.concat(rows).eval("error = (estimate - truth) ** 2")
    found["covered"] = 100.0 * found["truth"].between(found["lower"] - 1e-9, found["upper"] + 1e-9)
    sampled = found[found["sampled"]].groupby("model", sort=False)
    return pd.DataFrame(
        {
            "coverage, sampled counties": sampled["covered"].mean(),
            "root MSE there": np.sqrt(sampled["error"].mean()),
            "coverage, all counties": found.groupby("model")["covered"].mean(),
            "worst county": found.groupby(["model", "county"])["covered"]
            .mean()
            .groupby("model")
            .min(),
        }
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--samples", type=int, default=200)
    warnings.simplefilter("ignore", sae.SAEWarning)
    print(study(parser.parse_args().samples).round(1).to_string())
