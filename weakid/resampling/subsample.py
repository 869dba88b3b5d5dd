"""The subsampled t, Wald and J tests."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from weakid.core.corrections import iv_correction
from weakid.core.estimate import Estimate
from weakid.core.stack import fit_stack, wald_statistic
from weakid.errors import (
    NotComputableError,
    WeakIDError,
    choose,
    quietly,
)
from weakid.inference.hypotheses import Restrictions, is_overid, read_hypothesis
from weakid.inference.linear import LinearProblem
from weakid.inference.linear_subvector import with_controls_tested
from weakid.inference.moment import Problem
from weakid.inference.overid import NULL, overid_test
from weakid.resampling.calibration import block_statistics
from weakid.resampling.fitters import Target
from weakid.resampling.refit import Refit
from weakid.resampling.request import CORRECTED, CRITICALS, Blocks, Request, as_test, run_blocks
from weakid.resampling.result import Reference, ResamplingTest
from weakid.resampling.rules import QuadraticReference, SignedReference

_POINTWISE = (
    "Validity is pointwise only: the uniform guarantee covers two-stage least squares with one "
    "endogenous regressor and homoskedastic errors."
)
_PLAIN = (
    "Plain subsampling can reject far too often when instruments are weak, most of all one-sided."
)


def subsample(
    problem: Problem,
    estimate: Estimate,
    details: Mapping[str, Any],
    hypothesis: Any,
    method: str,
    request: Request,
) -> ResamplingTest:
    key, refit = choose("method", method, ("auto", "t", "wald", "j")), Refit.of(details)
    request = replace(request, critical=choose("critical", request.critical, CRITICALS))
    if is_overid(hypothesis) or (key == "j" and hypothesis is None):
        choose("method", key, ("auto", "j"))
        return _subsample_j(problem, details, refit, request)
    if key == "j":
        raise WeakIDError(
            "method='j' tests the overidentifying restrictions: use hypothesis='overid'."
        )
    null = read_hypothesis(hypothesis, problem.names, problem.targets)
    has_t = (
        isinstance(problem, LinearProblem)
        and refit.rule[0] in ("kclass", "liml")
        and len(null.values) == 1
    )
    if key == "t" and not has_t:
        raise NotComputableError(
            "method='t' needs a k-class fit and one restriction. Use method='wald'."
        )
    key = key if key != "auto" else "t" if has_t else "wald"
    tested, matrix = problem, null.matrix
    if isinstance(problem, LinearProblem):
        problem.require_residuals()
        tested, matrix = with_controls_tested(problem, null.matrix)
    loadings = null.matrix @ estimate.basis
    estimates, variance = null.matrix @ estimate.params, loadings @ estimate.variance @ loadings.T
    statistic = float(wald_statistic(estimates - null.values, np.nan_to_num(variance)))
    if np.isnan(statistic):
        raise NotComputableError(
            "The estimates' covariance is singular, so there is no Wald statistic."
        )
    obstacle = _obstacle(tested, refit)
    if len(null.values) > 1:
        _require_quadratic(request, "a test of several restrictions")
    elif request.critical in CORRECTED:
        _require_correction(obstacle, key, request)
    notes = [_POINTWISE] if obstacle else [_PLAIN] * (request.critical == "plain")
    target = Target(key, matrix, np.zeros(len(matrix)))
    blocks = run_blocks(tested, refit, target, request, notes)
    reference: Reference
    if len(null.values) > 1:
        draws = block_statistics(target, blocks.fits, null.values)
        reference = QuadraticReference(
            statistic, draws, len(matrix) if request.critical == "hybrid" else None
        )
        return as_test(
            "Wald",
            str(null),
            statistic,
            draws,
            reference,
            problem,
            request,
            blocks,
            notes,
            len(matrix),
        )
    reference = _signed(
        tested,
        refit,
        null,
        target,
        float(estimates[0]),
        float(variance[0, 0]) ** 0.5,
        blocks,
        request,
    )
    if key == "wald" and request.alternative == "two-sided":
        test = as_test(
            "Wald",
            str(null),
            statistic,
            reference.draws**2,
            reference,
            problem,
            request,
            blocks,
            notes,
            1,
        )
        return replace(test, critical_value=float(np.square(test.critical_value)))
    name = f"{'partially' if key == 't' else 'fully'} studentized t"
    return as_test(
        name,
        str(null),
        reference.statistic,
        reference.draws,
        reference,
        problem,
        request,
        blocks,
        notes,
    )


def _signed(
    problem: Problem,
    refit: Refit,
    null: Restrictions,
    target: Target,
    estimate: float,
    error: float,
    blocks: Blocks,
    request: Request,
) -> SignedReference:
    scale, variance = error, np.array([1.0, 0, 0])
    correction: Callable[[float], tuple[float, float]] | None = None
    if target.statistic == "t" and isinstance(problem, LinearProblem):
        projection = problem.projection
        loadings, df = projection.loadings, projection.df_reduced_form
        stack = fit_stack(refit.rule, projection.sums[None], projection.residual_gram[None], df)
        row = (target.matrix @ np.linalg.inv(loadings[1:, 1:]))[0]
        scale = float(np.sqrt(row @ stack.bread[0] @ row))
        # κ is in units of σ_u. Under the null that is estimated however weak the instruments are.
        residual, slope = loadings[0, 0] * stack.direction[0, :2], np.array([0, -1 / (row[0] or 1)])
        variance = np.array([residual @ residual, 2 * residual @ slope, slope @ slope]) / (
            problem.df_resid + 1
        )
    if request.critical in CORRECTED:
        share = blocks.size / problem.nobs if request.critical == "adjusted" else None
        correction = partial(
            _both_sides, problem.n_moments, request.alternative, share, target.statistic == "wald"
        )
    return SignedReference(
        str(null).rpartition(" = ")[0],
        float(null.values[0]),
        request.alternative,
        estimate,
        scale,
        blocks.fits[:, 0],
        np.sqrt(blocks.fits[:, 1]),
        error if request.critical == "hybrid" else None,
        correction,
        variance,
    )


def _both_sides(
    k: int, alternative: str, share: float | None, full: bool, alpha: float
) -> tuple[float, float]:
    kappa = iv_correction(k, alpha, alternative.replace("smaller", "larger"), share, full)
    return kappa, kappa


def _obstacle(problem: Problem, refit: Refit) -> str:
    """Return what puts a test outside section 2 of Andrews and Guggenberger (2007), if anything."""
    if not isinstance(problem, LinearProblem):
        return "this is a moment function"
    if len(problem.targets) > 1:
        return "the model has several endogenous regressors, or the hypothesis names a control"
    if problem.require_rows("Subsampling").effects:
        return "the model absorbs effects"
    if refit.rule != ("kclass", 0) and not (refit.rule == ("liml", 0) and problem.n_moments == 1):
        return "the estimator is another one"
    return f"the covariance is {problem.covariance.kind}" if problem.covariance.is_robust else ""


def _require_correction(obstacle: str, key: str, request: Request) -> None:
    if key == "wald" and request.alternative != "two-sided" and not obstacle:
        obstacle = "the fully studentized t has unbounded one-sided quantiles, unlike method='t'"
    if obstacle:
        raise NotComputableError(
            f"critical={request.critical!r} has a valid constant only for the endogenous coefficient "
            f"of homoskedastic two-stage least squares, and {obstacle}. Use critical='hybrid'."
        )


def _require_quadratic(request: Request, what: str) -> None:
    if request.critical in CORRECTED:
        raise NotComputableError(f"No size correction is known for {what}. Use critical='hybrid'.")
    if request.alternative != "two-sided":
        raise WeakIDError(f"alternative={request.alternative!r} has no meaning for {what}.")


def _subsample_j(
    problem: Problem, details: Mapping[str, Any], refit: Refit, request: Request
) -> ResamplingTest:
    _require_quadratic(request, "an overidentification test")
    key = "gel-lr" if details["overid_method"] == "gel-lr" else "j"
    with quietly():  # the blocks are inflated by many controls as the sample is
        test = overid_test(problem, key, key, details)
    assert isinstance(test.df, int)
    notes = ["Validity is pointwise only: no overidentification test is uniformly valid."]
    target = Target("j", np.eye(1, len(problem.targets)), np.zeros(1))
    blocks = run_blocks(problem, refit, target, request, notes, (key, test.df))
    draws = blocks.fits[:, 0]
    reference = QuadraticReference(
        test.statistic, draws, test.df if request.critical == "hybrid" else None
    )
    name = test.name if problem.covariance.is_robust else "Sargan"
    return as_test(
        name, NULL, test.statistic, draws, reference, problem, request, blocks, notes, test.df
    )
