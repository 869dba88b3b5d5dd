"""The GEL estimator (Guggenberger and Smith 2005, equation 2.4), and its smoothing."""

from __future__ import annotations

import numbers
from dataclasses import dataclass
from typing import Any

import numpy as np

from weakid.core.estimate import Estimate
from weakid.core.linalg import gram, squared_norm, whitener
from weakid.core.moments.conditions import MomentConditions
from weakid.core.moments.gmm_weights import efficient_root, influence_map, is_usable
from weakid.core.solvers.optimize import Criterion, Slopes
from weakid.core.statistics.gel_dual import solve_dual
from weakid.core.types import FloatArray
from weakid.core.variance.pooling import NORMALIZATIONS, Pooling, automatic_bandwidth
from weakid.covariance.interface import Covariance
from weakid.errors import WeakIDError, choose
from weakid.estimators.estimator import Estimator, Fit
from weakid.estimators.gmm import TWO_STEP
from weakid.estimators.optimized import OptimizedEstimator, Search
from weakid.problems.problem import Problem
from weakid.storage.records import stored

# The default bandwidth: the one that the fit's covariance implies.
FOLLOW_FIT = object()


@stored("GELEstimator", "rho normalization")
@dataclass(frozen=True, eq=False)
class GELEstimator(OptimizedEstimator):
    """GEL with the criterion `rho`, on rows summed in clusters or smoothed as the covariance asks."""

    rho: str = "el"
    normalization: str = "exact"

    overid_method = "gel-lr"

    def fit(self, problem: Problem) -> Fit:
        read_pooling(problem, normalization=self.normalization)
        problem.require_residuals()
        return super().fit(problem)

    def solve(
        self, problem: Problem, source: MomentConditions, first_root: FloatArray, search: Search
    ) -> Fit:
        """The moments' variance is weighted by the implied probabilities, as in R's gmm."""
        covariance = problem.covariance
        pooling = read_pooling(problem, FOLLOW_FIT, self.normalization)
        pilot = TWO_STEP.solve(problem, source, first_root, search).estimate.params
        found = search.minima(gel_criterion(source, self.rho, pooling), source, pilot)
        params = found[0].params
        moments = source.moments(params)
        pooled = pooling.pool(moments)
        dual = solve_dual(self.rho, pooled)
        # CUE's weights can be negative; Antoine, Bonnal and Renault (2007) shrink them to uniform.
        weights = dual.weights - min(dual.weights.min(), 0)
        weights /= weights.mean()
        variance = pooled * weights @ pooled.T
        jacobian = source.jacobian_sum(params, moments, pooling.row_weights(np.ones(len(weights))))
        root, rank = efficient_root(variance, pooled, jacobian)
        influence = influence_map(jacobian, root)
        factor = pooling.divisor * covariance.factor(problem.nobs, problem.nobs - problem.df_resid)
        statistics = {
            "gel-lr": dual.value,
            "gel-lm": weights @ (dual.multiplier @ dual.rows) ** 2,
            "gel-j": squared_norm(root @ pooled.sum(axis=-1)),
        }
        df = rank - len(params)
        return Fit(
            Estimate.of(params, influence @ variance @ influence.T * factor),
            self,
            converged=found[0].converged,
            n_minima=sum(minimum.converged for minimum in found),
            overid={
                name: (float(value) / pooling.divisor, df) for name, value in statistics.items()
            },
            probabilities=weights / len(weights),
            bandwidth=pooling.bandwidth or None,
            label=pooling_label(pooling, covariance),
        )

    @property
    def is_efficient(self) -> bool:
        return True

    @property
    def closed_form(self) -> Estimator:
        return TWO_STEP


def gel_criterion(source: MomentConditions, rho: str, pooling: Pooling) -> Criterion:
    """Return the likelihood ratio statistic GELR as a function of the parameters.

    It is equation 2.6 of Guggenberger and Smith (2005), and their equation 2.7 gives its gradient.
    """

    def criterion(params: FloatArray) -> tuple[float, Slopes | None]:
        moments = source.moments(params)
        if not is_usable(moments):
            return np.inf, None
        dual = solve_dual(rho, pooling.pool(moments))
        if not dual.solved:
            return np.inf, None

        def slopes() -> tuple[FloatArray, FloatArray]:
            jacobian = source.jacobian_sum(params, moments, pooling.row_weights(dual.weights))
            jacobian = jacobian @ dual.root.T
            inner = whitener(dual.rows * dual.curvatures @ dual.rows.T)[0]
            scale = 2 / pooling.divisor
            return -scale * jacobian @ dual.multiplier, scale * gram(jacobian @ inner.T)

        return float(dual.value) / pooling.divisor, slopes

    return criterion


def pooling_label(pooling: Pooling, covariance: Covariance) -> str:
    if pooling.clusters is not None:
        return covariance.without_leverage().label
    return f"smoothed, bandwidth {pooling.bandwidth}" if pooling.bandwidth else "HC0"


def read_pooling(
    problem: Problem, bandwidth: Any = FOLLOW_FIT, normalization: Any = "exact"
) -> Pooling:
    """Allow for the fit's dependence: clusters are observations, and L lags are bandwidth L/2."""
    normalization = choose("normalization", normalization, NORMALIZATIONS)
    own = problem.covariance.pooling()
    most = (problem.nobs - 1) // 2
    if own.clusters is not None:
        if bandwidth not in (FOLLOW_FIT, None, 0):
            raise WeakIDError("bandwidth smooths a time series; it cannot be used with clusters.")
        return own
    if bandwidth is FOLLOW_FIT:
        bandwidth = min(own.bandwidth, most)
    elif isinstance(bandwidth, str) and bandwidth.casefold() == "auto":
        bandwidth = automatic_bandwidth(problem.pilot_moments())
    bandwidth = bandwidth or 0
    if (
        not isinstance(bandwidth, numbers.Real)
        or bandwidth % 1
        or not 0 <= float(bandwidth) <= most
    ):
        raise WeakIDError(
            f"bandwidth={bandwidth!r} is not valid. Give None, 'auto' or a whole number of rows "
            f"up to {most}."
        )
    return Pooling(None, int(float(bandwidth)), normalization)
