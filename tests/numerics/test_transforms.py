"""The response transforms against their definitions."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special

from saeformula.numerics.transforms import ARCSINE, BOX_COX, DUAL_POWER, TRANSFORMS

Y = np.array([0.02, 0.3, 0.5, 0.9])
POWERS = np.array([-1.5, -1e-9, 0.0, 1e-300, 0.4, 2.0])[:, None]


@pytest.mark.parametrize("name", TRANSFORMS)
def test_inverse_and_jacobian(name):
    h = TRANSFORMS[name]
    assert_allclose(h.inverse(h.forward(Y, POWERS), POWERS) / Y, 1, rtol=1e-11)
    slope = (h.forward(Y + 1e-6, POWERS) - h.forward(Y - 1e-6, POWERS)) / 2e-6
    assert_allclose(h.log_jacobian(Y, POWERS), np.log(slope), atol=1e-7)
    assert not h.outside(h.forward(Y, POWERS), POWERS).any()


def test_power_families_meet_their_definitions_through_zero():
    assert_allclose(BOX_COX.forward(Y, POWERS), special.boxcox(Y, POWERS), rtol=1e-14)
    both = (special.boxcox(Y, POWERS) + special.boxcox(Y, -POWERS)) / 2
    assert_allclose(DUAL_POWER.forward(Y, POWERS), both, rtol=1e-14)


def test_values_beyond_the_range_go_to_the_ends_of_the_domain():
    x, powers = np.array([-3.0, 3.0]), np.array([[0.5], [-0.5]])
    assert_array_equal(BOX_COX.outside(x, powers), np.eye(2, dtype=bool))
    assert_array_equal(np.diag(BOX_COX.inverse(x, powers)), [0, np.inf])
    assert_array_equal(ARCSINE.inverse(x), [0, 1])
