"""Every export tells how its numbers were made, and holds up in the program that opens it."""

import html
import io
import json
import re
import shutil
import subprocess

import numpy as np
import openpyxl
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import saeformula as sae
from tests.cases.multivariate import longitudinal, mfh, panel, two_responses
from tests.cases.poverty import income_table
from tests.report.test_reporting import AWKWARD, fit, squares
from tests.support import area_table, quiet, unit_table

pytestmark = quiet
QUICK = {"n_boot": 50, "rng": 7}


def poverty(**options):
    table = income_table()
    res = sae.ebp("y ~ x | area", table).fit()
    return res.get_prediction(census=pd.concat([table] * 4), **options)


def workbook(prediction, **options):
    file = io.BytesIO()
    prediction.to_excel(file, **options)
    return openpyxl.load_workbook(file)


def page(prediction, *arguments, **options):
    file = io.StringIO()
    prediction.to_html(file, *arguments, **options)
    return file.getvalue()


def told(summary):
    return next(table.rows for table in summary.parts if table.align == "lp")


def test_every_export_has_the_same_account():
    found = poverty(threshold=47.5, indicators="headcount")
    moved = found.benchmark(np.ones(20), 0.4, "logit")
    account = told(moved.summary(**QUICK))
    lines = dict(account)
    assert lines["Formula"] == "y ~ x | area" and lines["Poverty line"] == "47.5"
    assert "308 rows" in lines["Population"] and sae.__version__ in lines["Software"]
    assert lines["Benchmarked"].startswith("logit") and "0.4" in lines["Benchmarked"]
    assert lines["Resampling"] == "50 replicates, seed 7"
    sheet = [list(row) for row in workbook(moved, **QUICK)["About"].values]
    assert sheet[1 : len(account) + 1] == account
    pairs = re.findall("<dt>(.*?)</dt><dd>(.*?)</dd>", page(moved, **QUICK))
    assert [list(map(html.unescape, pair)) for pair in pairs[: len(account)]] == account
    summary = moved.summary(**QUICK)
    for text in (summary.as_text(), summary.as_html(), summary.as_latex(), summary.as_csv()):
        assert "Poverty line" in text and "47.5" in text and "logit" in text
    assert "Benchmarked" not in dict(told(found.summary(**QUICK)))


def test_the_account_tells_each_step_and_only_resampling_that_ran(tmp_path):
    table = unit_table()
    pd.concat([table] * 3).to_csv(tmp_path / "census.csv", index=False)
    found = sae.ner("y ~ x | area", table).fit().get_prediction(census=tmp_path / "census.csv")
    found = found.benchmark(np.ones(20)).aggregate(np.arange(20) // 5, np.ones(20))
    lines = dict(told(found.summary()))
    assert list(lines)[-7:-3] == ["Population", "Benchmarked", "Aggregated", "Estimates"]
    assert lines["Population"].endswith(": census.csv") and "Resampling" not in lines
    assert "60% of the survey" in dict(told(poverty().summary(**QUICK)))["Poverty line"]


def test_a_seed_that_was_not_given_is_told_and_repeats_the_numbers():
    res, options = fit(), {"mse": "bootstrap", "n_boot": 20}
    book = workbook(res, **options)
    seed = int(dict(book["About"].values)["Resampling"].split()[-1])
    written = [row[6] for row in book["Estimates"].values][1:]
    assert_allclose(written, res.summary_frame(rng=seed, **options)["mse"])


def test_conditional_errors_are_called_so_however_they_are_passed():
    res, several = fit(), poverty(indicators=["mean", "headcount"])
    for one, errors in ((res, "cmse"), (res, res.cmse()), (several, several.cmse(**QUICK))):
        key = dict(workbook(one, mse=errors, interval="mse")["Key"].values)
        assert "conditional" in key["mse"]
    assert "conditional" not in dict(workbook(res, mse=res.mse())["Key"].values)["mse"]


def test_a_workbook_prints_with_a_sheet_for_each_indicator():
    names = {"mean [a/b]": "mean", "KEY": "headcount", "x" * 40: "poverty_gap"}
    found = poverty(indicators=names)
    book = workbook(found, **QUICK)
    assert book.sheetnames[:4] == ["Estimates", "mean (a_b)", "KEY 2", "x" * 31]
    for sheet, name in zip(book.worksheets[1:], names, strict=False):
        header, first, *_ = sheet.iter_rows()
        cells = {top.value: (top, cell) for top, cell in zip(header, first, strict=True)}
        assert_allclose([row[5] for row in sheet.values if row[0] != "area"], found.estimate[name])
        assert cells["se"][0].alignment.horizontal == "right"
        assert len({cells[k][1].number_format for k in ("estimate", "se", "lower", "upper")}) == 1
        assert (sheet.print_title_rows, sheet.print_title_cols) == ("$1:$1", "$A:$A")
        assert sheet.sheet_properties.pageSetUpPr.fitToPage and sheet.page_setup.fitToHeight == 0
    assert [book["Estimates"][f"G{row}"].number_format for row in (2, 3)] == [
        "#,##0.0",
        "#,##0.000",
    ]


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs pdflatex")
def test_latex_compiles_with_signs_in_its_labels(tmp_path):
    levels = ["<18", "≥65", "α ≠ β−1", "Évry €5 ±2°", "m² µg ×10", "a_b & 5%"]
    table = area_table().assign(age=levels * 5)
    summary = sae.fh("y ~ age | area", table, vardir="D").fit().summary()
    start = r"\documentclass{article}\usepackage{booktabs}\begin{document}"
    (tmp_path / "a.tex").write_text(f"{start}{summary.as_latex()}\\end{{document}}", "utf-8")
    command = ["pdflatex", "-interaction=nonstopmode", "-halt-on-error", "a.tex"]
    run = subprocess.run(command, cwd=tmp_path, capture_output=True, timeout=120)
    assert run.returncode == 0, run.stdout[-600:]


def test_a_page_loads_nothing_and_has_a_section_for_each_response():
    res = mfh("x", two_responses()).fit()
    text = page(res, title="<i>")
    assert text.count('class="listing"') == 2 and "<i>" not in text
    assert {link[:5] for link in re.findall(r'(?:src|href)="([^"]*)', text)} <= {"data:"} | {
        f"#s{k}" for k in range(9)
    }
    assert "http" not in re.sub(r'src="[^"]*"|http-equiv', "", text)
    assert "look normal" in text and "sigma2" in text


def test_a_panel_page_maps_its_last_period():
    table = panel()
    text = page(longitudinal("x", table).fit(), squares(table["area"].unique()))
    assert text.count("<img") == 6 and "area-period" in text


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"path": "report.pdf"}, r"\.html"),
        ({"path": None}, "must name a file"),
        ({"on": "id"}, "geodataframe"),
        ({"geodataframe": area_table()}, "GeoDataFrame"),
        ({"cv_limit": 25}, "fraction"),
        ({"nboot": 5}, "n_boot"),
    ],
)
def test_bad_page_arguments(arguments, message, tmp_path):
    with pytest.raises(sae.SAEError, match=message):
        fit().to_html(**{"path": tmp_path / "a.html", **arguments})
    assert not list(tmp_path.iterdir())


