"""Fit a moment function, and find out on the way whether it has steps and where its domain ends."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from weakid.core.moments.discontinuities import (
    is_discontinuous,
    smoothing_windows,
    walk_to_the_data,
)
from weakid.core.moments.domain import domain_bounds
from weakid.core.types import FloatArray
from weakid.estimators.estimator import Estimator, Fit
from weakid.problems.moments import MomentProblem

_MOST_ROUNDS = 5
_STEPS = (
    "The moments have steps. They were minimized without derivatives, and the standard errors rest on "
    "a smoothed Jacobian."
)


def fit_surveyed(estimator: Estimator, problem: MomentProblem) -> tuple[MomentProblem, Fit]:
    """Return the fit, and the problem with what it found out."""
    source = problem.source
    if is_discontinuous(source, problem.centre):
        return _fit_steps(estimator, problem, problem.centre)
    fit = estimator.fit(problem)
    params = fit.estimate.params
    if is_discontinuous(source, params):
        return _fit_steps(estimator, problem, params)
    bounds = domain_bounds(source, params, problem.anchored(fit.estimate, False).errors)
    if (bounds == source.bounds).all():
        return problem, fit
    problem = problem.surveyed(bounds, None)
    is_inside = fit.converged and (np.abs(bounds - params) > 1e-6 * np.abs(params)).all()
    return problem, replace(fit if is_inside else estimator.fit(problem), survey=(bounds, None))


def _fit_steps(
    estimator: Estimator, problem: MomentProblem, point: FloatArray
) -> tuple[MomentProblem, Fit]:
    """Alternate between the windows that smooth the Jacobian and an estimate, until both settle."""
    source = problem.source
    point = walk_to_the_data(source, point)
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
    notes = (_STEPS, *fit.notes)
    survey = (source.bounds, windows)
    return smoothed, replace(fit, notes=notes, survey=survey, converged=converged)
