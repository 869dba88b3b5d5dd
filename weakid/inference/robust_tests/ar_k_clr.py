"""The tests of Anderson and Rubin, of Kleibergen, and the conditional likelihood ratio test.

Each takes its p-value from its `reference`, which is χ² here and F in `small_sample`.
"""

from __future__ import annotations

from dataclasses import replace
from typing import Any, ClassVar

import numpy as np
from scipy import optimize, special

from weakid.core.distributions import chi2_sf, clr_sf
from weakid.core.linalg import ROUNDING
from weakid.core.solvers.inversion import pvalue_margin
from weakid.core.statistics.ar_k_qlr import Whitened
from weakid.core.types import FloatArray
from weakid.covariance.interface import Covariance
from weakid.inference.registry import robust_method
from weakid.inference.robust_tests.whitened import WhitenedTest
from weakid.inference.testers.tester import Outcome, Tester
from weakid.problems.linear import LinearProblem

# K's set has no closed form if AR's minimum is below this share of its maximum: its second piece is
# then too narrow.
_LEAST_AR_SHARE = 1e-6
# CLR's critical value comes from a Chebyshev interpolant of this degree, if its last two coefficients
# are below the tolerance.
_DEGREE = 20
_CHEBYSHEV_TOLERANCE = 1e-12


class ARFamily(WhitenedTest):
    """The base of AR, K and CLR. In a just-identified model all three are AR, which is written here.

    K and CLR add the methods whose names end in `overidentified`.
    """

    uses_jacobian: ClassVar[bool] = True

    @property
    def is_ar(self) -> bool:
        return self.just_identified or not self.uses_jacobian

    @property
    def distribution(self) -> str:
        return self.reference.ar_distribution if self.is_ar else self._distribution_overidentified

    def linear_tester(self, problem: LinearProblem, matrix: FloatArray) -> Tester:
        tester = super().linear_tester(problem, matrix)
        reduces_to_ar = self.uses_jacobian and self.just_identified
        if reduces_to_ar and self.is_large_sample and not self.nuisance:
            tester.notes += ("The model is just identified, so this is the Anderson-Rubin test.",)
        return tester

    def evaluate(self, whitened: Whitened) -> Outcome:
        outcome = self._test_ar(whitened) if self.is_ar else self._test_overidentified(whitened)
        pvalue = np.where(whitened.violated, 0.0, outcome.pvalue)
        return replace(outcome, pvalue=pvalue, violated=whitened.violated)

    def evaluate_profile(
        self, whitened: Whitened, null_roots: FloatArray, all_roots: FloatArray
    ) -> Outcome:
        return self.evaluate(whitened)

    def ar_critical(self, alpha: float, rank: int) -> float | None:
        if not self.is_ar:
            return None
        if form := self.reference.f_form(np.array(rank)):
            scale, denominator = form
            # It overflows as the denominator's degrees of freedom go to zero.
            return min(float(special.fdtri(rank, denominator, 1 - alpha) / scale), 1 / ROUNDING)
        return float(special.chdtri(rank, alpha))

    def accepted_ar(
        self, alpha: float, rank: int, least: float, most: float
    ) -> tuple[float, float] | None:
        """Only the large-sample tests use closed forms: those of K and CLR assume χ²."""
        if not self.is_large_sample:
            return None
        critical = self.ar_critical(alpha, rank)
        if critical is None:
            return self._accepted_overidentified(alpha, rank, least, most)
        return critical, np.inf

    def _test_ar(self, whitened: Whitened) -> Outcome:
        ar = whitened.ar
        monitors = np.log1p(ar)[None]
        df = np.maximum(whitened.rank, 1)
        if form := self.reference.f_form(df):
            scale, denominator = form
            f = ar * scale
            return Outcome(f, special.fdtrc(df, denominator, f), df, monitors, denominator)
        return Outcome(ar, chi2_sf(ar, whitened.rank), whitened.rank, monitors)

    @property
    def _distribution_overidentified(self) -> str:
        raise NotImplementedError

    def _test_overidentified(self, whitened: Whitened) -> Outcome:
        raise NotImplementedError

    def _accepted_overidentified(
        self, alpha: float, rank: int, least: float, most: float
    ) -> tuple[float, float] | None:
        raise NotImplementedError


@robust_method
class AndersonRubin(ARFamily):
    """g'Ω⁻¹g."""

    key = "ar"
    name = "Anderson-Rubin"
    aliases: ClassVar[tuple[str, ...]] = ("sr-ar",)
    abbreviation = "AR"
    uses_jacobian = False

    @classmethod
    def allows_weak_nuisance(cls, covariance: Covariance) -> bool:
        return True


