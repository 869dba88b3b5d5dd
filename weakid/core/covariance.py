"""From per-row scores to the covariance of their sum, under each kind of dependence."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import ndimage, sparse

from weakid.core.linalg import chunks, gram, squared_norm, transpose
from weakid.core.types import FloatArray, IntArray
from weakid.errors import NotComputableError

INDEFINITE_KERNEL = (
    "The kernel gives the moments a negative variance at some coefficient values. Use "
    "kernel='bartlett', which cannot."
)

# Scores for a slice of the rows, with the rows on the last axis.
Scores = Callable[[slice], FloatArray]

# Not a power of two, at which the rows of a piece would compete for the same cache lines.
_CHUNK_ROWS = 5000
_LEVERAGE_POWER = {"HC2": 0.5, "HC3": 1.0}


def bartlett_weights(lags: int) -> FloatArray:
    """Return the weights of the Bartlett kernel at lags 0 to `lags`."""
    return 1 - np.arange(lags + 1) / (lags + 1)


@dataclass(frozen=True, eq=False)
class Products:
    """The `Scores` that multiply each residual by each instrument, less `mean`."""

    residuals: FloatArray
    instruments: FloatArray
    mean: FloatArray | None = None

    def __call__(self, rows: slice) -> FloatArray:
        products = self.residuals[..., :, None, rows] * self.instruments[..., None, :, rows]
        if self.mean is not None:
            products -= self.mean[..., None]
        return products.reshape(*products.shape[:-3], -1, products.shape[-1])

    def group_sums(self, codes: IntArray, count: int) -> FloatArray:
        """Sum without forming the products: a residual weights the matrix of memberships."""
        positions, shape = np.arange(len(codes) + 1), (count, len(codes))
        weighted = (sparse.csc_array((row, codes, positions), shape) for row in self.residuals)
        sums = np.array([matrix @ column for matrix in weighted for column in self.instruments])
        if self.mean is not None:
            sums -= self.mean.reshape(-1, 1) * np.bincount(codes)
        return sums


@dataclass(frozen=True, eq=False)
class Covariance:
    """A covariance estimator, with statsmodels' names and small-sample factors.

    Attributes
    ----------
    kind : str
        "nonrobust", "HC0" to "HC3", "cluster", "HAC", "hac-panel" or "hac-groupsum".
    use_correction : bool
        Whether the kind's degrees-of-freedom factor applies.
    clusters : tuple of ndarray
        For each way of clustering, every row's cluster, numbered from 0 without gaps.
    cluster_counts : tuple of int
        The number of clusters each way.
    lag_weights : ndarray, optional
        The kernel's weights of lags 0, 1, ...
    subtract_overlap : bool
        False leaves the subtracted term out of two-way clustering, which makes the estimate
        conservative but never indefinite.
    slots : ndarray, optional
        Under the panel kinds, each row's place on one time line, on which scores are summed before
        lags are taken. Panels lie far enough apart on it that no lag joins two.
    correction_groups : int
        If set, a panel kind takes the small-sample factor of this many clusters.
    nested_df : int
        Absorbed effects that are nested in clusters, which the factor does not count.
    n_periods : int
        The number of periods under "hac-groupsum", which limits the estimate's rank.
    """

    kind: str
    use_correction: bool = False
    clusters: tuple[IntArray, ...] = ()
    cluster_counts: tuple[int, ...] = ()
    lag_weights: FloatArray | None = None
    subtract_overlap: bool = True
    slots: IntArray | None = None
    correction_groups: int = 0
    nested_df: int = 0
    n_periods: int = 0

    @property
    def is_robust(self) -> bool:
        return self.kind != "nonrobust"

    @property
    def needs_leverage(self) -> bool:
        return self.kind in _LEVERAGE_POWER

    @property
    def may_be_indefinite(self) -> bool:
        return len(self.cluster_counts) == 2 or self.lag_weights is not None

    @property
    def n_clusters(self) -> int | None:
        """The number of clusters that inference rests on: the smaller one if two-way."""
        return min(self.cluster_counts, default=None)

    @property
    def label(self) -> str:
        if self.cluster_counts:
            return f"cluster, {' x '.join(map(str, self.cluster_counts))} groups"
        if self.lag_weights is not None:
            return f"{self.kind}, {len(self.lag_weights) - 1} lags"
        return self.kind

    def uncorrected(self) -> Covariance:
        """Return the same estimator without its small-sample factors."""
        return replace(self, kind="HC0" if self.needs_leverage else self.kind, use_correction=False)

    def without_rows(self) -> Covariance:
        return replace(self, clusters=(), slots=None)

    def factor(self, nobs: int, n_params: int, groups: int = 0) -> float:
        """Return the degrees-of-freedom factor, for a term of `groups` clusters if given."""
        groups = groups or self.n_clusters or self.correction_groups
        if not self.use_correction:
            return 1.0
        if not groups:
            return nobs / (nobs - n_params)
        return groups / (groups - 1) * (nobs - 1) / (nobs - n_params + self.nested_df)

    def of_rows(
        self, rows: FloatArray, n_params: int, leverage: FloatArray | None = None
    ) -> FloatArray:
        """Estimate the covariance of the sum of scores (..., k, n) that are at hand."""
        return self.of_scores(lambda part: rows[..., part], rows.shape[-1], n_params, leverage)

    def definite_for(
        self, rows: FloatArray, n_params: int, leverage: FloatArray | None = None
    ) -> tuple[Covariance, FloatArray]:
        """Return `of_rows`, with the estimator used: two-way drops its overlap if it must."""
        variance = self.of_rows(rows, n_params, leverage)
        if not self.may_be_indefinite:
            return self, variance
        unit = np.sqrt(squared_norm(rows)) + 1e-150
        if np.linalg.eigvalsh(variance / unit / unit[:, None])[0] > -1e-10:
            return self, variance
        if not self.clusters:
            raise NotComputableError(INDEFINITE_KERNEL)
        conservative = replace(self, subtract_overlap=False)
        return conservative, conservative.of_rows(rows, n_params)

    def neighbour_sums(self, scores: FloatArray) -> FloatArray:
        """Return Ks for one score s (n,), where s'Ks is `of_rows` without any factor."""
        if self.clusters:
            parts = (sign * np.bincount(codes, scores)[codes] for sign, codes in self._terms)
            return sum(parts, np.zeros(len(scores)))
        if self.lag_weights is None:
            return scores
        taps = np.concatenate([self.lag_weights[:0:-1], self.lag_weights])
        if self.slots is None:
            return ndimage.correlate1d(scores, taps, mode="constant")
        line = np.bincount(self.slots, scores)
        return ndimage.correlate1d(line, taps, mode="constant")[self.slots]

    def of_products(
        self,
        residuals: FloatArray,
        instruments: FloatArray,
        n_params: int,
        *,
        mean: FloatArray | None = None,
        leverage: FloatArray | None = None,
    ) -> FloatArray:
        """Estimate the covariance of the sums of each residual times each instrument.

        `residuals` is (..., r, n) and `instruments` (..., k, n); the result is (..., r, k, r, k).
        `mean` (..., r, k) is subtracted from every row's products first.
        """
        nobs, shape = residuals.shape[-1], (residuals.shape[-2], instruments.shape[-2])
        if not self.is_robust:
            sigma = gram(residuals) / (nobs - n_params * self.use_correction)
            return np.einsum("...ab,...ij->...aibj", sigma, gram(instruments))

        flat = self.of_scores(Products(residuals, instruments, mean), nobs, n_params, leverage)
        return flat.reshape(flat.shape[:-2] + shape + shape)

    def of_scores(
        self, scores: Scores, nobs: int, n_params: int, leverage: FloatArray | None = None
    ) -> FloatArray:
        """Estimate the covariance of the scores' sum, holding only a slice of the rows at once."""
        if self.clusters:
            return self._clustered(scores, nobs, n_params)
        if self.lag_weights is not None and self.slots is not None:
            line = group_sums(scores, self.slots)
            total = _long_run(lambda part: line[..., part], line.shape[-1], self.lag_weights)
        elif self.lag_weights is not None:
            total = _long_run(scores, nobs, self.lag_weights)
        elif leverage is not None and self.needs_leverage:
            # A row of leverage one is fitted exactly, so there is no residual to inflate.
            inflation = (
                np.where(leverage < 1 - 1e-9, 1 - leverage, 1) ** -_LEVERAGE_POWER[self.kind]
            )
            total = _total(lambda rows: gram(scores(rows) * inflation[..., None, rows]), nobs)
        else:
            total = _total(lambda rows: gram(scores(rows)), nobs)
        return total * self.factor(nobs, n_params)

    def _clustered(self, scores: Scores, nobs: int, n_params: int) -> FloatArray:
        parts = []
        for sign, codes in self._terms:
            sums = group_sums(scores, codes)
            parts.append(sign * self.factor(nobs, n_params, sums.shape[-1]) * gram(sums))
        return np.sum(parts, axis=0)

    @cached_property
    def _terms(self) -> list[tuple[int, IntArray]]:
        """Cameron, Gelbach and Miller (2011): add both ways, subtract their intersection."""
        terms = [(1, codes) for codes in self.clusters]
        if len(terms) == 2 and self.subtract_overlap:
            pairs = self.clusters[0].astype(np.int64) * self.cluster_counts[1] + self.clusters[1]
            terms.append((-1, np.unique(pairs, return_inverse=True)[1]))
        return terms


