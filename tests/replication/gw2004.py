"""Guggenberger and Wolf (2004), Tables 1 to 3.

The paper calibrates on 250 pseudo-samples. To fit in an hour this takes 100, and 400 replications.
"""

import numpy as np

from tests.replication.cells import Cell, printed_table
from weakid.simulate import BlockCalibration

COPIED_ROW = (
    "The Wald and subsampled figures at pi = (0.01, 0.05) repeat those at (0, 0.05) digit for digit, "
    "though that column falls with pi1 in the rows around them."
)
UNSTATED_DETAIL = (
    "With the paper's 250 pseudo-samples and more replications, the calibrated test rejects twice as "
    "often as printed at pi = (0.5, 0.1). The Wald figure and the best fixed block size agree, and the "
    "tests check our calibration against Algorithm 4.1 run literally. The paper's program must differ "
    "from its text in how it chooses the size; we could not find where."
)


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
                why = COPIED_ROW * (design[:3] == (2, 0.01, 0.05) and test == "classical")
                table = f"Guggenberger and Wolf, Table {experiment}"
                yield Cell(table, f"{label}: {test}", rates[test], draws, *printed, explanation=why)
    if not runs.quick:
        rates, draws = runs.rates(BlockCalibration(2, 0.5, 0.1), 1000)
        table, label = (
            "Guggenberger and Wolf, Table 2",
            "pi 0.5, 0.1: subsampled, at the paper's effort",
        )
        yield Cell(table, label, rates["subsampled"], draws, 7.3, 2000, explanation=UNSTATED_DETAIL)
