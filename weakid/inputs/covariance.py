"""Read statsmodels' `cov_type` and `cov_kwds`."""

from __future__ import annotations

import numbers
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from weakid.core.covariance import Covariance
from weakid.core.types import BoolArray, FloatArray
from weakid.errors import DataError, WeakIDError, check_options, choose
from weakid.inputs.sample import Sample

_OPTIONS: dict[str, tuple[str, ...]] = {
    "nonrobust": (),
    "HC0": (),
    "HC1": (),
    "HC2": (),
    "HC3": (),
    "cluster": ("groups", "use_correction", "df_correction"),
    "HAC": ("maxlags", "kernel", "weights_func", "use_correction"),
}
_KERNELS: dict[str, Callable[[int], FloatArray]] = {
    "bartlett": lambda lags: 1 - np.arange(lags + 1) / (lags + 1),
    "uniform": lambda lags: np.ones(lags + 1),
}


class CovarianceRequest:
    """A checked `cov_type` and its options, with the labels they name aligned to the sample."""

    def __init__(self, cov_type: str, cov_kwds: Mapping[str, Any] | None, sample: Sample) -> None:
        self.kind = choose("cov_type", cov_type, _OPTIONS)
        if cov_kwds is not None and not isinstance(cov_kwds, Mapping):
            raise WeakIDError("cov_kwds must be a dict, such as {'groups': 'state'}.")
        self.options = dict(cov_kwds or {})
        check_options(f"cov_type={self.kind!r}", self.options, _OPTIONS[self.kind])
        self._labels = self._read_groups(sample) if self.kind == "cluster" else []
        self.unlabelled: BoolArray = np.zeros(len(sample.index), dtype=bool)
        for labels in self._labels:
            self.unlabelled |= labels.isna().to_numpy()

    def _read_groups(self, sample: Sample) -> list[pd.Series]:
        if self.options.get("groups") is None:
            raise WeakIDError(
                "cov_type='cluster' needs the clusters: pass cov_kwds={'groups': ...} with a "
                "column name or an array, or a list of two for two-way clustering."
            )
        groups = sample.columns(self.options["groups"], "groups")
        if len(groups) > 2:
            raise WeakIDError(f"groups has {len(groups)} variables; cluster one or two ways.")
        return groups

    def covariance(self) -> Covariance:
        """Return the estimator for the rows that are not `unlabelled`."""
        if self.kind == "cluster":
            codes = [self._number(labels) for labels in self._labels]
            return Covariance(
                self.kind,
                use_correction=self._flag("use_correction", True),
                clusters=tuple(codes),
                cluster_counts=tuple(int(way.max()) + 1 for way in codes),
            )
        if self.kind == "HAC":
            weights = self._lag_weights(len(self.unlabelled))
            return Covariance(self.kind, self._flag("use_correction", False), lag_weights=weights)
        return Covariance(self.kind, use_correction=self.kind in ("nonrobust", "HC1"))

    @property
    def df_from_clusters(self) -> bool:
        """Whether t and F tests take their degrees of freedom from the number of clusters."""
        return self.kind == "cluster" and self._flag("df_correction", True)

    def settled(self, covariance: Covariance) -> dict[str, Any]:
        """Return the options as used, without the arrays and functions, for `results.cov_kwds`."""
        options = {name: value for name, value in self.options.items() if _is_plain(value)}
        if "use_correction" in _OPTIONS[self.kind]:
            options["use_correction"] = covariance.use_correction
        if covariance.lag_weights is not None:
            options["maxlags"] = len(covariance.lag_weights) - 1
        return options

    def _flag(self, name: str, default: bool) -> bool:
        value = self.options.get(name)
        if value not in (None, True, False):
            raise WeakIDError(f"{name}={value!r} is not valid. Choose True or False.")
        return default if value is None else bool(value)

    def _number(self, labels: pd.Series) -> np.ndarray:
        kept = labels[~self.unlabelled] if self.unlabelled.any() else labels
        codes, distinct = pd.factorize(kept)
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
