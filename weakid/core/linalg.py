"""Small pieces of linear algebra that work on stacks of matrices."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
from scipy.linalg import lapack

from weakid.core.types import BoolArray, FloatArray

# An eigenvalue of a variance matrix below this share of its trace is rounding error.
RANK_TOLERANCE = 1e-12
# A length below this share of the lengths that it was computed from is rounding error.
ROUNDING = 1e-12
# Rows of unit length are dependent if a singular value is below this, about a million epsilons.
DEPENDENT = 1e-10
# The instruments fit a regressor exactly if they leave less than this share of its variance.
EXACT_FIT = 1e-13
# The least share that can be told from zero beside one, which keeps a ratio of shares finite.
LEAST_SHARE = 1e-15
# Added to a divisor or taken as a floor, this avoids dividing by zero and changes no other value.
TINY = 1e-300


def transpose(matrix: FloatArray) -> FloatArray:
    """Transpose the last two axes."""
    return np.swapaxes(matrix, -1, -2)


def gram(rows: FloatArray) -> FloatArray:
    """Return the cross products of the rows of each matrix."""
    if rows.ndim > 2 and rows.shape[-2] * rows.shape[-1] <= 12:
        return np.einsum("...ik,...jk->...ij", rows, rows)  # BLAS is slow on tiny matrices
    # np.dot lets other threads run even where its result is small, and @ does not.
    return np.dot(rows, rows.T) if rows.ndim == 2 else rows @ transpose(rows)


def squared_norm(vector: FloatArray) -> FloatArray:
    """Return the sum of squares over the last axis."""
    return np.einsum("...i,...i->...", vector, vector)


def unit_length(vector: FloatArray) -> FloatArray:
    """Divide by the length over the last axis."""
    return vector / np.sqrt(squared_norm(vector))[..., None]


def quadratic_form(matrix: FloatArray, vector: FloatArray) -> FloatArray:
    """Return v'Av."""
    return np.einsum("...i,...i->...", vector, apply(matrix, vector))


def apply(matrix: FloatArray, vector: FloatArray) -> FloatArray:
    """Return Av."""
    return np.einsum("...ij,...j->...i", matrix, vector)


def whitener(
    variance: FloatArray, floor: FloatArray | float = 0.0
) -> tuple[FloatArray, BoolArray, FloatArray | None]:
    """Return W with W'W the generalized inverse of `variance`.

    It is the inverse Cholesky factor if every matrix is clearly of full rank, and otherwise comes from the
    eigendecomposition.

    Parameters
    ----------
    variance : ndarray, (..., k, k)
        Of variables in comparable units, since the rank is judged relative to the trace.
    floor : float or ndarray, (...)
        Eigenvalues up to this, plus `RANK_TOLERANCE` times the trace, count as zero.

    Returns
    -------
    root : ndarray, (..., k, k)
        W, with a zero row for each such eigenvalue.
    kept : ndarray, (..., k)
        Marks the rows that are not zero.
    null_space : ndarray, (..., k, k), or None
        The eigenvectors of the zero rows, and zeros in the others. None if the Cholesky factor was used.
    """
    floor = floor + RANK_TOLERANCE * np.einsum("...ii->...", variance)
    try:
        root = inverse_cholesky(variance)
        # The trace of the inverse bounds the reciprocal of the smallest eigenvalue.
        if np.all(np.einsum("...ij,...ij->...", root, root) * floor < 1):
            return root, np.ones(variance.shape[:-1], dtype=bool), None
    except np.linalg.LinAlgError:
        pass
    values, vectors = np.linalg.eigh(variance)
    kept = values > np.maximum(floor, 0)[..., None]
    scale = kept / np.sqrt(np.where(kept, values, 1))
    return scale[..., None] * transpose(vectors), kept, ~kept[..., None] * transpose(vectors)


def inverse_cholesky(variance: FloatArray) -> FloatArray:
    """Return the inverse of the lower Cholesky factor; raise LinAlgError if there is none."""
    k = variance.shape[-1]
    if k > 10:
        # NumPy has no triangular inverse, and its general one takes three times as long.
        root = np.array(variance, dtype=float, order="C")
        for matrix in transpose(root.reshape(-1, k, k)):
            if lapack.dpotrf(matrix, 0, 1, 1)[1] or lapack.dtrtri(matrix, 0, 0, 1)[1]:
                raise np.linalg.LinAlgError("Matrix is not positive definite")
        return root
    if variance.size < 100 * k * k:
        return np.linalg.inv(np.linalg.cholesky(variance))
    # For many small matrices, elimination along the whole stack beats one LAPACK call for each.
    work = np.moveaxis(variance, (-2, -1), (0, 1)).copy()
    root = np.zeros_like(work)
    for j in range(k):
        if not (work[j, j] > 0).all():
            raise np.linalg.LinAlgError("Matrix is not positive definite")
        scale = 1 / np.sqrt(work[j, j])
        root[j, j] = 1
        root[j, : j + 1] *= scale
        column = work[j + 1 :, j] * scale
        work[j + 1 :, j + 1 :] -= column[:, None] * column
        root[j + 1 :, : j + 1] -= column[:, None] * root[j, : j + 1]
    # The result has the input's order in memory, so a stack that runs last stays fast to work on.
    ordered = np.empty_like(variance)
    ordered[...] = np.moveaxis(root, (0, 1), (-2, -1))
    return ordered


