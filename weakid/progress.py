"""A progress bar that appears only once the work has become long, and only if someone can see it."""

from __future__ import annotations

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

from tqdm import tqdm

QUIET_SECONDS = 3
# True inside a call of `progress`. Only the outermost call shows a bar.
_IS_NESTED = ContextVar("in progress", default=False)


def is_watched(stream: Any) -> bool:
    """Tell a terminal or a notebook from a file or a pipe."""
    if type(stream).__module__.startswith("ipykernel"):
        return True
    return hasattr(stream, "isatty") and not getattr(stream, "closed", False) and stream.isatty()


@contextmanager
def progress(
    label: str, unit: str = "values", total: int | None = None, show: bool | str = "auto"
) -> Iterator[Callable[[int], None]]:
    """Yield a function to call with the number of `unit` just done. True or False forces `show`."""
    show = False if _IS_NESTED.get() else show
    token = _IS_NESTED.set(True)
    start = time.monotonic()
    bar = None
    done = 0

    def advance(count: int) -> None:
        nonlocal bar, done
        done += count
        if bar is not None:
            bar.update(count)
        elif _is_due(show, time.monotonic() - start):
            bar = tqdm(desc=label, unit=f" {unit}", total=total, initial=done, leave=False)

    try:
        advance(0)
        yield advance
    finally:
        _IS_NESTED.reset(token)
        if bar is not None:
            bar.close()


def _is_due(show: bool | str, seconds: float) -> bool:
    if show == "auto":
        return seconds > QUIET_SECONDS and is_watched(sys.stderr)
    return bool(show)
