"""Minimize the larger of two smooth functions on the unit sphere, from many starts at once.

Unlike `batched_sqp`, this needs no sums of squares and takes full Hessians by differences. It serves
linear models, where an evaluation is cheap and a direction stands for coefficients that may be infinite.
`batched_sqp` in its place was slower and missed minima, which shortened confidence sets.
"""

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
from weakid.core.solvers.sqp import argmin_by_group
from weakid.core.types import BoolArray, FloatArray, IntArray

# Takes the numbers (n,) of some starts, and P unit directions for each, (n, P, 1 + d). Returns both
# functions (2, n, P) and, at each start's first direction, orthonormal tangents (n, d, 1 + d) and a
# metric (n, d, d) in which a step of length one changes the functions by about one.
Objective = Callable[[IntArray, FloatArray], tuple[FloatArray, FloatArray, FloatArray]]

# Lengths in that metric: the step of the differences, and the longest and shortest step.
_STEP = 3e-3
_LONGEST = 2.0
_SHORTEST = 1e-7
# Two starts this near each other would end at one minimum, so only the lower goes on.
_SAME_POINT = 0.3
# A start is given up once a step promises less than this share of its lag behind the lowest.
_CATCHING_UP = 3e-3
# The relative decrease at which a start has converged, and the least curvature that a step assumes.
_CONVERGED = 1e-10
_LEAST_CURVATURE = 1e-4
_MOST_STEPS = 40
# Limits for inverting a test that runs this search at each null value: the precision of a set's ends as
# an angle, the most null values, and the least distance between two of them.
SEARCH_RESOLUTION = 1e-10
MOST_SEARCHES = 400
FINEST_SEARCH = 1e-5


def least_maximum(objective: Objective, starts: FloatArray, groups: IntArray) -> FloatArray:
    """Minimize the larger of two functions by sequential quadratic programming with a trust region.

    Each iteration fits a quadratic to both functions on a stencil in the tangent plane. A start stops when
    its predicted decrease or its radius is negligible, when it meets a lower start of its group, when any
    of those has a value that is not positive, or after `_MOST_STEPS` iterations.

    Parameters
    ----------
    objective : callable
        See `Objective`.
    starts : ndarray, (n, 1 + d)
        Unit vectors.
    groups : ndarray of int, (n,)
        The problem to which each start belongs, numbered from 0 without gaps.

    Returns
    -------
    ndarray, (number of groups, 1 + d)
        The best direction found in each group.
    """
    count, size = starts.shape
    at = np.arange(len(starts))
    offsets, slope_map, curvature_map = _stencil(size - 1)
    first, *geometry = objective(at, starts[:, None])
    points = starts.copy()
    values = first[..., 0].max(axis=0)
    frames = _frames(*geometry)
    # For each start, both functions on the stencil around its point, and that stencil's axes.
    stencil_values = np.zeros((2, count, len(offsets)))
    axes = frames.copy()
    weights = 1.0 * (first[0, :, 0] > first[1, :, 0])
    radius = np.full(count, _LONGEST / 2)
    has_model = np.zeros(count, bool)
    trial = starts
    length = np.zeros(count)
    for _ in range(_MOST_STEPS):
        is_done = np.zeros(groups.max() + 1, bool)
        is_done[groups[values <= 0]] = True
        is_live = np.isfinite(values[at]) & ~is_done[groups[at]]
        at = at[is_live]
        trial = trial[is_live]
        length = length[is_live]
        if not len(at):
            break
        # Move to the trial point if it is lower, and keep the stencil around it.
        around, *geometry = objective(at, unit_length(trial[:, None] + offsets @ frames[at]))
        centre = around[..., 0].max(axis=0)
        better = np.isfinite(around).all(axis=(0, 2)) & ((centre < values[at]) | ~has_model[at])
        accepted = at[better]
        points[accepted] = trial[better]
        values[accepted] = centre[better]
        stencil_values[:, accepted] = around[:, better]
        axes[accepted] = frames[accepted]
        frames[accepted] = _frames(*geometry)[better]
        has_model[accepted] = True
        radius[at] = np.where(better, np.clip(2 * length, radius[at], _LONGEST), length / 4)

        # Propose the next trial point.
        at = at[radius[at] > _SHORTEST]
        at = at[~_is_repeated(at, points, values, frames, groups)]
        model = stencil_values[:, at]
        curvatures = (model @ curvature_map).reshape(2, len(at), size - 1, size - 1)
        step, weights[at], decrease = _step(
            model[..., 0], model @ slope_map, curvatures, weights[at], radius[at]
        )
        lag = values[at] - values[argmin_by_group(values, groups)][groups[at]]
        is_live = decrease > np.maximum(_CONVERGED * (1 + np.abs(values[at])), _CATCHING_UP * lag)
        at = at[is_live]
        step = step[is_live]
        trial = unit_length(points[at] + apply(transpose(axes[at]), step))
        length = np.sqrt(squared_norm(step))
    return points[argmin_by_group(values, groups)]


