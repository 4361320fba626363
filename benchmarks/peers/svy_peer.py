import polars as pl
import svy_sae

from benchmarks.peers import covariates, serve


def _by_area(results, *fields):
    rows = sorted(results.prediction, key=lambda row: int(row.area))
    return [getattr(row, name) for name in fields for row in rows]


def fh(sample):
    results = svy_sae.AreaLevel(sample).fh("y", x=covariates(sample), area="area", variance="D")
    return _by_area(results, "pred", "mse")


def ner(sample, means):
    results = svy_sae.UnitLevel(sample).eblup("y", covariates(sample), "area", means)
    return _by_area(results, "pred", "mse")


def ner_bootstrap(sample, means, replicates):
    options = {"pop_size": "N", "mse": "bootstrap", "n_reps": replicates, "rstate": 0}
    results = svy_sae.UnitLevel(sample).eblup("y", covariates(sample), "area", means, **options)
    return _by_area(results, "pred")


def ebp(sample, census, shift, line, indicator, draws, replicates):
    kinds = {"headcount": svy_sae.Indicator.POVERTY_HEADCOUNT, "gini": svy_sae.Indicator.GINI}
    results = svy_sae.UnitLevel(sample).ebp(
        "y",
        x=covariates(sample),
        area="area",
        pop_data=census,
        transformation="log",
        transform_shift=shift,
        indicators=[kinds[indicator]],
        threshold=line,
        n_mc=draws,
        n_reps=replicates,
        rstate=0,
    )
    return _by_area(results, "pred")


if __name__ == "__main__":
    serve(globals(), pl.read_parquet, compiles=True)
