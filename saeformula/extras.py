"""Optional dependencies."""

from __future__ import annotations

import importlib
from typing import Any

from saeformula.errors import SAEError

# Where the name to install is not the name to import.
_REQUIREMENTS = {
    "sklearn": "scikit-learn",
    "dask": '"dask[dataframe,distributed]"',
    "distributed": '"dask[distributed]"',
}


class MissingExtraError(SAEError, ImportError):
    """An optional dependency is not installed."""


def require(module: str, extra: str) -> Any:
    """Import ``module``, or say how to install it. ``extra`` is the extra that lists it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        package = module.partition(".")[0]
        requirement = _REQUIREMENTS.get(package, package.replace("_", "-"))
        raise MissingExtraError(
            f"This needs {package}, from saeformula's {extra!r} extra, and it could not be "
            f"imported ({error}). Install it with: python -m pip install {requirement}"
        ) from error
