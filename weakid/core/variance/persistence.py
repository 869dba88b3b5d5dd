"""How persistent the scores of a time series are, and blocks of periods long enough for that."""

from __future__ import annotations

import numpy as np

from weakid import thresholds
from weakid.core.linalg import gram, whitener
from weakid.core.types import FloatArray, IntArray

# Beyond this, an estimated autocorrelation cannot be told from a unit root.
_LARGEST = 0.97
# A lag beyond the first counts only if its autocorrelation is so many standard errors from zero.
_SIGNIFICANT = 3.5
# The middle of a longer series gives the coefficient to two digits, and its blocks are long anyway.
_MOST_PERIODS = 20_000
# Tests of series that are worth fewer independent periods reject up to 14% in the level study.
_FEWEST_INDEPENDENT = 15
# Instruments are rare shocks if each rests on fewer periods than this, and than this share of them all.
_RARE_SHARE = 0.1


def persistence(scores: FloatArray, lags: int) -> float:
    """Return the coefficient of an AR(1) that is as persistent as `scores` (r, k, T), from 0 to 0.97.

    The scores are r series times k instruments. The most persistent combination of the r series is
    taken, so the result is the same at every null value, and in any units.
    """
    left_out = max(scores.shape[-1] - _MOST_PERIODS, 0) // 2
    scores = scores[..., left_out : scores.shape[-1] - left_out]
    r, k, length = scores.shape
    flat = scores.reshape(r, -1)
    found = 0.0
    series = whitener(gram(flat))[0]
    for lag in range(1, min(lags, length - 1) + 1):
        ahead = np.einsum("akt,bkt->ab", scores[..., lag:], scores[..., :-lag])
        worst = np.tensordot(
            np.linalg.eigh(series @ (ahead + ahead.T) @ series.T)[1][:, -1] @ series, scores, 1
        )
        root, kept, _ = whitener(gram(worst))
        worst = root[kept] @ worst
        rank = max(int(kept.sum()), 1)
        terms = np.einsum("kt,kt->t", worst[:, lag:], worst[:, :-lag]) / rank
        if lag > 1:
            # A season, or errors that overlap, can outlast what the first lag shows.
            error = np.sqrt(terms @ terms * (1 + found**2) / (1 - found**2))
            if terms.sum() > _SIGNIFICANT * error:
                found = min(max(found, (terms.sum() - error) ** (1 / lag)), _LARGEST)
        elif kept.any():
            # One instrument may be more persistent than the rest. Noise alone gives the largest
            # of k autocorrelations about √(2k/T).
            first = worst[:, 1:] @ worst[:, :-1].T
            largest = np.linalg.eigvalsh(first + first.T)[-1] / 2 - np.sqrt(2 * k / length)
            found = max(terms.sum(), largest, 0.0)
            # Fitting k instruments to persistent series hides about this much, in simulations.
            found = min(found + 7 * k * found**2 / length, _LARGEST)
    return float(found)


def is_volatile_at_shocks(leverage: FloatArray, residuals: FloatArray, lags: int) -> bool:
    """Tell whether a few periods carry the instruments, and the errors are larger around those.

    `leverage` is each period's in the k orthonormal instruments. The fit hides a shock's own residual,
    so the periods within `lags` of it count too. Errors that overlap show their volatility best in
    their changes from one period to the next.
    """
    k = leverage.sum()
    if k / (leverage @ leverage) >= min(
        thresholds.VOLATILE_FEW_SHOCKS, _RARE_SHARE * len(leverage)
    ):
        return False
    totals = np.append(0, np.cumsum(np.diff(residuals) ** 2))
    periods = np.arange(len(residuals))
    first = np.maximum(periods - lags, 0)
    last = np.minimum(periods + lags, periods[-1])
    nearby = (totals[last] - totals[first]) / (last - first)
    return bool(leverage @ nearby / k > thresholds.VOLATILE_RATIO * totals[-1] / periods[-1])


def block_length(coefficient: float, length: int, k: int, least: int = 1) -> float:
    """Return the length of blocks for `length` periods of AR(1) scores, and k instruments.

    Blocks of length b miss the share 2φ/((1 - φ²)b) of the variance, and cost a test power in
    proportion to b/T. The length balances the two, with a constant from the level study. It
    is no shorter than `least`, if that leaves enough blocks.
    """
    balanced = 0.5 * np.sqrt(2 * coefficient / (1 - coefficient**2) * length)
    # More blocks than the first bound would add no power, and fewer than the second leave none.
    return float(max(min(max(balanced, least, length / max(150, 30 * k)), length / (k + 5)), 1))


def is_too_short(coefficient: float, length: int) -> bool:
    """Tell whether a series is worth too few independent periods for its persistence to be known."""
    return length * (1 - coefficient) / (1 + coefficient) < _FEWEST_INDEPENDENT


def share_kept(coefficient: float, block: float) -> float:
    """Return the share of an AR(1)'s long-run variance that sums over blocks of this length have."""
    return 1 - 2 * coefficient * (1 - coefficient**block) / (block * (1 - coefficient**2))


def staggered_blocks(distance: FloatArray, block: float) -> tuple[IntArray, IntArray]:
    """Cut periods at `distance` from their series' middle into blocks twice, half a block apart.

    Both cuts are symmetric, so it does not matter which way time runs.
    """
    steps = np.abs(distance) / block
    side = np.sign(distance)
    return (side * np.ceil(steps - 0.5)).astype(int), (side * np.ceil(steps)).astype(int)
