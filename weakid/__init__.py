"""Instrumental-variable inference that stays valid when identification is weak."""

from weakid import simulate
from weakid.errors import (
    CollinearityWarning,
    ConvergenceWarning,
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
from weakid.models.bounded import BoundedOLS
from weakid.models.bounded_results import BoundedOLSResults
from weakid.models.convert import from_linearmodels
from weakid.models.gel import GEL
from weakid.models.gmm import GMM
from weakid.models.kclass import IV2SLS, LIML, Fuller, KClass
from weakid.models.linear_results import IVResults
from weakid.models.moment_results import MomentResults
from weakid.report.comparison import summary_col
from weakid.report.region import ConfidenceRegion
from weakid.resampling.result import ResamplingTest

__version__ = "0.1.0"

__all__ = [
    "GEL",
    "GMM",
    "IV2SLS",
    "LIML",
    "BoundedOLS",
    "BoundedOLSResults",
    "CollinearityWarning",
    "ConfidenceRegion",
    "ConfidenceSet",
    "ConvergenceWarning",
    "DataError",
    "Diagnostics",
    "FormulaError",
    "Fuller",
    "HypothesisTest",
    "IVResults",
    "InferenceWarning",
    "KClass",
    "MomentResults",
    "NotComputableError",
    "ResamplingTest",
    "SpecificationWarning",
    "WeakIDError",
    "WeakIDWarning",
    "from_linearmodels",
    "simulate",
    "summary_col",
]
