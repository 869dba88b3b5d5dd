"""CR2's adjustment and degrees of freedom against their definitions with full matrices."""

import itertools

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import linalg

from weakid.core.variance.cr2 import ClusterBlocks


@pytest.mark.parametrize("k", [1, 3])
def test_cr2_is_unbiased_and_has_the_total_variance_of_its_wishart(k):
    codes = np.repeat(np.arange(6), [1, 2, 3, 5, 8, 11])
    basis = linalg.orth(np.random.default_rng(0).standard_normal((len(codes), 4))).T
    annihilator = np.eye(len(codes)) - basis.T @ basis
    clusters = [codes == code for code in range(6)]
    roots = [linalg.fractional_matrix_power(annihilator[np.ix_(g, g)], -0.5) for g in clusters]
    blocks = ClusterBlocks(basis, codes)
    weights = blocks.adjusted(basis[:k], 0.5)
    assert_allclose(weights, basis[:k] @ linalg.block_diag(*roots), atol=1e-12)

    total = 0
    for g, h in itertools.product(clusters, repeat=2):
        covariance = weights[:, g] @ annihilator[np.ix_(g, h)] @ weights[:, h].T
        total += np.trace(covariance @ covariance) + np.trace(covariance) ** 2
    mean, df, is_exact = blocks.hotelling(weights, k)
    assert is_exact
    assert_allclose(mean, np.eye(k), atol=1e-12)
    assert df == pytest.approx(k * (k + 1) / total)
