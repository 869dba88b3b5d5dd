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
# Only this many periods from the middle of a longer series are used. They give the coefficient to two
# digits, and such a series has long blocks anyway.
_MOST_PERIODS = 20_000
# Tests of series that are worth fewer independent periods reject up to 14% in the level study.
_FEWEST_INDEPENDENT = 15
# Instruments count as rare shocks only if each rests on less than this share of the periods.
_RARE_SHARE = 0.1


def persistence(scores: FloatArray, lags: int) -> float:
    """Return the coefficient, from 0 to 0.97, of an AR(1) that is as persistent as the scores.

    The most persistent combination of the r series is taken, so the result is the same at every null
    value, and in any units. It starts as the first autocorrelation, corrected for bias. A later lag raises
    it if that lag's autocorrelation is significant and more than the AR(1) implies.

    Parameters
    ----------
    scores : ndarray, (r, k, T)
        r residual series times k instruments, in T periods.
    lags : int
        The last lag that is examined.
    """
    left_out = max(scores.shape[-1] - _MOST_PERIODS, 0) // 2
    scores = scores[..., left_out : scores.shape[-1] - left_out]
    r, k, length = scores.shape
    flat = scores.reshape(r, -1)
    coefficient = 0.0
    series_root = whitener(gram(flat))[0]
    for lag in range(1, min(lags, length - 1) + 1):
        lagged = np.einsum("akt,bkt->ab", scores[..., lag:], scores[..., :-lag])
        vectors = np.linalg.eigh(series_root @ (lagged + lagged.T) @ series_root.T)[1]
        worst = np.tensordot(vectors[:, -1] @ series_root, scores, 1)
        root, kept, _ = whitener(gram(worst))
        worst = root[kept] @ worst
        rank = max(int(kept.sum()), 1)
        terms = np.einsum("kt,kt->t", worst[:, lag:], worst[:, :-lag]) / rank
        if lag > 1:
            # Seasonal or overlapping errors can be more persistent than the first lag shows.
            error = np.sqrt(terms @ terms * (1 + coefficient**2) / (1 - coefficient**2))
            if terms.sum() > _SIGNIFICANT * error:
                coefficient = min(max(coefficient, (terms.sum() - error) ** (1 / lag)), _LARGEST)
        elif kept.any():
            # One instrument may be more persistent than the rest. Noise alone gives the largest
            # of k autocorrelations about √(2k/T).
            first = worst[:, 1:] @ worst[:, :-1].T
            largest = np.linalg.eigvalsh(first + first.T)[-1] / 2 - np.sqrt(2 * k / length)
            coefficient = max(terms.sum(), largest, 0.0)
            # Fitting k instruments biases the estimate down by about this much, in simulations.
            coefficient = min(coefficient + 7 * k * coefficient**2 / length, _LARGEST)
    return float(coefficient)


def is_volatile_at_shocks(leverage: FloatArray, residuals: FloatArray, lags: int) -> bool:
    """Tell whether the instruments are large in only a few periods, and the errors more volatile there.

    `leverage` (T,) is each period's leverage in the k orthonormal instruments, and `residuals` is (T,).
    The fit shrinks the residual of a period with high leverage, so the periods within `lags` of it count
    too. Volatility is measured on first differences, which show it best if the errors overlap.
    """
    k = leverage.sum()
    periods_per_instrument = k / (leverage @ leverage)
    if periods_per_instrument >= min(thresholds.VOLATILE_FEW_SHOCKS, _RARE_SHARE * len(leverage)):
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
    shortest = length / max(150, 30 * k)  # more blocks would add no power
    longest = length / (k + 5)  # fewer blocks would leave none
    return float(max(min(max(balanced, least, shortest), longest), 1))


def is_too_short(coefficient: float, length: int) -> bool:
    """Tell whether a series is worth too few independent periods for its persistence to be known."""
    return length * (1 - coefficient) / (1 + coefficient) < _FEWEST_INDEPENDENT


def share_kept(coefficient: float, block: float) -> float:
    """Return the share of an AR(1)'s long-run variance that sums over blocks of this length have."""
    return 1 - 2 * coefficient * (1 - coefficient**block) / (block * (1 - coefficient**2))


def staggered_blocks(distance: FloatArray, block: float) -> tuple[IntArray, IntArray]:
    """Return each period's block in two partitions of time, which are half a block apart.

    `distance` is each period's signed distance from the middle of its series. Both partitions are
    symmetric about the middle, so it does not matter which way time runs.
    """
    steps = np.abs(distance) / block
    side = np.sign(distance)
    return (side * np.ceil(steps - 0.5)).astype(int), (side * np.ceil(steps)).astype(int)
