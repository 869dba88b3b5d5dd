"""What the estimators of a user's moment function share."""

from __future__ import annotations

import copy
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from weakid.core.covariance import Covariance
from weakid.core.types import BoolArray
from weakid.errors import NotComputableError
from weakid.inference.moment import MomentProblem
from weakid.inputs.moment_function import MomentFunction
from weakid.inputs.sample import Sample
from weakid.models.base import IVEstimator
from weakid.models.moment_results import MomentResults
from weakid.models.storage import State, plain

_Self = TypeVar("_Self", bound="MomentModel")


class MomentModel(IVEstimator):
    """A model given by `moments(params, data)`, whose mean is zero at the true parameters."""

    _results_class = MomentResults

    def __init__(self, function: MomentFunction, sample: Sample) -> None:
        self._function, self._sample = function, sample
        self._has_data, self._nobs = len(sample.kept) > 0, len(sample.index)
        # statsmodels labels results with pandas indexes only if it is given pandas data.
        super().__init__(pd.Series([0.0]), None, hasconst=False)
        self.data.xnames, self.data.ynames = list(function.names), "moments"
        self.endog, self.k_constant = None, 0

    def predict(self, params: Any, exog: Any = None) -> Any:
        raise NotComputableError("A moment function has no outcome to predict.")

    def _problem(self, covariance: Covariance) -> MomentProblem:
        if not covariance.is_robust or covariance.needs_leverage:
            raise NotComputableError(
                f"cov_type={covariance.kind!r} needs the residuals and instruments of a linear "
                "model. For a moment function use 'HC0', 'HC1', 'cluster' or a HAC type."
            )
        function = self._function
        source = function.source(self._sample) if self._has_data else None
        sizes = self._nobs, function.moments.shape[1]
        scale = np.maximum(np.abs(function.start), 1)
        return MomentProblem(source, covariance, function.names, *sizes, function.start, scale)

    def _problem_state(self, problem: MomentProblem) -> State:
        return {"covariance": plain(problem.covariance)}

    def _restore_problem(self, state: State) -> MomentProblem:
        return self._problem(Covariance(**state["covariance"]))

    def _drop_rows(self, missing: BoolArray, role: str) -> None:
        self._sample = self._sample.without_missing({role: self._sample.spread(missing)})
        self._nobs = len(self._sample.index)

    def _without_data(self: _Self) -> _Self:
        model = copy.copy(self)
        model._sample, model._has_data = self._sample.stripped(), False
        model._function = MomentFunction.from_state(self._function.to_state(with_data=False))
        return model

    def _state(self) -> State:
        function = self._function.to_state(self._has_data)
        return {"function": function, "sample": self._sample.to_state(), "nobs": self._nobs}

    @classmethod
    def _from_state(cls: type[_Self], state: State) -> _Self:
        model = cls(
            MomentFunction.from_state(state["function"]), Sample.from_state(state["sample"])
        )
        model._nobs = state["nobs"]
        return model
