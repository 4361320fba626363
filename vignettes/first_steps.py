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
# # First steps: 57 county means from 200 schools
#
# We want each California county's mean school performance index, but the survey has only 200 of
# the 6,194 schools. These are real data, and the index is in fact known for every school, so at
# the end we can see how close we came.

# %%
import matplotlib.pyplot as plt

import saeformula as sae

schools = sae.datasets.load("california_schools")
survey = schools[schools["srs"] == 1]
survey["county"].value_counts().describe().round(1)

# %% [markdown]
# Only 38 counties were sampled, half of them with three schools or fewer. But the share of pupils
# with subsidised meals, the share learning English and the parents' education are on record for
# every school. A nested error model uses them, and lets each county depart from the regression.

# %%
res = sae.ner("api00 ~ meals + ell + col.grad | county", survey).fit()
print(res.summary())

# %% [markdown]
# Counties differ by about 26 points (the root of `sigma2_v`) beyond what the covariates explain,
# and schools within a county by about 72. The census supplies each county's covariate means and
# size, for the 19 unsampled counties too.

# %%
counties = res.get_prediction(census=schools)
table = counties.summary_frame()
table.head(8)

# %% [markdown]
# ## Was it right?

# %%
table["truth"] = schools.groupby("county")["api00"].mean()
sampled = table[table["sampled"]]
errors = sampled[["direct", "estimate"]].sub(sampled["truth"], axis=0)
print("Root mean squared error:", (errors**2).mean().pow(0.5).round(1).to_dict())
print(
    "Intervals that hold the truth:", table["truth"].between(table["lower"], table["upper"]).sum()
)

# %%
ordered = table.sort_values("estimate").reset_index()
figure, ax = plt.subplots(figsize=(9, 4), layout="constrained")
ax.vlines(ordered.index, ordered["lower"], ordered["upper"], color="#9ecae1", linewidth=4)
ax.plot(ordered["direct"], "x", color="#d95f02", label="survey alone")
ax.plot(ordered["estimate"], "o", color="#08519c", markersize=4, label="model, with 95% interval")
ax.plot(ordered["truth"], "_", color="black", markersize=8, label="truth")
ax.set(xlabel="57 counties, ordered by estimate", ylabel="mean performance index", xticks=[])
ax.spines[["top", "right"]].set_visible(False)
ax.legend(frameon=False, loc="lower right")
plt.show()

# %% [markdown]
# The model cuts the error to a quarter. The intervals are widest where nothing was sampled.
#
# ## Checking the model
#
# In real work there is no truth to compare with. Look at the residuals instead, and see whether
# the bootstrap agrees with the analytic MSE.

# %%
print(res.diagnostics())

# %%
(counties.mse("bootstrap", rng=1) / counties.mse()).describe().round(2)
