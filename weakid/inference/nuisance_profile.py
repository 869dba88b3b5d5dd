"""A moment model's nuisance parameters at each null value: estimated, or at their most favourable."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
from scipy import special

from weakid.core.descent import Found, Objective, Reading
from weakid.core.linalg import quadratic_form
from weakid.core.types import BoolArray, FloatArray, IntArray
from weakid.core.valleys import Valleys, explore, response
from weakid.inference.moment_criteria import SCORE_STEP, Batch, Landscape
from weakid.problems.moments import MomentProblem
from weakid.problems.problem import Problem

_MAPS: WeakKeyDictionary[Problem, Valleys] = WeakKeyDictionary()
# A point of the map is no use if AR's p-value there is below this.
_HOPELESS = 1e-5
# So many of a value's starts are followed, and for the map so many steps are taken from each.
_N_FOLLOWED, _ROUGH_STEPS = 4, 12
# An optimum within this share of a set's level is the only start within this many standard errors.
_CLOSE, _NEAR = 0.1, 0.2
# Rows that have changed by this share of their size can give K1 another shape.
_BENT = 0.6
# The side opposite an optimum is searched if K1's evidence there is below this multiple.
_RIVAL = 1.05
# An estimate this close to the rule against dominant rows was stopped by it.
_AT_THE_RULE = -1e-3


@dataclass(frozen=True)
class _Surveyor:
    landscape: Landscape
    objective: Objective

    def read(self, points: FloatArray, scales: FloatArray) -> Found:
        return self.landscape.at(self.objective, points, scales)

    def toward_zero(self, points: FloatArray, scales: FloatArray, axes: FloatArray) -> FloatArray:
        return self.landscape.toward_zero(points, scales, axes)

    def descend(
        self, starts: FloatArray, scales: FloatArray, axes: FloatArray, groups: IntArray
    ) -> Found:
        return self.landscape.minimize(
            self.objective, starts, scales, axes, groups, 0.0, _ROUGH_STEPS, 0.1
        )


def hopeless_for(test: Any, rank: int, alpha: float = 0.01) -> float:
    """Return a value of AR at which the test is far from accepting at this level."""
    return max(special.chdtri(rank, _HOPELESS), 1.5 * test.ar_limit(alpha, rank))


def valleys_of(owner: Problem, problem: MomentProblem, advance: Any) -> Valleys:
    """Return the map of a fit's `owner`, which is `problem` as moments. It is made once."""
    if owner not in _MAPS:
        source, covariance = problem.source, (problem.small_sample or problem).covariance
        landscape = replace(Landscape.of(source, problem.centre, problem.errors), advance=advance)
        objective = landscape.objective(
            lambda batch: batch.whitened_sums(covariance, True)[:, None]
        )
        centre = landscape.at(objective, problem.centre[None], _first_scales(landscape)[None])
        _MAPS[owner] = explore(
            _Surveyor(landscape, objective),
            centre,
            problem.errors,
            landscape.information,
            source.bounds,
            special.chdtri(problem.n_moments, _HOPELESS),
        )
    return _MAPS[owner]


def _first_scales(landscape: Landscape) -> FloatArray:
    return 1 / np.sqrt(np.diag(landscape.information) + landscape.tangent.scales**-2)


