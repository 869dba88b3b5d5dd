"""The search for the worst Nagar bias against SciPy's global optimizer."""

import numpy as np
import pytest
from scipy import optimize

from weakid.core.statistics.strength import nagar_bias_bound


def relative_bias(beta, variance, omega):
    """Montiel Olea and Pflueger's Nagar bias over its benchmark, at the worst first stage."""
    w1 = variance[0, :, 0]
    w12 = variance[0, :, 1]
    w2 = variance[1, :, 1]
    s1 = w1 - beta * (w12 + w12.T) + beta**2 * w2
    s12 = w12 - beta * w2
    slope = 0
    if omega is not None:
        slope = (omega[0, 1] - beta * omega[1, 1]) / ([1, -beta] @ omega @ [1, -beta])
    eigenvalues = np.linalg.eigvalsh(s12 + s12.T - slope * s1)
    bias = np.abs(np.trace(s12 - slope * s1) - eigenvalues).max()
    return bias / np.sqrt(np.trace(s1) * np.trace(w2))


@pytest.mark.parametrize("is_liml", [False, True])
@pytest.mark.parametrize("k", [2, 5])
def test_the_bound_is_the_global_maximum(k, is_liml):
    root = np.random.default_rng(k).standard_normal((2 * k, 2 * k + 1))
    variance = (root @ root.T).reshape(2, k, 2, k)
    omega = np.einsum("aibi->ab", variance) / k if is_liml else None
    best = optimize.differential_evolution(
        lambda angle: -relative_bias(np.tan(angle[0]), variance, omega),
        [(-np.pi / 2, np.pi / 2)],
        popsize=30,
        tol=1e-9,
        seed=0,
    )
    assert nagar_bias_bound(variance, omega) == pytest.approx(-best.fun, rel=1e-7)


@pytest.mark.parametrize("k", [3, 10])
def test_the_bounds_under_homoskedasticity_are_known(k):
    omega = np.array([[2.0, 0.7], [0.7, 1.0]])
    variance = np.einsum("ab,ij->aibj", omega, np.eye(k))
    assert nagar_bias_bound(variance, None) == pytest.approx(1 - 2 / k)
    assert nagar_bias_bound(variance, omega) == pytest.approx(1 / k)
