"""Geographically weighted empirical Bayes against one-at-a-time fits from its definition."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats
from scipy.spatial.distance import cdist

import saeformula as sae
from saeformula.engines.counts.empirical_bayes import Totals
from tests.support import quiet

pytestmark = quiet
COORDS = ["east", "north"]


def trend_table(side=7, seed=0):
    """Simulate a square grid on which the intercept and the slope drift."""
    rng = np.random.default_rng(seed)
    east, north = np.divmod(np.arange(side**2), side)
    x, n = rng.normal(size=side**2), rng.uniform(3, 20, side**2)
    mean = np.exp(0.7 * np.cos(np.pi * east / side) + (north / side - 0.5) * x)
    rate = rng.gamma(8 * mean, 1 / 8)
    columns = {"east": east, "north": north, "x": x, "n": n, "rate": rate}
    return pd.DataFrame(
        {"area": [f"a{k}" for k in range(side**2)], **columns, "y": rng.poisson(n * rate)}
    )


def fit(table, terms="x", **options):
    if not {"distances", "neighbors"} & set(options):
        options.setdefault("coords", COORDS)
    return sae.gweb(f"y ~ {terms} | area", table, size="n", **options).fit()


def log_mass(table, point):
    nu = 1 / point[2]
    return stats.nbinom.logpmf(
        table["y"], nu * np.exp(point[0] + point[1] * table["x"]), nu / (nu + table["n"])
    )


def local_maximum(table, weights):
    table = {name: table[name].to_numpy() for name in "xyn"}
    bounds = [(None, None), (None, None), (1e-6, None)]
    return optimize.minimize(
        lambda at: -weights @ log_mass(table, at), [0, 0, 0.1], bounds=bounds, tol=1e-12
    ).x


def kernel(table, bandwidth):
    return np.maximum(1 - (cdist(table[COORDS], table[COORDS]) / bandwidth) ** 2, 0) ** 2


def test_local_fits_maximise_the_weighted_likelihood():
    table = trend_table()
    res, weights = fit(table, bandwidth=5), kernel(table, 5)
    for area in (0, 24, 45):
        a, b, tau = local_maximum(table, weights[area])
        assert_allclose(res.local_params.iloc[area], [a, b, 1 / tau], rtol=1e-3)
        y, n, x = table.loc[area, ["y", "n", "x"]]
        assert_allclose(res.eblup.iloc[area], (y + np.exp(a + b * x) / tau) / (n + 1 / tau), 1e-4)
    assert_allclose(res.neighborhoods["neighbors"], (weights > 0).sum(axis=1) - 1)


@pytest.mark.parametrize("criterion", ["cv", "cv-squared"])
def test_cross_validation_leaves_each_area_out(criterion):
    table = trend_table(4)
    res = fit(table, bandwidth=criterion)
    bandwidth, total = res.bandwidth_curve.index[-1], 0.0
    assert res.bandwidth == res.bandwidth_curve.idxmin()
    for area, weights in enumerate(kernel(table, bandwidth) - np.eye(16)):
        point, (y, n, x) = local_maximum(table, weights), table.loc[area, ["y", "n", "x"]]
        estimate = (np.exp(point[0] + point[1] * x) + point[2] * y) / (1 + n * point[2])
        total += -log_mass(table, point)[area] if criterion == "cv" else (y / n - estimate) ** 2
    assert_allclose(res.bandwidth_curve.iloc[-1], total, rtol=2e-3)


@pytest.mark.parametrize("family", ["poisson", "binomial", "gaussian"])
def test_a_huge_bandwidth_gives_the_global_fit(family):
    table = trend_table(5).assign(n=lambda t: np.ceil(t["n"]) + t["y"])
    res = fit(table, family=family, bandwidth=1e9)
    whole = sae.conjugate("y ~ x | area", table, family=family, size="n").fit()
    for name in ("eblup", "llf", "aic", "shrinkage"):
        assert_allclose(getattr(res, name), getattr(whole, name), rtol=1e-8)
    assert_allclose(res.pred_int(), whole.pred_int(), rtol=1e-6)
    with pytest.raises(sae.NotAvailableError, match="bandwidth='cv'"):
        _ = res.bandwidth_curve


def test_it_beats_the_global_fit_where_parameters_vary():
    table = trend_table(14)
    res, whole = fit(table), sae.conjugate("y ~ x | area", table, size="n").fit()
    errors = [((one.eblup.to_numpy() - table["rate"]) ** 2).mean() for one in (res, whole)]
    assert errors[0] < 0.9 * errors[1] and res.aic < whole.aic - 20


def test_tokyo():
    tokyo = sae.datasets.load("tokyo_mortality")
    formula = "deaths ~ professional + unemployed | area"
    res = sae.gweb(formula, tokyo, size="expected", coords=["x", "y"]).fit()
    assert res.converged and 25_000 < res.bandwidth < 50_000
    assert set(res.neighborhoods["fit"]) == {"local", "widened"}


def test_every_source_of_distances_agrees():
    table = trend_table()
    names, steps = table["area"], cdist(table[COORDS], table[COORDS], "cityblock")
    expected = fit(table, distances=steps, bandwidth=6).eblup
    shuffled = pd.DataFrame(steps, names, names).sample(frac=1, random_state=0).iloc[:, ::-1]
    graph = {name: list(names[row == 1]) for name, row in zip(names, steps, strict=True)}
    for where in ({"distances": shuffled}, {"neighbors": graph}):
        assert_allclose(fit(table, bandwidth=6, **where).eblup, expected, rtol=1e-9)

    table = table.assign(lon=(table["east"] + 357) % 360 - 180, lat=60 + table["north"])
    lon, lat = np.radians(table[["lon", "lat"]].to_numpy().T)
    cosine = np.outer(np.sin(lat), np.sin(lat)) + np.outer(np.cos(lat), np.cos(lat)) * np.cos(
        lon - lon[:, None]
    )
    km = 6371.0088 * np.arccos(np.minimum(cosine, 1)) * (1 - np.eye(len(lon)))
    expected = fit(table, distances=km, bandwidth=400).eblup
    for where in (
        {"coords": ["lat", "lon"]},
        {"coords": table[["lon", "lat"]].to_numpy(), "lonlat": True},
    ):
        assert_allclose(fit(table, bandwidth=400, **where).eblup, expected, rtol=1e-8)


def test_islands_and_degenerate_neighbourhoods_use_the_global_fit():
    table = trend_table(8)
    distances = cdist(table[COORDS], table[COORDS])
    distances[63, :63] = distances[:63, 63] = np.inf
    table.loc[table["east"] < 4, "y"] = 0
    with pytest.warns(sae.MethodWarning, match="global fit stands in") as caught:
        res = fit(table, distances=distances, bandwidth=3)
    assert sum("stands in" in str(one.message) for one in caught) == 2
    treatment = res.neighborhoods["fit"]
    assert list(treatment[["a63", "a3", "a44", "a56"]]) == [
        "island",
        "degenerate",
        "local",
        "widened",
    ]
    whole = sae.conjugate("y ~ x | area", table, size="n").fit()
    assert_allclose(res.eblup[["a63", "a3"]], whole.eblup[["a63", "a3"]])
    assert np.isfinite(res.summary_frame(n_boot=10, rng=0).iloc[:, 2:]).all(axis=None)
    assert "'a63'" in res.summary().as_text()

    table = trend_table(8).assign(x=lambda t: 1.0 * (t["east"] > 5))
    assert fit(table, bandwidth=3).neighborhoods["fit"]["a3"] == "degenerate"


def test_a_new_area_is_an_unsampled_one():
    table = trend_table()
    hole = fit(table.assign(y=table["y"].mask(table.index == 24)), bandwidth=5)
    res = fit(table.drop(24), bandwidth=5)
    prediction = res.get_prediction(table)
    assert_allclose(prediction.estimate, hole.eblup, rtol=1e-8)
    assert_allclose(prediction.pred_int(), hole.pred_int(), rtol=1e-6)
    assert_allclose(res.predict(table), hole.eblup, rtol=1e-8)
    by_matrix = fit(table.drop(24), distances=1 - np.eye(48), bandwidth=5)
    with pytest.raises(sae.DataError, match="where 'a24'"):
        by_matrix.get_prediction(table)


def test_the_conditional_refit_is_that_with_the_areas_own_count():
    predictor = fit(trend_table(), bandwidth=5)._predictor
    data, _ = predictor.simulate(predictor.fit, 3, np.random.default_rng(0))
    shared = predictor.fitter.fit(data, predictor.local.params[0], given=np.array([7, 30]))
    for area in (7, 30):
        total = np.where(np.arange(49) == area, predictor.data.total, data.total)
        assert_allclose(shared.params[:, area, -1], predictor.refit(Totals(total)).tau[:, area])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"coords": None}, "exactly one"),
        ({"coords": COORDS, "distances": 1 - np.eye(49)}, "exactly one"),
        ({"coords": "east"}, "two column names"),
        ({"coords": ["east", "far"], "lonlat": True}, "no longitude and latitude"),
        ({"bandwidth": 0}, "positive distance"),
        ({"bandwidth": "aic"}, "'cv', 'cv-squared'"),
        ({"distances": np.ones((49, 49))}, "diagonal"),
        ({"distances": np.eye(49, k=1)}, "matrix of neighbours"),
        ({"distances": np.zeros((3, 3))}, "49 rows"),
        ({"distances": np.where(np.eye(49), 0, np.inf)}, "No area can reach"),
    ],
)
def test_bad_geography_names_its_cause(options, message):
    with pytest.raises(sae.SAEError, match=message):
        fit(trend_table().assign(far=1000), **options)
