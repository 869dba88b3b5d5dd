"""The null-imposed bootstrap of a linear model's coefficients (Davidson and MacKinnon 2010)."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from weakid.core.circle import NEAR_INFINITY, starting_angles
from weakid.core.closed_form import fit_kclass
from weakid.core.gaussian import symmetric_root, wishart_root
from weakid.core.inversion import HOPELESS, accepted_intervals
from weakid.core.linalg import TINY, chunks, gram, transpose
from weakid.core.projection import angle_direction, change_basis
from weakid.core.types import FloatArray
from weakid.covariance.interface import Covariance
from weakid.errors import NotComputableError, check_options
from weakid.estimators.estimator import Estimator
from weakid.inference.registry import read_key, read_test
from weakid.inference.robust import with_cause
from weakid.inference.tester import Inversion
from weakid.inference.whitened import WhitenedTest
from weakid.problems.hypotheses import Restrictions
from weakid.problems.linear import SCORE_VARIANCE, LinearProblem
from weakid.resampling.bootstrap.coefficient_statistic import CoefficientStatistic, on_clr_scale
from weakid.resampling.bootstrap.overidentification import StatisticTask
from weakid.resampling.bootstrap.process import Process
from weakid.resampling.bootstrap.reference import BootstrapReference, without_failures
from weakid.resampling.bootstrap.schemes import Resampler, SampleProducts, Scheme
from weakid.resampling.engine import Engine, chunk_size
from weakid.resampling.result import TIE, ResamplingTest
from weakid.storage.records import stored

# The ends of a set are found to this angle, far finer than the draws determine them.
_RESOLUTION = 1e-10
_Sampler = Callable[[np.random.Generator, slice], SampleProducts]


@dataclass(frozen=True, eq=False)
class _Gaussian:
    """Draws `fit @ Z + errors @ (standard normal series)`."""

    fit: FloatArray
    errors: FloatArray
    df: int

    def __call__(self, rng: np.random.Generator, part: slice) -> SampleProducts:
        count, r = part.stop - part.start, self.errors.shape[1]
        sums = self.fit + self.errors @ rng.standard_normal((count, r, self.fit.shape[1]))
        return SampleProducts(sums, gram(self.errors @ wishart_root(rng, count, r, self.df)), None)


@stored("CoefficientBootstrap", "problem test wald scheme n_resamples engine")
@dataclass(frozen=True, eq=False)
class CoefficientBootstrap:
    """A fit, a statistic and a seeded scheme, ready to be run at any null value.

    At each null the bootstrap's Y is a linear map of a few base series: the instruments' fit, and
    the redrawn series. A set draws those once, and maps them anew at each value.
    """

    problem: LinearProblem
    test: WhitenedTest
    wald: Estimator | None
    scheme: Scheme
    n_resamples: int
    engine: Engine

    @cached_property
    def statistic(self) -> CoefficientStatistic:
        problem = self.problem
        sizes = problem.nobs, problem.df_resid
        return CoefficientStatistic(self.test, self.wald, problem.projection.loadings, *sizes)

    @cached_property
    def _variance(self) -> tuple[str | None, Covariance, FloatArray | None]:
        """The kind of robust variance, its estimator, and its value in the sample."""
        if not self.problem.covariance.is_robust:
            return None, self.problem.covariance, None
        found = self.problem.variance(SCORE_VARIANCE if self.wald else self.test.variance)
        return "uncentered" if self.wald else self.test.variance, found.covariance, found.matrix

    def sample(self, direction: FloatArray) -> SampleProducts:
        whole = SampleProducts.of_sample(self.problem.projection, self._variance[2])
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
        rows = self.problem.require_rows("The bootstrap")
        scale = self.scheme.rescaling(projection.nobs, df)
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
            critical = min(reference.critical_value(alpha), 1 / TINY)
            # K has a narrow piece wherever its score changes sign.
            turning = 0.0
            if self.wald is None and not self.statistic.only_residual:
                turning = float(np.arcsinh(self.statistic.whitened(direction, sample).scores[0, 0]))
            margin = np.log1p(critical) - np.log1p(observed * (1 - TIE))
            return margin, [np.log1p(min(observed, HOPELESS)) / 2, turning / 2]

        def probe(angles: FloatArray) -> tuple[FloatArray, FloatArray]:
            margins, monitors = zip(
                *map(probe_one, angle_direction(np.clip(angles, -edge, edge))), strict=True
            )
            return np.array(margins), np.array(monitors).T

        edge = np.pi / 2 - (NEAR_INFINITY if self.wald else 0)
        angles = starting_angles(self.problem.variance("centered").matrix)
        two_stage = fit_kclass(projection.sums[None], projection.residual_gram[None])
        angles = np.append(angles, np.arctan(two_stage.params[0]))
        arcs = np.array(accepted_intervals(probe, angles, _RESOLUTION, 2, limit=200))
        found = Inversion([(low, high) for low, high in projection.coefficient(arcs).tolist()])
        if (least := self.scheme.least_pvalue(self.n_resamples)) > alpha:
            return replace(
                found,
                cause=f"No value is rejected, as these draws give no p-value below {least:.3g}.",
            )
        return with_cause(found, self.problem, self.test, alpha)


def _mapped(weights: FloatArray, drawn: SampleProducts) -> SampleProducts:
    residual = weights @ drawn.residual @ transpose(weights)
    if drawn.variance is None:
        return SampleProducts(weights @ drawn.sums, residual, None)
    sums, variance = change_basis(weights, drawn.sums, drawn.variance)
    return SampleProducts(sums, residual, variance)


def _flatten(drawn: SampleProducts) -> FloatArray:
    parts = (part for part in (drawn.sums, drawn.residual, drawn.variance) if part is not None)
    return np.hstack([part.reshape(len(part), -1) for part in parts])


def _unflatten(flat: FloatArray, s: int, k: int) -> SampleProducts:
    sums, residual, variance = np.split(flat, [s * k, s * k + s * s], axis=1)
    robust = variance.reshape(-1, s, k, s, k) if variance.size else None
    return SampleProducts(sums.reshape(-1, s, k), residual.reshape(-1, s, s), robust)


def bootstrap_coefficients(
    problem: LinearProblem,
    estimator: Estimator,
    null: Restrictions,
    method: str,
    options: Mapping[str, Any],
    scheme: Scheme,
    n_resamples: int,
    engine: Engine,
    notes: list[str],
) -> ResamplingTest:
    key = read_key("method", method, "auto", "wald", base=WhitenedTest)
    problem.require_residuals()
    param = problem.targets[0] if len(problem.targets) == len(null.values) == 1 else None
    problem, matrix = problem.with_controls_tested(null.matrix)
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
    test = read_test(problem, "ar" if key in ("auto", "wald") else key, options, False)
    if not test.is_large_sample:
        raise NotComputableError(
            f"The bootstrap takes the place of the law that {key!r} corrects. Use method={key[:-2]!r}."
        )
    wald = _wald_estimator(problem, estimator, notes) if key == "wald" else None
    experiment = CoefficientBootstrap(problem, test, wald, scheme, n_resamples, engine)
    statistic = experiment.statistic
    direction = problem.projection.direction(np.linalg.solve(matrix, null.values))
    sample = experiment.sample(direction)
    observed = float(statistic(direction, sample)[0])
    if np.isnan(observed):
        raise NotComputableError("The statistic does not exist here: its variance is singular.")
    draws, n_failed = without_failures(experiment.draws(direction), notes)
    if wald is None and test.distribution == "CLR":
        observed, draws = on_clr_scale(test, statistic.whitened(direction, sample), observed, draws)
    reference = BootstrapReference(
        observed, draws, scheme.exhaustive, param, experiment if param else None
    )
    return reference.as_test(
        "Wald" if wald else test.name,
        str(null),
        problem.covariance.label,
        notes,
        df=problem.n_moments if statistic.only_residual else len(matrix),
        n_failed=n_failed,
        seed=engine.seed,
        scheme=scheme.label,
    )


def _wald_estimator(problem: LinearProblem, estimator: Estimator, notes: list[str]) -> Estimator:
    notes.append("The bootstrapped Wald test is not robust to weak instruments; 'ar' is.")
    covariance = problem.covariance
    is_adjusted = covariance.is_robust and covariance.needs_regression
    if is_adjusted or (estimator.is_kclass and not estimator.equals_closed_form(covariance)):
        notes.append(
            "Its covariance is the plain sandwich on the fitted regressors, unlike the table's."
        )
    if estimator.closed_form is not estimator:
        notes.append("It is the Wald test of two-step GMM, which needs no optimizer in each draw.")
    return estimator.closed_form
