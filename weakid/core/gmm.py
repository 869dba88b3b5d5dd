"""The generalized method of moments. Criteria are on the chi-square scale: sums, not means."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from weakid.core.covariance import Covariance
from weakid.core.linalg import gram, row_space, squared_norm, whitener
from weakid.core.optimize import Criterion, Minimum, Slopes, local_minima, minimize
from weakid.core.sources import LinearSource, Source
from weakid.core.types import FloatArray
from weakid.errors import NotComputableError

GMM_METHODS = ("one-step", "two-step", "iterated", "cue")


@dataclass(frozen=True, eq=False)
class Search:
    """Where and how long to look for a minimum."""

    starts: FloatArray
    maxiter: int = 200

    def minima(self, criterion: Criterion, source: Source, *first: FloatArray) -> list[Minimum]:
        found = local_minima(criterion, [*first, *self.starts], source.bounds, self.maxiter)
        if not np.isfinite(found[0].value):
            raise NotComputableError(
                "The criterion is undefined at every starting point. For EL and ET that means "
                "that zero is outside the convex hull of the moments, as when the model is false "
                "or a moment is an exact restriction. Try other starting values, or two-step GMM."
            )
        if isinstance(source, LinearSource) or len(found) == 1:
            return found
        finite = [minimum for minimum in found if np.isfinite(minimum.value)]
        return [m for m in finite if not is_dominated(source.moments(m.params))] or finite


@dataclass(frozen=True, eq=False)
class Solution:
    """An estimate of a moment model.

    Attributes
    ----------
    variance : ndarray
        NaN if the parameters are not locally identified.
    criterion : float
    overid : dict
        The statistic and degrees of freedom of each test that the fit yields.
    n_minima : int
        The number of distinct local minima that the last search met.
    probabilities : ndarray, optional
        GEL's implied probabilities.
    """

    params: FloatArray
    variance: FloatArray
    criterion: float
    converged: bool
    n_minima: int = 1
    overid: dict[str, tuple[float, int]] = field(default_factory=dict)
    probabilities: FloatArray | None = None


def precision_root(variance: FloatArray, moments: FloatArray) -> tuple[FloatArray, int]:
    """Return A with A'A a generalized inverse of `variance`, and its rank, in any units."""
    size = np.sqrt(squared_norm(moments))
    unit = np.where(size > 0, size, 1)
    root, kept, _ = whitener(variance / unit / unit[:, None], 1e-20)
    return root / unit, int(kept.sum())


def efficient_root(
    variance: FloatArray, moments: FloatArray, jacobian: FloatArray
) -> tuple[FloatArray, int]:
    """Return the root of the efficient weight matrix, and its rank.

    A combination of the moments without variance that depends on the parameters is an exact
    restriction. Adding the Jacobian's span to the variance keeps it (Rao 1971).
    """
    root, rank = precision_root(variance, moments)
    if rank == len(variance):
        return root, rank
    size = np.sqrt(squared_norm(moments))
    unit = np.where(size > 1e-12 * size.max(), size, size.max() or 1)
    span = row_space(jacobian / unit)
    widened, kept, _ = whitener(variance / unit / unit[:, None] + span.T @ span)
    return (widened / unit, int(kept.sum())) if kept.sum() > rank else (root, rank)


def has_exact_moments(source: Source, params: FloatArray) -> bool:
    """Tell whether a combination of the moments has no variance and depends on the parameters."""
    if isinstance(source, LinearSource) or not is_usable(moments := source.moments(params)):
        return False
    variance = gram(moments - moments.mean(axis=-1, keepdims=True))
    rank = precision_root(variance, moments)[1]
    if rank == len(moments) or is_dominated(moments):
        return False
    return efficient_root(variance, moments, source.jacobian_sum(params, moments))[1] > rank


def meeting_exact_moments(source: Source, params: FloatArray) -> FloatArray:
    """Move the least distance that makes the combinations without variance zero, to rounding."""
    for _ in range(4):
        moments = source.moments(params)
        centred = moments - moments.mean(axis=-1, keepdims=True)
        spread, size = np.sqrt(squared_norm(centred)), np.sqrt(squared_norm(moments))
        varies = spread > 1e-12 * size
        unit = np.where(varies, spread, 1)
        null_space = whitener(gram(centred * (varies / unit)[:, None]))[2]
        if null_space is None:
            break
        slopes = source.jacobian_sum(params, moments) / unit
        scale = np.sqrt(squared_norm(slopes)) + 1e-300
        inverse = np.linalg.pinv(null_space @ slopes.T / scale, rcond=1e-7)
        moved = np.clip(
            params - inverse @ null_space @ (moments.sum(axis=-1) / unit) / scale, *source.bounds
        )
        params = moved if is_usable(source.moments(moved)) else params
    return params


def fixed_criterion(source: Source, root: FloatArray) -> Criterion:
    """Return ‖root·g(θ)‖²."""

    def criterion(params: FloatArray) -> tuple[float, Slopes | None]:
        moments = source.moments(params)
        if not is_usable(moments):
            return np.inf, None
        scaled = root @ moments.sum(axis=-1)

        def slopes() -> tuple[FloatArray, FloatArray]:
            jacobian = source.jacobian_sum(params, moments) @ root.T
            return 2 * jacobian @ scaled, 2 * gram(jacobian)

        return float(scaled @ scaled), slopes

    return criterion


