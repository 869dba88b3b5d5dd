"""Sequential quadratic programming (SQP) with a trust region, for many small problems at once.

Each problem is

    minimize  max_j (‖r_j(x)‖² + offset_j)   subject to  c(x) <= 0  and  lower <= x <= upper,

with one or two residual vectors r_j. SciPy's minimizers take one problem at a time. Here an iteration
evaluates all the problems in one call, so its cost is the moment function's and not Python's.

Shapes: N problems, p coordinates of which d are free, and m residual vectors of length k.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple, TypeVar

import numpy as np

from weakid.core.linalg import TINY, apply, eigh, gram, quadratic_form, squared_norm, transpose
from weakid.core.solvers.derivative import forward_stencil
from weakid.core.types import BoolArray, FloatArray, IntArray

_Self = TypeVar("_Self", bound="_Stacked")

# The merit's penalty on each unit of a violated constraint.
_PENALTY = 30.0
# Steps aim at c(x) <= -_MARGIN, so that they end on the feasible side of a curved boundary.
_MARGIN = 1e-4
# An infeasible point costs at least this.
INFEASIBLE = 1e100
# The default `roughness` of `batched_sqp`.
ROUGHNESS = 0.05
# A start is dropped if this many times its predicted decrease cannot beat its group's best start,
_OPTIMISM = 10
# or if it steps to within this distance of that start, in the metric.
_SAME_POINT = 0.3
# In the metric: the shortest step, and the least curvature that a step assumes.
_SHORTEST_STEP = 1e-7
_LEAST_CURVATURE = 1e-9


class Evaluation(NamedTuple):
    """An objective at M points.

    Attributes
    ----------
    residuals : ndarray, (M, m, k)
        The vectors r_j, or NaN where the model is undefined.
    constraint : ndarray, (M,)
        c(x), which is positive at an infeasible point.
    sketch : ndarray, (M, s)
        Any vector that changes by about one over the distance within which the residuals are nearly
        linear. It only shapes the trust region, and keeps steps short where the residuals are flat.
    """

    residuals: FloatArray
    constraint: FloatArray
    sketch: FloatArray


@dataclass(frozen=True, eq=False)
class Objective:
    """What `batched_sqp` minimizes.

    Attributes
    ----------
    evaluate : callable
        Takes points (M, p) and their scales (M, p). It needs the scales only for derivatives of its own.
    offsets : ndarray, (m,)
        The constants added to the sums of squares.
    step : float
        The step of forward differences, as a share of each parameter's scale.
    tolerance : float
        A relative decrease below this is within the error of those differences.
    """

    evaluate: Callable[[FloatArray, FloatArray], Evaluation]
    offsets: FloatArray
    step: float
    tolerance: float

    def values(self, residuals: FloatArray) -> FloatArray:
        """Return each of the m functions, (..., m)."""
        return squared_norm(residuals) + self.offsets

    def merit(self, evaluation: Evaluation) -> FloatArray:
        """Return the logarithm of the larger function, plus a penalty on a violated constraint."""
        value = self.values(evaluation.residuals).max(axis=-1) - self.offsets.min()
        merit = np.log1p(value) + _PENALTY * np.maximum(evaluation.constraint + _MARGIN, 0)
        return np.where(np.isnan(merit), np.inf, merit)

    def merit_as_value(self, evaluation: Evaluation) -> FloatArray:
        """Return the merit on the scale of the functions, capped so that it cannot overflow."""
        return np.expm1(np.minimum(self.merit(evaluation), 700))


class _Stacked:
    """A dataclass of arrays whose first axis runs over the problems."""

    def take(self: _Self, at: IntArray | BoolArray | slice) -> _Self:
        return type(self)(*(part[at] for part in vars(self).values()))

    def put(self: _Self, at: IntArray, new: _Self) -> None:
        for mine, theirs in zip(vars(self).values(), vars(new).values(), strict=True):
            mine[at] = theirs


@dataclass(eq=False)
class Candidates(_Stacked):
    """Points of a search, with the objective there.

    Attributes
    ----------
    points : ndarray, (N, p)
    scales : ndarray, (N, p)
        The change in each parameter that alone changes the residuals or the sketch by one.
    values, constraint : ndarray, (N,)
        The larger function and c(x). Both are infinite where the model is undefined.
    settled : ndarray of bool, (N,)
        False where the search ran out of iterations while it still predicted a notable decrease.
    """

    points: FloatArray
    scales: FloatArray
    values: FloatArray
    constraint: FloatArray
    settled: BoolArray

    @property
    def cost(self) -> FloatArray:
        """A sort key: feasible points by their value, and then the others by their violation."""
        return np.where(self.constraint > 0, INFEASIBLE * (1 + self.constraint), self.values)

    @classmethod
    def joined(cls, parts: Sequence[Candidates]) -> Candidates:
        return cls(*map(np.concatenate, zip(*(vars(part).values() for part in parts), strict=True)))

    def best(self, groups: IntArray) -> Candidates:
        """Return the point of least cost in each group."""
        return self.take(argmin_by_group(self.cost, groups))


def argmin_by_group(values: FloatArray, groups: IntArray) -> IntArray:
    """Return the index of each group's first least value. Groups are numbered from 0 without gaps."""
    order = np.lexsort([values, groups])
    return order[np.searchsorted(groups[order], np.arange(groups.max() + 1))]


