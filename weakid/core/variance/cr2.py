"""Leverage-adjusted cluster variances and their degrees of freedom.

CR2 (Bell and McCaffrey 2002) multiplies each cluster's residuals by (I - H_gg)^(-1/2), where H_gg is
its block of the hat matrix. That makes the variance unbiased if the errors are independent and of one
variance. CR3 takes the power -1. The degrees of freedom η are those of the Wishart matrix that is
as noisy as the estimate under such errors (Pustejovsky and Tipton 2018).
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from weakid import thresholds
from weakid.core.linalg import DEPENDENT, ROUNDING, chunks, squared_norm, transpose, whitener
from weakid.core.types import FloatArray, IntArray

# A direction with leverage this near one is fitted exactly, so there is no residual to inflate.
EXACT_LEVERAGE = 1 - 1e-9


def inflation(leverage: FloatArray, power: float) -> FloatArray:
    """Return (1 - leverage)^-power, and zero where a direction is fitted exactly."""
    inexact = leverage < EXACT_LEVERAGE
    return inexact * np.where(inexact, 1 - leverage, 1) ** -power


def padded_groups(codes: IntArray, least: int = 0) -> Iterator[tuple[IntArray, IntArray]]:
    """Yield groups of similar size, from `least` rows on, and their rows (G, size) padded with n."""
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
    """The blocks H_gg of the projection on an orthonormal `basis` (L, n), each as its eigenvectors.

    No matrix is larger than L by L. Clusters of similar size are padded with zeros and stacked.
    """

    def __init__(self, basis: FloatArray, codes: IntArray) -> None:
        self._stacks = []
        for _, rows in padded_groups(codes):
            blocks = _gathered(basis, rows)
            if rows.shape[1] < len(basis):
                values, vectors = np.linalg.eigh(transpose(blocks) @ blocks)
                axes = transpose(vectors) * np.sqrt(np.maximum(values, 0))[..., None]
            else:
                values, vectors = np.linalg.eigh(blocks @ transpose(blocks))
                axes = transpose(vectors) @ blocks
            # Each of the `axes` has its eigenvalue as its squared length.
            self._stacks.append((rows, blocks, np.maximum(values, ROUNDING), axes))

    def adjusted(self, series: FloatArray, power: float) -> FloatArray:
        """Return each series (..., n) times (I - H_gg)^-power, cluster by cluster."""
        flat = series.reshape(-1, series.shape[-1])
        result = np.empty((len(flat), flat.shape[1] + 1))
        for rows, _, values, axes in self._stacks:
            parts = _gathered(flat, rows)
            gain = (inflation(values, power) - 1) / values
            parts += (parts @ transpose(axes) * gain[:, None]) @ axes
            result[:, rows] = np.swapaxes(parts, 0, 1)
        return result[:, :-1].reshape(series.shape)

    def hotelling(self, weights: FloatArray, size: float) -> tuple[FloatArray, float, bool]:
        """Describe Ω = Σ s_g s_g', where s_g sums `weights` (k, n) times the residuals of cluster g.

        Returns its mean under independent errors of unit variance, η, and whether η is exact. The
        scores of clusters g and h have covariance B_gh = 1{g = h}·A_g - T_g T_h', where A_g holds the
        weights' cross products within the cluster and T_g their cross products with the basis. `size`
        is their sum of squares before any adjustment, beside which a variance can be rounding error.
        """
        parts = [(_gathered(weights, rows), blocks) for rows, blocks, _, _ in self._stacks]
        own = np.concatenate([part @ transpose(part) for part, _ in parts])
        shared = np.concatenate([part @ transpose(blocks) for part, blocks in parts])
        mean = own.sum(axis=0) - np.tensordot(shared, shared, ((0, 2), (0, 2)))
        root, kept, _ = whitener(mean, DEPENDENT * size)
        if not kept.any():
            return mean, 0.0, True
        root = root[kept]
        own = root @ own @ root.T
        shared = root @ shared
        count, k, size = shared.shape
        fitted = shared @ transpose(shared)
        is_exact = count * k**2 * size * min(count, size) <= thresholds.CLUSTER_DF_OPERATIONS
        if is_exact:
            noise = _paired(own, own - 2 * fitted) + _between_clusters(shared)
        else:  # right for the clusters' own terms as leverage vanishes
            noise = _paired(own - fitted, own)
        return mean, k * (k + 1) / noise, is_exact


def hotelling_of_rows(
    weights: FloatArray, leverage: FloatArray, basis: FloatArray | None
) -> tuple[FloatArray, float]:
    """Do what `ClusterBlocks.hotelling` does for clusters of one row, where B_ij is M_ij·w_i w_j'.

    If the rows that the hat matrix joins had parallel weights, as with dummies, the noise would be
    Σ p_i²/(1 - h_i). That is an upper bound, whose margin protects a test of one instrument from
    variances that rise with leverage. With many it would leave no power, so given the hat matrix's
    `basis` the bound has weight 1/k, and the exact sum the rest.
    """
    mean = weights * (1 - leverage) @ weights.T
    root, kept, _ = whitener(mean, DEPENDENT * squared_norm(weights).sum())
    weights = root[kept] @ weights
    (k, nobs) = weights.shape
    lengths = squared_norm(weights.T) ** 2
    noise = lengths @ (1 - leverage)
    if basis is not None and k > 1:
        exact = lengths @ (1 - 2 * leverage)
        for part in chunks(nobs, min(2**20 // nobs, nobs // 2)):
            exact += np.sum(((basis[:, part].T @ basis) * (weights[:, part].T @ weights)) ** 2)
        noise = (noise + (k - 1) * exact) / k
    return mean, k * (k + 1) / (2 * noise) if k else 0.0


def _gathered(series: FloatArray, rows: IntArray) -> FloatArray:
    """Return (G, s, size) from series (s, n). The row numbered n is padding."""
    by_row = np.zeros((series.shape[1] + 1, len(series)))
    by_row[:-1] = series.T
    return transpose(by_row.take(rows, axis=0))


def _paired(left: FloatArray, right: FloatArray) -> float:
    """Return Σ tr(L_g R_g) + tr(L_g)·tr(R_g) for symmetric matrices."""
    return float(np.sum(left * right) + np.einsum("gii->g", left) @ np.einsum("gii->g", right))


def _between_clusters(shared: FloatArray) -> float:
    """Return Σ tr(P_gh²) + (tr P_gh)² over all pairs, where P_gh = T_g T_h'."""
    count, k, size = shared.shape
    # Both sums can run over pairs of basis vectors in place of pairs of clusters. Take the fewer.
    stack = shared if count <= size else np.swapaxes(shared, 0, 2)
    flat = stack.reshape(-1, stack.shape[-1])
    total = 0.0
    for part in chunks(len(stack), 2**22 // max(k * len(flat), 1)):
        pairs = np.tensordot(stack[part], flat, (2, 1)).reshape(part.stop - part.start, k, -1, k)
        traces = np.einsum("gaha->gh", pairs) if count <= size else pairs
        total += np.einsum("gahb,gbha->", pairs, pairs) + np.sum(traces**2)
    return total
