"""The arranged variance of a search, against the literal products."""

import numpy as np
from numpy.testing import assert_allclose

from weakid.core.statistics.sum_variance import SumVariance


def test_sum_variance_shared_and_stacked():
    rng = np.random.default_rng(0)
    rows = rng.standard_normal((30, 3, 4))
    variance = np.einsum("nai,nbj->aibj", rows, rows)
    b = rng.standard_normal((2, 5, 3))
    w = rng.standard_normal((2, 5, 4))
    omega = np.einsum("npa,aibj,npb->npij", b, variance, b)
    for arranged in map(SumVariance.of, (variance, np.array([variance, variance]))):
        assert_allclose(arranged.of_moments(b), omega)
        assert_allclose(arranged.with_moment(b, w), np.einsum("aibj,npb,npj->npai", variance, b, w))
        assert_allclose(arranged.traces(omega), np.einsum("aibj,npij->npab", variance, omega))
