"""The generalized method of moments. Criteria are on the chi-square scale: sums, not means."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from weakid.core.closed_form import Stack, fit_kclass
from weakid.core.estimate import Estimate
from weakid.core.gmm_weights import (
    efficient_root,
    fixed_criterion,
    has_exact_moments,
    influence_map,
    is_usable,
    meeting_exact_moments,
    precision_root,
)
from weakid.core.linalg import gram, squared_norm, transpose, whitener
from weakid.core.optimize import Criterion, Minimum, Slopes, least_near, minimize
from weakid.core.sources import LinearSource, Source
from weakid.core.types import FloatArray
from weakid.covariance.interface import Covariance
from weakid.errors import WeakIDError, choose
from weakid.estimators.estimator import Estimator, Fit
from weakid.estimators.kclass import TWO_STAGE, LIMLEstimator
from weakid.estimators.optimized import UNEQUAL_UNITS, OptimizedEstimator, Search
from weakid.problems.hypotheses import read_numbers
from weakid.problems.linear import LinearProblem
from weakid.problems.problem import Problem
from weakid.storage.records import stored

GMM_METHODS = ("one-step", "two-step", "iterated", "cue")
# Iteration stops when a step moves the weighted moments by this little, in squared standard errors.
_SETTLED, _SETTLED_STEPS = 1e-16, 0.5
# A weight matrix that comes from an inversion is symmetric to about this share.
_SYMMETRY = 1e-6


@stored("GMMEstimator", "method weight_matrix sandwich")
@dataclass(frozen=True, eq=False)
class GMMEstimator(OptimizedEstimator):
    """One of `GMM_METHODS`. Its weights and J carry no small-sample factor.

    The covariance rests on the moments that made the weights, or on the final ones if `sandwich`.
    """

    method: str = "two-step"
    weight_matrix: Any = None
    sandwich: bool = False

    overid_method = "j"

    def __post_init__(self) -> None:
        choose("method", self.method, GMM_METHODS)

    @property
    def divides_by_variance(self) -> bool:
        return self.method == "cue"

    def fit_linear(self, problem: LinearProblem) -> Fit:
        if self.weight_matrix is not None:
            raise WeakIDError("weight_matrix is for from_moments; a linear model starts from 2SLS.")
        is_weighted = self.method != "one-step" and problem.covariance.is_robust
        if is_weighted and not problem.projection.is_perfect_fit:
            return super().fit_linear(problem)
        # With homoskedastic weights GMM is 2SLS, and continuously updated GMM is LIML.
        return (LIMLEstimator() if self.method == "cue" else TWO_STAGE).fit_linear(problem)

    def first_root(self, moments: FloatArray, unequal: float = UNEQUAL_UNITS) -> FloatArray:
        if self.weight_matrix is None:
            return super().first_root(moments, unequal)
        weight, k = read_numbers(self.weight_matrix, "weight_matrix"), len(moments)
        if weight.shape == (k, k) and np.allclose(weight, weight.T, rtol=_SYMMETRY, atol=0):
            with suppress(np.linalg.LinAlgError):
                return np.linalg.cholesky(weight).T
        raise WeakIDError(f"weight_matrix must be symmetric and positive definite, {k} by {k}.")

    def solve(
        self, problem: Problem, source: Source, first_root: FloatArray, search: Search
    ) -> Fit:
        plain, exact = problem.covariance.uncorrected(), has_exact_moments(source, search.starts[0])
        # Continuous updating would ignore the moments that are exact.
        method = "iterated" if exact and self.method == "cue" else self.method

        def scores(moments: FloatArray) -> FloatArray:
            return moments - moments.mean(axis=-1, keepdims=True) if exact else moments

        def weight_at(params: FloatArray) -> tuple[FloatArray, int]:
            moments = source.moments(params)
            variance = plain.definite_for(scores(moments), 0)[1]
            return efficient_root(variance, moments, source.jacobian_sum(params, moments))

        first = _first_step(source, first_root, search)
        weighted_at, converged = first[0].params, first[0].converged
        root, rank = weight_at(weighted_at)
        found = _step(source, root, search, weighted_at)
        if method == "iterated":
            found, weighted_at, converged = _iterate(source, found, weight_at, search.maxiter)
        elif method == "cue":
            found = search.minima(cue_criterion(source, plain), source, *(m.params for m in found))
            weighted_at, converged = found[0].params, True
        # Hansen's J is the efficient criterion's minimum.
        j, params = found[0].value, found[0].params
        if method == "one-step":
            found, params, root = first, first[0].params, first_root
        elif method != "two-step":
            root, rank = weight_at(weighted_at)
        if exact and method != "one-step":
            params = meeting_exact_moments(source, params)

        influence = influence_map(source.jacobian_sum(params, source.moments(params)), root)
        moments = scores(source.moments(params if self.sandwich else weighted_at))
        covariance, n_params = problem.covariance, problem.nobs - problem.df_resid
        if (
            covariance.needs_regression
            and covariance.is_robust
            and isinstance(source, LinearSource)
        ):
            residuals = (
                source.outcome - (params if self.sandwich else weighted_at) @ source.regressors
            )
            hat = problem.require_rows("A fit").hat
            variance = covariance.of_products(residuals[None], source.instruments, n_params, hat)[
                0, :, 0
            ]
        else:
            variance = covariance.definite_for(moments, n_params)[1]
        return Fit(
            Estimate.of(params, influence @ variance @ influence.T),
            self,
            converged=converged and found[0].converged,
            n_minima=sum(minimum.converged for minimum in found),
            overid={"j": (j, rank - len(params))},
        )

    @property
    def is_efficient(self) -> bool:
        return self.method != "one-step"

    @property
    def closed_form(self) -> Estimator:
        return self if self.method == "two-step" else TWO_STEP

    def equals_closed_form(self, covariance: Covariance) -> bool:
        return self.method == "two-step"

    def fit_stack(
        self,
        sums: FloatArray,
        residual: FloatArray,
        df: Any,
        variance_of: Any = None,
        floor: Any = 0.0,
    ) -> Stack:
        """The second step is 2SLS on whitened instruments, and its bread is the covariance."""
        if self.method != "two-step":
            return super().fit_stack(sums, residual, df)
        first = fit_kclass(sums, residual, floor=floor)
        root, kept, _ = whitener(variance_of(first.direction))
        second = fit_kclass(sums @ transpose(root), np.zeros_like(residual))
        regular = kept.sum(axis=-1) >= np.any(sums != 0, axis=-2).sum(axis=-1)
        return replace(second, valid=first.valid & second.valid & regular)

    def stack_variance(self, stack: Stack, sums: Any, nobs: Any, variance_of: Any) -> FloatArray:
        return stack.bread


TWO_STEP = GMMEstimator()


def cue_criterion(source: Source, covariance: Covariance, centered: bool = False) -> Criterion:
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
            pull = used.neighbour_sums(scaled @ root @ rows)
            weights = 1 - pull + centered * pull.mean()
            jacobian = source.jacobian_sum(params, moments, weights) @ root.T
            return 2 * jacobian @ scaled, 2 * gram(jacobian)

        return float(scaled @ scaled), slopes

    return criterion


def _step(source: Source, root: FloatArray, search: Search, *first: FloatArray) -> list[Minimum]:
    criterion = fixed_criterion(source, root)
    if isinstance(source, LinearSource):
        return [minimize(criterion, search.starts[0], source.bounds, 10)]
    return search.minima(criterion, source, *first)


def _first_step(source: Source, root: FloatArray, search: Search) -> list[Minimum]:
    """Only this weight's scale is arbitrary, so it is set to make the tolerances meaningful."""
    size = np.linalg.norm(root @ source.moments(search.starts[0])) or 1.0
    best, *others = _step(source, root / size, search)
    size = np.linalg.norm(root @ source.moments(best.params)) or size
    criterion = fixed_criterion(source, root / size)
    return [least_near(criterion, source, best.params, search.maxiter), *others]


def _iterate(
    source: Source,
    found: list[Minimum],
    weight_at: Callable[[FloatArray], tuple[FloatArray, int]],
    maxiter: int,
) -> tuple[list[Minimum], FloatArray, bool]:
    """Update the weights until the estimate stops moving the weighted moments."""
    current, settled = found[0], False
    for _ in range(maxiter):
        previous, root = current.params, weight_at(current.params)[0]
        current = least_near(fixed_criterion(source, root), source, previous, maxiter)
        moved = (source.moments(current.params) - source.moments(previous)).sum(axis=-1)
        if settled := bool(
            squared_norm(root @ moved) < (_SETTLED_STEPS if source.has_steps else _SETTLED)
        ):
            break
    return [current, *found[1:]], current.params, settled
