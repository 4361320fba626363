"""Every form of ``neighbors`` gives the same matrix, matched by label."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse

import saeformula as sae
from saeformula.inputs.neighbors import read_neighbors
from saeformula.inputs.reading import sample_from_formula

LISTS = {"d": ["c"], "b": ["a", "c"], "e": [], "a": ["b", "c"], "c": ["a", "b", "d"]}
AREAS = list("abcde")
MATRIX = np.array([[float(b in LISTS[a]) for b in AREAS] for a in AREAS])
FRAME = pd.DataFrame(MATRIX, AREAS, AREAS)
PAIRS = [("a", "b"), ("b", "a"), ("c", "a"), ("b", "c"), ("d", "c"), ("e", None)]


def read(neighbors, areas=AREAS, x=0.0):
    table = pd.DataFrame({"area": areas, "y": 1.0, "x": x})
    return read_neighbors(neighbors, sample_from_formula("y ~ x | area", table, level="area"))


@pytest.mark.parametrize(
    "form",
    [
        LISTS,
        pd.Series(LISTS),
        {area: dict.fromkeys(around, 1) for area, around in LISTS.items()},
        FRAME.iloc[[3, 1, 4, 0, 2], ::-1],
        FRAME.iloc[::-1, ::-1].reset_index(drop=True),
        FRAME.iloc[::-1].reset_index(),
        FRAME > 0,
        PAIRS,
        pd.DataFrame(PAIRS),
        MATRIX,
        MATRIX.tolist(),
        sparse.coo_matrix(MATRIX),
    ],
)
def test_forms_agree(form):
    found = read(form)
    assert_array_equal(found.matrix.toarray(), MATRIX)
    assert_allclose(found.standardised.sum(axis=1), [1, 1, 1, 1, 0])
    assert list(found.islands) == [False] * 4 + [True]


def test_libpysal_objects():
    libpysal = pytest.importorskip("libpysal")
    weights = libpysal.weights.W(LISTS, id_order=list("dbeac"), silence_warnings=True)
    for form in (weights, libpysal.graph.Graph.from_W(weights)):
        assert_array_equal(read(form).matrix.toarray(), MATRIX)


def test_a_header_of_text_matches_numbers_in_the_first_column():
    codes = [10, 20, 30, 40, 50]
    frame = pd.DataFrame(MATRIX, codes, list(map(str, codes))).iloc[::-1]
    assert_array_equal(read(frame, codes).matrix.toarray(), MATRIX)


def test_mismatches_are_listed_from_both_sides():
    for form in (LISTS, PAIRS):
        with pytest.raises(sae.DataError, match=r"lacks 1 area.*'z'.*data lack 1 area.*'d'"):
            read(form, list("abcze"))


def test_an_area_in_no_pair_is_an_island():
    with pytest.warns(sae.DataWarning, match="'e', so they are taken as islands"):
        assert_array_equal(read(PAIRS[:-1]).matrix.toarray(), MATRIX)


def test_areas_of_the_map_alone_come_last():
    order = np.ix_([0, 1, 3, 4, 2], [0, 1, 3, 4, 2])
    with pytest.warns(sae.DataWarning, match="no row for 1 area"):
        found = read(LISTS, list("abde"))
    assert list(found.others) == ["c"]
    assert_array_equal(found.matrix.toarray(), MATRIX[order])
    with pytest.warns(sae.DataWarning, match="Dropped 1"):
        assert_array_equal(read(MATRIX, x=[0, 0, np.nan, 0, 0]).matrix.toarray(), MATRIX[order])


@pytest.mark.parametrize(
    ("form", "message"),
    [
        (None, "must say which areas"),
        (3, "Cannot read"),
        (MATRIX[:4, :4], "without labels"),
        (MATRIX[:, :3], "not square"),
        (MATRIX + np.eye(5), "own neighbours"),
        (-FRAME, "negative weights in the rows 'a'"),
        (FRAME.where(FRAME > 0), "missing"),
        (0 * MATRIX, "No area has a neighbour"),
        (FRAME.rename(columns={"a": "z"}), "name different areas"),
        (FRAME.rename(index={"a": "b"}), "twice"),
        ({**LISTS, "d": "c"}, "Give a list"),
    ],
)
def test_bad_maps_are_refused(form, message):
    with pytest.raises(sae.DataError, match=message):
        read(form)
