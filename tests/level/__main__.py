"""Runs the level study. The exit status is 1 if the default misses a target.

Each design's draws are kept as they are made, so a run resumes where it stopped.
"""

import argparse
import sys
from pathlib import Path

import joblib
import numpy as np
import pandas as pd

from tests.level.designs import GROUPS
from tests.level.draws import PIECE, TESTS, pvalues
from tests.level.studies import MissingStudyError
from tests.level.targets import misses


def piece(name, number, folder):
    path = folder / f"{''.join(c if c.isalnum() else '_' for c in name)}-{number}.npy"
    if not path.exists():
        np.save(path.with_suffix(".part.npy"), pvalues(name, number))
        path.with_suffix(".part.npy").rename(path)
    return np.load(path)


def main():
    parser = argparse.ArgumentParser(prog="python -m tests.level", description=__doc__)
    parser.add_argument("words", nargs="*", help="run the designs whose names hold one of these")
    parser.add_argument(
        "--draws",
        type=int,
        default=2000,
        help=f"in multiples of {PIECE}; the group 'many' takes half",
    )
    parser.add_argument("--group", choices=GROUPS)
    parser.add_argument("--folder", type=Path, default=Path(".level"))
    parser.add_argument("--csv", type=Path, help="write the table here")
    arguments = parser.parse_args()
    arguments.folder.mkdir(parents=True, exist_ok=True)

    rows = {}
    print(f"{'percent rejected at 0, 0.4 and far out':52}", *(f"{test:14}" for test in TESTS))
    with joblib.Parallel(-1) as parallel:
        for group, name in ((group, name) for group, names in GROUPS.items() for name in names):
            if arguments.group not in (None, group) or not any(
                w in name for w in arguments.words or [""]
            ):
                continue
            numbers = range(max(arguments.draws // PIECE // (2 if group == "many" else 1), 1))
            try:
                drawn = parallel(joblib.delayed(piece)(name, n, arguments.folder) for n in numbers)
            except MissingStudyError as error:
                print(f"{name:52} skipped: {error}")
                continue
            drawn = np.concatenate(drawn)
            made = np.isfinite(drawn).sum(axis=0)
            rates = 100 * (drawn < 0.05).sum(axis=0) / np.where(made, made, np.nan)
            print(
                f"{name:52}", *("{:4.1f} {:3.0f} {:3.0f}  ".format(*r) for r in rates), flush=True
            )
            rows[name] = [group, *rates[0], *rates[1], rates[2, 0], 100 * made[2, 0] / len(drawn)]
    columns = ["group", "size", "power", "bounded"]
    columns += ["papers' size", "papers' power", "papers' bounded", "Wald size", "Wald made"]
    table = pd.DataFrame.from_dict(rows, "index", columns=columns).rename_axis("design")
    print(
        "\n",
        table.groupby("group")[["size", "papers' size", "Wald size"]].agg(
            ["count", "median", "max"]
        ),
    )
    if arguments.csv:
        table.round(1).to_csv(arguments.csv)
    missed = misses(table[table.group != "beyond"])
    print("", *missed or ["Every target is met."], sep="\n")
    return 1 if missed else 0


if __name__ == "__main__":
    sys.exit(main())
