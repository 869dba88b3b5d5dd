"""What the small-sample tests need to know of a problem's variance."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

from weakid.core.data.piecewise import PiecewiseRows
from weakid.core.data.projection import Rows
from weakid.core.data.scores import Products
from weakid.covariance.adjusted.small_sample import (
    adjusted_in_pieces,
    adjusted_variance,
    hidden_variance_cautions,
)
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
        Its name, with the groups that it rests on.
    matrix : ndarray, optional
        For a linear model, the covariance of Y'Z.
    guard : Guard, optional
    effective_clusters : float
        NaN unless a linear model has clusters, panels or periods.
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


def small_sample_of_rows(rows: Rows, covariance: Covariance, df_resid: int) -> SmallSample | None:
    """Return that of a linear model under a robust covariance, or None if the kind has none."""
    own = covariance.without_rows()
    rows, covariance = covariance.compact(rows)
    rows = rows.with_leverage(is_exact=False)
    grouping = covariance.grouping(lambda: Products(rows.reduced_form_residuals, rows.instruments))
    if grouping is None:
        return None
    if isinstance(rows, PiecewiseRows):
        variance = adjusted_in_pieces(rows, grouping.power)
    else:
        variance = adjusted_variance(rows, rows.reduced_form_residuals, grouping)
    declared = [ClusterShares(rows, way) for way in covariance.cluster_ways()]
    known = {id(shares.codes): shares for shares in declared}
    ways = grouping.ways[:1] if grouping.is_staggered else grouping.ways
    groups = [known.get(id(way)) or ClusterShares(rows, way) for way in ways]
    coarsest = min(groups, key=lambda shares: shares.effective_count, default=None)
    return SmallSample(
        own,
        grouping.label,
        variance.df,
        (variance.matrix + variance.matrix.transpose(2, 3, 0, 1)) / 2,  # saved as a triangle
        guard_for(rows, df_resid, coarsest, grouping.noun),
        min((shares.effective_count for shares in declared), default=math.nan),
        hidden_variance_cautions(variance, grouping.noun),
        grouping.notes + variance.notes,
        grouping.periods,
    )
