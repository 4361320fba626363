"""A file reads the same whole and in batches, in blocks of any size, with Arrow and without."""

import bz2
import csv
import gzip
import io
import lzma
import re
import warnings
import zipfile

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pandas.testing import assert_frame_equal

import saeformula as sae
from saeformula.inputs.files import delimited
from saeformula.population import batches

N_ROWS = 60
# Ordinary cells of each kind, and cells that may change a column's type when they come late.
KINDS = {
    "whole": ["1", "25", "-3", "0", "1200"],
    "fraction": ["0.5", "-12.25", "3.0", "1e-07", "7"],
    "doubtful": ["1.234", "12.500", "950"],
    "code": ["01001", "13101", "00007"],
    "numbering": ["11.1", "11.2", "12"],
    "word": ["Zürich", "São Paulo, SP", "a b", 'the "Hill"'],
    "state": ["MI", "NY"],
    "truth": ["TRUE", "FALSE"],
    "date": ["01/02/2024", "03/04/2024"],
    "moment": ["2024-01-31", "2023-12-01 10:30:00"],
    "empty": [""],
}
LATE = [
    *["", "NA", ".", "x", ": c", "2A", "007", "0201.00", "11.10", "1.5", "1,5", "1,234.5", "12E3"],
    *["1.2e3", "1E+05", "0.125", "-1.234", "+4", "2,500-", "17-", "(3)", "4 p", "5%", "$3", "Inf"],
    *["9007199254740993", "123456789012345678901", "13/01/2024", "two\nlines", '="01"', "u\u0308"],
    *[
        "-",
        "1.",
        ".5",
        "-.5",
        "e",
        "1-2",
        "-05",
        "0e1",
        " 8 ",
        "1234.567",
        "2024-02-30",
        "2024/1/5",
    ],
]
PACKED = {"csv": bytes, "CSV.GZ": gzip.compress, "csv.bz2": bz2.compress, "csv.xz": lzma.compress}


def pack(data, kind):
    if kind != "zip":
        return PACKED[kind](data)
    with zipfile.ZipFile(buffer := io.BytesIO(), "w") as archive:
        archive.writestr("inner.csv", data)
    return buffer.getvalue()


@st.composite
def files(draw):
    def pick(*choices):
        return draw(st.sampled_from(choices))

    rng = np.random.default_rng(draw(st.integers(0, 1000)))
    sep, decimal = pick(",.", ";,", "\t.", "|,", ";.", " .")
    kinds = draw(st.lists(st.sampled_from(list(KINDS)), min_size=2, max_size=5))
    rows = [[f"r{row}", *(str(rng.choice(KINDS[k])) for k in kinds)] for row in range(N_ROWS)]
    for cell in draw(st.lists(st.sampled_from(LATE), max_size=4)):
        rows[rng.integers(15, N_ROWS)][rng.integers(1, len(kinds) + 1)] = cell
    if decimal == ",":
        rows = [[cell.translate(str.maketrans(".,", ",.")) for cell in row] for row in rows]
    header = ["key", *(f"c{k}" for k in range(len(kinds)))]
    for stray in pick([], [], [[]], [[""] * len(header)], [header], [["r", "1"]]):
        rows.insert(rng.integers(20, 45), stray)
    stream, end = io.StringIO(), pick("\n", "\r\n", "\r")
    quoting = csv.QUOTE_ALL if sep == " " else pick(csv.QUOTE_MINIMAL, csv.QUOTE_ALL)
    csv.writer(stream, delimiter=sep, quoting=quoting).writerows([header, *rows])
    text = stream.getvalue().replace("\r\n", pick("", "", sep) + end)
    if sep != " ":
        text = pick("", f"Census{end}{end}", f"sep={sep}{end}") + text
        text += pick("", f"{end}Source: made up{end}", "\x1a")
    data = text.encode(pick("utf-8", "utf-8-sig", "utf-16", "cp1252"), "replace")
    kind = pick(*PACKED, "zip")
    return f"table.{kind}", pack(data, kind)


