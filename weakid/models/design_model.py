"""A statsmodels model around a design: its data, prediction and storage."""

from __future__ import annotations

import copy
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from weakid.core.covariance import Covariance
from weakid.core.linear import Projection, Rows
from weakid.core.types import BoolArray, FloatArray
from weakid.errors import WeakIDError
from weakid.inference.linear import LinearProblem, Variance
from weakid.inputs.design import Design
from weakid.inputs.rank import reduce_design
from weakid.inputs.rebuild import restrict
from weakid.inputs.sample import Sample
from weakid.models.base import Estimator
from weakid.models.storage import State, plain

_Self = TypeVar("_Self", bound="DesignModel")


class DesignModel(Estimator):
    """A model whose data are a `Design`."""

    # The names of an estimator's own constructor options, which `_configure` takes.
    _option_names: tuple[str, ...] = ()

    def _configure(self, **options: Any) -> None:
        """Check and keep the options in `_option_names`, as attributes of the same names."""

    def _attach(self, design: Design, projection: Projection, rows: Rows | None) -> None:
        self._design, self._projection, self._rows = design, projection, rows
        self._sample, self._has_data = design.sample, rows is not None
        endog, exog, names = design.dependent, design.regressors, list(design.regressor_names)
        if design.sample.is_pandas:
            endog = pd.Series(endog, design.sample.index, name=design.dependent_name, copy=False)
            exog = pd.DataFrame(exog, design.sample.index, names, copy=False)
        # statsmodels' own search for a constant would cost two decompositions of the rows.
        super().__init__(endog, exog, hasconst=False)
        self.data.xnames, self.data.ynames = names, design.dependent_name
        self.k_constant = self.data.k_constant = int(projection.constant is not None)
        self.weights = design.weights
        if design.recipe is not None:
            self.formula = design.recipe.formula.text
        if rows is None:
            self.endog = self.exog = self.data.endog = self.data.exog = None

    def predict(self, params: Any, exog: Any = None) -> FloatArray:
        """Return ``exog @ params``, by default for the rows of the fit."""
        if exog is None:
            self._require_data("Prediction without new data")
        return np.asarray(self.exog if exog is None else exog) @ np.asarray(params)

    def _problem(self, covariance: Covariance) -> LinearProblem:
        effects = self._rows and self._rows.effects
        if effects and covariance.clusters:
            covariance = replace(covariance, nested_df=effects.nested_df(covariance.clusters))
        return LinearProblem(self._projection, self._rows, covariance, tuple(self.exog_names))

    def _problem_state(self, problem: LinearProblem) -> State:
        """Variances belong to one choice of basis, so they are stored only with that basis."""
        variances = {} if self._has_data else problem.variances
        return {
            "covariance": plain(problem.covariance),
            "variances": {kind: value and plain(value) for kind, value in variances.items()},
        }

    def _restore_problem(self, state: State) -> LinearProblem:
        problem = self._problem(Covariance(**state["covariance"]))
        for kind, value in state["variances"].items():
            problem.variances[kind] = value and Variance(**value)
        return problem

    def _drop_rows(self, missing: BoolArray, role: str) -> None:
        sample = self._sample.without_missing({role: self._sample.spread(missing)})
        self._restrict(sample)

    def _restrict(self, sample: Sample) -> None:
        self._attach(*reduce_design(restrict(self._design, sample)))

    def _without_data(self: _Self) -> _Self:
        model = copy.copy(self)
        model._attach(self._design.stripped(), self._projection, None)
        return model

    @property
    def _terms(self) -> dict[str, tuple[str, ...]]:
        recipe = self._design.recipe
        return super()._terms if recipe is None else recipe.term_columns

    def _term_coding(self, term_name: str) -> tuple[tuple[Any, ...], FloatArray]:
        if self._design.recipe is None:
            return super()._term_coding(term_name)
        coding = self._design.recipe.main_effect(term_name)
        if not set(self._terms[term_name]) <= set(self.exog_names):
            raise WeakIDError(f"Some levels of {term_name!r} were dropped as collinear.")
        return coding

    def _state(self) -> State:
        return {
            "options": {name: getattr(self, name) for name in self._option_names},
            "design": self._design.to_state(),
            "projection": None if self._has_data else plain(self._projection),
        }

    @classmethod
    def _from_state(cls: type[_Self], state: State) -> _Self:
        model, design = cls.__new__(cls), Design.from_state(state["design"])
        model._configure(**state["options"])
        if state["projection"] is None:
            model._attach(*reduce_design(design))
        else:
            model._attach(design, Projection(**state["projection"]), None)
        return model
