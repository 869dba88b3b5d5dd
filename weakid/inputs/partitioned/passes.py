"""One pass over a Dask frame. Dask does the scheduling, locally or on a cluster."""

from __future__ import annotations

import sys
import threading
import warnings
from collections import ChainMap
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from functools import partial, reduce
from typing import Any

from weakid.core.linalg import chunks
from weakid.core.threads import serial_blas
from weakid.errors import HeldWarning, collecting, warn
from weakid.progress import QUIET_SECONDS, is_watched, progress

_DASK_LOCK = threading.RLock()
# More threads would make results faster than one running total can take them in.
_MOST_THREADS_IN_TURN = 6


@contextmanager
def one_at_a_time() -> Iterator[None]:
    """Let one thread at a time work with Dask, and then restore the warning filters.

    Dask and pandas change the filters temporarily. If two threads overlap, the change becomes permanent.
    """
    with _DASK_LOCK, warnings.catch_warnings():
        yield


def over_partitions(
    frame: Any,
    task: Callable[[Any], Any],
    merge: Callable[[Any, Any], Any],
    warned: set[str],
    in_turn: bool = False,
) -> Any:
    """Run `task` on each partition and `merge` the results, in the partitions' order.

    They are merged in pairs, which workers can share. If they are large, merge them `in_turn` into one
    running total, so that no other total is held.

    Results that are None are skipped, and None is returned if all are. The tasks' warnings are given
    here, in the caller's thread, unless they are in the set `warned`, to which they are added.
    """
    import dask

    # As one node of the graph, the task and its tables travel to each worker once.
    shared = dask.delayed(task, traverse=False)
    run = dask.delayed(_collected)
    results = [run(shared, partition) for partition in frame.to_delayed()]
    join = dask.delayed(_merged)
    if in_turn:
        results = [reduce(partial(join, merge), results)]
    while len(results) > 1:
        results = [join(merge, *results[part]) for part in chunks(len(results), 2)]
    value, cautions = _computed(results[0], in_turn)
    for kind, held in cautions.items():
        if kind not in warned:
            warned.add(kind)
            warn(f"In a partition: {held.message}", held.category)
    return value


def _collected(task: Callable[[Any], Any], partition: Any) -> tuple[Any, dict[str, HeldWarning]]:
    """Return a task's value and its warnings, keyed so that those of all partitions count as one."""
    with collecting() as cautions:
        value = task(partition)
    return value, {held.without_counts: held for held in cautions}


def _merged(merge: Callable[[Any, Any], Any], *results: Any) -> tuple[Any, dict[str, HeldWarning]]:
    values, cautions = zip(*results, strict=True)
    return merge_present(merge, values), dict(ChainMap(*cautions))


def merge_present(merge: Callable[[Any, Any], Any], values: Any) -> Any:
    present = [value for value in values if value is not None]
    return reduce(merge, present) if present else None


def _computed(result: Any, in_turn: bool) -> Any:
    """Compute, and show progress once that has taken long."""
    from dask.base import get_scheduler
    from dask.callbacks import Callback

    scheduler = get_scheduler(collections=[result])
    client = getattr(scheduler, "__self__", None)
    if hasattr(client, "scheduler_info"):
        return _on_cluster(client, result)
    with (
        serial_blas(),
        _own_pool(scheduler, in_turn) as options,
        progress("reading", "tasks") as advance,
    ):
        # As a context, a callback would join a set that all the user's threads share.
        after_each_task = Callback(posttask=lambda *_: advance(1))._callback
        return result.compute(callbacks=[*Callback.active, after_each_task], **options)


def _on_cluster(client: Any, result: Any) -> Any:
    import distributed

    future = client.compute(result)
    with suppress(TimeoutError, distributed.TimeoutError):
        distributed.wait(future, QUIET_SECONDS)
    if not future.done() and is_watched(sys.stdout):
        distributed.progress(future)
    return future.result()


@contextmanager
def _own_pool(scheduler: Any, in_turn: bool) -> Iterator[dict[str, Any]]:
    """Yield the options of `compute` that give it its own threads.

    In Dask's shared pool, tasks would keep running after another has raised an error.
    """
    import dask.system
    import dask.threaded

    if scheduler is not dask.threaded.get or dask.config.get("pool", None):
        yield {}
        return
    count = dask.config.get("num_workers", None) or dask.system.CPU_COUNT
    with ThreadPoolExecutor(min(count, _MOST_THREADS_IN_TURN) if in_turn else count) as pool:
        yield {"pool": pool}
