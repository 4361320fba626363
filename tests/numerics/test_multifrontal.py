"""The batched sparse factorisation against dense linear algebra."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse

from saeformula.numerics.multifrontal import Factor, Pattern


def graph(kind, n=150):
    rng = np.random.default_rng(0)
    if kind == "chain":
        return np.eye(n, k=1)
    if kind == "star":
        return np.outer(np.arange(n) == 7, np.arange(n) != 7)
    share = {"islands": 0.004, "tangle": 0.02, "full": 1.0}[kind]
    return np.triu(rng.random((n, n)) < share, 1)


@pytest.mark.parametrize("kind", ["chain", "star", "islands", "tangle", "full"])
def test_determinant_solve_and_inverse(kind):
    rng, links = np.random.default_rng(1), graph(kind).astype(float)
    pattern, n = Pattern(sparse.csr_array(links)), len(links)
    upper = links * rng.normal(size=(3, n, n))
    matrices = upper + upper.swapaxes(1, 2)
    matrices += np.eye(n) * (0.1 + np.abs(matrices).sum(axis=1, keepdims=True))
    entries = np.array([pattern.entries(matrix) for matrix in matrices])
    factor, inverses = Factor(pattern, entries), np.linalg.inv(matrices)
    right = rng.normal(size=(3, n, 2))
    assert_allclose(factor.log_det, np.linalg.slogdet(matrices)[1], rtol=1e-12)
    assert_allclose(factor.solve(right), inverses @ right, atol=1e-12)
    assert_allclose(factor.solve(right[:1]), inverses @ right[0], atol=1e-12)
    assert_allclose(Factor(pattern, entries[:1]).solve(right), inverses[0] @ right, atol=1e-12)
    found = factor.inverse_entries()
    assert_allclose(found, [pattern.entries(inverse) for inverse in inverses], atol=1e-12)
    assert_allclose(found[:, pattern.diagonal], inverses.diagonal(0, 1, 2))
    assert_allclose((found * entries) @ pattern.multiplicity, n)


def test_a_long_chain_has_a_factor_of_linear_size():
    assert Pattern(sparse.eye_array(5000, k=1, format="csr")).cells < 60 * 5000


@pytest.mark.parametrize("size", [3, 200])
def test_an_indefinite_matrix_spares_its_batch(size):
    links = sparse.csr_array(graph("chain").astype(float))
    pattern = Pattern(links)
    entries = np.tile(pattern.entries(links + links.T), (size, 1))
    entries[:, pattern.diagonal] = 3.0
    sound = Factor(pattern, entries[:1])
    entries[1, pattern.diagonal[70]] = -1.0
    factor, right = Factor(pattern, entries), np.ones((1, pattern.n, 1))
    assert np.flatnonzero(np.isnan(factor.log_det)).tolist() == [1]
    assert_allclose(factor.log_det[2], sound.log_det[0])
    assert_allclose(factor.solve(right)[2], sound.solve(right)[0])
    assert_allclose(factor.inverse_entries()[2], sound.inverse_entries()[0], atol=1e-14)
