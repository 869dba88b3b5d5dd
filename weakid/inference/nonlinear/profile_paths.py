"""Profiles of the AR statistic along each parameter, used as starting values for the nuisance search.

Each parameter is stepped away from the estimate in both directions, and at each step AR is minimized
over the others, starting from the last step. All the tests and sets of a fit share these paths. So a test
and a set treat a value alike, and a region that one parameter's set finds is in the others' too.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any
from weakref import WeakKeyDictionary

import numpy as np
from scipy import special

from weakid.core.linalg import quadratic_form
from weakid.core.moments.domain import SEARCH_RADIUS
from weakid.core.solvers.optimize import spread
from weakid.core.solvers.sqp import Candidates, Objective
from weakid.core.types import FloatArray, IntArray
from weakid.inference.nonlinear.moment_criteria import SearchProblem
from weakid.problems.problem import MomentProblem, Problem

if TYPE_CHECKING:
    from weakid.inference.robust_tests.gel_ratios import GELTest
    from weakid.inference.robust_tests.whitened import WhitenedTest

_PATHS: WeakKeyDictionary[Problem, ProfilePaths] = WeakKeyDictionary()
# A point is no use as a start if AR's p-value there is below this.
_CUTOFF_PVALUE = 1e-5
# The points are only starts, so AR is minimized to within 10%, in few iterations.
_ROUGHLY: dict[str, Any] = {"target": 0.0, "maxiter": 12, "roughness": 0.1}
# A step along a path is this many standard errors plus this share of the distance so far. The share
# doubles where AR rises and is above twice the cutoff.
_STRIDE = 1.5
_GROWTH = 0.5
# Where a path meets infeasible values, its end is located to this share of the distance.
_END_PRECISION = 0.08
# To find other local minima, so many points are spread around the estimate, and the lowest are minimized.
_N_SPREAD = 16
_N_TRIED = 3
_MOST_MINIMA = 5
_MOST_CROSSINGS = 4


@dataclass(frozen=True, eq=False)
class ProfilePaths:
    """AR's profiles and its local minima.

    Attributes
    ----------
    paths : list of Candidates
        Each begins at the estimate. Path 2j lowers parameter j of the original model, and 2j + 1 raises it.
    minima : Candidates
        AR's distinct local minima over all the parameters, lowest first.
    cutoff : float
        A value of AR above this is rejected at any usual level, so such a point is no use as a start.
    """

    paths: list[Candidates]
    minima: Candidates
    cutoff: float

    @property
    def centre(self) -> Candidates:
        """The estimate."""
        return self.paths[0].take(slice(1))

    def transformed(self, change: FloatArray, cutoff: float) -> ProfilePaths:
        """Return the same in the coordinates `change @ params`, with a test's own `cutoff`."""

        def moved(found: Candidates) -> Candidates:
            scales = 1 / (1 / found.scales @ np.abs(np.linalg.inv(change)))
            return replace(found, points=found.points @ change.T, scales=scales)

        return ProfilePaths(list(map(moved, self.paths)), moved(self.minima), cutoff)

    def low_points(self) -> Candidates:
        """Return the minima, and the paths' points and midpoints, where AR is below the cutoff."""
        parts = [self.minima]
        for path in self.paths:
            before = path.take(slice(-1))
            after = path.take(slice(1, None))
            halfway = (before.points + after.points) / 2
            lower = np.minimum(before.values, after.values)
            parts += [after, replace(after, points=halfway, values=lower)]
        every = Candidates.joined(parts)
        return every.take(every.values < self.cutoff)

    @cached_property
    def extra_starts(self) -> Candidates:
        """The minima and the ends of the paths, where AR is below the cutoff."""
        every = Candidates.joined(
            [self.minima, *(path.take(slice(-1, None)) for path in self.paths)]
        )
        return every.take(np.flatnonzero(every.values < self.cutoff))

    def range_below(self, level: float) -> tuple[float, float]:
        """Return the range of the first coordinate outside which all the paths are above `level`.

        It is the whole line unless the points below `level` form one bounded region around one minimum.
        """
        below = [path.values < level for path in self.paths]
        is_open = any(low[-1] or (low[1:] & ~low[:-1]).any() for low in below)
        if is_open or (self.minima.values < level).sum() != 1:
            return -np.inf, np.inf
        seen = [self.minima.points[0, 0]]
        for path, low in zip(self.paths, below, strict=True):
            seen.extend(path.points[low, 0])
            if last := low.sum():
                # The root of AR is about linear between the last point below and the first above.
                pair = slice(last - 1, last + 1)
                seen.append(np.interp(level**0.5, np.sqrt(path.values[pair]), path.points[pair, 0]))
        return min(seen), max(seen)

    def interpolate(self, path: int, value: float) -> tuple[FloatArray, FloatArray]:
        """Return the point and scales at which the first coordinate is `value`, on or beyond a `path`."""
        points = self.paths[path].points
        scales = self.paths[path].scales
        if len(points) == 1:
            return points[0], scales[0]
        sign = np.sign(points[-1, 0] - points[0, 0])
        at = np.searchsorted(sign * points[:, 0], sign * value)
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
        size = self.minima.points.shape[1]
        points, scales = (np.reshape([part[j] for part in found], (-1, size)) for j in (1, 2))
        return points, scales


