"""Blocks of estimators that have no closed form, and the choice between those and the rest."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from weakid.core.basis import Columns, independent_columns
from weakid.core.covariance import Covariance
from weakid.core.gmm import precision_root
from weakid.core.linalg import gram, upper_factor
from weakid.core.linear import project
from weakid.core.sources import SubsetSource
from weakid.core.stack import fit_stack
from weakid.core.types import FloatArray, IntArray
from weakid.errors import NotComputableError, quietly
from weakid.inference.linear import LinearProblem
from weakid.inference.moment import MomentProblem, Problem
from weakid.inference.overid import overid_test
from weakid.resampling.fitters import Fitter, LinearFitter, Target, across_units
from weakid.resampling.refit import Refit
from weakid.resampling.units import Units


@dataclass(frozen=True, eq=False)
class TangentFitter(Fitter):
    """Two-step GMM on a moment model linearized at its estimate: a fast stand-in for calibration.

    `data` (1 + p, k, units) holds the sums of the moments, and of minus their Jacobian.
    """

    data: FloatArray
    target: Target
    units: Units

    @classmethod
    def of(cls, problem: MomentProblem, target: Target, units: Units) -> TangentFitter:
        moments = problem.source.moments(problem.centre)
        jacobian = problem.source.jacobian(problem.centre, moments) * problem.errors[:, None, None]
        root = precision_root(gram(moments), moments)[0]
        if target.statistic == "j":
            moments = moments - moments.mean(axis=-1, keepdims=True)
        rows = root[root.any(axis=1)] @ np.concatenate([moments[None], -jacobian])
        tangent = replace(target, matrix=target.matrix * problem.errors)
        return cls(np.array([units.sums(part) for part in rows]), tangent, units)

    def cost(self, size: int) -> float:
        return 3 * self.data[..., 0].size * (size + 20)

    def on(self, blocks: IntArray) -> FloatArray:
        members = np.moveaxis(self.data.take(blocks, axis=-1), 2, 0)

        def variance_of(direction: FloatArray) -> FloatArray:
            return across_units(self.units).of_rows(
                np.einsum("ba,bakn->bkn", direction, members), 0
            )

        residual = np.zeros((len(blocks), len(self.data), len(self.data)))
        stack = fit_stack(("two-step", 0.0), members.sum(axis=-1), residual, 1, variance_of)
        whole = np.zeros(len(blocks))
        if self.target.statistic == "j":
            fits = np.column_stack([stack.explained, whole])
        else:
            fits = self.target.pack(stack.params, stack.bread, whole)
        return np.where(stack.valid[:, None], fits, np.nan)


@dataclass(frozen=True, eq=False)
class LoopFitter(Fitter):
    """Runs the fit's own estimator on each block. `linear` holds the data of a linear model."""

    problem: Problem
    linear: LinearFitter | None
    refit: Refit
    overid: tuple[str, int]
    target: Target
    units: Units

    def cost(self, size: int) -> float:
        evaluations = 30 * len(self.problem.names) * self.problem.nobs * self.problem.n_moments
        return 2e6 + (100 * self.linear.cost(size) if self.linear else evaluations)

    def on(self, blocks: IntArray) -> FloatArray:
        fits = np.full((len(blocks), self.target.width), np.nan)
        for at, block in enumerate(blocks):
            try:
                fits[at] = self._one(*self.units.rows_of(block))
            except NotComputableError:
                continue
        return fits

    def _one(self, rows: IntArray, place: IntArray) -> FloatArray | float:
        covariance, problem = self.units.covariance_of(rows, place), self.problem
        if self.linear is not None:
            covariance = replace(covariance, nested_df=-self.linear.absorbs)
            problem = _linear_block(self.linear, rows, covariance)
        elif isinstance(problem, MomentProblem):
            source = SubsetSource(problem.source, rows)
            problem = replace(problem, moments=source, covariance=covariance, nobs=len(rows))
        fit = self.refit(problem) if problem.nobs > problem.n_moments else None
        if fit is None:
            return np.nan
        reduced = False
        if self.linear and isinstance(problem, LinearProblem):
            reduced = problem.projection.n_exogenous < self.linear.c + self.linear.k
        if self.target.statistic == "j":
            with quietly():
                test = overid_test(problem, self.overid[0], self.overid[0], fit.details)
            return np.array([test.statistic, reduced]) if test.df == self.overid[1] else np.nan
        m = len(problem.targets)
        params, variance = fit.estimate.params[None, -m:], fit.estimate.cov_params[None, -m:, -m:]
        return self.target.pack(params, variance, np.array([reduced]))[0]


