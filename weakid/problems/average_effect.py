"""What the test of the average effect needs of a linear model with one endogenous regressor.

For orthonormal instruments with first stage π and reduced form δ, that average is β = π'δ/π'π. With
f = Z'x and g = Z'(y - βx), the score f'g less its bias has mean zero there, even if effects differ so
that g itself has not. Everything is linear or quadratic in the residual's direction b in Y.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from weakid.core.data.rows import LoadedRows, RowSource
from weakid.core.linalg import TINY, gram
from weakid.core.types import FloatArray
from weakid.covariance.independent import HC0
from weakid.covariance.interface import Covariance
from weakid.problems.jackknife import jackknife_label
from weakid.storage.records import stored

if TYPE_CHECKING:
    from weakid.problems.linear import LinearProblem

_HETEROSKEDASTIC = (
    "Effects that differ make the errors heteroskedastic, so this test allows for that although the fit "
    "does not."
)
_FIXED_INSTRUMENTS = (
    "Without the rows, the average is that for the instruments' values in this sample."
)


@stored("AverageEffect", "covariance label score variances dfs notes cautions")
@dataclass(frozen=True, eq=False)
class AverageEffect:
    """The score b'`score`, and estimates b'Vb of its variance. A null is rejected if each rejects it.

    Attributes
    ----------
    label : str
        The name of the variance behind them.
    score : ndarray, (2,)
    variances : ndarray, (v, 2, 2)
    dfs : ndarray, (v,)
        Their degrees of freedom. The first is zero if the data support no test.
    """

    covariance: Covariance
    label: str
    score: FloatArray
    variances: FloatArray
    dfs: FloatArray
    notes: tuple[str, ...] = ()
    cautions: tuple[str, ...] = ()


def average_effect(problem: LinearProblem) -> AverageEffect:
    """Take the variance of the problem's default test, or its jackknife."""
    if problem.prefers_jackknife:
        return _by_jackknife(problem)
    if not problem.covariance.capabilities.is_robust:
        problem.require_sums("method='heterogeneous' on a nonrobust fit")
        found = _from_variance(replace(problem, covariance=HC0))
        return replace(found, notes=(_HETEROSKEDASTIC, *found.notes))
    return _from_variance(problem)


def _from_variance(problem: LinearProblem) -> AverageEffect:
    sums = problem.projection.sums
    covariance = problem.covariance.without_rows()
    df_resid = problem.projection.df_reduced_form
    found = problem.small_sample
    if found is None:
        # The moments' variance imposes the null, as the default test's does, so it holds the misfit too.
        rows = problem.require_rows("method='heterogeneous'")
        series = np.vstack([rows.outcomes, rows.reduced_form_residuals[1]])
        omega = problem.covariance.of_products(series, rows.instruments, 0, rows.hat)
        score, variances = _score_and_variances(sums, omega)
        dfs = np.full(len(variances), float(df_resid))
        return AverageEffect(covariance, covariance.label, score, np.array(variances), dfs)

    score, variances = _score_and_variances(sums, found.matrix)
    notes = found.notes
    if problem.is_overidentified and problem.rows is None:
        notes += (_FIXED_INSTRUMENTS,)
    elif problem.is_overidentified and problem.rows is not None:
        variances.append(_with_random_instruments(variances[0], problem.rows, problem.covariance))
    dfs = np.full(len(variances), found.df)
    if found.guard is not None:
        guarded = _score_and_variances(sums, found.guard.matrix)[1]
        variances += guarded
        dfs = np.append(dfs, np.full(len(guarded), df_resid))
    return AverageEffect(
        covariance, found.label, score, np.array(variances), dfs, notes, found.cautions
    )


def _score_and_variances(
    sums: FloatArray, omega: FloatArray
) -> tuple[FloatArray, list[FloatArray]]:
    """Return the score and two variances, from Y'Z (2, k) and its covariance `omega`.

    The last series of `omega` is the first stage's error, and is Y's second unless there is a third.
    The first variance is the delta method's, whose mean counts the instruments' noise twice, but which
    can be near zero if they are few and weak. The second is the variance of that noise alone.
    """
    moments = omega[:2, :, :2]
    if sums.shape[1] == 1:  # the average effect then makes the one moment zero, and AR tests that
        return sums[:, 0], [moments[:, 0, :, 0]]
    first_stage = sums[1]
    crossed = omega[-1, :, :2]
    score = sums @ first_stage - np.einsum("iai->a", crossed)
    # The score at b moves with the sums of series c and instrument i by b @ slopes[:, c, i].
    slopes = np.einsum("ac,i->aci", np.eye(2, len(omega)), first_stage)
    slopes[:, -1] += sums
    delta_method = np.einsum("aci,cidj,bdj->ab", slopes, omega, slopes, optimize=True)
    noise = np.einsum("ij,ajbi->ab", omega[-1, :, -1], moments)
    noise += np.einsum("iaj,jbi->ab", crossed, crossed)
    return score, [delta_method, noise]


def _misfit(sums: FloatArray) -> FloatArray:
    """Return the part of each row of Y'Z that the first stage does not explain."""
    first_stage = sums[1]
    return sums - np.outer(sums @ first_stage, first_stage) / (first_stage @ first_stage + TINY)


def _with_random_instruments(
    variance: FloatArray, rows: RowSource, covariance: Covariance
) -> FloatArray:
    """Add to the delta method's `variance`, because another sample would weight the effects differently.

    A row adds its first-stage fit times its misfit to the score, which the reduced form's residuals omit.
    That part is scaled up as much as the small-sample adjustment scaled up the rest.
    """
    sums = rows.sums
    rows, plain = covariance.uncorrected().compact(rows)

    def of_piece(piece: LoadedRows) -> FloatArray:
        fitted = piece.fitted(sums)
        errors = piece.reduced_form_residuals
        own = fitted[1] * errors + fitted * errors[1]
        added = fitted[1] * piece.fitted(_misfit(sums))
        return plain.of_rows(np.vstack([own + added, own]), 0)

    both = rows.total(of_piece)
    unadjusted = np.trace(both[2:, 2:])
    factor = max(np.trace(variance) / unadjusted, 1) if unadjusted > 0 else 1
    return variance + factor * (both[:2, :2] - both[2:, 2:])


def _by_jackknife(problem: LinearProblem) -> AverageEffect:
    """The score is x'Au, and the two variances are those above with A for the instruments."""
    sums = problem.jackknife_sums()
    knife = problem.jackknife
    kind = knife.settled("symmetric")
    matrix = knife.matrix(kind)[0]
    outcomes = knife.outcomes
    errors = knife.adjusted_residuals(outcomes)
    span = knife.span
    misfit = span.residuals(outcomes) + span.combination(_misfit(span.coordinates(outcomes)))
    scores = matrix.by_cluster(knife.rescaled(misfit, kind), outcomes[1:])[:, 0]
    scores += matrix.by_cluster(errors[1:], outcomes)[0]
    pairs = [(0, 0), (0, 1), (1, 0), (1, 1)]
    quartic = matrix.quartic(errors, pairs[2:], pairs).reshape(2, 2, 2)
    noise = quartic[1] + quartic[:, :, 1]
    return AverageEffect(
        sums.covariance,
        jackknife_label(problem.covariance),
        sums.quadratic[1],
        np.array([gram(scores), (noise + noise.T) / 2]),
        np.full(2, knife.count - 1.0),
        sums.notes,
        sums.cautions,
    )
