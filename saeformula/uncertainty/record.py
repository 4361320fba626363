"""What a model's fit hands to the results object."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from saeformula.errors import BoundaryWarning, ConvergenceWarning, warn
from saeformula.numerics.arrays import Array
from saeformula.numerics.transforms import Scale


@dataclass(frozen=True)
class FitRecord:
    """The facts of one fit, in the user's units.

    Attributes
    ----------
    params, cov_params : (p,), (p, p)
    full_llf, restricted_llf : float
        The log-likelihood at the estimates, and the restricted one after a REML method.
    n_parameters : float
        The count that AIC and BIC charge for.
    caic : float or None
        ``None`` where the conditional AIC is not defined.
    random_effects, shrinkage : (m,) or (m, q)
        For every area of the sample.
    boundary : str or None
        What is at its boundary and what to do about it, if anything is.
    notes : tuple of str
        Further remarks for ``summary()``.
    """

    method: str
    params: Array
    cov_params: Array
    vcomp: dict[str, float]
    vcomp_se: dict[str, float]
    full_llf: float
    converged: bool
    random_effects: Array
    n_parameters: float
    restricted_llf: float | None = None
    caic: float | None = None
    shrinkage: Array | None = None
    boundary: str | None = None
    notes: tuple[str, ...] = ()

    @classmethod
    def of(
        cls,
        method: str,
        basis: Array,
        beta: Array,
        cov: Array,
        variances: Mapping[str, tuple[float, float]],
        converged: Any,
        **facts: Any,
    ) -> Self:
        """Record a fit whose ``beta`` and ``cov`` are in the coordinates of ``basis``.

        ``variances`` holds each estimate with its standard error. A restricted likelihood is that
        of the design in those coordinates. A fit that failed is at no boundary.
        """
        if facts.get("restricted_llf") is not None:
            facts["restricted_llf"] = float(facts["restricted_llf"] + np.linalg.slogdet(basis)[1])
        facts.setdefault("n_parameters", len(basis) + len(variances))
        facts["boundary"] = facts.get("boundary") if converged else None
        vcomp, se = ({name: float(pair[k]) for name, pair in variances.items()} for k in (0, 1))
        params, cov = basis @ beta, basis @ cov @ basis.T
        return cls(method, params, cov, vcomp, se, converged=bool(converged), **facts)

    @property
    def llf(self) -> float:
        """The log-likelihood to report."""
        return float(self.full_llf if self.restricted_llf is None else self.restricted_llf)

    def transformed(
        self, scale: Scale, response: Array, n_estimated: int, constant: Array | None = None
    ) -> Self:
        """Restate a fit to ``scale.forward(response)`` for h(y + shift), and the likelihoods for y.

        h(y + shift) = unit^λ·t + h(unit), and ``constant`` (p,) are the coefficients that make the
        design 1. The transform has ``n_estimated`` estimated parameters.
        """
        terms, power = scale.log_jacobian(response[None]), np.ravel(scale.power)[0]
        jacobian, unit = float(terms[np.isfinite(terms)].sum()), np.ravel(scale.unit)[0]
        stretch, origin = unit**power, np.zeros(len(self.params))
        if constant is not None:
            origin = scale.transform.forward(unit, power) * constant
        gain = jacobian + len(self.params) * np.log(stretch)
        return replace(
            self,
            params=stretch * self.params + origin,
            cov_params=stretch**2 * self.cov_params,
            vcomp={name: stretch**2 * value for name, value in self.vcomp.items()},
            vcomp_se={name: stretch**2 * value for name, value in self.vcomp_se.items()},
            full_llf=self.full_llf + jacobian,
            restricted_llf=None if self.restricted_llf is None else self.restricted_llf + gain,
            n_parameters=self.n_parameters + n_estimated,
            caic=None if self.caic is None else self.caic - 2 * jacobian + 2 * n_estimated,
            random_effects=stretch * self.random_effects,
        )

    @property
    def convergence_note(self) -> str | None:
        """What to tell the user if the fit did not converge."""
        if self.converged:
            return None
        return (
            f"The {self.method} fit did not converge, so its numbers should not be used. "
            "Look for outliers, use fewer terms, or try another method."
        )

    def announce(self) -> None:
        """Give the warnings of this fit."""
        if self.convergence_note:
            warn(self.convergence_note, ConvergenceWarning)
        if self.boundary:
            warn(self.boundary, BoundaryWarning)
