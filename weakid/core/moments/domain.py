"""Find where a moment function stops being defined."""

from __future__ import annotations

import numpy as np

from weakid.core.moments.conditions import MomentConditions
from weakid.core.types import FloatArray

# Without a bound, searches reach this many standard errors from the estimate.
REACH = 200


def tried(source: MomentConditions, params: FloatArray) -> FloatArray | None:
    """Return the moments at a value that no fit or test asked for, or None if there are none."""
    try:
        moments = source.moments(params)
    except Exception:  # a function may refuse a value in any way that it likes
        return None
    return moments if np.isfinite(moments).all() else None


def domain_bounds(source: MomentConditions, centre: FloatArray, errors: FloatArray) -> FloatArray:
    """Narrow the bounds to where the moments end, as a root's do at zero.

    Only an edge that does not move with the other parameters is a bound. Searches find the rest.
    """
    bounds = source.bounds.copy()
    reach = np.maximum(REACH * errors, 2 * np.abs(centre))
    others = np.clip(centre + np.outer([-1.3, 0.7], errors), *bounds)
    for (side, j), bound in np.ndenumerate(source.bounds):
        far = np.clip(centre[j] + (2 * side - 1) * reach[j], *source.bounds[:, j])

        def is_defined(value: float, at: FloatArray = centre, j: int = j) -> bool:
            return tried(source, np.where(np.arange(len(at)) == j, value, at)) is not None

        if far == centre[j] or is_defined(far):
            continue
        inside = centre[j]
        outside = far
        for halving in range(60):
            middle = (inside + outside) / 2
            inside, outside = (middle, outside) if is_defined(middle) else (inside, middle)
            if halving == 12 and any(is_defined(outside, at) for at in others):
                break
        else:
            beyond = outside + (far - outside) * np.geomspace(1e-4, 0.5, 6)
            if not any(map(is_defined, beyond)):
                plain = round(float(inside), 12 - int(np.log10(abs(far - centre[j]))))
                bound = plain + 0.0 if is_defined(plain) else inside
        bounds[side, j] = bound
    return bounds
