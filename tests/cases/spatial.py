import numpy as np
import pandas as pd

import saeformula as sae
from tests.cases import Case
from tests.cases.core import rescale_areas


def links_of(table):
    """Return the 0/1 frame of areas whose columns ``east`` and ``north`` are a step apart."""
    table = table if isinstance(table, pd.DataFrame) else table.to_pandas()
    places = table.drop_duplicates("area").set_index("area")[["east", "north"]].astype(int)
    steps = np.abs(places.to_numpy()[:, None] - places.to_numpy()).sum(axis=2)
    return pd.DataFrame(1.0 * (steps == 1), places.index, places.index)


def map_table(m=30, periods=1, sigma2_v=1.0, sigma2_t=0.5, seed=0):
    """Simulate a lattice five areas wide with ρ = ρt = 0.5, and variances from 1/7 to 1."""
    rng = np.random.default_rng(seed)
    area, year = np.divmod(np.arange(m * periods), periods)
    table = pd.DataFrame({"area": [f"a{k:03}" for k in area], "year": 2020 + year})
    table = table.assign(east=area % 5, north=area // 5, D=1 / (table.index % 7 + 1))
    links = links_of(table).to_numpy()
    weights = links / links.sum(axis=1, keepdims=True)
    effects = np.linalg.solve(np.eye(m) - 0.5 * weights, rng.normal(0, sigma2_v**0.5, m))[area]
    if periods > 1:
        lags = np.abs(np.subtract.outer(range(periods), range(periods)))
        root = np.linalg.cholesky(0.5**lags / 0.75)
        effects += sigma2_t**0.5 * (rng.normal(size=(m, periods)) @ root.T).ravel()
    x = rng.normal(size=len(area))
    return table.assign(x=x, y=10 + x + effects + rng.normal(0, np.sqrt(table["D"])))


def panel_table():
    return map_table(m=20, periods=5, sigma2_v=2.0, seed=1)


def spatial(terms, table, **options):
    options = {"neighbors": links_of(table), **options}
    return sae.spatial_fh(f"y ~ {terms} | area", table, vardir="D", **options)


def spatiotemporal(terms, table, **options):
    options = {"neighbors": links_of(table), **options}
    return sae.spatiotemporal_fh(f"y ~ {terms} | area", table, vardir="D", time="year", **options)


CASES = [
    Case("spatial_fh", "area", map_table, spatial, rescale=rescale_areas),
    Case("spatiotemporal_fh", "panel", panel_table, spatiotemporal, rescale=rescale_areas),
]
