"""Covariances made in pieces and in batches equal the same made whole."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from weakid.core.data import scores as module
from weakid.core.data.hat import Hat
from weakid.covariance.cluster import Clustered, MultiwayClustered
from weakid.covariance.independent import Heteroskedastic, Homoskedastic, LeverageAdjusted
from weakid.covariance.serial import HAC

N = 90
WAYS = (np.arange(N) % 7, np.arange(N) // 10)
KINDS = [
    Homoskedastic(name="nonrobust", use_correction=True),
    Heteroskedastic(name="HC1", use_correction=True),
    LeverageAdjusted(name="HC3"),
    Clustered(name="cluster", use_correction=True, clusters=WAYS[:1], cluster_counts=(7,)),
    MultiwayClustered(name="cluster", use_correction=True, clusters=WAYS, cluster_counts=(7, 9)),
    HAC(name="HAC", lag_weights=np.linspace(1, 0, 20, endpoint=False)),
]


@pytest.mark.parametrize("covariance", KINDS, ids=lambda kind: kind.label)
def test_pieces_and_batches(covariance, monkeypatch):
    rng = np.random.default_rng(0)
    residuals, instruments = rng.standard_normal((4, 2, N)), rng.standard_normal((3, N))
    options = {"mean": rng.standard_normal((2, 3)), "hat": Hat(np.empty((0, N)), instruments, None)}
    whole = [covariance.of_products(one, instruments, 3, **options) for one in residuals]
    monkeypatch.setattr(module, "_CHUNK_ROWS", 13)
    assert_allclose(covariance.of_products(residuals, instruments, 3, **options), whole, atol=1e-11)
    assert_allclose(covariance.of_products(residuals[0], instruments, 3, **options), whole[0])
