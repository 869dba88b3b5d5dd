"""From block statistics to p-values, critical values and sets (Andrews and Guggenberger 2007)."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import special

from weakid.core.intervals import Interval, intersection, union, where_enough
from weakid.core.statistics.corrections import boundary_correction, iv_correction
from weakid.core.types import FloatArray
from weakid.inference.testers.tester import Inversion
from weakid.resampling.result import ONE_SIDED, SIDES, TIE, Reference, order_statistic, oriented
from weakid.storage.records import stored


def share_at_least(draws: FloatArray, statistic: FloatArray) -> FloatArray:
    """Return the share of `draws` (last axis) at least as large as the statistic, ignoring NaN.

    This is the plain subsampling test's p-value (Andrews and Guggenberger 2007, equations 2.5 and
    2.6).
    """
    count = (draws >= (statistic - TIE * np.abs(statistic))[..., None]).sum(axis=-1)
    return count / np.maximum((~np.isnan(draws)).sum(axis=-1), 1)


def t_pvalue(
    statistic: FloatArray,
    draws: FloatArray | None,
    alternative: str,
    studentized: FloatArray | None = None,
    shifts: tuple[FloatArray | float, FloatArray | float] = (0.0, 0.0),
) -> FloatArray:
    """Return the p-values of signed statistics from their blocks' `draws`.

    With the fully `studentized` statistic the test is the hybrid one, which must reject by the
    normal distribution too (Andrews and Guggenberger 2007, equation 2.7). Without draws it is the normal
    test alone. `shifts` are size corrections, which move the upper and the lower critical value
    outward (their equations 2.24 and 2.25).
    """
    tails = []
    for side in SIDES[alternative]:
        tail = np.zeros(np.shape(statistic))
        if draws is not None:
            shift = shifts[1] if side < 0 else shifts[0]
            tail = share_at_least(oriented(draws, side), oriented(statistic, side) - shift)
        if studentized is not None:
            tail = np.maximum(tail, special.ndtr(-oriented(studentized, side)) * (1 if side else 2))
        tails.append(tail)
    return np.minimum(len(tails) * np.min(tails, axis=0), 1)


@stored("QuadraticReference", "statistic draws df")
@dataclass(frozen=True, eq=False)
class QuadraticReference(Reference):
    """A Wald or J statistic against its blocks (Guggenberger and Wolf 2004, equation 3.6).

    With `df`, the chi-square critical value is a floor.
    """

    statistic: float
    draws: FloatArray
    df: int | None
    param: None = None

    def pvalue(self, alpha: float) -> float:
        fixed = special.chdtrc(self.df, self.statistic) if self.df else 0.0
        return float(max(share_at_least(self.draws, np.array(self.statistic)), fixed))

    def critical_value(self, alpha: float) -> float:
        fixed = special.chdtri(self.df, alpha) if self.df else 0.0
        return float(max(order_statistic(self.draws, alpha * len(self.draws)), fixed))


@stored(
    "SignedReference",
    "param null alternative estimate scale estimates scales standard_error correction residual_variance",
)
@dataclass(frozen=True, eq=False)
class SignedReference(Reference):
    """The statistics (estimate - θ) / scale of the sample and of each block.

    Attributes
    ----------
    estimate, scale : float
        The sample's. The scale is the standard error, without σ if the t is partially studentized.
    estimates, scales : ndarray, (N,)
        The blocks'. They are empty for the normal test alone.
    standard_error : float, optional
        The sample's, if the normal critical value is a floor.
    correction : callable, optional
        Maps a level to the upper and lower size corrections κ, in units of σ(θ), the errors'
        standard deviation under the null θ.
    residual_variance : ndarray
        The coefficients of σ(θ)² as a polynomial in (θ - estimate), lowest power first.
    """

    param: str
    null: float
    alternative: str
    estimate: float
    scale: float
    estimates: FloatArray
    scales: FloatArray
    standard_error: float | None
    correction: Callable[[float], tuple[float, float]] | None
    residual_variance: FloatArray

    @property
    def statistic(self) -> float:
        return (self.estimate - self.null) / self.scale

    @property
    def draws(self) -> FloatArray:
        return (self.estimates - self.null) / self.scales

    def _kappas(self, alpha: float) -> tuple[float, float]:
        return self.correction(alpha) if self.correction else (0.0, 0.0)

    def _sigma(self, value: FloatArray | float) -> FloatArray:
        return np.sqrt(np.polyval(self.residual_variance[::-1], value - self.estimate))

    def pvalue(self, alpha: float) -> float:
        upper, lower = np.multiply(self._kappas(alpha), self._sigma(self.null))
        error = self.standard_error
        draws = self.draws if len(self.scales) else None
        studentized = None if error is None else np.array((self.estimate - self.null) / error)
        return float(
            t_pvalue(np.array(self.statistic), draws, self.alternative, studentized, (upper, lower))
        )

    def _critical(self, alpha: float, side: int) -> float:
        tail = alpha / len(SIDES[self.alternative])
        values = []
        if len(self.scales):
            shift = self._kappas(alpha)[side < 0] * self._sigma(self.null)
            quantile = order_statistic(oriented(self.draws, side), tail * len(self.scales))
            values.append(quantile + float(shift))
        if self.standard_error is not None:
            values.append(_normal_critical(tail, side) * self.standard_error / self.scale)
        return float(max(values))

    def critical_value(self, alpha: float) -> float | tuple[float, float]:
        values = sorted(
            (side or 1) * self._critical(alpha, side) for side in SIDES[self.alternative]
        )
        return values[0] if len(values) == 1 else (values[0], values[1])

    def invert(self, alpha: float) -> Inversion:
        accepted: list[Interval] = [(-np.inf, np.inf)]
        for side in SIDES[self.alternative]:
            accepted = intersection(accepted, self._accepted(alpha, side))
        if self.alternative in ("larger", "smaller"):
            return Inversion(accepted, cause=ONE_SIDED)
        cause = (
            "The set is unbounded because identification is weak in the blocks, which are small."
        )
        return Inversion(accepted, cause=cause)

    def _accepted(self, alpha: float, side: int) -> list[Interval]:
        """Return the null values at which enough blocks' statistics are at least the sample's.

        Their number changes only where a block's statistic crosses the sample's (Andrews and
        Guggenberger 2007, equations 2.31 and 2.32).
        """
        tail = alpha / len(SIDES[self.alternative])
        kappa = self._kappas(alpha)[side < 0]
        # In units of the sample's scale, t = (θ - estimate) / scale, a block has offset - slope·t.
        offset = (self.estimates - self.estimate) / self.scales
        slope = self.scale / self.scales
        variance = kappa**2 * self.residual_variance * self.scale ** np.arange(3)

        def is_at_least(t: FloatArray) -> FloatArray:
            shift = np.sqrt(np.polyval(variance[::-1], t))
            return oriented(offset - slope * t, side) + shift >= oriented(-t, side)

        roots = [_crossings(offset, sign - slope, variance) for sign in ((1,) if side else (1, -1))]
        pieces = where_enough(is_at_least, np.vstack(roots), tail * len(offset) * (1 + TIE))
        pieces = [
            (self.estimate + self.scale * low, self.estimate + self.scale * high)
            for low, high in pieces
        ]
        if self.standard_error is None:
            return pieces
        margin = _normal_critical(tail, side) * self.standard_error
        return union(pieces, [_interval_around(self.estimate, margin, side)])


def _normal_critical(tail: float, side: int) -> float:
    return float(-special.ndtri(tail if side else tail / 2))


def _interval_around(estimate: float, margin: float, side: int) -> Interval:
    """Return the values θ at which estimate - θ, on this side, is at most `margin`."""
    low = estimate - margin if side >= 0 else -np.inf
    high = estimate + margin if side <= 0 else np.inf
    return low, high


def _crossings(offset: FloatArray, slope: FloatArray, variance: FloatArray) -> FloatArray:
    """Solve (offset + slope·t)² = variance(t), a quadratic. A missing root is returned as 0."""
    with np.errstate(divide="ignore", invalid="ignore"):
        if not variance.any():
            return np.nan_to_num(-offset / slope, posinf=0, neginf=0)[None]
        a = slope**2 - variance[2]
        b = offset * slope - variance[1] / 2
        c = offset**2 - variance[0]
        larger = -(b + np.copysign(np.sqrt(b * b - a * c), b))
        return np.nan_to_num(np.array([larger / a, c / larger]), posinf=0, neginf=0)


@stored("BoundaryReference", "bounds")
@dataclass(frozen=True, eq=False)
class BoundaryReference(SignedReference):
    """Near a bound, blocks are centred at the estimate, so a set is an interval within `bounds`.

    It is that of equation 3.4 of Andrews and Guggenberger (2007).
    """

    bounds: Interval = (-np.inf, np.inf)

    @property
    def draws(self) -> FloatArray:
        return (self.estimates - self.estimate) / self.scales

    def _accepted(self, alpha: float, side: int) -> list[Interval]:
        margin = self._critical(alpha, side) * self.scale
        return intersection([_interval_around(self.estimate, margin, side)], [self.bounds])


@stored("IVCorrection", "k alternative share full")
@dataclass(frozen=True)
class IVCorrection:
    """Maps a level to the size corrections of a 2SLS t test's upper and lower critical values.

    `k` is the number of instruments. `share` is the block size over the sample size, for the adjusted
    correction only. `full` says that the t statistic is fully studentized.
    """

    k: int
    alternative: str
    share: float | None
    full: bool

    def __call__(self, alpha: float) -> tuple[float, float]:
        side = "larger" if self.alternative == "smaller" else self.alternative
        kappa = iv_correction(self.k, alpha, side, self.share, self.full)
        return kappa, kappa


@stored("BoundaryCorrection", "alternative share mirrored")
@dataclass(frozen=True)
class BoundaryCorrection:
    """As `IVCorrection`, for a coefficient near a lower bound, or if `mirrored` an upper one."""

    alternative: str
    share: float | None
    mirrored: bool

    def __call__(self, alpha: float) -> tuple[float, float]:
        upper, lower = boundary_correction(alpha, self.alternative, self.share)
        return (lower, upper) if self.mirrored else (upper, lower)
