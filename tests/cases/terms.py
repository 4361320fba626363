"""Several random terms. Derivatives by differences limit how closely two fits agree."""

import numpy as np

import saeformula as sae
from tests.cases import Case
from tests.cases.core import rescale_areas, rescale_units
from tests.dense_terms import simulated_clusters, simulated_map


def clusters():
    return simulated_clusters().dropna().drop(columns="truth").reset_index(drop=True)


def answers():
    return clusters().assign(y=lambda table: table["hit"])


def mapped():
    table = simulated_map(side=6)[0].dropna().reset_index(drop=True)
    return table.assign(place=np.arange(len(table)))


def chain(table):
    names = np.asarray(table["area"])[np.argsort(np.asarray(table["place"]))]
    return np.column_stack([names[1:], names[:-1]])


def nested(terms, table):
    return sae.ner(f"y ~ {terms} + s(z, k=6) + (1 | kind) | area/cluster", table, variance="~ z")


def sloped(terms, table):
    return sae.lmm(f"y ~ {terms} + (1 + x | area) + (1 | kind)", table)


def bym2(terms, table):
    return sae.fh(
        f"y ~ {terms} + (1 | region) + bym2(area)", table, vardir="D", neighbors=chain(table)
    )


def transformed(terms, table):
    return sae.transformed_fh(f"y ~ {terms} + (1 | region) | area", table, vardir="D")


def binomial(terms, table):
    return sae.glmm(f"y ~ {terms} | area/cluster", table, family="binomial", weights="w")


CASES = [
    Case("ner-terms", "unit", clusters, nested, rescale=rescale_units, rtol=1e-4),
    Case("lmm-terms", "unit", clusters, sloped, "ml", rescale_units, 1e-4),
    Case("fh-bym2", "area", mapped, bym2, rescale=rescale_areas, rtol=1e-4),
    Case("fh-bym2-hb", "area", mapped, bym2, "hb", rescale_areas, 1e-4),
    Case("transformed_fh-terms", "area", mapped, transformed, rescale=rescale_areas, rtol=1e-4),
    Case("glmm-terms", "unit", answers, binomial, rtol=1e-3),
]
