"""Tests of overidentification (Davidson and MacKinnon 2015) and of rank."""

from __future__ import annotations

import numpy as np

from weakid.core.linalg import (
    RANK_TOLERANCE,
    apply,
    gram,
    orthogonal_complement,
    quadratic_form,
    transpose,
)
from weakid.core.statistics.ar_k_qlr import anderson_rubin
from weakid.core.statistics.closed_form import VarianceOf, fit_kclass, least_explained
from weakid.core.types import FloatArray, IntArray

HOMOSKEDASTIC_TESTS = ("sargan", "basmann", "lr", "lr-linear", "fuller-lr")


def sargan(explained: FloatArray, ssr: FloatArray, nobs: IntArray | int) -> FloatArray:
    """Return n times the share of the residuals' sum of squares that the instruments explain."""
    return nobs * explained / ssr


def homoskedastic_statistic(
    method: str, sums: FloatArray, residual: FloatArray, nobs: int, df: int
) -> FloatArray:
    """Return one of `HOMOSKEDASTIC_TESTS`, or "sargan-liml", for B samples.

    Each is a function of u'Pu / u'Mu at the residuals u of some k-class estimator (Davidson and
    MacKinnon 2015, equations 9 to 12). `sums` and `residual` are as in `fit_kclass`, and `df` is `nobs`
    less the number of instruments and controls.
    """
    uses_2sls = method in ("sargan", "basmann")
    ratio = np.zeros(len(sums)) if uses_2sls else least_explained(gram(sums), residual)[0]
    if uses_2sls or method == "fuller-lr":
        # Fuller's κ is below LIML's. The plus sign under equation 40 of Davidson and MacKinnon
        # (2015) is a misprint.
        fit = fit_kclass(sums, residual, 0.0 if uses_2sls else ratio - 1 / df)
        ratio = np.where(fit.valid, fit.explained, np.nan) / quadratic_form(residual, fit.direction)
    if method in ("sargan", "sargan-liml"):
        return sargan(ratio, 1 + ratio, nobs)
    if method in ("basmann", "lr-linear"):
        return df * ratio
    if method in ("lr", "fuller-lr"):
        return nobs * np.log1p(ratio)
    raise ValueError(f"There is no homoskedastic statistic {method!r}.")


def moment_variance(variance: FloatArray, direction: FloatArray) -> FloatArray:
    """Return the covariance of Z'Yb from that of Y'Z."""
    return np.einsum("...a,...aibj,...b->...ij", direction, variance, direction)


def score_statistic(
    moments: FloatArray, variance: FloatArray, jacobian: FloatArray
) -> tuple[FloatArray, IntArray]:
    """Return the AR statistic of the moments' part outside the span of the Jacobian, and its rank.

    This is the minimum over the parameters of the linear GMM criterion weighted by the inverse of
    `variance`. `moments` is (..., k), `variance` (..., k, k) and `jacobian` (..., p, k).
    """
    complement = orthogonal_complement(jacobian)
    floor = RANK_TOLERANCE * np.einsum("...ii->...", variance)
    return anderson_rubin(
        apply(complement, moments), complement @ variance @ transpose(complement), floor
    )


def hansen_j(sums: FloatArray, variance_of: VarianceOf) -> tuple[FloatArray, IntArray]:
    """Return, for a stack, the J of two-step GMM that starts from 2SLS, and its degrees of freedom."""
    fit = fit_kclass(sums, np.zeros(2 * sums.shape[-2:-1]))
    moments = apply(transpose(sums), fit.direction)
    j, df = score_statistic(moments, variance_of(fit.direction), sums[:, 1:])
    return np.where(fit.valid, j, np.nan), df


def kleibergen_paap(
    sums: FloatArray, residual: FloatArray, variance: FloatArray
) -> tuple[FloatArray, IntArray]:
    """Test that `sums` (..., r, k) has rank r - 1 only; also return the degrees of freedom.

    Kleibergen and Paap's (2006) statistic is the score test at the LIML direction, with LIML's
    fitted first stage as the Jacobian (Windmeijer 2021). `residual` (..., r, r) holds the residuals'
    cross products, and `variance` (..., r, k, r, k) is the covariance of `sums`.
    """
    explained = gram(sums)
    direction = least_explained(explained, residual)[1]
    # The fitted first stage spans the variables that are uncorrelated with LIML's residual.
    others = orthogonal_complement(apply(explained + residual, direction)[..., None, :])
    moments = apply(transpose(sums), direction)
    return score_statistic(moments, moment_variance(variance, direction), others @ sums)
