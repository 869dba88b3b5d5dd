"""The null-imposed bootstrap of a linear model's coefficients (Davidson and MacKinnon 2010)."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, cast

import numpy as np

from weakid.core.data.projection import angle_direction
from weakid.core.gaussian import symmetric_root, wishart_root
from weakid.core.linalg import chunks, gram, unit_length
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
from weakid.resampling.bootstrap.process import Process
from weakid.resampling.bootstrap.reference import BootstrapReference, without_failures
from weakid.resampling.bootstrap.schemes import (
    Resampler,
    SampleProducts,
    Sampler,
    Scheme,
    StatisticTask,
    rows_to_draw,
)
from weakid.resampling.engine import Engine, chunk_size
from weakid.resampling.result import MIRRORED, ONE_SIDED, SIDES, ResamplingTest
from weakid.storage.records import stored

# The ends of a set are found to this angle, far finer than the draws determine them.
_RESOLUTION = 1e-10
# A signed statistic has no sign at infinity, so it is computed at least this angle away.
_SIGNED_MARGIN = 1e-6
# A standard normal statistic exceeds this once in a million draws.
_EXTREME_STATISTIC = 4.9
# A set first looks at enough draws for this many to exceed the critical value on average. If none
# exceeds the sample's statistic, the value is rejected without the remaining draws.
_EXPECTED_EXCEEDANCES = 30
# A test keeps at most this many numbers for its set.
_MOST_KEPT = 2**21
_NUISANCE_NOTE = (
    "The other coefficients are estimated under the null, in the sample and in each draw, which is "
    "exact in the limit only if they are strongly identified. robust_test does not need that."
)


@dataclass(frozen=True, eq=False)
class _GaussianSampler:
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
    """The bootstrap of one statistic with one seed, which can be run at any null value.

    At every null value, the bootstrap's Y is a linear combination of the same base series. A confidence
    set therefore draws the base series once, and only recombines them at each value. For r variables in
    Y the base series are:

    - in the parametric scheme, the r fitted values and r standard normal series;
    - for AR with no free coefficient, the r variables, redrawn;
    - otherwise the r fitted values, the r variables redrawn, and the r fitted values redrawn.

    `matrix` holds the tested combinations, if they leave some coefficients free.
    """

    problem: LinearProblem
    test: WhitenedTest
    wald: Estimator | None
    scheme: Scheme
    n_resamples: int
    engine: Engine
    matrix: FloatArray | None = None
    alternative: str = "two-sided"

    @cached_property
    def spaces(self) -> NullSpaces:
        matrix = np.eye(len(self.problem.targets)) if self.matrix is None else self.matrix
        return NullSpaces(self.problem.projection.loadings, completed(matrix), len(matrix))

    @cached_property
    def _max_angle(self) -> float:
        """The largest angle of a null value at which the statistic is accurate. π/2 is infinity."""
        sums = self.problem.projection.sums
        variance = self.problem.variance("centered").matrix
        angle = np.arctan2(
            max_stable_values(self.spaces, sums, variance)[0], self.spaces.scale[0, 0]
        )
        if self.alternative != "two-sided":
            return min(angle, np.pi / 2 - _SIGNED_MARGIN)
        return min(angle, np.pi / 2 - NEAR_INFINITY if self.wald else np.pi / 2)

    def direction(self, values: FloatArray) -> FloatArray:
        """Return the residual's direction under the null, with free coefficients at their LIML values."""
        if len(values) == 1:
            return self._direction_at(self.spaces.angles(values)[0])
        return self._direction_through(self.spaces.points(values[None])[0])

    def _direction_at(self, angle: float) -> FloatArray:
        return self._direction_through(
            angle_direction(np.clip(angle, -self._max_angle, self._max_angle))
        )

    def _direction_through(self, point: FloatArray) -> FloatArray:
        projection = self.problem.projection
        n_free = self.spaces.n_free
        if not n_free:
            return point @ self.spaces.axes
        basis = self.spaces.bases(point[None])[0, : 1 + n_free]
        weights = restricted_liml(basis, projection.sums, projection.residual_gram)
        return unit_length(weights @ basis)

    @cached_property
    def statistic(self) -> CoefficientStatistic:
        problem = self.problem
        return CoefficientStatistic(
            self.test,
            self.wald,
            problem.projection.loadings,
            problem.nobs,
            problem.df_resid,
            self.spaces,
            is_signed=self.alternative != "two-sided",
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
        return _mapped(self._needed_series(direction), whole)

    def observed(self, direction: FloatArray) -> float:
        """Return the sample's statistic.

        The score changes sign again at AR's maximum, far from the estimate. So a signed statistic above
        `_EXTREME_STATISTIC` takes its sign from the 2SLS estimate. With a strong instrument, a one-sided
        set is then a half-line.
        """
        value = float(self.statistic(direction, self.sample(direction))[0])
        if not self.statistic.is_signed or self.wald or not abs(value) > _EXTREME_STATISTIC:
            return value
        both = np.array([two_stage_direction(self.problem.projection.sums), direction])
        return math.copysign(value, -np.diff(self.spaces.angles_through(both))[0])

    def _needed_series(self, direction: FloatArray) -> FloatArray:
        """Return the combinations of Y that the statistic reads: the residual, or all of Y."""
        return direction[None] if self.statistic.only_residual else np.eye(len(direction))

    def _base_map(self, direction: FloatArray) -> FloatArray:
        """Return the weights on the base series that give the needed series at this null."""
        projection = self.problem.projection
        process = Process.imposing(projection.sums, projection.residual_gram, direction)
        identity = np.eye(len(direction))
        if self.scheme.kind == "parametric":
            redrawn = [symmetric_root(process.error_gram / projection.df_reduced_form)]
        elif self.statistic.only_residual:
            return direction[None]
        else:
            redrawn = [identity, process.removal - identity]
        return self._needed_series(direction) @ np.hstack([identity - process.removal, *redrawn])

    def _sampler(self, weights: FloatArray | None) -> tuple[Sampler, int]:
        """Return a sampler of the base series, or of their combinations `weights`, and a chunk size.

        The size does not depend on `weights`, so that a test and its set make the same draws.
        """
        projection = self.problem.projection
        sums = projection.sums
        r, k = sums.shape
        weights = np.eye(self._n_base) if weights is None else weights
        if self.scheme.kind == "parametric":
            df = projection.df_reduced_form
            gaussian = _GaussianSampler(weights[:, :r] @ sums, weights[:, r:], df)
            return gaussian, chunk_size((2 * r * k) ** 2)
        resampler = self._resampler(weights)
        return resampler.sampler(), resampler.chunk_for(self._n_base)

    def _resampler(self, weights: FloatArray) -> Resampler:
        projection = self.problem.projection
        sums = projection.sums
        r, k = sums.shape
        kind, covariance, _ = self._variance
        rows, scheme, covariance = rows_to_draw(self.problem, self.scheme, covariance)
        scale = self.scheme.rescaling(projection.nobs, projection.df_reduced_form)
        if self.statistic.only_residual:
            fit = np.zeros((len(weights), k))
            errors = weights @ rows.outcomes
        else:
            fit = weights[:, :r] @ sums
            errors = weights[:, r : 2 * r] @ rows.outcomes
            errors = errors + weights[:, 2 * r :] @ sums @ rows.instruments
        return Resampler(
            rows, fit, scale * errors, scheme, covariance, kind, projection.n_exogenous
        )

    @property
    def _n_base(self) -> int:
        r = len(self.problem.projection.sums)
        if self.scheme.kind == "parametric":
            return 2 * r
        return r if self.statistic.only_residual else 3 * r

    @property
    def _width(self) -> int:
        """The number of the base series' cross products in each draw."""
        moments = self._n_base * self.problem.projection.n_instruments
        is_robust = self.problem.covariance.capabilities.is_robust
        return moments + self._n_base**2 + is_robust * moments**2

    def _draw_base(self) -> FloatArray:
        sampler, chunk = self._sampler(None)
        task = StatisticTask(sampler, _flatten)
        return self.engine.run(
            task, self.n_resamples, chunk, "bootstrap", width=self._width, threads=True
        )

    @cached_property
    def _kept_base(self) -> FloatArray | None:
        """The draws of the base series, where they are cheap enough to serve the test and its set."""
        is_small = self._n_base == 2 and self.n_resamples * self._width <= _MOST_KEPT
        flips_rows = self.scheme.kind == "wild" and self.scheme.codes is None
        is_cheap = is_small and flips_rows and self._resampler(np.eye(2)).has_cheap_series
        return self._draw_base() if is_cheap else None

    def draws(self, direction: FloatArray) -> FloatArray:
        weights = self._base_map(direction)
        if self._kept_base is not None:
            base = _unflatten(self._kept_base, self._n_base, self.problem.projection.n_instruments)
            return self.statistic(direction, _mapped(weights, base))
        sampler, chunk = self._sampler(weights)
        task = StatisticTask(sampler, partial(self.statistic, direction))
        return self.engine.run(task, self.n_resamples, chunk, "bootstrap", threads=True)

    def invert(self, alpha: float) -> Inversion:
        """Return the values that are not rejected, from a search of the whole line by angle."""
        projection = self.problem.projection
        size = self._n_base
        k = projection.n_instruments
        width = self._width
        flat = self._draw_base() if self._kept_base is None else self._kept_base
        # Far from the set, the first draws are enough to reject a value.
        first = min(math.ceil(_EXPECTED_EXCEEDANCES / alpha), chunk_size(width))
        is_enough = first * alpha >= _EXPECTED_EXCEEDANCES
        may_stop_early = is_enough and not (self.scheme.exhaustive or self.statistic.is_signed)
        others = (flat[first:][part] for part in chunks(len(flat) - first, chunk_size(width)))
        base = [_unflatten(part, size, k) for part in (flat[:first], *others)]

        def probe_one(direction: FloatArray) -> tuple[float, list[float]]:
            """Return the margin of acceptance, and the monitors that guide the search."""
            sample = self.sample(direction)
            weights = self._base_map(direction)
            observed = self.observed(direction)
            draws = self.statistic(direction, _mapped(weights, base[0]))
            if not (may_stop_early and (draws < observed).all()):
                more = (self.statistic(direction, _mapped(weights, part)) for part in base[1:])
                draws = np.concatenate([draws, *more])
            if np.isnan(observed) or np.isnan(draws).all():
                return -1.0, [0.0, 0.0]
            draws = draws[~np.isnan(draws)]
            reference = BootstrapReference(
                observed, draws, self.scheme.exhaustive, alternative=self.alternative
            )
            # K accepts a narrow interval wherever its score changes sign, so the search watches it.
            score = 0.0
            if self.wald is None and not self.test.is_ar:
                score = float(np.arcsinh(self.statistic.whitened(direction, sample).scores[0, 0]))
            squared = observed**2 if self.statistic.is_signed else observed
            return reference.margin(alpha), [np.log1p(min(squared, HOPELESS)) / 2, score / 2]

        def probe(angles: FloatArray) -> tuple[FloatArray, FloatArray]:
            probed = [probe_one(self._direction_at(angle)) for angle in angles]
            margins, monitors = zip(*probed, strict=True)
            return np.array(margins), np.array(monitors).T

        if self.spaces.n_free:
            angles = np.linspace(-np.pi / 2, np.pi / 2, 25)
        else:
            angles = starting_angles(self.problem.variance("centered").matrix)
        angles = np.append(angles, self.spaces.angles_through(two_stage_direction(projection.sums)))
        arcs = accepted_intervals(probe, angles, _RESOLUTION, 2, limit=200)
        found = Inversion(self.spaces.intervals(arcs))
        least = len(SIDES[self.alternative]) * self.scheme.least_pvalue(self.n_resamples)
        if least > alpha:
            cause = f"No value is rejected, as these draws give no p-value below {least:.3g}."
            return replace(found, cause=cause)
        if self.alternative in ("larger", "smaller"):
            return replace(found, cause=ONE_SIDED)
        return with_cause(found, self.problem, self.test, alpha)


def _mapped(weights: FloatArray, drawn: SampleProducts) -> SampleProducts:
    """Return the cross products of the series `weights @ Y`."""

    # With the samples on the last axis, each step is one large product and not one for each sample.
    def combined(array: FloatArray, *axes: int) -> FloatArray:
        array = array.T
        for axis in axes:
            before = array.shape[:axis]
            product = weights @ array.reshape(*before, weights.shape[1], -1)
            array = product.reshape(*before, len(weights), *array.shape[axis + 1 :])
        return array.T

    variance = None if drawn.variance is None else combined(drawn.variance, 1, 3)
    return SampleProducts(combined(drawn.sums, 1), combined(drawn.residual, 0, 1), variance)


def _flatten(drawn: SampleProducts) -> FloatArray:
    """Put each sample's cross products in one row, as the engine needs."""
    parts = (part for part in (drawn.sums, drawn.residual, drawn.variance) if part is not None)
    return np.hstack([part.reshape(len(part), -1) for part in parts])


def _unflatten(flat: FloatArray, s: int, k: int) -> SampleProducts:
    """Undo `_flatten`. The samples run along the last axis in memory, as suits `_mapped`."""
    sums, residual, variance = np.split(flat, [s * k, s * k + s * s], axis=1)
    return SampleProducts(
        np.asfortranarray(sums.reshape(-1, s, k)),
        np.asfortranarray(residual.reshape(-1, s, s)),
        np.asfortranarray(variance.reshape(-1, s, k, s, k)) if variance.size else None,
    )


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
    """Choose the statistic that `method` names, and bootstrap its test of `null`."""
    key = read_key("method", method, "auto", "wald", base=WhitenedTest)
    problem.require_residuals()
    problem, matrix = problem.with_controls_tested(null.matrix)
    has_nuisance = len(matrix) < len(problem.targets)
    values = null.values
    param = null.left_side(null.matrix[0]) if has_nuisance else problem.targets[0]
    if not has_nuisance:
        values = np.linalg.solve(matrix, values)
        if matrix.size == 1 and matrix[0, 0] < 0:
            alternative = MIRRORED.get(alternative, alternative)
    if scheme.kind == "parametric" and problem.covariance.capabilities.is_robust:
        raise NotComputableError(
            "The parametric scheme has no rows for a robust covariance. Use 'wild'."
        )
    allowed = () if key == "wald" else ("variance", "eps", "standardize")
    check_options(f"method={key!r}", options, allowed)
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
    if has_nuisance and key != "wald":
        notes.append(_NUISANCE_NOTE)
    wald = _wald_estimator(problem, estimator, notes) if key == "wald" else None
    tested = matrix if has_nuisance else None
    experiment = CoefficientBootstrap(
        problem, test, wald, scheme, n_resamples, engine, tested, alternative
    )
    direction = experiment.direction(values)
    observed = experiment.observed(direction)
    if np.isnan(observed):
        raise NotComputableError("The statistic does not exist here: its variance is singular.")
    draws, n_failed = without_failures(experiment.draws(direction), notes)
    if wald is None and isinstance(test, ConditionalLR) and not test.is_ar and not is_signed:
        whitened = experiment.statistic.whitened(direction, experiment.sample(direction))
        observed, draws = on_clr_scale(test, whitened, observed, draws)
    reference = BootstrapReference(observed, draws, scheme.exhaustive, alternative=alternative)
    if len(matrix) == 1:
        reference = replace(reference, param=param, experiment=experiment)
    name = "Wald" if wald else test.name
    if is_signed:
        name = "t" if wald else f"signed {name}"
    return reference.as_test(
        name,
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
    """Return the estimator for the draws, and note how its Wald test differs from the fit's."""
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
