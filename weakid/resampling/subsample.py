"""From the arguments of `subsample` to its test."""

from __future__ import annotations

import numbers
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from weakid.core.corrections import iv_correction
from weakid.core.estimate import Estimate
from weakid.core.stack import fit_stack, wald_statistic
from weakid.core.types import FloatArray
from weakid.errors import (
    InferenceWarning,
    NotComputableError,
    WeakIDError,
    check_count,
    choose,
    quietly,
    warn,
)
from weakid.inference.hypotheses import Restrictions, is_overid, read_hypothesis
from weakid.inference.linear import LinearProblem
from weakid.inference.linear_subvector import with_controls_tested
from weakid.inference.moment import Problem
from weakid.inference.overid import NULL, overid_test
from weakid.resampling.blocks import BLOCKS, account_for_blocks, fit_blocks
from weakid.resampling.calibration import Calibration, block_statistics, default_sizes
from weakid.resampling.engine import Engine
from weakid.resampling.fitters import Fitter, LinearFitter, Target, fitters_for
from weakid.resampling.refit import Refit
from weakid.resampling.result import Reference, ResamplingTest
from weakid.resampling.rules import QuadraticReference, SignedReference
from weakid.resampling.units import Units

CRITICALS = ("plain", "hybrid", "size-corrected", "adjusted")
_POINTWISE = (
    "Validity is pointwise only: the uniform guarantee covers two-stage least squares with one "
    "endogenous regressor and homoskedastic errors."
)
_PLAIN = (
    "Plain subsampling can reject far too often when instruments are weak, most of all one-sided."
)


@dataclass(frozen=True, eq=False)
class Request:
    """The checked options of a subsampling test."""

    block_size: Any
    blocks: str
    critical: str
    alternative: str
    alpha: float
    n_calibration: int
    n_blocks: int | None
    engine: Engine
    time_indexed: bool


@dataclass(frozen=True, eq=False)
class Blocks:
    """The fits of the blocks that have a statistic, and how those blocks were chosen."""

    fits: FloatArray
    size: int
    n_failed: int
    label: str
    calibration: pd.DataFrame | None


