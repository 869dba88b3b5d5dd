"""From the arguments of `bootstrap` to the procedure that fits the model and the hypothesis."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from weakid.covariance.independent import HC0
from weakid.covariance.serial import HAC
from weakid.errors import (
    InferenceWarning,
    NotComputableError,
    WeakIDError,
    check_count,
    check_options,
    choose,
    warn,
)
from weakid.estimators.estimator import Fit
from weakid.inference.reliability import unreliable, variance_reason
from weakid.inference.specification.overid import read_overid_method
from weakid.problems.hypotheses import is_overid, read_hypothesis
from weakid.problems.linear import LinearProblem
from weakid.problems.problem import Problem
from weakid.resampling.bootstrap.coefficients import bootstrap_coefficients
from weakid.resampling.bootstrap.moment_models import bootstrap_moment_ar, bootstrap_moment_overid
from weakid.resampling.bootstrap.overidentification import DGPS, bootstrap_overid
from weakid.resampling.bootstrap.schemes import read_scheme
from weakid.resampling.engine import Engine
from weakid.resampling.result import ALTERNATIVES, ResamplingTest


def bootstrap(
    problem: Problem,
    fit: Fit,
    hypothesis: Any,
    method: str,
    alternative: str,
    drawing: tuple[str, str, str],
    n_resamples: int,
    engine: Engine,
    options: Mapping[str, Any],
) -> ResamplingTest:
    """Check the arguments of a fit's `bootstrap` method, and run the bootstrap that they ask for.

    `drawing` holds its arguments dgp, scheme and multipliers.
    """
    n_resamples = check_count("n_resamples", n_resamples)
    alternative = choose("alternative", alternative, ALTERNATIVES)
    is_linear = isinstance(problem, LinearProblem)
    if alternative != "two-sided" and (is_overid(hypothesis) or not is_linear):
        raise NotComputableError(
            f"alternative={alternative!r} is for one coefficient of a linear model. A moment model's "
            "parameter has it in subsample()."
        )
    if not is_linear:
        problem.covariance.units(problem.nobs)  # raises if the covariance cannot be resampled
    dgp, scheme, multipliers = drawing
    notes: list[str] = []
    overid_key = ""
    if is_overid(hypothesis):
        check_options("bootstrap('overid')", options, ())
        default = "j" if is_linear else fit.estimator.overid_method
        overid_key = read_overid_method(problem, method, default, "robust-score")
        notes += _serial_cautions(problem)
    if overid_key.startswith("gel-"):
        problem = _problem_for_gel(problem, notes)

    if not isinstance(problem, LinearProblem):
        if (dgp, scheme) != ("auto", "auto") or multipliers not in ("auto", "rademacher"):
            raise WeakIDError(
                "dgp, scheme and multipliers need a linear model's residuals. A moment model "
                "resamples its rows, clusters or blocks, as its covariance requires."
            )
        moments = problem.as_moments()
        if overid_key:
            return bootstrap_moment_overid(moments, fit, overid_key, n_resamples, engine, notes)
        null = read_hypothesis(hypothesis, problem.names, problem.targets)
        return bootstrap_moment_ar(moments, null, method, options, n_resamples, engine)

    if scheme != "parametric":
        problem.require_sums("The bootstrap")
    chosen = read_scheme(scheme, multipliers, problem.covariance, problem.nobs, n_resamples, notes)
    n_draws = 2**chosen.count if chosen.exhaustive else n_resamples
    if overid_key:
        if method.casefold() == "auto" and chosen.kind != "wild":
            # Fuller's LR holds its level best in Davidson and MacKinnon's (2015) experiments.
            overid_key = "fuller-lr"
        return bootstrap_overid(problem, overid_key, dgp, chosen, n_draws, engine, notes)
    if choose("dgp", dgp, ("auto", *DGPS)) != "auto":
        raise WeakIDError(
            "dgp is for 'overid'. A test of coefficients takes its process from the null."
        )
    null = read_hypothesis(hypothesis, problem.names, problem.targets)
    return bootstrap_coefficients(
        problem, fit.estimator, null, method, alternative, options, chosen, n_draws, engine, notes
    )


def _problem_for_gel(problem: Problem, notes: list[str]) -> Problem:
    """Return the model as moments, since a GEL test refits it in each draw."""
    if isinstance(problem, LinearProblem):
        notes.append("The model is refitted in each draw with its controls partialled out.")
        if problem.control_inflation > 1:
            raise NotComputableError(
                "Resampling rows cannot allow for this many controls or effects. Use method='j', whose "
                "bootstrap removes them anew in each draw."
            )
        plain = problem.covariance.without_leverage()
        covariance = plain if plain.capabilities.is_robust else HC0
        problem = replace(problem.as_moments(), covariance=covariance)
    # Raise here if GEL cannot use this covariance. In a draw that would count as a failed fit.
    problem.covariance.pooling()
    return problem


def _serial_cautions(problem: Problem) -> tuple[str, ...]:
    """Warn where a HAC variance makes the J test unreliable.

    The draws keep only the dependence within the kernel's lags, so the bootstrap is unreliable too.
    """
    if not isinstance(problem.covariance, HAC):
        return ()
    reason = variance_reason(problem, problem.n_moments - len(problem.targets))
    if not reason:
        return ()
    remedy = "overid_test() allows for this."
    caution = unreliable("bootstrap", f"usually too small, {reason}", remedy)
    warn(caution, InferenceWarning)
    return (caution,)
