"""Runs the named benchmarks, or all of them. The exit status is 1 if a target is missed."""

import argparse
import importlib
import sys
from pathlib import Path

from tests.benchmarks import harness


def main():
    available = sorted(
        path.stem.removeprefix("bench_") for path in Path(__file__).parent.glob("bench_*.py")
    )
    parser = argparse.ArgumentParser(prog="python -m tests.benchmarks", description=__doc__)
    parser.add_argument("names", nargs="*", help=f"any of: {', '.join(available)}")
    names = parser.parse_args().names or available
    if unknown := sorted(set(names) - set(available)):
        parser.error(f"no benchmark {', '.join(unknown)}; choose from {', '.join(available)}")

    print(harness.environment())
    all_met = True
    for name in names:
        module = importlib.import_module(f"tests.benchmarks.bench_{name}")
        print(f"\n{name}: {module.__doc__.splitlines()[0]}", flush=True)
        for comparison in module.run():
            print(comparison, flush=True)
            all_met &= comparison.met
    return 0 if all_met else 1


if __name__ == "__main__":
    sys.exit(main())
