"""The poverty line: fixed, or a share of the median."""

from __future__ import annotations

import re
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
from scipy.special import ndtr

from saeformula.errors import OptionError
from saeformula.models.ebp.indicators import Evaluator, Indicator
from saeformula.numerics.arrays import Array
from saeformula.numerics.roots import find_roots
from saeformula.numerics.transforms import Scale

_PERCENTAGE = re.compile(r"\s*(\d+\.?\d*)\s*%\s*")


@dataclass(frozen=True)
class PovertyLine:
    """A line at ``value``, or at that multiple of the median if it ``is_relative``."""

    value: float
    is_relative: bool = False

    @classmethod
    def read(cls, threshold: Any) -> PovertyLine:
        """Read a number or a percentage; ``None`` is 60% of the median."""
        threshold = "60%" if threshold is None else threshold
        if isinstance(threshold, Real) and np.isfinite(float(threshold)):
            return cls(float(threshold))
        if isinstance(threshold, str) and (share := _PERCENTAGE.fullmatch(threshold)):
            return cls(float(share[1]) / 100, is_relative=True)
        raise OptionError(
            "`threshold` must be one number in the response's units, or a share of the median "
            f"such as '60%'; not {threshold!r}. For lines that differ by region, divide the "
            "response by its line and pass threshold=1."
        )

    def estimated(self, responses: Array, weights: Array) -> Array:
        """Return the line of each survey ``responses`` (R, N)."""
        if not self.is_relative:
            return np.full(len(responses), self.value)
        median = Evaluator([Indicator("median", "quantile")], weights)
        return self.value * median(responses.copy())[:, 0]

    def true(
        self,
        scale: Scale,
        centres: Array,
        error_sd: Array,
        weights: Array,
        rng: np.random.Generator,
    ) -> Array:
        """Return what `estimated` aims at, for sampled units with t ~ N(``centres``, σe²).

        The population's mix of areas and covariates is known only through the sample, so each
        replicate draws one by the Bayesian bootstrap (Rubin 1981).
        """
        if not self.is_relative:
            return np.full(len(centres), self.value)
        shares = weights * rng.standard_exponential(centres.shape)
        shares /= shares.sum(axis=1, keepdims=True)

        def excess(t: Array, rows: Array) -> Array:
            below = ndtr((t[:, None] - centres[rows]) / error_sd[rows, None])
            return (below * shares[rows]).sum(axis=1) - 0.5

        # A median lies within one standard deviation of the mean.
        mean, rows = (centres * shares).sum(axis=1), np.arange(len(centres))
        spread = np.sqrt(((centres - mean[:, None]) ** 2 * shares).sum(axis=1) + error_sd**2)
        ends = mean - spread, mean + spread
        median = find_roots(excess, *ends, *(excess(t, rows) for t in ends), atol=1e-9 * spread)
        return self.value * scale.inverse(median[:, None])[:, 0]
