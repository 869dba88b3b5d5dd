"""The weights of a HAC covariance's lags, and how many lags it takes."""

from __future__ import annotations

import numbers
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import special

from weakid.core.types import FloatArray, IntArray
from weakid.covariance.request import CovarianceRequest
from weakid.errors import InferenceWarning, WeakIDError, choose, warn


def _quadratic_spectral(x: FloatArray) -> FloatArray:
    angle = 6 * np.pi / 5 * x
    return np.where(x > 0, 3 * special.spherical_jn(1, angle) / np.where(x > 0, angle, 1), 1)


# Each is a function of the lag over the bandwidth, which is one more than `maxlags`.
_KERNELS: dict[str, Callable[[FloatArray], FloatArray]] = {
    "bartlett": lambda x: 1 - x,
    "uniform": np.ones_like,
    "parzen": lambda x: np.where(x <= 0.5, 1 - 6 * x**2 + 6 * x**3, 2 * (1 - x) ** 3),
    "qs": _quadratic_spectral,
}
_MOST_LAGS = 100_000
_ALIASES = {"quadratic-spectral": "qs", "quadratic spectral": "qs", "truncated": "uniform"}
# Newey and West's (1994) order of the kernel, exponent of the pilot lags, and constant.
_AUTOMATIC = {
    "bartlett": (1, 2 / 9, 1.1447),
    "parzen": (2, 4 / 25, 2.6614),
    "qs": (2, 2 / 25, 1.3221),
}


def read_lags(
    request: CovarianceRequest, periods: IntArray, is_one_series: bool = True, kernel: Any = None
) -> dict[str, Any]:
    """Read the kernel and `maxlags` of a request.

    Parameters
    ----------
    request : CovarianceRequest
    periods : ndarray, (n,)
        Each row's period, numbered from 0.
    is_one_series : bool
        Whether the scores are summed into one time series, which maxlags="auto" needs.
    kernel : str, optional
        A kernel to use in place of the request's.

    Returns
    -------
    dict
        The fields of `HAC`: `lag_weights`, and for the quadratic spectral kernel `maxlags`.
    """
    if request.sample.repeats is not None:
        raise WeakIDError("Rows with freq_weights have no order in time, so they cannot have lags.")
    lags = request.options.get("maxlags")
    span = int(periods.max()) + 1
    kernel = (
        kernel or request.options.get("kernel") or request.options.get("weights_func") or "bartlett"
    )
    kernel = kernel if callable(kernel) else choose("kernel", kernel, _KERNELS, _ALIASES)
    if lags is None:
        # The rule of thumb of Newey and West (1994).
        lags = min(int(4 * (len(np.unique(periods)) / 100) ** (2 / 9)), span - 1)
    elif isinstance(lags, str) and lags.casefold() == "auto":
        if kernel not in _AUTOMATIC or not is_one_series:
            raise WeakIDError(
                "maxlags='auto' is for the kernels 'bartlett', 'parzen' and 'qs', under 'HAC' or "
                "'hac-groupsum'. Give a number."
            )
        slots = np.unique(periods, return_inverse=True)[1] if span > 100 * len(periods) else periods
        lags = min(automatic_lags(np.bincount(slots, request.pilot()), kernel), span - 1)
        if 3 * lags > span:
            warn(
                f"maxlags='auto' chose {lags:.3g} lags for {span} periods. So many make Wald "
                "standard errors too small. Give a number, or rely on the default robust test.",
                InferenceWarning,
            )

    if (
        not isinstance(lags, numbers.Real)
        or (lags % 1 and kernel != "qs")
        or not 0 <= float(lags) < span
    ):
        raise WeakIDError(
            f"maxlags={lags!r} is not valid. Give a whole number from 0 to {span - 1}, or 'auto', "
            "or leave it out for a rule of thumb."
            + (f" Time counts in steps of {request.time_step}." if request.time_step else "")
        )
    if float(lags) > _MOST_LAGS:
        raise WeakIDError(
            f"maxlags={lags:,} is over the limit of {_MOST_LAGS:,}. Count in a longer time_step."
        )
    lags = float(lags) if lags % 1 else int(float(lags))
    if kernel == "qs":  # it has no last lag
        every_lag = np.arange(min(span, 100 * len(periods)))
        return {"lag_weights": _quadratic_spectral(every_lag / (lags + 1)), "maxlags": lags}
    if callable(kernel):
        weights = np.asarray(kernel(lags), dtype=float)
    else:
        weights = _KERNELS[kernel](np.arange(lags + 1) / (lags + 1))
    if weights.shape != (lags + 1,) or not np.isfinite(weights).all():
        raise WeakIDError(f"kernel({lags}) must return the {lags + 1} weights of lags 0 to {lags}.")
    return {"lag_weights": weights}


def automatic_lags(series: FloatArray, kernel: str) -> float:
    """Return Newey and West's (1994) number of lags for a `series` (T,).

    As in ivreg2, it is estimated from 20(T/100)^exponent pilot lags, and never exceeds their number.
    """
    order, exponent, constant = _AUTOMATIC[kernel]
    length = len(series)
    pilot = np.arange(1, min(int(20 * (length / 100) ** exponent), length - 1) + 1)
    products = np.array([series[lag:] @ series[:-lag] for lag in pilot])
    # The spectral density at frequency zero and its generalized derivative, up to a common factor.
    spectrum = series @ series + 2 * products.sum()
    derivative = 2 * pilot**order @ products
    best = constant * ((derivative / (spectrum or 1)) ** 2 * length) ** (1 / (2 * order + 1))
    return min(best if kernel == "qs" else int(best), len(pilot))
