"""Sets weakid beside the papers' figures. The exit status is 1 if a cell disagrees unexplained."""

import argparse
import importlib
import sys
from collections import Counter, defaultdict
from pathlib import Path

from tests.replication.cells import Runs

PAPERS = ["ag2019", "gs2005", "dm2015", "ag2007", "gw2004"]


def main():
    parser = argparse.ArgumentParser(prog="python -m tests.replication", description=__doc__)
    parser.add_argument("papers", nargs="*", help=f"any of: {', '.join(PAPERS)}")
    parser.add_argument(
        "--quick", action="store_true", help="some cells, with a tenth of the draws"
    )
    parser.add_argument("--jobs", type=int, default=-1, help="worker processes (default: all)")
    parser.add_argument(
        "--folder",
        type=Path,
        default=Path(".replication"),
        help="finished runs; empty it to start anew",
    )
    arguments = parser.parse_args()
    if unknown := set(arguments.papers) - set(PAPERS):
        parser.error(f"no paper {', '.join(unknown)}; choose from {', '.join(PAPERS)}")
    arguments.folder.mkdir(parents=True, exist_ok=True)
    runs, counts, explanations = (
        Runs(arguments.folder, arguments.quick, arguments.jobs),
        defaultdict(Counter),
        {},
    )
    for paper in arguments.papers or PAPERS:
        table = None
        for cell in importlib.import_module(f"tests.replication.{paper}").cells(runs):
            if cell.table != table:
                table = cell.table
                print(f"\n{table:<58}{'weakid':>8}{'printed':>13}  tolerance")
            print(cell, flush=True)
            counts[table][cell.verdict] += 1
            if cell.verdict == "explained":
                explanations[cell.explanation] = table
    print()
    for table, count in counts.items():
        print(f"{table:<58}" + ", ".join(f"{n} {verdict}" for verdict, n in count.items()))
    for explanation, table in explanations.items():
        print(f"\n{table}: {explanation}")
    print(f"\nThe simulations took {sum(runs.seconds.values()) / 60:.1f} minutes.")
    return int(any(count["DISAGREES"] for count in counts.values()))


if __name__ == "__main__":
    sys.exit(main())
