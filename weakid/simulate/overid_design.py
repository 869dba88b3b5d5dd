"""The design of Davidson and MacKinnon (2015)."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from weakid.core.gaussian import gaussian_products, symmetric_root
from weakid.core.laws import chi2_sf
from weakid.core.overid import HOMOSKEDASTIC_TESTS
from weakid.core.types import FloatArray
from weakid.errors import choose
from weakid.models.kclass import IV2SLS
from weakid.resampling.bootstrap.overidentification import (
    DGPS,
    OveridStatistic,
    ParametricSampler,
    estimated_process,
)
from weakid.resampling.bootstrap.reference import BootstrapReference
from weakid.resampling.bootstrap.schemes import SampleProducts
from weakid.simulate.design import Design, correlated_normals, numbered, rejects


@dataclass(frozen=True)
class Overidentified(Design):
    """Equations 13 and 16 of Davidson and MacKinnon (2015), with a true coefficient of zero.

    Its tests are the five homoskedastic overidentification tests, asymptotic or bootstrapped.

    Parameters
    ----------
    a, rho : float
        The root of the concentration parameter, and the errors' correlation.
    n, restrictions : int
    violation : float
        δ of section 8: the length of the instruments' own effect on the outcome, orthogonal to
        their effect on the regressor. Zero makes the restrictions true.
    dgp : {"iv-r", "iv-er", "liml-er", "fuller-er"}, optional
        The parametric bootstrap to use in place of the chi-square law.
    n_resamples : int

    Examples
    --------
    >>> from weakid import simulate
    >>> table = simulate.rejection_rates(simulate.Overidentified(2, 0.9), n_replications=20_000, rng=0)
    >>> table.rate[["sargan", "lr"]].round(1).tolist()
    [0.3, 0.0]
    """

    a: float
    rho: float
    n: int = 400
    restrictions: int = 8
    violation: float = 0.0
    dgp: str | None = None
    n_resamples: int = 399

    @property
    def _chunk(self) -> int:  # type: ignore[override]
        return 100 if self.dgp else 20_000

    @property
    def _fit(self) -> FloatArray:
        return np.pad([[0.0, self.violation], [self.a, 0.0]], ((0, 0), (0, self.restrictions - 1)))

    def _draw(self, rng: np.random.Generator, count: int) -> dict[str, FloatArray]:
        z = np.linalg.qr(rng.standard_normal((count, self.n, self.restrictions + 1)))[0].transpose(
            2, 0, 1
        )
        y, x = np.tensordot(self._fit, z, 1) + correlated_normals(rng, (count, self.n), self.rho)
        return {"y": y, "x": x, **numbered("z", z)}

    def fit(self, data: pd.DataFrame) -> Any:
        """Fit two-stage least squares."""
        return IV2SLS(data.y, None, data.x, data.filter(like="z")).fit()

    def _rejections(
        self, rng: np.random.Generator, count: int, alpha: float
    ) -> dict[str, FloatArray]:
        df = self.n - self.restrictions - 1
        root = symmetric_root(np.array([[1, self.rho], [self.rho, 1]]))
        samples = SampleProducts(*gaussian_products(rng, count, self._fit, root, df), None)
        tests = {
            key: OveridStatistic(key, False, self.n, df, self.restrictions)
            for key in HOMOSKEDASTIC_TESTS
        }
        observed = {key: test(samples) for key, test in tests.items()}
        if self.dgp is None:
            return {
                key: rejects(chi2_sf(value, self.restrictions), alpha)
                for key, value in observed.items()
            }
        # Basmann and the linearized LR are monotone in Sargan and LR, so they have the same p-values.
        pvalues = {key: np.empty(count) for key in ("sargan", "lr", "fuller-lr")}
        for at in range(count):
            sums = np.pad(
                samples.sums[at], ((0, 0), (0, self.restrictions + 1 - samples.sums.shape[-1]))
            )
            process = estimated_process(
                sums, samples.residual[at], df, choose("dgp", self.dgp, DGPS)
            )
            drawn = ParametricSampler.of(process, df)(rng, slice(0, self.n_resamples))
            for key, values in pvalues.items():
                values[at] = BootstrapReference(observed[key][at], tests[key](drawn)).pvalue()
        return {key: rejects(values, alpha) for key, values in pvalues.items()}
