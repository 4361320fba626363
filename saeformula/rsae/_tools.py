"""R sae's two utilities."""

from __future__ import annotations

from typing import Any

import numpy as np

from saeformula.errors import DataWarning, choose, warn
from saeformula.numerics.arrays import Array


def bxcx(x: Any, lambda_: float, InverseQ: bool = False, type: str = "BoxCox") -> Any:
    """Return (x^λ − 1)/λ, or x^λ for ``type="power"``, or their inverse. λ = 0 is the log.

    As in R, data that are not all positive are first shifted to a minimum of 0.25, with a warning.

    Parameters
    ----------
    x : array or Series
        The values.
    lambda_ : float
        The power λ.
    InverseQ : bool
        Apply the inverse.
    type : {"BoxCox", "power"}
        The family.

    Examples
    --------
    >>> sae.rsae.bxcx([1, 4, 9], 0.5).round(6).tolist()
    [0.0, 2.0, 4.0]
    """
    from scipy.special import boxcox

    is_power = choose(type, ("boxcox", "power"), "type") == "power"
    values = x if hasattr(x, "index") and not isinstance(x, list | tuple) else np.asarray(x, float)
    if InverseQ:
        if lambda_ == 0:
            return np.exp(values)
        return np.power(values if is_power else 1 + lambda_ * values, 1 / lambda_)
    if (least := np.nanmin(values)) <= 0:
        warn(f"The data are not all positive, so {0.25 - least:g} was added to them.", DataWarning)
        values = values + (0.25 - least)
    return np.power(values, float(lambda_)) if is_power and lambda_ else boxcox(values, lambda_)


def diagonalizematrix(A: Any, ntimes: int) -> Array:
    """Return the block-diagonal matrix that repeats ``A`` ``ntimes`` times.

    Parameters
    ----------
    A : 2-D array
        The block.
    ntimes : int
        The number of blocks.

    Examples
    --------
    >>> sae.rsae.diagonalizematrix([[1, 2]], 2).tolist()
    [[1, 2, 0, 0], [0, 0, 1, 2]]
    """
    from scipy.linalg import block_diag

    return block_diag(*[np.asarray(A)] * ntimes)
