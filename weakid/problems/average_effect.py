"""What the test of the average effect needs of a linear model with one endogenous regressor.

For orthonormal instruments with first stage π and reduced form δ, that average is β = π'δ/π'π. With
f = Z'x and g = Z'(y - βx), the score f'g less its bias has mean zero there, even if effects differ so
that g itself has not. Everything is linear or quadratic in the residual's direction b in Y.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from weakid.core.data.projection import Projection
from weakid.core.data.rows import LoadedRows, Rows, RowSource
from weakid.core.data.scores import Products
from weakid.core.linalg import TINY, gram
from weakid.core.types import FloatArray
from weakid.covariance.interface import Covariance
from weakid.problems.jackknife import Jackknife, JackknifeSums, jackknife_label
from weakid.problems.small_sample import SmallSample
from weakid.storage.records import stored

HETEROSKEDASTIC_NOTE = (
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


def average_by_covariance(
    projection: Projection, rows: Rows, covariance: Covariance
) -> AverageEffect:
    """Use the fit's own `covariance`, for a kind that has no small-sample variance."""
    # This variance imposes the null, as the default test's does, so it already includes the misfit.
    series = np.vstack([rows.outcomes, rows.reduced_form_residuals[1]])
    omega = covariance.of_products(series, rows.instruments, 0, rows.hat)
    score, variances = _score_and_variances(projection.sums, omega)
    dfs = np.full(len(variances), float(projection.df_reduced_form))
    light = covariance.without_rows()
    return AverageEffect(light, light.label, score, np.array(variances), dfs)


def average_by_small_sample(
    projection: Projection, rows: RowSource | None, covariance: Covariance, found: SmallSample
) -> AverageEffect:
    """Use the small-sample variance `found`, and its guard if it has one."""
    score, variances = _score_and_variances(projection.sums, found.matrix)
    notes = found.notes
    if projection.n_instruments > 1:
        if rows is None:
            notes += (_FIXED_INSTRUMENTS,)
        else:
            variances.append(_with_random_instruments(variances[0], rows, covariance))
    dfs = np.full(len(variances), found.df)
    if found.guard is not None:
        guarded = _score_and_variances(projection.sums, found.guard.matrix)[1]
        variances += guarded
        dfs = np.append(dfs, np.full(len(guarded), projection.df_reduced_form))
    light = covariance.without_rows()
    return AverageEffect(light, found.label, score, np.array(variances), dfs, notes, found.cautions)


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
    # b @ slopes[:, c, i] is the derivative of the score at b by the sum of series c times instrument i.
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
    """Return the delta method's `variance` for instruments that are random too.

    Another sample of them would weight the effects differently. Each row then adds its first-stage fit
    times its `_misfit` to the score, which the reduced form's residuals omit. The variance that this adds
    is scaled up by as much as the small-sample adjustment scaled up the rest.
    """
    sums = rows.sums
    misfit = _misfit(sums)

    def scores(piece: LoadedRows) -> Products:
        fitted = piece.fitted(sums)
        errors = piece.reduced_form_residuals
        own = fitted[1] * errors + fitted * errors[1]
        added = fitted[1] * piece.fitted(misfit)
        return Products.of(np.vstack([own + added, own]))

    both = covariance.uncorrected().of_pieces(rows, scores, 0)
    unadjusted = np.trace(both[2:, 2:])
    factor = max(np.trace(variance) / unadjusted, 1) if unadjusted > 0 else 1
    return variance + factor * (both[:2, :2] - both[2:, 2:])


def average_by_jackknife(sums: JackknifeSums, knife: Jackknife) -> AverageEffect:
    """The score is x'Au for the jackknife matrix A, with the variances of `_score_and_variances`."""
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
        jackknife_label(knife.covariance),
        sums.quadratic[1],
        np.array([gram(scores), (noise + noise.T) / 2]),
        np.full(2, knife.count - 1.0),
        sums.notes,
        sums.cautions,
    )
