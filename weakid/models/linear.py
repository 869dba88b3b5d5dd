"""What the linear estimators share: their inputs, their design and prediction."""

from __future__ import annotations

import copy
from typing import Any, TypeVar

import numpy as np
import pandas as pd
from patsy import EvalEnvironment

from weakid.core.covariance import Covariance
from weakid.core.linear import Projection, Rows
from weakid.core.types import BoolArray, FloatArray
from weakid.errors import WeakIDError, check_options
from weakid.inference.linear import LinearProblem, Variance
from weakid.inputs.array_design import design_from_arrays
from weakid.inputs.design import Design, require_instruments
from weakid.inputs.formula import parse_formula
from weakid.inputs.formula_design import design_from_formula
from weakid.inputs.rank import reduce_design
from weakid.inputs.rebuild import restrict
from weakid.models.base import Estimator
from weakid.models.linear_results import IVResults
from weakid.models.storage import State, plain

_Self = TypeVar("_Self", bound="LinearModel")


class LinearModel(Estimator):
    """A linear model with endogenous regressors and excluded instruments."""

    _results_class = IVResults
    # The names of an estimator's own constructor options, which `_configure` takes.
    _option_names: tuple[str, ...] = ()

    def __init__(
        self,
        dependent: Any,
        controls: Any,
        endogenous: Any,
        instruments: Any,
        *,
        weights: Any = None,
        missing: str = "drop",
        **options: Any,
    ) -> None:
        self._read_options(options)
        if endogenous is None:
            require_instruments((), ())
        arrays = (dependent, controls, endogenous, instruments)
        self._attach(*reduce_design(design_from_arrays(*arrays, weights=weights, missing=missing)))

    @classmethod
    def from_formula(
        cls: type[_Self],
        formula: str,
        data: Any,
        *,
        subset: Any = None,
        weights: Any = None,
        missing: str = "drop",
        eval_env: int | EvalEnvironment = 0,
        **options: Any,
    ) -> _Self:
        """Build the model from a formula such as ``y ~ [x ~ z1 + z2] + w``.

        The formula has an intercept unless ``0 +`` or ``- 1`` removes it. In linearmodels the same
        formula has none.

        Parameters
        ----------
        formula : str
            A patsy formula with one ``[endogenous ~ instruments]`` block on its right side.
        data : DataFrame or dict
            A pandas or polars frame, or a dict of arrays. It is never changed.
        subset : array_like, optional
            The rows to use, as a boolean mask or index labels.
        weights : str or array_like, optional
            Analytic weights, as in weighted least squares. Rows of weight zero are dropped.
        missing : {"drop", "raise"}
            What to do with a row that lacks a value the model needs.
        eval_env : int or patsy.EvalEnvironment
            Where to look for names that are not in `data`: 0 is the caller, 1 its caller.
        **options
            The estimator's own options, such as Fuller's `eta`.

        Examples
        --------
        >>> from linearmodels.datasets import mroz
        >>> from weakid import IV2SLS
        >>> model = IV2SLS.from_formula("lwage ~ [educ ~ motheduc] + exper", mroz.load())
        >>> model.exog_names
        ['Intercept', 'exper', 'educ']
        """
        model = cls.__new__(cls)
        model._read_options(options)
        namespace = EvalEnvironment.capture(eval_env, reference=1).namespace
        design = design_from_formula(
            parse_formula(formula), data, namespace, subset=subset, weights=weights, missing=missing
        )
        model._attach(*reduce_design(design))
        return model

    def _read_options(self, options: dict[str, Any]) -> None:
        check_options(type(self).__name__, options, self._option_names)
        self._configure(**options)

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

    @property
    def endogenous_names(self) -> list[str]:
        """The names of the endogenous regressors, which come last in `exog_names`."""
        return list(self._design.endogenous_names)

    @property
    def instrument_names(self) -> list[str]:
        """The names of the excluded instruments that are used."""
        return list(self._design.instrument_names)

    def predict(self, params: Any, exog: Any = None) -> FloatArray:
        """Return ``exog @ params``, by default for the rows of the fit."""
        if exog is None:
            self._require_data("Prediction without new data")
        return np.asarray(self.exog if exog is None else exog) @ np.asarray(params)

    def _problem(self, covariance: Covariance) -> LinearProblem:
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
