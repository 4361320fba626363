"""Variances from replicate weights."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from saeformula.errors import DataError, OptionError, choose, first_few
from saeformula.numerics.arrays import Array, blocks
from saeformula.survey.design import complete_numbers

TYPES = ("jk1", "jkn", "brr", "fay", "bootstrap", "sdr")
_FULL_WEIGHTS = (
    "Give the columns of full replicate weights; if they are multipliers, multiply them by "
    "the weight."
)


@dataclass(frozen=True)
class ReplicateWeights:
    """R ``columns`` (N,), the full sample's ``weights``, and each replicate's ``scale`` (R,)."""

    columns: list[Array]
    weights: Array
    scale: Array

    def variances(self, estimator: Callable[[Array], Array]) -> Array:
        """Return Σ scale·(θᵣ − θ̄)², without the replicates in which an area has no estimate."""
        with np.errstate(divide="ignore", invalid="ignore"):
            values = np.array([estimator(column) for column in self.columns])
        known = np.isfinite(values) & (self.scale > 0)[:, None]
        values = np.where(known, values, 0.0)
        centre = values.sum(axis=0) / np.maximum(known.sum(axis=0), 1)
        return self.scale @ (known * (values - centre) ** 2)

    @cached_property
    def clusters(self) -> Array:
        """Number the groups of rows that every replicate reweights alike, or nearly so, (N,)."""
        mix = np.random.default_rng(0).uniform(1, 2, len(self.columns)) / len(self.columns)
        key = np.zeros(len(self.weights))
        for share, column in zip(mix, self.columns, strict=True):
            key += share * column
        key /= self.weights
        order, codes = np.argsort(key), np.empty(len(key), dtype=int)
        codes[order] = np.cumsum(np.diff(key[order], prepend=key[order[0]]) > 1e-12)
        rows = np.empty(codes.max() + 1, dtype=int)
        rows[codes] = np.arange(len(codes))
        # No calibration moves a zero, so the replicates that drop a row name its cluster.
        dropped, rng = np.zeros(len(rows), dtype=np.int64), np.random.default_rng(0)
        for column in self.columns:
            dropped += rng.integers(1, 2**40) * (column[rows] == 0)
        if (never := dropped == 0).any():
            dropped[never] = -1 - self._rejoin(rows[never])
        return pd.factorize(dropped)[0][codes]

    @property
    def drops_rows(self) -> bool:
        """Whether some replicate gives a row no weight, as all but Fay's and the SDR do."""
        return any((column == 0).any() for column in self.columns)

    def _rejoin(self, rows: Array) -> Array:
        """Group the ``rows`` that only rounding or calibration has set apart.

        Each replicate's factors are split at their wide gaps. Rows that no replicate splits are
        a cluster, if they differ little next to how far the replicates move them all.
        """
        weights = self.weights[rows]

        def moves() -> Iterator[Array]:
            return (column[rows] / weights - 1 for column in self.columns)

        step = min(max(np.abs(move).max() for move in moves()), 1.0) / 16 or 1.0
        key, rng = np.zeros(len(rows), dtype=np.int64), np.random.default_rng(0)
        for move in moves():
            bins = np.clip(move / step + 64, 0, 255).astype(int)
            near_a_value = np.convolve(np.bincount(bins), np.ones(4)) > 0
            key += rng.integers(2**40, size=260)[np.cumsum(~near_a_value)][bins]
        group = pd.factorize(key)[0]
        n = np.bincount(group)
        if len(n) == len(rows):
            return group
        common, squares = np.zeros(len(n)), np.zeros(len(rows))
        for move in moves():
            common += np.bincount(group, move) ** 2 / n
            squares += move**2
        alike = common >= 0.8 * np.bincount(group, squares)
        return pd.factorize(np.where(alike[group], group, -1 - np.arange(len(rows))))[0]

    @property
    def df(self) -> int:
        """The rank of the replicate weights, less one."""
        rows, width = np.unique(self.clusters, return_index=True)[1], len(self.columns)
        gram = np.zeros((width, width))
        for part in blocks(len(rows), width):
            block = np.array([column[rows[part]] for column in self.columns])
            block /= self.weights[rows[part]]
            gram += block @ block.T
        return int(np.linalg.matrix_rank(gram, 1e-11 * np.trace(gram), hermitian=True)) - 1


def _scales(kind: Any, rho: Any, scale: Any, size: int) -> Array:
    if kind is None and scale is None:
        raise OptionError(
            f"`replicates` needs `replicate_type`, one of {first_few(TYPES, 6)}, or `scale`. "
            "The survey's documentation says which."
        )
    kind = None if kind is None else choose(kind, TYPES, "replicate_type")
    if rho is not None and (kind != "fay" or scale is not None):
        raise OptionError("`rho` goes with replicate_type='fay', and in place of `scale`.")
    if scale is None:
        if kind == "jkn":
            raise OptionError(
                "replicate_type='jkn' needs `scale`: for each replicate, (n − 1)/n, with n the "
                "clusters drawn in its stratum."
            )
        if kind == "fay" and not (isinstance(rho, Real) and 0 <= float(rho) < 1):
            raise OptionError(f"replicate_type='fay' needs `rho` in [0, 1), not {rho!r}.")
        half_samples = 1 / (size * (1 - (rho or 0)) ** 2)
        others = {"jk1": 1 - 1 / size, "bootstrap": 1 / (size - 1), "sdr": 4 / size}
        scale = others.get(str(kind), half_samples)
    scales = np.asarray(pd.to_numeric(np.ravel(scale), errors="coerce"), dtype=float)
    sound = (np.isfinite(scales) & (scales >= 0)).all() and scales.any()
    if len(scales) not in (1, size) or not sound:
        raise OptionError(f"`scale` must be a positive number, or one for each of {size} columns.")
    return np.broadcast_to(scales, size)


def read_replicates(
    frame: pd.DataFrame, kept: Array, weights: Array, names: Any, kind: Any, rho: Any, scale: Any
) -> ReplicateWeights:
    """Read the columns ``names``, and check that they vary around the kept rows' ``weights``."""
    if isinstance(names, pd.DataFrame):
        given = [column for _, column in names.items()]
        names = list(names.columns)
    else:
        given = names = list(names) if np.ndim(names) == 1 else []
    if len(set(names)) < max(len(names), 2):
        raise OptionError(
            "`replicates` must list two or more different columns, such as "
            "data.filter(regex='^rep').columns."
        )
    if isinstance(scale, pd.Series) and set(scale.index) == set(names):
        scale = scale[names]
    scales, columns = _scales(kind, rho, scale, len(names)), []
    mean, every = np.zeros(len(weights)), kept.all()
    for name, value in zip(names, given, strict=True):
        column = complete_numbers(frame, value, "replicates")
        column = column if every else column[kept]
        ratio = column.sum() / weights.sum()
        # Successive differences, once calibrated, do give a few negative weights.
        negative = column.min() < 0 and str(kind).lower() != "sdr"
        if negative or not 0.2 < ratio < 5:
            fault = "has negative values" if negative else f"sums to {ratio:.3g} times `weights`"
            raise DataError(f"The replicate column {name!r} {fault}. {_FULL_WEIGHTS}")
        columns.append(column)
        mean += column
    # Each row's replicates average to its weight, up to the noise of a bootstrap.
    ratio = mean / (len(names) * weights)
    if np.mean(np.abs(ratio - 1) > max(0.2, 3 / np.sqrt(len(names)))) > 0.25:
        raise DataError(f"The columns in `replicates` do not average to `weights`. {_FULL_WEIGHTS}")
    return ReplicateWeights(columns, weights, scales)
