"""Codes, marks and formats as statistical offices publish them. All figures are made up."""

import io
import zipfile

import libpysal
import numpy as np
import openpyxl
import pandas as pd
import pyreadstat
import pytest
from pandas.testing import assert_frame_equal

import saeformula as sae
from saeformula.inputs.neighbors import as_matrix
from tests.inputs.test_read_table import read  # noqa: F401
from tests.support import ROOT, quiet

# ruff: noqa: F811


def column(read, cells, says=(), **options):
    rows = "".join(f'a{k},"{cell}",0.5\n' for k, cell in enumerate(cells))
    return read("area,y,z\n" + rows, says, **options)["y"]


@pytest.mark.parametrize(
    ("cells", "says"),
    [
        (["0201.00", "9501.02"], []),
        (["01.1", "10.2"], []),
        (["11.1", "11.2", "11.10"], ["both 11.1 and 11.10"]),
        (["10.100.200", "10.100.300"], []),
    ],
)
def test_dotted_codes_stay_codes(read, cells, says):
    assert column(read, cells, says).tolist() == cells


@pytest.mark.parametrize(
    ("cells", "expected", "says"),
    [
        (["2.5", "2.50", "3.05"], [2.5, 2.5, 3.05], []),
        (["52000", "2,500-", "250,000+"], [52000, 2500, 250000], ["open class"]),
        (["31.5", "10.0-"], [31.5, 10], ["open class"]),
        (["100-", "17-", "4"], [-100, -17, 4], ["as a minus"]),
        (["(12.5)", "3"], [12.5, 3], ["Brackets"]),
        (["12.5 p", ": z", "3 be", ":"], [12.5, np.nan, 3, np.nan], ["missing", "flags"]),
        (["7 [u]", "[c]", "N", "(X)"], [7, np.nan, np.nan, np.nan], ["missing", "flags"]),
    ],
)
def test_marks_are_not_signs(read, cells, expected, says):
    np.testing.assert_array_equal(column(read, cells, says), expected)


@pytest.mark.parametrize("cells", [["5%", "3", "4"], ["$5", "€3"], ["1", "2", "3+"]])
def test_numbers_in_different_units_stay_text(read, cells):
    assert column(read, cells, ["mostly numbers"]).tolist() == cells


def test_eurostat(read):
    text = (
        "unit,geo\\time\t2021 \t2022 \nPC,AT11\t10.5 \t1 p\nPC,AT12\t: \t2 p\nPC,AT13\t9.5 \t3 p\n"
    )
    table = read(text, ["missing", "flags"], "t.tsv")
    assert table["2021"].sum() == 20 and table["2022"].tolist() == [1, 2, 3]


def test_a_download_from_the_census_bureau(read):
    rows = ['"GEO_ID","NAME","B1_001E",', '"Geography","Geographic Area Name","Estimate!!Total",']
    table = read("\n".join([*rows, '"0500000US01001","A County","500",']), ["gives labels"])
    assert table.to_numpy().tolist() == [["0500000US01001", "A County", 500]]


def test_one_rare_letter_does_not_hide_cp1252(read):
    table = read("commune;y\nL'Haÿ-les-Roses;1,5\nNîmes;3,5\n".encode("cp1252"), ["as cp1252"])
    assert table["commune"][0] == "L'Haÿ-les-Roses"


def zipped(members):
    with zipfile.ZipFile(buffer := io.BytesIO(), "w") as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return buffer.getvalue()


def test_archives(read, tmp_path):
    table = pd.DataFrame({"name": ["Lübeck", "Nîmes"], "y": [1.0, 2]})
    pyreadstat.write_dta(table, str(tmp_path / "s.dta"))
    pyreadstat.write_xport(table, str(tmp_path / "s.xpt"))
    stata, sas = ({name: (tmp_path / name).read_bytes()} for name in ("s.dta", "s.xpt"))
    assert_frame_equal(read(zipped(sas), file="t.zip"), table)
    assert_frame_equal(read(zipped(stata | {"readme.txt": ""}), ["'s.dta'"], "t.zip"), table)
    with pytest.raises(sae.DataError, match=r"'s.dta', 's.xpt'.*name="):
        read(zipped(stata | sas), file="t.zip")
    assert_frame_equal(read(None, file="t.zip", name="s.xpt"), table)


def test_cells_stored_as_text_stay_text(read, tmp_path):
    book = openpyxl.Workbook()
    for row in [["code", "n", "y"], ["1.10", 1, "1,5"], ["2.20", "2", "#DIV/0!"], ["3", 3, "4"]]:
        book.active.append(row)
    book.save(tmp_path / "t.xlsx")
    table = read(None, ["stored as text", "'#DIV/0!' on line 3"], "t.xlsx")
    assert table["code"].tolist() == ["1.10", "2.20", "3"]
    assert table["n"].tolist() == [1, 2, 3] and table["y"].sum() == 5.5
    book.active["XFD1000000"] = "stray"
    book.save(tmp_path / "t.xlsx")
    with pytest.raises(sae.DataError, match="outside the table"):
        read(None, file="t.xlsx")


