"""ebp against R, and against integration and simulation from the definitions."""

import joblib
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, optimize, stats

import saeformula as sae
from tests.incomes import FORMULA, LINE, population, tables
from tests.support import reference, shared_table

EXACT = ["mean", "headcount", "poverty_gap", "poverty_severity"]
SURVEY, CENSUS, REST = tables()


def forward(name, y, power):
    if name == "dual":
        return (y**power - y**-power) / (2 * power)
    return y if name == "none" else np.log(y) if name == "log" else (y**power - 1) / power


def inverse(name, t, power):
    if name == "dual":
        return (power * t + np.sqrt(1 + (power * t) ** 2)) ** (1 / power)
    if name == "boxcox":
        return np.maximum(1 + power * t, 0) ** (1 / power)
    return t if name == "none" else np.exp(t)


def unit_values(y):
    gap = np.maximum(1 - y / LINE, 0)
    return np.array([y, y < LINE, gap, gap**2], dtype=float)


def gini(y):
    return np.abs(np.subtract.outer(y, y)).mean() / (2 * y.mean())


def linear_fit(name="log", power=None, shift=0, survey=SURVEY, method="reml", **options):
    scaled = survey.assign(y=forward(name, survey["y"] + shift, power))
    return sae.ner(FORMULA, scaled, **options).fit(method)


def posterior(linear, units):
    """Return each unit's mean, and the standard deviations of its area effect and its error."""
    shrinkage = linear.shrinkage.reindex(units["area"], fill_value=1.0).to_numpy()
    sigma2_v, sigma2_e = linear.vcomp
    return linear.predict(units).to_numpy(), np.sqrt(sigma2_v * shrinkage), np.sqrt(sigma2_e)


@pytest.fixture(scope="module")
def res():
    return sae.ebp(FORMULA, SURVEY).fit()


def test_matches_r_sae_on_its_income_data():
    expected, survey = reference("ebp_income"), shared_table("r-sae/incomedata.csv.gz")
    rest = shared_table("r-sae/Xoutsamp.csv.gz").rename(columns={"domain": "prov"})
    terms = " + ".join(rest.columns[1:])
    res = sae.ebp(f"income ~ {terms} | prov", survey, shift=3600).fit()
    assert_allclose(res.params, expected["beta"], rtol=1e-6)
    assert_allclose(res.vcomp, [expected["refvar"], expected["errorvar"]], rtol=1e-5)
    with pytest.warns(sae.DataWarning, match="lacks 47 sampled areas"):
        found = res.get_prediction(nonsample=rest, indicators=EXACT, threshold=6477.484)
    # R averaged 1,000 draws, whose spread is a little below the root MSE.
    errors = np.sqrt(found.mse(n_boot=20, rng=0).mean() / 1000)
    for name in ("headcount", "poverty_gap"):
        estimates = found.estimate.loc[expected[name]["domain"], name]
        assert_allclose(estimates, expected[name]["eb"], atol=3 * errors[name])


@pytest.mark.parametrize(
    ("name", "power", "shift", "weights"),
    [
        ("none", None, 0, None),
        ("log", None, 2, None),
        ("log", None, -1, "w"),
        ("boxcox", 0.3, 2, None),
        ("boxcox", 1.4, 0, None),
        ("boxcox", -0.05, 0, None),
        ("dual", 0.6, 1, "w"),
    ],
)
@pytest.mark.filterwarnings("ignore::saeformula.BoundaryWarning")
def test_exact_indicators_equal_their_integrals(name, power, shift, weights):
    # Weights that differ within an area would also move the sampled units' residuals.
    weights = weights and SURVEY.groupby("area")[weights].transform("mean")
    options = {"transform": name, "power": power, "shift": shift, "weights": weights}
    res, rest = sae.ebp(FORMULA, SURVEY, **options).fit(), REST.groupby("area").head(1)
    linear = linear_fit(name, power, shift, weights=weights)
    for member in ("params", "bse", "vcomp", "vcomp_se", "random_effects", "shrinkage"):
        assert_allclose(getattr(res, member), getattr(linear, member), rtol=1e-7)
    centre, effect_sd, error_sd = posterior(linear, rest)
    spread, totals = np.hypot(effect_sd, error_sd), []
    for mean, sd in zip(centre, spread, strict=True):
        kinks = [forward(name, LINE + shift, power), -1 / (power or 1)]
        totals.append(
            integrate.quad_vec(
                lambda z, mean=mean, sd=sd: (
                    unit_values(inverse(name, mean + sd * z, power) - shift)
                    * np.exp(-z * z / 2)
                    / np.sqrt(2 * np.pi)
                ),
                -10,
                12,
                points=[(kink - mean) / sd for kink in kinks],
                epsrel=1e-11,
            )[0]
        )
    units = pd.DataFrame(
        np.vstack([totals, unit_values(SURVEY["y"]).T]), [*rest["area"], *SURVEY["area"]]
    )
    found = res.get_prediction(nonsample=rest, indicators=EXACT, threshold=LINE)
    assert_allclose(found.estimate, units.groupby(level=0).mean(), rtol=1e-7)
    assert_allclose(res.predict(rest), np.array(totals)[:, 0], rtol=1e-7)
    assert not found.mc_error.to_numpy().any()


