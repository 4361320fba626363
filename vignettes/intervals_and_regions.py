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
# # Intervals and regions that keep their promise
#
# The textbook interval, estimate ± 1.96·√g1, treats the fitted parameters as known. With a few
# dozen areas they are not, and the interval is too short. This vignette measures the shortfall,
# repairs it, and then does the same for two responses at once.
#
# ## One response
#
# We use the real milk survey: mean spending on fresh milk in 43 areas of the United States.

# %%
import warnings

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import saeformula as sae

milk = sae.datasets.load("milk").assign(var=lambda table: table["SD"] ** 2)
formula = "yi ~ as.factor(MajorArea) | SmallArea"
res = sae.fh(formula, milk, vardir="var").fit()
methods = ["naive", "mse", "corrected", "direct"]
pd.concat({method: res.pred_int(method=method) for method in methods}, axis=1).head().round(3)

# %% [markdown]
# `mse` widens the naive interval by the error of the fitted parameters. `corrected`, the default,
# also allows for the interval's own length being an estimate. Which of them covers 95%? We
# **simulate** 200 surveys from the fitted model, where the truth is known, and fit each afresh.

# %%
rng = np.random.default_rng(0)
regression = res.eblup.to_numpy() - res.random_effects.to_numpy()
trials = []
with warnings.catch_warnings():
    warnings.simplefilter("ignore", sae.BoundaryWarning)  # A few fits find no area variance.
    for _ in range(200):
        truth = rng.normal(regression, np.sqrt(res.vcomp["sigma2_v"]))
        survey = rng.normal(truth, milk["SD"])
        refit = sae.FayHerriot(survey, res.model.exog, vardir=milk["var"].to_numpy()).fit()
        for method in methods:
            lower, upper = refit.pred_int(method=method).to_numpy().T
            covered = (lower <= truth) & (truth <= upper)
            trials.append((method, covered.mean(), (upper - lower).mean()))
trials = pd.DataFrame(trials, columns=["method", "coverage", "length"])
trials.groupby("method", sort=False).mean().round(3)

# %% [markdown]
# The naive interval misses nearly 9% of the time, not 5%. The corrected one reaches its level, and
# is still much shorter than the interval from the survey alone.
#
# ## Two responses
#
# Now real sudden infant death rates in North Carolina's 100 counties, in 1974-78 and 1979-84. On
# the Freeman-Tukey scale, about twice the root of the rate per 1,000, the sampling variance is
# known. The periods have different births, so their sampling errors are uncorrelated.

# %%
counties = sae.datasets.load("nc_sids").set_index("county")
for period in ("74", "79"):
    thousands, deaths = counties[f"births{period}"] / 1000, counties[f"sids{period}"]
    counties[f"y{period}"] = np.sqrt(deaths / thousands) + np.sqrt((deaths + 1) / thousands)
    counties[f"var{period}"] = 1 / thousands
    counties[f"x{period}"] = counties[f"nonwhite{period}"] / counties[f"births{period}"]

joint = sae.mfh(["y74 ~ x74", "y79 ~ x79"], counties, vardir=["var74", "var79"]).fit()
joint.cov_re.round(3)

# %% [markdown]
# The county effects of the two periods have a correlation of 0.7, so each period says something
# about the other, and the errors of a county's two estimates are correlated too.

# %%
joint.mse_matrix().loc["Robeson"].round(4)

# %% [markdown]
# Two 95% intervals do not make a 95% statement about the pair. A region does. The corrected region
# allows for the estimation of the three covariance parameters.

# %%
corrected, naive = joint.pred_region(), joint.pred_region(method="naive")
figure, axes = plt.subplots(1, 3, figsize=(10, 4), sharex=True, sharey=True, layout="constrained")
angle = np.linspace(0, 2 * np.pi, 200)
for ax, name in zip(axes, ["Mecklenburg", "Robeson", "Ashe"], strict=True):
    county = counties.loc[name]
    direct = county[["y74", "y79"]].to_numpy(float)
    radii = np.sqrt(5.99 * county[["var74", "var79"]].to_numpy(float))  # 5.99: 95% of χ² on 2 df.
    circle = np.column_stack([np.cos(angle), np.sin(angle)])
    ax.plot(*(direct + radii * circle).T, color="#d95f02", label="direct")
    ax.plot(*direct, "x", color="#d95f02")
    naive.plot(name, ax, color="#6baed6", linestyle="--", label="naive")
    corrected.plot(name, ax, color="#08519c", label="corrected")
    ax.set(title=f"{name}: {county['births74']:,.0f} births", aspect="equal")
    ax.set(xlabel="1974-78", ylabel="1979-84")
    ax.get_legend().remove()
axes[0].legend(frameon=False, loc="lower left")
plt.show()

# %% [markdown]
# A large county's own data do most of the work. For a small one the model shrinks the region
# several times over, and tilts it. Regions answer joint questions: in which counties can we rule
# out that both rates were the state's?

# %%
births = counties[["births74", "births79"]].to_numpy()
state = (counties[["y74", "y79"]] * births).sum() / births.sum(axis=0)
unusual = pd.DataFrame({"naive": ~naive.contains(state), "corrected": ~corrected.contains(state)})
print(unusual.sum().to_dict())
joint.eblup[unusual["corrected"]].round(2)

# %% [markdown]
# The naive regions would single out many counties on evidence that does not bear the weight. Each
# region is a statement about one county: among 100, some will miss by chance.
