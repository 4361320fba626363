"""Files as offices and statistical packages save them."""

import gzip
import sys
import warnings
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pyreadstat
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pandas.testing import assert_frame_equal

import saeformula as sae
from tests.support import ROOT, quiet

TABLE = pd.DataFrame(
    {
        "code": ["01001", "01003", "13101"],
        "name": ["Zürich", "São Paulo, SP", "Málaga"],
        "n": [12, 1500, 7],
        "y": [1.099, np.nan, -1234.5],
    }
)
CSV = 'code,name,n,y\n01001,Zürich,12,1.099\n01003,"São Paulo, SP",1500,\n13101,Málaga,7,-1234.5\n'
GERMAN = "code;name;n;y\n01001;Zürich;12;1,099\n01003;São Paulo, SP;1.500;\n13101;Málaga;7;-1.234,5"
JAPANESE = "コード,市区町村,人口\n01101,札幌市中央区,248680\n14130,川﨑市①,1538262\n"


@pytest.fixture
def read(tmp_path):
    """Read content, and require exactly the warnings whose words are listed in ``says``."""

    def read(content, says=(), file="table.csv", **options):
        if content is not None:
            (tmp_path / file).write_bytes(content.encode() if isinstance(content, str) else content)
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", sae.DataWarning)
            frame = sae.read_table(tmp_path / file, **options)
        messages = [str(w.message) for w in caught if w.category is sae.DataWarning]
        assert len(messages) == len(says), messages
        assert all(words in message for words, message in zip(says, messages, strict=True))
        return frame

    return read


SAME_TABLE = {
    "plain": (CSV, []),
    "bom": (CSV.encode("utf-8-sig"), []),
    "utf-16": (TABLE.to_csv(index=False, sep="\t").replace("1500", "1,500").encode("utf-16"), []),
    "utf-16-unmarked": (CSV.encode("utf-16-be"), []),
    "cp1252": (CSV.encode("cp1252"), ["as cp1252"]),
    "macintosh": (CSV.replace("\n", "\r").encode("mac_roman"), ["as mac_roman"]),
    "ms-dos": (CSV.replace("\n", "\r\n").encode("cp850") + b"\x1a", ["as cp850"]),
    "decomposed": (CSV.replace("ü", "u\u0308"), []),
    "german": (GERMAN, []),
    "french": (GERMAN.replace("1.500", "1\u202f500").replace("1.234", "1\xa0234"), []),
    "declared": ("sep=;\n" + GERMAN, []),
    "padded": (CSV.replace(",1", " , 1").replace('",', '" ,'), []),
    "trailing-separators": (CSV.replace("\n", ",,\n") + ",,,,,\n", []),
    "empty-rows": ("\n\n" + CSV.replace("\n", "\n\n"), []),
    "title": ("Table 1, by area\nExported:,2024-01-01\n\n" + CSV, ["skiprows=3"]),
    "german-title": ("Tabelle 1, nach Kreisen, 2024\n;;;\n" + GERMAN, ["skiprows=2"]),
    "notes": (CSV + "\nSource: the survey,,,\nAll rights reserved\n", ["skipfooter=2"]),
    "comments": ("# Made by a, b, c, d, e\n# in 2020\n" + CSV + "_____\n", ["title", "notes"]),
    "units": (CSV.replace("y\n", "y\n,,persons,(%)\n"), ["units"]),
    "joined": (CSV.replace("13101", "code,name,n,y\n13101"), ["repeats of the header"]),
    "guarded-codes": (CSV.replace("01001", '="01001"').replace("01003", '="01003"'), []),
    "r-missing": (CSV.replace("1500,", "1500,NA"), []),
    "suppressed": (CSV.replace("1500,", "1500,x"), ["'x' on line 3"]),
    "short-row": (CSV.replace("1500,", "1500"), ["line 3"]),
}


@pytest.mark.parametrize("form", SAME_TABLE)
def test_every_way_of_saving_gives_the_same_table(read, form):
    assert_frame_equal(read(*SAME_TABLE[form]), TABLE)


def test_the_bundled_files_read_as_pandas_reads_them():
    for name in ("milk", "cornsoybean", "nc_sids", "tokyo_mortality", "land_price"):
        path = ROOT / "data" / f"{name}.csv"
        assert_frame_equal(sae.read_table(path), pd.read_csv(path))


def test_shift_jis(read):
    expected = read(JAPANESE)
    assert expected["市区町村"].tolist() == ["札幌市中央区", "川﨑市①"]
    assert_frame_equal(read(JAPANESE.encode("cp932"), ["as cp932"]), expected)
    assert_frame_equal(read(JAPANESE.encode("cp932"), encoding="Shift-JIS"), expected)
    assert read("a,y\n男,1\n".encode("cp932"), ["as cp932"])["a"][0] == "男"


