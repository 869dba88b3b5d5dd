"""Figures of xtabond2, plm and pydynpd on Arellano and Bond's (1991) firms, and on democracy and income."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from tests.level import studies
from weakid import PanelGMM

pytestmark = pytest.mark.filterwarnings("ignore:113 instruments are too many")

A = "n ~ [lag(n) + lag(n, 2) + w ~ gmm(n, 2, 4) + gmm(w, 1, 3)] + k"
C = "n ~ [lag(n) + lag(n, 2) ~ gmm(n, 2)] + w + lag(w) + lag(k, range(3)) + lag(ys, range(3))"
D = "n ~ [lag(n) + w + lag(w) + k + lag(k) ~ gmm(n, 2) + gmm(w, 2) + gmm(k, 2)]"
MODELS = {
    "A": (A, {}, "two-step"),
    "B": (A, {"system": True}, "two-step"),
    "C": (C, {"time_effects": True}, "one-step"),
    "D": (D, {"time_effects": True, "system": True}, "one-step"),
    "E": (A, {"transform": "orthogonal"}, "two-step"),
    "F": (A, {"collapse": True}, "two-step"),
}


def read(name):
    try:
        return studies.read(name)
    except studies.MissingStudyError as error:
        pytest.skip(str(error))


def firms():
    data = read("empluk")
    return data.join(
        np.log(data[["emp", "wage", "capital", "output"]]).set_axis(["n", "w", "k", "ys"], axis=1)
    )


def fit(row, **settings):
    formula, options, method = MODELS[row]
    return PanelGMM.from_formula(formula, firms(), panel=("firm", "year"), **options).fit(
        method, **settings
    )


def assert_printed(found, printed):
    """Compare to the last digit that is printed."""
    for value, text in zip(found, printed.split(), strict=True):
        assert f"{value:.{len(text.partition('.')[2])}f}" == text


@pytest.mark.parametrize(
    ("row", "estimate", "error", "printed"),
    [
        ("A", 0.1700616, 0.1046652, "36 47.860 -1.1878 -0.8112"),
        ("B", 0.9453810, 0.1429764, "51 96.442 -2.35 -1.15"),
        ("C", 0.6862261, 0.1445943, "41 31.38 -3.60 -0.52"),
        ("D", 0.9356053, 0.0262951, "113 110.70 -5.46 -0.25"),
        ("E", 0.0905527, 0.1179995, "36 37.921 -1.01 -0.59"),
        ("F", 0.3496356, 0.1816729, "7 2.931 -1.91 -0.63"),
    ],
)
def test_employment(row, estimate, error, printed):
    res = fit(row)
    # Stata's copy of the data differs in the seventh digit.
    assert_allclose([res.params["lag(n)"], res.bse["lag(n)"]], [estimate, error], rtol=0, atol=3e-7)
    tests = res.overid_test("j"), *map(res.serial_correlation_test, (1, 2))
    assert_printed([res.n_instruments, *(test.statistic for test in tests)], printed)


@pytest.mark.parametrize(
    ("row", "printed"), [("A", "611 91.61"), ("C", "611 67.59"), ("D", "891 186.90")]
)
def test_sargan(row, printed):
    res = fit(row)
    assert_printed([res.nobs, res.overid_test("sargan").statistic], printed)


@pytest.mark.parametrize(
    ("row", "instruments", "printed"),
    [
        ("A", "gmm(n, 2, 4)", "24.11 17"),
        ("A", "gmm(w, 1, 3)", "30.61 18"),
        ("A", "k", "9.53 1"),
        ("D", "levels", "26.37 21"),
    ],
)
def test_difference_in_hansen(row, instruments, printed):
    test = fit(row).overid_test("j", instruments=instruments)
    assert_printed([test.statistic, test.df], printed)


def test_the_small_sample_factor():
    res = fit("D", cov_kwds={"use_correction": True})
    assert_printed([res.bse["lag(n)"], res.serial_correlation_test(1).statistic], "0.026569 -5.46")


def test_serial_correlation_without_windmeijers_errors():
    assert_printed([fit("A", windmeijer=False).serial_correlation_test(1).statistic], "-1.61")


def test_democracy():
    data = read("democracy")
    res = PanelGMM.from_formula(
        "democracy ~ [lag(democracy) + lag(income) ~ gmm(democracy, 2) + gmm(income, 2, 2, collapse=True)]",
        data,
        panel=("country", "year"),
        time_effects=True,
        subset=data["sample"] == 1,
    ).fit("one-step")
    assert (res.nobs, res.n_units, res.n_instruments) == (838, 127, 55)
    assert_printed(
        [*res.params.iloc[-2:], *res.bse.iloc[-2:], res.overid_test("j").statistic],
        "0.4888286 -0.1291143 0.0850466 0.0758598 49.599",
    )
