"""Estimators of the mean squared error, for any `Predictor`."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from saeformula.errors import EstimationError, MethodWarning, count, warn
from saeformula.numerics.arrays import Array
from saeformula.uncertainty import resampling
from saeformula.uncertainty.predictor import MseTerms, Predictor
from saeformula.uncertainty.resampling import Plan

AnyPredictor = Predictor[Any, Any]
Replicates = tuple[Array, list[Array]]


def floored(values: Array, floor: Array, floor_name: str) -> Array:
    """Raise bias-corrected ``values`` to ``floor``, and say so."""
    low = values < floor * (1 - 1e-12)
    if low.any():
        warn(
            f"The bias correction took the MSE below {floor_name} in "
            f"{count(int(low.sum()), 'area')}, so it was floored there. This happens when the "
            "area variance is small; mse('bootstrap') needs no floor.",
            MethodWarning,
        )
    return np.maximum(values, floor)


def bias_corrected(plug_in: Array, bias: Array) -> Array:
    """Subtract an estimated ``bias``, but keep at least half of the ``plug_in`` value."""
    return floored(plug_in - bias, plug_in / 2, "half of its leading term")


def report_bounds(terms: MseTerms) -> None:
    """Say so if g3 was bounded."""
    if terms.n_bounded:
        warn(
            f"The variance parameters are too uncertain for the analytic g3 of "
            f"{count(terms.n_bounded, 'area')}, so it was bounded. mse('bootstrap') needs no "
            "bound.",
            MethodWarning,
        )


def analytic(predictor: AnyPredictor, plan: Plan) -> Array:
    """Return g1 + g2 + 2·g3 − ∇g1'b, floored at g1 + g2. Calls ``terms``.

    Prasad and Rao (1990); Datta and Lahiri (2000).
    """
    terms = predictor.terms()
    report_bounds(terms)
    known = terms.g1 + terms.g2
    return floored(known + 2 * terms.g3 - terms.bias, known, "g1 + g2")


def _squared_errors(
    predictor: AnyPredictor, draw: Callable[..., Any], size: int, rng: np.random.Generator
) -> Replicates:
    data, truth = draw(size, rng)
    fit = predictor.refit(data)
    return fit.converged, [(predictor.predict(fit, data) - truth) ** 2]


def bootstrap(predictor: AnyPredictor, plan: Plan) -> Array:
    """Return E*(θ̂* − θ*)² under the fitted model (González-Manteiga et al. 2008)."""
    replicate = partial(_squared_errors, predictor, partial(predictor.simulate, predictor.fit))
    return resampling.replicate_means(replicate, plan, predictor.replicate_cells)[0]


def nonparametric(predictor: AnyPredictor, plan: Plan) -> Array:
    """Return E*(θ̂* − θ*)² with effects and errors drawn from residuals. Calls ``resample``."""
    replicate = partial(_squared_errors, predictor, predictor.resample)
    return resampling.replicate_means(replicate, plan, predictor.resample_cells)[0]


def _oracle_gaps(predictor: AnyPredictor, size: int, rng: np.random.Generator) -> Replicates:
    data, _ = predictor.simulate(predictor.fit, size, rng)
    fit = predictor.refit(data)
    gap = predictor.predict(fit, data) - predictor.oracle_predict(data)
    return fit.converged, [predictor.oracle_mse(fit), gap**2]


def bootstrap_bc(predictor: AnyPredictor, plan: Plan) -> Array:
    """Return 2g(ψ̂) − E*g(ψ̂*) + E*(θ̂(ψ̂*) − θ̂(ψ̂))², after Butar and Lahiri (2003).

    g is ``oracle_mse``, the exact MSE of θ̂(ψ) = ``oracle_predict``.
    """
    replicate = partial(_oracle_gaps, predictor)
    mean_known, gap = resampling.replicate_means(replicate, plan, predictor.replicate_cells)
    known = predictor.oracle_mse(predictor.fit)[0]
    return bias_corrected(known, mean_known - known) + gap


def _two_levels(predictor: AnyPredictor, size: int, rng: np.random.Generator) -> Replicates:
    fit, good, errors = predictor.fit, np.ones(size, dtype=bool), []
    for _ in range(2):
        data, truth = predictor.simulate(fit, size, rng)
        fit = predictor.refit(data)
        good = good & fit.converged
        errors.append((predictor.predict(fit, data) - truth) ** 2)
    return good, errors


def double_bootstrap(predictor: AnyPredictor, plan: Plan) -> Array:
    """Return Hall and Maiti's (2006) positive, bias-corrected bootstrap MSE.

    With u and v the MSE at the first and second level, it is 2u − v if u ≥ v, and otherwise
    u·exp((u − v)/v). v is a plain mean, so one second-level draw a replicate is enough.
    """
    replicate = partial(_two_levels, predictor)
    first, second = resampling.replicate_means(replicate, plan, predictor.replicate_cells)
    shortfall = np.divide(first - second, second, out=np.zeros(len(first)), where=second > first)
    return np.where(first >= second, 2 * first - second, first * np.exp(shortfall))


def _deletions(predictor: AnyPredictor, areas: Array) -> Array:
    fit = predictor.refit_without(areas)
    if not fit.converged.all():
        raise EstimationError(
            "The jackknife needs a fit without each area in turn, and one of these failed. "
            "Use mse('bootstrap-bc') instead."
        )
    shift = predictor.leading_mse(fit) - predictor.leading_mse(predictor.fit)
    gap = predictor.predict(fit, predictor.data) - predictor.estimate
    return np.stack([shift.sum(axis=0), (gap**2).sum(axis=0)])


def jackknife(predictor: AnyPredictor, plan: Plan) -> Array:
    """Return g1 − c·Σ(g1₍₋ₗ₎ − g1) + c·Σ(θ̂₍₋ₗ₎ − θ̂)², c = (m − 1)/m.

    Jiang, Lahiri and Wan (2002). Calls ``refit_without`` and ``leading_mse``.
    """
    m = predictor.n_sampled_areas
    if m < 3:
        raise EstimationError(
            "The jackknife leaves out each area in turn, so it needs at least 3 sampled areas. "
            "Use mse('bootstrap-bc') instead."
        )
    parts = resampling.chunk_slices(m, predictor.replicate_cells)
    tasks = [partial(_deletions, predictor, np.arange(m)[part]) for part in parts]
    total: Any = sum(resampling.run_tasks(tasks, plan, "jackknife"))
    bias, gap = (m - 1) / m * total
    return bias_corrected(predictor.leading_mse(predictor.fit)[0], bias) + gap


def _held_fixed(predictor: AnyPredictor, k: int, size: int, rng: np.random.Generator) -> Replicates:
    data = predictor.simulate_given(k, size, rng)
    fit = predictor.refit(data)
    gap = predictor.predict(fit, data)[:, k] - predictor.estimate[k]
    return fit.converged, [predictor.posterior_variance(fit, data)[:, k], gap**2]


def conditional_bootstrap_bc(predictor: AnyPredictor, targets: Array, plan: Plan) -> Array:
    """Return 2g1ᶜ − E*g1ᶜ + E*(θ̂* − θ̂)², with each area's own data held fixed in turn.

    g1ᶜ is ``posterior_variance``; the draws come from ``simulate_given``. Kubokawa, Sugasawa,
    Ghosh and Chaudhuri (2016).
    """
    replicators = [partial(_held_fixed, predictor, int(k)) for k in targets]
    means = resampling.means_of_each(
        replicators, plan, predictor.replicate_cells, "conditional MSE"
    )
    mean_variance, gap = np.array(means).T
    variance = predictor.posterior_variance(predictor.fit, predictor.data)[0, targets]
    return bias_corrected(variance, mean_variance - variance) + gap
