"""Runs the jackknife tests, which are functions of the residual's direction and a few small sums."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
from numpy.polynomial import Polynomial

from weakid.core.data.projection import angle_direction
from weakid.core.distributions import chi2_sf
from weakid.core.linalg import ROUNDING, TINY, apply, rotation_to, transpose, unit_length
from weakid.core.projective.circle import ANGLE_RESOLUTION
from weakid.core.projective.null_spaces import NullSpaces
from weakid.core.projective.profile import sphere, two_stage_direction
from weakid.core.solvers.inversion import HOPELESS, accepted_intervals
from weakid.core.solvers.minimax import (
    FINEST_SEARCH,
    MOST_SEARCHES,
    SEARCH_RESOLUTION,
    least_maximum,
)
from weakid.core.types import FloatArray, IntArray
from weakid.inference.testers.tester import Inversion, Outcome, Tester
from weakid.problems.hypotheses import completed
from weakid.problems.linear import LinearProblem

if TYPE_CHECKING:
    from weakid.inference.robust_tests.jackknife import JackknifeTest

_N_POLISHED = 4
_SEARCHED = (
    "The test is of all the endogenous coefficients, at the others' most favourable values. Those come "
    "from a search that is not certified, and the test is conservative where it finds them."
)


def on_line(tensor: FloatArray, line: FloatArray) -> Polynomial:
    """Return the polynomial in t that a multilinear form takes at the vector line[0] + t·line[1]."""
    for _ in range(tensor.ndim):
        tensor = np.tensordot(tensor, line, (0, 1))
    return Polynomial(np.bincount(np.indices(tensor.shape).sum(axis=0).ravel(), tensor.ravel()))


class JackknifeTester(Tester):
    test: JackknifeTest

    def __init__(self, problem: LinearProblem, test: JackknifeTest, matrix: FloatArray) -> None:
        super().__init__(problem, test, matrix)
        self._sums = test.sums(problem)
        self._spaces = NullSpaces(problem.projection.loadings, completed(matrix), len(matrix))
        self.notes = self._sums.notes

    def at(self, values: FloatArray) -> Outcome:
        if len(self.matrix) == 1:
            return self._at_points(angle_direction(self._spaces.angles(values[:, 0])))
        return self._at_points(self._spaces.points(values))

    def _directions(self, points: FloatArray) -> FloatArray:
        return points @ self._spaces.axes

    def _at_points(self, points: FloatArray) -> Outcome:
        statistic, df = self.test.evaluate(self._sums, self._directions(points))
        flat = np.zeros((1, len(points)))
        return Outcome(statistic, chi2_sf(statistic, df), np.full(len(points), df), flat)

    def invert(self, alpha: float) -> Inversion:
        """Test a point between each two roots, and narrow the ends where the decision changes."""
        sums = self._sums
        # With strong instruments the roots crowd around the estimate, so the line is centred there.
        (_, cross), (_, strength) = sums.quadratic
        estimate = unit_length(np.array([strength + TINY**0.5, -cross]))
        noise = abs(on_line(sums.quartic, np.array([estimate, estimate]))(0.0)) ** 0.5
        width = min(np.sqrt(noise / (abs(strength) + TINY)) + ROUNDING, 1)
        line = np.array([estimate, width * estimate[::-1] * [1, -1]])
        roots = np.concatenate(
            [part.trim().roots().real for part in self.test.boundary(sums, line, alpha)]
        )
        points = np.vstack([line, line[0] + roots[:, None] * line[1]])
        angles = np.unique([*self._spaces.angles_through(points), -np.pi / 2, np.pi / 2])
        between = np.concatenate([angles[[0, -1]], (angles[1:] + angles[:-1]) / 2])
        arcs = accepted_intervals(
            lambda at: self._at_points(angle_direction(at)).probe(alpha),
            between,
            ANGLE_RESOLUTION,
            limit=0,
        )
        return Inversion(self._spaces.intervals(arcs))


class ProjectedJackknifeTester(JackknifeTester):
    """Tests some coefficients by the least statistic over the others, against its full law."""

    def __init__(self, problem: LinearProblem, test: JackknifeTest, matrix: FloatArray) -> None:
        super().__init__(problem, test, matrix)
        self.notes += (_SEARCHED,)

    def _directions(self, points: FloatArray) -> FloatArray:
        size = 1 + self._spaces.n_free
        count = len(points)
        planes = self._spaces.bases(points)[:, :size]

        def statistic(at: IntArray, inside: FloatArray) -> FloatArray:
            directions = (inside @ planes[at]).reshape(-1, planes.shape[-1])
            return self.test.evaluate(self._sums, directions)[0].reshape(inside.shape[:2])

        # A strongly identified coefficient has a narrow minimum, near its jackknife estimate.
        estimates = two_stage_direction(planes @ self._sums.quadratic[:, 1:])
        grid = np.repeat(sphere(size)[None], count, axis=0)
        best = np.argsort(statistic(np.arange(count), grid))[:, :_N_POLISHED, None]
        starts = np.hstack([estimates[:, None], np.take_along_axis(grid, best, axis=1)])
        members = np.repeat(np.arange(count), starts.shape[1])

        def objective(
            at: IntArray, inside: FloatArray
        ) -> tuple[FloatArray, FloatArray, FloatArray]:
            metric = np.broadcast_to(np.eye(size - 1), (len(at), size - 1, size - 1))
            return (
                np.array(2 * [statistic(members[at], inside)]),
                rotation_to(inside[:, 0])[:, 1:],
                metric,
            )

        found = least_maximum(objective, starts.reshape(-1, size), members)
        return apply(transpose(planes), found)

    def invert(self, alpha: float) -> Inversion:
        estimate = self._spaces.angles_through(two_stage_direction(self._sums.quadratic[:, 1:]))
        angles = np.append(np.linspace(-np.pi / 2, np.pi / 2, 65), estimate)

        def probe(at: FloatArray) -> tuple[FloatArray, FloatArray]:
            outcome = self._at_points(angle_direction(at))
            return outcome.probe(alpha)[0], np.log1p(
                np.clip(outcome.statistic / outcome.df, 0, HOPELESS)
            )[None]

        return Inversion(
            self._spaces.intervals(
                accepted_intervals(
                    probe, angles, SEARCH_RESOLUTION, limit=MOST_SEARCHES, finest=FINEST_SEARCH
                )
            )
        )
