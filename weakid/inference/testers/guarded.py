"""Conservative testers, for data on which a robust variance is unreliable or unusable."""

from __future__ import annotations

from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from weakid.core.intervals import union
from weakid.core.types import FloatArray
from weakid.inference.testers.tester import Inversion, Outcome, Tester, distinct, joined
from weakid.problems.problem import Problem

if TYPE_CHECKING:
    from weakid.inference.registry import RobustTest


def guard_note(reason: str) -> str:
    return (
        f"A robust variance can be far too small here, because {reason}. So a hypothesis is rejected "
        "only if a model-based variance rejects it too."
    )


class GuardedTester(Tester):
    """Rejects only if both the `main` test and its `guard` do.

    The guard is the same test with a working model's variance in place of the robust one. The p-value is
    the larger of the two, so the set is the union of their sets.
    """

    def __init__(self, main: Tester, guard: Tester, reason: str) -> None:
        super().__init__(main.problem, main.test, main.matrix)
        self._main = main
        self._guard = guard
        self.notes = main.notes
        self._note = guard_note(reason)

    def at(self, values: FloatArray) -> Outcome:
        both = joined([self._main.at(values), self._guard.at(values)])
        is_guarded = both.pvalue[len(values) :] > both.pvalue[: len(values)]
        chosen = np.arange(len(values)) + len(values) * is_guarded
        outcome = both.take(chosen)
        return outcome.with_note(self._note) if is_guarded.any() else outcome

    def in_draws(
        self, value: FloatArray, sums: FloatArray, variance: FloatArray | None
    ) -> FloatArray:
        own = self._main.in_draws(value, sums, variance)
        return np.maximum(own, self._guard.in_draws(value, sums, None))

    def invert(self, alpha: float) -> Inversion:
        own = self._main.invert(alpha)
        return self._union(own, self._guard.invert_beside(alpha, own.intervals))

    def search(self, alpha: float, span: FloatArray) -> Inversion:
        return self._union(self._main.search(alpha, span), self._guard.search(alpha, span))

    def _union(self, own: Inversion, guard: Inversion) -> Inversion:
        intervals = union(own.intervals, guard.intervals)
        if intervals == own.intervals:
            return own
        ends = np.ravel(intervals)
        search = own.search
        if own.search and guard.search:
            search = (min(own.search[0], guard.search[0]), max(own.search[1], guard.search[1]))
        return Inversion(
            intervals,
            search,
            edges=tuple(edge for edge in sorted({*own.edges, *guard.edges}) if edge in ends),
            notes=distinct(own.notes, guard.notes, [self._note]),
            cautions=distinct(own.cautions, guard.cautions),
        )


class UninformativeTester(Tester):
    """Rejects nothing, which is the one valid answer where the data support no test."""

    def __init__(self, problem: Problem, test: RobustTest, matrix: FloatArray, reason: str) -> None:
        super().__init__(problem, test, matrix)
        self._reason = f"{reason} No value is rejected."

    @cached_property
    def cautions(self) -> tuple[str, ...]:
        return (self._reason,)

    def at(self, values: FloatArray) -> Outcome:
        ones = np.ones(len(values))
        return Outcome(0 * ones, ones, np.full(len(values), self.problem.n_moments), ones[None])

    def in_draws(
        self, value: FloatArray, sums: FloatArray, variance: FloatArray | None
    ) -> FloatArray:
        return np.ones(len(sums))

    def invert(self, alpha: float) -> Inversion:
        return Inversion([(-np.inf, np.inf)], cause=self._reason)

    def search(self, alpha: float, span: FloatArray) -> Inversion:
        return self.invert(alpha)
