"""Choosing a one-way estimator by name, and recording its fit for the results."""

from __future__ import annotations

import dataclasses

import numpy as np

from saeformula.engines.oneway.estimators import Estimator, Likelihood, OneWayFit
from saeformula.engines.oneway.likelihood import OneWay
from saeformula.engines.oneway.posterior import PosteriorPredictor
from saeformula.engines.oneway.predictor import OneWayPredictor
from saeformula.inputs.checks import require_areas
from saeformula.numerics.arrays import Array
from saeformula.uncertainty.predictor import AnyPredictor
from saeformula.uncertainty.record import FitRecord

ZERO_VARIANCE = (
    "The area variance sigma2_v is estimated as zero, so every estimate is the regression's. "
    "The fit is valid; method='reml-yl' gives a strictly positive variance."
)


def likelihood_estimator(model: OneWay, method: str) -> Likelihood:
    """Return the estimator named ``reml`` or ``ml``, with any ``-adjustment``, or ``hb``'s."""
    base, _, adjustment = ("reml-ll" if method == "hb" else method).partition("-")
    return Likelihood(model, base == "reml", adjustment or None)


def require_enough_areas(estimator: Estimator, method: str) -> None:
    """Refuse a sample with too few areas for the estimate to exist."""
    model = estimator.model
    purpose = "A proper posterior" if method == "hb" else f"Estimating sigma2_v by {method!r}"
    least = model.m - model.between_df + estimator.least_df
    remedy = "Use fewer area-level terms" + (", or method='reml'" * (estimator.least_df > 1))
    require_areas(model.m, least, purpose, remedy)


def conclude(predictor: OneWayPredictor, method: str) -> tuple[FitRecord, AnyPredictor]:
    """Return the record and the final predictor, integrating over λ for ``hb``."""
    if method != "hb":
        return record_fit(predictor, method), predictor
    posterior = PosteriorPredictor(predictor)
    return _record_posterior(posterior), posterior


def record_fit(predictor: OneWayPredictor, method: str) -> FitRecord:
    """Record the fit of a predictor that is aimed at the sample's own areas."""
    fit = predictor.fit
    effects, shrinkage = predictor.effects(fit, predictor.data)
    errors = np.sqrt(np.diag(predictor.moments[0]))
    return _record(predictor, fit, method, errors, effects[0], shrinkage[0])


def _record(
    predictor: OneWayPredictor,
    fit: OneWayFit,
    method: str,
    errors: Array,
    effects: Array,
    shrinkage: Array,
) -> FitRecord:
    model, data = predictor.model, predictor.data
    names = ["sigma2_v"] if data.within is None else ["sigma2_v", "sigma2_e"]
    gls = model.gls(fit.ratio, data)
    # The full likelihood is taken at the reported β, which need not be the GLS estimate.
    gap = (fit.beta - gls.beta)[0]
    full_llf = float((gls.loglike(fit.scale, False) - gap @ gls.gram[0] @ gap / 2 / fit.scale)[0])
    restricted = predictor.estimator.restricted and method != "hb"

    # Vaida and Blanchard (2005): the fit given the effects, charged the hat matrix's trace.
    ratio, scale = fit.ratio[0], fit.scale[0]
    trace = model.p + ratio * (gls.w.sum() - gls.lost_weight[0])
    conditional_rss = gls.rss[0] - ratio * (gls.weighted_resid**2).sum()
    log_det = np.log(model.d).sum() if data.within is None else 0.0
    deviance = data.n_rows[0] * np.log(2 * np.pi * scale) + log_det + conditional_rss / scale
    return FitRecord.of(
        method,
        model.basis,
        fit.beta[0],
        fit.cov[0],
        dict(zip(names, zip([ratio * scale, scale], errors, strict=True), strict=False)),
        fit.converged[0],
        full_llf=full_llf,
        restricted_llf=gls.loglike(fit.scale, True)[0] if restricted else None,
        caic=float(deviance + 2 * (trace + len(names) - 1)),
        random_effects=effects,
        shrinkage=shrinkage,
        boundary=ZERO_VARIANCE if ratio == 0 else None,
    )


def _record_posterior(posterior: PosteriorPredictor) -> FitRecord:
    base, data, weights = posterior.base, posterior.data, posterior.fit.weights[0]
    nodes = [node for _, node in posterior.nodes(posterior.fit, data)]
    betas = np.concatenate([node.beta for node in nodes])
    beta = weights @ betas
    cov = posterior.inflation * np.tensordot(weights, [node.cov[0] for node in nodes], 1)
    cov += (betas - beta).T * weights @ (betas - beta)
    effects, shrinkage = np.tensordot(weights, [base.effects(node, data) for node in nodes], 1)

    # Given λ, σe² is scaled inverse chi-square.
    variances = posterior.inflation * np.array([[n.sigma2_v[0], n.scale[0]] for n in nodes])
    mean = weights @ variances
    df, between_df = posterior.error_df, base.model.between_df
    squares = weights @ variances**2 * (1 + 2 / (df - 4) if df > 4 else np.inf)
    errors = np.sqrt(np.maximum(squares - mean**2, 0))
    note = "Coefficients and variance components are posterior means and standard deviations."
    if between_df <= 6:
        errors[0] = np.inf
    if between_df <= 4:
        mean[0] = np.interp(0.5, np.cumsum(weights) - weights / 2, variances[:, 0])
        note += (
            " With so few areas the posterior mean of sigma2_v is infinite: its median is shown, "
            "and the standard errors of area-level coefficients are not reliable."
        )
    fit = OneWayFit(mean[:1] / mean[1], mean[1:], beta[None], cov[None], posterior.fit.converged)
    record = _record(base, fit, "hb", errors, effects[0], shrinkage[0])
    return dataclasses.replace(record, notes=(note,))
