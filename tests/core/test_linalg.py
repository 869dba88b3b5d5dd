"""The stacked shortcuts against LAPACK."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from weakid.core import linalg


@pytest.mark.parametrize("k", [1, 2, 5])
def test_stacked_factors_equal_lapacks(k):
    variance = linalg.gram(np.random.default_rng(k).standard_normal((3, 200, k, k + 3)))
    expected = np.linalg.inv(np.linalg.cholesky(variance))
    assert_allclose(linalg.inverse_cholesky(variance), expected, atol=1e-12)
    assert_allclose(linalg.inverse_cholesky(np.asfortranarray(variance)), expected, atol=1e-12)
    values, vectors = linalg.eigh(variance)
    assert_allclose(values, np.linalg.eigvalsh(variance))
    assert_allclose(
        vectors * values[..., None, :] @ linalg.transpose(vectors), variance, atol=1e-12
    )
    variance[1, 7] = 0
    with pytest.raises(np.linalg.LinAlgError):
        linalg.inverse_cholesky(variance)
