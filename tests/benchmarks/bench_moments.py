"""Summaries and a bootstrap of nonlinear models, beside the first release in a process of its own."""

import io
import subprocess
import sys
import tarfile
import tempfile
from pathlib import Path

from tests.benchmarks import harness

RELEASE, ROOT = "156db89", Path(__file__).parents[2]
# The release is stopped after this many seconds, which then stand for its time.
PATIENCE = 120
TIMER = """
import sys, time, warnings
sys.path[:0] = sys.argv[1:3]
from tests.moments import cases
warnings.simplefilter("ignore")
case, times = cases.CASES[sys.argv[3]](0), []
while len(times) < 5 and sum(times) < 10:
    res, start = case.fit(), time.perf_counter()
    res.summary() if sys.argv[4] == "summary" else res.bootstrap("overid", rng=0, progress=False)
    times.append(time.perf_counter() - start)
print(min(times))
"""


def seconds(package, case, task):
    command = [sys.executable, "-c", TIMER, str(package), str(ROOT), case, task]
    try:
        return float(
            subprocess.run(command, capture_output=True, check=True, timeout=PATIENCE).stdout
        )
    except subprocess.TimeoutExpired:
        return PATIENCE


def run():
    archive = subprocess.run(
        ["git", "archive", RELEASE, "weakid"], cwd=ROOT, capture_output=True, check=True
    )
    tasks = [(case, "summary", 15) for case in ("euler", "probit", "poisson")]
    with (
        tempfile.TemporaryDirectory() as old,
        tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files,
    ):
        files.extractall(old, filter="data")
        for case, task, target in [*tasks, ("euler", "bootstrap", 5), ("poisson", "bootstrap", 5)]:
            ours, theirs = (seconds(package, case, task) for package in (ROOT, old))
            yield harness.speedup((f"{case}: {task}", ours), (RELEASE, theirs), at_least=target)
