"""One printed figure, our own, and whether they agree within both sides' simulation error."""

import json
import time
import warnings
import zlib
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

from weakid import simulate

# A cell that truly agrees falls beyond this many standard errors once in 2,000.
STANDARD_ERRORS = 3.5


@dataclass(frozen=True)
class Cell:
    """Figures are percentages. A claim in words is the range from `printed` to `upto`."""

    table: str
    label: str
    ours: float
    our_draws: float
    printed: float
    printed_draws: float
    upto: float | None = None
    slack: float = 0.05  # the printed figure's rounding
    explanation: str = ""  # why it is the paper's figure that is off, should they disagree

    @property
    def nearest(self):
        return (
            self.printed
            if self.upto is None
            else float(np.clip(self.ours, self.printed, self.upto))
        )

    @property
    def tolerance(self):
        floor = min(100 / min(self.our_draws, self.printed_draws), 50)
        rate = np.clip([self.ours, self.nearest], floor, 100 - floor)
        variance = (rate * (100 - rate)).max() * (1 / self.our_draws + 1 / self.printed_draws)
        return STANDARD_ERRORS * variance**0.5 + self.slack

    @property
    def verdict(self):
        if abs(self.ours - self.nearest) <= self.tolerance:
            return "agrees"
        return "explained" if self.explanation else "DISAGREES"

    def __str__(self):
        printed = f"{self.printed:.4g}" + ("" if self.upto is None else f" to {self.upto:.4g}")
        return (
            f"{self.label:<58}{self.ours:8.4g}{printed:>13}  ±{self.tolerance:<6.2g}{self.verdict}"
        )


class Runs:
    """Runs each design once, and keeps its rates on disk so that a long run can resume."""

    def __init__(self, folder, quick, n_jobs):
        self.folder, self.quick, self.n_jobs = folder, quick, n_jobs
        self.seconds = {}

    def some(self, items, every):
        """All the items, or in a quick run a few."""
        return list(items)[:: every if self.quick else 1]

    def rates(self, design, n_replications):
        """Percent rejections by test, and the number of replications."""
        n_replications = max(n_replications // 10, 20) if self.quick else n_replications
        seed = zlib.crc32(f"{design!r} {n_replications}".encode())
        path = self.folder / f"{type(design).__name__}-{seed}.json"
        if not path.exists():
            start = time.perf_counter()
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                table = simulate.rejection_rates(
                    design, n_replications=n_replications, rng=seed, n_jobs=self.n_jobs
                )
            record = {"rates": (100 * table.rate).to_dict(), "seconds": time.perf_counter() - start}
            path.with_suffix(".part").write_text(json.dumps(record))
            path.with_suffix(".part").rename(path)
        record = json.loads(path.read_text())
        self.seconds[seed] = record["seconds"]
        return record["rates"], n_replications


def printed_table(name):
    path = Path(__file__).parent / "printed" / f"{name}.txt"
    return pd.read_csv(path, sep=" ", comment="#", na_values="-").to_dict("records")
