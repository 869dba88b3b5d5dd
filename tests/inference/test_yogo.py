"""Tables 1 and 2 of Andrews and Guggenberger (2019), from the data of Yogo (2004).

The paper searched a grid of step 0.001, so a printed AR end may be off by one step as well as by
its rounding. Its CQLR critical values come from 10,000 draws, which moves the level of the test by
a standard error of √(0.05·0.95/10,000) = 0.0022. So a printed CQLR end is right if, somewhere in
the range that rounds to it, the exact p-value is within three of those standard errors of 0.05.
"""

import numpy as np
import pytest

from tests.yogo import TABLES, fit, read_ends

LEVEL_NOISE = 3 * np.sqrt(0.05 * 0.95 / 10_000)

SAMPLE_SIZES = {
    "AUL": 114,
    "CAN": 115,
    "FR": 113,
    "GER": 79,
    "ITA": 106,
    "JAP": 114,
    "NTH": 86,
    "SWD": 116,
    "SWT": 91,
    "UK": 115,
    "USA": 114,
}

every_cell = pytest.mark.parametrize(
    ("dependent", "regressor", "country"),
    [(*variables, country) for variables, table in TABLES.items() for country in table],
)


@pytest.mark.parametrize("country", SAMPLE_SIZES)
def test_sample_sizes(yogo_folder, country):
    assert fit(yogo_folder, "dc", "rrf", country).nobs == SAMPLE_SIZES[country]


@every_cell
def test_ar_sets(yogo_folder, dependent, regressor, country):
    printed, slack = read_ends(TABLES[dependent, regressor][country][1])
    found = fit(yogo_folder, dependent, regressor, country).robust_conf_set(method="ar")
    ends = np.ravel(found.intervals)
    assert ends.shape == printed.shape
    assert ((printed - slack <= ends) & (ends <= printed + slack)).all(), str(found)


@every_cell
def test_cqlr_sets(yogo_folder, dependent, regressor, country):
    """The printed set lies between the exact sets at levels 0.05 ± the simulation noise."""
    printed, slack = read_ends(TABLES[dependent, regressor][country][0])
    res = fit(yogo_folder, dependent, regressor, country)
    inner, outer = (
        res.robust_conf_set(alpha=0.05 + noise, method="clr", standardize=False).intervals
        for noise in (LEVEL_NOISE, -LEVEL_NOISE)
    )
    outwards = np.resize([-1, 1], len(printed)) * slack
    assert is_within(inner, (printed + outwards).reshape(-1, 2))
    assert is_within((printed - outwards).reshape(-1, 2), outer)


def is_within(intervals, others):
    return all(
        any(start <= low and high <= stop for start, stop in others) for low, high in intervals
    )


@pytest.mark.parametrize("standardize", [True, False])
@pytest.mark.parametrize("country", SAMPLE_SIZES)
@pytest.mark.parametrize(("dependent", "regressor"), [("dc", "rrf"), ("rrf", "dc")])
def test_table_1_cqlr_sets_have_the_printed_shape_and_ends(
    yogo_folder, dependent, regressor, country, standardize
):
    printed, slack = read_ends(TABLES[dependent, regressor][country][0])
    res = fit(yogo_folder, dependent, regressor, country)
    ends = np.ravel(res.robust_conf_set(method="clr", standardize=standardize).intervals)
    finite = np.isfinite(printed)
    assert np.isfinite(ends).tolist() == finite.tolist()
    for end, room in zip(printed[finite], slack[finite], strict=True):
        pvalues = res.robust_pvalues([end - room, end + room], standardize=standardize)
        assert pvalues.min() - LEVEL_NOISE < 0.05 < pvalues.max() + LEVEL_NOISE
