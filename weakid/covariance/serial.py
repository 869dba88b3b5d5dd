"""Covariances of serially correlated rows: in one time series, within panels, or across them."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
import pandas as pd
from scipy import ndimage

from weakid.core.data.effects import Effects
from weakid.core.data.hat import Hat
from weakid.core.data.scores import (
    Products,
    Scores,
    filtered,
    group_sums,
    long_run_gram,
    number_pairs,
)
from weakid.core.linalg import squared_norm
from weakid.core.types import FloatArray, IntArray
from weakid.core.variance.persistence import (
    block_length,
    is_too_short,
    is_volatile_at_shocks,
    persistence,
    share_kept,
    staggered_blocks,
)
from weakid.core.variance.pooling import Pooling
from weakid.covariance.grouping import Grouping
from weakid.covariance.independent import HC0
from weakid.covariance.interface import Capabilities, Covariance, cov_type, require_more
from weakid.covariance.kernels import read_lags
from weakid.covariance.request import CovarianceRequest
from weakid.covariance.time_line import panel_slots, panels_and_periods
from weakid.covariance.units import Units
from weakid.errors import (
    DataError,
    NotComputableError,
    SpecificationWarning,
    choose,
    warn,
)
from weakid.inputs.labels import number_labels
from weakid.storage.records import stored

_TOO_SHORT = (
    "The series is too short to measure its persistence well. If it is more persistent than it looks, "
    "even this test rejects too often."
)
_VOLATILE = (
    "A few periods carry the instruments, and the errors are more volatile around them. So the test takes "
    "blocks that span the lags, and the cautious CR3 variance."
)


@cov_type("HAC")
@stored("HAC", "lag_weights maxlags")
@dataclass(frozen=True, eq=False, kw_only=True)
class HAC(Covariance):
    """Newey and West (1987). `lag_weights` are the kernel's weights of lags 0, 1, ...

    `maxlags` is set only for a kernel that has no last lag, and is then the bandwidth less one.
    """

    lag_weights: FloatArray
    maxlags: float | None = None

    options: ClassVar[tuple[str, ...]] = ("maxlags", "kernel", "weights_func", "use_correction")
    capabilities = Capabilities(
        is_serial=True, sums_over_units=True, may_be_indefinite=True, has_small_sample_tests=True
    )

    @classmethod
    def read(cls, request: CovarianceRequest) -> Covariance:
        index = request.index
        unit = (request.sample.panel or [None])[0]
        if unit is not None:
            warn(
                f"HAC takes all the rows as one series, across each {unit}. Use 'hac-panel'.",
                SpecificationWarning,
            )
        correction = request.flag("use_correction", False)
        in_order = index.is_monotonic_increasing or index.is_monotonic_decreasing
        if isinstance(index, pd.DatetimeIndex | pd.PeriodIndex) and not in_order:
            warn(
                "HAC takes the rows in the order given, and their dates are not in order. Sort the data "
                "by date, or for a panel use cov_type='hac-panel'.",
                SpecificationWarning,
            )
        if request.sample.panel and unit is None:
            return DriscollKraay.of_series(request, correction)
        return cls(
            name=request.name,
            use_correction=correction,
            **read_lags(request, np.arange(len(index))),
        )

    @property
    def lags(self) -> int:
        return len(self.lag_weights) - 1 if self.maxlags is None else int(self.maxlags)

    def of_scores(
        self, scores: Scores, nobs: int, n_params: int, hat: Hat | None = None
    ) -> FloatArray:
        return long_run_gram(scores, nobs, self.lag_weights) * self.factor(nobs, n_params)

    def neighbour_sums(self, scores: FloatArray) -> FloatArray:
        taps = np.concatenate([self.lag_weights[:0:-1], self.lag_weights])
        return filtered(scores, taps)

    def definite(self) -> Covariance:
        raise NotComputableError(
            "The kernel gives the moments a negative variance at some coefficient values. Use "
            "kernel='bartlett', which cannot."
        )

    @property
    def _shown_lags(self) -> str:
        return f"{round(self.maxlags or self.lags, 3):g}"

    @property
    def label(self) -> str:
        return f"{self.name}, {self._shown_lags} lags"

    def header(self) -> dict[str, str]:
        return {"No. Lags": self._shown_lags}

    def settled_options(self) -> dict[str, Any]:
        return {"use_correction": self.use_correction, "maxlags": self.maxlags or self.lags}

    def pooling(self) -> Pooling:
        """Sums over a window of 2b + 1 rows amount to the Bartlett kernel with 2b lags."""
        return Pooling(None, (self.lags + 1) // 2)

    def units(self, nobs: int) -> Units[Covariance]:
        return self._serial_units(nobs, "rows", None)

    def grouping(self, scores: Callable[[], Products | FloatArray]) -> Grouping | None:
        """Cut each series into blocks of periods, which the small-sample tests treat as clusters.

        The more persistent the scores, the longer the blocks. There are two staggered partitions, and the
        variance is inflated by the share that an AR(1) would lose at the blocks' borders.
        """
        if not self.lags:
            return self._single_periods()
        found = scores()
        read = found if isinstance(found, Products) else lambda rows: found[..., rows]
        k, nobs = found.instruments.shape if isinstance(found, Products) else found.shape
        slots, series = self._time_line(nobs)
        line = group_sums(read, slots)
        coefficient = persistence(line.reshape(-1, k, line.shape[-1]), self.lags)
        first = ndimage.minimum(slots, series, np.arange(series.max() + 1))
        last = ndimage.maximum(slots, series, np.arange(series.max() + 1))
        lengths = last - first + 1
        is_volatile = isinstance(found, Products) and self._is_volatile(found, slots)
        periods = int(lengths.sum())
        block = block_length(coefficient, periods, k, self.lags + 1 if is_volatile else 1)
        # A panel that would not make two blocks stays whole, and loses nothing at their borders.
        is_cut = (lengths >= 2 * block) | (len(lengths) == 1)
        lost = (1 - share_kept(coefficient, block)) * lengths[is_cut].sum() / periods
        notes = (_TOO_SHORT,) if is_too_short(coefficient, periods) else ()
        if block == 1:
            return replace(
                self._single_periods(), inflation=1 / (1 - lost), notes=notes, periods=periods
            )
        distance = (slots - (first + last)[series] / 2) * is_cut[series]
        ways = tuple(number_pairs(series, cut) for cut in staggered_blocks(distance, block))
        if not is_cut.any():
            return Grouping("panels", ways[:1])
        blocks = Grouping("blocks", ways, inflation=1 / (1 - lost), notes=notes, periods=periods)
        return replace(blocks, power=1.0, notes=(*notes, _VOLATILE)) if is_volatile else blocks

    def _is_volatile(self, scores: Products, slots: IntArray) -> bool:
        """Tell whether the errors grow with leverage. CR2 is then too small, and CR3 is used."""
        if np.bincount(slots).max() > 1:  # the check needs one residual for each period
            return False
        order = np.argsort(slots)
        leverage = squared_norm(scores.instruments.T)
        return is_volatile_at_shocks(leverage[order], scores.residuals[0, order], self.lags)

    def _time_line(self, nobs: int) -> tuple[IntArray, IntArray]:
        """Return each row's place in time, and which of several independent series it is in."""
        return np.arange(nobs), np.zeros(nobs, dtype=int)

    def _single_periods(self) -> Grouping:
        """Return the grouping for blocks of one period."""
        return Grouping("rows")

    def _serial_units(self, count: int, noun: str, codes: IntArray | None) -> Units[Covariance]:
        """Return `count` units that follow one another in time, for resampling."""
        across: Covariance = HAC(name="HAC", lag_weights=self.lag_weights, maxlags=self.maxlags)
        across = across if len(self.lag_weights) > 1 else HC0
        return Units(self, across, count, noun, codes, self.lags + 1)

    def of_block(self, rows: IntArray, place: IntArray) -> Covariance:
        return self


