"""Threads for work on many rows. NumPy lets go of the interpreter while it computes."""

from __future__ import annotations

import functools
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from typing import Any, TypeVar

import joblib
import threadpoolctl

_T = TypeVar("_T")

# More would wait for memory.
_MOST_THREADS = 4
_LOCK = threading.Lock()
_LIMITS: list[Any] = []


@functools.cache
def _machine() -> tuple[int, Any]:
    return min(joblib.cpu_count(), _MOST_THREADS), threadpoolctl.ThreadpoolController()


@contextmanager
def serial_blas() -> Iterator[None]:
    """Keep BLAS from starting threads, which would fight ours over small matrices.

    The limit is the whole process's, so of overlapping uses the last to end lifts it.
    """
    with _LOCK:
        _LIMITS.append(_machine()[1].limit(limits=1, user_api="blas"))
    try:
        yield
    finally:
        with _LOCK:
            _LIMITS.pop().restore_original_limits()


def n_threads() -> int:
    return _machine()[0]


def in_threads(task: Callable[[Any], _T], parts: Iterable[Any]) -> Iterator[_T]:
    """Yield the results in order."""
    with serial_blas(), ThreadPoolExecutor(n_threads()) as pool:
        yield from pool.map(task, parts)
