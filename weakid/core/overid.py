"""Tests of overidentification and of rank. Equations are Davidson and MacKinnon's (2015)."""

from __future__ import annotations

import numpy as np

from weakid.core.kclass import kclass_direction, least_explained
from weakid.core.linalg import apply, gram, quadratic_form, squared_norm, transpose, whitener
from weakid.core.types import FloatArray, IntArray

HOMOSKEDASTIC_TESTS = ("sargan", "basmann", "lr", "lr-linear", "fuller-lr")


def homoskedastic_statistic(
    method: str, explained: FloatArray, residual: FloatArray, nobs: int, df: int
) -> FloatArray:
    """Return one of `HOMOSKEDASTIC_TESTS` or "sargan-liml" from P and M, where df is n - l.

    Each is a function of 1/ζ - 1 = u'Pu / u'Mu at the residuals u of some k-class estimator.
    """
    if method in ("sargan", "basmann"):
        ratio = _residual_ratio(explained, residual, 0.0)
        return nobs * ratio / (1 + ratio) if method == "sargan" else df * ratio  # 9 and 10
    ratio = least_explained(explained, residual)[0]
    if method == "sargan-liml":
        return nobs * ratio / (1 + ratio)
    if method == "fuller-lr":
        # The paper's plus sign under 40 is a misprint: Fuller's κ is below LIML's.
        ratio = _residual_ratio(explained, residual, ratio - 1 / df)
    return df * ratio if method == "lr-linear" else nobs * np.log1p(ratio)  # 12 and 11


def _residual_ratio(
    explained: FloatArray, residual: FloatArray, excess: FloatArray | float
) -> FloatArray:
    direction = kclass_direction(explained, residual, excess)
    return quadratic_form(explained, direction) / quadratic_form(residual, direction)


def moment_variance(variance: FloatArray, direction: FloatArray) -> FloatArray:
    """Return the covariance of Z'Yb from that of Y'Z."""
    return np.einsum("...a,...aibj,...b->...ij", direction, variance, direction)


def score_statistic(
    moments: FloatArray, variance: FloatArray, jacobian: FloatArray
) -> tuple[FloatArray, IntArray]:
    """Test the moments' part outside the span of `jacobian` (..., p, k); also return its rank.

    This is the minimum over the parameters of the GMM criterion weighted by `variance`.
    """
    complete = np.linalg.qr(transpose(jacobian), mode="complete")[0]
    spare = transpose(complete[..., jacobian.shape[-2] :])
    floor = 1e-12 * np.einsum("...ii->...", variance)
    root, kept, _ = whitener(spare @ variance @ transpose(spare), floor)
    return squared_norm(apply(root @ spare, moments)), kept.sum(axis=-1)


def hansen_j(sums: FloatArray, variance: FloatArray) -> tuple[FloatArray, IntArray]:
    """Return the J of two-step GMM that starts from 2SLS, and its degrees of freedom."""
    direction = kclass_direction(gram(sums), np.zeros((1, 1)), 0.0)
    moments = apply(transpose(sums), direction)
    return score_statistic(moments, moment_variance(variance, direction), sums[..., 1:, :])


def kleibergen_paap(
    sums: FloatArray, residual: FloatArray, variance: FloatArray
) -> tuple[FloatArray, IntArray]:
    """Test that `sums` (..., r, k) has rank r - 1 only; also return the degrees of freedom.

    Kleibergen and Paap's (2006) statistic is the score test at the LIML direction, with LIML's
    fitted first stage as the Jacobian (Windmeijer 2021).
    """
    explained = gram(sums)
    direction = least_explained(explained, residual)[1]
    # The fitted first stage spans the variables that are uncorrelated with LIML's residual.
    covariances = apply(explained + residual, direction)[..., None]
    others = transpose(np.linalg.qr(covariances, mode="complete")[0][..., 1:])
    moments = apply(transpose(sums), direction)
    return score_statistic(moments, moment_variance(variance, direction), others @ sums)
