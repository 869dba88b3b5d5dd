"""Tests that accept a null if some value of the other coefficients passes both AR and K1.

K1 is the efficient score statistic. A test's "evidence" against the null is about -log p, which is
smooth and does not underflow. The search over the other coefficients minimizes it.
"""

from __future__ import annotations

import copy
from collections.abc import Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
from scipy import special

from weakid.core.data.projection import angle_direction
from weakid.core.linalg import TINY, apply, squared_norm, unit_length
from weakid.core.projective.circle import wrap
from weakid.core.projective.nuisance_search import accepts_every_null, first_try, least_evidence
from weakid.core.solvers.minimax import FINEST_SEARCH, MOST_SEARCHES, SEARCH_RESOLUTION
from weakid.core.statistics.ar_k_qlr import Moments, whiten
from weakid.core.statistics.efficient_score import ScoreParts, Subspaces, split_moments
from weakid.core.statistics.subvector import without_nuisance
from weakid.core.statistics.sum_variance import SumVariance
from weakid.core.threads import serial_blas
from weakid.core.types import FloatArray, IntArray
from weakid.covariance.interface import Covariance
from weakid.errors import NotComputableError, WeakIDError
from weakid.inference.nonlinear.moment_criteria import Batch
from weakid.inference.nonlinear.moment_tester import MomentTester
from weakid.inference.robust_tests.whitened import WhitenedTest
from weakid.inference.testers.linear_subvector import SubvectorTester
from weakid.inference.testers.tester import Inversion, Outcome, Tester
from weakid.problems.linear import LinearProblem
from weakid.problems.problem import MomentProblem, Problem

if TYPE_CHECKING:
    from typing_extensions import Self

_BATCH_ELEMENTS = 2**21
# At three times this evidence every usual level rejects, so the monitors are flat from there on.
_STRONG_EVIDENCE = 5
# An inversion needs no exact p-value above this multiple of its level.
_CLEARLY_ACCEPTED = 4
# Around the estimate, an inversion starts at these multiples of about one standard error.
_STARTING_OFFSETS = np.array([-4, -2.6, -2.1, -1.6, 1.6, 2.1, 2.6, 4])


class EfficientScoreTest(WhitenedTest):
    """A function of AR and the efficient score statistic, at its most favourable nuisance value."""

    can_be_bootstrapped = False
    uses_score = True
    # What a reader of a single test needs to know.
    notes: ClassVar[tuple[str, ...]] = ()

    @classmethod
    def read(cls, problem: Problem, options: Mapping[str, Any], nuisance: str | None) -> Self:
        if nuisance == "strong":
            raise WeakIDError(
                f"method={cls.key!r} always lets the other coefficients be weakly identified. For "
                "nuisance='strong', use method='clr-f'."
            )
        return super().read(problem, options, nuisance)

    @classmethod
    def allows_weak_nuisance(cls, covariance: Covariance) -> bool:
        return True

    def evidence(self, parts: ScoreParts, n_tested: int, n_free: int) -> FloatArray:
        """Return two measures of evidence (2, ...). The larger counts, and at zero the p-value is one."""
        raise NotImplementedError

    def evidence_at(self, pvalue: float) -> float:
        """Return evidence so weak that the p-value is at least this one: here half of a χ²(1) value."""
        return float(special.chdtri(1, pvalue)) / 2

    def conclude(
        self, evidence: FloatArray, rank: IntArray, n_tested: int
    ) -> tuple[FloatArray, FloatArray]:
        """Return the statistic and the p-value, given the least evidence."""
        raise NotImplementedError

    @property
    def is_efficient(self) -> bool:
        """Whether K1 is the score of efficient GMM, and not that of two-stage least squares."""
        return True

    def linear_tester(self, problem: LinearProblem, matrix: FloatArray) -> Tester:
        return ScoreTester(problem, self, matrix)

    def moment_tester(self, problem: MomentProblem, matrix: FloatArray) -> Tester:
        if not problem.has_efficient_score and not problem.source.is_discontinuous:
            raise NotComputableError(
                f"method={self.key!r} cannot take a moment without variance, or a parameter that "
                "repeats others. Use method='auto'."
            )
        tester = MomentTester(problem, self, matrix)
        tester.notes += self.notes
        return tester

    def evaluate_moments(
        self, moments: Moments, rows: FloatArray, covariance: Covariance
    ) -> Outcome:
        whitened = whiten(moments)
        p = moments.loadings.shape[-1] - 1
        parts = split_moments(whitened.moments, whitened.jacobian, p, whitened.rank)[0]
        parts = parts._replace(ar=np.where(whitened.violated, np.inf, parts.ar))
        return self.outcome(parts, p, whitened.jacobian.shape[-2] - p)

    def outcome(self, parts: ScoreParts, n_tested: int, n_free: int) -> Outcome:
        """Return the test's result, from the statistics at the most favourable nuisance values."""
        evidence = self.evidence(parts, n_tested, n_free).max(axis=0)
        statistic, pvalue = self.conclude(evidence, parts.rank, n_tested)
        # A set has a narrow piece where the score changes sign, unless AR alone rejects there.
        zero_score = parts._replace(k1=np.zeros(len(evidence)))
        ar_alone = self.evidence(zero_score, n_tested, n_free).max(axis=0)
        signed_score = 0.4 * np.tanh(parts.score) * np.clip(3 - ar_alone / _STRONG_EVIDENCE, 0, 1)
        capped_evidence = np.sqrt(np.clip(evidence, 0, 3 * _STRONG_EVIDENCE) + 1) / 3
        monitors = np.array([capped_evidence, signed_score])
        df = np.full(len(evidence), n_tested)
        return Outcome(statistic, pvalue, df, monitors, violated=np.isinf(parts.ar))

    def ar_evidence(self, ar: FloatArray, rank: int, n_tested: int, n_free: int) -> FloatArray:
        """Return the evidence where K1 is zero, which is the least that this AR allows."""
        zero = np.zeros(np.shape(ar))
        return self.evidence(
            ScoreParts(ar, zero, zero, np.full(zero.shape, rank)), n_tested, n_free
        )

    def ar_limit(self, alpha: Any, rank: int) -> Any:
        """Return the AR above which it rejects whatever K1 is, by inverting `ar_evidence` on a grid."""
        tried = np.geomspace(1, 1e6, 60)
        return np.interp(-np.log(alpha), self.ar_evidence(tried, rank, 1, 0)[0], tried)

    def evidence_vectors(self, batch: Batch, n_tested: int, least: FloatArray) -> FloatArray:
        """Return the two measures of evidence as vectors (N, 2, k), for a least-squares search.

        Their squared lengths are the evidence less its lower bound, `least`.
        """
        moments, jacobian = batch.whitened_with_jacobian(
            self.covariance, self.variance == "centered"
        )
        rank = moments.shape[-1]
        n_free = jacobian.shape[-2] - n_tested
        parts, along = split_moments(moments, jacobian, n_tested, np.full(len(moments), rank))

        above = np.maximum(self.evidence(parts, n_tested, n_free).T - least, 0)
        vectors = np.stack([moments, along], axis=1)
        return vectors * np.sqrt(above / (squared_norm(vectors) + TINY))[..., None]


