"""Recording a fit with several random terms, under the names of its terms."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations
from typing import Any

import numpy as np

from saeformula.engines.latent.estimate import LatentEstimate
from saeformula.engines.latent.laplace import LaplaceLikelihood
from saeformula.engines.latent.normal import NormalLikelihood
from saeformula.models.shared.latent.structure import TermStructure
from saeformula.numerics.arrays import Array
from saeformula.numerics.covariance import psd_factor
from saeformula.numerics.inverses import invert_information
from saeformula.numerics.stencil import differences, stencil
from saeformula.uncertainty.record import FitRecord

Named = dict[str, Array]
# β is found anew at each point of this stencil, and less exactly than the search's own needs.
_WIDE_STEP = 0.02
_POSTERIOR_NOTE = (
    "Coefficients and variance components are posterior means and standard deviations."
)


@dataclass(frozen=True)
class ErrorModel:
    """The columns z of a variance function enter the fit as (z − ``centre``)·``basis``."""

    names: Sequence[str]
    centre: Array
    basis: Array


@dataclass(frozen=True)
class Recorder:
    """Turns the engine's parameters into the user's."""

    structure: TermStructure
    estimate: LatentEstimate
    errors: ErrorModel | None = None

    def named(self, ratios: Sequence[Array], extras: Array, scale: Array) -> Named:
        """Name R values of the variances, from the effects' ``ratios`` and the last coordinates."""
        structure, found = self.structure, dict[str, Array]()
        effects = structure.design.effects
        for j, (effect, source, ratio) in enumerate(
            zip(effects, structure.sources, ratios, strict=True)
        ):
            name = "v" if len(effects) == 1 and effect.field is None else effect.name
            matrix = ratio if source.basis is None else source.basis @ ratio @ source.basis.T
            if source.basis is not None and len(source.names) == 1:
                matrix = ratio * (source.basis**2).sum()
            matrix = scale[:, None, None] * matrix
            if j in structure.bym2:
                found[f"sigma2_{name}"] = whole = found[f"sigma2_{name}"] + matrix[:, 0, 0]
                found[f"phi_{name}"] = matrix[:, 0, 0] / np.where(whole > 0, whole, 1)
                continue
            if effect.field is not None and [one.name for one in effects].count(name) > 1:
                name = f"icar({name})"
            for a, slope in enumerate(source.names):
                found[f"sigma2_{name}" + f"[{slope}]" * (slope != "Intercept")] = matrix[:, a, a]
            for a, b in combinations(range(effect.k), 2):
                found[f"cov_{name}[{source.names[a]}, {source.names[b]}]"] = matrix[:, a, b]
        likelihood = self.estimate.likelihood
        if self.errors is not None:
            slopes = extras @ self.errors.basis.T
            found["sigma2_e"] = scale * np.exp(-slopes @ self.errors.centre)
            found.update(
                zip((f"log_variance[{z}]" for z in self.errors.names), slopes.T, strict=True)
            )
        elif isinstance(likelihood, LaplaceLikelihood) and likelihood.counts.dispersed:
            found["dispersion"] = likelihood.tau(extras) / (1 + likelihood.tau(extras))
        return found

    def _at(self, x: Array, scale: Array) -> Named:
        likelihood = self.estimate.likelihood
        return self.named(likelihood.covariances(x), x[:, likelihood.n_theta :], scale)

    def _normal(
        self, likelihood: NormalLikelihood
    ) -> tuple[Array, dict[str, float], dict[str, Any]]:
        estimate, error = self.estimate, self.estimate.error
        fit, given, scale = estimate.fit, estimate.conditional, estimate.fit.scale
        moves, lengths = error.along_axes()
        moved = self.named(
            error.covariances(moves), error.extras(moves), np.repeat(scale, len(moves))
        )
        errors = {}
        for name, values in moved.items():
            grows = name.startswith(("sigma2", "cov"))
            slopes = error.slopes(values, lengths)[0] + grows * values[0] * error.axes[:, -1]
            errors[name] = float(np.linalg.norm(slopes))
        pieces = list(likelihood.pieces(estimate.data)(fit.x, np.zeros(1, dtype=int)))
        full, restricted = (float(likelihood.loglike(pieces, scale, r)[0]) for r in (False, True))
        weights, trace = likelihood.weights(fit.x), error.hat_trace
        resid = estimate.data.y.T - likelihood.design.rows.times(given.mean)
        deviance = len(resid) * np.log(2 * np.pi * scale[0]) - np.log(weights).sum()
        deviance += np.vdot(weights * resid, resid) / scale[0]
        facts = {
            "full_llf": full,
            "restricted_llf": restricted
            if likelihood.restricted and not estimate.is_bayes
            else None,
            "caic": float(deviance + 2 * (trace + likelihood.has_scale + likelihood.logs.shape[1])),
        }
        return scale * given.equations.covariance[0], errors, facts

    def _laplace(
        self, likelihood: LaplaceLikelihood
    ) -> tuple[Array, dict[str, float], dict[str, Any]]:
        """Take the errors from the curvature of the likelihood, with zero variances held there."""
        fit, data, k = self.estimate.fit, self.estimate.data, likelihood.n_x
        points, cut = fit.x + _WIDE_STEP * stencil(k), likelihood.design.n_random
        values, betas = np.empty(len(points)), np.empty((len(points), likelihood.design.p))
        for part in likelihood.batches(len(points)):
            top = likelihood.mode(points[part], data.y.T, fit.unknowns.T, fit.push, adjust=True)
            values[part], betas[part] = top.value, top.unknowns[cut:].T
        free = np.flatnonzero(fit.x[0])
        information = -differences(values[None], k)[1][0][np.ix_(free, free)]
        axes = np.zeros((len(free), k))
        if len(free):
            axes[:, free] = psd_factor(invert_information(information)[0]).T

        def spread(found: Array) -> Array:
            return axes @ (found[1 : k + 1] - found[k + 1 : 2 * k + 1]) / 2

        moved = self._at(points, np.ones(len(points))).items()
        errors = {name: float(np.linalg.norm(spread(own))) or np.nan for name, own in moved}
        cov = likelihood.coefficient_cov(fit, data) + spread(betas).T @ spread(betas)
        return cov, errors, {"full_llf": float(values[0])}

    def _posterior(self) -> tuple[Array, Array, dict[str, tuple[float, float]]]:
        estimate, nodes = self.estimate, self.estimate.nodes
        variances, cut = {}, self.structure.design.n_random
        for name, values in self._at(nodes.x, nodes.scale).items():
            mean, grows = nodes.weights @ values, name.startswith(("sigma2", "cov"))
            square = nodes.weights @ (
                values**2 * (nodes.scale_squared / nodes.scale**2 if grows else 1)
            )
            variances[name] = float(mean), np.sqrt(max(square - mean**2, 0))
        parts = [
            (weights, given.mean[cut:].T, given.scale[:, None, None] * given.equations.covariance)
            for weights, _, given in estimate.conditionals(0)
        ]
        weights, betas, covs = (np.concatenate(part) for part in zip(*parts, strict=True))
        beta = weights @ betas
        return (
            beta,
            np.tensordot(weights, covs, 1) + (betas - beta).T * weights @ (betas - beta),
            variances,
        )

    def _boundary(self, values: Named) -> str | None:
        zero = [
            name for name, v in values.items() if v[0] == 0 and name.startswith(("sigma2", "disp"))
        ]
        ends = [
            f"{name} = {v[0]:g}"
            for name, v in values.items()
            if name.startswith("phi_")
            and v[0] in (0, 1)
            and name.replace("phi", "sigma2", 1) not in zero
        ]
        factors = self.estimate.likelihood.factors(self.estimate.fit.x)
        singular = [
            f"the slopes of {effect.name} are perfectly correlated"
            for effect, (factor,) in zip(self.structure.design.effects, factors, strict=True)
            if factor.any() and not np.diag(factor).all()
        ]
        if not (found := [f"{name} = 0" for name in zero] + ends + singular):
            return None
        return (
            f"The fit is at the edge of its range: {'; '.join(found)}. It is valid, and the "
            "default intervals allow for other values. fit('hb') keeps every term in the estimates."
        )

    def record(self, method: str, notes: Sequence[str]) -> FitRecord:
        """Return the record, without the area effects."""
        estimate, likelihood = self.estimate, self.estimate.likelihood
        fit, values = estimate.fit, self._at(estimate.fit.x, estimate.fit.scale)
        if isinstance(likelihood, NormalLikelihood):
            cov, errors, facts = self._normal(likelihood)
        else:
            assert isinstance(likelihood, LaplaceLikelihood)
            cov, errors, facts = self._laplace(likelihood)
        beta = likelihood.coefficients(fit)[0]
        variances = {name: (value[0], errors[name]) for name, value in values.items()}
        facts.update(
            boundary=self._boundary(values), notes=tuple(notes), random_effects=np.zeros(0)
        )
        if estimate.is_bayes:
            beta, cov, variances = self._posterior()
            facts.update(boundary=None, notes=(*notes, _POSTERIOR_NOTE))
        return FitRecord.of(
            method, self.structure.basis, beta, cov, variances, fit.converged[0], **facts
        )