@dataclass(eq=False)
class _LocalModels(_Stacked):
    """The objective at each problem's current point, and its derivatives along the free axes.

    `jacobian` (N, d, m, k) is that of the residuals, and `normal` (N, d) is the constraint's gradient.
    Step lengths are measured in `metric` (N, d, d): J'J of the residuals plus that of the sketch.
    """

    merit: FloatArray
    residuals: FloatArray
    constraint: FloatArray
    jacobian: FloatArray
    normal: FloatArray
    metric: FloatArray

    @property
    def is_finite(self) -> BoolArray:
        return np.isfinite(self.merit + self.metric.sum(axis=(1, 2)) + self.normal.sum(axis=1))


@dataclass(eq=False)
class _Proposal(_Stacked):
    """A `step` (N, d), its `length` in the metric and the `decrease` that the quadratic model predicts.

    The Lagrangian is (1 - weight)·f_1 + weight·f_2 + multiplier·c.
    """

    step: FloatArray
    length: FloatArray
    decrease: FloatArray
    weight: FloatArray
    multiplier: FloatArray


def batched_sqp(
    objective: Objective,
    starts: FloatArray,
    scales: FloatArray,
    axes: FloatArray,
    groups: IntArray,
    bounds: FloatArray,
    target: float | None = None,
    maxiter: int = 80,
    roughness: float = ROUGHNESS,
) -> Candidates:
    """Minimize `objective` locally from each start.

    An iteration solves a quadratic model within the trust region (`_propose`), linearizes at the trial
    point, and moves there if that lowers `_penalized_lagrangian`. The model's Hessian is Gauss-Newton's
    plus a secant correction (`_update_correction`).

    Parameters
    ----------
    objective : Objective
    starts, scales : ndarray, (N, p)
        The starting points, and a first guess of `Candidates.scales` there.
    axes : ndarray, (N, d, p)
        The rows of the identity along which each start may move.
    groups : ndarray of int, (N,)
        Starts with the same number belong to one problem, of which only the best result is wanted.
        Numbers run from 0 without gaps.
    bounds : ndarray, (2, p)
    target : float, optional
        The value with which the caller will compare the minimum, such as a critical value.
    maxiter : int
    roughness : float
        With a `target`, the error allowed in a minimum, as a share of its distance from the target.
        The larger of two functions is allowed a twentieth of that while it is above the target.

    Returns
    -------
    Candidates
        The last point of each start. Only the best of each group need be a local minimum.

    Notes
    -----
    A start stops when

    1. its predicted decrease is within the objective's tolerance, or its step is negligible;
    2. it is feasible, and its value is not positive or is precise enough for the `target`;
    3. it is not its group's best, and it is about to join the best, or is too far above it to catch up,
       or the best is feasible with a value that is not positive;
    4. it has had `maxiter` iterations.
    """
    count, d, _ = axes.shape
    points = np.clip(starts, *bounds)
    scales = scales.copy()
    models = _linearize(objective, points, scales, axes, bounds)
    radius = 3 + np.sqrt(squared_norm(np.nan_to_num(models.residuals)).max(axis=-1))
    correction = np.zeros((count, d, d))
    weight = np.full(count, 0.5)
    settled = np.ones(count, bool)
    # The starts that are still running.
    at = np.flatnonzero(models.is_finite)
    for iterations_left in reversed(range(maxiter + 1)):
        if not len(at):
            break
        # Rescale the free parameters by the metric's diagonal. A scale grows tenfold at most.
        old = models.take(at)
        sensitivity = apply(transpose(axes[at]), np.sqrt(np.einsum("nii->ni", old.metric)))
        is_free = axes[at].any(axis=1)
        scales[at] = np.where(is_free, 1 / np.maximum(sensitivity, 0.1 / scales[at]), scales[at])

        here = points[at]
        side = apply(axes[at], (here >= bounds[1]) * 1.0 - (here <= bounds[0]))
        values = objective.values(old.residuals)
        value = values.max(axis=-1)
        size = 1 + value - objective.offsets.min()
        units = apply(axes[at], scales[at])
        move = _propose(old, values, size, units, side, correction[at], weight[at], radius[at])
        trial = np.clip(here + apply(transpose(axes[at]), move.step), *bounds)
        weight[at] = move.weight

        # Stopping rules 1 and 2.
        negligible = objective.tolerance * size
        is_live = (move.decrease > negligible) & (move.length > _SHORTEST_STEP)
        if target is not None:
            # With two functions the problem is not convex, and the model understates what is left.
            caution = np.where((value > target) & (values.shape[1] == 2), 0.05, 1)
            negligible += roughness * caution * np.abs(value - target)
        is_live &= (move.decrease > negligible) & (value > 0) | (old.constraint > 0)

        # Rule 3. The merit is a logarithm, so `size` turns its differences into those of values.
        best = argmin_by_group(models.merit, groups)[groups[at]]
        joins = quadratic_form(old.metric, apply(axes[at], trial - points[best])) < _SAME_POINT**2
        lags = _OPTIMISM * move.decrease < size * (old.merit - models.merit[best])
        best_value = objective.values(models.residuals[best]).max(axis=-1)
        is_solved = (best_value <= 0) & (models.constraint[best] <= 0)
        is_live &= (best == at) | ~(joins | lags | is_solved)

        # Rule 4.
        if not iterations_left:
            settled[at[is_live & (move.decrease > 1e-4 * size)]] = False
            break
        at = at[is_live]
        if not len(at):
            break
        trial = trial[is_live]
        old = old.take(is_live)
        move = move.take(is_live)

        # Accept a step that lowers the Lagrangian, and resize the region by how well it was predicted.
        new = _linearize(objective, trial, scales[at], axes[at], bounds)
        before = _penalized_lagrangian(objective, old, move, size[is_live])
        after = _penalized_lagrangian(objective, new, move, size[is_live])
        is_better = new.is_finite & (after < before)
        expected = np.minimum(move.decrease, move.decrease * _gap_penalty(move.weight))
        is_good = before - after > 0.25 * expected
        resized = np.where(is_good, np.maximum(3 * move.length, radius[at]), 0.6 * move.length)
        radius[at] = np.where(is_better, resized, move.length / 4)

        moved = at[is_better]
        new = new.take(is_better)
        step = apply(axes[at], trial - points[at])[is_better]
        correction[moved] = _update_correction(
            correction[moved], old.take(is_better), new, step, move.take(is_better)
        )
        points[moved] = trial[is_better]
        models.put(moved, new)
    is_defined = np.isfinite(models.merit)
    values = np.where(is_defined, objective.values(models.residuals).max(axis=-1), np.inf)
    constraint = np.where(is_defined, models.constraint, np.inf)
    return Candidates(points, scales, values, constraint, settled)


