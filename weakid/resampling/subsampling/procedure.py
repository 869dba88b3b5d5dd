"""What every subsampling test shares: its options, its blocks and the form of its result."""

from __future__ import annotations

import numbers
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from weakid.core.types import BoolArray, FloatArray
from weakid.errors import (
    InferenceWarning,
    NotComputableError,
    WeakIDError,
    check_count,
    choose,
    warn,
)
from weakid.estimators.estimator import Estimator
from weakid.problems.linear import LinearProblem
from weakid.problems.problem import Problem
from weakid.resampling.engine import Engine
from weakid.resampling.result import ResamplingTest
from weakid.resampling.subsampling.blocks import BLOCKS, MOST_FAILED, account_for_blocks, fit_blocks
from weakid.resampling.subsampling.calibration import (
    Calibration,
    block_statistics,
    calibration_notes,
    default_sizes,
)
from weakid.resampling.subsampling.critical_values import QuadraticReference, SignedReference
from weakid.resampling.subsampling.fitters import Fitter, Target
from weakid.resampling.subsampling.refitters import fitters_for

CORRECTED = ("size-corrected", "adjusted")
CRITICALS = ("plain", "hybrid", *CORRECTED)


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
    # A GMM fit with sandwich=True is refitted in each block, even where it is a k-class fit.
    refits: bool


@dataclass(frozen=True, eq=False)
class Blocks:
    """The fits of the blocks that have a statistic, and how those blocks were chosen."""

    fits: FloatArray
    label: str
    notes: list[str]
    size: int | None = None
    n_failed: int = 0
    calibration: pd.DataFrame | None = None

    def as_test(
        self,
        name: str,
        null: str,
        reference: QuadraticReference | SignedReference,
        covariance: str,
        request: Request,
        df: int | None = None,
    ) -> ResamplingTest:
        notes = list(self.notes)
        if request.critical in CORRECTED:
            notes.append(
                f"The correction, and with it the p-value, holds at the level {request.alpha:g} only."
            )
        sided = "" if request.alternative == "two-sided" else f", {request.alternative}"
        return ResamplingTest(
            f"{'Subsampled' if self.size else 'Bounded'} {name} ({request.critical}{sided})",
            null,
            reference.statistic,
            reference.pvalue(request.alpha),
            df,
            "subsampling",
            covariance,
            tuple(notes),
            draws=reference.draws,
            alpha=request.alpha,
            critical_value=reference.critical_value(request.alpha),
            n_failed=self.n_failed,
            seed=request.engine.seed,
            scheme=self.label,
            block_size=self.size,
            calibration=self.calibration,
            _reference=reference,
        )


