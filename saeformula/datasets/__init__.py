"""The example data sets. ``data/README.md`` gives their sources and columns."""

from __future__ import annotations

from pathlib import Path as _Path

import pandas as _pd

from saeformula.errors import choose as _choose

__all__ = ["load", "names"]


def _folder() -> _Path:
    # A wheel carries the data inside this package; a checkout keeps them at its top.
    here = _Path(__file__).parent
    return here / "data" if (here / "data").is_dir() else here.parents[1] / "data"


def names() -> list[str]:
    """Return the names that `load` takes."""
    return sorted(path.stem for path in _folder().glob("*.csv"))


def load(name: str) -> _pd.DataFrame:
    """Return a fresh copy of an example data set.

    Parameters
    ----------
    name : str
        ``california_schools``, ``cornsoybean``, ``cornsoybeanmeans``, ``land_price``
        (simulated), ``milk``, ``nc_sids``, ``nc_sids_neighbours`` or ``tokyo_mortality``.
    """
    name = _choose(str(name), names(), "name")
    frame = _pd.read_csv(_folder() / f"{name}.csv", dtype={"school": str})
    frame.attrs["simulated"] = name == "land_price"
    return frame