def _linearize(
    objective: Objective,
    points: FloatArray,
    scales: FloatArray,
    axes: FloatArray,
    bounds: FloatArray,
) -> _LocalModels:
    """Evaluate the objective at each point, with forward differences along its `axes` (N, d, p)."""
    count, d, p = axes.shape
    stencil = forward_stencil(points, objective.step * scales, axes, bounds)[0]
    # The steps as they are after rounding.
    lengths = (stencil[:, 1:] - stencil[:, :1]).sum(axis=-1)
    evaluation = objective.evaluate(stencil.reshape(-1, p), np.repeat(scales, 1 + d, axis=0))
    parts = [part.reshape(count, 1 + d, -1) for part in evaluation]
    with np.errstate(all="ignore"):
        jacobian, normal, sketch = ((x[:, 1:] - x[:, :1]) / lengths[..., None] for x in parts)
        metric = gram(jacobian) + gram(sketch)
    centre = Evaluation(*(part[:: 1 + d].copy() for part in evaluation))
    jacobian = jacobian.reshape(count, d, *centre.residuals.shape[1:])
    merit = objective.merit(centre)
    return _LocalModels(
        merit, centre.residuals, centre.constraint, jacobian, normal[..., 0], metric
    )


def _weights(weight: FloatArray, m: int) -> FloatArray:
    """Return the Lagrangian's weights (N, m) on the functions, given that on the second."""
    return np.column_stack([1 - weight, weight]) if m == 2 else np.ones((len(weight), 1))


