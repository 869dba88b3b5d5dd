"""Unions and intersections of closed intervals, and where enough of many conditions hold."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np

from weakid.core.types import BoolArray, FloatArray

Interval = tuple[float, float]


def union(*sets: Sequence[Interval]) -> list[Interval]:
    merged: list[Interval] = []
    for low, high in sorted(piece for pieces in sets for piece in pieces):
        if merged and low <= merged[-1][1]:
            merged[-1] = merged[-1][0], max(high, merged[-1][1])
        else:
            merged.append((low, high))
    return merged


def intersection(first: Sequence[Interval], second: Sequence[Interval]) -> list[Interval]:
    overlaps = ((max(a, c), min(b, d)) for a, b in first for c, d in second)
    return union([(low, high) for low, high in overlaps if low <= high])


def where_enough(
    holds: Callable[[FloatArray], BoolArray], changes: FloatArray, more_than: float
) -> list[Interval]:
    """Return the intervals of the real line on which more than `more_than` of N conditions hold.

    Parameters
    ----------
    holds : callable
        Given points (P, N), tells whether condition j holds at each point of column j.
    changes : ndarray, (C, N)
        Column j has all the points at which condition j can change.
    more_than : float
    """
    changes = np.sort(changes, axis=0)
    outside = 1 + np.abs(changes[[0, -1]])
    inner = (changes[1:] + changes[:-1]) / 2
    states = holds(np.vstack([changes[0] - outside[0], inner, changes[-1] + outside[1]]))
    steps = np.diff(states.astype(np.int8), axis=0)
    points, position = np.unique(changes[steps != 0], return_inverse=True)
    counts = states[0].sum() + np.bincount(position, steps[steps != 0], len(points)).cumsum()
    inside = np.concatenate([[False, states[0].sum() > more_than], counts > more_than, [False]])
    ends = np.concatenate([[-np.inf], points, [np.inf]])[inside[1:] != inside[:-1]].tolist()
    return list(zip(ends[::2], ends[1::2], strict=True))
