"""The calibration page says what the study found."""

import numpy as np

from benchmarks import calibration, calibration_page
from benchmarks.scenarios import SETTINGS, Scenario
from benchmarks.scenarios.core import area_survey
from tests.support import quiet

pytestmark = quiet


def test_the_summary_names_a_model_whose_intervals_miss():
    def misled(setting, rng):
        res, truth = area_survey(setting, rng)
        return res, truth + 1

    cells = {
        name: calibration.run_cell(Scenario(name, draw, 30), SETTINGS[0], 1, defaults_only=True)[0]
        for name, draw in [("sound", area_survey), ("misled", misled)]
    }
    before = calibration_page.PAGE.read_text("utf-8")
    page = calibration_page.render(before, {"50 areas": cells})
    for finding in ("- Coverage too low: ", "- MSE too far off: "):
        line = next(line for line in page.splitlines() if line.startswith(finding))
        assert "misled at *50 areas*" in line and "sound" not in line
    assert "| sound | 30 |" in page
    assert page.split("## Other methods")[1] == before.split("## Other methods")[1]


def test_the_worst_area_by_chance_is_that_of_a_simulation():
    lowest = np.random.default_rng(0).binomial(200, 0.95, (2000, 50)).min(axis=1)
    assert calibration_page.worst_by_chance(200, 50) == np.median(lowest) / 2
