"""Inverting batches of small symmetric matrices."""

from __future__ import annotations

import numpy as np

from saeformula.numerics.arrays import Array

# Up to this size, sweeping all blocks at once beats calling LAPACK on each.
_LARGEST_SWEEP = 8


def invert_positive(blocks: Array) -> tuple[Array, Array]:
    """Return the inverses and log determinants of positive definite ``blocks`` (..., k, k)."""
    k = blocks.shape[-1]
    if k > _LARGEST_SWEEP:
        scale = 1 / np.sqrt(np.einsum("...aa->...a", blocks))
        outer = scale[..., :, None] * scale[..., None, :]
        return np.linalg.inv(blocks * outer) * outer, np.linalg.slogdet(blocks)[1]
    swept = blocks.reshape(-1, k * k).T.reshape(k, k, -1).copy()
    log_det = np.zeros(swept.shape[-1])
    with np.errstate(divide="ignore", invalid="ignore"):
        for a in range(k):
            row, pivot = swept[a].copy(), swept[a, a].copy()
            log_det += np.log(pivot)
            scaled = row / pivot
            swept -= row[:, None] * scaled
            swept[a] = swept[:, a] = scaled
            swept[a, a] = -1 / pivot
    inverse = np.negative(swept.reshape(k * k, -1).T, order="C")
    return inverse.reshape(blocks.shape), log_det.reshape(blocks.shape[:-2])


def invert_information(matrices: Array) -> tuple[Array, Array]:
    """Do as `invert_positive` for information ``matrices`` (..., k, k), which may be singular.

    A direction with no information gets a huge variance, so one bad problem cannot stop a batch.
    The matrices are scaled to a unit diagonal first, so that units do not decide which that is.
    """
    matrices = np.where(np.isfinite(matrices), matrices, 0.0)
    lengths = np.sqrt(np.abs(np.einsum("...aa->...a", matrices)))
    lengths = np.maximum(lengths, 1e-50)
    outer = lengths[..., :, None] * lengths[..., None, :]
    values, vectors = np.linalg.eigh(matrices / outer)
    values = np.maximum(values, 1e-14)
    inverse = vectors / values[..., None, :] @ vectors.swapaxes(-1, -2) / outer
    return inverse, np.log(values * lengths**2).sum(axis=-1)
