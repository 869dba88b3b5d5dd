"""Minimize without derivatives, for moments with steps."""

from __future__ import annotations

from collections.abc import Callable
from functools import cache

import numpy as np
from scipy.stats import qmc

from weakid.core.linalg import apply, squared_norm, transpose
from weakid.core.types import FloatArray, IntArray

# For points (M, p) of the searches numbered (M,): values, infinite where undefined, and vectors
# (M, k) whose squared length follows them.
Values = Callable[[FloatArray, IntArray], tuple[FloatArray, FloatArray]]

# A cloud's radius in standard errors: at first, and where the search stops.
_FIRST = 1.5
_LAST = 0.05
_MOST_ROUNDS = 40


def pattern_search(
    values_at: Values, starts: FloatArray, frames: FloatArray, bounds: FloatArray
) -> tuple[FloatArray, FloatArray]:
    """Return the best point and value that each of `starts` (N, p) reaches within its frame (d, p).

    Each round tries a cloud around the best point, and the point that a regression over the last
    cloud predicts. The cloud grows while that pays, and otherwise shrinks.
    """
    (count, d, p) = frames.shape
    at = np.arange(len(starts))
    points = starts.copy()
    values = values_at(starts, at)[0]
    radius = np.full(count, _FIRST)
    guess = starts.copy()
    for number in range(_MOST_ROUNDS):
        offsets = _cloud(d, number)
        axes = radius[at, None, None] * frames[at]
        cloud = np.clip(np.hstack([points[at, None] + offsets @ axes, guess[at, None]]), *bounds)
        found, vectors = values_at(cloud.reshape(-1, p), np.repeat(at, cloud.shape[1]))
        found = found.reshape(len(at), -1)
        vectors = vectors.reshape(*cloud.shape[:2], -1)
        design = np.column_stack([np.ones(len(offsets)), offsets])
        fitted = np.linalg.pinv(design) @ np.nan_to_num(vectors[:, :-1], posinf=0)
        step = -apply(np.linalg.pinv(transpose(fitted[:, 1:])), fitted[:, 0])
        step /= np.maximum(np.sqrt(squared_norm(step)) / 8, 1)[:, None]
        guess[at] = points[at] + apply(transpose(axes), step)

        best = found.argmin(axis=1)
        least = found[np.arange(len(at)), best]
        is_lower = least < values[at]
        length = np.append(np.sqrt(squared_norm(offsets)), 0)[best]
        has_travelled = (least < values[at] - 0.5) & ((length > 0.6) | (best == len(offsets)))
        points[at[is_lower]] = cloud[is_lower, best[is_lower]]
        values[at[is_lower]] = least[is_lower]
        radius[at] *= np.where(has_travelled, 1.5, 0.5)
        at = at[radius[at] > _LAST]
        if not len(at):
            break
    return points, values


@cache
def _cloud(d: int, number: int) -> FloatArray:
    """Return pairs of opposite points in the cube, other ones in each round."""
    size = 4 + 3 * d
    half = 2 * qmc.Halton(d, scramble=False).random(2 + size * (number + 1))[-size:] - 1
    return np.vstack([half, -half])
