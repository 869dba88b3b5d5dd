"""Moments that jump, as those of quantiles do: how to tell, and how widely to smooth their slopes."""

from __future__ import annotations

import numpy as np

from weakid.core.linalg import TINY, gram, squared_norm
from weakid.core.moments.conditions import MomentConditions, secants
from weakid.core.moments.domain import tried
from weakid.core.moments.gmm_weights import precision_root
from weakid.core.types import FloatArray

# Second differences, as shares of a moment's typical size: below the first there is no jump, and one
# that outlasts all the halvings of its interval is one.
_NO_JUMP = 1e-4
_HALVINGS = 24
# A window changes the rows by this share of their variance, times n^(-1/3). For a quantile that is
# Hall and Sheather's (1988) bandwidth.
_WINDOW_CHANGE = 4.0
_MOST_STEPS = 40


def _change(
    source: MomentConditions,
    params: FloatArray,
    move: FloatArray,
    moments: FloatArray | None = None,
) -> float:
    """Return how much a `move` either way changes the rows, as a share of their variance."""
    moments = source.moments(params) if moments is None else moments
    root, rank = precision_root(gram(moments), moments)
    ends = (
        end
        for end in np.clip([params + move, params - move], *source.bounds)
        if (end != params).any()
    )
    found = [part for end in ends if (part := tried(source, end)) is not None]
    with np.errstate(over="ignore", invalid="ignore"):
        totals = [squared_norm(root @ (part - moments)).sum() for part in found]
    return float(np.nan_to_num(np.mean(totals or np.inf), nan=np.inf, posinf=np.inf)) / max(rank, 1)


def distance_to_change(
    source: MomentConditions, params: FloatArray, direction: FloatArray, share: float
) -> float:
    """Return the multiple of `direction` that changes the rows by about `share` of their variance.

    It is 1 if no multiple changes them.
    """
    moments = source.moments(params)
    short = 0.0
    long = np.inf
    length = 1.0
    seen = []
    for _ in range(32):
        seen.append((_change(source, params, length * direction, moments), length))
        if abs(seen[-1][0] - share) < 0.1 * share:
            return length
        short, long = (length, long) if seen[-1][0] < share else (short, length)
        if long < 1.002 * short:
            return short if np.isinf(max(amount for amount, at in seen if at == long)) else long
        length = 8 * short if np.isinf(long) else long / 8 if not short else (short * long) ** 0.5
        if np.isinf(long) and len(seen) > 2 and 0 < seen[-1][0] < 1.01 * seen[-3][0]:
            break
    most = max(amount for amount, _ in seen)
    return min(length for amount, length in seen if amount >= most / 2) if 0 < most < share else 1.0


def is_discontinuous(source: MomentConditions, params: FloatArray) -> bool:
    """Look for a jump along each parameter, by halving an interval towards its largest bend."""
    unit = np.sqrt(np.mean(source.moments(params) ** 2, axis=-1, keepdims=True))
    unit = np.where(unit > 0, unit, np.inf)
    for axis in np.diag(np.where(params == 0, 1, np.abs(params))):
        width = distance_to_change(source, params, axis, 0.3) * axis
        ends = np.clip([params - 0.93 * width, params + width], *source.bounds)
        if _finds_jump(source, ends[0], ends[1], unit):
            return True
    return False


def _finds_jump(
    source: MomentConditions, low: FloatArray, high: FloatArray, unit: FloatArray
) -> bool:
    known = [tried(source, point) for point in (low, (low + high) / 2, high)]
    bends = []
    for _ in range(_HALVINGS):
        quarters = [tried(source, low + share * (high - low)) for share in (0.25, 0.75)]
        five = [
            part
            for part in (known[0], quarters[0], known[1], quarters[1], known[2])
            if part is not None
        ]
        if len(five) < 5:
            return False
        sizes = [np.abs((a + c - 2 * b) / unit).max() for a, b, c in (five[:3], five[2:])]
        half = int(np.argmax(sizes))
        middle = (low + high) / 2
        bends.append(sizes[half])
        if not bends[-1] > _NO_JUMP:
            return False
        known = [*five[2 * half : 2 * half + 3]]
        (low, high) = [(low, middle), (middle, high)][half]
    # At a pole the bend grows, and at a kink or a cusp it fades.
    return bool(0.5 < bends[-1] / bends[-8] < 2)


def smoothing_windows(
    source: MomentConditions, params: FloatArray, first: FloatArray | None = None
) -> FloatArray:
    """Return p directions whose differences give a smoothed Jacobian.

    Each changes the rows equally, and in ways that are uncorrelated. Along the parameters' own axes
    the noise of the differences would swamp the Jacobian wherever a regressor is far from zero.
    """
    moments = source.moments(params)
    root = precision_root(gram(moments), moments)[0]
    share = min(_WINDOW_CHANGE * moments.shape[-1] ** (-1 / 3), 1)
    windows = np.diag(np.where(params == 0, 1, np.abs(params))) if first is None else first
    for rounds_left in reversed(range(12)):
        windows = np.array([w * _window(source, params, w, share) for w in windows])
        changes = np.nan_to_num(root @ secants(source, params, windows)).reshape(len(windows), -1)
        length = np.sqrt(squared_norm(changes))
        overlap = gram(changes / (length[:, None] + TINY)) + np.diag(length == 0)
        values, vectors = np.linalg.eigh(overlap)
        if values[0] > 0.7 or not rounds_left:
            break
        turned = (vectors / np.sqrt(np.maximum(values, 1e-4))) @ vectors.T @ windows
        # A parameter that another one duplicates has no direction of its own to find.
        if np.linalg.cond(turned / np.abs(turned).max(axis=0)) > 1e8:
            break
        windows = turned
    return windows


def _window(
    source: MomentConditions, params: FloatArray, direction: FloatArray, share: float
) -> float:
    """A step that is small beside the errors, as at a threshold, must not stretch over all the data."""
    length = distance_to_change(source, params, direction, share)
    most, further = (_change(source, params, factor * length * direction) for factor in (30, 900))
    if further < 1.5 * most and 0 < most < 1.5:
        return length * distance_to_change(source, params, length * direction, share * most / 2)
    return length


def walk_to_the_data(source: MomentConditions, params: FloatArray) -> FloatArray:
    """Take Newton steps on the smoothed moments, none longer than a window.

    From a rough start every indicator may be zero, and the criterion is then as flat as it is beyond the
    data. No search that asks for a fall can cross that plain.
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
        if tried(source, ahead) is None:
            break
        params = ahead
        if length < 0.5:
            break
    return params
