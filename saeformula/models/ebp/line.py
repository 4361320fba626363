"""Poverty lines: fixed, a share of the median, or a column with one for each unit."""

from __future__ import annotations

import re
from collections.abc import Mapping
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from saeformula.errors import DataError, OptionError, first_few
from saeformula.inputs import frames
from saeformula.inputs.terms import complete_column
from saeformula.models.ebp.indicators import POVERTY_ORDERS, Evaluator, Indicator
from saeformula.models.ebp.noise import Noise
from saeformula.numerics.arrays import Array
from saeformula.numerics.roots import find_roots

_PERCENTAGE = re.compile(r"\s*(\d+\.?\d*)\s*%\s*")


@dataclass(frozen=True)
class Lines:
    """The ``values`` (R, L) of L lines. One that varies by unit is a design column instead.

    ``places`` holds that column's position from the design's end, or 0.
    """

    values: Array
    places: tuple[int, ...] = (0,)

    def of(self, line: int, design: Array) -> Array:
        """Return one line for the units with this ``design``: (R, 1) or (1, n)."""
        place = self.places[line]
        return design[None, :, place] if place else self.values[:, line, None]


NO_LINES = Lines(np.ones((1, 1)))


@dataclass(frozen=True)
class PovertyLine:
    """A line at ``value``, at that multiple of the median if it ``is_relative``, or in a column."""

    value: float = 1.0
    is_relative: bool = False
    column: str | None = None

    @classmethod
    def read(cls, threshold: Any, columns: Any) -> PovertyLine:
        """Read a number, a percentage, or the name of one of the survey's ``columns``."""
        if isinstance(threshold, Real) and np.isfinite(float(threshold)):
            return cls(float(threshold))
        if isinstance(threshold, str) and (share := _PERCENTAGE.fullmatch(threshold)):
            return cls(float(share[1]) / 100, is_relative=True)
        if isinstance(threshold, str) and threshold in columns:
            return cls(np.nan, column=threshold)
        given = repr(threshold) if np.ndim(threshold) == 0 else f"a {type(threshold).__name__}"
        raise OptionError(
            "`threshold` must be a number in the response's units, a share of the median such as "
            "'60%', the name of a column that both the survey and the population have, or a dict "
            f"that names several such lines; not {given}."
        )


@dataclass(frozen=True)
class Thresholds:
    """The user's ``lines``, with their ``names`` if they came as a dict."""

    lines: tuple[PovertyLine, ...] = (PovertyLine(),)
    names: tuple[Any, ...] | None = None

    @classmethod
    def read(cls, threshold: Any, columns: Any) -> Thresholds:
        """Read one line or a dict of them; ``None`` is 60% of the median."""
        if not isinstance(threshold, Mapping):
            return cls((PovertyLine.read("60%" if threshold is None else threshold, columns),))
        if not threshold:
            raise OptionError(
                "`threshold` is empty. Name the lines: {'extreme': 200, 'poor': 400}."
            )
        lines = tuple(PovertyLine.read(one, columns) for one in threshold.values())
        return cls(lines, tuple(threshold))

    def crossed(self, indicators: list[Indicator]) -> list[Indicator]:
        """Repeat each poverty measure for every named line."""
        crossed = []
        for one in indicators:
            if self.names is None or one.kind not in POVERTY_ORDERS:
                crossed.append(one)
            else:
                named = enumerate(self.names)
                crossed += [replace(one, name=f"{one.name}[{name}]", line=k) for k, name in named]
        return crossed

    @property
    def columns(self) -> tuple[str, ...]:
        """The columns that hold lines, which end the design in this order."""
        return tuple(dict.fromkeys(one.column for one in self.lines if one.column is not None))

    @property
    def is_relative(self) -> bool:
        """Whether a line depends on the median."""
        return any(one.is_relative for one in self.lines)

    def at(self, median: Array) -> Lines:
        """Return the lines of replicates with this ``median`` (R,)."""
        relative = np.array([one.is_relative for one in self.lines])
        values = np.where(relative, median[:, None], 1.0) * [one.value for one in self.lines]
        columns = self.columns
        places = (one.column and columns.index(one.column) - len(columns) for one in self.lines)
        return Lines(values, tuple(place or 0 for place in places))

    def estimated(self, responses: Array, weights: Array) -> Lines:
        """Return the lines of each survey ``responses`` (R, N)."""
        if not self.is_relative:
            return self.at(np.ones(len(responses)))
        return self.at(
            Evaluator([Indicator("median", "quantile")], weights)(responses.copy())[:, 0]
        )


@dataclass(frozen=True)
class LineColumns:
    """Reads the ``columns`` that hold a line for each unit, which must be above ``least``."""

    columns: tuple[str, ...]
    least: float

    def values(self, frame: pd.DataFrame, table: str) -> Array:
        """Return the lines of a batch, (rows, columns)."""
        found = []
        for name in self.columns:
            about = f"The poverty line (column {name!r} of `{table}`)"
            found.append(frames.as_numbers(complete_column(frame, name, table), about))
            if (bad := ~np.isfinite(found[-1]) | (found[-1] <= self.least)).any():
                raise DataError(
                    f"{about} must be finite and above {self.least:g}, and is not in rows "
                    f"{first_few(frame.index[bad])}. Give it in the response's units."
                )
        return np.column_stack(found)


def true_median(
    centres: Array, error_sd: Array, noise: Noise, weights: Array, rng: np.random.Generator
) -> Array:
    """Return the median t (R,) that a survey aims at, whose units have these means and errors.

    The population's mix of areas and covariates is known only through the sample, so each
    replicate draws one by the Bayesian bootstrap (Rubin 1981).
    """
    shares = weights * rng.standard_exponential(centres.shape)
    shares /= shares.sum(axis=1, keepdims=True)
    error_sd = np.broadcast_to(error_sd, (len(centres), error_sd.shape[1]))

    def excess(t: Array, rows: Array) -> Array:
        own = noise if noise.atoms is None or len(noise.atoms) == 1 else Noise(noise.atoms[rows])
        return (own.below((t[:, None] - centres[rows]) / error_sd[rows]) * shares[rows]).sum(
            1
        ) - 0.5

    # A median lies within one standard deviation of the mean.
    mean, rows = (centres * shares).sum(axis=1), np.arange(len(centres))
    spread = np.sqrt((((centres - mean[:, None]) ** 2 + error_sd**2) * shares).sum(axis=1))
    ends, tolerance = (mean - spread, mean + spread), 1e-9 if noise.atoms is None else 1e-4
    return find_roots(excess, *ends, *(excess(t, rows) for t in ends), atol=tolerance * spread)
