"""Find where a test accepts, along an interval of one variable."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from weakid.core.linalg import TINY
from weakid.core.types import BoolArray, FloatArray

# A statistic above this rejects at any level, so an inversion need not follow it further.
HOPELESS = 1e3
# Runs the test at points (N,). Returns the margin (N,), which is not negative where the test accepts,
# and monitors (g, N): smooth functions, such as log statistics, whose fast change between two
# neighbouring points shows that a piece of the set may lie between them.
Probe = Callable[[FloatArray], tuple[FloatArray, FloatArray]]

# Monitors are logarithms, so a cell (the span between two points) is cut where
# a statistic changes by more than two thirds.
_MAX_MONITOR_STEP = 0.5
_MAX_PASSES = 40
# A margin of NaN gives no verdict. The border of such points is located to the fine width where the
# margin beside it is above `_PROMISING`, and else to the coarse width.
_PROMISING = -1.0
_FINE_BORDER = 0.02
_COARSE_BORDER = 0.1


@dataclass
class _Scan:
    """A probe's values at sorted points."""

    probe: Probe
    points: FloatArray
    margin: FloatArray
    monitors: FloatArray

    def split(self, cells: BoolArray, parts: int) -> None:
        """Cut each of the marked `cells` into equal `parts`, and probe the new points."""
        left = self.points[:-1][cells]
        width = np.diff(self.points)[cells]
        added = (left[:, None] + width[:, None] * np.arange(1, parts) / parts).ravel()
        margin, monitors = self.probe(added)
        self.points, order = np.unique(np.concatenate([self.points, added]), return_index=True)
        self.margin = np.concatenate([self.margin, margin])[order]
        monitors = np.broadcast_to(monitors, (len(self.monitors), len(added)))
        self.monitors = np.concatenate([self.monitors, monitors], axis=1)[:, order]

    def unresolved(self) -> BoolArray:
        """Mark the cells where a monitor moves fast, or a peak or trough may cross zero."""
        cells = np.abs(np.diff(self.monitors)).max(axis=0) > _MAX_MONITOR_STEP
        width = np.diff(self.points)
        middle = self.margin[1:-1]
        slope = np.diff(self.margin) / width
        turns_back = (slope[:-1] * middle < 0) & (slope[1:] * middle >= 0)
        # A convex trough stays above the line through either side; the factor allows for others.
        depth = np.maximum(np.abs(slope[:-1]) * width[1:], np.abs(slope[1:]) * width[:-1])
        may_cross = turns_back & (2 * depth > np.abs(middle))
        cells[:-1] |= may_cross
        cells[1:] |= may_cross
        return cells

    def borders(self, resolution: float) -> BoolArray:
        """Mark the cells with a verdict at one end only that are wide enough to hide part of a piece."""
        judged = np.fmax(self.margin[:-1], self.margin[1:])
        wanted = np.select(
            [judged >= 0, judged > _PROMISING], [resolution, _FINE_BORDER], _COARSE_BORDER
        )
        return np.diff(np.isnan(self.margin)) & (np.diff(self.points) > wanted)


def accepted_intervals(
    probe: Probe,
    points: FloatArray,
    resolution: float,
    parts: int = 4,
    known: tuple[FloatArray, FloatArray] | None = None,
    limit: int = 20_000,
    finest: float = 0.0,
    border: float = 0.0,
) -> list[tuple[float, float]]:
    """Return the intervals where the margin is not negative, between the outermost `points`.

    The grid is refined wherever a cell may hide a piece of the set or a gap in it. Each change of sign is
    then located by `find_roots`.

    Parameters
    ----------
    probe : callable
        See `Probe`.
    points : ndarray, (N,)
        The first grid. An interval that reaches an outermost point ends exactly there.
    resolution : float
        The precision of the ends.
    parts : int
        The number of cells into which one is cut.
    known : tuple of ndarray, optional
        The probe at the sorted `points`, if the caller has it.
    limit : int
        Refinement stops at this many points.
    finest : float
        Refinement stops at cells of this width.
    border : float
        The precision of an end beside points whose margin is NaN, which belong to no interval.

    Returns
    -------
    list of (float, float)
        In increasing order.
    """
    points = np.unique(points)
    scan = _Scan(probe, points, *(known or probe(points)))
    for _ in range(_MAX_PASSES):
        cells = scan.unresolved() & (np.diff(scan.points) > max(parts * resolution, finest))
        cells = cells & (len(scan.points) <= limit) | scan.borders(max(border, resolution))
        if not cells.any():
            break
        scan.split(cells, parts)
    accepted = scan.margin >= 0
    changes = np.flatnonzero(accepted[:-1] != accepted[1:])
    pairs = np.stack([changes, changes + 1])
    ends = scan.points[changes + accepted[changes + 1]]
    is_root = ~np.isnan(scan.margin[pairs]).any(axis=0)
    pairs = pairs[:, is_root]
    ends[is_root] = find_roots(
        lambda x: np.nan_to_num(probe(x)[0], nan=-1),
        scan.points[pairs],
        scan.margin[pairs],
        resolution,
    )
    ends = np.concatenate([scan.points[:1][accepted[:1]], ends, scan.points[-1:][accepted[-1:]]])
    return list(zip(ends[::2].tolist(), ends[1::2].tolist(), strict=True))


def find_roots(
    function: Callable[[FloatArray], FloatArray],
    brackets: FloatArray,
    values: FloatArray,
    resolution: float,
) -> FloatArray:
    """Find a root in each bracket at once, by Chandrupatla's (1997) method.

    It takes inverse quadratic interpolation where that is safe, and else bisects.

    Parameters
    ----------
    function : callable
        Elementwise. It is called only for the brackets that are still open.
    brackets, values : ndarray, (2, N)
        The ends of each bracket, and the function there, which is negative at exactly one of them.
    resolution : float
        A bracket is closed at this width, at an exact zero, or after 100 iterations.

    Returns
    -------
    ndarray, (N,)
        The end of each last bracket at which the function is not negative.
    """
    a, b = brackets.copy()
    fa, fb = values.copy()
    step = fa / (fa - fb)
    for _ in range(100):
        width = np.abs(b - a)
        active = (width > resolution) & (fa != 0) & (fb != 0)
        if not active.any():
            break
        least = np.minimum(resolution / (2 * width), 0.5)
        x = np.where(active, a + np.clip(step, least, 1 - least) * (b - a), a)
        fx = fa.copy()
        fx[active] = function(x[active])
        same_side = (fx >= 0) == (fa >= 0)
        c = np.where(same_side, a, b)
        fc = np.where(same_side, fa, fb)
        b = np.where(same_side, b, a)
        fb = np.where(same_side, fb, fa)
        a = x
        fa = fx
        with np.errstate(divide="ignore", invalid="ignore"):
            xi = (a - b) / (c - b)
            phi = (fa - fb) / (fc - fb)
            quadratic = fa / (fb - fa) * fc / (fb - fc)
            quadratic += (c - a) / (b - a) * fa / (fc - fa) * fb / (fc - fb)
            step = np.where((phi**2 < xi) & ((1 - phi) ** 2 < 1 - xi), quadratic, 0.5)
    return np.where((fa >= 0) & (fb != 0), a, b)


def pvalue_margin(pvalue: FloatArray, alpha: float) -> FloatArray:
    """Return a margin that is zero at `alpha` and nearly linear in the root of a statistic."""
    return np.sqrt(1 - np.log(alpha)) - np.sqrt(1 - np.log(np.maximum(pvalue, TINY)))
