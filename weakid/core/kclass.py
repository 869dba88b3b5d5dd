"""The k-class estimators, from P = Y'P_Z Y and M = Y'M_Z Y with the outcome first in Y."""

from __future__ import annotations

import numpy as np
from scipy import linalg

from weakid.core.covariance import Covariance
from weakid.core.estimate import Estimate
from weakid.core.linalg import apply, eigh, gram, inverse, inverse_cholesky, rotation_to, transpose
from weakid.core.linear import Projection, Rows
from weakid.core.types import FloatArray


def least_explained(explained: FloatArray, residual: FloatArray) -> tuple[FloatArray, FloatArray]:
    """Return the least b'Pb / b'Mb, which is LIML's κ - 1, and the direction b that attains it."""
    # P + M stays regular where the instruments fit a variable exactly and M does not.
    root = inverse_cholesky(explained + residual)
    shares, directions = eigh(root @ explained @ transpose(root))
    share = np.clip(shares[..., 0], 0, 1)
    with np.errstate(divide="ignore"):
        return share / (1 - share), apply(transpose(root), directions[..., 0])


def kclass_direction(
    explained: FloatArray, residual: FloatArray, excess: FloatArray | float
) -> FloatArray:
    """Return (1, -β) for the estimator with κ = 1 + excess."""
    normal = explained - np.asarray(excess)[..., None, None] * residual
    beta = apply(inverse(normal[..., 1:, 1:]), normal[..., 1:, 0])
    return np.concatenate([np.ones_like(beta[..., :1]), -beta], axis=-1)


def kclass_estimate(
    projection: Projection, rows: Rows, covariance: Covariance, excess: float, score_excess: float
) -> tuple[Estimate, float]:
    """Fit κ = 1 + excess, and also return the sum of squared residuals.

    A robust covariance takes its scores from (I - (1 + score_excess)M)X.
    """
    explained, residual = gram(projection.sums), projection.residual_gram
    direction = kclass_direction(explained, residual, excess) * projection.loadings[0, 0]
    bread = np.linalg.inv((explained - excess * residual)[1:, 1:])
    n_params = projection.n_controls + projection.n_endogenous
    if covariance.is_robust:
        fitted = projection.sums[1:] @ rows.instruments
        if score_excess:
            fitted -= score_excess * (rows.outcomes[1:] - fitted)
        leverage = None
        if covariance.needs_leverage:
            hat = np.linalg.solve(gram(fitted), fitted)
            leverage = rows.control_leverage + np.einsum("in,in->n", fitted, hat)
        influence = np.concatenate([rows.controls, bread @ fitted])
        residuals = direction[None] @ rows.outcomes
        variance = covariance.of_products(residuals, influence, n_params, leverage=leverage)[
            0, :, 0
        ]
    else:
        sigma2 = (
            direction @ direction / projection.nobs * covariance.factor(projection.nobs, n_params)
        )
        variance = sigma2 * linalg.block_diag(np.eye(len(rows.controls)), bread)
    basis = regressor_basis(projection)
    slopes = projection.loadings[1:, 0] - direction[1:]
    params = basis @ np.concatenate([projection.control_sums[:, 0], slopes])
    return Estimate(params, basis, variance), float(direction @ direction)


def regressor_basis(projection: Projection) -> FloatArray:
    """Return A such that [W X]A is the orthonormal controls followed by Y's basis of X."""
    c, m = len(projection.control_map), projection.n_endogenous
    basis = np.zeros((c + m, c + m))
    basis[:c, :c] = projection.control_map
    basis[c:, c:] = linalg.lapack.dtrtri(projection.loadings[1:, 1:])[0]
    basis[:c, c:] = -projection.control_map @ projection.control_sums[:, 1:] @ basis[c:, c:]
    return basis


def slope_restrictions(projection: Projection) -> FloatArray:
    """Return R such that R·params = 0 says that the fitted values are constant, or zero."""
    matrix = np.linalg.inv(regressor_basis(projection))
    if projection.constant is None:
        return matrix
    return (
        rotation_to(np.append(projection.constant, np.zeros(projection.n_endogenous)))[1:] @ matrix
    )
