"""Increasing transforms of a response, with their inverses and Jacobians.

Every method takes ``power``, which broadcasts against the values: give (R, 1) against (N,) or
(R, N) for a batch. A transform without a power ignores it. No method warns: a value at or
beyond the edge of a range goes to the limit, which may be infinite.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
from scipy import special

from saeformula.numerics.arrays import Array

Power = Array | float

# Nearer to 0 than this, f(λx)/λ equals x to rounding, and λx is still far from underflow.
_TINY_POWER = 1e-100


def _scaled(function: Callable[[Array], Array], x: Array, power: Power) -> Array:
    """Return f(λx)/λ, for an f that is accurate near 0 and has f(0) = 0 and f'(0) = 1."""
    power = np.asarray(power)
    with np.errstate(divide="ignore", over="ignore", invalid="ignore"):
        zero = np.abs(power) < _TINY_POWER
        values = function(power * x) / power
        return np.where(zero, x, values) if zero.any() else values


def _log(y: Array) -> Array:
    with np.errstate(divide="ignore"):
        return np.log(y)


def _exp(x: Array) -> Array:
    with np.errstate(over="ignore"):
        return np.exp(x)


class Transform(ABC):
    """An increasing map h from the response's scale to the model's.

    Attributes
    ----------
    name : str
    domain : (float, float)
        The ends of the response's range.
    has_power : bool
    """

    name: ClassVar[str]
    domain: ClassVar[tuple[float, float]]
    has_power: ClassVar[bool] = False

    @abstractmethod
    def forward(self, y: Array, power: Power = 0.0) -> Array:
        """Return h(y)."""

    @abstractmethod
    def inverse(self, x: Array, power: Power = 0.0) -> Array:
        """Return h⁻¹(x); beyond `limits`, the nearer end of `domain`."""

    @abstractmethod
    def log_jacobian(self, y: Array, power: Power = 0.0) -> Array:
        """Return log h'(y)."""

    def limits(self, power: Power = 0.0) -> tuple[Power, Power]:
        """Return the ends of the range of h, shaped like ``power``."""
        return -np.inf, np.inf

    def outside(self, x: Array, power: Power = 0.0) -> Array:
        """Flag the values that no response inside `domain` is mapped to."""
        low, high = self.limits(power)
        return (x <= low) | (x >= high)


class Identity(Transform):
    """h(y) = y."""

    name, domain = "none", (-np.inf, np.inf)

    def forward(self, y: Array, power: Power = 0.0) -> Array:
        return y

    def inverse(self, x: Array, power: Power = 0.0) -> Array:
        return x

    def log_jacobian(self, y: Array, power: Power = 0.0) -> Array:
        return np.zeros(np.shape(y))


class Log(Transform):
    """h(y) = log y."""

    name, domain = "log", (0.0, np.inf)

    def forward(self, y: Array, power: Power = 0.0) -> Array:
        return _log(y)

    def inverse(self, x: Array, power: Power = 0.0) -> Array:
        return _exp(x)

    def log_jacobian(self, y: Array, power: Power = 0.0) -> Array:
        return -_log(y)


class Logit(Transform):
    """h(y) = log(y/(1 − y))."""

    name, domain = "logit", (0.0, 1.0)

    def forward(self, y: Array, power: Power = 0.0) -> Array:
        return special.logit(y)

    def inverse(self, x: Array, power: Power = 0.0) -> Array:
        return special.expit(x)

    def log_jacobian(self, y: Array, power: Power = 0.0) -> Array:
        return -_log(y * (1 - y))


class Arcsine(Transform):
    """h(y) = arcsin √y, which gives a proportion of n trials the variance 1/(4n)."""

    name, domain = "arcsin", (0.0, 1.0)

    def forward(self, y: Array, power: Power = 0.0) -> Array:
        return np.arcsin(np.sqrt(y))

    def inverse(self, x: Array, power: Power = 0.0) -> Array:
        """Return sin²x on [0, π/2]; 0 below it and 1 above."""
        return np.sin(np.clip(x, 0, np.pi / 2)) ** 2

    def log_jacobian(self, y: Array, power: Power = 0.0) -> Array:
        return -_log(4 * y * (1 - y)) / 2

    def limits(self, power: Power = 0.0) -> tuple[Power, Power]:
        return 0.0, np.pi / 2


