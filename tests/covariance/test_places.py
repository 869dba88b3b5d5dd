"""Conley's cutoff and coordinates, and the labels of shares, are read as they were meant."""

import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from weakid import IV2SLS, DataError, NotComputableError, SpecificationWarning, WeakIDError

pytestmark = pytest.mark.filterwarnings("error::weakid.SpecificationWarning")


def places(nobs=300):
    """A map of about 1,100 km each way."""
    rng = np.random.default_rng(6)
    data = pd.DataFrame(rng.standard_normal((nobs, 3)), columns=["y", "x", "z"])
    north, east = rng.uniform([40, 0], [50, 14], (nobs, 2)).T
    return data.assign(x=data.x + data.z, north=north, east=east, year=np.arange(nobs) % 25)


def conley(data, cutoff, coords=("north", "east"), **options):
    model = IV2SLS.from_formula("y ~ [x ~ z]", data)
    return model.fit("conley", {"coords": coords, "cutoff": cutoff, **options})


@pytest.mark.parametrize(("cutoff", "kernel"), [(1700, "uniform"), (100_000, "bartlett")])
def test_a_cutoff_that_covers_the_map_is_refused(cutoff, kernel):
    with pytest.raises(DataError, match=r"covers the map.*not metres"):
        conley(places(), cutoff, kernel=kernel)


def test_a_wide_cutoff_states_how_much_variance_it_loses():
    data = places()
    with pytest.warns(SpecificationWarning, match="weight 0.5[0-9] on average"):
        res = conley(data, 600, kernel="uniform")
    assert "joins much of the map" in res.summary(params=[]).as_csv()
    assert "covers the map" in res.compare_covariances().notes.iloc[-1]


def test_within_periods_the_whole_map_is_a_cluster():
    data, options = places(), {"kernel": "uniform", "time": "year", "maxlags": 0}
    by_year = {"groups": "year", "use_correction": False}
    expected = IV2SLS.from_formula("y ~ [x ~ z]", data).fit("cluster", by_year)
    assert_allclose(conley(data, 3000, **options).bse, expected.bse)
    with pytest.warns(SpecificationWarning, match="not metres"):
        conley(data, 300_000, **options)


def test_too_many_pairs_are_refused():
    with pytest.raises(NotComputableError, match="pairs of places, and the limit"):
        conley(places(60_000), 600)


@pytest.mark.parametrize(
    "names",
    [("lat", "lon"), ("Latitude", "LONGITUDE"), ("INTPTLAT", "INTPTLON"), ("lat_colony", "lng")],
)
def test_named_coordinates_are_read_in_either_order(names):
    data = places().rename(columns=dict(zip(("north", "east"), names, strict=True)))
    for coords in (names, names[::-1], data[list(names[::-1])]):
        assert_allclose(conley(data, 150, coords).bse, conley(places(), 150).bse)


def test_x_before_y_gets_a_warning():
    data = places().rename(columns={"north": "coord_y", "east": "coord_x"})
    conley(data, 150, ["coord_y", "coord_x"])
    with pytest.warns(SpecificationWarning, match="taken as the latitude"):
        conley(data, 150, ["coord_x", "coord_y"])


def test_lags_over_a_sparse_time_line_are_limited():
    data = places().assign(unit=np.arange(300) // 3, day=np.tile([0, 1, 10**9], 100))
    model = IV2SLS.from_formula("y ~ [x ~ z]", data, panel=("unit", "day"), time_step=1)
    for lags, reason in ((10**7, "over the limit"), (10**5, "nearly all empty")):
        with pytest.raises(WeakIDError, match=reason):
            model.fit("hac-panel", {"maxlags": lags})


@pytest.fixture(scope="module")
def regions():
    rng = np.random.default_rng(7)
    shares = pd.DataFrame(rng.dirichlet(np.full(24, 0.3), 300))
    z, (u, v) = shares @ rng.standard_normal(24), rng.standard_normal((2, 300))
    return pd.DataFrame({"y": z + u, "x": 3 * z + v, "z": z, "g": np.arange(300) // 3}), shares


def test_sectors_are_matched_to_the_shares_by_label(regions):
    data, shares = regions
    named, sectors = shares.add_prefix("s"), pd.Series(np.arange(24) // 2)
    model = IV2SLS.from_formula("y ~ [x ~ z]", data.join(named))

    def error(shares, sectors):
        return model.fit("shift-share", {"shares": shares, "sectors": sectors}).bse["x"]

    order = np.random.default_rng(0).permutation(24)
    by_name = sectors.set_axis(named.columns)
    found = [
        error(shares[order], sectors),
        error(shares, sectors[order]),
        error(shares[order], sectors.to_frame()),
        error(named, sectors),
        error(tuple(named.columns[order]), by_name),
        error(named.columns[order].to_numpy(), by_name.to_dict()),
    ]
    assert_allclose(found, error(shares.to_numpy(), sectors.to_numpy()))
    with pytest.warns(SpecificationWarning, match="taken as it stands"):
        assert error(shares.to_numpy(), sectors[order]) != pytest.approx(found[0])


@pytest.mark.parametrize("cov_type", ["shift-share", "HC0", "HAC"])
def test_only_an_option_that_exists_is_advised(regions, cov_type):
    data, shares = regions
    model = IV2SLS.from_formula("y ~ [x ~ z]", data, absorb="g")
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        model.fit(cov_type, {"shares": shares} if cov_type == "shift-share" else None)
    (message,) = (str(x.message) for x in caught if "small-sample factor" in str(x.message))
    assert ("use_correction" in message) == (cov_type == "HAC")
