"""The χ² and F reference distributions of AR, K and CLR."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose

from tests import samples
from weakid.core.data.projection import moments_at
from weakid.core.statistics.ar_k_qlr import whiten
from weakid.inference.registry import read_test


@pytest.mark.parametrize("m", [1, 2])
@pytest.mark.parametrize("key", ["ar", "k", "clr"])
def test_the_f_reference_tends_to_the_chi2_reference(key, m):
    problem = samples.draw(0, m=m, concentration=5.0).fit("HC0")._problem
    projection = problem.projection
    directions = projection.direction(samples.BETA + np.outer([-0.5, 0, 0.5], np.ones(m)))
    variance = problem.variance("centered").matrix
    whitened = whiten(moments_at(directions, projection.sums, variance, projection.loadings))
    expected = read_test(problem, key, {}, False).evaluate(whitened).pvalue
    small_sample = read_test(problem, f"{key}-f", {}, False)
    assert_allclose(replace(small_sample, df=1e8).evaluate(whitened).pvalue, expected, rtol=1e-4)
    assert (replace(small_sample, df=10.0).evaluate(whitened).pvalue > expected).all()