@pytest.mark.parametrize(
    ("label", "encoding"),
    [("Москва", "cp1251"), ("Łódź", "cp1250"), ("北京市", "gb18030"), ("서울특별시", "cp949")],
)
def test_other_code_pages_are_offered_and_not_guessed(read, label, encoding):
    content = f"area,y\n{label},1\n".encode(encoding)
    with pytest.raises(sae.DataError, match=f"'{label}' with '{encoding}'.*encoding="):
        read(content)
    assert read(content, encoding=encoding)["area"].tolist() == [label]


@pytest.mark.parametrize(
    ("cells", "expected"),
    [
        (["12.5%", "7%"], [0.125, 0.07]),
        (["$1,200.50", "($3.00)"], [1200.5, -3]),
        (["1'200.5", "−2"], [1200.5, -2]),
        (["１２．５", "▲3"], [12.5, -3]),
        (["12,34,567", "5"], [1234567, 5]),
        (["1,5E-03", "1e+05"], [0.0015, 1e5]),
        (["12E3", "14E1"], ["12E3", "14E1"]),
        (["9007199254740993", "1"], [9007199254740993, 1]),
        (["123456789012345678901", "1"], ["123456789012345678901", "1"]),
        (["TRUE", "FALSE"], [True, False]),
        (["None", "Some"], ["None", "Some"]),
        (["13/01/2024", "02/03/2024"], [pd.Timestamp("2024-01-13"), pd.Timestamp("2024-03-02")]),
    ],
)
def test_formatted_cells(read, cells, expected):
    assert read(f"area;y\na;{cells[0]}\nb;{cells[1]}\n")["y"].tolist() == expected


@settings(max_examples=40)
@given(
    st.lists(st.floats(allow_nan=False, allow_infinity=False), min_size=1, max_size=6),
    st.sampled_from([(",", "."), (";", ","), ("\t", "."), ("|", ","), (" ", ".")]),
)
def test_numbers_survive_exactly(tmp_path_factory, values, marks):
    table = pd.DataFrame({"area": "a", "y": [*values, 0.5]})
    path = tmp_path_factory.mktemp("numbers") / "table.csv"
    table.to_csv(path, sep=marks[0], decimal=marks[1], index=False)
    assert sae.read_table(path)["y"].tolist() == table["y"].tolist()


@pytest.mark.parametrize(
    ("content", "message", "option", "y"),
    [
        ("a;y\nb;1.234\nc;950\n", "'1.234' on line 2.*decimal=", {"decimal": ","}, [1234, 950]),
        ("a\ty\nb\t1,234\n", "decimal=", {"decimal": ","}, [1.234]),
        ("a,1.5\nb,2.5\n", "names=", {"names": ["a", "y"]}, [1.5, 2.5]),
        ("y,5\n1,2\n", "skiprows=0", {"skiprows": 0}, [1]),
        ('"A title\na,y\nb,1\n', "line 1.*quote.*skiprows=", {"skiprows": 1}, [1]),
    ],
)
def test_an_ambiguous_file_names_the_argument_that_settles_it(read, content, message, option, y):
    with pytest.raises(sae.DataError, match=message):
        read(content)
    assert read(content, **option)["y"].tolist() == y


def test_doubtful_cells_are_reported(read):
    assert read('a,y\nb,"1,234"\n', ["as thousands"])["y"].tolist() == [1234]
    assert read("a,y\nMI,1\nNA,2\n", ["two-letter"])["a"].tolist() == ["MI", "NA"]
    assert read("a,y\nb,01/02/2024\n", ["dayfirst"])["y"].tolist() == ["01/02/2024"]
    assert len(read("a,y\nb,1\nc,2\nTotal,3\n", ["total"])) == 3
    assert list(read("a,y,y\nb,1,2\n", ["repeats 'y'"])) == ["a", "y", "y.1"]
    dirty = "a,y\nb,1\nc,-99\nd,n.c.\n"
    assert read(dirty, ["'n.c.' on line 4"])["y"].tolist() == ["1", "-99", "n.c."]
    assert read(dirty, na_values=[-99, "n.c."])["y"].isna().tolist() == [False, True, True]
    assert read("a,y\n1.10,1\n1.1,2\n", as_text="a")["a"].tolist() == ["1.10", "1.1"]


def test_a_last_area_without_data_is_no_footnote(read):
    assert read("area,y,D\nNew York,1,2\nSan Jose,,\n")["area"].tolist() == ["New York", "San Jose"]


def test_years_and_area_codes_may_name_columns(read):
    assert list(read("area,2019,2020\na,1,2\n")) == ["area", "2019", "2020"]
    assert list(read("area,2019\na,1\n")) == ["area", "2019"]
    assert list(read(",11,12\n11,0,1\n12,1,0\n")) == ["column1", "11", "12"]


def test_unnamed_label_columns(read):
    frame = read("Tabelle 1;;;\n;;Männer;Frauen\n01001;Kiel;1;2\n01002;Plön;3;4\n", ["title"])
    assert list(frame) == ["column1", "column2", "Männer", "Frauen"] and len(frame) == 2


