"""What varies within an area: sampling errors, and in a panel the effects of the periods.

An area's T cells have covariance Rᵢ = Γ + diag(Dᵢ) around its spatial effect. To that effect they
are worth one observation, their GLS mean, with precision Δᵢ = 1'Rᵢ⁻¹1. So a panel reduces to the
spatial model, which is the case T = 1 and Γ = 0.

``columns`` (R, n, T, c) hold the design and the response, with zeros in cells that were not
observed. ``parameters`` (R, k) are none, σt², or σt² and ρt. Either may have R = 1.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from saeformula.numerics.arrays import Array


@dataclass(frozen=True)
class Pooled:
    """The columns reduced to one row an area.

    Attributes
    ----------
    inverse : (R, n, T, T)
        Rᵢ⁻¹, zero in the rows and columns of cells that were not observed.
    loading, precision : (R, n, T), (R, n)
        Rᵢ⁻¹1 and Δᵢ.
    means : (R, n, c)
    cross : (R, c, c) or 0
        The Rᵢ⁻¹ cross-products of the columns about their means.
    log_det : (R,)
        Σ log|Rᵢ|.
    """

    inverse: Array
    loading: Array
    precision: Array
    means: Array
    cross: Array | float
    log_det: Array


@dataclass(frozen=True)
class Periods:
    """The sampling ``variances`` (n, T), NaN where nothing was observed, and Γ's form.

    ``n_parameters`` is 0 without period effects, 1 for independent ones and 2 for AR(1).
    ``steps`` (T,) are the periods' places in time.
    """

    variances: Array
    steps: Array
    n_parameters: int

    @property
    def observed(self) -> Array:
        """(n, T) flags of the cells with a direct estimate."""
        return ~np.isnan(self.variances)

    def covariance(self, parameters: Array) -> Array:
        """Return Γ = σt²·ρt^lag/(1 − ρt²), (R, T, T)."""
        if not self.n_parameters:
            return np.zeros((len(parameters), 1, 1))
        return parameters[:, :1, None] * self.covariance_slopes(parameters)[:, 0]

    def _rho(self, parameters: Array) -> Array:
        return parameters[:, 1] if self.n_parameters == 2 else np.zeros(len(parameters))

    def covariance_slopes(self, parameters: Array) -> Array:
        """Return ∂Γ/∂σt² and, for AR(1), ∂Γ/∂ρt per unit of σt²; (R, k, T, T)."""
        rho = self._rho(parameters)[:, None, None]
        lags = np.abs(self.steps[:, None] - self.steps)
        by_variance = rho**lags / (1 - rho**2)
        by_rho = (lags * rho ** np.maximum(lags - 1, 0) + 2 * rho * by_variance) / (1 - rho**2)
        return np.stack([by_variance, by_rho], axis=1)[:, : self.n_parameters]

    def _roots(self, parameters: Array) -> Array:
        return np.linalg.cholesky(self.covariance_slopes(parameters)[:, 0])

    def spread(self, parameters: Array, innovations: Array) -> Array:
        """Return the period effects from ``innovations`` (R, n, T) of variance 1."""
        return (
            np.sqrt(parameters[:, :1, None]) * innovations @ self._roots(parameters).swapaxes(1, 2)
        )

    def innovations(self, parameters: Array, effects: Array) -> Array:
        """Undo `spread`, up to the factor σt."""
        return effects @ np.linalg.inv(self._roots(parameters)).swapaxes(1, 2)

    def pool(self, parameters: Array, columns: Array) -> Pooled:
        """Reduce each area's cells to their GLS means."""
        observed = self.observed
        if not self.n_parameters:
            loading = np.where(observed, 1 / self.variances, 0.0)[None]
            log_det = np.log(self.variances[observed]).sum(keepdims=True)
            return Pooled(
                loading[..., None], loading, loading[..., 0], columns[:, :, 0], 0, log_det
            )
        both = observed[:, :, None] & observed[:, None, :]
        blocks = self.covariance(parameters)[:, None] * both
        cell = np.arange(observed.shape[1])
        blocks[..., cell, cell] += np.where(observed, self.variances, 1.0)
        log_det = 2 * np.log(np.linalg.cholesky(blocks)[..., cell, cell]).sum(axis=(1, 2))
        inverse = np.linalg.inv(blocks) * both
        loading = inverse @ np.ones(len(cell))
        precision = loading.sum(axis=2)
        shares = loading / np.where(precision > 0, precision, 1.0)[..., None]
        means = shares[:, :, None] @ columns
        centred = columns - means
        flat = (len(centred), -1, columns.shape[-1])
        cross = centred.reshape(flat).swapaxes(1, 2) @ (inverse @ centred).reshape(flat)
        return Pooled(inverse, loading, precision, means[:, :, 0], cross, log_det)
