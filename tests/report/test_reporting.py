"""Plots, maps and workbooks hold the numbers of ``summary_frame``, under the right labels."""

import io
import subprocess
import sys

import geopandas as gpd
import matplotlib.pyplot as plt
import numpy as np
import openpyxl
import pandas as pd
import pytest
from matplotlib import font_manager
from numpy.testing import assert_allclose
from shapely import box

import saeformula as sae
from saeformula.progress import with_progress
from tests.cases import all_cases
from tests.cases.multivariate import longitudinal, mfh, panel, two_responses
from tests.support import ROOT, area_table, quiet

pytestmark = quiet
QUICK = {"n_boot": 10, "rng": 0, "interval": "mse"}
ONE_OF_EACH = {case.name.split("-")[0]: case for case in all_cases()[::-1]}
SHEETS = ["Estimates", "About", "Summary", "Coefficients", "Key"]
AWKWARD = ["=1+1", "<b>", "a_b & c", "#N/A", "00123", "$\\x$", "_x0041_", "+1"]


def fit(labels=None, m=12):
    table = area_table(m if labels is None else len(labels))
    table["area"] = table["area"] if labels is None else labels
    table.loc[2, "y"] = np.nan
    return sae.fh("y ~ x | area", table, vardir="D", size="n").fit("reml-yl")


def squares(labels):
    shapes = [box(k, 0, k + 1, 1) for k in range(len(labels))]
    return gpd.GeoDataFrame({"area": list(labels)}, geometry=shapes)


def drawn(ax, label):
    return next(line for line in ax.lines if line.get_label() == label).get_xydata()


def render(ax):
    ax.figure.savefig(io.BytesIO(), format="raw", dpi=30)


@pytest.mark.parametrize("case", ONE_OF_EACH.values(), ids=ONE_OF_EACH)
def test_every_model_plots_and_exports(case, tmp_path):
    res, ax = case.fit(), plt.gca()
    columns = getattr(res.estimate, "columns", [None])
    kinds = ["estimates", "direct", "cv", "qq", "qq-effects"]
    members = {
        "shrinkage": "shrinkage",
        "variances": "area_variances",
        "bandwidth": "bandwidth_curve",
    }
    for kind in kinds + [kind for kind, member in members.items() if hasattr(res, member)]:
        before = len(ax.lines)
        assert res.plot(kind, ax=ax, column=columns[-1], **QUICK) is ax
        assert any(np.isfinite(line.get_xydata()).all(axis=1).any() for line in ax.lines[before:])
    shapes = squares(case.table()["area"].unique())
    assert res.plot_map(shapes, ax=ax, column=columns[0], style={"legend": False}) is ax
    res.to_excel(tmp_path / "out.xlsx", **QUICK)
    written = sae.read_table(tmp_path / "out.xlsx", sheet="Estimates")
    figures = ["direct", "direct_se", "estimate", "mse", "se", "cv", "lower", "upper"]
    assert_allclose(written[figures], res.summary_frame(**QUICK)[figures], rtol=1e-12)


def test_estimates_stand_beside_their_own_labels_and_intervals():
    res = fit()
    ax = res.plot(alpha=0.1, interval="naive")
    names = [label.get_text() for label in ax.get_yticklabels()]
    report = res.summary_frame(0.1, interval="naive").loc[names]
    assert report["estimate"].is_monotonic_increasing
    assert_allclose(np.array(ax.collections[0].get_segments())[..., 0], report[["lower", "upper"]])
    assert_allclose(drawn(ax, "Direct")[:, 0], report["direct"].dropna())
    assert_allclose(drawn(ax, "Unsampled"), [[res.eblup["a002"], names.index("a002") + 1]])
    assert len(res.plot(areas=["a003", "a001"]).get_yticks()) == 2


def test_precision_by_sample_size():
    res = fit()
    report = res.summary_frame().query("sampled")
    assert_allclose(drawn(res.plot("cv"), "Model"), report[["n", "cv"]] * [1, 100])
    assert_allclose(drawn(res.plot("mse"), "Direct")[:, 1], report["direct_se"] ** 2)
    assert_allclose(res.plot("shrinkage").lines[0].get_ydata(), res.shrinkage)


def test_thousands_of_areas_are_drawn_with_few_artists():
    res = fit(m=4000)
    for kind in ("estimates", "direct", "qq"):
        ax = res.plot(kind)
        assert len(ax.get_children()) < 25 and len(ax.get_yticks()) < 15
    assert ax.lines[-1].get_ydata().max() == res.diagnostics().residuals.max()


