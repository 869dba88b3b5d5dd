"""Dask frames whose partitions are made when they are read, and a process's peak memory."""

import multiprocessing
import re
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import dask.dataframe as dd
import numpy as np
import pandas as pd

CONTROLS = [f"w{j}" for j in range(10)]
INSTRUMENTS = [f"z{j}" for j in range(5)]
FORMULA = f"y ~ [x ~ {' + '.join(INSTRUMENTS)}] + {' + '.join(CONTROLS)}"
SLOPE = 0.5
PARTITION_ROWS = 500_000


def generated(nobs, labels):
    """`labels(rows, nobs, rng)` returns the columns of labels. Each has an effect on the outcome."""
    starts = range(0, nobs, PARTITION_ROWS)
    spans = [(start, min(start + PARTITION_ROWS, nobs)) for start in starts]
    return dd.from_map(
        _partition, spans, args=(nobs, labels), meta=_partition((0, 1), nobs, labels)[:0]
    )


def _partition(span, nobs, labels):
    rng = np.random.default_rng(span)
    rows = np.arange(*span)
    groups = labels(rows, nobs, rng)
    # Uniform numbers, since normal ones would take longer to draw than the fit takes.
    values = rng.random((3 + len(INSTRUMENTS) + len(CONTROLS), len(rows)))
    values[1:] -= 0.5
    weights, y, x, *exogenous = values
    weights += 0.5
    y += 0.1 * sum(codes & 7 for codes in groups.values())
    x += y + 0.1 * sum(exogenous[: len(INSTRUMENTS)])
    y += SLOPE * x + exogenous[-1]
    names = ["weights", "y", "x", *INSTRUMENTS, *CONTROLS]
    return pd.DataFrame(dict(zip(names, values, strict=True)) | groups, rows, copy=False)


def in_own_process(task, *args):
    """Returns a task's seconds, and the peak resident bytes of a new process that runs it. Needs Linux."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_measured, task, *args).result()


def _measured(task, *args):
    start = time.perf_counter()
    task(*args)
    seconds = time.perf_counter() - start
    # getrusage would report the parent's peak.
    status = Path("/proc/self/status").read_text()
    return seconds, 1024 * int(re.search(r"VmHWM:\s*(\d+)", status)[1])
