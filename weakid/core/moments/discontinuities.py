"""Moments that jump, as those of quantiles do: how to tell, and how widely to smooth their slopes."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from weakid.core.linalg import TINY, gram, squared_norm
from weakid.core.moments.conditions import MomentConditions, secants
from weakid.core.moments.domain import moments_if_defined
from weakid.core.moments.gmm_weights import precision_root
from weakid.core.types import FloatArray

# Jumps are sought as far away as changes the rows by this share of their variance.
_PROBED_CHANGE = 0.3
# A second difference below this share of a moment's typical size is no jump. One that keeps its size
# while its interval is halved this many times is a jump.
_NO_JUMP = 1e-4
_HALVINGS = 24
# A window changes the rows by this share of their variance, times n^(-1/3). For a quantile that is
# Hall and Sheather's (1988) bandwidth.
_WINDOW_CHANGE = 4.0
_MOST_STEPS = 40
# Nearly Chebyshev's points in [0, 1]. At the exact ones, two equal jumps could cancel each other.
_NODES = np.sin(np.pi / 2 * np.linspace(0, 1, 18) ** 1.02) ** 2


def _row_change(source: MomentConditions, params: FloatArray) -> Callable[[FloatArray], float]:
    """Return a function that tells by what share of their variance a move changes the rows."""
    moments = source.moments(params)
    root, rank = precision_root(gram(moments), moments)

    def change(move: FloatArray) -> float:
        ends = np.clip([params + move, params - move], *source.bounds)
        tried = (moments_if_defined(source, end) for end in ends if (end != params).any())
        with np.errstate(over="ignore", invalid="ignore"):
            totals = [squared_norm(root @ (x - moments)).sum() for x in tried if x is not None]
        mean = np.nan_to_num(np.mean(totals or np.inf), nan=np.inf, posinf=np.inf)
        return float(mean) / max(rank, 1)

    return change


def distance_to_change(
    source: MomentConditions, params: FloatArray, direction: FloatArray, share: float
) -> float:
    """Return the multiple of `direction` that changes the rows by about `share` of their variance.

    It is found by bracketing and geometric bisection. If the change levels off below `share`, it is
    the least multiple tried that gives half of that level. It is 1 if no multiple changes the rows.
    """
    row_change = _row_change(source, params)
    short = 0.0
    long = np.inf
    length = 1.0
    seen = []
    for _ in range(32):
        change = row_change(length * direction)
        seen.append((change, length))
        if abs(change - share) < 0.1 * share:
            return length
        if change < share:
            short = length
        else:
            long = length
        if long < 1.002 * short:
            return short if np.isinf(max(amount for amount, at in seen if at == long)) else long
        if np.isfinite(long):
            length = (short * long) ** 0.5 if short else long / 8
        elif len(seen) > 2 and 0 < change < 1.01 * seen[-3][0]:
            break
        else:
            length = 8 * short
    most = max(amount for amount, _ in seen)
    return min(length for amount, length in seen if amount >= most / 2) if 0 < most < share else 1.0


def is_discontinuous(source: MomentConditions, params: FloatArray) -> bool:
    """Look for a jump along each parameter, by bisecting towards the largest second difference."""
    unit = np.sqrt(np.mean(source.moments(params) ** 2, axis=-1, keepdims=True))
    unit = np.where(unit > 0, unit, np.inf)
    row_change = _row_change(source, params)
    for axis in np.diag(np.where(params == 0, 1, np.abs(params))):
        move = _longer_move(row_change, axis)
        if move is not None and _fits_polynomial(source, params, move, unit):
            continue
        width = distance_to_change(source, params, axis, _PROBED_CHANGE) * axis
        ends = np.clip([params - 0.93 * width, params + width], *source.bounds)
        if _finds_jump(source, ends[0], ends[1], unit):
            return True
    return False


def _longer_move(row_change: Callable[[FloatArray], float], axis: FloatArray) -> FloatArray | None:
    """Return a move a little longer than any over which jumps are sought, if it is quickly found."""
    move = 1e-6 * axis
    for _ in range(4):
        ratio = row_change(move) / _PROBED_CHANGE
        if not 0 < ratio < np.inf:
            break
        if 1.1 < ratio < 3:
            return move
        # Smooth rows change with the square of a short move.
        move = move * np.sqrt(1.3 / ratio)
    return None


def _fits_polynomial(
    source: MomentConditions, params: FloatArray, move: FloatArray, unit: FloatArray
) -> bool:
    """Tell whether the highest divided difference over `params` ± `move` is too small to hold a jump."""
    weights = 1 / np.prod(_NODES[:, None] - _NODES + np.eye(len(_NODES)), axis=1)
    # At this scale a jump between any two nodes adds at least its own size.
    weights /= np.abs(np.cumsum(weights)[:-1]).min()
    low, high = np.clip([params - move, params + move], *source.bounds)
    points = np.minimum(low + np.outer(_NODES, high - low), high)
    total = np.zeros(1)
    # A third of the points at a time hold no more memory than a bisection does.
    for part in np.array_split(np.arange(len(points)), 3):
        moments = moments_if_defined(source, points[part])
        if moments is None:
            return False
        total = total + np.tensordot(weights[part], moments, 1)
    return bool(np.abs(total / unit).max() < _NO_JUMP / 2)


def _finds_jump(
    source: MomentConditions, low: FloatArray, high: FloatArray, unit: FloatArray
) -> bool:
    """Tell whether the moments, divided by `unit` (k, 1), jump between the points `low` and `high`."""
    known = [moments_if_defined(source, point) for point in (low, (low + high) / 2, high)]
    largest = []
    for _ in range(_HALVINGS):
        quarters = [
            moments_if_defined(source, low + share * (high - low)) for share in (0.25, 0.75)
        ]
        in_order = (known[0], quarters[0], known[1], quarters[1], known[2])
        five = [part for part in in_order if part is not None]
        if len(five) < 5:
            return False
        sizes = [np.abs((a + c - 2 * b) / unit).max() for a, b, c in (five[:3], five[2:])]
        half = int(np.argmax(sizes))
        middle = (low + high) / 2
        largest.append(sizes[half])
        if not largest[-1] > _NO_JUMP:
            return False
        known = [*five[2 * half : 2 * half + 3]]
        low = middle if half else low
        high = high if half else middle
    # At a pole the second difference grows, and at a kink or a cusp it shrinks.
    return bool(0.5 < largest[-1] / largest[-8] < 2)


def smoothing_windows(
    source: MomentConditions, params: FloatArray, first: FloatArray | None = None
) -> FloatArray:
    """Return p steps (p, p), the windows, over which differences give a smoothed Jacobian.

    Each changes the rows equally, and in ways that are uncorrelated. Along the parameters' own axes
    the noise of the differences would swamp the Jacobian wherever a regressor is far from zero. So the
    windows, which begin as `first` or as the axes, are rescaled and decorrelated in turn.
    """
    moments = source.moments(params)
    root = precision_root(gram(moments), moments)[0]
    share = min(_WINDOW_CHANGE * moments.shape[-1] ** (-1 / 3), 1)
    windows = np.diag(np.where(params == 0, 1, np.abs(params))) if first is None else first
    for rounds_left in reversed(range(12)):
        windows = np.array([w * _window_length(source, params, w, share) for w in windows])
        changes = np.nan_to_num(root @ secants(source, params, windows)).reshape(len(windows), -1)
        length = np.sqrt(squared_norm(changes))
        overlap = gram(changes / (length[:, None] + TINY)) + np.diag(length == 0)
        values, vectors = np.linalg.eigh(overlap)
        if values[0] > 0.7 or not rounds_left:
            break
        decorrelated = (vectors / np.sqrt(np.maximum(values, 1e-4))) @ vectors.T @ windows
        # A parameter that another one duplicates has no direction of its own to find.
        if np.linalg.cond(decorrelated / np.abs(decorrelated).max(axis=0)) > 1e8:
            break
        windows = decorrelated
    return windows


def _window_length(
    source: MomentConditions, params: FloatArray, direction: FloatArray, share: float
) -> float:
    """Return the multiple of `direction` that makes a window.

    Some parameters, such as a threshold, can change the rows only a little however far they move. Then
    `share` applies to that most, or the window would stretch over all the data.
    """
    length = distance_to_change(source, params, direction, share)
    most, further = map(
        _row_change(source, params), np.outer([30 * length, 900 * length], direction)
    )
    if further < 1.5 * most and 0 < most < 1.5:
        return length * distance_to_change(source, params, length * direction, share * most / 2)
    return length


def smoothed_newton(source: MomentConditions, params: FloatArray) -> FloatArray:
    """Improve a rough start by Gauss-Newton steps on the smoothed moments, none longer than a window.

    From a rough start every indicator may be zero. The criterion is flat there and descent would stall, so
    these steps need not lower it. They stop at one of under half a window, or before undefined moments.
    """
    windows = None
    for _ in range(_MOST_STEPS):
        moments = source.moments(params)
        windows = smoothing_windows(source, params, windows)
        root = precision_root(gram(moments), moments)[0]
        slopes = np.nan_to_num(secants(source, params, windows).sum(axis=-1)) @ root.T
        step = -np.linalg.lstsq(slopes.T, root @ moments.sum(axis=-1), rcond=1e-6)[0]
        length = np.linalg.norm(step)
        ahead = np.clip(params + step @ windows / max(length, 1), *source.bounds)
        if moments_if_defined(source, ahead) is None:
            break
        params = ahead
        if length < 0.5:
            break
    return params
