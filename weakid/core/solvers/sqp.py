"""Minimize the larger of two sums of squares under one constraint, for many problems in step.

This is sequential quadratic programming with a trust region. Each round reads all the problems at once,
so its cost is that of the moment function and not that of Python.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple, TypeVar

import numpy as np

from weakid.core.linalg import TINY, apply, eigh, gram, quadratic_form, squared_norm, transpose
from weakid.core.types import BoolArray, FloatArray, IntArray

_Self = TypeVar("_Self", bound="_Stacked")


class Reading(NamedTuple):
    """What a search needs at M points, NaN where the model is undefined.

    Attributes
    ----------
    residuals : ndarray, (M, m, k)
        One or two vectors, whose squared lengths are the functions.
    excess : ndarray, (M,)
        Must not be positive.
    sketch : ndarray, (M, s)
        A vector that changes by about one where a linear model of the residuals stops holding.
    """

    residuals: FloatArray
    excess: FloatArray
    sketch: FloatArray


@dataclass(frozen=True, eq=False)
class Objective:
    """`read(points, scales)`, the constants added to the functions, and the step of the differences.

    A fall below the share `tolerance` is within the error of those.
    """

    read: Callable[[FloatArray, FloatArray], Reading]
    offsets: FloatArray
    step: float
    tolerance: float

    def values(self, residuals: FloatArray) -> FloatArray:
        return squared_norm(residuals) + self.offsets

    def merit(self, reading: Reading) -> FloatArray:
        """Return the logarithm of the larger function, with a penalty for any excess."""
        value = self.values(reading.residuals).max(axis=-1) - self.offsets.min()
        merit = np.log1p(value) + _PENALTY * np.maximum(reading.excess + _MARGIN, 0)
        return np.where(np.isnan(merit), np.inf, merit)

    def merit_as_value(self, reading: Reading) -> FloatArray:
        return np.expm1(np.minimum(self.merit(reading), 700))


class _Stacked:
    """A dataclass of arrays that each have one entry for each problem."""

    def take(self: _Self, at: IntArray | BoolArray | slice) -> _Self:
        return type(self)(*(part[at] for part in vars(self).values()))

    def put(self: _Self, at: IntArray, new: _Self) -> None:
        for mine, theirs in zip(vars(self).values(), vars(new).values(), strict=True):
            mine[at] = theirs


@dataclass(eq=False)
class Candidates(_Stacked):
    """Points (N, p) with their values and excess, infinite where undefined.

    `scales` are the parameters' units there: each alone changes the residuals or the sketch by one.
    """

    points: FloatArray
    scales: FloatArray
    values: FloatArray
    excess: FloatArray
    settled: BoolArray

    @property
    def cost(self) -> FloatArray:
        """Orders the points: first by value those without excess, then the others by their excess."""
        return np.where(self.excess > 0, _INFEASIBLE * (1 + self.excess), self.values)

    @classmethod
    def joined(cls, parts: Sequence[Candidates]) -> Candidates:
        return cls(*map(np.concatenate, zip(*(vars(part).values() for part in parts), strict=True)))

    def best(self, groups: IntArray) -> Candidates:
        """Return the first of the cheapest in each group. Groups are numbered from 0 without gaps."""
        order = np.lexsort([self.cost, groups])
        return self.take(order[np.searchsorted(groups[order], np.arange(groups.max() + 1))])


_PENALTY = 30.0
_MARGIN = 1e-4
_INFEASIBLE = 1e100
# A fall is not worth a step below this share of the distance to a target.
ROUGH = 0.05
# A start is given up if this many times its promised fall would not reach its group's best, or if it
# heads for a point this near that one.
_HOPE = 10
_SAME = 0.3
# Lengths in the metric: the shortest move, and the least curvature that a step assumes.
_SHORTEST = 1e-7
_FLAT = 1e-9


@dataclass(eq=False)
class _Models(_Stacked):
    """For each problem: the reading at its point, and its slopes (d, ...) along the free axes."""

    merit: FloatArray
    residuals: FloatArray
    excess: FloatArray
    slopes: FloatArray
    rise: FloatArray
    metric: FloatArray

    @property
    def is_complete(self) -> BoolArray:
        return np.isfinite(self.merit + self.metric.sum(axis=(1, 2)) + self.rise.sum(axis=1))


def _survey(
    objective: Objective,
    points: FloatArray,
    scales: FloatArray,
    axes: FloatArray,
    bounds: FloatArray,
) -> _Models:
    """Read each point and one step along each of its free `axes` (N, d, p)."""
    count, d, p = axes.shape
    steps = objective.step * np.where(points + objective.step * scales > bounds[1], -scales, scales)
    stencil = points[:, None] + np.hstack([np.zeros((count, 1, p)), axes * steps[:, None]])
    lengths = (stencil[:, 1:] - stencil[:, :1]).sum(axis=-1)
    reading = objective.read(stencil.reshape(-1, p), np.repeat(scales, 1 + d, axis=0))
    parts = [part.reshape(count, 1 + d, -1) for part in reading]
    with np.errstate(all="ignore"):
        slopes, rise, turning = ((x[:, 1:] - x[:, :1]) / lengths[..., None] for x in parts)
        metric = gram(slopes) + gram(turning)
    own = Reading(*(part[:: 1 + d].copy() for part in reading))
    slopes = slopes.reshape(count, d, *own.residuals.shape[1:])
    return _Models(objective.merit(own), own.residuals, own.excess, slopes, rise[..., 0], metric)


def batched_sqp(
    objective: Objective,
    starts: FloatArray,
    scales: FloatArray,
    axes: FloatArray,
    groups: IntArray,
    bounds: FloatArray,
    target: float | None = None,
    most: int = 80,
    rough: float = ROUGH,
) -> Candidates:
    """Move each of `starts` (N, p) along its `axes` (N, d, p), which are rows of the identity.

    Only the best of each of the `groups` is followed to the end, and a group stops at a value that is
    not positive. With a `target`, values far from it are found only roughly.
    """
    (count, d, _) = axes.shape
    points = np.clip(starts, *bounds)
    scales = scales.copy()
    models = _survey(objective, points, scales, axes, bounds)
    radius = 3 + np.sqrt(squared_norm(np.nan_to_num(models.residuals)).max(axis=-1))
    bend = np.zeros((count, d, d))
    mix = np.full(count, 0.5)
    at = np.flatnonzero(models.is_complete)
    settled = np.ones(count, bool)
    for rounds_left in reversed(range(most + 1)):
        if not len(at):
            break
        own = models.take(at)
        here = points[at]
        seen = apply(transpose(axes[at]), np.sqrt(np.einsum("nii->ni", own.metric)))
        is_free = axes[at].any(axis=1)
        scales[at] = np.where(is_free, 1 / np.maximum(seen, 0.1 / scales[at]), scales[at])
        side = apply(axes[at], (here >= bounds[1]) * 1.0 - (here <= bounds[0]))
        values = objective.values(own.residuals)
        value = values.max(axis=-1)
        size = 1 + value - objective.offsets.min()
        units = apply(axes[at], scales[at])
        move = _propose(own, values, size, units, side, bend[at], mix[at], radius[at])
        trial = np.clip(here + apply(transpose(axes[at]), move.step), *bounds)
        mix[at] = move.mix

        enough = objective.tolerance * size
        if target is not None:
            # Two functions make a concave problem, in which a promised fall understates the rest.
            caution = np.where((value > target) & (values.shape[1] == 2), 0.05, 1)
            enough += rough * caution * np.abs(value - target)
        is_live = ((move.fall > enough) & (value > 0) | (own.excess > 0)) & (
            move.length > _SHORTEST
        )
        is_live &= move.fall > objective.tolerance * size
        order = np.lexsort([models.merit, groups])
        leader = order[np.searchsorted(groups[order], groups[at])]
        gap = size * (own.merit - models.merit[leader])
        is_same = quadratic_form(own.metric, apply(axes[at], trial - points[leader])) < _SAME**2
        is_won = (objective.values(models.residuals[leader]).max(axis=-1) <= 0) & (
            models.excess[leader] <= 0
        )
        is_live &= (leader == at) | ~(is_same | is_won | (_HOPE * move.fall < gap))
        if not rounds_left:
            settled[at[is_live & (move.fall > 1e-4 * size)]] = False
            break
        at = at[is_live]
        trial = trial[is_live]
        own = own.take(is_live)
        move = _Move(*(part[is_live] for part in move))
        if not len(at):
            break

        new = _survey(objective, trial, scales[at], axes[at], bounds)
        before, after = (_progress(objective, one, move, size[is_live]) for one in (own, new))
        better = new.is_complete & (after < before)
        is_good = before - after > 0.25 * np.minimum(move.fall, move.fall * _least_weight(move.mix))
        radius[at] = np.where(
            better,
            np.maximum(move.length * np.where(is_good, 3, 0.6), is_good * radius[at]),
            move.length / 4,
        )
        won = at[better]
        new = new.take(better)
        step = apply(axes[at], trial - points[at])[better]
        bend[won] = _secant(
            bend[won], own.take(better), new, step, move.mix[better], move.push[better]
        )
        points[won] = trial[better]
        models.put(won, new)
    is_defined = np.isfinite(models.merit)
    values = np.where(is_defined, objective.values(models.residuals).max(axis=-1), np.inf)
    return Candidates(points, scales, values, np.where(is_defined, models.excess, np.inf), settled)


class _Move(NamedTuple):
    """A step, its length in the metric, its promised fall, and the multipliers behind it."""

    step: FloatArray
    length: FloatArray
    fall: FloatArray
    mix: FloatArray
    push: FloatArray


def _weights(mix: FloatArray, count: int) -> FloatArray:
    return np.column_stack([1 - mix, mix]) if count == 2 else np.ones((len(mix), 1))


def _least_weight(mix: FloatArray) -> FloatArray:
    return np.where((mix > 0) & (mix < 1), np.minimum(4 * np.minimum(mix, 1 - mix), 1), 1)


def _progress(objective: Objective, models: _Models, move: _Move, size: FloatArray) -> FloatArray:
    """Return what a step must lower: the Lagrangian, with penalties not far above the multipliers.

    The merit's are so steep that it would refuse good steps along a curved border (the Maratos effect).
    """
    values = objective.values(models.residuals)
    mixed = (values * _weights(move.mix, values.shape[1])).sum(axis=-1)
    penalty = np.where(
        move.push > 0, np.minimum(3 * move.push + 0.1 * size, _PENALTY * size), _PENALTY * size
    )
    violation = np.maximum(models.excess + _MARGIN, 0)
    return mixed + _least_weight(move.mix) * (values.max(axis=-1) - mixed) + penalty * violation


def _propose(
    models: _Models,
    values: FloatArray,
    size: FloatArray,
    units: FloatArray,
    side: FloatArray,
    bend: FloatArray,
    mix: FloatArray,
    radius: FloatArray,
) -> _Move:
    """Solve the quadratic model. An axis stays put if it is at a bound on the `side` where it heads."""
    gradients = 2 * np.einsum("ndmk,nmk->nmd", models.slopes, models.residuals)
    excess = models.excess + _MARGIN
    identity = np.eye(units.shape[1])
    metric = models.metric * units[:, None] * units[..., None] + 1e-10 * identity
    metric += identity * (np.einsum("nii->ni", metric) < 1e-3)[:, None] * 1e-3
    is_free = np.ones(side.shape, bool)
    curved = values
    for _ in range(1 + (values.shape[1] == 2) + 2 * side.any()):
        both = is_free[:, None] & is_free[..., None]
        spectrum, vectors = eigh(np.where(both, metric, identity))
        frame = transpose(vectors / np.sqrt(spectrum)[:, None]) * (units * is_free)[:, None]
        weights = _weights(mix, values.shape[1])
        hessian = 2 * np.einsum("nm,namk,nbmk->nab", weights, models.slopes, models.slopes) + bend
        spectrum, vectors = eigh(frame @ hessian @ transpose(frame))
        frame = transpose(vectors) @ frame
        slopes = gradients @ transpose(frame)
        rise = apply(frame, models.rise)
        # Curvature is added where the step would leave the radius.
        pull = np.abs(apply(transpose(slopes), weights))
        inverse = 1 / np.maximum(np.abs(spectrum), np.maximum(pull / radius[:, None], _FLAT))
        mix, push = _multipliers(curved, slopes, excess, rise, inverse, _PENALTY * size)
        step = -inverse * (
            apply(transpose(slopes), _weights(mix, values.shape[1])) + push[:, None] * rise
        )
        length = np.sqrt(squared_norm(step))
        step *= np.minimum(radius / (length + TINY**0.5), 1)[:, None]
        moved = apply(transpose(frame), step)
        is_free &= moved * side <= 0
        # The next round allows for how the functions curve apart along the step.
        curved = values + squared_norm(np.einsum("nd,ndmk->nmk", moved, models.slopes))
    mixed = (values + apply(slopes, step)) * _weights(mix, values.shape[1])
    after = mixed.sum(axis=-1) + (step**2 * np.abs(spectrum)).sum(axis=-1) / 2
    relief = np.maximum(excess, 0) - np.maximum(excess + (rise * step).sum(axis=-1), 0)
    fall = values.max(axis=-1) - after + _PENALTY * size * relief
    return _Move(moved, np.minimum(length, radius), fall, mix, push)


def _multipliers(
    values: FloatArray,
    slopes: FloatArray,
    excess: FloatArray,
    rise: FloatArray,
    inverse: FloatArray,
    most: FloatArray,
) -> tuple[FloatArray, FloatArray]:
    """Maximize the dual over the second function's weight, from 0 to 1, and the constraint's, to `most`."""
    vectors = np.stack([slopes[:, -1] - slopes[:, 0], rise, slopes[:, 0]], axis=1)
    products = vectors * inverse[:, None] @ transpose(vectors)
    a = products[:, 0, 0] + TINY**0.3
    b = products[:, 0, 1]
    c = products[:, 1, 1] + TINY**0.3
    first = values[:, -1] - values[:, 0] - products[:, 0, 2]
    second = excess - products[:, 1, 2]
    # The optimum is inside the box or on one of its sides, and then one round along each axis finds it.
    inner = (first * c - second * b) / np.maximum(a * c - b * b, 1e-12 * a * c)
    mix = np.clip([first / a, 0 * a, 0 * a + 1, (first - b * most) / a, inner], 0, 1)
    push = np.clip((second - b * mix) / c, 0, most)
    dual = mix * (first - a * mix / 2 - b * push) + push * (second - c * push / 2)
    chosen = dual.argmax(axis=0), np.arange(len(a))
    return mix[chosen], push[chosen]


def _secant(
    bend: FloatArray,
    old: _Models,
    new: _Models,
    step: FloatArray,
    mix: FloatArray,
    push: FloatArray,
) -> FloatArray:
    """Update the curvature that Gauss and Newton neglect, which weak identification makes large.

    This is the structured update of Dennis, Gay and Welsch (1981), in the problem's own metric.
    """
    weights = _weights(mix, new.residuals.shape[1])
    seen = 2 * np.einsum("nm,ndmk,nmk->nd", weights, new.slopes - old.slopes, new.residuals)
    seen += push[:, None] * (new.rise - old.rise)
    expected = np.abs(quadratic_form(bend, step)) + TINY**0.5
    bend = bend * np.minimum(np.abs((seen * step).sum(axis=-1)) / expected, 1)[:, None, None]
    error = seen - apply(bend, step)
    along = apply(new.metric, step)
    along /= (along * step).sum(axis=-1, keepdims=True) + TINY**0.5
    half = (error - (error * step).sum(axis=-1, keepdims=True) * along / 2)[..., None] * along[
        :, None
    ]
    return bend + half + transpose(half)
