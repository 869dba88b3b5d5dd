"""AR-F, K-F and CLR-F: the three tests with laws that allow for the noise in the variance Ω.

If Ω is a Wishart matrix with η degrees of freedom, k moments and m parameters leave q = k - m, and
J = AR - K, then exactly (Hotelling 1931; Rao 1948)

    AR·(η - k + 1)/(ηk)             ~ F(k, η - k + 1)
    J·(η - q + 1)/(ηq)              ~ F(q, η - q + 1)
    K/(1 + J/η)·(η - k + 1)/(ηm)    ~ F(m, η - k + 1), independently of J.

Under homoskedasticity only a scalar is estimated, and every denominator has η = n - l.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np
from scipy import special

from weakid.core.distributions import chi2_equivalent, clr_sf
from weakid.core.linalg import ROUNDING, TINY, apply, row_space, squared_norm, transpose
from weakid.core.statistics.ar_k_qlr import USABLE_SHARE, Whitened
from weakid.core.types import FloatArray, IntArray
from weakid.covariance.adjusted.product_guard import ProductGuard
from weakid.covariance.interface import Covariance
from weakid.errors import NotComputableError
from weakid.inference.display import format_count
from weakid.inference.nonlinear.moment_tester import MomentGuardTester
from weakid.inference.registry import robust_method
from weakid.inference.robust_tests.ar_k_clr import ARFamily, score_monitors, subvector_lr
from weakid.inference.robust_tests.whitened import WhitenedTest
from weakid.inference.testers.guarded import GuardedTester
from weakid.inference.testers.tester import Outcome, Tester
from weakid.problems.linear import LinearProblem, Variance
from weakid.problems.moments import MomentProblem
from weakid.problems.problem import Problem
from weakid.storage.records import stored


@stored("SmallSampleTest", "df source is_guard")
@dataclass(frozen=True, eq=False, kw_only=True)
class SmallSampleTest(ARFamily):
    """`df` is η, and `source` names the variance. A guard takes the working model's in its place."""

    df: float
    source: str
    is_guard: bool = False

    options: ClassVar[tuple[str, ...]] = ("nuisance", "eps", "standardize")
    is_large_sample = can_be_bootstrapped = False
    # Judges without events leave Ω singular at zero, and nearly so beside it.
    least_share = USABLE_SHARE

    @classmethod
    def read(cls, problem: Problem, options: Mapping[str, Any], nuisance: str | None) -> Any:
        problem.require_residuals()
        found = problem.small_sample
        if found is None and not problem.covariance.capabilities.has_small_sample_tests:
            raise NotComputableError(
                f"method={cls.key!r} has no version for the covariance '{problem.covariance.label}'. "
                "Use the default test."
            )
        if found is None:
            raise NotComputableError(
                f"method={cls.key!r} needs the rows, which remove_data() discarded under an older "
                f"release. Fit again, or use {cls.large_sample_form()}."
            )
        settled = {
            **vars(WhitenedTest.read(problem, options, nuisance)),
            "covariance": found.covariance,
        }
        return cls(**settled, df=found.df, source=found.label)

    @classmethod
    def large_sample_form(cls) -> str:
        return f"method={cls.key.removesuffix('-f')!r}"

    @property
    def name(self) -> str:
        return self.abbreviation

    @property
    def label(self) -> str:
        is_robust = self.covariance.capabilities.is_robust
        return f"{self.source}, {format_count(self.df)} df" if is_robust else self.source

    @property
    def variance_description(self) -> str:
        if not self.covariance.capabilities.is_robust:
            return self.source
        return f"{self.source}, with {format_count(self.df)} effective degrees of freedom"

    @property
    def distribution(self) -> str:
        return "F"

    def cautions(self, problem: Problem) -> tuple[str, ...]:
        assert problem.small_sample is not None
        return problem.small_sample.cautions

    def obstacle(self, problem: Problem) -> str:
        if self._denominator(problem.n_moments) > 0:
            return ""
        what = "a test of some coefficients alone" if self.nuisance else "a robust test"
        return (
            f"The data cannot support {what}: the variance ({self.source}) has {self.df:.1f} "
            f"effective degrees of freedom, and {problem.n_moments} {problem.moment_noun} need more than "
            f"{problem.n_moments - 1}. Use fewer {problem.moment_noun}, or ones that vary "
            "in more of the sample."
        )

    def unbounded_cause(self) -> str:
        return super().unbounded_cause() or (
            f"its variance has only {self.df:.1f} effective degrees of freedom, and allowing "
            "for that it is not significant"
        )

    def variance_of(self, problem: LinearProblem) -> Variance:
        found = problem.small_sample
        assert found is not None
        return Variance(
            found.guard.matrix if self.is_guard and found.guard else found.matrix, self.covariance
        )

    def tester(self, problem: Problem, matrix: FloatArray) -> Tester:
        tester = super().tester(problem, matrix)
        tester.notes += problem.small_sample.notes if problem.small_sample else ()
        return tester

    def linear_tester(self, problem: LinearProblem, matrix: FloatArray) -> Tester:
        tester = super().linear_tester(problem, matrix)
        found = problem.small_sample
        if self.is_guard or found is None or found.guard is None:
            return tester
        guard = self.guard(problem).linear_tester(problem, matrix)
        return GuardedTester(tester, guard, found.guard.reason)

    def moment_tester(self, problem: MomentProblem, matrix: FloatArray) -> Tester:
        tester = super().moment_tester(problem, matrix)
        if problem.guard is None:
            return tester
        at_centre = replace(problem, centre=problem.guard.centre)
        guard = MomentGuardTester(at_centre, self.guard(problem), matrix)
        return GuardedTester(tester, guard, problem.guard.reason)

    def guard(self, problem: Problem) -> SmallSampleTest:
        """Return the same test under the working model of a problem that has a guard."""
        if isinstance(guard := problem.guard, ProductGuard):
            return replace(self, covariance=guard, df=guard.df, is_guard=True)
        return replace(self, df=self.df_resid, is_guard=True)

    def as_chi2(self, statistic: float, df: int, count: int) -> float:
        """Return the χ²(df) value that has the p-value of `df` restrictions among `count` moments."""
        f, _, denominator = self._as_f(np.array(statistic), np.array(df), np.array(count))
        return float(chi2_equivalent(f, np.array(df), denominator))

    def _denominator(self, count: Any) -> Any:
        """Return the denominator's degrees of freedom in a test of `count` moments."""
        is_scalar = self.is_guard or not self.covariance.capabilities.is_robust
        return self.df - (0 if is_scalar else 1) * (count - 1.0)

    def _as_f(self, statistic: FloatArray, df: IntArray, count: IntArray) -> tuple[Any, Any, Any]:
        """Return an F statistic of `df` restrictions among `count` moments, and both its freedoms."""
        df = np.maximum(df, 1)
        denominator = self._denominator(np.maximum(count, 1))
        return statistic * denominator / (self.df * df), df, denominator

    def _k_as_f(self, whitened: Whitened) -> tuple[Any, Any, Any]:
        spare = np.maximum(whitened.ar - whitened.k, 0)
        df = np.minimum(whitened.rank, whitened.jacobian.shape[-2])
        return self._as_f(whitened.k / (1 + spare / self.df), df, whitened.rank)

    def ar_critical(self, alpha: float, rank: int) -> float | None:
        if not self.is_ar:
            return None
        scale, _, denominator = self._as_f(np.array(1.0), np.array(rank), np.array(rank))
        return min(float(special.fdtri(rank, denominator, 1 - alpha) / scale), 1 / ROUNDING)

    def _as_ar(self, whitened: Whitened) -> Outcome:
        f, df, denominator = self._as_f(whitened.ar, whitened.rank, whitened.rank)
        return Outcome(
            f, special.fdtrc(df, denominator, f), df, np.log1p(whitened.ar)[None], denominator
        )


