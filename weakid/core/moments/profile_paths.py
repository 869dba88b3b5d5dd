"""A map of where a nonlinear model fits least badly, from which every search over its parameters starts.

Each parameter is moved away from the estimate in both directions, while the others follow the floor of
the criterion's valley. All tests and sets of a fit share the map. So a value is accepted alike in a
test and in a set, and a region that one parameter's set finds is in the others' too.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Protocol

import numpy as np

from weakid.core.linalg import quadratic_form
from weakid.core.moments.domain import REACH
from weakid.core.solvers.optimize import spread
from weakid.core.solvers.sqp import Candidates
from weakid.core.types import FloatArray, IntArray


class Searcher(Protocol):
    """Reads the criterion at points (N, p) of given scales, and moves them along axes (N, d, p)."""

    def read(self, points: FloatArray, scales: FloatArray) -> Candidates: ...

    def toward_zero(
        self, points: FloatArray, scales: FloatArray, axes: FloatArray
    ) -> FloatArray: ...

    def batched_sqp(
        self, starts: FloatArray, scales: FloatArray, axes: FloatArray, groups: IntArray
    ) -> Candidates: ...


# A step along a valley is this many standard errors, and this share of the way so far: twice that
# where the valley is hopeless and rises.
_STRIDE = 1.5
_GROWTH = 0.5
# Where a valley ends, its end is found to this share of the way.
_END = 0.08
# So many points are spread around the estimate, and the lowest few are followed down.
_N_SPREAD = 16
_N_TRIED = 3
_MOST_PITS = 5
_MOST_CROSSINGS = 4


@dataclass(frozen=True, eq=False)
class ProfilePaths:
    """`paths` from the estimate, two for each parameter, and `pits`: the criterion's local minima.

    A criterion above `hopeless` is rejected at any usual level.
    """

    paths: list[Candidates]
    pits: Candidates
    hopeless: float

    def mapped(self, change: FloatArray, hopeless: float) -> ProfilePaths:
        """Return the map in the coordinates `change @ params`, for a test with its own `hopeless`."""

        def moved(found: Candidates) -> Candidates:
            scales = 1 / (1 / found.scales @ np.abs(np.linalg.inv(change)))
            return replace(found, points=found.points @ change.T, scales=scales)

        return ProfilePaths(list(map(moved, self.paths)), moved(self.pits), hopeless)

    def low_points(self) -> Candidates:
        """Return the pits, and the points of the paths and halfway between, where not hopeless."""
        parts = [self.pits]
        for path in self.paths:
            before = path.take(slice(-1))
            after = path.take(slice(1, None))
            halfway = (before.points + after.points) / 2
            parts += [
                after,
                replace(after, points=halfway, values=np.minimum(before.values, after.values)),
            ]
        every = Candidates.joined(parts)
        return every.take(every.values < self.hopeless)

    @cached_property
    def outposts(self) -> Candidates:
        """The pits and the ends of paths that are not hopeless."""
        every = Candidates.joined([self.pits, *(path.take(slice(-1, None)) for path in self.paths)])
        return every.take(np.flatnonzero(every.values < self.hopeless))

    def promising(self, level: float) -> tuple[float, float]:
        """Return the range of the first coordinate outside which the whole map is above `level`.

        It is the whole line if there is a low region besides the estimate's, whose extent is not known.
        """
        below = [path.values < level for path in self.paths]
        if (self.pits.values < level).sum() != 1 or any(
            x[-1] or (x[1:] & ~x[:-1]).any() for x in below
        ):
            return -np.inf, np.inf
        seen = [
            self.pits.points[0, 0],
            *(x for path, low in zip(self.paths, below, strict=True) for x in path.points[low, 0]),
        ]
        for path, low in zip(self.paths, below, strict=True):
            if last := low.sum():
                pair = slice(last - 1, last + 1)
                seen.append(np.interp(level**0.5, np.sqrt(path.values[pair]), path.points[pair, 0]))
        return min(seen), max(seen)

    def along(self, path: int, value: float) -> tuple[FloatArray, FloatArray]:
        """Return the point and scales at which the first coordinate is `value`, on or beyond a `path`."""
        points = self.paths[path].points
        scales = self.paths[path].scales
        if len(points) == 1:
            return points[0], scales[0]
        first = points[:, 0] * np.sign(points[-1, 0] - points[0, 0])
        at = np.searchsorted(first, value * np.sign(points[-1, 0] - points[0, 0]))
        at = int(np.clip(at, 1, len(points) - 1))
        share = (value - points[at - 1, 0]) / (points[at, 0] - points[at - 1, 0])
        return points[at - 1] + share * (points[at] - points[at - 1]), scales[at]

    def crossings(self, value: float, without: int) -> tuple[FloatArray, FloatArray]:
        """Return the lowest points, and their scales, where paths other than `without` pass `value`."""
        found = []
        for path in (path for number, path in enumerate(self.paths) if number != without):
            gap = path.points[:, 0] - value
            for at in np.flatnonzero(gap[:-1] * gap[1:] < 0):
                share = gap[at] / (gap[at] - gap[at + 1])
                point = path.points[at] + share * (path.points[at + 1] - path.points[at])
                found.append((path.values[at : at + 2].min(), point, path.scales[at]))
        found = sorted(found, key=lambda crossing: crossing[0])[:_MOST_CROSSINGS]
        size = self.pits.points.shape[1]
        points, scales = (np.reshape([part[j] for part in found], (-1, size)) for j in (1, 2))
        return points, scales


def response(information: FloatArray, held: IntArray) -> FloatArray:
    """Return how all the parameters move (h, p) with the `held` ones, in the linearized model."""
    unit = np.sqrt(np.diag(information))
    unit, is_free = np.where(unit > 0, unit, 1), ~np.isin(np.arange(len(unit)), held)
    scaled = information / unit / unit[:, None]
    moves = np.eye(len(unit))[held]
    inverse = np.linalg.pinv(scaled[np.ix_(is_free, is_free)], 1e-12)
    moves[:, is_free] = -scaled[np.ix_(held, is_free)] @ inverse * unit[held, None] / unit[is_free]
    return moves


def explore(
    searcher: Searcher,
    centre: Candidates,
    errors: FloatArray,
    information: FloatArray,
    bounds: FloatArray,
    hopeless: float,
) -> ProfilePaths:
    """Map the valleys around the estimate `centre`, whose whitened Jacobian has the gram `information`."""
    paths = _trace(searcher, centre, errors, information, bounds, hopeless)
    origin = centre.points[0]
    reach = np.maximum(10 * errors, np.abs(origin))
    others = searcher.read(
        spread(origin, reach, bounds, _N_SPREAD), np.repeat(centre.scales, _N_SPREAD, 0)
    )
    others = others.take(np.argsort(others.cost)[:_N_TRIED])
    first = Candidates.joined(
        [
            centre,
            *(path.take(_dips(path.values)) for path in paths),
            others.take(others.excess <= 0),
        ]
    )
    starts = first.points
    scales = first.scales
    axes = np.repeat(np.eye(len(origin))[None], len(starts), axis=0)
    found = searcher.batched_sqp(starts, scales, axes, np.arange(len(starts)))
    kept: list[int] = []
    for at in np.argsort(found.cost, kind="stable"):
        apart = found.points[kept] - found.points[at]
        is_new = (quadratic_form(information, apart) > 4) | (np.abs(apart) > 2 * errors).any(axis=1)
        if found.excess[at] <= 0 and is_new.all() and len(kept) < _MOST_PITS:
            kept.append(int(at))
    return ProfilePaths(paths, found.take(np.array(kept, dtype=int)), hopeless)


def _dips(values: FloatArray) -> IntArray:
    """Return the places after the first where a path is lower than on both sides, or ends falling."""
    after = np.append(values[2:], np.inf)[: len(values) - 1]
    return 1 + np.flatnonzero((values[1:] < values[:-1]) & (values[1:] <= after))


def _trace(
    searcher: Searcher,
    centre: Candidates,
    errors: FloatArray,
    information: FloatArray,
    bounds: FloatArray,
    hopeless: float,
) -> list[Candidates]:
    """Follow all the paths in step. Path 2j lowers parameter j, and path 2j + 1 raises it."""
    origin = centre.points[0]
    p = len(errors)
    moved = np.repeat(np.arange(p), 2)
    sign = np.tile([-1, 1], p)
    room = np.abs(bounds.T.ravel() - origin[moved])
    reach = np.where(np.isinf(room), np.maximum(REACH * errors, 2 * np.abs(origin))[moved], room)
    unit = np.minimum(errors[moved], np.maximum(reach, errors[moved] * 1e-9) / 8)
    axes = np.array([np.delete(np.eye(p), j, axis=0) for j in moved])
    slope = np.array([response(information, np.array([j]))[0] for j in moved]) * sign[:, None]
    paths = [[centre] for _ in moved]
    last = np.repeat(centre.points, 2 * p, axis=0)
    scales = np.repeat(centre.scales, 2 * p, 0)
    gone = np.zeros(2 * p)
    failed = np.full(2 * p, np.inf)
    growth = np.full(2 * p, _GROWTH)
    while len(at := np.flatnonzero((gone < reach) & (failed - gone > _END * (gone + unit)))):
        ahead = np.minimum(gone + _STRIDE * unit + growth * gone, reach)
        ahead = np.minimum(ahead, (gone + failed) / 2)[at]
        change = (ahead - gone[at])[:, None] * slope[at]
        # A parameter that shrinks may be on its way to zero, and not through it.
        shrunk = np.exp(np.minimum(change / np.where(last[at] == 0, np.inf, last[at]), 0))
        starts = np.stack([last[at] + change, last[at] * shrunk], axis=1)
        starts[np.arange(len(at)), :, moved[at]] = (origin[moved[at]] + sign[at] * ahead)[:, None]
        starts = np.hstack(
            [starts, searcher.toward_zero(starts[:, 1], scales[at], axes[at])[:, None]]
        )
        groups = np.repeat(np.arange(len(at)), 3)
        found = searcher.read(starts.reshape(-1, p), scales[at][groups]).best(groups)
        found = searcher.batched_sqp(found.points, found.scales, axes[at], np.arange(len(at)))
        for place, path in enumerate(at):
            if found.excess[place] > 0:
                failed[path] = ahead[place]
                continue
            is_rising = found.values[place] > max(paths[path][-1].values[0], 2 * hopeless)
            growth[path] = _GROWTH * (1 + is_rising)
            paths[path].append(found.take(slice(place, place + 1)))
            slope[path] = (found.points[place] - last[path]) / (ahead[place] - gone[path])
            last[path] = found.points[place]
            scales[path] = found.scales[place]
            gone[path] = ahead[place]
    return [Candidates.joined(path) for path in paths]
