import warnings

import pandas as pd

import saeformula as sae
from benchmarks.peers import formula, serve


def fh(sample):
    res = sae.fh(f"{formula(sample)} | area", sample, vardir="D").fit()
    return pd.concat([res.eblup, res.mse()]).to_numpy()


def ner(sample, means):
    prediction = sae.ner(f"{formula(sample)} | area", sample).fit().get_prediction(means)
    return pd.concat([prediction.estimate, prediction.mse()]).to_numpy()


def ner_bootstrap(sample, means, replicates):
    prediction = sae.ner(f"{formula(sample)} | area", sample).fit().get_prediction(means, "N")
    prediction.mse("bootstrap", n_boot=replicates, rng=0)
    return prediction.estimate


def rhner(sample, replicates):
    res = sae.rhner(f"{formula(sample)} | area", sample).fit()
    res.mse("bootstrap-bc", n_boot=replicates, rng=0)
    return res.eblup


def spatial(sample, edges):
    res = sae.spatial_fh(f"{formula(sample)} | area", sample, vardir="D", neighbors=edges).fit()
    return pd.concat([res.eblup, res.mse()]).to_numpy()


def spatial_bootstrap(sample, edges, replicates):
    model = sae.spatial_fh(f"{formula(sample)} - 1 | area", sample, vardir="D", neighbors=edges)
    res = model.fit()
    res.mse("bootstrap-bc", n_boot=replicates, rng=0)
    return res.eblup


def spatiotemporal(sample, edges):
    options = {"vardir": "D", "time": "time", "neighbors": edges}
    return sae.spatiotemporal_fh(f"{formula(sample)} | area", sample, **options).fit().eblup


def bym2(sample, edges):
    res = sae.fh(f"{formula(sample)} | bym2(area)", sample, vardir="D", neighbors=edges).fit()
    return res.summary_frame()["estimate"]


def _parameters(res):
    return [*res.params, *sorted(res.vcomp)]


def nested(sample):
    return _parameters(sae.ner(f"{formula(sample)} | area/cluster", sample).fit())


def crossed(sample):
    return _parameters(sae.ner(f"{formula(sample)} + (1 | job) | state/area", sample).fit())


def binomial(sample):
    return _parameters(sae.glmm(f"{formula(sample)} | state/area", sample, family="binomial").fit())


def direct(sample):
    table = sae.direct("y | area", sample, weights="w", strata="stratum", cluster="cluster")
    return [*table["direct"], *table["direct_se"] ** 2]


def ebp(sample, census, shift, line, indicator, draws, replicates):
    res = sae.ebp(f"{formula(sample)} | area", sample, transform="log", shift=shift).fit()
    options = {"indicators": [indicator], "threshold": line, "n_mc": draws, "rng": 0}
    prediction = res.get_prediction(nonsample=census, **options)
    if replicates:
        prediction.mse("bootstrap", n_boot=replicates, rng=0)
    return prediction.estimate[indicator]


if __name__ == "__main__":
    warnings.simplefilter("ignore", sae.SAEWarning)
    serve(globals(), pd.read_parquet)
