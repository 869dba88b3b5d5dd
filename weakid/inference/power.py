"""Power curves in the large-sample experiment that a fit's own strength and covariance define."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from scipy import special

from weakid.core.ar_k_qlr import Whitened, whiten
from weakid.core.closed_form import wald_statistic
from weakid.core.gaussian import symmetric_root, wishart_root
from weakid.core.linalg import TINY, gram, rotation_to, upper_factor
from weakid.core.overid import moment_variance
from weakid.core.projection import moments_at
from weakid.core.types import FloatArray
from weakid.errors import NotComputableError
from weakid.estimators.estimator import Estimator
from weakid.inference.registry import read_key, read_test
from weakid.inference.whitened import WhitenedTest
from weakid.problems.linear import LinearProblem
from weakid.problems.problem import Problem

_REFUSAL = (
    "power() is for a linear model with one endogenous regressor. For other models, simulate a "
    "design of your own with weakid.simulate.rejection_rates."
)


class PowerExperiment:
    """Draws Y'Z from a normal law with the reduced form's covariance, which the tests are told.

    The first stage stays at `first_stage`, and the outcome's mean follows the true coefficient.
    A small-sample test has its own covariance, and is told only a noisy estimate of it.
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
        self.tests = [self._read(linear, name) for name in methods]
        self.fitted = (
            linear.without_rows()
            if any(t and not t.is_large_sample for t in self.tests)
            else self.problem
        )
        self.estimator, self.values, self.null, self.alpha = estimator, values, null, alpha

    def _read(self, problem: LinearProblem, name: str) -> Any:
        key = read_key("methods", name, "wald", "auto", base=WhitenedTest)
        if key == "wald":
            return None
        test = read_test(problem, key, {}, False)
        if test.is_large_sample:
            return read_test(self.problem, test.key, {}, False)
        if key != "auto" and (obstacle := test.obstacle(problem)):
            raise NotComputableError(obstacle)
        return test

    def __call__(self, rng: np.random.Generator, part: slice) -> FloatArray:
        """Return the rejection counts (1, values, methods), with the same noise at every value."""
        count = part.stop - part.start
        normals = rng.standard_normal((count, len(self.root)))
        noise, counts = (normals @ self.root).reshape(count, 2, -1), []
        small = next((test for test in self.tests if test and not test.is_large_sample), None)
        if small:
            own = small.variance_of(self.fitted).matrix
            own_noise = (normals @ symmetric_root(own.reshape(self.root.shape))).reshape(
                noise.shape
            )
            estimated = self._estimated(rng, count, own, small)
        for value in self.values:
            mean = np.outer([self._slope(value), 1], self.first_stage)
            known, pvalues = self._whitened(mean + noise, self.variance), []
            for test in self.tests:
                if test is None:
                    pvalues.append(self._wald(mean + noise))
                elif test.is_large_sample:
                    pvalues.append(test.evaluate(known).pvalue)
                else:
                    pvalues.append(self._small_sample(test, mean + own_noise, estimated))
            counts.append((np.array(pvalues) < self.alpha).sum(axis=1))
        return np.array(counts)[None]

    @property
    def _direction(self) -> FloatArray:
        return self.problem.projection.direction(np.array([self.null]))

    def _whitened(self, sums: FloatArray, variance: FloatArray) -> Whitened:
        at_null = moments_at(self._direction, sums, variance, self.problem.projection.loadings)
        stacked = np.broadcast_to(at_null.variance, (len(sums), *self.variance.shape))
        return whiten(replace(at_null, variance=stacked))

    def _estimated(
        self, rng: np.random.Generator, count: int, variance: FloatArray, test: Any
    ) -> FloatArray:
        """Draw estimates of `variance` that are as noisy as the small-sample `test` takes them to be."""
        k = self.problem.n_moments
        if not test.covariance.is_robust:
            sigma = gram(
                symmetric_root(variance[:, 0, :, 0]) @ wishart_root(rng, count, 2, test.df)
            )
            return np.einsum("nab,ij->naibj", sigma / test.df, np.eye(k))
        # With the null's moments first, their block is Wishart even if η is below the whole's size.
        rotation = np.kron(rotation_to(self._direction), np.eye(k))
        lower = upper_factor(symmetric_root(rotation @ variance.reshape(2 * k, -1) @ rotation.T)).T
        drawn = gram(rotation.T @ lower @ wishart_root(rng, count, 2 * k, test.df)) / max(
            test.df, TINY
        )
        return drawn.reshape(count, *variance.shape)

    def _small_sample(self, test: Any, sums: FloatArray, estimated: FloatArray) -> FloatArray:
        if test.obstacle(self.fitted):
            return np.ones(len(sums))
        pvalue = test.evaluate(self._whitened(sums, estimated)).pvalue
        found = self.fitted.small_sample
        if found is None or found.guard is None:
            return pvalue
        return np.maximum(
            pvalue, test.guard().evaluate(self._whitened(sums, found.guard.matrix)).pvalue
        )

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
