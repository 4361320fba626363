"""The transformed Fay-Herriot model, against closed forms, dense computations and simulation."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, optimize, stats
from scipy.special import expit, logit

import saeformula as sae
from saeformula.models.transformed_fh.risk import loss
from saeformula.numerics.backtransform import response_moments
from saeformula.numerics.transforms import TRANSFORMS, Scale
from tests.cases.transformed import positive_table, share_table
from tests.support import quiet


def fit(table=None, method="reml", **options):
    table = positive_table() if table is None else table
    return sae.transformed_fh("y ~ x | area", table, **({"vardir": "D"} | options)).fit(method)


def with_unsampled(table):
    return table.assign(y=table["y"].mask(table.index == 4))


def on_log_scale(table, method="reml"):
    return sae.fh("log(y) ~ x | area", table, vardir=table["D"] / table["y"] ** 2).fit(method)


@pytest.mark.parametrize("method", ["reml", "ml", "pr", "reml-yl"])
def test_the_three_log_predictors(method):
    table = with_unsampled(positive_table())
    linear = on_log_scale(table, method)
    g1, g2, _ = linear.mse_terms.to_numpy().T
    for kind, variance in {"hb": g1 + g2, "eb": g1, "naive": 0}.items():
        res = fit(table, method, predictor=kind)
        assert_allclose(res.eblup, np.exp(linear.eblup + variance / 2), rtol=1e-10)
    assert_allclose(res.params, linear.params)
    assert_allclose(res.pred_int(), np.exp(linear.pred_int()))
    assert_allclose(res.aic, linear.aic + 2 * np.log(table["y"]).sum())
    report = res.summary_frame()
    assert_allclose(report["direct"], table["y"])
    assert_allclose(report["direct_se"], np.sqrt(table["D"]).mask(table["y"].isna()))


def test_variances_on_either_scale_and_from_arrays():
    table = share_table()
    expected = fit(table, transform="logit").summary_frame()
    model = sae.TransformedFayHerriot(
        table["y"],
        np.column_stack([np.ones(len(table)), table["x"]]),
        table["area"],
        vardir=table["D"] / (table["y"] * (1 - table["y"])) ** 2,
        transform="Logit",
        vardir_scale="transformed",
    )
    pd.testing.assert_frame_equal(model.fit().summary_frame(), expected)


@pytest.mark.parametrize(
    ("name", "power"), [("logit", 0), ("arcsin", 0), ("dual", 0.7), ("log", 0)]
)
def test_moments_equal_adaptive_quadrature(name, power):
    scale = Scale(TRANSFORMS[name], power)
    for mean, sd in [(0.02, 0.01), (-0.1, 0.2), (0.7, 0.05), (1.5, 0.3), (1.7, 0.1), (-2, 1.2)]:

        def moment(function, mean=mean, sd=sd):
            def integrand(z):
                return function(scale.inverse(np.array(mean + sd * z))) * np.exp(-z * z / 2)

            kinks = np.clip((np.array([0, np.pi / 2]) - mean) / sd, -11, 11)
            return integrate.quad(integrand, -12, 12, points=kinks, epsabs=0)[0] / np.sqrt(
                2 * np.pi
            )

        centre = moment(lambda theta: theta)
        variance = moment(lambda theta, centre=centre: (theta - centre) ** 2)
        found = response_moments(scale, np.array([mean]), np.array([sd**2]))
        assert_allclose(np.ravel(found), [centre, variance], rtol=1e-5)


def test_log_mse_terms_equal_their_closed_forms():
    table = with_unsampled(positive_table())
    res, linear = fit(table), on_log_scale(table)
    g1, g2, _ = linear.mse_terms.to_numpy().T
    second_moment = np.exp(2 * (res.model.exog @ res.params + res.vcomp["sigma2_v"]))
    assert_allclose(res.mse_terms["g1"], second_moment * -np.expm1(-g1), rtol=1e-9)
    assert_allclose(res.mse_terms["g2"], second_moment * np.exp(-g1) * g2, rtol=1e-3)


def test_analytic_risk_equals_its_formula():
    table = positive_table()
    res, x = fit(table, "ml"), np.column_stack([np.ones(len(table)), table["x"]])
    a, d = res.vcomp["sigma2_v"], (table["D"] / table["y"] ** 2).to_numpy()
    w = 1 / (a + d)
    h = np.diag(x @ np.linalg.inv(x.T * w @ x) @ x.T)
    b, v, bias = d * w, 2 / (w @ w), -(w**2 @ h) / (w @ w)
    plug_in = a * b + b**2 * h + b**2 * w * v + v * b**2 * (1 - b / 2) ** 2
    excess = a * b * h / 2 + (a * b / 2 + b**2) * bias + v / 2 * (a * b / 4 + b**2 - 2 * b**2 * w)
    assert_allclose(res.risk(), np.exp(x @ res.params + a / 2) / 2 * (plug_in - excess))


def simulate_47(rng, size):
    """Return x, the log-scale variances, and ``size`` rows each of θ and y."""
    x, d = np.random.default_rng(0).normal(size=47), np.linspace(0.04, 0.3, 47)
    theta = np.exp(2 + 0.4 * x + np.sqrt(0.2) * rng.normal(size=(size, 47)))
    return x, d, theta, theta * np.exp(np.sqrt(d) * rng.normal(size=(size, 47)))


@quiet
def test_risk_and_mse_estimates_meet_the_simulated_ones():
    x, d, theta, y = simulate_47(np.random.default_rng(1), 10_000)
    exog, weights = np.column_stack([np.ones(47), x]), 1 + np.arange(47) % 4

    def fitted(row):
        return sae.TransformedFayHerriot(row, exog, vardir=d, vardir_scale="transformed").fit()

    predictor = fitted(y[0])._predictor
    data = type(predictor.data)(np.log(y), predictor.data.n_rows)
    refits = predictor.refit(data)
    estimates = predictor.predict(refits, data)
    benchmarked = estimates * (y @ weights / (estimates @ weights))[:, None]
    risk, moved, direct = (loss(e, theta).mean() for e in (estimates, benchmarked, y))
    squared = np.mean((estimates - theta) ** 2)

    # Samples spread evenly over the leading term's distribution stand in for all of them.
    leading = predictor.leading_mse(refits).mean(axis=1)
    found = []
    for row in y[np.argsort(leading)[50::100]]:
        res = fitted(row)
        both, quick = (res, res.benchmark(weights)), {"n_boot": 60, "rng": len(found)}
        risks = [p.risk(name, **quick) for p in both for name in ("analytic", "bootstrap")]
        found.append(np.mean([*risks, res.risk("direct"), res.mse(), res.cmse()], axis=1))
    expected = [risk, risk, moved, moved, direct, squared, squared]
    assert_allclose(np.mean(found, axis=0), expected, rtol=0.03)


def test_benchmarked_estimates_meet_their_total_and_pay_in_risk():
    table = positive_table()
    res = fit(table)
    moved = res.benchmark("n")
    assert_allclose(moved.estimate @ table["n"].to_numpy(), table["y"] @ table["n"], rtol=1e-13)
    assert (moved.risk() > res.risk()).all()
    assert_allclose(moved.risk("direct"), res.risk("direct"))
    regions = res.aggregate(np.arange(len(table)) % 3, "n")
    # To first order the risk is the MSE over twice the estimate.
    quick = {"n_boot": 500, "rng": 0}
    assert_allclose(regions.risk(**quick), regions.mse(**quick) / regions.estimate / 2, rtol=0.15)
    with pytest.raises(sae.OptionError, match="under transform='log' only"):
        regions.risk("analytic")


def test_risk_of_other_transforms_is_by_bootstrap():
    res, quick = fit(with_unsampled(share_table()), transform="logit"), {"n_boot": 400, "rng": 0}
    risk, direct = res.risk(**quick), res.risk("direct", **quick)
    assert (risk > 0).all() and risk.drop("a004").sum() < direct.sum()
    assert list(direct.index[direct.isna()]) == ["a004"]


@pytest.mark.parametrize("transform", ["log", "logit"])
def test_analytic_conditional_mse_agrees_with_the_bootstrap(transform):
    res = fit(share_table(), transform=transform)
    areas = res.random_effects.abs().sort_values().index[[0, -1]]
    resampled = res.cmse("bootstrap-bc", areas=areas, n_boot=3000, rng=0)
    assert_allclose(res.cmse(areas=areas), resampled, rtol=0.07)


def dual_table(power, seed=0, m=60):
    rng = np.random.default_rng(seed)
    x, d = rng.normal(size=m), 0.1 / (1 + np.arange(m) % 4)
    z = 4 + 1.5 * x + rng.normal(size=m) * np.sqrt(0.2 + d)
    y = np.exp(np.arcsinh(power * z) / power)
    return pd.DataFrame({"area": range(m), "x": x, "y": y, "D": d})


@pytest.mark.parametrize("given_on", ["response", "transformed"])
def test_the_power_maximises_the_dense_likelihood(given_on):
    table = dual_table(0.6)
    y = table["y"].to_numpy()

    def slope(power):
        return (y ** (power - 1) + y ** (-power - 1)) / 2

    if given_on == "response":
        table["D"] /= slope(0.6) ** 2

    res = fit(table, "ml", transform="dual", vardir_scale=given_on)

    def deviance(parameters):
        first, second, log_variance, power = parameters
        d = table["D"].to_numpy()
        if given_on == "response":
            # The delta method is applied at the estimate, and only the common scale then moves.
            d = d * (slope(res.power) * stats.gmean(slope(power) / slope(res.power))) ** 2
        z, sd = (y**power - y**-power) / (2 * power), np.sqrt(np.exp(log_variance) + d)
        density = stats.norm.logpdf(z, first + second * table["x"].to_numpy(), sd)
        return -(density + np.log(slope(power))).sum()

    best = optimize.minimize(deviance, [4, 1.5, -1.5, 0.6], method="BFGS", jac="3-point")
    assert_allclose([*res.params, res.power], best.x[[0, 1, 3]], rtol=1e-5)
    assert_allclose(res.llf, -best.fun)
    assert abs(res.power - 0.6) < 0.15 and "power" in res.summary().as_text()

    # Replicates refit the power, and its spread is the standard error that is reported.
    predictor = res._predictor
    refits = predictor.refit(predictor.simulate(predictor.fit, 300, np.random.default_rng(0))[0])
    powers = np.array([fixed.scale.power for fixed in predictor._lattice])[refits.node]
    assert_allclose(powers.std(), predictor.power_se, rtol=0.25)


def test_the_power_at_its_limits():
    table = dual_table(1e-9)
    table = table.assign(y=np.exp(np.sinh(np.log(table["y"]) / 4)), D=table["D"] / 8)
    res = fit(table, transform="dual", vardir_scale="transformed")
    assert res.power == 0
    assert_allclose(res.eblup, fit(table, vardir_scale="transformed").eblup, rtol=1e-9)
    with pytest.warns(sae.MethodWarning, match="upper limit"):
        fit(dual_table(4.0).assign(D=1e-4), transform="dual")
    with pytest.raises(sae.NotAvailableError, match="transform='dual'"):
        _ = fit().power


def test_arcsine_takes_zeros_when_the_variance_comes_from_the_size():
    table = share_table().assign(n=lambda t: 10 * t["n"])
    table.loc[[2, 5], "y"] = 0.0, 1.0
    res = fit(table, vardir=None, size="n", transform="arcsin")
    linear = sae.fh("I(np.arcsin(y**0.5)) ~ x | area", table, vardir=0.25 / table["n"]).fit()
    assert_allclose(res.params, linear.params)
    report = res.summary_frame()
    assert report[["estimate", "lower", "upper"]].stack().between(0, 1).all()
    assert np.isfinite(res.aic) and (report["mse"] > 0).all()


def test_new_areas_and_offsets_are_on_the_transformed_scale():
    table = share_table().assign(base=lambda t: logit(0.1 + t["n"] / 50))
    model = sae.transformed_fh(
        "y ~ x + offset(base) | area", table, vardir="D", transform="logit", predictor="naive"
    )
    res, new = model.fit(), pd.DataFrame({"area": ["new"], "x": [0.5], "base": [-1.0]})
    expected = expit(res.params @ [1, 0.5] - 1)
    assert_allclose([res.predict(new), res.get_prediction(new).estimate], expected)


def test_a_zero_variance_is_a_valid_fit():
    table = positive_table().assign(y=lambda t: np.exp(t["x"] + 0.01 * np.sin(t.index)), D=0.1)
    with pytest.warns(sae.BoundaryWarning, match="reml-yl"):
        res = fit(table, vardir_scale="transformed")
    report = res.summary_frame()
    assert (report["mse"] > 0).all() and (report["lower"] < report["estimate"]).all()
    assert (res.cmse() > 0).all() and (res.risk("bootstrap", n_boot=50, rng=0) > 0).all()


@pytest.mark.parametrize(
    ("transform", "value", "message"),
    [
        ("log", 0.0, r"zero or negative in areas 'a003'.*sae.unmatched_fh"),
        ("dual", -1.0, r"zero or negative in areas 'a003'"),
        ("logit", 0.0, r"0 or 1 in areas 'a003'.*'arcsin'.*sae.unmatched_fh"),
        ("logit", 1.0, r"0 or 1 in areas 'a003'"),
        ("logit", 35.0, r"outside \[0, 1\] in areas 'a003'.*percentages"),
        ("arcsin", 0.0, r"delta method.*`size` in place of `vardir`"),
    ],
)
def test_values_outside_the_transform(transform, value, message):
    table = share_table()
    table.loc[3, ["y", "D"]] = value, 0.0
    with pytest.raises(sae.DataError, match=message):
        fit(table, transform=transform)


def test_bad_options():
    with pytest.raises(sae.OptionError, match="squared error"):
        fit(method="obp")
    with pytest.raises(sae.OptionError, match="'arcsin'"):
        fit(transform="sqrt")
    with pytest.raises(sae.DataError, match="`vardir` is required"):
        fit(vardir=None, size="n")
