"""What GMM and GEL share: starting points, and a linear model in orthonormal coordinates."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from weakid.core.data.projection import regressor_basis
from weakid.core.data.rows import LoadedRows
from weakid.core.data.scores import Products
from weakid.core.estimate import Estimate
from weakid.core.linalg import whitener
from weakid.core.moments.conditions import LinearConditions, MomentConditions, unbounded
from weakid.core.moments.gmm_weights import influence_map, is_dominated, precision_root
from weakid.core.projective.profile import local_ar_minima, two_stage_direction
from weakid.core.solvers.optimize import Criterion, Minimum, local_minima, spread
from weakid.core.types import FloatArray
from weakid.covariance.interface import Covariance
from weakid.errors import NotComputableError, WeakIDError, check_count
from weakid.estimators.estimator import Estimator, Fit
from weakid.problems.hypotheses import read_numbers
from weakid.problems.linear import SCORE_VARIANCE, LinearProblem
from weakid.problems.problem import MomentProblem, Problem

_DOMINATED = (
    "At the estimate, one row is nearly all of some combination of the moments, as with an outlier "
    "or a dummy for one row. Standard errors and tests are then unreliable: drop that row, or bound "
    "the parameters."
)
_RESCALED = (
    "The moments differ too much in size for equal weights, so the first step divided each by its size at "
    "the starting values. weight_matrix sets other weights."
)
_ABSORBED = "The absorbed effects were partialled out; dummies would give slightly other estimates."
_PARTIALLED = (
    "The variance of the controls' moments is singular, as with few clusters or a dummy for one "
    "row. The controls were partialled out, and their coefficients are least squares given the rest."
)
# Equal first-step weights on moments whose sizes differ by more than this factor would leave the
# small ones to rounding, so each is then divided by its size.
UNEQUAL_UNITS = 1e5
# A minimum of AR with less weight than this on the outcome lies at infinity, and is no start.
_AT_INFINITY = 1e-8
_MAXITER = 200


@dataclass(frozen=True, eq=False)
class OptimizerOptions:
    """A user's choices for the optimizer."""

    start: Any = None
    n_starts: int = 8
    maxiter: int = _MAXITER

    def __post_init__(self) -> None:
        check_count("n_starts", self.n_starts)
        check_count("maxiter", self.maxiter)

    def given(self, n_params: int) -> FloatArray:
        """Return the user's starting values, one row for each start, or no rows."""
        starts = (
            np.empty((0, n_params)) if self.start is None else read_numbers(self.start, "start")
        )
        starts = np.atleast_2d(starts)
        if starts.shape[1:] != (n_params,) or np.isinf(starts).any():
            raise WeakIDError(f"start needs {n_params} finite values, or several rows of as many.")
        return starts


@dataclass(frozen=True, eq=False)
class Search:
    """Where and how long to look for a minimum."""

    starts: FloatArray
    maxiter: int = _MAXITER

    def minima(
        self, criterion: Criterion, source: MomentConditions, *first: FloatArray
    ) -> list[Minimum]:
        """Return the local minima from the points `first` and the `starts`, lowest first.

        Those at which one row dominates the moments are dropped, unless there are no others.
        """
        found = local_minima(criterion, [*first, *self.starts], source, self.maxiter)
        if not np.isfinite(found[0].value):
            raise NotComputableError(
                "The criterion is undefined at every starting point. For EL and ET that means "
                "that zero is outside the convex hull of the moments, as when the model is false "
                "or a moment is an exact restriction. Try other starting values, or two-step GMM."
            )
        if isinstance(source, LinearConditions) or len(found) == 1:
            return found
        finite = [minimum for minimum in found if np.isfinite(minimum.value)]
        return [m for m in finite if not is_dominated(source.moments(m.params))] or finite


