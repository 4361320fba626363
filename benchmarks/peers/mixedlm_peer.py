import pandas as pd
from statsmodels.formula.api import mixedlm

from benchmarks.peers import formula, serve


def ner(sample, means):
    """Fit and predict; MixedLM has no MSE."""
    res = mixedlm(formula(sample), sample, groups="area").fit()
    return res.predict(means) + [res.random_effects[area].iloc[0] for area in means["area"]]


if __name__ == "__main__":
    serve(globals(), pd.read_parquet)
