"""Tests beside well-identified nuisance parameters: section 9 of Andrews and Guggenberger (2019)."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from weakid.core.linalg import TINY, apply, gram, row_space, squared_norm, transpose, whitener
from weakid.core.moments.gmm_weights import RESTRICTS
from weakid.core.statistics.ar_k_qlr import CONSTANT_TOLERANCE, Whitened
from weakid.core.types import FloatArray

# Far from the null Ω̃ can be indefinite. It is kept above this share of Ω̂, to which it converges
# under the null, so the tests' level is as in Andrews and Guggenberger (2019).
_LEAST_VARIANCE = 0.1


def without_nuisance(whitened: Whitened, n_tested: int, rows: FloatArray | None) -> Whitened:
    """Partial the nuisance parameters' columns of the Jacobian out of the moments and the rest.

    They are the columns after the first `n_tested`. This is equations 9.7 to 9.11 of Andrews and
    Guggenberger (2019), who replace the moments' variance Ω̂ by Ω̃, a version that is made
    independent of the moments.

    `rows` (..., k, n) are the moments of independent observations, which Ω̃ needs. Without them Ω̂
    takes its place, which has the same limit and far better size in small samples.
    """
    moments = whitened.moments
    jacobian = whitened.jacobian
    if rows is not None:
        root = _orthogonalized_root(whitened.root @ rows, moments)
        moments = apply(root, moments)
        jacobian = jacobian @ transpose(root)
    if jacobian.shape[-2] == n_tested:
        return replace(whitened, moments=moments, jacobian=jacobian)
    nuisance = row_space(jacobian[..., n_tested:, :])
    annihilator = np.eye(moments.shape[-1]) - gram(transpose(nuisance))
    return replace(
        whitened,
        moments=apply(annihilator, moments),
        jacobian=jacobian[..., :n_tested, :] @ annihilator,
        loadings=whitened.loadings[..., : 1 + n_tested, :],
        rank=whitened.rank - np.rint(squared_norm(nuisance).sum(axis=-1)).astype(int),
    )


def given_exact_moments(rows: FloatArray, n_tested: int) -> FloatArray:
    """Remove the nuisance directions that are determined by moments without variance.

    `rows` (1 + p, k, n) are the moments, in their own units, and their Jacobian, with the `n_tested`
    columns first. In the result, those are derivatives along which the nuisance parameters adjust to keep
    the exact moments at zero. They are followed by the nuisance directions that stay free.
    """
    centred = rows[0] - rows[0].mean(axis=-1, keepdims=True)
    _, _, null_space = whitener(gram(centred), CONSTANT_TOLERANCE)
    if null_space is None:
        return rows
    tested = rows[1 : 1 + n_tested]
    nuisance = rows[1 + n_tested :]
    nuisance = nuisance / (np.linalg.norm(nuisance, axis=(1, 2), keepdims=True) + TINY)
    left, values, right = np.linalg.svd(nuisance.sum(axis=-1) @ null_space.T)
    count = int((values > RESTRICTS * np.sqrt(rows.shape[-1])).sum())
    response = (
        tested.sum(axis=-1) @ null_space.T @ (right[:count].T / values[:count]) @ left.T[:count]
    )
    free = np.tensordot(left.T[count:], nuisance, 1)
    return np.concatenate([rows[:1], tested - np.tensordot(response, nuisance, 1), free])


def _orthogonalized_root(rows: FloatArray, moments: FloatArray) -> FloatArray:
    """Return Ω̃^(-1/2), in the coordinates in which the usual variance Ω̂ is the identity.

    Ω̃ is Ω̂ less its regression on the moments (Andrews and Guggenberger 2019, equation 9.7).
    """
    index = moments[..., None, :] @ rows
    third = rows * (index - index.mean(axis=-1, keepdims=True)) @ transpose(rows)
    values, vectors = np.linalg.eigh(np.eye(rows.shape[-2]) - third)
    return transpose(vectors / np.sqrt(np.maximum(values, _LEAST_VARIANCE))[..., None, :])
