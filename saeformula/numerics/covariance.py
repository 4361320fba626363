"""Batched maximisation over an unstructured positive semi-definite matrix.

The matrix is Ψ = Σ ψⱼEⱼ, where ψ is its upper triangle by rows. At a maximum with gradient G,
Ψ = Π(Ψ + G), where Π sets negative eigenvalues to zero. Newton's method on that equation (Qi and
Sun 1993) reaches a singular optimum as fast as any other, and with its exact rank. A Cholesky
parametrisation would only approach it, and has false stationary points there.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

import numpy as np

from saeformula.numerics.arrays import Array

_MAX_EVALUATIONS = 200
_SHORTEST_STEP = 2.0**-30
# A search that rounding stops this near the top, in standard errors, has still converged.
_NEAR_ENOUGH = 1e-4
_triangle = cache(np.triu_indices)


class Derivatives(NamedTuple):
    """A log-likelihood and its derivatives in ψ, for n problems.

    Attributes
    ----------
    value : (n,)
        NaN or −∞ rejects the point.
    score : (n, J)
    information : (n, J, J)
        The expected information.
    observed : (n, J, J), optional
        Minus the Hessian. Without it the method is Fisher scoring, which converges linearly.
    """

    value: Array
    score: Array
    information: Array
    observed: Array | None = None


# f(matrices, rows): the derivatives of problem rows[i] at matrices[i].
Objective = Callable[[Array, Array], Derivatives]


@dataclass(frozen=True)
class CovarianceFit:
    """The maximisers, as ``factor`` F (R, k, k) with Ψ = FF', their values and flags (R,).

    F is not triangular. It has one column of exact zeros for each dimension that Ψ lacks.
    """

    factor: Array
    value: Array
    converged: Array

    @property
    def matrix(self) -> Array:
        """Ψ, (R, k, k)."""
        return self.factor @ self.factor.swapaxes(1, 2)

    @property
    def rank(self) -> Array:
        """The rank of Ψ, (R,)."""
        return np.asarray(self.factor.any(axis=1)).sum(axis=1)


@cache
def symmetric_basis(k: int) -> Array:
    """Return the matrices Eⱼ, (J, k, k), with ones at (a, b) and (b, a)."""
    first, second = _triangle(k)
    basis = np.zeros((len(first), k, k))
    basis[np.arange(len(first)), first, second] = basis[np.arange(len(first)), second, first] = 1
    basis.flags.writeable = False
    return basis


def upper_triangle(matrices: Array) -> Array:
    """Return ψ (..., J) from Ψ (..., k, k)."""
    first, second = _triangle(matrices.shape[-1])
    return matrices[..., first, second]


def congruence_jacobian(transform: Array) -> Array:
    """Return the (..., J, J) matrix that takes ψ of Ψ to that of TΨT', for T (..., k, k)."""
    each = transform[..., None, :, :]
    images = each @ symmetric_basis(transform.shape[-1]) @ each.swapaxes(-1, -2)
    return upper_triangle(images).swapaxes(-1, -2)


def psd_factor(matrices: Array) -> Array:
    """Return F with FF' the positive semi-definite matrix nearest to each of (..., k, k)."""
    values, vectors = np.linalg.eigh(matrices)
    return vectors * np.sqrt(np.maximum(values, 0))[..., None, :]


class _Steps(NamedTuple):
    """Two steps from Ψ = C·here·C', in a frame C where a unit is about one standard error."""

    frame: Array
    here: Array
    newton: Array
    gradient: Array
    n_lacking: Array

    def factor(self, length: Array) -> Array:
        """Follow a path that ends at the Newton step, but starts uphill along the gradient's."""
        t = length[:, None, None]
        factor = psd_factor(self.here + t * t * self.newton + t * (1 - t) * self.gradient)
        # The eigenvalues that a whole step sends to zero must not come back through rounding.
        kept = np.arange(factor.shape[1]) >= (self.n_lacking * (length == 1))[:, None]
        return self.frame @ (factor * kept[:, None, :])


def _whitener(information: Array, dual: Array) -> tuple[Array, Array]:
    """Return C and C⁻¹ such that the information about C⁻¹ΨC⁻ᵀ is near the identity.

    The information is roughly W ⊗ W, and its partial trace is a multiple of W within a factor 2.
    """
    n_free, k, _ = dual.shape
    products = np.einsum("jab,lcb->jlac", dual, dual)
    values, vectors = np.linalg.eigh(np.tensordot(information, products, 2))
    values = np.maximum(values, np.maximum(1e-15 * values[:, -1:], 1e-300))
    roots = np.sqrt(values * (2 / (k + 1)) / np.sqrt(values.sum(axis=1, keepdims=True) / n_free))
    return vectors / roots[:, None, :], (vectors * roots[:, None, :]).swapaxes(1, 2)


