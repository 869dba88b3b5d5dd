"""Block sizes that the sample's own blocks can support, and what a result says of them."""

import numpy as np
import pandas as pd
import pytest

from tests import samples
from weakid import IV2SLS


@pytest.mark.parametrize(("seed", "spell"), [*((seed, 40) for seed in range(8)), (0, 80)])
def test_an_instrument_that_seldom_switches(seed, spell):
    u, v = np.random.default_rng(seed).standard_normal((2, 240))
    z = np.arange(240) // spell % 2
    months = pd.period_range("2000-01", periods=240, freq="M")
    data = pd.DataFrame({"y": z + u + v, "x": z + 0.5 * u + v, "z": z}, months)
    test = IV2SLS.from_formula("y ~ [x ~ z]", data).subsample(rng=seed, n_calibration=100)
    assert test.block_size > 0.7 * spell
    assert test.n_failed <= len(test.draws) / 4


def test_nine_regions_have_few_blocks_and_none_that_calibrate():
    data = samples.load_card()
    region = data.filter(regex="^reg66").to_numpy().argmax(axis=1)
    res = IV2SLS.from_formula(
        "lwage ~ [educ ~ nearc2 + nearc4] + exper + expersq + black + south", data
    ).fit("cluster", {"groups": region})
    test = res.subsample(block_size=2, rng=0)
    assert len(np.unique(test.draws)) == len(test.draws) == 36
    assert "only 36 distinct" in " ".join(test.notes)
    assert "No block size calibrates" in " ".join(res.subsample(rng=0).notes)
    assert len(np.unique(res.subsample(block_size=4, n_blocks=100, rng=0).draws)) == 100


def test_the_hybrid_guarantee_is_for_the_partially_studentized_t_only():
    res = IV2SLS.from_formula("lwage ~ [educ ~ nearc4]", samples.load_card()).fit()
    for method in ("t", "wald"):
        test = res.subsample(
            method=method, alternative="larger", block_size=200, n_blocks=50, rng=0
        )
        assert ("pointwise" in " ".join(test.notes)) == (method == "wald")
