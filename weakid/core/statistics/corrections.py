"""The constants that correct the size of subsampling tests (Andrews and Guggenberger 2007)."""

from __future__ import annotations

from functools import cache, lru_cache

import numpy as np
from scipy import special, stats

from weakid.core.linalg import TINY
from weakid.core.types import FloatArray

_CORRELATIONS = np.array([0, 0.2, 0.4, 0.6, 0.8, 0.9, 0.95, 0.99, 1])


@cache
def limit_points(k: int) -> FloatArray:
    """Return fixed quasi-random values of two normal variables and a χ²(k - 1)."""
    cube = stats.qmc.Sobol(3, scramble=False).random_base2(15).T + 2.0**-16
    rest = 2 * special.gammaincinv((k - 1) / 2, cube[2]) if k > 1 else np.zeros_like(cube[2])
    return np.array([special.ndtri(cube[0]), special.ndtri(cube[1]), rest])


def limit_statistics(k: int, strength: float, rho: float) -> tuple[FloatArray, FloatArray]:
    """Return draws of the partially and the fully studentized t statistic in the weak-instrument limit.

    Their distribution depends on the number `k` of instruments, their `strength` and the errors'
    correlation ρ (Andrews and Guggenberger 2007, equation 2.17). The draws are at `limit_points`.
    """
    first, noise, rest = limit_points(k)
    if np.isinf(strength):
        return noise, noise
    length = np.sqrt((first + strength) ** 2 + rest)
    partial = rho * ((first + strength) * first + rest) / length + np.sqrt(1 - rho**2) * noise
    bias = partial / length
    return partial, partial / np.sqrt(np.maximum(1 - 2 * rho * bias + bias**2, TINY))


def strengths(k: int, shrink: float = 1.0) -> list[float]:
    """Return a grid of instrument strengths, up to where even a subsample's are strong."""
    return [0.0, *np.geomspace(0.1, 30 * k / shrink, 48).tolist(), np.inf]


@lru_cache(maxsize=256)
def iv_correction(k: int, alpha: float, alternative: str, share: float | None, full: bool) -> float:
    """Return the constant κ that widens subsampling's critical values to give the right size.

    It is that of equations 2.24 and 2.25 of Andrews and Guggenberger (2007), or of their equation
    2.26 for subsamples that are `share` of the sample. Such a subsample has √share times the
    sample's strength; their text takes the root twice.

    κ is the most by which a quantile of the sample's statistic exceeds that of a subsample's, over a
    grid of correlations and of pairs (g, h) of the subsample's and the sample's strength. `k` counts the
    instruments, and `full` chooses the fully studentized statistic.
    """
    if share is None:
        pairs = [(0.0, h) for h in strengths(k)] + [(g, np.inf) for g in strengths(k)]
    else:
        pairs = [(np.sqrt(share) * h, h) for h in strengths(k, np.sqrt(share))]
    one_sided = alternative in ("larger", "smaller")
    tail = alpha / 2 if alternative == "equal-tailed" else alpha
    largest = 0.0
    for rho in np.append(-_CORRELATIONS[1:], _CORRELATIONS) if one_sided else _CORRELATIONS:

        @cache
        def draws(strength: float, rho: float = rho) -> FloatArray:
            values = limit_statistics(k, strength, rho)[full]
            return np.abs(values) if alternative == "two-sided" else values

        @cache
        def quantile(strength: float, level: float) -> float:
            return _quantile(draws(strength), level)

        for g, h in pairs:
            if g == h:
                continue
            if alternative == "equal-tailed":
                beyond = np.maximum(draws(h) - quantile(g, 1 - tail), quantile(g, tail) - draws(h))
                largest = max(largest, _quantile(beyond, 1 - alpha))
            else:
                largest = max(largest, quantile(h, 1 - tail) - quantile(g, 1 - tail))
    return largest


def _quantile(values: FloatArray, level: float) -> float:
    at = min(int(level * len(values)), len(values) - 1)
    return float(np.partition(values, at)[at])


def boundary_correction(alpha: float, alternative: str, share: float | None) -> tuple[float, float]:
    """Return what to add to the upper and subtract from the lower critical value near a bound.

    The constants follow from the t statistic's limit distributions (Andrews and Guggenberger 2007,
    equation 3.14). The equal-tailed one is z(1 - α/2). Their footnote 9 prints z(1 - α), which leaves
    the interval with asymptotic size 1 - 3α/2.
    """
    one_sided, two_sided = special.ndtri([1 - alpha, 1 - alpha / 2])
    shrink = np.sqrt(share or 0.0)
    if alternative == "two-sided":
        return float(two_sided - max(one_sided, shrink * two_sided)), 0.0
    lower = {"larger": 0.0, "smaller": one_sided, "equal-tailed": two_sided}[alternative]
    return 0.0, float(lower * (1 - shrink))
