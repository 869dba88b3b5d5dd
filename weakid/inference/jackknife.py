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

from weakid.core.circle import ANGLE_RESOLUTION
from weakid.core.closed_form import wald_statistic
from weakid.core.inversion import accepted_intervals
from weakid.core.laws import chi2_sf
from weakid.core.linalg import ROUNDING, TINY, quadratic_form, unit_length
from weakid.core.null_spaces import NullSpaces
from weakid.core.projection import angle_direction
from weakid.core.types import FloatArray
from weakid.errors import NotComputableError, WeakIDError, choose
from weakid.inference.registry import RobustTest, robust_method
from weakid.inference.tester import Inversion, Outcome, Tester
from weakid.problems.jackknife import MATRICES, JackknifeSums, NoValidTestError, jackknife_label
from weakid.problems.linear import LinearProblem
from weakid.problems.problem import Problem
from weakid.storage.records import stored


@stored("JackknifeTest", "matrix cross_fit")
@dataclass(frozen=True, eq=False, kw_only=True)
class JackknifeTest(RobustTest):
    """`matrix` is one of `MATRICES`."""

    matrix: str = "auto"
    cross_fit: bool = False

    options: ClassVar[tuple[str, ...]] = ("matrix",)

    @classmethod
    def read(cls, problem: Problem, options: Mapping[str, Any], nuisance: str | None) -> Any:
        problem.as_linear(f"method={cls.key!r} is for linear models. Use method='auto'.")
        if nuisance:
            raise NotComputableError(
                f"method={cls.key!r} tests all the endogenous coefficients at once, as in "
                "robust_conf_region. For some of them, or a control, use method='auto'."
            )
        cross_fit = options.get("cross_fit", False)
        if cross_fit not in (True, False):
            raise WeakIDError(f"cross_fit={cross_fit!r} is not valid. Choose True or False.")
        matrix = choose("matrix", options.get("matrix", "auto"), MATRICES)
        return cls(covariance=problem.covariance, matrix=matrix, cross_fit=bool(cross_fit))

    @property
    def name(self) -> str:
        return self.abbreviation

    @property
    def label(self) -> str:
        return jackknife_label(self.covariance)

    def sums(self, problem: Problem) -> JackknifeSums:
        return problem.as_linear(self.key).jackknife_sums(self.matrix, self.cross_fit)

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
        return _JackknifeTester(problem, self, matrix)

    def evaluate(self, sums: JackknifeSums, directions: FloatArray) -> tuple[FloatArray, int]:
        """Return the statistic at each of Y's `directions`, and the degrees of freedom of its χ² law."""
        raise NotImplementedError

    def boundary(self, sums: JackknifeSums, line: FloatArray, alpha: float) -> list[Polynomial]:
        """Return polynomials in t among whose roots the decision at line[0] + t·line[1] changes."""
        raise NotImplementedError


@robust_method
class JackknifeAR(JackknifeTest):
    """The χ² law with as many degrees of freedom as instruments makes it usable with few of them too."""

    key, abbreviation = "jackknife-ar", "Jackknife AR"
    options = ("matrix", "cross_fit")

    def evaluate(self, sums: JackknifeSums, directions: FloatArray) -> tuple[FloatArray, int]:
        variance = 2 * np.einsum("abcd,na,nb,nc,nd->n", sums.quartic, *4 * [directions])
        ratio = quadratic_form(sums.quadratic, directions) / np.sqrt(np.maximum(variance, TINY))
        return np.where(variance > 0, sums.rank + np.sqrt(2 * sums.rank) * ratio, 0), sums.rank

    def boundary(self, sums: JackknifeSums, line: FloatArray, alpha: float) -> list[Polynomial]:
        form, variance = _on_line(sums.quadratic, line), 2 * _on_line(sums.quartic, line)
        squared = (special.chdtri(sums.rank, alpha) - sums.rank) ** 2 / (2 * sums.rank)
        return [form, variance, form**2 - squared * variance]


