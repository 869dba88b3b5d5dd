"""Minimize a criterion on the scale of a chi-square statistic, within bounds."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import dataclass

import numpy as np
from scipy.stats import qmc

from weakid.core.linalg import ROUNDING, TINY, gram, squared_norm
from weakid.core.moments.conditions import MomentConditions
from weakid.core.solvers.pattern_search import pattern_search
from weakid.core.types import FloatArray, IntArray

# Minima whose values agree to this are one minimum, reached from two starts.
_SAME_MINIMUM = 1e-7
# A plateau reaches at least this share of the way to a minimum.
_PLATEAU = 0.1
# A criterion returns its value, infinite where it is undefined, and a function that gives its
# gradient and Gauss-Newton Hessian there, which a rejected step never needs.
Slopes = Callable[[], tuple[FloatArray, FloatArray]]
Criterion = Callable[[FloatArray], tuple[float, Slopes | None]]

# Thresholds on the Newton decrement g'H⁻¹g over 1 + value, about the squared distance to the minimum in
# standard errors: converged; too small to show in the value; and near enough if no step is lower.
_CONVERGED = 1e-17
_UNMEASURABLE = 1e-10
_STALLED = 1e-6
# The least curvature at unit diagonal, which keeps a step along a flat direction finite.
_LEAST_CURVATURE = 1e-13


@dataclass(frozen=True, eq=False)
class Minimum:
    params: FloatArray
    value: float
    converged: bool


def minimize(
    criterion: Criterion, start: FloatArray, bounds: FloatArray, maxiter: int, tries: int = 40
) -> Minimum:
    """Minimize a smooth criterion by damped Newton steps that do not depend on the parameters' units.

    The Hessian is Gauss-Newton's while a step lowers the criterion by a fifth. Otherwise it is updated by
    BFGS (Fletcher and Xu 1987), because weak identification makes the omitted curvature large. Damping is
    Levenberg and Marquardt's. A parameter stays at a bound while its gradient points outward.

    Parameters
    ----------
    criterion : callable
        See `Criterion`.
    start : ndarray, (p,)
    bounds : ndarray, (2, p)
    maxiter : int
        The most steps.
    tries : int
        The most trial points for one step, each with more damping.

    Returns
    -------
    Minimum
        The last point. It counts as converged if

        1. the decrement is below `_CONVERGED`, or has been below `_UNMEASURABLE` four times;
        2. `maxiter` is reached with a decrement below `_UNMEASURABLE`; or
        3. no trial point is lower, and the decrement is below `_STALLED`.
    """
    x = np.clip(start, *bounds)
    value, slopes = criterion(x)
    if slopes is None or not len(x):
        return Minimum(x, value, slopes is not None)
    gradient, hessian = slopes()
    damping = 0.0
    n_unmeasurable = 0
    for iteration in range(maxiter + 1):
        if not (np.isfinite(gradient).all() and np.isfinite(hessian).all()):
            break
        free = ~((x <= bounds[0]) & (gradient > 0) | (x >= bounds[1]) & (gradient < 0))
        unit = np.sqrt(np.maximum(np.diag(hessian), 0))
        scale = np.divide(free, unit, out=np.zeros(len(x)), where=unit > 0)
        curvature, axes = np.linalg.eigh(hessian * scale * scale[:, None])
        curvature = np.maximum(curvature, _LEAST_CURVATURE)
        slope = gradient * scale @ axes
        decrement = slope**2 @ (1 / curvature) / (1 + value)
        n_unmeasurable += decrement < _UNMEASURABLE
        if decrement < _CONVERGED or n_unmeasurable > 3:
            return Minimum(x, value, True)
        if iteration == maxiter:
            return Minimum(x, value, decrement < _UNMEASURABLE)
        # Near the minimum, accept a step that seems to rise by a rounding error.
        slack = _UNMEASURABLE * (1 + value) * (decrement < _UNMEASURABLE)
        for _ in range(tries):
            trial = np.clip(x - scale * (axes @ (slope / (curvature + damping))), *bounds)
            trial_value, slopes = criterion(trial)
            if trial_value < value + slack:
                break
            damping = 4 * damping + slope @ slope / (slope**2 @ (1 / curvature))
        if slopes is None or not trial_value < value + slack:
            return Minimum(x, value, decrement < _STALLED)
        trial_gradient, fresh = slopes()
        if trial_value > 0.8 * value:
            fresh = _bfgs(hessian, trial - x, trial_gradient - gradient)
        x = trial
        value = trial_value
        gradient = trial_gradient
        hessian = fresh
        damping = damping / 16
    return Minimum(x, value, False)


def _bfgs(hessian: FloatArray, step: FloatArray, change: FloatArray) -> FloatArray:
    """Update with Powell's damping, which keeps the matrix positive where the criterion is concave."""
    expected = hessian @ step
    modelled = step @ expected
    seen = step @ change
    if not modelled > 0:
        return hessian
    if seen < 0.2 * modelled:
        share = 0.8 * modelled / (modelled - seen)
        change = share * change + (1 - share) * expected
        seen = 0.2 * modelled
    return hessian + np.outer(change / seen, change) - np.outer(expected / modelled, expected)


