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
# # Positive data, and estimates that add up
#
# A monthly household survey gives the mean spending on education in 47 cities. Spending is
# positive and skewed, and with a few dozen households a city the means are noisy. A large survey
# of two years before is a good covariate. The published figures must average to the national one.
#
# **The data are simulated**, after a study of Japan's prefectural capitals by Ghosh, Kubokawa and
# Kawakubo (2015). So we know the true means, and can mark our work.

# %%
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import saeformula as sae

rng = np.random.default_rng(4)
earlier = np.exp(rng.normal(2.3, 0.45, 47))
truth = earlier * np.exp(rng.normal(0, 0.25, 47))
households = rng.integers(15, 100, 47)
cv = 2.2 / np.sqrt(households)
cities = pd.DataFrame(
    {
        "city": [f"city {k + 1}" for k in range(47)],
        "spending": truth * rng.gamma(1 / cv**2, cv**2),  # unbiased, in 1,000 yen
        "cv": cv,
        "households": households,
        "earlier": earlier,
    }
)
cities.describe().round(2)

# %% [markdown]
# ## A model on the log scale
#
# The sampling error grows with the mean, so we model the logarithm. Its sampling variance is about
# the squared CV. The response goes in as it is, and the estimates come back in yen.

# %%
res = sae.transformed_fh(
    "spending ~ log(earlier) | city",
    cities,
    vardir=cities["cv"] ** 2,
    vardir_scale="transformed",
    size="households",
).fit()
print(res.summary())

# %%
report = res.summary_frame().assign(truth=truth).sort_values("estimate")
rank = np.arange(len(report))
fig, ax = plt.subplots(figsize=(9, 4), layout="constrained")
ax.vlines(
    rank, report["lower"], report["upper"], color="lightsteelblue", lw=3, label="95% interval"
)
ax.plot(rank, report["estimate"], "o", ms=4, label="estimate")
ax.plot(rank, report["direct"], "x", color="grey", ms=5, label="direct")
ax.plot(rank, report["truth"], "_", color="firebrick", ms=8, mew=2, label="truth")
ax.set(xlabel="cities, by estimate", ylabel="spending (1,000 yen)", xticks=[])
ax.legend()
# %% [markdown]
# The intervals are longer upwards, as the uncertainty about a skewed quantity is.
#
# ## Meeting the national figure
#
# The national mean of the direct estimates rests on all households, so it is reliable, and it is
# already published. The model's falls short. That is no accident: the mean of a logarithm is below
# the logarithm of the mean, by about half the squared CV. Ratio benchmarking scales every city by
# one factor, which keeps the estimates positive.

# %%
benchmarked = res.benchmark("households")
estimates = pd.DataFrame(
    {
        "direct": cities["spending"].to_numpy(),
        "model": res.eblup,
        "benchmarked": benchmarked.estimate,
    }
)
estimates.apply(np.average, weights=households).round(4)

# %% [markdown]
# What does that cost? Squared error would hear only the cities that spend most. `risk()` uses the
# Kullback-Leibler loss, about (estimate − truth)²/(2·truth), under which the ratio adjustment is
# the best. It needs no truth; here we can set it beside the loss that we really had.

# %%
risks = pd.DataFrame(
    {"direct": res.risk("direct"), "model": res.risk(), "benchmarked": benchmarked.risk()}
)
losses = estimates.apply(lambda estimate: estimate - truth - truth * np.log(estimate / truth))
pd.DataFrame({"estimated risk": risks.mean(), "actual loss": losses.mean()}).round(3)

# %%
ax = risks.set_axis(households).plot(style=["x", "o", "+"], logy=True, figsize=(7, 4))
ax.set(xlabel="households in the sample", ylabel="estimated risk (1,000 yen)")
# %% [markdown]
# The model gains most where the sample is smallest, and benchmarking gives little of that back.
#
# ## When some estimates are zero or negative
#
# Now take a small item, net spending on private tuition after refunds. Its standard error is as
# large as the mean in many cities, and some direct estimates are negative. They have no logarithm.

# %%
true_tuition = 0.02 * earlier**2 * np.exp(rng.normal(0, 0.5, 47))
cities["variance"] = 150 / households
cities["tuition"] = rng.normal(true_tuition, np.sqrt(cities["variance"]))
formula = "tuition ~ log(earlier) | city"
try:
    sae.transformed_fh(formula, cities, vardir="variance")
except sae.DataError as error:
    print(error)

# %% [markdown]
# The unmatched model puts the logarithm on the true mean, and leaves the direct estimate as it is.

# %%
unmatched = sae.unmatched_fh(formula, cities, vardir="variance").fit()
linear = sae.fh(formula, cities, vardir="variance").fit()
tuition = pd.DataFrame(
    {"direct": cities["tuition"].to_numpy(), "fh": linear.eblup, "unmatched_fh": unmatched.eblup}
)
pd.DataFrame(
    {
        "negative estimates": (tuition < 0).sum(),
        "root mean squared error": np.sqrt((tuition.sub(true_tuition, axis=0) ** 2).mean()),
    }
).round(2)

# %%
fig, axes = plt.subplots(1, 3, figsize=(9, 3.3), sharex=True, sharey=True, layout="constrained")
for ax, name in zip(axes, tuition, strict=True):
    ax.axline((0, 0), slope=1, color="grey", lw=1)
    ax.axhline(0, color="firebrick", lw=0.8)
    ax.plot(true_tuition, tuition[name], "o", ms=3)
    ax.set(title=name, xlabel="truth")
axes[0].set_ylabel("estimate")
# %% [markdown]
# Its estimates are all positive, and so are their intervals, even for the cities whose direct
# estimate is lowest.

# %%
unmatched.summary_frame().nsmallest(4, "direct")[["direct", "estimate", "lower", "upper"]].round(2)
