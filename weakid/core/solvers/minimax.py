"""Minimize the larger of two smooth functions of a direction, from many starts at once."""

from __future__ import annotations

from collections.abc import Callable
from functools import cache

import numpy as np

from weakid.core.linalg import (
    TINY,
    apply,
    eigh,
    quadratic_form,
    squared_norm,
    transpose,
    unit_length,
)
from weakid.core.types import FloatArray, IntArray

# For the starts numbered `at` and unit directions (n, P, 1 + d): both functions (2, n, P), and at
# each start's first direction d orthonormal tangents and the metric in which they vary by about one.
Objective = Callable[[IntArray, FloatArray], tuple[FloatArray, FloatArray, FloatArray]]

# Lengths in that metric: the step of the differences, and the longest and shortest move.
_STEP = 3e-3
_LONGEST = 2.0
_SHORTEST = 1e-7
# The fall that is no longer worth a step, and the least curvature that a step assumes.
_SETTLED = 1e-10
_FLAT = 1e-4
_MOST_STEPS = 40
# Where each null value takes such a search: the precision of a set's ends as an angle, the most values
# that an inversion may add, and their least gap.
SEARCH_RESOLUTION = 1e-10
MOST_SEARCHES = 400
FINEST_SEARCH = 1e-5


def least_maximum(objective: Objective, starts: FloatArray, groups: IntArray) -> FloatArray:
    """Return the best local minimum that each of the `groups` of `starts` (n, 1 + d) reaches.

    Groups are numbered from 0 without gaps. One stops as soon as its value is not positive.
    """
    (count, size) = starts.shape
    at = np.arange(len(starts))
    offsets, slope_map, curvature_map = _stencil(size - 1)
    first, *geometry = objective(at, starts[:, None])
    points = starts.copy()
    values = first[..., 0].max(axis=0)
    frames = _frames(*geometry)
    # For each start, both functions on the stencil around its point, and that stencil's axes.
    known = np.zeros((2, count, len(offsets)))
    axes = frames.copy()
    weights = 1.0 * (first[0, :, 0] > first[1, :, 0])
    radius = np.full(count, _LONGEST / 2)
    has_model = np.zeros(count, bool)
    trial = starts
    moved = np.zeros(count)
    for _ in range(_MOST_STEPS):
        is_done = np.zeros(groups.max() + 1, bool)
        is_done[groups[values <= 0]] = True
        is_live = np.isfinite(values[at]) & ~is_done[groups[at]]
        at = at[is_live]
        trial = trial[is_live]
        moved = moved[is_live]
        if not len(at):
            break
        around, *geometry = objective(at, unit_length(trial[:, None] + offsets @ frames[at]))
        centre = around[..., 0].max(axis=0)
        better = np.isfinite(around).all(axis=(0, 2)) & ((centre < values[at]) | ~has_model[at])
        won = at[better]
        points[won] = trial[better]
        values[won] = centre[better]
        known[:, won] = around[:, better]
        axes[won] = frames[won]
        frames[won] = _frames(*geometry)[better]
        has_model[won] = True
        radius[at] = np.where(better, np.clip(2 * moved, radius[at], _LONGEST), moved / 4)

        at = at[radius[at] > _SHORTEST]
        model = known[:, at]
        curvatures = (model @ curvature_map).reshape(2, len(at), size - 1, size - 1)
        step, weights[at], fall = _step(
            model[..., 0], model @ slope_map, curvatures, weights[at], radius[at]
        )
        is_live = fall > _SETTLED * (1 + np.abs(values[at]))
        at = at[is_live]
        step = step[is_live]
        trial = unit_length(points[at] + apply(transpose(axes[at]), step))
        moved = np.sqrt(squared_norm(step))
    order = np.lexsort([values, groups])
    return points[order[np.searchsorted(groups[order], np.arange(groups.max() + 1))]]


def _step(
    values: FloatArray,
    slopes: FloatArray,
    curvatures: FloatArray,
    weight: FloatArray,
    radius: FloatArray,
) -> tuple[FloatArray, FloatArray, FloatArray]:
    """Return a step of sequential quadratic programming, its weight on the first, and its promise.

    Newton's step for a mixture of the two leaves them equal, unless one alone is the larger. Later
    rounds allow for how their curvatures differ along the step.
    """
    gap = values[0] - values[1]
    difference = slopes[0] - slopes[1]
    bent = curvatures[0] - curvatures[1]
    bend = np.zeros(len(gap))
    for _ in range(2):
        spectrum, vectors = eigh(curvatures[1] + weight[:, None, None] * bent)
        own, change = (apply(transpose(vectors), x) for x in (slopes[1], difference))
        mixed = np.sqrt(squared_norm(own + weight[:, None] * change))
        # Curvature is added where the step would leave the radius.
        inverse = 1 / np.maximum(np.abs(spectrum), np.maximum(mixed / radius, _FLAT)[:, None])
        weight = (gap + bend - np.sum(change * own * inverse, axis=-1)) / (
            np.sum(change**2 * inverse, axis=-1) + TINY**0.5
        )
        weight = np.clip(weight, 0, 1)
        pull = own + weight[:, None] * change
        step = -apply(vectors, pull * inverse)
        step *= np.minimum(radius / (np.sqrt(squared_norm(step)) + TINY**0.5), 1)[:, None]
        bend = quadratic_form(bent, step) / 2
    fall = np.sum(pull**2 * inverse, axis=-1) / 2 + np.maximum(gap, 0) - weight * gap
    return step, weight, fall


def _frames(tangents: FloatArray, metric: FloatArray) -> FloatArray:
    """Return tangents of unit length in the `metric`, and no longer than a radian."""
    spectrum, vectors = eigh(metric)
    return transpose(vectors) @ tangents / np.sqrt(np.maximum(spectrum, 1))[..., None]


@cache
def _stencil(d: int) -> tuple[FloatArray, FloatArray, FloatArray]:
    """Return offsets that determine a quadratic, and the maps from its values to its derivatives."""
    axes = np.eye(d)
    (first, second) = np.triu_indices(d, 1)
    offsets = np.vstack([np.zeros(d), axes, -axes, axes[first] + axes[second]])
    squares = (offsets[:, :, None] * offsets[:, None]).reshape(len(offsets), -1) / 2
    fit = np.linalg.pinv(np.column_stack([np.ones(len(offsets)), offsets, squares])).T
    return _STEP * offsets, fit[:, 1 : 1 + d] / _STEP, fit[:, 1 + d :] / _STEP**2
