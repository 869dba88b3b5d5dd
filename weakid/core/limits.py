"""Rank decisions and limits at infinity that do not depend on the scale of any moment.

In a fully interacted model each moment holds only some of the regressors. As one coefficient grows,
so do its moments, until the others' variance is rounding error beside theirs and they would be
dropped. The statistics have a limit all the same. They are computed as far as a *horizon*, where
they still have six digits, and interpolated across infinity between its two sides.
"""

from __future__ import annotations

import numpy as np

from weakid.core.linalg import RANK_TOLERANCE, TINY, apply, transpose
from weakid.core.null_spaces import NullSpaces
from weakid.core.overid import moment_variance
from weakid.core.profile import least_ar, two_stage_direction
from weakid.core.projection import change_basis
from weakid.core.types import FloatArray

# A moment whose usual variance is below this share of the largest is scaled up to it.
_BALANCED_SHARE = 1e-2
# A direction with the share s of the variance puts a rounding error of 1e-16/s^1.5 into D.
_HORIZON_SHARE = 1e-7
# The tangents of the angles at which the share is measured.
_DISTANCES = 10.0 ** np.arange(-7, 9)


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


def horizon(spaces: NullSpaces, sums: FloatArray, variance: FloatArray) -> float:
    """Return the angle beyond which one combination's tests run out of digits, or π/2 if none."""
    (r, k), among_regressors = sums.shape, variance[1:, :, 1:].reshape(2 * [sums[1:].size])
    rank = int(_rank(np.einsum("aiaj->ij", variance)))
    if rank < 2 or _rank(among_regressors, _HORIZON_SHARE / 10) >= (r - 1) * rank:
        return np.pi / 2  # no moment loses its variance at infinity
    points = np.column_stack([np.ones(len(_DISTANCES)), -_DISTANCES])
    planes = spaces.bases(points)[:, : 1 + spaces.n_free]
    best = apply(transpose(planes), least_ar(*change_basis(planes, sums, variance)))
    spectra = np.maximum(np.linalg.eigvalsh(moment_variance(variance, best)), TINY)
    shares = spectra[:, k - rank] / spectra.sum(axis=1)
    # One low share could be a finite value at which the variance is singular; two in a row are not.
    is_low = shares < _HORIZON_SHARE
    found = np.flatnonzero(~is_low[:-2] & is_low[1:-1] & is_low[2:])
    if not len(found):
        return np.pi / 2
    # The share falls with the square of the distance.
    before, after = _DISTANCES[found[0] + np.arange(2)]
    return float(np.arctan(max(after * np.sqrt(shares[found[0] + 1] / _HORIZON_SHARE), before)))


def _rank(variance: FloatArray, tolerance: float = RANK_TOLERANCE) -> int:
    values = np.linalg.eigvalsh(variance)
    return int((values > tolerance * values.sum()).sum())
