"""The bootstrap of a linear model's overidentification tests (Davidson and MacKinnon 2015)."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from weakid.core.gaussian import gaussian_products, symmetric_root
from weakid.core.linalg import EXACT_FIT, apply, transpose
from weakid.core.statistics.ar_k_qlr import anderson_rubin
from weakid.core.statistics.closed_form import fit_kclass
from weakid.core.statistics.overid import (
    HOMOSKEDASTIC_TESTS,
    homoskedastic_statistic,
    moment_variance,
)
from weakid.core.types import FloatArray
from weakid.covariance.independent import HC0
from weakid.errors import NotComputableError, choose
from weakid.estimators.kclass import TWO_STAGE, FullerEstimator, LIMLEstimator
from weakid.inference.specification.overid import NAMES, NULL, robust_overid
from weakid.problems.linear import SCORE_VARIANCE, LinearProblem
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
from weakid.resampling.result import ResamplingTest

# The estimator whose residuals each data-generating process uses.
DGPS = {
    "iv-r": TWO_STAGE,
    "iv-er": TWO_STAGE,
    "liml-er": LIMLEstimator(),
    "fuller-er": FullerEstimator(1.0),
}
# In Davidson and MacKinnon's (2015) figures every test fails where the concentration parameter a², net
# of its bias, is below about the first of these and the errors' correlation is above the second.
_WEAK_CONCENTRATION = 16
_HIGH_CORRELATION = 0.8
# The estimator at whose residuals each test takes its heteroskedasticity-robust form (Davidson and
# MacKinnon 2015, equation 49).
_RESIDUALS = {
    **dict.fromkeys(("sargan", "basmann", "robust-score"), ("2SLS", DGPS["iv-r"])),
    **dict.fromkeys(("lr", "lr-linear"), ("LIML", DGPS["liml-er"])),
    "fuller-lr": ("Fuller", DGPS["fuller-er"]),
}


@dataclass(frozen=True)
class OveridStatistic:
    """The overidentification statistic `key` in each of many samples, NaN where it does not exist.

    `df` is the reduced form's residual degrees of freedom, and `restrictions` the statistic's own. A
    `robust` statistic needs the samples' variance.
    """

    key: str
    robust: bool
    nobs: int
    df: int
    restrictions: int

    @property
    def name(self) -> str:
        if self.robust and self.key in _RESIDUALS:
            return f"robust score ({_RESIDUALS[self.key][0]})"
        return NAMES["kp" if self.key == "sargan-liml" else self.key]

    def __call__(self, drawn: SampleProducts) -> FloatArray:
        sums = drawn.sums
        residual = drawn.residual
        variance = drawn.variance
        fit = fit_kclass(sums, residual)
        is_usable = fit.valid & (fit.ssr - fit.explained > EXACT_FIT * fit.ssr)
        if not is_usable.all():
            statistic = np.full(len(sums), np.nan)
            kept = None if variance is None else variance[is_usable]
            statistic[is_usable] = self(SampleProducts(sums[is_usable], residual[is_usable], kept))
            return statistic
        if variance is None:
            return homoskedastic_statistic(self.key, sums, residual, self.nobs, self.df)
        if self.key in ("j", "kp"):
            statistic, rank = robust_overid(self.key, sums, residual, variance)
            return np.where(rank == self.restrictions, statistic, np.nan)
        direction = _RESIDUALS[self.key][1].fit_stack(sums, residual, self.df).direction
        moments = apply(transpose(sums), direction)
        score, rank = anderson_rubin(moments, moment_variance(variance, direction))
        return np.where(rank == sums.shape[-1], score, np.nan)


@dataclass(frozen=True, eq=False)
class ParametricSampler:
    """Draws the cross products of Y = fit·Z + root·(standard normal errors), without any rows."""

    fit: FloatArray
    root: FloatArray
    df: int

    @classmethod
    def of(cls, process: Process, df: int) -> ParametricSampler:
        return cls(process.fit, symmetric_root(process.error_gram / df), df)

    def __call__(self, rng: np.random.Generator, part: slice) -> SampleProducts:
        count = part.stop - part.start
        return SampleProducts(*gaussian_products(rng, count, self.fit, self.root, self.df), None)


def estimated_process(sums: FloatArray, residual: FloatArray, df: int, dgp: str) -> Process:
    direction = DGPS[dgp].fit_stack(sums[None], residual[None], df).direction[0]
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
    """Bootstrap the overidentification test `key`, with samples from the process `dgp`."""
    projection = problem.projection
    dgp = choose("dgp", dgp, ("auto", *DGPS))
    dgp = "fuller-er" if dgp == "auto" else dgp
    df = projection.df_reduced_form
    problem.require_solution(0.0)
    follows_fit = key not in HOMOSKEDASTIC_TESTS and problem.covariance.capabilities.is_robust
    robust = scheme.kind == "wild" or key == "robust-score" or follows_fit
    if robust and scheme.kind == "parametric":
        raise NotComputableError(
            f"The parametric scheme has no rows for the robust statistic {key!r}. Use scheme='wild', "
            "or a homoskedastic method such as 'lr'."
        )
    if robust and not problem.covariance.capabilities.is_robust:
        problem = replace(problem, covariance=HC0)
    # Under homoskedasticity J is Sargan's statistic, and KP is Sargan's at LIML's residuals.
    key = key if robust else {"j": "sargan", "kp": "sargan-liml"}.get(key, key)
    restrictions = problem.n_moments - projection.n_endogenous
    statistic = OveridStatistic(key, robust, projection.nobs, df, restrictions)
    variance = problem.variance(SCORE_VARIANCE) if robust else None
    sample = SampleProducts.of_sample(projection, variance.matrix if variance else None)
    covariance = variance.covariance if variance else problem.covariance
    process = estimated_process(projection.sums, projection.residual_gram, df, dgp)
    sampler: Sampler = ParametricSampler.of(process, df)
    chunk = chunk_size(len(process.fit) ** 2)
    if scheme.kind != "parametric":
        rows, drawn, used = rows_to_draw(problem, scheme, covariance)
        kind = "uncentered" if robust else None
        errors = scheme.rescaling(problem.nobs, df) * process.errors(rows)
        resampler = Resampler(rows, process.fit, errors, drawn, used, kind, 0)
        sampler = resampler.sampler()
        chunk = resampler.chunk_for(len(process.fit))
    task = StatisticTask(sampler, statistic)
    observed = float(statistic(sample)[0])
    if np.isnan(observed):
        raise NotComputableError(
            "The statistic does not exist here: the moments' variance is singular."
        )
    draws = engine.run(task, n_resamples, chunk, "bootstrap", threads=True)
    draws, n_failed = without_failures(draws, notes)
    a, rho = process.strength(df)
    if a**2 - problem.n_moments < _WEAK_CONCENTRATION and abs(rho) > _HIGH_CORRELATION:
        notes.append(
            f"The estimates a = {a:.1f} and rho = {rho:.2f} are near the singularity a = 0, |rho| = 1, "
            "where this test is not reliable, bootstrapped or not. overid_test() is."
        )
    return BootstrapReference(observed, draws, scheme.exhaustive).as_test(
        statistic.name,
        NULL,
        problem.covariance.label if robust else "nonrobust",
        [*notes, *covariance.notes],
        df=statistic.restrictions,
        n_failed=n_failed,
        seed=engine.seed,
        scheme=scheme.label,
        dgp=dgp,
        a=a,
        rho=rho,
    )
