"""Real surveys that may not be redistributed: US counties, and King County's health survey."""

import numpy as np
import pandas as pd
import pytest

import saeformula as sae
from tests.coherence import assert_coherent
from tests.support import quiet, shared_file, shared_table

pytestmark = quiet


def test_poverty_in_us_counties():
    table = pd.read_csv(shared_file("data/field/us_county_poverty.csv"), dtype={"fips": str})
    pairs = pd.read_csv(shared_file("data/field/us_county_neighbours.csv"), dtype=str)
    table = table.eval("rate = pov_count / population").eval("v = (pov_se / population) ** 2")
    formula = "rate ~ I(snap / population) + (1 | state) + bym2(fips)"
    with pytest.warns(sae.DataWarning, match="taken as islands"):
        res = sae.fh(formula, table, vardir="v", neighbors=pairs).fit()
    found = res.summary_frame()
    assert_coherent(found)
    assert res.converged and 0 < res.vcomp["phi_fips"] < 1
    assert (found["se"] < found["direct_se"]).all()


def test_diabetes_in_king_county():
    import geopandas

    people, pairs = (
        shared_table(f"field/king_county_{name}.csv") for name in ("brfss", "neighbours")
    )
    options = {"family": "binomial", "weights": "weight", "neighbors": pairs}
    res = sae.glmm("diabetes ~ age_group + sex | bym2(hra)", people, **options).fit()
    found = res.summary_frame()
    assert_coherent(found)
    assert len(found) == 48 and (found["se"] < found["direct_se"]).all()
    assert np.abs((found["direct"] - found["estimate"]) / found["direct_se"]).max() < 3
    shapes = geopandas.read_file(shared_file("data/field/king_county_hra.geojson"))
    assert res.plot_map(shapes).collections
