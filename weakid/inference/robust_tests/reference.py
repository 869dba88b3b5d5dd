"""The two reference distributions of AR, K and CLR: χ² if the variance Ω is known, and F if it is not.

If Ω is a Wishart matrix with η degrees of freedom, k moments and m parameters leave q = k - m, and
J = AR - K, then exactly (Hotelling 1931; Rao 1948)

    AR·(η - k + 1)/(ηk)             ~ F(k, η - k + 1)
    J·(η - q + 1)/(ηq)              ~ F(q, η - q + 1)
    K/(1 + J/η)·(η - k + 1)/(ηm)    ~ F(m, η - k + 1), independently of J.

Under homoskedasticity only a scalar is estimated, and every denominator has η = n - l.

Both classes have the same methods. In them `df` is a number of restrictions, and `count` the number
of moments whose variance was inverted to test them.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import special

from weakid.core.distributions import chi2_equivalent, chi2_sf
from weakid.core.linalg import TINY, apply, row_space, squared_norm, transpose
from weakid.core.statistics.ar_k_qlr import Whitened
from weakid.core.types import FloatArray, IntArray
from weakid.covariance.interface import Covariance
from weakid.inference.testers.tester import Outcome

# An F statistic and its two degrees of freedom. The second is None for χ² over its degrees of freedom.
FStatistic = tuple[FloatArray, IntArray, Any]


@dataclass(frozen=True)
class ChiSquareReference:
    """The large-sample distributions.

    Given a `covariance` with an F form, AR alone takes that, with `df_resid` = n - l.
    """

    covariance: Covariance | None = None
    df_resid: int = 0

    k_distribution = "chi2"

    @property
    def ar_distribution(self) -> str:
        return "chi2" if self.f_form(np.array(1)) is None else "F"

    def f_form(self, rank: IntArray) -> tuple[FloatArray, IntArray] | None:
        """Return the factor that makes AR an F statistic and its denominator's df, or None for χ²."""
        return None if self.covariance is None else self.covariance.f_form(rank, self.df_resid)

    def as_f(self, statistic: FloatArray, df: IntArray, count: IntArray) -> FStatistic:
        df = np.maximum(df, 1)
        return statistic / df, df, None

    def score_as_f(self, k: FloatArray, j: FloatArray, df: IntArray, count: IntArray) -> FStatistic:
        return self.as_f(k, df, count)

    def as_chi2(self, statistic: FloatArray, df: IntArray, count: IntArray) -> FloatArray:
        return statistic

    def test_k(self, whitened: Whitened, monitors: FloatArray) -> Outcome:
        df = _k_df(whitened)
        return Outcome(whitened.k, chi2_sf(whitened.k, df), df, monitors)

    def on_chi2_scale(self, whitened: Whitened) -> Whitened:
        return whitened


@dataclass(frozen=True)
class FReference:
    """The small-sample distributions, for a variance with `eta` degrees of freedom.

    `is_scalar` says that only a multiple of a known matrix was estimated.
    """

    eta: float
    is_scalar: bool

    k_distribution = "F"
    ar_distribution = "F"

    def df_denominator(self, count: Any) -> Any:
        """Return η - count + 1, or η for a scalar variance, in the shape of `count`."""
        lost_per_moment = 0 if self.is_scalar else 1
        return self.eta - lost_per_moment * (count - 1.0)

    def f_form(self, rank: IntArray) -> tuple[FloatArray, IntArray]:
        """Return the factor that makes AR an F statistic, and its denominator's df."""
        scale, _, denominator = self.as_f(np.array(1.0), rank, rank)
        return scale, denominator

    def as_f(self, statistic: FloatArray, df: IntArray, count: IntArray) -> FStatistic:
        """Return the F form of a statistic that would be χ²(df) if Ω were known."""
        df = np.maximum(df, 1)
        denominator = self.df_denominator(np.maximum(count, 1))
        return statistic * denominator / (self.eta * df), df, denominator

    def score_as_f(self, k: FloatArray, j: FloatArray, df: IntArray, count: IntArray) -> FStatistic:
        """Return the F form of a score statistic K, given J = AR - K: Rao's statistic."""
        return self.as_f(k / (1 + j / self.eta), df, count)

    def as_chi2(self, statistic: FloatArray, df: IntArray, count: IntArray) -> FloatArray:
        """Return the χ²(df) value that has the p-value of the statistic's F form."""
        return chi2_equivalent(*self.as_f(statistic, df, count))

    def test_k(self, whitened: Whitened, monitors: FloatArray) -> Outcome:
        f, df, denominator = self._k_as_f(whitened)
        return Outcome(f, special.fdtrc(df, denominator, f), df, monitors, denominator)

    def on_chi2_scale(self, whitened: Whitened) -> Whitened:
        """Rescale the moments so that K and J are the χ² values that have their F p-values.

        QLR can then be referred to its usual conditional distribution.
        """
        n_params = whitened.jacobian.shape[-2]
        k_part = apply(transpose(row_space(whitened.jacobian)), whitened.scores)
        k_part = np.where((whitened.rank > n_params)[..., None], k_part, whitened.moments)
        j_part = whitened.moments - k_part
        j = squared_norm(j_part)
        spare = np.maximum(whitened.rank - n_params, 0)
        k_factor = np.sqrt(chi2_equivalent(*self._k_as_f(whitened)) / (whitened.k + TINY))
        j_factor = np.sqrt(self.as_chi2(j, spare, spare) / (j + TINY))
        # The Jacobian's regression on the moments is estimated, which inflates D's variance by this.
        inflation = 1 + whitened.ar / self.eta
        return replace(
            whitened,
            moments=k_part * k_factor[..., None] + j_part * j_factor[..., None],
            jacobian=whitened.jacobian / np.sqrt(inflation)[..., None, None],
        )

    def _k_as_f(self, whitened: Whitened) -> FStatistic:
        j = np.maximum(whitened.ar - whitened.k, 0)
        return self.score_as_f(whitened.k, j, _k_df(whitened), whitened.rank)


def _k_df(whitened: Whitened) -> IntArray:
    return np.minimum(whitened.rank, whitened.jacobian.shape[-2])
