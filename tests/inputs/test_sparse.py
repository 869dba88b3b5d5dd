"""Many categorical instruments stay sparse, and give what their dense columns give."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose

from tests import judges
from weakid import GMM, IV2SLS, JIVE, LIML, DataError, NotComputableError, thresholds
from weakid.core.data import wide_rows

pytestmark = pytest.mark.filterwarnings("ignore::weakid.WeakIDWarning")
DATA = judges.cases(n=330, judges=22)
DATA["court"] = DATA.judge // 6
DATA["name"] = "Hon. " + DATA.judge.astype(str)


@pytest.fixture
def both(monkeypatch):
    """Builds a model twice, the second time with 11 instruments counting as many."""

    def build(estimator, *arguments, **options):
        dense = estimator.from_formula(*arguments, **options)
        with monkeypatch.context() as patch:
            patch.setattr(thresholds, "MANY_INSTRUMENTS", 10)
            wide = estimator.from_formula(*arguments, **options)
        assert dense._dataset.design.sparse_instruments is None
        assert wide._dataset.design.sparse_instruments is not None
        return dense, wide

    return build


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("y ~ [x ~ name] + w + C(month)", {}),
        ("y ~ [x ~ C(judge)] + w + C(court)", {"weights": "weight", "absorb": ["cell", "month"]}),
        ("y ~ 0 + [x ~ C(judge):(month > 0)]", {}),
        (
            "y ~ [x + x2 ~ C(judge, Sum) + C(stretch, Treatment(3))] + I(w + 1e6)",
            {"absorb": "court"},
        ),
    ],
)
@pytest.mark.parametrize("estimator", [LIML, JIVE])
def test_sparse_instruments_equal_dense_ones(both, estimator, formula, options):
    dense, wide = both(estimator, formula, DATA, **options)
    assert wide.instrument_names == dense.instrument_names
    assert_allclose(wide._dataset.design.instruments, dense._dataset.design.instruments)

    def figures(model):
        res = model.fit("cluster", {"groups": "person"})
        tests = [res.robust_test(0.3, method) for method in ("jackknife-lm", "clr", "ar-f")]
        tests += [
            res.overid_test("j"),
            res.endogeneity_test(),
            res.bootstrap(0.3, n_resamples=19, rng=0),
        ]
        strength = [*res.diagnostics().first_stage_f, *res.first_stage["x"].tvalues]
        return [*res.params, *res.bse, res.df_resid, *strength, *(test.statistic for test in tests)]

    assert_allclose(figures(wide), figures(dense), rtol=1e-6)


def test_estimators_that_need_dense_instruments_get_them(both):
    dense, wide = (model.fit() for model in both(GMM, "y ~ [x ~ C(judge)] + w", DATA))
    assert_allclose([wide.params, wide.bse], [dense.params, dense.bse])
    assert_allclose(wide.robust_test("w = 1").pvalue, dense.robust_test("w = 1").pvalue, rtol=1e-6)


def test_a_sparse_fit_and_what_holds_its_rows_are_saved(both):
    res = both(IV2SLS, "y ~ [x + x2 ~ C(judge)] + w + C(court)", DATA)[1].fit("HC1")
    region, points = res.robust_conf_region(method="jackknife-ar"), [[0.5, 0], [0.7, 0.1]]
    opened, again = pickle.loads(pickle.dumps((res, region)))
    assert_allclose(again.pvalues(points), region.pvalues(points))
    assert_allclose(
        opened.robust_pvalues(points, method="k"), res.robust_pvalues(points, method="k")
    )


def test_what_needs_dense_columns_beyond_the_limit_is_refused_with_advice(monkeypatch):
    data = judges.cases(n=600, judges=120)
    monkeypatch.setattr(wide_rows, "MAX_COLUMNS", 50)
    res = IV2SLS.from_formula("y ~ [x ~ C(judge)]", data).fit("HC1")
    assert "Jackknife LM (recommended)" in str(res.summary())
    for call in (lambda: res.robust_test(method="ar"), lambda: res.first_stage, res.bootstrap):
        with pytest.raises(NotComputableError, match="keep them sparse"):
            call()


def test_too_many_instruments_are_not_told_to_be_absorbed():
    data = {"y": np.arange(24_000.0), "x": np.ones(24_000), "judge": np.arange(24_000) // 2}
    with pytest.raises(DataError, match="kept sparse up to 10,000"):
        JIVE.from_formula("y ~ [x ~ C(judge)]", data)
