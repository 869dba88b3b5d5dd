"""Every way of writing a hypothesis means the same."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from weakid import WeakIDError
from weakid.problems.hypotheses import read_hypothesis

NAMES = ("Intercept", "C(g)[T.1]:w", "log wage", "éduc", "x", "x1", 'Q("a-b, c")')
TARGETS = ("x", "x1")


@pytest.mark.parametrize(
    "hypothesis",
    ["x = 1, x1 = 2", ["x = 1", "x1 - 2"], {"x": 1, "x1": 2}, [1, 2], (1, 2), np.array([1, 2]),
     pd.Series({"x": 1, "x1": 2}), "x = 1, x1 = 2, x + x1 = 3"],
)  # fmt: skip
def test_spellings(hypothesis):
    assert str(read_hypothesis(hypothesis, NAMES, TARGETS)) == "x = 1, x1 = 2"


def test_none_is_zero_and_a_number_is_for_all():
    assert str(read_hypothesis(None, NAMES, TARGETS)) == "x = 0, x1 = 0"
    assert str(read_hypothesis(0.5, NAMES, TARGETS)) == "x = 0.5, x1 = 0.5"


def test_printed_restrictions_read_back_the_same():
    rng = np.random.default_rng(0)
    for _ in range(50):
        matrix = rng.integers(-3, 4, (2, len(NAMES))) / 2
        values = rng.integers(-9, 9, 2) / 4
        again = read_hypothesis(
            str(read_hypothesis((matrix, values), NAMES, TARGETS)), NAMES, TARGETS
        )
        assert_allclose(again.matrix, matrix)
        assert_allclose(again.values, values)


@pytest.mark.parametrize(
    ("hypothesis", "message"),
    [
        ("educ = 0", "Did you mean 'éduc'"),
        ("x = 0, log wages = 1", "Did you mean 'log wage'"),
        ("C(g)[1]:w = 0", r"Did you mean 'C\(g\)\[T.1\]:w'"),
        ({"X1": 0}, "Did you mean 'x1'"),
        ("x > 0", "linear equalities"),
        ("x * x1 = 0", "linear equalities"),
        ("x = 1, x = 2", "contradict"),
        ("x = 1 / 0", "finite"),
        ([1, 2, 3], "one value for each of x, x1"),
        (np.nan, "NaN"),
        ({"x": "one"}, "numbers"),
    ],
)
def test_errors_say_what_is_wrong(hypothesis, message):
    with pytest.raises(WeakIDError, match=message):
        read_hypothesis(hypothesis, NAMES, TARGETS)
