"""Sums and cross products of per-row scores, made a slice of the rows at a time."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import ndimage, sparse

from weakid.core.linalg import chunks, transpose
from weakid.core.types import FloatArray, IntArray

# An eigenvalue is negative, and not rounding error, below minus this share of the largest.
NEGATIVE = 1e-10
# Scores for a slice of the rows, with the rows on the last axis.
Scores = Callable[[slice], FloatArray]
# Not a power of two, at which the rows of a piece would compete for the same cache lines.
_CHUNK_ROWS = 5000
# A filter of this length or more is faster by the Fourier transform.
_MANY_TAPS = 200
# Codes whose range exceeds this many times their number are sorted, and others marked in a table.
_SPARSE_CODES = 4


def bartlett_weights(lags: int) -> FloatArray:
    """Return the weights of the Bartlett kernel at lags 0 to `lags`."""
    return 1 - np.arange(lags + 1) / (lags + 1)


@dataclass(frozen=True, eq=False)
class StackedRows:
    """Arrays (·, n) that act as their vertical stack in `Products`, and are joined only slice by slice."""

    parts: tuple[FloatArray, ...]
    ndim = 2

    @property
    def shape(self) -> tuple[int, int]:
        return sum(map(len, self.parts)), self.parts[0].shape[1]

    def __getitem__(self, index: Any) -> FloatArray:
        return np.concatenate([part[index] for part in self.parts], axis=-2)

    def __iter__(self) -> Iterator[FloatArray]:
        return itertools.chain(*self.parts)


@dataclass(frozen=True, eq=False)
class Products:
    """`Scores` that are each of the `residuals` (..., r, n) times each of the `instruments` (..., k, n).

    A slice of the rows gives (..., r·k, rows). `mean` (..., r, k) is subtracted from every row, `counts`
    times if a row stands for so many.
    """

    residuals: FloatArray
    instruments: FloatArray
    mean: FloatArray | None = None
    counts: FloatArray | None = None

    @classmethod
    def of(cls, scores: FloatArray) -> Products:
        """Return any `scores` (s, n) as their products with one."""
        return cls(np.ones((1, scores.shape[1])), scores)

    def __call__(self, rows: slice) -> FloatArray:
        products = self.residuals[..., :, None, rows] * self.instruments[..., None, :, rows]
        if self.mean is not None:
            products -= self.mean[..., None] * (1 if self.counts is None else self.counts[rows])
        return products.reshape(*products.shape[:-3], -1, products.shape[-1])

    @property
    def is_one_long_sample(self) -> bool:
        unbatched = self.residuals.ndim == self.instruments.ndim == 2
        return unbatched and self.residuals.shape[-1] > _CHUNK_ROWS

    def group_sums(self, codes: IntArray, count: int) -> FloatArray:
        """Return the sums (r·k, count) within groups, as sparse products that never form the scores."""
        weighted = (memberships(codes, row, count) for row in self.residuals)
        sums = np.array([matrix @ column for matrix in weighted for column in self.instruments])
        if self.mean is not None:
            sums -= self.mean.reshape(-1, 1) * np.bincount(codes, self.counts)

        return sums


@dataclass(frozen=True, eq=False)
class GroupSums:
    """The `sums` (len(groups), s) of s series within those `groups` of `count` that some rows are in.

    Those of two parts of the data can be added. That may overwrite the first's array, so that a pass holds
    a single table of all the groups.
    """

    count: int
    groups: IntArray | slice
    sums: FloatArray

    @classmethod
    def of(
        cls, by_row: FloatArray, codes: IntArray, count: int, weights: FloatArray | None = None
    ) -> GroupSums:
        """Sum the rows of `by_row` (n, s), times any `weights`, within the groups `codes` (n,)."""
        groups, places = renumbered(codes)
        weights = np.ones(len(codes)) if weights is None else weights
        return cls(count, groups, memberships(places, weights, len(groups)) @ by_row)

    def __add__(self, other: GroupSums) -> GroupSums:
        table = self.table()
        table[other.groups] += other.sums
        return GroupSums(self.count, slice(None), table)

    def table(self) -> FloatArray:
        """Return the sums (count, s) of all the groups."""
        if len(self.sums) == self.count:
            return self.sums
        table = np.zeros((self.count, self.sums.shape[1]))
        table[self.groups] = self.sums
        return table


def renumbered(codes: IntArray) -> tuple[IntArray, IntArray]:
    """Return the distinct `codes` in order, and each code's position among them."""
    least = codes.min()
    span = int(codes.max() - least) + 1
    if span > _SPARSE_CODES * len(codes):
        return np.unique(codes, return_inverse=True)
    shifted = codes - least
    is_used = np.zeros(span, dtype=bool)
    is_used[shifted] = True
    used = np.flatnonzero(is_used)
    if len(used) == span:
        return used + least, shifted
    positions = np.empty(span, dtype=np.intp)
    positions[used] = np.arange(len(used))
    return used + least, positions[shifted]


