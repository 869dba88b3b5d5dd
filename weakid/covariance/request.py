"""Read statsmodels' `cov_type` and `cov_kwds`."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from weakid.core.types import BoolArray, FloatArray, IntArray
from weakid.covariance.interface import COV_TYPES, Covariance
from weakid.errors import WeakIDError, check_options, choose
from weakid.inputs.periods import number_periods
from weakid.inputs.sample import Sample

_ALIASES = {"nw-panel": "hac-panel", "nw-groupsum": "hac-groupsum"}
# The options that give each row a label.
_LABELS = ("groups", "time", "coords")


def kind_name(cov_type: str) -> str:
    return choose("cov_type", cov_type, COV_TYPES, _ALIASES)


class CovarianceRequest:
    """A checked `cov_type` and its options, with the labels that they name aligned to the sample.

    `unlabelled` marks the rows that lack a label, and `roles` names the options that give one.
    `pilot` gives the one series whose persistence sets an automatic bandwidth.
    """

    def __init__(
        self,
        cov_type: str,
        cov_kwds: Mapping[str, Any] | None,
        sample: Sample,
        pilot: Callable[[], FloatArray],
    ) -> None:
        self.name = kind_name(cov_type)
        if cov_kwds is not None and not isinstance(cov_kwds, Mapping):
            raise WeakIDError("cov_kwds must be a dict, such as {'groups': 'state'}.")
        self.options, self.index = dict(cov_kwds or {}), sample.index
        check_options(f"cov_type={self.name!r}", self.options, COV_TYPES[self.name].options)
        self.sample, self.pilot = sample, pilot
        self.options |= (
            COV_TYPES[self.name].panel_defaults(self.options, *sample.panel) if sample.panel else {}
        )
        self.roles = [role for role in _LABELS if self.options.get(role) is not None]
        self._labels = {role: sample.labels(self.options[role], role) for role in self.roles}
        self.unlabelled: BoolArray = np.zeros(len(sample.index), dtype=bool)
        for labels in itertools.chain(*self._labels.values()):
            self.unlabelled |= labels.isna().to_numpy()

    def keep(self, sample: Sample, pilot: Callable[[], FloatArray]) -> None:
        """Leave out the rows that are not in `sample`."""
        kept = self.sample.take(sample.kept)
        self.index, self.sample, self.pilot = self.index[kept], sample, pilot
        self._labels = {role: [p[kept] for p in parts] for role, parts in self._labels.items()}

    def labels(self, needs: str, most: int = 1) -> dict[str, list[pd.Series]]:
        """Return the labels by role, at `most` so many variables each, or say what the kind `needs`."""
        if not self._labels:
            raise WeakIDError(f"cov_type={self.name!r} needs {needs}. Give column names or arrays.")
        for role, columns in self._labels.items():
            if not 1 <= len(columns) <= most:
                raise WeakIDError(
                    f"{role} has {len(columns)} variables, and {self.name!r} takes at most {most}."
                )
        return self._labels

    def periods(self, time: pd.Series) -> IntArray:
        """Number the periods. A model's `panel` sets the step from all its rows, as it does for `lag`."""
        panel = self.sample.panel
        if (
            not panel
            or not isinstance(self.options["time"], str)
            or self.options["time"] != panel[1]
        ):
            return number_periods(time)
        every = self.sample.table.require(panel[1], "panel").dropna().drop_duplicates()
        periods = number_periods(pd.concat([every, time]))[len(every) :]
        return periods - periods.min()

    def flag(self, name: str, default: bool) -> bool:
        value = self.options.get(name)
        if value not in (None, True, False):
            raise WeakIDError(f"{name}={value!r} is not valid. Choose True or False.")
        return default if value is None else bool(value)

    def settled(self, covariance: Covariance) -> dict[str, Any]:
        """Return the options as used, without the arrays and functions, for `results.cov_kwds`."""
        plain = {name: value for name, value in self.options.items() if _is_plain(value)}
        return plain | covariance.settled_options()


def _is_plain(value: Any) -> bool:
    names = isinstance(value, list | tuple) and len(value) <= 8
    return all(isinstance(part, str | int) for part in (value if names else [value]))
