"""Every model gives coherent rows on small, lopsided and rare-event data."""

import numpy as np
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st

import saeformula as sae
from tests.coherence import assert_coherent
from tests.lopsided import SURVEYS
from tests.support import quiet

pytestmark = quiet


@pytest.mark.parametrize("survey", SURVEYS)
@settings(max_examples=6)
@given(seed=st.integers(0, 59))
def test_every_row_is_coherent(survey, seed):
    try:
        res = survey(np.random.default_rng(seed)).fit()
    except (sae.DataError, sae.EstimationError):
        res = None
    assume(res is not None and res.converged)
    assert_coherent(res.summary_frame(n_boot=79, rng=0))
