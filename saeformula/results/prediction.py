"""Estimates by area, with their uncertainty."""

from __future__ import annotations

import os
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from saeformula.errors import NotAvailableError, OptionError, choose
from saeformula.report.estimates import Estimates, conditional_method
from saeformula.report.layout import Layout
from saeformula.report.view import FitView, View
from saeformula.results import regions
from saeformula.uncertainty.predictor import AnyPredictor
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


class AreaPrediction:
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
        """Wrap a predictor in the nearest of this object's classes that holds no fit."""
        kind = next(kind for kind in type(self).__mro__ if not hasattr(kind, "params"))
        return kind(predictor, layout)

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
        return self._layout.label(self._predictor.mse_methods[name](self._predictor, plan), "mse")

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
        estimator = conditional_method(self._predictor, method)
        rows, targets = self._layout.locate(areas)
        plan = Plan.create(n_boot, rng, n_jobs, progress)
        return self._layout.label(estimator(self._predictor, targets, plan), "cmse", rows)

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
        if name == "mse" and mse is None:
            mse = next(iter(self._predictor.mse_methods))
        options = {"n_boot": n_boot, "rng": rng, "n_jobs": n_jobs, "progress": progress}
        lower, upper = Estimates(self._predictor, self._layout, alpha, mse, name, **options).bounds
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
        options = {"n_boot": n_boot, "rng": rng, "n_jobs": n_jobs, "progress": progress}
        return Estimates(self._predictor, self._layout, alpha, mse, interval, **options).frame()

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
        errors = (
            None if mse is None else Estimates(self._predictor, self._layout, mse=mse, rng=0).mse
        )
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

    def _fit_view(self) -> FitView | None:
        """Return what reports may know of the fit; a mere prediction has none."""
        return None

    def _view(self, alpha: float, uncertainty: dict[str, Any]) -> View:
        estimates = Estimates(self._predictor, self._layout, alpha, **uncertainty)
        return View(self, estimates, self._fit_view(), np.arange(len(self._layout.index)))

    def plot(
        self,
        kind: str = "estimates",
        *,
        ax: Any = None,
        areas: Any = None,
        column: Any = None,
        time: Any = None,
        alpha: float = 0.05,
        **uncertainty: Any,
    ) -> Any:
        """Draw the estimates, their precision or the model's residuals with matplotlib.

        Parameters
        ----------
        kind : str
            ``"estimates"`` with their intervals; ``"direct"`` against model estimates; ``"cv"``
            or ``"mse"`` by sample size. For a fit also ``"shrinkage"``, ``"qq"`` of the
            residuals, ``"qq-effects"``, and the model's own: ``"variances"`` (hner, rhner),
            ``"ellipses"`` (mfh) and ``"bandwidth"`` (gweb).
        ax : Axes, optional
            Where to draw; by default in a new figure.
        areas : label or list of labels, optional
            The areas to show; all by default.
        column : label, optional
            The response or indicator, if there are several. By default each gets its own axes.
        time : label, optional
            The period of a panel. By default ``"estimates"`` follows each area through time.
        alpha : float
            0.05 gives 95% intervals.
        **uncertainty
            ``mse``, ``interval``, ``n_boot``, ``rng``, ``n_jobs`` and ``progress``, as in
            `summary_frame`.

        Returns
        -------
        Axes, or an array of Axes for several columns
        """
        from saeformula.report.plots import plot

        view = self._view(alpha, uncertainty)
        return plot(view.select(areas, time), kind, column, ax)

    def plot_map(
        self,
        geodataframe: Any,
        value: str = "estimate",
        *,
        on: Any = None,
        ax: Any = None,
        column: Any = None,
        time: Any = None,
        alpha: float = 0.05,
        style: dict[str, Any] | None = None,
        **uncertainty: Any,
    ) -> Any:
        """Colour a map by the estimates. Shapes are joined to areas by label.

        Parameters
        ----------
        geodataframe : GeoDataFrame
            The areas' shapes. One with no estimate is drawn in grey.
        value : str
            A column of `summary_frame`, such as ``"estimate"``, ``"direct"`` or ``"cv"``.
        on : str or list of str, optional
            The columns of ``geodataframe`` that name the area. By default those with the names
            used in the formula, or else its index.
        ax, column, alpha, **uncertainty
            As in `plot`.
        time : label, optional
            The period of a panel; the last by default.
        style : dict, optional
            Arguments for ``GeoDataFrame.plot``, such as ``cmap`` and ``vmin``.

        Returns
        -------
        Axes, or an array of Axes for several columns
        """
        from saeformula.report.maps import plot_map

        view = self._view(alpha, uncertainty)
        return plot_map(view, geodataframe, value, on, column, time, ax, style or {})

    def to_excel(
        self,
        path: str | os.PathLike[str],
        *,
        alpha: float = 0.05,
        cv_limit: float = 0.25,
        **uncertainty: Any,
    ) -> None:
        """Write `summary_frame`, and a fit's summary and coefficients, to an xlsx workbook.

        Parameters
        ----------
        path : str or path
            The file to write. One that exists is replaced.
        alpha : float
            0.05 gives 95% intervals.
        cv_limit : float
            The column ``high_cv`` flags estimates whose CV, as a fraction, is above this.
        **uncertainty
            As in `plot`.
        """
        from saeformula.report.excel import write_workbook

        write_workbook(self._view(alpha, uncertainty), path, cv_limit)
