"""Robust tests of some coefficients of a linear model, beside endogenous ones not under test."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import linalg

from weakid.core.ar_k_qlr import Moments, whiten
from weakid.core.circle import PROFILED_RESOLUTION
from weakid.core.closed_form import least_explained
from weakid.core.inversion import accepted_intervals
from weakid.core.linalg import LEAST_SHARE, apply, gram, quadratic_form, rotation_to, transpose
from weakid.core.profile import least_ar, local_ar_minima
from weakid.core.projection import change_basis
from weakid.core.subvector import without_nuisance
from weakid.core.types import FloatArray
from weakid.inference.tester import Inversion, Outcome, Tester, in_batches
from weakid.problems.hypotheses import completed
from weakid.problems.linear import LinearProblem

# A residual with less weight than this on the outcome is at infinity, and is scaled as if here.
_LEAST_OUTCOME = 1e-9
_BATCH_ELEMENTS = 2**21


class SubvectorTester(Tester):
    """Tests `matrix @ β = values`, which confines the residual's direction to a subspace.

    The nuisance coefficients are estimated by the direction in that subspace of least AR.
    """

    def __init__(self, problem: LinearProblem, test: Any, matrix: FloatArray) -> None:
        super().__init__(problem, test, matrix)
        variance = test.variance_of(problem)
        self._variance = variance.matrix
        self.notes = variance.covariance.notes
        self._p = len(matrix)
        loadings = problem.projection.loadings
        # The regressors in new coordinates: first those of the tested combinations.
        change = completed(matrix)
        self._loadings = np.hstack([loadings[:, :1], loadings[:, 1:] @ np.linalg.inv(change)])
        self._normals = np.hstack(
            [np.zeros((self._p, 1)), matrix @ np.linalg.inv(loadings[1:, 1:])]
        )
        self._ols = self._normals[:, 1:] @ loadings[1:, 0]
        self._normals *= loadings[0, 0]
        explained = gram(problem.projection.sums)
        shares, self._stationary = linalg.eigh(
            explained, explained + problem.projection.residual_gram
        )
        self._ratios = np.maximum(shares, 0) / np.maximum(1 - shares, LEAST_SHARE)

    def at(self, values: FloatArray) -> Outcome:
        normals = np.repeat(self._normals[None], len(values), axis=0)
        normals[..., 0] = values - self._ols
        infinite = np.isinf(normals)
        return self._across(np.where(infinite.any(axis=-1, keepdims=True), infinite, normals))

    def invert(self, alpha: float) -> Inversion:
        scale = np.linalg.norm(self._normals)
        axes = np.array([np.eye(self._normals.shape[1])[0], self._normals[0] / scale])

        def probe(angles: FloatArray) -> tuple[FloatArray, FloatArray]:
            normals = np.stack([np.sin(angles), np.cos(angles)], axis=-1) @ axes
            return self._across(normals[:, None]).probe(alpha)

        # The profile of AR turns where its subspace holds a stationary direction.
        sums = self.problem.projection.sums
        turns = np.vstack(
            [self._stationary.T, local_ar_minima(sums[None], self._variance[None])[0]]
        )
        with np.errstate(divide="ignore", invalid="ignore"):
            special = np.nan_to_num(np.arctan(-(turns @ axes[1]) / turns[:, 0]))
        angles = np.concatenate([np.linspace(-np.pi / 2, np.pi / 2, 33), special.round(13)])
        arcs = np.array(
            accepted_intervals(
                probe, np.clip(angles, -np.pi / 2, np.pi / 2), PROFILED_RESOLUTION, limit=2000
            )
        )
        ends = self._ols + scale * np.tan(arcs)
        ends = np.where(np.abs(arcs) < np.pi / 2, ends, np.copysign(np.inf, arcs))
        return Inversion([(low, high) for low, high in ends.tolist()])

    def _across(self, normals: FloatArray) -> Outcome:
        size = 64 * self._variance.size
        if self._needs_rows:
            size += self.problem.nobs * self.problem.n_moments
        return in_batches(self._evaluate, normals, _BATCH_ELEMENTS // size)

    @property
    def _needs_rows(self) -> bool:
        return self.test.nuisance == "strong" and self.test.orthogonalize

    def _evaluate(self, normals: FloatArray) -> Outcome:
        test, projection, p = self.test, self.problem.projection, self._p
        complete = transpose(np.linalg.qr(transpose(normals), mode="complete")[0])
        plane = complete[:, p:]
        sums, variance = change_basis(plane, projection.sums, self._variance)
        if test.covariance.is_robust:
            best = least_ar(sums, variance)
        else:
            residual = plane @ projection.residual_gram @ transpose(plane)
            best = least_explained(gram(sums), residual)[1]
        inside = rotation_to(best) @ plane
        basis = np.concatenate([inside[:, :1], complete[:, :p], inside[:, 1:]], axis=1)
        moments = change_basis(basis, projection.sums, self._variance)
        loadings = basis @ self._reduced_form(inside[:, 0])
        whitened = whiten(Moments(*moments, loadings), test.least_share)
        if test.nuisance == "weak" and test.covariance.is_robust:
            return test.evaluate(whitened)  # projection: the least AR against its full law
        rows = None
        if self._needs_rows:
            data = self.problem.require_rows("orthogonalize=True")
            rows = test.covariance.pooling().pool(inside[:, :1] @ data.outcomes * data.instruments)
        whitened = without_nuisance(whitened, p, rows)
        if test.nuisance == "strong":
            return test.evaluate(whitened)
        explained = quadratic_form(gram(projection.sums), inside[:, 0])
        ratio = explained / np.maximum(
            quadratic_form(projection.residual_gram, inside[:, 0]), LEAST_SHARE
        )
        df = projection.df_reduced_form
        return test.evaluate_profile(whitened, df * ratio, df * self._ratios)

    def _reduced_form(self, direction: FloatArray) -> FloatArray:
        """Return the outcome less the nuisance regressors' fit, then the tested regressors."""
        weights = np.linalg.solve(self._loadings, direction.T).T
        weights[:, 1 : 1 + self._p] = 0
        share = direction[:, :1]
        weights /= (
            np.copysign(np.maximum(np.abs(share), _LEAST_OUTCOME), share) / self._loadings[0, 0]
        )
        tested = np.broadcast_to(self._loadings[:, 1 : 1 + self._p], (*direction.shape, self._p))
        return np.concatenate([apply(self._loadings, weights)[..., None], tested], axis=-1)
