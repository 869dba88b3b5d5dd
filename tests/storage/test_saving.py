"""Saving, loading and removing the data."""

import copy
import io
import pickle
import re
import subprocess
import sys
import threading
import zlib

import numpy as np
import pytest
import statsmodels.api as sm
from linearmodels.datasets import card
from numpy.testing import assert_allclose

import weakid
from weakid import IV2SLS, Fuller, IVResults, NotComputableError, WeakIDError
from weakid.storage import files, values

DATA = card.load().assign(unit=lambda d: d.id % 41)
FORMULA = "lwage ~ [educ ~ nearc2 + nearc4] + center(exper) + C(black) + np.log(age)"
COVARIANCES = [
    ("nonrobust", None),
    ("HC3", None),
    ("cluster", {"groups": ["unit", "age"]}),
    ("HAC", {"kernel": lambda lags: 1 - np.arange(lags + 1) / (lags + 1)}),
]


def printout(res):
    return re.sub(r"(Date|Time): +[\w, :]+?  ", "", res.summary().as_text())


@pytest.mark.filterwarnings("ignore::weakid.InferenceWarning")
@pytest.mark.parametrize("remove_data", [False, True])
@pytest.mark.parametrize(("cov_type", "cov_kwds"), COVARIANCES)
def test_a_saved_fit_answers_as_before(cov_type, cov_kwds, remove_data, tmp_path):
    res = Fuller.from_formula(FORMULA, DATA, eta=4, weights="weight").fit(cov_type, cov_kwds)
    shown, predicted = printout(res), res.predict(DATA.head(3))
    stata = res.robust_test(0.1, "ar", variance="reduced-form").statistic
    res.save(tmp_path / "fit.pkl", remove_data=remove_data)
    for loaded in (IVResults.load(tmp_path / "fit.pkl"), sm.load(tmp_path / "fit.pkl")):
        assert printout(loaded) == shown
        assert loaded.model.eta == 4
        assert_allclose(loaded.predict(DATA.head(3)), predicted)
        assert_allclose(loaded.robust_test(0.1, "ar", variance="reduced-form").statistic, stata)


def test_remove_data_leaves_a_small_fit_and_spares_the_model():
    model = IV2SLS.from_formula(FORMULA, DATA)
    res = model.fit("cluster", {"groups": DATA.unit})
    assert res.first_stage["educ"].nobs == 3010
    res.remove_data()
    assert res.model.exog is None
    assert len(pickle.dumps(res)) < 10_000
    for read in (
        lambda: res.resid,
        lambda: res.first_stage,
        res.predict,
        res.get_robustcov_results,
    ):
        with pytest.raises(NotComputableError, match="remove_data"):
            read()
    assert_allclose(model.fit().params, res.params)


def test_a_loaded_fit_takes_another_covariance():
    res = IV2SLS.from_formula(FORMULA, DATA).fit()
    loaded = copy.deepcopy(res).get_robustcov_results("cluster", groups="unit")
    assert_allclose(loaded.bse, res.get_robustcov_results("cluster", groups="unit").bse)


def test_a_newer_format_is_refused(monkeypatch):
    file = io.BytesIO()
    with monkeypatch.context() as patch:
        patch.setattr(values, "FORMAT_VERSION", 99)
        IV2SLS.from_formula(FORMULA, DATA).fit().save(file)
    with pytest.raises(WeakIDError, match="Upgrade weakid"):
        pickle.loads(file.getvalue())


@pytest.mark.slow
def test_a_new_process_predicts_with_the_callers_function(tmp_path):
    def damped(values):
        return np.sqrt(values) * scale

    scale = 3
    res = IV2SLS.from_formula(FORMULA + " + damped(exper)", DATA).fit("HC1")
    res.save(tmp_path / "fit.pkl")
    script = (
        "import pickle, sys; from linearmodels.datasets import card; damped = abs; "
        "res = pickle.load(open(sys.argv[1], 'rb')); "
        "print(*res.predict(card.load().head(3)), res.robust_test(0.1).pvalue)"
    )
    printed = subprocess.check_output([sys.executable, "-c", script, tmp_path / "fit.pkl"])
    expected = [*res.fittedvalues[:3], res.robust_test(0.1).pvalue]
    assert_allclose(np.array(printed.split(), dtype=float), expected)


