"""From a sample and a map to the results of a spatial model."""

from __future__ import annotations

from dataclasses import replace
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from saeformula.engines.sar.estimator import SarEstimator
from saeformula.engines.sar.likelihood import SarModel, Solution
from saeformula.engines.sar.predictor import SarData, SarFit, SarPredictor
from saeformula.engines.sar.process import Autoregression
from saeformula.engines.sar.within import Periods
from saeformula.errors import DataWarning, count, first_few, warn
from saeformula.inputs import checks, frames, labels
from saeformula.inputs.neighbors import Neighbors, read_neighbors
from saeformula.numerics.arrays import Array
from saeformula.numerics.linalg import orthonormal_basis
from saeformula.numerics.targets import Rows, Target
from saeformula.results.model import Model
from saeformula.results.results import SAEResults
from saeformula.uncertainty.record import FitRecord

_NAMES = ("sigma2_v", "rho", "sigma2_t", "rho_t")


class MappedModel(Model):
    """An area-level model whose rows are cells of a grid: the map's areas by the periods."""

    _predictor_class: ClassVar[type[SarPredictor]]
    # What a zero of each variance means, and what to do about it.
    _zero_variances: ClassVar[tuple[str, ...]]

    def _lay_out(
        self, neighbors: Any, standardise: bool, period: Array, steps: Array, n_over_time: int
    ) -> None:
        """Place the sample's rows, whose positions among the ``steps`` are ``period``.

        ``n_over_time`` counts the parameters of the period effects.
        """
        sample, sampled = self._sample, self._sample.sampled
        variances = checks.sampling_variances(sample)
        self._basis = orthonormal_basis(checks.full_rank_factor(sample))
        # Said first, since a lone area would otherwise be reported as a map without links.
        checks.require_areas(
            len(np.unique(sample.codes[sampled])), 2, "A spatial model", "Add areas"
        )
        self._map = read_neighbors(neighbors, sample)
        self._process = Autoregression(self._map.standardised if standardise else self._map.matrix)
        self._rescaled = standardise and not self._map.is_standardised
        _question_weights(self._map, standardise)
        self._period = period

        def grid(values: Array, fill: float = 0.0) -> Array:
            spread = np.full((self._process.n, len(steps), *values.shape[1:]), fill)
            spread[sample.codes[sampled], period[sampled]] = values[sampled]
            return spread

        x, response = sample.rows.exog @ self._basis, sample.endog - sample.rows.offset
        # Working with least-squares residuals keeps a large mean from swamping the variation.
        self._origin = x[sampled].T @ response[sampled]
        self._x, self._y = grid(x), grid(response - x @ self._origin)
        self._centre = grid(sample.rows.offset + x @ self._origin)
        self._within = Periods(grid(variances, np.nan), steps, n_over_time)
        self._require_enough_areas()

    def _require_enough_areas(self) -> None:
        """Ask for two degrees of freedom between the areas, for σv² and ρ."""
        observed = self._within.observed
        means = self._x.sum(axis=1) / np.maximum(observed.sum(axis=1), 1)[:, None]
        varying = (self._x - means[:, None])[observed]
        n_area_terms = int((np.linalg.svd(varying, compute_uv=False) < 1e-8).sum())
        checks.require_areas(
            int(observed.any(axis=1).sum()),
            n_area_terms + 2,
            "Estimating sigma2_v and rho",
            "Use fewer area-level terms",
        )

    def _target(self, area: Array, period: Array | int, rows: Rows) -> Target:
        exog = rows.exog @ self._basis
        target = Target.infinite(area, Rows(exog, rows.offset + exog @ self._origin))
        return replace(target, period=period)

    def _on_map(self, areas: pd.Index, position: Array, table: str) -> Array:
        """Complete the ``position`` of ``areas`` in the sample with the map's other areas."""
        new = np.flatnonzero(position < 0)
        if not len(new) or not len(self._map.others):
            return position
        found, position = labels.match_labels(areas[new], self._map.others, table), position.copy()
        position[new] = np.where(found >= 0, len(self._sample.areas) + found, -1)
        return position

    def _with_islands(self, areas: pd.Index, position: Array) -> Array:
        """Number the areas that are not on the map after those that are."""
        off = position < 0
        if off.any():
            warn(
                f"`neighbors` lacks {count(int(off.sum()), 'area')} of `means`: "
                f"{first_few(areas[off])}. They are predicted as islands, from the regression "
                "alone. Fit with them in `neighbors` for them to borrow from the areas around.",
                DataWarning,
            )
        return np.where(off, self._process.n + np.cumsum(off) - 1, position)

    def _fit(self, method: str) -> tuple[FitRecord, SarPredictor]:
        sample, data = self._sample, SarData(self._y[None])
        estimator = SarEstimator(SarModel(self._process, self._within, self._x, method == "reml"))
        psi, found = estimator.fit(data.y)
        fit = SarFit(Solution(estimator.model, psi, data.y), found)
        target = self._target(sample.codes, self._period, sample.rows)
        predictor = self._predictor_class(estimator, data, fit, self._centre, target)
        solution, psi, basis = predictor.solution, predictor.fit.psi[0], self._basis
        record = FitRecord.of(
            method,
            basis,
            self._origin + solution.beta[0],
            solution.cov[0],
            {name: (value, np.nan) for name, value in zip(_NAMES, psi, strict=False)},
            found[0],
            full_llf=float(solution.loglike(restricted=False)[0]),
            restricted_llf=solution.loglike(restricted=True)[0] if method == "reml" else None,
            caic=_conditional_aic(predictor),
            random_effects=solution.area_effects[0, : len(sample.areas)],
            boundary=self._boundary(psi, estimator.at_edge(psi)),
            notes=self._notes(),
        )
        return record, predictor

    def _boundary(self, psi: Array, at_edge: Array) -> str | None:
        zeros = zip(self._zero_variances, psi[::2], strict=True)
        notes = [text for text, variance in zeros if not variance]
        notes += [
            f"The correlation {name} is estimated at the edge of its range, {value:.3g}, so its "
            "standard error means little. Compare the model without it by AIC."
            for name, value, edge in zip(_NAMES[1::2], psi[1::2], at_edge, strict=False)
            if edge
        ]
        return " ".join(notes) or None

    def _notes(self) -> tuple[str, ...]:
        areas, notes = self._sample.areas, []
        islands = areas[self._map.islands[: len(areas)]]
        if len(islands):
            notes.append(f"Islands, which have no neighbours to borrow from: {first_few(islands)}.")
        if self._rescaled:
            notes.append("The neighbours' weights were row-standardised, to sum to 1 in each area.")
        if extra := self._process.n - len(areas):
            notes.append(f"The map has {count(extra, 'more area')}, taken as unsampled.")
        return tuple(notes)