def test_without_a_transform_the_mean_is_the_nested_error_eblup():
    best = sae.ebp("y ~ x + offset(persons) | area", SURVEY, transform="none").fit()
    linear = sae.ner("y ~ x + offset(persons) | area", SURVEY).fit()
    assert_allclose(best.eblup["mean"], linear.eblup)
    assert_allclose([best.llf, best.aic, best.caic], [linear.llf, linear.aic, linear.caic])
    ours = best.get_prediction(census=CENSUS, indicators="mean")
    theirs = linear.get_prediction(census=CENSUS)
    assert_allclose(ours.estimate["mean"], theirs.estimate)
    options = {"n_boot": 4000, "rng": 0}
    assert_allclose(ours.mse(**options)["mean"], theirs.mse("bootstrap", **options), rtol=0.13)
    assert_allclose(best.mse(**options)["mean"], linear.mse("bootstrap", **options), rtol=0.13)


@pytest.mark.parametrize("by", ["area", "region", "half"])
def test_simulated_indicators_match_a_naive_simulation(res, by):
    centre, effect_sd, error_sd = posterior(linear_fit(), REST)
    rng, area, n = np.random.default_rng(1), pd.factorize(REST["area"])[0], 2000
    t = (
        centre
        + effect_sd * rng.normal(size=(n, 8))[:, area]
        + error_sd * rng.normal(size=(n, len(REST)))
    )
    everyone = np.hstack([np.exp(t), np.tile(SURVEY["y"], (n, 1))])
    domain = np.array([*REST[by], *SURVEY[by]])
    found = res.get_prediction(
        nonsample=REST, indicators=["gini", "median", 0.1, np.max], by=by, n_mc=n, rng=0
    )
    assert list(found.estimate.columns) == ["gini", "median", "q10", "max"]
    for label, estimate in found.estimate.iterrows():
        y = np.sort(everyone[:, domain == label])
        ranks = 2 * np.arange(1, y.shape[1] + 1) - y.shape[1] - 1
        tenth = np.quantile(y, 0.1, axis=1, method="averaged_inverted_cdf")
        draws = np.array([(y * ranks).mean(1) / y.sum(1), np.median(y, axis=1), tenth, y[:, -1]])
        error = draws.std(axis=1) / np.sqrt(n)
        assert (np.abs(estimate - draws.mean(axis=1)) < 4 * np.sqrt(2) * error).all()
        assert_allclose(found.mc_error.loc[label], error, rtol=0.25)


def test_built_in_indicators_equal_their_definitions(res):
    def quintile_share(y):
        fifths = np.sort(np.repeat(y, 5)).reshape(5, -1).sum(axis=1)
        return fifths[-1] / fifths[0]

    functions = [gini, quintile_share, np.median]
    # Each unit repeated by its weight must give what the weights give.
    repeated = {
        f"own {k}": lambda y, weights, f=f: f(np.repeat(y, weights.astype(int)))
        for k, f in enumerate(functions)
    }
    wanted = {name: name for name in ("gini", "quintile_share", "median")} | repeated
    for weights in (None, "persons"):
        options = {"indicators": wanted, "pop_weights": weights, "n_mc": 3, "rng": 0}
        found = res.get_prediction(nonsample=REST[3:], **options).estimate.to_numpy()
        assert_allclose(found[:, :3], found[:, 3:], rtol=1e-12)


