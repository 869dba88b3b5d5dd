"""Least squares with a bound on one coefficient."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from patsy import EvalEnvironment

from weakid.errors import WeakIDError, checks_keywords
from weakid.estimators.bounded import fit_bounded
from weakid.inputs.array_design import design_from_arrays
from weakid.inputs.design import Design
from weakid.inputs.formula import parse_regression
from weakid.inputs.formula_design import design_from_formula
from weakid.inputs.moment_function import read_bounds
from weakid.inputs.rebuild import restrict
from weakid.inputs.sample import Sample
from weakid.models.bounded_results import BoundedOLSResults
from weakid.models.datasets import LinearData
from weakid.models.model import Model
from weakid.models.wrapper import ResultsWrapper
from weakid.storage.records import stored


@stored("BoundedOLS")
class BoundedOLS(Model):
    """A linear regression in which one coefficient has a lower or an upper bound.

    Near the bound the estimate is not normal. The usual interval still covers, but plain
    subsampling and the bootstrap do not (Andrews and Guggenberger 2007, section 3).

    Parameters
    ----------
    dependent : array_like, (n,)
    regressors : array_like, (n, p)
        No constant is added. Unnamed columns are const, w1, w2, ...
    bounds : dict
        One regressor's name, with ``(low, None)`` or ``(None, high)``. Its coefficient comes last.
    weights, missing
        As in `IV2SLS`.

    Examples
    --------
    >>> from linearmodels.datasets import card
    >>> from weakid import BoundedOLS
    >>> formula = "lwage ~ educ + exper + black + south + smsa + nearc2"
    >>> res = BoundedOLS.from_formula(formula, card.load(), bounds={"nearc2": (0, None)}).fit()
    >>> print(f"{res.subsample(critical='fixed').conf_set():.3f}")
    [0.005, 0.060]
    """

    _option_names = ("bounds",)

    def __init__(
        self,
        dependent: Any,
        regressors: Any,
        *,
        bounds: Mapping[str, Any],
        weights: Any = None,
        missing: str = "drop",
    ) -> None:
        self._configure(bounds=bounds)
        design = design_from_arrays(
            dependent, regressors, None, None, weights=weights, missing=missing
        )
        self._attach(self._reduced(design))

    @classmethod
    def from_formula(
        cls,
        formula: str,
        data: Any,
        *,
        bounds: Mapping[str, Any],
        subset: Any = None,
        weights: Any = None,
        missing: str = "drop",
        eval_env: int | EvalEnvironment = 0,
    ) -> BoundedOLS:
        """Build the model from a patsy formula. The options are those of `IV2SLS.from_formula`."""
        model = cls.__new__(cls)
        model._configure(bounds=bounds)
        namespace = EvalEnvironment.capture(eval_env, reference=1).namespace
        rows = {"subset": subset, "weights": weights, "missing": missing}
        design = design_from_formula(parse_regression(formula), data, namespace, **rows)
        model._attach(model._reduced(design))
        return model

    def _configure(self, **options: Any) -> None:
        bounds = options["bounds"]
        if not isinstance(bounds, Mapping) or len(bounds) != 1:
            raise WeakIDError("bounds must name one coefficient, as in {'z': (0, None)}.")
        low, high = read_bounds(bounds, tuple(bounds))[:, 0].tolist()
        if np.isfinite(low) == np.isfinite(high):
            raise WeakIDError(
                "Give one bound, as (0, None) or (None, 1): the theory covers one side."
            )
        self.bounds = {next(iter(bounds)): (low, high)}

    def _reduced(self, design: Design) -> LinearData:
        """The bounded regressor becomes an endogenous one that instruments itself."""
        if not design.endogenous_names:
            read_bounds(self.bounds, design.control_names)
            (name,), names = self.bounds, design.control_names
            at = names.index(name)
            order = [at, *range(at), *range(at + 1, len(names)), at, len(names)]
            design = replace(
                design,
                matrix=design.matrix.T[order].T,
                instrument_names=(name,),
                control_names=names[:at] + names[at + 1 :],
                endogenous_names=(name,),
            )
        return LinearData.of(design)

    def _restricted(self, sample: Sample) -> LinearData:
        return self._reduced(restrict(self._dataset.design, sample))

    @checks_keywords
    def fit(
        self,
        cov_type: str = "nonrobust",
        cov_kwds: Mapping[str, Any] | None = None,
        use_t: bool | None = False,
    ) -> ResultsWrapper:
        """Estimate by least squares subject to the bound.

        Parameters
        ----------
        cov_type, cov_kwds, use_t
            As in `IV2SLS.fit`. As in the paper, "nonrobust" divides the restricted fit's sum of
            squares by n, and intervals use the normal law.

        Returns
        -------
        BoundedOLSResults

        Examples
        --------
        >>> from weakid import BoundedOLS
        >>> data = {"y": [3.0, 1.0, 2.0, 0.0], "z": [0.0, 1.0, 2.0, 3.0]}
        >>> BoundedOLS.from_formula("y ~ z", data, bounds={"z": (0, None)}).fit().params.round(9).tolist()
        [1.5, 0.0]
        """
        model, covariance, settings = self._prepare(cov_type, cov_kwds, bool(use_t))
        problem = model._dataset.problem(
            covariance if covariance.is_robust else covariance.uncorrected()
        )
        fit = fit_bounded(problem.as_linear(self._name), *self.bounds.values())
        return model._results(BoundedOLSResults, problem, fit, settings)
