"""The bootstrap of a linear model's overidentification tests (Davidson and MacKinnon 2015)."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from weakid.core.covariance import Covariance
from weakid.core.gaussian import gaussian_products, symmetric_root
from weakid.core.linalg import apply, gram, squared_norm, transpose, whitener
from weakid.core.overid import (
    HOMOSKEDASTIC_TESTS,
    hansen_j,
    homoskedastic_statistic,
    kleibergen_paap,
    moment_variance,
)
from weakid.core.stack import Rule, fit_stack
from weakid.core.types import FloatArray
from weakid.errors import NotComputableError, choose
from weakid.inference.linear import SCORE_VARIANCE, LinearProblem
from weakid.inference.overid import NAMES, NULL
from weakid.resampling.engine import Engine, chunk_size
from weakid.resampling.process import Process
from weakid.resampling.result import BootstrapReference, ResamplingTest, without_failures
from weakid.resampling.schemes import Drawn, Resampler, Scheme

DGPS: dict[str, Rule] = {
    "iv-r": ("kclass", 0.0),
    "iv-er": ("kclass", 0.0),
    "liml-er": ("liml", 0.0),
    "fuller-er": ("liml", 1.0),
}
# The estimator at whose residuals each test takes its robust form, 49.
_RESIDUALS: dict[str, tuple[str, Rule]] = {
    **dict.fromkeys(("sargan", "basmann", "robust-score"), ("2SLS", DGPS["iv-r"])),
    **dict.fromkeys(("lr", "lr-linear"), ("LIML", DGPS["liml-er"])),
    "fuller-lr": ("Fuller", DGPS["fuller-er"]),
}


@dataclass(frozen=True)
class OveridStatistic:
    """A statistic of `restrictions` degrees of freedom; `robust` ones need the variance."""

    key: str
    robust: bool
    nobs: int
    df: int
    restrictions: int

    @property
    def name(self) -> str:
        if self.robust and self.key in _RESIDUALS:
            return f"robust score ({_RESIDUALS[self.key][0]})"
        return NAMES[self.key]

    def __call__(self, drawn: Drawn) -> FloatArray:
        sums, residual, variance = drawn.sums, drawn.residual, drawn.variance
        usable = fit_stack(DGPS["iv-r"], sums, residual, self.df)
        usable_at = usable.valid & (usable.ssr - usable.explained > 1e-13 * usable.ssr)
        if not usable_at.all():
            statistic = np.full(len(sums), np.nan)
            kept = None if variance is None else variance[usable_at]
            statistic[usable_at] = self(Drawn(sums[usable_at], residual[usable_at], kept))
            return statistic
        if variance is None:
            return homoskedastic_statistic(self.key, gram(sums), residual, self.nobs, self.df)
        if self.key in ("j", "kp"):
            statistic, rank = (
                hansen_j(sums, variance)
                if self.key == "j"
                else kleibergen_paap(sums, residual, variance)
            )
            return np.where(rank == self.restrictions, statistic, np.nan)
        direction = fit_stack(_RESIDUALS[self.key][1], sums, residual, self.df).direction
        root, kept, _ = whitener(moment_variance(variance, direction))
        score = squared_norm(apply(root @ transpose(sums), direction))
        return np.where(kept.all(axis=-1), score, np.nan)


@dataclass(frozen=True, eq=False)
class ParametricSampler:
    fit: FloatArray
    root: FloatArray
    df: int

    @classmethod
    def of(cls, process: Process, df: int) -> ParametricSampler:
        return cls(process.fit, symmetric_root(process.error_gram / df), df)

    def __call__(self, rng: np.random.Generator, part: slice) -> Drawn:
        return Drawn(
            *gaussian_products(rng, part.stop - part.start, self.fit, self.root, self.df), None
        )


@dataclass(frozen=True, eq=False)
class StatisticTask:
    sampler: Callable[[np.random.Generator, slice], Drawn]
    statistic: Callable[[Drawn], FloatArray]

    def __call__(self, rng: np.random.Generator, part: slice) -> FloatArray:
        return self.statistic(self.sampler(rng, part))


def estimated_process(sums: FloatArray, residual: FloatArray, df: int, dgp: str) -> Process:
    direction = fit_stack(DGPS[dgp], sums[None], residual[None], df).direction[0]
    return Process.imposing(sums, residual, direction, efficient=dgp != "iv-r")


def bootstrap_overid(
    problem: LinearProblem,
    key: str,
    dgp: str,
    scheme: Scheme,
    n_resamples: int,
    engine: Engine,
    notes: list[str],
) -> ResamplingTest:
    projection, dgp = problem.projection, choose("dgp", dgp, ("auto", *DGPS))
    dgp, df = "fuller-er" if dgp == "auto" else dgp, projection.df_reduced_form
    problem.require_solution(0.0)
    robust = scheme.kind == "wild" or key == "robust-score"
    robust = robust or (key not in HOMOSKEDASTIC_TESTS and problem.covariance.is_robust)
    if robust and scheme.kind == "parametric":
        raise NotComputableError(
            f"The parametric scheme has no rows for the robust statistic {key!r}. Use scheme='wild', "
            "or a homoskedastic method such as 'lr'."
        )
    if robust and not problem.covariance.is_robust:
        problem = replace(problem, covariance=Covariance("HC0"), variances={})
    # Under homoskedasticity J is Sargan's statistic, and KP is Sargan's at LIML's residuals.
    key = key if robust else {"j": "sargan", "kp": "sargan-liml"}.get(key, key)
    statistic = OveridStatistic(
        key, robust, projection.nobs, df, problem.n_moments - projection.n_endogenous
    )
    variance = problem.variance(SCORE_VARIANCE) if robust else None
    sample = Drawn(
        projection.sums[None],
        projection.residual_gram[None],
        variance.matrix[None] if variance else None,
    )
    process = estimated_process(projection.sums, projection.residual_gram, df, dgp)

    if scheme.kind == "parametric":
        task, chunk = (
            StatisticTask(ParametricSampler.of(process, df), statistic),
            chunk_size(len(process.fit) ** 2),
        )
    else:
        rows, covariance = problem.require_rows("The bootstrap"), problem.covariance.uncorrected()
        covariance = replace(covariance, subtract_overlap=not (variance and variance.notes))
        kind = "uncentered" if robust else None
        resampler = Resampler(
            rows,
            process.fit,
            scheme.rescaling(problem.nobs, df) * process.errors(rows),
            scheme,
            covariance,
            kind,
            0,
        )
        task, chunk = (
            StatisticTask(resampler.sampler(), statistic),
            resampler.chunk_for(len(process.fit)),
        )
    observed = float(statistic(sample)[0])
    if np.isnan(observed):
        raise NotComputableError(
            "The statistic does not exist here: the moments' variance is singular."
        )
    draws, n_failed = without_failures(engine.run(task, n_resamples, chunk, "bootstrap"), notes)
    a, rho = process.strength(df)
    if a**2 - problem.n_moments < 16 and abs(rho) > 0.8:
        notes.append(
            f"The estimates a = {a:.1f} and rho = {rho:.2f} are near the singularity a = 0, |rho| = 1, "
            "where no overidentification test is reliable, bootstrapped or not."
        )
    return BootstrapReference(observed, draws, scheme.exhaustive).as_test(
        statistic.name,
        NULL,
        problem.covariance.label if robust else "nonrobust",
        [*notes, *(variance.notes if variance else ())],
        df=statistic.restrictions,
        n_failed=n_failed,
        seed=engine.seed,
        scheme=scheme.label,
        dgp=dgp,
        a=a,
        rho=rho,
    )
