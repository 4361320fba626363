"""Estimates by area, with their uncertainty."""

from __future__ import annotations

from numbers import Real
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from saeformula.errors import NotAvailableError, OptionError, choose
from saeformula.numerics.arrays import Array
from saeformula.report.layout import Layout
from saeformula.results import regions
from saeformula.results.coherence import question_incoherent_rows, reconciled
from saeformula.results.reporting import PredictionReports
from saeformula.uncertainty.mse import AnyPredictor
from saeformula.uncertainty.plug_in import CHECK_ALPHA
from saeformula.uncertainty.predictor import Bounds, CmseMethod
from saeformula.uncertainty.resampling import Plan

# Members that only some models have, and what to use with the others.
_ELSEWHERE = {
    "area_variances": "belongs to hner and rhner fits. Use vcomp",
    "cov_re": "belongs to lmm, boxcox and mfh fits. Use vcomp",
    "power": "belongs to fits with a power transform. Use sae.boxcox to estimate one",
    "local_params": "belongs to gweb fits. Use params",
    "bandwidth": "belongs to gweb fits. Use sae.gweb to let parameters vary in space",
    "mse_matrix": "belongs to mfh. Use mse()",
    "pred_region": "belongs to mfh. Use pred_int()",
    "risk": "belongs to transformed_fh. Use mse()",
    "prob_exceeds": "belongs to conjugate, gweb and glmm. Use pred_int()",
}


def check_alpha(alpha: Any) -> float:
    """Refuse a significance level outside (0, 1)."""
    if not isinstance(alpha, Real) or not 0 < float(alpha) < 1:
        raise OptionError(f"alpha must lie between 0 and 1, as 0.05 for 95%; not {alpha!r}.")
    return float(alpha)