@stored("PanelCovariance", "slots correction_groups")
@dataclass(frozen=True, eq=False, kw_only=True)
class _OnTimeLine(HAC):
    """HAC of the scores' sums in `slots`, the rows' places on one time line.

    With `correction_groups`, the small-sample factor is that of so many clusters.
    """

    slots: IntArray
    correction_groups: int = 0

    capabilities = replace(HAC.capabilities, sums_over_units=False)

    @classmethod
    def _with_correction(
        cls, request: CovarianceRequest, default: str, periods: int, units: int, **fields: Any
    ) -> Covariance:
        """Build the estimator with the `fields`, after reading statsmodels' `use_correction`.

        That is "hac", "cluster", False, or True for the `default`. "cluster" counts `units` clusters.
        """
        correction = request.options.get("use_correction")
        if isinstance(correction, str):
            aliases = {"c": "cluster", "clu": "cluster"}
            correction = choose("use_correction", correction, ("hac", "cluster"), aliases)
        else:
            correction = default if request.flag("use_correction", True) else None
        groups = units if correction == "cluster" else 0
        if periods < 2 or groups == 1:
            raise DataError(
                f"cov_type={request.name!r} needs several periods, and its correction several units."
            )
        return cls(
            name=request.name, use_correction=bool(correction), correction_groups=groups, **fields
        )

    def of_scores(
        self, scores: Scores, nobs: int, n_params: int, hat: Hat | None = None
    ) -> FloatArray:
        line = group_sums(scores, self.slots)
        total = long_run_gram(lambda part: line[..., part], line.shape[-1], self.lag_weights)
        return total * self.factor(nobs, n_params)

    def neighbour_sums(self, scores: FloatArray) -> FloatArray:
        return super().neighbour_sums(np.bincount(self.slots, scores))[self.slots]

    @property
    def factor_groups(self) -> int:
        return self.correction_groups

    def without_rows(self) -> Covariance:
        return replace(self, slots=np.empty(0, dtype=int))

    def settled_options(self) -> dict[str, Any]:
        return {"maxlags": self.maxlags or self.lags}

    def pooling(self) -> Pooling:
        return Covariance.pooling(self)

    def wild_units(self, nobs: int) -> Units[Covariance]:
        return self._serial_units(int(self.slots.max()) + 1, "periods", self.slots)

    def _on_slots(self, slots: IntArray, n_units: int) -> Covariance:
        groups = n_units if self.correction_groups else 0
        return replace(self, slots=slots - slots.min(), correction_groups=groups)


