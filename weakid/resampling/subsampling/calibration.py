"""The choice of the block size: Algorithm 4.1 of Guggenberger and Wolf (2004)."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from weakid.core.statistics.closed_form import wald_statistic
from weakid.core.types import FloatArray, IntArray
from weakid.resampling.engine import Engine, chunk_size
from weakid.resampling.result import rejects
from weakid.resampling.subsampling.blocks import MOST_FAILED, window_starts
from weakid.resampling.subsampling.critical_values import share_at_least, t_pvalue
from weakid.resampling.subsampling.fitters import Fitter, Target

# The default calibration handles about this many numbers, a few seconds' worth.
_WORK = 1e9
_FEWEST_SAMPLES = 100
_BLOCKS_PER_SAMPLE = 200


def default_sizes(n_units: int, smallest: int) -> list[int]:
    """Return sizes from about n^(1/3) to 4√n, above `smallest` and at most a third of n."""
    low = max(smallest, round(n_units ** (1 / 3)))
    high = max(min(round(4 * n_units**0.5), n_units // 3), min(3 * smallest, n_units // 2))
    return np.unique(np.geomspace(low, high, 7).round().astype(int)).tolist() if low <= high else []


def block_statistics(target: Target, fits: FloatArray, null: FloatArray) -> FloatArray:
    """Return J, the signed statistic of one restriction, or the Wald statistic of several."""
    if target.statistic == "j":
        return fits[..., 0]
    estimates, variance = target.unpack(fits)
    if len(target.matrix) > 1:
        return wald_statistic(estimates - null, np.nan_to_num(variance))
    return (estimates - null)[..., 0] / np.sqrt(np.where(variance > 0, variance, np.nan)[..., 0, 0])


def pseudo_samples(rng: np.random.Generator, count: int, n_units: int, span: float) -> IntArray:
    """Return the units (count, n_units) of `count` pseudo-samples.

    They come from Efron's bootstrap, or if `span` > 1 from the stationary bootstrap with that mean
    block length.
    """
    drawn = rng.integers(n_units, size=(count, n_units))
    if span <= 1:
        return drawn
    position = np.arange(n_units)
    block_start = np.maximum.accumulate(
        position * (rng.random((count, n_units)) < 1 / span), axis=1
    )
    return (np.take_along_axis(drawn, block_start, axis=1) + position - block_start) % n_units


@dataclass(frozen=True, eq=False)
class Calibration:
    """The plain subsampling test at each of `sizes`, run on pseudo-samples in which its null is true.

    `null` is the sample's estimate, `blocks` the kind of blocks, and `span` that of `pseudo_samples`.
    """

    fitter: Fitter
    sizes: Sequence[int]
    blocks: str
    span: float
    alternative: str
    alpha: float
    null: FloatArray

    @cached_property
    def _starts(self) -> list[IntArray]:
        # A pseudo-sample is in random order already, so its windows are random blocks.
        return [
            window_starts(self.fitter.units.count, size, self.blocks, _BLOCKS_PER_SAMPLE)
            for size in self.sizes
        ]

    @property
    def cost(self) -> float:
        """The work of one pseudo-sample."""
        pairs = zip(self._starts, self.sizes, strict=True)
        windows = sum(len(firsts) * self.fitter.cost_in_sequence(size) for firsts, size in pairs)
        return windows + 10 * self.fitter.cost(self.fitter.units.count)

    def __call__(self, rng: np.random.Generator, part: slice) -> FloatArray:
        """Return (pseudo-samples, sizes, 2): whether the test rejects, and the share of failed blocks."""
        target = self.fitter.target
        count = self.fitter.units.count
        sequences = pseudo_samples(rng, part.stop - part.start, count, self.span)
        whole, *parts = self.fitter.on_sequences(
            sequences, [count, *self.sizes], [np.zeros(1, int), *self._starts]
        )
        statistic = block_statistics(target, whole[:, 0], self.null)
        # Near a bound, the blocks are centred at their own pseudo-sample's estimate.
        centre = self.null if target.bound is None else whole[..., :1]
        # Sizes with fewer blocks than others are padded with NaN, which the p-values ignore.
        counts = np.array([len(firsts) for firsts in self._starts])[:, None]
        draws = np.full((len(parts), len(sequences), counts.max()), np.nan)
        for padded, fits in zip(draws, parts, strict=True):
            padded[:, : fits.shape[1]] = block_statistics(target, fits, centre)
        if target.statistic == "j" or len(target.matrix) > 1:
            pvalue = share_at_least(draws, statistic)
        else:
            pvalue = t_pvalue(statistic, draws, self.alternative)
        failed = (counts - (~np.isnan(draws)).sum(axis=-1)) / counts
        pvalue = np.where(np.isnan(statistic) | (failed == 1), np.nan, pvalue)
        return np.stack([rejects(pvalue, self.alpha).T, failed.T], axis=-1)

    def affordable_samples(self, wanted: int) -> int:
        """Return how many pseudo-samples keep a default run interactive; 0 if too few to help."""
        count = min(int(_WORK / self.cost), wanted)
        return count if count >= min(_FEWEST_SAMPLES, wanted) else 0

    def run(
        self, n_samples: int, engine: Engine, notes: list[str]
    ) -> tuple[list[int], pd.DataFrame]:
        """Return the usable sizes, that with the rate nearest the level first, and the table of rates."""
        chunk = chunk_size(self.cost / 8 / len(self.sizes) * 4, most=50)
        outcomes = engine.run(
            self,
            n_samples,
            chunk,
            "block size",
            width=2 * len(self.sizes),
            stream=1,
            threads=self.fitter.allows_threads,
        )
        decisions = pd.DataFrame(outcomes[..., 0], columns=self.sizes)
        failed = outcomes[..., 1].mean(axis=0)
        rate = decisions.mean()
        table = pd.DataFrame(
            {
                "rejection_rate": rate,
                "std_error": np.sqrt(rate * (1 - rate) / decisions.count()),
                "failed_share": failed,
            }
        ).rename_axis("block_size")
        usable = rate[(failed <= MOST_FAILED / 2) & rate.notna()]
        if self.fitter.units.count - min(self.sizes) >= _BLOCKS_PER_SAMPLE:
            notes.append(
                f"The calibration used at most {_BLOCKS_PER_SAMPLE} blocks in each pseudo-sample."
            )
        return (usable - self.alpha).abs().sort_values(kind="stable").index.tolist(), table


def calibration_notes(table: pd.DataFrame | None, size: int, alpha: float) -> list[str]:
    """Return a note if the chosen size's rejection rate is far from the level, beyond chance."""
    if table is None or size not in table.index:
        return []
    rate, error = table.loc[size, ["rejection_rate", "std_error"]]
    if not abs(rate - alpha) > max(alpha / 2, 2 * error):
        return []
    verdict = "may reject too often" if rate > alpha else "may be conservative"
    return [
        f"No block size calibrates near the level of {alpha:.3g}: in the pseudo-samples the plain test "
        f"rejects {rate:.0%} of true nulls at the best one, so this test {verdict}. robust_test and "
        "bootstrap need no block size."
    ]
