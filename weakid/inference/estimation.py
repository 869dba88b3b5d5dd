"""GMM and GEL estimates, for linear models and moment functions alike."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from weakid.core.estimate import Estimate
from weakid.core.gel_fit import fit_gel
from weakid.core.gmm import Search, Solution, fit_gmm, influence_map, is_dominated, precision_root
from weakid.core.kclass import kclass_estimate, least_explained, regressor_basis
from weakid.core.linalg import gram, whitener
from weakid.core.optimize import spread
from weakid.core.pooling import Pooling
from weakid.core.profile import local_ar_minima
from weakid.core.sources import LinearSource, Source, unbounded
from weakid.core.stack import Rule
from weakid.core.types import FloatArray
from weakid.errors import WeakIDError, check_count
from weakid.inference.hypotheses import read_numbers
from weakid.inference.linear import NO_OVERLAP, SCORE_VARIANCE, LinearProblem, require_clusters
from weakid.inference.moment import MomentProblem, Problem

_DOMINATED = (
    "At the estimate, one row is nearly all of some combination of the moments, as with an outlier "
    "or a dummy for one row. Standard errors and tests are then unreliable: drop that row, or bound "
    "the parameters."
)
_ABSORBED = "The absorbed effects were partialled out; dummies would give slightly other estimates."
_PARTIALLED = (
    "The variance of the controls' moments is singular, as with few clusters or a dummy for one "
    "row. The controls were partialled out, and their coefficients are least squares given the rest."
)


@dataclass(frozen=True, eq=False)
class Effort:
    """A user's choices for the optimizer."""

    start: Any = None
    n_starts: int = 8
    maxiter: int = 200

    def __post_init__(self) -> None:
        check_count("n_starts", self.n_starts)
        check_count("maxiter", self.maxiter)

    def given(self, n_params: int) -> FloatArray:
        starts = (
            np.empty((0, n_params)) if self.start is None else read_numbers(self.start, "start")
        )
        starts = np.atleast_2d(starts)
        if starts.shape[1:] != (n_params,) or np.isinf(starts).any():
            raise WeakIDError(f"start needs {n_params} finite values, or several rows of as many.")
        return starts


@dataclass(frozen=True, eq=False)
class Fit:
    """An estimate, the `details` that a result keeps of it, and notes for its summary."""

    estimate: Estimate
    details: dict[str, Any]
    notes: tuple[str, ...] = ()


# From a model, the root of its first weight matrix and where to look, to its estimate.
_Solver = Callable[[Source, FloatArray, Search], Solution]


def estimate_gmm(
    problem: Problem, method: str, effort: Effort, weight_matrix: Any = None, sandwich: bool = False
) -> Fit:
    covariance, n_params, leverage = problem.covariance, problem.nobs - problem.df_resid, None
    if isinstance(problem, LinearProblem):
        if weight_matrix is not None:
            raise WeakIDError("weight_matrix is for from_moments; a linear model starts from 2SLS.")
        if method == "one-step" or not covariance.is_robust or problem.projection.is_perfect_fit:
            # With homoskedastic weights GMM is 2SLS, and continuously updated GMM is LIML.
            return estimate_kclass(problem, ("liml" if method == "cue" else "kclass", 0.0))
        leverage = problem.require_rows("A fit").leverage() if covariance.needs_leverage else None

    def solve(source: Source, root: FloatArray, search: Search) -> Solution:
        return fit_gmm(
            source,
            covariance,
            method,
            root,
            search,
            n_params=n_params,
            leverage=leverage,
            sandwich=sandwich,
        )

    if isinstance(problem, LinearProblem):
        return _linear(problem, solve, effort, searches=method == "cue")
    return _nonlinear(problem, solve, effort, weight_matrix, divides=method == "cue")


def estimate_gel(problem: Problem, rho: str, pooling: Pooling, effort: Effort) -> Fit:
    covariance, n_params = problem.covariance, problem.nobs - problem.df_resid

    def solve(source: Source, root: FloatArray, search: Search) -> Solution:
        pilot = fit_gmm(source, covariance, "two-step", root, search, n_params=n_params)
        found = fit_gel(source, rho, pooling, search, pilot.params)
        return replace(found, variance=found.variance * covariance.factor(problem.nobs, n_params))

    if isinstance(problem, LinearProblem):
        problem.require_residuals()
        return _linear(problem, solve, effort, searches=True)
    return _nonlinear(problem, solve, effort, None, divides=True)


def _details(solution: Solution) -> dict[str, Any]:
    names = ("criterion", "converged", "n_minima", "overid", "probabilities")
    return {name: getattr(solution, name) for name in names}


def _first_root(weight_matrix: Any, moments: FloatArray) -> FloatArray:
    k = len(moments)
    if weight_matrix is None:
        size = np.linalg.norm(np.nan_to_num(moments), axis=1)
        size = np.where(size > 0, size, size.max() or 1)
        # Equal weights on moments of very unequal units would leave the small ones to rounding.
        return np.diag(1 / size) if size.max() > 1e5 * size.min() else np.eye(k)
    weight = read_numbers(weight_matrix, "weight_matrix")
    try:
        if weight.shape == (k, k) and np.allclose(weight, weight.T, rtol=1e-6, atol=0):
            return np.linalg.cholesky(weight).T
    except np.linalg.LinAlgError:
        pass
    raise WeakIDError(f"weight_matrix must be symmetric and positive definite, {k} by {k}.")


