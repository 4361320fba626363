"""Power estimation under the nested error model, against a search over public fits."""

import numpy as np
import pytest
from scipy import optimize

import saeformula as sae
from saeformula.models.ebp.scaling import nested_residuals
from saeformula.numerics.power import estimate_power
from saeformula.numerics.transforms import BOX_COX, DUAL_POWER
from tests.support import quiet, unit_table


@quiet
@pytest.mark.parametrize("transform, lowest", [(BOX_COX, -2), (DUAL_POWER, 0)])
def test_ml_power_maximises_the_likelihood_of_the_response(transform, lowest):
    table = unit_table()
    responses = np.array([table["y"] ** 2, np.exp(np.exp(table["y"] / 8))])
    ner = sae.ner("y ~ x | area", table)
    units, exog = ner._units, ner.exog
    found = estimate_power(transform, np.log(responses), nested_residuals(units), "ml")
    for y, power in zip(responses, found.power, strict=True):

        def loss(power, y=y):
            model = sae.NestedError(transform.forward(y, power), exog, table["area"])
            return -model.fit("ml").llf - transform.log_jacobian(y, power).sum()

        best = optimize.minimize_scalar(loss, bounds=(lowest, 2), options={"xatol": 1e-6})
        assert power == pytest.approx(best.x, abs=1e-4)
    assert not found.at_limit.any()
