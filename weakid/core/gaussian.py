"""The cross products of normal errors, drawn without their rows."""

from __future__ import annotations

import numpy as np

from weakid.core.linalg import ROUNDING, gram
from weakid.core.types import FloatArray


def wishart_root(rng: np.random.Generator, count: int, size: int, df: float) -> FloatArray:
    """Return Bartlett's triangular factors of `count` standard Wishart matrices."""
    root = np.tril(rng.standard_normal((count, size, size)), -1)
    dfs = np.maximum(df - np.arange(size), 0)
    root[:, np.arange(size), np.arange(size)] = np.sqrt(
        2 * rng.standard_gamma(dfs / 2, (count, size))
    )
    return root * (dfs > 0)


def gaussian_products(
    rng: np.random.Generator, count: int, fit: FloatArray, root: FloatArray, df: int
) -> tuple[FloatArray, FloatArray]:
    """Draw Y'Z and the residuals' cross products M, where Y = fit·Z + root·(standard normal errors).

    The instruments are rotated so that `fit` has few nonzero columns. The other instruments enter through
    a Wishart factor, whose zero columns are left out. So Y'Z can have fewer than k columns, but its cross
    products have the right distribution. With one endogenous regressor that makes the eight independent
    variables in equation 17 of Davidson and MacKinnon (2015).

    Parameters
    ----------
    rng : Generator
    count : int
        The number of draws.
    fit : ndarray, (r, k)
        The coefficients of Y on orthonormal instruments.
    root : ndarray, (r, r)
        A square root of the errors' covariance.
    df : int
        The degrees of freedom of M.

    Returns
    -------
    sums : ndarray, (count, r, at most k)
    residual : ndarray, (count, r, r)
    """
    r, k = fit.shape
    left, values, _ = np.linalg.svd(fit, full_matrices=False)
    used = int((values > ROUNDING * values[0]).sum())
    along = left[:, :used] * values[:used] + root @ rng.standard_normal((count, r, used))
    across = root @ wishart_root(rng, count, r, k - used)[..., : k - used]
    return np.concatenate([along, across], axis=-1), gram(root @ wishart_root(rng, count, r, df))


def symmetric_root(matrix: FloatArray) -> FloatArray:
    """Return the root of a variance that may be singular; it moves smoothly with the variance."""
    values, vectors = np.linalg.eigh(matrix)
    return vectors * np.sqrt(np.maximum(values, 0)) @ vectors.T
