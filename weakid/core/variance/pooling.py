"""How GEL turns dependent rows into observations that it can treat as independent."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import ndimage, special

from weakid.core.data.scores import group_sums
from weakid.core.linalg import squared_norm
from weakid.core.types import FloatArray, IntArray
from weakid.storage.records import stored

NORMALIZATIONS = ("exact", "asymptotic")


@stored("Pooling", "clusters bandwidth normalization")
@dataclass(frozen=True, eq=False)
class Pooling:
    """Sums within `clusters`, or over `bandwidth` rows on each side, or the rows as they are.

    With smoothing, each statistic of Guggenberger and Smith (2005) is the one for independent
    rows, applied to these sums and divided by `divisor`.
    """

    clusters: IntArray | None = None
    bandwidth: int = 0
    normalization: str = "exact"

    @property
    def divisor(self) -> int:
        """The number of rows in a window, or if asymptotic twice the bandwidth.

        Guggenberger and Smith (2005) divide by the latter.
        """
        asymptotic = self.bandwidth > 0 and self.normalization == "asymptotic"
        return 2 * self.bandwidth if asymptotic else 2 * self.bandwidth + 1

    def hotelling_pvalue(self, rows: FloatArray, rank: IntArray, df: IntArray) -> FloatArray:
        """Return the p-value of Hotelling's test that whitened pooled `rows` (..., k, n) have mean zero.

        `df`, the numerator's degrees of freedom, is their `rank` less the number of parameters estimated.
        """
        nobs = rows.shape[-1]
        # Smoothing amounts to the Bartlett kernel, with 1.5 degrees of freedom for each window.
        per_window = 1.5 if self.bandwidth else 1.0
        df_denominator = per_window * nobs / (2 * self.bandwidth + 1) - rank
        explained = squared_norm(rows.sum(axis=-1)) / nobs
        unexplained = per_window * np.maximum(1 - explained, 0)
        tail = special.betainc(df_denominator / 2, df / 2, unexplained / (unexplained + explained))
        return np.where((df_denominator > 0) & (df > 0), tail, 1.0)

    def pool(self, rows: FloatArray) -> FloatArray:
        """Return the sums of `rows` (..., n) within clusters (..., G), or over moving windows (..., n)."""
        if self.clusters is not None:
            return group_sums(lambda part: rows[..., part], self.clusters)
        if not self.bandwidth:
            return rows
        return ndimage.correlate1d(rows, np.ones(2 * self.bandwidth + 1), mode="constant")

    def row_weights(self, weights: FloatArray) -> FloatArray:
        """Return the weights on rows that give the same sum as `weights` on pooled rows."""
        return self.pool(weights) if self.clusters is None else weights[..., self.clusters]


def automatic_bandwidth(moments: FloatArray) -> int:
    """Return the bandwidth for `moments` (k, n), by Andrews' (1991) AR(1) rule.

    The rule is that for the Bartlett kernel, which smoothing amounts to.
    """
    rows = moments - moments.mean(axis=-1, keepdims=True)
    rows = rows[squared_norm(rows) > 0]
    nobs = moments.shape[-1]
    if not len(rows):
        return 1
    rho = np.clip(np.sum(rows[:, 1:] * rows[:, :-1], axis=-1) / squared_norm(rows), -0.97, 0.97)
    alpha = np.sum(4 * rho**2 / (1 - rho) ** 4) / np.sum(((1 + rho) / (1 - rho)) ** 2)
    window = 1.1447 * (alpha * nobs) ** (1 / 3)
    return int(np.clip(round((window - 1) / 2), 1, max(nobs // 8, 1)))
