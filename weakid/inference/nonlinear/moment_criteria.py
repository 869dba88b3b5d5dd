"""What searches over a moment model's parameters minimize, as vectors whose squared length it is."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from weakid.core.data.scores import NEGATIVE
from weakid.core.linalg import TINY, apply, chunks, gram, squared_norm, transpose
from weakid.core.moments.conditions import MomentConditions
from weakid.core.moments.dominance import Linearization, orthonormal, ridged_root
from weakid.core.moments.gmm_weights import LARGEST_USABLE
from weakid.core.solvers.pattern_search import pattern_search
from weakid.core.solvers.sqp import ROUGH, Candidates, Objective, Reading, batched_sqp
from weakid.core.statistics.ar_k_qlr import decorrelated
from weakid.core.types import BoolArray, FloatArray, IntArray
from weakid.covariance.adjusted.product_guard import ProductGuard
from weakid.covariance.interface import Covariance

# A batch holds about this many moments of single rows, which keeps it in the cache.
BATCH_ELEMENTS = 2**17
# The steps of differences in each parameter's scale: of a criterion, of the Jacobian inside one that
# needs it, and of that criterion.
STEP = 1e-6
_JACOBIAN_STEP = 1e-5
SCORE_STEP = 1e-3
# A search goes this many standard errors from the estimate at most.
_FURTHEST = 1e5
# So many rows show how fast the moments change, and this weight keeps a step within a quarter of that.
_N_SKETCHED = 48
_SKETCH_WEIGHT = 4


@dataclass(frozen=True, eq=False)
class Batch:
    """The moments `rows` (M, k, n) at `points`. Each point's are divided by its own `size`."""

    landscape: SearchProblem
    points: FloatArray
    scales: FloatArray
    rows: FloatArray
    size: FloatArray

    def whitening(
        self, covariance: Covariance, centered: bool
    ) -> tuple[FloatArray, FloatArray, BoolArray]:
        """Return the rows behind the variance Ω, Ω^(-1/2), and where Ω took its `definite` form."""
        scores = self.rows - self.rows.mean(axis=-1, keepdims=True) if centered else self.rows
        variance = covariance.of_rows(scores, scores.shape[1])
        negative = np.zeros(len(variance), bool)
        if covariance.capabilities.may_be_indefinite:
            spectrum = np.linalg.eigvalsh(variance)
            if (negative := spectrum[:, 0] < -NEGATIVE * spectrum[:, -1]).any():
                variance[negative] = covariance.definite().of_rows(
                    scores[negative], scores.shape[1]
                )
        return scores, ridged_root(variance), negative

    def whitened_sums(self, covariance: Covariance, centered: bool) -> FloatArray:
        """Return Ω^(-1/2) g, whose squared length is AR."""
        return apply(self.whitening(covariance, centered)[1], self.rows.sum(axis=-1))

    def whitened_with_jacobian(
        self, covariance: Covariance, centered: bool
    ) -> tuple[FloatArray, FloatArray]:
        """Return that, and Ω^(-1/2) D for Kleibergen's D (M, p, k)."""
        scores, root, negative = self.whitening(covariance, centered)
        moments = apply(root, self.rows.sum(axis=-1))
        if isinstance(covariance, ProductGuard):
            return moments, self._whitened_from_rows(covariance, centered, root)
        index = (moments[:, None] @ root @ scores)[:, 0]
        factor = covariance.factor(index.shape[-1], scores.shape[1])
        used = [covariance.definite() if is_negative else covariance for is_negative in negative]
        pull = factor * np.array(
            [own.neighbour_sums(row) for own, row in zip(used, index, strict=True)]
        )
        weights = 1 - pull + centered * pull.mean(axis=-1, keepdims=True)
        return moments, self._jacobian_sums(weights / self.size[:, None]) @ transpose(root)

    def _whitened_from_rows(
        self, covariance: Covariance, centered: bool, root: FloatArray
    ) -> FloatArray:
        """Return Ω^(-1/2) D for a variance under which D is no weighted sum of the Jacobian's rows."""
        source = self.landscape.source
        tangent = self.landscape.tangent
        jacobians = source.jacobians(self.points, source.many(self.points), tangent.scales)
        jacobians = np.nan_to_num(tangent.root @ jacobians / self.size[:, None, None, None])
        rows = np.concatenate([self.rows[:, None], jacobians], axis=1)
        sums = rows.sum(axis=-1)
        scores = rows - rows.mean(axis=-1, keepdims=True) if centered else rows
        variance = covariance.of_rows(scores.reshape(len(rows), -1, rows.shape[-1]), 0)
        gamma = variance.reshape(*sums.shape, *sums.shape[1:])[:, 1:, :, 0]
        return decorrelated(sums[:, 1:], gamma, gram(transpose(root)), sums[:, 0]) @ transpose(root)

    def _jacobian_sums(self, weights: FloatArray) -> FloatArray:
        source = self.landscape.source
        root = self.landscape.tangent.root
        points = self.points
        if not source.is_numerical:
            unread = self.rows[0]
            sums = [source.jacobian_sum(x, unread, w) for x, w in zip(points, weights, strict=True)]
            return np.array(sums) @ root.T
        distance = np.abs(points - self.landscape.tangent.centre)
        steps = _JACOBIAN_STEP * np.maximum(self.scales, distance / 10)
        steps = np.where(points + steps > source.bounds[1], -steps, steps)
        here = apply(self.rows, weights) * self.size[:, None]
        (count, p) = points.shape
        changes = []
        for axes in chunks(p, BATCH_ELEMENTS // self.rows.size):
            ahead = points + steps * np.eye(p)[axes, None]
            rows = source.many(ahead.reshape(-1, p)).reshape(
                len(ahead), count, -1, weights.shape[1]
            )
            changes.append((rows @ weights[..., None])[..., 0] @ root.T - here)
        return np.swapaxes(np.concatenate(changes), 0, 1) / steps[..., None]


# The vectors (M, m, k) of a batch.
Residuals = Callable[[Batch], FloatArray]


@dataclass(eq=False)
class SearchProblem:
    """A model, and the means to search it. `advance` is told how many values were read."""

    source: MomentConditions
    tangent: Linearization
    bounds: FloatArray
    advance: Callable[[int], None] = lambda _: None
    # How far points are beyond bounds that are no box in these coordinates.
    fence: Callable[[FloatArray], FloatArray] | None = None

    @classmethod
    def of(
        cls, source: MomentConditions, centre: FloatArray, errors: FloatArray, n_held: int = 0
    ) -> SearchProblem:
        """All but the first `n_held` parameters stay where rounding cannot swamp the differences."""
        box = centre + np.outer([-1, 1], _FURTHEST * np.maximum(errors, np.abs(centre) / 100))
        is_open = np.isinf(source.bounds) & (np.arange(len(centre)) >= n_held)
        return cls(source, Linearization.of(source, centre), np.where(is_open, box, source.bounds))

    @cached_property
    def information(self) -> FloatArray:
        return gram(self.tangent.rows[1:].sum(axis=-1))

    @property
    def first_scales(self) -> FloatArray:
        """The parameters' units at the estimate, with which a search starts."""
        return 1 / np.sqrt(np.diag(self.information) + self.tangent.scales**-2)

    @cached_property
    def turning(self) -> FloatArray:
        """The metric in which the rows change by their own size."""
        changes = self.tangent.rows[1:].reshape(len(self.tangent.centre), -1)
        return gram(changes) / len(self.tangent.root)

    @cached_property
    def metric(self) -> FloatArray:
        """A length of one is a standard error, or less if that would change the rows much."""
        return self.information + _SKETCH_WEIGHT**2 * self.turning

    def objective(
        self,
        residuals: Residuals,
        offsets: FloatArray | None = None,
        step: float = STEP,
        is_ruled: bool = True,
    ) -> Objective:
        size = BATCH_ELEMENTS // self.tangent.rows[0].size

        def read(points: FloatArray, scales: FloatArray) -> Reading:
            with np.errstate(all="ignore"):
                parts = [
                    self._read(residuals, points[at], scales[at], is_ruled)
                    for at in chunks(len(points), size)
                ]
            return (
                parts[0]
                if len(parts) == 1
                else Reading(*map(np.concatenate, zip(*parts, strict=True)))
            )

        return Objective(
            read, np.zeros(1) if offsets is None else offsets, step, max(step**2 / 30, 1e-11)
        )

    def _read(
        self, residuals: Residuals, points: FloatArray, scales: FloatArray, is_ruled: bool
    ) -> Reading:
        self.advance(len(points))
        rows, size, is_undefined = self.scaled(self.source.many(points))
        basis = orthonormal(rows)
        stride = -(-rows.shape[-1] // _N_SKETCHED)
        sketch = basis[..., ::stride].reshape(len(rows), -1)
        excess = self.tangent.excess(points, basis) if is_ruled else np.full(len(points), -1.0)
        found = Reading(
            residuals(Batch(self, points, scales, rows, size)),
            np.maximum(excess, self.fence(points)) if self.fence else excess,
            sketch * (_SKETCH_WEIGHT * (stride / rows.shape[1]) ** 0.5),
        )
        found.residuals[is_undefined] = np.nan
        return found

    def dominance(self, found: Candidates) -> FloatArray:
        """Return the part of the points' excess that comes from the rule against dominant rows."""
        if self.fence is None:
            return found.excess
        return np.where(self.fence(found.points) < found.excess - 1e-9, found.excess, -1)

    def scaled(self, moments: FloatArray) -> tuple[FloatArray, FloatArray, BoolArray]:
        """Return the moments in the estimate's units at unit size, that size, and where they fail."""
        rows = self.tangent.root @ moments
        size = np.sqrt(squared_norm(rows.reshape(len(rows), -1)))
        is_undefined = ~(size < LARGEST_USABLE)
        rows[is_undefined] = self.tangent.rows[0]
        size[is_undefined | (size < TINY**0.5)] = 1
        rows /= size[:, None, None]
        return rows, size, is_undefined

    def at(self, objective: Objective, points: FloatArray, scales: FloatArray) -> Candidates:
        """Read the `points` without moving."""
        points = np.clip(points, *self.bounds)
        reading = objective.read(points, scales)
        values = objective.values(reading.residuals).max(axis=-1)
        values, excess = (
            np.where(np.isfinite(values), x, np.inf) for x in (values, reading.excess)
        )
        return Candidates(points, scales.copy(), values, excess, np.ones(len(points), bool))

    def toward_zero(self, points: FloatArray, scales: FloatArray, axes: FloatArray) -> FloatArray:
        """Take one step of GMM with the estimate's weights, along the `axes` (N, d, p).

        Beside a narrow valley a criterion that divides by the variance is flat, and this one is not.
        """
        if self.source.is_discontinuous:
            return points
        (count, d, p) = axes.shape
        points = np.clip(points, *self.bounds)
        steps = _JACOBIAN_STEP * scales
        moves = axes * np.where(points + steps > self.source.bounds[1], -steps, steps)[:, None]
        stencil = np.hstack([points[:, None], points[:, None] + moves]).reshape(-1, p)
        parts = chunks(len(stencil), BATCH_ELEMENTS // self.tangent.rows[0].size)
        with np.errstate(all="ignore"):
            sums = np.vstack([self.source.many(stencil[at]).sum(axis=-1) for at in parts])
            sums = (sums @ self.tangent.root.T).reshape(count, 1 + d, -1)
        sums[~(np.abs(sums).max(axis=(1, 2)) < LARGEST_USABLE)] = 0
        weights = apply(np.linalg.pinv(transpose(sums[:, 1:] - sums[:, :1]), 1e-9), sums[:, 0])
        return points - apply(transpose(moves), weights)

    def minimize(
        self,
        objective: Objective,
        starts: FloatArray,
        scales: FloatArray,
        axes: FloatArray,
        groups: IntArray,
        target: float | None = None,
        most: int = 80,
        rough: float = ROUGH,
    ) -> Candidates:
        """As `batched_sqp`, but without derivatives if the moments have steps."""
        bounds = self.bounds
        if not self.source.is_discontinuous:
            return batched_sqp(objective, starts, scales, axes, groups, bounds, target, most, rough)

        def values_at(points: FloatArray, owners: IntArray) -> tuple[FloatArray, FloatArray]:
            reading = objective.read(points, scales[owners])
            return objective.merit_as_value(reading), reading.residuals[:, 0]

        steps = frames(self.information + self.turning, self.tangent.scales, axes)
        points = pattern_search(values_at, np.clip(starts, *bounds), steps, bounds)[0]
        return self.at(objective, points, scales)


def frames(metric: FloatArray, unit: FloatArray, axes: FloatArray) -> FloatArray:
    """Return directions (N, d, p) within the `axes` that are orthonormal in the `metric`."""
    values, vectors = np.linalg.eigh(axes @ (metric * unit * unit[:, None]) @ transpose(axes))
    return transpose(vectors / np.sqrt(np.maximum(values, 1e-10))[:, None]) @ axes * unit
