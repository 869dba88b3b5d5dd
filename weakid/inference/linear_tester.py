"""AR, K and CLR for all the endogenous coefficients of a linear model."""

from __future__ import annotations

import numpy as np

from weakid.core.circle import ANGLE_RESOLUTION, ar_boundary, starting_angles
from weakid.core.inversion import accepted_intervals, pvalue_margin
from weakid.core.linear import angle_direction, moments_at
from weakid.core.robust import whiten
from weakid.core.types import FloatArray
from weakid.inference.linear import LinearProblem
from weakid.inference.methods import Method
from weakid.inference.tester import Intervals, Outcome, Tester, in_batches

_BATCH_ELEMENTS = 2**18


class LinearTester(Tester):
    """Tests `matrix @ β = values`, where `matrix` is square, from the cross products alone."""

    def __init__(self, problem: LinearProblem, method: Method, matrix: FloatArray) -> None:
        variance = problem.variance(method.variance)
        self.name, self.distribution = method.name, method.distribution
        self.covariance = problem.covariance.label
        self.notes, self.cautions = variance.notes, method.cautions
        if method.key != "ar" and method.just_identified:
            self.notes += ("The model is just identified, so this is the Anderson-Rubin test.",)
        self._method, self._variance = method, variance.matrix
        self._projection, self._matrix = problem.projection, matrix

    def at(self, values: FloatArray) -> Outcome:
        if not np.array_equal(self._matrix, np.eye(len(self._matrix))):
            values = np.linalg.solve(self._matrix, values.T).T
        return self._along(self._projection.direction(values))

    def _along(self, directions: FloatArray) -> Outcome:
        sums, loadings = self._projection.sums, self._projection.loadings

        def test(batch: FloatArray) -> Outcome:
            return self._method.evaluate(whiten(moments_at(batch, sums, self._variance, loadings)))

        return in_batches(test, directions, _BATCH_ELEMENTS // self._variance.size)

    def invert(self, alpha: float) -> Intervals:
        def probe(angles: FloatArray) -> tuple[FloatArray, FloatArray]:
            outcome = self._along(angle_direction(angles))
            return pvalue_margin(outcome.pvalue, alpha), outcome.guides

        angles = starting_angles(self._variance)
        if self._method.is_ar:
            critical = self._method.ar_critical(alpha, self._projection.n_instruments)
            angles = np.append(angles, ar_boundary(self._projection.sums, self._variance, critical))
        arcs = np.array(accepted_intervals(probe, angles, ANGLE_RESOLUTION))
        return [(low, high) for low, high in self._projection.coefficient(arcs).tolist()]
