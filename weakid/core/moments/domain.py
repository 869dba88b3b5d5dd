"""Find where a moment function stops being defined."""

from __future__ import annotations

import numpy as np

from weakid.core.moments.conditions import MomentConditions
from weakid.core.types import FloatArray

# Without a bound, searches go this many standard errors from the estimate, or twice the estimate's size
# if that is further.
SEARCH_RADIUS = 200


def moments_if_defined(source: MomentConditions, params: FloatArray) -> FloatArray | None:
    """Return the moments at one or several trial points, or None if they fail at any."""
    try:
        moments = source.moments(params) if params.ndim == 1 else source.many(params)
    except Exception:  # a function may refuse a value in any way that it likes
        return None
    return moments if np.isfinite(moments).all() else None


def domain_bounds(source: MomentConditions, centre: FloatArray, errors: FloatArray) -> FloatArray:
    """Return the bounds (2, p), narrowed to where the moments end, as a square root's do at zero.

    From the estimate `centre`, whose standard errors are `errors`, each parameter is moved far out in each
    direction. If the moments are undefined there, bisection finds the edge. It becomes a bound only if it
    stays put when the other parameters move, and is not merely a hole. Searches cope with any other edge.
    """
    bounds = source.bounds.copy()
    radius = np.maximum(SEARCH_RADIUS * errors, 2 * np.abs(centre))
    others = np.clip(centre + np.outer([-1.3, 0.7], errors), *bounds)
    for (side, j), bound in np.ndenumerate(source.bounds):
        far = np.clip(centre[j] + (2 * side - 1) * radius[j], *source.bounds[:, j])

        def is_defined(value: float, at: FloatArray = centre, j: int = j) -> bool:
            return (
                moments_if_defined(source, np.where(np.arange(len(at)) == j, value, at)) is not None
            )

        if far == centre[j] or is_defined(far):
            continue
        inside = centre[j]
        outside = far
        for halving in range(60):
            middle = (inside + outside) / 2
            if is_defined(middle):
                inside = middle
            else:
                outside = middle
            if halving == 12 and any(is_defined(outside, at) for at in others):
                break
        else:
            beyond = outside + (far - outside) * np.geomspace(1e-4, 0.5, 6)
            if not any(map(is_defined, beyond)):
                # Prefer a round number. Adding 0.0 turns -0.0 into 0.0.
                rounded = round(float(inside), 12 - int(np.log10(abs(far - centre[j]))))
                bound = rounded + 0.0 if is_defined(rounded) else inside
        bounds[side, j] = bound
    return bounds
