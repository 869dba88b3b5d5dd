"""weakid leaves the process as it found it, from any thread, and keeps out of logs."""

import io
import os
import subprocess
import sys
import textwrap
import threading
import time
import warnings
from concurrent.futures import ThreadPoolExecutor

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from dask.callbacks import Callback
from numpy.testing import assert_allclose

from tests.moments import cases
from weakid import GMM, IV2SLS, JIVE, LIML, FormulaError, SpecificationWarning, errors, summary_col


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(rng.standard_normal((1200, 5)), columns=["y", "x", "z", "z2", "w"])
    rows = np.arange(1200)
    return frame.assign(
        x=frame.x + frame.z + frame.z2, gappy=frame.w.mask(rows % 9 == 0), g=rows // 30, t=rows % 30
    )


def test_dask_fits_leave_the_warning_filters_and_callbacks_alone(data):
    before = list(warnings.filters)
    with dask.config.set(scheduler="threads", num_workers=3):
        for term in ("np.where(w > 0, w, 0)", "gappy.clip(0)"):
            IV2SLS.from_formula(f"y ~ [x ~ z] + {term}", dd.from_pandas(data, 12)).fit("HC1")
    assert warnings.filters == before and not Callback.active


def test_so_do_dask_fits_in_the_users_threads(data):
    frame, before = dd.from_pandas(data, 6), list(warnings.filters)

    def fit(_):
        model = IV2SLS.from_formula("y ~ [x ~ z] + gappy.clip(0)", frame)
        model.fit("cluster", {"groups": "g"})

    with ThreadPoolExecutor(2) as pool:
        list(pool.map(fit, range(4)))
    assert not {x[2] for x in warnings.filters if x not in before} & {
        Warning,
        UserWarning,
        FutureWarning,
    }


def test_the_users_dask_callbacks_still_run(data):
    done = []
    with Callback(posttask=lambda *_: done.append(1)):
        IV2SLS.from_formula("y ~ [x ~ z]", dd.from_pandas(data, 12))
    assert len(done) > 12


def test_no_dask_task_runs_on_after_an_error(data):
    running = []

    def slow(w):
        if 600 in w.index:
            raise RuntimeError("a bad partition")
        running.append(1)
        time.sleep(0.02 * (w.index.min() > 300))
        running.pop()
        return w

    with dask.config.set(num_workers=4), pytest.raises(FormulaError, match="bad partition"):
        IV2SLS.from_formula("y ~ [x ~ z] + slow(w)", dd.from_pandas(data, 4))
    assert not running


@pytest.mark.parametrize("quiet", [errors.silenced, errors.collecting])
def test_one_threads_silence_is_not_anothers(quiet):
    entered, finished = threading.Event(), threading.Event()

    def stay_quiet():
        with quiet():
            errors.warn("from the quiet thread", SpecificationWarning)
            entered.set()
            finished.wait(10)

    with pytest.warns(SpecificationWarning) as caught, ThreadPoolExecutor(1) as pool:
        pool.submit(stay_quiet)
        entered.wait(10)
        errors.warn("from this thread", SpecificationWarning)
        finished.set()
    assert [str(x.message) for x in caught] == ["from this thread"]


def test_trying_a_function_on_other_rows_shows_none_of_its_warnings(data):
    def fussy(w):
        if len(w) < len(data):
            warnings.warn("few rows", stacklevel=1)
        return w

    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert IV2SLS.from_formula("y ~ [x ~ z] + fussy(w)", data).fit().nobs == 1200


