"""Fit a moment function, and detect whether it is discontinuous and where its domain ends."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from weakid.core.moments.discontinuities import (
    is_discontinuous,
    smoothed_newton,
    smoothing_windows,
)
from weakid.core.moments.domain import domain_bounds
from weakid.core.types import FloatArray
from weakid.estimators.estimator import Estimator, Fit
from weakid.problems.problem import MomentProblem

_MOST_ROUNDS = 5
_DISCONTINUOUS = (
    "The moments have steps. They were minimized without derivatives, and the standard errors rest on "
    "a smoothed Jacobian."
)


def fit_surveyed(estimator: Estimator, problem: MomentProblem) -> tuple[MomentProblem, Fit]:
    """Return the problem, updated with any discontinuity or edge of the domain, and its fit.

    Jumps are sought at the starting values and again at the estimate. A smooth model is fitted again
    within its domain's bounds if the first fit failed or ended at one. `Fit.survey` records the findings.
    """
    source = problem.source
    if is_discontinuous(source, problem.centre):
        return _fit_discontinuous(estimator, problem, problem.centre)
    fit = estimator.fit(problem)
    params = fit.estimate.params
    if is_discontinuous(source, params):
        return _fit_discontinuous(estimator, problem, params)
    bounds = domain_bounds(source, params, problem.anchored(fit.estimate, False).errors)
    if (bounds == source.bounds).all():
        return problem, fit
    problem = problem.surveyed(bounds, None)
    is_inside = fit.converged and (np.abs(bounds - params) > 1e-6 * np.abs(params)).all()
    return problem, replace(fit if is_inside else estimator.fit(problem), survey=(bounds, None))


def _fit_discontinuous(
    estimator: Estimator, problem: MomentProblem, point: FloatArray
) -> tuple[MomentProblem, Fit]:
    """Alternate between the windows that smooth the Jacobian and an estimate, until both settle."""
    source = problem.source
    point = smoothed_newton(source, point)
    for _ in range(_MOST_ROUNDS):
        windows = smoothing_windows(source, point)
        smoothed = replace(problem.surveyed(source.bounds, windows), centre=point)
        fit = estimator.fit(smoothed)
        previous = point
        point = fit.estimate.params
        if np.abs(np.linalg.solve(windows.T, point - previous)).max() < 0.5:
            break
    # Beyond the data the moments are flat, and any point there looks like a minimum.
    converged = fit.converged and not np.isnan(fit.estimate.variance).any()
    notes = (_DISCONTINUOUS, *fit.notes)
    survey = (source.bounds, windows)
    return smoothed, replace(fit, notes=notes, survey=survey, converged=converged)
