"""What every estimator offers, and what it returns. An operation that one lacks raises."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import ClassVar

import numpy as np

from weakid.core.data.projection import Rows
from weakid.core.estimate import Estimate
from weakid.core.statistics.closed_form import BatchEstimates, VarianceOf
from weakid.core.types import FloatArray, IntArray
from weakid.covariance.interface import Covariance
from weakid.errors import NotComputableError
from weakid.problems.linear import LinearProblem
from weakid.problems.moments import MomentProblem
from weakid.problems.problem import Problem
from weakid.storage.records import stored


@stored(
    "Fit",
    "estimate estimator notes ssr kappa converged n_minima overid probabilities bandwidth label "
    "survey",
)
@dataclass(frozen=True, eq=False)
class Fit:
    """An estimate, and what its estimator found on the way.

    Attributes
    ----------
    estimator : Estimator
        The one that made it: under homoskedasticity, GMM hands over to the k-class.
    ssr, kappa : float, optional
        A linear model's weighted sum of squared residuals, and a k-class estimator's κ.
    n_minima : int
        The number of distinct local minima that the last search met.
    overid : dict
        The statistic and degrees of freedom of each overidentification test that the fit yields.
    probabilities, bandwidth, label : optional
        GEL's implied probabilities, its smoothing, and the name of the variance behind its tests.
    survey : tuple, optional
        Where a moment function's domain ends, and the windows that smooth its steps if it has any.
    """

    estimate: Estimate
    estimator: Estimator
    notes: tuple[str, ...] = ()
    ssr: float | None = None
    kappa: float | None = None
    converged: bool = True
    n_minima: int = 1
    overid: dict[str, tuple[float, int]] = field(default_factory=dict)
    probabilities: FloatArray | None = None
    bandwidth: int | None = None
    label: str | None = None
    survey: tuple[FloatArray, FloatArray | None] | None = None


@dataclass(frozen=True, eq=False)
class Estimator:
    """A way to estimate. A new one needs `fit_linear` or `fit_moments`."""

    # The classical test of the overidentifying restrictions that goes with it.
    overid_method: ClassVar[str] = "sargan"
    # Whether its covariance is the error variance times a matrix free of the outcome.
    is_kclass: ClassVar[bool] = False

    # Whether it has the variances "bekker" and "hhn", and whether it is a jackknife estimator.
    has_bekker_variance: ClassVar[bool] = False
    leaves_out: ClassVar[bool] = False

    def fit(self, problem: Problem) -> Fit:
        if problem.covariance.capabilities.is_for_liml and not self.has_bekker_variance:
            raise NotComputableError(
                f"cov_type={problem.covariance.name!r} is for LIML and Fuller. JIVE and HFUL allow "
                "for many instruments by default, and the other estimators are biased by them."
            )
        if isinstance(problem, LinearProblem):
            return self.fit_linear(problem)
        return self.fit_moments(problem.as_moments())

    def fit_linear(self, problem: LinearProblem) -> Fit:
        raise self._lacks("version for a linear model")

    def fit_moments(self, problem: MomentProblem) -> Fit:
        raise self._lacks("version for a moment function")

    def refit(self, problem: Problem) -> Fit | None:
        """Fit a resample or a block. Returns None if there is no estimate."""
        try:
            fit = self.fit(problem)
        except (NotComputableError, np.linalg.LinAlgError):
            return None
        return fit if fit.converged else None

    @property
    def closed_form(self) -> Estimator:
        """The estimator whose `fit_stack` stands in for this one in thousands of draws."""
        raise self._lacks("closed form, which this simulation needs")

    def equals_closed_form(self, covariance: Covariance) -> bool:
        """Tell whether `closed_form` has the same estimates and covariance."""
        return False

    def fit_stack(
        self,
        sums: FloatArray,
        residual: FloatArray,
        df: IntArray | int,
        variance_of: VarianceOf | None = None,
        floor: FloatArray | float = 0.0,
    ) -> BatchEstimates:
        """Estimate from stacks of Y'Z and of M = Y'M_Z Y, which has `df` degrees of freedom."""
        raise self._lacks("closed form")

    def stack_variance(
        self,
        stack: BatchEstimates,
        sums: FloatArray,
        nobs: IntArray | int,
        variance_of: VarianceOf | None,
    ) -> FloatArray:
        """Return those estimates' covariance without small-sample factors; homoskedastic by default."""
        raise self._lacks("closed form")

    def scored_regressors(self, rows: Rows) -> FloatArray:
        """Return what stands for the endogenous regressors in the scores: their fitted values."""
        return rows.fitted(rows.sums[1:])

    @property
    def is_efficient(self) -> bool:
        """Whether it weights the moments by their variance under the fit's covariance."""
        return False

    @property
    def nagar_name(self) -> str:
        """Its name in Montiel Olea and Pflueger's test, "2sls" or "liml", and "" for any other."""
        return ""

    def _lacks(self, what: str) -> NotComputableError:
        return NotComputableError(f"{type(self).__name__} has no {what}.")
