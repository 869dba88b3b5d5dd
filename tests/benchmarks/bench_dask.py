"""100 million rows of Parquet with 15 columns and 1,000 clusters. It writes 12 GB to a temporary folder."""

import os
import tempfile
from pathlib import Path

import dask.dataframe as dd
import numpy as np
import pandas as pd

from tests.benchmarks import harness
from tests.benchmarks.generated import in_own_process
from weakid import IV2SLS

CONTROLS, INSTRUMENTS = [f"w{j}" for j in range(9)], [f"z{j}" for j in range(3)]
FORMULA = f"y ~ [x ~ {' + '.join(INSTRUMENTS)}] + {' + '.join(CONTROLS)}"
FILES, ROWS = 100, 1_000_000


def write(path, seed):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame(
        rng.standard_normal((14, ROWS)).T, columns=["y", "x", *INSTRUMENTS, *CONTROLS]
    )
    data["x"] += 0.01 * data[INSTRUMENTS].sum(axis=1) + data.y
    data["y"] += 0.5 * data.x
    data.assign(cluster=rng.integers(1000, size=ROWS)).to_parquet(path, use_dictionary=False)


def summary(paths):
    res = IV2SLS.from_formula(FORMULA, dd.read_parquet(paths)).fit("cluster", {"groups": "cluster"})
    assert res.nobs == len(paths) * ROWS and 0.5 in res.robust_conf_set(alpha=0.001)
    return str(res.summary())


def run():
    with tempfile.TemporaryDirectory() as temporary:
        folder = Path(os.environ.get("WEAKID_PARQUET_DIR", temporary))
        paths = [str(folder / f"{at:03}.parquet") for at in range(FILES)]
        for seed, path in enumerate(paths):
            if not os.path.exists(path):
                write(path, seed)
        peak = in_own_process(summary, paths)[1]
        yield harness.footprint(
            ("peak memory of the whole process", peak), ("the limit", 2e9), at_most=1
        )
        whole, tenth, read = harness.best_times(
            lambda: summary(paths),
            lambda: summary(paths[: FILES // 10]),
            lambda: dd.read_parquet(paths).sum().compute(),
            repeats=1,
        )
    ours = "100 million rows: formula to summary", whole
    yield harness.growth(ours, ("Dask: read and sum the columns", read), at_most=4)
    yield harness.growth(ours, ("10 million rows", tenth), at_most=11)
