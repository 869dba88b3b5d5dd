"""The tests of Anderson and Rubin, of Kleibergen, and the conditional likelihood ratio test."""

from __future__ import annotations

from dataclasses import replace
from typing import Any, ClassVar

import numpy as np
from scipy import optimize, special

from weakid.core.distributions import chi2_sf, clr_sf
from weakid.core.solvers.inversion import pvalue_margin
from weakid.core.statistics.ar_k_qlr import Whitened
from weakid.core.types import FloatArray, IntArray
from weakid.covariance.interface import Covariance
from weakid.inference.registry import robust_method
from weakid.inference.robust_tests.whitened import WhitenedTest
from weakid.inference.testers.tester import Outcome, Tester
from weakid.problems.linear import LinearProblem

# Below this share of AR's largest value, its least leaves K's second piece too narrow for a closed form.
_VANISHING = 1e-6
# The degree of a polynomial that stands for CLR's margin, and the most that its last coefficients may be.
_DEGREE = 20
_SMOOTH = 1e-12


class ARFamily(WhitenedTest):
    """AR, K or CLR under either set of laws. Without spare moments, each of them is AR."""

    @property
    def is_ar(self) -> bool:
        return self.just_identified

    def evaluate(self, whitened: Whitened) -> Outcome:
        outcome = self._as_ar(whitened) if self.is_ar else self._overidentified(whitened)
        pvalue = np.where(whitened.violated, 0.0, outcome.pvalue)
        return replace(outcome, pvalue=pvalue, violated=whitened.violated)

    def evaluate_profile(
        self, whitened: Whitened, null_roots: FloatArray, all_roots: FloatArray
    ) -> Outcome:
        return self.evaluate(whitened)

    def qlr(self, whitened: Whitened) -> tuple[FloatArray, FloatArray]:
        """Moreira's statistic is QLR with an exact Kronecker product and no adjustment."""
        robust = self.covariance.capabilities.is_robust
        return whitened.qlr(self.eps, self.standardize) if robust else whitened.qlr(0, True)

    def _as_ar(self, whitened: Whitened) -> Outcome:
        raise NotImplementedError

    def _overidentified(self, whitened: Whitened) -> Outcome:
        raise NotImplementedError


@robust_method
class AndersonRubin(ARFamily):
    """g'Ω⁻¹g. The tests below are this one when the model is just identified."""

    key: ClassVar[str] = "ar"
    aliases: ClassVar[tuple[str, ...]] = ("sr-ar",)
    abbreviation: ClassVar[str] = "AR"

    @classmethod
    def allows_weak_nuisance(cls, covariance: Covariance) -> bool:
        return True

    @property
    def name(self) -> str:
        return "Anderson-Rubin"

    @property
    def is_ar(self) -> bool:
        return True

    @property
    def distribution(self) -> str:
        return "chi2" if self.f_form(np.array(1)) is None else "F"

    def f_form(self, rank: IntArray) -> tuple[FloatArray, IntArray] | None:
        """The homoskedastic F law is not exact once nuisance coefficients are estimated."""
        if self.variance == "uncentered" or (
            self.nuisance and not self.covariance.capabilities.is_robust
        ):
            return None
        return self.covariance.f_form(rank, self.df_resid)

    def ar_critical(self, alpha: float, rank: int) -> float | None:
        if not self.is_ar:
            return None
        if form := self.f_form(np.array(rank)):
            return float(special.fdtri(rank, form[1], 1 - alpha) / form[0])
        return float(special.chdtri(rank, alpha))

    def accepted_ar(
        self, alpha: float, rank: int, least: float, most: float
    ) -> tuple[float, float] | None:
        critical = self.ar_critical(alpha, rank)
        return None if critical is None else (critical, np.inf)

    def _as_ar(self, whitened: Whitened) -> Outcome:
        ar = whitened.ar
        df = whitened.rank
        if form := self.f_form(np.maximum(df, 1)):
            df = np.maximum(df, 1)
            (scale, denominator) = form
            pvalue = special.fdtrc(df, denominator, ar * scale)
            return Outcome(ar * scale, pvalue, df, np.log1p(ar)[None], denominator)
        return Outcome(ar, chi2_sf(ar, df), df, np.log1p(ar)[None])