def eigh(matrix: FloatArray) -> tuple[FloatArray, FloatArray]:
    """Return rising eigenvalues and their vectors; 2-by-2 matrices take one Jacobi rotation."""
    if matrix.shape[-1] == 1:
        return matrix[..., 0], np.ones(matrix.shape)
    if matrix.shape[-1] != 2:
        return np.linalg.eigh(matrix)
    a = matrix[..., 0, 0]
    b = matrix[..., 1, 0]
    d = matrix[..., 1, 1]
    angle = np.arctan2(2 * b, a - d) / 2
    radius = np.hypot((a - d) / 2, b)
    cos = np.cos(angle)
    sin = np.sin(angle)
    middle = (a + d) / 2
    vectors = np.stack([-sin, cos, cos, sin], axis=-1).reshape(matrix.shape)
    return np.stack([middle - radius, middle + radius], axis=-1), vectors


def inverse(matrix: FloatArray) -> FloatArray:
    """Invert each matrix; LAPACK's overhead would dominate for the smallest."""
    if matrix.shape[-1] == 1:
        return 1 / matrix
    if matrix.shape[-1] != 2:
        return np.linalg.inv(matrix)
    a, b, c, d = (matrix[..., i, j] for i in (0, 1) for j in (0, 1))
    return (np.stack([d, -b, -c, a], axis=-1) / (a * d - b * c)[..., None]).reshape(matrix.shape)


def is_definite(matrix: FloatArray, floor: FloatArray | float = 0.0) -> BoolArray:
    """Tell, in any units, which matrices are positive definite with a diagonal above `floor`."""
    diagonal = np.einsum("...ii->...i", matrix)
    positive = (diagonal > np.asarray(floor)[..., None]).all(axis=-1)
    if matrix.shape[-1] == 1:
        return np.asarray(positive)
    if matrix.shape[-1] == 2:
        return positive & (
            matrix[..., 1, 0] ** 2 < (1 - 2 * RANK_TOLERANCE) * diagonal.prod(axis=-1)
        )
    unit = np.sqrt(np.where(diagonal > 0, diagonal, 1))
    smallest = eigh(matrix / unit[..., None] / unit[..., None, :])[0][..., 0]
    return np.asarray(positive & (smallest > RANK_TOLERANCE))


def row_space(rows: FloatArray) -> FloatArray:
    """Return an orthonormal basis of the span of `rows`, with zero rows if they are dependent."""
    length = np.sqrt(squared_norm(rows))[..., None]
    rows = rows / np.where(length > 0, length, 1)
    if rows.shape[-2] == 1:
        return rows
    _, values, basis = np.linalg.svd(rows, full_matrices=False)
    return basis * (values > DEPENDENT)[..., None]


def gram_schmidt(rows: FloatArray) -> FloatArray:
    """Return each row's part outside the span of those before it, at unit length or else zero."""
    basis = rows.copy()
    floor = DEPENDENT**2 * squared_norm(rows)
    for j in range(rows.shape[-2]):
        row = basis[..., j, :]
        later = basis[..., j + 1 :, :]
        size = squared_norm(row)
        row *= ((size > floor[..., j]) / np.sqrt(size + TINY))[..., None]
        later -= apply(later, row)[..., None] * row[..., None, :]
    return basis


def eigen_root(products: FloatArray) -> FloatArray:
    """Return R with R'R equal to each matrix of cross `products`, which may be singular."""
    values, vectors = np.linalg.eigh(products)
    return transpose(vectors) * np.sqrt(np.maximum(values, 0))[..., None]


def upper_factor(matrix: FloatArray) -> FloatArray:
    """Return R of the QR decomposition."""
    return np.asarray(np.linalg.qr(matrix, mode="r"))


def rotation_to(direction: FloatArray) -> FloatArray:
    """Return a Householder reflection whose first row is a multiple of `direction`."""
    mirror = unit_length(direction)
    mirror[..., 0] += np.copysign(1, mirror[..., 0])
    outer = mirror[..., :, None] * mirror[..., None, :]
    return np.eye(direction.shape[-1]) - outer / np.abs(mirror[..., :1, None])


def orthogonal_complement(rows: FloatArray) -> FloatArray:
    """Return k - p orthonormal rows orthogonal to `rows` (..., p, k), by Householder steps."""
    basis = np.broadcast_to(np.eye(rows.shape[-1]), (*rows.shape[:-2], *2 * rows.shape[-1:]))
    for row in np.moveaxis(rows, -2, 0):
        left = apply(basis, row)
        left[..., 0] += squared_norm(left) == 0  # any direction will do for a row that adds nothing
        basis = rotation_to(left)[..., 1:, :] @ basis
    return basis


def chunks(total: int, size: int) -> Iterator[slice]:
    """Cut range(total) into consecutive slices of at most `size`."""
    size = max(size, 1)
    for start in range(0, total, size):
        yield slice(start, min(start + size, total))
