"""The short sums of the gamma mixture's constant against the gamma function."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from saeformula.engines.dispersion.gamma_constant import GammaConstant
from saeformula.numerics.special import log_rising


@pytest.mark.parametrize("sizes", [[1], [2], [3, 3, 4], [33, 34, 63, 64], [1, 8, 65, 400], [100]])
def test_the_constant_and_its_derivatives(sizes):
    n, tail = np.array(sizes, dtype=float), np.array([0, 1e-9, 1e-3, 0.05, 0.7, 10])
    expected = np.sum(log_rising(2 * tail[:, None], n / 2), axis=2) * [[1], [2], [4]]
    # The absolute part is the error of the polygamma functions in the expected curvature.
    assert_allclose(GammaConstant(n)(tail), expected, rtol=1e-12, atol=1e-9)
