"""Numerical derivatives whose step adapts to the units and the curvature of each parameter."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from weakid.core.linalg import squared_norm
from weakid.core.types import BoolArray, FloatArray

# A step is too long if the second difference exceeds this share of the first, beyond rounding.
_MOST_BEND = 1e-4
_BEND_NOISE = 1e-13
# A change is small below this share, and is counted as at least the second when the step grows.
_SMALL = 1e-2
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
    """Return the slope along `direction` of the moments (k, n), which are `value` at `point`.

    The differences are central, or one-sided of the same order beside a bound or the domain's edge.
    """
    behind, ahead = room(point, direction, bounds)
    moved = direction != 0
    step = TARGET_CHANGE * (np.abs(point[moved] / direction[moved]).max() or 1.0)
    may_grow = True
    for attempt in range(24):
        step = min(step, max(behind, ahead) / 2)
        if min(behind, ahead) >= step:
            after, before = (function(point + sign * step * direction) for sign in (1, -1))
            change = (after - before) / 2
            bend = after + before - 2 * value
            has_after = np.isfinite(after).all()
            has_before = np.isfinite(before).all()
            if attempt > 1 and has_after != has_before:
                behind, ahead = (0.0, ahead) if has_after else (behind, 0.0)
                continue
        else:
            sign = 1 if ahead > behind else -1
            near, far = (function(point + sign * k * step * direction) for k in (1, 2))
            change = sign * (2 * near - far / 2 - 1.5 * value)
            bend = far - 2 * near + value
        first, is_long, is_short = judge_step(value, change, bend)
        slope = change / step
        if attempt >= 11:
            break
        if is_long:
            step = step / (30 if first < _SMALL else 1000)
            may_grow = False
        elif is_short and may_grow:
            step *= TARGET_CHANGE / max(float(first), _LEAST_CHANGE)
        else:
            break
    return slope


def judge_step(
    value: FloatArray, change: FloatArray, bend: FloatArray
) -> tuple[FloatArray, BoolArray, BoolArray]:
    """Return the share by which a step moves the moments, and whether it is too long or too short."""
    length = np.sqrt(squared_norm(change))
    unit = np.sqrt(squared_norm(value)) + length
    unit = np.where(unit > 0, unit, 1)
    first = (length / unit).max(axis=-1)
    second = (np.sqrt(squared_norm(bend)) / unit).max(axis=-1)
    is_long = ~np.isfinite(first + second) | (second > _MOST_BEND * first + _BEND_NOISE)
    return first, is_long, first < _SMALL * TARGET_CHANGE


def room(point: FloatArray, direction: FloatArray, bounds: FloatArray) -> tuple[float, float]:
    """Return how many times `direction` fits behind and ahead of `point` within the bounds."""
    moved = direction != 0
    ends = np.sort((bounds - point)[:, moved] / direction[moved], axis=0)
    return -ends[0].max(), ends[1].min()
