"""Whole-number labels are coded without hashing, and as hashing would code them."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
from hypothesis import given, settings
from hypothesis import strategies as st

from saeformula.inputs.labels import factorize, look_up

NUMBERS = st.integers(-6, 6) | st.sampled_from([-(2**63), 2**63 - 1])


@settings(derandomize=True, deadline=None)
@given(st.lists(NUMBERS, min_size=1, max_size=8), st.booleans(), st.booleans())
def test_whole_numbers_are_coded_as_pandas_codes_them(values, ordered, sort):
    column = pd.Series(sorted(values) if ordered else values, name="area", dtype=np.int64)
    (codes, labels), expected = factorize(column, sort=sort), pd.factorize(column, sort=sort)
    np.testing.assert_array_equal(codes, expected[0])
    pd.testing.assert_index_equal(labels, expected[1].rename("area"))


def test_threads_may_be_the_first_to_look_in_one_index():
    keys = np.random.default_rng(0).permutation(200_000)
    with ThreadPoolExecutor(4) as pool:
        for _ in range(5):
            for found in pool.map(look_up, [keys[:100]] * 4, [pd.Index(keys)] * 4):
                assert found.tolist() == list(range(100))
