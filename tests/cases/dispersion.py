import numpy as np

import saeformula as sae
from tests.cases import Case
from tests.cases.core import rescale_units
from tests.support import unit_table


def unequal_table(m=21, tau1=5.0, seed=0):
    """Simulate `unit_table` with λ = 1 and 1/σ² ~ Gamma(τ1/2, rate τ1/2)."""
    table = unit_table(m, 1.0, seed)
    spread = np.random.default_rng([seed, 1]).gamma(tau1 / 2, 2 / tau1, m) ** -0.5
    regression = 10 + table["x"] - table["z"]
    by_row = spread[table["area"].factorize()[0]]
    return table.assign(y=regression + by_row * (table["y"] - regression))


def rhner(terms, table):
    return sae.rhner(f"y ~ {terms} | area", table)


def hner(terms, table):
    return sae.hner(f"y ~ {terms} | area", table)


CASES = [
    Case("rhner", "unit", unequal_table, rhner, rescale=rescale_units),
    Case("hner", "unit", unequal_table, hner, rescale=rescale_units),
]
