"""What released versions stored still opens, and answers as it did."""

import functools
import gzip
import io
import json
import os
import pickle
import re
from pathlib import Path

import pandas as pd
import pytest
from numpy.testing import assert_allclose

from tests.storage import saved_regressions
from tests.storage.saved_objects import figures, own_overid_method

pytestmark = pytest.mark.filterwarnings("ignore::weakid.WeakIDWarning")

FOLDER = Path(__file__).parent / "saved"


@functools.cache
def entries(path):
    with gzip.open(path) as file:
        return pickle.load(file)


def assert_same(found, expected):
    def of_type(values, kind):
        return [value for value in values if isinstance(value, kind)]

    assert of_type(found, str) == of_type(expected, str)
    assert_allclose(of_type(found, float), of_type(expected, float), rtol=1e-6, atol=1e-12)


# Each format was written under the oldest and the newest dependencies. `.ci/run` adds files that
# its other environment has just written.
FILES = [
    *sorted(FOLDER.glob("format*-*.pkl.gz")),
    *map(Path, os.environ.get("WEAKID_SAVED", "").split()),
]
CASES = [
    pytest.param(file, name, id=f"{file.name}-{name}") for file in FILES for name in entries(file)
]


@pytest.mark.parametrize(("file", "name"), CASES)
def test_a_stored_object_answers_as_it_did(file, name):
    if file.name.startswith("format1-newest") and pd.__version__ < "3":
        pytest.skip("Format 1 holds pandas' own pickles, which an older pandas cannot read.")
    stored, expected = entries(file)[name]
    opened = pickle.loads(stored)
    if file.name.startswith("format1-oldest"):
        opened = pickle.loads(pickle.dumps(opened))  # it must survive being saved again, too
    found = figures(opened)
    if name == "cue":
        # Its blocks have as many clusters as moments, and the first release's draws were rounding error.
        del found[-9:-4]
        expected = expected[:-9] + expected[-4:]
    assert_same(found, expected)


def test_the_first_fits_that_were_saved_still_open():
    loaded = entries(FOLDER / "format1.pkl.gz")
    new_rows = {"x": [0.5, 1.0], "w": [0.1, -0.3], "g": [1, 2], "firm": [3, 4]}
    for name, expected in json.loads((FOLDER / "format1.json").read_text()).items():
        res = loaded[name]
        found = [*res.params, *res.bse]
        found.append(len(res.summary(**{"params": []} if "moment" in name else {}).tables))
        if name != "bounded":
            found.append(res.robust_test(0.9, "clr").statistic)
            found.append(res.overid_test(own_overid_method(res)).statistic)
        if name != "stripped":
            found.append(
                res.subsample(0.9, block_size=20, blocks="consecutive", n_blocks=1).statistic
            )
        if "moment" not in name:
            found += list(res.predict(new_rows))
        assert_allclose(found, expected, rtol=1e-7, atol=1e-12, err_msg=name)


def test_todays_files_hold_only_pythons_own_types():
    class Plain(pickle.Unpickler):
        def find_class(self, module, name):
            assert (module, name) == ("weakid.models.storage", "restore")
            return lambda version, tag, payload, checksum: Plain(io.BytesIO(payload)).load()

    for name, (stored, _) in entries(FOLDER / "format1-oldest.pkl.gz").items():
        if name not in ("summary", "design"):
            saved = pickle.dumps(pickle.loads(stored))
            assert Plain(io.BytesIO(saved)).load()[0] in ("record", "deflated")
            assert not re.search(
                rb"(numpy|pandas|pyarrow|scipy)\.|weakid\.(?!models.storage)", saved
            ), name


@pytest.mark.parametrize("name", entries(FOLDER / "regressions-615a772.pkl.gz"))
def test_a_stored_regression_or_table_answers_as_it_did(name):
    stored, expected = entries(FOLDER / "regressions-615a772.pkl.gz")[name]
    assert_same(saved_regressions.figures(pickle.loads(stored)), expected)


def test_todays_regressions_are_stored_without_the_packages_inner_modules():
    for name, regression in saved_regressions.objects().items():
        stored = pickle.dumps(regression)
        assert_same(*map(saved_regressions.figures, (pickle.loads(stored), regression)))
        assert not re.search(rb"weakid\.(inputs|problems|covariance)", stored), name
