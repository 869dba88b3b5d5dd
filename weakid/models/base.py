"""What every estimator shares."""

from __future__ import annotations

import copy
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np
import pandas as pd
from statsmodels.base.model import Model

from weakid.core.covariance import Covariance
from weakid.core.estimate import CLIPPED
from weakid.core.types import BoolArray, FloatArray
from weakid.errors import (
    ConvergenceWarning,
    InferenceWarning,
    NotComputableError,
    SpecificationWarning,
    WeakIDError,
    warn,
)
from weakid.inference.answers import HypothesisTest
from weakid.inference.estimation import Fit
from weakid.inference.linear import LinearProblem
from weakid.inference.moment import Problem
from weakid.inputs.covariance import CovarianceRequest
from weakid.inputs.sample import Sample
from weakid.models import storage
from weakid.models.settings import FitSettings
from weakid.models.wrapper import ResultsWrapper
from weakid.resampling.result import ResamplingTest

_Self = TypeVar("_Self", bound="Estimator")

_UNIDENTIFIED = (
    "The Jacobian is singular at the estimate, so the parameters are not all identified: the "
    "estimate is one of many, and has no standard errors. The robust tests stay valid."
)
_NOT_CONVERGED = (
    "The optimizer stopped before it converged, so the estimate and its standard errors are not "
    "reliable. Raise maxiter, or give other starting values or bounds."
)


class Estimator(Model):
    """A statsmodels model whose tests are shorthand for those of its default fit."""

    _sample: Sample
    _results_class: Any
    _has_data = True

    @property
    def _name(self) -> str:
        return type(self).__name__

    def __reduce__(self) -> tuple[Any, ...]:
        return storage.reduce(self)

    def __copy__(self: _Self) -> _Self:
        twin = type(self).__new__(type(self))
        twin.__dict__.update(self.__dict__)
        return twin

    def subsample(
        self, hypothesis: Any = None, method: str = "auto", **options: Any
    ) -> ResamplingTest:
        """Shorthand for ``fit().subsample(...)``."""
        return self.fit().subsample(hypothesis, method, **options)

    def _prepare(
        self: _Self, cov_type: str, cov_kwds: Mapping[str, Any] | None, use_t: bool | None
    ) -> tuple[_Self, Covariance, FitSettings]:
        """Read a fit's options. The model returned lacks the rows that have no cluster label."""
        self._require_data("A new fit")
        if use_t not in (None, True, False):
            raise WeakIDError(f"use_t={use_t!r} is not valid. Choose True, False or None.")
        request, model = CovarianceRequest(cov_type, cov_kwds, self._sample), self
        if request.unlabelled.any():
            model = copy.copy(self)
            model._drop_rows(request.unlabelled, " or ".join(request.labels))
        covariance, groups = request.covariance(self._sample.take(model._sample.kept))
        index = model._sample.index
        in_order = index.is_monotonic_increasing or index.is_monotonic_decreasing
        if (
            covariance.kind == "HAC"
            and isinstance(index, pd.DatetimeIndex | pd.PeriodIndex)
            and not in_order
        ):
            warn(
                "HAC takes the rows in the order given, and their dates are not in order. Sort the data "
                "by date, or for a panel use cov_type='hac-panel'.",
                SpecificationWarning,
            )
        settings = FitSettings(
            cov_kwds=request.settled(covariance),
            use_t=not covariance.is_robust if use_t is None else bool(use_t),
            df_inference=groups - 1 if groups > 1 and request.flag("df_correction", True) else None,
        )
        return model, covariance, settings

    def _problem(self, covariance: Covariance) -> Problem:
        raise NotImplementedError

    def _results(
        self, problem: Problem, fit: Fit, settings: FitSettings, **details: Any
    ) -> ResultsWrapper:
        """Wrap a fit, and warn of what must not wait for its summary."""
        notes, estimate = [*settings.notes, *fit.notes], fit.estimate
        if problem.covariance.may_be_indefinite and estimate.has_negative_variance:
            warn(CLIPPED, InferenceWarning)
            notes, estimate = [*notes, CLIPPED], estimate.clipped()
        covariance = problem.covariance
        if isinstance(problem, LinearProblem) and not (
            covariance.use_correction or covariance.needs_leverage
        ):
            for note in problem.crowding_notes(
                "This covariance has none: prefer 'HC1' or use_correction."
            ):
                warn(note, InferenceWarning)
                notes.append(note)
        if np.isnan(estimate.variance).any():
            warn(_UNIDENTIFIED, InferenceWarning)
            notes.append(_UNIDENTIFIED)
        if not fit.details.get("converged", True):
            warn(_NOT_CONVERGED, ConvergenceWarning)
            notes.append(_NOT_CONVERGED)
        if fit.details.get("n_minima", 1) > 1:
            notes.append(
                f"The criterion has at least {fit.details['n_minima']} local minima, and the "
                "estimate is the lowest. Standard errors describe that one only."
            )
        settings, details = replace(settings, notes=tuple(notes)), {**details, **fit.details}
        return ResultsWrapper(self._results_class(self, problem, estimate, settings, details))

    def _require_data(self, purpose: str) -> None:
        if not self._has_data:
            raise NotComputableError(
                f"{purpose} needs the rows, which remove_data() discarded. Build the model again."
            )

    def _drop_rows(self, missing: BoolArray, role: str) -> None:
        raise NotImplementedError

    @property
    def _terms(self) -> dict[str, tuple[str, ...]]:
        """The names of the parameters that belong to each term."""
        return {name: (name,) for name in self.exog_names}

    def _term_coding(self, term_name: str) -> tuple[tuple[Any, ...], FloatArray]:
        """Return the levels of a categorical term and their rows of its contrast matrix."""
        raise WeakIDError("t_test_pairwise needs a model built from a formula.")


class IVEstimator(Estimator):
    """An estimator that has robust tests and overidentifying restrictions."""

    def robust_test(
        self, hypothesis: Any = None, method: str = "auto", **options: Any
    ) -> HypothesisTest:
        """Shorthand for ``fit().robust_test(...)``."""
        return self.fit().robust_test(hypothesis, method, **options)

    def overid_test(self, method: str = "auto") -> HypothesisTest:
        """Shorthand for ``fit().overid_test(...)``."""
        return self.fit().overid_test(method)

    def bootstrap(
        self, hypothesis: Any = None, method: str = "auto", **options: Any
    ) -> ResamplingTest:
        """Shorthand for ``fit().bootstrap(...)``."""
        return self.fit().bootstrap(hypothesis, method, **options)
