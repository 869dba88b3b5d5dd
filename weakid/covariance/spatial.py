"""Conley's (1999) covariance of rows that are dependent within a distance."""

from __future__ import annotations

import math
import numbers
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from weakid import thresholds
from weakid.core.data.hat import Hat
from weakid.core.data.scores import Products, Scores, group_sums, number_pairs
from weakid.core.linalg import gram, transpose
from weakid.core.types import FloatArray, IntArray
from weakid.core.variance.neighbours import EARTH_RADIUS, Neighbours
from weakid.covariance.grouping import Grouping
from weakid.covariance.interface import Capabilities, Covariance, cov_type
from weakid.covariance.kernels import read_lags
from weakid.covariance.request import CovarianceRequest
from weakid.covariance.serial import PanelHAC
from weakid.covariance.time_line import panel_slots
from weakid.errors import DataError, NotComputableError, WeakIDError, choose
from weakid.inputs.columns import numbers_of
from weakid.inputs.labels import number_labels
from weakid.storage.records import stored

# The small-sample tests take the first of these sides, in cutoffs, that leaves enough squares.
_SIDES = (4.0, 3.0, 2.0, 1.5)
# The correlation between different squares is measured on a sample of this many places.
_N_SAMPLED = 2000
# A cutoff is checked on a sample of this many rows.
_N_CHECKED = 300
# The most pairs of places that a cutoff may join: a few minutes' work.
_MOST_PAIRS = 10**9
# A cutoff gets a warning if the mean kernel weight over all pairs of rows is above this,
_MANY_PAIRS = 0.2
# and is refused if it is above this.
_ALL_PAIRS = 0.9
_LATITUDE = re.compile("lat|north")
_LONGITUDE = re.compile("lon|lng|east")
_BY_SQUARES = (
    "Conley's variance of the moments is not positive at every coefficient value, so squares of the "
    "map were taken as clusters instead."
)


