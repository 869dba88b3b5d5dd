"""The global minimum of a linear model's AR statistic over all directions of a subspace.

A direction b combines r variables into one residual. AR depends on b only up to scale, so the search is
on the unit sphere, where infinite coefficients are ordinary points. Throughout, `sums` (N, r, k) holds
the variables' products with k instruments in N problems, and `variance` is (N, r, k, r, k).
"""

from __future__ import annotations

from functools import cache

import numpy as np
from scipy import special
from scipy.stats import qmc

from weakid.core.data.projection import angle_direction, change_basis
from weakid.core.linalg import (
    DEPENDENT,
    ROUNDING,
    TINY,
    apply,
    gram,
    rotation_to,
    squared_norm,
    transpose,
    unit_length,
    whitener,
)
from weakid.core.projective.circle import ar_boundary
from weakid.core.projective.multistart import best_starts
from weakid.core.statistics.ar_k_qlr import anderson_rubin
from weakid.core.statistics.sum_variance import SumVariance
from weakid.core.types import FloatArray

# AR's own rounding error as a share of it, within which a step counts as no worse.
_NO_WORSE = 1e-13
# A minimum is certified if nothing lies lower by this share and this amount, the roots' precision.
_CERTIFIED_SHARE = 1e-7
_CERTIFIED_AMOUNT = 1e-9
# Newton's method starts from this many of the fixed directions, those with the least AR.
_N_POLISHED = 4


def least_ar(sums: FloatArray, variance: FloatArray) -> FloatArray:
    """Return the unit directions b (N, r) that minimize AR, for `sums` (N, r, k) and their variance.

    On a circle (r = 2) the minimum is certified: AR is evaluated between all the points where it
    equals the value found. For r > 2 it is the best of several local minima.
    """
    if sums.shape[-2] == 1:
        return np.ones((len(sums), 1))
    directions = local_ar_minima(sums, variance)[:, 0]
    return _certified(directions, sums, variance) if sums.shape[-2] == 2 else directions


def local_ar_minima(sums: FloatArray, variance: FloatArray) -> FloatArray:
    """Return several local minima (N, s, r) for each problem, the lowest first. Some may coincide.

    The starts are the minimum under a homoskedastic variance, 2SLS, and the best directions of `sphere`.
    """
    # In these coordinates the variance is as even over the sphere as a linear map can make it.
    traces = np.einsum("...aibi->...ab", variance)
    floor = DEPENDENT * np.einsum("...aa->...", traces)[..., None, None] + TINY**0.5
    even = whitener(traces + floor * np.eye(traces.shape[-1]))[0]
    two_stage = np.linalg.solve(transpose(even), two_stage_direction(sums)[..., None])
    two_stage = unit_length(transpose(two_stage))
    sums, variance = change_basis(even, sums, variance)
    arranged = SumVariance.of(variance)
    stationary = transpose(np.linalg.eigh(gram(sums))[1])
    fixed = np.repeat(sphere(even.shape[-1])[None], len(even), axis=0)
    estimates = np.concatenate([stationary[:, :1], two_stage], axis=1)
    starts = best_starts(estimates, fixed, _ar(fixed, sums, arranged), _N_POLISHED)[1]
    starts = starts.reshape(len(even), 2 + _N_POLISHED, even.shape[-1])
    directions, values = _polish(starts, sums, arranged)
    directions = np.take_along_axis(directions, np.argsort(values)[..., None], axis=1) @ even
    return unit_length(directions)


def two_stage_direction(sums: FloatArray) -> FloatArray:
    """Return the unit direction of two-stage least squares, with the first variable as the outcome.

    It fits each block of an interacted model on its own, so it is a good start even where
    AR is small only in a narrow region.
    """
    slopes = apply(np.linalg.pinv(transpose(sums[..., 1:, :]), DEPENDENT), sums[..., 0, :])
    return unit_length(np.concatenate([np.ones((*slopes.shape[:-1], 1)), -slopes], axis=-1))


def _ar(directions: FloatArray, sums: FloatArray, variance: SumVariance) -> FloatArray:
    value, rank = anderson_rubin(directions @ sums, variance.of_moments(directions))
    # Where the variance loses rank, the statistic drops only by ignoring some moments.
    return np.where(rank < rank.max(axis=-1, keepdims=True), np.inf, value)