def test_population_weights_count_a_unit_that_many_times(res):
    persons = REST.loc[REST.index.repeat(REST["persons"])]
    options = {"indicators": EXACT, "threshold": LINE}
    survey = SURVEY.assign(persons=1)
    weighted = (
        sae.ebp(FORMULA, survey)
        .fit()
        .get_prediction(nonsample=REST, pop_weights="persons", **options)
    )
    assert_allclose(weighted.estimate, res.get_prediction(nonsample=persons, **options).estimate)
    tiny = res.get_prediction(census=CENSUS, pop_weights=CENSUS["persons"] * 1e-8, **options)
    named = res.get_prediction(census=CENSUS, pop_weights="persons", **options)
    assert_allclose(tiny.estimate, named.estimate)


@pytest.mark.parametrize("formula", [FORMULA, "y ~ g | area"])
@pytest.mark.parametrize("options", [{}, {"by": ["area", "half"], "pop_weights": "persons"}])
def test_census_and_nonsample_agree_in_any_row_order(formula, options):
    res = sae.ebp(formula, SURVEY).fit()
    options = {"indicators": [*EXACT, "gini"], "n_mc": 3, "rng": 0, **options}
    whole = res.get_prediction(census=CENSUS.sample(frac=1, random_state=0), **options)
    rest = res.get_prediction(nonsample=REST, **options)
    reports = [one.summary_frame(n_boot=40, rng=0) for one in (whole, rest)]
    pd.testing.assert_frame_equal(*reports, rtol=1e-9)


def test_a_census_that_does_not_hold_the_sample_is_predicted_whole(res):
    other = tables(seed=1)[1]
    found = res.get_prediction(census=other, indicators="mean").estimate["mean"]
    assert_allclose(found, res.predict(other).groupby(other["area"]).mean())


def test_a_fully_sampled_area_is_known(res):
    census = CENSUS[CENSUS["sampled"] | (CENSUS["area"] != "003")]
    found = res.get_prediction(census=census, indicators=[*EXACT, "gini"], threshold=LINE, n_mc=2)
    row = found.summary_frame(n_boot=40, rng=0).loc["003"]
    y = SURVEY.loc[SURVEY["area"] == "003", "y"].to_numpy()
    for column in ("estimate", "direct", "lower", "upper"):
        assert_allclose(row[column], [*unit_values(y).mean(axis=1), gini(y)], atol=1e-7)
    assert_allclose(row["mse"], 0, atol=1e-20)


def test_regions_are_the_means_of_their_areas(res):
    bare = sae.ebp(FORMULA, SURVEY.drop(columns="region")).fit()
    regions = bare.get_prediction(nonsample=REST, by="region")
    areas = CENSUS.groupby("area")["region"].agg(["first", "size"])
    averaged = res.get_prediction(nonsample=REST).aggregate(areas["first"], areas["size"])
    assert_allclose(regions.estimate, averaged.estimate)
    assert_allclose(regions.mse(n_boot=2000, rng=0), averaged.mse(n_boot=2000, rng=0), rtol=0.1)
    with pytest.raises(sae.NotAvailableError, match="by=region"):
        res.get_prediction(census=CENSUS, indicators="gini").aggregate(None, areas["size"])


def test_direct_estimates_and_the_relative_line_use_the_survey_weights():
    survey = SURVEY.assign(w=SURVEY["persons"])
    found = (
        sae.ebp(FORMULA, survey, weights="w").fit().get_prediction(census=CENSUS, threshold="75%")
    )
    assert_allclose(found.threshold, 0.75 * np.median(np.repeat(survey["y"], survey["w"])))
    report = found.summary_frame(n_boot=40, rng=0).xs("mean", level="indicator")
    for area, units in survey.groupby("area"):
        n, share = len(units), units["w"] / units["w"].sum()
        mean = share @ units["y"]
        variance = ((share * (units["y"] - mean)) ** 2).sum() * n / (n - 1) if n > 1 else np.nan
        assert_allclose(
            report.loc[area, ["n", "direct", "direct_se"]].astype(float), [n, mean, variance**0.5]
        )
    assert (report["n"] == 1).any() and (report["mse"] > 0).all()
    assert not report["sampled"].iloc[-1] and np.isnan(report["direct"].iloc[-1])


