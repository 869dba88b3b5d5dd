"""The results of a model given by a moment function."""

from __future__ import annotations

from typing import Any, NoReturn

from weakid.errors import NotComputableError
from weakid.models.results import RobustResults
from weakid.models.storage import stored_as


@stored_as("MomentResults")
class MomentResults(RobustResults):
    """The fit of `GMM.from_moments` or `GEL.from_moments`, inside a statsmodels wrapper.

    It has the Wald inference, robust tests, resampling and summary of `IVResults`, but no
    residuals, predictions or first stage.

    Examples
    --------
    >>> import numpy as np
    >>> from weakid import GMM
    >>> counts = np.random.default_rng(0).poisson(3, 500)
    >>> def moments(params, y):  # a Poisson variable's mean is also its variance
    ...     return np.column_stack([y - params[0], (y - params[0]) ** 2 - params[0]])
    >>> res = GMM.from_moments(moments, counts, {"mean": 1.0}).fit()
    >>> res.converged, 3 in res.robust_conf_set(), res.overid_test().reject()
    (True, True, False)
    """

    def predict(self, *args: Any, **kwargs: Any) -> NoReturn:
        """Refuse: a moment function has no outcome to predict."""
        raise NotComputableError("A moment function has no outcome to predict.")

    def diagnostics(self) -> NoReturn:
        """Refuse: first-stage statistics exist for linear models only."""
        raise NotComputableError(
            "A moment function has no first stage. To judge identification, compare "
            "robust_conf_set() with conf_int(): they differ where it is weak."
        )

    def _header_fields(self) -> list[tuple[str, str]]:
        return [("No. Moments", str(self._problem.n_moments)), *super()._header_fields()]
