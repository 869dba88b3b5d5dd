"""The generalized method of moments. Criteria are on the chi-square scale: sums, not means."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from weakid.core.estimate import Estimate
from weakid.core.linalg import gram, squared_norm, transpose, whitener
from weakid.core.moments.conditions import LinearConditions, MomentConditions
from weakid.core.moments.gmm_weights import (
    cue_row_weights,
    efficient_root,
    fixed_criterion,
    has_exact_moments,
    influence_map,
    is_usable,
    meeting_exact_moments,
    precision_root,
)
from weakid.core.solvers.optimize import Criterion, Minimum, Slopes, least_near, minimize
from weakid.core.statistics.closed_form import BatchEstimates, fit_kclass
from weakid.core.types import FloatArray
from weakid.covariance.interface import Covariance
from weakid.errors import NotComputableError, WeakIDError, check_flag, choose
from weakid.estimators.estimator import Estimator, Fit
from weakid.estimators.kclass import TWO_STAGE, LIMLEstimator
from weakid.estimators.optimized import UNEQUAL_UNITS, OptimizedEstimator, Search, variance_at
from weakid.problems.hypotheses import read_numbers
from weakid.problems.linear import LinearProblem
from weakid.problems.problem import Problem
from weakid.storage.records import stored

GMM_METHODS = ("one-step", "two-step", "iterated", "cue")
# Iteration stops when a step moves the weighted moments by this little, in squared standard errors.
_SETTLED = 1e-16
_SETTLED_IF_DISCONTINUOUS = 0.5
_CORRECTED = "The standard errors have Windmeijer's (2005) correction for the estimated weights."
ITERATED_FOR_CUE = (
    "A combination of the moments has no variance, and continuous updating would ignore it. So this is "
    "iterated GMM, and not the CUE that was asked for."
)
# A weight matrix that comes from an inversion is symmetric to about this share.
_SYMMETRY = 1e-6


@stored("GMMEstimator", "method weight_matrix sandwich centered windmeijer")
@dataclass(frozen=True, eq=False)
class GMMEstimator(OptimizedEstimator):
    """One of `GMM_METHODS`. Its weights and J carry no small-sample factor.

    The covariance rests on the moments that made the weights, or on the final ones if `sandwich`.
    A linear model's `weight_matrix` is that of the user's instruments, which are the combinations
    `instrument_map` of the orthonormal ones.
    """

    method: str = "two-step"
    weight_matrix: Any = None
    sandwich: bool = False
    centered: bool = False
    windmeijer: bool = False
    instrument_map: Any = None

    overid_method = "j"

    def __post_init__(self) -> None:
        choose("method", self.method, GMM_METHODS)
        check_flag("centered", self.centered)
        check_flag("windmeijer", self.windmeijer)
        if self.windmeijer and self.method != "two-step":
            raise WeakIDError("windmeijer corrects the standard errors of method='two-step' only.")

    @property
    def divides_by_variance(self) -> bool:
        return self.method == "cue"

    def fit_linear(self, problem: LinearProblem) -> Fit:
        is_weighted = problem.covariance.capabilities.is_robust
        if self.method == "one-step":
            is_weighted = self.weight_matrix is not None
        if self.weight_matrix is not None:
            self.linear_root(problem)
        if is_weighted and not problem.projection.is_perfect_fit:
            return super().fit_linear(problem)
        # With homoskedastic weights GMM is 2SLS, and continuously updated GMM is LIML.
        return (LIMLEstimator() if self.method == "cue" else TWO_STAGE).fit_linear(problem)

    def _on_least_rows(self, problem: LinearProblem) -> LinearProblem:
        option = "windmeijer=True" if self.windmeijer else f"method={self.method!r}"
        option = "centered=True" if self.centered else option
        if not self.centered and problem.covariance.capabilities.is_robust:
            # Windmeijer and CUE need the variance's derivative, which pieces of the rows do not give.
            takes_pieces = not (self.windmeijer or self.method == "cue")
            rows = problem.require_sums("A fit")
            if takes_pieces and problem.covariance.adds_up_clusters(rows):
                return problem
            rows, covariance = problem.covariance.compact(rows)
            if takes_pieces or rows.gram_root is rows:
                return replace(problem, rows=rows, covariance=covariance)
        return replace(problem, rows=problem.require_rows(f"GMM with {option}"))

    def first_root(self, moments: FloatArray, unequal: float = UNEQUAL_UNITS) -> FloatArray:
        if self.weight_matrix is None:
            return super().first_root(moments, unequal)
        return _weight_root(self.weight_matrix, len(moments), "moment")

    def linear_root(self, problem: LinearProblem) -> FloatArray:
        if self.weight_matrix is None:
            return super().linear_root(problem)
        each = "exogenous regressor, the constant included, and then each instrument"
        return (
            _weight_root(self.weight_matrix, len(self.instrument_map), each) @ self.instrument_map
        )

    def require_partialling(self) -> None:
        if self.weight_matrix is not None or self.windmeijer:
            raise NotComputableError(
                "The variance of the controls' moments is singular, as with few clusters or a dummy for "
                "one row, and weight_matrix and windmeijer need all of it. Absorb those controls."
            )

    def solve(
        self, problem: Problem, source: MomentConditions, first_root: FloatArray, search: Search
    ) -> Fit:
        plain = problem.covariance.uncorrected()
        exact = has_exact_moments(source, search.starts[0])
        if exact and self.method == "cue":
            fit = replace(self, method="iterated").solve(problem, source, first_root, search)
            return replace(fit, notes=(*fit.notes, ITERATED_FOR_CUE))
        method = self.method

        def scores(moments: FloatArray) -> FloatArray:
            if exact or self.centered:
                return moments - moments.mean(axis=-1, keepdims=True)
            return moments

        def weight_at(params: FloatArray) -> tuple[FloatArray, int]:
            moments = source.moments(params)
            variance = variance_at(problem, source, params, plain, 0, scores)[1]
            return efficient_root(variance, moments, source.jacobian_sum(params, moments))

        first = _first_step(source, first_root, search)
        weighted_at = first[0].params
        converged = first[0].converged
        root, rank = weight_at(weighted_at)
        found = _fixed_weight_minima(source, root, search, weighted_at)
        if method == "iterated":
            found, weighted_at, converged = _iterate(source, found, weight_at, search.maxiter)
        elif method == "cue":
            found = search.minima(
                cue_criterion(source, plain, self.centered), source, *(m.params for m in found)
            )
            weighted_at = found[0].params
            converged = True
        # Hansen's J is the efficient criterion's minimum.
        j = found[0].value
        params = found[0].params
        if method == "one-step":
            found = first
            params = first[0].params
            root = first_root
        elif method != "two-step":
            root, rank = weight_at(weighted_at)
        if exact and method != "one-step":
            params = meeting_exact_moments(source, params)

        influence = influence_map(source.jacobian_sum(params, source.moments(params)), root)
        if self.windmeijer:
            influence += _windmeijer_term(
                source, plain, scores, weighted_at, params, root, first_root, influence
            )
        covariance = problem.covariance
        n_params = problem.nobs - problem.df_resid
        at = params if self.sandwich else weighted_at
        _, variance = variance_at(
            problem, source, at, covariance, n_params, scores, is_adjusted=True
        )
        return Fit(
            Estimate.of(params, influence @ variance @ influence.T),
            self,
            converged=converged and found[0].converged,
            n_minima=sum(minimum.converged for minimum in found),
            overid={"j": (j, rank - len(params))} if covariance.capabilities.is_robust else {},
            notes=(_CORRECTED,) if self.windmeijer else (),
        )

    @property
    def is_efficient(self) -> bool:
        return self.method != "one-step"

    @property
    def closed_form(self) -> Estimator:
        if self.weight_matrix is not None and self.method == "one-step":
            raise self._lacks(
                "closed form with a one-step weight_matrix, which this simulation needs"
            )
        return self if self.is_plain else TWO_STEP

    @property
    def is_plain(self) -> bool:
        """Whether it is two-step GMM without options that change its estimate or its errors."""
        has_options = self.centered or self.windmeijer or self.weight_matrix is not None
        return self.method == "two-step" and not has_options

    def refit(self, problem: Problem) -> Fit | None:
        """A block of a linear model has other instruments, so its first step is 2SLS."""
        own = replace(self, weight_matrix=None) if isinstance(problem, LinearProblem) else self
        return OptimizedEstimator.refit(own, problem)

    def equals_closed_form(self, covariance: Covariance) -> bool:
        return self.is_plain

    def fit_stack(
        self,
        sums: FloatArray,
        residual: FloatArray,
        df: Any,
        variance_of: Any = None,
        floor: Any = 0.0,
    ) -> BatchEstimates:
        """Fit many samples at once. The second step is 2SLS on whitened instruments."""
        if self.method != "two-step":
            return super().fit_stack(sums, residual, df)
        first = fit_kclass(sums, residual, floor=floor)
        root, kept, _ = whitener(variance_of(first.direction))
        second = fit_kclass(sums @ transpose(root), np.zeros_like(residual))
        regular = kept.sum(axis=-1) >= np.any(sums != 0, axis=-2).sum(axis=-1)
        return replace(second, valid=first.valid & second.valid & regular)

    def stack_variance(
        self, stack: BatchEstimates, sums: Any, nobs: Any, variance_of: Any
    ) -> FloatArray:
        # With efficient weights the sandwich reduces to its bread.
        return stack.bread


TWO_STEP = GMMEstimator()


def _weight_root(weight_matrix: Any, k: int, each: str) -> FloatArray:
    weight = read_numbers(weight_matrix, "weight_matrix")
    if weight.shape == (k, k) and np.isfinite(weight).all() and (np.diag(weight) > 0).all():
        unit = np.sqrt(np.diag(weight))
        scaled = weight / unit / unit[:, None]
        with suppress(np.linalg.LinAlgError):
            if np.abs(scaled - scaled.T).max() < _SYMMETRY:
                return np.linalg.cholesky(scaled).T * unit
    raise WeakIDError(
        f"weight_matrix must be symmetric and positive definite, {k} by {k}: one row for each {each}."
    )


def _windmeijer_term(
    source: MomentConditions,
    covariance: Covariance,
    scores: Callable[[FloatArray], FloatArray],
    first: FloatArray,
    second: FloatArray,
    root: FloatArray,
    first_root: FloatArray,
    influence: FloatArray,
) -> FloatArray:
    """Return the moments' influence on the `second` estimate by way of the `first`, in the weights.

    Adding it to their direct `influence` gives Windmeijer's (2005) variance.
    """
    moments = source.moments(first)
    rows = scores(moments)
    weighted = root.T @ root @ source.moments(second).sum(axis=-1)
    used = covariance.definite_for(rows, 0)[0]
    neighbours = used.neighbour_sums(weighted @ rows)
    # The variance's derivative in each parameter, times the weighted moments.
    changes = []
    for axis in np.eye(len(first)):
        slopes = scores(source.slopes(first, moments, axis[None])[0])
        changes.append(slopes @ neighbours + rows @ used.neighbour_sums(weighted @ slopes))
    first_influence = influence_map(source.jacobian_sum(first, moments), first_root)
    return influence @ np.transpose(changes) @ first_influence


def cue_criterion(
    source: MomentConditions, covariance: Covariance, centered: bool = False
) -> Criterion:
    """Return g(θ)'Ω(θ)⁻¹g(θ), whose gradient is 2D'Ω⁻¹g with Kleibergen's D."""

    def criterion(params: FloatArray) -> tuple[float, Slopes | None]:
        moments = source.moments(params)
        if not is_usable(moments):
            return np.inf, None
        sums = moments.sum(axis=-1)
        rows = moments - sums[:, None] / moments.shape[-1] if centered else moments
        used, variance = covariance.definite_for(rows, 0)
        root = precision_root(variance, moments)[0]
        scaled = root @ sums

        def slopes() -> tuple[FloatArray, FloatArray]:
            weights = cue_row_weights(used.neighbour_sums(scaled @ root @ rows), centered)
            jacobian = source.jacobian_sum(params, moments, weights) @ root.T
            return 2 * jacobian @ scaled, 2 * gram(jacobian)

        return float(scaled @ scaled), slopes

    return criterion


