"""The GEL tests: their names, their options and their reference laws."""

from __future__ import annotations

import numbers
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from weakid.core.covariance import Covariance
from weakid.core.gel import gel_statistic, solve_dual
from weakid.core.laws import chi2_sf
from weakid.core.pooling import Pooling, automatic_bandwidth
from weakid.core.types import FloatArray
from weakid.errors import NotComputableError, WeakIDError, choose
from weakid.inference.linear import LinearProblem
from weakid.inference.moment import Problem
from weakid.inference.tester import Outcome

_NAMES = {
    "gelr": "GELR",
    "gel-s": "GEL S",
    "gel-lm": "GEL LM",
    "gel-k": "Otsu K",
    "gelr-mu": "GELR(mu)",
    "gelr-mu-tilde": "GELR(mu tilde)",
}
FOLLOW_FIT = object()


@dataclass(frozen=True, eq=False)
class GelMethod:
    """A GEL test with its options settled."""

    key: str
    covariance: Covariance
    rho: str
    pooling: Pooling
    nuisance: str | None = None

    distribution = "chi2"
    n_guides = 2
    violation = (
        "Zero is not inside the convex hull of the moments at this value: no weighting of the "
        "observations satisfies them, so the test rejects."
    )

    @property
    def name(self) -> str:
        return f"{_NAMES[self.key]} ({self.rho.upper()})"

    @property
    def label(self) -> str:
        return pooling_label(self.pooling, self.covariance)

    def cautions_for(self, problem: Problem) -> list[str]:
        cautions = []
        if isinstance(problem, LinearProblem):
            cautions += problem.crowding_notes("GEL tests have none: prefer 'ar' or 'clr'.")
        count = self.covariance.n_clusters or problem.nobs // (2 * self.pooling.bandwidth + 1)
        if count < 3 * problem.n_moments:
            cautions.append(
                f"The sample holds about {count} independent observations for {problem.n_moments} "
                "moments. GEL then often has no solution even at the true value, and rejects it. Use "
                "fewer moments, a smaller bandwidth, or the 'ar' test."
            )
        return cautions

    def evaluate(
        self,
        moments: FloatArray,
        weighted_jacobian: Callable[[FloatArray], FloatArray],
        n_tested: int,
        n_nuisance: int = 0,
    ) -> Outcome:
        """Test a batch of moments (N, k, n), with any nuisance parameters already estimated."""
        pooling = self.pooling
        dual = solve_dual(self.rho, pooling.pool(moments))
        statistic, scores = gel_statistic(
            self.key,
            self.rho,
            dual,
            lambda weights: weighted_jacobian(pooling.row_weights(weights)),
            n_tested,
        )
        statistic = np.where(dual.solved, statistic / pooling.divisor, np.inf)
        df = np.maximum(dual.rank - n_nuisance * (self.nuisance == "strong"), 0)
        # Without spare moments the scores only flip their sign, where D passes through zero.
        turning = np.arcsinh(scores[..., 0]) * (df > n_tested) * dual.solved
        if self.key != "gelr":
            df = np.minimum(df, n_tested)
        guides = [np.log1p(np.where(dual.solved, np.minimum(dual.value, 1e3), 1e3)), turning]
        pvalue = np.where(dual.solved, chi2_sf(statistic, df), 0.0)
        return Outcome(statistic, pvalue, df, np.zeros_like(df), ~dual.solved, np.array(guides))


def pooling_label(pooling: Pooling, covariance: Covariance) -> str:
    if pooling.clusters is not None:
        return covariance.label
    return f"smoothed, bandwidth {pooling.bandwidth}" if pooling.bandwidth else "HC0"


def read_pooling(
    problem: Problem, bandwidth: Any = FOLLOW_FIT, normalization: Any = "exact"
) -> Pooling:
    """Allow for the fit's dependence: clusters are observations, and L lags are bandwidth L/2."""
    covariance = problem.covariance
    normalization = choose("normalization", normalization, ("exact", "asymptotic"))
    if len(covariance.cluster_counts) == 2 or covariance.kind.startswith("hac-"):
        raise NotComputableError(
            f"GEL has no version for the covariance '{covariance.label}'. Cluster one way, or use "
            "GMM and the 'ar', 'k' or 'clr' test."
        )
    if covariance.cluster_counts:
        if bandwidth not in (FOLLOW_FIT, None, 0):
            raise WeakIDError("bandwidth smooths a time series; it cannot be used with clusters.")
        return Pooling(clusters=covariance.clusters[0])
    if bandwidth is FOLLOW_FIT:
        bandwidth = 0 if covariance.lag_weights is None else len(covariance.lag_weights) // 2
        bandwidth = min(bandwidth, (problem.nobs - 1) // 2)
    elif isinstance(bandwidth, str) and bandwidth.casefold() == "auto":
        bandwidth = automatic_bandwidth(_pilot_moments(problem))
    bandwidth, most = bandwidth or 0, (problem.nobs - 1) // 2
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


def _pilot_moments(problem: Problem) -> FloatArray:
    """Moments whose persistence sets the bandwidth, the same for every null value."""
    if not isinstance(problem, LinearProblem):
        return problem.source.moments(problem.centre)
    rows = problem.require_rows("An automatic bandwidth")
    return (rows.reduced_form_residuals[:, None] * rows.instruments).reshape(-1, problem.nobs)
