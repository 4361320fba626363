"""Joint prediction regions {θ : (θ − θ̂)'S⁻¹(θ − θ̂) ≤ 1}, as their matrices S."""

from __future__ import annotations

import numpy as np
from scipy.special import chdtri

from saeformula.engines.blocks.predictor import BlockPredictor
from saeformula.engines.blocks.terms import BlockTarget, MatrixTerms, diagonal_matrices, transposed
from saeformula.numerics.arrays import Array
from saeformula.numerics.linalg import trace_product
from saeformula.uncertainty.terms import normal_quantile

# Relative to the bound. An axis this short has a correction so large that it ends at the bound.
_SHORTEST_AXIS = 1e-14


def naive(predictor: BlockPredictor, alpha: float) -> Array:
    """Return x·H, with H = G1 + G2 and x the χ² quantile: (M, k, k)."""
    known = np.concatenate([terms.g1 + terms.g2 for _, terms in predictor.matrix_terms()])
    return chdtri(known.shape[-1], alpha) * known


def corrected(predictor: BlockPredictor, alpha: float) -> Array:
    """Return (1 + h)·x·H, whose coverage error is o(1/m) (Ito and Kubokawa 2021), bounded.

    h grows without limit as Ψ̂ nears a singular matrix, so each axis is cut at the region that
    borrows nothing, widened by its distance from the estimate.
    """
    parts = [
        _bounded(terms, _bound(predictor, part, terms, alpha), alpha)
        for part, terms in predictor.matrix_terms()
    ]
    return np.concatenate(parts)


def _bound(
    predictor: BlockPredictor, target: BlockTarget, terms: MatrixTerms, alpha: float
) -> Array:
    """Return D + δδ' among the observed responses, and H at an upper limit of g1 for the others."""
    # A covariance matrix is at most k times its diagonal, so this raises H in every direction.
    multiple = normal_quantile(alpha) * target.measured.shape[1]
    upper_limit = diagonal_matrices(multiple * np.sqrt(terms.diagonals.g1_variance))
    both_measured = target.measured[:, :, None] & target.measured[:, None, :]
    unborrowed, gap = predictor.unborrowed(target)
    unborrowed = unborrowed + gap[:, :, None] * gap[:, None, :]
    return np.where(both_measured, unborrowed, terms.g1 + terms.g2 + upper_limit)


def _bounded(terms: MatrixTerms, bound: Array, alpha: float) -> Array:
    k = bound.shape[-1]
    x = chdtri(k, alpha)
    # In the frame of these axes the bound is the identity and H is diagonal.
    root = np.linalg.cholesky(bound)
    inverse = np.linalg.inv(root)
    lengths, axes = np.linalg.eigh(inverse @ (terms.g1 + terms.g2) @ transposed(inverse))
    lengths = np.maximum(lengths, _SHORTEST_AXIS)
    whiten = transposed(axes) @ inverse / np.sqrt(lengths)[:, :, None]

    slopes = whiten @ terms.g1_slopes @ transposed(whiten)
    trace_of_square = trace_product(slopes, slopes).sum(axis=0)
    square_of_trace = (np.einsum("jiaa->ji", slopes) ** 2).sum(axis=0)
    b1, b2 = -trace_of_square / 2, -(square_of_trace + 2 * trace_of_square) / 8
    b3 = np.maximum(trace_product(whiten @ (terms.g3 - terms.bias / 2), transposed(whiten)), 0)
    h = -2 * ((b1 - b2 - b3) / k + b2 * x / (k * (k + 2)))
    # h can be negative only for a level so low that x < k + 2.
    stretched = (1 + np.maximum(h, 0))[:, None] * lengths
    factor = root @ axes * np.sqrt(np.minimum(stretched, 1))[:, None, :]
    return x * factor @ transposed(factor)
