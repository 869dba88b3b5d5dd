"""Rank decisions and limits at infinity that do not depend on the scale of any moment.

In a fully interacted model each moment holds only some of the regressors. As one coefficient grows,
so do its moments, until the others' variance is rounding error beside theirs and they would be
dropped. The statistics have a limit all the same. They are computed as far as a *horizon*, where
they still have six digits, and interpolated across infinity between its two sides.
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
# A direction with the share s of the variance puts a rounding error of 1e-16/s^1.5 into D.
_HORIZON_SHARE = 1e-7
# Distances from least squares, in standard deviations of the residual over those of the regressor:
# where the share is measured, and from where a value counts as far out.
_DISTANCES = 10.0 ** np.arange(-7, 9)
_FAR = 100


def balancing(sums: FloatArray, variance: FloatArray) -> FloatArray | None:
    """Return a change of the moments that brings their variances near each other, if they are not.

    No statistic depends on it. The usual variance is that at the least-squares and the two-stage
    estimates, since either alone may happen to be a value at which some moment has none.
    """
    estimates = np.array([np.eye(len(sums))[0], two_stage_direction(sums)])
    both = moment_variance(variance, estimates)
    values, vectors = np.linalg.eigh(
        np.sum(both / (np.einsum("nii->n", both)[:, None, None] + TINY), axis=0)
    )
    shares = values / (values[-1] + TINY)
    is_small = (shares > RANK_TOLERANCE) & (shares < _BALANCED_SHARE)
    if not is_small.any():
        return None
    return (
        vectors * np.sqrt(_BALANCED_SHARE / np.where(is_small, shares, _BALANCED_SHARE)) @ vectors.T
    )


def change_moments(
    change: FloatArray | None, sums: FloatArray, variance: FloatArray
) -> tuple[FloatArray, FloatArray]:
    """Return Y'Z and its covariance for the combinations `change` of the instruments."""
    if change is None:
        return sums, variance
    blocks = change @ np.swapaxes(variance, -3, -2) @ change.T
    return sums @ change.T, np.swapaxes(blocks, -3, -2)


def horizons(spaces: NullSpaces, sums: FloatArray, variance: FloatArray) -> FloatArray:
    """Return how far from the centre each tested combination's tests run out of digits, if they do."""
    p = spaces.n_tested
    found = []
    for step in np.linalg.inv(spaces.scale).T:
        size = np.linalg.norm(step)
        line = step / size @ spaces.axes[1 : 1 + p]
        basis = np.vstack([spaces.axes[0], line, spaces.axes[1 + p :]])
        found.append(_horizon(*change_basis(basis, sums, variance)) / size)
    return np.array(found)


def within_horizons(values: FloatArray, spaces: NullSpaces, reach: FloatArray) -> FloatArray:
    """Move the `values` (N, p) of several combinations in to their horizons.

    That leaves the limit unchanged, unless one without a horizon is far out too and may offset them.
    """
    offsets = values - spaces.centre
    is_far = np.abs(offsets) * np.linalg.norm(np.linalg.inv(spaces.scale), axis=0) > _FAR
    moves = (np.abs(offsets) > reach) & ~(is_far & np.isinf(reach)).any(axis=1, keepdims=True)
    return np.where(moves, spaces.centre + np.clip(offsets, -reach, reach), values)


def _horizon(sums: FloatArray, variance: FloatArray) -> float:
    """Y's variables are the outcome, the tested regressor and the free ones."""
    (r, k) = sums.shape
    among_regressors = variance[1:, :, 1:].reshape(2 * [sums[1:].size])
    rank = _rank(np.einsum("aiaj->ij", variance))
    if rank < 2 or _rank(among_regressors, _HORIZON_SHARE / 10) >= (r - 1) * rank:
        return np.inf  # no moment loses its variance at infinity
    planes = np.repeat(np.eye(r)[None, 1:], len(_DISTANCES), axis=0)
    planes[:, 0, :2] = angle_direction(np.arctan(_DISTANCES))
    best = apply(transpose(planes), least_ar(*change_basis(planes, sums, variance)))
    spectra = np.maximum(np.linalg.eigvalsh(moment_variance(variance, best)), TINY)
    shares = spectra[:, k - rank] / spectra.sum(axis=1)
    # One low share could be a finite value at which the variance is singular; two in a row are not.
    is_low = shares < _HORIZON_SHARE
    found = np.flatnonzero(~is_low[:-2] & is_low[1:-1] & is_low[2:])
    if not len(found):
        return np.inf
    # The share falls with the square of the distance.
    before, after = _DISTANCES[found[0] + np.arange(2)]
    return float(max(after * np.sqrt(shares[found[0] + 1] / _HORIZON_SHARE), before))


def _rank(variance: FloatArray, tolerance: float = RANK_TOLERANCE) -> int:
    values = np.linalg.eigvalsh(variance)
    return int((values > tolerance * values.sum()).sum())
