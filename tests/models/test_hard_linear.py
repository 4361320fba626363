"""Linear models on simulated data that are lopsided, informative or flat in the likelihood."""

import numpy as np
import pandas as pd
import pytest

import saeformula as sae
from tests.support import quiet

pytestmark = quiet


def _numbers(text):
    return np.array(text.split(), dtype=float)


def _grid(k):
    row, col = np.divmod(np.arange(k * k), k)
    return (abs(row[:, None] - row) + abs(col[:, None] - col) == 1).astype(float)


def _covers(frame, truth):
    return np.asarray((frame["lower"] <= truth) & (truth <= frame["upper"]))


def test_panel_matrix_survives_a_dropped_row():
    rng, W, m, T = np.random.default_rng(1), _grid(6), 36, 4
    v = np.linalg.solve(np.eye(m) - 0.8 * W / W.sum(1)[:, None], rng.normal(size=m))
    d = pd.DataFrame({"a": np.tile(range(m), T), "t": np.repeat(range(T), m), "D": 0.5})
    d["x"] = rng.normal(size=m * T)
    d["y"] = d.x + v[d.a] + rng.normal(0, 0.5, m * T) + rng.normal(0, 0.5**0.5, m * T)
    d.loc[2, "x"] = np.nan  # one covariate, in the first period
    plain, labelled = (
        sae.spatiotemporal_fh("y ~ x | a", d, vardir="D", time="t", neighbors=nb).fit()
        for nb in (W, {i: list(np.flatnonzero(W[i])) for i in range(m)})
    )
    shift = abs(plain.estimate - labelled.estimate).max()
    assert shift < 1e-5, (plain.vcomp.round(3).tolist(), labelled.vcomp.round(3).tolist(), shift)


def test_weighted_census_estimate_is_design_consistent():
    rng, m, N = np.random.default_rng(0), 20, 1250
    a, x, e = np.repeat(range(m), N), rng.normal(size=m * N), rng.normal(size=m * N)
    census = pd.DataFrame({"a": a, "x": x, "y": 10 + x + rng.normal(size=m)[a] + e})
    chance = np.where(e > 0, 0.7, 0.1)
    sample = census.assign(w=1 / chance)[rng.random(m * N) < chance]
    fit = sae.ner("y ~ x | a", sample, weights="w").fit()
    truth, out = census.groupby("a").y.mean(), fit.get_prediction(census=census).summary_frame()
    infinite = fit.get_prediction(means=census.groupby("a", as_index=False).x.mean()).estimate
    assert abs((infinite - truth).mean()) < 0.03  # passes: You and Rao's own form
    bias = (out.estimate - truth).mean()
    assert abs(bias) < 0.03, (bias, out.se.mean(), _covers(out, truth).mean())


def _lognormal_areas(m):
    rng = np.random.default_rng(0)
    x, cv2 = rng.normal(size=m), 0.05 * np.geomspace(0.3, 3, m)
    log_theta = 3 + 0.16 * x + rng.normal(0, 0.1**0.5, m)
    y = np.exp(log_theta + rng.normal(0, cv2**0.5))
    # The delta method gives back exactly cv2, as in benchmarks/scenarios/transformed.py.
    return pd.DataFrame({"x": x, "y": y, "V": cv2 * y**2, "cv2": cv2}), np.exp(log_theta)


def test_dual_power_finds_the_logarithm():
    d, theta = _lognormal_areas(400)
    fit = sae.transformed_fh("y ~ x", d, vardir="V", transform="dual").fit()
    coverage = _covers(fit.summary_frame(), theta).mean()
    assert fit.power < 0.5 and coverage > 0.9, (fit.power, coverage)


def test_dual_with_transformed_variances_covers():
    rng, m, hits = np.random.default_rng(0), 25, []
    x, D = rng.normal(size=m), 0.05 * np.geomspace(0.3, 3, m)
    for _ in range(30):
        phi = 10 + 0.16 * x + rng.normal(0, 0.1**0.5, m)  # incomes near 22,000
        d = pd.DataFrame({"x": x, "D": D, "y": np.exp(phi + rng.normal(0, D**0.5))})
        fit = sae.transformed_fh(
            "y ~ x", d, vardir="D", transform="dual", vardir_scale="transformed"
        ).fit()
        hits.append(_covers(fit.pred_int(), np.exp(phi)))
    assert np.mean(hits) > 0.88, np.mean(hits)


