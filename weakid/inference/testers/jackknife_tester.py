"""Runs the jackknife tests, which are functions of the residual's direction and a few small sums."""

from __future__ import annotations

import sys
from typing import TYPE_CHECKING

import numpy as np
from numpy.polynomial import Polynomial

from weakid.core.distributions import chi2_sf
from weakid.core.linalg import ROUNDING, TINY, apply, rotation_to, transpose, unit_length
from weakid.core.projective.circle import ANGLE_RESOLUTION
from weakid.core.projective.multistart import best_starts
from weakid.core.projective.profile import sphere, two_stage_direction
from weakid.core.solvers.inversion import HOPELESS
from weakid.core.solvers.minimax import (
    FINEST_SEARCH,
    MOST_SEARCHES,
    SEARCH_RESOLUTION,
    least_maximum,
)
from weakid.core.types import FloatArray, IntArray
from weakid.inference.testers.projective_tester import ProjectiveTester
from weakid.inference.testers.tester import Outcome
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


class JackknifeTester(ProjectiveTester):
    """Tests all the endogenous coefficients."""

    test: JackknifeTest
    batch_size = sys.maxsize
    resolution = ANGLE_RESOLUTION
    # The starting angles separate all the ends of a set, so the grid needs no refining.
    max_angles = 0

    def __init__(self, problem: LinearProblem, test: JackknifeTest, matrix: FloatArray) -> None:
        super().__init__(problem, test, matrix)
        self._sums = test.sums(problem)
        self.notes = self._sums.notes

    def at_points(self, points: FloatArray) -> Outcome:
        statistic, df = self.test.evaluate(self._sums, self._directions(points))
        monitors = np.log1p(np.clip(statistic / max(df, 1), 0, HOPELESS))[None]
        return Outcome(statistic, chi2_sf(statistic, df), np.full(len(points), df), monitors)

    def _directions(self, points: FloatArray) -> FloatArray:
        """Return the direction in Y of the residual that is tested at each point."""
        return points @ self.spaces.axes

    def starting_angles(self, alpha: float) -> FloatArray:
        """Return an angle between each two roots of the test's `boundary`."""
        sums = self._sums
        # With strong instruments the roots crowd around the estimate, so the line is centred there.
        cross, strength = sums.quadratic[:, 1]
        estimate = unit_length(np.array([strength + TINY**0.5, -cross]))
        noise = abs(on_line(sums.quartic, np.array([estimate, estimate]))(0.0)) ** 0.5
        width = min(np.sqrt(noise / (abs(strength) + TINY)) + ROUNDING, 1)
        line = np.array([estimate, width * estimate[::-1] * [1, -1]])
        polynomials = self.test.boundary(sums, line, alpha)
        roots = np.concatenate([polynomial.trim().roots().real for polynomial in polynomials])
        points = np.vstack([line, line[0] + roots[:, None] * line[1]])
        angles = np.unique([*self.spaces.angles_through(points), -np.pi / 2, np.pi / 2])
        return np.concatenate([angles[[0, -1]], (angles[1:] + angles[:-1]) / 2])


class ProjectedJackknifeTester(JackknifeTester):
    """Tests some coefficients by projection: the least statistic over the others, with all its df."""

    resolution = SEARCH_RESOLUTION
    max_angles = MOST_SEARCHES
    min_spacing = FINEST_SEARCH

    def __init__(self, problem: LinearProblem, test: JackknifeTest, matrix: FloatArray) -> None:
        super().__init__(problem, test, matrix)
        self.notes += (_SEARCHED,)

    def _directions(self, points: FloatArray) -> FloatArray:
        """Minimize the statistic in each null's subspace, from the jackknife estimate and a grid."""
        size = 1 + self.spaces.n_free
        count = len(points)
        planes = self.spaces.bases(points)[:, :size]

        def statistic(at: IntArray, inside: FloatArray) -> FloatArray:
            directions = (inside @ planes[at]).reshape(-1, planes.shape[-1])
            return self.test.evaluate(self._sums, directions)[0].reshape(inside.shape[:2])

        estimates = two_stage_direction(planes @ self._sums.quadratic[:, 1:])
        grid = np.repeat(sphere(size)[None], count, axis=0)
        values = statistic(np.arange(count), grid)
        members, starts = best_starts(estimates[:, None], grid, values, _N_POLISHED)

        def objective(
            at: IntArray, inside: FloatArray
        ) -> tuple[FloatArray, FloatArray, FloatArray]:
            # The solver minimizes the larger of two functions, so it is given the statistic twice.
            both = np.array(2 * [statistic(members[at], inside)])
            metric = np.broadcast_to(np.eye(size - 1), (len(at), size - 1, size - 1))
            return both, rotation_to(inside[:, 0])[:, 1:], metric

        return apply(transpose(planes), least_maximum(objective, starts, members))

    def starting_angles(self, alpha: float) -> FloatArray:
        estimate = self.spaces.angles_through(two_stage_direction(self._sums.quadratic[:, 1:]))
        return np.append(np.linspace(-np.pi / 2, np.pi / 2, 65), estimate)