def linear_response(information: FloatArray, held: IntArray) -> FloatArray:
    """Return the change (h, p) in all the parameters for a unit change in each of the h `held` ones.

    The others minimize the quadratic criterion whose matrix is `information` (p, p).
    """
    unit = np.sqrt(np.diag(information))
    unit = np.where(unit > 0, unit, 1)
    is_free = ~np.isin(np.arange(len(unit)), held)
    scaled = information / unit / unit[:, None]
    moves = np.eye(len(unit))[held]
    inverse = np.linalg.pinv(scaled[np.ix_(is_free, is_free)], 1e-12)
    moves[:, is_free] = -scaled[np.ix_(held, is_free)] @ inverse * unit[held, None] / unit[is_free]
    return moves


def ar_cutoff(test: WhitenedTest | GELTest, rank: int, alpha: float = 0.01) -> float:
    """Return a value of AR above which the test is far from accepting at the level `alpha`."""
    return max(special.chdtri(rank, _CUTOFF_PVALUE), 1.5 * test.ar_limit(alpha, rank))


def profile_paths_of(
    owner: Problem, problem: MomentProblem, advance: Callable[[int], None]
) -> ProfilePaths:
    """Return the profile paths of a fit, which are traced on first use.

    They are cached under `owner`, the fit's own problem, of which `problem` is the form as moments.
    `advance` reports progress.
    """
    if owner not in _PATHS:
        covariance = (problem.small_sample or problem).covariance
        search = SearchProblem.of(problem.source, problem.centre, problem.errors)
        search.advance = advance
        ar = search.objective(lambda batch: batch.whitened_sums(covariance, True)[:, None])
        centre = search.evaluate(ar, problem.centre[None], search.first_scales[None])
        cutoff = special.chdtri(len(search.tangent.root), _CUTOFF_PVALUE)
        paths = _trace_paths(search, ar, centre, problem.errors, cutoff)
        minima = _local_minima(search, ar, paths, problem.errors)
        _PATHS[owner] = ProfilePaths(paths, minima, cutoff)
    return _PATHS[owner]


def _local_minima(
    search: SearchProblem, ar: Objective, paths: list[Candidates], errors: FloatArray
) -> Candidates:
    """Minimize AR over all parameters, from the estimate, the paths' minima and a few scattered points."""
    centre = paths[0].take(slice(1))
    origin = centre.points[0]
    radius = np.maximum(10 * errors, np.abs(origin))
    points = spread(origin, radius, search.source.bounds, _N_SPREAD)
    others = search.evaluate(ar, points, np.repeat(centre.scales, _N_SPREAD, 0))
    others = others.take(np.argsort(others.cost)[:_N_TRIED])
    dips = [path.take(_path_minima(path.values)) for path in paths]
    starts = Candidates.joined([centre, *dips, others.take(others.constraint <= 0)])
    count = len(starts.values)
    axes = np.repeat(np.eye(len(origin))[None], count, axis=0)
    found = search.minimize(ar, starts.points, starts.scales, axes, np.arange(count), **_ROUGHLY)
    # Keep the feasible minima that are over two standard errors from every lower one.
    kept: list[int] = []
    for at in np.argsort(found.cost, kind="stable"):
        apart = found.points[kept] - found.points[at]
        is_new = quadratic_form(search.information, apart) > 4
        is_new |= (np.abs(apart) > 2 * errors).any(axis=1)
        if found.constraint[at] <= 0 and is_new.all() and len(kept) < _MOST_MINIMA:
            kept.append(int(at))
    return found.take(np.array(kept, dtype=int))


