"""Short runs of the level study's hardest designs: size from both sides, and power beside it."""

import pytest

from tests.level.draws import pvalues

DRAWS = 200


# Were the size 5%, it would fall outside these bounds, 2 to 20 rejections, in 0.2% of seeds.
@pytest.mark.parametrize(
    ("design", "least_power"),
    [
        ("30 clusters, k=10", 0.2),
        pytest.param("one cluster of 500, 39 of 25", 0.85, marks=pytest.mark.slow),
        ("AR(0.9), k=1", 0.12),
        pytest.param("Driscoll-Kraay, 10 periods, k=3", 0.27, marks=pytest.mark.slow),
        pytest.param("40 judges of 3 to 60 cases", 0.3, marks=pytest.mark.slow),
        pytest.param("two-way 15 x 12, k=3", 0.25, marks=pytest.mark.slow),
    ],
)
def test_the_default_holds_its_level_where_the_papers_test_does_not(design, least_power):
    rejected = (pvalues(design, 0, DRAWS, ("default", "papers'")) < 0.05).mean(axis=0)
    (size, power, _), (papers_size, *_) = rejected
    assert 0.01 <= size <= 0.1 < papers_size
    assert power > max(least_power, 2 * size)


@pytest.mark.slow
def test_one_of_two_coefficients_in_a_persistent_series():
    design = "one of two: AR(0.9), n=200, k=2, both strong"
    (size, power, _), (wald_size, *_) = (pvalues(design, 0, 100, ("default", "Wald")) < 0.05).mean(
        axis=0
    )
    assert 0.01 <= size <= 0.12 < 0.2 < wald_size
    assert power > 0.9