class PowerTransform(Transform):
    """A family of transforms of a positive response that is log y at λ = 0.

    The methods on log y let a search over λ take the logarithm once.
    """

    domain, has_power = (0.0, np.inf), True

    @abstractmethod
    def from_log(self, log_y: Array, power: Power) -> Array:
        """Return h(y), given log y."""

    @abstractmethod
    def to_log(self, x: Array, power: Power) -> Array:
        """Return log h⁻¹(x)."""

    @abstractmethod
    def log_jacobian_from_log(self, log_y: Array, power: Power) -> Array:
        """Return log h'(y), given log y."""

    def forward(self, y: Array, power: Power = 0.0) -> Array:
        return self.from_log(_log(y), power)

    def inverse(self, x: Array, power: Power = 0.0) -> Array:
        """Return h⁻¹(x); 0 or ∞ beyond `limits`."""
        return _exp(self.to_log(x, power))

    def log_jacobian(self, y: Array, power: Power = 0.0) -> Array:
        return self.log_jacobian_from_log(_log(y), power)


class BoxCox(PowerTransform):
    """h(y) = (y^λ − 1)/λ (Box and Cox 1964). Its range ends at −1/λ."""

    name = "boxcox"

    def from_log(self, log_y: Array, power: Power) -> Array:
        """Return (exp(λ log y) − 1)/λ."""
        return _scaled(np.expm1, log_y, power)

    def to_log(self, x: Array, power: Power) -> Array:
        """Return log(1 + λx)/λ."""
        return _scaled(lambda t: np.log1p(np.maximum(t, -1.0)), x, power)

    def log_jacobian_from_log(self, log_y: Array, power: Power) -> Array:
        """Return (λ − 1) log y."""
        return (power - 1) * log_y

    def limits(self, power: Power = 0.0) -> tuple[Power, Power]:
        """Return (−1/λ, ∞) for λ > 0, and (−∞, −1/λ) for λ < 0."""
        power = np.asarray(power, dtype=float)
        with np.errstate(divide="ignore", over="ignore"):
            edge = -1 / power
        return np.where(power > 0, edge, -np.inf), np.where(power < 0, edge, np.inf)


class DualPower(PowerTransform):
    """h(y) = (y^λ − y^−λ)/(2λ) (Yang 2006). It is even in λ, and its range is the whole line."""

    name = "dual"

    def from_log(self, log_y: Array, power: Power) -> Array:
        """Return sinh(λ log y)/λ."""
        return _scaled(np.sinh, log_y, power)

    def to_log(self, x: Array, power: Power) -> Array:
        """Return arsinh(λx)/λ."""
        return _scaled(np.arcsinh, x, power)

    def log_jacobian_from_log(self, log_y: Array, power: Power) -> Array:
        """Return log cosh(λ log y) − log y."""
        return np.logaddexp(power * log_y, -power * log_y) - np.log(2) - log_y


IDENTITY, LOG, LOGIT, ARCSINE = Identity(), Log(), Logit(), Arcsine()
BOX_COX, DUAL_POWER = BoxCox(), DualPower()
TRANSFORMS: dict[str, Transform] = {
    transform.name: transform for transform in (IDENTITY, LOG, LOGIT, ARCSINE, BOX_COX, DUAL_POWER)
}


@dataclass(frozen=True)
class Scale:
    """A transform with its parameters: t = h((y + ``shift``)/``unit``; ``power``).

    Each parameter is a number, or (R,) for a batch. Values then lead with an axis of length R or 1.
    """

    transform: Transform
    power: Any = 0.0
    shift: Any = 0.0
    unit: Any = 1.0

    def _scaled(self, y: Array) -> Array:
        return (y + _leading(self.shift, y)) / _leading(self.unit, y)

    def forward(self, y: Array) -> Array:
        """Return t."""
        return self.transform.forward(self._scaled(y), _leading(self.power, y))

    def inverse(self, t: Array) -> Array:
        """Return y. The result may be ``t`` itself."""
        y = self.transform.inverse(t, _leading(self.power, t))
        if np.any(self.unit != 1):
            y = y * _leading(self.unit, t)
        return y - _leading(self.shift, t) if np.any(self.shift) else y

    def log_jacobian(self, y: Array) -> Array:
        """Return log dt/dy."""
        own = self.transform.log_jacobian(self._scaled(y), _leading(self.power, y))
        return own - np.log(_leading(self.unit, y))

    def logs(self, y: Array) -> Array:
        """Return log((y + shift)/unit), from which a power transform is quick to take."""
        return _log(self._scaled(y))


def _leading(values: Any, like: Array) -> Any:
    return values.reshape(-1, *[1] * (like.ndim - 1)) if np.ndim(values) else values
