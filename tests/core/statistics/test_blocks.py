"""The cross products of blocks, against each block's own rows."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from weakid.core.statistics.blocks import reduce_blocks, window_grams


@pytest.mark.parametrize(("n", "count"), [(5, 1), (23, 3), (24, 2), (25, 2), (9000, 4)])
def test_windows_of_sequences(n, count):
    rng = np.random.default_rng(n)
    data, sequences = rng.standard_normal((5, n)), rng.integers(n, size=(count, n))
    firsts = np.append([0, 0, n - 1], rng.integers(n, size=20))
    ends = firsts + np.append([n, 1, 3], rng.integers(1, n, size=20))
    grams = window_grams(data, sequences, firsts, ends)
    for at, window in enumerate(map(np.arange, firsts, ends)):
        for found, sequence in zip(grams[:, :, at].T, sequences, strict=True):
            rows = data[:, sequence[window % n]]
            assert_allclose(np.tril(found.T), np.tril(rows @ rows.T), atol=1e-9)


@pytest.mark.parametrize("c", [0, 3])
def test_elimination_skips_dependent_variables(c):
    k = 3
    blocks = np.random.default_rng(c).standard_normal((3, c + k + 2, 30))
    blocks[1, 0] = 0
    blocks[2, c + 1] = blocks[2, : c + 1].sum(axis=0)
    grams = np.einsum("bin,bjn->ijb", blocks, blocks)
    grams[np.triu_indices(len(grams), 1)] = np.nan
    found = reduce_blocks(grams, c, k, with_maps=True)
    assert_array_equal(found.n_controls + found.n_instruments, c + k - np.array([0, 1, 1]))
    for at, block in enumerate(blocks):
        y = block[c + k :]
        on_w, on_all = (y - y @ np.linalg.pinv(block[:p]) @ block[:p] for p in (c, c + k))
        assert_allclose(found.residual[at], on_all @ on_all.T)
        assert_allclose(found.sums[at] @ found.sums[at].T, on_w @ on_w.T - on_all @ on_all.T)
        z, outcomes = np.split(found.maps[at] @ block, [k])
        assert_allclose(outcomes, on_w)
        assert_allclose(outcomes @ z.T, found.sums[at], atol=1e-12)
