"""Robust tests of some coefficients of a linear model, beside endogenous ones not under test."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy import linalg

from weakid.core.inversion import accepted_intervals
from weakid.core.kclass import least_explained
from weakid.core.laws import clr_sf
from weakid.core.linalg import apply, gram, quadratic_form, rotation_to, transpose
from weakid.core.linear import change_basis, instrumenting_controls
from weakid.core.profile import least_ar, local_ar_minima
from weakid.core.robust import Moments, whiten
from weakid.core.subvector import independent_sums, without_nuisance
from weakid.core.types import FloatArray
from weakid.inference.hypotheses import completed
from weakid.inference.linear import LinearProblem
from weakid.inference.methods import Method
from weakid.inference.tester import Inversion, Outcome, Tester, in_batches

_BATCH_ELEMENTS = 2**21


def with_controls_tested(
    problem: LinearProblem, matrix: FloatArray
) -> tuple[LinearProblem, FloatArray]:
    """Make the controls under test endogenous regressors that instrument themselves.

    Returns that model, and the restrictions on its endogenous coefficients alone.
    """
    projection, m = problem.projection, problem.projection.n_endogenous
    on_controls = matrix[:, :-m]
    if not on_controls.any():
        return problem, matrix[:, -m:]
    rank = np.linalg.matrix_rank(on_controls / (np.abs(on_controls).max(axis=0) + 1e-300))
    in_basis = on_controls @ projection.control_map
    unit = np.linalg.norm(in_basis, axis=1, keepdims=True)
    rotation = np.linalg.svd(in_basis / np.where(unit > 0, unit, 1))[2]
    rows = problem.require_rows("A robust test of a control")
    names = (*problem.targets, *(f"control {j}" for j in range(rank)))
    extended = LinearProblem(
        *instrumenting_controls(projection, rows, rotation, rank), problem.covariance, names
    )
    return extended, np.hstack([matrix[:, -m:], in_basis @ rotation[:rank].T])


class SubvectorTester(Tester):
    """Tests `matrix @ β = values`, which confines the residual's direction to a subspace.

    The nuisance coefficients are estimated by the direction in that subspace of least AR.
    """

    def __init__(self, problem: LinearProblem, method: Method, matrix: FloatArray) -> None:
        super().__init__(method)
        variance = problem.variance(method.variance)
        self.notes += variance.notes
        self._problem, self._variance, self._p = problem, variance.matrix, len(matrix)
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
        self._ratios = np.maximum(shares, 0) / np.maximum(1 - shares, 1e-15)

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
        sums = self._problem.projection.sums
        turns = np.vstack(
            [self._stationary.T, local_ar_minima(sums[None], self._variance[None])[0]]
        )
        with np.errstate(divide="ignore", invalid="ignore"):
            special = np.nan_to_num(np.arctan(-(turns @ axes[1]) / turns[:, 0]))
        angles = np.concatenate([np.linspace(-np.pi / 2, np.pi / 2, 33), special.round(13)])
        arcs = np.array(
            accepted_intervals(probe, np.clip(angles, -np.pi / 2, np.pi / 2), 1e-12, limit=2000)
        )
        ends = self._ols + scale * np.tan(arcs)
        ends = np.where(np.abs(arcs) < np.pi / 2, ends, np.copysign(np.inf, arcs))
        return Inversion([(low, high) for low, high in ends.tolist()])

    def _across(self, normals: FloatArray) -> Outcome:
        size = 64 * self._variance.size
        if self._needs_rows:
            size += self._problem.nobs * self._problem.n_moments
        return in_batches(self._test, normals, _BATCH_ELEMENTS // size)

    @property
    def _needs_rows(self) -> bool:
        return self.method.nuisance == "strong" and self.method.orthogonalize

    def _test(self, normals: FloatArray) -> Outcome:
        method, projection, p = self.method, self._problem.projection, self._p
        complete = transpose(np.linalg.qr(transpose(normals), mode="complete")[0])
        plane = complete[:, p:]
        sums, variance = change_basis(plane, projection.sums, self._variance)
        if method.covariance.is_robust:
            best = least_ar(sums, variance)
        else:
            best = least_explained(gram(sums), plane @ projection.residual_gram @ transpose(plane))[
                1
            ]
        inside = rotation_to(best) @ plane
        basis = np.concatenate([inside[:, :1], complete[:, :p], inside[:, 1:]], axis=1)
        moments = change_basis(basis, projection.sums, self._variance)
        whitened = whiten(Moments(*moments, basis @ self._reduced_form(inside[:, 0])))
        if method.nuisance == "weak" and method.covariance.is_robust:
            return method.evaluate(whitened)  # projection: the least AR against its full law
        rows = None
        if self._needs_rows:
            data = self._problem.require_rows("orthogonalize=True")
            rows = independent_sums(
                inside[:, :1] @ data.outcomes * data.instruments, method.covariance
            )
        whitened = without_nuisance(whitened, p, rows)
        if method.nuisance == "strong" or method.is_ar:
            return method.evaluate(whitened)
        return self._subvector_lr(inside[:, 0], replace(method, key="ar").evaluate(whitened))

    def _reduced_form(self, direction: FloatArray) -> FloatArray:
        """Return the outcome less the nuisance regressors' fit, then the tested regressors."""
        weights = np.linalg.solve(self._loadings, direction.T).T
        weights[:, 1 : 1 + self._p] = 0
        share = direction[:, :1]
        weights /= np.copysign(np.maximum(np.abs(share), 1e-9), share) / self._loadings[0, 0]
        tested = np.broadcast_to(self._loadings[:, 1 : 1 + self._p], (*direction.shape, self._p))
        return np.concatenate([apply(self._loadings, weights)[..., None], tested], axis=-1)

    def _subvector_lr(self, direction: FloatArray, ar: Outcome) -> Outcome:
        """Kleibergen (2021): the homoskedastic LR, against a bound on its conditional law."""
        projection = self._problem.projection
        explained = quadratic_form(gram(projection.sums), direction)
        ratio = explained / np.maximum(quadratic_form(projection.residual_gram, direction), 1e-15)
        statistic = np.maximum(ratio - self._ratios[0], 0) * projection.df_reduced_form
        strength = np.maximum(self._ratios[1] * projection.df_reduced_form - statistic, 0)
        pvalue = clr_sf(statistic, np.repeat(strength[:, None], self._p, axis=1), ar.df)
        return replace(ar, statistic=statistic, pvalue=pvalue)