@dataclass(frozen=True, eq=False)
class Profile:
    """Searches over all but the first `n_tested` parameters of a `landscape`.

    `own` is the number of the parameter under test and its weight, if there is only one.
    """

    landscape: Landscape
    valleys: Valleys
    test: Any
    n_tested: int
    own: tuple[int, float] | None
    # What one inversion has found so far.
    trail: list[Found] = field(default_factory=list)

    @cached_property
    def _response(self) -> FloatArray:
        return response(self.landscape.information, np.arange(self.n_tested))

    @cached_property
    def _criterion(self) -> Objective:
        return self.landscape.objective(lambda batch: self.test.criterion(batch)[:, None])

    def estimates(self, values: FloatArray) -> Found:
        """Return the criterion's minimum in the estimate's own valley, for strong nuisance parameters."""
        starts, groups = self._starts(values, is_local=True)
        found = self._minimize(self._criterion, starts, groups, None).best(groups)
        if (stopped := np.flatnonzero(found.excess > _AT_THE_RULE)).size:
            # The paper's own estimator has fixed weights, which a dominant row cannot exploit.
            first = starts.best(groups).take(stopped)
            fixed = self.landscape.objective(_fixed_weights)
            unruled = replace(fixed, read=lambda *at: _without_rule(fixed.read(*at)))
            other = self._minimize(unruled, first, np.arange(len(stopped)), None)
            found.put(stopped, other)
        return found

    def most_favourable(self, values: FloatArray, alpha: float | None) -> Found:
        """Return the points of the largest p-value, with the criterion or the evidence there.

        An inversion gives its `alpha`. Values far from that level are then rough, and one beside a
        value that it has found near the level starts from that one's point alone.
        """
        test, rank = self.test, len(self.landscape.tangent.root)
        if alpha is None:
            return self._from_the_map(values, None)
        target = -np.log(alpha) if test.uses_score else test.ar_limit(alpha, rank)
        starts, is_near = self._on_the_trail(values, target)
        parts = [self._from_the_map(values[~is_near], target)] if not is_near.all() else []
        if is_near.any():
            objective = self._evidence if test.uses_score else self._criterion
            parts.append(self._minimize(objective, starts, np.arange(is_near.sum()), target))
        found = Found.joined(parts).take(np.argsort(np.argsort(is_near, kind="stable")))
        self.trail.append(found)
        return found

    def _on_the_trail(self, values: FloatArray, target: float) -> tuple[Any, BoolArray]:
        """Return starts for the values that are close to an optimum near the level, and which those are."""
        known = (
            Found.joined(self.trail) if self.trail and not self.landscape.source.has_steps else None
        )
        if known is None or not (is_close := np.abs(known.cost - target) < _CLOSE * target).any():
            return None, np.zeros(len(values), bool)
        known = known.take(is_close)
        order = np.argsort(np.abs(values - known.points[:, 0]), axis=1)
        nearest = known.take(order[:, 0])
        points = self._moved(nearest.points, values, self._response)
        is_near = quadratic_form(self.landscape.metric, points - nearest.points) < _NEAR**2
        return replace(nearest, points=points).take(is_near), is_near

    def _from_the_map(self, values: FloatArray, target: float | None) -> Found:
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

    @cached_property
    def _evidence(self) -> Objective:
        least = self.test.ar_evidence(np.array(0.0), *self._sizes)
        vectors = partial(self.test.evidence_vectors, n_tested=self.n_tested, least=least)
        return self.landscape.objective(vectors, least, SCORE_STEP)

    def _with_score(
        self, values: FloatArray, minima: Found, groups: IntArray, target: float | None
    ) -> Found:
        """Go on from AR's `minima`, and from the map's low points, to the least evidence of AR and K1."""
        test, landscape, sizes, objective = self.test, self.landscape, self._sizes, self._evidence
        best = minima.best(groups)
        best.values[:] = test.ar_evidence(best.values, *sizes)[0]
        undecided = np.flatnonzero(best.cost < (1e99 if target is None else 1.2 * target + 0.5))
        if not len(undecided):
            return best
        best.put(undecided, landscape.at(objective, best.points[undecided], best.scales[undecided]))
        undecided = undecided[best.values[undecided] > (0 if target is None else 0.7 * target)]
        if not len(undecided):
            return best

        low = self.valleys.low_points()
        # While the rows are much as at the estimate, K1 has no other valley to find.
        bent = quadratic_form(landscape.turning, low.points - landscape.tangent.centre) > _BENT**2
        low = low.take(bent | bent.any())
        owners = np.repeat(undecided, len(low.values))
        others = minima.take(is_other := np.isin(groups, undecided))
        if len(owners):
            low = low.take(np.tile(np.arange(len(low.values)), len(undecided)))
            points = self._moved(low.points, values[owners], self._response)
            others = Found.joined([others, landscape.at(self._criterion, points, low.scales)])
        owners = np.append(groups[is_other], owners)
        is_open = (test.ar_evidence(others.cost, *sizes)[0] < best.values[owners]) & (
            others.excess <= 0
        )
        is_open &= (others.points != best.points[owners]).any(axis=1)
        starts, owners = best.take(undecided), np.append(undecided, owners[is_open])
        if is_open.any():
            others = landscape.at(objective, others.points[is_open], others.scales[is_open])
            starts = Found.joined([starts, others])
        starts, members = _cheapest(starts, np.searchsorted(undecided, owners), len(undecided))
        middle = best.points[undecided]
        found = self._minimize(objective, starts, members, target).best(members)
        best.put(undecided, self._or_opposite(found, middle, target))
        return best

    def _or_opposite(self, found: Found, middle: FloatArray, target: float | None) -> Found:
        """K1 is least on the rim of what AR accepts, and often again across AR's minimum `middle`."""
        far = np.inf if target is None else 2 * _CLOSE * target
        at = np.flatnonzero((found.values > 0) & (np.abs(found.values - (target or 0)) < far))
        if not len(at):
            return found
        objective, own = self._evidence, found.take(at)
        across = replace(own, points=np.clip(2 * middle[at] - own.points, *self.landscape.bounds))
        score = objective.values(objective.read(across.points, across.scales).residuals)[:, 1]
        if (is_rival := score < _RIVAL * own.values).any():
            at, count = at[is_rival], int(is_rival.sum())
            other = self._minimize(objective, across.take(is_rival), np.arange(count), target)
            found.put(at, Found.joined([found.take(at), other]).best(np.tile(np.arange(count), 2)))
        return found

    def _minimize(
        self, objective: Objective, starts: Found, groups: IntArray, target: float | None
    ) -> Found:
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

    def _starts(self, values: FloatArray, is_local: bool) -> tuple[Found, IntArray]:
        """Return the best few starts of each value, and whose they are. Its own valley's is first."""
        centre, outposts = self.valleys.paths[0].take(slice(1)), self.valleys.outposts()
        first, rest, groups = [], [], []
        for number, value in enumerate(values):
            path, own = -1, (self._moved(centre.points, value, self._response)[0], centre.scales[0])
            parts = [(own[0][None], centre.scales), (centre.points, centre.scales)]
            if self.own:
                path = 2 * self.own[0] + int((value[0] - centre.points[0, 0]) * self.own[1] > 0)
                own = self.valleys.along(path, value[0])
                parts.append(
                    (self.valleys.paths[path].points[-1:], self.valleys.paths[path].scales[-1:])
                )
            if not is_local:
                parts += [
                    (outposts.points, outposts.scales),
                    self.valleys.crossings(value[0], path),
                ]
            first.append(own)
            rest.append([np.vstack(part) for part in zip(*parts, strict=True)])
            groups.append(np.full(len(rest[-1][0]), number))
        owners = np.concatenate([np.arange(len(values)), *groups])
        points, scales = (np.vstack([x[j] for x in (*first, *rest)]) for j in (0, 1))
        points, own = self._moved(points, values[owners]), np.arange(len(values))
        stepped = self.landscape.toward_zero(points[own], scales[own], self._axes(len(own)))
        points, scales, owners = (
            np.vstack([points, stepped]),
            np.vstack([scales, scales[own]]),
            np.append(owners, own),
        )
        starts = self.landscape.at(self._criterion, points, scales)
        few = is_local or self.landscape.source.has_steps
        return _cheapest(starts, owners, len(values), 2 if few else _N_FOLLOWED)


def _cheapest(
    starts: Found, groups: IntArray, count: int, most: int = _N_FOLLOWED
) -> tuple[Found, IntArray]:
    """Keep the first `count` starts, one of each group, and the cheapest others up to `most` in all."""
    order = np.lexsort([starts.cost, np.arange(len(groups)) >= count, groups])
    place = np.arange(len(order)) - np.searchsorted(groups[order], groups[order])
    kept = order[(place == 0) | (place < most) & np.isfinite(starts.values[order])]
    return starts.take(kept), groups[kept]


def _fixed_weights(batch: Batch) -> FloatArray:
    return (batch.rows.sum(axis=-1) * batch.size[:, None])[:, None]


def _without_rule(reading: Reading) -> Reading:
    return reading._replace(excess=np.full(len(reading.excess), -1.0))