@robust_method
class Kleibergen(ARFamily):
    """The part of AR that lies in the span of the Jacobian."""

    key = "k"
    name = "Kleibergen K"
    aliases: ClassVar[tuple[str, ...]] = ("lm",)
    abbreviation = "K"
    accepts_turning_points = True

    @property
    def _distribution_overidentified(self) -> str:
        return self.reference.k_distribution

    def _test_overidentified(self, whitened: Whitened) -> Outcome:
        return self.reference.test_k(whitened, _score_monitors(whitened))

    def _accepted_overidentified(
        self, alpha: float, rank: int, least: float, most: float
    ) -> tuple[float, float] | None:
        """K is AR - least·most/(least + most - AR), so its critical value gives a quadratic in AR."""
        if not least > _LEAST_AR_SHARE * most:
            return None
        critical = special.chdtri(1, alpha)
        total = least + most
        if np.sqrt(most) - np.sqrt(least) <= np.sqrt(critical):
            return most + 1, np.inf  # even K's maximum is accepted
        high = (total + critical + np.sqrt((total - critical) ** 2 - 4 * least * most)) / 2
        return (least * most + critical * total) / high, high


@robust_method
class ConditionalLR(ARFamily):
    """Moreira's (2003) test, and under a robust covariance Andrews and Guggenberger's SR-CQLR."""

    key = "clr"
    companions = ("ar", "k")
    aliases: ClassVar[tuple[str, ...]] = ("cqlr", "sr-cqlr")
    abbreviation = "CLR"
    _distribution_overidentified = "CLR"

    @classmethod
    def allows_weak_nuisance(cls, covariance: Covariance) -> bool:
        return not covariance.capabilities.is_robust

    @property
    def name(self) -> str:
        homoskedastic = "Kleibergen CLR" if self.nuisance == "weak" else "Moreira CLR"
        return "SR-CQLR" if self.covariance.capabilities.is_robust else homoskedastic

    def qlr(self, whitened: Whitened) -> tuple[FloatArray, FloatArray]:
        """Return the statistic, and the eigenvalues on which its distribution is conditioned.

        Moreira's statistic is QLR with an exact Kronecker product and no adjustment of eigenvalues.
        """
        robust = self.covariance.capabilities.is_robust
        return whitened.qlr(self.eps, self.standardize) if robust else whitened.qlr(0, True)

    def _test_overidentified(self, whitened: Whitened) -> Outcome:
        statistic, conditioning = self.qlr(self.reference.on_chi2_scale(whitened))
        df = whitened.rank
        monitors = _score_monitors(whitened, np.log1p(conditioning[..., 0]))
        return Outcome(statistic, clr_sf(statistic, conditioning, df), df, monitors)

    def _accepted_overidentified(
        self, alpha: float, rank: int, least: float, most: float
    ) -> tuple[float, float] | None:
        """LR is AR - least, conditioned on most - LR. Its p-value decreases in LR (Mikusheva 2010)."""

        def margin(lr: Any) -> Any:
            return pvalue_margin(clr_sf(lr, most - lr[:, None], rank), alpha)

        # The critical value lies between those of K and AR, where a polynomial follows the margin closely.
        low, high = special.chdtri([1, rank], alpha) * [0.999, 1.001]
        if most - least < high:
            return None
        curve = np.polynomial.Chebyshev.interpolate(margin, _DEGREE, [low, high])
        if np.abs(curve.coef[-2:]).max() > _CHEBYSHEV_TOLERANCE:
            return None
        return least + optimize.brentq(curve, low, high, xtol=1e-13), np.inf

    def evaluate_profile(
        self, whitened: Whitened, null_roots: FloatArray, all_roots: FloatArray
    ) -> Outcome:
        """Kleibergen's (2021) subvector LR, from AR's two lowest roots, against a bounding distribution."""
        if self.is_ar:
            return self.evaluate(whitened)
        df = whitened.rank
        roots = null_roots[..., 0], all_roots[..., 0], all_roots[..., 1]
        least_ar, first, second = (self.reference.as_chi2(root, df, df) for root in roots)
        statistic = np.maximum(least_ar - first, 0)
        conditioning = np.maximum(second - statistic, 0)[:, None]
        pvalue = clr_sf(statistic, conditioning.repeat(whitened.jacobian.shape[-2], 1), df)
        return Outcome(statistic, pvalue, df, np.log1p(whitened.ar)[None])


def _score_monitors(whitened: Whitened, *others: FloatArray) -> FloatArray:
    """Include the signed score, since K's set has a narrow piece wherever that changes sign."""
    return np.array([np.log1p(whitened.ar), *others, np.arcsinh(whitened.scores[..., 0])])
