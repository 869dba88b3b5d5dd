"""Invert a test of a nonlinear model, whose set can only be searched for."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from weakid.core.inversion import accepted_intervals
from weakid.core.types import FloatArray
from weakid.errors import NotComputableError, WeakIDError
from weakid.inference.tester import Interval, Inversion, Outcome, joined

# Without a bound, the search reaches this many standard errors from the estimate.
_REACH = 200
_STEP, _N_EVEN = 0.35, 17


def search_set(
    test: Callable[[FloatArray], Outcome],
    was_dominated: Callable[[], bool],
    alpha: float,
    centre: float,
    error: float,
    bounds: Interval,
    span: Interval | None = None,
    resolution: float = 1e-9,
) -> Inversion:
    """Scan centre + error·sinh(t), which is fine near the estimate and coarse far from it.

    It stops where the model is undefined. Without a bound or a `span` it also stops where one row
    dominated the moments of the last test, which then accepts anything. A piece that reaches the
    edge of the scan is continued to the parameter's bound, because nothing shows that it stops sooner.
    """
    reach = max(_REACH * error, 2 * abs(centre))
    wanted = np.where(np.isfinite(bounds), bounds, centre + np.array([-reach, reach]))
    wanted = wanted if span is None else np.clip(span, *bounds)
    if not wanted[0] < wanted[1]:
        raise WeakIDError(
            f"search must overlap the parameter's bounds, {bounds[0]:g} to {bounds[1]:g}."
        )
    error = min(error, (wanted[1] - wanted[0]) / 8)

    def value(t: FloatArray) -> FloatArray:
        return np.clip(centre + error * np.sinh(t), *wanted)

    def probe(t: FloatArray) -> tuple[FloatArray, FloatArray]:
        outcome = test(value(t)[:, None])
        margin, guides = outcome.probe(alpha)
        # Each point costs an optimization, so the guides may move twice as far as elsewhere.
        return margin, np.nan_to_num(guides) / 2

    even = np.arcsinh((np.linspace(wanted[0], wanted[1], _N_EVEN) - centre) / error)
    steps = _STEP * np.arange(np.ceil(even[0] / _STEP), np.floor(even[-1] / _STEP) + 1)
    points = np.unique(np.concatenate([even, steps]))
    middle = int(np.abs(points).argmin())
    outcomes = {middle: test(value(points[[middle]])[:, None])}
    is_free = np.isinf(bounds) & (span is None) & (not was_dominated())
    for side, order in enumerate([range(middle - 1, -1, -1), range(middle + 1, len(points))]):
        for at in order:
            outcome = test(value(points[[at]])[:, None])
            if is_free[side] and was_dominated():
                break
            outcomes[at] = outcome
    defined = sorted(at for at, outcome in outcomes.items() if not np.isnan(outcome.pvalue[0]))
    if len(defined) < 2:
        raise NotComputableError("The moments are undefined throughout the range of the search.")
    points = points[defined]
    margin, guides = joined([outcomes[at] for at in defined]).probe(alpha)
    arcs = np.array(accepted_intervals(probe, points, resolution, 2, (margin, guides / 2), 400))
    limits = points[[0, -1]]
    at_edge = arcs.reshape(-1, 2) == limits
    ends = np.where(at_edge, bounds, value(arcs.reshape(-1, 2)))
    low, high = np.where(limits == even[[0, -1]], wanted, value(limits)).tolist()
    return Inversion([(a, b) for a, b in ends.tolist()], (low, high), tuple(ends[at_edge].tolist()))