@robust_method
class SmallSampleAR(SmallSampleTest):
    key = "ar-f"
    abbreviation = "AR-F"

    @classmethod
    def allows_weak_nuisance(cls, covariance: Covariance) -> bool:
        return True

    @property
    def is_ar(self) -> bool:
        return True


@robust_method
class SmallSampleK(SmallSampleTest):
    key = "k-f"
    abbreviation = "K-F"
    accepts_turning_points = True

    def _overidentified(self, whitened: Whitened) -> Outcome:
        f, df, denominator = self._k_as_f(whitened)
        return Outcome(
            f, special.fdtrc(df, denominator, f), df, score_monitors(whitened), denominator
        )


@robust_method
class SmallSampleCLR(SmallSampleTest):
    """QLR from the χ² values that have K's and J's p-values, against its usual conditional law."""

    key = "clr-f"
    abbreviation = "CLR-F"

    @classmethod
    def allows_weak_nuisance(cls, covariance: Covariance) -> bool:
        return not covariance.capabilities.is_robust

    @property
    def distribution(self) -> str:
        return "F" if self.is_ar else "CLR"

    @property
    def companions(self) -> tuple[str, ...]:
        return "ar-f", "k-f"

    def _overidentified(self, whitened: Whitened) -> Outcome:
        rank = whitened.rank
        k = whitened.k
        inside = apply(transpose(row_space(whitened.jacobian)), whitened.scores)
        inside = np.where((rank > whitened.jacobian.shape[-2])[..., None], inside, whitened.moments)
        outside = whitened.moments - inside
        spare = np.maximum(rank - whitened.jacobian.shape[-2], 0)
        j = squared_norm(outside)
        parts = [(inside, k, self._k_as_f(whitened)), (outside, j, self._as_f(j, spare, spare))]
        moments: Any = sum(
            part * np.sqrt(chi2_equivalent(*f) / (length + TINY))[..., None]
            for part, length, f in parts
        )
        # The Jacobian's regression on the moments is estimated, which inflates D's variance by this.
        noise = 1 + whitened.ar / self.df
        exact = replace(
            whitened, moments=moments, jacobian=whitened.jacobian / np.sqrt(noise)[..., None, None]
        )
        statistic, conditioning = self.qlr(exact)
        monitors = score_monitors(whitened, np.log1p(conditioning[..., 0]))
        return Outcome(statistic, clr_sf(statistic, conditioning, rank), rank, monitors)

    def evaluate_profile(
        self, whitened: Whitened, null_roots: FloatArray, all_roots: FloatArray
    ) -> Outcome:
        if self.is_ar:
            return self.evaluate(whitened)
        rank = whitened.rank
        least, first, second = (
            chi2_equivalent(*self._as_f(x, rank, rank))
            for x in (null_roots[..., 0], all_roots[..., 0], all_roots[..., 1])
        )
        return subvector_lr(whitened, least, first, second)
