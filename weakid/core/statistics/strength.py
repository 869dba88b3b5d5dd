"""Measures of instrument strength.

`variance` is the covariance (1 + m, k, 1 + m, k) of the projection's Y'Z. A direction is a vector of
1 + m weights that combine the variables Y.
"""

from __future__ import annotations

import numpy as np
from scipy import optimize, stats

from weakid.core.data.projection import Projection, angle_direction
from weakid.core.linalg import (
    EXACT_FIT,
    ROUNDING,
    TINY,
    apply,
    gram,
    quadratic_form,
    squared_norm,
    unit_length,
)
from weakid.core.projective.circle import starting_angles
from weakid.core.statistics.ar_k_qlr import moment_root
from weakid.core.statistics.closed_form import least_explained
from weakid.core.statistics.overid import kleibergen_paap, moment_variance
from weakid.core.types import FloatArray, IntArray

# The worst bias is flat at its peak, so an angle this precise gives all its digits.
_PEAK_RESOLUTION = 1e-9


def _regressors(projection: Projection) -> FloatArray:
    """Return each endogenous regressor as a direction of unit length."""
    directions = projection.loadings.T[1:]
    return directions / np.sqrt(squared_norm(directions))[:, None]


def _fitted_exactly(projection: Projection, directions: FloatArray) -> np.ndarray:
    return quadratic_form(projection.residual_gram, directions) < EXACT_FIT


def partial_rsquared(projection: Projection) -> FloatArray:
    """Return the share of each regressor that the instruments explain, given the controls."""
    return np.minimum(squared_norm(_regressors(projection) @ projection.sums), 1)


def first_stage_f(projection: Projection, variance: FloatArray) -> tuple[FloatArray, IntArray]:
    """Return each first stage's Wald statistic over its degrees of freedom, and those."""
    wald, rank = _wald(projection, variance, _regressors(projection))
    return wald / rank, rank


def _wald(
    projection: Projection, variance: FloatArray, directions: FloatArray
) -> tuple[FloatArray, IntArray]:
    """Return the Wald statistics that the instruments explain the `directions`, and their ranks.

    An instrument whose product with a regressor is zero in every row has neither a sum nor a variance,
    and is not counted. A sum that has no variance and is not zero leaves no statistic.
    """
    sums = directions @ projection.sums
    root, rank, violated = moment_root(sums, moment_variance(variance, directions))
    wald = np.where(violated | (rank == 0), np.nan, squared_norm(apply(root, sums)))
    is_exact = _fitted_exactly(projection, directions)
    rank = np.where(is_exact | np.isnan(wald), projection.n_instruments, rank)
    return np.where(is_exact, np.inf, wald), rank


def cragg_donald_f(projection: Projection) -> float:
    """Return the first-stage F of the least predictable combination of the regressors."""
    ratio = least_explained(gram(projection.sums[1:]), projection.residual_gram[1:, 1:])[0]
    if ratio * EXACT_FIT > 1:
        return np.inf
    return float(ratio * projection.df_reduced_form / projection.n_instruments)


def first_stage_rank(projection: Projection, variance: FloatArray) -> tuple[float, int]:
    """Return Kleibergen and Paap's underidentification statistic, or NaN, and its degrees of freedom."""
    sums = projection.sums[1:]
    residual = projection.residual_gram[1:, 1:]
    statistic, rank = kleibergen_paap(sums, residual, variance[1:, :, 1:])
    df = projection.n_instruments - projection.n_endogenous + 1
    if rank == df:
        return float(statistic), df
    weakest = unit_length(np.append(0, least_explained(gram(sums), residual)[1]))
    exists = rank and np.isfinite(_wald(projection, variance, weakest[None])[0][0])
    return (float(statistic), int(rank)) if exists else (np.nan, df)


