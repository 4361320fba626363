import numpy as np

import saeformula as sae
from tests.cases import Case
from tests.cases.core import rescale_areas
from tests.support import area_table


def positive_table():
    """Return direct estimates near 20, with coefficients of variation from 0.13 to 0.33."""
    table = area_table()
    y = 20 * np.exp((table["y"] - 10) / 3)
    return table.assign(y=y, D=table["D"] * y**2 / 9)


def share_table():
    table = area_table()
    y = 1 / (1 + np.exp(1 - (table["y"] - 10) / 2))
    return table.assign(y=y, D=table["D"] * (y * (1 - y)) ** 2 / 4)


def transformed(transform):
    def build(terms, table):
        return sae.transformed_fh(f"y ~ {terms} | area", table, vardir="D", transform=transform)

    return build


def unmatched(link):
    def build(terms, table):
        return sae.unmatched_fh(f"y ~ {terms} | area", table, vardir="D", link=link)

    return build


CASES = [
    Case("transformed_fh-log", "area", positive_table, transformed("log"), rescale=rescale_areas),
    Case("transformed_fh-arcsin", "area", share_table, transformed("arcsin"), "ml"),
    Case("transformed_fh-dual", "area", positive_table, transformed("dual"), rtol=1e-5),
    Case("unmatched_fh-ee", "area", positive_table, unmatched("log"), rescale=rescale_areas),
    Case("unmatched_fh-logit", "area", share_table, unmatched("logit"), rtol=1e-6),
]
