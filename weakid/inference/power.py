"""Power curves in the large-sample experiment that a fit's own strength and covariance define."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy import special

from weakid.core.gaussian import symmetric_root
from weakid.core.linear import moments_at
from weakid.core.overid import moment_variance
from weakid.core.robust import whiten
from weakid.core.stack import STACKED_RULES, Rule, fit_stack, stack_variance, wald_statistic
from weakid.core.types import FloatArray
from weakid.errors import NotComputableError, choose
from weakid.inference.choice import ALIASES, read_method
from weakid.inference.linear import LinearProblem
from weakid.inference.methods import Method
from weakid.inference.moment import Problem


@dataclass(frozen=True, eq=False)
class PowerExperiment:
    """Draws Y'Z from a normal law with the reduced form's covariance, which the tests are told.

    The first stage stays at `first_stage`, and the outcome's mean follows the true coefficient.
    """

    problem: LinearProblem
    variance: FloatArray
    root: FloatArray
    first_stage: FloatArray
    rule: Rule
    methods: Sequence[Method | None]
    values: FloatArray
    null: float
    alpha: float

    @classmethod
    def of(
        cls,
        problem: Problem,
        rule: Rule,
        methods: Sequence[str],
        values: FloatArray,
        null: float,
        alpha: float,
        debias: bool,
    ) -> PowerExperiment:
        if not isinstance(problem, LinearProblem) or len(problem.targets) > 1:
            raise NotComputableError(
                "power() is for a linear model with one endogenous regressor. For other models, "
                "simulate a design of your own with weakid.simulate.rejection_rates."
            )
        problem.require_residuals()
        variance, first_stage = problem.variance("reduced-form").matrix, problem.projection.sums[1]
        if debias:
            first_stage = first_stage * np.sqrt(
                max(1 - np.trace(variance[1, :, 1]) / (first_stage @ first_stage), 0)
            )
        # With the variance known, no law needs a small-sample correction.
        known = replace(
            problem, rows=None, covariance=problem.covariance.uncorrected().without_rows()
        )
        keys = [choose("methods", name, ("ar", "k", "clr", "wald"), ALIASES) for name in methods]
        chosen = [None if key == "wald" else read_method(known, key, {}, False) for key in keys]
        return cls(
            known,
            variance,
            symmetric_root(variance.reshape(2 * len(first_stage), -1)),
            first_stage,
            rule if rule[0] in STACKED_RULES else ("two-step", 0.0),
            [method if isinstance(method, Method) else None for method in chosen],
            values,
            null,
            alpha,
        )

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
                self._wald(sums) if m is None else m.evaluate(whitened).pvalue for m in self.methods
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
        stack = fit_stack(self.rule, sums, residual, projection.df_reduced_form, variance_of)
        robust = variance_of if self.problem.covariance.is_robust else None
        variance = stack_variance(self.rule, stack, sums, self.problem.df_resid, robust)
        return special.chdtrc(1, wald_statistic(stack.params - self._slope(self.null), variance))
