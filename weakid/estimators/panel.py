"""One-step and two-step GMM on a dynamic panel's moments, which are linear and so need no optimizer."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from weakid.core.estimate import Estimate
from weakid.core.linalg import gram, squared_norm
from weakid.core.moments.conditions import MomentConditions
from weakid.core.moments.gmm_weights import influence_map, precision_root
from weakid.core.types import FloatArray
from weakid.covariance.independent import HC0
from weakid.errors import NotComputableError
from weakid.estimators.estimator import Estimator, Fit
from weakid.estimators.gmm import windmeijer_term
from weakid.problems.problem import MomentProblem
from weakid.storage.records import stored


@dataclass(frozen=True, eq=False)
class Step:
    """The minimum of ‖root·g(θ)‖², and the map (p, k) from the moments' sum to the estimate's error."""

    root: FloatArray
    params: FloatArray
    criterion: float
    influence: FloatArray

    @classmethod
    def of(cls, sums: FloatArray, root: FloatArray) -> Step:
        """`sums` (1 + p, k) are the moments' sum at zero and then its derivatives."""
        influence = influence_map(sums[1:], root)
        if np.isnan(influence).any():
            raise NotComputableError(
                "The instruments do not identify the coefficients: some combination of the regressors "
                "is unrelated to all of them, or the units are fewer than the coefficients."
            )
        params = -influence @ sums[0]
        return cls(
            root, params, float(squared_norm(root @ (sums[0] + params @ sums[1:]))), influence
        )


def moment_sums(source: MomentConditions) -> FloatArray:
    """Return the `sums` that `Step.of` takes."""
    zero = np.zeros(source.bounds.shape[1])
    moments = source.moments(zero)
    return np.vstack([moments.sum(axis=-1), source.jacobian_sum(zero, moments)])


def efficient_step(sums: FloatArray, moments: FloatArray) -> tuple[Step, int]:
    """Return the step that is weighted by the units' `moments` (k, N), and the rank of their variance."""
    root, rank = precision_root(gram(moments), moments)
    return Step.of(sums, root), rank


@stored("PanelEstimator", "method first_root windmeijer factor")
@dataclass(frozen=True, eq=False)
class PanelEstimator(Estimator):
    """Each row of the moments is a unit. Resamples keep the sample's `first_root`.

    The variance is that of the moments at the first step, times `factor`. Hansen's J is the second step's
    minimum under either `method`.
    """

    method: str
    first_root: FloatArray
    windmeijer: bool
    factor: float = 1.0

    overid_method = "j"

    @property
    def is_efficient(self) -> bool:
        return self.method == "two-step"

    def steps(self, source: MomentConditions) -> tuple[Step, Step, FloatArray, int]:
        """Return both steps, the units' moments at the first, and the rank of their variance."""
        sums = moment_sums(source)
        first = Step.of(sums, self.first_root)
        moments = source.moments(first.params)
        second, rank = efficient_step(sums, moments)
        return first, second, moments, rank

    def fit_moments(self, problem: MomentProblem) -> Fit:
        source = problem.source
        first, second, moments, rank = self.steps(source)
        step = second if self.is_efficient else first
        influence = step.influence
        if self.is_efficient and self.windmeijer:
            estimates = first.params, second.params
            influence = influence + windmeijer_term(
                source, HC0, np.asarray, *estimates, second.root, first.root, influence
            )
        estimate = Estimate.of(step.params, self.factor * gram(influence @ moments))
        return Fit(estimate, self, overid={"j": (second.criterion, rank - len(step.params))})