def effective_f(projection: Projection, variance: FloatArray) -> float:
    """Return Montiel Olea and Pflueger's (2013) statistic, for one endogenous regressor."""
    if _fitted_exactly(projection, _regressors(projection))[0]:
        return np.inf
    return float(squared_norm(projection.sums[1]) / np.trace(variance[1, :, 1]))


def effective_f_critical(variance: FloatArray, bias_ratio: float, alpha: float) -> float:
    """Return Montiel Olea and Pflueger's (2013) critical value of the effective F.

    `bias_ratio`, their x, is the bound on the bias over the bias that is tolerated.
    """
    spectrum = np.linalg.eigvalsh(variance[1, :, 1])
    total = spectrum.sum()
    x = bias_ratio
    df = total**2 * (1 + 2 * x) / (spectrum @ spectrum + 2 * x * total * spectrum[-1])
    return float(stats.ncx2.isf(alpha, df, max(x * df, ROUNDING)) / df)


def nagar_bias_bound(variance: FloatArray, omega: FloatArray | None) -> float:
    """Return the worst Nagar bias over all β, for one endogenous regressor.

    This is the bound B of Montiel Olea and Pflueger (2013). β is written as an angle, so that infinity is
    an ordinary point. The best angle of a grid is refined between its neighbours by SciPy's bounded Brent
    method, to `_PEAK_RESOLUTION`.

    Parameters
    ----------
    variance : ndarray, (2, k, 2, k)
    omega : ndarray, (2, 2), or None
        The covariance of the reduced form's errors, for the bias of LIML. None gives that of 2SLS.
    """

    def bias(angle: float) -> float:
        b = angle_direction(np.array(angle))
        own = moment_variance(variance, b)
        cross = np.tensordot(b, variance[:, :, 1], 1)
        slope = 0.0 if omega is None else (omega @ b)[1] / (b @ omega @ b)
        extremes = np.linalg.eigvalsh(cross + cross.T - slope * own)[[0, -1]]
        worst = np.abs(np.trace(cross) - slope * np.trace(own) - extremes).max()
        return float(worst / np.sqrt(np.trace(own) * np.trace(variance[1, :, 1])))

    angles = np.unique(starting_angles(variance, n_even=96))
    at = int(np.argmax([bias(angle) for angle in angles]))
    around = np.concatenate([angles[-2:-1] - np.pi, angles, angles[1:2] + np.pi])[[at, at + 2]]
    found = optimize.minimize_scalar(
        lambda angle: -bias(angle), bounds=around, options={"xatol": _PEAK_RESOLUTION}
    )
    return max(-float(found.fun), bias(angles[at]))


def _own_parts(projection: Projection) -> FloatArray:
    """Return, for each regressor, the direction of its 2SLS residual on the other regressors."""
    loadings = _regressors(projection)[:, 1:]
    weights = np.linalg.pinv(gram(loadings @ projection.sums[1:]), hermitian=True)
    directions = np.pad(weights @ loadings, ((0, 0), (1, 0)))
    return directions / np.maximum(np.sqrt(squared_norm(directions)), TINY)[:, None]


def sanderson_windmeijer_f(projection: Projection, variance: FloatArray) -> FloatArray:
    """Return each regressor's first-stage F given the other regressors."""
    k = projection.n_instruments
    m = projection.n_endogenous
    directions = _own_parts(projection) if m > 1 else _regressors(projection)
    wald, rank = _wald(projection, variance, directions)
    return wald / np.minimum(rank, k - m + 1)


def shea_rsquared(projection: Projection) -> FloatArray:
    """Return Shea's partial R², the ratio of each coefficient's OLS and 2SLS variance factors."""
    loadings = _regressors(projection)[:, 1:]
    ols = np.diag(np.linalg.pinv(gram(loadings), hermitian=True))
    tsls = np.diag(np.linalg.pinv(gram(loadings @ projection.sums[1:]), hermitian=True))
    return np.divide(ols, tsls, out=np.zeros(len(ols)), where=tsls > 0).clip(0, 1)