def _polish(
    directions: FloatArray, sums: FloatArray, variance: SumVariance
) -> tuple[FloatArray, FloatArray]:
    """Return the local minima (N, s, r) reached from `directions`, and AR there (N, s).

    This is Newton's method on the sphere with a trust region, and the Hessian's eigenvalues made positive.
    A problem stops when every start's Newton decrement or radius is at rounding level, or after 60 steps.
    AR's exact Hessian makes it several times faster here than `batched_sqp`.
    """
    found = directions.copy()
    least = _ar(directions, sums, variance)
    values = least
    radius = np.full(directions.shape[:-1], 0.5)
    at = np.arange(len(sums))
    for _ in range(60):
        gradient, hessian = _ar_slopes(directions, sums, variance)
        curvature, axes = np.linalg.eigh(hessian)
        slope = apply(transpose(axes), gradient)
        step = -apply(axes, slope / (np.abs(curvature) + TINY ** (1 / 3)))
        decrement = -np.sum(gradient * step, axis=-1)
        length = np.sqrt(squared_norm(step))
        step *= np.minimum(radius / (length + TINY), 1)[..., None]
        rotation = rotation_to(directions)
        trial = unit_length(rotation[..., 0, :] + apply(transpose(rotation[..., 1:, :]), step))
        trial_values = _ar(trial, sums, variance)
        better = trial_values <= values + _NO_WORSE * (1 + values)
        directions = np.where(better[..., None], trial, directions)
        values = np.where(better, trial_values, values)
        radius = np.where(better, np.minimum(2 * radius, 1), np.minimum(radius, length) / 4)
        found[at] = directions
        least[at] = values
        is_settled = (decrement < ROUNDING * (1 + values)) | (radius < ROUNDING)
        live = np.flatnonzero(~is_settled.all(axis=1))
        if not len(live):
            break
        at, directions, values, radius, sums = (
            x[live] for x in (at, directions, values, radius, sums)
        )
        variance = variance.take(live)
    return found, least


def _ar_slopes(
    directions: FloatArray, sums: FloatArray, variance: SumVariance
) -> tuple[FloatArray, FloatArray]:
    """Return half the gradient and half the Hessian in the plane tangent to each direction."""
    root = whitener(variance.of_moments(directions))[0]
    tangents = rotation_to(directions)[..., 1:, :]
    # The weights are Ω⁻¹g, and `jacobian` is Kleibergen's D. The other terms come from Ω's derivatives.
    weights = apply(transpose(root), apply(root, directions @ sums))
    jacobian = tangents @ (sums[:, None] - variance.with_moment(directions, weights))
    count, n_starts, d, r = tangents.shape
    along = variance.with_moment(tangents.reshape(count, -1, r), np.repeat(weights, d, axis=1))
    along = along.reshape(count, n_starts, d, r, -1)
    transposed_term = apply(transpose(along), directions[:, :, None])
    variance_term = apply(along, weights[:, :, None]) @ transpose(tangents)
    hessian = gram((jacobian - transposed_term) @ transpose(root)) - variance_term
    return apply(jacobian, weights), hessian


def _certified(directions: FloatArray, sums: FloatArray, variance: FloatArray) -> FloatArray:
    """Return the global minima on the circle, given local ones.

    `ar_boundary` gives angles between all the points where AR is just below the present minimum. If AR is
    lower at any of them, Newton's method starts again there.
    """
    at = np.arange(len(sums))
    arranged = SumVariance.of(variance)
    for _ in range(20):
        found = _ar(directions[at, None], sums[at], arranged.take(at))[:, 0]
        levels = found * (1 - _CERTIFIED_SHARE) - _CERTIFIED_AMOUNT
        between = np.repeat(directions[at, None], 2 * sums.shape[-1], axis=1)
        for row in np.flatnonzero(levels > 0):
            angles = ar_boundary(sums[at[row]], variance[at[row]], levels[row])
            between[row, : len(angles)] = angle_direction(angles)
        is_open = (between != directions[at, None]).any(axis=(1, 2))
        at = at[is_open]
        between = between[is_open]
        levels = levels[is_open]
        values = _ar(between, sums[at], arranged.take(at))
        is_lower = values.min(axis=1, initial=np.inf) < levels
        if not is_lower.any():
            break
        starts = between[is_lower, values[is_lower].argmin(axis=1)]
        at = at[is_lower]
        directions[at] = _polish(starts[:, None], sums[at], arranged.take(at))[0][:, 0]
    return directions


@cache
def sphere(r: int) -> FloatArray:
    """Return fixed unit vectors spread evenly in r dimensions. For r > 2, so is any leading part."""
    if r == 2:
        return angle_direction(np.arange(16) * np.pi / 16)
    size = min(4 ** (r + 1), 1024)
    return unit_length(special.ndtri(qmc.Halton(r, scramble=False).random(size + 1)[1:]))
