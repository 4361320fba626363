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
# # From a household survey to a poverty map
#
# A ministry wants the poverty rate of each of its 80 districts. Its survey asked some 1,000
# households about income, and missed a number of districts altogether. Its census covers all 40,000
# households, but did not ask about income. Both recorded schooling, household size and whether the
# household is urban.
#
# The country is **simulated**, so that at the end we can compare our map with the truth.

# %%
import geopandas
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import shapely

import saeformula as sae

rng = np.random.default_rng(3)
coast = shapely.Polygon([(0, 1), (3, 0), (9, 0.5), (10, 3), (8, 6.5), (4, 7), (1, 5)])
towns = shapely.points(rng.uniform(0, [10, 7], (300, 2)))
towns = towns[shapely.contains(coast, towns)][:80]
cells = shapely.get_parts(shapely.voronoi_polygons(shapely.multipoints(towns), extend_to=coast))
shapes = geopandas.GeoDataFrame(
    {"district": range(80)}, geometry=shapely.intersection(cells, coast)
)
east = shapes.centroid.x.to_numpy() / 10

district = rng.integers(80, size=40_000)
urban = rng.random(40_000) < 0.1 + 0.6 * east[district]
census = pd.DataFrame(
    {
        "district": district,
        "province": np.array(["West", "Centre", "East"])[(3 * east[district]).astype(int)],
        "urban": urban.astype(int),
        "schooling": rng.binomial(14, 0.25 + 0.3 * east[district] + 0.1 * urban),
        "persons": 1 + rng.poisson(2.8 - urban),
    }
)
level = 6.3 + 0.07 * census["schooling"] + 0.2 * urban - 0.15 * np.log(census["persons"])
income = rng.lognormal(level + rng.normal(0, 0.13, 80)[district], 0.4) - 200

chance = 0.03 * (rng.random(80) < 0.85)[district] * np.where(urban, 1.2, 0.8)
survey = census.assign(income=income, weight=1 / np.maximum(chance, 1e-9))
survey = survey[rng.random(40_000) < chance]
survey.groupby("district").size().describe().round(1)

# %% [markdown]
# ## Choose the scale
#
# A poverty rate depends on the lower tail of income, so the model's errors must be normal on the
# scale on which we fit it. A few incomes are negative, so the logarithm needs a shift. One that is
# just large enough overcorrects the skewness. We let the data choose it instead, and compare by
# AIC, which counts the Jacobian.

# %%
formula = "income ~ schooling + urban + log(persons) | district"
scales = {
    "none": {"transform": "none"},
    "log(y + 20)": {"shift": 20},
    "log(y + c)": {"shift": "ml"},
}
fits = {name: sae.ebp(formula, survey, weights="weight", **s).fit() for name, s in scales.items()}

fig, axes = plt.subplots(1, 3, figsize=(11, 3.4), layout="constrained")
for ax, (name, fit) in zip(axes, fits.items(), strict=True):
    fit.plot("qq", ax=ax).set_title(f"{name}: AIC {fit.aic:,.0f}", pad=22)

# %%
res = fits["log(y + c)"]
print(res.summary())

# %% [markdown]
# ## Estimate the districts
#
# The line is 60% of the national median. We count persons, not households, so each household is
# weighted by its size. The headcount and the gap are exact expectations; only their MSE is
# simulated, and it includes the error of the line and of the shift.

# %%
poverty = res.get_prediction(
    census=census, indicators=["headcount", "poverty_gap"], threshold="60%", pop_weights="persons"
)
report = poverty.summary_frame(interval="mse", n_boot=100, rng=1)
rates = report.xs("headcount", level="indicator")
print(f"Poverty line: {poverty.threshold:.0f}")
rates.sort_values("estimate", ascending=False).head(8).round(3)

# %% [markdown]
# These intervals are estimate ± 1.96 standard errors, from 100 replicates to keep this page quick.
# For publication use the defaults: 1,000 replicates, and bootstrap intervals that follow the
# skewness of a rate.
#
# ## Draw the map
#
# The direct estimates jump about and leave holes. The model's map follows the truth, which in
# practice we would never see, but is smoother: shrinkage pulls in the extremes.

# %%
poor = census["persons"] * (income < poverty.threshold)
truth = poor.groupby(district).sum() / census.groupby("district")["persons"].sum()

fig, axes = plt.subplots(1, 3, figsize=(12, 3.2), layout="constrained")
style = {"cmap": "YlOrRd", "vmin": 0, "vmax": 0.7, "legend": False}
poverty.plot_map(shapes, "direct", column="headcount", ax=axes[0], style=style)
poverty.plot_map(shapes, column="headcount", ax=axes[1], style=style)
shapes.assign(truth=truth).plot("truth", ax=axes[2], edgecolor="white", linewidth=0.4, **style)
for ax, title in zip(axes, ["Survey alone", "Survey and census", "Truth"], strict=True):
    ax.set_title(title)
    ax.set_axis_off()
fig.colorbar(axes[2].collections[0], ax=axes, label="Share of persons below the line")

# %%
errors = rates[["direct", "estimate"]].sub(truth, axis=0) ** 2
errors["estimate, as the bootstrap expects"] = rates["mse"]
np.sqrt(errors.groupby(rates["sampled"]).mean()).round(3)

# %% [markdown]
# These are root mean squared errors. In the sampled districts the model more than halves the error
# of the direct estimate. The unsampled ones rest on their covariates alone, and their MSE says so.
#
# ## Inequality, for provinces
#
# A province's Gini is not the mean of its districts', so we ask for provinces directly. Gini and
# median are simulated; `mc_error` shows that 100 draws are plenty.

# %%
provinces = res.get_prediction(
    census=census,
    indicators=["headcount", "median", "gini"],
    pop_weights="persons",
    by="province",
    n_mc=100,
    rng=1,
)
provinces.estimate.join(provinces.mc_error[["median", "gini"]].add_suffix(" mc_error")).round(4)
