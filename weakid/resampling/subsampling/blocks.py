"""Choose the blocks of a sample, and fit them all."""

from __future__ import annotations

import itertools
import math
from dataclasses import dataclass

import numpy as np

from weakid.core.types import BoolArray, FloatArray, IntArray
from weakid.errors import NotComputableError
from weakid.resampling.engine import Engine, chunk_generator, chunk_size
from weakid.resampling.subsampling.fitters import Fitter

BLOCKS = ("auto", "consecutive", "circular", "random")
# If more than this share of the blocks fail, the rest are not representative and the test is refused.
MOST_FAILED = 0.2
# Blocks that share no running sums are limited to about this much work, a few seconds' worth.
_WORK = 5e8
_FEWEST_BLOCKS = 200
_RANDOM_BLOCKS = 2000
# Random blocks are drawn without repeats unless the possible ones outnumber them by this factor.
_OFTEN_REPEATED = 20


def window_starts(n_units: int, size: int, kind: str, most: int | None = None) -> IntArray:
    """Return where the windows start: everywhere, or at `most` evenly spaced places."""
    count = n_units if kind == "circular" else n_units - size + 1
    if most is None or count <= most:
        return np.arange(count)
    return np.arange(most) * count // most


@dataclass(frozen=True, eq=False)
class _BlockTask:
    """Fits the listed `subsets`, or else the windows at `starts`, or else random blocks."""

    fitter: Fitter
    size: int
    starts: IntArray | None
    is_every_window: bool
    subsets: IntArray | None = None

    def __call__(self, rng: np.random.Generator, part: slice) -> FloatArray:
        fitter = self.fitter
        size = self.size
        count = fitter.units.count
        if self.subsets is not None:
            return fitter.on(self.subsets[part])
        if self.starts is None:
            drawn = [
                rng.choice(count, size, replace=False, shuffle=False)
                for _ in range(part.start, part.stop)
            ]
            return fitter.on(np.sort(drawn, axis=1))
        if self.is_every_window:
            return fitter.on_windows(np.arange(part.start, part.stop + size - 1) % count, size)
        return fitter.on((self.starts[part, None] + np.arange(size)) % count)


def _distinct_subsets(count: int, size: int, wanted: int, engine: Engine) -> IntArray | None:
    """Return up to `wanted` distinct blocks, or None if independent draws would seldom repeat."""
    # Avoid computing a huge binomial coefficient: C(42, 21) is over 10^11.
    if min(size, count - size) > 20:
        return None
    possible = math.comb(count, size)
    if possible > _OFTEN_REPEATED * wanted:
        return None
    chosen = np.zeros(possible, bool)
    chosen[chunk_generator(engine.seed, 0, stream=2).permutation(possible)[:wanted]] = True
    return np.array(list(itertools.compress(itertools.combinations(range(count), size), chosen)))


def fit_blocks(
    fitter: Fitter, size: int, kind: str, n_blocks: int | None, engine: Engine, notes: list[str]
) -> FloatArray:
    """Return the fits (N, width) of the sample's blocks of `size` units, of one `kind` of `BLOCKS`.

    N is at most `n_blocks`. Without that, it is limited by the cost of the fits.
    """
    count = fitter.units.count
    affordable = max(int(_WORK / fitter.cost(size)), _FEWEST_BLOCKS)
    subsets = None
    if kind == "random":
        starts = None
        total = n_blocks or min(affordable, _RANDOM_BLOCKS)
        wanted = _RANDOM_BLOCKS
        subsets = _distinct_subsets(count, size, total, engine)
        if subsets is not None and len(subsets) == math.comb(count, size):
            total = len(subsets)
            wanted = total
            notes.append(
                f"There are only {total} distinct blocks of this size, and each is used once."
            )
    else:
        default_most = None if fitter.slides else affordable
        starts = window_starts(count, size, kind, n_blocks or default_most)
        total = len(starts)
        wanted = len(window_starts(count, size, kind))
    if total < wanted and not n_blocks:
        notes.append(
            f"To save time, {total} blocks were used in place of {wanted}. n_blocks sets more."
        )
    is_every_window = starts is not None and total == wanted
    is_sliding = is_every_window and fitter.slides
    chunk = max(2 * size, 2048) if is_sliding else chunk_size(fitter.cost(size) / 8)
    task = _BlockTask(fitter, size, starts, is_every_window, subsets)
    return engine.run(task, total, chunk, "subsampling", width=fitter.target.width)


def account_for_blocks(failed: BoolArray, reduced: FloatArray, size: int, notes: list[str]) -> None:
    """Refuse if too many blocks `failed`. Otherwise note those, and those that lost a variable."""
    summary = f"{int(failed.sum())} of the {len(failed)} blocks of size {size} have no statistic"
    if failed.mean() > MOST_FAILED:
        raise NotComputableError(
            f"{summary}, because the model cannot be fitted in them or a variable that is needed "
            f"is constant. Use a larger block_size, such as {2 * size}, or blocks='random' if the "
            "rows are sorted."
        )
    if failed.any():
        notes.append(f"{summary} and are left out.")
    if reduced.any():
        notes.append(
            f"In {int(reduced.sum())} blocks a control or an instrument was constant or collinear, "
            "and the block was fitted without it."
        )
