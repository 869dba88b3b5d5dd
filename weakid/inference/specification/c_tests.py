"""C tests: that some instruments are valid, or that some regressors are exogenous, given the rest."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import cast

import numpy as np

from weakid.core.data.rows import LoadedRows
from weakid.core.data.scores import Products
from weakid.core.linalg import DEPENDENT, EXACT_FIT, gram, squared_norm, unit_length
from weakid.core.projective.profile import two_stage_direction
from weakid.core.statistics.overid import score_statistic
from weakid.core.types import FloatArray
from weakid.covariance.independent import Homoskedastic
from weakid.errors import NotComputableError, choose
from weakid.estimators.estimator import Estimator
from weakid.estimators.gmm import GMMEstimator
from weakid.estimators.optimized import linear_source
from weakid.inference.answers import HypothesisTest, chi2_test
from weakid.inference.reliability import (
    chi2_cautions,
    homoskedasticity_cautions,
    weak_instrument_reason,
    with_cautions,
)
from weakid.inference.specification.j_f import c_f_test
from weakid.inference.specification.overid import with_control_inflation
from weakid.problems.hypotheses import selector
from weakid.problems.linear import LinearProblem

_USE_DEFAULT = "method='j-f' allows for this."
_TOO_WIDE = (
    "With this many instruments C-F is slow, so this is the classical C test, which assumes that they are "
    "strong and few beside the rows or clusters. method='j-f' gives C-F."
)
_USE_THE_SET = "See instead whether the robust set holds the least-squares estimate."
_OTHER_WEIGHTS = (
    "This test takes the uncentred variance at the residuals of {}, not the fit's weights."
)
_WEAK = "With weak instruments this test has little power, so not rejecting is no evidence of {}."
_IGNORED = (
    "This test assumes homoskedastic, independent errors. method='j' follows the fit's covariance."
)


def endogeneity_test(
    problem: LinearProblem, estimator: Estimator, tested: Sequence[str]
) -> HypothesisTest:
    """Add the `tested` regressors to the instruments. Under homoskedasticity this is Durbin's test."""
    problem.require_residuals()
    projection = problem.projection
    # The added instruments are the tested regressors' first-stage residuals, made orthonormal.
    chosen = projection.loadings[:, [1 + problem.targets.index(name) for name in tested]]
    chosen = np.linalg.qr(chosen)[0].T
    values, vectors = np.linalg.eigh(chosen @ projection.residual_gram @ chosen.T)
    kept = values > EXACT_FIT
    if not kept.any():
        raise NotComputableError(
            "The instruments fit the regressors exactly, so OLS is already 2SLS."
        )
    added = (vectors.T[kept] / np.sqrt(values[kept])[:, None]) @ chosen

    def instruments(rows: LoadedRows) -> FloatArray:
        return np.concatenate([rows.materialize().instruments, added @ rows.reduced_form_residuals])

    null = f"{', '.join(tested)} exogenous"

    def c_test_of(used: LinearProblem) -> HypothesisTest:
        return _c_test(used, instruments, problem.n_moments, "Endogeneity (C)", null)

    test = c_test_of(problem)
    notes = (_WEAK.format("exogeneity"), *test.notes)
    if _weights_differ(problem, estimator) or _has_weight_matrix(problem, estimator):
        notes += (_OTHER_WEIGHTS.format("2SLS"),)
    cautions = chi2_cautions(problem, test, _USE_THE_SET)
    cautions += homoskedasticity_cautions(problem, test, lambda robust: c_test_of(robust).pvalue)
    return with_cautions(replace(test, notes=notes), cautions)


def instrument_test(
    problem: LinearProblem,
    estimator: Estimator,
    method: str,
    trusted: FloatArray,
    tested: Sequence[str],
) -> HypothesisTest:
    """Test the instruments and controls named in `tested`.

    `trusted` holds the other instruments, each as a combination of the orthonormal instruments. If a
    control is tested, its first columns are those of the orthonormal controls.
    """
    key = choose("method", method, ("auto", "j-f", "j", "sargan"))
    problem.require_residuals()
    whole, trusted = _with_controls_as_instruments(problem, trusted, tested)
    count = len(trusted)
    rotation = _trusted_first(whole, trusted)
    null = f"{', '.join(tested)} valid, given the others"

    def default_pvalue(used: LinearProblem) -> float:
        return c_f_test(used, rotation, count, null).pvalue

    if key == "j-f" or (key == "auto" and not problem.is_wide):
        test = c_f_test(whole, rotation, count, null)
        test = replace(test, notes=(_WEAK.format("validity"), *test.notes))
        return with_cautions(test, homoskedasticity_cautions(whole, test, default_pvalue))

    notes = [_WEAK.format("validity")]
    if key == "auto":
        notes.append(_TOO_WIDE)
    residuals = None
    if key == "sargan" and problem.covariance.capabilities.is_robust:
        whole = replace(whole, covariance=Homoskedastic(name="nonrobust"))
        notes.append(_IGNORED)
    elif _has_weight_matrix(problem, estimator):
        residuals = _first_step_residuals(problem, cast(GMMEstimator, estimator))
    if key != "sargan" and _weights_differ(problem, estimator):
        notes.append(_OTHER_WEIGHTS.format("2SLS" if residuals is None else "the first step"))
    test = _c_test(
        whole, lambda rows: rotation @ rows.materialize().instruments, count, "C", null, residuals
    )
    cautions = chi2_cautions(whole, test, _USE_DEFAULT, weak_instrument_reason(problem))
    if not cautions and not problem.covariance.capabilities.is_robust:
        cautions = homoskedasticity_cautions(whole, test, default_pvalue)
    return with_cautions(replace(test, notes=(*notes, *test.notes)), cautions)