@robust_method
class Kleibergen(AndersonRubin):
    """The part of AR that lies in the span of the Jacobian."""

    key = "k"
    abbreviation = "K"
    accepts_turning_points: ClassVar[bool] = True
    aliases: ClassVar[tuple[str, ...]] = ("lm",)

    @classmethod
    def allows_weak_nuisance(cls, covariance: Covariance) -> bool:
        return False

    @property
    def name(self) -> str:
        return "Kleibergen K"

    @property
    def is_ar(self) -> bool:
        return self.just_identified

    @property
    def distribution(self) -> str:
        return super().distribution if self.is_ar else "chi2"

    def linear_tester(self, problem: LinearProblem, matrix: FloatArray) -> Tester:
        tester = super().linear_tester(problem, matrix)
        if self.is_ar and not self.nuisance:
            tester.notes += ("The model is just identified, so this is the Anderson-Rubin test.",)
        return tester

    def accepted_ar(
        self, alpha: float, rank: int, least: float, most: float
    ) -> tuple[float, float] | None:
        """K is AR - least·most/(least + most - AR), so its critical value gives a quadratic in AR."""
        if self.is_ar or not least > _VANISHING * most:
            return super().accepted_ar(alpha, rank, least, most)
        critical = special.chdtri(1, alpha)
        total = least + most
        if np.sqrt(most) - np.sqrt(least) <= np.sqrt(critical):
            return most + 1, np.inf
        high = (total + critical + np.sqrt((total - critical) ** 2 - 4 * least * most)) / 2
        return (least * most + critical * total) / high, high

    def _overidentified(self, whitened: Whitened) -> Outcome:
        df = np.minimum(whitened.rank, whitened.jacobian.shape[-2])
        return Outcome(whitened.k, chi2_sf(whitened.k, df), df, score_monitors(whitened))


@robust_method
class ConditionalLR(Kleibergen):
    """Moreira's (2003) test, and under a robust covariance Andrews and Guggenberger's SR-CQLR."""

    key = "clr"
    aliases = ("cqlr", "sr-cqlr")
    abbreviation = "CLR"
    accepts_turning_points = False

    @classmethod
    def allows_weak_nuisance(cls, covariance: Covariance) -> bool:
        return not covariance.capabilities.is_robust

    @property
    def name(self) -> str:
        homoskedastic = "Kleibergen CLR" if self.nuisance == "weak" else "Moreira CLR"
        return "SR-CQLR" if self.covariance.capabilities.is_robust else homoskedastic

    @property
    def distribution(self) -> str:
        return super().distribution if self.is_ar else "CLR"

    @property
    def companions(self) -> tuple[str, ...]:
        return "ar", "k"

    def accepted_ar(
        self, alpha: float, rank: int, least: float, most: float
    ) -> tuple[float, float] | None:
        """LR is AR - least, given most - LR, and its p-value falls as it rises (Mikusheva 2010)."""
        if self.is_ar:
            return super().accepted_ar(alpha, rank, least, most)

        def margin(lr: Any) -> Any:
            return pvalue_margin(clr_sf(lr, most - lr[:, None], rank), alpha)

        # The critical value lies between those of K and AR, where a polynomial follows the margin closely.
        low, high = special.chdtri([1, rank], alpha) * [0.999, 1.001]
        if most - least < high:
            return None
        curve = np.polynomial.Chebyshev.interpolate(margin, _DEGREE, [low, high])
        if np.abs(curve.coef[-2:]).max() > _SMOOTH:
            return None
        return least + optimize.brentq(curve, low, high, xtol=1e-13), np.inf

    def _overidentified(self, whitened: Whitened) -> Outcome:
        (statistic, conditioning) = self.qlr(whitened)
        df = whitened.rank
        monitors = score_monitors(whitened, np.log1p(conditioning[..., 0]))
        return Outcome(statistic, clr_sf(statistic, conditioning, df), df, monitors)

    def evaluate_profile(
        self, whitened: Whitened, null_roots: FloatArray, all_roots: FloatArray
    ) -> Outcome:
        if self.is_ar:
            return self.evaluate(whitened)
        return subvector_lr(whitened, null_roots[..., 0], all_roots[..., 0], all_roots[..., 1])


def subvector_lr(whitened: Whitened, least_ar: FloatArray, first: Any, second: Any) -> Outcome:
    """Kleibergen (2021): the homoskedastic LR from AR's two lowest roots, against a bound on its law."""
    statistic = np.maximum(least_ar - first, 0)
    df = whitened.rank
    conditioning = np.maximum(second - statistic, 0)[:, None].repeat(whitened.jacobian.shape[-2], 1)
    pvalue = clr_sf(statistic, conditioning, df)
    monitors = np.log1p(whitened.ar)[None]
    return Outcome(statistic, pvalue, df, monitors)


def score_monitors(whitened: Whitened, *others: FloatArray) -> FloatArray:
    """K has a narrow accepted piece wherever its score changes sign, so an inversion watches that."""
    return np.array([np.log1p(whitened.ar), *others, np.arcsinh(whitened.scores[..., 0])])
