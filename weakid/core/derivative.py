"""Numerical derivatives whose step adapts to the units and the curvature of each parameter."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from weakid.core.linalg import squared_norm
from weakid.core.types import FloatArray

# A step is too long if the second difference exceeds this share of the first, beyond rounding.
_MOST_BEND, _BEND_NOISE = 1e-4, 1e-13
# A change is small below this share, and is counted as at least the second when the step grows.
_SMALL, _LEAST_CHANGE = 1e-2, 1e-9
# A step should move the moments by about this share of their size. Rounding and curvature then
# both cost about 1e-10.
_TARGET_CHANGE = 1e-5


def differentiate(
    function: Callable[[FloatArray], FloatArray],
    point: FloatArray,
    value: FloatArray,
    direction: FloatArray,
    bounds: FloatArray,
) -> FloatArray:
    """Return the slope along `direction` of the moments (k, n), which are `value` at `point`.

    The differences are central, or one-sided of the same order beside a bound.
    """
    moved = direction != 0
    room = np.sort((bounds - point)[:, moved] / direction[moved], axis=0)
    behind, ahead = -room[0].max(), room[1].min()
    step = _TARGET_CHANGE * (np.abs(point[moved] / direction[moved]).max() or 1.0)
    size, may_grow = np.sqrt(squared_norm(value)), True
    for _ in range(12):
        step = min(step, max(behind, ahead) / 2)
        if min(behind, ahead) >= step:
            after, before = (function(point + sign * step * direction) for sign in (1, -1))
            change, bend = (after - before) / 2, after + before - 2 * value
        else:
            sign = 1 if ahead > behind else -1
            near, far = (function(point + sign * k * step * direction) for k in (1, 2))
            change, bend = sign * (2 * near - far / 2 - 1.5 * value), far - 2 * near + value
        slope, length = change / step, np.sqrt(squared_norm(change))
        unit = np.where(size + length > 0, size + length, 1)
        first, second = (length / unit).max(), (np.sqrt(squared_norm(bend)) / unit).max()
        if not np.isfinite(first + second) or second > _MOST_BEND * first + _BEND_NOISE:
            step, may_grow = step / (30 if first < _SMALL else 1000), False
        elif first < _SMALL * _TARGET_CHANGE and may_grow:
            step *= _TARGET_CHANGE / max(first, _LEAST_CHANGE)
        else:
            break
    return slope
