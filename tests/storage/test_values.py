"""Every kind of column and index survives its plain form."""

import datetime
import decimal
import pickle
import subprocess
import sys
import threading
import time
from fractions import Fraction
from pathlib import PurePosixPath

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from dateutil import tz

from weakid import SpecificationWarning
from weakid.storage.values import decode, dump_foreign, encode

DATES = pd.date_range("2001-03-24", periods=3)
COLUMNS = {
    "float32": np.array([1.5, np.nan, 3], dtype=np.float32),
    "uint64": np.array([2**63 + 1, 0, 1], dtype=np.uint64),
    "bool": [True, False, True],
    "text": ["a", None, "é"],
    "object text": pd.Series(["a", None, "b"], dtype=object),
    "string": pd.array(["a", None, "a"], "string"),
    "Int64": pd.array([2**60 + 1, None, 1], "Int64"),
    "Float64": pd.array([0.5, None, 1], "Float64"),
    "boolean": pd.array([True, None, False], "boolean"),
    "category": pd.Categorical(["b", None, "a"], ["b", "a", "unused"], ordered=True),
    "bins": pd.cut([1, 5, 9], [0, 4, 10]),
    "dates": DATES,
    "zoned": DATES.tz_localize("Europe/Paris"),
    "offset": DATES.tz_localize(datetime.timezone(datetime.timedelta(hours=-3))),
    "durations": DATES - DATES[0],
    "years": pd.period_range("2001", periods=3, freq="Y"),
    "fiscal quarters": pd.period_range("2001Q1", periods=3, freq="Q-MAR"),
    "intervals": pd.interval_range(0, 3),
    "sparse": pd.arrays.SparseArray([0, 0, 2]),
    "mixed": [datetime.date(2001, 1, 2), decimal.Decimal("1.10"), (1, np.float64(2))],
    "scalars": pd.Series([DATES[0], pd.Period("2001-02", "M"), pd.Interval(0, 1)], dtype=object),
    "foreign": [Fraction(1, 3), None, Fraction(2)],
}


def again(value):
    return decode(pickle.loads(pickle.dumps(encode(value))))


@pytest.mark.parametrize("name", COLUMNS)
def test_columns_and_indexes(name):
    frame = pd.DataFrame({name: COLUMNS[name], 7: [1.0, 2, 3]})
    pd.testing.assert_frame_equal(again(frame), frame)
    if name not in ("sparse", "mixed"):
        for indexed in (frame.set_index(name), frame.set_index([name, 7]).assign(a=1)):
            pd.testing.assert_frame_equal(
                again(indexed), indexed, check_index_type=name != "object text"
            )


def test_frequencies_repeated_names_and_empty_frames():
    monthly = pd.date_range("2001-01-31", periods=2, freq=pd.offsets.MonthEnd())
    for frame in (
        pd.DataFrame([[1, 2], [3, 4]], monthly, ["a", "a"]),
        pd.DataFrame(index=monthly),
        pd.DataFrame(),
    ):
        pd.testing.assert_frame_equal(again(frame), frame)
    assert again(monthly).freq == monthly.freq


@pytest.mark.parametrize(
    ("values", "kind"),
    [
        ([2**60 + 1, None], pa.int64()),
        (["a", None], pa.large_string()),
        ([True, None], pa.bool_()),
        ([np.float16(0.5), None], pa.float16()),
        ([DATES[0], None], pa.timestamp("us")),
        ([DATES[0].tz_localize("Europe/Paris"), None], pa.timestamp("us", "Europe/Paris")),
        ([DATES[0].date(), None], pa.date32()),
    ],
)
def test_arrow_columns_keep_their_values_with_and_without_arrow(values, kind):
    column = pd.Series(pd.arrays.ArrowExtensionArray(pa.array(values, kind)))
    kept = again(column)
    assert (kept[0], kept.isna().tolist()) == (values[0], [False, True])
    assert kept.dtype == column.dtype or kind == pa.float16()
    _, plain, _ = encode(column.array)
    bare = pd.Series(decode(("other dtype", plain, "a dtype of an absent library")))
    assert bare.isna().tolist() == [False, True]
    assert bare[0] == (DATES[0] if kind == pa.date32() else values[0])


@pytest.mark.skipif(not hasattr(time, "tzset"), reason="The local zone cannot be set here.")
def test_a_time_zone_without_a_name_keeps_its_summer_time(monkeypatch):
    with monkeypatch.context() as patch:
        patch.setenv("TZ", "EST5EDT,M3.2.0,M11.1.0")
        time.tzset()
        dates = pd.DatetimeIndex(["2001-01-01", "2001-07-01"]).tz_localize(tz.tzlocal())
        hours = again(dates).hour.tolist()
    time.tzset()
    assert hours == [0, 0]


def test_any_attribute_and_any_text_can_be_saved():
    texts = ["a\0b", "a\0c", "a\udce9", "b\udce9"]
    frame = pd.DataFrame({"text": pd.array(texts, "string[python]")})
    frame.attrs = {
        "source": PurePosixPath("a.csv"),
        "lag": datetime.timedelta(days=1),
        "rows": range(4),
    }
    assert again(frame).attrs == frame.attrs
    assert again(frame).text.tolist() == texts
    assert again(np.zeros(1, [("a", int)])).dtype.names == ("a",)


def test_arrays_keep_their_order_and_can_be_written_to():
    array = again(np.asfortranarray(np.arange(6.0).reshape(2, 3)))
    assert array.flags.f_contiguous and array.flags.writeable
    assert array.tolist() == [[0, 1, 2], [3, 4, 5]]


def test_a_column_that_cannot_be_saved_costs_only_itself():
    with pytest.warns(SpecificationWarning, match="could not be restored"):
        frame = again(pd.DataFrame({"lock": [threading.Lock()], "y": [1.0]}))
    assert frame.y.tolist() == [1]


def test_the_data_in_a_closure_are_plain_too():
    table = pd.Series([2.0], ["a"])
    pickled = dump_foreign(lambda key: table[key])
    assert b"pandas" not in pickled
    assert pickle.loads(pickled)("a") == 2


def test_the_first_save_of_a_process_names_restore_and_does_not_copy_its_bytecode():
    script = (
        "import sys, numpy; from weakid.storage.values import dump_foreign; "
        "sys.stdout.buffer.write(dump_foreign({'a': numpy.arange(3)}))"
    )
    pickled = subprocess.check_output([sys.executable, "-c", script])
    assert b"weakid.models.storage" in pickled
    assert b"CodeType" not in pickled
