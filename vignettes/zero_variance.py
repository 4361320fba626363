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
# # When the area variance is estimated as zero
#
# With few areas, the likelihood often peaks at no variation between them. Every estimate is then
# the regression's, and each area's own data are ignored. Hirose shows this with seven of the Iowa
# counties of Battese, Harter and Fuller (1988).

# %%
import warnings

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import saeformula as sae

corn = sae.datasets.load("cornsoybean")
seven = corn[corn["County"].isin([4, 6, 7, 8, 9, 10, 12])]
model = sae.ner("CornHec ~ CornPix + SoyBeansPix | County", seven)
print(model.fit().summary())

# %% [markdown]
# The fit is valid, but nobody believes that the counties are exactly alike. An adjusted likelihood
# multiplies the likelihood by a factor that vanishes at zero. The truncated estimator has a floor,
# and hierarchical Bayes averages over all plausible variances.

# %%
warnings.simplefilter("ignore", sae.BoundaryWarning)
methods = ["reml", "reml-yl", "reml-hirose", "tr", "hb"]
fits = {method: model.fit(method) for method in methods}
pd.DataFrame({method: res.vcomp for method, res in fits.items()}).round(1)

# %%
table = pd.DataFrame({method: res.eblup for method, res in fits.items()})
table.insert(0, "direct", seven.groupby("County")["CornHec"].mean())
table.round(1)

# %% [markdown]
# With all twelve counties REML is positive, and the adjustment hardly matters. That is the point:
# it acts only where it is needed.

# %%
everything = sae.ner("CornHec ~ CornPix + SoyBeansPix | County", corn)
pd.DataFrame({method: everything.fit(method).vcomp for method in methods[:3]}).round(1)

# %% [markdown]
# ## How often, and at what price?
#
# We **simulate** 200 surveys of 15 areas, in which the true area variance is 0.2 and the sampling
# variances run from 0.3 to 1.5.

# %%
rng = np.random.default_rng(1)
variances = np.linspace(0.3, 1.5, 15)
rows = []
for _ in range(200):
    truth = rng.normal(0, np.sqrt(0.2), 15)
    survey = pd.DataFrame({"y": rng.normal(truth, np.sqrt(variances))})
    area_model = sae.fh("y ~ 1", survey, vardir=variances)
    for method in ["reml", "reml-yl", "mix", "reml-ll"]:
        res = area_model.fit(method)
        error = np.mean((res.eblup - truth) ** 2)
        rows.append((method, res.vcomp["sigma2_v"], res.at_boundary, error))
study = pd.DataFrame(rows, columns=["method", "sigma2_v", "zero", "squared error"])
study.groupby("method", sort=False).mean().round(3)

# %%
figure, axes = plt.subplots(1, 4, figsize=(10, 2.8), sharey=True, layout="constrained")
for ax, (method, group) in zip(axes, study.groupby("method", sort=False), strict=True):
    ax.hist(group["sigma2_v"], bins=np.linspace(0, 1.5, 61), color="#6baed6")
    ax.axvline(0.2, color="black", linestyle="--")
    ax.set(title=method, xlabel="estimated area variance")
axes[0].set_ylabel("simulated surveys")
plt.show()

# %% [markdown]
# REML is zero in about three surveys in ten. `reml-yl` never is, and its estimates are as
# accurate, so it is the one to reach for. Li and Lahiri's factor, `reml-ll`, pushes much harder: it
# overstates the variance and shrinks too little.
