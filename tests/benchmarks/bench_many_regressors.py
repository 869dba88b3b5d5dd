"""Arellano and Bond's default set and a Poisson fit of 11 parameters, beside release 615a772."""

import json
import os
import subprocess
import sys
import tempfile
import time
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

from weakid import GMM

ROOT = Path(__file__).parents[2]
RELEASE = "615a772"


def arellano_bond(folder):
    panel = np.log(pd.read_csv(folder / "empluk.csv").set_index(["firm", "year"]))
    change = panel.groupby("firm").diff()
    data = change.assign(**{f"n{j}": change.emp.groupby("firm").shift(j) for j in (1, 2)}).dropna()
    firm, year = (data.index.get_level_values(level).to_numpy() for level in (0, 1))
    columns = {
        f"{name} {t} {j}": panel[name].unstack().fillna(0).loc[firm, t - j].to_numpy() * (year == t)
        for name, first in (("emp", 2), ("wage", 1))
        for t in np.unique(year)
        for j in range(first, first + 3)
        if t - j >= 1976
    }
    z = pd.DataFrame(columns, data.index)
    gap = np.abs(year[:, None] - year)
    h = (firm[:, None] == firm) * (2 * (gap == 0) - (gap == 1))
    every = np.column_stack([data.capital, z])
    res = GMM(data.emp, data[["capital"]], data[["n1", "n2", "wage"]], z).fit(
        "two-step", "cluster", {"groups": firm}, weight_matrix=np.linalg.inv(every.T @ h @ every)
    )
    return lambda: np.ravel(res.robust_conf_set("n1").intervals)


def poisson(folder, errors):
    d = pd.read_csv(folder / "cigmales.csv").assign(const=1.0)
    w = d[["const", "price", "restaurant", "income", "age", "educ", "famsize", "race"]]
    x = np.column_stack([w, d.age**2, d.educ**2, d.habit])
    z = np.column_stack([x[:, :-1], d.age**3, d.educ**3, d.age * d.educ, d.lagprice, d.reslgth])
    y = d.cigarettes.to_numpy(float)
    model = GMM.from_moments(lambda b, _: z * errors(y, x @ b)[:, None], None, np.zeros(11))
    return lambda: np.asarray(model.fit(weight_matrix=np.linalg.inv(z.T @ z)).params)


CASES = {
    "Arellano-Bond set": arellano_bond,
    "Poisson fit, multiplicative": partial(poisson, errors=lambda y, v: y * np.exp(-v) - 1),
    "Poisson fit, additive": partial(poisson, errors=lambda y, v: y - np.exp(v)),
}


def measure(source, name):
    """The CPU seconds and the answer of a case, in a new process that imports weakid from `source`."""
    env = {**os.environ, "PYTHONPATH": str(source)}
    return json.loads(subprocess.check_output([sys.executable, __file__, name], env=env))


def run():
    # The release's process runs this file too, and cannot import the tests.
    from tests.benchmarks.harness import speedup

    folder = Path(os.environ.get("WEAKID_STUDIES_DIR", ""))
    if not all((folder / name).exists() for name in ("empluk.csv", "cigmales.csv")):
        print("  SKIPPED: WEAKID_STUDIES_DIR must hold empluk.csv and cigmales.csv.")
        return
    with tempfile.TemporaryDirectory() as release:
        try:
            archive = subprocess.check_output(["git", "archive", RELEASE, "weakid"], cwd=ROOT)
            subprocess.run(["tar", "-x", "-C", release], input=archive, check=True)
        except (OSError, subprocess.CalledProcessError):
            print(f"  SKIPPED: this needs git, tar and the commit {RELEASE}.")
            return
        for name in CASES:
            (ours, answer), (theirs, expected) = (measure(x, name) for x in (ROOT, release))
            np.testing.assert_allclose(answer, expected, rtol=1e-8, atol=1e-8)
            yield speedup((name, ours), (f"the same at {RELEASE}", theirs), at_least=10)


if __name__ == "__main__":
    task = CASES[sys.argv[1]](Path(os.environ["WEAKID_STUDIES_DIR"]))
    start = time.process_time()
    found = task()
    print(json.dumps([time.process_time() - start, found.tolist()]))