def _steps(factor: Array, found: Derivatives) -> _Steps:
    k = factor.shape[1]
    basis = symmetric_basis(k)
    norms = np.sqrt(basis.sum(axis=(1, 2)))
    dual = basis / norms[:, None, None] ** 2
    frame, inverse = _whitener(found.information, dual)
    factor = inverse @ factor
    gradient = frame.swapaxes(1, 2) @ np.tensordot(found.score, dual, 1) @ frame
    values, vectors = np.linalg.eigh(factor @ factor.swapaxes(1, 2) + gradient)
    frame, factor = frame @ vectors, vectors.swapaxes(1, 2) @ factor
    here, positive = factor @ factor.swapaxes(1, 2), np.maximum(values, 0)
    projected = positive[:, :, None] * np.eye(k) - here

    # In the eigenbasis, the derivative of Π multiplies each entry by a weight from 0 to 1.
    def pair_sums(parts: Array) -> Array:
        return upper_triangle(parts[:, :, None] + parts[:, None, :])

    weights = pair_sums(positive) / np.maximum(pair_sums(np.abs(values)), 1e-300)
    curvature = found.information
    if found.observed is not None:
        # Far from the optimum scoring takes much better steps.
        near = (projected**2).sum(axis=(1, 2)) < 1
        curvature = np.where(near[:, None, None], found.observed, curvature)
    jacobian = congruence_jacobian(frame) / norms
    curvature = jacobian.swapaxes(1, 2) @ curvature @ jacobian
    roots, identity = np.sqrt(weights), np.eye(len(basis))
    held = (1 - weights)[:, :, None] * identity
    least = np.linalg.eigvalsh(held + roots[:, :, None] * curvature * roots[:, None, :])[:, 0]
    ridge = np.where(least > 1e-9, 0.0, 0.05 - least)[:, None] * (weights > 0)
    system = held + weights[:, :, None] * curvature + ridge[:, :, None] * identity
    step = np.linalg.solve(system, (upper_triangle(projected) * norms)[..., None])[..., 0]
    newton = np.tensordot(step / norms, basis, 1)
    return _Steps(frame, here, newton, projected, (values <= 0).sum(axis=1))


def maximise_covariance(
    objective: Objective, start: Array, *, tolerance: float = 1e-7
) -> CovarianceFit:
    """Climb from each ``start`` (R, k, k) to a local maximum; only open problems are evaluated.

    A start may be singular, and an indefinite one is projected. Work in a basis in which the k
    coordinates have comparable units. The search ends with a step shorter than ``tolerance``
    standard errors, which is still taken. A problem that fails keeps its best point.
    """
    size, k, _ = start.shape
    trial = psd_factor(start)
    factor, value = trial.copy(), np.full(size, -np.inf)
    converged, length, rows = np.zeros(size, dtype=bool), np.zeros(size), np.arange(size)
    steps = _Steps(*np.zeros((4, size, k, k)), np.zeros(size, dtype=int))  # type: ignore[call-arg]
    for _ in range(_MAX_EVALUATIONS):
        found = objective(trial @ trial.swapaxes(1, 2), rows)
        # Near the top the gain is below rounding, and the score alone must lead.
        better = found.value >= value[rows] - 1e-11 * (1 + np.abs(value[rows]))
        for part in (part for part in found if part is not None):
            better &= np.isfinite(part.reshape(len(rows), -1)).all(axis=1)
        moved = rows[better]
        length[rows] = np.where(better, 1.0, length[rows] / 2)
        if len(moved):
            factor[moved], value[moved] = trial[better], found.value[better]
            kept = Derivatives._make(None if part is None else part[better] for part in found)
            fresh = _steps(trial[better], kept)
            for whole, part in zip(steps, fresh, strict=True):
                whole[moved] = part
            converged[moved] = (fresh.newton**2).sum(axis=(1, 2)) < tolerance**2
        rows = rows[length[rows] >= _SHORTEST_STEP]
        trial = _Steps._make(part[rows] for part in steps).factor(length[rows])
        done = converged[rows]
        factor[rows[done]] = trial[done]
        rows, trial = rows[~done], trial[~done]
        if not len(rows):
            break
    near = np.isfinite(value) & ((steps.newton**2).sum(axis=(1, 2)) < _NEAR_ENOUGH**2)
    return CovarianceFit(factor, value, converged | near)
