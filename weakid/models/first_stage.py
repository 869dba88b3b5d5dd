"""The first stages and the reduced form, as statsmodels' own regressions."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from statsmodels.regression.linear_model import OLS, WLS

from weakid.core.covariance import Covariance
from weakid.core.types import FloatArray
from weakid.inputs.design import Design


def regress_on_exogenous(
    design: Design, values: FloatArray, name: str, covariance: Covariance, use_t: bool
) -> Any:
    """Regress `values` on the controls and instruments, with the fit's weights and covariance."""
    index = design.sample.index
    names = [*design.control_names, *design.instrument_names]
    exog = pd.DataFrame(np.hstack([design.controls, design.instruments]), index, names)
    endog = pd.Series(values, index, name=name)
    model = OLS(endog, exog) if design.weights is None else WLS(endog, exog, design.weights)
    # statsmodels reuses these if they are there. Its own pseudo-inverse depends on the units, and
    # would silently drop a column that is tiny beside another.
    basis, upper = np.linalg.qr(model.wexog)
    inverse = np.linalg.inv(upper)
    model.pinv_wexog, model.normalized_cov_params = inverse @ basis.T, inverse @ inverse.T
    model.wexog_singular_values = np.linalg.svd(upper, compute_uv=False)
    model.rank = len(names)
    return model.fit(cov_type=covariance.kind, cov_kwds=_cov_kwds(covariance), use_t=use_t)


def _cov_kwds(covariance: Covariance) -> dict[str, Any]:
    correction = {"use_correction": covariance.use_correction}
    if covariance.clusters:
        return {"groups": np.column_stack(covariance.clusters).squeeze(), **correction}
    if covariance.lag_weights is not None:
        weights = covariance.lag_weights
        return {"maxlags": len(weights) - 1, "kernel": _FixedKernel(weights), **correction}
    return {}


class _FixedKernel:
    """A kernel that statsmodels can call and pickle."""

    def __init__(self, weights: FloatArray) -> None:
        self.weights = weights

    def __call__(self, lags: int) -> FloatArray:
        return self.weights
