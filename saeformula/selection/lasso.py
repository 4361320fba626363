"""The weighted lasso, with folds of whole clusters and the one-standard-error rule.

It minimises Σw(y − x'β)²/(2Σw) + λΣ|βⱼ|·sd(xⱼ) and has no random effects, as in the guidelines of
Corral, Molina, Cojocaru and Segovia (2022).
"""

from __future__ import annotations

import warnings
from dataclasses import dataclass
from numbers import Integral
from typing import Any

import numpy as np

from saeformula.errors import DataError, OptionError
from saeformula.extras import require
from saeformula.numerics.arrays import Array
from saeformula.numerics.linalg import triangular_factor

_PENALTIES = 100


@dataclass(frozen=True)
class LassoPath:
    """At G falling ``penalties``: the ``coefficients`` (G, free), the held-out error and its se."""

    penalties: Array
    coefficients: Array
    error: Array
    se: Array

    @property
    def choice(self) -> int:
        """The largest penalty whose error is within one standard error of the least."""
        best = self.error.argmin()
        return int(np.argmax(self.error <= self.error[best] + self.se[best]))


def assign_folds(clusters: Array, folds: Any, rng: np.random.Generator) -> Array:
    """Deal the ``clusters`` (N,) at random into ``folds``, or one each if they are fewer."""
    if not isinstance(folds, Integral) or folds < 3:
        raise OptionError(f"`folds` must be a whole number of at least 3, not {folds!r}.")
    found, codes = np.unique(clusters, return_inverse=True)
    if len(found) < 3:
        raise DataError(
            f"The lasso's folds need 3 clusters, not {len(found)}. Name finer ones in `cluster`."
        )
    return (rng.permutation(len(found)) % int(folds))[codes]


def _partialled(table: Array, weights: Array, n_fixed: int) -> tuple[Array, Array]:
    """Return a square root of the other columns' mean products given the first; and the slopes."""
    factor = triangular_factor(table * np.sqrt(weights / weights.sum())[:, None])
    slopes = np.linalg.lstsq(factor[:, :n_fixed], factor[:, n_fixed:], rcond=1e-10)[0]
    return factor[:, n_fixed:] - factor[:, :n_fixed] @ slopes, slopes


def _solve(root: Array, penalties: Array) -> Array:
    linear_model = require("sklearn.linear_model", "lasso")
    # Among nearly collinear columns the smallest penalties converge slowly, and are never chosen.
    with warnings.catch_warnings(
        action="ignore", category=require("sklearn.exceptions", "lasso").ConvergenceWarning
    ):
        options = {"alphas": penalties / len(root), "tol": 1e-7, "max_iter": 5000}
        return linear_model.lasso_path(root[:, :-1], root[:, -1], **options)[1]


def cross_validate(fixed: Array, free: Array, y: Array, weights: Array, fold: Array) -> LassoPath:
    """Penalise the ``free`` columns (N, p), and not the ``fixed`` ones."""
    table, n_fixed = np.column_stack([fixed, free, y]), fixed.shape[1]
    shares = weights / weights.sum()
    spread = np.sqrt(shares @ (table - shares @ table) ** 2)
    spread = np.where(np.ptp(table, axis=0) > 0, spread, 1.0)
    table = table / spread
    root = _partialled(table, weights, n_fixed)[0]
    largest = max(np.abs(root[:, -1] @ root[:, :-1]).max(), 1e-12) * (1 + 1e-9)
    penalties = largest * np.geomspace(1, 1e-3 if len(y) > table.shape[1] else 1e-2, _PENALTIES)
    errors, masses = np.empty((fold.max() + 1, _PENALTIES)), np.bincount(fold, shares)
    for number, error in enumerate(errors):
        held = fold == number
        own, slopes = _partialled(table[~held], weights[~held], n_fixed)
        rest = table[held, n_fixed:] - table[held, :n_fixed] @ slopes
        resid = rest[:, -1:] - rest[:, :-1] @ _solve(own, penalties)
        error[:] = shares[held] @ resid**2 / masses[number] * spread[-1] ** 2
    mean = masses @ errors
    se = np.sqrt(masses @ (errors - mean) ** 2 / (len(errors) - 1))
    coefficients = _solve(root, penalties).T * spread[-1] / spread[n_fixed:-1]
    return LassoPath(penalties * spread[-1], coefficients, mean, se)
