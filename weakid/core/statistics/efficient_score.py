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
from weakid.core.statistics.ar_k_qlr import USABLE_SHARE, moment_root
from weakid.core.statistics.sum_variance import SumVariance
from weakid.core.types import FloatArray, IntArray


class ScoreParts(NamedTuple):
    """AR, K1, the overidentification statistic J = AR - K (`spare`), and the rank of the variance.

    For one tested coefficient, `score` is the root of K1 with the sign of AR's slope.
    """

    ar: FloatArray
    k1: FloatArray
    spare: FloatArray
    rank: IntArray
    score: Any = 0.0


@dataclass(frozen=True)
class EfficientScores:
    """The statistics of N problems at P directions each, with the derivatives that a search needs.

    There are d nuisance coefficients and k instruments.

    Attributes
    ----------
    parts : ScoreParts
        AR is infinite where a combination of the moments without variance is not zero.
    arrows : ndarray, (N, P, 3, k)
        Three vectors of weights on the moments: for the part that K1 measures, the first nuisance column
        of D, and the first tested column. If the first reverses between two directions, K1 has a zero
        between them. If one of the others does, it may have.
    tangents : ndarray, (N, P, d, 1 + d)
        Orthonormal directions in which the nuisance coefficients move.
    steepness : ndarray, (N, P, d, d)
        The cross products of the whitened moments' derivatives along the tangents.
    turning : ndarray, (N, P, d, d)
        The like measure of how fast the moments' variance changes, other than by a scalar factor.
    """

    parts: ScoreParts
    arrows: FloatArray
    tangents: FloatArray
    steepness: FloatArray
    turning: FloatArray


@dataclass(frozen=True)
class Subspaces:
    """N null hypotheses, each with a basis of Y whose first 1 + d directions span the null.

    Attributes
    ----------
    bases : ndarray, (N, r, r)
    sums : ndarray, (N, r, k)
        Y'Z in each basis.
    variance : SumVariance
        The covariance of Y'Z in Y's own basis, so that the nulls of one sample share it.
    n_free : int
        d, the number of nuisance coefficients.
    weight_root : ndarray, (k, k), optional
        The root of the weight matrix of K1's estimator, if that is not efficient GMM.
    least_share : float
        A combination of the moments with less than this share of their variance counts as having none.
    """

    bases: FloatArray
    sums: FloatArray
    variance: SumVariance
    n_free: int
    weight_root: FloatArray | None = None
    least_share: float = USABLE_SHARE

    def take(self, members: IntArray) -> Subspaces:
        variance = self.variance.take(members)
        return replace(self, bases=self.bases[members], sums=self.sums[members], variance=variance)

    def traces(self, precision: FloatArray) -> FloatArray:
        """Return `SumVariance.traces` (N, P, 1 + d, 1 + d) within each null."""
        plane = self.bases[:, None, : 1 + self.n_free]
        return plane @ self.variance.traces(precision) @ transpose(plane)

    def scores(self, directions: FloatArray, n_measured: int | None = None) -> EfficientScores:
        """Evaluate the unit `directions` (N, P, 1 + d), and `turning` at the first `n_measured`."""
        d = self.n_free
        size = 1 + d
        residuals = directions @ self.bases[:, :size]
        g = directions @ self.sums[:, :size]
        omega = self.variance.of_moments(residuals)
        root, rank, violated = moment_root(g, omega, self.least_share)
        moments = (root @ g[..., None])[..., 0]
        weights = (moments[..., None, :] @ root)[..., 0, :]
        explained = self.bases[:, None] @ self.variance.with_moment(residuals, weights)
        jacobian = self.sums[:, None] - explained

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

        at = slice(None), slice(n_measured)
        traces = self.traces(gram(transpose(root[at])))
        # A change of the variance's size alone moves no statistic.
        growth = apply(tangents[at], apply(traces, directions[at]))
        growth /= np.sqrt(np.maximum(rank[at], 1))[..., None]
        turning = tangents[at] @ traces @ transpose(tangents[at])
        turning -= growth[..., None] * growth[..., None, :]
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
    """Return the statistics, and the part (..., k) of the moments whose squared length is K1.

    `moments` (..., k) and the `jacobian` D (..., p, k) are whitened, and the `n_tested` columns come first.
    """
    basis = gram_schmidt(np.roll(jacobian, -n_tested, axis=-2))
    return _split(moments, basis, basis[..., -n_tested:, :], rank)


def _split(
    moments: FloatArray, basis: FloatArray, tested: FloatArray, rank: IntArray
) -> tuple[ScoreParts, FloatArray]:
    """Split whitened moments into K1's part and J's, and return what `split_moments` does.

    `basis` (..., p, k) spans D with the nuisance columns first, and `tested` spans the efficient score.
    Both are orthonormal.
    """
    # Without overidentification K is AR, even where D is singular.
    is_overidentified = (rank > basis.shape[-2])[..., None]
    spare = is_overidentified * (moments - _projected(basis, moments))
    left = moments - _projected(basis[..., : -tested.shape[-2], :], moments)
    along = np.where(is_overidentified, _projected(tested, moments), left)
    ar, k1, j = map(squared_norm, (moments, along, spare))
    return ScoreParts(ar, k1, j, rank, apply(tested, moments)[..., 0]), along


def _projected(basis: FloatArray, vector: FloatArray) -> FloatArray:
    return apply(transpose(basis), apply(basis, vector))
