"""Refined projection (Chaudhuri and Zivot 2011), the default for one of several coefficients.

A null is accepted if some value of the other coefficients passes both AR at a fifth of the level and
K1 at the other four fifths. The true value passes both with probability at least 1 - α, however weak
the instruments. Where they are strong, AR confines the others to near their estimate, where K1 is the
efficient test. The 95% set is then 4.8% longer than the Wald interval.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from weakid.core.distributions import chi2_of_evidence, f_evidence
from weakid.core.statistics.efficient_score import ScoreParts
from weakid.core.types import FloatArray, IntArray
from weakid.inference.registry import robust_method
from weakid.inference.robust_tests.small_sample import SmallSampleTest
from weakid.inference.testers.score_tester import EfficientScoreTest
from weakid.problems.problem import Problem
from weakid.storage.records import stored

# The share of the level that AR spends.
_AR_SHARE = 0.2
_SCALE = (
    "The p-value is the smaller of 5 times AR's and 1.25 times the efficient score's, at the most "
    "favourable value of the other coefficients. The statistic is the χ² value that has this p-value."
)


@stored("large-sample refined test")
class Refined(EfficientScoreTest):
    """The large-sample test, in which both steps have χ² distributions."""

    key = "refined"
    name = "Refined projection"
    abbreviation = "Refined"
    notes = (_SCALE,)

    def evidence(self, parts: ScoreParts, n_tested: int, n_free: int) -> FloatArray:
        reference = self.reference
        count = np.maximum(parts.rank - n_free, n_tested)
        ar = f_evidence(*reference.as_f(parts.ar, parts.rank, parts.rank))
        k1 = f_evidence(*reference.score_as_f(parts.k1, parts.spare, np.array(n_tested), count))
        return np.array([ar + math.log(_AR_SHARE), k1 + math.log(1 - _AR_SHARE)])

    def evidence_at(self, pvalue: float) -> float:
        return -math.log(pvalue)

    def conclude(
        self, evidence: FloatArray, rank: IntArray, n_tested: int
    ) -> tuple[FloatArray, FloatArray]:
        return chi2_of_evidence(evidence, n_tested), np.exp(-np.maximum(evidence, 0))


@robust_method
class SmallSampleRefined(SmallSampleTest, Refined):
    """Both steps have F distributions, as in AR-F and K-F. The option `variance` asks for `Refined`.

    K1/(1 + J/η) is Rao's (1948) statistic for p restrictions, given q = k - m spare moments, and
    (η - q - p + 1)/(ηp) times it is distributed as F(p, η - q - p + 1).
    """

    options = ("nuisance", "variance")

    @classmethod
    def read(cls, problem: Problem, options: Mapping[str, Any], nuisance: str | None) -> Any:
        # The result is a `Refined` or a subclass of it, so it cannot be typed as Self.
        large_sample = Refined.read(problem, options, nuisance)
        return large_sample if "variance" in options else super().read(problem, options, nuisance)

    @classmethod
    def large_sample_form(cls) -> str:
        return "variance='centered'"
