"""Andrews and Guggenberger (2019): Tables 1 and 2, and the null rejection rates of section 9.4."""

import itertools
import os
from pathlib import Path

import numpy as np

from tests import yogo
from tests.replication.cells import Cell
from weakid.simulate import EndogenousProbit

PAPER = "Andrews and Guggenberger 2019"


def yogo_cells(folder):
    """A finite end is compared by the exact p-value, in percent, over the range that rounds to it."""
    for (dependent, regressor), countries in yogo.TABLES.items():
        table = f"{PAPER}, Table {1 if 'rrf' in (dependent, regressor) else 2}"
        for country, sets in countries.items():
            res = yogo.fit(folder, dependent, regressor, country)
            for method, printed, draws in zip(("clr", "ar"), sets, (10_000, np.inf), strict=True):
                label, options = (
                    f"{country} {dependent} on {regressor}, {method}",
                    {"method": method, "standardize": False},
                )
                ends, slack = yogo.read_ends(printed)
                for end, room in zip(
                    ends[np.isfinite(ends)], slack[np.isfinite(ends)], strict=True
                ):
                    pvalues = 100 * res.robust_pvalues([end - room, end + room], **options)
                    yield Cell(
                        table,
                        f"{label}: p-value at {end:g}",
                        np.clip(5, *sorted(pvalues)),
                        np.inf,
                        5,
                        draws,
                        slack=0,
                    )
                if not np.isfinite(ends).any():
                    pvalues = 100 * res.robust_pvalues(
                        np.tan(np.linspace(-np.pi / 2, np.pi / 2, 20_001)), **options
                    )
                    ours, low, high = (
                        (pvalues.min(), 5, 100) if len(ends) else (pvalues.max(), 0, 5)
                    )
                    yield Cell(
                        table, f"{label}: {printed}", ours, np.inf, low, draws, high, slack=0
                    )


def cells(runs):
    if folder := os.environ.get("WEAKID_YOGO_DIR"):
        yield from yogo_cells(Path(folder))
    else:
        print(
            "Tables 1 and 2 are skipped: set WEAKID_YOGO_DIR to the folder of Yogo's (2004) data."
        )
    for n_excluded, rho, pi in runs.some(
        itertools.product((1, 2), (0, 0.9), (1, 0.5, 0.2, 0.1)), 7
    ):
        rates, draws = runs.rates(EndogenousProbit(pi, rho, n_excluded), 1500)
        for test, (low, high) in (("clr", (5.0, 6.7)), ("ar", (5.4, 6.8))):
            label = f"g {n_excluded + 2}, rho {rho}, pi {pi}: {test}"
            yield Cell(f"{PAPER}, section 9.4", label, rates[test], draws, low, 5000, high)
