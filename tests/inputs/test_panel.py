"""The order and the spacing of periods."""

import datetime

import numpy as np
import pandas as pd
import pytest

import saeformula as sae
from saeformula.inputs.panel import read_panel, warn_of_uneven_steps
from saeformula.inputs.reading import sample_from_formula


def panel_of(times):
    table = pd.DataFrame({"t": times, "area": "a", "y": 1.0})[::-1]
    return read_panel(sample_from_formula("y ~ 1 | area", table, level="panel", keys={"time": "t"}))


@pytest.mark.parametrize(
    ("times", "steps"),
    [
        ([2010, 2015, 2025], [0, 1, 3]),
        ([2000.0, 2000.25, 2001.0], [0, 1, 4]),
        (["wave 8", "wave 9", "wave 10"], [0, 1, 2]),
        (["2019-9", "2019-10", "2019-11"], [0, 1, 2]),
        (["2019Q3", "2019Q4", "2020Q1"], [0, 1, 2]),
        (["2019Q3", "2019Q4", "2020Q2"], [0, 1, 3]),
        (["2019-11", "2019-12", "2020-02"], [0, 1, 3]),
        (["2019-12-31", "2020-03-31", "2020-09-30"], [0, 1, 3]),
        (["2018/19", "2019/20", "2021/22"], [0, 1, 3]),
        (pd.period_range("2019Q3", periods=3, freq="Q"), [0, 1, 2]),
        (pd.to_datetime(["2020-01-31", "2020-02-29", "2020-04-30"]), [0, 1, 3]),
        (pd.date_range("2020-03-22", periods=3, freq="W", tz="Europe/Paris"), [0, 1, 2]),
        ([datetime.date(year, 7, 1) for year in (2019, 2020, 2021)], [0, 1, 2]),
        (pd.Categorical(["May", "June", "Aug"], ["May", "June", "July", "Aug"], True), [0, 1, 3]),
        (pd.Categorical([9, 10, 11], [11, 9, 10]), [0, 1, 2]),
    ],
)
def test_periods_are_ordered_and_spaced(times, steps):
    panel = panel_of(times)
    assert list(panel.periods) == list(times) and list(panel.steps) == steps
    assert list(panel.index.get_level_values("t")) == list(times)[::-1]
    assert panel.grid(np.array([3, 2, 1])).tolist() == [[1, 2, 3]]


@pytest.mark.parametrize(
    ("times", "message"),
    [
        (["May", "June", "July"], "cannot be told from their text"),
        (["Q4 2019", "Q1 2020"], "cannot be told from their text"),
        ([0.0, 0.3, 1.0], "not multiples of one step"),
        (["1", "01", "2"], "seem to be one period"),
        ([1, 2, 2], "more than once"),
    ],
)
def test_unclear_periods_are_refused(times, message):
    with pytest.raises(sae.DataError, match=message):
        panel_of(times)


def test_codes_that_jump_at_new_year_are_reported():
    with pytest.warns(sae.DataWarning, match="89 steps between 201912, 202001"):
        warn_of_uneven_steps(panel_of([201911, 201912, 202001]))
