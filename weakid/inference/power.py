"""Power curves in the large-sample experiment that a fit's own strength and covariance define."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import cast

import numpy as np
from scipy import linalg, special

from weakid.core.gaussian import symmetric_root, wishart_root
from weakid.core.linalg import TINY, gram, rotation_to, upper_factor
from weakid.core.projective.null_spaces import NullSpaces
from weakid.core.statistics.closed_form import BatchEstimates
from weakid.core.statistics.overid import moment_variance
from weakid.core.types import FloatArray
from weakid.errors import InferenceWarning, NotComputableError, warn
from weakid.estimators.estimator import Estimator
from weakid.estimators.kclass import LIMLEstimator
from weakid.inference.registry import read_key, read_test, tester_of
from weakid.inference.robust_tests.small_sample import SmallSampleTest
from weakid.inference.robust_tests.whitened import WhitenedTest
from weakid.inference.testers.tester import Tester
from weakid.problems.hypotheses import Restrictions, completed
from weakid.problems.linear import LinearProblem, require_linear
from weakid.problems.problem import Problem

_REFUSAL = (
    "power() is for linear IV models. For others, simulate a design of your own with "
    "weakid.simulate.rejection_rates."
)
_NO_JACKKNIFE = (
    "A jackknife test, and a jackknife estimator's Wald test, need the rows, so their power is not "
    "computed. Simulate a design of your own with weakid.simulate.rejection_rates."
)


class PowerExperiment:
    """Draws Y'Z from a normal distribution with the reduced form's covariance, taken as known.

    The first stage stays at `first_stage`, and the outcome's mean follows the true coefficients:
    `values` for those that the `null` is about, and their estimates for the others. A small-sample
    test has draws with its own covariance, and is given only a simulated estimate of that.

    In `testers`, None stands for the Wald test. `is_simulated` marks the `methods` that can be run
    on draws of Y'Z. The others need the rows, and their power is NaN.
    """

    def __init__(
        self,
        problem: Problem,
        estimator: Estimator,
        methods: Sequence[str],
        values: FloatArray,
        null: Restrictions,
        alpha: float,
        debias: bool,
    ) -> None:
        linear, matrix = require_linear(problem, _REFUSAL).with_controls_tested(null.matrix)
        linear.require_residuals()
        self.variance = linear.variance("reduced-form").matrix
        projection = linear.projection
        self.first_stage = projection.sums[1:]
        if debias:
            self.first_stage = _debiased(self.first_stage, self.variance[1:, :, 1:])
        self.root = symmetric_root(self.variance.reshape(projection.sums.size, -1))
        # With the variance known, no test needs a small-sample correction.
        self.problem = replace(
            linear, rows=None, covariance=linear.covariance.uncorrected().without_rows()
        )
        fitted = linear.without_rows()
        self.testers = [self._tester(fitted, matrix, name) for name in methods]
        self.is_simulated = [
            isinstance(tester.test, WhitenedTest) if tester else not estimator.leaves_out
            for tester in self.testers
        ]
        if not any(self.is_simulated):
            raise NotComputableError(_NO_JACKKNIFE)
        if not all(self.is_simulated):
            warn(_NO_JACKKNIFE, InferenceWarning)
        self.testers = list(itertools.compress(self.testers, self.is_simulated))
        self.estimator = LIMLEstimator() if estimator.leaves_out else estimator
        self.null = null.values
        self.alpha = alpha

        change = completed(matrix)
        p = len(matrix)
        self.spaces = NullSpaces(projection.loadings, change, p)
        others = change[p:] @ self._estimate() if p < len(change) else np.empty(0)
        truths = [np.append(value, others) for value in (null.values, *values)]
        residuals = projection.direction(np.linalg.solve(change, np.transpose(truths)).T)
        # The coefficients of Y's first variable on the others, under the null and at each value.
        self.null_slopes, *self.slopes = -residuals[:, 1:] / residuals[:, :1]

    def _tester(self, fitted: LinearProblem, matrix: FloatArray, name: str) -> Tester | None:
        key = read_key("methods", name, "wald", "auto", base=WhitenedTest)
        if key == "wald":
            return None
        has_nuisance = len(matrix) < len(fitted.targets)
        test = read_test(fitted, key, {}, has_nuisance)
        if isinstance(test, WhitenedTest) and test.is_large_sample:
            test = read_test(self.problem, test.key, {}, has_nuisance)
        elif key != "auto" and (obstacle := test.obstacle(fitted)):
            raise NotComputableError(obstacle)
        return tester_of(fitted, test, matrix)

    def _estimate(self) -> FloatArray:
        """Return the sample's estimates of the endogenous coefficients."""
        projection = self.problem.projection
        slopes = self._fit(projection.sums[None]).params[0]
        loadings = projection.loadings
        return np.linalg.solve(loadings[1:, 1:], loadings[1:, 0] + loadings[0, 0] * slopes)

    def __call__(self, rng: np.random.Generator, part: slice) -> FloatArray:
        """Return the rejection counts (1, values, methods), with the same noise at every value."""
        count = part.stop - part.start
        normals = rng.standard_normal((count, len(self.root)))
        noise = (normals @ self.root).reshape(count, *self.variance.shape[:2])
        counts = []
        small_sample = [t for t in self.testers if t and isinstance(t.test, SmallSampleTest)]
        if small_sample:
            # All the small-sample tests have one variance.
            test = cast(SmallSampleTest, small_sample[0].test)
            own_variance = test.variance_of(cast(LinearProblem, small_sample[0].problem)).matrix
            own_noise = normals @ symmetric_root(own_variance.reshape(self.root.shape))
            estimated = self._draw_variances(rng, count, own_variance, test)
        for slopes in self.slopes:
            mean = np.vstack([slopes @ self.first_stage, self.first_stage])
            pvalues = []
            for tester in self.testers:
                if tester is None:
                    pvalues.append(self._wald(mean + noise))
                elif tester in small_sample:
                    sums = mean + own_noise.reshape(noise.shape)
                    pvalues.append(tester.in_draws(self.null, sums, estimated))
                else:
                    pvalues.append(tester.in_draws(self.null, mean + noise, self.variance))
            counts.append(np.full(len(self.is_simulated), np.nan))
            counts[-1][self.is_simulated] = [np.sum(found < self.alpha) for found in pvalues]
        return np.array(counts)[None]

    def _draw_variances(
        self, rng: np.random.Generator, count: int, variance: FloatArray, test: SmallSampleTest
    ) -> FloatArray:
        """Draw `count` Wishart estimates of `variance` (r, k, r, k), with η = `test.df` degrees of freedom.

        Under homoskedasticity only the r × r covariance of the errors is estimated.
        """
        r, k = variance.shape[:2]
        if not test.covariance.capabilities.is_robust:
            root = symmetric_root(variance[:, 0, :, 0])
            sigma = gram(root @ wishart_root(rng, count, r, test.df))
            return np.einsum("nab,ij->naibj", sigma / test.df, np.eye(k))
        # Rotate the null's k moments to the front, so that their block is Wishart even if η < rk.
        rotation = np.kron(rotation_to(np.append(1, -self.null_slopes)), np.eye(k))
        lower = upper_factor(symmetric_root(rotation @ variance.reshape(r * k, -1) @ rotation.T)).T
        drawn = gram(rotation.T @ lower @ wishart_root(rng, count, r * k, test.df))
        return drawn.reshape(count, *variance.shape) / max(test.df, TINY)

    def _fit(self, sums: FloatArray) -> BatchEstimates:
        """Run the fit's estimator on each draw of Y'Z, (N, r, k)."""
        projection = self.problem.projection
        residual = np.broadcast_to(projection.residual_gram, (len(sums), *2 * sums.shape[1:2]))
        variance_of = partial(moment_variance, self.variance)
        return self.estimator.closed_form.fit_stack(
            sums, residual, projection.df_reduced_form, variance_of
        )

    def _wald(self, sums: FloatArray) -> FloatArray:
        """Return the Wald test's p-value in each draw of Y'Z."""
        stack = self._fit(sums)
        is_robust = self.problem.covariance.capabilities.is_robust
        robust = partial(moment_variance, self.variance) if is_robust else None
        estimator = self.estimator.closed_form
        variance = estimator.stack_variance(stack, sums, self.problem.df_resid, robust)
        statistic = self.spaces.wald(stack.params - self.null_slopes, variance)
        return special.chdtrc(len(self.null), statistic)


def _debiased(first_stage: FloatArray, variance: FloatArray) -> FloatArray:
    """Shrink the first stage (m, k), so that its cross products lose what sampling noise adds to them.

    Each generalized eigenvector is shrunk on its own, to no less than zero. `variance` is (m, k, m, k).
    """
    shares, combinations = linalg.eigh(np.einsum("aibi->ab", variance), gram(first_stage))
    shrunk = np.sqrt(np.maximum(1 - shares, 0))[:, None] * combinations.T @ first_stage
    return np.linalg.solve(combinations.T, shrunk)
