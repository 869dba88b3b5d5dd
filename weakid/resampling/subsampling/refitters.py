"""Fitters for estimators that have no closed form, and the choice of a model's fitter."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from weakid.core.data.basis import Columns, independent_columns
from weakid.core.data.projection import project
from weakid.core.data.rows import Rows
from weakid.core.linalg import gram, upper_factor
from weakid.core.moments.gmm_weights import precision_root
from weakid.core.statistics.closed_form import fit_kclass
from weakid.core.types import FloatArray, IntArray
from weakid.covariance.interface import Covariance
from weakid.covariance.units import Units
from weakid.errors import NotComputableError, collecting
from weakid.estimators.estimator import Estimator
from weakid.estimators.gmm import TWO_STEP
from weakid.inference.specification.overid import classical_test, read_overid_method
from weakid.problems.linear import LinearProblem
from weakid.problems.problem import MomentProblem, Problem
from weakid.resampling.subsampling.fitters import Fitter, LinearFitter, Target, regular_j

# The overhead of one call of the optimizer, in the array elements that take as long. Costs decide
# how many blocks a default run uses, and are fixed so that it does not depend on the machine.
_CALL_COST = 2e6
# In a block, a variable is collinear if the earlier ones leave less of it than the sum of two rounding
# errors: this share of its length in the block, and this share of its length in the sample, which is 1.
_BLOCK_NOISE = 1e-7
_SAMPLE_NOISE = 1e-14


@dataclass(frozen=True, eq=False)
class LinearizedFitter(Fitter):
    """Two-step GMM on a moment model linearized at its estimate: a fast approximation for calibration.

    `data` (1 + p, k, units) holds the sums of the moments, and of minus their Jacobian.
    """

    data: FloatArray
    target: Target
    units: Units

    @classmethod
    def of(cls, problem: MomentProblem, target: Target, units: Units) -> LinearizedFitter:
        moments = problem.source.moments(problem.centre)
        jacobian = problem.source.jacobian(problem.centre, moments) * problem.errors[:, None, None]
        root = precision_root(gram(moments), moments)[0]
        if target.statistic == "j":
            moments = moments - moments.mean(axis=-1, keepdims=True)
        rows = root[root.any(axis=1)] @ np.concatenate([moments[None], -jacobian])
        rescaled = replace(target, matrix=target.matrix * problem.errors)
        return cls(np.array([units.sums(part) for part in rows]), rescaled, units)

    def cost(self, size: int) -> float:
        return 3 * self.data[..., 0].size * (size + 20)

    def on(self, blocks: IntArray) -> FloatArray:
        members = np.moveaxis(self.data.take(blocks, axis=-1), 2, 0)

        def variance_of(direction: FloatArray) -> FloatArray:
            return self.units.across.of_rows(np.einsum("ba,bakn->bkn", direction, members), 0)

        sums = members.sum(axis=-1)
        reduced = np.zeros(len(blocks))
        residual = np.zeros((len(self.data), len(self.data)))
        if self.target.statistic == "j":
            stack = fit_kclass(sums, residual)
            fits = np.column_stack([regular_j(sums, variance_of(stack.direction)), reduced])
        else:
            stack = TWO_STEP.fit_stack(sums, residual, 1, variance_of)
            fits = self.target.pack(stack.params, stack.bread, reduced)
        return np.where(stack.valid[:, None], fits, np.nan)


@dataclass(frozen=True, eq=False)
class LoopFitter(Fitter):
    """Runs the fit's own estimator on each block. `linear` holds the data of a linear model."""

    problem: Problem
    linear: LinearFitter | None
    estimator: Estimator
    overid: tuple[str, int]
    target: Target
    units: Units

    is_closed_form = False

    def cost(self, size: int) -> float:
        evaluations = 30 * len(self.problem.names) * self.problem.nobs * self.problem.n_moments
        return _CALL_COST + (100 * self.linear.cost(size) if self.linear else evaluations)

    def on(self, blocks: IntArray) -> FloatArray:
        fits = np.full((len(blocks), self.target.width), np.nan)
        for at, block in enumerate(blocks):
            try:
                fits[at] = self._fit_one(*self.units.rows_of(block))
            except NotComputableError:
                continue
        return fits

    def _fit_one(self, rows: IntArray, place: IntArray) -> FloatArray | float:
        covariance = self.units.covariance.of_block(rows, place)
        linear = self.linear
        problem: Problem
        if linear is None:
            problem = self.problem.as_moments().on_rows(rows, covariance)
            reduced = False
        else:
            problem = _linear_block(linear, rows, replace(covariance, nested_df=-linear.absorbs))
            reduced = problem.projection.n_exogenous < linear.c + linear.k
        fit = self.estimator.refit(problem) if problem.nobs > problem.n_moments else None
        if fit is None:
            return np.nan
        if self.target.statistic == "j":
            with collecting():
                key = read_overid_method(problem, self.overid[0], "j")
                test = classical_test(problem, key, fit)
            return np.array([test.statistic, reduced]) if test.df == self.overid[1] else np.nan
        m = len(problem.targets)
        params = fit.estimate.params[None, -m:]
        variance = fit.estimate.cov_params[None, -m:, -m:]
        return self.target.pack(params, variance, np.array([reduced]))[0]


