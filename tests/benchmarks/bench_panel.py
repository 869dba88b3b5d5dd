"""Difference and system GMM from formula to fit, beside pydynpd in an environment of its own.

pydynpd's fit includes its two tests of serial correlation, which ours leaves until they are asked for.
"""

import json
import os
import subprocess
import tempfile
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from numpy.testing import assert_allclose

from tests.benchmarks import harness
from tests.level import studies
from weakid import InferenceWarning, PanelGMM

SETUP = """\
  skipped: the comparisons with pydynpd, which fails on NumPy 2.4 and so needs an environment of its own:
    python -m venv FOLDER
    FOLDER/bin/python -m pip install pydynpd==0.2.2 "numpy==1.26.*" "pandas==2.2.*"
    export WEAKID_PYDYNPD_PYTHON=FOLDER/bin/python"""
# The warm-up has a few units only, since a large fit takes many seconds.
TIMER = """
import contextlib, io, json, sys, time
from importlib.metadata import version
import pandas as pd
from pydynpd.regression import abond
data, times = pd.read_csv(sys.argv[1]), []
with contextlib.redirect_stdout(io.StringIO()):
    abond(sys.argv[2], data[data.firm <= 200].copy(), ["firm", "year"])
    while len(times) < 5 and sum(times) < 10:
        rows = data.copy()
        start = time.perf_counter()
        (model,) = abond(sys.argv[2], rows, ["firm", "year"]).models
        times.append(time.perf_counter() - start)
table = model.regression_table.set_index("variable")
print(json.dumps({
    "timing": ["pydynpd " + version("pydynpd"), min(times)],
    "params": table.coefficient.to_dict(),
    "bse": table.std_err.to_dict(),
    "j": float(model.hansen.test_value),
    "serial": [float(test.AR) for test in model.AR_list],
}))
"""
PANEL = ("firm", "year")
# Each has our formula and options, and pydynpd's command. A system's time effects are written out,
# because pydynpd's are instruments in both equations.
MODELS = {
    "difference": (
        "n ~ [lag(n) + w ~ gmm(n, 2) + gmm(w, 2)] + k",
        {"time_effects": True},
        "n L1.n w k | gmm(n, 2:.) gmm(w, 2:.) iv(k) | timedumm nolevel",
    ),
    "system": (
        "n ~ [lag(n) + w ~ gmm(n, 2, 4) + gmm(w, 2, 4)] + k + C(year)",
        {"system": True},
        "n L1.n w k | gmm(n, 2:4) gmm(w, 2:4) iv(k) | timedumm",
    ),
}
EMPLOYMENT = "n ~ [lag(n) + w + lag(w) + k + lag(k) ~ gmm(n, 2) + gmm(w, 2) + gmm(k, 2)]"
EMPLOYMENT_COMMAND = "n L1.n w L1.w k L1.k | gmm(n, 2:.) gmm(w, 2:.) gmm(k, 2:.) | timedumm onestep"


def make_data(n_units, n_periods=10):
    """A stationary panel in which w is endogenous and k is strictly exogenous."""
    rng = np.random.default_rng(0)
    effect = rng.standard_normal(n_units)
    n = w = np.zeros(n_units)
    years = []
    for year in range(-50, n_periods):
        error, shock, k = rng.standard_normal((3, n_units))
        w = 0.6 * w + 0.3 * effect + 0.3 * error + shock
        n = 0.6 * n - 0.4 * w + 0.3 * k + effect + error + 0.2 * rng.standard_normal()
        if year >= 0:
            columns = {"firm": np.arange(n_units), "year": 2000 + year, "n": n, "w": w, "k": k}
            years.append(pd.DataFrame(columns))
    return pd.concat(years).sort_values(list(PANEL), ignore_index=True)


def fit(formula, data, method="two-step", **options):
    return PanelGMM.from_formula(formula, data, panel=PANEL, **options).fit(method)


def time_pydynpd(python, command, data, res):
    """pydynpd's label and time, once its answers have matched ours."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "panel.csv")
        data.to_csv(path, index=False)
        output = subprocess.check_output([python, "-c", TIMER, str(path), command])
    peer = json.loads(output)
    slopes = [name for name in peer["params"] if not name.startswith(("year_", "_con"))]
    ours = [f"lag({name[3:]})" if name.startswith("L1.") else name for name in slopes]
    assert_allclose(res.params[ours], [peer["params"][name] for name in slopes], rtol=1e-6)
    assert_allclose(res.bse[ours], [peer["bse"][name] for name in slopes], rtol=1e-6)
    assert_allclose(res.overid_test("j").statistic, peer["j"], rtol=1e-6)
    # After one step, pydynpd's tests take the second step's moments, and xtabond2's do not.
    if "onestep" not in command:
        serial = [res.serial_correlation_test(order).statistic for order in (1, 2)]
        assert_allclose(serial, peer["serial"], rtol=1e-6)
    return tuple(peer["timing"])


def memory(panels):
    for name, (formula, options, _) in MODELS.items():
        tasks = {n: partial(fit, formula, data, **options) for n, data in panels.items()}
        tasks[1_000]()
        small, large = (
            (f"{name}: memory for {n:,} units", harness.peak_memory(task))
            for n, task in tasks.items()
        )
        yield harness.footprint(large, small, at_most=20)


def fits(python, panels):
    for name, (formula, options, command) in MODELS.items():
        for n_units, target in ((1_000, 5), (20_000, 10)):
            ours = partial(fit, formula, panels[n_units], **options)
            peer = time_pydynpd(python, command, panels[n_units], ours())
            (seconds,) = harness.best_times(ours, repeats=5)
            label = f"weakid: {name} GMM, {n_units:,} units"
            yield harness.speedup((label, seconds), peer, at_least=target)


def employment_summary(python):
    """Roodman's (2009) system for Arellano and Bond's firms, with five sets and 113 instruments."""
    try:
        data = studies.read("empluk")
    except studies.MissingStudyError as error:
        print(f"  skipped: {error}")
        return
    data = data[list(PANEL)].assign(n=np.log(data.emp), w=np.log(data.wage), k=np.log(data.capital))

    def ours():
        res = fit(EMPLOYMENT, data, "one-step", system=True, time_effects=True)
        assert_allclose(res.params["lag(n)"], 0.9356053, atol=1e-6)
        return res.summary()

    with warnings.catch_warnings():
        warnings.simplefilter("ignore", InferenceWarning)  # the instruments are too many
        same = fit(EMPLOYMENT + " + C(year)", data, "one-step", system=True)
        label, peer_seconds = time_pydynpd(python, EMPLOYMENT_COMMAND, data, same)
        (seconds,) = harness.best_times(ours, repeats=1)
    yield harness.growth(
        ("weakid: employment system, fit and summary", seconds),
        (f"{label}: its fit", peer_seconds),
        at_most=50,
    )


def run():
    panels = {n_units: make_data(n_units) for n_units in (1_000, 20_000)}
    yield from memory(panels)
    if not (python := os.environ.get("WEAKID_PYDYNPD_PYTHON")):
        print(SETUP)
        return
    yield from fits(python, panels)
    yield from employment_summary(python)
