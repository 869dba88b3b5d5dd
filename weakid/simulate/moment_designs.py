"""The designs of Andrews and Guggenberger (2019) and of Guggenberger and Smith (2005)."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
import pandas as pd
from scipy import special

from weakid.core.data.projection import moments_at
from weakid.core.data.scores import bartlett_weights
from weakid.core.statistics.ar_k_qlr import whiten
from weakid.core.types import FloatArray
from weakid.core.variance.pooling import NORMALIZATIONS, Pooling
from weakid.covariance.serial import HAC
from weakid.errors import NotComputableError, choose
from weakid.inference.robust_tests.ar_k_clr import Kleibergen
from weakid.inference.robust_tests.gel_ratios import GELLM, GELR, GELS, OtsuK
from weakid.models.gmm import GMM
from weakid.models.kclass import IV2SLS
from weakid.simulate.design import Design, correlated_normals, numbered

_BURN_IN = 200


@dataclass(frozen=True)
class EndogenousProbit(Design):
    r"""The probit with an endogenous regressor of Andrews and Guggenberger (2019).

    Its tests are "ar" and "clr": the subvector AR and CQLR tests of theta = 1, which take the other
    parameters as strongly identified.

    Parameters
    ----------
    pi : float
        Each excluded instrument's first-stage coefficient.
    rho : float
        The correlation of the two reduced-form errors.
    n_excluded : int, default 1
        The number of excluded instruments. The paper has 1 and 2.
    theta : float, default 1.0
        The true coefficient of the endogenous regressor. Any value but 1 gives the tests' power.
    n : int, default 1000
        The number of rows.

    Raises
    ------
    WeakIDError
        If `rho` is not from -1 to 1, or a count is too small or not whole.

    Notes
    -----
    The columns are the binary outcome y, the regressor x, the control w and the instruments z1, z2
    and so on. With :math:`s_i = \pi \sum_j z_{ij}`,

    .. math:: y_i = 1\{1 + w_i + \theta s_i + e_i > 0\}, \qquad x_i = s_i + 2 v_i.

    The control, the instruments and the errors are standard normal. They are independent, except
    that :math:`e_i` and :math:`v_i` have correlation :math:`\rho`.

    `fit` is two-step GMM from the true values, with :math:`\theta` kept within 10 of `theta`.
    With :math:`\Phi` the normal distribution function, a coefficient :math:`\pi_j` for each
    instrument in :math:`s_i`, and :math:`q_i = (1, w_i, z_i')'`, the moments are

    .. math::

        g_i = \begin{pmatrix}
            \bigl(y_i - \Phi(\beta_0 + \beta_1 w_i + \theta s_i)\bigr) q_i \\ (x_i - s_i) q_i
        \end{pmatrix}.

    References
    ----------
    Andrews and Guggenberger (2019), section 9.4, equations 9.19 to 9.22.

    Examples
    --------
    All four true values are 1.

    >>> from weakid.simulate import EndogenousProbit
    >>> EndogenousProbit(pi=1, rho=0.9)(rng=0).params.round(2).to_dict()
    {'theta': 1.06, 'beta0': 1.05, 'beta1': 1.07, 'pi1': 1.02}
    """

    pi: float
    rho: float
    n_excluded: int = 1
    theta: float = 1.0
    n: int = 1000

    _least: ClassVar[dict[str, int]] = {"n_excluded": 1, "n": 10}

    def _draw(self, rng: np.random.Generator, count: int) -> dict[str, FloatArray]:
        w, *z = rng.standard_normal((1 + self.n_excluded, count, self.n))
        latent, first_stage = correlated_normals(rng, (count, self.n), self.rho)
        fitted = self.pi * np.sum(z, axis=0)
        y = 1.0 * (1 + w + self.theta * fitted + latent > 0)
        return {"y": y, "x": fitted + 2 * first_stage, "w": w, **numbered("z", np.array(z))}

    def fit(self, data: pd.DataFrame) -> Any:
        start = {
            "theta": self.theta,
            "beta0": 1,
            "beta1": 1,
            **numbered("pi", np.full(self.n_excluded, self.pi)),
        }
        exogenous = np.vstack([np.ones(len(data)), data.w, data.filter(like="z").T])
        arrays = (data.y.to_numpy(), data.x.to_numpy(), exogenous)
        # With weak instruments theta can drift without end; the tests do not depend on its estimate.
        bounds = {"theta": (self.theta - 10, self.theta + 10)}
        return GMM.from_moments(
            _probit_moments, arrays, start, jacobian=_probit_jacobian, bounds=bounds
        ).fit(n_starts=1)

    def _pvalues(self, rng: np.random.Generator, count: int, alpha: float) -> dict[str, FloatArray]:
        pvalues = {method: np.full(count, np.nan) for method in ("ar", "clr")}
        for at in range(count):
            try:
                fit = self(rng)
                for method, values in pvalues.items():
                    values[at] = fit.robust_test(
                        {"theta": 1},
                        method,
                        nuisance="strong",
                        standardize=False,
                        orthogonalize=True,
                    ).pvalue
            except NotComputableError:
                continue
        return pvalues


def _probit_moments(params: FloatArray, data: tuple[FloatArray, ...]) -> FloatArray:
    y, x, z = data
    fitted = params[3:] @ z[2:]
    probability = special.ndtr(params[1:3] @ z[:2] + params[0] * fitted)
    return np.vstack([z * (y - probability), z * (x - fitted)]).T


def _probit_jacobian(params: FloatArray, data: tuple[FloatArray, ...]) -> FloatArray:
    z = data[2]
    fitted = params[3:] @ z[2:]
    density = np.exp(-((params[1:3] @ z[:2] + params[0] * fitted) ** 2) / 2) / np.sqrt(2 * np.pi)
    jacobian = np.zeros((len(params), 2 * len(z), z.shape[1]))
    jacobian[:, : len(z)] = -(density * np.vstack([fitted, z[:2], params[0] * z[2:]]))[:, None] * z
    jacobian[3:, len(z) :] = -z[2:, None] * z
    return jacobian.T


@dataclass(frozen=True)
class TimeSeriesIV(Design):
    r"""The linear model with serial correlation of Guggenberger and Smith (2005).

    Its tests of a zero coefficient are "gelr", "gel-s", "gel-lm" and Otsu's "gel-k", by empirical
    likelihood, and Kleibergen's "k" with the Bartlett kernel and the uncentred variance.
    "gel-lm, solved" and "gel-k, solved" leave out the samples in which empirical likelihood has no
    solution. There "gelr" and "gel-s" reject, and the other two take equal weights and reject
    only if Hotelling's test does too.

    Parameters
    ----------
    pi : float
        Each instrument's first-stage coefficient.
    rho : float
        The correlation of the first-stage error with the innovation of the outcome's error.
    ar : float, default 0.0
        The autoregressive coefficient of the outcome's error and of the instruments.
    ma : float, default 0.0
        Their moving-average coefficient.
    bandwidth : int, default 0
        The GEL tests sum the moments over S rows on each side. This is S, or 0 for no smoothing.
        Kleibergen's K takes S - 1 lags.
    normalization : {"exact", "asymptotic"}, default "exact"
        Whether smoothed GEL statistics are divided by 2S + 1, or by 2S as in the paper.
    k : int, default 2
        The number of instruments.
    n : int, default 200
        The number of periods.
    theta : float, default 0.0
        The true coefficient. Any value but 0 gives the tests' power.

    Raises
    ------
    WeakIDError
        If `rho` is not from -1 to 1, or a count is too small or not whole. Also if
        `normalization` is unknown.

    Notes
    -----
    The columns are the outcome y, the regressor x and the instruments z1 to zk. With :math:`\phi`
    for `ar` and :math:`\nu` for `ma`,

    .. math::

        y_t = \theta x_t + u_t, \qquad x_t = \pi \sum_{j=1}^k z_{tj} + v_t, \qquad
        u_t = \phi u_{t-1} + e_t + \nu e_{t-1}.

    :math:`e_t` and :math:`v_t` are standard normal with correlation :math:`\rho`, and independent
    over time. Each instrument follows the same process as :math:`u_t`, with its own independent
    innovations. The series start 200 periods before the sample.

    `fit` is two-stage least squares without a constant, with the Bartlett kernel and K's lags.

    References
    ----------
    Guggenberger and Smith (2005), section 3.1.

    Examples
    --------
    With persistent series, the 5% test needs smoothing to come near its level.

    >>> from weakid import simulate
    >>> for bandwidth in (0, 10):
    ...     design = simulate.TimeSeriesIV(pi=0.01, rho=0.5, ar=0.9, bandwidth=bandwidth)
    ...     rates = simulate.rejection_rates(design, n_replications=50, rng=0).rate
    ...     print(bandwidth, f"{rates['gel-lm']:.2f}")
    0 0.54
    10 0.10
    """

    pi: float
    rho: float
    ar: float = 0.0
    ma: float = 0.0
    bandwidth: int = 0
    normalization: str = "exact"
    k: int = 2
    n: int = 200
    theta: float = 0.0

    _chunk = 100
    _least: ClassVar[dict[str, int]] = {"bandwidth": 0, "k": 1, "n": 3}

    def __post_init__(self) -> None:
        super().__post_init__()
        choose("normalization", self.normalization, NORMALIZATIONS)

    def _draw(self, rng: np.random.Generator, count: int) -> dict[str, FloatArray]:
        from scipy import signal  # slow to import, and needed only here

        shape = count, self.n + _BURN_IN
        innovations, v = correlated_normals(rng, shape, self.rho)
        series = np.concatenate([innovations[None], rng.standard_normal((self.k, *shape))])
        series = signal.lfilter([1, self.ma], [1, -self.ar], series)[..., _BURN_IN:]
        x = self.pi * series[1:].sum(axis=0) + v[:, _BURN_IN:]
        return {"y": self.theta * x + series[0], "x": x, **numbered("z", series[1:])}

    def fit(self, data: pd.DataFrame) -> Any:
        model = IV2SLS(data.y, None, data.x, data.filter(like="z"))
        return model.fit("HAC", {"maxlags": max(self.bandwidth - 1, 0)})

    def _pvalues(self, rng: np.random.Generator, count: int, alpha: float) -> dict[str, FloatArray]:
        y, x, *instruments = self._draw(rng, count).values()
        z = np.stack(instruments, axis=1)
        outcomes = np.stack([y, x], axis=1)
        span = max(self.bandwidth, 1)
        covariance = HAC(name="HAC", lag_weights=bartlett_weights(span - 1))
        sums = outcomes @ z.transpose(0, 2, 1)
        variance = covariance.of_products(outcomes, z, 0)
        whitened = whiten(moments_at(np.array([1.0, 0]), sums, variance, np.eye(2)))
        score = Kleibergen(
            covariance=covariance, df_resid=self.n - self.k, just_identified=self.k == 1
        )
        pvalues = {"k": score.evaluate(whitened).pvalue}
        pooling = Pooling(None, self.bandwidth, self.normalization.lower())
        for test_class in (GELR, GELS, GELLM, OtsuK):
            test = test_class(covariance=covariance, rho="el", pooling=pooling)
            outcome = test.evaluate(
                z * y[:, None], lambda w: (x * w)[:, None] @ z.transpose(0, 2, 1), 1
            )
            pvalues[test.key] = outcome.pvalue
            if test_class is GELR:
                unsolved = outcome.violated
            elif test.fallback:
                pvalues[f"{test.key}, solved"] = np.where(unsolved, np.nan, outcome.pvalue)
        return pvalues
