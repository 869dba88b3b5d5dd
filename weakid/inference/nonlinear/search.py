"""Invert a test of one parameter of a nonlinear model, by an adaptive grid of null values."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from weakid.core.moments.domain import SEARCH_RADIUS
from weakid.core.solvers.inversion import accepted_intervals
from weakid.core.types import BoolArray, FloatArray
from weakid.errors import NotComputableError, WeakIDError
from weakid.inference.testers.tester import Inversion, Outcome, joined

# Besides the steps in t, this many evenly spaced values cover the range, for a test that is cheap or
# a range that is given.
_N_EVEN = 17
# A piece that reaches the edge of the range is followed in these longer steps.
_STRIDE = 0.8
_DOMINATED = "the model's curvature lets one row make up the moments"


@dataclass(frozen=True, eq=False)
class Line:
    """Where and how finely to search. The null values are centre + error·sinh(t), within `bounds`.

    Even steps in t are then fine near the estimate `centre` and coarse far from it.

    Attributes
    ----------
    landmarks : ndarray
        Values to add to the first grid, because they may lie in a narrow piece of the set.
    resolution, edge_resolution, finest : float
        In t: the precision of a set's ends, that of the borders of values that cannot be judged, and
        the width below which a cell is not searched for pieces.
    step : float
        The first scan's step in t, which near the estimate counts standard errors.
    noise : float
        The error that a nuisance search leaves in the margin (see `pvalue_margin`). An end is any
        value whose margin is between zero and twice that, so it is on the accepted side.
    furthest : float
        The t up to which a piece is followed: by default, over a million standard errors. Searches
        with nuisance parameters stop near 1,500. A piece that lasts so far is taken to be unbounded.
    promising : (float, float)
        The first grid goes only one point beyond this range, outside which the profiles reject.
    """

    centre: float
    error: float
    bounds: FloatArray
    landmarks: FloatArray = field(default_factory=lambda: np.empty(0))
    resolution: float = 1e-9
    edge_resolution: float = 1e-9
    finest: float = 0.0
    step: float = 0.35
    noise: float = 0.0
    furthest: float = 15.0
    promising: tuple[float, float] = (-np.inf, np.inf)


def search_set(
    test: Callable[[FloatArray], Outcome], alpha: float, line: Line, span: FloatArray | None = None
) -> Inversion:
    """Return the null values that a test accepts.

    A piece that reaches the edge of the range is followed until it ends. Only one that lasts to
    `line.furthest` is taken to be unbounded. Values at which the moments are undefined, or which break the
    leverage rule, are in no piece, and a note says where they are.

    Parameters
    ----------
    test : callable
        Takes null values (N, 1).
    alpha : float
    line : Line
    span : ndarray, (2,), optional
        The range of the first grid. By default it is the bounds, or else `SEARCH_RADIUS` standard errors.
    """
    centre = line.centre
    bounds = line.bounds
    radius = max(SEARCH_RADIUS * line.error, 2 * abs(centre))
    wanted = np.where(np.isfinite(bounds), bounds, centre + np.array([-radius, radius]))
    wanted = wanted if span is None else np.clip(span, *bounds)
    if not wanted[0] < wanted[1]:
        raise WeakIDError(
            f"search must overlap the parameter's bounds, {bounds[0]:g} to {bounds[1]:g}."
        )
    error = min(line.error, (wanted[1] - wanted[0]) / 8)

    def to_t(values: FloatArray | float) -> FloatArray:
        return np.arcsinh((values - centre) / error)

    def to_value(t: FloatArray) -> FloatArray:
        plain = centre + error * np.sinh(t)
        # Zero and the ends of the range must survive the round trip exactly.
        for exact in (0.0, *wanted, *bounds):
            plain = np.where(t == to_t(exact), exact, plain)
        return np.clip(plain, *bounds)

    seen: list[tuple[FloatArray, Outcome]] = []

    def probe(t: FloatArray) -> tuple[FloatArray, FloatArray]:
        outcome = test(to_value(t)[:, None])
        seen.append((t, outcome))
        margin, monitors = outcome.probe(alpha)
        # A margin within the noise becomes an exact zero, at which the root finder stops.
        margin = np.where(np.abs(margin - line.noise) <= line.noise, 0, margin - line.noise)
        is_judged = ~(np.isnan(outcome.pvalue) | outcome.dominated)
        # Each point may cost an optimization, so the monitors may move twice as far as elsewhere.
        return np.where(is_judged, margin, np.nan), np.where(is_judged, monitors / 2, np.nan)

    # 1. The first grid.
    needs_even_grid = not line.finest or span is not None or np.isfinite(bounds).all()
    even = to_t(np.linspace(wanted[0], wanted[1], _N_EVEN if needs_even_grid else 2))
    steps = line.step * np.arange(np.ceil(even[0] / line.step), np.floor(even[-1] / line.step) + 1)
    marks = to_t(np.clip(line.landmarks, *bounds))
    marks = marks if span is None else np.clip(marks, even[0], even[-1])
    points = np.unique(np.concatenate([even, steps, marks[np.abs(marks) < line.furthest]]))
    first, last = np.searchsorted(points, to_t(np.array(line.promising)))
    extent = to_value(points[[0, -1]])
    points = points[max(first - 1, 0) : last + 1]
    known = [probe(points)]

    # 2. Extend it at either end for as long as the test accepts there.
    for end, limit in zip((0, -1), to_t(bounds), strict=True):
        limit = np.clip(limit, -line.furthest, line.furthest)
        is_open = known[0][0][end] >= 0
        last = points[end]
        sign = 1 if end else -1
        while is_open and sign * (limit - last) > 0:
            ahead = sign * last + _STRIDE * np.arange(1, 4)
            ahead = sign * np.unique(np.minimum(ahead, sign * limit))
            known.append(probe(ahead))
            last = ahead[-1]
            is_open = (known[-1][0] >= 0).all()

    # 3. Refine it, and locate the ends.
    points = np.concatenate([t for t, _ in seen])
    order = np.argsort(points)
    count = max(len(monitors) for _, monitors in known)
    margin = np.concatenate([part for part, _ in known])[order]
    monitors = np.hstack([np.broadcast_to(x, (count, x.shape[1])) for _, x in known])[:, order]
    if np.isnan(joined([outcome for _, outcome in seen]).pvalue).all():
        raise NotComputableError("The moments are undefined throughout the range of the search.")
    intervals = accepted_intervals(
        probe,
        points,
        line.resolution,
        parts=2,
        known=(margin, monitors),
        limit=400,
        finest=line.finest,
        border=line.edge_resolution,
    )

    # 4. A piece that lasts to the outermost point extends to the bound. Such ends, and those beside
    # undefined values, are reported as edges of the search and not as crossings of the level.
    t = np.concatenate([t for t, _ in seen])
    everything = joined([outcome for _, outcome in seen])
    order = np.argsort(t)
    t = t[order]
    is_undefined = np.isnan(everything.pvalue)[order]
    ends = np.reshape(intervals, (-1, 2))
    neighbours = np.clip(np.searchsorted(t, ends) + np.array([-1, 1]), 0, len(t) - 1)
    is_edge = (ends == t[[0, -1]]) | is_undefined[neighbours]
    found = np.where(ends == t[[0, -1]], bounds, to_value(ends))
    notes = (
        *_left_out_note(to_value(t), is_undefined, "the moments are undefined"),
        *_left_out_note(to_value(t), everything.dominated[order], _DOMINATED),
    )
    low, high = np.sort(np.append(to_value(t[[0, -1]]), extent))[[0, -1]].tolist()
    pieces = [(a, b) for a, b in found.tolist()]
    edges = tuple(found[is_edge].tolist())
    return Inversion(pieces, (low, high), edges, notes + everything.notes, everything.cautions)


def _left_out_note(values: FloatArray, marked: BoolArray, why: str) -> tuple[str, ...]:
    """Say in which stretches of the sorted `values` the `marked` ones lie."""
    firsts, lasts = np.flatnonzero(np.diff(marked, prepend=False, append=False)).reshape(-1, 2).T
    if not len(firsts):
        return ()
    ranges = [
        f"{values[a]:.3g} to {values[b - 1]:.3g}" if b - 1 > a else f"{values[a]:.3g}"
        for a, b in zip(firsts, lasts, strict=True)
    ]
    shown = ranges if len(ranges) <= 3 else [ranges[0], "places in between", ranges[-1]]
    return (f"Left out, because {why} there: {'; '.join(shown)}.",)
