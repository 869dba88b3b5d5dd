"""Conley's (1999) covariance of rows that are dependent within a distance."""

from __future__ import annotations

import numbers
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from weakid.core.hat import Hat
from weakid.core.linalg import gram, transpose
from weakid.core.neighbours import Neighbours
from weakid.core.scores import Scores, group_sums, number_pairs
from weakid.core.types import FloatArray, IntArray
from weakid.covariance.grouping import Grouping
from weakid.covariance.interface import Covariance, cov_type
from weakid.covariance.kernels import read_lags
from weakid.covariance.request import CovarianceRequest
from weakid.covariance.serial import PanelHAC
from weakid.covariance.time_line import panel_slots
from weakid.errors import DataError, WeakIDError, choose
from weakid.inputs.columns import numbers_of
from weakid.inputs.labels import number_labels
from weakid.storage.records import stored

# The small-sample tests take the first of these sides, in cutoffs, that leaves enough squares.
_SIDES, _ENOUGH_SQUARES = (4.0, 3.0, 2.0, 1.5), 20
# The correlation that borders cut is measured around so many places.
_N_SAMPLED = 2000
_BY_SQUARES = (
    "Conley's variance of the moments is not positive at every coefficient value, so squares of the "
    "map were taken as clusters instead."
)


@cov_type("conley")
@stored("Conley", "places codes cutoff kernel within_units by_squares")
@dataclass(frozen=True, eq=False, kw_only=True)
class Conley(Covariance):
    """`codes` gives each row's place among `places`. `within_units` adds a unit's lags, without lag 0."""

    places: FloatArray
    codes: IntArray
    cutoff: float
    kernel: str
    within_units: PanelHAC | None = None
    by_squares: bool = False

    options = ("coords", "cutoff", "kernel", "time", "groups", "maxlags", "use_correction")
    may_be_indefinite = True

    @classmethod
    def panel_defaults(
        cls, given: Mapping[str, Any], unit: str | None, time: str
    ) -> dict[str, str]:
        """Without time or lags, near places may be dependent in any two periods."""
        is_timeless = given.get("maxlags") is None and given.get("time") is None
        return {} if is_timeless else super().panel_defaults(given, unit, time)

    @classmethod
    def read(cls, request: CovarianceRequest) -> Covariance:
        needs = "cov_kwds={'coords': [latitude, longitude], 'cutoff': kilometres}"
        labels, cutoff = request.labels(needs, most=2), request.options.get("cutoff")
        if (
            len(labels.get("coords", ())) != 2
            or not isinstance(cutoff, numbers.Real)
            or not 0 < float(cutoff) < np.inf
        ):
            raise WeakIDError(f"cov_type='conley' needs {needs}, with a positive cutoff.")
        latitude, longitude = (numbers_of(column, "coords") for column in labels["coords"])
        if not (np.abs(latitude).max() <= 90 and np.abs(longitude).max() <= 360):
            raise DataError(
                "coords must be the latitude, from -90 to 90, and then the longitude, both in degrees."
            )
        if "time" not in labels and (
            "groups" in labels or request.options.get("maxlags") is not None
        ):
            raise WeakIDError("Conley's lags need time too, or a model with panel=(unit, time).")
        periods = (
            request.periods(labels["time"][0]) if "time" in labels else np.zeros(len(latitude), int)
        )
        places, codes = np.unique(
            np.column_stack([latitude, longitude, periods]), axis=0, return_inverse=True
        )
        kernel, within = (
            choose("kernel", request.options.get("kernel") or "bartlett", ("bartlett", "uniform")),
            None,
        )
        if "time" in labels and request.options.get("maxlags") != 0:
            same_place = np.unique(places[:, :2], axis=0, return_inverse=True)[1].ravel()[
                codes.ravel()
            ]
            units = (
                number_labels(labels["groups"][0], "groups")[0]
                if "groups" in labels
                else same_place
            )
            weights = read_lags(request, periods, is_one_series=False, kernel="bartlett")[
                "lag_weights"
            ]
            slots = panel_slots(units, periods, len(weights))
            within = PanelHAC(name="hac-panel", lag_weights=np.append(0, weights[1:]), slots=slots)
        return cls(
            name=request.name,
            use_correction=request.flag("use_correction", False),
            places=places,
            codes=codes.ravel(),
            cutoff=float(cutoff),
            kernel=kernel,
            within_units=within,
        )

    @cached_property
    def _neighbours(self) -> Neighbours:
        return Neighbours(self.places, self.cutoff)

    def _near(self, sums: FloatArray) -> FloatArray:
        flat = sums.reshape(-1, sums.shape[-1])
        return self._neighbours.sums(flat, float(self.kernel == "bartlett")).reshape(sums.shape)

    def of_scores(
        self, scores: Scores, nobs: int, n_params: int, hat: Hat | None = None
    ) -> FloatArray:
        if self.by_squares:
            return gram(group_sums(scores, self._squares.ways[0])) * self._squares.inflation
        sums = group_sums(scores, self.codes)
        total = sums @ transpose(self._near(sums))
        if self.within_units:
            total += self.within_units.of_scores(scores, nobs, n_params)
        return (total + transpose(total)) / 2 * self.factor(nobs, n_params)

    def neighbour_sums(self, scores: FloatArray) -> FloatArray:
        if self.by_squares:
            return np.bincount(way := self._squares.ways[0], scores)[way] * self._squares.inflation
        near = self._near(np.bincount(self.codes, scores))[self.codes]
        return near + (self.within_units.neighbour_sums(scores) if self.within_units else 0)

    def definite(self) -> Covariance:
        return self._sharing(by_squares=True)

    def uncorrected(self) -> Covariance:
        return self._sharing(use_correction=False)

    def _sharing(self, **changes: Any) -> Conley:
        """Return a changed copy that need not find the neighbours again."""
        twin = replace(self, **changes)
        vars(twin).update(_neighbours=self._neighbours, _squares=self._squares)
        return twin

    def grouping(self, scores: Any) -> Grouping | None:
        return self._squares

    @cached_property
    def _squares(self) -> Grouping:
        """Two staggered grids as clusters, and a factor for the correlation that their borders cut.

        The factor supposes that the scores' correlation falls as (1 - distance / cutoff)².
        """
        neighbours, sizes = self._neighbours, np.bincount(self.codes)
        periods = (
            0 * self.codes[: len(sizes)] if self.within_units else self.places[:, 2].astype(int)
        )
        for side in _SIDES:
            ways = [
                number_pairs(neighbours.squares(side * self.cutoff, at), periods) for at in (0, 0.5)
            ]
            if (
                min(sizes.sum() ** 2 / np.sum(np.bincount(way, sizes) ** 2) for way in ways)
                >= _ENOUGH_SQUARES
            ):
                break
        kept = whole = 0.0
        for part, pairs in neighbours.shares(
            np.arange(0, len(sizes), -(-len(sizes) // _N_SAMPLED))
        ):
            first, second = part[pairs.row], pairs.col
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
