"""Hansen's J in many resamples of a moment model at once.

Each resample is a weighting of the sample's rows, and its estimate is near the sample's. So plain
Gauss-Newton steps from there, for all the resamples at once, replace the optimizer.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from weakid.core.linalg import apply, chunks, gram, squared_norm, transpose, whitener
from weakid.core.moments.conditions import MomentConditions
from weakid.core.moments.dominance import Linearization
from weakid.core.moments.gmm_weights import LARGEST_USABLE
from weakid.core.solvers.derivative import forward_stencil
from weakid.core.types import FloatArray, IntArray
from weakid.covariance.units import Units
from weakid.estimators.gmm import GMMEstimator
from weakid.inference.nonlinear.moment_criteria import BATCH_ELEMENTS

# Each stage of GMM has converged at a step of this many standard errors. The second may stop sooner,
# because only its minimum J is needed, whose error is the square of that.
_FIRST_SETTLED = 3e-5
_SECOND_SETTLED = 1e-3
_STEP = 1e-7
_MOST_STEPS = 40


@dataclass(frozen=True, eq=False)
class TwoStepDraws:
    """The `estimator` on `source` less `shift`, whose estimate in the sample is `centre`."""

    source: MomentConditions
    estimator: GMMEstimator
    units: Units
    centre: FloatArray
    shift: FloatArray

    @cached_property
    def _tangent(self) -> Linearization:
        return Linearization.of(self.source, self.centre)

    @cached_property
    def _rows(self) -> FloatArray:
        """The moments and their Jacobian at the centre, where all draws start."""
        moments = self.source.moments(self.centre)
        return np.concatenate(
            [moments[None] - self.shift[:, None], self.source.jacobian(self.centre, moments)]
        )

    def __call__(self, firsts: IntArray) -> FloatArray:
        """Return J for the blocks that begin at the units `firsts` (B, ·), or NaN to ask for a full fit."""
        units = self.units
        statistics = np.full(len(firsts), np.nan)
        for part in chunks(len(firsts), BATCH_ELEMENTS * 4 // self._rows.size):
            drawn = (firsts[part, :, None] + np.arange(units.span)) % units.count
            with np.errstate(all="ignore"):
                statistics[part] = self._fit(drawn)
        return statistics

    def _fit(self, drawn: IntArray) -> FloatArray:
        """Return J for resamples of the units `drawn` (B, blocks, span), NaN where the shortcut fails."""
        units = self.units
        count = len(drawn)
        weights = np.array(
            [np.bincount(own.ravel(), minlength=units.count) for own in drawn], float
        )
        weights = weights if units.codes is None else weights[:, units.codes]
        sums = np.moveaxis(self._rows @ weights.T, -1, 0)
        sizes = np.sqrt(weights @ self._rows[0].T ** 2)
        roots = np.array([self.estimator.first_root(size[:, None]) for size in sizes])
        points = np.repeat(self.centre[None], count, axis=0)
        points, sums, _ = self._solve(points, sums, weights, roots, _FIRST_SETTLED)

        at = np.flatnonzero(np.isfinite(points).all(axis=1))
        statistics = np.full(count, np.nan)
        unit = np.sqrt(squared_norm(self._rows[0]))[:, None]
        if not len(at):
            return statistics
        rows = self.source.many(points[at]) - self.shift[:, None]
        is_usable = np.abs(rows).max(axis=(1, 2)) < LARGEST_USABLE
        rows[~is_usable] = 0
        sums[at, 0] = apply(rows, weights[at])
        if self.estimator.centered:
            rows -= (sums[at, 0] / weights[at].sum(axis=1, keepdims=True))[..., None]
        # The blocks drawn are independent, so they are the resample's clusters.
        blocks = [
            units.sums(own)[:, chosen].sum(axis=-1)
            for own, chosen in zip(rows / unit, drawn[at], strict=True)
        ]
        roots, kept, _ = whitener(gram(np.array(blocks)))
        found = self._solve(points[at], sums[at], weights[at], roots / unit.T, _SECOND_SETTLED)[2]
        statistics[at] = np.where(kept.all(axis=1), found, np.nan)
        return statistics

    def _solve(
        self,
        points: FloatArray,
        sums: FloatArray,
        weights: FloatArray,
        roots: FloatArray,
        settled: float,
    ) -> tuple[FloatArray, FloatArray, FloatArray]:
        """Minimize each resample's GMM criterion by undamped Gauss-Newton steps.

        A resample fails, and gets NaN, if it leaves the bounds, its moments are not finite, or it has not
        converged in `_MOST_STEPS`.

        Parameters
        ----------
        points : ndarray, (B, p)
            The starts. They and `sums` are overwritten.
        sums : ndarray, (B, 1 + p, k)
            `_sums` at the starts.
        weights : ndarray, (B, n)
            How often each row is in each resample.
        roots : ndarray, (B, k, k)
            The roots of the weight matrices.
        settled : float
            The length of the last step, in standard errors.

        Returns
        -------
        points, sums, values : ndarray
            The minima, the sums before the last step, and the criteria (B,).
        """
        tangent = self._tangent
        source = self.source
        at = np.arange(len(points))
        values = np.full(len(points), np.nan)
        slopes = tangent.rows[1:].sum(axis=-1)
        for number in range(_MOST_STEPS):
            weighted = sums[at] @ transpose(roots[at])
            length = np.sqrt(squared_norm(weighted[:, 1:]))
            is_usable = np.isfinite(weighted).all(axis=(1, 2)) & (length > 0).all(axis=1)
            at = at[is_usable]
            weighted = weighted[is_usable]
            length = length[is_usable]
            inverse = np.linalg.pinv(transpose(weighted[:, 1:] / length[..., None]))
            step = -apply(inverse, weighted[:, 0]) / length
            points[at] += step
            is_inside = (np.clip(points[at], *source.bounds) == points[at]).all(axis=1)
            is_done = (squared_norm(step @ slopes) < settled**2) & (number > 0)
            left = weighted[:, 0] + apply(transpose(weighted[:, 1:]), step)
            values[at[is_done & is_inside]] = squared_norm(left[is_done & is_inside])
            at = at[is_inside & ~is_done]
            if not len(at):
                break
            sums[at] = self._sums(points[at], weights[at])
        points[np.isnan(values)] = np.nan
        return points, sums, values

    def _sums(self, points: FloatArray, weights: FloatArray) -> FloatArray:
        """Return each resample's sums (B, 1 + p, k) of the shifted moments and of their Jacobian."""
        source = self.source
        count, p = points.shape
        if source.is_numerical:
            steps = _STEP * np.maximum(self._tangent.scales, np.abs(self.centre) / 100)
            stencil, steps = forward_stencil(points, steps, np.eye(p), source.bounds)
            rows = source.many(np.clip(stencil.reshape(-1, p), *source.bounds))
            sums = rows.reshape(count, -1, weights.shape[1]) @ weights[..., None]
            sums = sums.reshape(count, 1 + p, -1)
            sums[:, 1:] = (sums[:, 1:] - sums[:, :1]) / steps[..., None]
        else:
            rows = source.many(points)
            slopes = [source.jacobian_sum(*own) for own in zip(points, rows, weights, strict=True)]
            sums = np.hstack([apply(rows, weights)[:, None], slopes])
        sums[:, 0] -= np.outer(weights.sum(axis=1), self.shift)
        return sums
