"""The null-imposed bootstrap of a linear model's coefficients (Davidson and MacKinnon 2010)."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from weakid.core.circle import starting_angles
from weakid.core.gaussian import symmetric_root, wishart_root
from weakid.core.inversion import accepted_intervals
from weakid.core.linalg import chunks, gram, transpose
from weakid.core.linear import angle_direction, change_basis
from weakid.core.stack import STACKED_RULES, Rule, fit_stack
from weakid.core.types import FloatArray
from weakid.errors import NotComputableError, check_options, choose
from weakid.inference.choice import ALIASES, read_method
from weakid.inference.hypotheses import Restrictions
from weakid.inference.linear import LinearProblem
from weakid.inference.linear_subvector import with_controls_tested
from weakid.inference.methods import Method
from weakid.inference.tester import Inversion
from weakid.resampling.coefficient_statistic import CoefficientStatistic, on_clr_scale
from weakid.resampling.engine import Engine, chunk_size
from weakid.resampling.overid_bootstrap import StatisticTask
from weakid.resampling.process import Process
from weakid.resampling.result import TIE, BootstrapReference, ResamplingTest, without_failures
from weakid.resampling.schemes import Drawn, Resampler, Scheme

_Sampler = Callable[[np.random.Generator, slice], Drawn]


@dataclass(frozen=True, eq=False)
class _Gaussian:
    """Draws `fit @ Z + errors @ (standard normal series)`."""

    fit: FloatArray
    errors: FloatArray
    df: int

    def __call__(self, rng: np.random.Generator, part: slice) -> Drawn:
        count, r = part.stop - part.start, self.errors.shape[1]
        sums = self.fit + self.errors @ rng.standard_normal((count, r, self.fit.shape[1]))
        return Drawn(sums, gram(self.errors @ wishart_root(rng, count, r, self.df)), None)


@dataclass(frozen=True, eq=False)
class _Experiment:
    """A fit, a statistic and a seeded scheme, ready to be run at any null value.

    At each null the bootstrap's Y is a linear map of a few base series: the instruments' fit, and
    the redrawn series. A set draws those once, and maps them anew at each value.
    """

    problem: LinearProblem
    statistic: CoefficientStatistic
    scheme: Scheme
    n_resamples: int
    engine: Engine

    @cached_property
    def _variance(self) -> tuple[str | None, Any, FloatArray | None]:
        """The kind of robust variance, its estimator, and its value in the sample."""
        problem, is_wald = self.problem, self.statistic.rule is not None
        if not problem.covariance.is_robust:
            return None, problem.covariance, None
        kind = "uncentered" if is_wald else self.statistic.method.variance
        found = problem.variance("score" if is_wald else kind)
        covariance = problem.covariance.uncorrected() if is_wald else problem.covariance
        return kind, replace(covariance, subtract_overlap=not found.notes), found.matrix

    def sample(self, direction: FloatArray) -> Drawn:
        projection, variance = self.problem.projection, self._variance[2]
        whole = Drawn(
            projection.sums[None],
            projection.residual_gram[None],
            None if variance is None else variance[None],
        )
        return _mapped(self._kept(direction), whole)

    def _kept(self, direction: FloatArray) -> FloatArray:
        return direction[None] if self.statistic.only_residual else np.eye(len(direction))

    def _base_map(self, direction: FloatArray) -> FloatArray:
        """Return the map from the base series to what the statistic reads."""
        projection = self.problem.projection
        process = Process.imposing(projection.sums, projection.residual_gram, direction)
        identity = np.eye(len(direction))
        if self.scheme.kind == "parametric":
            redrawn = [symmetric_root(process.error_gram / projection.df_reduced_form)]
        elif self.statistic.only_residual:
            return direction[None]
        else:
            redrawn = [identity, process.removal - identity]
        return self._kept(direction) @ np.hstack([identity - process.removal, *redrawn])

    def _sampler(self, weights: FloatArray | None) -> tuple[_Sampler, int]:
        """Return a sampler of the base series, or of their combinations `weights`, and a chunk size.

        The size does not depend on `weights`, so that a test and its set make the same draws.
        """
        projection = self.problem.projection
        sums, (r, k), df = projection.sums, projection.sums.shape, projection.df_reduced_form
        if self.scheme.kind == "parametric":
            weights = np.eye(2 * r) if weights is None else weights
            return _Gaussian(weights[:, :r] @ sums, weights[:, r:], df), chunk_size(
                (2 * r * k) ** 2
            )
        rows, scale = (
            self.problem.require_rows("The bootstrap"),
            self.scheme.rescaling(projection.nobs, df),
        )
        size = r if self.statistic.only_residual else 3 * r
        weights = np.eye(size) if weights is None else weights
        if self.statistic.only_residual:
            fit, errors = np.zeros((len(weights), k)), weights @ rows.outcomes
        else:
            fit = weights[:, :r] @ sums
            errors = (
                weights[:, r : 2 * r] @ rows.outcomes
                + weights[:, 2 * r :] @ sums @ rows.instruments
            )
        kind, covariance, _ = self._variance
        resampler = Resampler(
            rows, fit, scale * errors, self.scheme, covariance, kind, projection.n_exogenous
        )
        return resampler.sampler(), resampler.chunk_for(size)

    def draws(self, direction: FloatArray) -> FloatArray:
        sampler, chunk = self._sampler(self._base_map(direction))
        task = StatisticTask(sampler, partial(self.statistic, direction))
        return self.engine.run(task, self.n_resamples, chunk, "bootstrap")

    def invert(self, alpha: float) -> Inversion:
        (sampler, chunk), projection = self._sampler(None), self.problem.projection
        size, k = self._base_map(np.array([1.0, 0])).shape[1], projection.n_instruments
        width = size * k + size**2 + (size * k) ** 2 * (self._variance[0] is not None)
        flat = self.engine.run(
            StatisticTask(sampler, _flatten), self.n_resamples, chunk, "bootstrap", width=width
        )
        base = [_unflatten(flat[part], size, k) for part in chunks(len(flat), chunk_size(width))]

        def probe_one(direction: FloatArray) -> tuple[float, list[float]]:
            sample, weights = self.sample(direction), self._base_map(direction)
            observed = float(self.statistic(direction, sample)[0])
            draws = np.concatenate(
                [self.statistic(direction, _mapped(weights, part)) for part in base]
            )
            if np.isnan(observed) or np.isnan(draws).all():
                return -1.0, [0.0, 0.0]
            reference = BootstrapReference(
                observed, draws[~np.isnan(draws)], self.scheme.exhaustive
            )
            critical = min(reference.critical_value(alpha), 1e300)
            # K has a narrow piece wherever its score changes sign.
            turning = 0.0
            if self.statistic.rule is None and not self.statistic.only_residual:
                turning = float(np.arcsinh(self.statistic.whitened(direction, sample).scores[0, 0]))
            margin = np.log1p(critical) - np.log1p(observed * (1 - TIE))
            return margin, [np.log1p(min(observed, 1e3)) / 2, turning / 2]

        def probe(angles: FloatArray) -> tuple[FloatArray, FloatArray]:
            margins, guides = zip(
                *map(probe_one, angle_direction(np.clip(angles, -edge, edge))), strict=True
            )
            return np.array(margins), np.array(guides).T

        edge = np.pi / 2 - (1e-6 if self.statistic.rule else 0)
        angles = starting_angles(self.problem.variance("centered").matrix)
        two_stage = fit_stack(
            ("kclass", 0), projection.sums[None], projection.residual_gram[None], 1
        )
        angles = np.append(angles, np.arctan(two_stage.params[0]))
        arcs = np.array(accepted_intervals(probe, angles, 1e-10, 2, limit=200))
        return Inversion([(low, high) for low, high in projection.coefficient(arcs).tolist()])


def _mapped(weights: FloatArray, drawn: Drawn) -> Drawn:
    residual = weights @ drawn.residual @ transpose(weights)
    if drawn.variance is None:
        return Drawn(weights @ drawn.sums, residual, None)
    sums, variance = change_basis(weights, drawn.sums, drawn.variance)
    return Drawn(sums, residual, variance)


def _flatten(drawn: Drawn) -> FloatArray:
    parts = (part for part in (drawn.sums, drawn.residual, drawn.variance) if part is not None)
    return np.hstack([part.reshape(len(part), -1) for part in parts])


def _unflatten(flat: FloatArray, s: int, k: int) -> Drawn:
    sums, residual, variance = np.split(flat, [s * k, s * k + s * s], axis=1)
    robust = variance.reshape(-1, s, k, s, k) if variance.size else None
    return Drawn(sums.reshape(-1, s, k), residual.reshape(-1, s, s), robust)


@dataclass(frozen=True, eq=False)
class _Reference(BootstrapReference):
    experiment: _Experiment | None = None

    def invert(self, alpha: float) -> Inversion:
        assert self.experiment is not None
        return self.experiment.invert(alpha)


def bootstrap_coefficients(
    problem: LinearProblem,
    rule: Rule,
    null: Restrictions,
    method: str,
    options: Mapping[str, Any],
    scheme: Scheme,
    n_resamples: int,
    engine: Engine,
    notes: list[str],
) -> ResamplingTest:
    key = choose("method", method, ("auto", "ar", "k", "clr", "wald"), ALIASES)
    problem.require_residuals()
    param = problem.targets[0] if len(problem.targets) == len(null.values) == 1 else None
    problem, matrix = with_controls_tested(problem, null.matrix)
    if len(matrix) < len(problem.targets):
        raise NotComputableError(
            "The bootstrap imposes the null, so it must fix every endogenous coefficient. With some "
            "left free it fails when they are weak: use robust_test or subsample."
        )
    if scheme.kind == "parametric" and problem.covariance.is_robust:
        raise NotComputableError(
            "The parametric scheme has no rows for a robust covariance. Use 'wild'."
        )
    check_options(
        f"method={key!r}", options, () if key == "wald" else ("variance", "eps", "standardize")
    )
    chosen = read_method(problem, key if key in ("k", "clr") else "ar", options, False)
    assert isinstance(chosen, Method)
    projection = problem.projection
    wald_rule = _wald_rule(problem, rule, notes) if key == "wald" else None
    statistic = CoefficientStatistic(
        chosen, wald_rule, projection.loadings, problem.nobs, problem.df_resid
    )
    experiment = _Experiment(problem, statistic, scheme, n_resamples, engine)
    direction = projection.direction(np.linalg.solve(matrix, null.values))
    sample = experiment.sample(direction)
    observed = float(statistic(direction, sample)[0])
    if np.isnan(observed):
        raise NotComputableError("The statistic does not exist here: its variance is singular.")
    draws, n_failed = without_failures(experiment.draws(direction), notes)
    if wald_rule is None and chosen.distribution == "CLR":
        observed, draws = on_clr_scale(
            chosen, statistic.whitened(direction, sample), observed, draws
        )
    reference = _Reference(observed, draws, scheme.exhaustive, param, experiment if param else None)
    return reference.as_test(
        "Wald" if wald_rule else chosen.name,
        str(null),
        problem.covariance.label,
        notes,
        df=problem.n_moments if statistic.only_residual else len(matrix),
        n_failed=n_failed,
        seed=engine.seed,
        scheme=scheme.label,
    )


def _wald_rule(problem: LinearProblem, rule: Rule, notes: list[str]) -> Rule:
    notes.append("The bootstrapped Wald test is not robust to weak instruments; 'ar' is.")
    if problem.covariance.needs_leverage or (
        rule[0] == "kclass" and rule[1] < 0 and problem.covariance.is_robust
    ):
        notes.append(
            "Its covariance is the plain sandwich on the fitted regressors, unlike the table's."
        )
    if rule[0] not in STACKED_RULES:
        notes.append("It is the Wald test of two-step GMM, which needs no optimizer in each draw.")
        return "two-step", 0.0
    return rule
