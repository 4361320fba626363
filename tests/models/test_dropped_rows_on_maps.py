import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import saeformula as sae

pytestmark = pytest.mark.filterwarnings("ignore::saeformula.SAEWarning")

FITS = {
    "fh": lambda term, table, links: sae.fh(f"y ~ x | {term}", table, vardir="D", neighbors=links),
    "glmm": lambda term, table, links: sae.glmm(f"count ~ x | {term}", table, neighbors=links),
}


def simulated_ring():
    rng = np.random.default_rng(0)
    effects, x = np.sin(np.arange(16) * np.pi / 8), rng.normal(size=16)
    table = pd.DataFrame({"area": rng.permutation(16) + 100, "x": x, "D": 0.1})
    table["y"], table["count"] = rng.normal(x + effects, 0.3), rng.poisson(20 * np.exp(effects))
    return table, np.roll(np.eye(16), 1, axis=1) + np.roll(np.eye(16), -1, axis=1)


@pytest.mark.parametrize("term", ["bym2(area)", "icar(area)"])
@pytest.mark.parametrize("model", FITS)
def test_a_dropped_row_keeps_its_place_in_an_unlabelled_matrix(model, term):
    table, links = simulated_ring()
    gaps = table.assign(x=table["x"].mask(table.index.isin([2, 9, 12])))
    labelled = pd.DataFrame(links, table["area"], table["area"])
    found, expected = (
        FITS[model](term, gaps, given).fit().get_prediction(table).estimate
        for given in (links, labelled)
    )
    assert len(found) == 16
    assert_allclose(found, expected, rtol=1e-5)


def test_a_row_without_an_area_needs_a_labelled_map():
    table, links = simulated_ring()
    table["area"] = table["area"].mask(table.index == 3)
    with pytest.raises(sae.DataError, match="no area of its own"):
        FITS["fh"]("bym2(area)", table, links).fit()
