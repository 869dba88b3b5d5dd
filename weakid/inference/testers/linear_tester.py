"""The robust tests for all the endogenous coefficients of a linear model."""

from __future__ import annotations

from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from weakid.core.data.projection import change_basis, moments_at
from weakid.core.linalg import gram, inverse_cholesky, rotation_to
from weakid.core.projective.circle import ANGLE_RESOLUTION, ar_boundary, arcs_up_to, starting_angles
from weakid.core.types import FloatArray
from weakid.inference.testers.projective_tester import BalancedTester, CrossProductTester
from weakid.inference.testers.tester import Inversion, Outcome, in_batches
from weakid.problems.linear import LinearProblem

if TYPE_CHECKING:
    from weakid.inference.robust_tests.gel_ratios import GELTest

_BATCH_ELEMENTS = 2**18
# The closed forms lose accuracy unless the errors' least eigenvalue is above this share of their
# largest, and of the explained sum of squares.
_WELL_SCALED = 1e-5


class LinearTester(CrossProductTester):
    """AR, K and CLR, from the cross products alone."""

    resolution = ANGLE_RESOLUTION
    max_angles = 20_000

    @property
    def batch_size(self) -> int:
        return _BATCH_ELEMENTS // self.variance.size

    def evaluate(self, points: FloatArray, sums: FloatArray, variance: FloatArray) -> Outcome:
        loadings = self.problem.projection.loadings
        moments = partial(moments_at, points @ self.spaces.axes, sums, loadings=loadings)
        return self.test.evaluate(self.whitened(moments, variance))

    def invert(self, alpha: float) -> Inversion:
        """Use a closed form if there is one, and otherwise search.

        Under homoskedasticity each statistic is a function of AR, a ratio of two quadratic forms. A set
        is where AR is small, and for K also where it is large.
        """
        if self.test.covariance.capabilities.is_robust or self.max_stable_angle < np.pi / 2:
            return super().invert(alpha)
        sums, variance = change_basis(self.spaces.axes, self.sums, self.variance)
        explained = gram(sums)
        errors = variance[:, 0, :, 0]
        spectrum = np.linalg.eigvalsh(errors)
        if not spectrum[0] > _WELL_SCALED * max(spectrum[1], np.trace(explained)):
            return super().invert(alpha)
        root = inverse_cholesky(errors)
        least, most = np.maximum(np.linalg.eigvalsh(root @ explained @ root.T), 0)
        bounds = self.test.accepted_ar(alpha, sums.shape[1], least, most)
        if bounds is None:
            return super().invert(alpha)
        arcs = arcs_up_to(explained, errors, bounds[0])
        if bounds[1] <= most:
            arcs = sorted(arcs + arcs_up_to(-explained, errors, -bounds[1]))
        return Inversion(self.spaces.intervals(arcs))

    def starting_angles(self, alpha: float) -> FloatArray:
        sums, variance = change_basis(self.spaces.axes, self.sums, self.variance)
        critical = self.test.ar_critical(alpha, self.problem.n_moments)
        crossings = np.empty(0) if critical is None else ar_boundary(sums, variance, critical)
        return np.append(starting_angles(variance), crossings)


class LinearGELTester(BalancedTester):
    """The GEL tests, on the rows with the controls partialled out."""

    test: GELTest
    max_angles = 20_000

    def __init__(self, problem: LinearProblem, test: GELTest, matrix: FloatArray) -> None:
        self._rows = problem.require_rows("A GEL test")
        super().__init__(problem, test, matrix, problem.variance("centered"))
        self.notes = ()
        instruments = self._rows.instruments
        self._instruments = instruments if self.balance is None else self.balance @ instruments

    @property
    def batch_size(self) -> int:
        return _BATCH_ELEMENTS // self._instruments.size

    def at_points(self, points: FloatArray) -> Outcome:
        instruments = self._instruments
        regressors = self._rows.outcomes[1:]

        def test(part: slice) -> Outcome:
            variables = rotation_to(points[part] @ self.spaces.axes) @ self._rows.outcomes
            return self.test.evaluate(
                variables[:, :1] * instruments,
                lambda weights: variables[:, 1:] * weights[:, None] @ instruments.T,
                len(self.matrix),
                unrotated_jacobian=lambda weights: regressors * weights[:, None] @ instruments.T,
            )

        return in_batches(test, len(points), self.batch_size)

    def starting_angles(self, alpha: float) -> FloatArray:
        return starting_angles(change_basis(self.spaces.axes, self.sums, self.variance)[1])
