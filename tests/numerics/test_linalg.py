"""Tall factors and weighted cross-products against plain dense algebra."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from saeformula.numerics.linalg import RowProducts, triangular_factor


@pytest.mark.parametrize("unit", [1.0, 1e-170, 1e170])
@pytest.mark.parametrize("apart", [1.0, 0.1, 1e-7])
@pytest.mark.parametrize("late", [False, True])
def test_a_tall_factor_is_as_accurate_as_reflections(apart, late, unit):
    """Two columns nearly coincide, in all rows or only in the large ones at the end."""
    matrix = np.random.default_rng(0).normal(size=(30_000, 3))
    rows = slice(20_000 * late, None)
    matrix[rows, 2] = matrix[rows, 1] + apart * matrix[rows, 2]
    matrix[rows] /= apart
    expected = np.abs(np.linalg.qr(matrix, mode="r").diagonal())
    found = np.abs(triangular_factor(matrix * [unit, 1, 1]).diagonal())
    assert_allclose(found, expected * [unit, 1, 1], rtol=1e-13 / apart)


def test_a_column_of_zeros_keeps_the_cross_products():
    matrix = np.random.default_rng(0).normal(size=(30_000, 4)) * [1, 0, 1, 1]
    factor = triangular_factor(matrix)
    assert_allclose(factor.T @ factor, matrix.T @ matrix, atol=1e-8)
    assert not np.tril(factor, -1).any()


@pytest.mark.parametrize("batch", [(), (1,), (5,), (2, 3)])
def test_row_products(batch):
    rng = np.random.default_rng(0)
    x, weights, matrices = (rng.normal(size=s) for s in [(9, 4), (*batch, 9), (*batch, 4, 4)])
    assert_allclose(RowProducts(x).gram(weights), np.einsum("...i,ip,iq->...pq", weights, x, x))
    assert_allclose(
        RowProducts(x).quadratic(matrices), np.einsum("...pq,ip,iq->...i", matrices, x, x)
    )
