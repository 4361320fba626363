"""Predictions of several responses at once: MSE matrices and joint regions."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import gammaln

from saeformula.engines.blocks.predictor import BlockPredictor
from saeformula.errors import DataError, NotAvailableError, OptionError, choose, first_few
from saeformula.models.mfh import ellipsoids
from saeformula.numerics.arrays import Array
from saeformula.numerics.inverses import invert_positive
from saeformula.report.estimates import check_alpha
from saeformula.report.layout import Layout
from saeformula.results.prediction import AreaPrediction
from saeformula.uncertainty import resampling
from saeformula.uncertainty.predictor import AnyPredictor, Replicates
from saeformula.uncertainty.resampling import Plan

_REGIONS = {"corrected": ellipsoids.corrected, "naive": ellipsoids.naive}


def _label_matrices(layout: Layout, matrices: Array) -> pd.DataFrame:
    columns: Any = layout.columns
    return pd.DataFrame(
        matrices.reshape(-1, layout.width), layout.long_index, columns.copy(), copy=True
    )


class PredictionRegion:
    """One ellipsoid for each area: the θ with (θ − center)'·matrix⁻¹·(θ − center) ≤ 1.

    It comes from ``pred_region``, and holds the area's whole vector of true values with
    probability 1 − alpha.

    Examples
    --------
    >>> sids = sae.datasets.load("nc_sids")
    >>> for year in ("74", "79"):
    ...     sids[f"y{year}"] = (1000 * sids[f"sids{year}"] / sids[f"births{year}"]) ** 0.5
    ...     sids[f"v{year}"] = 250 / sids[f"births{year}"]
    >>> res = sae.mfh(["y74 ~ 1 | county", "y79 ~ 1 | county"], sids, vardir=["v74", "v79"]).fit()
    >>> region = res.pred_region()
    """

    def __init__(
        self, layout: Layout, centers: Array, matrices: Array, alpha: float, method: str
    ) -> None:
        self._layout, self._matrices = layout, matrices
        self._centers = centers.reshape(-1, layout.width)
        self._name = f"{100 * (1 - alpha):g}% {method}"

    def __repr__(self) -> str:
        size = len(self._centers)
        return f"<PredictionRegion: {self._name}, {size:,} areas; see .contains() and .plot()>"

    @property
    def center(self) -> pd.DataFrame:
        """The estimates."""
        return self._layout.label(self._centers, "center")

    @property
    def matrix(self) -> pd.DataFrame:
        """The k × k matrix of each area; ``.loc[area]`` picks one."""
        return _label_matrices(self._layout, self._matrices)

    @property
    def volume(self) -> pd.Series:
        """The size of each region: its area if there are two responses."""
        half = self._layout.width / 2
        logs = half * np.log(np.pi) - gammaln(half + 1) + np.linalg.slogdet(self._matrices)[1] / 2
        return pd.Series(np.exp(logs), self._layout.index.copy(), name="volume")

    def _points(self, theta: Any) -> Array:
        layout, shape = self._layout, self._centers.shape
        if isinstance(theta, pd.DataFrame):
            return layout.unlabel(theta, "theta").reshape(shape)
        if isinstance(theta, dict | pd.Series):
            theta = pd.Series(theta).reindex(layout.columns)
        try:
            points = np.asarray(theta, dtype=float)
        except (TypeError, ValueError):
            points = np.empty(0)
        if points.shape not in (shape, shape[1:]) or not np.isfinite(points).all():
            raise DataError(
                f"`theta` must hold a number for each of {first_few(self.center.columns)}: one "
                f"point, a frame indexed by area, or an array of shape {shape}."
            )
        return points

    def contains(self, theta: Any) -> pd.Series:
        """Tell for each area whether its region holds ``theta``.

        Parameters
        ----------
        theta : DataFrame, array, Series or dict
            A point for each area, as a frame matched by area and response or an (m, k) array.
            Or one point for all areas, in the order of the responses or under their names.

        Examples
        --------
        >>> region.contains([1.0, 1.0]).head(2).to_dict()
        {'Ashe': True, 'Alleghany': True}
        """
        gap = self._points(theta) - self._centers
        distance = np.einsum("ia,iab,ib->i", gap, invert_positive(self._matrices)[0], gap)
        return pd.Series(distance <= 1, self._layout.index.copy(), name="contains")

    def plot(self, area: Any, ax: Any = None, *, responses: Any = None, **style: Any) -> Any:
        """Draw the region of one area, and return the matplotlib axes.

        Parameters
        ----------
        area : label
        ax : Axes, optional
        responses : pair of str, optional
            The two responses to project onto; by default the first two.
        **style
            Passed to ``ax.plot`` for the outline, such as ``color`` and ``label``.

        Examples
        --------
        >>> ax = region.plot("Ashe")
        """
        from saeformula.report import canvas

        names = self.center.columns
        pair = names.get_indexer(names[:2] if responses is None else np.atleast_1d(responses))
        if len(pair) != 2 or pair.min() < 0 or pair[0] == pair[1]:
            raise OptionError(
                f"A region is drawn for two different responses out of {first_few(names)}. "
                "For one response use pred_int()."
            )
        rows = self._layout.locate(area)[0]
        if len(rows) != 1:
            raise OptionError("`area` must be one label. Call plot again with `ax` for another.")
        center, matrix = self._centers[rows[0], pair], self._matrices[rows[0]][np.ix_(pair, pair)]
        spread, angle = np.sqrt(np.diag(matrix)), np.linspace(0, 2 * np.pi, 201)
        phase = np.arccos(np.clip(matrix[0, 1] / spread.prod(), -1, 1))
        outline = center[:, None] + spread[:, None] * np.cos([angle, angle - phase])
        ax = canvas.axes(ax)
        (line,) = ax.plot(*outline, **{"label": canvas.literal(f"{area}: {self._name}"), **style})
        ax.plot(*center, "o", color=line.get_color())
        ax.set(xlabel=canvas.literal(names[pair[0]]), ylabel=canvas.literal(names[pair[1]]))
        ax.legend()
        canvas.show_as_written(ax)
        return ax


def _error_products(
    predictor: AnyPredictor, width: int, size: int, rng: np.random.Generator
) -> Replicates:
    data, truth = predictor.simulate(predictor.fit, size, rng)
    fit = predictor.refit(data)
    error = (predictor.predict(fit, data) - truth).reshape(size, -1, width)
    return fit.converged, [error[..., :, None] * error[..., None, :]]


class MultivariatePrediction(AreaPrediction):
    """An `AreaPrediction` of several responses, with their joint uncertainty.

    Examples
    --------
    >>> sids = sae.datasets.load("nc_sids")
    >>> for year in ("74", "79"):
    ...     sids[f"y{year}"] = (1000 * sids[f"sids{year}"] / sids[f"births{year}"]) ** 0.5
    ...     sids[f"v{year}"] = 250 / sids[f"births{year}"]
    >>> res = sae.mfh(["y74 ~ 1 | county", "y79 ~ 1 | county"], sids, vardir=["v74", "v79"]).fit()
    """

    def _block_predictor(self, what: str, remedy: str) -> BlockPredictor:
        if not isinstance(self._predictor, BlockPredictor):
            raise NotAvailableError(
                f"Benchmarked and aggregated estimates have no {what}. Use {remedy}."
            )
        return self._predictor

    def mse_matrix(
        self,
        method: str | None = None,
        *,
        term: str | None = None,
        n_boot: int = 1000,
        rng: Any = None,
        n_jobs: int = 1,
        progress: bool | None = None,
    ) -> pd.DataFrame:
        """Estimate each area's k × k matrix E(θ̂ − θ)(θ̂ − θ)', whose diagonal is `mse`.

        Parameters
        ----------
        method : str, optional
            ``"analytic"``, G1 + G2 + 2·G3 less any bias of G1; or ``"bootstrap"``, the only one
            for benchmarked and aggregated estimates.
        term : {"g1", "g2", "g3"}, optional
            Return that term of the analytic matrix alone.
        n_boot, rng, n_jobs, progress
            Resampling options; see `AreaPrediction`.

        Returns
        -------
        DataFrame
            Rows by area and response, and a column per response; ``.loc[area]`` is one matrix.

        Examples
        --------
        >>> res.mse_matrix().loc["Ashe"].round(2).to_numpy().tolist()
        [[0.07, 0.03], [0.03, 0.04]]
        """
        plan, width = Plan.create(n_boot, rng, n_jobs, progress), self._layout.width
        has_terms = isinstance(self._predictor, BlockPredictor) or term is not None
        methods = ("analytic", "bootstrap") if has_terms else ("bootstrap",)
        if choose(method, methods, "method") == "analytic":
            return _label_matrices(self._layout, self._analytic_matrices(term, plan))
        if term is not None:
            raise OptionError("Only the analytic matrix has terms. Leave out `method` or `term`.")
        replicate = partial(_error_products, self._predictor, width)
        (matrices,) = resampling.replicate_means(replicate, plan, self._predictor.replicate_cells)
        return _label_matrices(self._layout, matrices)

    def _analytic_matrices(self, term: str | None, plan: Plan) -> Array:
        predictor = self._block_predictor("G1, G2 and G3", "mse_matrix() for the whole")
        parts = (terms for _, terms in predictor.matrix_terms())
        if term is not None:
            name = choose(term, ("g1", "g2", "g3"), "term")
            return np.concatenate([getattr(terms, name) for terms in parts])
        matrices = np.concatenate([t.g1 + t.g2 + 2 * t.g3 - t.bias for t in parts])
        each = np.arange(self._layout.width)
        matrices[:, each, each] = predictor.mse_analytic(plan).reshape(-1, len(each))
        return matrices

    def pred_region(self, alpha: float = 0.05, method: str = "corrected") -> PredictionRegion:
        """Return ellipsoids that hold each area's true values jointly, at level 1 − ``alpha``.

        Parameters
        ----------
        alpha : float
            0.05 gives 95% regions.
        method : str
            ``"corrected"`` allows for the estimation of Ψ (Ito and Kubokawa 2021), and stays
            bounded when the estimate is singular. ``"naive"`` takes Ψ as known.

        Examples
        --------
        >>> res.pred_region(alpha=0.1).center.loc["Ashe"].round(2).to_dict()
        {'y74': 1.02, 'y79': 1.03}
        """
        predictor = self._block_predictor("joint region", "pred_int() or mse_matrix()")
        alpha, name = check_alpha(alpha), choose(method, _REGIONS, "method")
        matrices = _REGIONS[name](predictor, alpha)
        return PredictionRegion(self._layout, predictor.estimate, matrices, alpha, name)
