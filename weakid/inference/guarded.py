"""Testers that accept more than their test alone would."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from weakid.core.intervals import union
from weakid.core.types import FloatArray
from weakid.inference.tester import Inversion, Outcome, Tester, joined
from weakid.problems.problem import Problem


class GuardedTester(Tester):
    """Takes the larger of two p-values, so its set is the union of two exact sets."""

    def __init__(self, main: Tester, guard: Tester, reason: str) -> None:
        super().__init__(main.problem, main.test, main.matrix)
        self._main, self._guard, self.notes = main, guard, main.notes
        self._note = (
            f"A robust variance can be far too small here, because {reason}. So a value is rejected "
            "only if a model-based variance rejects it too."
        )

    def at(self, values: FloatArray) -> Outcome:
        both = joined([self._main.at(values), self._guard.at(values)])
        is_guarded = both.pvalue[len(values) :] > both.pvalue[: len(values)]
        chosen = np.arange(len(values)) + len(values) * is_guarded
        arrays: Any = {
            name: part[..., chosen]
            for name, part in vars(both).items()
            if isinstance(part, np.ndarray)
        }
        return replace(both, **arrays, notes=both.notes + (self._note,) * bool(is_guarded.any()))

    def in_draws(self, value: FloatArray, sums: FloatArray, variance: Any) -> FloatArray:
        own = self._main.in_draws(value, sums, variance)
        return np.maximum(own, self._guard.in_draws(value, sums, None))

    def invert(self, alpha: float) -> Inversion:
        own = self._main.invert(alpha).intervals
        widened = union(own, self._guard.invert(alpha).intervals)
        return Inversion(widened, notes=(self._note,) if widened != own else ())


class UninformativeTester(Tester):
    """Rejects nothing, which is the one valid answer where the data support no test."""

    def __init__(self, problem: Problem, test: Any, matrix: FloatArray, reason: str) -> None:
        super().__init__(problem, test, matrix)
        self._reason = f"{reason} No value is rejected."

    @cached_property
    def cautions(self) -> tuple[str, ...]:
        return (self._reason,)

    def at(self, values: FloatArray) -> Outcome:
        ones = np.ones(len(values))
        return Outcome(0 * ones, ones, np.full(len(values), self.problem.n_moments), ones[None])

    def in_draws(self, value: FloatArray, sums: FloatArray, variance: Any) -> FloatArray:
        return np.ones(len(sums))

    def invert(self, alpha: float) -> Inversion:
        return Inversion([(-np.inf, np.inf)], cause=self._reason)

    def search(self, alpha: float, span: FloatArray) -> Inversion:
        return self.invert(alpha)