def outcome(read):
    """Return the table, and the columns warned of; or None if the file is refused."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            table = read()
        except sae.DataError:
            return None
    # Whether a column is mostly numbers is judged on the cells up to the first that are not.
    said = [str(w.message) for w in caught if "mostly numbers" not in str(w.message)]
    return table, {re.search(r"Column '\w+'|$", message)[0] for message in said}


def in_batches(path, columns=None, text=()):
    columns = columns or batches.column_names(path, "census")
    return pd.concat(batches.unit_batches(path, columns, "census", text))


def cut_small(patch, size=150):
    for name, value in {"BLOCK_BYTES": size, "HEAD_BYTES": 0, "EDGE_LINES": 12}.items():
        patch.setattr(delimited, name, value)
    patch.setattr(delimited, "FIRST_BYTES", size)
    patch.setattr(batches, "BATCH_ROWS", 25)


@settings(max_examples=25)
@given(files(), st.sampled_from([61, 150, 400]))
def test_every_route_gives_one_table(tmp_path_factory, file, size):
    path = tmp_path_factory.mktemp("routes") / file[0]
    path.write_bytes(file[1])
    with pytest.MonkeyPatch.context() as patch:
        # The head always holds the rows that the separator is found from.
        patch.setattr(delimited, "_SNIFFED_ROWS", 12)
        # So small a file is one block, whose every cell goes through the rules.
        expected = outcome(lambda: sae.read_table(path))
        cut_small(patch, size)
        one = expected and outcome(lambda: in_batches(path, ["c1"]))
        found = [outcome(lambda: sae.read_table(path)), outcome(lambda: in_batches(path))]
        patch.setattr(delimited, "_fast_parser", lambda: None)
        found.append(outcome(lambda: sae.read_table(path)))
    if expected is None:
        assert found == [None] * 3
        return
    assert_frame_equal(one[0], expected[0][["c1"]], check_exact=True)
    for table, said in found:
        assert_frame_equal(table, expected[0], check_exact=True)
        assert said == expected[1]


@pytest.fixture
def write(tmp_path, monkeypatch):
    cut_small(monkeypatch)

    def write(cells, late, header="area,y", at=70):
        rows = [f"a{row},{cells}" for row in range(100)]
        rows[at] = f"a{at},{late}"
        (tmp_path / "t.csv").write_text("\n".join([header, *rows, ""]), encoding="utf-8")
        return tmp_path / "t.csv"

    return write


def test_regular_blocks_go_to_arrow(write, monkeypatch):
    slow, original = [], delimited._read_grid
    monkeypatch.setattr(
        delimited, "_read_grid", lambda *a, **k: slow.append(1) or original(*a, **k)
    )
    assert sae.read_table(write('"0.5"', " 2 "))["y"].sum() == 51.5
    assert len(slow) == 2


def test_a_late_fault_names_its_line(write):
    with pytest.raises(sae.DataError, match=r"line 72 .* has 3"):
        in_batches(write("1", "1,5"))
    with pytest.raises(sae.DataError, match="line 72 has a stray"):
        sae.read_table(write("1", '"1'))
    with pytest.warns(sae.DataWarning, match="`census`.*'x' on line 72.*belong to sae.read_table"):
        assert in_batches(write("1", "x"))["y"].isna().sum() == 1


def test_a_late_byte_settles_the_encoding(write):
    path = write("Kiel", "Lübeck")
    path.write_bytes(path.read_text(encoding="utf-8").encode("cp1252"))
    with pytest.warns(sae.DataWarning, match="cp1252"):
        assert in_batches(path)["y"][70] == "Lübeck"


def test_options_hold_in_every_block(write):
    path = write("-99", "1.10")
    assert sae.read_table(path, na_values=-99)["y"].dropna().to_dict() == {70: 1.1}
    assert set(sae.read_table(path, as_text="y")["y"]) == {"-99", "1.10"}
    assert sae.read_table(path, skiprows=30, skipfooter=2, names=["a", "b"])["a"].tolist() == [
        f"a{row}" for row in range(29, 98)
    ]


@pytest.mark.parametrize("gap", ["NA", ".", ""])
def test_a_missing_label_is_missing(write, gap):
    labels = in_batches(write("7", gap), text=["y"])["y"]
    assert labels.isna().sum() == 1 and set(labels.dropna()) == {"7"}


@pytest.mark.parametrize("kind", ["xlsx", "dta", "feather", "dta.gz", "parquet.zip"])
def test_a_census_may_be_in_any_format(tmp_path, kind):
    table = pd.DataFrame({"area": ["01", "02", "10"], "x": [0.5, 1.5, 2.0]})
    path, buffer = tmp_path / f"census.{kind}", io.BytesIO()
    if kind == "xlsx":
        table.to_excel(path, index=False)
    elif kind == "feather":
        table.to_feather(path)
    elif kind == "parquet.zip":
        table.to_parquet(buffer)
        path.write_bytes(pack(buffer.getvalue(), "zip"))
    else:
        table.to_stata(path, write_index=False)
    for found in (sae.read_table(path), in_batches(path), in_batches(path)):
        assert_frame_equal(found, table)


def test_a_parquet_folder_has_one_type_for_each_column(tmp_path):
    parts = {
        "state=01/year=2020": {"x": [1, 2], "code": [1, 2], "note": [None, None]},
        "state=10/year=2021": {"x": [0.5], "code": ["2A"], "note": ["a"]},
    }
    for folder, columns in parts.items():
        (tmp_path / folder).mkdir(parents=True)
        pd.DataFrame(columns).to_parquet(tmp_path / folder / "part.parquet")
    expected = {
        "x": [1, 2, 0.5],
        "code": ["1", "2", "2A"],
        "note": [None, None, "a"],
        "state": ["01", "01", "10"],
        "year": [2020, 2020, 2021],
    }
    for found in (sae.read_table(tmp_path), in_batches(tmp_path)):
        assert_frame_equal(found, pd.DataFrame(expected))
    assert in_batches(tmp_path, ["year"], ["year"])["year"].tolist() == ["2020", "2020", "2021"]


@pytest.mark.filterwarnings("error::saeformula.DataWarning")
def test_estimates_from_a_path_are_those_from_the_table(tmp_path, monkeypatch):
    cut_small(monkeypatch, 1000)
    rng = np.random.default_rng(0)
    area, x = rng.integers(8, size=400), rng.integers(1001, 9999, 400)
    census = pd.DataFrame({"area": [f"{a:03}" for a in area], "x": x})
    survey = census.assign(y=np.exp(x / 5000 + area / 9 + rng.normal(0, 0.2, 400))).head(100)
    census["part"] = np.where(np.arange(400) > 380, "2A", np.resize(["01", "1"], 400))
    dotted = census["x"].map("{:,}".format).str.replace(",", ".")
    census.assign(x=dotted, w="1,5").to_csv(tmp_path / "c.csv", sep=";", index=False)
    res = sae.ebp("y ~ x | area", survey).fit()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "These labels differ")
        found, expected = (
            res.get_prediction(census=one, by="part", indicators=["mean"]).estimate
            for one in (tmp_path / "c.csv", census)
        )
    assert list(found.index) == ["01", "1", "2A"]
    np.testing.assert_allclose(found, expected, rtol=1e-12)
    gap = census.assign(area=census["area"].mask(census.index == 300))
    gap.to_csv(tmp_path / "c.csv", index=False, na_rep="NA")
    with pytest.raises(sae.DataError, match="missing in rows 300"):
        res.get_prediction(census=tmp_path / "c.csv")
