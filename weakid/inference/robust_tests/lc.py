"""I. Andrews's (2018) linear combination test, and the distortion cutoff of his two-step procedure.

The statistic is K1 + a·AR, at its least over the other coefficients. The weight a is set so that the
smaller set where it is below K1's own critical value loses the share `distortion` of coverage. Where
identification is strong, that smaller set lies inside the Wald interval. The cutoff is the least
distortion for which it does so in the sample.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cache
from typing import Any

import numpy as np
from scipy import optimize, special

from weakid.core.data.projection import angle_direction
from weakid.core.distributions import combination_sf
from weakid.core.intervals import Interval, intersection
from weakid.core.linalg import TINY
from weakid.core.statistics.efficient_score import ScoreParts
from weakid.core.types import FloatArray, IntArray
from weakid.errors import WeakIDError, check_alpha, check_real, choose
from weakid.inference.registry import choose_tester, robust_method
from weakid.inference.robust import remarks
from weakid.inference.testers.score_tester import EfficientScoreTest, ScoreTester
from weakid.inference.testers.tester import Inversion, Tester
from weakid.problems.linear import LinearProblem, require_linear
from weakid.problems.problem import Problem
from weakid.storage.records import stored

_DISTORTION = 0.05
# The cutoff is found to this precision, in at most so many rounds.
_PRECISION = 1e-6
_MOST_ROUNDS = 30


@cache
def ar_weight(alpha: float, distortion: float, df: int, spare: int) -> float:
    """Return the a for which K1 + a·AR exceeds K1's critical value with probability α + distortion."""
    if alpha + distortion >= 1:
        raise WeakIDError(f"alpha + distortion must be below 1, not {alpha + distortion:g}.")
    if distortion < _PRECISION:
        return 0.0
    critical = np.array(special.chdtri(df, alpha))

    def excess(log_weight: float) -> float:
        return float(combination_sf(critical, math.exp(log_weight), df, spare)) - alpha - distortion

    return math.exp(optimize.brentq(excess, -60, 60))


@stored("lc test", "distortion alpha efficient n_moments")
@robust_method
@dataclass(frozen=True, eq=False, kw_only=True)
class LinearCombination(EfficientScoreTest):
    """`alpha` is the level at which the `distortion` is measured."""

    distortion: float = _DISTORTION
    alpha: float = 0.05
    efficient: bool = True
    n_moments: int = 0

    key = "lc"
    distribution = "LC"
    name = "LC"
    abbreviation = "LC"
    options = ("nuisance", "variance", "distortion", "weight", "alpha")

    @classmethod
    def read(
        cls, problem: Problem, options: Mapping[str, Any], nuisance: str | None
    ) -> LinearCombination:
        linear = require_linear(problem, "method='lc' is for linear models. Use method='auto'.")
        distortion = options.get("distortion", _DISTORTION)
        check_real("distortion", distortion, lambda x: 0 <= x < 1, "It is a share, such as 0.05.")
        own = "efficient" if linear.has_efficient_fit else "2sls"
        usual = {"variance": "reduced-form"} if "reduced-form" in problem.variance_kinds else {}
        return replace(
            super().read(problem, {**usual, **options}, nuisance),
            distortion=float(distortion),
            n_moments=problem.n_moments,
            alpha=check_alpha(options.get("alpha", 0.05)),
            efficient=choose("weight", options.get("weight", own), ("2sls", "efficient")) != "2sls",
        )

    @property
    def is_efficient(self) -> bool:
        return self.efficient

    def unbounded_cause(self) -> str:
        if self.distortion:
            return super().unbounded_cause()
        return "without distortion AR has no weight, and the score is zero wherever AR turns"

    def linear_tester(self, problem: LinearProblem, matrix: FloatArray) -> Tester:
        return _LCTester(problem, self, matrix)

    def _weight(self, n_tested: int) -> float:
        return ar_weight(self.alpha, self.distortion, n_tested, self.n_moments - n_tested)

    def evidence(self, parts: ScoreParts, n_tested: int, n_free: int) -> FloatArray:
        weight = self._weight(n_tested)
        with np.errstate(invalid="ignore"):
            half = np.where(np.isinf(parts.ar), np.inf, parts.k1 + weight * parts.ar) / 2
        return np.array([half, half])

    def conclude(
        self, evidence: FloatArray, rank: IntArray, n_tested: int
    ) -> tuple[FloatArray, FloatArray]:
        weight = self._weight(n_tested)
        return 2 * evidence, combination_sf(2 * evidence, weight, n_tested, rank - n_tested)


class _LCTester(ScoreTester):
    """Calibrates the weight a at the level of the set that it inverts."""

    test: LinearCombination

    def invert(self, alpha: float) -> Inversion:
        return ScoreTester(self.problem, replace(self.test, alpha=alpha), self.matrix).invert(alpha)


def distortion_cutoff(problem: Problem, row: FloatArray, wald: Interval, alpha: float) -> float:
    """Return the least distortion whose smaller set lies within the interval `wald`.

    `row` (1, p) is the combination tested. Each round inverts the test, takes nine points in each piece
    of the smaller set outside `wald`, and raises the distortion enough to exclude them all. It stops when
    no piece is outside, when the rise is below `_PRECISION`, or after `_MOST_ROUNDS` rounds.
    """
    first = choose_tester(problem, row, "lc", {"alpha": alpha})
    assert isinstance(first, _LCTester)
    remarks(first)
    distortion = _DISTORTION
    critical = special.chdtri(1, alpha)
    spare = first.problem.n_moments - 1
    for _ in range(_MOST_ROUNDS):
        tester = ScoreTester(
            first.problem, replace(first.test, distortion=distortion), first.matrix
        )
        smaller = tester.invert(alpha + distortion).intervals
        outside = intersection(smaller, [(-np.inf, wald[0]), (wald[1], np.inf)])
        if not outside:
            break
        low, high = tester.spaces.angles(np.array(outside)).T
        edge = tester.max_stable_angle
        angles = np.linspace(low, high, 9).ravel().clip(-edge, edge)
        parts = tester.least(angle_direction(angles), tester.sums, tester.variance)
        weight = np.max((critical - parts.k1) / np.maximum(parts.ar, TINY**0.5))
        needed = float(combination_sf(np.array(critical), weight, 1, spare)) - alpha
        if needed > 1 - alpha - _PRECISION:
            return 1 - alpha
        if needed < distortion + _PRECISION:
            break
        distortion = needed
    return distortion
