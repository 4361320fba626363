"""The members that hand results on to the report layer, which is imported on first use."""

from __future__ import annotations

import os
from typing import TYPE_CHECKING, Any, cast

if TYPE_CHECKING:
    from saeformula.report.diagnostics import Diagnostics
    from saeformula.results.prediction import AreaPrediction
    from saeformula.results.results import SAEResults


class PredictionReports:
    """Plots and export."""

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
        from saeformula.report.view import View

        view = View(cast("AreaPrediction", self), alpha, uncertainty)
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
        from saeformula.report.view import View

        view = View(cast("AreaPrediction", self), alpha, uncertainty)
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
        from saeformula.report.view import View

        write_workbook(View(cast("AreaPrediction", self), alpha, uncertainty), path, cv_limit)


class FitReports:
    """Diagnostics."""

    def diagnostics(self, neighbors: Any = None, *, outlier_limit: float = 3.0) -> Diagnostics:
        """Check the model against its residuals and against the direct estimates.

        Parameters
        ----------
        neighbors : optional
            Which areas adjoin, in any form that ``spatial_fh`` takes. It adds Moran's I.
        outlier_limit : float
            An area is listed as outlying if its standardised residual is beyond this.

        Returns
        -------
        Diagnostics
            It prints as a report, and has ``tests``, ``measures``, ``outliers`` and ``residuals``.
        """
        from saeformula.report.diagnostics import diagnose

        return diagnose(cast("SAEResults", self), neighbors, outlier_limit)
