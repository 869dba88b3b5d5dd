"""Angles at which to evaluate a test of one coefficient, and closed forms for its set.

The coefficient is written β = a + s·tan(angle), for an angle in [-π/2, π/2]. Both ends are β = ±∞, so
the values form a circle. The residual at an angle has the direction b = (cos, -sin).
"""

from __future__ import annotations

import numpy as np
from scipy import linalg

from weakid.core.types import FloatArray

# A root this near the real line may be a real double root that rounding has split.
_NEARLY_REAL = 1e-6
# The least distance of a grid point from a pole.
_NARROWEST = 1e-9
# The grid's outermost finite values lie at this angle from infinity.
NEAR_INFINITY = 1e-6
# The precision of a set's ends as angles: in general, and where each value takes an optimization.
ANGLE_RESOLUTION = 1e-14
PROFILED_RESOLUTION = 1e-12


def singular_angles(form: FloatArray) -> np.ndarray:
    """Return the complex angles at which Σ b_a b_b form[a, :, b, :] is a singular matrix.

    They solve a quadratic eigenvalue problem in tan(angle), taken here in companion form.
    """
    form = form / np.abs(form).max()
    k = form.shape[1]
    left = np.eye(2 * k, k=k)
    right = np.eye(2 * k)
    left[k:, :k] = -form[0, :, 0]
    left[k:, k:] = form[0, :, 1] + form[1, :, 0]
    right[k:, k:] = form[1, :, 1]
    # SciPy's own wrapper would take several times as long as a small problem does.
    real, imaginary, bottom, *_ = linalg.lapack.dggev(left, right, compute_vl=0, compute_vr=0)
    top = real + 1j * imaginary
    with np.errstate(divide="ignore", invalid="ignore"):
        angles = np.log((bottom + 1j * top) / (bottom - 1j * top)) / 2j
    return angles[np.isfinite(angles)]


def ar_boundary(sums: FloatArray, variance: FloatArray, critical: float) -> FloatArray:
    """Return an angle between each two neighbouring roots of det(critical·Ω - gg').

    AR can cross `critical` at those roots only, so every piece of its set holds one of these angles.
    `sums` is Y'Z (2, k), and `variance` its covariance (2, k, 2, k).
    """
    angles = singular_angles(critical * variance - np.multiply.outer(sums, sums))
    roots = np.sort(angles.real[np.abs(angles.imag) < _NEARLY_REAL])
    return wrap((roots + np.append(roots[1:], roots[:1] + np.pi)) / 2)


def arcs_up_to(
    explained: FloatArray, variance: FloatArray, critical: float
) -> list[tuple[float, float]]:
    """Return the intervals of angles where b'·explained·b ≤ critical·b'·variance·b, both 2 by 2."""
    (low, high), vectors = np.linalg.eigh(explained - critical * variance)
    if high <= 0:
        return [(-np.pi / 2, np.pi / 2)]
    if low > 0:
        return []
    centre = np.arctan2(-vectors[1, 0], vectors[0, 0])
    half_width = np.arctan(np.sqrt(-low / high))
    start, end = wrap(centre + np.array([-half_width, half_width])).tolist()
    return [(start, end)] if start <= end else [(-np.pi / 2, end), (start, np.pi / 2)]


def starting_angles(variance: FloatArray, n_even: int = 48) -> FloatArray:
    """Return an even grid of angles, with more points wherever Ω is nearly singular.

    AR and the parts of K and QLR are rational functions whose only poles are the singular angles. They
    change fast only near a pole, over a width equal to its imaginary part. So the distances of the added
    points from each pole start at half that width, and double until they reach the even grid's spacing.
    """
    step = np.pi / n_even
    poles = singular_angles(variance)
    poles = poles[(poles.imag >= 0) & (poles.imag < 2 * step)]
    offsets = np.maximum(poles.imag, _NARROWEST)[:, None] * 2.0 ** np.arange(-1, 28)
    centres = np.broadcast_to(poles.real[:, None], offsets.shape)[offsets < 2 * step]
    offsets = offsets[offsets < 2 * step]
    near_poles = wrap(np.concatenate([poles.real, centres - offsets, centres + offsets]))
    # Both ends are the same point, so a turning point there shows only at their close neighbours.
    near_infinity = np.array([-1, 1]) * (np.pi / 2 - NEAR_INFINITY)
    return np.concatenate(
        [np.linspace(-np.pi / 2, np.pi / 2, n_even + 1), near_infinity, near_poles]
    )


def wrap(angle: FloatArray) -> FloatArray:
    """Return the angle in [-π/2, π/2) of the same coefficient."""
    return (angle + np.pi / 2) % np.pi - np.pi / 2
