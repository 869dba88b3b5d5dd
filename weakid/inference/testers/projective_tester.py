"""Base classes of a linear model's testers.

A null value is a point of `NullSpaces`, and for one combination an angle. So a set is found by a
search over the angles from -π/2 to π/2, which covers the whole line and infinity.
"""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Callable
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from weakid.core.data.projection import angle_direction
from weakid.core.projective.circle import PROFILED_RESOLUTION
from weakid.core.projective.limits import (
    balancing,
    change_moments,
    clip_to_stable,
    max_stable_values,
)
from weakid.core.projective.null_spaces import NullSpaces
from weakid.core.solvers.inversion import accepted_intervals
from weakid.core.statistics.ar_k_qlr import Moments, Whitened, whiten
from weakid.core.types import FloatArray
from weakid.inference.registry import RobustTest
from weakid.inference.testers.tester import Inversion, Outcome, Tester, distinct, in_batches, joined
from weakid.problems.hypotheses import completed
from weakid.problems.linear import LinearProblem, Variance
from weakid.progress import progress

if TYPE_CHECKING:
    from weakid.inference.robust_tests.whitened import WhitenedTest

_AT_LIMIT = (
    "This value is so far out that some moments are rounding error beside the others, so the test is "
    "taken from the furthest values at which they are not."
)


class ProjectiveTester(Tester):
    """Tests null values as the points of `NullSpaces`, and inverts the test by a search over angles.

    A subclass writes `at_points`, `batch_size` and `starting_angles`.
    """

    problem: LinearProblem

    # An inversion finds a set's ends to this precision, as angles.
    resolution = PROFILED_RESOLUTION
    # It stops refining its grid at this many angles, and at this spacing.
    max_angles = 2000
    min_spacing = 0.0

    def __init__(self, problem: LinearProblem, test: RobustTest, matrix: FloatArray) -> None:
        super().__init__(problem, test, matrix)
        self.spaces = NullSpaces(problem.projection.loadings, completed(matrix), len(matrix))

    @abstractmethod
    def at_points(self, points: FloatArray) -> Outcome:
        """Test the points (N, 1 + p)."""

    @property
    @abstractmethod
    def batch_size(self) -> int:
        """The number of points to test at once."""

    @abstractmethod
    def starting_angles(self, alpha: float) -> FloatArray:
        """Return the angles from which an inversion starts, both ends of the circle included."""

    def at(self, values: FloatArray) -> Outcome:
        if len(self.matrix) == 1:
            return self.at_angles(self.spaces.angles(values[:, 0]))
        clipped = clip_to_stable(values, self.spaces, self._max_stable_values)
        outcome = self.at_points(self.spaces.points(clipped))
        return outcome.with_note(_AT_LIMIT) if (clipped != values).any() else outcome

    def invert(self, alpha: float) -> Inversion:
        return self._invert_within(alpha, -np.inf, np.inf)

    def _invert_within(self, alpha: float, low: float, high: float) -> Inversion:
        """Invert the test between two values, and two starting angles beyond each to show any peak."""
        cautions: list[str] = []
        with progress("confidence set") as advance:

            def probe(angles: FloatArray) -> tuple[FloatArray, FloatArray]:
                def test(part: slice) -> Outcome:
                    advance(part.stop - part.start)
                    return self.at_angles(angles[part])

                outcome = in_batches(test, len(angles), self.batch_size)
                cautions.extend(outcome.cautions)
                return outcome.probe(alpha)

            edge = self.max_stable_angle
            angles = np.union1d(self.starting_angles(alpha), [-edge, edge])
            first, last = np.searchsorted(angles, self.spaces.angles(np.array([low, high])))
            angles = angles[max(first - 2, 0) : last + 2]
            arcs = accepted_intervals(
                probe, angles, self.resolution, limit=self.max_angles, finest=self.min_spacing
            )
        return Inversion(self.spaces.intervals(arcs), cautions=distinct(cautions))

    def at_angles(self, angles: FloatArray) -> Outcome:
        """Test one combination at these angles, interpolating beyond `max_stable_angle`."""
        edge = self.max_stable_angle
        inside = self.at_points(angle_direction(np.clip(angles, -edge, edge)))
        beyond = np.abs(angles) > edge
        if not beyond.any():
            return inside
        # The statistics are smooth in 1/value, which passes through zero at infinity.
        weights = (1 + np.tan(edge) / np.tan(angles[beyond])) / 2
        interpolated = joined([inside]).with_note(_AT_LIMIT)  # a copy, which is written to
        for name in ("statistic", "pvalue"):
            low, high = getattr(self._at_stable_ends, name)
            getattr(interpolated, name)[beyond] = (1 - weights) * low + weights * high
        return interpolated

    @cached_property
    def _max_stable_values(self) -> FloatArray:
        """How far from the centre each combination can be tested before rounding error takes over."""
        return np.full(len(self.matrix), np.inf)

    @cached_property
    def max_stable_angle(self) -> float:
        """The angle beyond which one combination's test is interpolated."""
        return float(np.arctan2(self._max_stable_values[0], self.spaces.scale[0, 0]))

    @cached_property
    def _at_stable_ends(self) -> Outcome:
        return self.at_points(angle_direction(self.max_stable_angle * np.array([-1, 1])))