def run_blocks(
    problem: Problem,
    refit: Refit,
    target: Target,
    request: Request,
    notes: list[str],
    overid: tuple[str, int] = ("j", 0),
) -> Blocks:
    """Settle the kind and the size of the blocks, and fit them."""
    units = Units.of(problem.covariance, problem.nobs)
    is_serial = problem.covariance.kind in ("HAC", "hac-groupsum") or (
        request.time_indexed and units.codes is None
    )
    kind = choose("blocks", request.blocks, BLOCKS)
    kind = kind if kind != "auto" else "consecutive" if is_serial else "random"
    if kind == "random" and units.span > 1:
        notes.append(
            "Random blocks break the serial correlation that the fit's covariance allows for."
        )
        warn(notes[-1], InferenceWarning)
    fitter, stand_in = fitters_for(problem, refit, target, units, overid)
    sizes, table = _candidates(problem, stand_in, request.block_size), None
    size = sizes[len(sizes) // 2]
    if not isinstance(request.block_size, numbers.Integral):
        whole = stand_in.on(np.arange(units.count)[None])[0]
        span = max(units.span, units.count ** (1 / 3)) if is_serial and kind != "random" else 1
        null = whole[: len(target.matrix)]
        calibration = Calibration(
            stand_in, sizes, kind, span, request.alternative, request.alpha, null
        )
        count = request.n_calibration
        if isinstance(request.block_size, str):
            count = calibration.affordable_samples(count)
            notes += _economies(count, request.n_calibration, size)
        if count and not isinstance(fitter, LinearFitter):
            notes.append(
                "To save time, the block size was calibrated on a closed-form approximation of the fit."
            )
        if count:
            size, table = calibration.run(count, request.engine, notes)
    fits = fit_blocks(fitter, size, kind, request.n_blocks, request.engine, notes)
    if isinstance(problem, LinearProblem):
        _allow_for_effects(problem, target, fits, notes)
    failed = np.isnan(block_statistics(fitter.target, fits, np.zeros(len(target.matrix))))
    account_for_blocks(failed, fits[~failed, -1], size, notes)
    return Blocks(
        fits[~failed], size, int(failed.sum()), f"{kind} blocks of {size} {units.noun}", table
    )


def _allow_for_effects(
    problem: LinearProblem, target: Target, fits: FloatArray, notes: list[str]
) -> None:
    """Rescale blocks that cut through absorbed effects, whose removal has shrunk their errors."""
    effects, covariance = problem.require_rows("Subsampling").effects, problem.covariance
    kept = 1 - (effects.rank - 1 - covariance.nested_df) / problem.nobs if effects else 1
    if kept == 1:
        return
    notes.append("The fixed effects are absorbed once, in the whole sample, not in each block.")
    if target.statistic == "j":
        fits[:, 0] /= kept
    elif target.statistic == "t" or not (covariance.use_correction or covariance.needs_leverage):
        fits[:, len(target.matrix) : -1] *= kept


def _economies(count: int, wanted: int, size: int) -> list[str]:
    ask = "Pass block_size a list to calibrate in full."
    if not count:
        return [
            f"To save time, the block size was not calibrated: {size} is a rule of thumb. {ask}"
        ]
    return [f"To save time, the calibration used {count} pseudo-samples, not {wanted}. {ask}"] * (
        count < wanted
    )


def _candidates(problem: Problem, fitter: Fitter, block_size: Any) -> list[int]:
    units = fitter.units
    if isinstance(block_size, str):
        choose("block_size", block_size, ("auto",))
        width = (
            len(fitter.data)
            if isinstance(fitter, LinearFitter)
            else problem.n_moments + len(problem.names)
        )
        smallest = max(int(np.ceil(2 * width * units.count / problem.nobs)), 2, 2 * units.span)
        if fitter.target.statistic != "t" and problem.covariance.is_robust:
            smallest = max(smallest, problem.n_moments + 2)
        if sizes := default_sizes(units.count, smallest):
            return sizes
        raise NotComputableError(
            f"{units.count} {units.noun} are too few to subsample this model, whose blocks need about "
            f"{smallest}. Use robust_test or bootstrap."
        )
    given = list(block_size) if np.ndim(block_size) == 1 and len(block_size) else [block_size]
    sizes = sorted({check_count("block_size", size, least=2) for size in given})
    if sizes[-1] >= units.count:
        raise WeakIDError(
            f"block_size={sizes[-1]} must be less than the sample's {units.count} {units.noun}."
        )
    return sizes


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
    elif request.critical in CRITICALS[2:]:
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
    if request.critical in CRITICALS[2:]:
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
    if request.critical in CRITICALS[2:]:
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


def as_test(
    name: str,
    null: str,
    statistic: float,
    draws: FloatArray,
    reference: Reference,
    problem: Problem,
    request: Request,
    blocks: Blocks,
    notes: list[str],
    df: int | None = None,
) -> ResamplingTest:
    if request.critical in CRITICALS[2:]:
        notes.append(
            f"The correction, and with it the p-value, holds at the level {request.alpha:g} only."
        )
    sided = "" if request.alternative == "two-sided" else f", {request.alternative}"
    return ResamplingTest(
        f"Subsampled {name} ({request.critical}{sided})",
        null,
        statistic,
        reference.pvalue(request.alpha),
        df,
        "subsampling",
        problem.covariance.label,
        tuple(notes),
        draws=draws,
        alpha=request.alpha,
        critical_value=reference.critical_value(request.alpha),
        n_failed=blocks.n_failed,
        seed=request.engine.seed,
        scheme=blocks.label,
        block_size=blocks.size,
        calibration=blocks.calibration,
        _reference=reference,
    )
