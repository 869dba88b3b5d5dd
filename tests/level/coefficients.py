"""The study of the default robust test, beside the papers' test and the Wald test."""

import numpy as np

from tests.level.designs import GROUPS
from tests.level.draws import pvalues, rates
from tests.level.targets import misses as missed_targets

draw = pvalues


def groups():
    return GROUPS


def row(drawn):
    default, papers, wald = rates(drawn)
    names = ("size", "power", "bounded")
    return {
        **dict(zip(names, default, strict=True)),
        **{f"papers' {name}": rate for name, rate in zip(names, papers, strict=True)},
        "Wald size": wald[0],
        "Wald made": 100 * np.isfinite(drawn[:, 2, 0]).mean(),
    }


def misses(table):
    return missed_targets(table[table.group != "beyond"])
