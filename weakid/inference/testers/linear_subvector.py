"""Robust tests of some coefficients of a linear model, beside endogenous ones not under test."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
from scipy import linalg

from weakid.core.data.projection import change_basis
from weakid.core.intervals import Interval
from weakid.core.linalg import apply, gram, transpose
from weakid.core.projective.profile import least_ar, local_ar_minima
from weakid.core.statistics.closed_form import explained_ratios, least_explained
from weakid.core.statistics.subvector import without_nuisance
from weakid.core.types import FloatArray
from weakid.inference.testers.projective_tester import CrossProductTester
from weakid.inference.testers.tester import Inversion, Outcome
from weakid.problems.linear import LinearProblem

if TYPE_CHECKING:
    from weakid.inference.robust_tests.whitened import WhitenedTest

_BATCH_ELEMENTS = 2**21
_UNCERTIFIED = (
    "With several other coefficients, the search for their most favourable values starts from many "
    "points but is not certified. If it missed them, a p-value would be too small and a set too short."
)


class SubvectorTester(CrossProductTester):
    """Tests `matrix @ β = values`, which confines the residual's direction to a subspace.

    The nuisance coefficients are estimated by the direction in that subspace of least AR.
    """

    def __init__(self, problem: LinearProblem, test: WhitenedTest, matrix: FloatArray) -> None:
        super().__init__(problem, test, matrix)
        if self.spaces.n_free > 1 and test.nuisance == "weak" and self._searches:
            self.notes += (_UNCERTIFIED,)

    @property
    def _searches(self) -> bool:
        """Whether the nuisance coefficients come from a numerical search, and not a closed form."""
        return self.test.covariance.capabilities.is_robust

    @property
    def _needs_rows(self) -> bool:
        return self.test.nuisance == "strong" and self.test.orthogonalize

    @property
    def batch_size(self) -> int:
        rows = self.problem.nobs * self.problem.n_moments * self._needs_rows
        return _BATCH_ELEMENTS // (64 * self.variance.size + rows)

    def invert_beside(self, alpha: float, known: list[Interval]) -> Inversion:
        low = next((end for start, end in known if start == -np.inf), -np.inf)
        high = next((start for start, end in known if end == np.inf), np.inf)
        return self._invert_within(alpha, low, high) if low < high else Inversion([])

    def starting_angles(self, alpha: float) -> FloatArray:
        stationary = self.spaces.angles_through(self._stationary_directions)
        return np.append(np.linspace(-np.pi / 2, np.pi / 2, 33), stationary)

    @cached_property
    def _stationary_directions(self) -> FloatArray:
        """Directions of Y at which AR is stationary over all the coefficients. The first is the CUE.

        AR's profile has a turning point at each null value whose subspace holds one of them.
        """
        projection = self.problem.projection
        explained = gram(projection.sums)
        stationary = linalg.eigh(explained, explained + projection.residual_gram)[1].T
        return np.vstack([local_ar_minima(self.sums[None], self.variance[None])[0], stationary])

    def evaluate(self, points: FloatArray, sums: FloatArray, variance: FloatArray) -> Outcome:
        test = self.test
        spaces = self.spaces
        bases = spaces.bases(points)
        plane = bases[:, : 1 + spaces.n_free]
        if test.covariance.capabilities.is_robust:
            best = least_ar(*change_basis(plane, sums, variance))
        else:
            explained = gram(sums)
            residual = self._residual_gram(sums, variance)
            inside = [plane @ part @ transpose(plane) for part in (explained, residual)]
            best = least_explained(*inside)[1]
        whitened = self.whitened(lambda used: spaces.moments(bases, best, sums, used)[0], variance)
        direction = apply(transpose(plane), best)
        if test.nuisance == "weak" and test.covariance.capabilities.is_robust:
            return test.evaluate(
                whitened
            )  # projection: the least AR, with all k degrees of freedom
        whitened = without_nuisance(whitened, spaces.n_tested, self._pooled_moments(direction))
        if test.nuisance == "strong":
            return test.evaluate(whitened)
        df = self.problem.projection.df_reduced_form
        roots = df * explained_ratios(*inside), df * explained_ratios(explained, residual)
        outcome = test.evaluate_profile(whitened, *roots)
        pvalue = np.where(whitened.violated, 0.0, outcome.pvalue)
        return replace(outcome, pvalue=pvalue, violated=whitened.violated)

    def _residual_gram(self, sums: FloatArray, variance: FloatArray) -> FloatArray:
        """Return the reduced form's residual cross products: the sample's, or those of each draw."""
        projection = self.problem.projection
        if sums.ndim == 2:
            return projection.residual_gram
        return variance[:, :, 0, :, 0] * projection.df_reduced_form

    def _pooled_moments(self, direction: FloatArray) -> FloatArray | None:
        """Return the moments of each independent row or cluster, if `orthogonalize` needs them."""
        if not self._needs_rows:
            return None
        data = self.problem.require_rows("orthogonalize=True")
        moments = direction[:, None] @ data.outcomes * data.instruments
        rows = self.test.covariance.pooling().pool(moments)
        return rows if self.balance is None else self.balance @ rows
