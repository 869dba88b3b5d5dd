"""Stock and Yogo's (2005) critical values."""

from __future__ import annotations

from functools import cache
from importlib import resources

import pandas as pd


@cache
def _tables() -> dict[tuple[int, int], dict[tuple[str, float], float]]:
    tables: dict[tuple[int, int], dict[tuple[str, float], float]] = {}
    text = resources.files("weakid.inference").joinpath("stock_yogo.txt").read_text("utf-8")
    for table in text.split("\n\n")[1:]:
        heading, *lines = table.splitlines()
        criterion, m, tolerances = heading.split("; ")
        for k, *values in map(str.split, lines):
            entries = zip(tolerances.split(), values, strict=True)
            found = tables.setdefault((int(m), int(k)), {})
            found.update({(criterion, float(level)): float(value) for level, value in entries})
    return tables


def stock_yogo(n_endogenous: int, n_instruments: int) -> pd.Series:
    """Return the values by criterion and tolerance; none where the tables do not reach."""
    found = _tables().get((n_endogenous, n_instruments), {})
    index = pd.MultiIndex.from_tuples(list(found), names=["criterion", "tolerance"])
    return pd.Series(
        list(found.values()), index, float, "Cragg-Donald critical value (homoskedastic)"
    )
