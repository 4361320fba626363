import numpy as np

import saeformula as sae
from tests.cases import Case
from tests.cases.core import rescale_units
from tests.support import unit_table


def slope_table(m=20, seed=0, slope_sd=0.8):
    """Simulate `unit_table`, with a slope of x that varies by area."""
    table = unit_table(m, seed=seed)
    area = table["area"].factorize()[0]
    slopes = slope_sd * np.random.default_rng([seed, 1]).normal(size=m)
    return table.assign(y=table["y"] + slopes[area] * table["x"])


def skewed_table(m=20, seed=0):
    """Simulate `slope_table` on the scale of a cube root."""
    table = slope_table(m, seed)
    return table.assign(y=table["y"] ** 3)


def left_skewed_table():
    """Simulate `unit_table` on the scale of a square."""
    table = unit_table()
    return table.assign(y=np.sqrt(table["y"] - 4))


def lmm(terms, table):
    return sae.lmm(f"y ~ {terms} + (1 + x | area)", table)


def boxcox(terms, table):
    return sae.boxcox(f"y ~ {terms} | area", table)


def boxcox_slopes(terms, table):
    return sae.boxcox(f"y ~ {terms} + (1 + x | area)", table, power="ml")


CASES = [
    Case("lmm", "unit", slope_table, lmm, rescale=rescale_units),
    Case("boxcox", "unit", left_skewed_table, boxcox, rescale=rescale_units),
    Case("boxcox-slopes", "unit", skewed_table, boxcox_slopes, "ml", rescale_units),
]
