"""The robust tests for all the endogenous coefficients of a linear model."""

from __future__ import annotations

from abc import abstractmethod
from typing import Any

import numpy as np

from weakid.core.ar_k_qlr import whiten
from weakid.core.circle import ANGLE_RESOLUTION, PROFILED_RESOLUTION, ar_boundary, starting_angles
from weakid.core.inversion import accepted_intervals
from weakid.core.linalg import rotation_to
from weakid.core.projection import angle_direction, moments_at
from weakid.core.types import FloatArray
from weakid.inference.tester import Inversion, Outcome, Tester, in_batches
from weakid.problems.linear import LinearProblem

_BATCH_ELEMENTS = 2**18


class _OnDirections(Tester):
    """Tests `matrix @ β = values`, where `matrix` is square, as a direction of the residual."""

    _resolution = ANGLE_RESOLUTION

    def at(self, values: FloatArray) -> Outcome:
        if not np.array_equal(self.matrix, np.eye(len(self.matrix))):
            values = np.linalg.solve(self.matrix, values.T).T
        return self._along(self.problem.projection.direction(values))

    def invert(self, alpha: float) -> Inversion:
        def probe(angles: FloatArray) -> tuple[FloatArray, FloatArray]:
            return self._along(angle_direction(angles)).probe(alpha)

        arcs = np.array(accepted_intervals(probe, self._angles(alpha), self._resolution))
        return Inversion(
            [(low, high) for low, high in self.problem.projection.coefficient(arcs).tolist()]
        )

    @abstractmethod
    def _along(self, directions: FloatArray) -> Outcome:
        """Test the directions (N, 1 + m)."""

    @abstractmethod
    def _angles(self, alpha: float) -> FloatArray:
        """Return the angles from which an inversion starts."""


class LinearTester(_OnDirections):
    """AR, K and CLR, from the cross products alone."""

    def __init__(self, problem: LinearProblem, test: Any, matrix: FloatArray) -> None:
        super().__init__(problem, test, matrix)
        variance = test.variance_of(problem)
        self._variance, self.notes = variance.matrix, variance.covariance.notes

    def _along(self, directions: FloatArray) -> Outcome:
        sums, loadings = self.problem.projection.sums, self.problem.projection.loadings

        def test(batch: FloatArray) -> Outcome:
            moments = moments_at(batch, sums, self._variance, loadings)
            return self.test.evaluate(whiten(moments, self.test.least_share))

        return in_batches(test, directions, _BATCH_ELEMENTS // self._variance.size)

    def _angles(self, alpha: float) -> FloatArray:
        angles = starting_angles(self._variance)
        critical = self.test.ar_critical(alpha, self.problem.n_moments)
        if critical is None:
            return angles
        return np.append(
            angles, ar_boundary(self.problem.projection.sums, self._variance, critical)
        )


class LinearGELTester(_OnDirections):
    """The GEL tests, on the rows with the controls partialled out."""

    _resolution = PROFILED_RESOLUTION

    def __init__(self, problem: LinearProblem, test: Any, matrix: FloatArray) -> None:
        super().__init__(problem, test, matrix)
        self._rows = problem.require_rows("A GEL test")
        self._variance = problem.variance("centered").matrix

    def _along(self, directions: FloatArray) -> Outcome:
        instruments = self._rows.instruments

        def test(batch: FloatArray) -> Outcome:
            variables = rotation_to(batch) @ self._rows.outcomes
            return self.test.evaluate(
                variables[:, :1] * instruments,
                lambda weights: variables[:, 1:] * weights[:, None] @ instruments.T,
                len(self.matrix),
            )

        return in_batches(test, directions, _BATCH_ELEMENTS // instruments.size)

    def _angles(self, alpha: float) -> FloatArray:
        return starting_angles(self._variance)
