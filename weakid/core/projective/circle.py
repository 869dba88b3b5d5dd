"""Where to look on the circle of one coefficient, β = a + s·tan(angle), infinity included."""

from __future__ import annotations

import numpy as np
from scipy import linalg

from weakid.core.types import FloatArray

# A root this near the real line may be a real double root that rounding has split.
_NEARLY_REAL = 1e-6
# The narrowest feature that the grid looks for, and how near to infinity a finite point lies.
_NARROWEST = 1e-9
NEAR_INFINITY = 1e-6
# The ends of a set are found to rounding, or nearly where each value takes an optimization.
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
    """Return a point between each two neighbouring roots of det(critical·Ω - gg').

    AR can cross `critical` at those roots only, so no piece of its set escapes these points.
    """
    angles = singular_angles(critical * variance - np.multiply.outer(sums, sums))
    roots = np.sort(angles.real[np.abs(angles.imag) < _NEARLY_REAL])
    return wrap((roots + np.append(roots[1:], roots[:1] + np.pi)) / 2)


def arcs_up_to(
    explained: FloatArray, variance: FloatArray, critical: float
) -> list[tuple[float, float]]:
    """Return the angles at which the ratio of two 2-by-2 quadratic forms is at most `critical`."""
    (low, high), vectors = np.linalg.eigh(explained - critical * variance)
    if low > 0 or high <= 0:
        return [(-np.pi / 2, np.pi / 2)] * bool(high <= 0)
    centre = np.arctan2(-vectors[1, 0], vectors[0, 0])
    reach = np.arctan(np.sqrt(-low / high))
    start, end = wrap(centre + np.array([-reach, reach])).tolist()
    return [(start, end)] if start <= end else [(-np.pi / 2, end), (start, np.pi / 2)]


def starting_angles(variance: FloatArray, n_even: int = 48) -> FloatArray:
    """Return an even grid, with more points wherever Ω is nearly singular.

    AR and the parts of K and QLR are ratios whose only poles are the singular angles. A pole at
    distance d from the circle makes features of width d there, and nothing else makes any.
    """
    step = np.pi / n_even
    poles = singular_angles(variance)
    poles = poles[(poles.imag >= 0) & (poles.imag < 2 * step)]
    offsets = np.maximum(poles.imag, _NARROWEST)[:, None] * 2.0 ** np.arange(-1, 28)
    centres = np.broadcast_to(poles.real[:, None], offsets.shape)[offsets < 2 * step]
    offsets = offsets[offsets < 2 * step]
    near_poles = wrap(np.concatenate([poles.real, centres - offsets, centres + offsets]))
    # The ends are one point of the circle; their close neighbours expose a turn across it.
    seam = np.array([-1, 1]) * (np.pi / 2 - NEAR_INFINITY)
    return np.concatenate([np.linspace(-np.pi / 2, np.pi / 2, n_even + 1), seam, near_poles])


def wrap(angle: FloatArray) -> FloatArray:
    """Return the angle in [-π/2, π/2) of the same coefficient."""
    return (angle + np.pi / 2) % np.pi - np.pi / 2
