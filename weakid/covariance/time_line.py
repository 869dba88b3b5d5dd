"""Place the rows of a panel on one time line, for the hac-panel and hac-groupsum covariances."""

from __future__ import annotations

import numpy as np
import pandas as pd

from weakid.core.types import IntArray
from weakid.errors import DataError, SpecificationWarning, warn
from weakid.inputs.labels import number_labels


def panels_and_periods(
    groups: pd.Series | None, periods: IntArray | None
) -> tuple[IntArray, IntArray]:
    """Return each row's panel and period, from whichever of the two is given.

    Without `periods`, a panel's rows are consecutive periods. Without `groups`, a new panel begins
    wherever the time falls, as in statsmodels.
    """
    if periods is None:
        assert groups is not None
        panels = number_labels(groups, "groups")[0]
        return panels, pd.Series(panels).groupby(panels).cumcount().to_numpy()

    panels = (
        np.cumsum(np.diff(periods, prepend=0) < 0)
        if groups is None
        else number_labels(groups, "groups")[0]
    )
    if groups is None and (np.diff(periods) == 0).any():
        raise DataError(
            "With time alone the rows must be sorted by panel and then by time, and here a period "
            "repeats. Pass groups too."
        )
    return panels, periods


def panel_slots(panels: IntArray, periods: IntArray, span: int) -> IntArray:
    """Lay the panels end to end, with more than `span` periods between any two.

    A gap within a panel is cut to `span`, which no lag crosses either.
    """
    order = np.lexsort([periods, panels])
    is_new, steps = np.diff(panels[order]) > 0, np.diff(periods[order])
    distances = steps[~is_new & (steps > 0)]
    if span > 1 and 2 * (distances < span).sum() < len(distances):
        warn(
            f"{(distances >= span).mean():.0%} of the rows are more than {span - 1} step(s) of time from "
            "the one before, so the lags join few pairs or none, and these errors ignore most serial "
            "correlation. Give time in the periods that lags should count, such as years.",
            SpecificationWarning,
        )
    slots = np.zeros(len(order), dtype=np.intp)
    slots[order[1:]] = np.cumsum(np.where(is_new, span + 1, np.minimum(steps, span)))
    return slots
