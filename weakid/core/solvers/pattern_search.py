"""Minimize without derivatives, for moments that are discontinuous in the parameters."""

from __future__ import annotations

from collections.abc import Callable
from functools import cache

import numpy as np
from scipy.stats import qmc

from weakid.core.linalg import apply, squared_norm, transpose
from weakid.core.types import FloatArray, IntArray

# Takes points (M, p) and the number (M,) of the start to which each belongs. Returns their values,
# infinite where undefined, and residuals (M, k) whose sum of squares is roughly the value.
Values = Callable[[FloatArray, IntArray], tuple[FloatArray, FloatArray]]

# The pattern's radius in the frame's units, which are about standard errors: at first and at the end.
_FIRST_RADIUS = 1.5
_LAST_RADIUS = 0.05
_MOST_ROUNDS = 40


def pattern_search(
    values_at: Values, starts: FloatArray, frames: FloatArray, bounds: FloatArray
) -> tuple[FloatArray, FloatArray]:
    """Minimize from each start by trying a pattern of points around the best point so far.

    Each round also tries the Gauss-Newton point of a linear regression of the residuals on the last
    pattern. The radius grows after a long step that lowers the value by more than 0.5, and otherwise
    halves. A start stops at `_LAST_RADIUS`, or after `_MOST_ROUNDS` rounds.

    Parameters
    ----------
    values_at : callable
        See `Values`.
    starts : ndarray, (N, p)
    frames : ndarray, (N, d, p)
        The directions in which each start may move, each about one standard error long.
    bounds : ndarray, (2, p)

    Returns
    -------
    points : ndarray, (N, p)
    values : ndarray, (N,)
    """
    count, d, p = frames.shape
    at = np.arange(len(starts))
    points = starts.copy()
    values = values_at(starts, at)[0]
    radius = np.full(count, _FIRST_RADIUS)
    guess = starts.copy()
    for number in range(_MOST_ROUNDS):
        offsets = _pattern(d, number)
        axes = radius[at, None, None] * frames[at]
        trials = np.clip(np.hstack([points[at, None] + offsets @ axes, guess[at, None]]), *bounds)
        found, residuals = values_at(trials.reshape(-1, p), np.repeat(at, trials.shape[1]))
        found = found.reshape(len(at), -1)
        residuals = residuals.reshape(*trials.shape[:2], -1)

        # The next round's guess: where the fitted residuals are least, at most 8 radii away.
        design = np.column_stack([np.ones(len(offsets)), offsets])
        fitted = np.linalg.pinv(design) @ np.nan_to_num(residuals[:, :-1], posinf=0)
        step = -apply(np.linalg.pinv(transpose(fitted[:, 1:])), fitted[:, 0])
        step /= np.maximum(np.sqrt(squared_norm(step)) / 8, 1)[:, None]
        guess[at] = points[at] + apply(transpose(axes), step)

        best = found.argmin(axis=1)
        least = found[np.arange(len(at)), best]
        is_lower = least < values[at]
        length = np.append(np.sqrt(squared_norm(offsets)), 0)[best]
        is_long_success = (least < values[at] - 0.5) & ((length > 0.6) | (best == len(offsets)))
        points[at[is_lower]] = trials[is_lower, best[is_lower]]
        values[at[is_lower]] = least[is_lower]
        radius[at] *= np.where(is_long_success, 1.5, 0.5)
        at = at[radius[at] > _LAST_RADIUS]
        if not len(at):
            break
    return points, values


@cache
def _pattern(d: int, number: int) -> FloatArray:
    """Return pairs of opposite Halton points in [-1, 1]^d, new ones for each round `number`."""
    size = 4 + 3 * d
    half = 2 * qmc.Halton(d, scramble=False).random(2 + size * (number + 1))[-size:] - 1
    return np.vstack([half, -half])