def _nonlinear(
    problem: MomentProblem, solve: _Solver, effort: Effort, weight_matrix: Any, divides: bool
) -> Fit:
    require_clusters(problem.covariance, problem.n_moments, "moments")
    source, given = problem.source, effort.given(len(problem.names))
    given = given if len(given) else problem.centre[None]
    reach = np.where(given[0] == 0, 1, np.abs(given[0]))
    others = spread(given[0], reach, source.bounds, max(effort.n_starts - len(given), 0))
    root = _first_root(weight_matrix, source.moments(given[0]))
    solution = solve(source, root, Search(np.vstack([given, others]), effort.maxiter))
    notes = []
    if dominated := is_dominated(source.moments(solution.params)):
        notes.append(_DOMINATED)
    at_bound = (solution.params == source.bounds).any(axis=0)
    if at_bound.any():
        notes.append(
            f"The estimate of {', '.join(np.array(problem.names)[at_bound])} is at a bound, where "
            "standard errors and the overidentification test do not have their usual laws."
        )
    estimate = Estimate(solution.params, np.eye(len(solution.params)), solution.variance)
    # A criterion that divides by the variance means nothing where one row makes that variance.
    converged = solution.converged and not (dominated and divides)
    return Fit(estimate, {**_details(solution), "converged": converged}, tuple(notes))


def estimate_kclass(problem: LinearProblem, rule: Rule) -> Fit:
    """Fit ("kclass", κ - 1), which keeps the digits that κ would round away, or ("liml", η)."""
    projection, (kind, excess) = problem.projection, rule
    # Robust scores use the fitted regressors, as in Stata, wherever κ tends to 1. They would give
    # wrong standard errors to a fixed κ well below it.
    score_excess = min(excess, 0.0) if kind == "kclass" else 0.0
    if kind == "liml":
        excess = -excess / projection.df_reduced_form
        if projection.n_instruments > projection.n_endogenous and not projection.is_perfect_fit:
            excess += float(least_explained(gram(projection.sums), projection.residual_gram)[0])
    problem.require_solution(excess)
    rows = problem.require_rows("A fit")
    estimate, ssr = kclass_estimate(projection, rows, problem.covariance, excess, score_excess)
    return Fit(estimate, {"rule": rule, "kappa": 1 + excess, "ssr": ssr})


def _linear(problem: LinearProblem, solve: _Solver, effort: Effort, searches: bool) -> Fit:
    """Estimate the coefficients of the OLS residual on the orthonormal regressors."""
    projection, rows, covariance = (
        problem.projection,
        problem.require_rows("A fit"),
        problem.covariance,
    )
    problem.require_solution(0.0)
    c, scale, basis = len(rows.controls), projection.loadings[0, 0], regressor_basis(projection)
    ols = np.concatenate([projection.control_sums[:, 0], projection.loadings[1:, 0]])
    slopes = np.linalg.lstsq(projection.sums[1:].T, projection.sums[0], rcond=None)[0][None]
    variance = problem.variance(SCORE_VARIANCE)
    if searches:
        # The criterion is close to AR, whose local minima cost nothing in n to find.
        minima = local_ar_minima(projection.sums[None], variance.matrix[None])[0]
        minima = minima[np.abs(minima[:, 0]) > 1e-8]
        slopes = np.vstack([slopes, np.unique((-minima[:, 1:] / minima[:, :1]).round(3), axis=0)])
    given = (np.linalg.solve(basis, effort.given(len(ols)).T).T - ols) / scale
    starts = np.vstack([np.pad(slopes, ((0, 0), (c, 0)))[: effort.n_starts], given])

    regressors = np.concatenate([rows.controls, rows.outcomes[1:]])
    instruments = np.concatenate([rows.controls, rows.instruments])
    source = LinearSource(rows.outcomes[0], regressors, instruments, unbounded(len(ols)))
    moments = source.moments(starts[0])
    used, full_variance = covariance.definite_for(moments, 0)
    notes = [NO_OVERLAP] * (not used.subtract_overlap) + [_ABSORBED] * bool(
        searches and rows.effects
    )
    # All these moments are in one unit, so one that is rounding error stays small.
    if not c or whitener(full_variance)[1].all():
        solution = solve(source, np.eye(len(instruments)), Search(starts, effort.maxiter))
    else:
        partialled = LinearSource(
            rows.outcomes[0], rows.outcomes[1:], rows.instruments, source.bounds[:, c:]
        )
        solution = solve(
            partialled, np.eye(len(rows.instruments)), Search(starts[:, c:], effort.maxiter)
        )
        solution = _with_controls(problem, partialled, solution)
        notes.append(_PARTIALLED)
    params = basis @ (ols + scale * solution.params)
    details = {**_details(solution), "ssr": scale**2 * (1 + solution.params @ solution.params)}
    return Fit(Estimate(params, basis, scale**2 * solution.variance), details, tuple(notes))


def _with_controls(problem: LinearProblem, source: LinearSource, solution: Solution) -> Solution:
    """Add the controls' least-squares coefficients to a fit of the partialled model."""
    rows, covariance = problem.require_rows("A fit"), problem.covariance
    moments = source.moments(solution.params)
    root = precision_root(covariance.uncorrected().definite_for(moments, 0)[1], moments)[0]
    influence = influence_map(-source.jacobian_sum(solution.params, moments), root)
    variance = covariance.of_products(
        (source.outcome - solution.params @ source.regressors)[None],
        np.concatenate([rows.controls, influence @ rows.instruments]),
        problem.nobs - problem.df_resid,
        leverage=rows.leverage() if covariance.needs_leverage else None,
    )
    params = np.pad(solution.params, (len(rows.controls), 0))
    return replace(solution, params=params, variance=variance[0, :, 0])
