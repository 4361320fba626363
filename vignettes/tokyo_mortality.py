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
# # A mortality map of Tokyo
#
# Where did people of working age die more often than expected? These are real data: deaths at ages
# 25-64 in 262 municipalities around Tokyo in 1990 (Nakaya, Fotheringham, Brunsdon and Charlton
# 2005). The standardised mortality ratio (SMR) is deaths over expected deaths.

# %%
import warnings

import matplotlib.pyplot as plt
import pandas as pd

import saeformula as sae

tokyo = sae.datasets.load("tokyo_mortality").set_index("area")
tokyo["smr"] = tokyo["deaths"] / tokyo["expected"]
tokyo.nlargest(5, "smr")[["deaths", "expected", "smr"]].round(2)

# %% [markdown]
# The highest ratios belong to small places, where a few deaths move the ratio far. A Poisson-gamma
# model pulls each ratio towards a regression on the share of professional workers and the
# unemployment rate, and pulls harder the fewer deaths were expected.

# %%
formula = "deaths ~ professional + unemployed"
overall = sae.conjugate(formula, tokyo, size="expected").fit()
print(overall.summary())

# %% [markdown]
# The regression counts for as much as 168 expected deaths (`nu`). But need one regression hold
# across the whole region? `gweb` fits it again around every municipality, and chooses how far to
# look by cross-validation. In some neighbourhoods the regression explains all the variation, which
# is a valid fit; we silence the warning that says so.

# %%
warnings.simplefilter("ignore", sae.BoundaryWarning)
local = sae.gweb(formula, tokyo, size="expected", coords=["x", "y"]).fit()
print(f"Bandwidth: {local.bandwidth / 1000:.0f} km")
print(f"AIC: {overall.aic:.1f} for one regression, {local.aic:.1f} for local ones")
local.neighborhoods.groupby("fit")["neighbors"].describe()[["count", "min", "50%", "max"]]


# %%
def dot_map(ax, values, title, low, high):
    """Draw each municipality as a dot whose area grows with its expected deaths."""
    east, north, sizes = tokyo["x"] / 1000, tokyo["y"] / 1000, 2.5 * tokyo["expected"] ** 0.5
    style = {"cmap": "RdBu_r", "edgecolors": "grey", "linewidths": 0.3}
    dots = ax.scatter(east, north, sizes, values, vmin=low, vmax=high, **style)
    ax.set(title=title, aspect="equal", xticks=[], yticks=[])
    plt.colorbar(dots, ax=ax, shrink=0.7)


figure, (left, right) = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
curve = local.bandwidth_curve
left.semilogx(curve.index / 1000, curve, marker="o")
left.set_xticks([20, 50, 100, 200, 500], ["20", "50", "100", "200", "500"])
left.minorticks_off()
left.axvline(local.bandwidth / 1000, color="grey", linestyle="--")
left.set(xlabel="bandwidth (km)", ylabel=curve.name, title="Cross-validation")
dot_map(right, local.local_params["unemployed"], "Local coefficient of unemployment", -0.3, 0.3)

# %% [markdown]
# Both cross-validation and AIC prefer local fits, and the link with unemployment is not the same
# everywhere. For a map that guides action, the third panel is the useful one: the probability that
# the true ratio is above 1, which weighs an estimate against its uncertainty.

# %%
above = local.prob_exceeds(1.0)
figure, axes = plt.subplots(1, 3, figsize=(13, 4), layout="constrained")
dot_map(axes[0], tokyo["smr"], "Observed SMR", 0.5, 1.5)
dot_map(axes[1], local.eblup, "Estimated SMR", 0.5, 1.5)
dot_map(axes[2], above, "Probability that the SMR exceeds 1", 0, 1)

# %% [markdown]
# The table for the report lists the municipalities whose excess is most certain. It comes from 50
# bootstrap replicates to keep this page quick; use 1,000 for publication. Where a local `nu` is
# very large the bias correction of the MSE is floored, and a warning counts those areas.

# %%
report = local.summary_frame(n_boot=50, rng=1).assign(above_one=above)
columns = ["n", "direct", "estimate", "se", "lower", "upper", "above_one"]
report.nlargest(8, "above_one")[columns].round(3)

# %% [markdown]
# Last, does the list depend on the model? Here are the municipalities that each one flags with a
# probability over 0.95, beside a Poisson regression with a normal area effect.

# %%
lognormal = sae.glmm(formula, tokyo, size="expected").fit()
fits = {"conjugate": overall, "glmm": lognormal, "gweb": local}
flagged = pd.DataFrame({name: fit.prob_exceeds(1.0) > 0.95 for name, fit in fits.items()})
flagged.value_counts().rename("municipalities").reset_index()
