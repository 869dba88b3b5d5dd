"""A moment model's nuisance parameters at each null value: estimated, or at their most favourable."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cache, cached_property, partial
from typing import TYPE_CHECKING, Any, cast
from weakref import WeakKeyDictionary

import numpy as np
from scipy import special

from weakid.core.linalg import quadratic_form, unit_length
from weakid.core.moments.profile_paths import ProfilePaths, explore, response
from weakid.core.solvers.sqp import Candidates, Objective
from weakid.core.types import BoolArray, FloatArray, IntArray
from weakid.inference.nonlinear.moment_criteria import SCORE_STEP, Batch, SearchProblem, frames
from weakid.problems.moments import MomentProblem
from weakid.problems.problem import Problem

if TYPE_CHECKING:
    from weakid.inference.robust_tests.gel_ratios import GELTest
    from weakid.inference.robust_tests.whitened import WhitenedTest
    from weakid.inference.testers.score_tester import EfficientScoreTest

_MAPS: WeakKeyDictionary[Problem, ProfilePaths] = WeakKeyDictionary()
# A point of the map is no use if AR's p-value there is below this.
_HOPELESS = 1e-5
# So many of a value's starts are followed, and for the map so many steps are taken from each.
_N_FOLLOWED = 4
_ROUGH_STEPS = 12
# An optimum within this share of a set's level is the only start within this many standard errors.
_CLOSE = 0.1
_NEAR = 0.2
# Rows that have changed by this share of their size can give K1 another shape.
_BENT = 0.6
# The rim is searched where the evidence is within this share of a set's level.
_NEAR_THE_LEVEL = 0.3
# An estimate this close to the rule against dominant rows was stopped by it.
_AT_THE_RULE = -1e-3


@dataclass(frozen=True)
class _Surveyor:
    landscape: SearchProblem
    objective: Objective

    def read(self, points: FloatArray, scales: FloatArray) -> Candidates:
        return self.landscape.at(self.objective, points, scales)

    def toward_zero(self, points: FloatArray, scales: FloatArray, axes: FloatArray) -> FloatArray:
        return self.landscape.toward_zero(points, scales, axes)

    def batched_sqp(
        self, starts: FloatArray, scales: FloatArray, axes: FloatArray, groups: IntArray
    ) -> Candidates:
        return self.landscape.minimize(
            self.objective, starts, scales, axes, groups, 0.0, _ROUGH_STEPS, 0.1
        )


def hopeless_for(test: WhitenedTest | GELTest, rank: int, alpha: float = 0.01) -> float:
    """Return a value of AR at which the test is far from accepting at this level."""
    return max(special.chdtri(rank, _HOPELESS), 1.5 * test.ar_limit(alpha, rank))


def valleys_of(owner: Problem, problem: MomentProblem, advance: Any) -> ProfilePaths:
    """Return the map of a fit's `owner`, which is `problem` as moments. It is made once."""
    if owner not in _MAPS:
        source = problem.source
        covariance = (problem.small_sample or problem).covariance
        landscape = replace(
            SearchProblem.of(source, problem.centre, problem.errors), advance=advance
        )
        objective = landscape.objective(
            lambda batch: batch.whitened_sums(covariance, True)[:, None]
        )
        centre = landscape.at(objective, problem.centre[None], landscape.first_scales[None])
        _MAPS[owner] = explore(
            _Surveyor(landscape, objective),
            centre,
            problem.errors,
            landscape.information,
            source.bounds,
            special.chdtri(len(landscape.tangent.root), _HOPELESS),
        )
    return _MAPS[owner]


