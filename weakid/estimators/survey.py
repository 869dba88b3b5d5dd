"""Fit a moment function, and find out on the way whether it has steps and where its domain ends."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from weakid.core.domain import domain_bounds
from weakid.core.sources import SurveyedSource
from weakid.core.steps import has_steps, smoothing_windows, walk_to_the_data
from weakid.core.types import FloatArray
from weakid.estimators.estimator import Estimator, Fit
from weakid.problems.moments import MomentProblem

_MOST_ROUNDS = 3
_STEPS = (
    "The moments have steps. They were minimized without derivatives, and the standard errors rest on "
    "a smoothed Jacobian."
)


def fit_surveyed(estimator: Estimator, problem: MomentProblem) -> tuple[MomentProblem, Fit]:
    """Return the fit, and the problem with what it found out."""
    source = problem.source
    if has_steps(source, problem.centre):
        return _fit_steps(estimator, problem, problem.centre)
    fit = estimator.fit(problem)
    params = fit.estimate.params
    if has_steps(source, params):
        return _fit_steps(estimator, problem, params)
    bounds = domain_bounds(source, params, problem.anchored(fit.estimate, False).errors)
    if (bounds == source.bounds).all():
        return problem, fit
    shape = problem.n_moments, problem.nobs
    problem = replace(problem, moments=SurveyedSource(source, bounds, None, shape))
    is_inside = fit.converged and (np.abs(bounds - params) > 1e-6 * np.abs(params)).all()
    return problem, fit if is_inside else estimator.fit(problem)


def _fit_steps(
    estimator: Estimator, problem: MomentProblem, point: FloatArray
) -> tuple[MomentProblem, Fit]:
    """Alternate between the windows that smooth the Jacobian and an estimate, until both settle."""
    source, shape = problem.source, (problem.n_moments, problem.nobs)

    def smoothed_at(params: FloatArray) -> tuple[MomentProblem, FloatArray]:
        windows = smoothing_windows(source, params)
        smoothed = SurveyedSource(source, source.bounds, windows, shape)
        return replace(problem, moments=smoothed, centre=params), windows

    def has_moved(old: FloatArray, new: FloatArray, windows: FloatArray) -> bool:
        return bool(np.abs(np.linalg.solve(windows.T, new - old)).max() > 0.5)

    point = walk_to_the_data(source, point)
    for _ in range(_MOST_ROUNDS):
        smoothed, windows = smoothed_at(point)
        fit = estimator.fit(smoothed)
        previous, point = point, fit.estimate.params
        if not has_moved(previous, point, windows):
            break
    return smoothed, replace(fit, notes=(_STEPS, *fit.notes))