def test_a_function_that_cannot_be_saved_costs_only_prediction():
    lock = threading.Lock()

    def guarded(values):
        with lock:
            return np.sqrt(values)

    res = IV2SLS.from_formula(FORMULA + " + guarded(exper)", DATA).fit()
    loaded = pickle.loads(pickle.dumps(res))
    assert printout(loaded) == printout(res)
    with pytest.raises(NotComputableError, match="'guarded', which could not be restored"):
        loaded.predict(DATA.assign(exper=DATA.exper + 1))


def test_a_file_that_cannot_be_read_says_why(tmp_path):
    whole = pickle.dumps(IV2SLS.from_formula(FORMULA, DATA).fit())
    flipped = bytearray(whole)
    flipped[len(whole) // 2] ^= 1
    for content, reason in [
        (whole[:-50], "cut short"),
        (b"lwage,educ", "no saved fit"),
        (flipped, "checksum"),
    ]:
        (tmp_path / "fit.pkl").write_bytes(content)
        with pytest.raises(WeakIDError, match=reason):
            IVResults.load(tmp_path / "fit.pkl")
    with pytest.raises(WeakIDError, match="No module named 'absent_arrow'"):
        files.restore(1, "IV2SLS", b"cabsent_arrow\narray\n.", None)
    unknown = pickle.dumps(("record", "Unheard", ("dict",), None))
    with pytest.raises(WeakIDError, match="Unheard that needs a newer weakid"):
        files.restore(2, "IVResults", unknown, zlib.crc32(unknown))


class Mine(Fuller):
    pass


def test_a_users_subclass_comes_back_as_itself():
    class Local(IV2SLS):
        pass

    for cls in (Mine, Local):
        assert type(pickle.loads(pickle.dumps(cls.from_formula(FORMULA, DATA).fit())).model) is cls


@pytest.mark.filterwarnings("ignore::weakid.WeakIDWarning")
@pytest.mark.parametrize("n_judges", [10, 60, 100, 200])
@pytest.mark.parametrize(
    ("estimator", "covariance"),
    [("JIVE", ()), ("IV2SLS", ()), ("LIML", ("HC1",)), ("IV2SLS", ("cluster", {"groups": "day"}))],
)
def test_a_file_without_rows_is_smaller_and_keeps_the_summary(n_judges, estimator, covariance):
    rng = np.random.default_rng(0)
    judge = np.arange(10 * n_judges) % n_judges
    u, v = rng.standard_normal((2, len(judge)))
    x = rng.standard_normal(n_judges)[judge] + v
    data = {"y": x + u + v, "x": x, "judge": judge, "day": np.arange(len(judge)) // 3}
    res = getattr(weakid, estimator).from_formula("y ~ [x ~ C(judge)]", data).fit(*covariance)
    whole, before = pickle.dumps(res), res.summary().tables[1:]
    res.remove_data()
    stripped = pickle.dumps(res)
    assert len(stripped) < len(whole)
    assert list(map(str, pickle.loads(stripped).summary().tables[1:])) == list(map(str, before))


@pytest.mark.parametrize(
    "cov_type", ["HC1", "cluster", "HAC", "hac-panel", "hac-groupsum", "conley"]
)
@pytest.mark.filterwarnings("ignore::weakid.WeakIDWarning")
def test_every_covariance_keeps_its_summary_in_a_smaller_file_of_few_rows(cov_type):
    data = dict(zip("yxzvw", np.random.default_rng(1).standard_normal((5, 24)), strict=True))
    data |= {"unit": np.arange(24) // 4, "t": np.arange(24) % 4}
    options = {"coords": ["v", "w"], "cutoff": 30} if cov_type == "conley" else None
    res = IV2SLS.from_formula("y ~ [x ~ z + v] + w", data, panel=("unit", "t")).fit(
        cov_type, options
    )
    whole, before = pickle.dumps(res), res.summary().tables[1:]
    res.remove_data()
    assert len(pickle.dumps(res)) < len(whole)
    after = pickle.loads(pickle.dumps(res)).summary().tables[1:]
    assert list(map(str, after)) == list(map(str, before))