@robust_method
class JackknifeLM(JackknifeTest):
    key, abbreviation = "jackknife-lm", "Jackknife LM"

    @property
    def companions(self) -> tuple[str, ...]:
        return ("jackknife-ar",)

    @property
    def companion_options(self) -> dict[str, Any]:
        return {"matrix": self.matrix}

    def evaluate(self, sums: JackknifeSums, directions: FloatArray) -> tuple[FloatArray, int]:
        variance = np.einsum("jlab,na,nb->njl", _score_variance(sums), directions, directions)
        statistic = wald_statistic(directions @ sums.quadratic[:, 1:], variance)
        return np.nan_to_num(statistic), variance.shape[-1]

    def boundary(self, sums: JackknifeSums, line: FloatArray, alpha: float) -> list[Polynomial]:
        score, variance = (
            _on_line(x, line) for x in (sums.quadratic[1], _score_variance(sums)[0, 0])
        )
        return [variance, score**2 - special.chdtri(1, alpha) * variance]


def _score_variance(sums: JackknifeSums) -> FloatArray:
    """Return the covariance of the regressors' scores (m, m, r, r), as a quadratic form in the residual."""
    own, crossed = np.einsum("ajbl->jlab", sums.scores), np.einsum("jabl->jlab", sums.quartic)
    return (own + crossed)[1:, 1:]


def _on_line(tensor: FloatArray, line: FloatArray) -> Polynomial:
    """Return the form with line[0] + t·line[1] on each of its axes."""
    for _ in range(tensor.ndim):
        tensor = np.tensordot(tensor, line, (0, 1))
    return Polynomial(np.bincount(np.indices(tensor.shape).sum(axis=0).ravel(), tensor.ravel()))


class _JackknifeTester(Tester):
    def __init__(self, problem: LinearProblem, test: JackknifeTest, matrix: FloatArray) -> None:
        super().__init__(problem, test, matrix)
        self._sums = test.sums(problem)
        self._spaces = NullSpaces(problem.projection.loadings, matrix, len(matrix))
        self.notes = self._sums.notes

    def at(self, values: FloatArray) -> Outcome:
        if len(self.matrix) == 1:
            return self._along(angle_direction(self._spaces.angles(values[:, 0])))
        return self._along(self._spaces.points(values))

    def _along(self, points: FloatArray) -> Outcome:
        statistic, df = self.test.evaluate(self._sums, points @ self._spaces.axes)
        flat = np.zeros((1, len(points)))
        return Outcome(statistic, chi2_sf(statistic, df), np.full(len(points), df), flat)

    def invert(self, alpha: float) -> Inversion:
        """Test a point between each two roots, and narrow the ends where the decision changes."""
        sums = self._sums
        # With strong instruments the roots crowd around the estimate, so the line is centred there.
        (_, cross), (_, strength) = sums.quadratic
        estimate = unit_length(np.array([strength + TINY**0.5, -cross]))
        noise = abs(_on_line(sums.quartic, np.array([estimate, estimate]))(0.0)) ** 0.5
        width = min(np.sqrt(noise / (abs(strength) + TINY)) + ROUNDING, 1)
        line = np.array([estimate, width * estimate[::-1] * [1, -1]])
        roots = np.concatenate(
            [part.trim().roots().real for part in self.test.boundary(sums, line, alpha)]
        )
        points = np.vstack([line, line[0] + roots[:, None] * line[1]])
        angles = np.unique([*self._spaces.angles_through(points), -np.pi / 2, np.pi / 2])
        between = np.concatenate([angles[[0, -1]], (angles[1:] + angles[:-1]) / 2])
        arcs = accepted_intervals(
            lambda at: self._along(angle_direction(at)).probe(alpha),
            between,
            ANGLE_RESOLUTION,
            limit=0,
        )
        return Inversion(self._spaces.intervals(arcs))