def test_panels_and_several_responses():
    res = longitudinal("x", panel().sample(frac=1, random_state=0)).fit()
    series = drawn(res.plot(areas=["a003", "a004"]), " a003")
    assert_allclose(series, res.eblup["a003"].sort_index().reset_index())
    assert_allclose(drawn(res.plot(time=2002), "Model")[:, 0], sorted(res.eblup[:, 2002]))
    assert res.plot_map(squares(res.eblup.index.levels[0])).get_title() == "2004"

    waves = panel().assign(year=lambda t: "wave " + (t["year"] - 1993).astype(str))[::-1]
    ax = longitudinal("x", waves).fit().get_prediction(means=waves).plot()
    assert [tick.get_text() for tick in ax.get_xticklabels()] == [f"wave {k}" for k in range(8, 12)]

    res = mfh("x", two_responses()).fit()
    first, second = res.plot()
    assert (first.get_title(), second.get_title()) == ("y", "y2")
    assert_allclose(drawn(second, "Model")[:, 0], sorted(res.eblup["y2"]))
    outline = drawn(res.plot("ellipses", areas="a005"), " a005")
    assert_allclose(outline[:-1].mean(axis=0), res.eblup.loc["a005"])
    with pytest.raises(sae.OptionError, match="column="):
        res.plot(ax=first)


@pytest.mark.filterwarnings("error:Glyph")
def test_awkward_and_japanese_labels_render():
    render(fit(AWKWARD).plot())
    if not any("CJK" in font.name for font in font_manager.fontManager.ttflist):
        pytest.skip("needs a Japanese font")
    render(fit([f"第{k}区" for k in range(8)]).plot())


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"kind": "variances"}, "hner and rhner"),
        ({"areas": "a0011"}, "close to 'a011'"),
        ({"time": 2020}, "panels"),
        ({"column": "y"}, "several responses"),
        ({"nboot": 5}, "'n_boot'"),
        ({"ax": "left"}, "Axes"),
        ({"mse": "exact"}, "Use one of"),
    ],
)
def test_bad_plot_arguments(arguments, message):
    with pytest.raises(sae.SAEError, match=message):
        fit().plot(**{"kind": "cv", **arguments})
    assert not plt.get_fignums()


def test_maps_join_by_label():
    res = fit(list(range(1001, 1013)))
    shapes = squares(["01012", "01001", "09999", "01005", "01001"]).rename(columns={"area": "id"})
    with pytest.warns(sae.DataWarning, match="no shape for 9 areas"):
        ax = res.plot_map(shapes, on="id")
    blank, coloured = ax.collections
    assert len(blank.get_paths()) == 1
    assert_allclose(coloured.get_array(), res.eblup[[1012, 1001, 1005, 1001]])
    with pytest.raises(sae.DataError, match="on="):
        res.plot_map(shapes)
    with pytest.raises(sae.DataError, match="No label"):
        res.plot_map(squares("abc"))


def test_workbook_keeps_labels_as_text_and_flags_high_cvs(tmp_path):
    res = fit([*AWKWARD, "bell\x07"])
    report = res.summary_frame()
    res.to_excel(tmp_path / "out.xlsx", cv_limit=report["cv"].median())
    book = openpyxl.load_workbook(tmp_path / "out.xlsx")
    assert book.sheetnames == SHEETS
    header, *rows = book["Estimates"].iter_rows()
    assert [cell.value for cell in header] == ["area", *report.columns, "high_cv"]
    labels = [openpyxl.utils.escape.unescape(row[0].value) for row in rows]
    assert labels == list(report.index) and {row[0].data_type for row in rows} == {"s"}
    assert [row[-1].value for row in rows] == list(report["cv"] > report["cv"].median())
    coefficients = pd.read_excel(tmp_path / "out.xlsx", "Coefficients", index_col=0)
    assert_allclose(coefficients["estimate"], [*res.params, *res.vcomp])

    res.aggregate(None, "n").to_excel(tmp_path / "out.xlsx")
    assert openpyxl.load_workbook(tmp_path / "out.xlsx").sheetnames == SHEETS
    with pytest.raises(sae.OptionError, match="fraction"):
        res.to_excel(tmp_path / "out.xlsx", cv_limit=20)


def test_labels_stay_text_in_every_form_of_a_summary(tmp_path):
    names = dict(zip(["x", "n", "theta"], AWKWARD, strict=False))
    table = area_table().rename(columns=names)
    res = sae.fh("y ~ `=1+1` + `<b>` + `a_b & c` | area", table, vardir="D").fit()
    summary = res.summary()
    part = summary.tables[1]
    for html in (summary.as_html(), summary._repr_html_(), part.as_html(), part._repr_html_()):
        assert "<b>" not in html and "&lt;b&gt;" in html and "a_b &amp; c" in html
    for latex in (summary.as_latex(), part.as_latex_tabular(), part._repr_latex_()):
        assert r"a\_b \& c" in latex and r"\textless{}b\textgreater{}" in latex
    assert "\n'=1+1," in summary.as_csv() and "\n'=1+1," in part.as_csv()
    res.to_excel(tmp_path / "out.xlsx")
    book = openpyxl.load_workbook(tmp_path / "out.xlsx")
    assert all(cell.data_type != "f" for page in book for row in page.rows for cell in row)


