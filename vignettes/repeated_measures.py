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
# # Repeated measures: five waves of one survey
#
# A rotating survey keeps most of its households from one year to the next, so an area whose sample
# ran high last year probably runs high again. A model that knows this can take that error out of
# this year's estimate.
#
# The data here are **simulated**, so that we can score the answers: 60 areas over five years, with
# sampling errors of lag-one correlation 0.8, and a tenth of the direct estimates lost.

# %%
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import saeformula as sae

rng = np.random.default_rng(0)
years = np.arange(2020, 2025)
survey = pd.DataFrame({"area": np.arange(60).repeat(5), "year": np.tile(years, 60)})
survey["n"] = rng.integers(5, 30, 60).repeat(5)
survey["var"] = 36 / survey["n"]
survey["jobs"] = rng.normal(0, 1, 60).repeat(5) + rng.normal(0, 0.3, 300)
survey["truth"] = 30 + 0.5 * (survey["year"] - 2020) + 2 * survey["jobs"] + rng.normal(0, 1, 300)
errors = rng.multivariate_normal(np.zeros(5), 0.8 ** np.abs(years[:, None] - years), 60).ravel()
survey["income"] = (survey["truth"] + np.sqrt(survey["var"]) * errors).mask(rng.random(300) < 0.1)
survey.head(6).round(2)

# %% [markdown]
# ## Choosing the structure
#
# An area may have a new effect every year or one for all years, and the correlation of the errors
# may fade with the lag or not. Fit all four. The choice of effects matters most: independent
# effects put every lasting difference between areas down to sampling error.

# %%
formula = "income ~ jobs + C(year) | area"
fits = {
    (effects, errors): sae.longitudinal_fh(
        formula, survey, vardir="var", time="year", size="n", effects=effects, errors=errors
    ).fit()
    for effects in ("independent", "constant")
    for errors in ("ar1", "exchangeable")
}
pd.DataFrame({key: {**fit.vcomp, "aic": fit.aic} for key, fit in fits.items()}).T.round(2)

# %% [markdown]
# AIC picks the structure that made the data, whose parameters were 1 and 0.8.

# %%
res = min(fits.values(), key=lambda fit: fit.aic)
print(res.summary())

# %% [markdown]
# ## What the other years add
#
# Compare with a Fay-Herriot model fitted to each year on its own, where there is a direct estimate.

# %%
table = res.summary_frame()
table["truth"] = survey.set_index(["area", "year"])["truth"]
table["each year alone"] = pd.concat(
    {
        year: sae.fh("income ~ jobs | area", wave, vardir="var").fit("reml-yl").eblup
        for year, wave in survey.groupby("year")
    }
).swaplevel()
sampled = table[table["sampled"]]
misses = sampled[["direct", "each year alone", "estimate"]].sub(sampled["truth"], axis=0)
print("Root mean squared error:", (misses**2).mean().pow(0.5).round(2).to_dict())
print("Root of the mean estimated MSE:", round(sampled["mse"].mean() ** 0.5, 2))
print("Coverage:", table["truth"].between(table["lower"], table["upper"]).mean().round(3))

# %% [markdown]
# These are the three areas whose samples strayed furthest. The model keeps their movements from
# year to year, which the survey measures well, and distrusts their level.

# %%
strays = misses["direct"].groupby("area").mean().abs().nlargest(3).index
figure, axes = plt.subplots(1, 3, figsize=(10, 3.5), sharey=True, layout="constrained")
for ax, area in zip(axes, strays, strict=True):
    one = table.loc[area]
    ax.fill_between(one.index, one["lower"], one["upper"], color="#deebf7")
    ax.plot(one["direct"], "x:", color="#d95f02", label="survey alone")
    ax.plot(one["estimate"], "o-", color="#08519c", label="model, with 95% interval")
    ax.plot(one["truth"], "_", color="black", markersize=12, label="truth")
    ax.set(title=f"area {area}, n = {one['n'].max()}", xticks=years)
    ax.spines[["top", "right"]].set_visible(False)
axes[0].set_ylabel("mean income")
figure.legend(*ax.get_legend_handles_labels(), loc="outside lower center", ncols=3, frameon=False)
plt.show()

# %% [markdown]
# ## Five-year averages
#
# The errors of an area's five estimates are correlated, so their MSEs cannot simply be added.
# `average=True` counts the covariances, and fills in the years that were lost.

# %%
averages = res.get_prediction(average=True).summary_frame()
averages["as if independent"] = table["mse"].groupby("area").sum() / 5**2
actual = (averages["estimate"] - table["truth"].groupby("area").mean()) ** 2
print(averages.assign(actual=actual)[["mse", "as if independent", "actual"]].mean().round(3))
averages.head().round(2)