def _linear_block(linear: LinearFitter, rows: IntArray, covariance: Covariance) -> LinearProblem:
    c, ell, d = linear.c, linear.c + linear.k, len(linear.data)
    columns = Columns(
        linear.data[:, rows], np.array([*range(ell), *range(ell + 1, d), ell]), np.zeros(d), None
    )
    factor = columns.triangular_factor()
    noise = 1e-7 * np.linalg.norm(factor, axis=0) + 1e-14
    kept = np.append(
        independent_columns(factor[:, :ell], noise[:ell]), np.ones(d - ell, dtype=bool)
    )
    structural = np.append(np.flatnonzero(kept[:c]), np.arange(ell, d))
    n_controls, n_instruments = int(kept[:c].sum()), int(kept[c:ell].sum())
    is_regular = independent_columns(factor[:, structural], noise[structural]).all()
    if not is_regular or n_instruments < d - ell - 1 or len(rows) <= n_controls + n_instruments:
        raise NotComputableError("The model is not identified in this block.")
    columns = replace(columns, order=columns.order[kept], shift=columns.shift[kept])
    projection, variables = project(
        columns, upper_factor(factor[:, kept]), n_controls, n_instruments, False
    )
    return LinearProblem(
        projection, variables, covariance, tuple(map(str, range(n_controls + d - ell - 1)))
    )


def fitters_for(
    problem: Problem, refit: Refit, target: Target, units: Units, overid: tuple[str, int]
) -> tuple[Fitter, Fitter]:
    """Return the fitter of the blocks, and a closed-form one for calibration."""
    if not isinstance(problem, LinearProblem):
        return LoopFitter(problem, None, refit, overid, target, units), TangentFitter.of(
            problem, target, units
        )
    projection, rows, covariance = (
        problem.projection,
        problem.require_rows("Subsampling"),
        problem.covariance,
    )
    scale, slopes = projection.loadings[0, 0], np.linalg.inv(projection.loadings[1:, 1:])
    matrix = target.matrix @ slopes
    target = replace(
        target, matrix=scale * matrix, offset=matrix @ projection.loadings[1:, 0], unit=scale
    )
    kind, value = refit.rule
    rule = refit.rule if kind in ("kclass", "liml") else ("two-step", 0.0)
    c, data = len(rows.controls), np.concatenate([rows.controls, rows.instruments, rows.outcomes])
    stacked = LinearFitter(
        data, c, problem.n_moments, rows.effects is not None, rule, target, units
    )
    is_plain = covariance.kind in ("nonrobust", "HC0", "HC1", "cluster", "HAC")
    is_plain = (
        is_plain
        and not (kind == "kclass" and value < 0 and covariance.is_robust)
        and not refit.sandwich
    )
    exact = target.statistic == "t" or target.bound is not None or (is_plain and rule == refit.rule)
    fitter = (
        stacked
        if exact
        else LoopFitter(replace(problem, rows=None), stacked, refit, overid, target, units)
    )
    if target.statistic != "j":
        return fitter, stacked
    # 4.2 of Guggenberger and Wolf (2004): the pseudo-data satisfy the overidentifying restrictions.
    direction = fit_stack(
        ("kclass", 0), projection.sums[None], projection.residual_gram[None], 1
    ).direction[0]
    imposed = data.copy()
    imposed[c + problem.n_moments] -= direction @ projection.sums @ rows.instruments
    return fitter, replace(stacked, data=imposed)
