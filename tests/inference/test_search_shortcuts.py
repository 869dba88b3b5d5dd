"""The nuisance search's early stops change no set and no p-value."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from weakid import IV2SLS
from weakid.core.projective import nuisance_search
from weakid.inference.testers import score_tester

pytestmark = pytest.mark.filterwarnings("ignore::weakid.InferenceWarning")


def fit(strength, seed):
    rng = np.random.default_rng(seed)
    z = rng.standard_normal((200, 6))
    errors = rng.standard_normal((200, 4)) + rng.standard_normal((200, 1))
    x = z @ (rng.standard_normal((6, 3)) * strength) + errors[:, 1:]
    return IV2SLS(x.sum(axis=1) + errors[:, 0], np.ones(200), x, z).fit("HC1")


def answers(res, method):
    pvalues = [res.robust_test({"x1": value}, method).pvalue for value in (0, 1)]
    return np.append(res.robust_conf_set("x1", method=method).intervals, pvalues)


@pytest.mark.parametrize(
    ("strength", "method", "is_whole"),
    [
        ([0.02, 0.02, 0.02], "auto", True),
        pytest.param([1, 1, 1], "auto", False, marks=pytest.mark.slow),
        pytest.param([0.3, 1, 1], "auto", False, marks=pytest.mark.slow),
        pytest.param([0.3, 1, 1], "lc", False, marks=pytest.mark.slow),
    ],
)
def test_the_full_search_agrees(strength, method, is_whole, monkeypatch):
    found = answers(fit(np.array(strength), 0), method)

    def never(spaces, evidence):
        count = len(spaces.sums)
        return np.ones((count, 1 + spaces.n_free)), np.zeros(count, dtype=bool)

    monkeypatch.setattr(nuisance_search, "first_try", never)
    monkeypatch.setattr(score_tester, "first_try", never)
    monkeypatch.setattr(score_tester, "accepts_every_null", lambda *_: False)
    monkeypatch.setattr(score_tester, "_CLEARLY_ACCEPTED", np.inf)

    assert (list(found[:-2]) == [-np.inf, np.inf]) == is_whole
    assert_allclose(found, answers(fit(np.array(strength), 0), method), rtol=1e-8)
