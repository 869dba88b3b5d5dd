"""Leverage-adjusted cluster variances and their degrees of freedom.

Residuals are smaller than errors, so a cluster-robust variance is too small. CR2 (Bell and McCaffrey
2002) multiplies each cluster's residuals by (I - H_gg)^(-1/2), where H_gg is its block of the hat
matrix. That makes the variance unbiased if the errors are independent and of one variance. CR3 takes
the power -1, and is conservative. HC2 and HC3 are the same for clusters of one row.

The estimate is also noisy. Its degrees of freedom η are those of the Wishart matrix whose entries have
the same total variance, under normal errors of that kind (Pustejovsky and Tipton 2018). A k by k Wishart
matrix with mean I has the total variance k(k + 1)/η, so η = k(k + 1) / total variance, once the estimate
is scaled to have mean I. η depends on the regressors and the clusters, and not on the residuals.

In shapes, n counts the rows, G the clusters, L the regression's columns and k the sums whose variance
is estimated. `weakid.covariance.adjusted` describes how the tests use all this.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from weakid import thresholds
from weakid.core.linalg import DEPENDENT, ROUNDING, chunks, transpose, whitener
from weakid.core.types import FloatArray, IntArray

# A direction with leverage this near one is fitted exactly, so there is no residual to inflate.
EXACT_LEVERAGE = 1 - 1e-9


def inflation(leverage: FloatArray, power: float) -> FloatArray:
    """Return (1 - leverage)^-power, and zero where a direction is fitted exactly.

    `leverage` holds diagonal entries of the hat matrix, or eigenvalues of its blocks.
    """
    inexact = leverage < EXACT_LEVERAGE
    return inexact * np.where(inexact, 1 - leverage, 1) ** -power


def padded_groups(codes: IntArray, least: int = 0) -> Iterator[tuple[IntArray, IntArray]]:
    """Yield the groups in stacks of similar size, so that one NumPy call handles a whole stack.

    Parameters
    ----------
    codes : ndarray, (n,)
        Each row's group, numbered from 0.
    least : int
        Groups with fewer rows are left out.

    Yields
    ------
    members : ndarray, (G,)
        The groups whose sizes round up to the same power of two.
    rows : ndarray, (G, size)
        Their row numbers. Shorter groups are padded with the number n.
    """
    # NumPy sorts short integers by radix, in linear time.
    short = codes.astype(np.uint16) if codes.max() < 2**16 else codes
    sizes = np.bincount(codes)
    order = np.append(np.argsort(short, kind="stable"), len(codes))
    firsts = np.cumsum(sizes) - sizes
    size_class = np.ceil(np.log2(np.maximum(sizes, 1)))
    for one in np.unique(size_class[sizes >= least]):
        members = np.flatnonzero((size_class == one) & (sizes >= least))
        place = np.arange(sizes[members].max())
        positions = firsts[members, None] + place
        positions[place >= sizes[members, None]] = -1
        yield members, order.take(positions)


class ClusterBlocks:
    """The eigendecomposition of each cluster's block H_gg of the hat matrix.

    With B_g the cluster's part of the basis, H_gg = B_g'B_g has the same nonzero eigenvalues as B_g B_g'.
    The smaller of the two is decomposed, which is at most L by L. Clusters of similar size are padded
    with zeros and stacked.

    Parameters
    ----------
    basis : ndarray, (L, n)
        An orthonormal basis of the regression's columns, so that H = basis' @ basis.
    codes : ndarray, (n,)
        Each row's cluster, numbered from 0.
    """

    def __init__(self, basis: FloatArray, codes: IntArray) -> None:
        self._stacks = []
        for _, rows in padded_groups(codes):
            blocks = by_cluster(basis, rows)
            if rows.shape[1] < len(basis):
                values, vectors = np.linalg.eigh(transpose(blocks) @ blocks)
                axes = transpose(vectors) * np.sqrt(np.maximum(values, 0))[..., None]
            else:
                values, vectors = np.linalg.eigh(blocks @ transpose(blocks))
                axes = transpose(vectors) @ blocks
            # The rows of `axes` are H_gg's eigenvectors, each times the root of its eigenvalue.
            self._stacks.append((rows, blocks, np.maximum(values, ROUNDING), axes))

    def adjusted(self, series: FloatArray, power: float) -> FloatArray:
        """Return each series (..., n) times (I - H_gg)^-power, cluster by cluster.

        That matrix is symmetric, so adjusting the instruments gives the same cluster sums of
        instruments times residuals as adjusting the residuals does.
        """
        flat = series.reshape(-1, series.shape[-1])
        result = np.empty((len(flat), flat.shape[1] + 1))
        for rows, _, values, axes in self._stacks:
            parts = by_cluster(flat, rows)
            # (I - H_gg)^-power = I + Σ ((1 - λ)^-power - 1)·vv' over the eigenpairs (λ, v).
            gain = (inflation(values, power) - 1) / values
            parts += (parts @ transpose(axes) * gain[:, None]) @ axes
            result[:, rows] = np.swapaxes(parts, 0, 1)
        return result[:, :-1].reshape(series.shape)

    def hotelling(self, weights: FloatArray, size: float) -> tuple[FloatArray, float, bool]:
        """Return the mean and the degrees of freedom of a cluster-robust variance.

        The variance is Ω = Σ s_g s_g', where s_g sums `weights` times the residuals of cluster g. Under
        independent errors of unit variance, s_g and s_h have the covariance C_gh = 1{g = h}·A_g - T_g T_h'.
        A_g (`within`) holds the weights' cross products in the cluster, and T_g (`with_basis`) their cross
        products with the basis. So Ω has the mean Σ C_gg, and if the errors are normal its entries have
        the total variance Σ tr(C_gh²) + (tr C_gh)² over all pairs of clusters. This is the approximate
        Hotelling test of Pustejovsky and Tipton (2018); for k = 1, η is Satterthwaite's.

        Parameters
        ----------
        weights : ndarray, (k, n)
            Instruments or contrasts, after `adjusted`.
        size : float
            Their sum of squares before that. A variance that is tiny beside it is rounding error.

        Returns
        -------
        mean : ndarray, (k, k)
            The mean of Ω.
        df : float
            η, over the directions in which that mean is not zero, and 0 if there are none.
        is_exact : bool
            False if the terms for pairs of clusters would take too long, and were approximated.
        """
        parts = [(by_cluster(weights, rows), blocks) for rows, blocks, _, _ in self._stacks]
        within = np.concatenate([part @ transpose(part) for part, _ in parts])
        with_basis = np.concatenate([part @ transpose(blocks) for part, blocks in parts])
        mean = within.sum(axis=0) - np.tensordot(with_basis, with_basis, ((0, 2), (0, 2)))
        root, kept, _ = whitener(mean, DEPENDENT * size)
        if not kept.any():
            return mean, 0.0, True
        root = root[kept]
        within = root @ within @ root.T
        with_basis = root @ with_basis
        count, k, width = with_basis.shape
        fitted = with_basis @ transpose(with_basis)
        is_exact = count * k**2 * width * min(count, width) <= thresholds.CLUSTER_DF_OPERATIONS
        if is_exact:
            total_variance = _trace_products(within, within - 2 * fitted) + _between_clusters(
                with_basis
            )
        else:
            # The terms that join two clusters are left out. One factor of each cluster's own term
            # keeps its fitted part instead, which becomes exact as the leverage goes to zero.
            total_variance = _trace_products(within - fitted, within)
        return mean, k * (k + 1) / total_variance, is_exact


def by_cluster(series: FloatArray, rows: IntArray) -> FloatArray:
    """Arrange series (s, n) by cluster as (G, s, size), given `rows` from `padded_groups`."""
    by_row = np.zeros((series.shape[1] + 1, len(series)))
    by_row[:-1] = series.T
    return transpose(by_row.take(rows, axis=0))


def _trace_products(left: FloatArray, right: FloatArray) -> float:
    """Return Σ tr(L_g R_g) + tr(L_g)·tr(R_g) for symmetric matrices."""
    return float(np.sum(left * right) + np.einsum("gii->g", left) @ np.einsum("gii->g", right))


def _between_clusters(with_basis: FloatArray) -> float:
    """Return Σ tr(P_gh²) + (tr P_gh)² over all pairs, where P_gh = T_g T_h' and T is (G, k, L)."""
    count, k, width = with_basis.shape
    # Both sums can run over pairs of basis vectors in place of pairs of clusters. Take the fewer.
    stack = with_basis if count <= width else np.swapaxes(with_basis, 0, 2)
    flat = stack.reshape(-1, stack.shape[-1])
    total = 0.0
    for part in chunks(len(stack), 2**22 // max(k * len(flat), 1)):
        pairs = np.tensordot(stack[part], flat, (2, 1)).reshape(part.stop - part.start, k, -1, k)
        traces = np.einsum("gaha->gh", pairs) if count <= width else pairs
        total += np.einsum("gahb,gbha->", pairs, pairs) + np.sum(traces**2)
    return total