def least_near(
    criterion: Criterion, source: MomentConditions, start: FloatArray, maxiter: int
) -> Minimum:
    """Return a local minimum of a criterion of `source`.

    If the moments are discontinuous, Newton's method on the smoothed Jacobian only comes near it, and a
    pattern search finishes.
    """
    if not source.is_discontinuous:
        return minimize(criterion, start, source.bounds, maxiter)
    start = np.clip(start, *source.bounds)
    moments = source.moments(start)
    with np.errstate(all="ignore"):
        changes = source.jacobian(start, moments) / np.sqrt(squared_norm(moments) + TINY)[:, None]
        # The metric in which a step of length one changes the rows by their own size.
        row_metric = gram(changes.reshape(len(start), -1)) / len(moments)
        row_metric = np.nan_to_num(row_metric, posinf=0, neginf=0)
        # Confine Newton's steps to where the rows change little, or they could leap beyond the data.
        size = np.sqrt(np.diag(row_metric)) + TINY**0.5
        inverse = np.linalg.pinv(row_metric / size / size[:, None], 1e-12)
        radius = 2 * np.sqrt(np.abs(np.diag(inverse))) / size
    box = np.clip([start - radius, start + radius], *source.bounds)
    near = minimize(criterion, start, box, min(maxiter, 20), tries=5).params
    slopes = criterion(near)[1]
    if slopes is None:
        return Minimum(near, np.inf, False)
    # Where the smoothed criterion is flat, the rows' own change sets the scale of the search.
    metric = np.nan_to_num(slopes()[1] / 2) + row_metric
    unit = np.sqrt(np.diag(metric))
    unit = np.where(unit > 0, unit, 1 / np.maximum(np.abs(near), 1))
    values, vectors = np.linalg.eigh(metric / unit / unit[:, None])
    frame = vectors.T / unit / np.sqrt(np.where(values > 1e-10, values, 1))[:, None]

    def values_at(points: FloatArray, _: IntArray) -> tuple[FloatArray, FloatArray]:
        return np.array([criterion(point)[0] for point in points]), np.zeros((len(points), 1))

    points, found = pattern_search(values_at, near[None], frame[None], source.bounds)
    return Minimum(points[0], float(found[0]), True)


def local_minima(
    criterion: Criterion, starts: Iterable[FloatArray], source: MomentConditions, maxiter: int
) -> list[Minimum]:
    """Return the minima of distinct value, lowest first. In a tie the earlier start wins."""
    found: list[Minimum] = []
    for start in starts:
        if source.is_numerical and _is_on_plateau(criterion, np.clip(start, *source.bounds), found):
            continue
        new = least_near(criterion, source, start, maxiter)
        ties = [
            at
            for at, old in enumerate(found)
            if np.isclose(old.value, new.value, _SAME_MINIMUM, _SAME_MINIMUM)
        ]
        if not ties:
            found.append(new)
        elif new.converged and not found[ties[0]].converged:
            found[ties[0]] = new
    found.sort(key=lambda minimum: minimum.value)
    # A discontinuous criterion has countless local minima, and their number says nothing.
    return found[:1] if source.is_discontinuous else found


def _is_on_plateau(criterion: Criterion, start: FloatArray, found: list[Minimum]) -> bool:
    """Tell whether the criterion is constant from `start` towards a lower minimum among those `found`.

    It is where every exponential has underflowed. That is no minimum, and has no slope to follow.
    """
    best = min((m for m in found if m.converged), key=lambda m: m.value, default=None)
    if best is None or not best.value + _SAME_MINIMUM < (value := criterion(start)[0]) < np.inf:
        return False
    nearer = criterion(start + _PLATEAU * (best.params - start))[0]
    return abs(nearer - value) < ROUNDING * (value - best.value)


def spread(centre: FloatArray, radius: FloatArray, bounds: FloatArray, count: int) -> FloatArray:
    """Return `count` Halton points: between finite bounds, and else within `radius` of `centre`."""
    boxed = np.isfinite(bounds).all(axis=0)
    low, high = np.where(boxed, bounds, np.clip([centre - radius, centre + radius], *bounds))
    return low + (high - low) * qmc.Halton(len(centre), scramble=False).random(count + 2)[2:]
