import runpy

import pandas as pd
import pytest

import saeformula as sae
from tests.support import ROOT


def test_every_data_set_loads_and_is_documented():
    documentation = (ROOT / "data" / "README.md").read_text(encoding="utf-8")
    assert len(sae.datasets.names()) == 18
    for name in sae.datasets.names():
        assert len(sae.datasets.load(name)) > 10 and f"`{name}`" in documentation
    with pytest.raises(sae.OptionError, match="milk"):
        sae.datasets.load("mlik")


def test_land_price_is_what_its_generator_draws():
    plots = sae.datasets.load("land_price")
    simulate = runpy.run_path(str(ROOT / "data" / "make_land_price.py"))["simulate"]
    pd.testing.assert_frame_equal(plots, simulate())
    sizes = plots.groupby("station").size()
    assert plots.attrs["simulated"] and (len(sizes), sizes.min(), sizes.max()) == (52, 1, 11)
    assert sae.ner("log_price ~ FAR + time + dist | station", plots).fit().converged


def test_the_example_beats_the_direct_estimates(capsys):
    runpy.run_path(str(ROOT / "examples" / "california.py"))
    printed = capsys.readouterr().out
    assert "direct    73.3" in printed and "model     18.0" in printed
