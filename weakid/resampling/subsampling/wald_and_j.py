"""The subsampled t, Wald and J tests."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from weakid.core.statistics.closed_form import wald_statistic
from weakid.core.types import FloatArray
from weakid.errors import NotComputableError, WeakIDError, choose, collecting
from weakid.estimators.estimator import Estimator, Fit
from weakid.inference.specification.overid import NULL, classical_test, read_overid_method
from weakid.problems.hypotheses import is_overid, read_hypothesis
from weakid.problems.linear import LinearProblem, require_linear
from weakid.problems.problem import Problem
from weakid.resampling.result import ResamplingTest
from weakid.resampling.subsampling.calibration import block_statistics
from weakid.resampling.subsampling.critical_values import (
    IVCorrection,
    QuadraticReference,
    SignedReference,
)
from weakid.resampling.subsampling.fitters import Target
from weakid.resampling.subsampling.procedure import CORRECTED, CRITICALS, Request, run_blocks

_POINTWISE = (
    "Validity is pointwise only: the uniform guarantee covers two-stage least squares with one "
    "endogenous regressor and homoskedastic errors."
)
_STUDENTIZED = (
    "Validity is pointwise only: the hybrid test's uniform guarantee is for method='t'. With weak "
    "instruments this one can reject too often, most of all one-sided."
)
_PLAIN = (
    "Plain subsampling can reject far too often when instruments are weak, most of all one-sided."
)


def subsample(
    problem: Problem, fit: Fit, hypothesis: Any, method: str, request: Request
) -> ResamplingTest:
    """Choose the statistic that `method` and the hypothesis ask for, and subsample its test."""
    key = choose("method", method, ("auto", "t", "wald", "j"))
    estimator = fit.estimator
    if estimator.leaves_out:
        raise NotComputableError(
            "A jackknife estimator cannot be subsampled: small blocks have too few rows for each "
            "instrument. Use robust_test or overid_test, whose jackknife forms allow for many."
        )
    request = replace(request, critical=choose("critical", request.critical, CRITICALS))
    if is_overid(hypothesis) or (key == "j" and hypothesis is None):
        choose("method", key, ("auto", "j"))
        return _subsample_j(problem, fit, request)
    if key == "j":
        raise WeakIDError(
            "method='j' tests the overidentifying restrictions: use hypothesis='overid'."
        )
    null = read_hypothesis(hypothesis, problem.names, problem.targets)
    count = len(null.values)
    has_t = estimator.is_kclass and count == 1
    if key == "t" and not has_t:
        raise NotComputableError(
            "method='t' needs a k-class fit and one restriction. Use method='wald'."
        )
    if key == "auto":
        key = "t" if has_t else "wald"

    problem.require_residuals()
    tested, matrix = problem.with_controls_tested(null.matrix)
    loadings = null.matrix @ fit.estimate.basis
    estimates = null.matrix @ fit.estimate.params
    variance = loadings @ fit.estimate.variance @ loadings.T
    statistic = float(wald_statistic(estimates - null.values, np.nan_to_num(variance)))
    if np.isnan(statistic):
        raise NotComputableError(
            "The estimates' covariance is singular, so there is no Wald statistic."
        )
    obstacle = _correction_obstacle(tested, estimator)
    if count > 1:
        _require_quadratic(request, "a test of several restrictions")
    elif request.critical in CORRECTED:
        _require_correction(obstacle, key, request)
    is_hybrid = request.critical == "hybrid"
    notes = []
    if obstacle:
        notes.append(_POINTWISE)
    elif request.critical == "plain":
        notes.append(_PLAIN)
    elif is_hybrid and key == "wald":
        notes.append(_STUDENTIZED)
    target = Target(key, matrix, np.zeros(count))
    label = problem.covariance.label
    blocks = run_blocks(tested, estimator, target, request, notes)

    if count > 1:
        draws = block_statistics(target, blocks.fits, null.values)
        joint = QuadraticReference(statistic, draws, count if is_hybrid else None)
        return blocks.as_test("Wald", str(null), joint, label, request, count)
    error = float(variance[0, 0]) ** 0.5
    correction = None
    if request.critical in CORRECTED:
        is_adjusted = request.critical == "adjusted"
        share = blocks.size / problem.nobs if is_adjusted and blocks.size else None
        correction = IVCorrection(tested.n_moments, request.alternative, share, key == "wald")
    scale = error
    residual_variance = np.array([1.0, 0, 0])
    if key == "t":
        scale, residual_variance = _partial_scale(require_linear(tested, key), estimator, matrix)
    reference = SignedReference(
        null.left_side(null.matrix[0]),
        float(null.values[0]),
        request.alternative,
        float(estimates[0]),
        scale,
        blocks.fits[:, 0],
        np.sqrt(blocks.fits[:, 1]),
        error if is_hybrid else None,
        correction,
        residual_variance,
    )
    if key == "t" or request.alternative != "two-sided":
        name = f"{'partially' if key == 't' else 'fully'} studentized t"
        return blocks.as_test(name, str(null), reference, label, request)
    test = blocks.as_test("Wald", str(null), reference, label, request, 1)
    critical = float(np.square(test.critical_value))
    return replace(test, statistic=statistic, draws=test.draws**2, critical_value=critical)


def _partial_scale(
    problem: LinearProblem, estimator: Estimator, matrix: FloatArray
) -> tuple[float, FloatArray]:
    """Return the standard error without σ, and σ² under the null as a polynomial in its distance."""
    projection = problem.projection
    loadings = projection.loadings
    sample = projection.sums[None], projection.residual_gram[None]
    stack = estimator.fit_stack(*sample, projection.df_reduced_form)
    row = (matrix @ np.linalg.inv(loadings[1:, 1:]))[0]
    # The size correction is in units of σ, whose estimate under the null needs no strong instruments.
    residual = loadings[0, 0] * stack.direction[0, :2]
    slope = np.array([0, -1 / (row[0] or 1)])
    squares = np.array([residual @ residual, 2 * residual @ slope, slope @ slope])
    return float(np.sqrt(row @ stack.bread[0] @ row)), squares / (problem.df_resid + 1)


def _correction_obstacle(problem: Problem, estimator: Estimator) -> str:
    """Return what puts a test outside section 2 of Andrews and Guggenberger (2007), if anything."""
    if not isinstance(problem, LinearProblem):
        return "this is a moment model"
    if len(problem.targets) > 1:
        return "the model has several endogenous regressors, or the hypothesis names a control"
    if problem.require_rows("Subsampling").effects:
        return "the model absorbs effects"
    is_just_identified_liml = estimator.nagar_name == "liml" and problem.n_moments == 1
    if estimator.nagar_name != "2sls" and not is_just_identified_liml:
        return "the estimator is another one"
    if problem.covariance.capabilities.is_robust:
        return f"the covariance is {problem.covariance.name}"
    return ""


def _require_correction(obstacle: str, key: str, request: Request) -> None:
    if key == "wald" and request.alternative != "two-sided" and not obstacle:
        obstacle = "the fully studentized t has unbounded one-sided quantiles, unlike method='t'"
    if obstacle:
        raise NotComputableError(
            f"critical={request.critical!r} has a valid constant only for the endogenous coefficient "
            f"of homoskedastic two-stage least squares, and {obstacle}. Use critical='hybrid'."
        )


def _require_quadratic(request: Request, what: str) -> None:
    """Refuse the options that only a t test has: a size correction, and a one-sided alternative."""
    if request.critical in CORRECTED:
        raise NotComputableError(f"No size correction is known for {what}. Use critical='hybrid'.")
    if request.alternative != "two-sided":
        raise WeakIDError(f"alternative={request.alternative!r} has no meaning for {what}.")


def _subsample_j(problem: Problem, fit: Fit, request: Request) -> ResamplingTest:
    _require_quadratic(request, "an overidentification test")
    key = "gel-lr" if fit.estimator.overid_method == "gel-lr" else "j"
    with collecting():  # hide its warning of many controls, which inflate the blocks' J as well
        test = classical_test(problem, read_overid_method(problem, key, key), fit)
    assert isinstance(test.df, int)
    notes = [
        "Validity is pointwise only. overid_test() holds its level however weak the instruments are."
    ]
    target = Target("j", np.eye(1, len(problem.targets)), np.zeros(1))
    blocks = run_blocks(problem, fit.estimator, target, request, notes, (key, test.df))
    hybrid_df = test.df if request.critical == "hybrid" else None
    reference = QuadraticReference(test.statistic, blocks.fits[:, 0], hybrid_df)
    name = test.name if problem.covariance.capabilities.is_robust else "Sargan"
    return blocks.as_test(name, NULL, reference, problem.covariance.label, request, test.df)
