"""Read statsmodels' `cov_type` and `cov_kwds`."""

from __future__ import annotations

import itertools
import numbers
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from weakid.core.covariance import Covariance, bartlett_weights
from weakid.core.types import BoolArray, FloatArray
from weakid.errors import DataError, WeakIDError, check_options, choose
from weakid.inputs.columns import number_labels
from weakid.inputs.panel import number_periods, panel_slots, panels_and_periods
from weakid.inputs.sample import Sample

_LAGS = ("maxlags", "kernel", "weights_func")
_ALIASES = {"nw-panel": "hac-panel", "nw-groupsum": "hac-groupsum"}
_OPTIONS: dict[str, tuple[str, ...]] = {
    "nonrobust": ("use_correction",),
    "HC0": (),
    "HC1": (),
    "HC2": (),
    "HC3": (),
    "cluster": ("groups", "use_correction", "df_correction"),
    "HAC": (*_LAGS, "use_correction"),
    "hac-panel": ("groups", "time", *_LAGS, "use_correction", "df_correction"),
    "hac-groupsum": ("time", *_LAGS, "use_correction", "df_correction"),
}
_KERNELS: dict[str, Callable[[int], FloatArray]] = {
    "bartlett": bartlett_weights,
    "uniform": lambda lags: np.ones(lags + 1),
}


class CovarianceRequest:
    """A checked `cov_type` and its options, with the labels they name aligned to the sample."""

    def __init__(self, cov_type: str, cov_kwds: Mapping[str, Any] | None, sample: Sample) -> None:
        self.kind = choose("cov_type", cov_type, _OPTIONS, _ALIASES)
        if cov_kwds is not None and not isinstance(cov_kwds, Mapping):
            raise WeakIDError("cov_kwds must be a dict, such as {'groups': 'state'}.")
        self.options = dict(cov_kwds or {})
        check_options(f"cov_type={self.kind!r}", self.options, _OPTIONS[self.kind])
        given = [role for role in ("groups", "time") if self.options.get(role) is not None]
        self.labels = {role: sample.columns(self.options[role], role) for role in given}
        self._check_labels()
        self.unlabelled: BoolArray = np.zeros(len(sample.index), dtype=bool)
        for labels in itertools.chain(*self.labels.values()):
            self.unlabelled |= labels.isna().to_numpy()

    def _check_labels(self) -> None:
        needs = {
            "cluster": "the clusters: pass cov_kwds={'groups': ...}, with a list of two for two ways",
            "hac-panel": "the panels: pass cov_kwds={'groups': ..., 'time': ...}",
            "hac-groupsum": "the periods: pass cov_kwds={'time': ...}",
        }
        if self.kind in needs and not self.labels:
            raise WeakIDError(
                f"cov_type={self.kind!r} needs {needs[self.kind]}. Give column names or arrays."
            )
        most = 2 if self.kind == "cluster" else 1
        for role, columns in self.labels.items():
            if not 1 <= len(columns) <= most:
                raise WeakIDError(
                    f"{role} has {len(columns)} variables, and {self.kind!r} takes at most {most}."
                )

    def covariance(self, kept: BoolArray) -> tuple[Covariance, int]:
        """Return the estimator for the rows `kept`, and the groups behind its degrees of freedom."""
        labels = {
            role: [part if kept.all() else part[kept] for part in parts]
            for role, parts in self.labels.items()
        }
        if self.kind == "cluster":
            codes = tuple(map(self._number, labels["groups"]))
            counts = tuple(int(way.max()) + 1 for way in codes)
            return Covariance(self.kind, self.flag("use_correction", True), codes, counts), min(
                counts
            )
        if self.kind == "HAC":
            weights = self._lag_weights(int(kept.sum()))
            return Covariance(self.kind, self.flag("use_correction", False), lag_weights=weights), 0
        if labels:
            return self._panel(*(labels.get(role, [None])[0] for role in ("groups", "time")))
        return Covariance(
            self.kind, self.flag("use_correction", self.kind in ("nonrobust", "HC1"))
        ), 0

    def _panel(self, groups: pd.Series | None, time: pd.Series | None) -> tuple[Covariance, int]:
        is_summed = self.kind == "hac-groupsum"
        correction = self.options.get("use_correction", "cluster" if is_summed else "hac")
        if isinstance(correction, str):
            correction = choose(
                "use_correction", correction, ("hac", "cluster"), {"c": "cluster", "clu": "cluster"}
            )
        else:
            correction = ("cluster" if is_summed else "hac") * self.flag("use_correction", True)
        panels, periods = (
            (None, number_periods(time)) if is_summed else panels_and_periods(groups, time)
        )
        n_periods = int(periods.max()) + 1
        weights = self._lag_weights(n_periods)
        if panels is None:
            slots, units, n_panels = periods, n_periods, int(np.bincount(periods).max())
        else:
            slots, n_panels = panel_slots(panels, periods, len(weights)), int(panels.max()) + 1
            units = n_panels
        if n_periods < 2 or (units < 2 and correction == "cluster"):
            raise DataError(
                f"cov_type={self.kind!r} needs several periods, and its correction several units."
            )
        counted = units if correction == "cluster" else 0
        covariance = Covariance(
            self.kind, bool(correction), lag_weights=weights, slots=slots, correction_groups=counted
        )
        return replace(covariance, n_periods=n_periods * is_summed), n_panels

    def settled(self, covariance: Covariance) -> dict[str, Any]:
        """Return the options as used, without the arrays and functions, for `results.cov_kwds`."""
        options = {name: value for name, value in self.options.items() if _is_plain(value)}
        if self.kind in ("cluster", "HAC"):
            options["use_correction"] = covariance.use_correction
        if covariance.lag_weights is not None:
            options["maxlags"] = len(covariance.lag_weights) - 1
        return options

    def flag(self, name: str, default: bool) -> bool:
        value = self.options.get(name)
        if value not in (None, True, False):
            raise WeakIDError(f"{name}={value!r} is not valid. Choose True or False.")
        return default if value is None else bool(value)

    def _number(self, labels: pd.Series) -> np.ndarray:
        codes, distinct = number_labels(labels, repr(labels.name))
        if len(distinct) < 2:
            raise DataError(
                f"The cluster variable {labels.name!r} has only one cluster in the rows used, and "
                "a clustered covariance needs several. Cluster at a finer level, or use "
                "cov_type='HC1'."
            )
        return codes

    def _lag_weights(self, periods: int) -> FloatArray:
        lags = self.options.get("maxlags")
        if lags is None:
            lags = min(int(4 * (periods / 100) ** (2 / 9)), periods - 1)  # Newey and West (1994)
        if not isinstance(lags, numbers.Real) or lags % 1 or not 0 <= float(lags) < periods:
            raise WeakIDError(
                f"maxlags={lags!r} is not valid. Give a whole number from 0 to {periods - 1}, "
                "or leave it out for an automatic choice."
            )
        lags = int(float(lags))
        kernel = self.options.get("kernel") or self.options.get("weights_func") or "bartlett"
        if not callable(kernel):
            kernel = _KERNELS[choose("kernel", kernel, _KERNELS)]
        weights = np.asarray(kernel(lags), dtype=float)
        if weights.shape != (lags + 1,) or not np.isfinite(weights).all():
            raise WeakIDError(
                f"kernel({lags}) must return the {lags + 1} weights of lags 0 to {lags}."
            )
        return weights


def _is_plain(value: Any) -> bool:
    names = isinstance(value, list | tuple) and len(value) <= 2
    return all(isinstance(part, str | int) for part in (value if names else [value]))
