"""Small area estimation with R-style formulas and statsmodels-style results.

The public API is what ``__all__`` lists. Everything else is private and may change.
"""

from saeformula import datasets
from saeformula.area.fay_herriot import FayHerriot, fh
from saeformula.errors import (
    BoundaryWarning,
    ConvergenceWarning,
    DataError,
    DataWarning,
    EstimationError,
    FormulaError,
    MethodWarning,
    NotAvailableError,
    OptionError,
    SAEError,
    SAEWarning,
)
from saeformula.results.prediction import AreaPrediction
from saeformula.results.results import SAEResults
from saeformula.unit.nested_error import NestedError, ner

__version__ = "0.1.0"

__all__ = [
    "AreaPrediction",
    "BoundaryWarning",
    "ConvergenceWarning",
    "DataError",
    "DataWarning",
    "EstimationError",
    "FayHerriot",
    "FormulaError",
    "MethodWarning",
    "NestedError",
    "NotAvailableError",
    "OptionError",
    "SAEError",
    "SAEResults",
    "SAEWarning",
    "datasets",
    "fh",
    "ner",
]