@dataclass(frozen=True, eq=False)
class Profile:
    """Searches over all but the first `n_tested` parameters of a `landscape`.

    `own` is the number of the parameter under test and its weight, if there is only one.
    """

    landscape: SearchProblem
    profile_paths: ProfilePaths
    test: WhitenedTest | GELTest
    n_tested: int
    own: tuple[int, float] | None
    # What one inversion has found so far.
    trail: list[Candidates] = field(default_factory=list)

    @cached_property
    def _response(self) -> FloatArray:
        return response(self.landscape.information, np.arange(self.n_tested))

    @cached_property
    def _criterion(self) -> Objective:
        return self.landscape.objective(lambda batch: self.test.criterion(batch)[:, None])

    @cached_property
    def _low_points(self) -> Candidates:
        return self.profile_paths.low_points()

    @cached_property
    def _is_bent(self) -> bool:
        """Whether the rows change much within the low region. If not, it is all one smooth bowl."""
        apart = self._low_points.points - self.landscape.tangent.centre
        return bool((quadratic_form(self.landscape.turning, apart) > _BENT**2).any())

    def estimates(self, values: FloatArray) -> Candidates:
        """Return the criterion's minimum in the estimate's own valley, for strong nuisance parameters."""
        starts, groups = self._starts(values, is_local=True)
        found = self._minimize(self._criterion, starts, groups, None).best(groups)
        if (stopped := np.flatnonzero(self.landscape.dominance(found) > _AT_THE_RULE)).size:
            # Two-step GMM, the estimator in equation 9.6 of Andrews and Guggenberger (2019), has
            # fixed weights, which a dominant row cannot exploit. Where that fits hopelessly, the
            # value is ruled out.
            first = starts.best(groups).take(stopped)
            unruled = self.landscape.objective(_fixed_weights, is_ruled=False)
            other = self._minimize(unruled, first, np.arange(len(stopped)), None)
            fits = (
                self.landscape.at(self._criterion, other.points, other.scales).values
                < self.profile_paths.hopeless
            )
            found.excess[stopped] = 1.0
            found.put(stopped[fits], other.take(fits))
        return found

    def most_favourable(self, values: FloatArray, alpha: float | None) -> Candidates:
        """Return the points of the largest p-value, with the criterion or the evidence there.

        An inversion gives its `alpha`. Values far from that level are then rough, and one beside a
        value that it has found near the level starts from that one's point alone.
        """
        test = self.test
        rank = len(self.landscape.tangent.root)
        if alpha is None:
            return self._from_the_map(values, None)
        target = -np.log(alpha) if test.uses_score else test.ar_limit(alpha, rank)
        starts, is_near = self._on_the_trail(values, target)
        parts = [self._from_the_map(values[~is_near], target)] if not is_near.all() else []
        if is_near.any():
            objective = self._evidence if test.uses_score else self._criterion
            parts.append(self._minimize(objective, starts, np.arange(is_near.sum()), target))
        found = Candidates.joined(parts).take(np.argsort(np.argsort(is_near, kind="stable")))
        self.trail.append(found)
        return found

    def _on_the_trail(self, values: FloatArray, target: float) -> tuple[Any, BoolArray]:
        """Return starts for the values that are close to an optimum near the level, and which those are."""
        known = (
            Candidates.joined(self.trail)
            if self.trail and not self.landscape.source.is_discontinuous
            else None
        )
        if known is None or not (is_close := np.abs(known.cost - target) < _CLOSE * target).any():
            return None, np.zeros(len(values), bool)
        known = known.take(is_close)
        order = np.argsort(np.abs(values - known.points[:, 0]), axis=1)
        nearest = known.take(order[:, 0])
        points = self._moved(nearest.points, values, self._response)
        is_near = quadratic_form(self.landscape.metric, points - nearest.points) < _NEAR**2
        return replace(nearest, points=points).take(is_near), is_near

    def _from_the_map(self, values: FloatArray, target: float | None) -> Candidates:
        starts, groups = self._starts(values, is_local=False)
        if not self.test.uses_score:
            return self._minimize(self._criterion, starts, groups, target).best(groups)
        return self._with_score(
            values, self._minimize(self._criterion, starts, groups, 0.0), groups, target
        )

    @cached_property
    def _sizes(self) -> tuple[int, int, int]:
        tangent = self.landscape.tangent
        return len(tangent.root), self.n_tested, len(tangent.centre) - self.n_tested

    @property
    def _score_test(self) -> EfficientScoreTest:
        """The test, where it `uses_score`."""
        return cast("EfficientScoreTest", self.test)

    @cached_property
    def _evidence(self) -> Objective:
        least = self._score_test.ar_evidence(np.array(0.0), *self._sizes)
        vectors = partial(self._score_test.evidence_vectors, n_tested=self.n_tested, least=least)
        return self.landscape.objective(vectors, least, SCORE_STEP)

    def _with_score(
        self, values: FloatArray, minima: Candidates, groups: IntArray, target: float | None
    ) -> Candidates:
        """Go on from AR's `minima`, and from the map's low points, to the least evidence of AR and K1."""
        test = self._score_test
        landscape = self.landscape
        sizes = self._sizes
        objective = self._evidence
        best = minima.best(groups)
        least = best.values
        best.values = test.ar_evidence(best.values, *sizes)[0]
        undecided = np.flatnonzero(best.cost < (1e99 if target is None else 1.2 * target + 0.5))
        if not len(undecided):
            return best
        best.put(undecided, landscape.at(objective, best.points[undecided], best.scales[undecided]))
        undecided = undecided[best.values[undecided] > (0 if target is None else 0.7 * target)]
        if not len(undecided):
            return best

        own = best.take(undecided)
        parts = [(own, np.arange(len(undecided))), self._on_the_rim(own, least[undecided], target)]
        is_other = np.isin(groups, undecided)
        parts.append(
            self._elsewhere(
                own, minima.take(is_other), np.searchsorted(undecided, groups[is_other])
            )
        )
        starts = Candidates.joined([part[0] for part in parts])
        members = np.concatenate([part[1] for part in parts])
        # The rim's starts are better than its middle.
        kept = np.flatnonzero(
            (np.arange(len(members)) >= len(undecided)) | ~np.isin(members, parts[1][1])
        )
        found = self._minimize(objective, starts.take(kept), members[kept], target)
        both = Candidates.joined([own, found]).best(np.append(parts[0][1], members[kept]))
        best.put(undecided, both)
        return best

    def _on_the_rim(
        self, middle: Candidates, ar: FloatArray, target: float | None
    ) -> tuple[Candidates, IntArray]:
        """Return starts around AR's minima, where AR rejects as strongly as K1 does in the `middle`.

        Where the nuisance parameters are strong, the least evidence is on that rim, in a few places.
        """
        (rank, _, d) = self._sizes
        landscape = self.landscape
        far = np.inf if target is None else _NEAR_THE_LEVEL * target
        levels = self._score_test.ar_limit(np.exp(-np.minimum(middle.values, 600)), rank)
        radius = np.sqrt(np.maximum(levels - ar, 0))
        at = np.flatnonzero((np.abs(middle.values - (target or 0)) < far) & (radius > 0.3))
        if not len(at):
            return middle.take(at), at
        rim = _directions(d) @ frames(landscape.metric, landscape.tangent.scales, self._axes(1))[0]
        owners = np.repeat(at, len(rim))
        points = (middle.points[at, None] + radius[at, None, None] * rim).reshape(len(owners), -1)
        found = replace(middle.take(owners), points=np.clip(points, *landscape.bounds))
        score = self._evidence.values(self._evidence.read(found.points, found.scales).residuals)[
            :, 1
        ]
        order = np.argsort(score.reshape(len(at), -1), axis=1)
        # The second start is the lowest that is no neighbour of the first.
        is_apart = (
            np.take_along_axis((_directions(d) @ _directions(d).T)[order[:, 0]], order, 1) < 0.5
        )
        chosen = np.column_stack([order[:, 0], order[np.arange(len(at)), is_apart.argmax(axis=1)]])
        chosen = (chosen + len(rim) * np.arange(len(at))[:, None]).ravel()
        chosen = chosen[score[chosen] < middle.values[owners[chosen]]]
        return found.take(chosen), owners[chosen]

    def _elsewhere(
        self, own: Candidates, others: Candidates, owners: IntArray
    ) -> tuple[Candidates, IntArray]:
        """Return the best starts among AR's `others` minima and the map, for weak nuisance parameters."""
        landscape = self.landscape
        low = self._low_points
        count = len(own.values)
        if self._is_bent:
            more = np.repeat(np.arange(count), len(low.values))
            low = low.take(np.tile(np.arange(len(low.values)), count))
            points = self._moved(low.points, own.points[more, : self.n_tested], self._response)
            others = Candidates.joined([others, landscape.at(self._criterion, points, low.scales)])
            owners = np.append(owners, more)
        is_open = self._score_test.ar_evidence(others.cost, *self._sizes)[0] < own.values[owners]
        is_open &= quadratic_form(landscape.metric, others.points - own.points[owners]) > 1
        others = others.take(is_open)
        owners = owners[is_open]
        if not len(owners):
            return others, owners
        return _cheapest(landscape.at(self._evidence, others.points, others.scales), owners, 0)

    def _minimize(
        self, objective: Objective, starts: Candidates, groups: IntArray, target: float | None
    ) -> Candidates:
        axes = self._axes(len(groups))
        return self.landscape.minimize(
            objective, starts.points, starts.scales, axes, groups, target
        )

    def _axes(self, count: int) -> FloatArray:
        return np.repeat(
            np.eye(len(self.landscape.tangent.centre))[None, self.n_tested :], count, axis=0
        )

    def _moved(
        self, points: FloatArray, values: FloatArray, along: FloatArray | None = None
    ) -> FloatArray:
        """Give `points` the tested `values`, and move the others `along` with them."""
        p = self.n_tested
        moved = points.copy() if along is None else points + (values - points[:, :p]) @ along
        moved[:, :p] = values
        return moved

    def _starts(self, values: FloatArray, is_local: bool) -> tuple[Candidates, IntArray]:
        """Return the best few starts of each value, and whose they are. Its own valley's is first."""
        count = len(values)
        landscape = self.landscape
        (low, high) = self._bowl
        points, scales = map(np.array, zip(*map(self._in_own_valley, values), strict=True))
        points = self._moved(points, values)
        owners = np.arange(count)
        doubtful = np.flatnonzero((values[:, 0] < low) | (values[:, 0] > high))
        if not len(doubtful):
            return Candidates(
                points, scales, np.zeros(count), np.zeros(count), np.ones(count, bool)
            ), owners
        stepped = landscape.toward_zero(
            points[doubtful], scales[doubtful], self._axes(len(doubtful))
        )
        parts = [(points, scales, owners), (stepped, scales[doubtful], doubtful)]
        for at in doubtful:
            for others, units in self._other_starts(values[at], is_local):
                parts.append((self._moved(others, values[at]), units, np.full(len(others), at)))
        points, scales, owners = map(np.concatenate, zip(*parts, strict=True))
        most = 2 if is_local or landscape.source.is_discontinuous else _N_FOLLOWED
        return _cheapest(landscape.at(self._criterion, points, scales), owners, count, most)

    @cached_property
    def _bowl(self) -> tuple[float, float]:
        """The values at which one start is enough, because the map is a single smooth bowl."""
        low, high = self.profile_paths.promising(self.profile_paths.hopeless)
        is_bowl = self.n_tested == 1 and np.isfinite(low) and not self._is_bent
        return (
            (2 * low - (low + high) / 2, 2 * high - (low + high) / 2)
            if is_bowl
            else (np.inf, -np.inf)
        )

    def _own_path(self, value: FloatArray) -> int:
        """Return the number of the path that leads to `value`, or -1 if a combination is tested."""
        if self.own is None:
            return -1
        return 2 * self.own[0] + int(
            (value[0] - self.landscape.tangent.centre[0]) * self.own[1] > 0
        )

    def _in_own_valley(self, value: FloatArray) -> tuple[FloatArray, FloatArray]:
        if self.own:
            return self.profile_paths.along(self._own_path(value), value[0])
        centre = self.profile_paths.paths[0]
        return self._moved(centre.points[:1], value, self._response)[0], centre.scales[0]

    def _other_starts(
        self, value: FloatArray, is_local: bool
    ) -> Iterator[tuple[FloatArray, FloatArray]]:
        path = self._own_path(value)
        centre = self.profile_paths.paths[0].take(slice(1))
        yield centre.points, centre.scales
        if self.own:
            yield self._moved(centre.points, value, self._response), centre.scales
            yield (
                self.profile_paths.paths[path].points[-1:],
                self.profile_paths.paths[path].scales[-1:],
            )
        if not is_local:
            yield self.profile_paths.outposts.points, self.profile_paths.outposts.scales
            yield self.profile_paths.crossings(value[0], path)


def _cheapest(
    starts: Candidates, groups: IntArray, count: int, most: int = _N_FOLLOWED
) -> tuple[Candidates, IntArray]:
    """Keep the first `count` starts, one of each group, and the cheapest others up to `most` in all."""
    order = np.lexsort([starts.cost, np.arange(len(groups)) >= count, groups])
    place = np.arange(len(order)) - np.searchsorted(groups[order], groups[order])
    kept = order[(place == 0) | (place < most) & np.isfinite(starts.values[order])]
    return starts.take(kept), groups[kept]


@cache
def _directions(d: int) -> FloatArray:
    """Return the axes both ways, and for two or three of them the diagonals of each pair."""
    axes = np.eye(d)
    (first, second) = np.triu_indices(d if d <= 3 else 0, 1)
    half = unit_length(np.vstack([axes, axes[first] + axes[second], axes[first] - axes[second]]))
    return np.vstack([half, -half])


def _fixed_weights(batch: Batch) -> FloatArray:
    return (batch.rows.sum(axis=-1) * batch.size[:, None])[:, None]
