"""A linear problem's cache is typed, and is saved as the dictionary that files have always held."""

import pytest

from tests.baseline import ONE, frame
from weakid import IV2SLS
from weakid.problems.average_effect import AverageEffect
from weakid.problems.jackknife import JackknifeSums
from weakid.problems.linear import LinearCache, LinearProblem, Variance
from weakid.problems.small_sample import SmallSample

pytestmark = pytest.mark.filterwarnings("ignore::weakid.WeakIDWarning")

ALWAYS = {
    **dict.fromkeys(["centered", "uncentered", "reduced-form", "score"], Variance),
    "small-sample": SmallSample,
    "average effect": AverageEffect,
}


def stripped(*covariance):
    problem = IV2SLS.from_formula(ONE, frame()).fit(*covariance)._problem
    assert not problem.effective_clusters < 1  # read first, so that it has an entry of its own
    return problem.without_rows()


@pytest.mark.parametrize(
    ("covariance", "own"),
    [
        (("HC1",), {"F-tilde": Variance, "jackknife  False": JackknifeSums}),
        (("HAC", {"maxlags": 2}), {"long-run errors": Variance}),
        (("cluster", {"groups": "firm"}), {"effective clusters": Variance}),
    ],
)
def test_the_saved_form_keeps_its_keys_and_classes(covariance, own):
    problem = stripped(*covariance)
    saved = problem.variances
    assert {key: type(saved[key]) for key in ALWAYS | own} == ALWAYS | own

    restored = LinearCache()
    restored.restore(saved)
    assert restored == problem.cache


def test_numbers_are_cached_as_numbers():
    cache = stripped("cluster", {"groups": "firm"}).cache
    assert type(cache.jackknife_f) is type(cache.effective_clusters) is float


def test_an_ordinary_pickle_of_an_earlier_release_fills_the_cache():
    problem = stripped("HC1")
    state = {**vars(problem), "variances": problem.variances}
    del state["cache"]
    opened = object.__new__(LinearProblem)
    opened.__setstate__(state)
    assert opened.cache == problem.cache