USER = """<script>
const find = (selector) => document.querySelector(selector), seen = {};
const note = (step) => {
  seen[step] = [...find(".listing tbody").rows].map((row) => row.cells[0].textContent);
};
const type = (text) => {
  find("[type=search]").value = text;
  find("[type=search]").dispatchEvent(new Event("input"));
};
const sort = (column) => document.querySelectorAll(".listing th button")[column].click();
note("start");
sort(1); note("up");
sort(1); note("down");
type("EVRY"); note("found");
type("");
find("[type=checkbox]").click(); find(".all").click(); note("flagged");
find("[type=checkbox]").click(); sort(7); sort(7); note("all");
seen.injected = window.injected || document.querySelectorAll("td *").length;
seen.drawn = [...document.images].length;
document.body.textContent = JSON.stringify(seen);
</script>"""
BROWSER = next(filter(None, map(shutil.which, ("chromium", "chromium-browser"))), None)


@pytest.mark.skipif(BROWSER is None, reason="needs Chromium")
def test_a_page_of_3000_areas_sorts_and_filters_in_a_browser(tmp_path):
    hostile = ["<script>injected=1</script>", '"><img src=x onerror="injected=1">', "Évry"]
    res = fit([*AWKWARD, *hostile, *(f"area {k}" for k in range(2989))])
    table = res.summary_frame()
    limit = table["cv"].quantile(0.9)
    (tmp_path / "a.html").write_text(page(res, cv_limit=limit) + USER, "utf-8")
    offline = ["--disable-background-networking", "--host-resolver-rules=MAP * ~NOTFOUND"]
    command = [BROWSER, "--headless", "--no-sandbox", *offline, f"--user-data-dir={tmp_path}"]
    command += ["--dump-dom", (tmp_path / "a.html").as_uri()]
    run = subprocess.run(command, capture_output=True, encoding="utf-8", timeout=300)
    seen = json.loads(html.unescape(re.search("<body>(.*)</body>", run.stdout, re.S)[1]))
    order = list(table["estimate"].sort_values().index)
    assert seen["start"] == list(table.index[:100]) and not seen["injected"] and seen["drawn"] == 4
    assert seen["up"] == order[:100] and seen["down"] == order[::-1][:100]
    assert seen["found"] == ["Évry"]
    assert set(seen["flagged"]) == set(table.index[table["cv"] > limit])
    assert seen["all"] == list(table["direct"].sort_values(ascending=False).index)
