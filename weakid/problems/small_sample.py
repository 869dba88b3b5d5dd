"""The variance of a problem's small-sample tests, with its degrees of freedom and its guard.

`covariance.adjusted.small_sample` explains and computes that of a linear model.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

from weakid.core.data.rows import RowSource
from weakid.core.data.scores import Products
from weakid.covariance.adjusted.small_sample import adjusted_variance, hidden_variance_cautions
from weakid.covariance.adjusted.working_model import ClusterShares, WorkingModelVariance, guard_for
from weakid.covariance.interface import Covariance
from weakid.storage.records import stored


@stored("SmallSample", "covariance label df matrix guard effective_clusters cautions notes periods")
@dataclass(frozen=True, eq=False)
class SmallSample:
    """A variance that is treated as a Wishart matrix with `df` degrees of freedom.

    Attributes
    ----------
    covariance : Covariance
        For a moment function, the estimator to apply at each null value.
    label : str
        Its name and its groups, such as "CR2, 40 clusters".
    df : float
        η. Zero if no residual shows the variance, so that there is no test.
    matrix : ndarray, optional
        For a linear model, the covariance of Y'Z, (1 + m, k, 1 + m, k).
    guard : WorkingModelVariance, optional
        See `Problem.guard`.
    effective_clusters : float
        NaN unless a linear model has clusters, panels or periods.
    cautions, notes : tuple of str
        Warnings to raise, and remarks to print with a result.
    periods : int
        As in `Grouping`.
    """

    covariance: Covariance
    label: str
    df: float
    matrix: Any = None
    guard: WorkingModelVariance | None = None
    effective_clusters: float = math.nan
    cautions: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()
    periods: int = 0


def small_sample_of_rows(
    rows: RowSource, covariance: Covariance, df_resid: int
) -> SmallSample | None:
    """Return a linear model's small-sample variance, or None if its robust `covariance` has none.

    1. The covariance names the groups that count as independent: rows, clusters or blocks.
    2. `adjusted_variance` gives the leverage-adjusted variance for them, and its degrees of freedom.
    3. `guard_for` adds a working model's variance if a few rows or groups dominate. It looks at the
       grouping with the fewest effective groups, and `df_resid` is the reduced form's degrees of freedom.
    """
    own = covariance.without_rows()
    if not covariance.adds_up_clusters(rows):
        rows, covariance = covariance.compact(rows)
        rows = rows.with_leverage(is_exact=False)

    def scores() -> Products:
        dense = rows.materialize()
        return Products(dense.reduced_form_residuals, dense.instruments)

    grouping = covariance.grouping(scores)
    if grouping is None:
        return None
    variance = adjusted_variance(rows, grouping)
    # The clusters that the user declared give the reported effective number, and the groups the guard.
    declared = [ClusterShares.of(rows, way) for way in covariance.cluster_ways()]
    known = {id(shares.codes): shares for shares in declared}
    ways = grouping.ways[:1] if grouping.is_staggered else grouping.ways
    groups = [known.get(id(way)) or ClusterShares.of(rows, way) for way in ways]
    coarsest = min(groups, key=lambda shares: shares.effective_count, default=None)
    return SmallSample(
        own,
        grouping.label,
        variance.df,
        (variance.matrix + variance.matrix.transpose(2, 3, 0, 1)) / 2,  # files keep one triangle
        guard_for(rows, df_resid, coarsest, grouping.noun),
        min((shares.effective_count for shares in declared), default=math.nan),
        hidden_variance_cautions(variance, grouping.noun),
        grouping.notes + variance.notes,
        grouping.periods,
    )
