"""A census from files and from Dask gives the numbers that it gives in memory."""

import gc
import pickle
import tempfile
import tracemalloc

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import saeformula as sae
from saeformula.population import batches, stores
from saeformula.population import census as census_module
from tests.cases import all_cases
from tests.incomes import FORMULA, tables
from tests.support import quiet

SURVEY, CENSUS, REST = tables()
SHUFFLED = CENSUS.sample(frac=1, random_state=0)
OPTIONS = {"indicators": ["headcount", "poverty_gap", "gini"], "n_mc": 3, "rng": 0}


@pytest.fixture(autouse=True)
def small_batches(monkeypatch):
    monkeypatch.setattr(batches, "BATCH_ROWS", 90)
    monkeypatch.setattr(stores, "BLOCK_UNITS", 100)


@pytest.fixture
def too_large(monkeypatch, tmp_path):
    """Make every census too large for memory, and return the folder that it spills into."""
    monkeypatch.setattr(census_module, "MOST_NUMBERS_HELD", 700)
    (tmp_path / "spill").mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path / "spill"))
    return tmp_path / "spill"


@pytest.fixture(scope="module")
def res():
    return sae.ebp(FORMULA, SURVEY).fit()


def write(table, kind, folder):
    path = folder / f"census.{kind}"
    if kind == "dask":
        return pytest.importorskip("dask.dataframe").from_pandas(table, npartitions=3, sort=False)
    if kind == "folder":
        table.to_parquet(path, partition_cols=["g"])
    elif kind == "parquet":
        table.set_index("area").to_parquet(path, row_group_size=70)
    else:
        table.to_csv(path, index=False, sep=";" if kind == "csv.gz" else ",")
    return str(path) if kind == "csv" else path


@pytest.mark.parametrize("kind", ["parquet", "folder", "csv", "csv.gz", "dask"])
@pytest.mark.filterwarnings("error::saeformula.DataWarning")
def test_every_source_gives_the_same_numbers(res, kind, tmp_path, request):
    source, linear = write(SHUFFLED, kind, tmp_path), sae.ner(FORMULA, SURVEY).fit()
    found, expected = (
        linear.get_prediction(census=one).summary_frame() for one in (source, CENSUS)
    )
    pd.testing.assert_frame_equal(found, expected, rtol=1e-12)
    expected = res.get_prediction(census=CENSUS, **OPTIONS)
    assert_allclose(res.get_prediction(census=source, **OPTIONS).estimate, expected.estimate, 1e-12)
    request.getfixturevalue("too_large")
    found = res.get_prediction(census=source, **OPTIONS)
    assert isinstance(found._predictor.census.store, stores.SourceStore)
    pd.testing.assert_frame_equal(found.estimate, expected.estimate, rtol=1e-12)
    assert_allclose(found.mse(n_boot=3, rng=1), expected.mse(n_boot=3, rng=1), rtol=1e-10)


@quiet
@pytest.mark.parametrize(
    "case", [case for case in all_cases() if case.level == "unit"], ids=lambda case: case.name
)
def test_every_unit_level_model_reads_a_file(case, tmp_path):
    res, rest = case.fit(), pd.concat([case.table()] * 2).sample(frac=1, random_state=0)
    found = res.get_prediction(nonsample=write(rest, "parquet", tmp_path))
    assert_allclose(found.estimate, res.get_prediction(nonsample=rest).estimate, rtol=1e-9)


def test_exact_indicators_stream_without_touching_the_disk(res, too_large, tmp_path):
    options = {"by": ["region", "half"], "pop_weights": "persons"}
    found = res.get_prediction(census=write(SHUFFLED, "parquet", tmp_path), **options)
    assert_allclose(found.estimate, res.get_prediction(nonsample=REST, **options).estimate, 1e-12)
    assert not list(too_large.iterdir())


def test_spilled_files_go_with_the_prediction_and_a_copy_does_without(res, too_large, tmp_path):
    found = res.get_prediction(census=write(SHUFFLED, "parquet", tmp_path), **OPTIONS)
    expected, saved = found.mse(n_boot=2, rng=0), pickle.dumps(found)
    assert len(list(too_large.glob("*/*.npy"))) == 3
    del found
    gc.collect()
    assert not list(too_large.iterdir())
    assert_allclose(pickle.loads(saved).mse(n_boot=2, rng=0), expected, rtol=1e-12)


