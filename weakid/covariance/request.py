"""Read statsmodels' `cov_type` and `cov_kwds`."""

from __future__ import annotations

import itertools
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from weakid.core.types import BoolArray, FloatArray, IntArray
from weakid.errors import WeakIDError, check_flag
from weakid.inputs.sample import Sample
from weakid.inputs.time.periods import TimeStep, find_step

# The options that give each row a label.
_LABELS = ("groups", "time", "coords")


class CovarianceRequest:
    """A checked `cov_type` and its options, with the labels that they name aligned to the sample.

    `interface.read_request` makes one from a fit's arguments.

    Attributes
    ----------
    name : str
        The registered spelling of the `cov_type`.
    options : dict
        `cov_kwds`, with the defaults that the model's `panel` supplies.
    roles : list of str
        Which of "groups", "time" and "coords" are given.
    unlabelled : ndarray, (n,)
        Marks the rows in which one of those is missing.
    pilot : callable
        Returns the series (n,) whose autocorrelation sets an automatic bandwidth.
    n_scores : int
        The number of scores in each row, by which memory is estimated.
    time_step, cautions
        Filled in while a covariance reads the request: the step of time used, and warnings to give.
    """

    def __init__(
        self,
        name: str,
        options: dict[str, Any],
        sample: Sample,
        pilot: Callable[[], FloatArray],
        n_scores: int,
    ) -> None:
        self.name = name
        self.options = options
        self.index = sample.index
        self.sample = sample
        self.pilot = pilot
        self.n_scores = n_scores
        if self.options.get("time_step") is not None and self.options.get("time") is None:
            raise WeakIDError("time_step needs time too, or a model with panel=(unit, time).")
        self.time_step: TimeStep | None = None
        self.cautions: list[str] = []
        self.roles = [role for role in _LABELS if self.options.get(role) is not None]
        self._labels = {role: sample.labels(self.options[role], role) for role in self.roles}
        self.unlabelled: BoolArray = np.zeros(len(sample.index), dtype=bool)
        for labels in itertools.chain(*self._labels.values()):
            self.unlabelled |= labels.isna().to_numpy()

    def keep(self, sample: Sample, pilot: Callable[[], FloatArray]) -> None:
        """Leave out the rows that are not in `sample`."""
        kept = self.sample.take(sample.kept)
        self.index = self.index[kept]
        self.sample = sample
        self.pilot = pilot
        self._labels = {role: [p[kept] for p in parts] for role, parts in self._labels.items()}

    def labels(self, needs: str, most: int = 1) -> dict[str, list[pd.Series]]:
        """Return the label variables of each role.

        Raises if a role has more than `most`, or if there are none, with `needs` as the advice.
        """
        if not self._labels:
            raise WeakIDError(f"cov_type={self.name!r} needs {needs}. Give column names or arrays.")
        for role, columns in self._labels.items():
            if not 1 <= len(columns) <= most:
                raise WeakIDError(
                    f"{role} has {len(columns)} variables, and {self.name!r} takes at most {most}."
                )
        return self._labels

    def periods(self, time: pd.Series, groups: IntArray | None = None) -> IntArray:
        """Number the periods. The time of a model's `panel` keeps the step that its lags have."""
        sample = self.sample
        given = self.options.get("time_step")
        named = self.options.get("time")
        unit, panel_time = sample.panel or (None, None)
        is_panel_time = isinstance(named, str) and named == panel_time
        # "HAC" has no option `time`. It takes the model's step only if the user gave that, and
        # otherwise finds one from the rows in use.
        is_series = named is None and sample.time_step is not None and sample.time_step.is_given
        if sample.time_step and given is None and (is_panel_time or is_series):
            self.time_step = sample.time_step
            self.cautions += sample.step_cautions
            every = sample.table.require(panel_time, "panel").dropna().drop_duplicates()
            periods = self.time_step.periods(pd.concat([every, time]))[len(every) :]
            return periods - periods.min()
        if groups is None and unit is not None:
            groups = pd.factorize(sample.column(unit, "panel"), use_na_sentinel=False)[0]
        self.time_step, cautions = find_step(time, groups, given)
        self.cautions += cautions
        return self.time_step.periods(time)

    def flag(self, name: str, default: bool) -> bool:
        value = self.options.get(name)
        return default if value is None else check_flag(name, value)

    def plain_options(self) -> dict[str, Any]:
        """Return the options without the arrays and functions, for `results.cov_kwds`."""
        return {name: value for name, value in self.options.items() if _is_plain(value)}


def _is_plain(value: Any) -> bool:
    names = isinstance(value, list | tuple) and len(value) <= 8
    return all(isinstance(part, str | int) for part in (value if names else [value]))