def _with_controls_as_instruments(
    problem: LinearProblem, trusted: FloatArray, tested: Sequence[str]
) -> tuple[LinearProblem, FloatArray]:
    """Make each tested control a regressor that instruments itself, and restate `trusted` to match."""
    controls = [name for name in tested if name in problem.names]
    if not controls:
        return problem, trusted
    chosen = selector(controls, problem.names)
    whole, restrictions = problem.with_controls_tested(chosen)
    c = len(problem.projection.control_map)
    m = len(problem.targets)
    # The new instruments, as combinations of the old orthonormal controls.
    added = np.linalg.solve(restrictions[:, m:], chosen[:, :c] @ problem.projection.control_map)
    return whole, np.hstack([trusted[:, c:], trusted[:, :c] @ added.T])


def _trusted_first(problem: LinearProblem, trusted: FloatArray) -> FloatArray:
    """Return a rotation of the instruments whose first rows span the `trusted` ones."""
    count = len(trusted)
    m = len(problem.targets)
    rotation = np.linalg.qr(unit_length(trusted).T, "complete")[0].T
    first_stage = problem.projection.sums[1:] @ rotation[:count].T
    if count < m or np.linalg.svd(first_stage, compute_uv=False)[-1] < DEPENDENT:
        raise NotComputableError(
            f"The other {count} instrument(s) do not identify the {m} coefficient(s) that would rest on "
            "them, so there is nothing to compare these with. Test fewer."
        )
    return rotation


def _has_weight_matrix(problem: LinearProblem, estimator: Estimator) -> bool:
    """Tell whether the fit's J takes its variance after a first step with the user's weights."""
    if not isinstance(estimator, GMMEstimator) or not problem.covariance.capabilities.is_robust:
        return False
    return estimator.weight_matrix is not None


def _weights_differ(problem: LinearProblem, estimator: Estimator) -> bool:
    """Tell whether the fit's J, unlike the C test, has a centred or an iterated variance."""
    if not isinstance(estimator, GMMEstimator) or not problem.covariance.capabilities.is_robust:
        return False
    return estimator.centered or estimator.method in ("iterated", "cue")


def _first_step_residuals(problem: LinearProblem, estimator: GMMEstimator) -> FloatArray:
    """Return the residuals of one-step GMM with the user's weight matrix."""
    source = linear_source(problem.require_rows("The C test"))
    weighted = estimator.linear_root(problem) @ source.instruments
    regressors = weighted @ source.regressors.T
    params = np.linalg.lstsq(regressors, weighted @ source.outcome, rcond=None)[0]
    return source.outcome - params @ source.regressors


def _c_test(
    problem: LinearProblem,
    instruments: Callable[[LoadedRows], FloatArray],
    k: int,
    name: str,
    null: str,
    residuals: FloatArray | None = None,
) -> HypothesisTest:
    """Return J with all the orthonormal `instruments`, less J with the first k.

    As in ivreg2, both take one variance, so the difference is never negative. It comes from the
    `residuals` of all the rows, or else from those of 2SLS with all the instruments.

    Parameters
    ----------
    problem : LinearProblem
        The model and its covariance.
    instruments : callable
        Returns the orthonormal instruments of some rows, one in each row of the array, trusted first.
    k : int
        The number of trusted instruments.
    name, null : str
        What the result calls the test and its null hypothesis.
    residuals : ndarray, (n,), optional
        The residuals at which to take the variance.
    """
    if not problem.covariance.capabilities.covers_controls:
        raise NotComputableError(
            f"The {name} test has no version for the covariance '{problem.covariance.label}'. Use a "
            "fit with cov_type='HC1' or clusters, which takes the rows and not the shocks as random."
        )
    rows = problem.require_sums(f"The {name} test")
    sums = rows.gram_root.outcomes @ instruments(rows.gram_root).T
    problem.covariance.require_rank(sums.shape[1], "moments")
    direction = two_stage_direction(sums)
    direction /= direction[0]
    used = problem.covariance.uncorrected()
    if residuals is not None:
        rows = rows.load()
    elif not used.adds_up_clusters(rows):
        rows, used = used.compact(rows)

    def scores(piece: LoadedRows) -> FloatArray:
        return instruments(piece) * (direction @ piece.outcomes if residuals is None else residuals)

    if not used.capabilities.is_robust:
        variance = (
            gram(instruments(rows.load()))
            * squared_norm(direction @ rows.load().outcomes)
            / problem.nobs
        )
    elif used.capabilities.may_be_indefinite:
        used, variance = used.definite_for(scores(rows.load()), 0)
    else:
        variance = used.of_pieces(rows, lambda piece: Products.of(scores(piece)), 0)
    statistic, df = score_statistic(sums[0], variance, sums[1:])
    if k > len(problem.targets):
        trusted, trusted_df = score_statistic(sums[0, :k], variance[:k, :k], sums[1:, :k])
        statistic = np.maximum(statistic - trusted, 0)
        df = df - trusted_df
    label = problem.covariance.without_leverage().label
    test = chi2_test(name, null, statistic, df, label, used.notes)
    return with_control_inflation(problem, test)