@dataclass(frozen=True, eq=False, kw_only=True)
class OptimizedEstimator(Estimator):
    """An estimator that minimizes a criterion of the moments. A subclass gives `solve`."""

    optimizer: OptimizerOptions = field(default_factory=OptimizerOptions)

    @property
    def divides_by_variance(self) -> bool:
        """Whether the criterion's weights move with the parameters, so that it has local minima."""
        return True

    def solve(
        self, problem: Problem, source: MomentConditions, first_root: FloatArray, search: Search
    ) -> Fit:
        """Estimate the parameters of `source`, after a first step weighted by `first_root`."""
        raise NotImplementedError

    def first_root(self, moments: FloatArray, unequal: float = UNEQUAL_UNITS) -> FloatArray:
        """Return the root of the first step's weights: equal, unless the moments' sizes are `unequal`."""
        size = np.linalg.norm(np.nan_to_num(moments), axis=1)
        size = np.where(size > 0, size, size.max() or 1)
        return np.diag(1 / size) if size.max() > unequal * size.min() else np.eye(len(size))

    def linear_root(self, problem: LinearProblem) -> FloatArray:
        """Return the first step's weights of the orthonormal controls and instruments: those of 2SLS."""
        return np.eye(len(problem.projection.control_map) + problem.n_moments)

    def require_partialling(self) -> None:
        """Refuse options that need the controls' moments, where those must be partialled out."""

    def refit(self, problem: Problem) -> Fit | None:
        """Fit a resample. A moment model's only start is the whole sample's estimate."""
        optimizer = OptimizerOptions()
        if not isinstance(problem, LinearProblem):
            optimizer = OptimizerOptions(n_starts=1)
        return Estimator.refit(replace(self, optimizer=optimizer), problem)

    def fit_moments(self, problem: MomentProblem) -> Fit:
        problem.require_rank()
        source = problem.source
        given = self.optimizer.given(len(problem.names))
        given = given if len(given) else problem.centre[None]
        radius = np.where(given[0] == 0, 1, np.abs(given[0]))
        count = max(self.optimizer.n_starts - len(given), 0)
        others = spread(given[0], radius, source.declared_bounds, count)
        search = Search(np.vstack([given, others]), self.optimizer.maxiter)
        moments = source.moments(given[0])
        root = self.first_root(moments)
        fit = self.solve(problem, source, root, search)
        if not fit.converged and self.optimizer.maxiter >= _MAXITER:
            # Equal weights on moments of unequal size make the criterion too ill-conditioned.
            again = self.solve(problem, source, self.first_root(moments, 1.0), search)
            if again.converged:
                fit = again
                root = self.first_root(moments, 1.0)
        is_rescaled = not np.array_equal(root, self.first_root(moments, np.inf))
        if is_rescaled and problem.is_overidentified and not self.divides_by_variance:
            fit = replace(fit, notes=(*fit.notes, _RESCALED))
        if is_dominated(source.moments(fit.estimate.params)):
            # A criterion that divides by the variance means nothing where one row makes that variance.
            converged = fit.converged and not self.divides_by_variance
            fit = replace(fit, notes=(*fit.notes, _DOMINATED), converged=converged)
        at_bound = (fit.estimate.params == source.bounds).any(axis=0)
        if not at_bound.any():
            return fit
        note = (
            f"The estimate of {', '.join(np.array(problem.names)[at_bound])} is at a bound or at the end "
            "of the moments' domain, where standard errors and the overidentification test do not have "
            "their usual laws."
        )
        return replace(fit, notes=(*fit.notes, note))

    def fit_linear(self, problem: LinearProblem) -> Fit:
        """Estimate the coefficients of the OLS residual on the orthonormal regressors."""
        projection = problem.projection
        problem.require_solution(0.0)
        c = len(projection.control_map)
        scale = projection.loadings[0, 0]
        basis = regressor_basis(projection)
        ols = np.concatenate([projection.control_sums[:, 0], projection.loadings[1:, 0]])
        slopes = np.pad(self._starting_slopes(problem), ((0, 0), (c, 0)))
        given = (np.linalg.solve(basis, self.optimizer.given(len(ols)).T).T - ols) / scale
        starts = np.vstack([slopes, given])
        maxiter = self.optimizer.maxiter

        problem = self._on_least_rows(problem)
        rows = problem.require_sums("A fit")
        source = linear_source(rows.gram_root)
        used, full_variance = variance_at(problem, source, starts[0], problem.covariance, 0)
        notes = list(used.notes)
        if self.divides_by_variance and projection.n_controls > c:
            notes.append(_ABSORBED)
        # With as many clusters as moments, a criterion that divides by their variance is a constant.
        is_flat = self.divides_by_variance and problem.covariance.n_clusters == len(full_variance)
        # Keep the controls among the moments unless that makes the variance singular. All the moments
        # are in one unit, so one that is only rounding error stays small and shows as singular.
        if not c or not self.is_efficient or (whitener(full_variance)[1].all() and not is_flat):
            fit = self.solve(problem, source, self.linear_root(problem), Search(starts, maxiter))
            found = fit.estimate
        else:
            self.require_partialling()
            if rows.gram_root is not rows:
                problem = replace(
                    problem, rows=problem.require_rows("GMM with a singular variance")
                )
                source = linear_source(rows.load())
            source = LinearConditions(
                source.outcome, source.regressors[c:], source.instruments[c:], source.bounds[:, c:]
            )
            fit = self.solve(
                problem, source, np.eye(problem.n_moments), Search(starts[:, c:], maxiter)
            )
            found = _with_controls(problem, source, fit.estimate.params)
            notes.append(_PARTIALLED)
        estimate = Estimate(basis @ (ols + scale * found.params), basis, scale**2 * found.variance)
        ssr = scale**2 * (1 + found.params @ found.params)
        return replace(fit, estimate=estimate, ssr=ssr, notes=(*fit.notes, *notes))

    def _on_least_rows(self, problem: LinearProblem) -> LinearProblem:
        """Return the problem on rows that suffice for `solve`: by default all of them."""
        return replace(
            problem, rows=problem.require_rows(type(self).__name__.removesuffix("Estimator"))
        )

    def _starting_slopes(self, problem: LinearProblem) -> FloatArray:
        """Return 2SLS and, for CUE and GEL, AR's local minima, which need no pass over the rows."""
        sums = problem.projection.sums
        variance = problem.variance(SCORE_VARIANCE).matrix
        direction = two_stage_direction(sums)
        slopes = -direction[None, 1:] / direction[0]
        if not self.divides_by_variance:
            return slopes
        minima = local_ar_minima(sums[None], variance[None])[0]
        minima = minima[np.abs(minima[:, 0]) > _AT_INFINITY]
        distinct = np.unique((-minima[:, 1:] / minima[:, :1]).round(3), axis=0)
        return np.vstack([slopes, distinct])[: self.optimizer.n_starts]


