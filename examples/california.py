"""Estimate the mean test score of all 57 California counties from 200 sampled schools."""

import saeformula as sae

schools = sae.datasets.load("california_schools")
survey = schools[schools["srs"] == 1]

res = sae.ner("api00 ~ meals + ell + col.grad | county", survey).fit()
print(res.summary())

table = res.get_prediction(census=schools).summary_frame()
table["truth"] = schools.groupby("county")["api00"].mean()
print()
print(table.round(1).assign(cv=table["cv"].round(3)).to_string())


def rmse(column, rows):
    return ((rows[column] - rows["truth"]) ** 2).mean() ** 0.5


sampled, unsampled = table[table["sampled"]], table[~table["sampled"]]
covered = table["truth"].between(table["lower"], table["upper"])
print("\nRoot mean squared error against the true county means")
print(f"  {len(sampled)} sampled counties, direct   {rmse('direct', sampled):5.1f}")
print(f"  {len(sampled)} sampled counties, model    {rmse('estimate', sampled):5.1f}")
print(f"  {len(unsampled)} unsampled counties, model  {rmse('estimate', unsampled):5.1f}")
print(f"The 95% intervals hold the truth in {covered.sum()} of {len(table)} counties.")
