"""Seeded simulations of the Fay-Herriot and nested error models' uncertainty."""

from dataclasses import replace

import numpy as np
import pytest

import saeformula as sae
from saeformula.numerics.arrays import take
from saeformula.uncertainty.resampling import Plan
from tests.support import area_table, quiet, unit_table

pytestmark = quiet
PLAN = Plan.create(rng=0)


def draw(kind, m, sigma2_v, size, hold=None):
    """Fit ``size`` data sets drawn here, not by the package. The last target is unsampled.

    ``hold`` fixes the first area's residual at so many standard deviations.
    """
    rng = np.random.default_rng(1)
    table = area_table(m + 1) if kind == "fh" else unit_table(m + 1)
    means = table.groupby("area", as_index=False).mean()
    table = table[table["area"] != means["area"].iloc[-1]]
    model = (
        sae.fh("y ~ x | area", table, vardir="D")
        if kind == "fh"
        else sae.ner("y ~ x | area", table)
    )
    base = model.fit().get_prediction(means)._predictor
    effects = np.sqrt(sigma2_v) * rng.normal(size=(size, m + 1))
    if kind == "fh":
        y = effects[:, :m] + np.sqrt(table["D"].to_numpy()) * rng.normal(size=(size, m))
        if hold is not None:
            y[:, 0] = hold * np.sqrt(sigma2_v + 1)
        data = type(base.data)(y, base.data.n_rows)
    else:
        data = base.reduce(effects[:, base.units.codes] + rng.normal(size=(size, len(table))))
    return base, data, base.refit(data), effects


def each(base, data, fits):
    for row in range(len(data.means)):
        yield replace(base, data=take(data, [row]), fit=take(fits, [row]))


@pytest.mark.parametrize("kind", ["fh", "ner"])
@pytest.mark.parametrize(
    ("m", "sigma2_v", "naive", "corrected"),
    [
        (50, 0.05, 0.68, 0.979),
        (50, 0.25, 0.92, 0.953),
        (50, 1, 0.944, 0.950),
        (15, 0.05, 0.52, 0.996),
        (15, 0.25, 0.78, 0.967),
        (15, 1, 0.922, 0.955),
    ],
)
def test_coverage_and_mse_bias(kind, m, sigma2_v, naive, corrected):
    base, data, fits, truth = draw(kind, m, sigma2_v, 2000)
    covered, estimated = [], []
    for one, theta in zip(each(base, data, fits), truth, strict=True):
        bounds = [one.interval_naive(0.05, PLAN), one.interval_corrected(0.05, PLAN)]
        covered.append([(low <= theta) & (theta <= high) for low, high in bounds])
        estimated.append(one.mse_analytic(PLAN))
    coverage = np.mean(covered, axis=0)
    assert coverage[0, :m].mean() == pytest.approx(naive, abs=0.03)
    assert coverage[1, :m].mean() == pytest.approx(corrected, abs=0.005)
    assert coverage[1, m] > 0.935
    if m == 50 and sigma2_v >= 0.25:
        true_mse = ((base.predict(fits, data) - truth) ** 2).mean(axis=0)
        assert np.mean(estimated, axis=0)[:m].sum() == pytest.approx(true_mse[:m].sum(), rel=0.015)


@pytest.mark.parametrize("residual", [0, 1, 2.5])
def test_conditional_mse_is_unbiased_given_the_areas_own_data(residual):
    base, data, fits, _ = draw("fh", 40, 1.0, 4000, hold=residual)
    best = data.means[0, 0] / 2
    true_cmse = 0.5 + ((base.predict(fits, data)[:, 0] - best) ** 2).mean()
    first = np.array([0])
    estimates = [one.cmse_methods["analytic"](one, first, PLAN) for one in each(base, data, fits)]
    assert np.mean(estimates) == pytest.approx(true_cmse, rel=0.01)


@pytest.fixture(params=["fh", "ner"])
def res(request):
    """A fit with so few areas that g3 is about a twentieth of the MSE."""
    if request.param == "fh":
        return sae.fh("y ~ x | area", area_table(28, 0.5), vardir="D").fit()
    return sae.ner("y ~ x + z | area", unit_table(28, 0.5)).fit()


@pytest.mark.parametrize(
    ("method", "times_g3"),
    [
        ("bootstrap", 1),
        ("nonparametric", 1),
        ("bootstrap-bc", 2),
        ("double-bootstrap", 2),
        ("jackknife", 2),
    ],
)
def test_resampled_mse_holds_its_multiple_of_g3(res, method, times_g3):
    g1, g2, g3 = res.mse_terms.sum()
    assert g3 > 0.03 * (g1 + g2)
    found = (res.mse(method, n_boot=20_000, rng=0).sum() - g1 - g2) / g3
    # The jackknife takes the estimates' spread from this one sample, and so strays further.
    assert found == pytest.approx(times_g3, abs=1.5 if method == "jackknife" else 0.5)


def test_bootstrap_cmse_agrees_with_the_analytic(res):
    ratio, known = res.cmse() / res.mse(), res.mse_terms.eval("g1 + g2")
    areas = [ratio.idxmin(), ratio.idxmax(), "a006"]
    resampled = res.cmse("bootstrap-bc", areas=areas, n_boot=6000, rng=0)
    assert (resampled - known[areas]).sum() == pytest.approx(
        (res.cmse(areas=areas) - known[areas]).sum(), rel=0.3
    )


def test_bootstrap_interval_agrees_with_the_corrected(res):
    with pytest.warns(sae.MethodWarning, match="strictly positive"):
        bootstrap = res.pred_int(method="bootstrap", n_boot=4000, rng=0)
    width, corrected, naive = (
        bounds.eval("upper - lower").mean()
        for bounds in (bootstrap, res.pred_int(), res.pred_int(method="naive"))
    )
    assert abs(width - corrected) < (corrected - naive) / 3
