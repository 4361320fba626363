"""The test statistics of the diagnostics, on plain arrays. NaN values are left out."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.special import chdtrc, ndtr

from saeformula.numerics.arrays import Array

# Royston's approximation to the Shapiro-Wilk p-value holds up to this size.
_LARGEST_SHAPIRO = 5000


class Test(NamedTuple):
    """A test on ``n`` values."""

    method: str
    n: int
    statistic: float = np.nan
    pvalue: float = np.nan


def shape(values: Array) -> tuple[float, float]:
    """Return the skewness and the excess kurtosis, both 0 for a normal distribution."""
    values = values[np.isfinite(values)]
    if len(values) < 3 or not np.ptp(values):
        return np.nan, np.nan
    z = (values - values.mean()) / values.std()
    return float(np.mean(z**3)), float(np.mean(z**4) - 3)


def normality(values: Array) -> Test:
    """Test normality by Shapiro and Wilk's W or, for a large sample, by Jarque and Bera's."""
    from scipy.stats import shapiro

    values = values[np.isfinite(values)]
    n, (skewness, kurtosis) = len(values), shape(values)
    if np.isnan(skewness):
        return Test("Shapiro-Wilk", n)
    if n <= _LARGEST_SHAPIRO:
        return Test("Shapiro-Wilk", n, *map(float, shapiro(values)))
    statistic = n * (skewness**2 / 6 + kurtosis**2 / 24)
    return Test("Jarque-Bera", n, statistic, float(chdtrc(2, statistic)))


def brown(gap: Array, variance: Array) -> Test:
    """Refer Σ(direct − estimate)²/(direct variance + MSE) to χ² (Brown et al. 2001)."""
    known = np.isfinite(gap) & (variance > 0)
    if not known.any():
        return Test("Brown", 0)
    n, statistic = int(known.sum()), float((gap[known] ** 2 / variance[known]).sum())
    return Test("Brown", n, statistic, float(chdtrc(n, statistic)))


def correlation(x: Array, y: Array) -> float:
    """Return Pearson's correlation; NaN if either is constant."""
    known = np.isfinite(x) & np.isfinite(y)
    x, y = x[known], y[known]
    if len(x) < 2 or min(np.ptp(v) - 1e-14 * np.abs(v).max() for v in (x, y)) <= 0:
        return np.nan
    return float(np.corrcoef(x, y)[0, 1])


def r_squared(observed: Array, fitted: Array) -> float:
    """Return 1 − Σ(y − fitted)²/Σ(y − ȳ)²."""
    known = np.isfinite(observed)
    observed, fitted = observed[known], fitted[known]
    total = ((observed - observed.mean()) ** 2).sum()
    return float(1 - ((observed - fitted) ** 2).sum() / total) if total > 0 else np.nan


def moran(values: Array, neighbors: sparse.csr_array) -> Test:
    """Test for positive spatial correlation by Moran's I, with its moments under permutation.

    The weights are row-standardised among the areas that have a value (Cliff and Ord 1981).
    """
    known = np.flatnonzero(np.isfinite(values))
    n, weights = len(known), sparse.csr_array(neighbors[known][:, known])
    if n < 4 or not weights.nnz or not np.ptp(values[known]):
        return Test("Moran's I", n)
    weights.data = weights.data / np.repeat(weights.sum(axis=1), np.diff(weights.indptr))
    z = values[known] - values[known].mean()
    s0, s1 = weights.sum(), ((weights + weights.T).data ** 2).sum() / 2
    s2 = ((weights.sum(axis=0) + weights.sum(axis=1)) ** 2).sum()
    statistic, mean = n / s0 * (z @ (weights @ z)) / (z @ z), -1 / (n - 1)
    kurtosis = n * (z**4).sum() / (z @ z) ** 2
    square = n * ((n**2 - 3 * n + 3) * s1 - n * s2 + 3 * s0**2)
    square -= kurtosis * ((n**2 - n) * s1 - 2 * n * s2 + 6 * s0**2)
    variance = square / ((n - 1) * (n - 2) * (n - 3) * s0**2) - mean**2
    # If every area adjoins every other, I is a constant.
    pvalue = ndtr((mean - statistic) / np.sqrt(variance)) if variance > 1e-14 else np.nan
    return Test("Moran's I", n, float(statistic), float(pvalue))
