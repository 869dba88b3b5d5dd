"""Guggenberger and Wolf (2004), Tables 1 to 3.

The paper calibrates on 250 pseudo-samples. To fit in an hour this takes 100, and 400 replications.
"""

import numpy as np

from tests.replication.cells import Cell, printed_table
from weakid.simulate import BlockCalibration


def cells(runs):
    for row in runs.some(printed_table("gw2004"), 14):
        experiment = row["experiment"]
        design = (experiment, row["pi1"], row["pi2"], bool(row["heteroskedastic"]))
        label = (
            f"pi {row['pi1']}, {row['pi2']}"
            if experiment > 1
            else f"pi {row['pi1']}" + ", heteroskedastic" * design[3]
        )
        for test in ("classical", "subsampled", "k", "gel-lm", "clr"):
            if not np.isnan(row[test]):
                effort = (100, 400) if test == "subsampled" else (0, 1000)
                rates, draws = runs.rates(BlockCalibration(*design, effort[0]), effort[1])
                printed = row[test], 1000 if experiment == 3 else 2000
                yield Cell(
                    f"Guggenberger and Wolf, Table {experiment}",
                    f"{label}: {test}",
                    rates[test],
                    draws,
                    *printed,
                )
