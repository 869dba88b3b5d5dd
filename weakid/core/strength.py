"""Measures of instrument strength."""

from __future__ import annotations

import numpy as np

from weakid.core.kclass import least_explained
from weakid.core.linalg import apply, gram, quadratic_form, squared_norm, whitener
from weakid.core.linear import Projection
from weakid.core.overid import kleibergen_paap, moment_variance
from weakid.core.types import FloatArray

# The instruments fit a regressor exactly if they leave less than this share of its variance.
_EXACT_FIT = 1e-13


def _regressors(projection: Projection) -> FloatArray:
    """Return each endogenous regressor as a direction of unit length."""
    directions = projection.loadings.T[1:]
    return directions / np.sqrt(squared_norm(directions))[:, None]


def _fitted_exactly(projection: Projection, directions: FloatArray) -> np.ndarray:
    return quadratic_form(projection.residual_gram, directions) < _EXACT_FIT


def partial_rsquared(projection: Projection) -> FloatArray:
    """Return the share of each regressor that the instruments explain, given the controls."""
    return np.minimum(squared_norm(_regressors(projection) @ projection.sums), 1)


def first_stage_f(projection: Projection, variance: FloatArray) -> FloatArray:
    """Return each first stage's Wald statistic over k, or NaN where its variance is singular."""
    directions = _regressors(projection)
    root, kept, _ = whitener(moment_variance(variance, directions))
    wald = squared_norm(apply(root, directions @ projection.sums))
    f = np.where(kept.all(axis=-1), wald / projection.n_instruments, np.nan)
    return np.where(_fitted_exactly(projection, directions), np.inf, f)


def cragg_donald_f(projection: Projection) -> float:
    """Return the first-stage F of the least predictable combination of the regressors."""
    ratio = least_explained(gram(projection.sums[1:]), projection.residual_gram[1:, 1:])[0]
    if ratio * _EXACT_FIT > 1:
        return np.inf
    return float(ratio * projection.df_reduced_form / projection.n_instruments)


def first_stage_rank(projection: Projection, variance: FloatArray) -> float:
    """Return Kleibergen and Paap's statistic for underidentification, or NaN if singular."""
    statistic, rank = kleibergen_paap(
        projection.sums[1:], projection.residual_gram[1:, 1:], variance[1:, :, 1:]
    )
    regular = rank == projection.n_instruments - projection.n_endogenous + 1
    return float(statistic) if regular else np.nan


def effective_f(projection: Projection, variance: FloatArray) -> float:
    """Return Montiel Olea and Pflueger's (2013) statistic, for one endogenous regressor."""
    if _fitted_exactly(projection, _regressors(projection))[0]:
        return np.inf
    return float(squared_norm(projection.sums[1]) / np.trace(variance[1, :, 1]))
