"""Threads for work on many rows. NumPy releases the global interpreter lock while it computes."""

from __future__ import annotations

import functools
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import AbstractContextManager, nullcontext
from contextvars import copy_context
from typing import Any, TypeVar

import joblib
import threadpoolctl

_T = TypeVar("_T")

# More threads gain nothing, because memory bandwidth is the limit.
_MOST_THREADS = 4


@functools.cache
def _machine() -> tuple[int, Any]:
    return min(joblib.cpu_count(), _MOST_THREADS), threadpoolctl.ThreadpoolController()


def serial_blas() -> AbstractContextManager[Any]:
    """Keep BLAS from starting threads, which would compete with ours over small matrices.

    The limit is the whole process's. Only the main thread sets it, so that changes never overlap.
    """
    if threading.current_thread() is not threading.main_thread():
        return nullcontext()
    return _machine()[1].limit(limits=1, user_api="blas")


def n_threads() -> int:
    return _machine()[0]


def in_threads(task: Callable[[Any], _T], parts: Iterable[Any]) -> Iterator[_T]:
    """Yield `task(part)` for each part, in order.

    Each task runs in a copy of the caller's context, so its warnings are collected if the caller's are.
    """
    context = copy_context()
    with serial_blas(), ThreadPoolExecutor(n_threads()) as pool:
        started: deque[Future[_T]] = deque()
        for part in parts:
            started.append(pool.submit(context.copy().run, task, part))
            # Results would pile up if the threads ran far ahead of the caller.
            if len(started) > n_threads():
                yield started.popleft().result()
        while started:
            yield started.popleft().result()
