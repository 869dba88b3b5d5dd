"""Tests of a coefficient that may be near its bound: section 3 of Andrews and Guggenberger (2007)."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from weakid.core.intervals import Interval
from weakid.errors import NotComputableError, WeakIDError, choose
from weakid.estimators.kclass import TWO_STAGE
from weakid.problems.linear import LinearProblem
from weakid.resampling.result import MIRRORED, ResamplingTest
from weakid.resampling.subsampling.critical_values import BoundaryCorrection, BoundaryReference
from weakid.resampling.subsampling.fitters import Target
from weakid.resampling.subsampling.procedure import (
    CORRECTED,
    CRITICALS,
    Blocks,
    Request,
    run_blocks,
)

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
    critical = choose("critical", request.critical, ("fixed", *CRITICALS))
    name = problem.names[-1]
    if not bounds[0] <= null <= bounds[1]:
        raise WeakIDError(f"The null value {null:g} is outside the bounds of {name}, {bounds}.")
    problem.require_residuals()
    # An upper bound is a lower bound of minus the coefficient.
    is_upper = not np.isfinite(bounds[0])
    sign = -1.0 if is_upper else 1.0
    side = request.alternative
    if is_upper:
        side = MIRRORED.get(side, side)
    request = replace(request, critical=critical)
    notes = [_UNDERCOVERS] if critical == "plain" else []
    blocks = Blocks(np.empty((0, 3)), "none: the normal critical value", notes)
    correction = None
    covariance = problem.covariance
    if critical != "fixed":
        try:
            units = covariance.units(problem.nobs)
        except NotComputableError:
            raise NotComputableError(
                f"The covariance '{covariance.label}' leaves no independent units to resample. Use "
                "critical='fixed', which needs none."
            ) from None
        if not covariance.capabilities.sums_over_units:
            notes.append(
                f"Blocks take the plain variance of their {units.noun} in place of {covariance.name}."
            )
        bound = -bounds[1] if is_upper else bounds[0]
        target = Target("wald", np.array([[sign]]), np.zeros(1), bound=bound)
        blocks = run_blocks(problem, TWO_STAGE, target, replace(request, alternative=side), notes)
        if critical in CORRECTED:
            share = blocks.size / units.count if critical == "adjusted" and blocks.size else None
            correction = BoundaryCorrection(side, share, is_upper and side != "two-sided")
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
    return blocks.as_test("t", f"{name} = {null:.10g}", reference, covariance.label, request)