class ScoreTester(SubvectorTester):
    """Runs an `EfficientScoreTest`."""

    test: EfficientScoreTest
    resolution = SEARCH_RESOLUTION
    max_angles = MOST_SEARCHES
    min_spacing = FINEST_SEARCH
    _searches = True
    # The search stops at this p-value, and reports no larger one.
    _largest_pvalue = 1.0

    def at(self, values: FloatArray) -> Outcome:
        """A value that is accepted at the first try does not need the search for `max_stable_angle`."""
        if self.spaces.n_free > 1 and len(values) == 1 and np.isfinite(values).all():
            points = unit_length(self.spaces.points(values))
            if first_try(self._nulls(points, self.sums, self.variance), self._evidence)[1].all():
                return self.at_points(points)
        return super().at(values)

    def _invert_within(self, alpha: float, low: float, high: float) -> Inversion:
        any_null = self._nulls(np.array([[1.0, 0.0]]), self.sums, self.variance)
        if accepts_every_null(any_null, self._stopping_at(alpha)._evidence):
            return Inversion([(-np.inf, np.inf)])
        tester = self._stopping_at(min(_CLEARLY_ACCEPTED * alpha, 1.0))
        with serial_blas():
            tester.max_stable_angle = self.max_stable_angle
            return SubvectorTester._invert_within(tester, alpha, low, high)

    def _stopping_at(self, pvalue: float) -> ScoreTester:
        tester = copy.copy(self)
        tester._largest_pvalue = pvalue
        return tester

    @property
    def batch_size(self) -> int:
        points = 32 * self.spaces.n_free**2 + 1
        return _BATCH_ELEMENTS // (points * self.problem.n_moments**2 + self.variance.size)

    def least(self, points: FloatArray, sums: FloatArray, variance: FloatArray) -> ScoreParts:
        """Return the statistics at each point's most favourable nuisance value."""
        return least_evidence(self._nulls(points, sums, variance), self._evidence)

    def _nulls(self, points: FloatArray, sums: FloatArray, variance: FloatArray) -> Subspaces:
        weight_root = None
        if not self.test.is_efficient:
            k = self.problem.n_moments
            weight_root = np.eye(k) if self.balance is None else np.linalg.inv(self.balance)
        bases = self.spaces.bases(points)
        arranged = SumVariance.of(variance)
        return Subspaces(bases, bases @ sums, arranged, self.spaces.n_free, weight_root)

    def _evidence(self, parts: ScoreParts) -> FloatArray:
        found = self.test.evidence(parts, self.spaces.n_tested, self.spaces.n_free)
        return found - self.test.evidence_at(self._largest_pvalue)

    def evaluate(self, points: FloatArray, sums: FloatArray, variance: FloatArray) -> Outcome:
        parts = self.least(points, sums, variance)
        spaces = self.spaces
        outcome = self.test.outcome(parts, spaces.n_tested, spaces.n_free)
        # Where the search stopped early, the score's sign is an accident of where it was.
        outcome.monitors[1, outcome.pvalue >= self._largest_pvalue] = 0
        pvalue = np.minimum(outcome.pvalue, self._largest_pvalue)
        return replace(outcome, pvalue=pvalue, notes=self.test.notes)

    def starting_angles(self, alpha: float) -> FloatArray:
        """Add angles around the CUE, where the ends lie if the instruments are strong."""
        cue = self._stationary_directions[:1]
        estimate = self.spaces.angles_through(cue)
        bases = self.spaces.bases(angle_direction(estimate))
        inside = apply(bases[:, : 1 + self.spaces.n_free], cue)
        moments = self.spaces.moments(bases, inside, self.sums, self.variance)[0]
        slope = without_nuisance(whiten(moments), 1, None).jacobian[0, 0]
        error = 1 / (np.linalg.norm(slope) * np.linalg.norm(self.spaces.point_of(cue)) + 1)
        return np.append(super().starting_angles(alpha), wrap(estimate + error * _STARTING_OFFSETS))
