"""The AR, K and QLR statistics of Andrews and Guggenberger (2019)."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from weakid.core.linalg import (
    EXACT_FIT,
    LEAST_SHARE,
    ROUNDING,
    TINY,
    apply,
    eigh,
    gram,
    row_space,
    squared_norm,
    transpose,
    upper_factor,
    whitener,
)
from weakid.core.solvers.inversion import HOPELESS
from weakid.core.types import BoolArray, FloatArray, IntArray

# Below this share of a moment's own sum of squares, its variance is rounding error.
CONSTANT_TOLERANCE = 1e-26
# A direction with the share s of the variance puts a rounding error of 1e-16/s^1.5 into D, which must
# stay far below one.
USABLE_SHARE = 1e-8
# A sum that should be zero, and has no variance, may keep this share of the moments' squared size.
_VIOLATION_TOLERANCE = 1e-9


@dataclass(frozen=True)
class Moments:
    """All that the tests need of a model at a null value, for k moments and p parameters.

    Attributes
    ----------
    sums : ndarray, (..., 1 + p, k)
        The sum over rows of the moments, then of each column of their Jacobian. The k moments
        must be in comparable units, because the rank of their variance is judged on them.
    variance : ndarray, (..., 1 + p, k, 1 + p, k)
        The covariance of `sums`.
    loadings : ndarray, (..., 1 + p, 1 + tested)
        The matrix B that turns the moments and the Jacobian into the reduced form (Andrews and
        Guggenberger 2019, equation 5.3). It has no columns for nuisance parameters.
    """

    sums: FloatArray
    variance: FloatArray
    loadings: FloatArray


@dataclass(frozen=True)
class Whitened:
    """Moments scaled to unit variance, and the Jacobian made independent of them.

    Attributes
    ----------
    root : ndarray, (..., k, k)
        Ω^(-1/2).
    moments : ndarray, (..., k)
        Ω^(-1/2) g, with zeros for the combinations that are not random.
    jacobian : ndarray, (..., p, k)
        Ω^(-1/2) D, where D is the Jacobian less its regression on the moments (Andrews and
        Guggenberger 2019, equations 5.2 and 5.10).
    sigma : ndarray, (..., 1 + p, 1 + p)
        Σ, whose Kronecker product with Ω is nearest to the reduced form's variance (Andrews and
        Guggenberger 2019, equations 5.5 and 5.11).
    loadings : ndarray, (..., 1 + p, 1 + p)
        As in `Moments`.
    rank : ndarray
        The number of random combinations of the moments.
    violated : ndarray
        Whether a combination that is not random is not zero. That rejects the null (Andrews and
        Guggenberger 2019, equation 4.7).
    """

    root: FloatArray
    moments: FloatArray
    jacobian: FloatArray
    sigma: FloatArray
    loadings: FloatArray
    rank: IntArray
    violated: BoolArray

    def with_sigma_of(self, variance: FloatArray) -> Whitened:
        """Take Σ from another covariance of the moments and their Jacobian."""
        precision = gram(transpose(self.root))
        return replace(self, sigma=_kronecker_sigma(variance, precision, self.loadings, self.rank))

    @cached_property
    def ar(self) -> FloatArray:
        """The singularity-robust AR statistic (Andrews and Guggenberger 2019, equation 4.6)."""
        return squared_norm(self.moments)

    @cached_property
    def scores(self) -> FloatArray:
        """The moments' coordinates in the span of the Jacobian; signed as AR's slope if p = 1."""
        return apply(row_space(self.jacobian), self.moments)

    @property
    def k(self) -> FloatArray:
        """Kleibergen's K statistic (Andrews and Guggenberger 2019, equation 7.1).

        Without overidentification it is AR, even where D is singular.
        """
        return np.where(self._overidentified, squared_norm(self.scores), self.ar)

    def qlr(self, eps: float, standardize: bool) -> tuple[FloatArray, FloatArray]:
        """Return the quasi-likelihood ratio QLR, and the eigenvalues (..., p) that it is conditioned on.

        They are those of D*'D* in ascending order, where D* is the whitened and rescaled Jacobian (Andrews
        and Guggenberger 2019, equation 5.7). `_conditioning_root` explains the arguments.
        """
        starred = _conditioning_root(self.sigma, self.loadings, eps, standardize) @ self.jacobian
        if starred.shape[-2] == 1:
            conditioning = squared_norm(starred)
            statistic = _larger_root(self.ar - conditioning[..., 0], self.k * conditioning[..., 0])
        else:
            # Singular values keep the small eigenvalues that cross products would round away.
            conditioning = _singular_values(starred)[..., ::-1] ** 2
            joined = np.concatenate([self.moments[..., None, :], starred], axis=-2)
            statistic = np.clip(self.ar - _singular_values(joined)[..., -1] ** 2, self.k, None)
        return np.where(self._overidentified, statistic, self.ar), conditioning

    @property
    def _overidentified(self) -> BoolArray:
        return self.rank > self.jacobian.shape[-2]


def anderson_rubin(
    moments: FloatArray, variance: FloatArray, floor: FloatArray | float = 0.0
) -> tuple[FloatArray, IntArray]:
    """Return AR = g'Ω⁺g and the rank of Ω, for `moments` g (..., k) and their `variance` Ω (..., k, k).

    Ω⁺ is the generalized inverse (Andrews and Guggenberger 2019, equation 4.8). Eigenvalues up to `floor`
    count as zero.
    """
    root, kept, _ = whitener(variance, floor)
    return squared_norm(apply(root, moments)), kept.sum(axis=-1)


def whiten(moments: Moments, least_share: float = 0.0) -> Whitened:
    """Scale the moments to unit variance, and make the Jacobian independent of them.

    This is equations 4.3 to 4.5, 5.2 and 5.5 of Andrews and Guggenberger (2019), without the
    directions below `least_share` of the variance.
    """
    g = moments.sums[..., 0, :]
    variance = moments.variance
    root, rank, violated = moment_root(g, variance[..., 0, :, 0, :], least_share)
    precision = gram(transpose(root))
    jacobian = decorrelated(moments.sums[..., 1:, :], variance[..., 1:, :, 0, :], precision, g)

    return Whitened(
        root=root,
        moments=apply(root, g),
        jacobian=jacobian @ transpose(root),
        sigma=_kronecker_sigma(variance, precision, moments.loadings, rank),
        loadings=moments.loadings,
        rank=rank,
        violated=violated,
    )


def _kronecker_sigma(
    variance: FloatArray, precision: FloatArray, loadings: FloatArray, rank: IntArray
) -> FloatArray:
    """Return the Σ whose Kronecker product with Ω is nearest to the reduced form's variance.

    This is equation 5.5 of Andrews and Guggenberger (2019).
    """
    traces = np.einsum("...aibj,...ij->...ab", variance, precision)
    return transpose(loadings) @ traces @ loadings / np.maximum(rank, 1)[..., None, None]


def moment_root(
    g: FloatArray, omega: FloatArray, least_share: float = 0.0
) -> tuple[FloatArray, IntArray, BoolArray]:
    """Return Ω^(-1/2), its rank, and whether a combination without variance is not zero.

    Such a combination rejects the null (Andrews and Guggenberger 2019, equation 4.7).

    Parameters
    ----------
    g : ndarray, (..., k)
        The sums of the moments.
    omega : ndarray, (..., k, k)
        Their variance.
    least_share : float
        A direction with less than this share of the trace of Ω counts as having no variance.

    Returns
    -------
    root : ndarray, (..., k, k)
    rank, violated : ndarray, (...)
    """
    trace = np.einsum("...ii->...", omega)
    floor = CONSTANT_TOLERANCE * squared_norm(g) + least_share * trace
    root, kept, null_space = whitener(omega, floor)
    violated = np.zeros(trace.shape, dtype=bool)
    if null_space is not None:
        allowed = _VIOLATION_TOLERANCE * (trace + squared_norm(g))
        if least_share:
            # What was left out has some variance, so its sums need not be zero.
            allowed += HOPELESS * np.einsum("...ij,...ij->...", null_space @ omega, null_space)
        violated = squared_norm(apply(null_space, g)) > allowed
    return root, kept.sum(axis=-1), violated


def decorrelated(
    jacobian: FloatArray, gamma: FloatArray, precision: FloatArray, g: FloatArray
) -> FloatArray:
    """Return D (..., p, k): the Jacobian less its regression on the moments.

    This is equation 5.2 of Andrews and Guggenberger (2019).

    Parameters
    ----------
    jacobian : ndarray, (..., p, k)
    gamma : ndarray, (..., p, k, k)
        Γ, the covariance of each of the Jacobian's columns with the moments.
    precision : ndarray, (..., k, k)
        The generalized inverse of the moments' variance.
    g : ndarray, (..., k)
        The sums of the moments.
    """
    return jacobian - apply(gamma, apply(precision, g)[..., None, :])


def _conditioning_root(
    sigma: FloatArray, loadings: FloatArray, eps: float, standardize: bool
) -> FloatArray:
    """Return A with A'A = L, the matrix that rescales the Jacobian's columns in QLR.

    L is (θ, I)Σ⁻¹(θ, I)', after Σ's eigenvalues are raised to at least `eps` times the largest
    (Andrews and Guggenberger 2019, equations 5.6 and 5.7). With `standardize`, Σ is first scaled to a
    correlation matrix, so that this floor does not depend on the variables' units.
    """
    rows = loadings[..., 1:, :]  # -(θ, I) in the coordinates of Andrews and Guggenberger (2019)
    if standardize:
        diagonal = np.einsum("...ii->...i", sigma)
        # A variable without variance cannot be scaled, and its covariances are rounding error. It gets
        # a tiny standard deviation and no correlations, which keeps the other variables accurate.
        sizes = squared_norm(transpose(loadings)) + TINY
        least = sizes * np.maximum(
            EXACT_FIT * (diagonal / sizes).max(axis=-1, keepdims=True), ROUNDING**2
        )
        unit = np.sqrt(np.maximum(diagonal, least))
        varies = diagonal > least
        sigma = sigma / (unit[..., :, None] * unit[..., None, :])
        sigma = np.where(varies[..., :, None] & varies[..., None, :], sigma, np.eye(unit.shape[-1]))
        rows = rows / unit[..., None, :]
    values, vectors = eigh(sigma)
    largest = np.where(values[..., -1:] > 0, values[..., -1:], 1)
    raised = np.maximum(values, max(eps, LEAST_SHARE) * largest)
    factor = rows @ vectors / np.sqrt(raised)[..., None, :]
    if factor.shape[-2] == 1:
        return np.sqrt(squared_norm(factor))[..., None]
    return upper_factor(transpose(factor))


def _singular_values(matrix: FloatArray) -> FloatArray:
    """Return one singular value for each row, zeros included."""
    values = np.linalg.svd(matrix, compute_uv=False)
    padding = np.zeros((*values.shape[:-1], matrix.shape[-2] - values.shape[-1]))
    return np.concatenate([values, padding], axis=-1)


def _larger_root(b: FloatArray, c: FloatArray) -> FloatArray:
    """Solve x² - bx - c = 0 for x >= 0, without cancellation when b is negative."""
    half_sum = (np.abs(b) + np.sqrt(b * b + 4 * c)) / 2
    return np.where(b >= 0, half_sum, c / np.where(half_sum > 0, half_sum, 1))
