"""The variance behind a linear model's small-sample tests, and its degrees of freedom.

The tests need Ω, the covariance of the sums Y'Z, for r = 1 + m outcomes and k orthonormal instruments.
With few rows or clusters the usual robust estimate is too small and noisy, so tests reject too often.
`adjusted_variance` deals with both, for groups of rows (or single rows) that are independent:

1. Residuals. It takes those of the reduced form, Y on the controls and Z, so Ω is the same at every null
   value. Residuals under the null would put the first stage itself into the variance, and make sets
   unbounded where few clusters carry it.
2. Bias. Residuals are smaller than the errors where leverage is high. A group's residuals are multiplied
   by (I - H)^-power, with H its block of the hat matrix. The power 1/2 gives HC2 or CR2 (Bell and
   McCaffrey 2002), which is unbiased under the working model of independent errors with one variance.
   The power 1 gives HC3 or CR3. Ω is then the sum over groups of ss', where s is the group's sum of each
   adjusted residual times each instrument.
3. Noise. Ω is treated as a Wishart matrix with η degrees of freedom, so that the tests can use F
   distributions in place of chi-squared. η = k(k + 1)/V, where V is the sum of the variances of the k²
   entries of one outcome's estimate, scaled to have mean I, under the working model with normal errors
   (Pustejovsky and Tipton 2018). So η depends on the controls, instruments and groups, and not on Y. It
   is always computed for the power 1/2.
4. Exact fits. A direction within a group that has leverage one has no residual to show its variance.
   `_with_imputed_variance` fills that in.

`_of_rows` and `_of_clusters` do these steps. On large data they approximate the leverages or η, and say
so in a note. `problems.small_sample` is the caller, and adds the guard of `working_model`.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from weakid import thresholds
from weakid.core.data.hat import AVERAGED_EFFECTS, has_quick_leverage
from weakid.core.data.piecewise import PiecewiseRows
from weakid.core.data.rows import LoadedRows, Rows, RowSource, tails_of
from weakid.core.data.scores import Products, group_sums
from weakid.core.linalg import DEPENDENT, chunks, gram, squared_norm, whitener
from weakid.core.types import FloatArray, IntArray
from weakid.core.variance.cluster_sums import ClusterSums
from weakid.core.variance.cr2 import EXACT_LEVERAGE, inflation
from weakid.covariance.grouping import Grouping, overlaps
from weakid.covariance.independent import HC0

# A test warns if at least this share of some instrument's variance had to be imputed.
_NOTABLE_SHARE = 0.1
_AVERAGE_LEVERAGE = (
    "The data are large and no cluster has much leverage, so the robust tests' variance is an "
    "approximation: it adjusts for the average leverage, not for each cluster's."
)
# A smaller share of the variance that no residual shows is rounding error.
_ROUNDING_SHARE = 1 - EXACT_LEVERAGE
_BOUNDED_DF = (
    "With this many rows or effects, the robust tests' degrees of freedom are an approximation."
)


@dataclass(frozen=True, eq=False)
class AdjustedVariance:
    """A leverage-adjusted estimate of Ω.

    Attributes
    ----------
    matrix : ndarray, (r, k, r, k)
    df : float
        η. Zero if every direction of the instruments is fitted exactly, so that there is no test.
    hidden : float
        The largest share, over combinations of the instruments, of the variance that was imputed.
    notes : tuple of str
        The approximations that large data called for.
    """

    matrix: FloatArray
    df: float
    hidden: float = 0.0
    notes: tuple[str, ...] = ()


def adjusted_variance(rows: RowSource, grouping: Grouping) -> AdjustedVariance:
    """Estimate Ω and η for the groups of `grouping`.

    One way of grouping gives its own estimate. Two staggered cuts of a time line or map give the mean
    of theirs. Crossed clusterings are added by `_multiway`, and have the smallest of their η. Blocks in
    time are scaled by `grouping.inflation`, for the correlation between neighbours.
    """
    if not grouping.ways:
        found = _of_rows(rows, grouping.power)
        return replace(found, matrix=grouping.inflation * found.matrix)
    estimate = partial(_of_clusters, rows, grouping.power)
    parts = [estimate(way) for way in grouping.ways]
    if grouping.crossed:
        matrix = _multiway(grouping.ways, parts, estimate)
    else:
        matrix = grouping.inflation * np.mean([part.matrix for part in parts], axis=0)
    dfs = [part.df for part in parts]
    df = grouping.combined_df(dfs, lambda: rows.materialize().hat.regressor_leverage)
    notes = tuple(dict.fromkeys(note for part in parts for note in part.notes))
    return AdjustedVariance(matrix, df, max(part.hidden for part in parts), notes)


def _multiway(
    ways: tuple[IntArray, ...],
    parts: list[AdjustedVariance],
    estimate: Callable[[IntArray], AdjustedVariance],
) -> FloatArray:
    """Add the `parts` of crossed `ways` by inclusion and exclusion, so that the sum is a variance.

    The way with the fewest degrees of freedom counts in full. Each later one adds only the positive
    semidefinite part of what is new in it. For two ways that is Ω₁ + (Ω₂ - Ω₁₂)₊, where Ω₁₂ is the
    `estimate` for their intersections.
    """
    order = np.argsort([part.df for part in parts], kind="stable")
    # For each way, the sums of the terms that it adds and that it subtracts.
    added, subtracted = np.zeros((2, len(parts), *parts[0].matrix.shape))
    for members, sign, cells in overlaps([ways[at] for at in order]):
        part = parts[order[members[0]]] if len(members) == 1 else estimate(cells)
        terms = added if sign > 0 else subtracted
        terms[members[-1]] += part.matrix
    return added[0] + sum(map(positive_difference, added[1:], subtracted[1:]))


def hidden_variance_cautions(variance: AdjustedVariance, noun: str) -> tuple[str, ...]:
    """Return a warning if much of the variance was imputed. `noun` is what the groups are called."""
    if variance.hidden < _NOTABLE_SHARE:
        return ()
    return (
        f"Some instrument varies in a single one of the {noun}, which is then fitted exactly, so no "
        f"residual shows its variance. The test assumes that it is like that of the other {noun}.",
    )


def positive_difference(first: FloatArray, second: FloatArray) -> FloatArray:
    """Return the positive semidefinite part of the difference of two variances.

    Negative eigenvalues are set to zero in the metric of their sum, so the variables' units do not matter.
    """
    size = math.isqrt(first.size)
    total = (first + second).reshape(size, size)
    difference = (first - second).reshape(size, size)
    root = whitener(total)[0]
    values, vectors = np.linalg.eigh(root @ difference @ root.T)
    return gram(total @ root.T @ vectors * np.sqrt(np.maximum(values, 0))).reshape(first.shape)


def _of_rows(rows: RowSource, power: float) -> AdjustedVariance:
    """Return HC2 or HC3, in one pass over the rows, or in two if some are fitted exactly.

    Row i has leverage h and adjusted instruments w = z/√(1 - h). Exactly, V = 2·Σ (M_ij·w_i'w_j)² over
    all pairs of rows, with M = I - H. That is at most 2·Σ |w_i|⁴(1 - h_i), which needs no pairs and is
    reached if rows with M_ij ≠ 0 have the same w, as with dummies. The bound's margin protects a test of
    one instrument from variances that rise with leverage. With many it would leave no power. So where
    leverage is notable and the pairs are affordable, the bound has weight 1/k and the exact V the rest.
    """
    effects = rows.effects
    k = rows.sums.shape[1]
    dense = rows.materialize() if isinstance(rows, LoadedRows) else None
    omitted = 0.0
    if effects and isinstance(rows, PiecewiseRows):
        # Spread the leverage that the pieces lack as `Hat.quick_leverage` does.
        known = effects.rank - rows.omitted_df + len(rows.gram_root.controls) + k
        omitted = rows.omitted_df / (rows.nobs - known)
    is_averaged = omitted or (dense and effects and not has_quick_leverage(effects, rows.nobs))
    notes = [AVERAGED_EFFECTS] if is_averaged else []

    # This pass also finds the guard's tails and the diagnostics' variances, which saves two more.
    kinds = () if dense else ("reduced-form", "uncentered")
    task = partial(_row_sums, power, omitted, rows.residual_root, kinds)
    matrix, mean, size, noise, leverage_sum, rows.cache.tails, *plain = rows.total(task)
    rows.cache.white_variances.update(zip(kinds, plain, strict=True))
    root = np.eye(k)
    if np.abs(mean - root).max() > _ROUNDING_SHARE:
        # η is that of the directions that are not fitted exactly, scaled to have mean I.
        root, kept, _ = whitener(mean, DEPENDENT * size)
        root = root[kept]
        noise = rows.total(partial(_scaled_noise_bound, omitted, root))
    rank = len(root)
    if k > 1 and leverage_sum > thresholds.NOTABLE_ROW_LEVERAGE * k:
        exact = _exact_row_noise(dense, root) if dense else None
        if exact is None:
            notes.append(_BOUNDED_DF)
        elif rank > 1:
            noise = (noise + (rank - 1) * exact) / rank
    df = rank * (rank + 1) / (2 * noise) if rank else 0.0
    return _with_imputed_variance(matrix, mean, df, notes)


def _leverage_and_weights(rows: Rows, omitted: float = 0.0) -> tuple[FloatArray, FloatArray]:
    """Return h (n,) and w (k, n). `omitted` is the share of 1 - h that the rows' hat matrix lacks."""
    known = rows.hat.quick_leverage()
    leverage = known + (1 - known) * omitted
    return leverage, rows.instruments * inflation(leverage, 0.5)


def _row_sums(
    power: float,
    omitted: float,
    residual_root: FloatArray,
    kinds: tuple[str, ...],
    piece: LoadedRows,
) -> tuple[Any, ...]:
    """Return a piece's part of the sums that `_of_rows` needs."""
    rows = piece.materialize()
    leverage, weights = _leverage_and_weights(rows, omitted)
    squares = squared_norm(weights.T)
    residuals = rows.reduced_form_residuals
    return (
        HC0.of_products(residuals * inflation(leverage, power), rows.instruments, 0),  # Ω
        weights * (1 - leverage) @ weights.T,  # its mean under the working model
        squares.sum(),  # the scale of rounding error in that mean
        squares**2 @ (1 - leverage),  # the bound on V/2, if that mean is I
        leverage @ rows.hat.regressor_leverage,  # k times the mean of h, weighted by z'z
        tails_of(residual_root @ residuals, rows.instruments),
        *(HC0.of_reduced_form(rows, kind, 0) for kind in kinds),
    )


def _scaled_noise_bound(omitted: float, root: FloatArray, piece: LoadedRows) -> float:
    """Return a piece's part of the bound on V/2, for `root` times w."""
    leverage, weights = _leverage_and_weights(piece.materialize(), omitted)
    return squared_norm((root @ weights).T) ** 2 @ (1 - leverage)


def _exact_row_noise(rows: Rows, root: FloatArray) -> float | None:
    """Return V/2 from all pairs of rows, for `root` times w, or None if that would take too long."""
    nobs = rows.nobs
    leverage, weights = _leverage_and_weights(rows)
    if nobs**2 * (leverage.sum() + len(rows.instruments)) >= thresholds.ROW_DF_OPERATIONS:
        return None
    basis, is_complete = rows.hat.basis_across(np.arange(nobs))
    if not is_complete:
        return None
    weights = root @ weights
    # M_ij² is H_ij², plus 1 - 2h on the diagonal.
    noise = squared_norm(weights.T) ** 2 @ (1 - 2 * leverage)
    for part in chunks(nobs, min(2**20 // nobs, nobs // 2)):
        noise += np.sum(((basis[:, part].T @ basis) * (weights[:, part].T @ weights)) ** 2)
    return noise


def _of_clusters(rows: RowSource, power: float, codes: IntArray) -> AdjustedVariance:
    """Return CR2 or CR3 for the clusters `codes` (n,), from the reduced form's residuals.

    `ClusterBlocks` adjusts each cluster and gives η. But on large data in which no cluster has much
    leverage, the unadjusted estimate is scaled by one factor for the average leverage, and η comes from a
    bound. Such a factor also stands in for absorbed effects that are too many for the blocks.
    """
    r, k = rows.sums.shape
    width = len(rows.gram_root.controls) + k
    sums = ClusterSums(rows, codes)
    is_large = rows.nobs * width > thresholds.AVERAGE_LEVERAGE_ENTRIES
    if is_large and sums.own_leverage.max() < thresholds.NEGLIGIBLE_CLUSTER_LEVERAGE:
        shares = sums.instrument_leverage
        mean = np.eye(k)
        # Leverage apart, V is at most 2·Σ shares², reached if each cluster's instruments are all parallel.
        df = float(k * (k + 1) / (2 * shares @ shares))
        products = sums.products("reduced-form")
        factor = rows.average_factor(codes, width)
        notes = [_AVERAGE_LEVERAGE]
    else:
        dense, codes = rows.for_blocks(codes)
        instruments = dense.instruments
        blocks, factor = dense.hat.cluster_blocks(codes)
        # The adjustment is symmetric, so it can go on the instruments in place of the residuals.
        unbiased = blocks.adjusted(instruments, 0.5)
        mean, df, is_exact = blocks.hotelling(unbiased, k)
        notes = [] if factor == 1 else [AVERAGED_EFFECTS]
        if not is_exact:
            notes.append(_BOUNDED_DF)
        instruments = unbiased if power == 0.5 else blocks.adjusted(instruments, power)
        products = gram(group_sums(Products(dense.reduced_form_residuals, instruments), codes))
    matrix = products.reshape(r, k, r, k) * factor ** (2 * power)
    return _with_imputed_variance(matrix, mean, df, notes)


def _with_imputed_variance(
    matrix: FloatArray, mean: FloatArray, df: float, notes: list[str]
) -> AdjustedVariance:
    """Give the directions of the instruments that are fitted exactly the average variance of the others.

    `mean` (k, k) is the mean of the estimate `matrix` under the working model with unit variance. It is
    the identity, less the part that such directions would have added. That part is filled in with the
    errors' covariance (r, r), estimated as the trace of `matrix` over the instruments, over that of `mean`.
    """
    missing = np.eye(len(mean)) - mean
    hidden = float(np.linalg.eigvalsh(missing)[-1])
    if df and hidden > _ROUNDING_SHARE:
        matrix = matrix + np.einsum("aibi,jk->ajbk", matrix, missing) / np.trace(mean)
    return AdjustedVariance(matrix, df, hidden, tuple(notes))
