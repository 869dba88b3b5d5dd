"""Whether the data clearly show dependence, or heteroskedasticity, that a fit does not declare.

A row's score is its residual times its weight in one coefficient's estimate. A wider covariance adds the
products of the pairs of scores that it joins and the declared one does not. If the declared one is right,
the sum over these new pairs has mean zero. Its variance is estimated as that under random changes of the
sign of each declared cluster's scores.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse, special

from weakid.core.data.scores import Products, memberships, number_pairs
from weakid.core.linalg import DEPENDENT, TINY, quadratic_form
from weakid.core.projective.profile import two_stage_direction
from weakid.core.statistics.overid import moment_variance
from weakid.core.types import FloatArray, IntArray
from weakid.covariance.grouping import overlaps
from weakid.errors import NotComputableError
from weakid.problems.linear import LinearProblem
from weakid.problems.problem import Problem
from weakid.problems.small_sample import SmallSample

# The level of the test of the new pairs. Bonferroni's rule divides it among coefficients and alternatives.
_LEVEL = 0.025
# Each declared clustering gives one z statistic, which can hardly be large if it has few clusters, such
# as years. So only one of them must be significant, and each other one must exceed this.
_LEAST_Z = 1.35
# The variance must rise by this many standard errors, and by this share. A smaller rise leaves a 5% test
# below 8%.
_CLEAR_RISE = 1.645
_MATERIAL_RISE = 0.25


@dataclass(frozen=True, eq=False)
class Alternative:
    """Another covariance for a fit.

    Attributes
    ----------
    problem : callable
        Makes the fit's problem under it.
    groupings : tuple of ndarray, optional
        Its clusters, or the two ways to pair neighbouring periods. Empty for independent rows of
        unequal variance, and None if the summary does not check it.
    """

    label: str
    problem: Callable[[], Problem]
    groupings: tuple[IntArray, ...] | None = None


def undeclared_dependence(
    problem: LinearProblem, alternatives: Sequence[Alternative]
) -> tuple[str, float] | None:
    """Return the alternative that clearly gives the largest variance, and its ratio to the declared one.

    The sum of new pairs must be significant. The default test's own variance at 2SLS must rise clearly
    too: it is slower to compute, but free of the dependence that absorbing effects puts into residuals.
    """
    declared = problem.small_sample
    assert declared is not None
    projection = problem.projection
    direction = two_stage_direction(projection.sums)
    # Each coefficient's estimate moves with the moments by these weights.
    influence = np.linalg.pinv((projection.loadings.T @ projection.sums)[1:].T)

    def variances(found: SmallSample) -> FloatArray:
        return quadratic_form(moment_variance(found.matrix, direction), influence)

    rows = problem.require_rows("The check for dependence")
    residuals = rows.reduced_form_residuals
    grouping = problem.covariance.grouping(lambda: Products(residuals, rows.instruments))
    assert grouping is not None
    ways = grouping.ways or (np.arange(rows.nobs),)
    critical = -special.ndtri(_LEVEL / (len(alternatives) * len(influence)))

    def is_significant(weights: FloatArray, groupings: tuple[IntArray, ...] | None) -> bool:
        if not groupings:
            return _unequal_variances(weights, direction @ residuals) > critical
        statistics = _new_pairs(weights * (rows.residual_root @ residuals), groupings, ways)
        return max(statistics) > critical and min(statistics) > _LEAST_Z

    ratios = []
    for alternative in alternatives:
        suspect = [
            is_significant(row, alternative.groupings) for row in influence @ rows.instruments
        ]
        wider = _small_sample(alternative) if any(suspect) else None
        if wider is None or not wider.df:
            continue
        # The standard error of the ratio: a variance with η degrees of freedom has relative variance 2/η.
        ratio_error = np.sqrt(max(2 / wider.df - 2 / max(declared.df, 1), 0))
        ratio = np.max(variances(wider) / (variances(declared) + TINY) * suspect)
        if ratio > 1 + max(_CLEAR_RISE * ratio_error, _MATERIAL_RISE):
            ratios.append((alternative.label, float(ratio)))
    return max(ratios, key=lambda pair: pair[1], default=None)


def _small_sample(alternative: Alternative) -> SmallSample | None:
    try:
        return alternative.problem().small_sample
    except NotComputableError:  # as with fewer clusters than instruments
        return None


def _unequal_variances(weights: FloatArray, residuals: FloatArray) -> float:
    """Return the z statistic of the squared residuals' covariance with the squared weights."""
    terms = (weights**2 - np.mean(weights**2)) * (residuals**2 - np.mean(residuals**2))
    return float(terms.sum() / (np.linalg.norm(terms) + TINY))


def _new_pairs(
    scores: FloatArray, groupings: Sequence[IntArray], declared: Sequence[IntArray]
) -> list[float]:
    """Test that rows are uncorrelated if they share a group of `groupings` and none that is `declared`.

    Parameters
    ----------
    scores : ndarray, (s, n)
        Series of scores. Their sums of products over those pairs of rows are pooled.
    groupings, declared : sequence of ndarray, (n,)
        Each row's group in the wider covariance's groupings, and in the declared clusterings.

    Returns
    -------
    list of float
        A z statistic for each declared clustering, with the variance that comes from changing the signs
        of that clustering's groups at random.
    """
    statistics = []
    for at, flipped in enumerate(declared):
        others = overlaps([*declared[:at], *declared[at + 1 :]])
        # By inclusion and exclusion: the pairs that share a wider group, less those in a declared one too.
        terms = [(1, wider) for wider in groupings]
        terms += [
            (-sign, number_pairs(wider, cells)) for wider in groupings for _, sign, cells in others
        ]
        sums = [_between_groups(series, terms, flipped) for series in scores]
        total, squares = np.reshape(sums, (-1, 2)).sum(axis=0)
        is_rounding = squares <= DEPENDENT * np.sum(scores**4)
        statistics.append(0.0 if is_rounding else float(total / np.sqrt(2 * squares)))
    return statistics


def _between_groups(
    scores: FloatArray, terms: Sequence[tuple[int, IntArray]], groups: IntArray
) -> tuple[float, float]:
    """Return the sum and the sum of squares of B off its diagonal.

    B[g, h] adds up, with each term's sign, the products of the scores in the `groups` g and h that share
    one of that term's cells.
    """
    by_group = memberships(groups, scores, int(groups.max()) + 1)
    parts = [memberships(cells, np.ones(len(cells)), int(cells.max()) + 1) for _, cells in terms]
    sums = sparse.csr_array(sparse.vstack(parts) @ by_group.T)
    signs = np.repeat([sign for sign, _ in terms], [part.shape[0] for part in parts])
    signed = sparse.csr_array(sums.multiply(signs[:, None]))
    diagonal = np.ravel(signed.multiply(sums).sum(axis=0))
    total = signs @ np.ravel(sums.sum(axis=1)) ** 2 - diagonal.sum()
    # B has the same sum of squares as the products between cells. Form whichever has fewer entries.
    groups_in_cells = np.diff(sums.indptr).astype(float)
    cells_in_groups = np.bincount(sums.indices).astype(float)
    if groups_in_cells @ groups_in_cells <= cells_in_groups @ cells_in_groups:
        squares = np.sum((signed.T @ sums).data ** 2)
    else:
        between_cells = signed @ sums.T
        squares = between_cells.multiply(between_cells.T).sum()
    return float(total), float(squares - diagonal @ diagonal)
