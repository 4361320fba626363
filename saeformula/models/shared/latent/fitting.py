"""Fitting a sample's random terms, for the models to call."""

from __future__ import annotations

from typing import Any

import numpy as np

from saeformula.engines.latent.estimate import LatentEstimate
from saeformula.engines.latent.laplace import CountData, LaplaceLikelihood
from saeformula.engines.latent.likelihood import LatentLikelihood
from saeformula.engines.latent.means import PosteriorMeans
from saeformula.engines.latent.normal import NormalLikelihood
from saeformula.engines.latent.predictor import LatentBlup, LatentPredictor
from saeformula.engines.latent.priors import Prior
from saeformula.errors import DataError, OptionError, choose
from saeformula.inputs import checks
from saeformula.models.shared.latent.record import ErrorModel, Recorder
from saeformula.models.shared.latent.results import LatentResults
from saeformula.models.shared.latent.structure import TermStructure, error_logs
from saeformula.models.shared.latent.targets import Targets
from saeformula.numerics.arrays import Array
from saeformula.numerics.linalg import orthonormal_basis, triangular_factor
from saeformula.numerics.transforms import TRANSFORMS, Scale
from saeformula.results.model import Model

METHODS = ("reml", "ml", "hb")
# Maximum likelihood has no prior. Its intervals average the variances under this weak one, which
# vanishes at zero (Chung, Rabe-Hesketh, Dorie, Gelman and Liu 2013).
_WEAK_PRIOR = Prior(rate=1.0, shape=2.0)


def choose_method(method: str, others: Any, choices: tuple[str, ...] = METHODS) -> str:
    """Match ``method``, and say why the ``others`` of the same model do not apply."""
    reasons = dict.fromkeys(others, "it is defined for one plain random term")
    return choose(method, choices, "method", reasons)


def refuse_unused_priors(method: str, priors: Any) -> None:
    """Refuse priors with a method that has none."""
    if priors is not None and str(method).strip().lower() != "hb":
        raise OptionError("`priors` belong to fit('hb'). Use that method, or leave them out.")


def estimate_with(
    structure: TermStructure,
    likelihood: LatentLikelihood,
    method: str,
    priors: Any,
    largest: float,
    x: Array | None = None,
) -> LatentEstimate:
    """Maximise, unless ``x`` is given. The default prior has P(σ > ``largest``) = 0.01."""
    refuse_unused_priors(method, priors)
    prior = Prior.read(priors, largest, bool(structure.bym2)) if method == "hb" else _WEAK_PRIOR
    design, data = structure.design, likelihood.observed
    weight = (
        likelihood.first_gram.border[-design.p :, 0, -design.p :].trace() / design.p * design.n_rows
    )
    reach = [
        np.sqrt(likelihood.free[span].sum() / weight) if effect.codes is None else 1.0
        for effect, span in zip(design.effects, design.spans, strict=True)
    ]
    fit = likelihood.estimate(data) if x is None else likelihood.at(x, data, None)
    return LatentEstimate(likelihood, data, fit, prior, reach, structure.bym2, method == "hb")


def _error_model(structure: TermStructure) -> tuple[ErrorModel, Array, Array]:
    """Return the variance function with standardised columns, those, and the fixed precisions."""
    (columns, offset), terms = error_logs(structure.terms, structure.rows), structure.terms.variance
    names = [name for name in (terms.names if terms else []) if name != "Intercept"]
    centre, basis = columns.mean(axis=0), np.eye(0)
    if names:
        factor = triangular_factor(np.column_stack([np.ones(len(offset)), columns]))
        checks.require_full_rank(
            factor, ["Intercept", *(f"{name} (of `variance`)" for name in names)]
        )
        basis = orthonormal_basis(factor[1:, 1:]) * np.sqrt(len(offset))
    return ErrorModel(names, centre, basis), (columns - centre) @ basis, np.exp(-offset)


def estimate_normal(
    structure: TermStructure,
    response: Array,
    variances: Array | None,
    method: str,
    priors: Any,
    largest: float | None = None,
) -> tuple[LatentEstimate, ErrorModel | None]:
    """Fit a normal ``response`` (N,) of the sampled rows, whose ``variances`` may be known."""
    design, net = structure.design, response - structure.rows.offset
    errors, logs, precision = None, np.zeros((len(net), 0)), np.ones(len(net))
    if variances is None:
        errors, logs, precision = _error_model(structure)
    precision = precision if variances is None else 1 / variances
    options = {"has_scale": variances is None, "restricted": method != "ml"}
    likelihood = NormalLikelihood(design, net, precision, logs, **options)
    structure.require_identified(likelihood, has_own_errors=variances is None)
    x = design.rows.dense[:, -design.p :]
    spread = np.sqrt(np.mean((net - x @ (net @ x)) ** 2))
    if variances is None and spread <= 1e-12 * np.abs(net).max():
        raise DataError(f"The fixed terms fit {structure.sample.endog_name!r} exactly. Use fewer.")
    spread = spread if variances is None else max(spread, np.sqrt(np.median(variances)))
    estimate = estimate_with(structure, likelihood, method, priors, largest or 3 * spread)
    if variances is None and estimate.fit.scale[0] < 1e-9 * spread**2 * precision.min():
        raise DataError(
            f"Less than a billionth of the variance of {structure.sample.endog_name!r} is left "
            "once the random terms are fitted, so sigma2_e cannot be estimated. Make the "
            "largest term a fixed one; for a response that is constant in each area use sae.fh."
        )
    return estimate, errors


def fit_normal(
    model: Model, structure: TermStructure, variances: Array | None, method: str, priors: Any
) -> LatentResults:
    """Fit the sample's own response, with an area-level table's ``variances`` or none."""
    response = structure.sample.endog[structure.sampled]
    known = None if variances is None else variances[structure.sampled]
    estimate, errors = estimate_normal(structure, response, known, method, priors)
    targets = Targets(structure, estimate, response, np.ones(len(response)), known, errors=errors)
    (target, layout), offset = targets.default(), structure.rows.offset
    predictor: LatentPredictor = LatentBlup(estimate, target, offset)
    if estimate.is_bayes:
        predictor = PosteriorMeans(estimate, target, offset, Scale(TRANSFORMS["none"]), "hb")
    record = Recorder(structure, estimate, errors).record(method, ())
    return LatentResults(model, record, predictor, layout, targets)


def count_likelihood(
    structure: TermStructure, counts: CountData, total: Array
) -> LaplaceLikelihood:
    """Return the checked likelihood of the sampled rows' ``total``."""
    likelihood = LaplaceLikelihood(structure.design, counts, total)
    is_binary = np.isfinite(counts.family.support[1]) and counts.size.max() == 1
    structure.require_identified(likelihood, has_own_errors=bool(is_binary or counts.dispersed))
    return likelihood