def test_open_document(read):
    def cell(shown, value=None, more=""):
        kind = '"string"' if value is None else f'"float" office:value="{value}"'
        return f"<table:table-cell {more} office:value-type={kind}><text:p>{shown}</text:p></table:table-cell>"  # noqa: E501

    rows = [
        cell("state") + cell("code") + cell("y"),
        cell("north", more='table:number-rows-spanned="2"') + cell("007", 7) + cell("1,5", 1.5),
        "<table:covered-table-cell/>" + cell("012", 12) + cell("2", 2),
    ]
    spaces = " ".join(
        f'xmlns:{name}="urn:oasis:names:tc:opendocument:xmlns:{name}:1.0"'
        for name in ("office", "table", "text")
    )
    content = "".join(f"<table:table-row>{row}</table:table-row>" for row in rows)
    content = f'<office:spreadsheet><table:table table:name="a">{content}</table:table>'
    members = {
        "mimetype": "application/vnd.oasis.opendocument.spreadsheet",
        "META-INF/manifest.xml": "<manifest/>",
        "content.xml": f"<office:document-content {spaces}><office:body>{content}"
        "</office:spreadsheet></office:body></office:document-content>",
    }
    table = read(zipped(members), file="t.ods")
    assert table.to_numpy().tolist() == [["north", "007", 1.5], ["north", "012", 2]]


@quiet
def test_odd_columns_and_lists_from_r():
    # Written by tests/files/make_workspace.R.
    path = ROOT / "tests" / "files" / "inventory.rds"
    with pytest.raises(sae.DataError, match=r"'plots', 'more\$zones' as name="):
        sae.read_table(path)
    assert sae.read_table(path, name="more$zones")["x"].tolist() == [1, 2]
    expected = {
        "a": [1, 2, 3],
        "a.1": [4, 5, 6],
        "series": [7, 8, 9],
        "scaled": [-1, 0, 1],
        "level": ["u", None, "v"],
        "pair.low": [1, 2, 3],
        "pair.high": [2, 3, 4],
    }
    plots = sae.read_table(path, name="plots").astype(object)
    assert plots.where(plots.notna(), None).to_dict("list") == expected


@quiet
@pytest.mark.parametrize("name", ["sids2.gal", "stl.gal", "baltim_k4.gwt", "juvenile.gwt"])
def test_neighbour_files_agree_with_libpysal(name):
    path = libpysal.examples.get_path(name)
    file = libpysal.io.open(path)
    weights = file.read()
    file.close()
    found, labels, _ = as_matrix(sae.read_table(path))
    order = labels.get_indexer([int(label) for label in weights.id_order])
    np.testing.assert_array_equal(found[order][:, order].toarray(), weights.sparse.toarray())


def test_a_gal_file_keeps_codes_islands_and_directions(read):
    text = "0 3 map ID\n01 1\n02\n03 0\n\n02 1\n01\n"
    matrix, labels, _ = as_matrix(read(text, file="w.gal"))
    assert list(labels) == ["01", "03", "02"] and matrix.sum(axis=1).tolist() == [1, 0, 1]
    one_way = read(text.replace("03 0\n", "03 1\n01"), ["one direction"], "w.gal")
    assert one_way["03"] == {"01": 1} and "03" not in one_way["01"]
    for broken, message in ((text[:-3], "Line 6"), (text.replace("0 3", "0 4"), "announces 4")):
        with pytest.raises(sae.DataError, match=message):
            read(broken, file="w.gal")


def test_a_labelled_response_is_fitted_as_its_codes(read, tmp_path):
    rng = np.random.default_rng(0)
    units = pd.DataFrame({"a": np.arange(400) % 20})
    units["poor"] = (rng.random(400) < 0.1 + units["a"] / 40).astype(int)
    labels = {"poor": {0: "well off", 1: "poor"}}
    pyreadstat.write_dta(units, str(tmp_path / "t.dta"), variable_value_labels=labels)
    labelled = read(None, file="t.dta")
    found, expected = (
        sae.glmm("poor ~ 1 | a", table, family="binomial").fit().params
        for table in (labelled, units)
    )
    np.testing.assert_allclose(found, expected)
    np.testing.assert_array_equal(sae.ner("poor ~ 1 | a", labelled).endog, units["poor"])


def test_notes_are_told_from_rows(read):
    wide = "a,b,c,d,e,f,g,h\n" + "x,1,2,3,4,5,6,7\n" * 3
    assert len(read(wide + "Source: an office\nSee also,its site\n", ["skipfooter=2"])) == 3
    assert len(read('area,remark\na,b\nc,"two\nlines"\nd,\ne,\n')) == 4
