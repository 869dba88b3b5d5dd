"""Rank decisions and limits at infinity that do not depend on the scale of any moment.

In a fully interacted model each moment holds only some of the regressors. As one coefficient grows,
so do its moments, until the others' variance is rounding error beside theirs and they would be
dropped. The statistics have a limit all the same. They are computed up to the largest stable value,
where they still have six digits. Beyond it they are interpolated in 1/value, between the largest
stable values on the two sides.
"""

from __future__ import annotations

import numpy as np

from weakid.core.data.projection import angle_direction, change_basis
from weakid.core.linalg import RANK_TOLERANCE, TINY, apply, transpose
from weakid.core.projective.null_spaces import NullSpaces
from weakid.core.projective.profile import least_ar, two_stage_direction
from weakid.core.statistics.overid import moment_variance
from weakid.core.types import FloatArray

# A moment whose usual variance is below this share of the largest is scaled up to it.
_BALANCED_SHARE = 1e-2
# A value is stable while every combination of the moments has this share of their variance.
# The share s puts a rounding error of 1e-16/s^1.5 into the Jacobian D.
STABLE_SHARE = 1e-7
# Distances from least squares, in standard deviations of the residual over those of the regressor:
# where the share is measured, and from where a value counts as far out.
_DISTANCES = 10.0 ** np.arange(-7, 9)
_FAR = 100


def balancing(sums: FloatArray, variance: FloatArray) -> FloatArray | None:
    """Return a k-by-k change of the moments that evens out their variances, or None if none is needed.

    No statistic depends on it, but rank decisions do. The variances are those at the least-squares and
    the two-stage estimates together, since at either alone some moment may happen to have none.
    """
    estimates = np.array([np.eye(len(sums))[0], two_stage_direction(sums)])
    both = moment_variance(variance, estimates)
    traces = np.einsum("nii->n", both)[:, None, None]
    values, vectors = np.linalg.eigh(np.sum(both / (traces + TINY), axis=0))
    shares = values / (values[-1] + TINY)
    is_small = (shares > RANK_TOLERANCE) & (shares < _BALANCED_SHARE)
    if not is_small.any():
        return None
    factors = np.sqrt(_BALANCED_SHARE / np.where(is_small, shares, _BALANCED_SHARE))
    return vectors * factors @ vectors.T


def change_moments(
    change: FloatArray | None, sums: FloatArray, variance: FloatArray
) -> tuple[FloatArray, FloatArray]:
    """Return Y'Z and its covariance for the combinations `change` of the instruments."""
    if change is None:
        return sums, variance
    blocks = change @ np.swapaxes(variance, -3, -2) @ change.T
    return sums @ change.T, np.swapaxes(blocks, -3, -2)


def max_stable_values(spaces: NullSpaces, sums: FloatArray, variance: FloatArray) -> FloatArray:
    """Return each tested combination's largest stable distance from the centre, which may be ∞."""
    p = spaces.n_tested
    found = []
    for step in np.linalg.inv(spaces.scale).T:
        size = np.linalg.norm(step)
        line = step / size @ spaces.axes[1 : 1 + p]
        basis = np.vstack([spaces.axes[0], line, spaces.axes[1 + p :]])
        found.append(_max_stable_distance(*change_basis(basis, sums, variance)) / size)
    return np.array(found)


def clip_to_stable(values: FloatArray, spaces: NullSpaces, limits: FloatArray) -> FloatArray:
    """Clip the `values` (N, p) of several combinations to within `limits` (p,) of the centre.

    That leaves the statistics' limit unchanged. The exception is a row in which a combination without a
    limit is far out too, and may offset the others. Such a row is not clipped.
    """
    offsets = values - spaces.centre
    is_far = np.abs(offsets) * np.linalg.norm(np.linalg.inv(spaces.scale), axis=0) > _FAR
    moves = (np.abs(offsets) > limits) & ~(is_far & np.isinf(limits)).any(axis=1, keepdims=True)
    return np.where(moves, spaces.centre + np.clip(offsets, -limits, limits), values)


def _max_stable_distance(sums: FloatArray, variance: FloatArray) -> float:
    """Return the distance at which a combination of the moments falls to `STABLE_SHARE` of the variance.

    `sums` (r, k) is Y'Z, whose variables are the outcome, the tested regressor and the free ones, and
    `variance` its covariance. The free coefficients minimize AR at each of the `_DISTANCES`.
    """
    r, k = sums.shape
    among_regressors = variance[1:, :, 1:].reshape(2 * [sums[1:].size])
    rank = _rank(np.einsum("aiaj->ij", variance))
    if rank < 2 or _rank(among_regressors, STABLE_SHARE / 10) >= (r - 1) * rank:
        return np.inf  # no moment loses its variance at infinity
    planes = np.repeat(np.eye(r)[None, 1:], len(_DISTANCES), axis=0)
    planes[:, 0, :2] = angle_direction(np.arctan(_DISTANCES))
    shares = np.ones(len(planes))
    # One low share could be a finite value at which the variance is singular; two in a row are not.
    for half in (slice(0, None, 2), slice(1, None, 2)):
        best = apply(transpose(planes[half]), least_ar(*change_basis(planes[half], sums, variance)))
        spectra = np.maximum(np.linalg.eigvalsh(moment_variance(variance, best)), TINY)
        shares[half] = spectra[:, k - rank] / spectra.sum(axis=1)
        is_low = shares < STABLE_SHARE
        if not is_low.any():
            return np.inf
    found = np.flatnonzero(~is_low[:-2] & is_low[1:-1] & is_low[2:])
    if not len(found):
        return np.inf
    # The share falls with the square of the distance.
    before, after = _DISTANCES[found[0] + np.arange(2)]
    return float(max(after * np.sqrt(shares[found[0] + 1] / STABLE_SHARE), before))


def _rank(variance: FloatArray, tolerance: float = RANK_TOLERANCE) -> int:
    values = np.linalg.eigvalsh(variance)
    return int((values > tolerance * values.sum()).sum())