def code_sums(codes: IntArray, values: FloatArray | IntArray | None) -> FloatArray:
    """Do what `numpy.bincount` does, without its 64-bit copies of whole arrays of a shorter type."""
    count = int(codes.max()) + 1
    sums = np.zeros(count)
    for rows in chunks(len(codes), max(count, 2**20)):
        sums += np.bincount(codes[rows], None if values is None else values[rows], count)
    return sums


def number_pairs(first: IntArray, second: IntArray) -> IntArray:
    """Number the distinct pairs from 0."""
    second = second - second.min()
    return renumbered(first.astype(np.int64) * (second.max() + 1) + second)[1]


def memberships(codes: IntArray, weights: FloatArray, count: int) -> sparse.csc_array:
    """Return the matrix (count, n) that sums a column times `weights` within each group."""
    return sparse.csc_array((weights, codes, np.arange(len(codes) + 1)), (count, len(codes)))


def is_nested(inner: IntArray, outer: IntArray) -> bool:
    """Tell whether each group of `inner` lies within one group of `outer`."""
    enclosing = np.empty(inner.max(initial=0) + 1, dtype=outer.dtype)
    enclosing[inner] = outer
    return np.array_equal(enclosing[inner], outer)


def group_sums(scores: Scores, codes: IntArray) -> FloatArray:
    """Sum the scores within groups, which replace the rows on the last axis."""
    count = int(codes.max()) + 1
    if isinstance(scores, Products) and scores.is_one_long_sample:
        return scores.group_sums(codes, count)

    def part(rows: slice) -> FloatArray:
        piece = scores(rows)
        size = piece.shape[-1]
        members = memberships(codes[rows], np.ones(size), count)
        return (members @ piece.reshape(-1, size).T).T.reshape(*piece.shape[:-1], count)

    # Each slice allocates sums for all the groups, so it should have at least as many rows.
    return sum_over_slices(part, len(codes), count)


def filtered(series: FloatArray, taps: FloatArray) -> FloatArray:
    """Correlate each series with centred `taps`; long ones by the Fourier transform."""
    if len(taps) < _MANY_TAPS:
        return ndimage.correlate1d(series, taps, mode="constant")
    from scipy import signal  # slow to import, and needed only here

    return signal.fftconvolve(
        series, taps[::-1].reshape(*[1] * (series.ndim - 1), -1), "same", axes=-1
    )


def long_run_gram(scores: Scores, nobs: int, lag_weights: FloatArray) -> FloatArray:
    """Return the kernel-weighted sum of the scores' autocovariances (Newey and West 1987).

    `lag_weights` are the kernel's weights from lag 0. One filter of the rows serves all the lags.
    """
    lags = len(lag_weights) - 1
    taps = np.concatenate([lag_weights[:0:-1], [lag_weights[0] / 2], np.zeros(lags)])

    def part(rows: slice) -> FloatArray:
        history = min(lags, rows.start)
        piece = scores(slice(rows.start - history, rows.stop))
        return piece[..., history:] @ transpose(filtered(piece, taps)[..., history:])

    half = sum_over_slices(part, nobs, lags)
    return half + transpose(half)


def sum_over_slices(part: Scores, nobs: int, least: int = 0) -> FloatArray:
    """Add up `part` over consecutive slices of the rows, which are at least `least` long."""
    first, *others = chunks(nobs, max(_CHUNK_ROWS, least))
    total = part(first)
    for rows in others:
        total = total + part(rows)
    return total


def is_indefinite(variance: FloatArray) -> bool:
    """Tell whether some combination of the residuals has moments of negative variance.

    `variance` is (r, k, r, k). A negative eigenvalue is necessary but not enough, since only vectors a⊗b
    matter. So this minimises over the instruments' b and the residuals' a in turn, for 8 rounds from 16·r
    fixed starting points. It is a local search, and could miss a negative value.
    """
    r, k = variance.shape[:2]
    spectrum = np.linalg.eigvalsh(variance.reshape(r * k, r * k))
    threshold = -NEGATIVE * spectrum[-1]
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
