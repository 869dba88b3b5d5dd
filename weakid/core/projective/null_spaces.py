"""A null hypothesis on a linear model, as the subspace in which the residual's direction must lie."""

from __future__ import annotations

import numpy as np
from scipy import linalg

from weakid.core.data.projection import change_basis
from weakid.core.intervals import Interval
from weakid.core.linalg import apply, rotation_to
from weakid.core.projective.circle import PROFILED_RESOLUTION
from weakid.core.statistics.ar_k_qlr import Moments
from weakid.core.statistics.closed_form import wald_statistic
from weakid.core.types import FloatArray

# A residual with less weight than this on the outcome is at infinity, and is scaled as if here.
_LEAST_OUTCOME = 1e-9


class NullSpaces:
    """The nulls `change[:p] @ β = values`. The other rows of the square `change` are left free.

    Y holds the outcome and the m regressors in an orthonormal basis, and a residual y - Xβ is a direction
    in it. The axes of that space are the outcome, p tested directions and the span of the free regressors.
    A null value is a `point` in the first 1 + p axes. The residuals that satisfy it form a subspace,
    spanned by that point and the free regressors.

    Attributes
    ----------
    axes : ndarray, (1 + m, 1 + m)
        The orthonormal directions, in that order.
    centre, scale : ndarray, (p,) and (p, p)
        The point (1, -t) is the value centre + scale @ t. The centre is the least-squares estimate.
    """

    def __init__(self, loadings: FloatArray, change: FloatArray, p: int) -> None:
        normals = change[:p] @ np.linalg.inv(loadings[1:, 1:])
        basis, upper = np.linalg.qr(normals.T, mode="complete")
        signs = np.copysign(1, np.diag(upper))
        basis[:, :p] *= signs
        self.n_tested = p
        self.n_free = len(change) - p
        self.axes = np.eye(len(loadings))
        self.axes[1:, 1:] = basis.T
        self.centre = normals @ loadings[1:, 0]
        self.scale = loadings[0, 0] * upper[:p].T * signs
        self._loadings = np.hstack([loadings[:, :1], loadings[:, 1:] @ np.linalg.inv(change)])

    def points(self, values: FloatArray) -> FloatArray:
        """Return the points (N, 1 + p) of finite `values` (N, p)."""
        offsets = linalg.solve_triangular(self.scale, (values - self.centre).T, lower=True).T
        points = np.column_stack([np.ones(len(values)), -offsets])
        return points / np.abs(points).max(axis=1, keepdims=True)

    def point_of(self, directions: FloatArray) -> FloatArray:
        """Return the point whose subspace holds each of Y's `directions`."""
        return directions @ self.axes[: 1 + self.n_tested].T

    def wald(self, distance: FloatArray, variance: FloatArray) -> FloatArray:
        """Return the Wald statistic, from an estimate's `distance` to any slopes that fit the null."""
        tested = self.axes[1 : 1 + self.n_tested, 1:]
        return wald_statistic(distance @ tested.T, tested @ variance @ tested.T)

    def angles(self, values: FloatArray) -> FloatArray:
        """Return the angles of one combination's `values`, which may be infinite."""
        return np.arctan2(values - self.centre[0], self.scale[0, 0])

    def angles_through(self, directions: FloatArray) -> FloatArray:
        """Return the angle of the subspace that holds each of Y's `directions`."""
        outcome, tested = self.point_of(directions).T
        angles = np.arctan2(-tested * np.copysign(1, outcome), np.abs(outcome))
        # Directions that differ only by rounding would make a cell of no width.
        return np.clip(
            np.rint(angles / PROFILED_RESOLUTION) * PROFILED_RESOLUTION, -np.pi / 2, np.pi / 2
        )

    def intervals(self, arcs: list[Interval]) -> list[Interval]:
        """Return arcs of angles as intervals of values."""
        angles = np.array(arcs)
        ends = self.centre[0] + self.scale[0, 0] * np.tan(angles)
        ends = np.where(np.abs(angles) < np.pi / 2, ends, np.copysign(np.inf, angles))
        return [(low, high) for low, high in ends.tolist()]

    def bases(self, points: FloatArray) -> FloatArray:
        """Return an orthonormal basis of Y for each point: the point, the free span, then the rest."""
        size = 1 + self.n_tested
        rotated = rotation_to(points) @ self.axes[:size]
        free = np.broadcast_to(self.axes[size:], (len(points), *self.axes[size:].shape))
        return np.concatenate([rotated[:, :1], free, rotated[:, 1:]], axis=1)

    def moments(
        self, bases: FloatArray, chosen: FloatArray, sums: FloatArray, variance: FloatArray
    ) -> tuple[Moments, FloatArray]:
        """Return the moments at the direction `chosen` within each subspace, and that direction in Y.

        Their Jacobian has the tested columns first.
        """
        size = 1 + self.n_free
        inside = rotation_to(chosen) @ bases[:, :size]
        basis = np.concatenate([inside[:, :1], bases[:, size:], inside[:, 1:]], axis=1)
        loadings = basis @ self._reduced_form(inside[:, 0])
        return Moments(*change_basis(basis, sums, variance), loadings), inside[:, 0]

    def _reduced_form(self, directions: FloatArray) -> FloatArray:
        """Return the outcome less the free regressors' fit, then the tested regressors, in Y."""
        p = self.n_tested
        share = directions[:, :1]
        weights = np.linalg.solve(self._loadings, directions.T).T
        weights[:, 1 : 1 + p] = 0
        nonzero_share = np.copysign(np.maximum(np.abs(share), _LEAST_OUTCOME), share)
        weights *= self._loadings[0, 0] / nonzero_share
        tested = np.broadcast_to(self._loadings[:, 1 : 1 + p], (*directions.shape, p))
        return np.concatenate([apply(self._loadings, weights)[..., None], tested], axis=-1)
