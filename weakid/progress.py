"""A progress bar for work whose length is not known, which appears only once that has become long."""

from __future__ import annotations

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from tqdm import tqdm

QUIET_SECONDS = 3


@contextmanager
def progress(label: str, unit: str = "values") -> Iterator[Callable[[int], None]]:
    """Yield a function to call with the number of `unit` just done."""
    start = time.monotonic()
    bars: list[tqdm] = []

    def advance(count: int) -> None:
        if not bars and time.monotonic() - start > QUIET_SECONDS:
            bars.append(tqdm(desc=label, unit=f" {unit}", leave=False))
        for bar in bars:
            bar.update(count)

    try:
        yield advance
    finally:
        for bar in bars:
            bar.close()
