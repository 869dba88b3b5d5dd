"""One pass over a Dask frame. Dask does the scheduling, locally or on a cluster."""

from __future__ import annotations

import re
import sys
from collections.abc import Callable
from contextlib import redirect_stdout, suppress
from functools import partial
from typing import Any

from weakid.core.threads import serial_blas
from weakid.errors import collecting, warn
from weakid.progress import QUIET_SECONDS, progress

# Results are merged in a tree with so many branches, which also keeps rounding from piling up.
_BRANCHES = 4


def is_dask(value: Any) -> bool:
    """Tell a Dask collection without importing Dask."""
    return hasattr(type(value), "__dask_graph__")


def over_partitions(
    frame: Any, task: Callable[[Any], Any], merge: Callable[[Any, Any], Any], warned: set[str]
) -> Any:
    """Merge what `task` makes of each partition, in their order. It may return None, and so may this.

    Each kind of warning is raised here, unless it is among those `warned`.
    """
    import dask
    import dask.bag

    # As one node of the graph, the task and its tables travel to each worker once.
    shared, run = dask.delayed(task, traverse=False), dask.delayed(_collected)
    results = dask.bag.from_delayed([run(shared, partition) for partition in frame.to_delayed()])
    value, cautions = _computed(results.fold(partial(_merged, merge), split_every=_BRANCHES))
    for kind, (message, category) in cautions.items():
        if kind not in warned:
            warned.add(kind)
            warn(f"In a partition: {message}", category)
    return value


def _collected(task: Callable[[Any], Any], partition: Any) -> list[Any]:
    with collecting() as cautions:
        value = task(partition)
    return [(value, {re.sub(r"\d+", "", caution[0]): caution for caution in cautions})]


def _merged(merge: Callable[[Any, Any], Any], first: Any, second: Any) -> Any:
    values = [value for value, _ in (first, second) if value is not None]
    return merge(*values) if len(values) == 2 else next(iter(values), None), second[1] | first[1]


def _computed(result: Any) -> Any:
    """Compute, and show progress once that has taken long."""
    from dask.base import get_scheduler
    from dask.callbacks import Callback

    client = getattr(get_scheduler(), "__self__", None)
    if hasattr(client, "scheduler_info"):
        import distributed

        future = client.compute(result)  # type: ignore[union-attr]
        with suppress(TimeoutError, distributed.TimeoutError):
            distributed.wait(future, QUIET_SECONDS)
        if not future.done():
            with redirect_stdout(sys.stderr):
                distributed.progress(future)
        return future.result()
    with (
        serial_blas(),
        progress("reading the rows", "tasks") as advance,
        Callback(posttask=lambda *_: advance(1)),
    ):
        return result.compute()
