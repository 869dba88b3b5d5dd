"""Tests beside well-identified nuisance parameters: section 9 of Andrews and Guggenberger (2019)."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from weakid.core.covariance import Covariance
from weakid.core.linalg import apply, gram, row_space, squared_norm, transpose
from weakid.core.pooling import Pooling
from weakid.core.robust import Whitened
from weakid.core.types import FloatArray

# Far from the null Ω̃ can be indefinite. It is kept above this share of Ω̂, to which it converges
# under the null, so the tests' level is as in the paper.
_LEAST_VARIANCE = 0.1


def without_nuisance(whitened: Whitened, n_tested: int, rows: FloatArray | None) -> Whitened:
    """Apply 9.7 to 9.11, where the Jacobian's columns after the first `n_tested` are nuisance.

    `rows` (..., k, n) are the moments of independent observations, which Ω̃ needs. Without them,
    as under serial correlation, Ω̂ takes its place.
    """
    moments, jacobian = whitened.moments, whitened.jacobian
    if rows is not None:
        root = _orthogonalized_root(whitened.root @ rows, moments)
        moments, jacobian = apply(root, moments), jacobian @ transpose(root)
    nuisance = row_space(jacobian[..., n_tested:, :])
    annihilator = np.eye(moments.shape[-1]) - gram(transpose(nuisance))
    return replace(
        whitened,
        moments=apply(annihilator, moments),
        jacobian=jacobian[..., :n_tested, :] @ annihilator,
        loadings=whitened.loadings[..., : 1 + n_tested, :],
        rank=whitened.rank - np.rint(squared_norm(nuisance).sum(axis=-1)).astype(int),
    )


def independent_sums(moments: FloatArray, covariance: Covariance) -> FloatArray | None:
    """Return the moments (..., k, n) of rows or of clusters, if either are independent."""
    if covariance.may_be_indefinite:
        return None
    return Pooling(covariance.clusters[0] if covariance.clusters else None).pool(moments)


def _orthogonalized_root(rows: FloatArray, moments: FloatArray) -> FloatArray:
    """Return Ω̃^(-1/2) of 9.7, in the coordinates in which Ω̂ is the identity."""
    index = moments[..., None, :] @ rows
    third = rows * (index - index.mean(axis=-1, keepdims=True)) @ transpose(rows)
    values, vectors = np.linalg.eigh(np.eye(rows.shape[-2]) - third)
    return transpose(vectors / np.sqrt(np.maximum(values, _LEAST_VARIANCE))[..., None, :])
