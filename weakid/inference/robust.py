"""Identification-robust tests, p-value curves and confidence sets."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from weakid.core.types import FloatArray
from weakid.errors import InferenceWarning, NotComputableError, WeakIDError, check_alpha, warn
from weakid.inference.answers import ConfidenceSet, HypothesisTest
from weakid.inference.hypotheses import Restrictions, find_parameter, read_hypothesis, read_numbers
from weakid.inference.linear import LinearProblem
from weakid.inference.linear_tester import LinearTester
from weakid.inference.methods import read_method
from weakid.inference.tester import Tester

EMPTY_SET = (
    "An empty set means that no value fits all the moment conditions: it is evidence against the "
    "model, not a precise estimate."
)
UNBOUNDED_SET = (
    "An unbounded set means that the data cannot rule out arbitrarily large values: "
    "identification is too weak at this confidence level."
)


def choose_tester(
    problem: LinearProblem, matrix: FloatArray, method: str, options: Mapping[str, Any]
) -> Tester:
    """Return the test of the combinations `matrix @ params`."""
    projection = problem.projection
    m = projection.n_endogenous
    just_identified = projection.n_instruments == m
    chosen = read_method(
        method, options, problem.covariance, projection.df_reduced_form, just_identified
    )
    problem.require_residuals()
    if len(matrix) != m or matrix[:, :-m].any():
        raise NotComputableError(
            "A robust test must fix all the endogenous coefficients "
            f"({', '.join(problem.targets)}) and no others."
        )
    return LinearTester(problem, chosen, matrix[:, -m:])


def robust_test(
    problem: LinearProblem, hypothesis: Any, method: str, options: Mapping[str, Any]
) -> HypothesisTest:
    null = read_hypothesis(hypothesis, problem.names, problem.targets)
    return run_test(_cautioned(choose_tester(problem, null.matrix, method, options)), null)


def robust_conf_set(
    problem: LinearProblem, param: str | None, alpha: float, method: str, options: Mapping[str, Any]
) -> ConfidenceSet:
    alpha = check_alpha(alpha)
    if param is None and len(problem.targets) > 1:
        raise WeakIDError(f"Name the parameter of the set: one of {', '.join(problem.targets)}.")
    name = problem.targets[0] if param is None else param
    tester = choose_tester(problem, selector([name], problem.names), method, options)
    return run_inversion(_cautioned(tester), name, alpha)


def robust_pvalues(
    problem: LinearProblem,
    values: Any,
    param: str | Sequence[str] | None,
    method: str,
    options: Mapping[str, Any],
) -> FloatArray:
    named = list(param) if isinstance(param, list | tuple) else [param]
    matrix = selector(problem.targets if param is None else named, problem.names)
    points, p = read_numbers(values, "values"), len(matrix)
    if p > 1 and points.shape[-1:] != (p,):
        raise WeakIDError(
            f"values has shape {points.shape}, but its last axis needs one entry for each of the "
            f"{p} parameters tested."
        )
    if p > 1 and not np.isfinite(points).all():
        raise WeakIDError("values must be finite when several parameters are tested.")
    tester = _cautioned(choose_tester(problem, matrix, method, options))
    is_column = points.ndim == 2 and points.shape[1] == 1
    shape = points.shape[:-1] if p > 1 or is_column else points.shape
    return (
        tester.at(points.reshape(-1, p)).pvalue.reshape(shape) if points.size else np.empty(shape)
    )


def selector(chosen: Sequence[Any], names: Sequence[str]) -> FloatArray:
    """Return the matrix that picks the `chosen` parameters."""
    positions = [find_parameter(name, names) for name in chosen]
    if not positions or len(set(positions)) < len(positions):
        raise WeakIDError(f"Name each parameter once, not {list(chosen)}.")
    return (np.array(positions)[:, None] == np.arange(len(names))).astype(float)


def run_test(tester: Tester, null: Restrictions) -> HypothesisTest:
    outcome = tester.at(null.values[None])
    df, df_denominator = int(outcome.df[0]), int(outcome.df_denominator[0])
    violation = (tester.violation,) if outcome.violated[0] else ()
    return HypothesisTest(
        name=tester.name,
        null=str(null),
        statistic=float(outcome.statistic[0]),
        pvalue=float(outcome.pvalue[0]),
        df=(df, df_denominator) if df_denominator else df,
        distribution=tester.distribution,
        covariance=tester.covariance,
        notes=(*violation, *tester.notes, *tester.cautions),
    )


def run_inversion(tester: Tester, param: str, alpha: float) -> ConfidenceSet:
    intervals = tuple(tester.invert(alpha))
    meaning = (EMPTY_SET,) if not intervals else (UNBOUNDED_SET,) * bool(np.isinf(intervals).any())
    notes = (*meaning, *tester.notes, *tester.cautions)
    return ConfidenceSet(intervals, alpha, tester.name, param, tester.covariance, notes)


def _cautioned(tester: Tester) -> Tester:
    for caution in tester.cautions:
        warn(caution, InferenceWarning)
    return tester
