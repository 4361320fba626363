"""One small example of every model, for the tests that run over all of them.

Each module of this package lists its own ``CASES``.
"""

import importlib
import pkgutil
from collections.abc import Callable
from dataclasses import dataclass

import pytest


@dataclass(frozen=True)
class Case:
    """How to make a table, and a model from it.

    ``table()`` has the columns ``area`` (text), ``x`` and ``y``, and a default index.
    ``build(terms, table)`` returns the model of ``y ~ terms | area``. It must survive shuffled
    rows and renamed areas, so it derives neighbours and the like from columns of the table.
    ``rescale(table, factor)`` changes the response's units, if the model has any.
    """

    name: str
    level: str
    table: Callable
    build: Callable
    method: str | None = None
    rescale: Callable | None = None
    rtol: float = 1e-7

    def fit(self, table=None, terms="x"):
        model = self.build(terms, self.table() if table is None else table)
        return model.fit(self.method) if self.method else model.fit()

    def population(self, table):
        """Return arguments for ``get_prediction`` that describe ``table``."""
        return {"census" if self.level == "unit" else "means": table}


def all_cases():
    modules = (f"{__name__}.{module.name}" for module in pkgutil.iter_modules(__path__))
    return [case for name in modules for case in importlib.import_module(name).CASES]


def every_model(test):
    """Run ``test(case)`` for every case."""
    return pytest.mark.parametrize("case", all_cases(), ids=lambda case: case.name)(test)
