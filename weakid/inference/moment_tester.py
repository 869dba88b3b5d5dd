"""The robust tests for a moment model, with any nuisance parameters estimated under the null."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from weakid.core.gmm_weights import (
    efficient_root,
    fixed_criterion,
    has_exact_moments,
    is_dominated,
    is_usable,
    meeting_exact_moments,
)
from weakid.core.linalg import ROUNDING, squared_norm
from weakid.core.optimize import Criterion, Minimum, local_minima, minimize, spread
from weakid.core.sources import AffineSource, Source, holding_first
from weakid.core.subvector import given_exact_moments
from weakid.core.types import FloatArray
from weakid.covariance.interface import Covariance
from weakid.errors import WeakIDError
from weakid.inference.search import search_set
from weakid.inference.tester import Inversion, Outcome, Tester, joined
from weakid.problems.hypotheses import completed
from weakid.problems.moments import MomentProblem
from weakid.problems.problem import Problem

_MAXITER = 100
_UNDEFINED = Outcome(np.array([np.nan]), np.array([np.nan]), np.array([0]), np.array([[np.nan]]))
_NOT_CONVERGED = (
    "The search over the other parameters did not converge at some of the values tried, where the "
    "p-value may be too small. Bounds on those parameters usually help."
)


class MomentTester(Tester):
    """Tests `matrix @ params`, in coordinates that put those combinations first."""

    def __init__(self, problem: Problem, test: Any, matrix: FloatArray) -> None:
        super().__init__(problem, test, matrix)
        problem.require_rank()
        moments, self._p = problem.as_moments(), len(matrix)
        self._source, change = tested_first(moments, matrix)
        self._centre, self._errors = change @ moments.centre, np.sqrt(change**2 @ moments.errors**2)

    def at(self, values: FloatArray) -> Outcome:
        low, high = self._source.bounds[:, : self._p]
        outside = ~np.isfinite(values) | (values < low) | (values > high)
        if outside.any():
            j = int(outside.any(axis=0).argmax())
            raise WeakIDError(
                f"The null value {values[outside[:, j], j][0]:g} must be finite and within the "
                f"parameter's bounds, {low[j]:g} to {high[j]:g}."
            )
        return joined([self._evaluate(value) for value in values])

    def invert(self, alpha: float) -> Inversion:
        return search_set(
            self.at, alpha, self._centre[0], self._errors[0], self._source.bounds[:, 0]
        )

    def search(self, alpha: float, span: FloatArray) -> Inversion:
        if span.shape != (2,) or not -np.inf < span[0] < span[1] < np.inf:
            raise WeakIDError("search must be a finite range (low, high).")
        bounds = self._source.bounds[:, 0]
        return search_set(self.at, alpha, self._centre[0], self._errors[0], bounds, span)

    def _evaluate(self, value: FloatArray) -> Outcome:
        source, params, settled = self._source, value, True
        if self.test.nuisance:
            found = self._fit_nuisance(holding_first(source, value))
            if found is None:
                return _UNDEFINED
            params = np.concatenate([value, found.params])
            settled = found.converged or not np.isfinite(found.value)
        moments, outcome = source.moments(params), _UNDEFINED
        jacobian = source.jacobian(params, moments) if is_usable(moments) else moments
        if is_usable(jacobian):
            rows = in_own_units(moments, jacobian, params)
            if self.test.nuisance == "strong":
                rows = given_exact_moments(rows, self._p)
            outcome = replace(self.test.evaluate_rows(rows, value), dominated=is_dominated(moments))
        return outcome if settled else replace(outcome, cautions=(_NOT_CONVERGED,))

    def _fit_nuisance(self, source: Source) -> Minimum | None:
        """Minimize the test's own criterion, from a GMM step and, if weak, from other starts."""
        test, start = self.test, self._centre[self._p :]
        step = _gmm_step(source, test.covariance.uncorrected(), start)
        if step is None:
            return None
        if has_exact_moments(source, start):
            # Continuous updating would ignore them.
            return replace(step, params=meeting_exact_moments(source, step.params))
        criterion, starts = test.criterion(source), [step.params]
        if test.nuisance == "weak":
            others = [start, *spread(start, 10 * self._errors[self._p :], source.bounds, 12)]
            starts.append(min(others, key=lambda point: criterion(point)[0]))
        found = local_minima(criterion, starts, source.bounds, _MAXITER)
        if not np.isfinite(found[0].value) or is_dominated(source.moments(step.params)):
            return found[0]
        regular = [
            _while_regular(source, criterion, step.params, m) for m in found if np.isfinite(m.value)
        ]
        if test.nuisance == "strong" and regular[0] is not found[0]:
            return step  # the paper's own estimator
        return min(regular, key=lambda minimum: minimum.value)


def _while_regular(
    source: Source, criterion: Criterion, start: FloatArray, end: Minimum
) -> Minimum:
    """If one row dominates at `end`, return the lowest point on the way there where none does."""
    if not is_dominated(source.moments(end.params)):
        return end
    near, far, tried = start, end.params, [Minimum(start, criterion(start)[0], True)]
    for _ in range(10):
        middle = (near + far) / 2
        moments = source.moments(middle)
        if not is_usable(moments) or is_dominated(moments):
            far = middle
        else:
            near = middle
            tried.append(Minimum(near, criterion(near)[0], True))
    return min(tried, key=lambda minimum: minimum.value)


def _gmm_step(source: Source, covariance: Covariance, start: FloatArray) -> Minimum | None:
    moments = source.moments(start)
    jacobian = source.jacobian_sum(start, moments) if is_usable(moments) else moments
    if not is_usable(jacobian):
        return None
    variance = covariance.definite_for(moments - moments.mean(axis=-1, keepdims=True), 0)[1]
    root = efficient_root(variance, moments, jacobian)[0]
    return minimize(fixed_criterion(source, root), start, source.bounds, _MAXITER)


def in_own_units(moments: FloatArray, jacobian: FloatArray, params: FloatArray) -> FloatArray:
    """Stack the moments and their Jacobian, each moment divided by its own size.

    A moment that is only the rounding error of terms that cancel becomes exactly zero.
    """
    size, slopes = np.sqrt(squared_norm(moments)), np.sqrt(squared_norm(jacobian))
    is_zero = size <= ROUNDING * (np.abs(params) @ slopes)
    rows = np.concatenate([(moments * ~is_zero[:, None])[None], jacobian])
    return rows / np.where(is_zero, 1, size)[:, None]


def tested_first(problem: MomentProblem, matrix: FloatArray) -> tuple[Source, FloatArray]:
    """Return the model in the tested combinations, then the parameters that they leave free."""
    source, size = problem.source, matrix.shape[1]
    change = completed(matrix)
    if np.array_equal(change, np.eye(size)):
        return source, change
    limits = np.where(change != 0, source.bounds[:, None], 0) * change
    bounds = np.array([limits.min(axis=0).sum(axis=1), limits.max(axis=0).sum(axis=1)])
    return AffineSource(source, np.zeros(size), np.linalg.inv(change).T, bounds), change
