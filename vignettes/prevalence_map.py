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
# # From yes-or-no answers to a prevalence map
#
# A health survey asks people one question, and the map is of the share who would say yes. Here the
# people are California's schools and the question is whether a school scored at least 700. The data
# are real and complete, so the map can be checked.

# %%
import matplotlib.pyplot as plt
import numpy as np

import saeformula as sae

schools = sae.datasets.load("california_schools").merge(sae.datasets.load("california_districts"))
schools["high"] = np.where(schools["api00"] >= 700, "yes", "no")
schools["meals"] = schools["meals"].round(-1)
survey = schools[schools["sampled"] == 1]
survey["high"].value_counts()

# %% [markdown]
# Neighbouring counties may be alike, and so may the schools of one district. `bym2(county)` gives
# each county an effect that is partly its neighbours', and `/district` adds one for each district
# within it.

# %%
neighbours = sae.datasets.load("california_neighbours")
model = sae.glmm(
    "high ~ meals + stype | bym2(county)/district", survey, family="binomial", neighbors=neighbours
)
res = model.fit("hb")
print(res.summary())

# %% [markdown]
# A census seldom lists people. It counts them in cells, and that is all the model needs. The
# warning is for Alpine, which is on the map but has no school.

# %%
cells = (
    schools.groupby(["county", "district", "stype", "meals"]).size().rename("count").reset_index()
)
counties = res.get_prediction(census=cells, pop_weights="count")
table = counties.summary_frame()
table.head()

# %% [markdown]
# The second map shows how sure we are that most of a county's schools score high. Alpine has no
# school, and stays grey.

# %%
shapes = sae.datasets.load("california_counties")
figure, (left, right) = plt.subplots(1, 2, figsize=(9, 5), layout="constrained")
counties.plot_map(shapes, ax=left)
sure = shapes.join(counties.prob_exceeds(0.5), on="county")
sure.plot("prob_exceeds", ax=right, legend=True, cmap="RdBu", missing_kwds={"color": "0.85"})
right.set_title("P(share > 1/2)")
right.set_axis_off()

# %% [markdown]
# The same fit reports at any other geography, or for any group that the cells name.

# %%
res.get_prediction(census=cells, pop_weights="count", by="stype").summary_frame()

# %% [markdown]
# Against the truth: the model's error in the sampled counties, the direct estimates' error, and the
# share of all the intervals that hold.

# %%
truth = schools["high"].eq("yes").groupby(schools["county"]).mean()
errors = table.loc[table["sampled"], ["estimate", "direct"]].sub(truth, axis=0)
print(np.sqrt((errors**2).mean()).round(3))
print("covered:", truth.between(table["lower"] - 1e-9, table["upper"] + 1e-9).mean().round(2))
