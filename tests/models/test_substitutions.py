"""Where another formula stands in for the one asked for, the result says so. Elsewhere it does not."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from tests import judges, samples
from tests.level import generators
from tests.moments import models
from weakid import HFUL, IV2SLS, JIVE, SpecificationWarning, thresholds

pytestmark = pytest.mark.filterwarnings("ignore::weakid.CollinearityWarning")
SAMPLE = samples.draw(0, n=1200, n_clusters=(300, 12))


def printed(res, **options):
    return " ".join(res.summary(**options).as_text().split())


def absorbing(*covariance):
    return IV2SLS(*SAMPLE.arrays, absorb=[SAMPLE.groups[:, 1], np.arange(1200) % 30]).fit(
        *covariance
    )


def clustered(cov_type="cluster"):
    return absorbing(cov_type, {"groups": SAMPLE.groups[:, 0]})


@pytest.mark.parametrize(
    ("module", "limit", "make", "words"),
    [
        (thresholds, "EXACT_LEVERAGE_ENTRIES", clustered, "takes their average"),
        (thresholds, "EXACT_LEVERAGE_ENTRIES", lambda: absorbing("HC1"), "takes their average"),
        (
            thresholds,
            "AVERAGE_LEVERAGE_ENTRIES",
            lambda: generators.clusters([4] * 900, 2)(rng()),
            "average leverage",
        ),
        (thresholds, "ROW_DF_OPERATIONS", lambda: absorbing("HC1"), "degrees of freedom are an"),
        (thresholds, "CLUSTER_DF_OPERATIONS", clustered, "degrees of freedom are an"),
    ],
)
def test_large_data_approximations(monkeypatch, module, limit, make, words):
    assert "approximation" not in printed(make())
    monkeypatch.setattr(module, limit, 0)
    res = make()
    for found in (res.robust_test(), res.robust_conf_set(), res.overid_test()):
        assert words in " ".join(found.notes)
    res.remove_data()
    assert words in printed(res)


def rng():
    return np.random.default_rng(0)


def test_cr2_errors_with_averaged_effects(monkeypatch):
    exact = clustered("CR2")
    monkeypatch.setattr(thresholds, "EXACT_LEVERAGE_ENTRIES", 0)
    res = clustered("CR2")
    assert res.bse[-1] != exact.bse[-1]
    assert "takes their average" in " ".join(res.robust_test(0, "ar").notes)
    assert "takes their average" in printed(res, params=[], method="jackknife-ar")


@pytest.mark.parametrize("covariance", [("HC1",), ("cluster", {"groups": "person"})])
def test_an_overridden_jackknife_matrix(monkeypatch, covariance):
    def said(res, matrix):
        return "takes the plain one" in " ".join(
            res.robust_test(0, "jackknife-lm", matrix=matrix).notes
        )

    data = judges.cases()
    model = JIVE.from_formula("y ~ [x ~ C(judge)] + w", data, kind="symmetric")
    assert not said(model.fit(*covariance), "symmetric")
    monkeypatch.setattr(thresholds, "JACKKNIFE_LARGE_DATA", 0)
    monkeypatch.setattr(thresholds, "JACKKNIFE_INVISIBLE_SHIFT", 1)
    res = model.fit(*covariance)
    assert said(res, "symmetric") and not said(res, "plain")
    assert "takes the plain one" in printed(res, method="ar")


def test_hful_with_absorbed_effects():
    data = judges.cases()
    assert "published HFUL" in printed(judges.fit(HFUL, data, ["cell"]))
    assert "published HFUL" not in printed(HFUL.from_formula("y ~ [x ~ C(judge)]", data).fit())


@pytest.mark.parametrize(
    ("param", "options", "name"),
    [(["x1", "x2"], {"eps": 0.01}, "SR-CQLR"), (["x1"], {"nuisance": "weak"}, "Anderson-Rubin")],
)
def test_an_option_that_changes_what_auto_picks(param, options, name):
    res = samples.design("two-regressors").fit("HC1")
    null = dict.fromkeys(param, 0.5)
    assert f"stands for the {name} test" in " ".join(res.robust_test(null, **options).notes)
    assert "stands for" in printed(res, params=[], options=options)
    assert "stands for" not in " ".join(res.robust_test(null, "ar", **options).notes)


def test_cue_with_an_exact_moment():
    def moments(params, data):
        exact = np.full(400, params.sum() - 0.8)
        return np.column_stack([models.exponential_moments(params, data), exact])

    model = models.exponential(moments=moments)
    with pytest.warns(SpecificationWarning, match="iterated GMM, and not the CUE"):
        res = model.fit("cue", n_starts=1)
    assert_allclose(res.params, model.fit("iterated", n_starts=1).params)
    assert "Method: iterated" in printed(res, params=[]) and "not the CUE" in printed(
        res, params=[]
    )
    assert "Method: cue" in printed(models.exponential().fit("cue", n_starts=1), params=[])


def test_a_first_step_that_rescales_the_moments():
    def text(unit, **options):
        model = models.exponential(
            moments=lambda p, d: models.exponential_moments(p, d) * [1, 1, 1, unit]
        )
        return printed(model.fit("one-step", n_starts=1, **options), params=[])

    assert "divided each by its size" in text(1e8)
    assert "divided each" not in text(10) + text(1e8, weight_matrix=np.diag([1, 1, 1, 1e-16]))


def test_no_pvalue_is_recommended_where_no_test_is_possible():
    res = generators.clusters([200] + [5] * 5, 4, within=(0.9, 0.3))(rng())
    text = printed(res)
    assert "cannot support a robust test" in text
    assert "recommended" not in text and "CLR-F n/a n/a (-inf, inf)" in text


def test_a_joint_test_is_not_contradicted_by_the_note_on_single_coefficients():
    res = generators.clusters([60] * 3 + [4] * 40, 24, m=2)(rng())
    text = printed(res)
    assert "Jackknife LM (recommended)" in text and "x1 Refined n/a" in text
    assert "cannot support a robust test" not in text and "some coefficients alone" in text
