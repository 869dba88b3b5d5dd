"""Timing, memory measurement and reporting for the benchmarks."""

import gc
import os
import platform
import time
import tracemalloc
from dataclasses import dataclass
from importlib.metadata import version


def best_times(*tasks, repeats):
    """The shortest wall time of each task, in seconds.

    Every task runs once untimed, so that imports and compilation do not count. The tasks then take
    turns, so that a busy spell on the machine falls on all of them.
    """
    for task in tasks:
        task()
    times = [[] for _ in tasks]
    for _ in range(repeats):
        for task, record in zip(tasks, times, strict=True):
            gc.collect()
            start = time.perf_counter()
            task()
            record.append(time.perf_counter() - start)
    return [min(record) for record in times]


def peak_memory(task):
    """The most bytes that a task holds at once, beyond what was allocated before it."""
    gc.collect()
    tracemalloc.start()
    try:
        task()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


@dataclass(frozen=True)
class Comparison:
    """Two measurements, and whether their ratio meets its target."""

    rows: dict[str, str]
    verdict: str
    met: bool

    def __str__(self):
        lines = [f"  {label:<52}{value:>12}" for label, value in self.rows.items()]
        return "\n".join([*lines, f"  {self.verdict}: {'met' if self.met else 'MISSED'}"])


def speedup(ours, peer, *, at_least):
    """Compares two (label, seconds) pairs."""
    ratio = peer[1] / ours[1]
    rows = {label: _duration(seconds) for label, seconds in (ours, peer)}
    verdict = f"{ratio:.1f} times as fast, target at least {at_least}"
    return Comparison(rows, verdict, ratio >= at_least)


def growth(ours, reference, *, at_most):
    """Compares two (label, seconds) pairs of our own."""
    ratio = ours[1] / reference[1]
    rows = {label: _duration(seconds) for label, seconds in (ours, reference)}
    return Comparison(
        rows, f"{ratio:.2f} times as long, target at most {at_most}", ratio <= at_most
    )


def no_worse(ours, peer):
    """Compares two (label, minimized criterion) pairs."""
    rows = {label: f"{value:.8f}" for label, value in (ours, peer)}
    return Comparison(rows, "target: no higher", ours[1] <= peer[1] + 1e-8)


def footprint(ours, reference, *, at_most):
    """Compares two (label, bytes) pairs."""
    ratio = ours[1] / reference[1]
    rows = {label: f"{size / 1e6:.0f} MB" for label, size in (ours, reference)}
    return Comparison(
        rows, f"{ratio:.2f} times as much, target at most {at_most}", ratio <= at_most
    )


def beside_limit(seconds, values):
    """Reports a time against one pass of X'X over the same `values`, which no method can beat."""
    (limit,) = best_times(lambda: values.T @ values, repeats=5)
    rows = {"one pass of X'X": _duration(limit)}
    return Comparison(rows, f"{seconds / limit:.1f} times the limit, no target", True)


def environment():
    packages = ", ".join(f"{name} {version(name)}" for name in ("numpy", "scipy", "pandas"))
    machine = f"{platform.system()} {platform.machine()}, {os.cpu_count()} CPUs"
    return f"Python {platform.python_version()}, {packages}; {machine}"


def _duration(seconds):
    for unit, size in (("s", 1), ("ms", 1e-3)):
        if seconds >= size:
            return f"{seconds / size:.2f} {unit}"
    return f"{seconds / 1e-6:.2f} µs"
