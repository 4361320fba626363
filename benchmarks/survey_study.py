"""Do intervals hold on repeated samples, when the sampling variances are estimated?

python -m benchmarks.survey_study [samples]
"""

import sys
import warnings

import numpy as np
import pandas as pd

import saeformula as sae

SCHOOLS = sae.datasets.load("california_schools").merge(sae.datasets.load("california_districts"))
SCHOOLS["high"] = SCHOOLS["api00"] >= 700
SCHOOLS["fpc1"] = SCHOOLS["district"].nunique()
SCHOOLS["fpc2"] = SCHOOLS.groupby("district")["school"].transform("size")
COUNTIES = SCHOOLS.groupby("county")[["api00", "high", "meals", "ell"]].mean()
DESIGN = {"cluster": "district", "fpc": ["fpc1", "fpc2"]}
FORMULA = "direct ~ meals + ell"


def judge(frame, truth):
    """Return each area's hit, squared error and width."""
    truth = truth[frame.index]
    hit = truth.between(frame["lower"], frame["upper"])
    squares = (frame["estimate"] - truth) ** 2
    return pd.DataFrame({"hit": hit, "squares": squares, "width": frame["upper"] - frame["lower"]})


def two_stages(rng):
    """Draw 100 districts, and up to 10 schools in each."""
    districts = rng.choice(SCHOOLS["district"].unique(), 100, replace=False)
    drawn = SCHOOLS[SCHOOLS["district"].isin(districts)].sample(frac=1, random_state=rng)
    survey = drawn.groupby("district").head(10)

    def table(response, smooth):
        return sae.direct(f"{response} | county", survey, smooth=smooth, **DESIGN).join(COUNTIES)

    raw, smooth, shares = table("api00", False), table("api00", "all"), table("high", "all")
    line = raw.assign(vardir=sae.smooth_variances("vardir ~ log(clusters)", raw))
    fits = {
        "raw": sae.fh(FORMULA, raw, vardir="vardir").fit(),
        "log-linear": sae.fh(FORMULA, line, vardir="vardir").fit(),
        "two components": sae.fh(FORMULA, smooth, vardir="vardir").fit(),
        "two components, hb": sae.fh(FORMULA, smooth, vardir="vardir").fit("hb"),
        "share, arcsin": sae.transformed_fh(
            FORMULA, shares, transform="arcsin", size="n_eff"
        ).fit(),
    }
    for name, res in fits.items():
        truth = COUNTIES["high" if "share" in name else "api00"]
        yield name, judge(res.pred_int().assign(estimate=res.estimate), truth)
    for name, own, truth in [("direct", raw, "api00"), ("share, direct", shares, "high")]:
        reach, centre = 1.96 * own["direct_se"], own["direct"]
        frame = pd.DataFrame({"estimate": centre, "lower": centre - reach, "upper": centre + reach})
        yield name, judge(frame, COUNTIES[truth])


def few_degrees(rng):
    """Simulate 35 areas with 3 to 9 units, whose variances differ."""
    n, x = 3 + np.arange(35) % 7, rng.normal(size=35)
    variances = 4 * rng.lognormal(0, 0.5, 35) / n
    for sigma2_v in (0.25, 1.0):
        truth = pd.Series(x + rng.normal(0, sigma2_v**0.5, 35))
        table = pd.DataFrame({"x": x, "y": truth + rng.normal(0, variances**0.5)})
        estimates = variances * rng.chisquare(n - 1) / (n - 1)
        for name, df in [("taken as known", None), ("vardir_df", n - 1)]:
            res = sae.fh("y ~ x", table, vardir=estimates, vardir_df=df).fit()
            found = judge(res.pred_int().assign(estimate=res.estimate), truth)
            yield f"A = {sigma2_v}, {name}", found.set_axis(n - 1)


def report(study, samples):
    rng = np.random.default_rng(0)
    rows = pd.concat(f.assign(route=name) for _ in range(samples) for name, f in study(rng))
    rows = rows.rename_axis("group").astype({"hit": float})
    means = rows.groupby("route", sort=False).mean()
    groups = rows.groupby(["route", "group"])["hit"].agg(["mean", "size"])
    worst = groups[groups["size"] >= samples / 4]["mean"].groupby("route").min()
    table = {
        "coverage %": 100 * means["hit"],
        "worst group %": 100 * worst[means.index],
        "root MSE": means["squares"] ** 0.5,
        "width": means["width"],
    }
    print(f"{study.__doc__}\n{pd.DataFrame(table).round(3)}\n")


if __name__ == "__main__":
    warnings.simplefilter("ignore", sae.SAEWarning)
    for study in (two_stages, few_degrees):
        report(study, int(sys.argv[1]) if sys.argv[1:] else 200)
