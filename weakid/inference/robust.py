"""Identification-robust tests, p-value curves and confidence sets."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from weakid.core.statistics.strength import first_stage_rank
from weakid.core.types import FloatArray
from weakid.errors import (
    InferenceWarning,
    NotComputableError,
    WeakIDError,
    check_alpha,
    warn,
    warn_each,
)
from weakid.inference.answers import ConfidenceSet, HypothesisTest
from weakid.inference.registry import RobustTest, choose_tester
from weakid.inference.testers.tester import ASSUMPTIONS, Inversion, Outcome, Tester, distinct
from weakid.problems.hypotheses import (
    Restrictions,
    combinations,
    read_hypothesis,
    read_numbers,
    respelt,
)
from weakid.problems.linear import LinearProblem
from weakid.problems.problem import Problem

EMPTY_SET = (
    "An empty set means that no value fits all the moment conditions: it is evidence against the "
    "model, not a precise estimate."
)
UNBOUNDED_SET = (
    "An unbounded set means that the data cannot rule out arbitrarily large values: "
    "identification is too weak at this confidence level."
)
# An unbounded set is not blamed on a first stage that is significant at this multiple of alpha.
_FIRST_STAGE_LEVEL = 0.1
# Staiger and Stock's rule of thumb, by which readers take a first stage for strong.
_STRONG_F = 10
_NOTHING_FOUND = (
    "No value in the range searched is accepted. If that range holds the estimate, this is evidence "
    "against the model."
)
_EDGE = (
    "A starred end is not one that the test gives. The set reaches the parameter's bound there, the "
    "end of the moments' domain, or the edge of the search."
)
_DOMINATED = (
    "At this value the model's curvature lets one row make up the moments, and the statistic is then "
    "small whatever the data say. Such values are ruled out, with a p-value of zero."
)


def robust_test(
    problem: Problem, hypothesis: Any, method: str, options: Mapping[str, Any]
) -> HypothesisTest:
    null = read_hypothesis(hypothesis, problem.names, problem.targets)
    return run_test(choose_tester(problem, null.matrix, method, options), null)


def robust_conf_set(
    problem: Problem, param: str | None, alpha: float, method: str, options: Mapping[str, Any]
) -> ConfidenceSet:
    alpha = check_alpha(alpha)
    name = only_target(problem, param)
    options = dict(options)
    span = options.pop("search", None)
    tester = choose_tester(problem, combinations([name], problem.names), method, options)
    if span is None:
        return run_inversion(tester, tester.invert(alpha), name, alpha)
    found = tester.search(alpha, read_numbers(span, "search"))
    return run_inversion(tester, found, name, alpha)


def run_inversion(tester: Tester, found: Inversion, param: str, alpha: float) -> ConfidenceSet:
    test = tester.test
    notes = remarks(tester, found)
    found = with_cause(found, tester.problem, test, alpha)
    plain = as_set(found, alpha, test.name, param, test.label)
    return replace(plain, notes=distinct(plain.notes, notes), nuisance=test.nuisance)


def with_cause(found: Inversion, problem: Problem, test: RobustTest, alpha: float) -> Inversion:
    """Explain a linear model's unbounded set, unless the first stage is weak by any test."""
    is_unexplained = np.isinf(found.intervals).any() and not (found.cause or found.search)
    if not is_unexplained or not isinstance(problem, LinearProblem):
        return found
    if problem.unbounded_advice:
        return replace(found, cause=f"{UNBOUNDED_SET} {problem.unbounded_advice}")
    cause = test.unbounded_cause()
    if not cause:
        return found
    try:
        wald, df = first_stage_rank(problem.projection, problem.variance("reduced-form").matrix)
    except NotComputableError:
        return found

    if not wald > special.chdtri(df, _FIRST_STAGE_LEVEL * alpha):
        return found
    f = wald / problem.n_moments
    name = "F" if len(problem.targets) == 1 else "Kleibergen-Paap F"
    verdict = "looks strong" if f > _STRONG_F else "is significant"
    strong = f"the first stage {verdict} ({name} = {f:.1f})"
    return replace(found, cause=f"The set is unbounded although {strong}: {cause}.")


def only_target(problem: Problem, param: str | None) -> str:
    if param is None and len(problem.targets) > 1:
        raise WeakIDError(f"Name the parameter: one of {', '.join(problem.targets)}.")
    return problem.targets[0] if param is None else param