def test_the_direct_interval_of_a_headcount_is_wilsons():
    line = SURVEY["y"].quantile(0.2)
    fit = sae.ebp(FORMULA, SURVEY).fit()
    found = fit.get_prediction(census=CENSUS, indicators=["mean", "headcount"], threshold=line)
    bounds = found.pred_int(0.1, "direct").xs("headcount", level="indicator")
    for area, units in SURVEY.groupby("area"):
        test = stats.binomtest(int((units["y"] < line).sum()), len(units))
        assert_allclose(bounds.loc[area], test.proportion_ci(0.9, "wilson"), atol=1e-12)


def profile(name, power, shift, survey):
    jacobian = (survey["y"] + shift) ** ((power or 0) - 1)
    if name == "dual":
        jacobian = (jacobian + (survey["y"] + shift) ** (-power - 1)) / 2
    return linear_fit(name, power, shift, survey, "ml").llf + np.log(jacobian).sum()


@pytest.mark.parametrize(
    ("name", "power", "shift"),
    [("boxcox", "ml", 6), ("dual", "ml", 12), ("log", None, "ml"), ("boxcox", "ml", "ml")],
)
def test_estimated_transforms_maximise_the_likelihood(name, power, shift):
    survey = population(m=15, size=20).eval("y = y - 5")
    if name == "dual":
        survey = survey.assign(y=np.log(survey["y"] + 5) ** 2 - 12)
    res = sae.ebp(FORMULA, survey, transform=name, power=power, shift=shift).fit("ml")
    best = [res.power if power else None, res.shift]
    assert_allclose(res.llf, profile(name, *best, survey), rtol=1e-10)
    assert_allclose(res.aic, -2 * res.llf + 2 * (6 + [power, shift].count("ml")))
    for k in np.flatnonzero([power == "ml", shift == "ml"]):

        def loss(value, k=k):
            return -profile(name, *(value if j == k else best[j] for j in range(2)), survey)

        bounds = best[k] - 0.1, best[k] + 0.2
        assert_allclose(optimize.minimize_scalar(loss, bounds=bounds).x, best[k], atol=1e-3)


@pytest.mark.parametrize(
    "options", [{"shift": "skewness"}, {"transform": "boxcox", "power": "skewness", "shift": 6}]
)
def test_skewness_leaves_symmetric_residuals(options):
    survey = population(m=15, size=20).eval("y = y - 5")
    res = sae.ebp(FORMULA, survey, **options).fit()
    linear = linear_fit(options.get("transform", "log"), res.power, res.shift, survey, "ml")
    resid = linear.resid + linear.random_effects[survey["area"]].to_numpy()
    assert abs((resid**3).mean()) < 1e-7 * resid.std() ** 3


def test_restricted_likelihood_is_that_of_the_response():
    res = sae.ebp(FORMULA, SURVEY, transform="boxcox", power=0.3).fit()
    assert_allclose(res.llf, linear_fit("boxcox", 0.3).llf - 0.7 * np.log(SURVEY["y"]).sum())


def test_a_shift_that_the_data_do_not_determine_is_reported():
    with pytest.warns(sae.BoundaryWarning, match="end of its range"):
        assert sae.ebp(FORMULA, SURVEY.eval("y = -y"), shift="ml").fit().at_boundary


