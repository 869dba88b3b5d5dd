"""Tests of a coefficient that may be near its bound: section 3 of Andrews and Guggenberger (2007)."""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import numpy as np

from weakid.core.corrections import boundary_correction
from weakid.core.intervals import Interval
from weakid.errors import WeakIDError, choose
from weakid.inference.linear import LinearProblem
from weakid.resampling.fitters import Target
from weakid.resampling.refit import Refit
from weakid.resampling.request import CORRECTED, CRITICALS, Blocks, Request, as_test, run_blocks
from weakid.resampling.result import ResamplingTest
from weakid.resampling.rules import BoundaryReference
from weakid.resampling.units import Units

MIRRORED = {"larger": "smaller", "smaller": "larger"}
_UNDERCOVERS = (
    "Near the bound, plain subsampling covers far too rarely; 'fixed' and 'hybrid' do not."
)


def subsample_boundary(
    problem: LinearProblem,
    bounds: Interval,
    estimate: float,
    error: float,
    null: float,
    request: Request,
) -> ResamplingTest:
    """Test the last coefficient of `problem`, a regressor that instruments itself."""
    critical, name = choose("critical", request.critical, ("fixed", *CRITICALS)), problem.names[-1]
    if not bounds[0] <= null <= bounds[1]:
        raise WeakIDError(f"The null value {null:g} is outside the bounds of {name}, {bounds}.")
    problem.require_residuals()
    # An upper bound is a lower bound of minus the coefficient.
    sign = 1.0 if np.isfinite(bounds[0]) else -1.0
    alternative = (
        request.alternative if sign > 0 else MIRRORED.get(request.alternative, request.alternative)
    )
    request, notes = replace(request, critical=critical), [_UNDERCOVERS] * (critical == "plain")
    blocks = Blocks(np.empty((0, 3)), 0, 0, "none: the normal critical value", None)
    correction, covariance = None, problem.covariance
    if critical != "fixed" and (covariance.needs_leverage or covariance.kind == "hac-panel"):
        notes.append(
            f"Blocks take HC0 or one cluster for each panel in place of {covariance.kind}."
        )
    if critical != "fixed":
        target = Target("wald", np.array([[sign]]), np.zeros(1), bound=sign * bounds[sign < 0])
        blocks = run_blocks(
            problem,
            Refit(("kclass", 0.0)),
            target,
            replace(request, alternative=alternative),
            notes,
        )
    if critical in CORRECTED:
        share = (
            blocks.size / Units.of(problem.covariance, problem.nobs).count
            if critical == "adjusted"
            else None
        )
        correction = partial(
            _correction, alternative, share, sign < 0 and alternative != "two-sided"
        )
    reference = BoundaryReference(
        name,
        null,
        request.alternative,
        estimate,
        error,
        sign * blocks.fits[:, 0],
        np.sqrt(blocks.fits[:, 1]),
        error if critical in ("fixed", "hybrid") else None,
        correction,
        np.array([1.0, 0, 0]),
        bounds,
    )
    test = as_test(
        "t",
        f"{name} = {null:.10g}",
        reference.statistic,
        reference.draws,
        reference,
        problem,
        request,
        blocks,
        notes,
    )
    return (
        test
        if blocks.size
        else replace(test, name=test.name.replace("Subsampled", "Bounded"), block_size=None)
    )


def _correction(
    alternative: str, share: float | None, mirrored: bool, alpha: float
) -> tuple[float, float]:
    upper, lower = boundary_correction(alpha, alternative, share)
    return (lower, upper) if mirrored else (upper, lower)
