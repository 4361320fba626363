# ---
# jupyter:
#   jupytext:
#     text_representation:
#       extension: .py
#       format_name: percent
#   kernelspec:
#     display_name: Python 3
#     language: python
#     name: python3
# ---

# %% [markdown]
# # From a clustered survey to a benchmarked map
#
# This survey drew 110 California school districts from eight strata, and then up to six schools in
# each. We want every county's mean performance index. These are real data, and the index is known
# for all 6,194 schools, so we can check the result.
#
# ## The whole analysis

# %%
import matplotlib.pyplot as plt
import pandas as pd

import saeformula as sae

survey, schools = sae.datasets.load("api_multistage"), sae.datasets.load("california_schools")
design = {"weights": "weight", "strata": "stratum", "cluster": "district", "fpc": ["fpc1", "fpc2"]}
sizes = schools.groupby("county").size()

areas = sae.direct("api00 | county", survey, popsize=sizes, smooth="all", **design)
areas = areas.join(schools.groupby("county")[["meals", "col.grad"]].mean())
res = sae.fh("direct ~ meals + col.grad | county", areas, vardir="vardir", size="n").fit()
state = sae.direct("api00 | state", survey.assign(state="California"), **design)
published = res.benchmark(sizes, state["direct"].item())
published.plot_map(sae.datasets.load("california_counties"))
plt.show()
table = published.summary_frame(rng=0)
table.head(8)

# %% [markdown]
# `popsize` gives the unsampled counties a row, and the benchmark makes the counties average to the
# survey's own figure for the state. Alpine has no school, so it has no estimate.
#
# ## Why smooth the variances?
#
# `direct_se` is the design's own standard error, as R's survey gives it. A county inside one
# district has nearly none, and one with two or three may have far too little. `vardir` comes from
# the variation between and within districts over the whole sample.

# %%
sampled = areas.query("n > 0").assign(smoothed_se=lambda t: t["vardir"] ** 0.5)
sampled.sort_values("direct_se")[["n", "clusters", "flag", "direct_se", "smoothed_se"]][::4]

# %% [markdown]
# ## Was it right?
#
# For comparison, we also give the model the design's own variances, where there are any. It warns
# of those that cannot be right.

# %%
truth = schools.groupby("county")["api00"].mean()
raw = areas.assign(
    vardir=areas["direct_se"] ** 2, direct=areas["direct"].where(areas["flag"] == "")
)
unsmoothed = sae.fh("direct ~ meals + col.grad | county", raw, vardir="vardir").fit()
reach = 1.96 * areas["direct_se"]
routes = {
    "direct": areas.assign(
        estimate=areas["direct"], lower=areas["direct"] - reach, upper=areas["direct"] + reach
    ),
    "raw variances": unsmoothed.summary_frame(),
    "smoothed, benchmarked": table,
}
scores = {}
for name, route in routes.items():
    rows, true = route.loc[sampled.index], truth[sampled.index]
    scores[name] = {
        "root mean squared error": ((rows["estimate"] - true) ** 2).mean() ** 0.5,
        "intervals that hold, %": 100 * true.between(rows["lower"], rows["upper"]).mean(),
    }
pd.DataFrame(scores).T.round(1)

# %% [markdown]
# That is one sample. The manual's page on direct estimates has the figures over repeated samples.
#
# ## A proportion
#
# The share of schools with an index of 700 or more is often 0 or 1 in a small sample. The arcsine
# model needs only each county's effective sample size, which `direct` supplies.

# %%
shares = sae.direct("I(api00 >= 700) | county", survey, popsize=sizes, smooth="all", **design)
shares = shares.join(areas[["meals", "col.grad"]])
formula = "direct ~ meals + col.grad | county"
high = sae.transformed_fh(formula, shares, transform="arcsin", size="n_eff").fit().summary_frame()
high["truth"] = (schools["api00"] >= 700).groupby(schools["county"]).mean()
high.head(8)
