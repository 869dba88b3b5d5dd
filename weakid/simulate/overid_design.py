"""The design of Davidson and MacKinnon (2015)."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from weakid.core.distributions import chi2_sf
from weakid.core.gaussian import gaussian_products, symmetric_root
from weakid.core.statistics.overid import HOMOSKEDASTIC_TESTS
from weakid.core.types import FloatArray
from weakid.models.kclass import IV2SLS
from weakid.resampling.bootstrap.overidentification import OveridStatistic
from weakid.resampling.bootstrap.schemes import SampleProducts
from weakid.simulate.design import Design, correlated_normals, frames, numbered


@dataclass(frozen=True)
class Overidentified(Design):
    r"""The design of Davidson and MacKinnon (2015), for tests of overidentifying restrictions.

    Its tests are "sargan", "basmann", "lr", "lr-linear" and "fuller-lr". With a `dgp` they are
    bootstrapped. "basmann" and "lr-linear" are then left out, since their bootstrap p-values are
    those of "sargan" and "lr".

    Parameters
    ----------
    a : float
        The instruments' strength: the root of the concentration parameter.
    rho : float
        The correlation of the structural and the first-stage error.
    n : int, default 400
        The number of rows.
    restrictions : int, default 8
        The number of overidentifying restrictions, at least 1. There is one instrument more.
    violation : float, default 0.0
        The length of the instruments' own effect on the outcome, orthogonal to their effect on the
        regressor. Zero makes the restrictions true.
    dgp : {"iv-r", "iv-er", "liml-er", "fuller-er"}, optional
        The parametric bootstrap to use in place of the chi-square law.
    n_resamples : int, default 399
        The number of bootstrap draws in each replication, if there is a `dgp`.

    Raises
    ------
    WeakIDError
        If `rho` is not from -1 to 1, or a count is too small or not whole.

    Notes
    -----
    The columns are the outcome y, the regressor x and the instruments z1, z2 and so on. The
    instruments are random and orthonormal, so :math:`Z'Z = I`. With :math:`\delta` for `violation`,

    .. math:: y = \beta x + \delta z_2 + u, \qquad x = a z_1 + v, \qquad \beta = 0.

    The errors :math:`u_i` and :math:`v_i` are standard normal with correlation :math:`\rho`, and
    independent across rows. `fit` is two-stage least squares without a constant.

    References
    ----------
    Davidson and MacKinnon (2015), equations 13 and 16, and with a violation equations 43 and 44.

    Examples
    --------
    With weak instruments and strong endogeneity, Sargan's 5% test rejects far too often.

    >>> from weakid import simulate
    >>> design = simulate.Overidentified(a=2, rho=0.9)
    >>> table = simulate.rejection_rates(design, n_replications=2000, rng=0)
    >>> table.rate[["sargan", "lr"]].round(2).tolist()
    [0.31, 0.04]
    """

    a: float
    rho: float
    n: int = 400
    restrictions: int = 8
    violation: float = 0.0
    dgp: str | None = None
    n_resamples: int = 399

    _least: ClassVar[dict[str, int]] = {"restrictions": 1, "n": 4, "n_resamples": 1}

    @property
    def _chunk(self) -> int:  # type: ignore[override]
        return 100 if self.dgp else 20_000

    @property
    def _reduced_form(self) -> FloatArray:
        """The coefficients (2, k) of y and x on the instruments."""
        return np.pad([[0.0, self.violation], [self.a, 0.0]], ((0, 0), (0, self.restrictions - 1)))

    def _draw(self, rng: np.random.Generator, count: int) -> dict[str, FloatArray]:
        normals = rng.standard_normal((count, self.n, self.restrictions + 1))
        z = np.linalg.qr(normals)[0].transpose(2, 0, 1)
        y, x = np.tensordot(self._reduced_form, z, 1) + correlated_normals(
            rng, (count, self.n), self.rho
        )
        return {"y": y, "x": x, **numbered("z", z)}

    def fit(self, data: pd.DataFrame) -> Any:
        return IV2SLS(data.y, None, data.x, data.filter(like="z")).fit()

    def _pvalues(self, rng: np.random.Generator, count: int, alpha: float) -> dict[str, FloatArray]:
        if self.dgp is not None:
            return self._bootstrapped(rng, count)
        samples = self._products(rng, count)
        df = self.n - self.restrictions - 1
        pvalues = {}
        for key in HOMOSKEDASTIC_TESTS:
            statistic = OveridStatistic(key, False, self.n, df, self.restrictions)
            pvalues[key] = chi2_sf(statistic(samples), self.restrictions)
        return pvalues

    def _products(self, rng: np.random.Generator, count: int) -> SampleProducts:
        """Draw only the cross products that the statistics need, whose cost does not grow with n."""
        root = symmetric_root(np.array([[1, self.rho], [self.rho, 1]]))
        df = self.n - self.restrictions - 1
        return SampleProducts(*gaussian_products(rng, count, self._reduced_form, root, df), None)

    def _bootstrapped(self, rng: np.random.Generator, count: int) -> dict[str, FloatArray]:
        options = {"dgp": self.dgp, "scheme": "parametric", "n_resamples": self.n_resamples}
        fits = [self.fit(data) for data in frames(self._draw(rng, count))]
        # Basmann and the linearized LR are monotone in Sargan and LR, so they have the same p-values.
        pvalues = {}
        for key in ("sargan", "lr", "fuller-lr"):
            tests = (
                fit.bootstrap("overid", key, rng=rng, progress=False, **options) for fit in fits
            )
            pvalues[key] = np.array([test.pvalue for test in tests])
        return pvalues