def cue_criterion(source: Source, covariance: Covariance, centered: bool = False) -> Criterion:
    """Return g(θ)'Ω(θ)⁻¹g(θ), whose gradient is 2D'Ω⁻¹g with Kleibergen's D."""

    def criterion(params: FloatArray) -> tuple[float, Slopes | None]:
        moments = source.moments(params)
        if not is_usable(moments):
            return np.inf, None
        sums = moments.sum(axis=-1)
        rows = moments - sums[:, None] / moments.shape[-1] if centered else moments
        used, variance = covariance.definite_for(rows, 0)
        root = precision_root(variance, moments)[0]
        scaled = root @ sums

        def slopes() -> tuple[FloatArray, FloatArray]:
            pull = used.neighbour_sums(scaled @ root @ rows)
            weights = 1 - pull + centered * pull.mean()
            jacobian = source.jacobian_sum(params, moments, weights) @ root.T
            return 2 * jacobian @ scaled, 2 * gram(jacobian)

        return float(scaled @ scaled), slopes

    return criterion


def is_dominated(moments: FloatArray) -> bool:
    """Tell whether one row is nearly all of some combination of the moments.

    Far out in a nonlinear model one row usually is. Criteria that divide by the variance are then
    small whatever the data say, so such a minimum is no estimate.
    """
    whitened = precision_root(gram(moments), moments)[0] @ moments
    return bool(np.einsum("in,in->n", whitened, whitened).max() > 0.9)


def is_usable(values: FloatArray) -> bool:
    """Tell whether `values` are finite, and small enough for their products to be."""
    return bool(np.abs(values).max() < 1e100)


def fit_gmm(
    source: Source,
    covariance: Covariance,
    method: str,
    first_root: FloatArray,
    search: Search,
    *,
    n_params: int,
    leverage: FloatArray | None = None,
    sandwich: bool = False,
) -> Solution:
    """Estimate by one of `GMM_METHODS`, after a first step weighted by `first_root`.

    Weights and J carry no small-sample factor; the covariance has that of `n_params` parameters.
    It rests on the moments that made the weights, or on the final ones if `sandwich`.
    """
    plain, exact = covariance.uncorrected(), has_exact_moments(source, search.starts[0])

    def weight_at(params: FloatArray) -> tuple[FloatArray, int]:
        moments = source.moments(params)
        rows = moments - moments.mean(axis=-1, keepdims=True) if exact else moments
        variance = plain.definite_for(rows, 0)[1]
        return efficient_root(variance, moments, source.jacobian_sum(params, moments))

    def step(root: FloatArray, *first: FloatArray) -> list[Minimum]:
        criterion = fixed_criterion(source, root)
        if isinstance(source, LinearSource):
            return [minimize(criterion, search.starts[0], source.bounds, 10)]
        return search.minima(criterion, source, *first)

    # Only the first weight's scale is arbitrary; this one makes its tolerances meaningful.
    size = np.linalg.norm(first_root @ source.moments(search.starts[0])) or 1.0
    first = step(first_root / size)
    size = np.linalg.norm(first_root @ source.moments(first[0].params)) or size
    polished = minimize(
        fixed_criterion(source, first_root / size), first[0].params, source.bounds, search.maxiter
    )
    weighted_at, converged = polished.params, polished.converged
    root, rank = weight_at(weighted_at)
    found = step(root, weighted_at)
    if method == "cue" and exact:
        method = "iterated"  # continuous updating would ignore them
    if method == "iterated":
        found, weighted_at, converged = _iterate(source, found, weight_at, search.maxiter)
    elif method == "cue":
        found = search.minima(cue_criterion(source, plain), source, *(m.params for m in found))
        weighted_at, converged = found[0].params, True
    j, params = found[0].value, found[0].params
    if method == "one-step":
        found, params, root = [polished, *first[1:]], polished.params, first_root
    elif method != "two-step":
        root, rank = weight_at(weighted_at)

    if exact and method != "one-step":
        params = meeting_exact_moments(source, params)
    influence = influence_map(source.jacobian_sum(params, source.moments(params)), root)
    scores = source.moments(params if sandwich else weighted_at)
    scores = scores - scores.mean(axis=-1, keepdims=True) if exact else scores
    variance = covariance.definite_for(scores, n_params, leverage)[1]
    return Solution(
        params,
        influence @ variance @ influence.T,
        criterion=j,
        converged=converged and found[0].converged,
        n_minima=sum(minimum.converged for minimum in found),
        overid={"j": (j, rank - len(params))},
    )


def _iterate(
    source: Source,
    found: list[Minimum],
    weight_at: Callable[[FloatArray], tuple[FloatArray, int]],
    maxiter: int,
) -> tuple[list[Minimum], FloatArray, bool]:
    """Update the weights until the estimate stops moving the weighted moments."""
    current, settled = found[0], False
    for _ in range(maxiter):
        previous, root = current.params, weight_at(current.params)[0]
        current = minimize(fixed_criterion(source, root), previous, source.bounds, maxiter)
        moved = (source.moments(current.params) - source.moments(previous)).sum(axis=-1)
        if settled := bool(squared_norm(root @ moved) < 1e-16):
            break
    return [current, *found[1:]], current.params, settled


def influence_map(jacobian: FloatArray, root: FloatArray) -> FloatArray:
    """Return (G'WG)⁻¹G'W, or NaN if G is singular or not finite."""
    weighted = jacobian @ root.T
    unit = np.sqrt(squared_norm(weighted))
    if len(jacobian) <= len(root) and np.isfinite(unit).all() and unit.all():
        left, values, right = np.linalg.svd(weighted / unit[:, None], full_matrices=False)
        if values[-1] > 1e-9:
            return (left / values / unit[:, None]) @ right @ root
    return np.full(jacobian.shape, np.nan)