@pytest.mark.parametrize(
    ("formula", "wanted", "threshold"),
    [
        ("y ~ x | area", ["headcount"], LINE),
        ("y ~ 1 | area", ["headcount"], LINE),
        ("y ~ x | area", ["headcount", "mean"], "70%"),
        ("y ~ x | area", ["headcount", "median"], LINE),
    ],
)
def test_bootstrap_populations_follow_the_fitted_model(formula, wanted, threshold):
    res, n = sae.ebp(formula, SURVEY).fit(), 3000
    found = res.get_prediction(census=CENSUS, indicators=wanted, threshold=threshold, n_mc=2)
    predictor, rng = found._predictor, np.random.default_rng(0)
    data, truth = predictor.simulate(predictor.fit, n, rng)
    centre = res.params["Intercept"] + res.params.get("x", 0) * CENSUS["x"].to_numpy()
    effects, sampled = np.sqrt(res.vcomp["sigma2_v"]) * rng.normal(size=(n, 8)), CENSUS["sampled"]
    centre = centre + np.repeat(effects, 40, axis=1)
    y = np.exp(centre + np.sqrt(res.vcomp["sigma2_e"]) * rng.normal(size=centre.shape))
    line = LINE
    if threshold == "70%":
        errors = np.sqrt(res.vcomp["sigma2_e"]) * stats.norm.ppf((np.arange(30) + 0.5) / 30)
        line = 0.7 * np.exp(np.median(centre[:, sampled, None] + errors, axis=(1, 2)))[:, None]
    naive, ours = (y < line).reshape(n, 8, 40).mean(axis=2), truth[:, :: len(wanted)]
    assert_allclose(ours.mean(axis=0), naive.mean(axis=0), atol=0.02)
    assert_allclose(ours.std(axis=0), naive.std(axis=0), rtol=0.1)
    # The survey must share the populations' area effects.
    ties = [
        np.corrcoef(np.log(s[:, :4]).mean(1), h[:, 0])[0, 1]
        for s, h in ((data.y, ours), (y, naive))
    ]
    assert_allclose(*ties, atol=0.05)


def test_one_bootstrap_serves_the_report_for_any_number_of_workers(res):
    found = res.get_prediction(census=CENSUS, indicators=["headcount", "gini"], n_mc=2, rng=0)
    options = {"n_boot": 600, "rng": 3}
    report = found.summary_frame(**options)
    assert_allclose(report[["lower", "upper"]], found.pred_int(**options), rtol=1e-12)
    with joblib.parallel_config(backend="threading"):
        assert_allclose(report["mse"], np.ravel(found.mse(**options, n_jobs=2)), rtol=1e-12)
    assert report["lower"].min() >= 0 and report["upper"].max() <= 1


def test_intervals_and_mse_are_calibrated():
    covered, ratios = [], []
    for seed in range(25):
        everyone = population(m=50, size=20, seed=seed)
        res = sae.ebp(FORMULA, everyone[everyone["sampled"]]).fit()
        found = res.get_prediction(census=everyone, threshold=LINE)
        report = found.summary_frame(n_boot=119, rng=seed)
        truth = unit_values(everyone["y"])[:3].reshape(3, 50, 20).mean(axis=2).T.ravel()
        covered.append((report["lower"] <= truth) & (truth <= report["upper"]))
        ratios.append([report["mse"], (report["estimate"] - truth) ** 2])
    assert (np.reshape(covered, (-1, 3)).mean(axis=0) > 0.925).all()
    estimated, actual = np.reshape(np.mean(ratios, axis=0), (2, -1, 3)).mean(axis=1)
    assert_allclose(estimated, actual, rtol=0.2)


def test_box_cox_bootstrap_keeps_responses_in_range():
    res = sae.ebp(FORMULA, SURVEY, transform="boxcox", power=1.0).fit()
    data, _ = res._predictor.simulate(res._predictor.fit, 200, np.random.default_rng(0))
    assert 0 < data.y.min() < 0.1


def test_a_negative_power_has_no_mean_but_has_poverty_measures():
    heavy = sae.ebp(FORMULA, SURVEY, transform="boxcox", power=-0.8).fit()
    # With about one seed in eight, the unsampled area's quantile passes the pole and is refused.
    found = heavy.get_prediction(census=CENSUS, indicators=["headcount", "poverty_gap", 0.1], rng=0)
    assert np.isfinite(found.mse(n_boot=3, rng=0).to_numpy()).all()
    assert "boxcox" in heavy.summary().as_text()
    for call in (lambda: heavy.eblup, heavy.predict, lambda: heavy.get_prediction(census=CENSUS)):
        with pytest.raises(sae.EstimationError, match="negative Box-Cox power"):
            call()


