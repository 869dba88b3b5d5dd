"""The recentred bootstrap of a moment model (Hall and Horowitz 1996)."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from weakid.core.covariance import Covariance
from weakid.core.linalg import apply, gram, squared_norm, whitener
from weakid.core.sources import SubsetSource
from weakid.core.types import FloatArray, IntArray
from weakid.errors import NotComputableError, check_options, choose
from weakid.inference.choice import ALIASES, choose_tester
from weakid.inference.hypotheses import Restrictions
from weakid.inference.moment import MomentProblem
from weakid.inference.overid import NULL, overid_test
from weakid.inference.robust import run_test
from weakid.inference.search import search_set
from weakid.inference.tester import Inversion, Outcome, Tester
from weakid.resampling.engine import Engine, chunk_size
from weakid.resampling.refit import Refit
from weakid.resampling.result import BootstrapReference, ResamplingTest, without_failures
from weakid.resampling.units import Units


def _draw_blocks(units: Units, rng: np.random.Generator, count: int) -> IntArray:
    """Return the first units of circular blocks, in which every unit is equally likely."""
    return rng.integers(units.count, size=(count, -(-units.count // units.span)))


def _label(units: Units) -> str:
    if units.span > 1:
        return f"recentred, circular blocks of {units.span} {units.noun}"
    return f"recentred, resampling {units.noun}"


@dataclass(frozen=True, eq=False)
class _OveridTask:
    problem: MomentProblem
    refit: Refit
    key: str
    df: int
    units: Units
    shift: FloatArray

    def __call__(self, rng: np.random.Generator, part: slice) -> FloatArray:
        return np.array(
            [self._one(firsts) for firsts in _draw_blocks(self.units, rng, part.stop - part.start)]
        )

    def _one(self, firsts: IntArray) -> float:
        units = self.units
        rows, place = units.rows_of((firsts[:, None] + np.arange(units.span)).ravel() % units.count)
        # The blocks drawn are independent, so they are the resample's clusters.
        covariance = Covariance("cluster", False, (place // units.span,), (len(firsts),))
        if units.codes is None and units.span == 1:
            covariance = Covariance("HC0")
        source = SubsetSource(self.problem.source, rows, self.shift)
        fit = self.refit(
            replace(self.problem, moments=source, covariance=covariance, nobs=len(rows))
        )
        statistic, df = fit.details["overid"][self.key] if fit else (np.nan, 0)
        return statistic if df == self.df else np.nan


def bootstrap_moment_overid(
    problem: MomentProblem,
    details: Mapping[str, Any],
    key: str,
    n_resamples: int,
    engine: Engine,
    notes: list[str],
) -> ResamplingTest:
    refit = (
        Refit.of(details)
        if key in details.get("overid", {})
        else Refit(("two-step" if key == "j" else "el", 0.0))
    )
    if refit.rule[0] == "one-step":
        refit = replace(refit, rule=("two-step", 0.0))  # whose minimum J is
    fit = refit(problem)
    if fit is None:
        raise NotComputableError(
            "The estimate does not converge, so there is nothing to recentre at."
        )
    test, params = overid_test(problem, key, key, fit.details), fit.estimate.params
    assert isinstance(test.df, int)
    units, shift = (
        Units.of(problem.covariance, problem.nobs),
        problem.source.moments(params).mean(axis=-1),
    )
    task = _OveridTask(replace(problem, centre=params), refit, key, test.df, units, shift)
    draws, n_failed = without_failures(engine.run(task, n_resamples, 20, "bootstrap"), notes)
    notes.append(
        "No overidentification test is robust to weak identification, bootstrapped or not."
    )
    return BootstrapReference(test.statistic, draws).as_test(
        test.name,
        NULL,
        test.covariance,
        notes,
        df=test.df,
        n_failed=n_failed,
        seed=engine.seed,
        scheme=_label(units),
    )


@dataclass(frozen=True, eq=False)
class _ArTask:
    """AR on blocks drawn from `table`: the sums of centred moments, and then the rows' count."""

    units: Units
    table: FloatArray
    centered: bool

    def __call__(self, rng: np.random.Generator, part: slice) -> FloatArray:
        drawn = np.swapaxes(
            self.table.take(_draw_blocks(self.units, rng, part.stop - part.start), axis=1), 0, 1
        )
        scores, sizes = drawn[:, :-1], drawn[:, -1:]
        sums = scores.sum(axis=-1)
        if self.centered:
            scores = scores - sums[..., None] * (sizes / sizes.sum(axis=-1, keepdims=True))
        root, kept, _ = whitener(gram(scores))
        return np.where(kept.all(axis=-1), squared_norm(apply(root, sums)), np.nan)


