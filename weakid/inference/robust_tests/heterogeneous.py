"""The test of the average effect that 2SLS and JIVE estimate, which lets effects differ.

The other robust tests assume that one coefficient satisfies all the moments. With several instruments
and effects that differ none does, and their sets can miss the average. `problems.average_effect` has
the score and its variances.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from weakid.core.data.projection import angle_direction
from weakid.core.intervals import union
from weakid.core.linalg import TINY
from weakid.core.projective.circle import arcs_up_to
from weakid.core.projective.null_spaces import NullSpaces
from weakid.core.types import FloatArray
from weakid.covariance.interface import Covariance
from weakid.errors import NotComputableError
from weakid.inference.display import format_count
from weakid.inference.registry import RobustTest, robust_method
from weakid.inference.testers.tester import Inversion, Outcome, Tester
from weakid.problems.jackknife import NoValidTestError
from weakid.problems.linear import LinearProblem, require_linear
from weakid.problems.problem import Problem


@robust_method
@dataclass(frozen=True, eq=False, kw_only=True)
class HeterogeneousTest(RobustTest):
    """`source` names its variance, and `is_jackknife` tells whether that leaves rows out."""

    source: str = ""
    is_jackknife: bool = False

    key = "heterogeneous"
    distribution = "F"
    name = "Average effect"
    abbreviation = name
    options = ()

    @classmethod
    def read(
        cls, problem: Problem, options: Mapping[str, Any], nuisance: str | None
    ) -> HeterogeneousTest:
        linear = require_linear(
            problem, f"method={cls.key!r} is for linear models. Use method='auto'."
        )
        if len(linear.targets) > 1:
            raise NotComputableError(
                f"method={cls.key!r} tests the coefficient of a model's only endogenous regressor. "
                "With several, or for a control, that is no average of effects. Use method='auto'."
            )
        try:
            found = linear.average_effect
        except NoValidTestError:  # which `obstacle` reports
            return cls(covariance=problem.covariance)
        source = found.label
        if problem.covariance.capabilities.has_small_sample_tests and not problem.prefers_jackknife:
            source += f", {format_count(found.dfs[0])} df"
        return cls(
            covariance=problem.covariance, source=source, is_jackknife=problem.prefers_jackknife
        )

    @classmethod
    def allows_weak_nuisance(cls, covariance: Covariance) -> bool:
        return True

    @property
    def label(self) -> str:
        return self.source

    def cautions(self, problem: Problem) -> tuple[str, ...]:
        return require_linear(problem, self.key).average_effect.cautions

    def obstacle(self, problem: Problem) -> str:
        try:
            found = require_linear(problem, self.key).average_effect
        except NoValidTestError as error:
            return str(error)
        if found.dfs[0] > 0:
            return ""
        return (
            f"The data cannot support a test of the average effect: the variance ({found.label}) has no "
            "degrees of freedom. Cluster at the level at which the instruments were assigned."
        )

    def unbounded_cause(self) -> str:
        if self.is_jackknife:  # there is then no variance with which to call the first stage strong
            return ""
        return "a test that lets effects differ needs a stronger one than that"

    def linear_tester(self, problem: LinearProblem, matrix: FloatArray) -> Tester:
        return HeterogeneousTester(problem, self, matrix)


class HeterogeneousTester(Tester):
    """Computes an F statistic with each of the score's variances, and reports the largest p-value.

    Each statistic is a ratio of quadratics in the null value, so the set has a closed form.
    """

    def __init__(self, problem: LinearProblem, test: RobustTest, matrix: FloatArray) -> None:
        super().__init__(problem, test, matrix)
        found = problem.average_effect
        self.notes = found.notes
        self._spaces = NullSpaces(problem.projection.loadings, matrix, 1)
        axes = self._spaces.axes
        self._score = axes @ found.score
        self._variances = axes @ found.variances @ axes.T
        self._dfs = found.dfs

    def at(self, values: FloatArray) -> Outcome:
        points = angle_direction(self._spaces.angles(values[:, 0]))
        variances = np.einsum("na,vab,nb->vn", points, self._variances, points)
        statistics = (points @ self._score) ** 2 / np.maximum(variances, TINY**0.5)
        pvalues = special.fdtrc(1, self._dfs[:, None], statistics)
        deciding = np.lexsort([statistics, -pvalues], axis=0)[0]
        each = np.arange(len(values))
        return Outcome(
            statistics[deciding, each],
            pvalues[deciding, each],
            df=np.ones(len(values), dtype=int),
            monitors=np.zeros((1, len(values))),
            df_denominator=self._dfs[deciding],
        )

    def invert(self, alpha: float) -> Inversion:
        squared = np.outer(self._score, self._score)
        criticals = special.stdtrit(self._dfs, alpha / 2) ** 2
        arcs = (arcs_up_to(squared, *pair) for pair in zip(self._variances, criticals, strict=True))
        return Inversion(self._spaces.intervals(union(*arcs)))
