"""Penalised-complexity priors (Simpson, Rue, Riebler, Martins and Sørbye 2017)."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np

from saeformula.engines.latent.effects import IntrinsicField
from saeformula.errors import OptionError, first_few
from saeformula.numerics.arrays import Array

_EXAMPLE = "priors={'sigma': (1, 0.01), 'phi': (0.5, 2/3)}"


@dataclass(frozen=True)
class Prior:
    """Each standard deviation has a density ∝ σ^(``shape`` − 1)·exp(−``rate``·σ).

    A spatial share has P(φ < U) = a for ``share`` = (U, a), and is otherwise uniform. Correlated
    slopes have a factor whose rows point in uniformly random directions.
    """

    rate: float
    shape: float = 1.0
    share: tuple[float, float] | None = None

    @classmethod
    def read(cls, priors: Any, largest: float, has_share: bool) -> Prior:
        """Read the user's ``priors``. By default P(σ > ``largest``) = 0.01 and P(φ < 0.5) = 2/3."""
        given = {} if priors is None else priors
        if not isinstance(given, Mapping):
            raise OptionError(f"`priors` must be a dict, as {_EXAMPLE}.")
        if unknown := [name for name in given if name not in ("sigma", "phi")[: 1 + has_share]]:
            raise OptionError(
                f"`priors` names {first_few(unknown)}. It takes 'sigma' and, with a bym2 term, "
                "'phi'."
            )
        limit, chance = _pair(given.get("sigma", (largest, 0.01)), "sigma", np.inf)
        return cls(-np.log(chance) / limit, share=_pair(given.get("phi", (0.5, 2 / 3)), "phi", 1.0))

    def share_density(self, field: IntrinsicField) -> Callable[[Array], Array]:
        """Return the log density of φ, under which its distance d is truncated exponential."""
        from scipy.interpolate import PchipInterpolator
        from scipy.optimize import brentq

        if self.share is None:
            return np.zeros_like
        shares, distances = field.distances
        if not distances[-1] > 1e-6:
            return np.zeros_like
        distance = PchipInterpolator(shares, np.maximum.accumulate(distances) / distances[-1])
        (limit, chance), slope = self.share, distance.derivative()
        rate = brentq(lambda r: np.expm1(-r * distance(limit)) / np.expm1(-r) - chance, -600, 1e9)
        return lambda share: np.log(np.maximum(slope(share), 1e-300)) - rate * distance(share)

    def parts(
        self,
        factors: Sequence[Array],
        pairs: Mapping[int, Callable[[Array], Array]],
    ) -> tuple[Array, Array, float]:
        """Return a, b and c: the ``factors`` over σe have the log density a − b·σe + c·log σe.

        Each effect in ``pairs`` forms a BYM2 term with the one before it.
        """
        constant, total, count = np.zeros(len(factors[0])), np.zeros(len(factors[0])), 0
        for j, factor in enumerate(factors):
            sizes = np.maximum(np.linalg.norm(factor, axis=2), 1e-100)
            if j + 1 in pairs:
                continue
            if j in pairs:
                plain, spatial = np.maximum(np.abs(factors[j - 1][:, 0]), 1e-100), sizes
                sizes = np.hypot(plain, spatial)
                constant += (pairs[j]((spatial / sizes) ** 2) + np.log(plain * spatial / sizes**3))[
                    :, 0
                ]
            constant += np.log(sizes) @ (self.shape - 1 - np.arange(sizes.shape[1]))
            total, count = total + sizes.sum(axis=1), count + sizes.shape[1]
        return constant, self.rate * total, self.shape * count


def _pair(value: Any, name: str, most: float) -> tuple[float, float]:
    numbers = list(value) if isinstance(value, tuple | list) else []
    is_pair = len(numbers) == 2 and all(isinstance(number, Real) for number in numbers)
    if is_pair and 0 < numbers[0] < most and 0 < numbers[1] < 1:
        return float(numbers[0]), float(numbers[1])
    meaning = "P(σ > U) = a" if name == "sigma" else "P(φ < U) = a and U < 1"
    raise OptionError(
        f"priors[{name!r}] must be (U, a), with {meaning}, U > 0 and 0 < a < 1; not {value!r}. "
        f"Write {_EXAMPLE}."
    )
