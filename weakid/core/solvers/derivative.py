"""Numerical derivatives whose step adapts to the units and the curvature of each parameter."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from weakid.core.linalg import squared_norm
from weakid.core.types import BoolArray, FloatArray

# A step is too long if the second difference exceeds this share of the first, beyond rounding.
_MOST_CURVATURE = 1e-4
_CURVATURE_NOISE = 1e-13
# A step is too short below this share of the target change. One that is too long shrinks gently if it
# changes the moments by less than this share, and else sharply.
_SMALL = 1e-2
# A smaller change counts as this, which limits how fast a step grows.
_LEAST_CHANGE = 1e-9
# A step should move the moments by about this share of their size. Rounding and curvature then
# both cost about 1e-10.
TARGET_CHANGE = 1e-5


def differentiate(
    function: Callable[[FloatArray], FloatArray],
    point: FloatArray,
    value: FloatArray,
    direction: FloatArray,
    bounds: FloatArray,
) -> FloatArray:
    """Return a directional derivative by differences of second order.

    They are central, or one-sided beside a bound or the edge of the function's domain. The step is resized
    until `judge_step` accepts it, in about a dozen attempts at most, and never grows once it has shrunk.

    Parameters
    ----------
    function : callable
        Takes parameters (p,) and returns moments (k, n), which are not finite outside its domain.
    point : ndarray, (p,)
    value : ndarray, (k, n)
        The function at `point`.
    direction : ndarray, (p,)
    bounds : ndarray, (2, p)
        The function is not called outside these.

    Returns
    -------
    ndarray, (k, n)
    """
    behind, ahead = room(point, direction, bounds)
    moved = direction != 0
    step = TARGET_CHANGE * (np.abs(point[moved] / direction[moved]).max() or 1.0)
    may_grow = True
    for attempt in range(24):
        step = min(step, max(behind, ahead) / 2)
        if min(behind, ahead) >= step:
            after, before = (function(point + sign * step * direction) for sign in (1, -1))
            if attempt > 1 and (has_after := np.isfinite(after).all()) != np.isfinite(before).all():
                # The domain ends here on one side, so treat that side as a bound.
                behind = 0.0 if has_after else behind
                ahead = ahead if has_after else 0.0
                continue
            change = (after - before) / 2
            second_difference = after + before - 2 * value
        else:
            sign = 1 if ahead > behind else -1
            near, far = (function(point + sign * k * step * direction) for k in (1, 2))
            change = sign * (2 * near - far / 2 - 1.5 * value)
            second_difference = far - 2 * near + value
        share, is_long, is_short = judge_step(value, change, second_difference)
        slope = change / step
        if attempt >= 11:
            break
        if is_long:
            step = step / (30 if share < _SMALL else 1000)
            may_grow = False
        elif is_short and may_grow:
            step *= TARGET_CHANGE / max(float(share), _LEAST_CHANGE)
        else:
            break
    return slope


def judge_step(
    value: FloatArray, change: FloatArray, second_difference: FloatArray
) -> tuple[FloatArray, BoolArray, BoolArray]:
    """Return the share by which a step moves the moments, and whether it is too long or too short.

    The arguments (..., k, n) are the moments and their first and second differences over the step.
    """
    length = np.sqrt(squared_norm(change))
    unit = np.sqrt(squared_norm(value)) + length
    unit = np.where(unit > 0, unit, 1)
    first = (length / unit).max(axis=-1)
    second = (np.sqrt(squared_norm(second_difference)) / unit).max(axis=-1)
    is_long = ~np.isfinite(first + second) | (second > _MOST_CURVATURE * first + _CURVATURE_NOISE)
    return first, is_long, first < _SMALL * TARGET_CHANGE


def forward_stencil(
    points: FloatArray, steps: FloatArray, axes: FloatArray, bounds: FloatArray
) -> tuple[FloatArray, FloatArray]:
    """Return the points at which to take forward differences, with fixed steps.

    Parameters
    ----------
    points : ndarray, (N, p)
    steps : ndarray, (N, p) or (p,)
        Positive. One that would cross an upper bound is taken backward.
    axes : ndarray, (N, d, p) or (d, p)
        The rows of the identity along which to step.
    bounds : ndarray, (2, p)

    Returns
    -------
    stencil : ndarray, (N, 1 + d, p)
        Each point, and then its neighbour along each axis.
    steps : ndarray, (N, p)
        With their signs.
    """
    steps = np.where(points + steps > bounds[1], -steps, steps)
    return np.hstack([points[:, None], points[:, None] + axes * steps[:, None]]), steps


def room(point: FloatArray, direction: FloatArray, bounds: FloatArray) -> tuple[float, float]:
    """Return how many times `direction` fits behind and ahead of `point` within the bounds."""
    moved = direction != 0
    ends = np.sort((bounds - point)[:, moved] / direction[moved], axis=0)
    return -ends[0].max(), ends[1].min()
