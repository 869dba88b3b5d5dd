"""The cross products of many blocks of rows, for subsampling.

There are d variables: c controls W, k instruments Z, and the 1 + m endogenous variables Y, in that order.
Unlike elsewhere, a stack of B blocks runs along the last axis here, for speed.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from weakid.core.data.basis import independent_columns
from weakid.core.linalg import ROUNDING, chunks, upper_factor
from weakid.core.types import FloatArray, IntArray

# Running sums carry rounding error from block to block. So tolerances are relative to a block's own
# size plus this share of the average block's.
_CARRIED = 1e-2
# The tolerance for a cross product of Y, as a share of that for a pivot.
_FLOOR_SHARE = 1e-3
# In a block, a variable is explained by those before it if they leave less than this share.
_PIVOT_TOLERANCE = 1e-10
_PIECE_ELEMENTS = 2**18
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
    sums = np.empty((d - c - k, k, count))
    kept = np.empty((c + k, count), dtype=bool)
    for j in range(c + k):
        kept[j] = grams[j, j] > noise[j]
        scale = kept[j] / np.sqrt(np.where(kept[j], grams[j, j], 1))
        column = grams[j + 1 :, j] * scale
        for i in range(len(column)):
            grams[j + 1 + i, j + 1 : j + 2 + i] -= column[i] * column[: i + 1]
        if j >= c:
            sums[:, j - c] = column[c + k - j - 1 :]
        if maps is not None:
            stop = d if j < c else c + k
            maps[j] *= scale
            maps[j + 1 : stop, : j + 1] -= column[: stop - j - 1, None] * maps[j, : j + 1]
    residual = grams[c + k :, c + k :]
    for i in range(len(residual)):
        residual[i, i + 1 :] = residual[i + 1 :, i]
    return BlockProducts(
        _stack_first(sums),
        _stack_first(residual),
        kept[:c].sum(axis=0),
        kept[c:].sum(axis=0),
        _FLOOR_SHARE * noise[c + k + 1 :].sum(axis=0),
        None if maps is None else np.ascontiguousarray(_stack_first(maps[c:])),
    )


def _stack_first(array: FloatArray) -> FloatArray:
    """Return a view with the stack's axis first. It stays last in memory, which suits tiny matrices."""
    return np.moveaxis(array, -1, 0)


def running_sums(values: FloatArray, sequences: IntArray) -> FloatArray:
    """Return the cumulative sums of the rows of `values`, taken in each of L orders.

    NumPy's cumsum adds one number at a time. It is faster to add whole arrays: within stretches of
    `_STRETCH` rows, and then across the stretches.

    Parameters
    ----------
    values : ndarray, (rows, s)
    sequences : ndarray, (L, n)
        Row numbers.

    Returns
    -------
    ndarray, (n + 1, L, s)
        Entry i sums the first i rows of each sequence.
    """
    count, length = sequences.shape
    order = np.zeros(((length // _STRETCH + 1) * _STRETCH, count), dtype=np.intp)
    order[1 : length + 1] = sequences.T
    totals = values.take(order, axis=0)
    totals[0] = 0
    stretches = totals.reshape(-1, _STRETCH, count * values.shape[1])
    for at in range(1, _STRETCH):
        stretches[:, at] += stretches[:, at - 1]
    stretches[1:] += stretches[:-1, -1:].cumsum(axis=0)
    return totals[: length + 1]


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
