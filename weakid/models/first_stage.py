"""A function that pickles of weakid 0.2 name. The first stages are in `fitted.least_squares`."""

from dataclasses import replace
from typing import Any

from weakid.covariance.independent import HC0
from weakid.models.data.datasets import LinearData
from weakid.models.equation import Equation


def _predicted(equation: Equation, exog: Any = None, transform: bool = True) -> Any:
    """Predict for an `ols` that weakid 0.2 pickled. Of its equation, only the design can be read."""
    problem = LinearData.of(equation.design).problem(HC0)
    return replace(equation, problem=problem).predicted(exog, transform)