def _linear_block(linear: LinearFitter, rows: IntArray, covariance: Covariance) -> LinearProblem:
    """Return the linear model of these `rows`, without controls or instruments collinear in them."""
    c = linear.c
    ell = linear.c + linear.k  # the number of controls and instruments
    d = len(linear.data)
    # The outcome goes last, after the endogenous regressors.
    order = np.array([*range(ell), *range(ell + 1, d), ell])
    columns = Columns(data=linear.data[:, rows], order=order, shift=np.zeros(d))
    factor, nobs, _ = columns.triangular_factor()
    noise = _BLOCK_NOISE * np.linalg.norm(factor, axis=0) + _SAMPLE_NOISE
    kept = np.ones(d, dtype=bool)
    kept[:ell] = independent_columns(factor[:, :ell], noise[:ell])
    structural = np.append(np.flatnonzero(kept[:c]), np.arange(ell, d))
    n_controls = int(kept[:c].sum())
    n_instruments = int(kept[c:ell].sum())
    is_regular = independent_columns(factor[:, structural], noise[structural]).all()
    if not is_regular or n_instruments < d - ell - 1 or len(rows) <= n_controls + n_instruments:
        raise NotComputableError("The model is not identified in this block.")
    columns = replace(columns, order=order[kept])
    factor = upper_factor(factor[:, np.append(kept, True)])
    projection, basis, _ = project(columns, factor, nobs, n_controls, n_instruments, False)
    variables = Rows.split(columns.combine(basis), n_controls, projection.sums)
    names = tuple(map(str, range(n_controls + d - ell - 1)))
    return LinearProblem(projection, variables, covariance, names)


def fitters_for(
    problem: Problem,
    estimator: Estimator,
    target: Target,
    units: Units,
    overid: tuple[str, int],
    refits: bool,
) -> tuple[Fitter, Fitter]:
    """Return the fitter of the blocks, and a closed-form one for calibration."""
    if not isinstance(problem, LinearProblem):
        loop = LoopFitter(problem, None, estimator, overid, target, units)
        return loop, LinearizedFitter.of(problem.as_moments(), target, units)

    projection = problem.projection
    rows = problem.require_rows("Subsampling")
    # Express the target in the coefficients of the orthonormal variables.
    scale = projection.loadings[0, 0]
    matrix = target.matrix @ np.linalg.inv(projection.loadings[1:, 1:])
    offset = matrix @ projection.loadings[1:, 0]
    target = replace(target, matrix=scale * matrix, offset=offset, unit=scale)
    c = len(rows.controls)
    k = problem.n_moments
    data = np.concatenate([rows.controls, rows.instruments, rows.outcomes])
    linear = LinearFitter(data, c, k, bool(rows.effects), estimator.closed_form, target, units)
    covariance = problem.covariance
    is_exact = covariance.capabilities.sums_over_units and estimator.equals_closed_form(covariance)
    fitter: Fitter
    if (is_exact and not refits) or target.statistic == "t" or target.bound is not None:
        fitter = linear
    else:
        fitter = LoopFitter(replace(problem, rows=None), linear, estimator, overid, target, units)
    if target.statistic != "j":
        return fitter, linear
    # The pseudo-data satisfy the overidentifying restrictions (Guggenberger and Wolf 2004,
    # section 4.2).
    direction = fit_kclass(projection.sums[None], projection.residual_gram[None]).direction[0]
    imposed = data.copy()
    imposed[c + k] -= direction @ projection.sums @ rows.instruments
    return fitter, replace(linear, data=imposed)
