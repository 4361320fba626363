"""Small area estimation with R-style formulas and statsmodels-style results.

The public API is what ``__all__`` lists. Everything else is private and may change.
"""

import importlib as _importlib
import typing as _typing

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
from saeformula.extras import MissingExtraError

if _typing.TYPE_CHECKING:
    from saeformula import datasets, rsae
    from saeformula.area.fay_herriot import FayHerriot, fh
    from saeformula.area.longitudinal import LongitudinalFayHerriot, longitudinal_fh
    from saeformula.area.multivariate import MultivariateFayHerriot, mfh
    from saeformula.area.spatial import SpatialFayHerriot, spatial_fh
    from saeformula.area.spatiotemporal import SpatioTemporalFayHerriot, spatiotemporal_fh
    from saeformula.area.transformed.model import TransformedFayHerriot, transformed_fh
    from saeformula.area.unmatched.model import UnmatchedFayHerriot, unmatched_fh
    from saeformula.counts.conjugate import ConjugateEB, conjugate
    from saeformula.counts.glmm import GeneralizedLinearMixed, glmm
    from saeformula.counts.gweb import GeographicallyWeightedEB, gweb
    from saeformula.inputs.files.table import read_table
    from saeformula.report.comparison import compare
    from saeformula.report.selection import select
    from saeformula.results.prediction import AreaPrediction
    from saeformula.results.results import SAEResults
    from saeformula.survey.direct import direct
    from saeformula.survey.indirect import post_stratified, sample_size_dependent
    from saeformula.unit.box_cox import BoxCoxMixed, boxcox
    from saeformula.unit.empirical_best import EmpiricalBest, ebp
    from saeformula.unit.heteroscedastic import HeteroscedasticNestedError, hner
    from saeformula.unit.linear_mixed import LinearMixed, lmm
    from saeformula.unit.nested_error import NestedError, ner
    from saeformula.unit.random_dispersion import RandomDispersionNestedError, rhner

__version__ = "0.1.0"

__all__ = [
    "AreaPrediction",
    "BoundaryWarning",
    "BoxCoxMixed",
    "ConjugateEB",
    "ConvergenceWarning",
    "DataError",
    "DataWarning",
    "EmpiricalBest",
    "EstimationError",
    "FayHerriot",
    "FormulaError",
    "GeneralizedLinearMixed",
    "GeographicallyWeightedEB",
    "HeteroscedasticNestedError",
    "LinearMixed",
    "LongitudinalFayHerriot",
    "MethodWarning",
    "MissingExtraError",
    "MultivariateFayHerriot",
    "NestedError",
    "NotAvailableError",
    "OptionError",
    "RandomDispersionNestedError",
    "SAEError",
    "SAEResults",
    "SAEWarning",
    "SpatialFayHerriot",
    "SpatioTemporalFayHerriot",
    "TransformedFayHerriot",
    "UnmatchedFayHerriot",
    "boxcox",
    "compare",
    "conjugate",
    "datasets",
    "direct",
    "ebp",
    "fh",
    "glmm",
    "gweb",
    "hner",
    "lmm",
    "longitudinal_fh",
    "mfh",
    "ner",
    "post_stratified",
    "read_table",
    "rhner",
    "rsae",
    "sample_size_dependent",
    "select",
    "spatial_fh",
    "spatiotemporal_fh",
    "transformed_fh",
    "unmatched_fh",
]

# A name's module is loaded on first use, so that a script pays only for the models it fits.
_MODULES = {
    "area.fay_herriot": ["FayHerriot", "fh"],
    "area.longitudinal": ["LongitudinalFayHerriot", "longitudinal_fh"],
    "area.multivariate": ["MultivariateFayHerriot", "mfh"],
    "area.spatial": ["SpatialFayHerriot", "spatial_fh"],
    "area.spatiotemporal": ["SpatioTemporalFayHerriot", "spatiotemporal_fh"],
    "area.transformed.model": ["TransformedFayHerriot", "transformed_fh"],
    "area.unmatched.model": ["UnmatchedFayHerriot", "unmatched_fh"],
    "counts.conjugate": ["ConjugateEB", "conjugate"],
    "counts.glmm": ["GeneralizedLinearMixed", "glmm"],
    "counts.gweb": ["GeographicallyWeightedEB", "gweb"],
    "inputs.files.table": ["read_table"],
    "report.comparison": ["compare"],
    "report.selection": ["select"],
    "results.prediction": ["AreaPrediction"],
    "results.results": ["SAEResults"],
    "survey.direct": ["direct"],
    "survey.indirect": ["post_stratified", "sample_size_dependent"],
    "unit.box_cox": ["BoxCoxMixed", "boxcox"],
    "unit.empirical_best": ["EmpiricalBest", "ebp"],
    "unit.heteroscedastic": ["HeteroscedasticNestedError", "hner"],
    "unit.linear_mixed": ["LinearMixed", "lmm"],
    "unit.nested_error": ["NestedError", "ner"],
    "unit.random_dispersion": ["RandomDispersionNestedError", "rhner"],
}


def __getattr__(name: str) -> _typing.Any:
    if name in ("datasets", "rsae"):
        return _importlib.import_module(f"saeformula.{name}")
    for module, names in _MODULES.items():
        if name in names:
            return getattr(_importlib.import_module(f"saeformula.{module}"), name)
    raise AttributeError(f"module 'saeformula' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