@cov_type("hac-panel")
@stored("PanelHAC", "n_panels")
@dataclass(frozen=True, eq=False, kw_only=True)
class PanelHAC(_OnTimeLine):
    """HAC within independent panels.

    The panels lie end to end on one time line, so far apart that no lag joins two; see `panel_slots`.
    """

    # Set by `without_rows`, since the slots then no longer show it.
    n_panels: int = 0

    options = ("groups", "time", "time_step", *HAC.options, "df_correction")
    capabilities = replace(_OnTimeLine.capabilities, is_serial=False)

    @classmethod
    def read(cls, request: CovarianceRequest) -> Covariance:
        labels = request.labels("the panels: pass cov_kwds={'groups': ..., 'time': ...}")
        groups = number_labels(labels["groups"][0], "groups")[0] if "groups" in labels else None
        given = request.periods(labels["time"][0], groups) if "time" in labels else None
        panels, periods = panels_and_periods(groups, given)
        n_periods = len(np.unique(periods))
        n_panels = int(panels.max()) + 1
        lags = read_lags(request, periods, is_one_series=False)
        slots = panel_slots(panels, periods, len(lags["lag_weights"]), request.n_scores)
        return cls._with_correction(request, "hac", n_periods, n_panels, **lags, slots=slots)

    @property
    def inference_groups(self) -> int:
        return int(self._panels.max()) + 1 if len(self.slots) else self.n_panels

    def without_rows(self) -> Covariance:
        return replace(self, slots=np.empty(0, dtype=int), n_panels=self.inference_groups)

    @cached_property
    def _panels(self) -> IntArray:
        """Each row's panel, recovered from the long empty stretches between panels on the time line."""
        used, position = np.unique(self.slots, return_inverse=True)
        return np.cumsum(np.diff(used, prepend=used[0]) > len(self.lag_weights))[position]

    def units(self, nobs: int) -> Units[Covariance]:
        return Units(self, HC0, self.inference_groups, "panels", self._panels)

    def _single_periods(self) -> Grouping:
        """A panel can have several rows in one period, which are then one observation."""
        used, codes = np.unique(self.slots, return_inverse=True)
        return Grouping("rows") if len(used) == len(codes) else Grouping("panel-periods", (codes,))

    def cluster_ways(self) -> tuple[IntArray, ...]:
        return (self._panels,)

    def _time_line(self, nobs: int) -> tuple[IntArray, IntArray]:
        return self.slots, self._panels

    def of_block(self, rows: IntArray, place: IntArray) -> Covariance:
        return self._on_slots(self.slots[rows], int(place[-1]) + 1)


