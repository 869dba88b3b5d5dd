"""Andrews and Guggenberger (2007), Tables I to V, with the paper's 20,000 draws.

Tables I and II print maxima over some 150 strengths, of which this searches 17. These share
their random numbers, so that the maximum does not pick out noise.
"""

from functools import cache

import numpy as np
from scipy import stats

from tests.replication.cells import Figure
from tests.replication.runs import Rate, printed_table
from weakid.core.statistics import corrections
from weakid.simulate import NearBoundary, WeakIV

PAPER, DRAWS = "AG 2007", 20_000
STRENGTHS = [1e-5, 0.01, 0.25, 0.5, 1, 1.5, 2, 3, 4, 5, 6, 8, 10, 15, 25, 35, 1000]
KINDS = ["plain", "size-corrected", "adjusted", "fixed", "hybrid"]


@cache
def limit_sizes(k, alternative, rho):
    """2.21 and 2.22, and their adjusted forms, on the limit law behind our correction constants."""
    sides = {
        "larger": [lambda t: t],
        "two-sided": [abs],
        "equal-tailed": [lambda t: t, lambda t: -t],
    }[alternative]
    tail, shrink = 0.05 / len(sides), 0.1**0.5
    z = stats.norm.isf(0.05 if alternative == "larger" else 0.025)
    grid = [1e-6, *corrections.strengths(k, shrink)[1:]]

    def rates(g, h):
        (partial, full), block = (
            corrections.limit_statistics(k, h, rho),
            corrections.limit_statistics(k, g, rho)[0],
        )
        plain = np.array([side(partial) > np.quantile(side(block), 1 - tail) for side in sides])
        fixed = np.array([side(full) > z for side in sides])
        return [100 * rejects.any(axis=0).mean() for rejects in (plain, fixed, plain & fixed)]

    limit = np.max([rates(0, h) for h in grid] + [rates(g, np.inf) for g in grid], axis=0)
    adjusted = np.max([rates(shrink * h, h) for h in grid], axis=0)
    return {
        "plain-asy": limit[0],
        "plain-adj": adjusted[0],
        "fixed-asy": limit[1],
        "hybrid-asy": limit[2],
        "hybrid-adj": adjusted[2],
    }


def size_cells(runs):
    for row in runs.some(printed_table("ag2007_size"), 17):
        k, alternative, rho = row["k"], row["alternative"], row["rho"]
        table, label = f"{PAPER}, Table {'I' if k == 5 else 'II'}", f"{alternative}, rho {rho}"
        for column, ours in limit_sizes(k, alternative, rho).items():
            ours, printed = Rate(ours, 2**15), Rate(row[column], DRAWS)
            yield Figure(f"{table}, limit", f"{label}: {column}", ours, printed)
        found = [runs.rates(WeakIV(h, rho, k), DRAWS, seed=(rho, k)) for h in STRENGTHS]
        for kind in KINDS:
            ours = np.nanmax([rates[f"{kind} {alternative}"].percent for rates in found])
            ours, printed = Rate(ours, found[-1]["plain larger"].draws), Rate(row[kind], DRAWS)
            yield Figure(f"{table}, n = 120", f"{label}: {kind}", ours, printed)


def unbounded_cells(runs):
    for row in runs.some(printed_table("ag2007_unbounded"), 4):
        for pi in runs.some(list(row)[2:], 3):
            # At pi = 0 and rho = 1 the fit is perfect, so that point is approached.
            rates = runs.rates(WeakIV(max(float(pi), 1e-4) * 600**0.5, row["rho"]), DRAWS)
            yield Figure(
                f"{PAPER}, Table III",
                f"{row['statistic']}, rho {row['rho']}, pi {pi}",
                rates[f"unbounded {row['statistic']}"],
                Rate(row[pi], DRAWS),
            )


def boundary_cells(runs):
    for row in runs.some(printed_table("ag2007_boundary"), 8):
        n, alternative = row["n"], row["alternative"]
        rates = runs.rates(NearBoundary(row["theta"], n, n // 10), DRAWS)
        for kind in (kind for kind in KINDS if not np.isnan(row[kind])):
            rate = rates[f"{kind} {alternative}"]
            yield Figure(
                f"{PAPER}, Table {'IV' if n == 120 else 'V'}",
                f"{alternative}, theta {row['theta']}: {kind}",
                Rate(100 - rate.percent, rate.draws),
                Rate(row[kind], DRAWS),
            )


def cells(runs):
    for part in (size_cells, unbounded_cells, boundary_cells):
        yield from sorted(part(runs), key=lambda cell: cell.table.split(", ")[1:])