def _gap_penalty(weight: FloatArray) -> FloatArray:
    """Return the penalty on the gap between the larger function and the Lagrangian's mix of the two.

    It is one, so that the larger function alone counts, unless one has a small positive weight.
    """
    is_mixed = (weight > 0) & (weight < 1)
    return np.where(is_mixed, np.minimum(4 * np.minimum(weight, 1 - weight), 1), 1)


def _penalized_lagrangian(
    objective: Objective, models: _LocalModels, move: _Proposal, size: FloatArray
) -> FloatArray:
    """Return what a step must lower: the Lagrangian, with penalties not far above the multipliers.

    The penalty in `Objective.merit` is so steep that it would refuse good steps along a curved
    boundary (the Maratos effect).
    """
    values = objective.values(models.residuals)
    mixed = (values * _weights(move.weight, values.shape[1])).sum(axis=-1)
    gentle = np.minimum(3 * move.multiplier + 0.1 * size, _PENALTY * size)
    penalty = np.where(move.multiplier > 0, gentle, _PENALTY * size)
    violation = np.maximum(models.constraint + _MARGIN, 0)
    return mixed + _gap_penalty(move.weight) * (values.max(axis=-1) - mixed) + penalty * violation


def _propose(
    models: _LocalModels,
    values: FloatArray,
    size: FloatArray,
    units: FloatArray,
    side: FloatArray,
    correction: FloatArray,
    weight: FloatArray,
    radius: FloatArray,
) -> _Proposal:
    """Solve the quadratic subproblem approximately, within the trust region.

    Parameters
    ----------
    models : _LocalModels
    values : ndarray, (N, m)
        The functions at the current points.
    size : ndarray, (N,)
        One plus the larger function's height above the least offset. It scales the penalty.
    units : ndarray, (N, d)
        The scales of the free parameters.
    side : ndarray, (N, d)
        1 at an upper bound, -1 at a lower bound, and else 0.
    correction : ndarray, (N, d, d)
        What is added to the Gauss-Newton Hessian.
    weight : ndarray, (N,)
        The second function's weight in the last iteration.
    radius : ndarray, (N,)
        The longest step, in the metric.
    """
    m = values.shape[1]
    jacobian = models.jacobian
    gradients = 2 * np.einsum("ndmk,nmk->nmd", jacobian, models.residuals)
    constraint = models.constraint + _MARGIN
    identity = np.eye(units.shape[1])
    # A ridge bounds the step of a parameter that changes nothing.
    metric = models.metric * units[:, None] * units[..., None] + 1e-10 * identity
    metric += identity * (np.einsum("nii->ni", metric) < 1e-3)[:, None] * 1e-3
    is_free = np.ones(side.shape, bool)
    curved = values
    # Two functions need one more pass to settle their weights, and active bounds need two.
    for _ in range(1 + (m == 2) + 2 * side.any()):
        # The rows of `basis` are orthonormal in the metric, and then also diagonalize the Hessian.
        both_free = is_free[:, None] & is_free[..., None]
        spectrum, vectors = eigh(np.where(both_free, metric, identity))
        basis = transpose(vectors / np.sqrt(spectrum)[:, None]) * (units * is_free)[:, None]
        weights = _weights(weight, m)
        hessian = 2 * np.einsum("nm,namk,nbmk->nab", weights, jacobian, jacobian) + correction
        spectrum, vectors = eigh(basis @ hessian @ transpose(basis))
        basis = transpose(vectors) @ basis
        slopes = gradients @ transpose(basis)
        normal = apply(basis, models.normal)

        # Make each curvature positive, and large enough that its step stays within the radius.
        steepness = np.abs(apply(transpose(slopes), weights))
        floor = np.maximum(steepness / radius[:, None], _LEAST_CURVATURE)
        inverse = 1 / np.maximum(np.abs(spectrum), floor)
        weight, multiplier = _solve_dual(
            curved, slopes, constraint, normal, inverse, _PENALTY * size
        )
        gradient = apply(transpose(slopes), _weights(weight, m)) + multiplier[:, None] * normal
        step = -inverse * gradient
        length = np.sqrt(squared_norm(step))
        step *= np.minimum(radius / (length + TINY**0.5), 1)[:, None]
        along_axes = apply(transpose(basis), step)

        # The next pass holds a parameter that would cross its bound, and adds each function's own
        # second-order term along this step.
        is_free &= along_axes * side <= 0
        curved = values + squared_norm(np.einsum("nd,ndmk->nmk", along_axes, jacobian))
    mixed = (values + apply(slopes, step)) * _weights(weight, m)
    predicted = mixed.sum(axis=-1) + (step**2 * np.abs(spectrum)).sum(axis=-1) / 2
    repaired = np.maximum(constraint, 0) - np.maximum(constraint + (normal * step).sum(axis=-1), 0)
    decrease = values.max(axis=-1) - predicted + _PENALTY * size * repaired
    return _Proposal(along_axes, np.minimum(length, radius), decrease, weight, multiplier)