def test_extras_load_only_when_needed_and_say_how_to_install_them():
    script = """
import sys
import saeformula as sae
sae.read_table, sae.compare, sae.select
assert not {"matplotlib", "openpyxl", "geopandas", "pyreadstat", "rdata"} & set(sys.modules)
sys.modules["matplotlib"] = None
sae.fh("yi ~ 1", sae.datasets.load("milk"), vardir="SD").fit("reml-yl").plot()
"""
    run = subprocess.run([sys.executable, "-c", script], cwd=ROOT, capture_output=True, text=True)
    assert run.stderr.strip().endswith("python -m pip install matplotlib")


def test_the_legend_covers_no_multiplier():
    for unit in (2e4, 1e-5):
        table = area_table().assign(
            y=lambda t, u=unit: u * t["y"], D=lambda t, u=unit: u**2 * t["D"]
        )
        ax = sae.fh("y ~ x | area", table, vardir="D").fit().plot("mse")
        render(ax)
        assert not ax.yaxis.get_offset_text().get_text()
        shown = [
            float(tick.get_text().replace(",", "").replace("−", "-"))
            for tick in ax.get_yticklabels()
        ]
        assert_allclose(shown, ax.get_yticks())


def test_one_outlier_does_not_wash_out_a_map_of_cvs():
    table = area_table().assign(y=lambda t: t["y"].mask(t.index == 4, 0.01), D=0.001)
    res, shapes = sae.fh("y ~ x | area", table, vardir="D").fit(), squares(table["area"])
    cv = 100 * res.summary_frame()["cv"].sort_values()
    colours = res.plot_map(shapes, "cv").collections[0]
    assert_allclose(colours.norm.vmax, cv.iloc[-2])
    assert_allclose(colours.get_array().max(), cv.iloc[-1])
    assert res.plot_map(shapes, "cv", style={"vmax": 5}).collections[0].norm.vmax == 5
    assert_allclose(res.plot_map(shapes).collections[0].norm.vmax, res.estimate.max())


def test_a_panel_has_area_periods_and_residuals_have_no_indicator():
    res = longitudinal("x", panel()).fit()
    assert res.plot("cv").get_xlabel().startswith("Area-periods")
    assert res.plot("cv", time=2002).get_xlabel().startswith("Areas")
    assert ONE_OF_EACH["ebp"].fit().plot("qq").get_title() == ""


def test_effects_have_axes_for_each_term():
    grid, res = np.linspace(0, 1, 9), fit()
    effects = {
        "area": pd.DataFrame({"effect": [2.0, -1.0, 0.0], "se": 0.5}, list("abc")),
        "cluster": pd.DataFrame({"effect": np.arange(99.0), "se": 0.5}),
        "s(x)": pd.DataFrame({"effect": grid**2, "se": 0.1}, grid),
    }
    vars(res)["effects"] = effects
    listed, many, curve = res.plot("effects")
    assert [ax.get_title() for ax in (listed, many, curve)] == list(effects)
    assert [tick.get_text() for tick in listed.get_yticklabels()] == list("bca")
    assert_allclose(listed.collections[0].get_segments()[2][:, 0], [1.02, 2.98], atol=1e-4)
    assert_allclose(drawn(curve, "Effect"), np.column_stack([grid, grid**2]))
    assert res.plot("effects", column="s(x)").get_xlabel() == "x"
    for arguments, message in (({"column": "z"}, "no term"), ({"areas": "a001"}, "Omit")):
        with pytest.raises(sae.OptionError, match=message):
            res.plot("effects", **arguments)


def test_a_notebook_without_widgets_gets_a_plain_bar(monkeypatch, capsys, recwarn):
    monkeypatch.setitem(sys.modules, "ipykernel", sys)
    monkeypatch.setitem(sys.modules, "ipywidgets", None)
    assert list(with_progress(range(3), "bootstrap", True)) == [0, 1, 2]
    shown = capsys.readouterr()
    assert "bootstrap" in shown.out and not shown.err and not recwarn.list


def test_a_map_stays_whole_across_the_date_line():
    res = fit()
    shapes = squares(res.estimate.index).set_crs(4326)
    shapes.geometry = [box(x, 0, x + 1, 1) for x in (*range(174, 180), *range(-180, -174))]
    assert np.ptp(res.plot_map(shapes).get_xlim()) < 15
    assert shapes.total_bounds[2] == 180


@pytest.mark.filterwarnings("ignore::saeformula.SAEWarning")
def test_a_summary_names_the_mse_that_it_shows():
    case = next(case for case in all_cases() if case.name.startswith("spatiotemporal"))
    text = " ".join(case.fit().summary().as_text().split())
    assert "MSE method: g1 + g2" in text and "bootstrap-bc" not in text
