"""Poverty and inequality indicators of a population whose values are all known."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from numbers import Real
from typing import Any

import numpy as np

from saeformula.errors import OptionError, choose, first_few
from saeformula.numerics.arrays import Array

# The exponent α of Foster, Greer and Thorbecke (1984).
POVERTY_ORDERS = {"headcount": 0, "poverty_gap": 1, "poverty_severity": 2}
NAMES = ("mean", *POVERTY_ORDERS, "gini", "quintile_share", "median")


@dataclass(frozen=True)
class Indicator:
    """One column of the estimates.

    ``kind`` is one of `NAMES` other than the median, ``"quantile"`` at ``level``, or
    ``"callable"`` with a ``function``. A poverty measure uses the ``line`` of this number.
    """

    name: str
    kind: str
    level: float = 0.5
    function: Callable[..., Any] | None = None
    line: int = 0

    @property
    def is_additive(self) -> bool:
        """Whether it is a mean over units, whose expectation needs no simulation."""
        return self.kind == "mean" or self.kind in POVERTY_ORDERS

    @cached_property
    def takes_weights(self) -> bool:
        """Whether it can be computed for weighted units."""
        if self.function is None:
            return True
        try:
            return "weights" in inspect.signature(self.function).parameters
        except (TypeError, ValueError):
            return False


def read_indicators(wanted: Any) -> list[Indicator]:
    """Read one indicator, a list of them, or a dict from column name to indicator."""
    if isinstance(wanted, Mapping):
        named = [(str(name), item) for name, item in wanted.items()]
    else:
        single = isinstance(wanted, str) or not np.iterable(wanted)
        named = [("", item) for item in ([wanted] if single else wanted)]
    indicators = [_read_one(item, name) for name, item in named]
    names = [indicator.name for indicator in indicators]
    if not names:
        raise OptionError(f"`indicators` is empty. Name some of {first_few(NAMES, len(NAMES))}.")
    if repeated := sorted({name for name in names if names.count(name) > 1}):
        raise OptionError(
            f"`indicators` would give two columns named {first_few(repeated)}. List each once, "
            "or name them in a dict: {'name': function}."
        )
    return indicators


def _read_one(item: Any, name: str) -> Indicator:
    if callable(item):
        own_name = getattr(item, "__name__", "indicator").replace("<lambda>", "indicator")
        return Indicator(name or own_name, "callable", function=item)
    if isinstance(item, Real):
        level = float(item)
        if not 0 < level < 1:
            raise OptionError(f"A quantile must lie between 0 and 1, as 0.1; not {item!r}.")
        return Indicator(name or f"q{100 * level:g}", "quantile", level)
    kind = choose("" if item is None else item, NAMES, "indicators")
    return Indicator(name or kind, "quantile" if kind == "median" else kind)


def unit_values(kind: str, y: Array, line: Array) -> Array:
    """Return what an additive indicator averages: y, or (1 − y/z)^α below the line z."""
    if kind == "mean":
        return y
    if kind == "headcount":
        return (y < line).astype(float)
    gap = np.maximum(1 - y / line, 0.0)
    return gap if kind == "poverty_gap" else gap * gap


class Ranks:
    """The weights (r, n) or (1, n) of units in increasing order, and the statistics they give.

    A unit of weight 3 counts exactly as three units of weight 1.
    """

    def __init__(self, weights: Array) -> None:
        self._weights, self._upto = weights, np.cumsum(weights, axis=1)
        self._total = self._upto[:, -1:]
        self._positions: dict[float, Array] = {}

    @cached_property
    def _gini_weights(self) -> Array:
        return self._weights * ((2 * self._upto - self._weights) / self._total - 1)

    def gini(self, ordered: Array) -> Array:
        """Return ΣΣwᵢwⱼ|yᵢ − yⱼ|/(2W²ȳ)."""
        return _ratio(_dot(ordered, self._gini_weights), _dot(ordered, self._weights))

    @cached_property
    def _fifths(self) -> tuple[Array, Array]:
        """The weight that each unit has in the lowest fifth, and in the highest."""
        low = np.clip(0.2 * self._total - (self._upto - self._weights), 0, self._weights)
        return low, np.clip(self._upto - 0.8 * self._total, 0, self._weights)

    def quintile_share(self, ordered: Array) -> Array:
        """Return the total of the highest fifth over that of the lowest, S80/S20."""
        return _ratio(_dot(ordered, self._fifths[1]), _dot(ordered, self._fifths[0]))

    def quantile(self, ordered: Array, level: float) -> Array:
        """Invert the distribution function, taking the midpoint where it is flat at ``level``."""
        if level not in self._positions:
            ends = [(self._upto < level * self._total * (1 + e)).sum(1) for e in (-1e-12, 1e-12)]
            self._positions[level] = np.minimum(np.column_stack(ends), ordered.shape[1] - 1)
        return np.take_along_axis(ordered, self._positions[level], axis=1).mean(axis=1)


def _ratio(top: Array, total: Array) -> Array:
    """Give NaN where the total is not positive: near zero the ratio can be anything."""
    return top / np.where(total > 0, total, np.nan)


def _dot(values: Array, weights: Array) -> Array:
    return values @ weights[0] if len(weights) == 1 else np.einsum("ij,ij->i", values, weights)


def sort_units(y: Array, weights: Array) -> tuple[Array, Ranks]:
    """Sort each row of ``y`` (r, n), whose units have the ``weights`` (n,) or (r, n)."""
    order = np.argsort(y, axis=1)
    carried = np.take_along_axis(np.atleast_2d(weights), order, axis=1)
    return np.take_along_axis(y, order, axis=1), Ranks(carried)


class Evaluator:
    """Computes the indicators that are not additive, for units with ``weights`` (n,) or (r, n).

    A function that takes no weights gives NaN where they differ.
    """

    def __init__(self, indicators: Sequence[Indicator], weights: Array) -> None:
        self._indicators, self._weights = indicators, weights
        self._equal = weights.min() == weights.max()

    @cached_property
    def _equal_ranks(self) -> Ranks:
        return Ranks(np.ones((1, self._weights.shape[-1])))

    def __call__(self, y: Array) -> Array:
        """Return (r, indicators) for r populations ``y`` (r, n), which may be overwritten."""
        values = np.empty((len(y), len(self._indicators)))
        built_in = []
        for column, indicator in enumerate(self._indicators):
            if indicator.function is None:
                built_in.append((column, indicator))
            else:
                values[:, column] = self._apply(indicator, y)
        if not built_in:
            return values
        if self._equal:
            y.sort(axis=1)
        ordered, ranks = (y, self._equal_ranks) if self._equal else sort_units(y, self._weights)
        with np.errstate(divide="ignore", invalid="ignore"):
            for column, indicator in built_in:
                if indicator.kind == "quantile":
                    values[:, column] = ranks.quantile(ordered, indicator.level)
                else:
                    values[:, column] = getattr(ranks, indicator.kind)(ordered)
        return values

    def _apply(self, indicator: Indicator, y: Array) -> Array | float:
        function: Any = indicator.function
        if indicator.takes_weights:
            rows = zip(y, np.broadcast_to(self._weights, y.shape), strict=True)
            results = [function(row.copy(), weights=weights.copy()) for row, weights in rows]
        elif self._equal:
            results = [function(row.copy()) for row in y]
        else:
            return np.nan
        try:
            return np.array(results, dtype=float).reshape(len(y))
        except (TypeError, ValueError):
            raise OptionError(
                f"The indicator {indicator.name!r} must return one number for an area's values, "
                f"but returned a {type(results[0]).__name__}. Give one function for each number."
            ) from None