def _fixed_weight_minima(
    source: MomentConditions, root: FloatArray, search: Search, *first: FloatArray
) -> list[Minimum]:
    criterion = fixed_criterion(source, root)
    if isinstance(source, LinearConditions):
        return [minimize(criterion, search.starts[0], source.bounds, 10)]
    return search.minima(criterion, source, *first)


def _first_step(source: MomentConditions, root: FloatArray, search: Search) -> list[Minimum]:
    """Return the first step's minima.

    The scale of its weights is arbitrary, but the optimizer's tolerances assume that of a chi-square. So
    the weights are scaled by the moments' size at the start, and again at the minimum.
    """
    size = np.linalg.norm(root @ source.moments(search.starts[0])) or 1.0
    best, *others = _fixed_weight_minima(source, root / size, search)
    size = np.linalg.norm(root @ source.moments(best.params)) or size
    criterion = fixed_criterion(source, root / size)
    return [least_near(criterion, source, best.params, search.maxiter), *others]


def _iterate(
    source: MomentConditions,
    found: list[Minimum],
    weight_at: Callable[[FloatArray], tuple[FloatArray, int]],
    maxiter: int,
) -> tuple[list[Minimum], FloatArray, bool]:
    """Update the weights until the estimate stops moving the weighted moments.

    Returns the minima with the first one updated, its parameters, and whether it converged.
    """
    current = found[0]
    settled = False
    tolerance = _SETTLED_IF_DISCONTINUOUS if source.is_discontinuous else _SETTLED
    for _ in range(maxiter):
        previous = current.params
        root = weight_at(current.params)[0]
        current = least_near(fixed_criterion(source, root), source, previous, maxiter)
        moved = (source.moments(current.params) - source.moments(previous)).sum(axis=-1)
        settled = bool(squared_norm(root @ moved) < tolerance)
        if settled:
            break
    return [current, *found[1:]], current.params, settled
