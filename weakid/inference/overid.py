"""Tests of the overidentifying restrictions."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from weakid.core.laws import chi2_sf
from weakid.core.linalg import gram
from weakid.core.overid import (
    HOMOSKEDASTIC_TESTS,
    hansen_j,
    homoskedastic_statistic,
    kleibergen_paap,
)
from weakid.core.types import FloatArray, IntArray
from weakid.errors import InferenceWarning, NotComputableError, WeakIDError, choose, warn
from weakid.inference.answers import HypothesisTest
from weakid.inference.estimation import Effort, estimate_gel, estimate_gmm
from weakid.inference.gel_methods import pooling_label, read_pooling
from weakid.inference.linear import SCORE_VARIANCE, LinearProblem
from weakid.inference.moment import Problem

NAMES = {
    "sargan": "Sargan",
    "basmann": "Basmann",
    "lr": "Anderson-Rubin LR",
    "lr-linear": "Linearized LR",
    "fuller-lr": "Fuller LR",
    "j": "Hansen J",
    "sargan-liml": "Kleibergen-Paap J",
    "kp": "Kleibergen-Paap J",
    "gel-lr": "GEL LR",
    "gel-lm": "GEL LM",
    "gel-j": "GEL J",
}
NULL = "the overidentifying restrictions hold"
_NOT_CONVERGED = "The estimate did not converge, so this statistic may be too large."


def read_overid_method(problem: Problem, method: str, own_method: str, *extra: str) -> str:
    """Settle "auto": the estimator's `own_method`, unless that ignores the covariance or many controls."""
    if isinstance(method, str) and method.casefold() == "robust-score" and not extra:
        raise WeakIDError(
            "The robust score statistic is not chi-square at 2SLS residuals, so it has only a "
            "bootstrap p-value: bootstrap('overid', 'robust-score'). 'j' and 'kp' are chi-square."
        )
    key = choose(
        "method", method, ("auto", *(name for name in NAMES if name != "sargan-liml"), *extra)
    )
    if key == "auto":
        key = (
            "j"
            if problem.covariance.is_robust and own_method in HOMOSKEDASTIC_TESTS
            else own_method
        )
        if isinstance(problem, LinearProblem) and problem.crowding > 1:
            key = {"sargan": "basmann", "lr": "lr-linear", "fuller-lr": "lr-linear"}.get(key, key)
    require_overidentified(problem.n_moments, len(problem.targets))
    if isinstance(problem, LinearProblem):
        problem.require_residuals()
    elif key != "j" and not key.startswith("gel-"):
        raise NotComputableError(f"method={key!r} is for linear models. Use 'j' or 'gel-lr'.")
    return key


def overid_test(
    problem: Problem, method: str, own_method: str, details: Mapping[str, Any]
) -> HypothesisTest:
    """Run a test, or report it from the `details` of a fit that yields it."""
    key = read_overid_method(problem, method, own_method)
    test = _run(problem, key, details)
    has_factor = key in ("basmann", "lr-linear")
    return (
        with_crowding(problem, test)
        if isinstance(problem, LinearProblem) and not has_factor
        else test
    )


def with_crowding(problem: LinearProblem, test: HypothesisTest) -> HypothesisTest:
    """Warn if many controls inflate a chi-square statistic, and give the p-value without that."""
    assert isinstance(test.df, int)
    pvalue = float(chi2_sf(np.array(test.statistic / problem.crowding), test.df))
    notes = problem.crowding_notes(
        f"Divided by that, the {test.name} test has p-value {pvalue:.4f}."
    )
    for note in notes:
        warn(note, InferenceWarning)
    return replace(test, notes=(*test.notes, *notes))


def _run(problem: Problem, key: str, details: Mapping[str, Any]) -> HypothesisTest:
    if (
        key in details.get("overid", {})
        or key.startswith("gel-")
        or not isinstance(problem, LinearProblem)
    ):
        return _of_fit(problem, key, details)
    projection, covariance = problem.projection, problem.covariance
    if key not in HOMOSKEDASTIC_TESTS:
        variance = problem.variance(SCORE_VARIANCE)
        if key == "j":
            statistic, rank = hansen_j(projection.sums, variance.matrix)
        else:
            statistic, rank = kleibergen_paap(
                projection.sums, projection.residual_gram, variance.matrix
            )
        return chi2_test(NAMES[key], NULL, statistic, rank, covariance.label, variance.notes)
    statistic = homoskedastic_statistic(
        key,
        gram(projection.sums),
        projection.residual_gram,
        projection.nobs,
        projection.df_reduced_form,
    )
    note = (
        f"This test assumes homoskedastic, independent errors and ignores the fit's "
        f"{covariance.kind} covariance. method='j' follows it."
    )
    df = projection.n_instruments - projection.n_endogenous
    return chi2_test(NAMES[key], NULL, statistic, df, "nonrobust", (note,) * covariance.is_robust)


def _of_fit(problem: Problem, key: str, details: Mapping[str, Any]) -> HypothesisTest:
    """A test that the fit does not yield comes from two-step GMM or from EL."""
    label = details.get("label", problem.covariance.label)
    if key not in details.get("overid", {}) and key == "j":
        details, label = (
            estimate_gmm(problem, "two-step", Effort()).details,
            problem.covariance.label,
        )
    elif key not in details.get("overid", {}):
        if isinstance(problem, LinearProblem):
            problem.require_rows("A GEL test")
        pooling = read_pooling(problem)
        details = estimate_gel(problem, "el", pooling, Effort()).details
        label = pooling_label(pooling, problem.covariance)
    statistic, df = details["overid"][key]
    require_overidentified(df, 0)
    notes = (_NOT_CONVERGED,) * (not details["converged"])
    return chi2_test(NAMES[key], NULL, np.array(statistic), df, label, notes)


def require_overidentified(n_moments: int, n_params: int) -> int:
    """Return the number of overidentifying restrictions, or refuse if there are none."""
    if n_moments <= n_params:
        raise NotComputableError(
            "The model is just identified, so it has no overidentifying restrictions to test. "
            "That takes more instruments or independent moments than parameters."
        )
    return n_moments - n_params


def chi2_test(
    name: str,
    null: str,
    statistic: FloatArray,
    df: IntArray | int,
    covariance: str,
    notes: tuple[str, ...] = (),
) -> HypothesisTest:
    pvalue = float(chi2_sf(statistic, df))
    return HypothesisTest(name, null, float(statistic), pvalue, int(df), "chi2", covariance, notes)
