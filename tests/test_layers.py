"""Imports follow the flow of the data, and nothing heavy loads before it is needed."""

import ast
import subprocess
import sys
from pathlib import Path

import pytest

import saeformula as sae

PACKAGE = Path(sae.__file__).parent
# A module may import from its own package and from earlier layers.
LAYERS = [
    {"errors", "progress"},
    {"extras", "numerics", "datasets"},
    {"inputs", "uncertainty"},
    {"model", "survey"},
    {"results"},
    {"oneway"},
    {"blockwise", "sar"},
    {"area", "unit", "counts"},
    {"report", "rsae"},
]
RANK = {name: rank for rank, layer in enumerate(LAYERS) for name in layer}
# `plot`, `diagnostics` and `to_excel` are members of the results, so these reach forward on call.
DOORS_TO_REPORT = {"results/reporting.py", "blockwise/joint.py"}


def imports():
    """Yield each source file's path in the package, and every dotted name that it imports."""
    for path in sorted(PACKAGE.rglob("*.py")):
        name = path.relative_to(PACKAGE).as_posix()
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import):
                yield from ((name, alias.name.split(".")) for alias in node.names)
            elif isinstance(node, ast.ImportFrom):
                yield from ((name, [*node.module.split("."), one.name]) for one in node.names)


def test_imports_flow_one_way():
    backwards = set()
    for file, (top, *rest) in imports():
        own = file.split("/")[0].removesuffix(".py")
        inner = top == "saeformula" and own not in ("__init__", rest[0])
        if inner and RANK[rest[0]] >= RANK[own]:
            backwards.add((file, rest[0]))
    assert backwards == {(file, "report") for file in DOORS_TO_REPORT}


def test_no_module_imports_the_private_name_of_another():
    private = [
        (file, dotted)
        for file, dotted in imports()
        if dotted[0] == "saeformula" and dotted[-1].startswith("_")
    ]
    assert private == []


def test_formulaic_stays_in_the_inputs_and_pandas_out_of_the_numerics():
    def users(library):
        return {file.split("/")[0] for file, dotted in imports() if dotted[0] == library}

    assert users("formulaic") == {"inputs"}
    assert not users("pandas") & {"numerics", "uncertainty"}


@pytest.mark.parametrize("code", ["pass", "[getattr(sae, name) for name in sae.__all__]"])
def test_importing_loads_no_extra(code):
    script = f"import sys, saeformula as sae; {code}; print(*sys.modules)"
    run = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True)
    heavy = {"matplotlib", "geopandas", "openpyxl", "pyreadstat", "rdata", "dask", "statsmodels"}
    assert not heavy & set(run.stdout.split())