def test_r_write_table(read):
    frame = read('"area" "y"\n"1" "New York" 1.5\n"2" "b" NA\n', ["row names"])
    assert frame["area"].tolist() == ["New York", "b"] and frame["y"][0] == 1.5


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("area,y\na,1,5\nb,2,5\n", "line 2.*has 3"),
        ("area,x,y\na,1,2\nb,Paris, France,3\nc,1,2\n", "line 3.*has 4"),
        ('area,y\na,1\n"b,2\nc,3\n', "line 3"),
        (CSV.encode() + b"1,\xe9,1,1\n", "Line 5 is not valid utf-8"),
        ("", "no table"),
        ("<!DOCTYPE html><table>", "HTML"),
        (b"\xd0\xcf\x11\xe0 and so on", "xlsx"),
        (b"PAR1 cut short", "damaged"),
    ],
)
def test_broken_files_are_refused(read, content, message):
    with pytest.raises(sae.DataError, match=f"table.csv.*{message}"):
        read(content)


def test_bad_options(read):
    for option in ({"sheet": 0}, {"decimal": ";"}, {"skiprows": -1}, {"encoding": "x"}):
        with pytest.raises(sae.OptionError, match=next(iter(option))):
            read(CSV, **option)


def test_compressed_text_and_parquet(read, tmp_path):
    assert_frame_equal(read(gzip.compress(CSV.encode()), file="t.csv.gz"), TABLE)
    with zipfile.ZipFile(tmp_path / "t.zip", "w") as archive:
        archive.writestr("t.csv", CSV)
    assert_frame_equal(read(None, file="t.zip"), TABLE)
    assert_frame_equal(read(TABLE.to_parquet(), file="t.parquet"), TABLE)


def test_workbook(read, tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["Read me first"])
    page = book.create_sheet("data")
    for row in [["Table 1"], [], [None, *TABLE, "state"]]:
        page.append(row)
    for code, name, n, y in TABLE.itertuples(index=False):
        page.append([None, int(code), name, n, "#N/A" if np.isnan(y) else y, "north"])
        page.cell(page.max_row, 2).number_format = "00000"
    page.merge_cells("A1:F1")
    page.merge_cells("F4:F6")
    book.save(tmp_path / "t.xlsx")
    assert_frame_equal(read(None, ["'data'", "title"], "t.xlsx"), TABLE.assign(state="north"))

    book.copy_worksheet(page)["D4"] = "=1+1"
    book.save(tmp_path / "t.xlsx")
    with pytest.raises(sae.DataError, match=r"'data', 'data Copy' as sheet="):
        read(None, file="t.xlsx")
    assert len(read(None, file="t.xlsx", sheet=1, skiprows=2)) == 3
    with pytest.raises(sae.DataError, match=r"D4.*never calculated"):
        read(None, file="t.xlsx", sheet="data Copy")


@pytest.mark.parametrize("kind", ["dta", "sav"])
def test_stata_and_spss(read, tmp_path, kind):
    table = TABLE.assign(sex=[2, 1, 2], county=[1, 2, 3])
    labels = {
        "sex": {1: "male", 2: "female"},
        "n": {1500: "refused"},
        "county": {1: "Lake", 2: "Lake", 3: "Polk"},
    }
    write = getattr(pyreadstat, f"write_{kind}")
    write(table, str(tmp_path / f"t.{kind}"), variable_value_labels=labels)
    frame = read(None, ["no label", "share a label"], f"t.{kind}")
    assert_frame_equal(frame.drop(columns="sex"), table.drop(columns="sex"), check_dtype=False)
    assert frame["sex"].tolist() == ["female", "male", "female"]
    assert list(frame["sex"].cat.categories) == ["male", "female"]
    assert_frame_equal(read(None, file=f"t.{kind}", value_labels=False), table, check_dtype=False)


@quiet
def test_r_workspace():
    # Written by tests/files/make_workspace.R.
    path = ROOT / "tests" / "files" / "workspace.RData"
    with pytest.raises(sae.DataError, match="'survey', 'areas' as name="):
        sae.read_table(path)
    survey = sae.read_table(path, name="survey")
    assert survey["code"].tolist() == ["01001", "Zürich", "札幌市"]
    assert list(survey["level"].cat.categories) == ["low", "high"]
    assert survey["n"].isna().tolist() == survey["day"].isna().tolist() == [False, True, False]
    assert survey["day"][0] == pd.Timestamp("2024-01-02")
    assert survey["sex"].tolist() == ["male", "female", "male"]
    assert survey["income"].fillna(-1).tolist() == [10, -1, 20]
    assert sae.read_table(path, name="areas")["y"].to_dict() == {"north": 1.5, "south": 2.5}


def test_a_missing_extra_gives_the_command(read, monkeypatch):
    monkeypatch.setitem(sys.modules, "pyreadstat", None)
    with pytest.raises(ImportError, match="pip install pyreadstat") as caught:
        read(b"$FL2", file="t.sav")
    assert isinstance(caught.value, sae.SAEError)
