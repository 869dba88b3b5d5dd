"""The search for a moment model's nuisance parameters at each null value.

Two objectives appear. The *criterion* is the test's own AR or GEL ratio statistic. Tests with `uses_score`
also depend on K1, the efficient score statistic of the tested parameters. They minimize the *evidence*
against the null: the larger of one measure from AR and one from K1, each about -log p.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cache, cached_property, partial
from typing import TYPE_CHECKING, Any, cast

import numpy as np

from weakid.core.linalg import quadratic_form, unit_length
from weakid.core.solvers.sqp import INFEASIBLE, Candidates, Objective
from weakid.core.types import BoolArray, FloatArray, IntArray
from weakid.inference.nonlinear.moment_criteria import SCORE_STEP, Batch, SearchProblem
from weakid.inference.nonlinear.profile_paths import ProfilePaths, linear_response

if TYPE_CHECKING:
    from weakid.inference.robust_tests.gel_ratios import GELTest
    from weakid.inference.robust_tests.whitened import WhitenedTest
    from weakid.inference.testers.score_tester import EfficientScoreTest

# For one null value, the most starts of the criterion's search, and the most distant starts of the
# evidence's search.
_MOST_STARTS = 4
# AR's minimum is only rough, so it rejects alone only from this multiple of the target plus this margin.
_REJECT_FACTOR = 1.2
_REJECT_MARGIN = 0.5
# Evidence below this share of the target accepts, and is too far from a set's end to need refining.
_ACCEPT_SHARE = 0.7
# The exponential of minus more evidence than this would underflow.
_LARGEST_EVIDENCE = 600
# An AR region of a smaller radius, in standard errors, needs no starts beside its centre.
_LEAST_RADIUS = 0.3
# An earlier optimum is the only start for a new null value if its value was within this share of the
# target, and it is within this distance in `SearchProblem.metric`.
_WARM_SHARE = 0.1
_WARM_DISTANCE = 0.2
# The model counts as nonlinear where its rows have changed by this share of their size.
_NONLINEAR_CHANGE = 0.6
# Starts on the AR region's boundary are tried where the evidence is within this share of the target.
_BOUNDARY_SHARE = 0.3
# An estimate whose leverage constraint is above this was stopped by that constraint.
_ACTIVE_CONSTRAINT = -1e-3


@dataclass(frozen=True, eq=False)
class NuisanceSearch:
    """Finds the nuisance parameters for one test of one hypothesis.

    The entry points are `estimates`, for strong nuisance parameters, and `most_favourable`, for weak
    ones. Both take null `values` (N, n_tested) and return one whole parameter vector for each. In
    between, `groups` gives the number of the null value to which each start belongs.

    Attributes
    ----------
    search : SearchProblem
        The model, with the tested combinations as its first `n_tested` parameters.
    profiles : ProfilePaths
        In the same coordinates.
    test : WhitenedTest or GELTest
    n_tested : int
    tested_parameter : (int, float) or None
        If the hypothesis is on a single parameter, its number in the original model and its coefficient.
    history : list of Candidates
        The optima that the present inversion has found, which are its warm starts.
    """

    search: SearchProblem
    profiles: ProfilePaths
    test: WhitenedTest | GELTest
    n_tested: int
    tested_parameter: tuple[int, float] | None
    history: list[Candidates] = field(default_factory=list)

    def estimates(self, values: FloatArray) -> Candidates:
        """Return the criterion's local minima that continue the estimate, ignoring distant ones.

        A positive `constraint` in the result rules the null value out.
        """
        starts, groups = self._starts(values, is_local=True)
        found = self._minimize(self._criterion, starts, groups, None).best(groups)
        stopped = np.flatnonzero(self.search.leverage_constraint(found) > _ACTIVE_CONSTRAINT)
        if len(stopped):
            # These minima ran towards a dominant row. Two-step GMM, the estimator in equation 9.6 of
            # Andrews and Guggenberger (2019), has fixed weights, which such a row cannot exploit. Take
            # its estimate, or rule the value out if the criterion there is above the cutoff.
            first = starts.best(groups).take(stopped)
            fixed = self.search.objective(_fixed_weights, limits_leverage=False)
            two_step = self._minimize(fixed, first, np.arange(len(stopped)), None)
            criterion = self.search.evaluate(self._criterion, two_step.points, two_step.scales)
            fits = criterion.values < self.profiles.cutoff
            found.constraint[stopped] = 1.0
            found.put(stopped[fits], two_step.take(fits))
        return found

    def most_favourable(self, values: FloatArray, alpha: float | None) -> Candidates:
        """Return the points of the largest p-value, with the criterion or the evidence as their values.

        A single test gives no `alpha`, and gets a full search. An inversion needs only the side of
        `alpha` on which each p-value lies, which allows two shortcuts. Minima far from the target (the
        objective's value where the p-value is `alpha`) are found roughly, and the null values that
        close in on an end of the set are warm-started.
        """
        if alpha is None:
            return self._multistart(values, None)
        test = self.test
        rank = len(self.search.tangent.root)
        target = -np.log(alpha) if test.uses_score else test.ar_limit(alpha, rank)
        starts, is_warm = self._warm_starts(values, target)
        parts = [] if is_warm.all() else [self._multistart(values[~is_warm], target)]
        if is_warm.any():
            objective = self._evidence if test.uses_score else self._criterion
            parts.append(self._minimize(objective, starts, np.arange(is_warm.sum()), target))
        # Restore the order of `values`.
        found = Candidates.joined(parts).take(np.argsort(np.argsort(is_warm, kind="stable")))
        self.history.append(found)
        return found

    def _multistart(self, values: FloatArray, target: float | None) -> Candidates:
        """Minimize the criterion from all of `_starts`, and then the evidence if the test has a score."""
        starts, groups = self._starts(values, is_local=False)
        if not self.test.uses_score:
            return self._minimize(self._criterion, starts, groups, target).best(groups)
        # With a target of zero, AR's minima are found to a few percent. They are only starts.
        ar_minima = self._minimize(self._criterion, starts, groups, 0.0)
        return self._least_evidence(ar_minima, groups, target)

    def _minimize(
        self, objective: Objective, starts: Candidates, groups: IntArray, target: float | None
    ) -> Candidates:
        axes = self._nuisance_axes(len(groups))
        return self.search.minimize(objective, starts.points, starts.scales, axes, groups, target)

    @property
    def _score_test(self) -> EfficientScoreTest:
        """The test, where it `uses_score`."""
        return cast("EfficientScoreTest", self.test)

    @cached_property
    def _criterion(self) -> Objective:
        return self.search.objective(lambda batch: self.test.criterion(batch)[:, None])

    @cached_property
    def _evidence(self) -> Objective:
        least = self._score_test.ar_evidence(np.array(0.0), *self._sizes)
        vectors = partial(self._score_test.evidence_vectors, n_tested=self.n_tested, least=least)
        return self.search.objective(vectors, least, SCORE_STEP)

    @cached_property
    def _sizes(self) -> tuple[int, int, int]:
        """The numbers of independent moments, of tested parameters and of nuisance parameters."""
        tangent = self.search.tangent
        return len(tangent.root), self.n_tested, len(tangent.centre) - self.n_tested

    def _nuisance_axes(self, count: int) -> FloatArray:
        """Return the nuisance parameters' rows of the identity, repeated: (count, d, p)."""
        identity = np.eye(len(self.search.tangent.centre))
        return np.repeat(identity[None, self.n_tested :], count, axis=0)

    # Starts for the criterion.

    def _starts(self, values: FloatArray, is_local: bool) -> tuple[Candidates, IntArray]:
        """Return a few starts for each null value, and their groups.

        The first is always `_path_start`. Outside `_unimodal_range`, the criterion is also evaluated
        after a GMM step from there and at `_other_starts`, and the lowest of these are added.
        """
        count = len(values)
        search = self.search
        points, scales = map(np.array, zip(*map(self._path_start, values), strict=True))
        points = self._with_null(points, values)
        groups = np.arange(count)
        low, high = self._unimodal_range
        outside = np.flatnonzero((values[:, 0] < low) | (values[:, 0] > high))
        if not len(outside):
            # With one start each there is nothing to compare, so they are not evaluated.
            unknown = np.zeros((2, count))
            return Candidates(points, scales, unknown[0], unknown[1], np.ones(count, bool)), groups
        stepped = search.gmm_step(
            points[outside], scales[outside], self._nuisance_axes(len(outside))
        )
        parts = [(points, scales, groups), (stepped, scales[outside], outside)]
        for at in outside:
            for others, units in self._other_starts(values[at], is_local):
                parts.append((self._with_null(others, values[at]), units, np.full(len(others), at)))
        points, scales, groups = map(np.concatenate, zip(*parts, strict=True))
        most = 2 if is_local or search.source.is_discontinuous else _MOST_STARTS
        return _lowest(search.evaluate(self._criterion, points, scales), groups, count, most)

    def _path_start(self, value: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Return the point and scales at `value` on the tested parameter's own profile path.

        A combination of parameters has no path, and takes the linearized model's optimum.
        """
        if self.tested_parameter:
            return self.profiles.interpolate(self._path_number(value), value[0])
        centre = self.profiles.centre
        return self._shifted(centre.points, value)[0], centre.scales[0]

    def _other_starts(
        self, value: FloatArray, is_local: bool
    ) -> Iterator[tuple[FloatArray, FloatArray]]:
        """Yield points and their scales. The caller sets their tested parameters to `value`.

        They are the estimate and, if one parameter is tested, the linearized model's optimum and the
        end of that parameter's path.
        A global search adds the `extra_starts`, and the points where other paths cross `value`.
        """
        profiles = self.profiles
        number = self._path_number(value)
        centre = profiles.centre
        yield centre.points, centre.scales
        if self.tested_parameter:
            yield self._shifted(centre.points, value), centre.scales
            yield profiles.paths[number].points[-1:], profiles.paths[number].scales[-1:]
        if not is_local:
            yield profiles.extra_starts.points, profiles.extra_starts.scales
            yield profiles.crossings(value[0], number)

    def _warm_starts(self, values: FloatArray, target: float) -> tuple[Any, BoolArray]:
        """Return starts for the values beside an earlier optimum near the target, and mark those values.

        The starts are None if there is no such optimum.
        """
        if not self.history or self.search.source.is_discontinuous:
            return None, np.zeros(len(values), bool)
        known = Candidates.joined(self.history)
        known = known.take(np.abs(known.cost - target) < _WARM_SHARE * target)
        if not len(known.values):
            return None, np.zeros(len(values), bool)
        nearest = known.take(np.argsort(np.abs(values - known.points[:, 0]), axis=1)[:, 0])
        points = self._shifted(nearest.points, values)
        is_warm = quadratic_form(self.search.metric, points - nearest.points) < _WARM_DISTANCE**2
        return replace(nearest, points=points).take(is_warm), is_warm

    def _path_number(self, value: FloatArray) -> int:
        """Return the number of the path that leads to `value`, or -1 if a combination is tested."""
        if self.tested_parameter is None:
            return -1
        parameter, coefficient = self.tested_parameter
        return 2 * parameter + int((value[0] - self.search.tangent.centre[0]) * coefficient > 0)

    def _with_null(self, points: FloatArray, values: FloatArray) -> FloatArray:
        """Return `points` with the tested parameters set to `values`."""
        points = points.copy()
        points[:, : self.n_tested] = values
        return points

    def _shifted(self, points: FloatArray, values: FloatArray) -> FloatArray:
        """As `_with_null`, but the nuisance parameters follow as they would in the linearized model."""
        change = values - points[:, : self.n_tested]
        return self._with_null(points + change @ self._response, values)

    @cached_property
    def _response(self) -> FloatArray:
        return linear_response(self.search.information, np.arange(self.n_tested))

    @cached_property
    def _low_points(self) -> Candidates:
        return self.profiles.low_points()

    @cached_property
    def _is_nonlinear(self) -> bool:
        """Whether the rows change much among the points where AR is below the cutoff."""
        apart = self._low_points.points - self.search.tangent.centre
        return bool((quadratic_form(self.search.row_metric, apart) > _NONLINEAR_CHANGE**2).any())

    @cached_property
    def _unimodal_range(self) -> tuple[float, float]:
        """The null values for which one start is enough.

        If one combination is tested, AR is below the cutoff in one bounded region only, and the model is
        nearly linear there, this is that region's range, doubled in width. Otherwise it is empty.
        """
        low, high = self.profiles.range_below(self.profiles.cutoff)
        if self.n_tested > 1 or np.isinf(low) or self._is_nonlinear:
            return np.inf, -np.inf
        middle = (low + high) / 2
        return 2 * low - middle, 2 * high - middle

    # The second stage, for tests that use the score.

    def _least_evidence(
        self, ar_minima: Candidates, groups: IntArray, target: float | None
    ) -> Candidates:
        """Return each null value's point of least evidence, given AR's local minima and their groups."""
        # 1. AR's global minimum bounds the evidence from below. Well above the target, that rejects.
        best = ar_minima.best(groups)
        least_ar = best.values
        best.values = self._score_test.ar_evidence(least_ar, *self._sizes)[0]
        rejects_from = (
            INFEASIBLE / 10 if target is None else _REJECT_FACTOR * target + _REJECT_MARGIN
        )
        undecided = np.flatnonzero(best.cost < rejects_from)
        if not len(undecided):
            return best

        # 2. The whole evidence at that point bounds it from above. Well below the target, that accepts.
        whole = self.search.evaluate(self._evidence, best.points[undecided], best.scales[undecided])
        best.put(undecided, whole)
        undecided = undecided[whole.values > (0 if target is None else _ACCEPT_SHARE * target)]
        if not len(undecided):
            return best

        # 3. Minimize the evidence for the other null values, whose groups are now numbered from 0.
        centres = best.take(undecided)
        numbers = np.arange(len(undecided))
        boundary, boundary_groups = self._boundary_starts(centres, least_ar[undecided], target)
        is_undecided = np.isin(groups, undecided)
        distant, distant_groups = self._distant_starts(
            centres, ar_minima.take(is_undecided), np.searchsorted(undecided, groups[is_undecided])
        )
        # AR's minimum is a start only where the AR region's boundary has no better one.
        is_start = ~np.isin(numbers, boundary_groups)
        starts = Candidates.joined([centres.take(is_start), boundary, distant])
        groups = np.concatenate([numbers[is_start], boundary_groups, distant_groups])
        found = self._minimize(self._evidence, starts, groups, target)
        best.put(undecided, Candidates.joined([centres, found]).best(np.append(numbers, groups)))
        return best

    def _boundary_starts(
        self, centres: Candidates, least_ar: FloatArray, target: float | None
    ) -> tuple[Candidates, IntArray]:
        """Return up to two starts on the AR region's boundary for each null value, and their groups.

        `centres` are AR's minima, with the evidence as their values. Moving away raises AR and may lower
        K1, which can help only within the region where AR's evidence is below the centre's. With strong
        nuisance parameters that region is an ellipsoid, and the least evidence is near its boundary.
        """
        rank, _, d = self._sizes
        search = self.search
        levels = self._score_test.ar_limit(
            np.exp(-np.minimum(centres.values, _LARGEST_EVIDENCE)), rank
        )
        radius = np.sqrt(np.maximum(levels - least_ar, 0))
        is_wanted = np.isfinite(centres.values) & (radius > _LEAST_RADIUS)
        if target is not None:
            is_wanted &= np.abs(centres.values - target) < _BOUNDARY_SHARE * target
        at = np.flatnonzero(is_wanted)
        if not len(at):
            return centres.take(at), at

        directions = _directions(d)
        offsets = directions @ search.frames(search.metric, self._nuisance_axes(1))[0]
        groups = np.repeat(at, len(offsets))
        points = centres.points[at, None] + radius[at, None, None] * offsets
        points = np.clip(points.reshape(len(groups), -1), *search.bounds)
        starts = replace(centres.take(groups), points=points)
        residuals = self._evidence.evaluate(points, starts.scales).residuals
        k1_evidence = self._evidence.values(residuals)[:, 1]

        # Take the direction of the least K1, and the next best that is over 60 degrees away from it.
        order = np.argsort(k1_evidence.reshape(len(at), -1), axis=1)
        is_apart = np.take_along_axis((directions @ directions.T)[order[:, 0]], order, 1) < 0.5
        chosen = np.column_stack([order[:, 0], order[np.arange(len(at)), is_apart.argmax(axis=1)]])
        chosen = (chosen + len(offsets) * np.arange(len(at))[:, None]).ravel()
        chosen = chosen[k1_evidence[chosen] < centres.values[groups[chosen]]]
        return starts.take(chosen), groups[chosen]

    def _distant_starts(
        self, centres: Candidates, others: Candidates, groups: IntArray
    ) -> tuple[Candidates, IntArray]:
        """Return the best starts away from the `centres`, and their groups.

        With weak nuisance parameters K1 can be small far from AR's minimum. The candidates are AR's
        local minima `others` and, in a nonlinear model, all the low points of the profile paths. One
        is dropped if it is beside its centre, or if AR alone gives more evidence than the centre has.
        """
        search = self.search
        if self._is_nonlinear:
            count = len(centres.values)
            low = self._low_points
            low_groups = np.repeat(np.arange(count), len(low.values))
            low = low.take(np.tile(np.arange(len(low.values)), count))
            points = self._shifted(low.points, centres.points[low_groups, : self.n_tested])
            others = Candidates.joined(
                [others, search.evaluate(self._criterion, points, low.scales)]
            )
            groups = np.append(groups, low_groups)
        may_win = (
            self._score_test.ar_evidence(others.cost, *self._sizes)[0] < centres.values[groups]
        )
        may_win &= quadratic_form(search.metric, others.points - centres.points[groups]) > 1
        others = others.take(may_win)
        groups = groups[may_win]
        if not len(groups):
            return others, groups
        return _lowest(search.evaluate(self._evidence, others.points, others.scales), groups, 0)


def _lowest(
    starts: Candidates, groups: IntArray, n_kept: int, most: int = _MOST_STARTS
) -> tuple[Candidates, IntArray]:
    """Return the `most` starts of least cost in each group, and their groups.

    The first `n_kept` starts, which are all of different groups, are kept whatever their cost.
    """
    order = np.lexsort([starts.cost, np.arange(len(groups)) >= n_kept, groups])
    place = np.arange(len(order)) - np.searchsorted(groups[order], groups[order])
    kept = order[(place == 0) | (place < most) & np.isfinite(starts.values[order])]
    return starts.take(kept), groups[kept]


@cache
def _directions(d: int) -> FloatArray:
    """Return unit vectors both ways along each axis and, if d <= 3, along the diagonals of each pair."""
    axes = np.eye(d)
    first, second = np.triu_indices(d if d <= 3 else 0, 1)
    half = unit_length(np.vstack([axes, axes[first] + axes[second], axes[first] - axes[second]]))
    return np.vstack([half, -half])


def _fixed_weights(batch: Batch) -> FloatArray:
    """Return the residuals of GMM whose weights are those at the unrestricted estimate."""
    return (batch.rows.sum(axis=-1) * batch.size[:, None])[:, None]