def test_arcsin_mse_is_not_zero():
    rng, m = np.random.default_rng(10), 30
    x, n = rng.normal(size=m), rng.integers(10, 60, m)
    p = 1 / (1 + np.exp(3.5 - 0.8 * x - rng.normal(0, 0.3, m)))
    d = pd.DataFrame({"x": x, "n": n, "y": rng.binomial(n, p) / n})
    fit = sae.transformed_fh("y ~ x", d, transform="arcsin", size="n").fit()
    ratio = np.sqrt(fit.mse() / fit.mse("bootstrap", rng=0))
    assert ratio.min() > 0.1, fit.summary_frame().loc[ratio.idxmin()].to_dict()


def _precise_area_coverage(method, D, A, samples):
    rng, m, hits = np.random.default_rng(0), len(D), []
    x = rng.normal(size=m)
    for _ in range(samples):
        theta = x + rng.normal(0, A**0.5, m)
        y = theta + rng.normal(0, D**0.5)
        fit = sae.FayHerriot(y, np.c_[np.ones(m), x], vardir=D).fit(method)
        hits.append(_covers(fit.pred_int(), theta)[0])
    return np.mean(hits)


def test_capped_interval_covers_a_precise_area():
    pr = _precise_area_coverage("pr", np.geomspace(0.01, 10, 30), 0.1, 400)
    obp = _precise_area_coverage("obp", np.r_[0.01, np.geomspace(0.5, 5, 19)], 0.25, 500)
    assert min(pr, obp) > 0.9, (pr, obp)


def _mse_over_truth(fit_of, D, draw, samples):
    rng, found = np.random.default_rng(0), []
    x = rng.normal(size=len(D))
    for _ in range(samples):
        theta = x + draw(rng)
        fit = fit_of(theta + rng.normal(0, D**0.5), np.c_[np.ones(len(D)), x])
        found.append([fit.mse().iloc[0], (fit.estimate.iloc[0] - theta[0]) ** 2])
    return np.divide(*np.mean(found, axis=0))


def test_analytic_mse_of_a_precise_area_is_bounded():
    D, W = np.r_[0.01, np.geomspace(0.5, 5, 24)], _grid(5)
    spread = np.linalg.inv(np.eye(25) - 0.5 * W / W.sum(1)[:, None])
    pr = _mse_over_truth(
        lambda y, X: sae.FayHerriot(y, X, vardir=D).fit("pr"),
        D,
        lambda rng: rng.normal(0, 0.5, 25),
        200,
    )
    spatial = _mse_over_truth(
        lambda y, X: sae.SpatialFayHerriot(y, X, vardir=D, neighbors=W).fit(),
        D,
        lambda rng: spread @ rng.normal(0, 0.5, 25),
        100,
    )
    assert max(pr, spatial) < 3, (pr, spatial)


