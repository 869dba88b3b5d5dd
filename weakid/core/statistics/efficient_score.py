"""AR and the efficient score statistic K1, at directions within the subspace of a null hypothesis.

K1 is Kleibergen's K less the K of the nuisance coefficients alone: the part of the moments that lies
along the tested columns of D once the other columns are partialled out. At the true coefficients its
limit is χ² with one degree of freedom for each tested one, however weak any instrument is.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from weakid.core.linalg import apply, gram, gram_schmidt, rotation_to, squared_norm, transpose
from weakid.core.statistics.ar_k_qlr import USABLE_SHARE, decorrelated, moment_root
from weakid.core.types import FloatArray, IntArray


class ScoreParts(NamedTuple):
    """AR, K1, the part J = AR - K that no coefficient explains, and the rank of the variance.

    For one tested coefficient, `score` is the root of K1 with the sign of AR's slope.
    """

    ar: FloatArray
    k1: FloatArray
    spare: FloatArray
    rank: IntArray
    score: Any = 0.0


@dataclass(frozen=True)
class EfficientScores:
    """The statistics at directions (N, P), and what a search needs to know about their surroundings.

    Attributes
    ----------
    parts : ScoreParts
        AR is infinite where a combination of the moments without variance is not zero.
    arrows : ndarray, (N, P, 3, k)
        Combinations of the moments: the part that K1 measures, the first nuisance column of D, and the
        first tested one. K1 passes zero where the first turns round, and may where the others do.
    tangents : ndarray, (N, P, d, 1 + d)
        Orthonormal directions in which the nuisance coefficients move.
    steepness, turning : ndarray, (N, P, d, d)
        The squared speeds along those of the whitened moments, and of their variance's shape.
    """

    parts: ScoreParts
    arrows: FloatArray
    tangents: FloatArray
    steepness: FloatArray
    turning: FloatArray


@dataclass(frozen=True)
class Subspaces:
    """N problems: Y'Z and its covariance, in bases whose first 1 + d directions span the null.

    `weight_root` whitens the moments for K1's estimator, if that is not efficient GMM.
    """

    sums: FloatArray
    variance: FloatArray
    n_free: int
    weight_root: Any = None

    def take(self, members: IntArray) -> Subspaces:
        return replace(self, sums=self.sums[members], variance=self.variance[members])

    def scores(self, directions: FloatArray) -> EfficientScores:
        """Evaluate the unit `directions` (N, P, 1 + d)."""
        (count, r, k) = self.sums.shape
        d = self.n_free
        size = 1 + self.n_free
        g = directions @ self.sums[:, :size]
        by_direction = np.moveaxis(self.variance[..., :size, :], 3, 1).reshape(count, size, -1)
        gamma = (directions @ by_direction).reshape(*g.shape[:2], r, k, k)
        omega = np.einsum("npa,npaij->npij", directions, gamma[:, :, :size])
        root, rank, violated = moment_root(g, omega, USABLE_SHARE)
        precision = gram(transpose(root))
        moments = apply(root, g)
        jacobian = decorrelated(self.sums[:, None], gamma, precision, g)

        tangents = rotation_to(directions)[..., 1:, :]
        columns = np.concatenate([tangents @ jacobian[:, :, :size], jacobian[:, :, size:]], axis=2)
        whitened = columns @ transpose(root)
        basis = gram_schmidt(whitened)
        if self.weight_root is None:
            tested = basis[:, :, d:]
            contrasts = basis @ root
        else:
            contrasts = gram_schmidt(columns @ self.weight_root.T) @ self.weight_root
            tested = gram_schmidt(contrasts[:, :, d:] @ omega @ transpose(root))
        parts, along = _split(moments, basis, tested, rank)
        parts = parts._replace(
            ar=np.where(violated, np.inf, parts.ar),
            score=parts.score * np.copysign(1, directions[..., 0]),
        )

        blocks = np.swapaxes(self.variance[:, :size, :, :size], 2, 3).reshape(count, size**2, -1)
        traces = precision.reshape(count, -1, k * k) @ transpose(blocks)
        traces = traces.reshape(*directions.shape, size)
        # A change of the variance's size alone moves no statistic.
        growth = (
            apply(tangents, apply(traces, directions)) / np.sqrt(np.maximum(rank, 1))[..., None]
        )
        turning = tangents @ traces @ transpose(tangents) - growth[..., None] * growth[..., None, :]
        return EfficientScores(
            parts,
            np.concatenate([along[:, :, None] @ root, contrasts[:, :, [0, d]]], axis=2),
            tangents,
            gram(whitened[:, :, :d]),
            turning,
        )


def split_moments(
    moments: FloatArray, jacobian: FloatArray, n_tested: int, rank: IntArray
) -> tuple[ScoreParts, FloatArray]:
    """Return the statistics of whitened moments and D, tested columns first, and the part that is K1."""
    basis = gram_schmidt(np.roll(jacobian, -n_tested, axis=-2))
    return _split(moments, basis, basis[..., -n_tested:, :], rank)


def _split(
    moments: FloatArray, basis: FloatArray, tested: FloatArray, rank: IntArray
) -> tuple[ScoreParts, FloatArray]:
    """`basis` spans D with the nuisance columns first, and `tested` spans the efficient score."""
    # Without spare moments K is AR, even where D is singular.
    has_spare = (rank > basis.shape[-2])[..., None]
    spare = has_spare * (moments - _projected(basis, moments))
    left = moments - _projected(basis[..., : -tested.shape[-2], :], moments)
    along = np.where(has_spare, _projected(tested, moments), left)
    ar, k1, j = map(squared_norm, (moments, along, spare))
    return ScoreParts(ar, k1, j, rank, apply(tested, moments)[..., 0]), along


def _projected(basis: FloatArray, vector: FloatArray) -> FloatArray:
    return apply(transpose(basis), apply(basis, vector))
