"""The cross products of many blocks of rows, for subsampling.

There are d variables: c controls W, k instruments Z, and the 1 + m endogenous variables Y, in that order.
Unlike elsewhere, a stack of B blocks runs along the last axis here, for speed.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from weakid.core.data.basis import independent_columns
from weakid.core.linalg import ROUNDING, TINY, chunks, upper_factor
from weakid.core.types import FloatArray, IntArray

# Running sums carry rounding error from block to block. So tolerances are relative to a block's own
# size plus this share of the average block's.
_CARRIED = 1e-2
# The tolerance for a cross product of Y, as a share of that for a pivot.
_FLOOR_SHARE = 1e-3
# In a block, a variable is explained by those before it if they leave less than this share.
_PIVOT_TOLERANCE = 1e-10
_PIECE_ELEMENTS = 2**18
# Running sums are made in pieces of about this many numbers, which fit in the processor's cache,
# and in stretches of this many rows.
_CACHED_ELEMENTS = 2**17
_STRETCH = 16


@dataclass(frozen=True, eq=False)
class BlockProducts:
    """B blocks of the variables W, Z, Y, each with its own W partialled out and Z orthonormal.

    Attributes
    ----------
    sums : ndarray, (B, 1 + m, k)
        Y'Z, with zeros for the instruments that add nothing in the block.
    residual : ndarray, (B, 1 + m, 1 + m)
        The cross products of Y's residuals on W and Z.
    n_controls, n_instruments : ndarray, (B,)
        The block's ranks.
    floor : ndarray, (B,)
        The size of rounding error in cross products of Y.
    maps : ndarray, (B, k + 1 + m, d), optional
        The combinations of the variables that are the block's Z and Y.
    """

    sums: FloatArray
    residual: FloatArray
    n_controls: IntArray
    n_instruments: IntArray
    floor: FloatArray
    maps: FloatArray | None


def reduce_blocks(grams: FloatArray, c: int, k: int, with_maps: bool) -> BlockProducts:
    """Eliminate W and Z from every block, by a Cholesky factorization that skips dependent variables.

    Parameters
    ----------
    grams : ndarray, (d, d, B)
        The blocks' cross products. Only the lower triangle is read, and the array is overwritten.
    c, k : int
        The numbers of controls and instruments.
    with_maps : bool
        Whether to compute `BlockProducts.maps`, which robust variances need.
    """
    d = len(grams)
    count = grams.shape[-1]
    diagonal = np.einsum("iib->ib", grams)
    # Running sums leave noise of a typical block's size in a variable that is zero in this one.
    noise = _PIVOT_TOLERANCE * (diagonal + _CARRIED * diagonal.mean(axis=-1, keepdims=True))
    maps = np.repeat(np.eye(d)[..., None], count, axis=-1) if with_maps else None
    kept = np.empty((c + k, count), dtype=bool)
    for j in range(d):
        # Each column takes all its updates at once, so that it is written once and not j times.
        if done := min(j, c + k):
            grams[j:, j] -= np.einsum("ilb,lb->ib", grams[j:, :done], grams[j, :done])
        column = grams[j + 1 :, j]
        if j >= c + k:
            grams[j, j + 1 :] = column
            continue
        kept[j] = grams[j, j] > noise[j]
        scale = kept[j] / np.sqrt(np.maximum(grams[j, j], TINY))
        column *= scale
        if maps is not None:
            stop = d if j < c else c + k
            maps[j] *= scale
            maps[j + 1 : stop, : j + 1] -= column[: stop - j - 1, None] * maps[j, : j + 1]
    return BlockProducts(
        _stack_first(grams[c + k :, c : c + k]),
        _stack_first(grams[c + k :, c + k :]),
        kept[:c].sum(axis=0),
        kept[c:].sum(axis=0),
        _FLOOR_SHARE * noise[c + k + 1 :].sum(axis=0),
        None if maps is None else np.ascontiguousarray(_stack_first(maps[c:])),
    )


def _stack_first(array: FloatArray) -> FloatArray:
    """Return a view with the stack's axis first. It stays last in memory, which suits tiny matrices."""
    return np.moveaxis(array, -1, 0)


def window_grams(
    data: FloatArray, sequences: IntArray, firsts: IntArray, ends: IntArray
) -> FloatArray:
    """Return the cross products of the same N windows in each of L sequences of rows.

    Each is the difference of two running sums. NumPy's cumsum adds one number at a time. It is faster
    to add whole arrays: within stretches of `_STRETCH` rows, and then across the stretches.

    Parameters
    ----------
    data : ndarray, (d, rows)
    sequences : ndarray, (L, n)
        Row numbers. A window that passes the end wraps around.
    firsts, ends : ndarray, (N,)
        Each window's first position, and the one after its last.

    Returns
    -------
    ndarray, (d, d, N, L)
        Only the lower triangle is set.
    """
    d = len(data)
    count = len(sequences)
    n_stretches = ends.max() // _STRETCH + 1
    # Entry (i, j) is the row before position i of stretch j. There is none before the first.
    before = np.arange(-1, n_stretches * _STRETCH - 1).reshape(n_stretches, _STRETCH).T
    rows = data.take(sequences.T.take(before, axis=0, mode="wrap"), axis=1)
    rows[:, 0, 0] = 0
    firsts, ends = (at % _STRETCH * n_stretches + at // _STRETCH for at in (firsts, ends))
    grams = np.empty((d, d, len(firsts), count))
    for i in range(d):
        for part in chunks(i + 1, _CACHED_ELEMENTS // rows[0].size):
            totals = rows[i] * rows[part]
            for previous, current in pairwise(totals.swapaxes(0, 1)):
                current += previous
            totals[:, :, 1:] += totals[:, -1:, :-1].cumsum(axis=2)
            totals = totals.reshape(len(totals), -1, count)
            np.subtract(totals.take(ends, axis=1), totals.take(firsts, axis=1), out=grams[i, part])
    return grams


def sliding_grams(data: FloatArray, size: int) -> Iterator[FloatArray]:
    """Yield, in batches (d, d, B), the cross products of all windows of `size` rows of `data` (d, n).

    Each window updates the one before, so the cost of a window does not grow with `size`.
    """
    first = data[:, :size] @ data[:, :size].T
    for starts in chunks(data.shape[1] - size + 1, _PIECE_ELEMENTS // first.size):
        leaving = data[:, starts]
        entering = data[:, starts.start + size : starts.stop + size]
        leaving = leaving[:, : entering.shape[1]]
        changes = entering[:, None] * entering - leaving[:, None] * leaving
        grams = np.concatenate([first[..., None], changes], axis=-1).cumsum(axis=-1)
        first = grams[..., -1].copy()
        yield grams[..., : starts.stop - starts.start]


def locally_orthonormal(data: FloatArray, c: int, k: int) -> FloatArray:
    """Return `data` (d, n) with W and Z made orthonormal on these rows, and W partialled out of Y.

    No block's statistic changes, and a trend that is large in these rows no longer costs accuracy.
    """
    factor = upper_factor(data[: c + k].T)
    noise = ROUNDING * (np.linalg.norm(factor, axis=0) + _CARRIED)
    kept = np.flatnonzero(independent_columns(factor, noise))
    local = np.zeros_like(data)
    local[kept] = np.linalg.qr(data[kept].T)[0].T
    local[c + k :] = data[c + k :] - data[c + k :] @ local[:c].T @ local[:c]
    return local
