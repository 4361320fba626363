import numpy as np

import saeformula as sae
from tests.cases import Case
from tests.support import unit_table


def income_table():
    """Simulate log-normal incomes, about a quarter of them below 60% of the median."""
    table = unit_table()
    return table.assign(y=np.exp(0.4 * table["y"]))


def rescale(table, factor):
    return table.assign(y=factor * table["y"])


def log_normal(terms, table):
    return sae.ebp(f"y ~ {terms} | area", table)


def weighted_box_cox(terms, table):
    return sae.ebp(f"y ~ {terms} | area", table, transform="boxcox", power=0.2, weights="w")


def empirical_ranks(terms, table):
    return sae.ebp(f"y ~ {terms} | area", table, transform="rank", errors="empirical", weights="w")


def log_shift(terms, table):
    return sae.ebp(f"y ~ {terms} | area", table, shift="skewness")


CASES = [
    Case("ebp-log", "unit", income_table, log_normal, rescale=rescale),
    Case("ebp-boxcox-weighted", "unit", income_table, weighted_box_cox, "ml", rescale),
    Case("ebp-empirical", "unit", income_table, empirical_ranks, "henderson", rescale),
    Case("ebp-shift", "unit", income_table, log_shift, rescale=rescale, rtol=1e-6),
]
