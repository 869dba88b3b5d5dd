"""Identification-robust tests, p-value curves and confidence sets."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from weakid.core.types import FloatArray
from weakid.errors import (
    InferenceWarning,
    NotComputableError,
    WeakIDError,
    check_alpha,
    check_options,
    warn,
)
from weakid.inference.answers import ConfidenceSet, HypothesisTest
from weakid.inference.choice import choose_tester
from weakid.inference.hypotheses import Restrictions, find_parameter, read_hypothesis, read_numbers
from weakid.inference.moment import Problem
from weakid.inference.moment_tester import MomentTester
from weakid.inference.tester import ASSUMPTIONS, Inversion, Tester
from weakid.inference.tf import tf_interval

EMPTY_SET = (
    "An empty set means that no value fits all the moment conditions: it is evidence against the "
    "model, not a precise estimate."
)
UNBOUNDED_SET = (
    "An unbounded set means that the data cannot rule out arbitrarily large values: "
    "identification is too weak at this confidence level."
)
_NOTHING_FOUND = (
    "No value in the range searched is accepted. If that range holds the estimate, this is evidence "
    "against the model."
)
_EDGE = (
    "A starred end is the parameter's bound, not one that the test gives: the set reaches the edge "
    "of the search there."
)


def robust_test(
    problem: Problem, hypothesis: Any, method: str, options: Mapping[str, Any]
) -> HypothesisTest:
    null = read_hypothesis(hypothesis, problem.names, problem.targets)
    with cautioned(choose_tester(problem, null.matrix, method, options)) as tester:
        return run_test(tester, null)


def robust_conf_set(
    problem: Problem, param: str | None, alpha: float, method: str, options: Mapping[str, Any]
) -> ConfidenceSet:
    alpha, name, options = check_alpha(alpha), only_target(problem, param), dict(options)
    if isinstance(method, str) and method.casefold() == "tf":
        check_options("method='tf'", options, ())
        find_parameter(name, problem.names)
        return as_set(
            tf_interval(problem, name, alpha), alpha, "tF", name, problem.covariance.label
        )
    span = options.pop("search", None)
    with cautioned(
        choose_tester(problem, selector([name], problem.names), method, options)
    ) as tester:
        if span is not None:
            _confine(tester, read_numbers(span, "search"))
        return run_inversion(tester, name, alpha)


def only_target(problem: Problem, param: str | None) -> str:
    if param is None and len(problem.targets) > 1:
        raise WeakIDError(f"Name the parameter: one of {', '.join(problem.targets)}.")
    return problem.targets[0] if param is None else param


def _confine(tester: Tester, span: FloatArray) -> None:
    if not isinstance(tester, MomentTester):
        raise WeakIDError("This set is exact over the whole line, so it takes no search range.")
    if span.shape != (2,) or not -np.inf < span[0] < span[1] < np.inf:
        raise WeakIDError("search must be a finite range (low, high).")
    tester.span = span[0], span[1]


def robust_pvalues(
    problem: Problem,
    values: Any,
    param: str | Sequence[str] | None,
    method: str,
    options: Mapping[str, Any],
) -> FloatArray:
    named = list(param) if isinstance(param, list | tuple) else [param]
    matrix = selector(problem.targets if param is None else named, problem.names)
    labels = values.columns if isinstance(values, pd.DataFrame) else getattr(values, "index", None)
    if len(matrix) > 1 and isinstance(labels, pd.Index) and labels.inferred_type == "string":
        tested = [problem.names[at] for at in matrix.argmax(axis=1)]
        if set(labels) != set(tested):
            raise WeakIDError(
                f"values is labelled {list(labels)}, but the parameters are {tested}."
            )
        values = values[tested]
    points, p = read_numbers(values, "values"), len(matrix)
    if p > 1 and points.shape[-1:] != (p,):
        raise WeakIDError(
            f"values has shape {points.shape}, but its last axis needs one entry for each of the "
            f"{p} parameters tested."
        )
    if p > 1 and not np.isfinite(points).all():
        raise WeakIDError("values must be finite when several parameters are tested.")
    is_column = points.ndim == 2 and points.shape[1] == 1
    shape = points.shape[:-1] if p > 1 or is_column else points.shape
    with cautioned(choose_tester(problem, matrix, method, options)) as tester:
        pvalues = tester.at(points.reshape(-1, p)).pvalue if points.size else np.empty(0)
    if np.isnan(pvalues).any():
        warn("The moments are not finite at some values, whose p-values are NaN.", InferenceWarning)
    return pvalues.reshape(shape)


def selector(chosen: Sequence[Any], names: Sequence[str]) -> FloatArray:
    """Return the matrix that picks the `chosen` parameters."""
    positions = [find_parameter(name, names) for name in chosen]
    if not positions or len(set(positions)) < len(positions):
        raise WeakIDError(f"Name each parameter once, not {list(chosen)}.")
    return (np.array(positions)[:, None] == np.arange(len(names))).astype(float)


def run_test(tester: Tester, null: Restrictions) -> HypothesisTest:
    outcome, method = tester.at(null.values[None]), tester.method
    if np.isnan(outcome.pvalue[0]):
        raise NotComputableError(f"The moments or their Jacobian are not finite at {null}.")
    df, df_denominator = int(outcome.df[0]), int(outcome.df_denominator[0])
    return HypothesisTest(
        name=method.name,
        null=str(null),
        statistic=float(outcome.statistic[0]),
        pvalue=float(outcome.pvalue[0]),
        df=(df, df_denominator) if df_denominator else df,
        distribution=method.distribution,
        covariance=method.label,
        notes=(*[method.violation] * bool(outcome.violated[0]), *notes_of(tester)),
        nuisance=method.nuisance,
    )


def run_inversion(tester: Tester, param: str, alpha: float) -> ConfidenceSet:
    method = tester.method
    found = as_set(tester.invert(alpha), alpha, method.name, param, method.label)
    return replace(found, notes=(*found.notes, *notes_of(tester)), nuisance=method.nuisance)


def as_set(found: Inversion, alpha: float, name: str, param: str, covariance: str) -> ConfidenceSet:
    """Return an inversion as a set, with notes on what its shape means."""
    notes = [] if found.intervals else [EMPTY_SET if found.search is None else _NOTHING_FOUND]
    if found.search is not None:
        notes.append(
            f"The set of {param} comes from a search from {found.search[0]:.4g} to {found.search[1]:.4g}."
        )
        notes += [_EDGE] * bool(found.edges)
    elif np.isinf(found.intervals).any():
        notes.append(UNBOUNDED_SET)
    intervals = tuple(found.intervals)
    return ConfidenceSet(
        intervals, alpha, name, param, covariance, tuple(notes), None, found.search, found.edges
    )


def notes_of(tester: Tester) -> tuple[str, ...]:
    assumption = [ASSUMPTIONS[tester.method.nuisance]] if tester.method.nuisance else []
    return tuple(dict.fromkeys([*assumption, *tester.notes, *tester.cautions]))


@contextmanager
def cautioned(tester: Tester) -> Iterator[Tester]:
    yield tester
    for caution in dict.fromkeys(tester.cautions):
        warn(caution, InferenceWarning)
