"""Place the rows of a panel on one time line, for the hac-panel and hac-groupsum covariances."""

from __future__ import annotations

import numpy as np
import pandas as pd

from weakid.core.types import IntArray
from weakid.errors import DataError, NotComputableError, SpecificationWarning, warn

# The most numbers on a time line whose periods are mostly empty: 400 MB.
_MOST_ENTRIES = 50_000_000


def panels_and_periods(
    groups: IntArray | None, periods: IntArray | None
) -> tuple[IntArray, IntArray]:
    """Return each row's panel and period, from whichever of the two is given.

    Without `periods`, a panel's rows are consecutive periods. Without `groups`, a new panel begins
    wherever the time falls, as in statsmodels.
    """
    if periods is None:
        assert groups is not None
        return groups, pd.Series(groups).groupby(groups).cumcount().to_numpy()
    panels = np.cumsum(np.diff(periods, prepend=0) < 0) if groups is None else groups
    if groups is None and (np.diff(periods) == 0).any():
        raise DataError(
            "With time alone the rows must be sorted by panel and then by time, and here a period "
            "repeats. Pass groups too."
        )
    return panels, periods


def panel_slots(panels: IntArray, periods: IntArray, span: int, n_scores: int) -> IntArray:
    """Return each row's position on one time line, on which the panels lie end to end.

    Parameters
    ----------
    panels, periods : ndarray, (n,)
    span : int
        The number of lags plus one. Panels lie more than `span` apart. A longer break within a panel is
        shortened to `span`, which no lag crosses either.
    n_scores : int
        How many numbers each position will hold, for the limit on memory.
    """
    order = np.lexsort([periods, panels])
    is_new = np.diff(panels[order]) > 0
    steps = np.diff(periods[order])
    distances = steps[~is_new & (steps > 0)]
    if span > 1 and 2 * (distances < span).sum() < len(distances):
        warn(
            f"{(distances >= span).mean():.0%} of the rows are more than {span - 1} step(s) of time from "
            "the one before, so the lags join few pairs or none, and these errors ignore most serial "
            "correlation. Pass the time_step in which lags should count, such as 'year'.",
            SpecificationWarning,
        )
    slots = np.zeros(len(order), dtype=np.intp)
    slots[order[1:]] = np.cumsum(np.where(is_new, span + 1, np.minimum(steps, span)))
    length = int(slots.max()) + 1
    if length > 4 * len(slots) and length * n_scores > _MOST_ENTRIES:
        raise NotComputableError(
            f"With {span - 1:,} lags the rows spread over {length:,} periods, nearly all empty, of "
            f"{n_scores} numbers each. The limit is {_MOST_ENTRIES:,} numbers. Use fewer maxlags, a "
            "kernel other than 'qs', or a longer time_step."
        )
    return slots