class AreaPrediction(PredictionReports):
    """Estimates for a set of areas, and how uncertain they are.

    It comes from ``get_prediction``, ``benchmark`` or ``aggregate``, and cannot be changed.
    The methods that resample share four arguments: ``n_boot`` replicates; ``rng``, a seed or
    a numpy Generator; ``n_jobs`` workers (-1 for all), which never change the numbers; and
    ``progress``, where ``None`` shows a bar for a slow call on a terminal or in a notebook.
    """

    _predictor: AnyPredictor
    _layout: Layout

    def __init__(self, predictor: AnyPredictor, layout: Layout) -> None:
        vars(self).update(_predictor=predictor, _layout=layout)

    def __setattr__(self, name: str, value: Any) -> None:
        raise AttributeError(f"Results cannot be changed, so {name!r} cannot be set.")

    def __delattr__(self, name: str) -> None:
        raise AttributeError(f"Results cannot be changed, so {name!r} cannot be deleted.")

    if not TYPE_CHECKING:

        def __getattr__(self, name: str) -> Any:
            if name in _ELSEWHERE and not hasattr(type(self), name):
                raise NotAvailableError(f"`{name}` {_ELSEWHERE[name]}.")
            # Ask again, so that an error raised inside a property keeps its own message.
            return object.__getattribute__(self, name)

    def __repr__(self) -> str:
        size = len(self._layout.index)
        return f"<{type(self).__name__}: {size:,} estimates; see .summary_frame()>"

    def _prediction(self, predictor: AnyPredictor, layout: Layout) -> AreaPrediction:
        """Wrap a predictor. A model whose predictions have more members overrides this."""
        return AreaPrediction(predictor, layout)

    @property
    def estimate(self) -> Any:
        """The estimates on the response's scale: a Series by area, or a frame for several."""
        return self._layout.label(self._predictor.estimate, "estimate")

    @property
    def mse_terms(self) -> pd.DataFrame:
        """The MSE's terms by area.

        ``g1`` is the error with all parameters known. ``g2`` and ``g3`` come from estimating
        the coefficients and the variance parameters.
        """
        terms = self._predictor.terms()
        return self._layout.table({"g1": terms.g1, "g2": terms.g2, "g3": terms.g3})

    def _mse_name(self, mse: Any) -> str:
        """Name the errors that a table shows for the argument ``mse``."""
        if mse is None and self._predictor.reports_cmse:
            return "cmse"
        if mse is not None and not isinstance(mse, str):
            return "as supplied"
        return choose(mse, [*self._predictor.mse_methods, "cmse"], "mse")

    def _mse(self, mse: Any, plan: Plan) -> Array:
        """Return the errors that `_mse_name` names."""
        name, predictor = self._mse_name(mse), self._predictor
        if name == "as supplied":
            return self._layout.unlabel(mse, "mse")
        if name == "cmse":
            return self._cmse_method(None)(predictor, np.arange(len(self._layout.n)), plan)
        return predictor.mse_methods[name](predictor, plan)

    def _cmse_method(self, name: str | None) -> CmseMethod:
        methods = self._predictor.cmse_methods
        if not methods:
            raise NotAvailableError("This estimate has no conditional MSE. Use mse() instead.")
        return methods[choose(name, methods, "method")]

    def mse(
        self,
        method: str | None = None,
        *,
        n_boot: int = 1000,
        rng: Any = None,
        n_jobs: int = 1,
        progress: bool | None = None,
    ) -> Any:
        """Estimate each area's mean squared error, E(θ̂ − θ)².

        Parameters
        ----------
        method : str, optional
            ``"analytic"`` (the default where the model has it), ``"bootstrap"``,
            ``"bootstrap-bc"``, ``"double-bootstrap"``, ``"jackknife"``, ``"nonparametric"``,
            ``"nonparametric-bc"`` or ``"sure"``. A method that the model lacks raises an error
            that lists its own.
        n_boot, rng, n_jobs, progress
            Resampling options; see the class.

        Returns
        -------
        Series or DataFrame
            Shaped like `estimate`.
        """
        name = choose(method, self._predictor.mse_methods, "method", {"cmse": "call cmse()"})
        plan = Plan.create(n_boot, rng, n_jobs, progress)
        return self._layout.label(self._mse(name, plan), "mse")

    def cmse(
        self,
        method: str | None = None,
        *,
        areas: Any = None,
        n_boot: int = 1000,
        rng: Any = None,
        n_jobs: int = 1,
        progress: bool | None = None,
    ) -> Any:
        """Estimate each area's MSE given its own data, E[(θ̂ − θ)² | yᵢ].

        Parameters
        ----------
        method : str, optional
            ``"analytic"`` (the default where the model has it), or ``"bootstrap-bc"``, which
            runs ``n_boot`` refits for each area with that area's data held fixed.
        areas : label or list of labels, optional
            The areas wanted; all by default.
        n_boot, rng, n_jobs, progress
            Resampling options; see the class.
        """
        estimator = self._cmse_method(method)
        rows, targets = self._layout.locate(areas)
        plan = Plan.create(n_boot, rng, n_jobs, progress)
        return self._layout.label(estimator(self._predictor, targets, plan), "cmse", rows)

    def _interval(self, alpha: float, name: str, mse: Any, plan: Plan) -> Bounds:
        if name == "mse":
            method = next(iter(self._predictor.mse_methods)) if mse is None else mse
            return self._predictor.interval_from_mse(self._mse(method, plan), alpha)
        return self._predictor.interval_methods[name](self._predictor, alpha, plan)

    def pred_int(
        self,
        alpha: float = 0.05,
        method: str | None = None,
        *,
        mse: Any = None,
        n_boot: int = 1000,
        rng: Any = None,
        n_jobs: int = 1,
        progress: bool | None = None,
    ) -> pd.DataFrame:
        """Return prediction intervals of level 1 − ``alpha``, as columns ``lower upper``.

        Parameters
        ----------
        alpha : float
            0.05 gives 95% intervals.
        method : str, optional
            ``"corrected"`` (the default where the model has it), ``"bootstrap"``, ``"yl"``,
            ``"posterior"``, ``"mse"``, ``"naive"`` or ``"direct"``.
        mse : str or Series, optional
            For ``method="mse"``, which it implies: as in `summary_frame`.
        n_boot, rng, n_jobs, progress
            Resampling options; see the class.
        """
        implied = "mse" if method is None and mse is not None else method
        name = choose(implied, self._predictor.interval_methods, "method")
        if mse is not None and name != "mse":
            raise OptionError(f"The {name!r} interval does not use `mse`. Leave one of them out.")
        plan = Plan.create(n_boot, rng, n_jobs, progress)
        lower, upper = self._interval(check_alpha(alpha), name, mse, plan)
        return self._layout.table({"lower": lower, "upper": upper})

    def summary_frame(
        self,
        alpha: float = 0.05,
        mse: Any = None,
        *,
        interval: str | None = None,
        n_boot: int = 1000,
        rng: Any = None,
        n_jobs: int = 1,
        progress: bool | None = None,
    ) -> pd.DataFrame:
        """Return the table for a report, one row per estimate.

        Parameters
        ----------
        alpha : float
            0.05 gives 95% intervals.
        mse : str or Series, optional
            A method of `mse`, ``"cmse"`` for `cmse`, or MSEs already computed. The default is
            that of `mse`, but ``"cmse"`` for rhner and boxcox. An area whose default error is
            over four times off what its default interval implies gets the latter, with a warning.
        interval : str, optional
            A method of `pred_int`.
        n_boot, rng, n_jobs, progress
            Resampling options; see the class.

        Returns
        -------
        DataFrame
            ``n sampled direct direct_se estimate mse se cv lower upper``. ``cv`` is
            se/|estimate|, as a fraction. ``attrs`` names the ``"mse"`` and the ``"interval"``.
        """
        predictor, layout, alpha = self._predictor, self._layout, check_alpha(alpha)
        name = choose(interval, predictor.interval_methods, "interval")
        plan = Plan.create(n_boot, rng, n_jobs, progress)
        if name == "mse":
            errors = self._mse(mse, plan)
            lower, upper = predictor.interval_from_mse(errors, alpha)
        else:
            errors = self._mse(mse, plan)
            lower, upper = predictor.interval_methods[name](predictor, alpha, plan)
            if mse is None and name == next(iter(predictor.interval_methods)):
                bounds = lower, upper
                if alpha != CHECK_ALPHA:
                    bounds = self._interval(CHECK_ALPHA, name, None, plan)
                errors = reconciled(errors, bounds, layout.long_index)
        with np.errstate(divide="ignore", invalid="ignore"):
            se = np.sqrt(errors)
            cv = se / np.abs(predictor.estimate)
        table = layout.table(
            {
                "n": layout.n,
                "sampled": layout.sampled,
                "direct": predictor.direct(predictor.data)[0],
                "direct_se": predictor.direct_se(),
                "estimate": predictor.estimate,
                "mse": errors,
                "se": se,
                "cv": cv,
                "lower": lower,
                "upper": upper,
            }
        )
        table.attrs.update(mse=self._mse_name(mse), interval=name)
        question_incoherent_rows(table, alpha)
        return table

    def benchmark(
        self,
        weights: Any,
        target: Any = None,
        method: str = "ratio",
        by: Any = None,
        *,
        mse: Any = None,
    ) -> AreaPrediction:
        """Adjust the estimates so that their weighted mean, Σwθ̂/Σw, equals a target.

        The MSEs and intervals of the result include the adjustment. A panel is benchmarked in
        each period, and several responses each on their own.

        Parameters
        ----------
        weights : Series, array or str
            Each area's population size or share: a Series by area, an array in the order of the
            estimates, or a column of the area-level table or of ``means``.
        target : float or Series, optional
            The weighted mean to meet; a Series by region with ``by``. A region without one stays
            as it is. By default that of the direct estimates, and unsampled areas then stay.
        method : str
            ``"ratio"`` scales all estimates and ``"difference"`` shifts them. ``"logit"`` scales
            the odds of rates, which so stay within 0 and 1. ``"optimal"``
            shares the gap in proportion to weight × MSE (Wang, Fuller and Qu 2008).
            ``"constrained-bayes"`` also restores the spread between areas (Ghosh 1992).
        by : Series, array or str, optional
            Each area's region, given as ``weights`` is.
        mse : str or Series, optional
            For the last two methods: as in `summary_frame`.
        """
        errors = None if mse is None else self._mse(mse, Plan.create(rng=0))
        moved = regions.benchmark(
            self._predictor, self._layout, weights, target, method, by, errors
        )
        return self._prediction(moved, self._layout)

    def aggregate(self, by: Any, weights: Any) -> AreaPrediction:
        """Estimate the weighted means of larger regions, with an MSE that counts covariances.

        Parameters
        ----------
        by : Series, array, str or None
            Each area's region, given as in `benchmark`; ``None`` for one overall mean.
        weights : Series, array or str
            Each area's population size or share.
        """
        return self._prediction(*regions.aggregate(self._predictor, self._layout, by, weights))
