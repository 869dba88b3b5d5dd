"""A linear IV model and a covariance: what every test on it starts from."""

from __future__ import annotations

import copy
import math
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from weakid import thresholds
from weakid.core.data.projection import Projection, instrumenting_controls
from weakid.core.data.rows import Rows, RowSource
from weakid.core.data.scores import is_indefinite
from weakid.core.data.wide_rows import WideRows, are_many
from weakid.core.estimate import Estimate
from weakid.core.linalg import TINY, gram, whitener
from weakid.core.moments.conditions import LinearConditions, unbounded
from weakid.core.types import FloatArray
from weakid.covariance.adjusted.working_model import ClusterShares, WorkingModelVariance
from weakid.covariance.independent import HC0, Heteroskedastic
from weakid.covariance.interface import Covariance, small_sample_factor
from weakid.errors import NotComputableError, needs_memory
from weakid.problems.average_effect import (
    HETEROSKEDASTIC_NOTE,
    AverageEffect,
    average_by_covariance,
    average_by_jackknife,
    average_by_small_sample,
)
from weakid.problems.jackknife import Jackknife, JackknifeSums, NoValidTestError
from weakid.problems.many_instruments import (
    affords_jackknife,
    affords_variance,
    jackknife_would_gain,
)
from weakid.problems.problem import MomentProblem, Problem
from weakid.problems.small_sample import SmallSample, small_sample_of_rows
from weakid.storage.records import stored

# The uncentred variance without small-sample factors, which score tests such as Hansen's J use.
SCORE_VARIANCE = "score"
_TEST_KINDS = ("centered", "uncentered", "reduced-form")
_ALL_KINDS = (*_TEST_KINDS, SCORE_VARIANCE)
# Keys of a saved file's `variances`, beside the kinds of variance and the jackknife's.
_SMALL_SAMPLE = "small-sample"
_LONG_RUN = "long-run errors"
_AVERAGE_EFFECT = "average effect"
# These two are numbers, each of which is saved as the matrix of a `Variance`.
_JACKKNIFE_F = "F-tilde"
_EFFECTIVE_CLUSTERS = "effective clusters"
# In units where X'X is the identity, X'(I - κM)X is singular if an eigenvalue is below this share of the
# largest, or below this size, the square of an instrument's rounding error.
_SINGULAR_SHARE = 1e-14
_SINGULAR_SIZE = 1e-24


@stored("Variance", "matrix covariance")
@dataclass(frozen=True, eq=False)
class Variance:
    """The covariance of Y'Z, and the estimator that gave it, which may be a conservative one."""

    matrix: FloatArray
    covariance: Covariance


@dataclass
class LinearCache:
    """What a linear problem has computed from its rows, and keeps after they are discarded.

    Attributes
    ----------
    variances : dict
        By kind. None marks one that is indefinite.
    jackknife_sums : dict
        By the key that `LinearProblem.jackknife_sums` makes of its arguments.
    long_run_errors : Variance, optional
        The long-run covariance of the reduced form's errors.
    knows_small_sample : bool
        Whether `small_sample` was computed, since None is also its value for some covariances.
    """

    variances: dict[str, Variance | None] = field(default_factory=dict)
    jackknife_sums: dict[str, JackknifeSums] = field(default_factory=dict)
    long_run_errors: Variance | None = None
    small_sample: SmallSample | None = None
    knows_small_sample: bool = False
    average_effect: AverageEffect | None = None
    jackknife_f: float | None = None
    effective_clusters: float | None = None

    def saved(self, covariance: Covariance) -> dict[str, Any]:
        """Return the one dictionary that files hold. Its keys and forms must not change."""
        found: dict[str, Any] = {
            _LONG_RUN: self.long_run_errors,
            _AVERAGE_EFFECT: self.average_effect,
        }
        numbers = {_JACKKNIFE_F: self.jackknife_f, _EFFECTIVE_CLUSTERS: self.effective_clusters}
        found |= {
            key: Variance(np.array(x), covariance) for key, x in numbers.items() if x is not None
        }
        found = {key: value for key, value in found.items() if value is not None}
        if self.knows_small_sample:
            found[_SMALL_SAMPLE] = self.small_sample
        return {**self.variances, **self.jackknife_sums, **found}

    def restore(self, saved: Mapping[str, Any]) -> None:
        """Take in what `saved` returned."""
        for key, value in saved.items():
            if key == _SMALL_SAMPLE:
                self.small_sample = value
                self.knows_small_sample = True
            elif key == _LONG_RUN:
                self.long_run_errors = value
            elif key == _AVERAGE_EFFECT:
                self.average_effect = value
            elif key == _JACKKNIFE_F:
                self.jackknife_f = float(value.matrix)
            elif key == _EFFECTIVE_CLUSTERS:
                self.effective_clusters = float(value.matrix)
            elif isinstance(value, JackknifeSums):
                self.jackknife_sums[key] = value
            else:
                self.variances[key] = value


