"""The variance behind a linear model's small-sample tests, and how noisy it is.

It rests on the reduced form's residuals, adjusted for leverage. Residuals under the null would put
the first stage itself into the variance, and make sets unbounded where few clusters carry it.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from weakid import thresholds
from weakid.core.data.hat import AVERAGED_EFFECTS, has_quick_leverage
from weakid.core.data.piecewise import PiecewiseRows
from weakid.core.data.rows import LoadedRows, Rows, tail_sums
from weakid.core.data.scores import Products, group_sums
from weakid.core.linalg import DEPENDENT, gram, squared_norm, whitener
from weakid.core.types import FloatArray, IntArray
from weakid.core.variance.cr2 import EXACT_LEVERAGE, hotelling_of_rows, inflation
from weakid.covariance.adjusted.grouping import Grouping, overlaps
from weakid.covariance.independent import HC0

# A share of the variance below this that no residual shows is made up without a caution.
_NOTABLE_SHARE = 0.1
_AVERAGE_LEVERAGE = (
    "The data are large and no cluster has much leverage, so the robust tests' variance is an "
    "approximation: it adjusts for the average leverage, not for each cluster's."
)
_BOUNDED_DF = (
    "With this many rows or effects, the robust tests' degrees of freedom are an approximation."
)


@dataclass(frozen=True, eq=False)
class AdjustedVariance:
    """The covariance of Y'Z, shaped (r, k, r, k), and its degrees of freedom η.

    `hidden` is the largest share of some instrument's variance that no residual shows. `notes` name the
    approximations that large data called for.
    """

    matrix: FloatArray
    df: float
    hidden: float = 0.0
    notes: tuple[str, ...] = ()


def adjusted_variance(rows: Rows, residuals: FloatArray, grouping: Grouping) -> AdjustedVariance:
    if not grouping.ways:
        found = _of_rows(rows, residuals, grouping.power)
        return replace(found, matrix=grouping.inflation * found.matrix)
    parts = [_of_clusters(rows, residuals, way, grouping.power) for way in grouping.ways]
    if grouping.crossed:
        # From the coarsest way on, each adds the part that is its own, if that is a variance.
        order = np.argsort([part.df for part in parts], kind="stable")
        added = np.zeros((len(parts), 2, *parts[0].matrix.shape))
        for members, sign, cells in overlaps([grouping.ways[at] for at in order]):
            is_single = len(members) == 1
            part = (
                parts[order[members[0]]]
                if is_single
                else _of_clusters(rows, residuals, cells, grouping.power)
            )
            added[members[-1], int(sign < 0)] += part.matrix
        matrix = added[0, 0] + sum(positive_difference(*pair) for pair in added[1:])
    else:
        matrix = grouping.inflation * np.mean([part.matrix for part in parts], axis=0)
    df = grouping.combined_df([part.df for part in parts], rows.hat.regressor_leverage)
    notes = tuple(dict.fromkeys(note for part in parts for note in part.notes))
    return AdjustedVariance(matrix, df, max(part.hidden for part in parts), notes)


def adjusted_in_pieces(rows: PiecewiseRows, power: float) -> AdjustedVariance:
    """Do what `_of_rows` does for large data, in one pass unless some rows are fitted exactly."""
    effects = rows.effects
    k = rows.sums.shape[1]
    even = 0.0
    if effects:  # those beside the widest count as even
        widest = effects.counts[0]
        even = (effects.rank - widest) / (rows.nobs - widest - len(rows.gram_root.controls) - k)
    task = partial(_row_sums, power, even, rows.residual_root)
    matrix, mean, size, noise, weighted, rows.cache.tails = rows.total(partial(task, np.eye(k)))
    notes = [AVERAGED_EFFECTS] if even else []
    if k > 1 and weighted > thresholds.NOTABLE_ROW_LEVERAGE * k:
        notes.append(_BOUNDED_DF)
    root, kept, _ = whitener(mean, DEPENDENT * size)
    if np.abs(mean - np.eye(k)).max() > 1 - EXACT_LEVERAGE:
        k = int(kept.sum())
        noise = rows.total(partial(task, root[kept]))[3]
    return _completed(matrix, mean, k * (k + 1) / (2 * noise) if k else 0.0, notes)


def _row_sums(
    power: float, even: float, residual_root: FloatArray, root: FloatArray, piece: LoadedRows
) -> tuple[Any, ...]:
    rows = piece.materialize()
    leverage = rows.hat.leverage + (1 - rows.hat.leverage) * even
    weights = rows.instruments * inflation(leverage, 0.5)
    return (
        HC0.of_products(
            rows.reduced_form_residuals * inflation(leverage, power), rows.instruments, 0
        ),
        weights * (1 - leverage) @ weights.T,
        squared_norm(weights).sum(),
        squared_norm((root @ weights).T) ** 2 @ (1 - leverage),
        leverage @ rows.hat.regressor_leverage,
        tail_sums(residual_root, rows),
    )


def hidden_variance_cautions(variance: AdjustedVariance, noun: str) -> tuple[str, ...]:
    if variance.hidden < _NOTABLE_SHARE:
        return ()
    return (
        f"Some instrument varies in a single one of the {noun}, which is then fitted exactly, so no "
        f"residual shows its variance. The test assumes that it is like that of the other {noun}.",
    )


def positive_difference(first: FloatArray, second: FloatArray) -> FloatArray:
    """Return the part of the difference of two variances that is a variance, in any units."""
    size = math.isqrt(first.size)
    total = (first + second).reshape(size, size)
    difference = (first - second).reshape(size, size)
    root = whitener(total)[0]
    values, vectors = np.linalg.eigh(root @ difference @ root.T)
    return gram(total @ root.T @ vectors * np.sqrt(np.maximum(values, 0))).reshape(first.shape)


def _of_rows(rows: Rows, residuals: FloatArray, power: float) -> AdjustedVariance:
    hat = rows.hat
    instruments = rows.instruments
    (k, nobs) = instruments.shape
    leverage = hat.quick_leverage()
    basis = None
    notes = (
        [] if hat.effects is None or has_quick_leverage(hat.effects, nobs) else [AVERAGED_EFFECTS]
    )
    if k > 1 and leverage @ hat.regressor_leverage > thresholds.NOTABLE_ROW_LEVERAGE * k:
        is_whole = nobs**2 * (leverage.sum() + k) < thresholds.ROW_DF_OPERATIONS
        if is_whole:
            basis, is_whole = hat.basis_across(np.arange(nobs))
        if not is_whole:
            basis = None
            notes.append(_BOUNDED_DF)
    mean, df = hotelling_of_rows(instruments * inflation(leverage, 0.5), leverage, basis)
    matrix = HC0.of_products(residuals * inflation(leverage, power), instruments, 0)
    return _completed(matrix, mean, df, notes)


def _of_clusters(
    rows: Rows, residuals: FloatArray, codes: IntArray, power: float
) -> AdjustedVariance:
    hat = rows.hat
    instruments = rows.instruments
    k = len(instruments)
    width = len(hat.controls) + len(instruments)
    is_large = rows.nobs * width > thresholds.AVERAGE_LEVERAGE_ENTRIES
    if (
        is_large
        and np.bincount(codes, hat.own_leverage).max() < thresholds.NEGLIGIBLE_CLUSTER_LEVERAGE
    ):
        shares = np.bincount(codes, hat.regressor_leverage)
        # A cluster's noise is largest, and this, if its instruments all point one way.
        mean = np.eye(k)
        df = float(k * (k + 1) / (2 * shares @ shares))
        products = rows.cluster_products(codes)
        factor = hat.average_factor(codes, width)
        notes = [_AVERAGE_LEVERAGE]
    else:
        blocks, factor = hat.cluster_blocks(codes)
        unbiased = blocks.adjusted(instruments, 0.5)
        mean, df, is_exact = blocks.hotelling(unbiased, k)
        notes = [] if factor == 1 else [AVERAGED_EFFECTS]
        if not is_exact:
            notes.append(_BOUNDED_DF)
        instruments = unbiased if power == 0.5 else blocks.adjusted(instruments, power)
        products = gram(group_sums(Products(residuals, instruments), codes))
    matrix = products * factor ** (2 * power)
    return _completed(matrix.reshape(2 * (len(residuals), k)), mean, df, notes)


def _completed(
    matrix: FloatArray, mean: FloatArray, df: float, notes: list[str]
) -> AdjustedVariance:
    """Give the directions that are fitted exactly the average variance of the others.

    `mean` is the estimate's mean under unit errors: the identity, unless there are such directions.
    """
    missing = np.eye(len(mean)) - mean
    hidden = float(np.linalg.eigvalsh(missing)[-1])
    if df and hidden > 1 - EXACT_LEVERAGE:
        matrix = matrix + np.einsum("aibi,jk->ajbk", matrix, missing) / np.trace(mean)
    return AdjustedVariance(matrix, df, hidden, tuple(notes))