@pytest.mark.filterwarnings("ignore::weakid.WeakIDWarning")
def test_threads_get_the_answers_of_one_thread(data):
    formula = "y ~ [x ~ z + z2] + lag(w) + np.where(gappy > 0, gappy, 0)"
    shared = IV2SLS.from_formula(formula, data, panel=("g", "t"), absorb="t")
    shared_fit = shared.fit("cluster")
    tasks = [
        lambda: shared.fit("hac-panel").summary().as_csv().partition("Df Model")[2],
        lambda: str(shared_fit.robust_conf_set()),
        lambda: str(shared_fit.bootstrap(n_resamples=99, rng=0)),
        lambda: shared_fit.predict(data).round(8).to_string(),
        lambda: summary_col([shared_fit, shared_fit.ols]).as_latex(),
        lambda: str(JIVE.from_formula(formula, data, panel=("g", "t")).fit().robust_test()),
        lambda: str(GMM.from_formula("y ~ [x ~ z + z2]", data).fit("cue").overid_test()),
        lambda: str(LIML.from_formula("y ~ [x ~ z + z2]", dd.from_pandas(data, 3)).overid_test()),
    ]
    with ThreadPoolExecutor(4) as pool:
        found = list(pool.map(lambda task: task(), 3 * tasks))
    assert found == 3 * [task() for task in tasks]
    assert not Callback.active
    with warnings.catch_warnings(record=True) as caught:
        warnings.warn("still shown", stacklevel=1)
    assert caught


@pytest.mark.skipif(os.cpu_count() < 2, reason="BLAS has one thread here")
def test_blas_keeps_its_threads_and_others_can_limit_them():
    """The limits belong to the process, so this takes a fresh one."""
    script = """
        from concurrent.futures import ThreadPoolExecutor
        import numpy as np, threadpoolctl, weakid

        z, u = np.random.default_rng(0).standard_normal((2, 250_000))

        def fit(_):
            weakid.IV2SLS(z + u, None, z - u, z).fit("HC1")

        def count():
            return max(x["num_threads"] for x in threadpoolctl.threadpool_info())

        def limited():
            with threadpoolctl.threadpool_limits(1):
                return count()

        with ThreadPoolExecutor(2) as pool:
            before = count()
            others = pool.map(fit, range(12))
            list(map(fit, range(4))), list(others)
            print(before, count(), pool.submit(limited).result(), count())
    """
    env = os.environ | {"OMP_NUM_THREADS": "2", "OPENBLAS_NUM_THREADS": "2"}
    command = [sys.executable, "-c", textwrap.dedent(script)]
    printed = subprocess.run(command, env=env, capture_output=True, text=True, check=True).stdout
    assert printed.split() == ["2", "2", "1", "2"]


class Scaler:
    def fit_transform(self, values):
        self.mean, self.count = np.nanmean(values), len(values)
        return values - self.mean


@pytest.mark.parametrize("column", ["w", "gappy"])
@pytest.mark.parametrize(
    "formula",
    ["y ~ [x ~ z] + {}", "y ~ [x ~ z + {}]", "I(y + {}) ~ [x ~ z]", "y ~ [x ~ z] + center({})"],
)
def test_a_scaler_ends_fitted_to_all_the_rows(data, formula, column):
    scaler = Scaler()
    model = IV2SLS.from_formula(
        formula.format(f"scaler.fit_transform({column})"), data, freq_weights=1 + data.g % 2
    )
    model.fit("cluster", {"groups": data.g.mask(data.t == 3)})
    assert_allclose([scaler.mean, scaler.count], [data[column].mean(), len(data)])


class Terminal(io.StringIO):
    def isatty(self):
        return True


CALLS = {
    "confidence set": lambda data: (
        IV2SLS(data.y, None, data.x, data[["z", "z2"]]).fit("HC1").robust_conf_set()
    ),
    "Refined projection": lambda _: cases.euler(0).fit().robust_conf_set("gamma"),
    "bootstrap": lambda data: IV2SLS(data.y, None, data.x, data.z).bootstrap(n_resamples=99),
    "reading": lambda data: IV2SLS.from_formula("y ~ [x ~ z]", dd.from_pandas(data, 2)),
}


@pytest.mark.parametrize("label", CALLS)
def test_long_work_shows_its_own_name_on_a_terminal_and_nothing_in_a_log(data, label, monkeypatch):
    monkeypatch.setattr("weakid.progress.QUIET_SECONDS", -1)
    terminal, log = Terminal(), io.StringIO()
    for stream in (terminal, log):
        monkeypatch.setattr(sys, "stderr", stream)
        CALLS[label](data)
    assert label in terminal.getvalue() and "summary" not in terminal.getvalue()
    assert not log.getvalue()


def test_a_progress_bar_on_request(data, capsys):
    IV2SLS(data.y, None, data.x, data.z).bootstrap(n_resamples=99, progress=True)
    assert "bootstrap" in capsys.readouterr().err