def _question_weights(links: Neighbors, standardise: bool) -> None:
    """Warn where weights do not mean what they seem to. Plain links have nothing to lose."""
    if links.is_standardised:
        return
    if not standardise:
        warn(
            "The rows of `proxmat` do not sum to 1, as R's functions assume, so the correlation "
            "is confined to a narrower range than R's. Row-standardise it: W / W.sum(axis=1, "
            "keepdims=True).",
            DataWarning,
        )
    elif np.ptp(links.matrix.data):
        warn(
            "The weights of `neighbors` were row-standardised, so only their proportions within "
            "each area count. Divide each row by its sum to silence this.",
            DataWarning,
        )


def _conditional_aic(predictor: SarPredictor) -> float:
    """Charge the fit given the effects for its hat matrix's trace, which is Σ(g1 + g2)/D."""
    sampled = ~np.isnan(predictor.direct_se())
    variances = predictor.direct_se()[sampled] ** 2
    resid = (predictor.direct(predictor.data)[0] - predictor.estimate)[sampled]
    known = predictor.oracle_mse(predictor.fit)[0, sampled]
    return float((np.log(2 * np.pi * variances) + (resid**2 + 2 * known) / variances).sum())


class MappedResults(SAEResults):
    """What the results of the spatial models share."""

    _model: MappedModel
    _predictor: SarPredictor

    @property
    def vcomp_se(self) -> pd.Series:
        """The standard errors of `vcomp`. They are only a rough guide near a boundary."""
        return pd.Series(self._predictor.standard_errors(), self.vcomp.index, name="vcomp_se")

    def _summary_facts(self) -> list[tuple[str, str]]:
        links = self._model._map.matrix
        return [("Mean neighbours", f"{links.nnz / links.shape[0]:.1f}")]

    def _locate(self, frame: pd.DataFrame) -> tuple[Rows, Array, Array]:
        """Return the design rows of new data, and each one's area (or -1) and period."""
        raise NotImplementedError

    def predict(self, newdata: Any = None) -> pd.Series:
        """Predict each row of ``newdata``, or of the fitted data, with its effects.

        A row of an area that is not on the map gets the regression part alone.
        """
        if newdata is None:
            index = self._sample.index.copy()
            return pd.Series(self._predictor.estimate, index, name="predicted", copy=True)
        frame = frames.as_frame(newdata, "newdata")
        rows, area, period = self._locate(frame)
        effects = np.where(area >= 0, self._predictor.solution.cell_effects[0, area, period], 0.0)
        values = rows.exog @ self._record.params + rows.offset + effects
        return pd.Series(values, frame.index.copy(), name="predicted")
