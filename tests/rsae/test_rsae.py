"""A counterpart of the example on each help page of R's sae, against R's own answers."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import saeformula as sae
from saeformula import rsae
from tests.support import reference, shared_table, unit_table

MILK = "yi ~ as.factor(MajorArea)"
CORN = "CornHec ~ CornPix + SoyBeansPix"
GRAPES = "grapehect ~ area + workdays - 1"
INCOME_TERMS = ["age2", "age3", "age4", "age5", "nat1", "educ1", "educ3", "labor1", "labor2"]
LINE = 6477.484


@pytest.fixture(scope="module")
def income():
    return shared_table("r-sae/incomedata.csv.gz")


@pytest.fixture(scope="module")
def outside():
    return shared_table("r-sae/Xoutsamp.csv.gz")


@pytest.fixture
def grapes():
    return {
        "proxmat": shared_table("r-sae/grapesprox.csv.gz"),
        "data": shared_table("r-sae/grapes.csv"),
    }


@pytest.fixture
def counties():
    table = sae.datasets.load("cornsoybeanmeans")
    return {"meanxpop": table.iloc[:, [0, 4, 5]], "popnsize": table.iloc[:, [0, 3]]}


def assert_area_fit(est, expected, rtol):
    assert_allclose(est.eblup, expected["eblup"], rtol=rtol)
    assert_allclose(
        est.fit.estcoef[["beta", "std.error"]].T, [expected["beta"], expected["se"]], rtol
    )
    assert list(est["fit"]["goodness"].index) == list(expected["goodness"])
    assert_allclose(est.fit.goodness, list(expected["goodness"].values()), rtol=rtol)


@pytest.mark.parametrize("case", ["weighted", "srs", "weighted_replace", "srs_replace"])
def test_direct(income, case):
    sizes = None if case == "srs_replace" else shared_table("r-sae/sizeprov.csv")[["prov", "Nd"]]
    weights = income["weight"] if "weighted" in case else None
    found = rsae.direct("income", "prov", weights, sizes, income, replace="replace" in case)
    pd.testing.assert_frame_equal(found, pd.DataFrame(reference("direct_income")[case]), rtol=1e-9)


def test_pssynt_and_ssd(income):
    sizes = shared_table("r-sae/sizeprov.csv")[["prov", "Nd"]]
    cells = shared_table("r-sae/sizeprovedu.csv").iloc[:, 1:].set_axis(["prov", *"0123"], axis=1)
    direct = rsae.direct("income", "prov", "weight", sizes, income)[["Domain", "Direct"]]
    synthetic = rsae.pssynt("income", "weight", "educ", cells, income)
    mixed = rsae.ssd("prov", "weight", sizes, direct, synthetic, data=income)
    for name, found in (("pssynt", synthetic), ("ssd", mixed)):
        pd.testing.assert_frame_equal(
            found, pd.DataFrame(reference("direct_income")[name]), rtol=1e-9
        )


def test_direct_from_arrays_with_one_unit_and_an_empty_domain():
    y, dom, weights = [1, 2, 4, 7, 3, 3], list("bbbadd"), [2, 3, 4, 5, 2, 2]
    sizes = pd.DataFrame({"domain": list("cbad"), "N": [5, 10, 6, 4]})
    # R sae 1.3 on the same numbers.
    assert_allclose(
        rsae.direct(y, dom, weights, sizes)["SD"], [5.2174919, 1.4764823, np.nan, 1.5], 1e-7
    )
    assert_allclose(
        rsae.direct(y, dom, None, sizes)["SD"], [np.nan, 0.73786479, np.nan, 0], 1e-7, 1e-15
    )
    assert_allclose(
        rsae.direct(y, dom, weights, sizes, replace=True)["SD"], [0, 1.7663522, np.nan, 0], 1e-7
    )


@pytest.mark.parametrize("method", ["REML", "ML", "FH"])
def test_eblupFH_and_mseFH(milk, method):
    expected = reference("fh_milk")[method]
    assert_area_fit(rsae.eblupFH(MILK, milk["SD"] ** 2, method, data=milk), expected, 1e-7)
    yi, MajorArea, SD = milk["yi"], milk["MajorArea"], milk["SD"]  # noqa: F841 (R's attach)
    r = pickle.loads(pickle.dumps(rsae.mseFH(MILK, "SD^2", method)))
    assert_allclose([r.est.fit.refvar, *r["mse"]], [expected["refvar"], *expected["mse"]], 1e-7)
    assert list(r.est.fit.estcoef.index[:2]) == ["(Intercept)", "as.factor(MajorArea)2"]


def test_bootstrap_information_criteria(milk):
    found = rsae.eblupFH(MILK, "var", B=20_000, data=milk, rng=0).fit.goodness
    # R sae 1.3 with 2,000 replicates, whose Monte Carlo error is 0.2 to 0.4.
    in_r = {
        "AICc": -14.91,
        "AICb1": -21.46,
        "AICb2": -14.52,
        "KICc": -5.85,
        "KICb1": -12.40,
        "KICb2": -5.46,
    }
    assert list(found.index[4:]) == [*in_r, "nBootstrap"]
    assert_allclose(found[list(in_r)], list(in_r.values()), atol=0.7)


@pytest.mark.parametrize("method", ["REML", "ML"])
def test_eblupSFH_and_mseSFH(grapes, method):
    expected = reference("sfh_grapes")[method]
    assert_area_fit(rsae.eblupSFH(GRAPES, "var", method=method, **grapes), expected, 1e-5)
    r = rsae.mseSFH(GRAPES, "var", method=method, **grapes)
    assert_allclose([r.est.fit.spatialcorr, *r.mse], [expected["rho"], *expected["mse"]], 1e-5)


@pytest.mark.parametrize(
    ("function", "case"), [(rsae.pbmseSFH, "parametric"), (rsae.npbmseSFH, "nonparametric")]
)
def test_pbmseSFH_and_npbmseSFH(grapes, function, case):
    ratio = function(GRAPES, "var", B=300, rng=0, **grapes).mse / pd.DataFrame(
        reference("sfh_grapes")[case]
    )
    assert_allclose(ratio.mean(), 1, atol=0.025)
    assert_allclose(ratio["msebc"], 1, atol=0.05)


@pytest.mark.parametrize("model", ["S", "ST"])
def test_eblupSTFH_and_pbmseSTFH(model):
    data, proxmat = (shared_table(f"r-sae/{name}.csv") for name in ("spacetime", "spacetimeprox"))
    expected, arguments = reference("stfh_spacetime")[model], ("Y ~ X1 + X2", 11, 3, "Var", proxmat)
    est = rsae.eblupSTFH(*arguments, model, theta_iter=True, data=data)
    assert_area_fit(est, expected, 1e-4)
    components = pd.DataFrame(expected["varcomp"]).set_index("_row").rename_axis(None)
    pd.testing.assert_frame_equal(est.fit.estvarcomp, components, rtol=1e-4)
    mse = rsae.pbmseSTFH(*arguments, B=100, model=model, data=data, rng=0).mse
    assert mse.shape == (33,) and 0.3 < (mse / data["Var"]).mean() < 1


def test_eblupBHF_and_pbmseBHF(corn, counties):
    expected = reference("ner_corn")
    r = rsae.eblupBHF(CORN, "County", data=corn, **counties)
    pd.testing.assert_frame_equal(r.eblup, pd.DataFrame(expected["REML"]["eblup"]), rtol=1e-5)
    names = ("refvar", "errorvar", "loglike")
    assert_allclose(
        [r.fit[name] for name in names], [expected["REML"][name] for name in names], 1e-5
    )
    assert_allclose([r.fit.random.iloc[0, 0], r.fit.residuals[0]], [2.1845737, 10.2720798], 1e-5)
    r = rsae.eblupBHF(CORN, corn["County"], [10, 1, 5], method="ML", data=corn, **counties)
    assert_allclose(r.eblup["eblup"], np.array(expected["ML"]["eblup"]["eblup"])[[9, 0, 4]], 1e-5)
    r = rsae.pbmseBHF(CORN, "County", [10, 1, 5], B=20_000, data=corn, rng=0, **counties)
    assert list(r.mse["domain"]) == [10, 1, 5]
    assert_allclose(r.mse["mse"], np.array(expected["bootstrap_mse"]["mse"])[[9, 0, 4]], rtol=0.05)


def test_ebBHF(income, outside):
    Xs, expected = income[INCOME_TERMS], reference("ebp_income")  # noqa: F841 (used in the formula)

    def gap(y):
        return np.mean((y < LINE) * (LINE - y) / LINE)

    domains = outside["domain"].unique()
    r = rsae.ebBHF(
        "income ~ Xs", "prov", domains, outside, 100, income, constant=3600, indicator=gap, rng=0
    )
    pd.testing.assert_frame_equal(r.eb, pd.DataFrame(expected["poverty_gap"]), atol=0.006)
    assert_allclose([*r.fit.fixed, r.fit.refvar], [*expected["beta"], expected["refvar"]], 1e-4)


def test_pbmseebBHF(income, outside):
    formula, rest = "income ~ " + " + ".join(INCOME_TERMS), outside.iloc[::40]
    options = {"constant": 3600, "indicator": lambda y: np.mean(y < LINE), "rng": 0}
    r = rsae.pbmseebBHF(formula, "prov", [5], rest, 300, 20, income, **options)
    res = sae.ebp(f"{formula} | prov", income, shift=3600).fit()
    with pytest.warns(sae.DataWarning):
        exact = res.get_prediction(
            nonsample=rest.rename(columns={"domain": "prov"}), threshold=LINE
        )
    assert_allclose(r.mse["mse"], exact.mse(n_boot=1000, rng=0)["headcount"][5], rtol=0.3)


def test_the_power_family_gives_the_estimates_of_box_cox():
    table = unit_table()
    arguments = ("y ~ x", "area", ["a003", "none"], table[["area", "x"]], 50, table)
    with pytest.warns(sae.DataWarning, match="'none', which get NaN"):
        power, box_cox = (
            rsae.ebBHF(*arguments, name, 0.5, 0, np.median, 0) for name in ("power", "BoxCox")
        )
    pd.testing.assert_frame_equal(power.eb, box_cox.eb)
    assert_allclose(power.fit.refvar, box_cox.fit.refvar / 4)


@pytest.mark.parametrize("kind", ["BoxCox", "power"])
@pytest.mark.parametrize("power", [0, 0.5])
def test_bxcx(kind, power):
    z = np.array([112.0, 118, 132])
    y = rsae.bxcx(z, power, type=kind)
    assert_allclose(
        y, np.log(z) if not power else np.sqrt(z) if kind == "power" else 2 * np.sqrt(z) - 2
    )
    assert_allclose(rsae.bxcx(y, power, InverseQ=True, type=kind), z)


def test_diagonalizematrix():
    block = np.arange(1, 7).reshape(2, 3).T
    assert_allclose(rsae.diagonalizematrix(block, 3), np.kron(np.eye(3), block))


def test_bad_arguments_are_named(milk, corn, counties):
    with pytest.raises(sae.DataError, match="missing values"):
        rsae.eblupFH(MILK, "var", data=milk.assign(yi=milk["yi"].shift()))
    with pytest.raises(sae.DataError, match="`vardir` has 2 values"):
        rsae.eblupFH(MILK, [1, 2], data=milk)
    with pytest.raises(sae.DataError, match="`meanxpop` must have 2 columns"):
        rsae.eblupBHF("CornHec ~ CornPix", "County", data=corn, **counties)