def _solve_dual(
    values: FloatArray,
    slopes: FloatArray,
    constraint: FloatArray,
    normal: FloatArray,
    inverse: FloatArray,
    limit: FloatArray,
) -> tuple[FloatArray, FloatArray]:
    """Return the weight w in [0, 1] and the multiplier u in [0, `limit`] of the quadratic subproblem.

    They maximize its dual, first·w + second·u - (a·w² + 2b·w·u + c·u²)/2. The functions' `slopes`
    (N, m, d) and the constraint's `normal` (N, d) are in a basis where the Hessian's `inverse` (N, d)
    is diagonal.
    """
    vectors = np.stack([slopes[:, -1] - slopes[:, 0], normal, slopes[:, 0]], axis=1)
    products = vectors * inverse[:, None] @ transpose(vectors)
    a = products[:, 0, 0] + TINY**0.3
    b = products[:, 0, 1]
    c = products[:, 1, 1] + TINY**0.3
    first = values[:, -1] - values[:, 0] - products[:, 0, 2]
    second = constraint - products[:, 1, 2]
    # Compare five candidates: the best on the sides u = 0, w = 0, w = 1 and u = limit, and inside.
    inside = (first * c - second * b) / np.maximum(a * c - b * b, 1e-12 * a * c)
    w = np.clip([first / a, 0 * a, 0 * a + 1, (first - b * limit) / a, inside], 0, 1)
    u = np.clip((second - b * w) / c, 0, limit)
    dual = w * (first - a * w / 2 - b * u) + u * (second - c * u / 2)
    chosen = dual.argmax(axis=0), np.arange(len(a))
    return w[chosen], u[chosen]


def _update_correction(
    correction: FloatArray, old: _LocalModels, new: _LocalModels, step: FloatArray, move: _Proposal
) -> FloatArray:
    """Update the part of the Hessian that Gauss-Newton omits, which weak identification makes large.

    This is the structured secant update of Dennis, Gay and Welsch (1981), in the problem's own metric.
    `step` (N, d) is the `move` as it was taken, after clipping to the bounds.
    """
    weights = _weights(move.weight, new.residuals.shape[1])
    # The secant equation is correction @ step = change.
    change = 2 * np.einsum("nm,ndmk,nmk->nd", weights, new.jacobian - old.jacobian, new.residuals)
    change += move.multiplier[:, None] * (new.normal - old.normal)
    # First shrink a correction that overstated the curvature along the step.
    expected = np.abs(quadratic_form(correction, step)) + TINY**0.5
    sizing = np.minimum(np.abs((change * step).sum(axis=-1)) / expected, 1)
    correction = correction * sizing[:, None, None]
    error = change - apply(correction, step)
    along = apply(new.metric, step)
    along /= (along * step).sum(axis=-1, keepdims=True) + TINY**0.5
    error -= (error * step).sum(axis=-1, keepdims=True) * along / 2
    half = error[..., None] * along[:, None]
    return correction + half + transpose(half)
