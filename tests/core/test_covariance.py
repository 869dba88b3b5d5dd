"""Covariances made in pieces and in batches equal the same made whole."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from weakid.core import covariance as module
from weakid.core.covariance import Covariance

N = 90
WAYS = (np.arange(N) % 7, np.arange(N) // 10)
KINDS = [
    Covariance("nonrobust", True),
    Covariance("HC1", True),
    Covariance("HC3"),
    Covariance("cluster", True, WAYS[:1], (7,)),
    Covariance("cluster", True, WAYS, (7, 9)),
    Covariance("HAC", lag_weights=np.linspace(1, 0, 20, endpoint=False)),
]


@pytest.mark.parametrize("covariance", KINDS, ids=lambda kind: kind.label)
def test_pieces_and_batches(covariance, monkeypatch):
    rng = np.random.default_rng(0)
    residuals, instruments = rng.standard_normal((4, 2, N)), rng.standard_normal((3, N))
    options = {"mean": rng.standard_normal((2, 3)), "leverage": rng.uniform(0, 0.5, N)}
    whole = [covariance.of_products(one, instruments, 3, **options) for one in residuals]
    monkeypatch.setattr(module, "_CHUNK_ROWS", 13)
    assert_allclose(covariance.of_products(residuals, instruments, 3, **options), whole, atol=1e-11)
    assert_allclose(covariance.of_products(residuals[0], instruments, 3, **options), whole[0])
