import numpy as np
import pandas as pd
from samplics.sae import EblupAreaModel, EblupUnitModel

from benchmarks.peers import covariates, serve


def _by_area(*tables):
    return [table[area] for table in tables for area in sorted(table)]


def fh(sample):
    model, x, area = EblupAreaModel(), sample[covariates(sample)], sample["area"]
    model.fit(sample["y"], x, area, np.sqrt(sample["D"]))
    model.predict(x, area)
    return _by_area(model.area_est, model.area_mse)


def ner(sample, means):
    model = EblupUnitModel()
    model.fit(sample["y"], sample[covariates(sample)], sample["area"])
    model.predict(means[covariates(sample)], means["area"])
    return _by_area(model.area_est, model.area_mse)


if __name__ == "__main__":
    serve(globals(), pd.read_parquet)