def linear_source(rows: LoadedRows) -> LinearConditions:
    """The OLS residual on the orthonormal regressors, with the controls among the instruments."""
    rows = rows.materialize()
    regressors = np.concatenate([rows.controls, rows.outcomes[1:]])
    instruments = np.concatenate([rows.controls, rows.instruments])
    return LinearConditions(rows.outcomes[0], regressors, instruments, unbounded(len(regressors)))


def variance_at(
    problem: Problem,
    source: MomentConditions,
    params: FloatArray,
    covariance: Covariance,
    n_params: int,
    scores: Callable[[FloatArray], FloatArray] = np.asarray,
    is_adjusted: bool = False,
) -> tuple[Covariance, FloatArray]:
    """Return the covariance estimator that was used, and the variance (k, k) of the moments at `params`.

    It is `Covariance.definite_for` of `scores(moments)`. With `is_adjusted`, a linear model's variance
    allows for leverage. Where the rows come in pieces, `source` has only their cross products, so the
    variance is summed over the pieces.
    """

    def of(source: MomentConditions, rows: Any) -> tuple[Covariance, FloatArray]:
        if not (
            is_adjusted
            and covariance.capabilities.needs_regression
            and isinstance(source, LinearConditions)
        ):
            return covariance.definite_for(scores(source.moments(params)), n_params)
        residuals = (source.outcome - params @ source.regressors)[None]
        return covariance, covariance.of_products(
            residuals, source.instruments, n_params, rows.materialize().hat
        )[0, :, 0]

    rows = problem.rows if isinstance(problem, LinearProblem) else None
    if rows is None or rows.gram_root is rows:
        return of(source, rows)

    def summand(piece: LoadedRows) -> Products:
        return Products.of(scores(linear_source(piece).moments(params)))

    if covariance.adds_up_clusters(rows):
        return covariance, covariance.of_pieces(rows, summand, n_params)
    return covariance, rows.total(lambda piece: of(linear_source(piece), piece)[1])


def _with_controls(
    problem: LinearProblem, source: LinearConditions, slopes: FloatArray
) -> Estimate:
    """Add the controls' least-squares coefficients to an estimate of the partialled model."""
    rows = problem.require_sums("A fit").materialize()
    covariance = problem.covariance
    moments = source.moments(slopes)
    root = precision_root(covariance.uncorrected().definite_for(moments, 0)[1], moments)[0]
    influence = influence_map(-source.jacobian_sum(slopes, moments), root)
    residuals = (source.outcome - slopes @ source.regressors)[None]
    scored = np.concatenate([rows.controls, influence @ rows.instruments])
    variance = covariance.of_products(residuals, scored, problem.nobs - problem.df_resid, rows.hat)
    return Estimate.of(np.pad(slopes, (len(rows.controls), 0)), variance[0, :, 0])
