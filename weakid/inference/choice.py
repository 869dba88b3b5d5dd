"""From a method's name, its options and a hypothesis, to the test that answers it."""

from __future__ import annotations

import numbers
from collections.abc import Mapping
from typing import Any

import numpy as np

from weakid.core.gel import GEL_TESTS, RHOS
from weakid.core.types import FloatArray
from weakid.errors import NotComputableError, WeakIDError, check_options, choose
from weakid.inference.gel_methods import FOLLOW_FIT, GelMethod, read_pooling
from weakid.inference.linear import VARIANCES, LinearProblem, require_clusters
from weakid.inference.linear_subvector import SubvectorTester, with_controls_tested
from weakid.inference.linear_tester import LinearGelTester, LinearTester
from weakid.inference.methods import Method
from weakid.inference.moment import Problem, as_moments
from weakid.inference.moment_tester import MomentTester
from weakid.inference.tester import Tester

METHODS = ("auto", "ar", "k", "clr", *GEL_TESTS)
ALIASES = {"sr-ar": "ar", "lm": "k", "cqlr": "clr", "sr-cqlr": "clr"}

_OPTIONS = ("variance", "nuisance", "eps", "standardize", "orthogonalize")
_GEL_OPTIONS = ("rho", "bandwidth", "normalization", "nuisance")


def choose_tester(
    problem: Problem, matrix: FloatArray, method: str, options: Mapping[str, Any]
) -> Tester:
    """Return the test of the combinations `matrix @ params`."""
    if isinstance(problem, LinearProblem):
        problem, matrix = with_controls_tested(problem, matrix)
    chosen = read_method(problem, method, options, len(matrix) < len(problem.targets))
    if isinstance(problem, LinearProblem):
        problem.require_residuals()
        tester = _linear_tester(problem, chosen, matrix)
    else:
        require_clusters(problem.covariance, problem.n_moments, "moments")
        tester = MomentTester(problem, chosen, matrix)
    if isinstance(chosen, GelMethod):
        tester.cautions += chosen.cautions_for(problem)
    return tester


def _linear_tester(
    problem: LinearProblem, chosen: Method | GelMethod, matrix: FloatArray
) -> Tester:
    if isinstance(chosen, GelMethod) and chosen.nuisance:
        require_clusters(problem.covariance, problem.n_moments, "instruments")
        return MomentTester(as_moments(problem), chosen, matrix)
    if isinstance(chosen, GelMethod):
        return LinearGelTester(problem, chosen, matrix)
    return (SubvectorTester if chosen.nuisance else LinearTester)(problem, chosen, matrix)


def read_method(
    problem: Problem, method: str, options: Mapping[str, Any], has_nuisance: bool
) -> Method | GelMethod:
    """Check a method's name and options, and settle "auto" and the nuisance assumption."""
    if isinstance(method, str) and method.casefold() == "tf":
        raise WeakIDError("method='tf' gives confidence sets only: use robust_conf_set.")
    key, covariance = choose("method", method, METHODS, ALIASES), problem.covariance
    asked = options.get("nuisance")
    asked = None if asked is None else choose("nuisance", asked, ("weak", "strong"))
    just_identified = problem.n_moments <= len(problem.targets)
    if key == "auto":
        projects = has_nuisance and covariance.is_robust and asked != "strong"
        key = "ar" if just_identified or projects else "clr"
    nuisance = _settle_nuisance(key, asked, covariance.is_robust) if has_nuisance else None
    check_options(f"method={key!r}", options, _GEL_OPTIONS if key in GEL_TESTS else _OPTIONS)
    if key in GEL_TESTS:
        if isinstance(problem, LinearProblem):
            problem.require_rows("A GEL test")
        bandwidth = options.get("bandwidth", FOLLOW_FIT)
        pooling = read_pooling(problem, bandwidth, options.get("normalization", "exact"))
        return GelMethod(
            key, covariance, choose("rho", options.get("rho", "el"), RHOS), pooling, nuisance
        )

    is_linear = isinstance(problem, LinearProblem)
    british = {"centred": "centered", "uncentred": "uncentered"}
    variance = options.get("variance", "centered")
    variance = choose("variance", variance, VARIANCES if is_linear else VARIANCES[:2], british)
    eps, standardize = options.get("eps", 0.01), options.get("standardize", True)
    if not isinstance(eps, numbers.Real) or not 0 <= float(eps) <= 1:
        raise WeakIDError(f"eps={eps!r} is not valid. Give a number from 0 to 1; 0.01 is advised.")
    orthogonalize = options.get("orthogonalize", False)
    if not all(isinstance(flag, bool | np.bool_) for flag in (standardize, orthogonalize)):
        raise WeakIDError("standardize and orthogonalize must be True or False.")
    if orthogonalize and (not covariance.is_robust or covariance.may_be_indefinite):
        raise NotComputableError(
            "orthogonalize needs a robust covariance with independent rows or clusters."
        )
    df_resid = problem.df_resid + len(problem.targets) - problem.n_moments
    settled = variance, float(eps), bool(standardize), nuisance, bool(orthogonalize)
    return Method(key, covariance, df_resid, just_identified, *settled)


def _settle_nuisance(key: str, asked: str | None, is_robust: bool) -> str:
    has_weak_version = key in ("ar", "gelr") or (key == "clr" and not is_robust)
    if asked == "weak" and not has_weak_version:
        raise NotComputableError(
            f"method={key!r} has no version that lets the other parameters be weakly identified "
            "under this covariance. Use method='ar', or nuisance='strong' if they are not."
        )
    return asked or ("weak" if has_weak_version else "strong")
