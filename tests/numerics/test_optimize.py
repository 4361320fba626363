"""The batched box-bounded maximiser, against scipy and closed forms."""

import numpy as np
import pytest
from scipy import optimize

from saeformula.numerics.covariance import Derivatives
from saeformula.numerics.optimize import maximise


def quadratics(size, k, seed):
    rng = np.random.default_rng(seed)
    roots, targets = rng.normal(size=(size, k + 1, k)), 3 * rng.normal(size=(size, k + 1))

    def objective(x, rows):
        left = targets[rows] - np.einsum("rij,rj->ri", roots[rows], x)
        return Derivatives(
            -0.5 * (left**2).sum(axis=1),
            np.einsum("rij,ri->rj", roots[rows], left),
            roots[rows].swapaxes(1, 2) @ roots[rows],
        )

    return objective, roots, targets


def test_bounded_least_squares_with_exact_bounds():
    objective, roots, targets = quadratics(200, 5, 0)
    lower, upper = np.array([0, 0, -np.inf, -1, 0]), np.array([np.inf, 1, np.inf, 1, np.inf])
    found = maximise(objective, np.zeros((200, 5)), lower, upper)
    assert found.converged.all()
    for x, root, target in zip(found.x, roots, targets, strict=True):
        expected = optimize.lsq_linear(root, target, (lower, upper), method="bvls", tol=1e-14)
        np.testing.assert_allclose(x, expected.x, atol=1e-8)
        np.testing.assert_array_equal(x == lower, expected.active_mask < 0)


def test_equal_bounds_hold_a_coordinate():
    objective, roots, targets = quadratics(1, 2, 1)
    found = maximise(objective, np.zeros((1, 2)), np.array([2, -np.inf]), np.array([2, np.inf]))
    column, left = roots[0, :, 1], targets[0] - 2 * roots[0, :, 0]
    np.testing.assert_allclose(found.x[0], [2, column @ left / (column @ column)])


@pytest.mark.parametrize("unit", [1e-8, 1.0, 1e8])
def test_a_surface_that_is_not_concave_in_any_units(unit):
    def objective(x, rows):
        z = x[:, 0] / unit - rows
        observed = 2 * (1 - z * z) / (1 + z * z) ** 2
        return Derivatives(
            -np.log1p(z * z),
            (-2 * z / (1 + z * z) / unit)[:, None],
            np.full((len(z), 1, 1), 0.5 / unit**2),
            observed[:, None, None] / unit**2,
        )

    found = maximise(objective, np.zeros((10, 1)))
    assert found.converged.all()
    np.testing.assert_allclose(found.x[:, 0] / unit, np.arange(10), atol=1e-10)


def test_failures_are_flagged_one_by_one_and_steps_are_limited():
    seen = []

    def objective(x, rows):
        seen.append(x[0, 0])
        value = np.choose(rows, [-0.5 * (x[:, 0] - 5) ** 2, np.nan, x[:, 0]])
        score = np.where(rows == 0, 5 - x[:, 0], 1.0)
        return Derivatives(value, score[:, None], np.ones((len(x), 1, 1)))

    found = maximise(objective, np.zeros((3, 1)), max_step=2.0, max_evaluations=20)
    assert found.converged.tolist() == [True, False, False]
    assert seen[:4] == pytest.approx([0, 2, 4, 5])