@cov_type("conley")
@stored("Conley", "places codes cutoff kernel within_units by_squares")
@dataclass(frozen=True, eq=False, kw_only=True)
class Conley(Covariance):
    """The scores' cross products, weighted by a kernel in the distance between their rows.

    Attributes
    ----------
    places : ndarray, (m, 3)
        The distinct latitudes, longitudes and periods.
    codes : ndarray, (n,)
        Each row's position in `places`.
    cutoff : float
        In kilometres.
    kernel : {"bartlett", "uniform"}
    within_units : PanelHAC, optional
        Adds each unit's serial correlation. Its lag 0 has no weight, since the spatial sum counts that.
    by_squares : bool
        Cluster by squares of the map instead, which cannot give an indefinite estimate.
    """

    places: FloatArray
    codes: IntArray
    cutoff: float
    kernel: str
    within_units: PanelHAC | None = None
    by_squares: bool = False

    options = (
        "coords",
        "cutoff",
        "kernel",
        "time",
        "time_step",
        "groups",
        "maxlags",
        "use_correction",
    )
    capabilities = Capabilities(may_be_indefinite=True, has_small_sample_tests=True)

    @classmethod
    def panel_defaults(
        cls, given: Mapping[str, Any], unit: str | None, time: str
    ) -> dict[str, str]:
        """Without time or lags, near places may be dependent in any two periods."""
        is_timeless = all(given.get(name) is None for name in ("maxlags", "time", "time_step"))
        return {} if is_timeless else super().panel_defaults(given, unit, time)

    @classmethod
    def read(cls, request: CovarianceRequest) -> Covariance:
        needs = "cov_kwds={'coords': [latitude, longitude], 'cutoff': kilometres}"
        labels = request.labels(needs, most=2)
        cutoff = request.options.get("cutoff")
        if (
            len(labels.get("coords", ())) != 2
            or not isinstance(cutoff, numbers.Real)
            or not 0 < float(cutoff) < np.inf
        ):
            raise WeakIDError(f"cov_type='conley' needs {needs}, with a positive cutoff.")
        latitude, longitude = _coordinates(request, labels["coords"])
        if "time" not in labels and (
            "groups" in labels or request.options.get("maxlags") is not None
        ):
            raise WeakIDError("Conley's lags need time too, or a model with panel=(unit, time).")
        kernel = request.options.get("kernel") or "bartlett"
        periods = np.zeros(len(latitude), int)
        within = None
        if "time" in labels:
            if "groups" in labels:
                units = number_labels(labels["groups"][0], "groups")[0]
            else:
                units = number_pairs(pd.factorize(latitude)[0], pd.factorize(longitude)[0])
            periods = request.periods(labels["time"][0], units)
            if request.options.get("maxlags") != 0:
                within = _within_units(request, units, periods)
        rows = np.column_stack([latitude, longitude, periods])
        places, codes = np.unique(rows, axis=0, return_inverse=True)
        conley = cls(
            name=request.name,
            use_correction=request.flag("use_correction", False),
            places=places,
            codes=codes.ravel(),
            cutoff=float(cutoff),
            kernel=choose("kernel", kernel, ("bartlett", "uniform")),
            within_units=within,
        )
        request.cautions += conley.check_cutoff()
        return conley

    def check_cutoff(self) -> list[str]:
        """Refuse a cutoff that leaves no variance or takes too long, and return any cautions."""
        sizes = np.bincount(self.codes)
        # The places of evenly spaced rows stand for all.
        rows = np.linspace(0, len(self.codes) - 1, min(len(self.codes), _N_CHECKED)).astype(int)
        chosen, repeats = np.unique(np.sort(self.codes)[rows], return_counts=True)
        cutoff = f"The cutoff of {self.cutoff:,.10g} km"
        unit = "It is in kilometres, not metres, and the coordinates are in degrees."
        pairs = self._neighbours.counts(chosen).mean() * len(sizes)
        if pairs > _MOST_PAIRS:
            raise NotComputableError(
                f"{cutoff} joins about {pairs:.1e} pairs of places, and the limit is {_MOST_PAIRS:.0e}. "
                f"{unit} Use a shorter one, round the coordinates, or cluster by regions."
            )
        slope = float(self.kernel == "bartlett")
        near = [
            np.bincount(pair.row, (1 - slope * pair.data) * sizes[pair.col], len(part))
            for part, pair in self._neighbours.relative_distances(chosen)
        ]
        # The scores sum to zero, so their variance comes out too small by about the mean weight.
        lost = np.average(np.concatenate(near), weights=repeats) / len(self.codes)
        if lost > _ALL_PAIRS:
            raise DataError(
                f"{cutoff} covers the map, so no rows are independent and no variance can be "
                f"estimated. {unit} Use a shorter one."
            )
        if self.cutoff > np.pi * EARTH_RADIUS:
            return [f"{cutoff} exceeds every distance on Earth. {unit}"]
        if lost > _MANY_PAIRS:
            return [
                f"{cutoff} joins much of the map: two rows have the weight {lost:.2f} on average. The "
                f"Wald variances are too small by about that share. {unit}"
            ]
        return []

    @cached_property
    def _neighbours(self) -> Neighbours:
        return Neighbours(self.places, self.cutoff)

    def _kernel_sums(self, sums: FloatArray) -> FloatArray:
        """Return the kernel-weighted sum of `sums` (..., m) over each place's neighbours."""
        flat = sums.reshape(-1, sums.shape[-1])
        return self._neighbours.sums(flat, float(self.kernel == "bartlett")).reshape(sums.shape)

    def of_scores(
        self, scores: Scores, nobs: int, n_params: int, hat: Hat | None = None
    ) -> FloatArray:
        if self.by_squares:
            return gram(group_sums(scores, self._squares.ways[0])) * self._squares.inflation
        sums = group_sums(scores, self.codes)
        total = sums @ transpose(self._kernel_sums(sums))
        if self.within_units:
            total += self.within_units.of_scores(scores, nobs, n_params)
        return (total + transpose(total)) / 2 * self.factor(nobs, n_params)

    def neighbour_sums(self, scores: FloatArray) -> FloatArray:
        if self.by_squares:
            way = self._squares.ways[0]
            return np.bincount(way, scores)[way] * self._squares.inflation
        near = self._kernel_sums(np.bincount(self.codes, scores))[self.codes]
        return near + (self.within_units.neighbour_sums(scores) if self.within_units else 0)

    def definite(self) -> Covariance:
        return self._with_same_neighbours(by_squares=True)

    def uncorrected(self) -> Covariance:
        return self._with_same_neighbours(use_correction=False)

    def _with_same_neighbours(self, **changes: Any) -> Conley:
        """Return a changed copy that need not find the neighbours again."""
        twin = replace(self, **changes)
        vars(twin).update(_neighbours=self._neighbours, _squares=self._squares)
        return twin

    def grouping(self, scores: Callable[[], Products | FloatArray]) -> Grouping | None:
        return self._squares

    @cached_property
    def _squares(self) -> Grouping:
        """Two staggered grids of squares as clusters, inflated for the correlation across their borders.

        The inflation supposes that the scores' correlation falls as (1 - distance / cutoff)².
        """
        neighbours = self._neighbours
        sizes = np.bincount(self.codes)
        periods = self.places[:, 2].astype(int)
        if self.within_units:  # with serial correlation, a square spans all periods
            periods = np.zeros_like(periods)
        for side in _SIDES:
            ways = [
                number_pairs(neighbours.squares(side * self.cutoff, at), periods) for at in (0, 0.5)
            ]
            effective = [sizes.sum() ** 2 / np.sum(np.bincount(way, sizes) ** 2) for way in ways]
            if min(effective) >= thresholds.CONLEY_ENOUGH_SQUARES:
                break
        kept = 0.0
        whole = 0.0
        sampled = np.arange(0, len(sizes), math.ceil(len(sizes) / _N_SAMPLED))
        for part, pairs in neighbours.relative_distances(sampled):
            first = part[pairs.row]
            second = pairs.col
            weights = sizes[first] * sizes[second] * (1 - pairs.data) ** 2
            kept += sum(weights @ (way[first] == way[second]) for way in ways) / 2
            whole += weights.sum()
        return Grouping("squares", tuple(way[self.codes] for way in ways), inflation=whole / kept)

    def without_rows(self) -> Covariance:
        within = self.within_units and self.within_units.without_rows()
        return replace(self, places=self.places[:0], codes=self.codes[:0], within_units=within)  # type: ignore[arg-type]

    @property
    def label(self) -> str:
        lags = f", {self.within_units.lags} lags" if self.within_units else ""
        return f"conley, {self.cutoff:g} km{lags}"

    @property
    def notes(self) -> tuple[str, ...]:
        return (_BY_SQUARES,) if self.by_squares else ()

    def header(self) -> dict[str, str]:
        lags = self.within_units.header() if self.within_units else {}
        return {"Cutoff": f"{self.cutoff:g} km", "Kernel": self.kernel, **lags}

    def settled_options(self) -> dict[str, Any]:
        return {"cutoff": self.cutoff, "kernel": self.kernel, "use_correction": self.use_correction}


