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
# # Land prices by station: unequal variances and the right scale
#
# We want the typical price of residential land around each of 52 railway stations, from 1 to 11
# surveyed plots a station. Plots are much alike at some stations and very mixed at others, and the
# error that we publish should say so.
#
# **The data are simulated**, from the estimates that Kubokawa, Sugasawa, Ghosh and Chaudhuri
# (2016) report for the Keikyu line. `FAR` (floor-area ratio), `time` (to the city) and `dist` (to
# the station) are logarithms already.

# %%
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import saeformula as sae

plots = sae.datasets.load("land_price")
plots.head()

# %% [markdown]
# ## Which scale?
#
# Prices are skewed. A Box-Cox model lets the data choose the power: 1 is the price itself and 0
# its logarithm. We estimate it in both ways, and compare some fixed powers by AIC.

# %%
terms = "FAR + time + dist | station"
powers = {
    str(power): sae.boxcox(f"price ~ {terms}", plots, power=power).fit("ml")
    for power in ("skewness", "ml", 0, 0.5, 1)
}
pd.DataFrame({name: {"power": fit.power, "aic": fit.aic} for name, fit in powers.items()}).round(2)

# %% [markdown]
# The raw price is far the worst. Zero skewness points to the logarithm, but ML goes well past it,
# to −0.47. Such a gap is a warning: ML also asks the power to make the variance constant, and a
# few wild stations can pull it. We keep the logarithm, and model the variances instead.
#
# ## One variance, or one for each station?
#
# The nested error model gives all stations one error variance. Here are its residuals, with the
# stations in order of their spread.

# %%
formula = f"log_price ~ {terms}"
equal = sae.ner(formula, plots).fit("ml")
spread = equal.resid.abs().groupby(plots["station"]).mean()

fig, ax = plt.subplots(figsize=(8, 3), layout="constrained")
ax.axhline(0, color="0.8")
ax.plot(plots["station"].map(spread.rank()), equal.resid, ".")
ax.set(xlabel="station, by mean absolute residual", ylabel="residual of log price")
plt.show()

# %% [markdown]
# Sorting would make a funnel even out of equal variances, so we test. `rhner` draws each station's
# variance from an inverse gamma distribution, and the test compares it with the fit above.

# %%
res = sae.rhner(formula, plots).fit()
print(res.test_equal_variances(n_boot=499, rng=1))
print(res.summary())

# %% [markdown]
# No bootstrap sample came near the observed statistic. Each station is a multivariate t on `tau1`
# degrees of freedom, so this is a heavy tail. Moved to the price scale by the Jacobian, the AIC is
# far below that of any power above:

# %%
round(float(res.aic + 2 * plots["log_price"].sum()), 2)

# %% [markdown]
# Wild stations now count for less in the regression, and the standard errors fall by about a
# third. That is a gain on average over samples; in this one, `ner` happens to land nearer the
# truth for three of the four coefficients.

# %%
pd.DataFrame(
    {
        "simulated from": [5.69, 0.11, -0.63, -0.08],
        "ner": equal.params,
        "ner se": equal.bse,
        "rhner": res.params,
        "rhner se": res.bse,
    }
).round(3)

# %% [markdown]
# ## Each station's own error
#
# The ordinary MSE averages over every variance that a station might have had, so it depends on
# little but the number of plots. With `tau1` this near 2 that average is also hard to estimate. So
# this model's tables show the *conditional* MSE: how far off we are, given the plots that we saw.

# %%
table = res.summary_frame(rng=1)

fig, ax = plt.subplots(figsize=(6, 3.5), layout="constrained")
ax.plot(table["n"], table["se"], "o", alpha=0.6, label="rhner, conditional")
ax.plot(table["n"], np.sqrt(equal.mse()), "k_", markersize=14, label="ner")
ax.set(xlabel="plots at the station", ylabel="root MSE of log price", ylim=(0, None))
ax.legend()
plt.show()

# %% [markdown]
# One variance overstates the error at most stations, and badly understates it at a few. For the
# calmest and the wildest station we check the plug-in formula against the bias-corrected
# bootstrap, which refits the model 1,000 times with that station's plots held fixed.

# %%
extremes = [res.area_variances.idxmin(), res.area_variances.idxmax()]
pd.DataFrame(
    {
        "plots": table["n"][extremes],
        "sd of plots": np.sqrt(res.area_variances[extremes]),
        "root cmse, analytic": table["se"][extremes],
        "root cmse, bootstrap": np.sqrt(res.cmse("bootstrap-bc", areas=extremes, rng=1)),
    }
).round(3)

# %% [markdown]
# ## The table to publish
#
# An interval for the mean log price, exponentiated, is an interval for the geometric mean price.
# The Box-Cox fit at power 0 gives the same target on the price scale directly, but with one
# variance for all stations. Its estimates are close to ours, and its intervals are about as wide
# at the calmest station as at the wildest.

# %%
prices = np.exp(table[["direct", "estimate", "lower", "upper"]])
box_cox = powers["0"].summary_frame(n_boot=200, rng=1)[prices.columns[1:]]
pd.concat({"rhner": prices, "boxcox": box_cox}, axis=1).loc[extremes].round(1)

# %%
fig, ax = plt.subplots(figsize=(8, 3.5), layout="constrained")
place = np.arange(1, len(prices) + 1)
ax.vlines(place, prices["lower"], prices["upper"], label="95% interval")
ax.plot(place, prices["estimate"], "o", markersize=3, label="estimate")
ax.plot(place, prices["direct"], "x", color="C1", markersize=4, label="the station's plots alone")
ax.set(xlabel="station, from the city outward", ylabel="geometric mean price", ylim=(0, None))
ax.legend()
plt.show()

# %% [markdown]
# These are prices of land like the surveyed plots. For all the land around a station, pass its
# covariates to `res.get_prediction(census=...)`.