@cov_type("hac-groupsum")
@stored("DriscollKraay", "n_periods")
@dataclass(frozen=True, eq=False, kw_only=True)
class DriscollKraay(_OnTimeLine):
    """Driscoll and Kraay (1998): HAC of each period's sum over all the panels."""

    n_periods: int

    options = ("time", "time_step", *HAC.options, "df_correction")

    @classmethod
    def read(cls, request: CovarianceRequest) -> Covariance:
        periods = request.periods(
            request.labels("the periods: pass cov_kwds={'time': ...}")["time"][0]
        )
        fields = cls._time_fields(request, periods)
        return cls._with_correction(
            request, "cluster", fields["n_periods"], fields["n_periods"], **fields
        )

    @classmethod
    def of_series(cls, request: CovarianceRequest, correction: bool) -> Covariance:
        """Return HAC for a model whose `panel` dates the rows of one series."""
        assert request.sample.panel is not None
        time = request.sample.column(request.sample.panel[1], "panel")
        if time.hasnans:
            raise DataError(f"HAC needs the {time.name} of every row. Drop those that lack it.")
        periods = request.periods(time)
        if (np.diff(periods) == 1).all():
            return HAC(name=request.name, use_correction=correction, **read_lags(request, periods))
        return cls(
            name=request.name, use_correction=correction, **cls._time_fields(request, periods)
        )

    @staticmethod
    def _time_fields(request: CovarianceRequest, periods: IntArray) -> dict[str, Any]:
        """Return the fields that hold the lags and the rows' places on the time line."""
        lags = read_lags(request, periods)
        slots = panel_slots(0 * periods, periods, len(lags["lag_weights"]), request.n_scores)
        return {**lags, "slots": slots, "n_periods": len(np.unique(periods))}

    @property
    def inference_groups(self) -> int:
        return self.n_periods

    def given_effects(self, effects: Effects) -> Covariance:
        """Without lags this is clustering by period, in which effects can be nested."""
        return self if self.lags else replace(self, nested_df=effects.nested_df((self.slots,)))

    def cluster_ways(self) -> tuple[IntArray, ...]:
        return (np.unique(self.slots, return_inverse=True)[1],)

    def _time_line(self, nobs: int) -> tuple[IntArray, IntArray]:
        return self.slots, np.zeros(nobs, dtype=int)

    def _single_periods(self) -> Grouping:
        return Grouping("periods", self.cluster_ways())

    def require_rank(self, n_moments: int, noun: str) -> None:
        require_more(self.n_periods, "periods", n_moments, noun)

    def units(self, nobs: int) -> Units[Covariance]:
        return self.wild_units(nobs)

    def of_block(self, rows: IntArray, place: IntArray) -> Covariance:
        return self._on_slots(place, int(place[-1]) + 1)
