import saeformula as sae
from tests.cases import Case
from tests.cases.core import fh, rescale_areas
from tests.support import area_table


def estimated_variances(terms, table):
    options = {"vardir_df": "n", "vardir_model": "~ log(n)"}
    return sae.fh(f"y ~ {terms} | area", table, vardir="D", **options)


CASES = [
    Case("fh-robust", "area", area_table, fh, "robust", rescale_areas),
    Case("fh-vardir_df", "area", area_table, estimated_variances, None, rescale_areas, 1e-5),
]
