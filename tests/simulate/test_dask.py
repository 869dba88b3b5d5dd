"""A real cluster of worker processes on loopback gives the draws of one core."""

import os
import signal

import joblib
import numpy as np
import pandas as pd
import pytest
from distributed import Client, LocalCluster
from numpy.testing import assert_allclose

from tests import samples
from weakid import GMM, simulate

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def client():
    options = {
        "n_workers": 2,
        "threads_per_worker": 1,
        "host": "127.0.0.1",
        "dashboard_address": None,
    }
    with (
        LocalCluster(**options, scheduler_kwargs={"dashboard_address": "127.0.0.1:0"}) as cluster,
        Client(cluster) as client,
    ):
        yield client


def nonlinear(hook=lambda: None, data_class=dict):
    def moments(params, data):
        hook()
        return np.column_stack([data["t"] * params[0] - 1, (data["t"] * params[0]) ** 2 - 2])

    data = data_class(t=np.random.default_rng(0).exponential(0.5, 200))
    return GMM.from_moments(moments, data, {"rate": 2.0}).fit(n_starts=1)


def test_every_procedure_gives_the_same_draws(client):
    linear = samples.draw(0, n=3000).fit("HC1")

    def run(n_jobs):
        options = {"rng": 0, "n_jobs": n_jobs}
        return [
            linear.bootstrap("overid", n_resamples=199, **options).draws,
            linear.subsample(block_size=[50, 100], n_calibration=20, **options).draws,
            nonlinear().subsample(2, block_size=40, n_blocks=30, **options).draws,
            pd.Series(
                simulate.rejection_rates(
                    simulate.TimeSeriesIV(0.1, 0.5), n_replications=300, **options
                ).rate
            ),
        ]

    with joblib.parallel_config(backend="dask"):
        found = run(-1)
    for ours, expected in zip(found, run(1), strict=True):
        assert_allclose(ours, expected, rtol=1e-12)


def test_the_data_reach_each_worker_once(client, tmp_path):
    log = tmp_path / "arrivals"

    class Logged(dict):
        def __reduce__(self):
            def arrive(items):
                with open(log, "a") as file:
                    print(os.getpid(), file=file)
                return Logged(items)

            return arrive, (dict(self),)

    res = nonlinear(data_class=Logged)
    with joblib.parallel_config(backend="dask"):
        res.bootstrap("overid", n_resamples=300, rng=0, n_jobs=-1)
    arrivals = [pid for pid in log.read_text().split() if int(pid) != os.getpid()]
    assert 1 <= len(arrivals) == len(set(arrivals))


def test_a_worker_killed_mid_run_changes_nothing(client, tmp_path):
    parent, marker, calls = os.getpid(), tmp_path / "killed", []

    def die_once():
        calls.append(None)
        if os.getpid() != parent and len(calls) > 1000:
            try:
                marker.touch(exist_ok=False)
            except FileExistsError:
                return
            os.kill(os.getpid(), signal.SIGKILL)

    res = nonlinear(die_once)
    calls.clear()
    with joblib.parallel_config(backend="dask"):
        found = res.bootstrap("overid", n_resamples=200, rng=0, n_jobs=-1)
    assert marker.exists()
    assert_allclose(found.draws, res.bootstrap("overid", n_resamples=200, rng=0).draws, rtol=1e-12)
