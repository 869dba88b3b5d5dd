"""What released versions stored still opens, and answers as it did."""

import gzip
import pickle
from pathlib import Path

import pandas as pd
import pytest
from numpy.testing import assert_allclose

from tests.storage.saved_objects import figures

pytestmark = pytest.mark.filterwarnings("ignore::weakid.WeakIDWarning")

FOLDER = Path(__file__).parent / "saved"


def entries(name):
    with gzip.open(FOLDER / f"{name}.pkl.gz") as file:
        return pickle.load(file)


def assert_same(found, expected):
    def of_type(values, kind):
        return [value for value in values if isinstance(value, kind)]

    assert of_type(found, str) == of_type(expected, str)
    assert_allclose(of_type(found, float), of_type(expected, float), rtol=1e-6, atol=1e-12)


@pytest.mark.parametrize("name", entries("format1-oldest"))
@pytest.mark.parametrize("file", ["format1-oldest", "format1-newest"])
def test_a_stored_object_answers_as_it_did(file, name):
    if file == "format1-newest" and pd.__version__ < "3":
        pytest.skip("Format 1 holds pandas' own pickles, which an older pandas cannot read.")
    stored, expected = entries(file)[name]
    assert_same(figures(pickle.loads(stored)), expected)