def group_sums(scores: Scores, codes: IntArray) -> FloatArray:
    """Sum the scores within groups, which replace the rows on the last axis."""
    count = int(codes.max()) + 1
    unbatched = (
        isinstance(scores, Products) and scores.residuals.ndim == scores.instruments.ndim == 2
    )
    if isinstance(scores, Products) and unbatched and len(codes) > _CHUNK_ROWS:
        return scores.group_sums(codes, count)

    def part(rows: slice) -> FloatArray:
        piece = scores(rows)
        size = piece.shape[-1]
        members = sparse.csc_array((np.ones(size), codes[rows], np.arange(size + 1)), (count, size))
        return (members @ piece.reshape(-1, size).T).T.reshape(*piece.shape[:-1], count)

    # Each piece makes a whole table of sums, so pieces are no shorter than that table.
    return _total(part, len(codes), count)


def _long_run(scores: Scores, nobs: int, lag_weights: FloatArray) -> FloatArray:
    """Newey and West (1987), with one filter over the rows in place of one product per lag."""
    lags = len(lag_weights) - 1
    taps = np.concatenate([lag_weights[:0:-1], [lag_weights[0] / 2], np.zeros(lags)])

    def part(rows: slice) -> FloatArray:
        history = min(lags, rows.start)
        piece = scores(slice(rows.start - history, rows.stop))
        filtered = ndimage.correlate1d(piece, taps, mode="constant")
        return piece[..., history:] @ transpose(filtered[..., history:])

    half = _total(part, nobs)
    return half + transpose(half)


def _total(part: Scores, nobs: int, least: int = 0) -> FloatArray:
    first, *others = chunks(nobs, max(_CHUNK_ROWS, least))
    total = part(first)
    for rows in others:
        total = total + part(rows)
    return total


def is_indefinite(variance: FloatArray) -> bool:
    """Tell whether some combination of the residuals has moments of negative variance.

    `variance` is (r, k, r, k). Alternates between the worst combination of instruments and the
    worst combination of residuals, from fixed starting points.
    """
    r, k = variance.shape[:2]
    spectrum = np.linalg.eigvalsh(variance.reshape(r * k, r * k))
    threshold = -1e-10 * spectrum[-1]
    if spectrum[0] >= threshold:
        return False
    residual = np.random.default_rng(0).standard_normal((16 * r, r))
    for _ in range(8):
        moments = np.einsum("sa,aibj,sb->sij", residual, variance, residual, optimize=True)
        instrument = np.linalg.eigh(moments)[1][..., 0]
        blocks = np.einsum("si,aibj,sj->sab", instrument, variance, instrument, optimize=True)
        values, vectors = np.linalg.eigh(blocks)
        residual = vectors[..., 0]
    return bool(values.min() < threshold)