def _coordinates(
    request: CovarianceRequest, columns: list[pd.Series]
) -> tuple[FloatArray, FloatArray]:
    """Return the latitude and the longitude. They come in that order, unless their names say otherwise."""
    first, second = (str(column.name).casefold() for column in columns)
    in_order = bool(_LATITUDE.search(first)) + bool(_LONGITUDE.search(second))
    reversed_order = bool(_LONGITUDE.search(first)) + bool(_LATITUDE.search(second))
    if reversed_order > in_order:
        columns = columns[::-1]
    elif reversed_order == in_order and "x" in _words(first) and "y" in _words(second):
        request.cautions.append(
            f"{first!r} is taken as the latitude, since it comes first, though x is usually the "
            "longitude. Swap the coords, or name them lat and lon."
        )
    latitude, longitude = (numbers_of(column, "coords") for column in columns)
    if not (np.abs(latitude).max() <= 90 and np.abs(longitude).max() <= 360):
        raise DataError(
            "coords must be the latitude, from -90 to 90, and then the longitude, both in degrees."
        )
    return latitude, longitude


def _words(name: str) -> list[str]:
    return re.findall(r"[a-z]+", name.replace("coord", " "))


def _within_units(request: CovarianceRequest, units: IntArray, periods: IntArray) -> PanelHAC:
    weights = read_lags(request, periods, is_one_series=False, kernel="bartlett")["lag_weights"]
    slots = panel_slots(units, periods, len(weights), request.n_scores)
    return PanelHAC(name="hac-panel", lag_weights=np.append(0, weights[1:]), slots=slots)
