"""Tests of the overidentifying restrictions that allow for many instruments."""

from __future__ import annotations

import numpy as np
from scipy import special

from weakid.core.linalg import TINY, gram
from weakid.core.statistics.overid import homoskedastic_statistic
from weakid.errors import NotComputableError
from weakid.estimators.jackknife import has_few_controls, hful_direction
from weakid.problems.jackknife import jackknife_label
from weakid.problems.linear import LinearProblem

MANY_NAMES = {
    "jackknife": "Jackknife J",
    "chao": "Chao et al. J",
    "anatolyev-gospodinov": "Anatolyev-Gospodinov J",
}


def many_overid_statistic(
    problem: LinearProblem, key: str
) -> tuple[float, int, str, tuple[str, ...]]:
    """Return one of `MANY_NAMES` on the χ² scale, its degrees of freedom, its variance and notes."""
    m = len(problem.targets)
    label = jackknife_label(problem.covariance)
    if key == "anatolyev-gospodinov":
        return _anatolyev_gospodinov(problem), problem.n_moments - m, problem.covariance.label, ()
    if key == "chao":
        return _chao(problem), problem.jackknife.span.n_instruments - m, label, ()
    # The statistic of Chao, Hausman, Newey, Swanson and Woutersen (2014), with the matrix that
    # allows for many controls.
    sums = problem.jackknife_sums()
    b = hful_direction(sums.quadratic, sums.total, 1 / problem.nobs)[0]
    variance = np.einsum("abcd,a,b,c,d", sums.quartic, b, b, b, b)
    statistic = _standardized(b @ sums.quadratic @ b, variance, sums.rank)
    return statistic, sums.rank - m, label, sums.notes + sums.cautions


def _standardized(form: float, half_variance: float, count: int) -> float:
    """Rescale a quadratic form with a zero diagonal to the mean and variance of χ²(count)."""
    return count + form / np.sqrt(max(half_variance, TINY) / count)


def _chao(problem: LinearProblem) -> float:
    """Chao, Hausman, Newey, Swanson and Woutersen (2014), at HFUL's residuals."""
    jackknife = problem.jackknife
    if not has_few_controls(jackknife):
        raise NotComputableError(
            "method='chao' is biased by absorbed effects and by many controls. Use method='jackknife'."
        )
    matrix = jackknife.whole()
    controls = jackknife.span.controls
    series = np.vstack([jackknife.outcomes, controls.rows(slice(None)).T])
    b = hful_direction(matrix.quadratic(series), gram(series), 1 / len(jackknife.codes))[0]
    residuals = (b @ series)[None]
    variance = matrix.quartic(residuals, [(0, 0)], [(0, 0)]).item()
    return _standardized(matrix.quadratic(residuals).item(), variance, matrix.rank)


def _anatolyev_gospodinov(problem: LinearProblem) -> float:
    """Anatolyev and Gospodinov (2011): Sargan's test at LIML, whose normal score is rescaled."""
    if problem.covariance.capabilities.is_robust:
        other = "jackknife" if problem.covariance.capabilities.can_leave_out else "j"
        raise NotComputableError(
            "method='anatolyev-gospodinov' needs homoskedastic errors, cov_type='nonrobust'. Otherwise "
            f"use method={other!r}."
        )
    projection = problem.projection
    df = problem.n_moments - len(problem.targets)
    products = projection.sums[None], projection.residual_gram[None]
    sargan = homoskedastic_statistic(
        "sargan-liml", *products, problem.df_resid, projection.df_reduced_form
    )[0]
    # The instruments are counted against n less the number of controls, as in Kolesár's ManyIV.
    share = problem.n_moments / (problem.nobs - projection.n_controls)
    score = special.ndtri(special.chdtrc(df, sargan)) / np.sqrt(1 - share)
    pvalue = special.ndtr(score)
    return float(special.chdtri(df, pvalue) if pvalue > TINY else sargan)