def _path_minima(values: FloatArray) -> IntArray:
    """Return the indices after the first where a path is lower than on both sides, or ends falling."""
    after = np.append(values[2:], np.inf)[: len(values) - 1]
    return 1 + np.flatnonzero((values[1:] < values[:-1]) & (values[1:] <= after))


def _trace_paths(
    search: SearchProblem, ar: Objective, centre: Candidates, errors: FloatArray, cutoff: float
) -> list[Candidates]:
    """Trace all 2p paths from the estimate `centre`, by predicting each next point and minimizing.

    A path ends at its parameter's bound or, without one, at `SEARCH_RADIUS` standard errors. If a step
    finds no feasible point, the path bisects towards that value and ends just before it.
    """
    origin = centre.points[0]
    p = len(errors)
    # For each path: the parameter that it moves, its direction, how far it may go, and its unit step.
    moved = np.repeat(np.arange(p), 2)
    sign = np.tile([-1, 1], p)
    room = np.abs(search.source.bounds.T.ravel() - origin[moved])
    far = np.maximum(SEARCH_RADIUS * errors, 2 * np.abs(origin))
    radius = np.where(np.isinf(room), far[moved], room)
    unit = np.minimum(errors[moved], np.maximum(radius, errors[moved] * 1e-9) / 8)
    axes = np.array([np.delete(np.eye(p), j, axis=0) for j in moved])
    slope = np.vstack([linear_response(search.information, np.array([j])) for j in moved])
    slope *= sign[:, None]
    # Its state: the last point and its scales, the distance gone, and the nearest distance that failed.
    paths = [[centre] for _ in moved]
    last = np.repeat(centre.points, 2 * p, axis=0)
    scales = np.repeat(centre.scales, 2 * p, 0)
    distance = np.zeros(2 * p)
    infeasible_at = np.full(2 * p, np.inf)
    growth = np.full(2 * p, _GROWTH)
    while True:
        has_room = infeasible_at - distance > _END_PRECISION * (distance + unit)
        at = np.flatnonzero((distance < radius) & has_room)
        if not len(at):
            return [Candidates.joined(path) for path in paths]
        ahead = np.minimum(distance + _STRIDE * unit + growth * distance, radius)
        ahead = np.minimum(ahead, (distance + infeasible_at) / 2)[at]
        change = (ahead - distance[at])[:, None] * slope[at]
        # Take the best of three predictions: linear; the same with exponential decay for a parameter
        # that shrinks, which may approach zero without crossing it; and a GMM step from the second.
        shrunk = np.exp(np.minimum(change / np.where(last[at] == 0, np.inf, last[at]), 0))
        starts = np.stack([last[at] + change, last[at] * shrunk], axis=1)
        starts[np.arange(len(at)), :, moved[at]] = (origin[moved[at]] + sign[at] * ahead)[:, None]
        stepped = search.gmm_step(starts[:, 1], scales[at], axes[at])
        starts = np.hstack([starts, stepped[:, None]])
        groups = np.repeat(np.arange(len(at)), 3)
        found = search.evaluate(ar, starts.reshape(-1, p), scales[at][groups]).best(groups)
        found = search.minimize(
            ar, found.points, found.scales, axes[at], np.arange(len(at)), **_ROUGHLY
        )
        for place, path in enumerate(at):
            if found.constraint[place] > 0:
                infeasible_at[path] = ahead[place]
                continue
            is_rising = found.values[place] > max(paths[path][-1].values[0], 2 * cutoff)
            growth[path] = _GROWTH * (1 + is_rising)
            paths[path].append(found.take(slice(place, place + 1)))
            slope[path] = (found.points[place] - last[path]) / (ahead[place] - distance[path])
            last[path] = found.points[place]
            scales[path] = found.scales[place]
            distance[path] = ahead[place]
