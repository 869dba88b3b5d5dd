"""Power curves in the large-sample experiment that a fit's own strength and covariance define."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np
from scipy import special

from weakid.core.ar_k_qlr import whiten
from weakid.core.closed_form import wald_statistic
from weakid.core.gaussian import symmetric_root
from weakid.core.overid import moment_variance
from weakid.core.projection import moments_at
from weakid.core.types import FloatArray
from weakid.errors import NotComputableError
from weakid.estimators.estimator import Estimator
from weakid.inference.registry import read_key, read_test
from weakid.inference.whitened import WhitenedTest
from weakid.problems.problem import Problem

_REFUSAL = (
    "power() is for a linear model with one endogenous regressor. For other models, simulate a "
    "design of your own with weakid.simulate.rejection_rates."
)


class PowerExperiment:
    """Draws Y'Z from a normal law with the reduced form's covariance, which the tests are told.

    The first stage stays at `first_stage`, and the outcome's mean follows the true coefficient.
    """

    def __init__(
        self,
        problem: Problem,
        estimator: Estimator,
        methods: Sequence[str],
        values: FloatArray,
        null: float,
        alpha: float,
        debias: bool,
    ) -> None:
        linear = problem.as_linear(_REFUSAL)
        if len(problem.targets) > 1:
            raise NotComputableError(_REFUSAL)
        problem.require_residuals()
        self.variance, first = linear.variance("reduced-form").matrix, linear.projection.sums[1]
        noise_share = np.trace(self.variance[1, :, 1]) / (first @ first) if debias else 0
        self.first_stage = first * np.sqrt(max(1 - noise_share, 0))
        self.root = symmetric_root(self.variance.reshape(2 * len(first), -1))
        # With the variance known, no law needs a small-sample correction.
        self.problem = replace(
            linear, rows=None, covariance=linear.covariance.uncorrected().without_rows()
        )
        keys = [read_key("methods", name, "wald", base=WhitenedTest) for name in methods]
        self.tests = [
            None if key == "wald" else read_test(self.problem, key, {}, False) for key in keys
        ]
        self.estimator, self.values, self.null, self.alpha = estimator, values, null, alpha

    def __call__(self, rng: np.random.Generator, part: slice) -> FloatArray:
        """Return the rejection counts (1, values, methods), with the same noise at every value."""
        count, projection = part.stop - part.start, self.problem.projection
        noise = (rng.standard_normal((count, len(self.root))) @ self.root).reshape(count, 2, -1)
        direction, counts = projection.direction(np.array([self.null])), []
        for value in self.values:
            sums = noise + np.outer([self._slope(value), 1], self.first_stage)
            at_null = moments_at(direction, sums, self.variance, projection.loadings)
            variance = np.broadcast_to(at_null.variance, (count, *at_null.variance.shape))
            whitened = whiten(replace(at_null, variance=variance))
            pvalues = [
                self._wald(sums) if m is None else m.evaluate(whitened).pvalue for m in self.tests
            ]
            counts.append((np.array(pvalues) < self.alpha).sum(axis=1))
        return np.array(counts)[None]

    def _slope(self, value: float) -> float:
        """Return the coefficient of Y's first variable on its second when β is `value`."""
        residual = self.problem.projection.loadings @ [1, -value]
        return float(-residual[1] / residual[0])

    def _wald(self, sums: FloatArray) -> FloatArray:
        projection, variance_of = self.problem.projection, partial(moment_variance, self.variance)
        residual = np.broadcast_to(projection.residual_gram, (len(sums), 2, 2))
        estimator = self.estimator.closed_form
        stack = estimator.fit_stack(sums, residual, projection.df_reduced_form, variance_of)
        robust = variance_of if self.problem.covariance.is_robust else None
        variance = estimator.stack_variance(stack, sums, self.problem.df_resid, robust)
        return special.chdtrc(1, wald_statistic(stack.params - self._slope(self.null), variance))
