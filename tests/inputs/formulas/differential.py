"""Random formulas on random frames, against columns that are computed a value at a time.

Each node of a term has its code and its values, which are Python objects with None where missing. Run
many with ``python -m tests.inputs.formulas.differential FIRST STOP``.
"""

import math
import operator
import statistics
import sys
import warnings
from typing import NamedTuple

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa

from weakid import WeakIDError
from weakid.inputs.formula_design import design_from_formula
from weakid.inputs.formulas.formula import parse_formula

N, LONG = 24, 10**17


class Node(NamedTuple):
    code: str
    values: list


def lifted(function, *nodes):
    """Apply a function to each row, unless one of its arguments is missing."""
    return [
        None if None in row else function(*row)
        for row in zip(*(n.values for n in nodes), strict=True)
    ]


def filled(node, other):
    return [other if value is None else value for value in node.values]


def shifted(node):
    return [None, *node.values[:-1]]


def chosen(condition, first, second):
    """Where the condition is missing the result is too, unless both branches agree."""
    rows = zip(condition.values, first, second, strict=True)
    return [(a if a == b else None) if c is None else a if c else b for c, a, b in rows]


def own_filler(values):
    return np.where(np.isnan(values), 0.25, values)


def own_test(values):
    return np.where(values > 0.1, 1.0, 0.0)


class Terms:
    """Draws expressions of each type from the `columns`."""

    def __init__(self, rng, columns):
        self.rng, self.columns = rng, columns

    def pick(self, *options):
        return options[self.rng.integers(len(options))]

    def column(self, *names):
        name = self.pick(*names)
        return Node(name, self.columns[name])

    def number(self, depth):
        if not depth:
            return self.column("a", "b", "count", "outside", "a", "b")
        a, b, test = self.number(depth - 1), self.number(0), lambda: self.truth(depth - 1)
        return self.pick(
            lambda: Node(f"({a.code} + {b.code})", lifted(operator.add, a, b)),
            lambda: Node(f"({a.code} * {b.code})", lifted(operator.mul, a, b)),
            lambda: Node(f"np.square({a.code})", lifted(lambda x: x * x, a)),
            lambda: Node(f"np.maximum({a.code}, {b.code})", lifted(max, a, b)),
            lambda: Node(f"np.fmax({b.code}, 0.1)", [max(x, 0.1) for x in filled(b, 0.1)]),
            lambda: Node(f"{b.code}.fillna(0.5)", filled(b, 0.5)),
            lambda: Node(f"{b.code}.replace(np.nan, 2)", filled(b, 2)),
            lambda: Node(f"own_filler({a.code})", filled(a, 0.25)),
            lambda: Node(f"own_test({b.code})", lifted(lambda x: 1.0 * (x > 0.1), b)),
            lambda: Node(
                f"np.digitize({b.code}, [0.1, 0.7])", lifted(lambda x: (x >= 0.1) + (x >= 0.7), b)
            ),
            lambda: Node(
                f"np.where({(c := test()).code}, {a.code}, 0.375)", chosen(c, a.values, N * [0.375])
            ),
            lambda: Node(
                f"{b.code}.where({(c := self.series_truth()).code}, 0.375)",
                chosen(c, b.values, N * [0.375]),
            ),
            lambda: Node(f"(2 * {(c := test()).code})", lifted(lambda x: 2 * x, c)),
            lambda: Node(f"{(c := self.series_truth()).code}.astype(int)", lifted(int, c)),
            lambda: Node(f"{(c := self.column('a', 'count')).code}.shift(1)", shifted(c)),
            lambda: Node(f"{(c := self.series_truth()).code}.astype(float).shift(1)", shifted(c)),
            lambda: Node("table[count + 1]", lifted(lambda x: (x + 1) ** 2, self.column("count"))),
            lambda: Node("text.str.len()", lifted(len, self.column("text"))),
            lambda: self.group_median(),
        )()

    def group_median(self):
        node, groups = self.column("a", "b"), self.columns["group"]
        seen = {
            g: [x for x, h in zip(node.values, groups, strict=True) if h == g and x is not None]
            for g in groups
        }
        values = [statistics.median(seen[g]) if seen[g] else None for g in groups]
        return Node(f"{node.code}.groupby(group).transform('median')", values)

    def series_truth(self):
        a, text = self.column("a", "b", "count"), self.column("text")
        return self.pick(
            lambda: Node(f"({a.code} > 0.1)", lifted(lambda x: x > 0.1, a)),
            lambda: Node(f"{a.code}.between(0.1, 1.1)", lifted(lambda x: 0.1 <= x <= 1.1, a)),
            lambda: Node(f"{a.code}.isna()", [x is None for x in a.values]),
            lambda: Node("count.isin([1, 2])", lifted(lambda x: x in (1, 2), self.column("count"))),
            lambda: Node("(text == 'ab')", lifted(lambda x: x == "ab", text)),
            lambda: Node("text.str.startswith('a')", lifted(lambda x: x[0] == "a", text)),
            lambda: Node("text.isin(['b', 'ab'])", lifted(lambda x: x in ("b", "ab"), text)),
            lambda: Node(
                f"(key == {LONG + 1})", lifted(lambda x: x == LONG + 1, self.column("key"))
            ),
            lambda: self.column("flag"),
        )()

    def truth(self, depth):
        if not depth:
            return self.series_truth()
        a, b, c, d = self.number(depth - 1), self.number(0), self.truth(depth - 1), self.truth(0)
        return self.pick(
            lambda: Node(
                f"({a.code} > {b.code} + 0.013)", lifted(lambda x, y: x > y + 0.013, a, b)
            ),
            lambda: Node(f"({c.code} & {d.code})", lifted(operator.and_, c, d)),
            lambda: Node(f"({c.code} | {d.code})", lifted(operator.or_, c, d)),
            lambda: Node(f"(~{c.code})", lifted(operator.not_, c)),
        )()

    def term(self):
        """Return a term, and how its columns follow from its values."""
        depth = self.pick(1, 1, 2, 2, 3)
        return self.pick(
            lambda: ("I", self.number(depth)),
            lambda: ("I", self.number(depth)),
            lambda: ("center", self.number(depth - 1)),
            lambda: ("C", self.truth(depth - 1)),
            lambda: ("C", self.column("key", "text", "count")),
            lambda: ("C", Node("key + 1", lifted(lambda x: x + 1, self.column("key")))),
        )()


