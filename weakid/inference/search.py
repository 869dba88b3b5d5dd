"""Invert a test of a nonlinear model, whose set can only be searched for."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from weakid.core.inversion import accepted_intervals
from weakid.core.types import FloatArray
from weakid.errors import NotComputableError, WeakIDError
from weakid.inference.tester import Inversion, Outcome, joined

# The ends of a set are found to this many standard errors, below the optimizer's own noise.
_RESOLUTION = 1e-9
# Without a bound, the search reaches this many standard errors from the estimate.
_REACH = 200
# Steps in t are about a third of a standard error near the estimate; even points cover the rest.
_STEP, _N_EVEN = 0.35, 17


def search_set(
    test: Callable[[FloatArray], Outcome],
    alpha: float,
    centre: float,
    error: float,
    bounds: FloatArray,
    span: FloatArray | None = None,
    resolution: float = _RESOLUTION,
) -> Inversion:
    """Scan centre + error·sinh(t), which is fine near the estimate and coarse far from it.

    It stops where the model is undefined. Without a bound or a `span` it also stops where one row
    dominates the moments, and the test then accepts anything. A piece that reaches the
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

    seen: list[Outcome] = []

    def run(t: FloatArray) -> Outcome:
        seen.append(test(value(t)[:, None]))
        return seen[-1]

    def probe(t: FloatArray) -> tuple[FloatArray, FloatArray]:
        margin, monitors = run(t).probe(alpha)
        # Each point costs an optimization, so the monitors may move twice as far as elsewhere.
        return margin, np.nan_to_num(monitors) / 2

    even = np.arcsinh((np.linspace(wanted[0], wanted[1], _N_EVEN) - centre) / error)
    steps = _STEP * np.arange(np.ceil(even[0] / _STEP), np.floor(even[-1] / _STEP) + 1)
    points = np.unique(np.concatenate([even, steps]))
    middle = int(np.abs(points).argmin())
    outcomes = {middle: run(points[[middle]])}
    is_free = np.isinf(bounds) & (span is None) & ~outcomes[middle].dominated[0]
    for side, order in enumerate([range(middle - 1, -1, -1), range(middle + 1, len(points))]):
        for at in order:
            outcome = run(points[[at]])
            if is_free[side] and outcome.dominated[0]:
                break
            outcomes[at] = outcome
    defined = sorted(at for at, outcome in outcomes.items() if not np.isnan(outcome.pvalue[0]))
    if len(defined) < 2:
        raise NotComputableError("The moments are undefined throughout the range of the search.")
    points = points[defined]
    margin, monitors = joined([outcomes[at] for at in defined]).probe(alpha)
    arcs = np.array(accepted_intervals(probe, points, resolution, 2, (margin, monitors / 2), 400))
    limits = points[[0, -1]]
    at_edge = arcs.reshape(-1, 2) == limits
    ends = np.where(at_edge, bounds, value(arcs.reshape(-1, 2)))
    low, high = np.where(limits == even[[0, -1]], wanted, value(limits)).tolist()
    pieces, edges = [(a, b) for a, b in ends.tolist()], tuple(ends[at_edge].tolist())
    everything = joined(seen)
    return Inversion(pieces, (low, high), edges, everything.notes, everything.cautions)