def test_an_interrupted_sort_leaves_no_files(res, too_large, tmp_path, monkeypatch):
    def interrupt(*args):
        raise KeyboardInterrupt

    found = res.get_prediction(census=write(SHUFFLED, "parquet", tmp_path))
    monkeypatch.setattr(stores.Cells, "settled", interrupt)
    with pytest.raises(KeyboardInterrupt):
        found.mse(n_boot=2)
    assert not list(too_large.iterdir())


@pytest.mark.parametrize("change", [{"x": 1.0}, {"area": "new"}])
def test_a_file_that_changed_is_refused(res, too_large, tmp_path, change):
    found = res.get_prediction(census=write(SHUFFLED, "parquet", tmp_path))
    write(SHUFFLED.assign(**change), "parquet", tmp_path)
    with pytest.raises(sae.DataError, match="has changed since"):
        found.mse(n_boot=2)


def test_memory_does_not_grow_with_the_census(too_large, tmp_path, monkeypatch):
    monkeypatch.setattr(batches, "BATCH_ROWS", 4000)
    monkeypatch.setattr(stores, "BLOCK_UNITS", 4000)
    res, peaks = sae.ebp("y ~ x | area", SURVEY.astype({"area": int})).fit(), []
    for n_areas in (10, 10, 80):
        rng = np.random.default_rng(0)
        rest = {
            "area": rng.integers(n_areas, size=n_areas * 1000),
            "x": rng.normal(size=n_areas * 1000),
        }
        pd.DataFrame(rest).to_parquet(tmp_path / "rest.parquet")
        tracemalloc.start()
        res.get_prediction(nonsample=tmp_path / "rest.parquet", **OPTIONS)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[2] < 1.5 * peaks[1]


@pytest.mark.parametrize("kind", ["parquet", "csv", "dask"])
def test_only_the_columns_needed_are_read(kind, tmp_path):
    read = list(batches.unit_batches(write(CENSUS, kind, tmp_path), ["x", "g", "x"], "census"))
    assert all(sorted(batch.columns) == ["g", "x"] and len(batch) <= 90 for batch in read)
    assert_allclose(pd.concat(read)["x"], CENSUS["x"], rtol=0)


def test_labels_are_matched_loosely_across_batches(res):
    with pytest.warns(sae.DataWarning, match="leading zeros"):
        found = res.get_prediction(census=SHUFFLED.astype({"area": int}))
    assert_allclose(found.estimate, res.get_prediction(census=CENSUS).estimate)
    mixed = pd.concat([CENSUS, CENSUS.astype({"area": int})])
    for fit in (res, sae.ner(FORMULA, SURVEY).fit()):
        with pytest.raises(sae.DataError, match="Cannot tell"), pytest.warns(sae.DataWarning):
            fit.get_prediction(census=mixed)


def test_bad_files_are_refused(res, tmp_path):
    def refused(source, message, **options):
        with pytest.raises(sae.DataError, match=message):
            res.get_prediction(census=source, **options)

    refused(tmp_path / "absent.csv", "no such file or folder")
    refused(tmp_path, "holds no files")
    for name, message in (
        ("a.dta", "damaged"),
        ("a.parquet", "as Parquet"),
        ("a.csv", "not valid utf-16"),
    ):
        (tmp_path / name).write_bytes(b"\xff\xfe\x00 not a table")
        refused(tmp_path / name, message)
    for kind in ("csv", "parquet", "dask"):
        refused(write(CENSUS.rename(columns={"x": "X"}), kind, tmp_path), "Did you mean 'X'")
        refused(write(CENSUS.head(0), kind, tmp_path), "has no rows")
        gap = CENSUS.assign(x=CENSUS["x"].mask(CENSUS.index == 200))
        refused(write(gap, kind, tmp_path), "missing in rows 200")
    (tmp_path / "a.csv").write_text("area,x,g\n000,1,5,a\n")
    refused(tmp_path / "a.csv", "has 3 cells, but line 2")
    refused(write(CENSUS, "csv", tmp_path), "must name a column", pop_weights=CENSUS["persons"])
