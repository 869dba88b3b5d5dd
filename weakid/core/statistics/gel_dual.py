"""Generalized empirical likelihood at given parameters (Guggenberger and Smith 2005)."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from weakid.core.linalg import TINY, apply, gram, row_space, squared_norm, transpose, whitener
from weakid.core.types import BoolArray, FloatArray, IntArray

# This share of its trace is added to the Hessian's diagonal, so that a singular one can be solved.
_RIDGE = 1e-14
# A relative decrease of the criterion below this is rounding error.
_NEGLIGIBLE_DECREASE = 1e-10
# Newton's method has converged when the squared Newton decrement is below this.
_CONVERGED = 1e-13
# It has diverged when some |λ'g| reaches this.
_DIVERGED = 1e12

RHOS = ("el", "et", "cue")


def rho_terms(rho: str, v: FloatArray) -> tuple[FloatArray, FloatArray, FloatArray]:
    """Return ρ(v) - ρ(0), -ρ'(v) and -ρ''(v).

    Where an implied probability would exceed one, EL's logarithm continues as a parabola
    (Owen 2001), which leaves any solution as it is and lets Newton's method step anywhere.
    """
    if rho == "cue":
        return -v - v * v / 2, 1 + v, np.ones_like(v)
    if rho == "et":
        grown = np.expm1(np.minimum(v, 200))
        return -grown, grown + 1, grown + 1
    if rho != "el":
        raise ValueError(f"There is no criterion {rho!r}.")
    inside = np.minimum(v, 1 - 1 / v.shape[-1])
    slope = 1 / (1 - inside)
    beyond = (v - inside) * slope
    return np.log1p(-inside) - beyond * (1 + beyond / 2), slope * (1 + beyond), slope * slope


@dataclass(frozen=True, eq=False)
class Dual:
    """GEL's maximum over the multiplier λ, solved for a batch of moments (..., k, n).

    This is the inner problem in equation 2.4 of Guggenberger and Smith (2005).

    Attributes
    ----------
    root : ndarray, (..., k, k)
        Makes the moments' cross products the identity, on the `rank` combinations that vary.
    rows : ndarray, (..., k, n)
        The moments times `root`. The `multiplier` λ belongs to these.
    value : ndarray
        2 Σ(ρ(λ'g) - ρ(0)).
    weights, curvatures : ndarray, (..., n)
        -ρ' and -ρ''. The implied probabilities are proportional to `weights`.
    solved : ndarray
        False where zero is not inside the convex hull of the rows, so that there is no solution.
    """

    root: FloatArray
    rank: IntArray
    rows: FloatArray
    multiplier: FloatArray
    value: FloatArray
    weights: FloatArray
    curvatures: FloatArray
    solved: BoolArray


def solve_dual(rho: str, moments: FloatArray) -> Dual:
    """Maximize Σ ρ(λ'g_i) over λ, for each set of `moments` (..., k, n) and a `rho` of `RHOS`.

    The moments are whitened first, which changes λ's coordinates but not the maximum.
    """
    size = np.sqrt(squared_norm(moments))
    unit = np.where(size > 0, size, 1)[..., None]
    root, kept, _ = whitener(gram(moments / unit))
    root = root / transpose(unit)
    rows = root @ moments
    flat = rows.reshape(-1, *rows.shape[-2:])
    multiplier, solved = _newton(rho, flat)
    multiplier = multiplier.reshape(rows.shape[:-1])
    terms, weights, curvatures = rho_terms(rho, (multiplier[..., None, :] @ rows)[..., 0, :])
    value = np.maximum(2 * terms.sum(axis=-1), 0)
    return Dual(
        root,
        kept.sum(axis=-1),
        rows,
        multiplier,
        value,
        weights,
        curvatures,
        solved.reshape(value.shape),
    )


def _newton(rho: str, rows: FloatArray) -> tuple[FloatArray, BoolArray]:
    """Maximize the concave Σ ρ(λ'g_i) by damped Newton steps from λ = 0, for B problems at once.

    A step is halved, up to 50 times, until the criterion does not decrease. A problem stops when:

    1. the squared Newton decrement is below `_CONVERGED`, times the mean weight -ρ' if that is below one.
       CUE's criterion is quadratic, so it takes one step. Only this rule counts as solved;
    2. every λ'g_i is at most zero and one is negative, so zero is not inside the rows' convex hull;
    3. some |λ'g_i| reaches `_DIVERGED`; or
    4. it has taken 200 steps.

    Parameters
    ----------
    rho : {"el", "et", "cue"}
    rows : ndarray, (B, k, n)
        Whitened moments.

    Returns
    -------
    multiplier : ndarray, (B, k)
        The last λ.
    solved : ndarray, (B,)
    """
    count, k, nobs = rows.shape
    multiplier = np.zeros((count, k))
    solved = np.zeros(count, dtype=bool)
    active = np.arange(count)
    index = np.zeros((count, nobs))
    value = np.zeros(count)
    weights = np.ones_like(index)
    curvatures = np.ones_like(index)
    for _ in range(200):
        gradient = -(rows @ weights[..., None])
        hessian = (rows * curvatures[:, None]) @ transpose(rows)
        ridge = _RIDGE * np.einsum("...ii->...", hessian) + TINY
        step = np.linalg.solve(hessian + ridge[:, None, None] * np.eye(k), gradient)
        decrement = (gradient * step).sum(axis=(1, 2))
        shift = (transpose(step) @ rows)[:, 0]
        length = np.ones(len(active))
        for _ in range(50):
            terms, weights, curvatures = rho_terms(rho, index + length[:, None] * shift)
            decreased = terms.sum(axis=-1) < value - _NEGLIGIBLE_DECREASE * (1 + value)
            if not decreased.any():
                break
            length[decreased] /= 2
        multiplier[active] += length[:, None] * step[..., 0]
        index = index + length[:, None] * shift
        value = terms.sum(axis=-1)
        if rho == "cue":
            done = np.ones(len(active), dtype=bool)
        else:
            done = decrement < _CONVERGED * np.minimum(weights.mean(axis=-1), 1)
        # A λ with every λ'g negative is a plane that separates zero from the rows.
        outside = (index.max(axis=-1) <= 0) & (index.min(axis=-1) < 0) & ~done
        solved[active[done]] = True
        continuing = ~done & ~outside & (np.abs(index).max(axis=-1) < _DIVERGED)
        if not continuing.all():
            active = active[continuing]
            rows = rows[continuing]
            index = index[continuing]
            value = value[continuing]
            weights = weights[continuing]
            curvatures = curvatures[continuing]
        if not len(active):
            break
    return multiplier, solved


def gel_statistic(
    test: str,
    rho: str,
    dual: Dual,
    weighted_jacobian: Callable[[FloatArray], FloatArray],
    n_tested: int,
) -> tuple[FloatArray, FloatArray]:
    """Return a GEL test statistic, before it is divided by `Pooling.divisor`.

    Parameters
    ----------
    test : {"gelr", "gel-lm", "gel-s", "gel-k", "gelr-mu", "gelr-mu-tilde"}
    rho : {"el", "et", "cue"}
    dual : Dual
        Solved at the null value.
    weighted_jacobian : callable
        Given weights (..., n), returns the weighted sum (..., p, k) of the rows' Jacobians. With the
        dual's weights that is D (Guggenberger and Smith 2005, equation 2.9).
    n_tested : int
        D's later columns belong to nuisance parameters, and are partialled out.

    Returns
    -------
    statistic : ndarray, (...)
    scores : ndarray, (..., n_tested)
        The whitened moments' coordinates in the span of D. For "gelr", a single zero.
    """
    sums = dual.rows.sum(axis=-1)
    if test == "gelr":
        return dual.value, np.zeros_like(sums[..., :1])
    jacobian = weighted_jacobian(dual.weights) @ transpose(dual.root)
    tested = jacobian[..., :n_tested, :]
    if jacobian.shape[-2] > n_tested:
        nuisance = row_space(jacobian[..., n_tested:, :])
        tested = tested - tested @ transpose(nuisance) @ nuisance
    span = row_space(tested)
    scores = apply(span, sums)
    multiplier = apply(span, dual.multiplier)
    if test in ("gel-lm", "gel-s"):
        # The LM and the score statistic (Guggenberger and Smith 2005, equations 2.11 and 2.10).
        return squared_norm(scores if test == "gel-lm" else multiplier), scores
    projected = span @ dual.rows
    if test == "gel-k":
        # Otsu's K (Guggenberger and Smith 2005, equation 2.14).
        return _otsu(rho, dual, projected), scores
    guess = {"gelr-mu": -scores, "gelr-mu-tilde": multiplier}[test]
    index = (guess[..., None, :] @ projected)[..., 0, :]
    # GELR at a guess of λ, which spares a maximization (Guggenberger and Smith 2005, Theorem 2).
    shortcut = 2 * rho_terms(rho, index)[0].sum(axis=-1)
    # Far from the null the guess can leave ρ's domain or give a value near or below zero, so that the
    # test would accept. Otsu's K, the maximum that the shortcut approximates, takes its place there.
    otsu = _otsu(rho, dual, projected)
    failed = (shortcut < np.minimum(otsu / 2, otsu - 2)) | (rho == "el") & (index.max(axis=-1) >= 1)
    return np.where(failed, otsu, shortcut), scores


def _otsu(rho: str, dual: Dual, projected: FloatArray) -> FloatArray:
    """Return GELR of the `projected` moments, which have a solution if the whole `dual` has."""
    own = solve_dual(rho, projected)
    return np.where(dual.solved | own.solved, own.value, np.inf)