def run_blocks(
    problem: Problem,
    estimator: Estimator,
    target: Target,
    request: Request,
    notes: list[str],
    overid: tuple[str, int] = ("j", 0),
) -> Blocks:
    """Choose the kind and the size of the blocks, and fit them.

    Unless one size is given, the candidates are ranked by calibration. The first at which few enough
    of the sample's blocks fail is used. `overid` is the key and the degrees of freedom of the
    overidentification test, if that is the target.
    """
    units = problem.covariance.units(problem.nobs)
    is_time_series = request.time_indexed and units.codes is None
    is_serial = problem.covariance.capabilities.is_serial or is_time_series
    kind = choose("blocks", request.blocks, BLOCKS)
    if kind == "auto":
        kind = "consecutive" if is_serial else "random"
    if kind == "random" and units.span > 1:
        notes.append(
            "Random blocks break the serial correlation that the fit's covariance allows for."
        )
        warn(notes[-1], InferenceWarning)
    fitter, calibration_fitter = fitters_for(
        problem, estimator, target, units, overid, request.refits
    )
    sizes = _candidate_sizes(problem, calibration_fitter, request.block_size)
    table = None
    ranked = sizes[len(sizes) // 2 :]
    if not isinstance(request.block_size, numbers.Integral):
        whole = calibration_fitter.on(np.arange(units.count)[None])[0]
        span = max(units.span, units.count ** (1 / 3)) if is_serial and kind != "random" else 1
        null = whole[: len(target.matrix)]
        calibration = Calibration(
            calibration_fitter, sizes, kind, span, request.alternative, request.alpha, null
        )
        count = request.n_calibration
        if isinstance(request.block_size, str):
            count = calibration.affordable_samples(count)
            notes += _shortcut_notes(count, request.n_calibration, ranked[0])
        if count and not fitter.is_closed_form:
            notes.append(
                "To save time, the block size was calibrated on a closed-form approximation of the fit."
            )
        if count:
            ranked, table = calibration.run(count, request.engine, notes)
    if isinstance(request.block_size, str):
        ranked += _fallback_sizes(max(sizes), units.count)
    size, fits, failed = _fit_first_usable_size(fitter, ranked or sizes[-1:], kind, request, notes)
    if isinstance(problem, LinearProblem):
        _allow_for_effects(problem, target, fits, notes)
    account_for_blocks(failed, fits[~failed, -1], size, notes)
    notes += calibration_notes(table, size, request.alpha)
    if size > max(sizes):
        notes.append(
            "The model cannot be fitted in the blocks of any usual size, so this one is not calibrated."
        )
    label = f"{kind} blocks of {size} {units.noun}"
    return Blocks(fits[~failed], label, notes, size, int(failed.sum()), table)


def _fallback_sizes(size: int, n_units: int) -> list[int]:
    """Return the sizes to fall back on, up to half the sample."""
    grown = np.minimum(np.ceil(size * 1.4 ** np.arange(1, 7)), n_units // 2).astype(int)
    return np.unique(grown[grown > size]).tolist()


def _fit_first_usable_size(
    fitter: Fitter, ranked: list[int], kind: str, request: Request, notes: list[str]
) -> tuple[int, FloatArray, BoolArray]:
    """Try the `ranked` sizes until few enough blocks fail. Return the size, its fits and which failed.

    Calibration cannot foresee all failures: pseudo-samples shuffle the rows, which hides a variable that
    is constant over long stretches. Sizes below one that has failed are skipped.
    """
    passed_over: list[int] = []
    for size in ranked:
        if size < max(passed_over, default=0):
            continue
        size_notes: list[str] = []
        fits = fit_blocks(fitter, size, kind, request.n_blocks, request.engine, size_notes)
        any_null = np.zeros(len(fitter.target.matrix))
        failed = np.isnan(block_statistics(fitter.target, fits, any_null))
        if failed.mean() <= MOST_FAILED:
            break
        passed_over.append(size)
    else:
        return passed_over[-1], fits, failed
    if passed_over:
        notes.append(
            f"Sizes up to {passed_over[-1]} were passed over, as too many of the sample's blocks have "
            "no statistic."
        )
    notes += size_notes
    return size, fits, failed


def _allow_for_effects(
    problem: Problem, target: Target, fits: FloatArray, notes: list[str]
) -> None:
    """Rescale `fits` in place for effects that span blocks, whose removal has shrunk the errors."""
    effects = problem.require_rows("Subsampling").effects
    covariance = problem.covariance
    kept = 1 - (effects.rank - 1 - covariance.nested_df) / problem.nobs if effects else 1
    if kept == 1:
        return
    notes.append("The fixed effects are absorbed once, in the whole sample, not in each block.")
    if target.statistic == "j":
        fits[:, 0] /= kept
    elif target.statistic == "t" or not covariance.allows_for_controls:
        fits[:, len(target.matrix) : -1] *= kept


def _shortcut_notes(count: int, wanted: int, size: int) -> list[str]:
    """Return a note if the calibration has only `count` of the `wanted` pseudo-samples."""
    ask = "Pass block_size a list to calibrate in full."
    if not count:
        return [
            f"To save time, the block size was not calibrated: {size} is a rule of thumb. {ask}"
        ]
    fewer = f"To save time, the calibration used {count} pseudo-samples, not {wanted}. {ask}"
    return [fewer] if count < wanted else []


def _candidate_sizes(problem: Problem, fitter: Fitter, block_size: Any) -> list[int]:
    """Return the block sizes to choose from, in rising order: those given, or the defaults."""
    units = fitter.units
    if isinstance(block_size, str):
        choose("block_size", block_size, ("auto",))
        width = fitter.n_variables(problem)
        smallest = max(int(np.ceil(2 * width * units.count / problem.nobs)), 2, 2 * units.span)
        if fitter.target.statistic != "t" and problem.covariance.capabilities.is_robust:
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
