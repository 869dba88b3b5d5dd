"""From the arguments of `bootstrap` to the procedure that fits the model and the hypothesis."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from weakid.errors import NotComputableError, WeakIDError, check_count, check_options, choose
from weakid.inference.hypotheses import is_overid, read_hypothesis
from weakid.inference.linear import LinearProblem
from weakid.inference.moment import Problem, as_moments
from weakid.inference.overid import read_overid_method
from weakid.resampling.coefficient_bootstrap import bootstrap_coefficients
from weakid.resampling.engine import Engine
from weakid.resampling.moment_bootstrap import bootstrap_moment_ar, bootstrap_moment_overid
from weakid.resampling.overid_bootstrap import DGPS, bootstrap_overid
from weakid.resampling.result import ResamplingTest
from weakid.resampling.schemes import read_scheme


def bootstrap(
    problem: Problem,
    details: Mapping[str, Any],
    hypothesis: Any,
    method: str,
    *,
    dgp: str,
    scheme: str,
    multipliers: str,
    n_resamples: int,
    engine: Engine,
    options: Mapping[str, Any],
) -> ResamplingTest:
    n_resamples, key = check_count("n_resamples", n_resamples), None
    notes: list[str] = []
    if is_overid(hypothesis):
        check_options("bootstrap('overid')", options, ())
        own = "j" if isinstance(problem, LinearProblem) else details["overid_method"]
        key = read_overid_method(problem, method, own, "robust-score")
    if isinstance(problem, LinearProblem) and key and key.startswith("gel-"):
        notes.append("The model is refitted in each draw with its controls partialled out.")
        if problem.crowding > 1:
            raise NotComputableError(
                "Resampling rows cannot allow for this many controls or effects. Use method='j', whose "
                "bootstrap removes them anew in each draw."
            )
        problem = as_moments(problem)
    if not isinstance(problem, LinearProblem):
        if (dgp, multipliers) != ("auto", "rademacher") or scheme != "auto":
            raise WeakIDError(
                "dgp, scheme and multipliers need a linear model's residuals. A moment model "
                "resamples its rows, clusters or blocks, as its covariance requires."
            )
        if key:
            return bootstrap_moment_overid(problem, details, key, n_resamples, engine, notes)
        null = read_hypothesis(hypothesis, problem.names, problem.targets)
        return bootstrap_moment_ar(problem, null, method, options, n_resamples, engine, notes)

    if scheme != "parametric":
        problem.require_rows("The bootstrap")
    chosen = read_scheme(scheme, multipliers, problem.covariance, problem.nobs, n_resamples, notes)
    n_resamples = 2**chosen.count if chosen.exhaustive else n_resamples
    if key:
        if method.casefold() == "auto" and chosen.kind != "wild":
            key = "fuller-lr"  # which holds its level best in the paper's experiments
        return bootstrap_overid(problem, key, dgp, chosen, n_resamples, engine, notes)
    if choose("dgp", dgp, ("auto", *DGPS)) != "auto":
        raise WeakIDError(
            "dgp is for 'overid'. A test of coefficients takes its process from the null."
        )
    null = read_hypothesis(hypothesis, problem.names, problem.targets)
    return bootstrap_coefficients(
        problem, details["rule"], null, method, options, chosen, n_resamples, engine, notes
    )
