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
# # From a survey to a poverty map, on real earnings
#
# We want each US state's share of workers with low earnings. A survey asked 2,000 workers what they
# earn. A census has the education and experience of all 29,501, but not their earnings.
#
# The workers are real, from the census of 2000, and we draw the survey from them. So we know the
# truth, which in practice we would never see, and can check the map against it.

# %%
import warnings

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import saeformula as sae

workers = sae.datasets.load("us_workers_2000")
workers["state_size"] = workers.groupby("state")["state"].transform("size")
survey = workers.sample(2000, random_state=0)
census = workers.drop(columns="weekly_income")

line = 0.6 * workers["weekly_income"].median()
truth = (workers["weekly_income"] < line).groupby(workers["state"]).mean()
survey.groupby("state").size().describe().round(1)

# %% [markdown]
# ## Fit the usual model
#
# The usual model takes the log of earnings to be normal. Besides each worker's education and
# experience we give it the state's size. Small states have both small samples and lower earnings,
# and a model that is not told so pulls them towards the large ones.
#
# The covariates must mean the same in both tables. Here they do: no `z` is far from zero.

# %%
formula = "weekly_income ~ educ + exper + I(exper**2) + log(state_size) | state"
lognormal = sae.ebp(formula, survey).fit()
lognormal.compare_covariates(census).round(2)

# %% [markdown]
# ## The model warns
#
# Before it returns a poverty rate, the model predicts the survey's own workers, whose rate we know.

# %%
with warnings.catch_warnings(record=True, action="always") as caught:
    biased = lognormal.get_prediction(census=census, indicators="headcount", threshold=line)
print(caught[0].message)

# %% [markdown]
# The residuals show why. Their tails are long, and the normal curve that has their variance is too
# wide in the middle, where the line cuts it.

# %%
lognormal.plot("qq")

# %% [markdown]
# ## The remedy
#
# With `errors="empirical"` the coefficients are the same, but the predictions use the residuals'
# own distribution. There is no warning now.

# %%
res = sae.ebp(formula, survey, errors="empirical").fit()
poverty = res.get_prediction(census=census, indicators="headcount", threshold=line)
rates = poverty.summary_frame(n_boot=200, rng=1).xs("headcount", level="indicator")
rates.sort_values("estimate", ascending=False).head(8).round(3)

# %% [markdown]
# The intervals come from 200 replicates, to keep this page quick. For publication use the default
# of 1,000.
#
# ## Against the truth

# %%
estimates = pd.DataFrame(
    {
        "Survey alone": rates["direct"],
        "Normal errors": biased.estimate["headcount"],
        "Empirical errors": rates["estimate"],
    }
)
fig, axes = plt.subplots(1, 3, figsize=(11, 3.6), sharey=True, layout="constrained")
for ax, name in zip(axes, estimates, strict=True):
    ax.axline((0.2, 0.2), slope=1, color="grey", linewidth=1)
    ax.scatter(truth, estimates[name], s=14)
    ax.set(title=name, xlabel="True share below the line")
axes[0].set_ylabel("Estimate")

# %%
errors = 100 * estimates.sub(truth, axis=0).dropna()
covered = truth.between(rates["lower"], rates["upper"])
print(f"The 95% intervals hold the truth in {covered.sum()} of {len(covered)} states.")
pd.DataFrame({"bias": errors.mean(), "root MSE": np.sqrt((errors**2).mean())}).round(1)

# %% [markdown]
# These are percentage points, in one sample. The manual's page on `ebp`
# has the averages over many.
#
# ## Several lines, and inequality
#
# One pass over the census serves any number of lines. The median and the Gini need no simulation
# either, except in the smallest states; `mc_error` is 0 wherever there was none.

# %%
more = res.get_prediction(
    census=census,
    indicators=["headcount", "median", "gini"],
    threshold={"low": "60%", "very low": "40%"},
    rng=1,
)
more.estimate.join(more.mc_error["gini"].rename("gini mc_error")).head(8).round(4)
