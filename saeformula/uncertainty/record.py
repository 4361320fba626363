"""What a model's fit hands to the results object."""

from __future__ import annotations

from dataclasses import dataclass

from saeformula.errors import BoundaryWarning, ConvergenceWarning, warn
from saeformula.numerics.arrays import Array


@dataclass(frozen=True)
class FitRecord:
    """The facts of one fit, in the user's units.

    Attributes
    ----------
    params, cov_params : (p,), (p, p)
    llf, full_llf : float
        The log-likelihood to report, and the unrestricted one at the same estimates.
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
    llf: float
    full_llf: float
    n_parameters: float
    caic: float | None
    converged: bool
    random_effects: Array
    shrinkage: Array | None
    boundary: str | None = None
    notes: tuple[str, ...] = ()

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
