"""The k-class estimators, for one sample or a stack, from P = Y'P_Z Y and M = Y'M_Z Y.

The outcome is Y's first variable, and an estimate is a direction (1, -β) in Y.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from weakid.core.linalg import (
    LEAST_SHARE,
    apply,
    eigh,
    gram,
    inverse,
    inverse_cholesky,
    is_definite,
    quadratic_form,
    transpose,
)
from weakid.core.types import BoolArray, FloatArray

# The covariance (B, k, k) of Z'Yb, without small-sample factors, for directions b (B, 1 + m).
VarianceOf = Callable[[FloatArray], FloatArray]


@dataclass(frozen=True, eq=False)
class BatchEstimates:
    """B estimates of the coefficients of Y's first variable on the others.

    Attributes
    ----------
    direction : ndarray, (B, 1 + m)
        (1, -β).
    bread : ndarray, (B, m, m)
        The inverse of X'(I - κM)X, or of the weighted cross products of GMM.
    explained, ssr : ndarray, (B,)
        The residuals' sums of squares on the instruments, and in all.
    valid : ndarray, (B,)
        False where there is no estimate, and the other entries mean nothing.
    """

    direction: FloatArray
    bread: FloatArray
    explained: FloatArray
    ssr: FloatArray
    valid: BoolArray

    @property
    def params(self) -> FloatArray:
        return -self.direction[..., 1:]


def _explained_shares(explained: FloatArray, residual: FloatArray) -> tuple[FloatArray, FloatArray]:
    """Return the generalized eigenvalues b'Pb / b'(P + M)b in ascending order, and the smallest one's b."""
    # P + M stays regular where the instruments fit a variable exactly and M does not.
    root = inverse_cholesky(explained + residual)
    shares, directions = eigh(root @ explained @ transpose(root))
    return shares, apply(transpose(root), directions[..., 0])


def least_explained(explained: FloatArray, residual: FloatArray) -> tuple[FloatArray, FloatArray]:
    """Return the least b'Pb / b'Mb, which is LIML's κ - 1, and the direction b that attains it."""
    shares, direction = _explained_shares(explained, residual)
    share = np.clip(shares[..., 0], 0, 1)
    with np.errstate(divide="ignore"):
        return share / (1 - share), direction


def explained_ratios(explained: FloatArray, residual: FloatArray) -> FloatArray:
    """Return all the generalized eigenvalues b'Pb / b'Mb, in ascending order."""
    shares = _explained_shares(explained, residual)[0]
    return np.maximum(shares, 0) / np.maximum(1 - shares, LEAST_SHARE)


def fit_kclass(
    sums: FloatArray,
    residual: FloatArray,
    excess: FloatArray | float = 0.0,
    floor: FloatArray | float = 0.0,
) -> BatchEstimates:
    """Return the k-class estimates of B samples.

    Parameters
    ----------
    sums : ndarray, (B, 1 + m, k)
        Y'Z, for orthonormal instruments.
    residual : ndarray, (B, 1 + m, 1 + m)
        M.
    excess : float or ndarray, (B,)
        κ - 1, which is 0 for 2SLS.
    floor : float or ndarray, (B,)
        An estimate is not valid if a diagonal entry of X'(I - κM)X is no larger than this.
    """
    explained = gram(sums)
    normal = explained
    if np.any(excess):
        normal = explained - np.asarray(excess)[..., None, None] * residual
    valid = is_definite(normal[:, 1:, 1:], floor)
    if not valid.all():
        normal = np.where(valid[:, None, None], normal, np.eye(sums.shape[-2]))
    bread = inverse(normal[:, 1:, 1:])
    direction = np.ones_like(normal[:, 0])  # in the stack's order in memory
    direction[:, 1:] = -apply(bread, normal[:, 1:, 0])
    fit = quadratic_form(explained, direction)
    return BatchEstimates(direction, bread, fit, fit + quadratic_form(residual, direction), valid)


def kclass_variance(
    bread: FloatArray, error_variance: FloatArray, score_variance: FloatArray | None
) -> FloatArray:
    """Return the sandwich around `score_variance`, or without it the homoskedastic covariance."""
    if score_variance is None:
        return bread * error_variance[..., None, None]
    return bread @ score_variance @ bread


def wald_statistic(difference: FloatArray, variance: FloatArray) -> FloatArray:
    """Return d'V⁻¹d, or NaN where V is not positive definite."""
    valid = is_definite(variance)
    safe = np.where(valid[..., None, None], variance, np.eye(variance.shape[-1]))
    return np.where(valid, quadratic_form(inverse(safe), difference), np.nan)
