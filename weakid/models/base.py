"""What every estimator shares."""

from __future__ import annotations

import copy
from collections.abc import Mapping
from typing import Any, TypeVar

from statsmodels.base.model import Model

from weakid.core.covariance import Covariance
from weakid.core.types import BoolArray, FloatArray
from weakid.errors import NotComputableError, WeakIDError
from weakid.inference.answers import HypothesisTest
from weakid.inputs.covariance import CovarianceRequest
from weakid.inputs.sample import Sample
from weakid.models import storage
from weakid.models.settings import FitSettings

_Self = TypeVar("_Self", bound="Estimator")


class Estimator(Model):
    """A statsmodels model whose tests are shorthand for those of its default fit."""

    _sample: Sample
    _has_data = True

    def __reduce__(self) -> tuple[Any, ...]:
        return storage.reduce(self)

    def __copy__(self: _Self) -> _Self:
        twin = type(self).__new__(type(self))
        twin.__dict__.update(self.__dict__)
        return twin

    def robust_test(
        self, hypothesis: Any = None, method: str = "auto", **options: Any
    ) -> HypothesisTest:
        """Shorthand for ``fit().robust_test(...)``."""
        return self.fit().robust_test(hypothesis, method, **options)

    def overid_test(self, method: str = "auto") -> HypothesisTest:
        """Shorthand for ``fit().overid_test(...)``."""
        return self.fit().overid_test(method)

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
            model._drop_rows(request.unlabelled, "groups")
        covariance = request.covariance()
        clusters = covariance.n_clusters if request.df_from_clusters else None
        settings = FitSettings(
            cov_kwds=request.settled(covariance),
            use_t=not covariance.is_robust if use_t is None else bool(use_t),
            df_inference=None if clusters is None else clusters - 1,
        )
        return model, covariance, settings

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
