"""Row order, labels, units and origins change nothing, in any model."""

import functools

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from tests.cases import all_cases, every_model
from tests.support import quiet

pytestmark = quiet
few = settings(max_examples=3)


def answers(res):
    """Return the estimates, and the root MSE where it is analytic, as one frame by area."""
    table = res.estimate.to_frame() if res.estimate.ndim == 1 else res.estimate
    if "analytic" in res._predictor.mse_methods:
        mse = np.asarray(res.mse("analytic")).reshape(len(table), -1)
        table = table.assign(**{f"se{k}": np.sqrt(column) for k, column in enumerate(mse.T)})
    return table.sort_index()


@functools.cache
def expected(case):
    return answers(case.fit())


@every_model
@few
@given(seed=st.integers(0, 2**32))
def test_row_order_and_labels(case, seed):
    table, rng = case.table(), np.random.default_rng(seed)
    areas = table["area"].unique()
    renamed = dict(zip(areas, (f"区 {k}" for k in rng.permutation(len(areas))), strict=True))
    changed = table.assign(area=table["area"].map(renamed)).sample(frac=1, random_state=rng)
    found = answers(case.fit(changed)).rename({new: old for old, new in renamed.items()})
    assert_allclose(found.sort_index(), expected(case), rtol=case.rtol)


@every_model
@few
@given(shift=st.sampled_from([1e6, -1e6]), power=st.integers(0, 8))
def test_covariate_units_and_origin(case, shift, power):
    table = case.table()
    for x in (table["x"] + shift, table["x"] * 10.0 ** (np.sign(shift) * power)):
        assert_allclose(answers(case.fit(table.assign(x=x))), expected(case), rtol=case.rtol)


@few
@given(power=st.sampled_from([8, -8, 3]))
def test_response_units(power):
    for case in (case for case in all_cases() if case.rescale):
        found = answers(case.fit(case.rescale(case.table(), 10.0**power))) / 10.0**power
        assert_allclose(found, expected(case), rtol=case.rtol, err_msg=case.name)
