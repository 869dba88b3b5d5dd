"""Instrumental-variable inference that stays valid when identification is weak."""

from weakid.errors import (
    CollinearityWarning,
    DataError,
    FormulaError,
    InferenceWarning,
    NotComputableError,
    SpecificationWarning,
    WeakIDError,
    WeakIDWarning,
)
from weakid.inference.answers import ConfidenceSet, HypothesisTest
from weakid.inference.diagnostics import Diagnostics
from weakid.models.kclass import IV2SLS, LIML, Fuller, KClass
from weakid.models.linear_results import IVResults

__version__ = "0.1.0"

__all__ = [
    "IV2SLS",
    "LIML",
    "CollinearityWarning",
    "ConfidenceSet",
    "DataError",
    "Diagnostics",
    "FormulaError",
    "Fuller",
    "HypothesisTest",
    "IVResults",
    "InferenceWarning",
    "KClass",
    "NotComputableError",
    "SpecificationWarning",
    "WeakIDError",
    "WeakIDWarning",
]
