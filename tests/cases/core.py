import saeformula as sae
from tests.cases import Case
from tests.support import area_table, unit_table


def rescale_areas(table, factor):
    return table.assign(y=factor * table["y"], D=factor**2 * table["D"])


def rescale_units(table, factor):
    return table.assign(y=factor * table["y"])


def fh(terms, table):
    return sae.fh(f"y ~ {terms} | area", table, vardir="D")


def ner(terms, table):
    return sae.ner(f"y ~ {terms} | area", table)


def weighted_ner(terms, table):
    return sae.ner(f"y ~ {terms} | area", table, weights="w")


CASES = [
    *(
        Case(f"fh-{method}", "area", area_table, fh, method, rescale_areas)
        for method in ("reml", "tr", "ml-yl", "obp", "hb")
    ),
    *(
        Case(f"ner-{method}", "unit", unit_table, ner, method, rescale_units)
        for method in ("reml", "henderson", "hb")
    ),
    Case("ner-weighted", "unit", unit_table, weighted_ner, rescale=rescale_units),
]