@stored("LinearProblem", "projection rows covariance names variances")
@dataclass(frozen=True, eq=False)
class LinearProblem(Problem):
    """The cross products, names and covariance of a fit. Each variance reads the rows once."""

    projection: Projection
    rows: RowSource | None
    covariance: Covariance
    names: tuple[str, ...]
    # Not an argument, so a copy made by `replace` starts with an empty one.
    cache: LinearCache = field(default_factory=LinearCache, init=False)
    # Whether the fit weights its moments efficiently, and not as two-stage least squares does.
    has_efficient_fit: bool = False

    moment_noun = "instruments"
    variance_kinds = _TEST_KINDS

    def __post_init__(self) -> None:
        projection = self.projection
        m = projection.n_endogenous
        vars(self).update(
            targets=self.names[-m:],
            nobs=projection.nobs,
            n_moments=projection.n_instruments,
            df_resid=projection.nobs - projection.n_controls - m,
        )

    @classmethod
    def _from_state(cls, variances: Mapping[str, Any], **fields: Any) -> LinearProblem:
        problem = cls(**fields)
        problem.cache.restore(variances)
        return problem

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Open an ordinary pickle, in which earlier releases had `variances` in place of the cache."""
        vars(self).update({"cache": LinearCache(), **state})
        self.cache.restore(vars(self).pop("variances", {}))

    @property
    def variances(self) -> dict[str, Any]:
        """A copy of the cache in its saved form."""
        return self.cache.saved(self.covariance)

    def as_moments(self) -> MomentProblem:
        """The controls are partialled out, and searches start from 2SLS."""
        projection = self.projection
        rows = self.require_rows("This test")
        variables = projection.loadings.T @ rows.outcomes
        source = LinearConditions(
            variables[0], variables[1:], rows.instruments, unbounded(len(self.targets))
        )
        reduced = projection.loadings.T @ projection.sums
        unit = np.linalg.norm(reduced[1:], axis=1)
        inverse = np.linalg.pinv(reduced[1:].T / unit) / unit[:, None]
        centre = inverse @ reduced[0]
        errors = np.std(variables[0] - centre @ variables[1:]) * np.linalg.norm(inverse, axis=1)
        sizes = self.nobs, self.n_moments
        return MomentProblem(source, self.covariance, self.targets, *sizes, centre, errors)

    def anchored(self, estimate: Estimate, is_efficient: bool) -> LinearProblem:
        problem = copy.copy(self)  # unlike `replace`, this shares the cache
        object.__setattr__(problem, "has_efficient_fit", is_efficient)
        return problem

    def pilot_moments(self) -> FloatArray:
        rows = self.require_rows("An automatic bandwidth")
        return (rows.reduced_form_residuals[:, None] * rows.instruments).reshape(-1, self.nobs)

    def extent(self, estimate: Estimate) -> FloatArray:
        errors = np.sqrt(np.diag(estimate.cov_params))
        return np.vstack([estimate.params, errors, unbounded(len(errors))])

    def with_controls_tested(self, matrix: FloatArray) -> tuple[LinearProblem, FloatArray]:
        """The controls under test become endogenous regressors that instrument themselves."""
        projection = self.projection
        m = len(self.targets)
        on_controls = matrix[:, :-m]
        if not on_controls.any():
            return self, matrix[:, -m:]
        if not self.covariance.capabilities.covers_controls:
            raise NotComputableError(
                f"The covariance '{self.covariance.label}' has no robust test of a control. Use a fit "
                "with cov_type='HC1' or clusters, which takes the rows and not the shocks as random."
            )
        rank = np.linalg.matrix_rank(on_controls / (np.abs(on_controls).max(axis=0) + TINY))
        in_basis = on_controls @ projection.control_map
        unit = np.linalg.norm(in_basis, axis=1, keepdims=True)
        rotation = np.linalg.svd(in_basis / np.where(unit > 0, unit, 1))[2]
        rows = self.require_sums("A robust test of a control")
        names = (*self.targets, *(f"control {j}" for j in range(rank)))
        projection, rows = instrumenting_controls(projection, rows, rotation, rank)
        restrictions = np.hstack([matrix[:, -m:], in_basis @ rotation[:rank].T])
        return replace(self, projection=projection, rows=rows, names=names), restrictions

    @property
    def control_inflation(self) -> float:
        used = self.projection.n_controls - self.covariance.nested_df
        is_many = used > max(thresholds.MANY_CONTROLS_SHARE * self.nobs, thresholds.MANY_CONTROLS)
        return small_sample_factor(self.nobs, used) if is_many else 1.0

    def require_rows(self, purpose: str) -> Rows:
        """Return all the rows as dense arrays, which forms them if the data are large or sparse."""
        return self.require_in_memory(purpose).materialize()

    def require_in_memory(self, purpose: str) -> RowSource:
        """Return the rows as they are held, without forming any, if the data are in memory."""
        if self.projection.is_out_of_core and self.rows is not None:
            raise needs_memory(purpose)
        return self.require_sums(purpose)

    def require_sums(self, purpose: str) -> RowSource:
        """Return the rows as they are held, which may be out of core and give only sums."""
        if self.rows is None and self.projection.is_out_of_core:
            raise NotComputableError(
                f"{purpose} needs the Dask frame or the rows with freq_weights, which a saved or "
                "copied fit lacks. Fit again."
            )
        if self.rows is None:
            raise NotComputableError(f"{purpose} needs the rows, which remove_data() discarded.")
        return self.rows

    def require_solution(self, excess: float) -> None:
        """Refuse a k-class estimator with κ = 1 + excess that does not exist."""
        explained = gram(self.projection.sums)
        residual = self.projection.residual_gram
        if math.isfinite(excess):
            spectrum = np.linalg.eigvalsh((explained - excess * residual)[1:, 1:])
            if spectrum[0] > max(_SINGULAR_SHARE * spectrum[-1], _SINGULAR_SIZE):
                return
        raise NotComputableError(
            f"There is no estimate in this sample: at kappa = {1 + excess:.6g}, "
            "X'(I - kappa M)X is not positive definite. Either the instruments are exactly "
            "uncorrelated with the endogenous regressors, or kappa is too large. Fuller's "
            "estimator exists in both cases, and has the same robust tests."
        )

    def require_residuals(self) -> None:
        if self.projection.is_perfect_fit:
            raise NotComputableError(
                "The regressors fit the outcome perfectly, so there is no error variance to test "
                "against. Check whether the outcome is built from the regressors."
            )

    def variance(self, kind: str) -> Variance:
        """Return the covariance of Y'Z, of one of `variance_kinds` or `SCORE_VARIANCE`."""
        self.require_rank()
        if kind not in self.cache.variances:
            self._estimate(kind, self.require_sums(f"The {kind} variance"))
        variance = self.cache.variances[kind]
        if variance is None:
            self.covariance.definite()  # raises the reason that there is none
        assert variance is not None
        return variance

    def _estimate(self, wanted: str, rows: RowSource) -> None:
        """Cache the `wanted` variance. A pass over pieces is costly, so it yields further kinds."""
        names = {wanted} if rows.gram_root is rows else {wanted, "reduced-form", SCORE_VARIANCE}
        if self.projection.is_out_of_core:
            names = set(_ALL_KINDS)
        missing = [name for name in _ALL_KINDS if name in names - self.cache.variances.keys()]
        matrices = self._of_reduced_form(rows, self.covariance, missing)
        for name, matrix in zip(missing, matrices, strict=True):
            covariance = _kind_and_estimator(name, self.covariance)[1]
            if covariance.capabilities.may_be_indefinite and is_indefinite(matrix):
                try:
                    covariance = covariance.definite()
                except NotComputableError:
                    self.cache.variances[name] = None
                    continue
                (matrix,) = self._of_reduced_form(rows, covariance, [name])
            self.cache.variances[name] = Variance(matrix, covariance)

    def _of_reduced_form(
        self, rows: RowSource, covariance: Covariance, names: list[str]
    ) -> tuple[FloatArray, ...]:
        """Return the covariances of Y'Z that have these `names`, in one pass."""
        n_exogenous = self.projection.n_exogenous

        def estimates(used: Covariance, part: RowSource) -> tuple[FloatArray, ...]:
            own = (_kind_and_estimator(name, used) for name in names)
            return tuple(x.of_reduced_form(part, kind, n_exogenous) for kind, x in own)

        asked = [_kind_and_estimator(name, covariance) for name in names]
        known = rows.cache.white_variances
        if type(covariance) is Heteroskedastic and all(kind in known for kind, _ in asked):
            return tuple(x.factor(self.nobs, n_exogenous) * known[kind] for kind, x in asked)
        if covariance.adds_up_clusters(rows):
            return estimates(covariance, rows)
        rows, covariance = covariance.compact(rows)
        return rows.total(partial(estimates, covariance))

    @property
    def error_covariance(self) -> FloatArray | None:
        """The covariance of the reduced form's errors, up to a factor; the long-run one for a series.

        None for a series that an older release saved without its rows.
        """
        if not self.covariance.capabilities.is_serial:
            return self.projection.residual_gram
        cache = self.cache
        if cache.long_run_errors is None and self.rows is not None:
            used, matrix = self.covariance.definite_for(self.rows.load().reduced_form_residuals, 0)
            cache.long_run_errors = Variance(matrix, used)
        return cache.long_run_errors.matrix if cache.long_run_errors else None

    @property
    def small_sample(self) -> SmallSample | None:
        self.require_rank()
        covariance = self.covariance
        df = self.projection.df_reduced_form
        if not covariance.capabilities.is_robust:
            errors = self.projection.residual_gram / df
            matrix = errors[:, None, :, None] * np.eye(self.n_moments)[:, None]
            return SmallSample(covariance, covariance.label, df, matrix)
        if not self.cache.knows_small_sample and self.rows is not None:
            self.cache.small_sample = small_sample_of_rows(self.rows, covariance, df)
            self.cache.knows_small_sample = True
        return self.cache.small_sample

    @property
    def guard(self) -> WorkingModelVariance | None:
        return self.small_sample.guard if self.small_sample else None

    @property
    def is_wide(self) -> bool:
        return not self.projection.is_out_of_core and are_many(self.n_moments, self.nobs)

    @cached_property
    def jackknife(self) -> Jackknife:
        self.covariance.jackknife_clusters(0)  # raises if the covariance allows no jackknife
        return Jackknife(self.require_in_memory("The jackknife").load(), self.covariance)

    def jackknife_sums(self, matrix: str = "symmetric", cross_fit: bool = False) -> JackknifeSums:
        """Return the sums under one of `MATRICES`."""

        def key(kind: str) -> str:
            # For single rows "auto" is the symmetric matrix.
            named = kind if self.covariance.n_clusters or kind == "plain" else ""
            return f"jackknife {named} {cross_fit}"

        known = self.cache.jackknife_sums
        if key(matrix) not in known:
            kind = self.jackknife.settled(matrix)
            if key(kind) not in known:
                known[key(kind)] = self.jackknife.sums(kind, cross_fit)
            sums = known[key(kind)]
            notes = sums.notes + self.jackknife.substitution_notes(matrix)
            known[key(matrix)] = replace(sums, notes=notes)
        return known[key(matrix)]

    @property
    def average_effect(self) -> AverageEffect:
        """The score of the average effect, with the kind of variance that the default test uses."""
        if self.cache.average_effect is None:
            if self.prefers_jackknife:
                found = average_by_jackknife(self.jackknife_sums(), self.jackknife)
            elif self.covariance.capabilities.is_robust:
                found = self._average_without_jackknife()
            else:
                self.require_sums("method='heterogeneous' on a nonrobust fit")
                found = replace(self, covariance=HC0)._average_without_jackknife()
                found = replace(found, notes=(HETEROSKEDASTIC_NOTE, *found.notes))
            self.cache.average_effect = found
        return self.cache.average_effect

    def _average_without_jackknife(self) -> AverageEffect:
        if found := self.small_sample:
            return average_by_small_sample(self.projection, self.rows, self.covariance, found)
        rows = self.require_rows("method='heterogeneous'")
        return average_by_covariance(self.projection, rows, self.covariance)

    @property
    def _has_jackknife(self) -> bool:
        """Whether a jackknife has been made, the default test needs one, or one is cheap to make."""
        return "jackknife" in vars(self) or self.needs_jackknife or affords_jackknife(self)

    @property
    def jackknife_f(self) -> float:
        """Mikusheva and Sun's F-tilde. NaN with several regressors, or without a jackknife at hand."""
        cache = self.cache
        if cache.jackknife_f is None and len(self.targets) == 1 and self._has_jackknife:
            with suppress(NotComputableError):
                cache.jackknife_f = self.jackknife.pretest()
        return math.nan if cache.jackknife_f is None else cache.jackknife_f

    @cached_property
    def prefers_jackknife(self) -> bool:
        if not jackknife_would_gain(self):
            return False
        try:
            self.jackknife_sums()
        except NoValidTestError:
            # With wide data the other tests would be slow to fail too, and the jackknife says why at once.
            return self.is_wide
        except NotComputableError:
            return False
        return True

    @property
    def effective_clusters(self) -> float:
        cache = self.cache
        if self.is_wide:
            return math.nan
        if cache.small_sample:
            return cache.small_sample.effective_clusters
        if cache.effective_clusters is None and self.rows and self.covariance.cluster_ways():
            rows = self.rows
            covariance = self.covariance
            if not covariance.adds_up_clusters(rows):
                rows, covariance = covariance.compact(rows)
            shares = (ClusterShares.of(rows, way) for way in covariance.cluster_ways())
            cache.effective_clusters = min(x.effective_count for x in shares)
        return math.nan if cache.effective_clusters is None else cache.effective_clusters

    @cached_property
    def understatement(self) -> float:
        assert self.small_sample is not None
        root = whitener(self.variance("reduced-form").matrix[0, :, 0])[0]
        return float(np.trace(root @ self.small_sample.matrix[0, :, 0] @ root.T) / self.n_moments)

    def _stored_form(self) -> LinearProblem:
        return self.without_rows() if self.projection.is_out_of_core else self

    def without_rows(self) -> LinearProblem:
        # Fill the cache with whatever can be computed of what later calls need.
        needed: list[Callable[[], Any]] = [lambda: self.error_covariance, lambda: self.jackknife_f]
        large = (*_ALL_KINDS, _SMALL_SAMPLE)
        kept = self._variances_worth_keeping(large)
        needed += [partial(self.variance, kind) for kind in _ALL_KINDS if kind in kept]
        if _SMALL_SAMPLE in kept:
            needed.append(lambda: self.small_sample)
        if self._has_jackknife:
            needed += [partial(self.jackknife_sums, matrix) for matrix in ("symmetric", "auto")]
        if len(self.targets) == 1 and (affords_variance(self) or self.prefers_jackknife):
            needed.append(lambda: self.average_effect)
        for compute in [*needed, lambda: self.effective_clusters]:
            with suppress(NotComputableError):
                compute()
        stripped = replace(self, rows=None, covariance=self.covariance.without_rows())
        for key, found in self.variances.items():
            if key in kept or key not in large:
                light = found and replace(found, covariance=found.covariance.without_rows())
                stripped.cache.restore({key: light})
        return stripped

    def _variances_worth_keeping(self, kinds: tuple[str, ...]) -> tuple[str, ...]:
        """Return all the `kinds` if they take less room than the rows, and else those of a summary."""
        if self.rows is None:
            return kinds
        k = self.n_moments
        m = len(self.targets)
        is_sparse = isinstance(self.rows, WideRows)
        in_rows = self.nobs * (len(self.names) + 1 + (1 if is_sparse else k))
        # Each is saved as a triangle, and the small-sample one may have a guard's full matrix too.
        if (len(kinds) + 2) * ((1 + m) * k) ** 2 / 2 <= in_rows and affords_variance(self):
            return kinds
        if self.is_wide:
            return ()
        if self.prefers_jackknife:
            return _SMALL_SAMPLE, SCORE_VARIANCE
        return tuple(kind for kind in kinds if kind != "uncentered")


def _kind_and_estimator(name: str, covariance: Covariance) -> tuple[str, Covariance]:
    if name == SCORE_VARIANCE:
        return "uncentered", covariance.uncorrected()
    return name, covariance


def require_linear(problem: Problem, refusal: str) -> LinearProblem:
    """Return the problem if it is linear, and else raise NotComputableError with the message `refusal`."""
    if not isinstance(problem, LinearProblem):
        raise NotComputableError(refusal)
    return problem
