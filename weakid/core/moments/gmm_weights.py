"""Weight matrices and criteria of moment models. Criteria are on the chi-square scale: sums, not means."""

from __future__ import annotations

import numpy as np

from weakid.core.linalg import ROUNDING, TINY, gram, row_space, squared_norm, whitener
from weakid.core.moments.conditions import LinearConditions, MomentConditions
from weakid.core.solvers.optimize import Criterion, Slopes
from weakid.core.types import FloatArray

# A moment of unit length whose variance is below this is constant up to rounding.
_NO_VARIANCE = 1e-20
# Numerical derivatives have about ten digits, so a Jacobian's singular value is zero below the
# first share; an exact restriction is followed only above the second.
_SINGULAR_JACOBIAN = 1e-9
RESTRICTS = 1e-7
# A row with more leverage than this in the moments is nearly all of some combination of them, and
# then that combination's t statistic is about one whatever the data say.
_DOMINANT_LEVERAGE = 0.9
# Products of three values below this do not overflow.
LARGEST_USABLE = 1e100


def precision_root(variance: FloatArray, moments: FloatArray) -> tuple[FloatArray, int]:
    """Return A with A'A a generalized inverse of `variance`, and its rank, in any units."""
    size = np.sqrt(squared_norm(moments))
    unit = np.where(size > 0, size, 1)
    root, kept, _ = whitener(variance / unit / unit[:, None], _NO_VARIANCE)
    return root / unit, int(kept.sum())


def efficient_root(
    variance: FloatArray, moments: FloatArray, jacobian: FloatArray
) -> tuple[FloatArray, int]:
    """Return the root of the efficient weight matrix, and its rank.

    A combination of the moments without variance that depends on the parameters is an exact
    restriction. Adding the Jacobian's span to the variance keeps it (Rao 1971).
    """
    root, rank = precision_root(variance, moments)
    if rank == len(variance):
        return root, rank
    size = np.sqrt(squared_norm(moments))
    unit = np.where(size > ROUNDING * size.max(), size, size.max() or 1)
    span = row_space(jacobian / unit)
    widened, kept, _ = whitener(variance / unit / unit[:, None] + span.T @ span)
    return (widened / unit, int(kept.sum())) if kept.sum() > rank else (root, rank)


def has_exact_moments(source: MomentConditions, params: FloatArray) -> bool:
    """Tell whether a combination of the moments has no variance and depends on the parameters."""
    if isinstance(source, LinearConditions) or not is_usable(moments := source.moments(params)):
        return False
    variance = gram(moments - moments.mean(axis=-1, keepdims=True))
    rank = precision_root(variance, moments)[1]
    if rank == len(moments) or is_dominated(moments):
        return False
    return efficient_root(variance, moments, source.jacobian_sum(params, moments))[1] > rank


def meeting_exact_moments(source: MomentConditions, params: FloatArray) -> FloatArray:
    """Return the nearest parameters at which the combinations of moments without variance are zero.

    It takes four Newton steps of least norm, which reach rounding error from a nearby start.
    """
    for _ in range(4):
        moments = source.moments(params)
        centred = moments - moments.mean(axis=-1, keepdims=True)
        spread = np.sqrt(squared_norm(centred))
        size = np.sqrt(squared_norm(moments))
        varies = spread > ROUNDING * size
        unit = np.where(varies, spread, 1)
        null_space = whitener(gram(centred * (varies / unit)[:, None]))[2]
        if null_space is None:
            break
        slopes = source.jacobian_sum(params, moments) / unit
        scale = np.sqrt(squared_norm(slopes)) + TINY
        inverse = np.linalg.pinv(null_space @ slopes.T / scale, rcond=RESTRICTS)
        moved = np.clip(
            params - inverse @ null_space @ (moments.sum(axis=-1) / unit) / scale, *source.bounds
        )
        params = moved if is_usable(source.moments(moved)) else params
    return params


def fixed_criterion(source: MomentConditions, root: FloatArray) -> Criterion:
    """Return ‖root·g(θ)‖²."""

    def criterion(params: FloatArray) -> tuple[float, Slopes | None]:
        moments = source.moments(params)
        if not is_usable(moments):
            return np.inf, None
        scaled = root @ moments.sum(axis=-1)

        def slopes() -> tuple[FloatArray, FloatArray]:
            jacobian = source.jacobian_sum(params, moments) @ root.T
            return 2 * jacobian @ scaled, 2 * gram(jacobian)

        return float(scaled @ scaled), slopes

    return criterion


def cue_row_weights(neighbour_sums: FloatArray, centered: bool) -> FloatArray:
    """Return the weights (..., n) on the Jacobian's rows whose sum is Kleibergen's D.

    The gradient of g'Ω⁻¹g is 2D'Ω⁻¹g. The argument is `Covariance.neighbour_sums` of the rows'
    g'Ω⁻¹g_i, and `centered` says whether Ω and those rows are about the mean.
    """
    weights = 1 - neighbour_sums
    return weights + neighbour_sums.mean(axis=-1, keepdims=True) if centered else weights


def is_dominated(moments: FloatArray) -> bool:
    """Tell whether one row is nearly all of some combination of the moments.

    Far out in a nonlinear model one row usually is. Criteria that divide by the variance are then
    small whatever the data say, so such a minimum is no estimate.
    """
    whitened = precision_root(gram(moments), moments)[0] @ moments
    return bool(np.einsum("in,in->n", whitened, whitened).max() > _DOMINANT_LEVERAGE)


def is_usable(values: FloatArray) -> bool:
    """Tell whether `values` are finite, and small enough for their products to be."""
    return bool(np.abs(values).max() < LARGEST_USABLE)


def influence_map(jacobian: FloatArray, root: FloatArray) -> FloatArray:
    """Return (G'WG)⁻¹G'W, or NaN if G is singular or not finite."""
    weighted = jacobian @ root.T
    unit = np.sqrt(squared_norm(weighted))
    if len(jacobian) <= len(root) and np.isfinite(unit).all() and unit.all():
        left, values, right = np.linalg.svd(weighted / unit[:, None], full_matrices=False)
        if values[-1] > _SINGULAR_JACOBIAN:
            return (left / values / unit[:, None]) @ right @ root
    return np.full(jacobian.shape, np.nan)