def test_a_response_that_is_logged_twice_is_reported():
    with pytest.warns(sae.DataWarning, match="logarithm already"):
        sae.ebp("log(y) ~ x | area", SURVEY)


def test_the_interval_allows_for_an_area_variance_of_zero():
    with pytest.warns(sae.BoundaryWarning, match="estimated as zero"):
        res = sae.ebp("y ~ x | area", SURVEY.assign(area=np.arange(len(SURVEY)) % 5)).fit()
    own, plug_in = (np.diff(res.pred_int(0.1, m, n_boot=300, rng=0)) for m in (None, "mse"))
    assert (own > 1.3 * plug_in).all()


def test_arrays_give_the_same_fit():
    exog = SURVEY[["x"]].assign(const=1.0)
    arrays = sae.EmpiricalBest(SURVEY["y"], exog, SURVEY["area"], transform="BoxCox").fit()
    formula = sae.ebp("y ~ x | area", SURVEY, transform="boxcox").fit()
    found = [one.get_prediction(census=CENSUS, indicators="headcount") for one in (arrays, formula)]
    assert_allclose(found[0].estimate, found[1].estimate)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"transform": "sqrt"}, "Use one of 'log'"),
        ({"power": 0.5}, "has no power"),
        ({"shift": -10}, "Pass a shift above"),
        ({"shift": np.nan}, "must be a number"),
        ({"transform": "none", "shift": "ml"}, "no shift to estimate"),
        ({"transform": "dual", "power": "skewness", "shift": "skewness"}, "one equation"),
        ({"weights": "x"}, "must be positive"),
    ],
)
def test_bad_models_are_refused(options, message):
    with pytest.raises(sae.SAEError, match=message):
        sae.ebp(FORMULA, SURVEY, **options)


def test_a_share_given_as_a_line_is_questioned(res):
    with pytest.warns(sae.DataWarning, match="lies outside the survey's"):
        res.get_prediction(census=CENSUS, threshold=0.6)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"census": None, "means": CENSUS}, "covariates of every unit"),
        ({"census": None, "indicators": "gini"}, "needs? a population"),
        ({"nonsample": REST}, "only one of"),
        ({"indicators": "theil"}, "Use one of 'mean'"),
        ({"indicators": []}, "is empty"),
        ({"indicators": 50}, "between 0 and 1"),
        ({"indicators": [lambda y: 1, lambda y: 2]}, "two columns named"),
        ({"indicators": np.sort}, "must return one number"),
        ({"indicators": lambda y: np.nan}, "is not finite"),
        ({"indicators": np.median, "pop_weights": "persons"}, "argument named `weights`"),
        ({"threshold": "median"}, "share of the median"),
        ({"threshold": 0}, "must be above 0"),
        ({"n_mc": 1}, "at least 2"),
        ({"pop_weights": "x"}, "negative or infinite"),
        ({"by": "regoin"}, "Did you mean 'region'"),
        ({"by": CENSUS["region"]}, "names one or more columns"),
        ({"census": CENSUS.head(0)}, "has no rows"),
        ({"census": CENSUS.groupby("area").head(2)}, "smaller than its sample"),
        ({"census": CENSUS.assign(g="z")}, "not fitted with"),
        ({"census": CENSUS.assign(x=np.nan)}, "is missing in rows"),
        ({"census": None, "nonsample": REST.assign(k=2), "pop_weights": "k"}, "both tables"),
        ({"census": None, "nonsample": REST.eval("k = x > 0"), "by": "k"}, "cuts across areas"),
    ],
)
def test_bad_predictions_are_refused(res, options, message):
    with pytest.raises(sae.SAEError, match=message):
        res.get_prediction(**{"census": CENSUS, **options})


def test_a_survey_area_missing_from_the_census_stays_in_the_fit(res):
    with pytest.warns(sae.DataWarning, match="lacks 1 sampled area: '002'"):
        found = res.get_prediction(census=CENSUS[CENSUS["area"] != "002"])
    assert_allclose(found.estimate, res.get_prediction(census=CENSUS).estimate.drop("002"))