@dataclass(frozen=True, eq=False)
class _ArExperiment:
    problem: MomentProblem
    tester: Tester
    matrix: FloatArray
    n_resamples: int
    engine: Engine

    def draws(self, values: FloatArray) -> FloatArray:
        problem, method = self.problem, self.tester.method
        units = Units.of(problem.covariance, problem.nobs)
        moments = problem.source.moments(np.linalg.solve(self.matrix, values))
        size = np.sqrt(squared_norm(moments))[:, None]
        centred = (moments - moments.mean(axis=-1, keepdims=True)) / np.where(size > 0, size, 1)
        root, kept, _ = whitener(gram(centred), 1e-26)
        if not kept.any():
            return np.zeros(self.n_resamples)
        table = np.vstack([units.sums(root[kept] @ centred), units.sizes])
        table = sum((np.roll(table, -lag, axis=1) for lag in range(1, units.span)), table)
        task = _ArTask(units, table, method.variance == "centered")
        chunk = chunk_size((problem.n_moments + 1) * units.count / units.span)
        scale = method.ar_scale(int(kept.sum())) / problem.covariance.factor(
            problem.nobs, problem.n_moments
        )
        return scale * self.engine.run(task, self.n_resamples, chunk, "bootstrap")

    def test(self, values: FloatArray) -> Outcome:
        outcome = self.tester.at(values)
        pvalue = outcome.pvalue.copy()
        for at in np.flatnonzero(~np.isnan(pvalue) & ~outcome.violated):
            draws = self.draws(values[at])
            # Half a draw less, so that a p-value equal to the level rejects.
            reference = BootstrapReference(outcome.statistic[at], draws[~np.isnan(draws)])
            pvalue[at] = reference.pvalue() - 0.5 / (len(draws) + 1)
        return replace(outcome, pvalue=pvalue)


@dataclass(frozen=True, eq=False)
class _ArReference(BootstrapReference):
    experiment: _ArExperiment | None = None

    def invert(self, alpha: float) -> Inversion:
        assert self.experiment is not None
        problem = self.experiment.problem
        tester = choose_tester(
            problem, np.eye(1), "ar", {"variance": self.experiment.tester.method.variance}
        )
        experiment = replace(self.experiment, tester=tester, matrix=np.eye(1))
        low, high = problem.source.bounds[:, 0]
        scale = problem.centre[0], problem.errors[0]
        return search_set(
            experiment.test,
            lambda: tester.was_dominated,
            alpha,
            *scale,
            (low, high),
            resolution=1e-5,
        )


def bootstrap_moment_ar(
    problem: MomentProblem,
    null: Restrictions,
    method: str,
    options: Mapping[str, Any],
    n_resamples: int,
    engine: Engine,
    notes: list[str],
) -> ResamplingTest:
    key = choose("method", method, ("auto", "ar", "k", "clr", "wald"), ALIASES)
    if key not in ("auto", "ar") or len(null.values) < len(problem.names):
        raise NotComputableError(
            "For a moment function the bootstrap covers 'overid', and method='ar' with a value for "
            "every parameter. For other tests use robust_test or subsample."
        )
    check_options("method='ar'", options, ("variance",))
    tester = choose_tester(problem, null.matrix, "ar", options)
    test = run_test(tester, null)
    experiment = _ArExperiment(problem, tester, null.matrix, n_resamples, engine)
    draws, n_failed = without_failures(experiment.draws(null.values), notes)
    is_violated = tester.method.violation in test.notes
    param = problem.names[0] if len(problem.names) == 1 else None
    reference = _ArReference(
        np.inf if is_violated else test.statistic, draws, False, param, experiment
    )
    return reference.as_test(
        test.name,
        test.null,
        test.covariance,
        notes + [tester.method.violation] * is_violated,
        df=test.df[0] if isinstance(test.df, tuple) else test.df,
        n_failed=n_failed,
        seed=engine.seed,
        scheme=_label(Units.of(problem.covariance, problem.nobs)),
    )
