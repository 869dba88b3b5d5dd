"""The robust tests for all the endogenous coefficients of a linear model."""

from __future__ import annotations

from abc import abstractmethod

import numpy as np

from weakid.core.circle import ANGLE_RESOLUTION, ar_boundary, starting_angles
from weakid.core.inversion import accepted_intervals
from weakid.core.linalg import rotation_to
from weakid.core.linear import angle_direction, moments_at
from weakid.core.robust import whiten
from weakid.core.types import FloatArray
from weakid.inference.gel_methods import GelMethod
from weakid.inference.linear import LinearProblem
from weakid.inference.methods import Method
from weakid.inference.tester import Inversion, Outcome, Tester, in_batches

_BATCH_ELEMENTS = 2**18


class _OnDirections(Tester):
    """Tests `matrix @ β = values`, where `matrix` is square, as a direction of the residual."""

    _resolution = ANGLE_RESOLUTION

    def __init__(
        self, problem: LinearProblem, method: Method | GelMethod, matrix: FloatArray
    ) -> None:
        super().__init__(method)
        self._projection, self._matrix = problem.projection, matrix

    def at(self, values: FloatArray) -> Outcome:
        if not np.array_equal(self._matrix, np.eye(len(self._matrix))):
            values = np.linalg.solve(self._matrix, values.T).T
        return self._along(self._projection.direction(values))

    def invert(self, alpha: float) -> Inversion:
        def probe(angles: FloatArray) -> tuple[FloatArray, FloatArray]:
            return self._along(angle_direction(angles)).probe(alpha)

        arcs = np.array(accepted_intervals(probe, self._angles(alpha), self._resolution))
        return Inversion([(low, high) for low, high in self._projection.coefficient(arcs).tolist()])

    @abstractmethod
    def _along(self, directions: FloatArray) -> Outcome:
        """Test the directions (N, 1 + m)."""

    @abstractmethod
    def _angles(self, alpha: float) -> FloatArray:
        """Return the angles from which an inversion starts."""


class LinearTester(_OnDirections):
    """AR, K and CLR, from the cross products alone."""

    def __init__(self, problem: LinearProblem, method: Method, matrix: FloatArray) -> None:
        super().__init__(problem, method, matrix)
        variance = problem.variance(method.variance)
        self._variance = variance.matrix
        self.notes += variance.notes
        if method.key != "ar" and method.just_identified:
            self.notes.append("The model is just identified, so this is the Anderson-Rubin test.")

    def _along(self, directions: FloatArray) -> Outcome:
        sums, loadings = self._projection.sums, self._projection.loadings

        def test(batch: FloatArray) -> Outcome:
            return self.method.evaluate(whiten(moments_at(batch, sums, self._variance, loadings)))

        return in_batches(test, directions, _BATCH_ELEMENTS // self._variance.size)

    def _angles(self, alpha: float) -> FloatArray:
        angles = starting_angles(self._variance)
        if not self.method.is_ar:
            return angles
        critical = self.method.ar_critical(alpha, self._projection.n_instruments)
        return np.append(angles, ar_boundary(self._projection.sums, self._variance, critical))


class LinearGelTester(_OnDirections):
    """The GEL tests, on the rows with the controls partialled out."""

    _resolution = 1e-12

    def __init__(self, problem: LinearProblem, method: GelMethod, matrix: FloatArray) -> None:
        super().__init__(problem, method, matrix)
        self._rows = problem.require_rows("A GEL test")
        self._variance = problem.variance("centered").matrix

    def _along(self, directions: FloatArray) -> Outcome:
        instruments = self._rows.instruments

        def test(batch: FloatArray) -> Outcome:
            variables = rotation_to(batch) @ self._rows.outcomes
            return self.method.evaluate(
                variables[:, :1] * instruments,
                lambda weights: variables[:, 1:] * weights[:, None] @ instruments.T,
                len(self._matrix),
            )

        return in_batches(test, directions, _BATCH_ELEMENTS // instruments.size)

    def _angles(self, alpha: float) -> FloatArray:
        return starting_angles(self._variance)