class BalancedTester(ProjectiveTester):
    """The base for tests that invert the moments' variance, which must be well conditioned.

    `sums` and `variance` are Y'Z and its covariance, after the change of the moments `balance`.
    """

    def __init__(
        self, problem: LinearProblem, test: RobustTest, matrix: FloatArray, variance: Variance
    ) -> None:
        super().__init__(problem, test, matrix)
        sums = problem.projection.sums
        self.notes = variance.covariance.notes
        self._unbalanced_variance = variance.matrix
        self.balance = balancing(sums, variance.matrix)
        self.sums, self.variance = change_moments(self.balance, sums, variance.matrix)

    @cached_property
    def _max_stable_values(self) -> FloatArray:
        return max_stable_values(self.spaces, self.sums, self.variance)


class CrossProductTester(BalancedTester):
    """A test that reads nothing but Y'Z and its covariance, so that it can be run on draws of them."""

    test: WhitenedTest

    def __init__(self, problem: LinearProblem, test: WhitenedTest, matrix: FloatArray) -> None:
        super().__init__(problem, test, matrix, test.variance_of(problem))

    @abstractmethod
    def evaluate(self, points: FloatArray, sums: FloatArray, variance: FloatArray) -> Outcome:
        """Test each point, in the sample or in a draw of its own if `sums` has a leading axis."""

    def whitened(
        self, moments_under: Callable[[FloatArray], Moments], variance: FloatArray
    ) -> Whitened:
        """Whiten the moments that `moments_under` makes from a covariance of Y'Z."""
        found = whiten(moments_under(variance), self.test.least_share)
        if not self.test.sigma_variance:
            return found
        other = self.problem.variance(self.test.sigma_variance).matrix
        return found.with_sigma_of(
            moments_under(change_moments(self.balance, self.sums, other)[1]).variance
        )

    def at_points(self, points: FloatArray) -> Outcome:
        return in_batches(
            lambda at: self.evaluate(points[at], self.sums, self.variance),
            len(points),
            self.batch_size,
        )

    def in_draws(
        self, value: FloatArray, sums: FloatArray, variance: FloatArray | None
    ) -> FloatArray:
        sums, variance = change_moments(
            self.balance, sums, self._unbalanced_variance if variance is None else variance
        )
        variance = np.broadcast_to(variance, (len(sums), *self.variance.shape))
        points = np.repeat(self.spaces.points(value[None]), len(sums), axis=0)
        return in_batches(
            lambda at: self.evaluate(points[at], sums[at], variance[at]), len(sums), self.batch_size
        ).pvalue
