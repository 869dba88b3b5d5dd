"""The GEL tests of Guggenberger and Smith (2005) and Otsu (2006)."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np
from scipy import special

from weakid.core.distributions import chi2_sf
from weakid.core.linalg import ROUNDING, TINY, apply, squared_norm
from weakid.core.moments.dominance import orthonormal
from weakid.core.solvers.inversion import HOPELESS
from weakid.core.statistics.gel_dual import RHOS, Dual, gel_statistic, solve_dual
from weakid.core.types import BoolArray, FloatArray
from weakid.core.variance.pooling import Pooling
from weakid.covariance.interface import Covariance
from weakid.errors import choose
from weakid.estimators.gel import FOLLOW_FIT, pooling_label, read_pooling
from weakid.inference.nonlinear.moment_criteria import Batch
from weakid.inference.nonlinear.moment_tester import MomentTester
from weakid.inference.registry import RobustTest, robust_method
from weakid.inference.testers.linear_tester import LinearGELTester
from weakid.inference.testers.tester import Outcome, Tester
from weakid.problems.linear import LinearProblem
from weakid.problems.problem import MomentProblem, Problem
from weakid.storage.records import stored

# With fewer independent observations than this for each moment, zero is often outside their hull.
_FEWEST_PER_MOMENT = 3
# Using equal weights warns only above this p-value. With strong instruments GEL has no solution at
# any distant value, and those are rejected anyway.
_CLEARLY_REJECTED = 0.01


@stored("GELTest", "rho pooling")
@dataclass(frozen=True, eq=False, kw_only=True)
class GELTest(RobustTest):
    """A GEL test with the criterion `rho`, on observations that `pooling` sums by cluster or smooths."""

    rho: str
    pooling: Pooling

    options = ("rho", "bandwidth", "normalization", "nuisance")
    title: ClassVar[str]
    violation = (
        "Zero is not inside the convex hull of the moments at this value: no weighting of the "
        "observations satisfies them, so the test rejects."
    )
    # Its warning where there are few observations for each moment, under EL and ET.
    risk: ClassVar[str] = "GEL then often has no solution even at the true value, and rejects it."

    @classmethod
    def read(cls, problem: Problem, options: Mapping[str, Any], nuisance: str | None) -> GELTest:
        problem.require_rows("A GEL test")
        bandwidth = options.get("bandwidth", FOLLOW_FIT)
        pooling = read_pooling(problem, bandwidth, options.get("normalization", "exact"))
        rho = choose("rho", options.get("rho", "el"), RHOS)
        return cls(covariance=problem.covariance, nuisance=nuisance, rho=rho, pooling=pooling)

    @classmethod
    def allows_weak_nuisance(cls, covariance: Covariance) -> bool:
        return cls.key == "gelr"

    @property
    def name(self) -> str:
        return f"{self.title} ({self.rho.upper()})"

    @property
    def label(self) -> str:
        return pooling_label(self.pooling, self.covariance)

    def cautions(self, problem: Problem) -> tuple[str, ...]:
        cautions = super().cautions(problem)
        cautions += problem.control_inflation_notes("GEL tests have none: prefer the default test.")
        count = self.covariance.n_clusters or problem.nobs // (2 * self.pooling.bandwidth + 1)
        if count >= _FEWEST_PER_MOMENT * problem.n_moments:
            return cautions
        risk = "The chi-squared law is then a poor guide." if self.rho == "cue" else self.risk
        return (
            *cautions,
            f"The sample holds about {count} independent observations for {problem.n_moments} "
            f"moments. {risk} Use fewer moments, a smaller bandwidth, or the default test.",
        )

    def linear_tester(self, problem: LinearProblem, matrix: FloatArray) -> Tester:
        if not self.nuisance:
            return LinearGELTester(problem, self, matrix)
        return MomentTester(problem, self, matrix)

    def moment_tester(self, problem: MomentProblem, matrix: FloatArray) -> Tester:
        return MomentTester(problem, self, matrix)

    def criterion(self, batch: Batch) -> FloatArray:
        """Return the whitened moments, rescaled so that their squared length is GELR."""
        pooled = self.pooling.pool(batch.rows)
        dual = solve_dual(self.rho, pooled)
        sums = orthonormal(pooled).sum(axis=-1)
        value = np.where(dual.solved, dual.value / self.pooling.divisor, np.nan)
        return sums * np.sqrt(value / (squared_norm(sums) + TINY))[:, None]

    def ar_limit(self, alpha: float, rank: int) -> float:
        return float(special.chdtri(rank, alpha))

    def falls_back(self, dual: Dual) -> BoolArray:
        """Return where GEL has no solution and the test takes equal weights, in place of rejecting."""
        nobs = dual.rows.shape[-1]
        # If the moments span a constant, a combination of them is nonzero and has no variance: reject.
        is_constant = squared_norm(dual.rows.sum(axis=-1)) > (1 - ROUNDING) * nobs
        return ~dual.solved & ~(is_constant & (dual.rank < nobs)) & bool(self.fallback)

    def evaluate_rows(self, rows: FloatArray, values: FloatArray) -> Outcome:
        p = values.shape[1]
        jacobians = rows[:, 1:]
        return self.evaluate(
            rows[:, 0],
            lambda weights: apply(jacobians, weights[:, None]),
            p,
            jacobians.shape[1] - p,
        )

    def evaluate(
        self,
        moments: FloatArray,
        weighted_jacobian: Callable[[FloatArray], FloatArray],
        n_tested: int,
        n_nuisance: int = 0,
        unrotated_jacobian: Callable[[FloatArray], FloatArray] | None = None,
    ) -> Outcome:
        """Test a batch of moments (N, k, n), with any nuisance parameters already estimated.

        If `weighted_jacobian` includes a multiple of the moments, which GEL's weights cancel and
        equal weights do not, `unrotated_jacobian` is the one without it.
        """
        pooling = self.pooling
        dual = solve_dual(self.rho, pooling.pool(moments))
        falls_back = self.falls_back(dual)
        violated = ~dual.solved & ~falls_back

        def jacobian(weights: FloatArray) -> FloatArray:
            weighted = weighted_jacobian(pooling.row_weights(weights))
            if not falls_back.any():
                return weighted
            equal = pooling.row_weights(np.ones_like(weights))
            plain = (unrotated_jacobian or weighted_jacobian)(equal)
            return np.where(falls_back[:, None, None], plain, weighted)

        statistic, scores = gel_statistic(self.key, self.rho, dual, jacobian, n_tested)
        statistic = np.where(violated, np.inf, statistic / pooling.divisor)
        n_free = np.maximum(dual.rank - n_nuisance * (self.nuisance == "strong"), 0)
        df = n_free if self.key == "gelr" else np.minimum(n_free, n_tested)
        if falls_back.any():
            # Equal weights leave D correlated with the moments, so alone they would over-reject.
            hotelling = pooling.hotelling_pvalue(dual.rows, dual.rank, n_free)
            ceiling = special.chdtri(np.maximum(df, 1), hotelling)
            statistic = np.where(falls_back, np.minimum(statistic, ceiling), statistic)
        # Without spare moments the scores only flip their sign, where D passes through zero.
        signed_score = np.arcsinh(scores[..., 0]) * (n_free > n_tested) * ~violated
        capped_value = np.where(dual.solved, np.minimum(dual.value, HOPELESS), HOPELESS)
        monitors = np.array([np.log1p(capped_value), signed_score])
        pvalue = np.where(violated, 0.0, chi2_sf(statistic, df))
        outcome = Outcome(statistic, pvalue, df, monitors, violated=violated)
        if (falls_back & (pvalue > _CLEARLY_REJECTED)).any():
            return replace(outcome, cautions=(self.fallback,))
        return outcome.with_note(self.fallback) if falls_back.any() else outcome


class ReweightedScoreTest(GELTest):
    """A test in which λ only reweights the Jacobian, so that equal weights can stand in."""

    fallback = (
        "At some of the values tried, zero is outside the convex hull of the moments and GEL has no "
        "solution. There the test takes equal weights, and rejects only if Hotelling's test of the "
        "moments does too."
    )
    risk = "GEL then often has no solution even at the true value, and the test can lose power."


@robust_method
class GELR(GELTest):
    key = "gelr"
    title = "GELR"


@robust_method
class GELS(GELTest):
    key = "gel-s"
    title = "GEL S"


@robust_method
class GELLM(ReweightedScoreTest):
    key = "gel-lm"
    title = "GEL LM"


@robust_method
class OtsuK(ReweightedScoreTest):
    key = "gel-k"
    title = "Otsu K"


@robust_method
class GELRMu(ReweightedScoreTest):
    key = "gelr-mu"
    title = "GELR(mu)"


@robust_method
class GELRMuTilde(GELTest):
    key = "gelr-mu-tilde"
    title = "GELR(mu tilde)"
