"""The null-imposed bootstrap of a linear model's coefficients (Davidson and MacKinnon 2010)."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, cast

import numpy as np

from weakid.core.data.projection import angle_direction, change_basis
from weakid.core.gaussian import symmetric_root, wishart_root
from weakid.core.linalg import chunks, gram, transpose, unit_length
from weakid.core.projective.circle import NEAR_INFINITY, starting_angles
from weakid.core.projective.limits import max_stable_values
from weakid.core.projective.null_spaces import NullSpaces
from weakid.core.projective.profile import two_stage_direction
from weakid.core.solvers.inversion import HOPELESS, accepted_intervals
from weakid.core.types import FloatArray
from weakid.covariance.interface import Covariance
from weakid.errors import NotComputableError, WeakIDError, check_options
from weakid.estimators.estimator import Estimator
from weakid.inference.registry import TESTS, read_key, read_test
from weakid.inference.robust import with_cause
from weakid.inference.robust_tests.ar_k_clr import ConditionalLR
from weakid.inference.robust_tests.whitened import WhitenedTest
from weakid.inference.testers.tester import Inversion
from weakid.problems.hypotheses import Restrictions, completed
from weakid.problems.linear import SCORE_VARIANCE, LinearProblem
from weakid.resampling.bootstrap.coefficient_statistic import (
    CoefficientStatistic,
    on_clr_scale,
    restricted_liml,
)
from weakid.resampling.bootstrap.overidentification import StatisticTask
from weakid.resampling.bootstrap.process import Process
from weakid.resampling.bootstrap.reference import BootstrapReference, without_failures
from weakid.resampling.bootstrap.schemes import Resampler, SampleProducts, Scheme, rows_to_draw
from weakid.resampling.engine import Engine, chunk_size
from weakid.resampling.result import ONE_SIDED, SIDES, ResamplingTest
from weakid.storage.records import stored

# The ends of a set are found to this angle, far finer than the draws determine them.
_RESOLUTION = 1e-10
_SIGNED_EDGE = 1e-6
# A standard normal statistic exceeds this once in a million draws.
_BEYOND_CHANCE = 4.9
# Where so many draws should exceed an accepted value's statistic, that none does is no chance.
_TELLING_DRAWS = 30
_ESTIMATED = (
    "The other coefficients are estimated under the null, in the sample and in each draw, which is "
    "exact in the limit only if they are strongly identified. robust_test does not need that."
)
_Sampler = Callable[[np.random.Generator, slice], SampleProducts]


@dataclass(frozen=True, eq=False)
class _Gaussian:
    """Draws `fit @ Z + errors @ (standard normal series)`."""

    fit: FloatArray
    errors: FloatArray
    df: int

    def __call__(self, rng: np.random.Generator, part: slice) -> SampleProducts:
        count = part.stop - part.start
        r = self.errors.shape[1]
        sums = self.fit + self.errors @ rng.standard_normal((count, r, self.fit.shape[1]))
        return SampleProducts(sums, gram(self.errors @ wishart_root(rng, count, r, self.df)), None)


@stored("CoefficientBootstrap", "problem test wald scheme n_resamples engine matrix alternative")
@dataclass(frozen=True, eq=False)
class CoefficientBootstrap:
    """A fit, a statistic and a seeded scheme, ready to be run at any null value.

    At each null the bootstrap's Y is a linear map of a few base series: the instruments' fit, and
    the redrawn series. A set draws those once, and maps them anew at each value.
    `matrix` holds the tested combinations, if they leave some coefficients free.
    """

    problem: LinearProblem
    test: WhitenedTest
    wald: Estimator | None
    scheme: Scheme
    n_resamples: int
    engine: Engine
    matrix: Any = None
    alternative: str = "two-sided"

    @cached_property
    def spaces(self) -> NullSpaces:
        matrix = np.eye(len(self.problem.targets)) if self.matrix is None else self.matrix
        return NullSpaces(self.problem.projection.loadings, completed(matrix), len(matrix))

    @cached_property
    def _edge(self) -> float:
        """The furthest angle at which one combination's statistic is computed."""
        sums = self.problem.projection.sums
        variance = self.problem.variance("centered").matrix
        angle = np.arctan2(
            max_stable_values(self.spaces, sums, variance)[0], self.spaces.scale[0, 0]
        )
        # At infinity itself a statistic has no side.
        margin = (
            _SIGNED_EDGE if self.alternative != "two-sided" else NEAR_INFINITY * bool(self.wald)
        )
        return min(angle, np.pi / 2 - margin)

    def direction(self, values: FloatArray) -> FloatArray:
        """Return the residual's direction under the null, with free coefficients at their LIML values."""
        if len(values) == 1:
            return self._direction_at(self.spaces.angles(values)[0])
        return self._direction_through(self.spaces.points(values[None])[0])

    def _direction_at(self, angle: float) -> FloatArray:
        return self._direction_through(angle_direction(np.clip(angle, -self._edge, self._edge)))

    def _direction_through(self, point: FloatArray) -> FloatArray:
        projection = self.problem.projection
        n_free = self.spaces.n_free
        if not n_free:
            return point @ self.spaces.axes
        plane = self.spaces.bases(point[None])[0, : 1 + n_free]
        return unit_length(
            restricted_liml(plane, projection.sums, projection.residual_gram) @ plane
        )

    @cached_property
    def statistic(self) -> CoefficientStatistic:
        problem = self.problem
        sizes = problem.nobs, problem.df_resid
        return CoefficientStatistic(
            self.test,
            self.wald,
            problem.projection.loadings,
            *sizes,
            self.spaces,
            self.alternative != "two-sided",
        )

    @cached_property
    def _variance(self) -> tuple[str | None, Covariance, FloatArray | None]:
        """The kind of robust variance, its estimator, and its value in the sample."""
        if not self.problem.covariance.capabilities.is_robust:
            return None, self.problem.covariance, None
        found = self.problem.variance(SCORE_VARIANCE if self.wald else self.test.variance)
        return "uncentered" if self.wald else self.test.variance, found.covariance, found.matrix

    def sample(self, direction: FloatArray) -> SampleProducts:
        whole = SampleProducts.of_sample(self.problem.projection, self._variance[2])
        return _mapped(self._kept(direction), whole)

    def observed(self, direction: FloatArray) -> float:
        """Return the sample's statistic.

        The score turns round where AR peaks, far from the estimate. A statistic there that no true null
        could give takes its sign from the estimate, so that a strong instrument's one-sided set is a ray.
        """
        value = float(self.statistic(direction, self.sample(direction))[0])
        if not self.statistic.is_signed or self.wald or not abs(value) > _BEYOND_CHANCE:
            return value
        both = np.array([two_stage_direction(self.problem.projection.sums), direction])
        return math.copysign(value, -np.diff(self.spaces.angles_through(both))[0])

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
        sums = projection.sums
        (r, k) = projection.sums.shape
        df = projection.df_reduced_form
        if self.scheme.kind == "parametric":
            weights = np.eye(2 * r) if weights is None else weights
            return _Gaussian(weights[:, :r] @ sums, weights[:, r:], df), chunk_size(
                (2 * r * k) ** 2
            )
        kind, covariance, _ = self._variance
        rows, scheme, covariance = rows_to_draw(self.problem, self.scheme, covariance)
        scale = self.scheme.rescaling(projection.nobs, df)
        size = r if self.statistic.only_residual else 3 * r
        weights = np.eye(size) if weights is None else weights
        if self.statistic.only_residual:
            fit = np.zeros((len(weights), k))
            errors = weights @ rows.outcomes
        else:
            fit = weights[:, :r] @ sums
            errors = (
                weights[:, r : 2 * r] @ rows.outcomes
                + weights[:, 2 * r :] @ sums @ rows.instruments
            )
        resampler = Resampler(
            rows, fit, scale * errors, scheme, covariance, kind, projection.n_exogenous
        )
        return resampler.sampler(), resampler.chunk_for(size)

    def draws(self, direction: FloatArray) -> FloatArray:
        sampler, chunk = self._sampler(self._base_map(direction))
        task = StatisticTask(sampler, partial(self.statistic, direction))
        return self.engine.run(task, self.n_resamples, chunk, "bootstrap", threads=True)

    def invert(self, alpha: float) -> Inversion:
        (sampler, chunk) = self._sampler(None)
        projection = self.problem.projection
        size = self._base_map(self._direction_at(0.0)).shape[1]
        k = projection.n_instruments
        width = size * k + size**2 + (size * k) ** 2 * (self._variance[0] is not None)
        flat = self.engine.run(
            StatisticTask(sampler, _flatten),
            self.n_resamples,
            chunk,
            "bootstrap",
            width=width,
            threads=True,
        )
        # Far from the set, the first draws settle that a value is rejected.
        first = min(math.ceil(_TELLING_DRAWS / alpha), chunk_size(width))
        is_telling = first * alpha >= _TELLING_DRAWS and not self.scheme.exhaustive
        others = (flat[first:][part] for part in chunks(len(flat) - first, chunk_size(width)))
        base = [_unflatten(part, size, k) for part in (flat[:first], *others)]

        def probe_one(direction: FloatArray) -> tuple[float, list[float]]:
            sample = self.sample(direction)
            weights = self._base_map(direction)
            observed = self.observed(direction)
            draws = self.statistic(direction, _mapped(weights, base[0]))
            if self.statistic.is_signed or not is_telling or not (draws < observed).all():
                more = (self.statistic(direction, _mapped(weights, part)) for part in base[1:])
                draws = np.concatenate([draws, *more])
            if np.isnan(observed) or np.isnan(draws).all():
                return -1.0, [0.0, 0.0]
            reference = BootstrapReference(
                observed,
                draws[~np.isnan(draws)],
                self.scheme.exhaustive,
                alternative=self.alternative,
            )
            # K has a narrow piece wherever its score changes sign.
            turning = 0.0
            if self.wald is None and not self.test.is_ar:
                turning = float(np.arcsinh(self.statistic.whitened(direction, sample).scores[0, 0]))
            size = observed**2 if self.statistic.is_signed else observed
            return reference.margin(alpha), [np.log1p(min(size, HOPELESS)) / 2, turning / 2]

        def probe(angles: FloatArray) -> tuple[FloatArray, FloatArray]:
            margins, monitors = zip(
                *(probe_one(self._direction_at(angle)) for angle in angles), strict=True
            )
            return np.array(margins), np.array(monitors).T

        if self.spaces.n_free:
            angles = np.linspace(-np.pi / 2, np.pi / 2, 25)
        else:
            angles = starting_angles(self.problem.variance("centered").matrix)
        angles = np.append(angles, self.spaces.angles_through(two_stage_direction(projection.sums)))
        arcs = accepted_intervals(probe, angles, _RESOLUTION, 2, limit=200)
        found = Inversion(self.spaces.intervals(arcs))
        if (
            least := len(SIDES[self.alternative]) * self.scheme.least_pvalue(self.n_resamples)
        ) > alpha:
            return replace(
                found,
                cause=f"No value is rejected, as these draws give no p-value below {least:.3g}.",
            )
        if self.alternative in ("larger", "smaller"):
            return replace(found, cause=ONE_SIDED)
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
    alternative: str,
    options: Mapping[str, Any],
    scheme: Scheme,
    n_resamples: int,
    engine: Engine,
    notes: list[str],
) -> ResamplingTest:
    key = read_key("method", method, "auto", "wald", base=WhitenedTest)
    problem.require_residuals()
    problem, matrix = problem.with_controls_tested(null.matrix)
    has_nuisance = len(matrix) < len(problem.targets)
    values = null.values
    param = null.left_side(null.matrix[0]) if has_nuisance else problem.targets[0]
    if not has_nuisance:
        values = np.linalg.solve(matrix, values)
        if matrix.size == 1 and matrix[0, 0] < 0:
            alternative = {"larger": "smaller", "smaller": "larger"}.get(alternative, alternative)
    if scheme.kind == "parametric" and problem.covariance.capabilities.is_robust:
        raise NotComputableError(
            "The parametric scheme has no rows for a robust covariance. Use 'wild'."
        )
    check_options(
        f"method={key!r}", options, () if key == "wald" else ("variance", "eps", "standardize")
    )
    if key not in ("auto", "wald") and not cast(WhitenedTest, TESTS[key]).can_be_bootstrapped:
        raise NotComputableError(
            f"The bootstrap replaces the large-sample laws of 'ar', 'k' and 'clr', not {key!r}. Use method="
            f"{key.removesuffix('-f') if key.endswith('-f') else 'ar'!r}."
        )
    is_signed = alternative != "two-sided"
    if is_signed and len(matrix) > 1:
        raise WeakIDError(
            f"alternative={alternative!r} has no meaning for a test of several restrictions."
        )
    if is_signed and problem.is_overidentified:
        if key == "ar":
            raise NotComputableError(
                "With spare instruments AR has no sign. Use method='clr', 'k' or 'wald'."
            )
        key = "clr" if key == "auto" else key
    settled = {**options, "nuisance": "strong"}
    test = read_test(problem, "ar" if key in ("auto", "wald") else key, settled, has_nuisance)
    assert isinstance(test, WhitenedTest)
    notes += [_ESTIMATED] * (has_nuisance and key != "wald")
    wald = _wald_estimator(problem, estimator, notes) if key == "wald" else None
    tested = matrix if has_nuisance else None
    experiment = CoefficientBootstrap(
        problem, test, wald, scheme, n_resamples, engine, tested, alternative
    )
    statistic = experiment.statistic
    direction = experiment.direction(values)
    sample = experiment.sample(direction)
    observed = experiment.observed(direction)
    if np.isnan(observed):
        raise NotComputableError("The statistic does not exist here: its variance is singular.")
    draws, n_failed = without_failures(experiment.draws(direction), notes)
    if wald is None and isinstance(test, ConditionalLR) and not test.is_ar and not is_signed:
        observed, draws = on_clr_scale(test, statistic.whitened(direction, sample), observed, draws)
    inverted: tuple[Any, Any] = (param, experiment) if len(matrix) == 1 else (None, None)
    reference = BootstrapReference(observed, draws, scheme.exhaustive, *inverted, alternative)
    return reference.as_test(
        ("t" if is_signed else "Wald") if wald else "signed " * is_signed + test.name,
        str(null),
        problem.covariance.label,
        notes,
        df=len(matrix) if wald or not test.is_ar else problem.n_moments - experiment.spaces.n_free,
        nuisance=test.nuisance,
        n_failed=n_failed,
        seed=engine.seed,
        scheme=scheme.label,
    )


def _wald_estimator(problem: LinearProblem, estimator: Estimator, notes: list[str]) -> Estimator:
    notes.append("The bootstrapped Wald test is not robust to weak instruments; 'ar' is.")
    covariance = problem.covariance
    is_adjusted = covariance.capabilities.is_robust and covariance.capabilities.needs_regression
    if is_adjusted or (estimator.is_kclass and not estimator.equals_closed_form(covariance)):
        notes.append(
            "Its covariance is the plain sandwich on the fitted regressors, unlike the table's."
        )
    if estimator.closed_form is not estimator:
        notes.append("It is the Wald test of two-step GMM, which needs no optimizer in each draw.")
    return estimator.closed_form
