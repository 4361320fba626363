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
# # Three R sae workflows: milk, corn and a spatial model
#
# Each analysis appears twice: line for line through `saeformula.rsae`, which has R's names and
# arguments, and then as you would write it here. The data are real.

# %%
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import saeformula as sae
from saeformula import rsae

# %% [markdown]
# ## Spending on milk: Fay-Herriot
#
# In R: `mseFH(yi ~ as.factor(MajorArea), SD^2)`.

# %%
milk = sae.datasets.load("milk")
r = rsae.mseFH("yi ~ as.factor(MajorArea)", milk["SD"] ** 2, data=milk)
r.est.fit.estcoef

# %%
res = sae.fh("yi ~ as.factor(MajorArea) | SmallArea", milk, vardir=milk["SD"] ** 2, size="ni").fit()
table = res.summary_frame()
print("Same MSEs:", np.allclose(table["mse"], r.mse))
table.head()

# %% [markdown]
# Statistical offices often withhold estimates whose coefficient of variation is above 20%. The
# model brings every area under that line.

# %%
figure, ax = plt.subplots(figsize=(7, 3.5), layout="constrained")
ax.plot(
    table["n"], 100 * table["direct_se"] / table["direct"], "x", color="#d95f02", label="direct"
)
ax.plot(table["n"], 100 * table["cv"], "o", color="#08519c", label="Fay-Herriot")
ax.axhline(20, color="grey", linestyle="--")
ax.set(xlabel="sample size", ylabel="CV (%)")
ax.legend(frameon=False)
plt.show()

# %% [markdown]
# ## Hectares of corn: nested error
#
# In R:
# `pbmseBHF(CornHec ~ CornPix + SoyBeansPix, dom = County, meanxpop = Xmean, popnsize = Popn)`.
# R reads the population means by position. Here they are joined by name.

# %%
corn, counties = sae.datasets.load("cornsoybean"), sae.datasets.load("cornsoybeanmeans")
Xmean = counties[["CountyIndex", "MeanCornPixPerSeg", "MeanSoyBeansPixPerSeg"]]
Popn = counties[["CountyIndex", "PopnSegments"]]
r = rsae.pbmseBHF(
    "CornHec ~ CornPix + SoyBeansPix", "County", meanxpop=Xmean, popnsize=Popn, data=corn, rng=1
)
r.est.eblup.merge(r.mse).head().round(1)

# %%
means = Xmean.set_axis(["County", "CornPix", "SoyBeansPix"], axis=1).assign(N=Popn["PopnSegments"])
res = sae.ner("CornHec ~ CornPix + SoyBeansPix | County", corn).fit()
res.get_prediction(means=means, popsize="N").summary_frame().head()

# %% [markdown]
# The estimates are the same. The default MSE here is the second-order analytic one, which is
# larger than the plain bootstrap's: with twelve counties the bootstrap overlooks part of the error
# in the estimated variances.
#
# ## Infant deaths in North Carolina: spatial Fay-Herriot
#
# The Freeman-Tukey transform gives the rates a known variance. In R: `mseSFH(y ~ 1, var, W)`, with
# a row-standardised matrix in the order of the rows.

# %%
sids, pairs = sae.datasets.load("nc_sids"), sae.datasets.load("nc_sids_neighbours")
rate, next_rate = sids["sids74"] / sids["births74"], (sids["sids74"] + 1) / sids["births74"]
sids["y"], sids["var"] = np.sqrt(1000 * rate) + np.sqrt(1000 * next_rate), 1000 / sids["births74"]
W = pd.crosstab(pairs["county"], pairs["neighbour"], normalize="index")
r = rsae.mseSFH("y ~ 1", "var", W.loc[sids["county"], sids["county"]], data=sids)
print(r.est.fit.refvar, r.est.fit.spatialcorr)

# %% [markdown]
# Here the list of neighbouring pairs is enough, in any order.

# %%
spatial = sae.spatial_fh("y ~ 1 | county", sids, vardir="var", neighbors=pairs).fit()
print(spatial.summary())

# %%
sae.compare(independent=sae.fh("y ~ 1 | county", sids, vardir="var").fit(), spatial=spatial)
