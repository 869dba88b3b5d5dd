"""The recentred bootstrap of a moment model (Hall and Horowitz 1996)."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from weakid.core.linalg import gram, squared_norm, whitener
from weakid.core.statistics.ar_k_qlr import CONSTANT_TOLERANCE, anderson_rubin
from weakid.core.types import FloatArray, IntArray
from weakid.covariance.cluster import Clustered
from weakid.covariance.independent import HC0
from weakid.covariance.interface import Covariance
from weakid.covariance.units import Units
from weakid.errors import NotComputableError, check_options, collecting
from weakid.estimators.estimator import Estimator, Fit
from weakid.estimators.gmm import GMMEstimator
from weakid.inference.nonlinear.search import Line, search_set
from weakid.inference.registry import choose_tester, read_key
from weakid.inference.robust import exclusions, run_test
from weakid.inference.robust_tests.ar_k_clr import AndersonRubin
from weakid.inference.robust_tests.whitened import WhitenedTest
from weakid.inference.specification.overid import NULL, classical_test, estimator_of
from weakid.inference.testers.tester import Inversion, Outcome
from weakid.problems.hypotheses import Restrictions
from weakid.problems.problem import MomentProblem
from weakid.resampling.bootstrap.reference import BootstrapReference, without_failures
from weakid.resampling.bootstrap.two_step_draws import TwoStepDraws
from weakid.resampling.engine import Engine, chunk_size
from weakid.resampling.result import ResamplingTest
from weakid.storage.records import stored

# The ends of a set are found only to this many standard errors, as each value needs a new bootstrap.
_RESOLUTION = 1e-5
# The sample's moments are scaled to unit variance. A draw's variance below this is rounding error.
_NO_VARIANCE = 1e-12


def _draw_blocks(units: Units, rng: np.random.Generator, count: int) -> IntArray:
    """Return the first units of circular blocks, in which every unit is equally likely."""
    return rng.integers(units.count, size=(count, math.ceil(units.count / units.span)))


def _label(units: Units) -> str:
    if units.span > 1:
        return f"recentred, circular blocks of {units.span} {units.noun}"
    return f"recentred, resampling {units.noun}"


@dataclass(frozen=True, eq=False)
class _OveridTask:
    """Draws the overidentification statistic `key`, with the moments recentred by `shift`.

    `batched`, if given, fits many draws at once. Those that it leaves NaN are refitted one by one.
    """

    problem: MomentProblem
    estimator: Estimator
    key: str
    df: int
    units: Units
    shift: FloatArray
    batched: TwoStepDraws | None

    def __call__(self, rng: np.random.Generator, part: slice) -> FloatArray:
        drawn = _draw_blocks(self.units, rng, part.stop - part.start)
        statistics = self.batched(drawn) if self.batched else np.full(len(drawn), np.nan)
        for at in np.flatnonzero(np.isnan(statistics)):
            statistics[at] = self._refit(drawn[at])
        return statistics

    def _refit(self, firsts: IntArray) -> float:
        units = self.units
        rows, place = units.rows_of((firsts[:, None] + np.arange(units.span)).ravel() % units.count)
        # The blocks drawn are independent, so they are the resample's clusters.
        covariance: Covariance = HC0
        if units.codes is not None or units.span > 1:
            blocks = place // units.span
            covariance = Clustered(
                name="cluster", clusters=(blocks,), cluster_counts=(len(firsts),)
            )
        fit = self.estimator.refit(self.problem.on_rows(rows, covariance, self.shift))
        statistic, df = fit.overid[self.key] if fit else (np.nan, 0)
        return statistic if df == self.df else np.nan


def bootstrap_moment_overid(
    problem: MomentProblem,
    original: Fit,
    key: str,
    n_resamples: int,
    engine: Engine,
    notes: list[str],
) -> ResamplingTest:
    """Bootstrap the overidentification test `key`, with the moments recentred at the estimate."""
    estimator = original.estimator if key in original.overid else estimator_of(key)
    if isinstance(estimator, GMMEstimator) and estimator.method == "one-step":
        estimator = replace(estimator, method="two-step")  # J is the two-step criterion's minimum
    fit = estimator.refit(problem)
    if fit is None:
        raise NotComputableError(
            "The estimate does not converge, so there is nothing to recentre at."
        )
    test = classical_test(problem, key, fit)
    params = fit.estimate.params
    assert isinstance(test.df, int)
    units = problem.covariance.units(problem.nobs)
    shift = problem.source.moments(params).mean(axis=-1)
    batched = None
    is_regular = test.df == problem.n_moments - len(params) and problem.has_efficient_score
    if isinstance(estimator, GMMEstimator) and estimator.method == "two-step" and is_regular:
        batched = TwoStepDraws(problem.source, estimator, units, params, shift)
    recentred = replace(problem, centre=params)
    task = _OveridTask(recentred, estimator, key, test.df, units, shift, batched)
    draws, n_failed = without_failures(engine.run(task, n_resamples, 20, "bootstrap"), notes)
    notes.append(
        "The bootstrap does not make this test robust to weak identification. overid_test() is."
    )
    return BootstrapReference(test.statistic, draws).as_test(
        test.name,
        NULL,
        problem.covariance.label,
        notes,
        df=test.df,
        n_failed=n_failed,
        seed=engine.seed,
        scheme=_label(units),
    )


@dataclass(frozen=True, eq=False)
class _ARTask:
    """Draws the AR statistic, by resampling the columns of `table` (k + 1, units).

    Column j describes the block that starts at unit j: its sums of the k centred moments, and then its
    number of rows.
    """

    units: Units
    table: FloatArray
    centered: bool

    def __call__(self, rng: np.random.Generator, part: slice) -> FloatArray:
        firsts = _draw_blocks(self.units, rng, part.stop - part.start)
        drawn = np.swapaxes(self.table.take(firsts, axis=1), 0, 1)
        scores = drawn[:, :-1]
        sizes = drawn[:, -1:]
        sums = scores.sum(axis=-1)
        if self.centered:
            scores = scores - sums[..., None] * (sizes / sizes.sum(axis=-1, keepdims=True))
        statistic, rank = anderson_rubin(sums, gram(scores), _NO_VARIANCE)
        return np.where(rank == sums.shape[-1], statistic, np.nan)


@stored("MomentARBootstrap", "problem test matrix n_resamples engine")
@dataclass(frozen=True, eq=False)
class MomentARBootstrap:
    """The bootstrap of AR with one seed, which can be run at any value of `matrix @ params`."""

    problem: MomentProblem
    test: AndersonRubin
    matrix: FloatArray
    n_resamples: int
    engine: Engine

    def draws(self, values: FloatArray) -> FloatArray:
        problem = self.problem
        units = problem.covariance.units(problem.nobs)
        moments = problem.source.moments(np.linalg.solve(self.matrix, values))
        size = np.sqrt(squared_norm(moments))[:, None]
        centred = (moments - moments.mean(axis=-1, keepdims=True)) / np.where(size > 0, size, 1)
        root, kept, _ = whitener(gram(centred), CONSTANT_TOLERANCE)
        if not kept.any():
            return np.zeros(self.n_resamples)
        table = np.vstack([units.sums(root[kept] @ centred), units.sizes])
        table = sum((np.roll(table, -lag, axis=1) for lag in range(1, units.span)), table)
        task = _ARTask(units, table, self.test.variance == "centered")
        chunk = chunk_size((problem.n_moments + 1) * units.count / units.span)
        form = self.test.reference.f_form(kept.sum())
        factor = problem.covariance.factor(problem.nobs, problem.n_moments)
        scale = (form[0] if form else 1) / factor
        return scale * self.engine.run(task, self.n_resamples, chunk, "bootstrap")

    def invert(self, alpha: float) -> Inversion:
        problem = self.problem
        test = replace(self, matrix=np.eye(1)).at
        line = Line(problem.centre[0], problem.errors[0], problem.source.bounds[:, 0])
        return search_set(test, alpha, replace(line, resolution=_RESOLUTION))

    def at(self, values: FloatArray) -> Outcome:
        """Test the null values (N, p), with bootstrap p-values in place of large-sample ones."""
        outcome = self.test.tester(self.problem, self.matrix).at(values)
        pvalue = outcome.pvalue.copy()
        for at in np.flatnonzero(~np.isnan(pvalue) & ~outcome.violated & ~outcome.dominated):
            draws = self.draws(values[at])
            # Half a draw less, so that a p-value equal to the level rejects.
            reference = BootstrapReference(outcome.statistic[at], draws[~np.isnan(draws)])
            pvalue[at] = reference.pvalue() - 0.5 / (len(draws) + 1)
        return replace(outcome, pvalue=pvalue)


def bootstrap_moment_ar(
    problem: MomentProblem,
    null: Restrictions,
    method: str,
    options: Mapping[str, Any],
    n_resamples: int,
    engine: Engine,
) -> ResamplingTest:
    key = read_key("method", method, "auto", "wald", base=WhitenedTest)
    if key not in ("auto", "ar") or len(null.values) < len(problem.names):
        raise NotComputableError(
            "For this model the bootstrap covers 'overid', and method='ar' with a value for "
            "every parameter. For other tests use robust_test or subsample."
        )
    check_options("method='ar'", options, ("variance",))
    tester = choose_tester(problem, null.matrix, "ar", options)
    assert isinstance(tester.test, AndersonRubin)
    with collecting():  # hide the warnings about the large-sample distribution
        test = run_test(tester, null)
        outcome = tester.at(null.values[None])
    notes = list(exclusions(tester, outcome))
    is_violated = bool(notes)
    assert isinstance(tester.test, AndersonRubin)
    experiment = MomentARBootstrap(problem, tester.test, null.matrix, n_resamples, engine)
    draws, n_failed = without_failures(experiment.draws(null.values), notes)
    param = problem.names[0] if len(problem.names) == 1 else None
    observed = np.inf if is_violated else test.statistic
    return BootstrapReference(observed, draws, False, param, experiment).as_test(
        test.name,
        test.null,
        test.covariance,
        notes,
        df=test.df[0] if isinstance(test.df, tuple) else test.df,
        n_failed=n_failed,
        seed=engine.seed,
        scheme=_label(problem.covariance.units(problem.nobs)),
    )