def _is_repeated(
    at: IntArray, points: FloatArray, values: FloatArray, frames: FloatArray, groups: IntArray
) -> BoolArray:
    """Mark the starts `at` that have come beside a lower point of their group."""
    order = np.lexsort((values, groups))
    place = np.argsort(order)[at]
    first = np.searchsorted(groups[order], groups[at])
    others = first[:, None] + np.arange((place - first).max(initial=0))
    is_lower = others < place[:, None]
    others = points[order[others * is_lower]]
    # The frames are orthogonal, so these are the others' coordinates in them.
    offsets = others @ transpose(frames[at] / squared_norm(frames[at])[..., None])
    return np.any(is_lower & (squared_norm(offsets) < _SAME_POINT**2), axis=1)


def _step(
    values: FloatArray,
    slopes: FloatArray,
    curvatures: FloatArray,
    weight: FloatArray,
    radius: FloatArray,
) -> tuple[FloatArray, FloatArray, FloatArray]:
    """Return the step (n, d), the first function's weight in the Lagrangian, and the predicted decrease.

    The functions have `values` (2, n), `slopes` (2, n, d) and `curvatures` (2, n, d, d). The step is
    Newton's for a weighted mean of the two. The weight makes them equal after the step, unless one stays
    the larger. A second pass allows for the difference of their curvatures along the step.
    """
    gap = values[0] - values[1]
    difference = slopes[0] - slopes[1]
    curvature_gap = curvatures[0] - curvatures[1]
    second_order = np.zeros(len(gap))
    for _ in range(2):
        spectrum, vectors = eigh(curvatures[1] + weight[:, None, None] * curvature_gap)
        second = apply(transpose(vectors), slopes[1])
        change = apply(transpose(vectors), difference)
        steepness = np.sqrt(squared_norm(second + weight[:, None] * change))
        # Make each curvature positive, and large enough that the step stays within the radius.
        floor = np.maximum(steepness / radius, _LEAST_CURVATURE)
        inverse = 1 / np.maximum(np.abs(spectrum), floor[:, None])
        gap_after = gap + second_order - np.sum(change * second * inverse, axis=-1)
        weight = np.clip(gap_after / (np.sum(change**2 * inverse, axis=-1) + TINY**0.5), 0, 1)
        gradient = second + weight[:, None] * change
        step = -apply(vectors, gradient * inverse)
        step *= np.minimum(radius / (np.sqrt(squared_norm(step)) + TINY**0.5), 1)[:, None]
        second_order = quadratic_form(curvature_gap, step) / 2
    decrease = np.sum(gradient**2 * inverse, axis=-1) / 2 + np.maximum(gap, 0) - weight * gap
    return step, weight, decrease


def _frames(tangents: FloatArray, metric: FloatArray) -> FloatArray:
    """Return tangents of unit length in the `metric`, and no longer than a radian."""
    spectrum, vectors = eigh(metric)
    return transpose(vectors) @ tangents / np.sqrt(np.maximum(spectrum, 1))[..., None]


@cache
def _stencil(d: int) -> tuple[FloatArray, FloatArray, FloatArray]:
    """Return offsets that determine a quadratic, and the maps from its values to its derivatives."""
    axes = np.eye(d)
    first, second = np.triu_indices(d, 1)
    offsets = np.vstack([np.zeros(d), axes, -axes, axes[first] + axes[second]])
    squares = (offsets[:, :, None] * offsets[:, None]).reshape(len(offsets), -1) / 2
    fit = np.linalg.pinv(np.column_stack([np.ones(len(offsets)), offsets, squares])).T
    return _STEP * offsets, fit[:, 1 : 1 + d] / _STEP, fit[:, 1 + d :] / _STEP**2
