"""The robust tests for a moment model, with any nuisance parameters estimated under the null."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from weakid.core.covariance import Covariance
from weakid.core.gel_fit import gel_criterion
from weakid.core.gmm import (
    cue_criterion,
    efficient_root,
    fixed_criterion,
    has_exact_moments,
    is_dominated,
    is_usable,
    meeting_exact_moments,
)
from weakid.core.linalg import squared_norm
from weakid.core.optimize import Criterion, Minimum, local_minima, minimize, spread
from weakid.core.robust import Moments, whiten
from weakid.core.sources import AffineSource, Source, holding_first
from weakid.core.subvector import given_exact_moments, independent_sums, without_nuisance
from weakid.core.types import FloatArray
from weakid.errors import WeakIDError
from weakid.inference.gel_methods import GelMethod
from weakid.inference.hypotheses import completed
from weakid.inference.linear import NO_OVERLAP
from weakid.inference.methods import Method
from weakid.inference.moment import MomentProblem
from weakid.inference.search import search_set
from weakid.inference.tester import Interval, Inversion, Outcome, Tester, joined

_MAXITER = 100
_NOT_CONVERGED = (
    "The search over the other parameters did not converge at some of the values tried, where the "
    "p-value may be too small. Bounds on those parameters usually help."
)


class MomentTester(Tester):
    """Tests `matrix @ params`, in coordinates that put those combinations first."""

    span: Interval | None = None

    def __init__(
        self, problem: MomentProblem, method: Method | GelMethod, matrix: FloatArray
    ) -> None:
        super().__init__(method)
        self._p = len(matrix)
        self._source, change = tested_first(problem, matrix)
        self._centre = change @ problem.centre
        self._errors = np.sqrt(change**2 @ problem.errors**2)

    def at(self, values: FloatArray) -> Outcome:
        low, high = self._source.bounds[:, : self._p]
        outside = ~np.isfinite(values) | (values < low) | (values > high)
        if outside.any():
            j = int(outside.any(axis=0).argmax())
            raise WeakIDError(
                f"The null value {values[outside[:, j], j][0]:g} must be finite and within the "
                f"parameter's bounds, {low[j]:g} to {high[j]:g}."
            )
        parts = [self._test(value) for value in values]
        nan, zero = np.full(1, np.nan), np.zeros(1, dtype=int)
        undefined = Outcome(
            nan, nan, zero, zero, zero > 0, np.full((self.method.n_guides, 1), np.nan)
        )
        return joined([part or undefined for part in parts])

    def invert(self, alpha: float) -> Inversion:
        low, high = self._source.bounds[:, 0]
        return search_set(
            self.at,
            lambda: self.was_dominated,
            alpha,
            self._centre[0],
            self._errors[0],
            (low, high),
            self.span,
        )

    def _test(self, value: FloatArray) -> Outcome | None:
        method, source, params = self.method, self._source, value
        if method.nuisance:
            found = self._fit_nuisance(holding_first(source, value))
            if found is None:
                return None
            if not found.converged and np.isfinite(found.value):
                self.cautions.append(_NOT_CONVERGED)
            params = np.concatenate([value, found.params])
        moments = source.moments(params)
        jacobian = source.jacobian(params, moments) if is_usable(moments) else moments
        if not is_usable(jacobian):
            return None
        self.was_dominated = is_dominated(moments)
        rows = in_own_units(moments, jacobian, params)
        if method.nuisance == "strong":
            rows = given_exact_moments(rows, self._p)
        if isinstance(method, GelMethod):
            summed = lambda weights: (rows[1:] @ weights[0])[None]  # noqa: E731
            return method.evaluate(rows[:1], summed, self._p, len(rows) - 1 - self._p)
        whitened = whiten(self._moments(rows, value))
        if method.nuisance == "strong":
            pooled = independent_sums(rows[:1], method.covariance) if method.orthogonalize else None
            whitened = without_nuisance(whitened, self._p, pooled)
        elif method.nuisance == "weak":
            whitened = replace(whitened, jacobian=whitened.jacobian[:, : self._p])
        return method.evaluate(whitened)

    def _moments(self, rows: FloatArray, value: FloatArray) -> Moments:
        """Apply 4.1, 5.1 and 5.3 of Andrews and Guggenberger (2019)."""
        sums, covariance = rows.sum(axis=-1), self.method.covariance
        if self.method.variance == "centered":
            rows = rows - rows.mean(axis=-1, keepdims=True)
        if covariance.may_be_indefinite:
            covariance = covariance.definite_for(rows[0], 0)[0]
            self.notes += [NO_OVERLAP] * (not covariance.subtract_overlap)
        variance = covariance.of_rows(rows.reshape(sums.size, -1), sums.shape[-1])
        loadings = -np.eye(len(rows), 1 + self._p)
        loadings[0, 0], loadings[1 : 1 + self._p, 0] = 1, -value
        return Moments(sums[None], variance.reshape(1, *sums.shape, *sums.shape), loadings[None])

    def _fit_nuisance(self, source: Source) -> Minimum | None:
        """Minimize the test's own criterion, from a GMM step and, if weak, from other starts."""
        method, start = self.method, self._centre[self._p :]
        step = _gmm_step(source, method.covariance.uncorrected(), start)
        if step is None:
            return None
        if has_exact_moments(source, start):
            # Continuous updating would ignore them.
            return replace(step, params=meeting_exact_moments(source, step.params))
        if isinstance(method, GelMethod):
            criterion = gel_criterion(source, method.rho, method.pooling)
        else:
            centered = method.variance == "centered"
            criterion = cue_criterion(source, method.covariance.uncorrected(), centered)
        starts = [step.params]
        if method.nuisance == "weak":
            others = [start, *spread(start, 10 * self._errors[self._p :], source.bounds, 12)]
            starts.append(min(others, key=lambda point: criterion(point)[0]))
        found = local_minima(criterion, starts, source.bounds, _MAXITER)
        if not np.isfinite(found[0].value) or is_dominated(source.moments(step.params)):
            return found[0]
        regular = [
            _while_regular(source, criterion, step.params, m) for m in found if np.isfinite(m.value)
        ]
        if method.nuisance == "strong" and regular[0] is not found[0]:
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
    is_zero = size <= 1e-12 * (np.abs(params) @ slopes)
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
