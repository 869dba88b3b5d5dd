"""The robust tests for all the endogenous coefficients of a linear model."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np

from weakid.core.circle import ANGLE_RESOLUTION, ar_boundary, starting_angles
from weakid.core.linalg import rotation_to
from weakid.core.projection import change_basis, moments_at
from weakid.core.types import FloatArray
from weakid.inference.circle_tester import CircleTester, CrossProductTester
from weakid.inference.tester import Outcome, in_batches
from weakid.problems.linear import LinearProblem

_BATCH_ELEMENTS = 2**18


class LinearTester(CrossProductTester):
    """AR, K and CLR, from the cross products alone."""

    resolution, most_angles = ANGLE_RESOLUTION, 20_000

    @property
    def batch_size(self) -> int:
        return _BATCH_ELEMENTS // self.variance.size

    def evaluate(self, points: FloatArray, sums: FloatArray, variance: FloatArray) -> Outcome:
        loadings = self.problem.projection.loadings
        moments = partial(moments_at, points @ self.spaces.axes, sums, loadings=loadings)
        return self.test.evaluate(self.whitened(moments, variance))

    def starting_angles(self, alpha: float) -> FloatArray:
        sums, variance = change_basis(self.spaces.axes, self.sums, self.variance)
        critical = self.test.ar_critical(alpha, self.problem.n_moments)
        crossings = np.empty(0) if critical is None else ar_boundary(sums, variance, critical)
        return np.append(starting_angles(variance), crossings)


class LinearGELTester(CircleTester):
    """The GEL tests, on the rows with the controls partialled out."""

    most_angles = 20_000

    def __init__(self, problem: LinearProblem, test: Any, matrix: FloatArray) -> None:
        self._rows = rows = problem.require_rows("A GEL test")
        super().__init__(problem, test, matrix, problem.variance("centered"))
        self.notes = ()
        self._instruments = (
            rows.instruments if self.balance is None else self.balance @ rows.instruments
        )

    @property
    def batch_size(self) -> int:
        return _BATCH_ELEMENTS // self._instruments.size

    def along(self, points: FloatArray) -> Outcome:
        instruments = self._instruments

        def test(part: slice) -> Outcome:
            variables = rotation_to(points[part] @ self.spaces.axes) @ self._rows.outcomes
            return self.test.evaluate(
                variables[:, :1] * instruments,
                lambda weights: variables[:, 1:] * weights[:, None] @ instruments.T,
                len(self.matrix),
            )

        return in_batches(test, len(points), self.batch_size)

    def starting_angles(self, alpha: float) -> FloatArray:
        return starting_angles(change_basis(self.spaces.axes, self.sums, self.variance)[1])
