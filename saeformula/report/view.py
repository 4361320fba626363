"""The part of a prediction that is shown, with its uncertainty computed once and only if needed."""

from __future__ import annotations

import copy
from typing import Any

import numpy as np
import pandas as pd

from saeformula.errors import DataError, OptionError, choose, first_few
from saeformula.inputs import labels
from saeformula.inputs.frames import suggest
from saeformula.inputs.panel import code_periods, read_panel
from saeformula.numerics.arrays import Array
from saeformula.results.coherence import reconciled
from saeformula.results.prediction import AreaPrediction, check_alpha
from saeformula.results.results import SAEResults
from saeformula.uncertainty.resampling import Plan

VALUES = ("estimate", "direct", "direct_se", "mse", "se", "cv", "lower", "upper", "n")
_RESAMPLING = ("n_boot", "rng", "n_jobs", "progress")


class View:
    """Some ``rows`` of a prediction's index, and one ``column`` of its responses or indicators.

    ``view[name]`` gives their values in a column of ``summary_frame``.
    """

    def __init__(self, prediction: AreaPrediction, alpha: float, options: dict[str, Any]) -> None:
        known = ("mse", "interval", *_RESAMPLING)
        for name in options.keys() - known:
            raise OptionError(f"There is no argument {name!r}.{suggest(name, known)}")
        self.prediction, self.layout = prediction, prediction._layout
        self.alpha, self.options = check_alpha(alpha), options
        self.rows = np.arange(len(self.layout.index))
        self.column = 0
        self.period: Any = None
        self._plan = Plan.create(**{key: options[key] for key in _RESAMPLING if key in options})
        # Copies share this, so that one bootstrap serves every column.
        self._computed: dict[str, Any] = {}

    def _but(self, **changes: Any) -> View:
        view = copy.copy(self)
        vars(view).update(changes)
        return view

    def select(self, areas: Any, time: Any) -> View:
        """Keep the ``areas`` and the period ``time``; ``None`` keeps all."""
        view = self
        if time is not None:
            if not self.layout.has_time:
                raise OptionError("`time` is for panels, and these estimates have no periods.")
            chosen = _is_among(self.periods, [time], "time", "period")
            view = self._but(rows=self.rows[chosen], period=self.periods[chosen][0])
        if areas is None:
            return view
        single = np.ndim(areas) == 0 or (isinstance(areas, tuple) and view.areas.nlevels > 1)
        chosen = _is_among(view.areas, [areas] if single else list(areas), "areas", "area")
        return view._but(rows=view.rows[chosen])

    def split(self, column: Any) -> list[View]:
        """Return a view of the named response or indicator, or of each."""
        columns = self.layout.columns
        if column is None:
            return [self._but(column=position) for position in range(self.layout.width)]
        if columns is None:
            raise OptionError("`column` chooses among several responses or indicators. Omit it.")
        if column not in columns:
            raise OptionError(
                f"There is no column {column!r}. Use one of {first_few(columns, 20)}."
            )
        return [self._but(column=columns.get_loc(column))]

    @property
    def areas(self) -> pd.Index:
        """The area of each row shown."""
        index = self.layout.index[self.rows]
        return index.droplevel(-1) if self.layout.has_time else index

    @property
    def periods(self) -> pd.Index:
        """The period of each row shown, in a panel."""
        return self.layout.index[self.rows].get_level_values(-1)

    @property
    def periods_in_order(self) -> pd.Index:
        """A panel's distinct periods, earliest first."""
        periods = self.periods.unique()
        if isinstance(self.prediction, SAEResults):
            fitted = read_panel(self.prediction._sample).periods
            return fitted[fitted.isin(periods)]
        try:
            return code_periods(pd.Series(periods))[1]
        except DataError:
            # Names such as "spring" have, without the fit, only the order of the table.
            return periods

    @property
    def title(self) -> str:
        """The column and the period shown, where there is a choice."""
        column = None if self.layout.columns is None else self.layout.columns[self.column]
        return ", ".join(as_label(part) for part in (column, self.period) if part is not None)

    @property
    def positions(self) -> Array:
        """The places of the values shown among the prediction's K."""
        return self.rows * self.layout.width + self.column

    def __getitem__(self, name: str) -> Array:
        return self._all(name)[self.positions]

    def _all(self, name: str) -> Array:
        """Return all K values of a column of ``summary_frame``."""
        if name not in self._computed:
            self._computed[name] = self._compute(name)
        return self._computed[name]

    def _compute(self, name: str) -> Any:
        predictor = self.prediction._predictor
        match name:
            case "n" | "sampled":
                return getattr(self.layout, name)
            case "estimate":
                return predictor.estimate
            case "direct":
                return predictor.direct(predictor.data)[0]
            case "direct_se":
                return predictor.direct_se()
            case "mse":
                errors = self.prediction._mse(self.options.get("mse"), self._plan)
                if self.options.keys() & {"mse", "interval"} or self.interval_method == "mse":
                    return errors
                bounds = self.prediction._interval(0.05, self.interval_method, None, self._plan)
                return reconciled(errors, bounds, self.layout.long_index)
            case "se":
                return np.sqrt(np.where(self._all("mse") >= 0, self._all("mse"), np.nan))
            case "cv" | "direct_cv":
                error, size = ("se", "estimate") if name == "cv" else ("direct_se", "direct")
                with np.errstate(divide="ignore", invalid="ignore"):
                    return self._all(error) / np.abs(self._all(size))
            case "lower" | "upper":
                return self._all("bounds")[name == "upper"]
        if self.interval_method == "mse":
            return predictor.interval_from_mse(self._all("mse"), self.alpha)
        return predictor.interval_methods[self.interval_method](predictor, self.alpha, self._plan)

    @property
    def interval_method(self) -> str:
        """The name of the method of the intervals."""
        methods = self.prediction._predictor.interval_methods
        return choose(self.options.get("interval"), methods, "interval")

    @property
    def mse_method(self) -> str:
        """The name of the method of the MSEs."""
        return self.prediction._mse_name(self.options.get("mse"))

    def caption(self, text: str) -> str:
        """Mark the name of a measure of error as conditional, if it is."""
        return f"{text}, conditional" if self.mse_method == "cmse" else text


def _is_among(found: pd.Index, wanted: list[Any], argument: str, noun: str) -> Array:
    codes, distinct = found.factorize()
    asked = pd.Index(wanted).unique()
    if not len(asked):
        raise DataError(f"`{argument}` is empty. Name some, or leave it out for all.")
    positions = labels.match_labels(asked, distinct, argument)
    if (positions < 0).any():
        unknown = labels.with_near_matches(asked[positions < 0], distinct)
        raise DataError(f"No such {noun}: {unknown}. Use labels from the estimates' index.")
    return np.isin(codes, positions)


def as_label(value: Any) -> str:
    """Spell an area, a period or a column for a reader."""
    if isinstance(value, tuple):
        return " / ".join(map(as_label, value))
    return str(value).removesuffix(" 00:00:00")
