"""Recording the fit of a block model for the results."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from saeformula.engines.blocks.likelihood import Gls
from saeformula.engines.blocks.predictor import BlockPredictor
from saeformula.numerics.arrays import Array
from saeformula.numerics.inverses import invert_positive
from saeformula.numerics.linalg import matvec, trace_product
from saeformula.uncertainty.record import FitRecord


def record_fit(
    predictor: BlockPredictor,
    method: str,
    names: Sequence[str],
    *,
    random_effects: Array,
    shrinkage: Array,
    boundary: str | None,
    notes: tuple[str, ...] = (),
) -> FitRecord:
    """Record a fit whose variance parameters have the given ``names``."""
    model, fit = predictor.model, predictor.fit
    gls, n_cells = Gls(model, fit.params, predictor.data), int(model.structure.observed.sum())
    full_llf = float(gls.loglike(False)[0]) - n_cells * np.log(2 * np.pi) / 2
    llf = full_llf
    if method == "reml":
        llf = float(gls.loglike(True)[0]) - (n_cells - model.p) * np.log(2 * np.pi) / 2
        llf += np.linalg.slogdet(model.basis)[1]
    return FitRecord(
        method=method,
        params=model.basis @ fit.beta[0],
        cov_params=model.basis @ fit.cov[0] @ model.basis.T,
        vcomp=dict(zip(names, fit.params[0], strict=True)),
        vcomp_se=dict(zip(names, np.sqrt(np.diag(predictor.moments[0])), strict=True)),
        llf=float(llf),
        full_llf=float(full_llf),
        n_parameters=model.p + len(names),
        caic=_conditional_aic(gls, n_cells),
        converged=bool(fit.converged[0]),
        random_effects=random_effects,
        shrinkage=shrinkage,
        boundary=boundary if fit.converged[0] else None,
        notes=notes,
    )


def _conditional_aic(gls: Gls, n_cells: int) -> float:
    """Vaida and Blanchard (2005): the fit given the effects, charged the hat matrix's trace."""
    structure, u = gls.model.structure, gls.weighted_resid
    error_cov = structure.error_cov(gls.params)
    log_det = invert_positive(structure.padded(error_cov))[1].sum()
    deviance = n_cells * np.log(2 * np.pi) + log_det + (u * matvec(error_cov, u)).sum()
    trace = n_cells - trace_product(error_cov, gls.precision - gls.lost_precision).sum()
    n_error_params = (~structure.effect_slopes.any(axis=(1, 2))).sum()
    return float(deviance + 2 * (trace + n_error_params))