def test_spatiotemporal_finds_the_highest_maximum():
    x = _numbers(
        "-0.747 2.35 -1.08 2.64 0.077 0.378 -0.122 0.31 0.742 -0.00974 -0.0865 0.29 0.353 1.15 "
        "1.95 -0.697 0.35 -0.057 -0.574 -0.703 -0.973 -0.666 -0.574 1.82 2.27 0.292 1.89 -1.77 "
        "1.53 -0.816 0.105 -0.814 0.156 0.955 -0.419 0.703 1.42 1.36 0.903 0.708 0.153 0.2 "
        "-0.353 -1.19 -0.396 -0.404 1.8 0.356 1.14 -0.661 -0.281 0.103 -0.0207 0.795 -1.2 0.782 "
    )
    y = _numbers(
        "-0.229 1.46 -0.352 1.31 -0.638 1.61 0.276 -1.73 3.62 -1.13 2.33 nan 4.49 5 nan 2.73 "
        "1.02 -1.28 -1.87 -1.01 0.729 -3.18 nan 1.6 4.89 2.37 3.81 0.865 3.18 -0.658 nan 1.33 "
        "2.08 1.97 -1.01 0.767 3.64 3.25 nan 3.38 1.68 -1.13 -1.86 -4.03 -1.22 -0.139 0.271 "
        "-0.484 -0.0343 0.131 -0.00287 3.87 1.68 4.13 nan 4.68 "
    )
    D = _numbers(
        "0.407 0.457 0.324 1.14 0.464 0.656 3.14 2.12 0.382 2.79 0.79 0.998 2.21 0.858 0.434 "
        "0.525 0.601 1.04 0.324 0.383 1.98 3.12 0.409 1.67 0.703 0.4 0.953 0.334 1.89 3 0.333 "
        "0.319 2.08 0.342 1.4 0.798 0.407 1.02 0.842 0.774 1.62 0.897 0.697 0.633 0.528 0.354 "
        "0.965 2.71 1.85 0.442 0.964 2.15 0.34 0.793 1.18 0.43 "
    )
    pairs = (
        _numbers(
            "0 1 0 13 1 2 2 3 2 6 3 4 3 5 4 5 4 9 5 6 5 7 5 11 5 12 6 7 6 8 6 10 7 8 7 12 8 9 9 10 "
            "10 11 11 12 12 13 "
        )
        .astype(int)
        .reshape(-1, 2)
    )
    m, T, best = 14, 4, [1.852, -0.2596, 0.0005518, -0.999]
    d = pd.DataFrame(
        {"a": np.repeat(range(m), T), "t": np.tile(range(T), m), "x": x, "y": y, "D": D}
    )
    W = np.zeros((m, m))
    W[tuple(np.transpose(pairs))] = 1
    W = W + W.T
    fit = sae.spatiotemporal_fh("y ~ x | a", d, vardir="D", time="t", neighbors=W).fit()
    seen, eye = d.dropna(), np.eye(len(W))
    a, t, X = seen.a.to_numpy(), seen.t.to_numpy(), np.c_[np.ones(len(seen)), seen.x]

    def reml(s_v, rho, s_t, rho_t):
        B = eye - rho * W / W.sum(1)[:, None]
        V = s_v * np.linalg.inv(B.T @ B)[a][:, a] + np.diag(seen.D)
        V += (a[:, None] == a) * s_t * rho_t ** abs(t[:, None] - t) / (1 - rho_t**2)
        L = np.linalg.cholesky(V)
        r = abs(np.diag(np.linalg.qr(np.linalg.solve(L, np.c_[X, seen.y]), mode="r")))
        return -np.log(np.diag(L)).sum() - r[-1] ** 2 / 2 - np.log(r[:-1]).sum()

    gap = reml(*best) - reml(*fit.vcomp)
    assert gap < 1e-3, (gap, fit.vcomp.tolist(), best)


def test_select_keeps_the_map_of_an_unlabelled_matrix():
    rng, W = np.random.default_rng(1), _grid(5)
    d = pd.DataFrame({"a": np.tile(range(25), 3), "t": np.repeat(range(3), 25), "D": 0.5})
    d[["x", "z"]] = rng.normal(size=(75, 2))
    d["y"] = d.x + d.z + d.a // 5 + rng.normal(size=75)
    d.loc[2, "z"] = np.nan
    for model, table, options in [
        (sae.spatiotemporal_fh, d, {"time": "t"}),
        (sae.spatial_fh, d[:25], {}),
    ]:
        options |= {"vardir": "D", "neighbors": W}
        chosen = sae.select(model, "y ~ x + z | a", table, keep=["x", "z"], **options).results
        assert np.allclose(chosen.estimate, model("y ~ x + z | a", table, **options).fit().estimate)


def test_hypotheses_are_matched_to_the_coefficients_by_name(milk):
    res = sae.fh("yi ~ ni + CV", milk, vardir="var").fit()
    for contrast in (pd.Series({"CV": 1.0, "ni": 0, "Intercept": 0}), {"CV": 1}):
        assert res.t_test(contrast).effect == pytest.approx(res.params["CV"])
    with pytest.raises(sae.OptionError, match="'cv'"):
        res.wald_test({"cv": 1})


def test_criteria_are_not_compared_across_sampling_scales():
    d, _ = _lognormal_areas(40)
    fits = [model("y ~ x", d, vardir="V").fit() for model in (sae.fh, sae.transformed_fh)]
    with pytest.warns(sae.DataWarning, match="another scale"):
        sae.compare(fits)