DTYPES = {
    "real": ["float64", "float32", "Float64", "object", "double[pyarrow]"],
    "count": ["int8", "uint8", "int64", "Int8", "Int64", "object", "float32", "int16[pyarrow]"],
    "key": ["int64", "uint64", "Int64", "object", "int64[pyarrow]"],
    "flag": ["bool", "boolean", "object", "bool[pyarrow]"],
    "text": ["object", "string", "category", "string[pyarrow]"],
}


def typed(rng, values, kind):
    has_missing = None in values
    dtypes = [
        d
        for d in DTYPES[kind]
        if not has_missing or d not in ("int8", "uint8", "int64", "uint64", "bool")
    ]
    return pd.Series(values, dtype=dtypes[rng.integers(len(dtypes))])


def draw_data(rng):
    """Return the columns as lists, the same as one of the kinds of frame, and a Series outside it."""

    def holes(values):
        return [
            None if is_missing else x
            for x, is_missing in zip(
                values.tolist(), rng.random(N) < rng.choice([0, 0.12]), strict=True
            )
        ]

    # Eighths are exact in every dtype.
    columns = {name: holes(rng.integers(-16, 17, N) / 8) for name in ("a", "b", "outside")}
    columns |= {name: rng.standard_normal(N).tolist() for name in "yxz"}
    columns |= {"count": holes(rng.integers(0, 4, N)), "key": holes(LONG + rng.integers(0, 3, N))}
    columns |= {"flag": holes(rng.random(N) < 0.5), "text": holes(rng.choice(["a", "ab", "b"], N))}
    columns["group"] = rng.integers(0, 3, N).tolist()
    inside, kind = {n: x for n, x in columns.items() if n != "outside"}, rng.integers(9)
    outside = typed(rng, columns["outside"], "real")
    if kind < 3:
        return columns, (pl.DataFrame, pa.table, dict)[kind](inside), outside
    kinds = {"a": "real", "b": "real", **{name: name for name in DTYPES}}
    frame = pd.DataFrame(
        {n: typed(rng, x, kinds[n]) if n in kinds else x for n, x in inside.items()}
    )
    shuffled = rng.permutation(N)
    frame.index = outside.index = [
        pd.RangeIndex(N),
        pd.Index(shuffled),
        pd.Index([f"r{i}" for i in shuffled]),
        pd.MultiIndex.from_arrays([shuffled // 4, shuffled % 4]),
        pd.Index(shuffled // 2),
        pd.Index(3 * shuffled),
    ][kind - 3]
    return columns, frame, outside.iloc[rng.permutation(N)] if rng.random() < 0.7 else outside


def expected_columns(wrapper, values):
    if wrapper == "C":
        return [[float(x == level) for x in values] for level in sorted(set(values))[1:]]
    return [[x - (math.fsum(values) / len(values) if wrapper == "center" else 0) for x in values]]


def check(seed):
    """Return "refused" or "same", or raise."""
    rng = np.random.default_rng(seed)
    columns, data, outside = draw_data(rng)
    wrapper, node = Terms(rng, columns).term()
    formula = f"y ~ [x ~ z] + {wrapper}({node.code})"
    scope = {
        "outside": outside,
        "own_filler": own_filler,
        "own_test": own_test,
        "table": np.arange(6.0) ** 2,
    }
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            design = design_from_formula(
                parse_formula(formula), data, scope, subset=None, weights=None, missing="drop"
            )
    except WeakIDError as error:
        return f"refused: {error}"
    kept = [value is not None for value in node.values]
    expected = np.reshape(
        expected_columns(wrapper, [x for x in node.values if x is not None]), (-1, sum(kept))
    )
    found = design.controls[:, 1:].T
    is_same = (
        design.sample.kept.tolist() == kept
        and found.shape == expected.shape
        and np.allclose(found, expected)
    )
    assert is_same, f"seed {seed}: {formula} on {type(data).__name__}"
    return "same"


if __name__ == "__main__":
    counts = {}
    for number in range(*map(int, sys.argv[1:])):
        try:
            outcome = check(number)[:60]
        except Exception as fault:
            outcome = "wrong"
            print(number, type(fault).__name__, str(fault)[:200], flush=True)
        counts[outcome] = counts.get(outcome, 0) + 1
    kinds = {
        kind: sum(n for text, n in counts.items() if text.startswith(kind))
        for kind in ("same", "refused", "wrong")
    }
    print(kinds)
