"""Cells, however the rows are split and merged, are pandas' groups in order of first appearance."""

import functools
import operator

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from weakid.inputs.partitioned.cells import Cells, Lookup
from weakid.inputs.partitioned.passes import over_partitions


def labels_of(sizes, nobs):
    rng = np.random.default_rng(0)
    labels = pd.DataFrame({f"c{at}": rng.integers(n, size=nobs) for at, n in enumerate(sizes)})
    return labels.assign(c0="p" + labels.c0.astype(str)) if len(sizes) == 2 else labels


# Around the limits of short integers; with few of all combinations; and with more than 2**63 of them.
@pytest.mark.parametrize("sizes", [[1], [127], [128], [129], [16, 8], [300, 200], [900] * 7])
def test_merged_cells_are_the_groups_of_all_rows(sizes):
    labels = labels_of(sizes, 2000)
    names = list(labels)
    weights = np.random.default_rng(1).random(len(labels))
    parts = (Cells.of(labels.iloc[x], weights[x]) for x in np.split(np.arange(2000), [1, 128, 900]))
    cells = functools.reduce(operator.add, parts)
    groups = labels.assign(weight=weights).groupby(names, sort=False).weight
    expected = groups.agg(["size", "sum"]).reset_index()
    for kept in (expected.index >= 0, expected.index % 3 != 1):
        some = cells.take(kept)
        assert_array_equal(some.counts, expected["size"][kept])
        assert_allclose(some.weights, expected["sum"][kept])
        for chosen in (names, names[-1:]):
            codes, distinct = some.labels.distinct(chosen)
            assert_array_equal(distinct, expected[chosen][kept].drop_duplicates())
            assert_array_equal(distinct.iloc[codes], expected[chosen][kept])
    lookup = Lookup.of(expected[names][1:], np.arange(1, len(expected)))
    assert_array_equal(lookup.among(labels), groups.ngroup().replace(0, -1))


def test_partitions_may_differ_in_their_labels_type():
    parts = [pd.Series([3, 1]), pd.Series([1.0, np.nan, 2.0]), pd.Series([2, 4], dtype="category")]
    cells = functools.reduce(operator.add, (Cells.of(x.to_frame("a"), None) for x in parts))
    assert cells.counts.tolist() == [1, 2, 1, 2, 1]
    lookup = Lookup.of(cells.labels.distinct(["a"])[1], np.array([0, 1, -1, 2, 3]))
    assert [lookup.among(x.to_frame("a")).tolist() for x in parts] == [[0, 1], [1, -1, 2], [2, 3]]


def test_results_merged_in_turn_make_one_running_total():
    frame = dd.from_pandas(pd.DataFrame({"a": range(9)}), npartitions=9)
    merged = []

    def merge(total, more):
        merged.append(more)
        return total + more

    assert over_partitions(frame, lambda x: list(x.a), merge, set(), in_turn=True) == [*range(9)]
    assert merged == [[at] for at in range(1, 9)]
