"""Saving, loading and removing the data."""

import copy
import gzip
import io
import json
import pickle
import pickletools
import re
import subprocess
import sys
import threading

import numpy as np
import pytest
import statsmodels.api as sm
from linearmodels.datasets import card
from numpy.testing import assert_allclose

from tests.storage import saved_fits
from weakid import IV2SLS, Fuller, IVResults, NotComputableError, WeakIDError
from weakid.models import storage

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


def test_a_file_names_only_the_one_function_that_opens_it():
    saved = pickle.dumps(IV2SLS.from_formula(FORMULA, DATA).fit())
    assert set(re.findall(rb"(?:weakid|patsy|statsmodels)\.[a-z_.]+", saved)) == {
        b"weakid.models.storage",
        b"patsy.state",  # center(), which is opened only to predict
    }
    assert "restore" in [argument for _, argument, _ in pickletools.genops(saved)]


def test_a_newer_format_is_refused(monkeypatch):
    file = io.BytesIO()
    with monkeypatch.context() as patch:
        patch.setattr(storage, "FORMAT_VERSION", 99)
        IV2SLS.from_formula(FORMULA, DATA).fit().save(file)
    with pytest.raises(WeakIDError, match="Upgrade weakid"):
        pickle.loads(file.getvalue())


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
        loaded.predict(DATA)


@pytest.mark.filterwarnings("ignore::weakid.InferenceWarning")
@pytest.mark.parametrize("version", range(1, storage.FORMAT_VERSION + 1))
def test_the_files_of_every_format_still_open(version):
    with gzip.open(saved_fits.FOLDER / f"format{version}.pkl.gz") as file:
        loaded = pickle.load(file)
    expected = json.loads((saved_fits.FOLDER / f"format{version}.json").read_text())
    for name, figures in expected.items():
        assert_allclose(
            saved_fits.figures(name, loaded[name]), figures, rtol=1e-7, atol=1e-12, err_msg=name
        )
