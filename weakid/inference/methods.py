"""The identification-robust tests: their names and their reference laws."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import special

from weakid.core.covariance import Covariance
from weakid.core.laws import chi2_sf, clr_sf
from weakid.core.robust import Whitened
from weakid.core.types import FloatArray, IntArray
from weakid.inference.tester import Outcome


@dataclass(frozen=True)
class Method:
    """A robust test with its options settled.

    `df_resid` is n - l, which the homoskedastic F law needs.
    """

    key: str
    covariance: Covariance
    df_resid: int
    just_identified: bool
    variance: str = "centered"
    eps: float = 0.01
    standardize: bool = True
    nuisance: str | None = None
    orthogonalize: bool = False

    violation = (
        "A combination of the moments has no variance and is not zero at this value, so the test "
        "rejects whatever its statistic."
    )

    @property
    def label(self) -> str:
        return self.covariance.label

    @property
    def name(self) -> str:
        if self.key == "clr":
            homoskedastic = "Kleibergen CLR" if self.nuisance == "weak" else "Moreira CLR"
            return "SR-CQLR" if self.covariance.is_robust else homoskedastic
        return {"ar": "Anderson-Rubin", "k": "Kleibergen K"}[self.key]

    @property
    def is_ar(self) -> bool:
        return self.key == "ar" or self.just_identified

    @property
    def adjustment(self) -> tuple[float, bool]:
        """Moreira's statistic is QLR with an exact Kronecker product and no adjustment."""
        return (self.eps, self.standardize) if self.covariance.is_robust else (0, True)

    @property
    def n_guides(self) -> int:
        return 1 if self.is_ar else 2 + (self.key == "clr")

    @property
    def distribution(self) -> str:
        if not self.is_ar:
            return "CLR" if self.key == "clr" else "chi2"
        # AR is the classical F statistic, or Hotelling's statistic on the clusters' sums.
        kinds = ("cluster",) if self.nuisance else ("nonrobust", "cluster")
        exact = self.covariance.kind in kinds and self.covariance.use_correction
        return "F" if exact and self.variance != "uncentered" else "chi2"

    def evaluate(self, whitened: Whitened) -> Outcome:
        """Run the test on a batch of null values."""
        df, df_denominator = whitened.rank, np.zeros_like(whitened.rank)
        guides = [np.log1p(whitened.ar)]
        if self.distribution == "F":
            df = np.maximum(df, 1)
            scale, df_denominator = self._f_form(df)
            statistic = whitened.ar * scale
            pvalue = special.fdtrc(df, df_denominator, statistic)
        elif self.is_ar:
            statistic, pvalue = whitened.ar, chi2_sf(whitened.ar, df)
        elif self.key == "k":
            statistic, df = whitened.k, np.minimum(df, whitened.jacobian.shape[-2])
            pvalue = chi2_sf(statistic, df)
        else:
            statistic, strength = whitened.qlr(*self.adjustment)
            pvalue = clr_sf(statistic, strength, df)
            guides.append(np.log1p(strength[..., 0]))
        if not self.is_ar:
            guides.append(np.arcsinh(whitened.scores[..., 0]))
        pvalue = np.where(whitened.violated, 0.0, pvalue)
        return Outcome(statistic, pvalue, df, df_denominator, whitened.violated, np.array(guides))

    def ar_critical(self, alpha: float, rank: int) -> float:
        """Return the value of AR, in its chi-square form, at which the p-value is `alpha`."""
        if self.distribution != "F":
            return float(special.chdtri(rank, alpha))
        scale, df_denominator = self._f_form(np.array(rank))
        return float(special.fdtri(rank, df_denominator, 1 - alpha) / scale)

    def ar_scale(self, rank: int) -> float:
        """Return the factor from AR's chi-square form to the one that is reported."""
        return float(self._f_form(np.array(rank))[0]) if self.distribution == "F" else 1.0

    def _f_form(self, rank: IntArray) -> tuple[FloatArray, IntArray]:
        """Return the factor that makes AR an F statistic, and its denominator's freedom."""
        count = self.covariance.n_clusters
        if count is None:
            return 1 / rank, np.full_like(rank, self.df_resid)
        return (count - rank) / (rank * (count - 1)), count - rank
