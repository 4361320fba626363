"""The example data sets. ``data/README.md`` gives their sources and columns."""

from __future__ import annotations

from pathlib import Path as _Path

import pandas as _pd

from saeformula.errors import choose as _choose
from saeformula.extras import require as _require

__all__ = ["load", "names"]


def _folder() -> _Path:
    # A wheel carries the data inside this package; a checkout keeps them at its top.
    here = _Path(__file__).parent
    return here / "data" if (here / "data").is_dir() else here.parents[1] / "data"


def names() -> list[str]:
    """Return the names that `load` takes.

    Examples
    --------
    >>> "milk" in sae.datasets.names()
    True
    """
    return sorted(p.stem for p in _folder().iterdir() if p.suffix in (".csv", ".geojson"))


def load(name: str) -> _pd.DataFrame:
    """Return a fresh copy of an example data set.

    Parameters
    ----------
    name : str
        One of `names`. ``land_price`` is simulated. ``california_counties`` holds shapes, so it
        is a GeoDataFrame and needs geopandas.

    Examples
    --------
    >>> sae.datasets.load("milk").shape
    (43, 6)
    """
    name = _choose(str(name), names(), "name")
    if (shapes := _folder() / f"{name}.geojson").exists():
        frame = _require("geopandas", "geo").read_file(shapes)
    else:
        frame = _pd.read_csv(_folder() / f"{name}.csv", dtype={"school": str})
    frame.attrs["simulated"] = name == "land_price"
    return frame
