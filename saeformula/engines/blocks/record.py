"""Recording the fit of a block model for the results."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from saeformula.engines.blocks.likelihood import BlockGls
from saeformula.engines.blocks.predictor import BlockPredictor
from saeformula.numerics.inverses import invert_positive
from saeformula.numerics.linalg import matvec, trace_product
from saeformula.uncertainty.record import FitRecord


def record_fit(
    predictor: BlockPredictor, method: str, names: Sequence[str], **facts: Any
) -> FitRecord:
    """Record a fit whose variance parameters have the given ``names``, with further ``facts``."""
    model, fit = predictor.model, predictor.fit
    gls, n_cells = BlockGls(model, fit.params, predictor.data), int(model.structure.observed.sum())
    full_llf = float(gls.loglike(False)[0]) - n_cells * np.log(2 * np.pi) / 2
    restricted_llf = float(gls.loglike(True)[0]) - (n_cells - model.p) * np.log(2 * np.pi) / 2
    estimates = zip(fit.params[0], np.sqrt(np.diag(predictor.moments[0])), strict=True)
    return FitRecord.of(
        method,
        model.basis,
        fit.beta[0],
        fit.cov[0],
        dict(zip(names, estimates, strict=True)),
        fit.converged[0],
        full_llf=full_llf,
        restricted_llf=restricted_llf if method == "reml" else None,
        caic=_conditional_aic(gls, n_cells),
        **facts,
    )


def _conditional_aic(gls: BlockGls, n_cells: int) -> float:
    """Vaida and Blanchard (2005): the fit given the effects, charged the hat matrix's trace."""
    structure, u = gls.model.structure, gls.weighted_resid
    error_cov = structure.error_cov(gls.params)
    log_det = invert_positive(structure.padded(error_cov))[1].sum()
    deviance = n_cells * np.log(2 * np.pi) + log_det + (u * matvec(error_cov, u)).sum()
    trace = n_cells - trace_product(error_cov, gls.precision - gls.lost_precision).sum()
    n_error_params = (~structure.effect_slopes.any(axis=(1, 2))).sum()
    return float(deviance + 2 * (trace + n_error_params))