def read_tested(problem: Problem, param: Any) -> tuple[list[str], FloatArray]:
    """Return the names and weights of one or several combinations; by default, of all the targets."""
    if param is None:
        param = list(problem.targets)
    named = list(param) if isinstance(param, list | tuple) else [param]
    matrix = combinations(named, problem.names)
    return [respelt(name, problem.names) for name in named], matrix


def read_points(values: Any, tested: list[str], what: str) -> FloatArray:
    """Return numbers whose last axis runs over several `tested` parameters, matched by any labels."""
    if len(tested) == 1:
        return read_numbers(values, what)
    labels = values.columns if isinstance(values, pd.DataFrame) else getattr(values, "index", None)
    if isinstance(labels, pd.Index) and labels.inferred_type == "string":
        if set(labels) != set(tested):
            raise WeakIDError(
                f"{what} is labelled {list(labels)}, but the parameters are {tested}."
            )
        values = values[tested]
    points = read_numbers(values, what)
    if points.shape[-1:] != (len(tested),):
        raise WeakIDError(
            f"{what} has shape {points.shape}, but its last axis needs one entry for each of the "
            f"{len(tested)} parameters tested. For one of them, give its name as param."
        )
    return points


def robust_pvalues(
    problem: Problem,
    values: Any,
    param: str | Sequence[str] | None,
    method: str,
    options: Mapping[str, Any],
) -> FloatArray:
    tested, matrix = read_tested(problem, param)
    points = read_points(values, tested, "values")
    p = len(matrix)
    if p > 1 and not np.isfinite(points).all():
        raise WeakIDError("values must be finite when several parameters are tested.")
    is_column = points.ndim == 2 and points.shape[1] == 1
    shape = points.shape[:-1] if p > 1 or is_column else points.shape
    tester = choose_tester(problem, matrix, method, options)
    if not points.size:
        return np.empty(shape)
    outcome = tester.at(points.reshape(-1, p))
    remarks(tester, outcome)
    if np.isnan(outcome.pvalue).any():
        warn("The moments are not finite at some values, whose p-values are NaN.", InferenceWarning)
    return outcome.pvalue.reshape(shape)


def run_test(tester: Tester, null: Restrictions) -> HypothesisTest:
    outcome = tester.at(null.values[None])
    test = tester.test
    if np.isnan(outcome.pvalue[0]):
        raise NotComputableError(f"The moments or their Jacobian are not finite at {null}.")
    df = int(np.ravel(outcome.df)[0])
    df_denominator = np.ravel(outcome.df_denominator)[0].item()
    df_denominator = int(df_denominator) if df_denominator % 1 == 0 else df_denominator

    return HypothesisTest(
        name=test.name,
        null=str(null),
        statistic=float(outcome.statistic[0]),
        pvalue=float(outcome.pvalue[0]),
        df=(df, df_denominator) if df_denominator else df,
        distribution=test.distribution,
        covariance=test.label,
        notes=(*exclusions(tester, outcome), *remarks(tester, outcome)),
        nuisance=test.nuisance,
        scale=test.scale,
    )


def exclusions(tester: Tester, outcome: Outcome) -> tuple[str, ...]:
    """Return the note that says why a value is rejected whatever its statistic, if it is."""
    if np.any(outcome.violated):
        return (tester.test.violation,)
    return (_DOMINATED,) if np.any(outcome.dominated) else ()


def remarks(tester: Tester, *found: Outcome | Inversion) -> tuple[str, ...]:
    """Return the notes and then the cautions of a tester and its results, and warn of each caution."""
    cautions = distinct(tester.cautions, *(part.cautions for part in found))
    warn_each(cautions, InferenceWarning)
    assumption = [ASSUMPTIONS[tester.test.nuisance]] if tester.test.nuisance else []
    return distinct(assumption, tester.notes, *(part.notes for part in found), cautions)


def as_set(found: Inversion, alpha: float, name: str, param: str, covariance: str) -> ConfidenceSet:
    """Return an inversion as a set, with notes on what its shape means."""
    notes = [] if found.intervals else [EMPTY_SET if found.search is None else _NOTHING_FOUND]
    if found.search is not None:
        notes.append(
            f"The set of {param} comes from a search from {found.search[0]:.4g} to {found.search[1]:.4g}, "
            "and no further."
        )
        if found.edges:
            notes.append(_EDGE)
    elif np.isinf(found.intervals).any():
        notes.append(found.cause or UNBOUNDED_SET)
    intervals = tuple(found.intervals)
    return ConfidenceSet(
        intervals, alpha, name, param, covariance, tuple(notes), None, found.search, found.edges
    )
