"""Residuals of any fit, on the scale on which the model makes them standard normal."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy.special import ndtri, stdtr

from saeformula.engines.blocks.predictor import BlockPredictor
from saeformula.engines.dispersion.gamma_predictor import GammaPredictor
from saeformula.engines.dispersion.group_predictor import GroupPredictor
from saeformula.engines.oneway.posterior import PosteriorPredictor
from saeformula.engines.oneway.predictor import OneWayPredictor
from saeformula.engines.sar.predictor import SarPredictor
from saeformula.engines.slopes.predictor import MixedPredictor
from saeformula.engines.slopes.statistics import slope_names, slopes_of
from saeformula.models.boxcox.model import BoxCoxResults
from saeformula.models.ebp.model import EmpiricalBestResults
from saeformula.models.unmatched_fh.spline_predictor import SplinePredictor
from saeformula.numerics.arrays import Array, group_sums
from saeformula.numerics.targets import at_positions
from saeformula.numerics.transforms import BOX_COX
from saeformula.results.results import SAEResults
from saeformula.uncertainty.resampling import Plan

N_SIMULATED = 2000
_LINEAR = (OneWayPredictor, MixedPredictor, BlockPredictor, SarPredictor)
# A residual with less than this share of its variance left is fitted exactly, and says nothing.
_NO_VARIANCE = 1e-9


def _over_sd(values: Array, variance: Array, whole: Array | float) -> Array:
    return values / np.sqrt(np.where(variance > _NO_VARIANCE * whole, variance, np.nan))


def _new_direct(predictor: Any, size: int, rng: np.random.Generator) -> Array:
    """Draw the direct estimates of new surveys, (size, K)."""
    if isinstance(predictor, SplinePredictor):
        # Its `simulate` draws from the posterior, and keeps the observed data.
        return predictor.fresh_direct(size, rng)
    return predictor.direct(predictor.simulate(predictor.fit, size, rng)[0])


def _studentised(
    within: Array, free: Array, groups: Array, prior_df: float = 0.0, prior_squares: float = 0.0
) -> Array:
    """Return normal scores of residuals whose variance differs by group.

    Each is scaled by the rest of its group, and by any prior, which makes it Student's t.
    Dividing by the group's own estimate would bound it, and so fail a test of normality.
    """
    df = np.rint(np.bincount(groups, free))[groups] - 1 + prior_df
    squares = np.bincount(groups, np.nan_to_num(within) ** 2 * free)[groups] + prior_squares
    others = np.maximum(squares - within**2, 1e-16 * squares)
    df = np.where((df > 0) & (squares > 0), df, np.nan)
    return -np.sign(within) * ndtri(stdtr(df, -np.abs(within) / np.sqrt(others / df)))


@dataclass(frozen=True)
class Residuals:
    """The standardised residuals of ``results``. NaN marks where there is none."""

    results: SAEResults

    @cached_property
    def linear(self) -> Any:
        """The linear normal model behind the fit, on its own scale; ``None`` if there is none."""
        results = self.results
        predictor = results._predictor
        if isinstance(results, EmpiricalBestResults):
            return results._survey.linear
        predictor = getattr(predictor, "linear", predictor)
        if isinstance(predictor, PosteriorPredictor):
            return predictor.given
        return predictor if isinstance(predictor, _LINEAR) else None

    @property
    def is_simulated(self) -> bool:
        """Whether `areas` are quantile residuals from simulation."""
        return self.linear is None

    @cached_property
    def areas(self) -> Array:
        """How far each direct estimate is from what the model expects of it, (K,)."""
        linear = self.linear
        if linear is None:
            below, tied = self._ranks
            return ndtri(below + tied * np.random.default_rng(0).uniform(size=len(tied)))
        if isinstance(linear, OneWayPredictor):
            gls = linear.model.gls(linear.fit.ratio, linear.data)
            w, leverage = gls.w[0], linear.model.rows.quadratic(gls.inverse[0])
            z = _over_sd(gls.weighted_resid[0], w - w**2 * leverage, w)
            return at_positions(z / np.sqrt(linear.fit.scale[0]), linear.slot, np.nan)
        # A BLUP's error is uncorrelated with its residual, so their variances add up to D.
        if isinstance(linear, SarPredictor):
            error = linear.oracle_mse(linear.fit)[0]
        else:
            terms = linear.terms()
            error = terms.g1 + terms.g2
        gap, variance = linear.direct(linear.data)[0] - linear.estimate, linear.direct_se() ** 2
        return _over_sd(gap, variance - error, variance)

    def outlying(self, limit: float) -> Array:
        """Flag the `areas` beyond ``limit``, unless the luck of breaking ties put them there."""
        beyond = np.abs(self.areas) > limit
        if not self.is_simulated:
            return beyond
        below, tied = self._ranks
        return beyond & (np.abs(ndtri(below + tied / 2)) > limit)

    @cached_property
    def _ranks(self) -> tuple[Array, Array]:
        """The shares of simulated direct estimates below and at the observed (which counts)."""
        predictor = self.results._predictor
        observed = predictor.direct(predictor.data)[0]
        below, tied = np.zeros(len(observed)), np.ones(len(observed))
        for size, seed in Plan.create(N_SIMULATED, rng=0).chunks(predictor.replicate_cells):
            draws = _new_direct(predictor, size, np.random.default_rng(seed))
            same = np.isclose(draws, observed, rtol=1e-12, atol=0)
            below += ((draws < observed) & ~same).sum(axis=0)
            tied += same.sum(axis=0)
        below[np.isnan(observed)] = np.nan
        return below / (N_SIMULATED + 1), tied / (N_SIMULATED + 1)

    @cached_property
    def effects(self) -> dict[str, Array]:
        """The area effects over their standard deviations, (K,) for each random term."""
        linear, sample = self.linear, self.results._sample
        if not isinstance(linear, MixedPredictor) or sample.rows.slopes is None:
            return {"": self.areas}
        gls, loading = linear.gls, linear.design.slope_basis @ linear.fit.ratio[0]
        whole, lost = (
            np.einsum("ab,bci,ac->ai", loading, v[0], loading) for v in (gls.zwz, gls.lost)
        )
        z = _over_sd(loading @ gls.pull[0], whole - lost, whole) / np.sqrt(linear.fit.scale[0])
        return dict(zip(slope_names(sample), z, strict=True))

    @cached_property
    def units(self) -> Array | None:
        """What is left of each unit after fitting its area's effects freely, (N,).

        Unlike ``resid``, these hold no part of the area effects. ``None`` unless the model has
        normal errors for units.
        """
        results, sample = self.results, self.results._sample
        if sample.level != "unit" or hasattr(results, "prob_exceeds"):
            return None
        codes, m, z = sample.codes, len(sample.areas), slopes_of(sample.rows)
        marginal = self._marginal_unit_residuals()
        # An orthonormal basis keeps the pseudo-inverse's cutoff free of units.
        z = np.linalg.qr(z)[0]
        pairs = (z[:, :, None] * z[:, None, :]).reshape(len(z), -1)
        gram = group_sums(pairs, codes, m).reshape(m, z.shape[1], -1)
        solved = np.einsum("nab,nb->na", np.linalg.pinv(gram, 1e-12, hermitian=True)[codes], z)
        fitted = (solved * group_sums(z * marginal[:, None], codes, m)[codes]).sum(axis=1)
        free = 1 - (solved * z).sum(axis=1)
        within = _over_sd(marginal - fitted, free, 1.0)
        predictor = results._predictor
        if isinstance(predictor, GroupPredictor):
            return _studentised(within, free, predictor.likelihood.groups[codes])
        if isinstance(predictor, GammaPredictor) and np.isfinite(results.vcomp["tau1"]):
            return _studentised(within, free, codes, *results.vcomp[["tau1", "tau2"]])
        known = within[np.isfinite(within)]
        return within / np.sqrt(np.mean(known**2)) if known.any() else within

    def _marginal_unit_residuals(self) -> Array:
        results, rows = self.results, self.results._sample.rows
        response, params = results._sample.endog, results._record.params
        if isinstance(results, BoxCoxResults):
            response = BOX_COX.from_log(results._predictor.data.logs[0], results.power)
            params = results._working.params
        elif isinstance(results, EmpiricalBestResults):
            response = results._survey.scale.forward(response[None])[0]
            params = results._coefficients[1:]
        return response - rows.offset - rows.exog @ params
