"""Maximisation over positive semi-definite matrices, on a problem with a known answer."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from saeformula.numerics.covariance import (
    Derivatives,
    maximise_covariance,
    psd_factor,
    symmetric_basis,
)


def normal_likelihood(scatter, noise, exact):
    """Twenty draws from N(0, Ψ + noise), with mean square ``scatter``."""
    basis = symmetric_basis(len(noise))

    def objective(matrices, rows):
        w = np.linalg.inv(matrices + noise)
        outer = w @ scatter[rows] @ w
        value = 10 * (np.linalg.slogdet(w)[1] - np.einsum("rab,rab->r", w, scatter[rows]))

        def traces(other):
            return np.einsum("jab,rbc,lcd,rda->rjl", basis, w, basis, other, optimize=True)

        score = 10 * np.einsum("jab,rab->rj", basis, outer - w)
        observed = 10 * traces(2 * outer - w) if exact else None
        return Derivatives(value, score, 10 * traces(w), observed)

    return objective


@pytest.mark.parametrize("k", [1, 2, 4])
@pytest.mark.parametrize("start, exact", [(0.0, True), (100.0, True), (1.0, False)])
def test_finds_the_truncated_scatter_with_its_exact_rank(k, start, exact):
    rng = np.random.default_rng(k)
    root = np.eye(k) + np.tril(rng.normal(size=(k, k)), -1)
    draws = rng.normal(size=(100, k, 20)) * rng.choice([0.7, 1, 1.3, 10], (100, k, 1))
    white = draws @ draws.swapaxes(1, 2) / 20
    objective = normal_likelihood(root @ white @ root.T, root @ root.T, exact)
    fit = maximise_covariance(objective, np.tile(start * np.eye(k), (100, 1, 1)))
    expected = root @ psd_factor(white - np.eye(k))
    assert fit.converged.all()
    assert_allclose(fit.matrix, expected @ expected.swapaxes(1, 2), atol=1e-9 if exact else 1e-5)
    assert_array_equal(fit.rank, (np.linalg.eigvalsh(white) > 1).sum(axis=1))


def test_a_problem_that_cannot_be_evaluated_fails_alone():
    scatter = np.array([3 * np.eye(2), np.full((2, 2), np.nan)])
    fit = maximise_covariance(normal_likelihood(scatter, np.eye(2), True), np.zeros((2, 2, 2)))
    assert_array_equal(fit.converged, [True, False])
    assert_allclose(fit.matrix[0], 2 * np.eye(2), atol=1e-12)
