"""The jackknife AR and LM tests, which stay valid as the instruments grow with the sample.

With u the residuals under the null and A a matrix without entries within clusters, AR is u'Au over its
standard deviation (Mikusheva and Sun 2022), and LM is the square of x'Au over its variance (Matsushita
and Otsu 2024). Ligtenberg (2025) gives both for clusters. Neither inverts a variance of the instruments.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
from numpy.polynomial import Polynomial
from scipy import special

from weakid.core.linalg import TINY, quadratic_form
from weakid.core.statistics.closed_form import wald_statistic
from weakid.core.types import FloatArray
from weakid.covariance.interface import Covariance
from weakid.errors import check_flag, choose
from weakid.inference.registry import RobustTest, robust_method
from weakid.inference.testers.jackknife_tester import (
    JackknifeTester,
    ProjectedJackknifeTester,
    on_line,
)
from weakid.inference.testers.tester import Tester
from weakid.problems.jackknife import MATRICES, JackknifeSums, NoValidTestError, jackknife_label
from weakid.problems.linear import LinearProblem, require_linear
from weakid.problems.problem import Problem
from weakid.storage.records import stored


@stored("JackknifeTest", "matrix cross_fit")
@dataclass(frozen=True, eq=False, kw_only=True)
class JackknifeTest(RobustTest):
    """`matrix` is one of `MATRICES`."""

    matrix: str = "auto"
    cross_fit: bool = False

    options: ClassVar[tuple[str, ...]] = ("matrix",)
    # Its projection is conservative, but the summary must not advise a shorter test: where this one is
    # the default, no other is valid.
    is_conservative = False

    @classmethod
    def read(
        cls, problem: Problem, options: Mapping[str, Any], nuisance: str | None
    ) -> JackknifeTest:
        require_linear(problem, f"method={cls.key!r} is for linear models. Use method='auto'.")

        cross_fit = check_flag("cross_fit", options.get("cross_fit", False))
        matrix = choose("matrix", options.get("matrix", "auto"), MATRICES)
        return cls(
            covariance=problem.covariance,
            nuisance=nuisance,
            matrix=matrix,
            cross_fit=bool(cross_fit),
        )

    @classmethod
    def allows_weak_nuisance(cls, covariance: Covariance) -> bool:
        return True

    @property
    def name(self) -> str:
        return self.abbreviation

    @property
    def label(self) -> str:
        return jackknife_label(self.covariance)

    def sums(self, problem: Problem) -> JackknifeSums:
        return require_linear(problem, self.key).jackknife_sums(self.matrix, self.cross_fit)

    def obstacle(self, problem: Problem) -> str:
        try:
            self.sums(problem)
        except NoValidTestError as error:
            return str(error)
        return ""

    def cautions(self, problem: Problem) -> tuple[str, ...]:
        return self.sums(problem).cautions

    def unbounded_cause(self) -> str:
        return ""

    def linear_tester(self, problem: LinearProblem, matrix: FloatArray) -> Tester:
        return (ProjectedJackknifeTester if self.nuisance else JackknifeTester)(
            problem, self, matrix
        )

    def evaluate(self, sums: JackknifeSums, directions: FloatArray) -> tuple[FloatArray, int]:
        """Return the statistic at each of Y's `directions`, and its χ² degrees of freedom."""
        raise NotImplementedError

    def boundary(self, sums: JackknifeSums, line: FloatArray, alpha: float) -> list[Polynomial]:
        """Return polynomials in t whose roots include the set's ends, on the line line[0] + t·line[1]."""
        raise NotImplementedError


@robust_method
class JackknifeAR(JackknifeTest):
    """The normal statistic is rescaled to χ²(k), which makes it usable with few instruments too."""

    key = "jackknife-ar"
    abbreviation = "Jackknife AR"
    options = ("matrix", "cross_fit")

    def evaluate(self, sums: JackknifeSums, directions: FloatArray) -> tuple[FloatArray, int]:
        variance = 2 * np.einsum("abcd,na,nb,nc,nd->n", sums.quartic, *4 * [directions])
        ratio = quadratic_form(sums.quadratic, directions) / np.sqrt(np.maximum(variance, TINY))
        return np.where(variance > 0, sums.rank + np.sqrt(2 * sums.rank) * ratio, 0), sums.rank

    def boundary(self, sums: JackknifeSums, line: FloatArray, alpha: float) -> list[Polynomial]:
        form = on_line(sums.quadratic, line)
        variance = 2 * on_line(sums.quartic, line)
        squared = (special.chdtri(sums.rank, alpha) - sums.rank) ** 2 / (2 * sums.rank)
        return [form, variance, form**2 - squared * variance]


@robust_method
class JackknifeLM(JackknifeTest):
    key = "jackknife-lm"
    companions = ("jackknife-ar",)
    abbreviation = "Jackknife LM"

    @property
    def companion_options(self) -> dict[str, Any]:
        return {"matrix": self.matrix}

    def evaluate(self, sums: JackknifeSums, directions: FloatArray) -> tuple[FloatArray, int]:
        variance = np.einsum("jlab,na,nb->njl", _score_variance(sums), directions, directions)
        statistic = wald_statistic(directions @ sums.quadratic[:, 1:], variance)
        return np.nan_to_num(statistic), variance.shape[-1]

    def boundary(self, sums: JackknifeSums, line: FloatArray, alpha: float) -> list[Polynomial]:
        score = on_line(sums.quadratic[1], line)
        variance = on_line(_score_variance(sums)[0, 0], line)
        return [variance, score**2 - special.chdtri(1, alpha) * variance]


def _score_variance(sums: JackknifeSums) -> FloatArray:
    """Return the covariance of the regressors' scores (m, m, r, r), as a quadratic form in the residual."""
    own = np.einsum("ajbl->jlab", sums.scores)
    crossed = np.einsum("jabl->jlab", sums.quartic)
    return (own + crossed)[1:, 1:]
