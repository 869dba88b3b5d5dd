"""The GEL estimator, 2.4 of Guggenberger and Smith (2005)."""

from __future__ import annotations

import numpy as np

from weakid.core.gel import solve_dual
from weakid.core.gmm import Search, Solution, efficient_root, influence_map, is_usable
from weakid.core.linalg import gram, squared_norm, whitener
from weakid.core.optimize import Criterion, Slopes
from weakid.core.pooling import Pooling
from weakid.core.sources import Source
from weakid.core.types import FloatArray


def gel_criterion(source: Source, rho: str, pooling: Pooling) -> Criterion:
    """Return GELR of 2.6 as a function of the parameters. Its gradient is 2.7."""

    def criterion(params: FloatArray) -> tuple[float, Slopes | None]:
        moments = source.moments(params)
        if not is_usable(moments):
            return np.inf, None
        dual = solve_dual(rho, pooling.pool(moments))
        if not dual.solved:
            return np.inf, None

        def slopes() -> tuple[FloatArray, FloatArray]:
            jacobian = source.jacobian_sum(params, moments, pooling.row_weights(dual.weights))
            jacobian = jacobian @ dual.root.T
            inner = whitener(dual.rows * dual.curvatures @ dual.rows.T)[0]
            scale = 2 / pooling.divisor
            return -scale * jacobian @ dual.multiplier, scale * gram(jacobian @ inner.T)

        return float(dual.value) / pooling.divisor, slopes

    return criterion


def fit_gel(
    source: Source, rho: str, pooling: Pooling, search: Search, *first: FloatArray
) -> Solution:
    """Estimate, weighting the moments' variance by the implied probabilities, as R's gmm does."""
    found = search.minima(gel_criterion(source, rho, pooling), source, *first)
    params = found[0].params
    moments = source.moments(params)
    pooled = pooling.pool(moments)
    dual = solve_dual(rho, pooled)
    # CUE's weights can be negative; Antoine, Bonnal and Renault (2007) shrink them to uniform.
    weights = dual.weights - min(dual.weights.min(), 0)
    weights /= weights.mean()
    variance = pooled * weights @ pooled.T
    jacobian = source.jacobian_sum(params, moments, pooling.row_weights(np.ones(len(weights))))
    root, rank = efficient_root(variance, pooled, jacobian)
    influence = influence_map(jacobian, root)
    statistics = {
        "gel-lr": dual.value,
        "gel-lm": weights @ (dual.multiplier @ dual.rows) ** 2,
        "gel-j": squared_norm(root @ pooled.sum(axis=-1)),
    }
    df = rank - len(params)
    return Solution(
        params,
        influence @ variance @ influence.T * pooling.divisor,
        criterion=found[0].value,
        converged=found[0].converged,
        n_minima=sum(minimum.converged for minimum in found),
        overid={name: (float(value) / pooling.divisor, df) for name, value in statistics.items()},
        probabilities=weights / len(weights),
    )
