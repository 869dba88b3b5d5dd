"""The guard of a moment function whose moments are instruments times one residual.

It plays the part that `working_model` plays for a linear model. A judge whose cases had no event shows
no variance, so a value is rejected only if it is also rejected under homoskedastic errors. The user has
not named the instruments, but the rows of the Jacobian are multiples of them too.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from weakid import thresholds
from weakid.core.data.hat import Hat
from weakid.core.data.scores import Scores
from weakid.core.linalg import TINY, gram, squared_norm
from weakid.core.moments.dominance import Linearization, orthonormal
from weakid.core.types import FloatArray
from weakid.covariance.adjusted.working_model import FEW_INFORMATIVE, fading_weight
from weakid.covariance.independent import HC0
from weakid.covariance.interface import Covariance

# Numerical derivatives have about ten digits, so a share of their squares below this is zero.
_NEGLIGIBLE = 1e-8
# A combination of the moments has had no event if it shows this many times less variance than the
# median one, and rests on fewer rows than this.
_NO_EVENT = 10
_FEW_ROWS = 100


@dataclass(frozen=True, eq=False, kw_only=True)
class ProductGuard(Covariance):
    """The variance Σ ⊗ `shape`, times `weight`, of moments in the coordinates of a `Linearization`.

    Σ is the covariance of the residual and its derivatives, estimated anew at each null value.

    Attributes
    ----------
    centre : ndarray
        The parameters at which that tangent was taken.
    shape : ndarray, (k, k)
        Stands for the instruments' cross products.
    df : float
        The degrees of freedom of Σ: about twice the number of events.
    """

    centre: FloatArray
    shape: FloatArray
    weight: float
    df: float

    reason = FEW_INFORMATIVE

    @property
    def is_fragile(self) -> bool:
        return self.weight == 1

    def of_scores(
        self, scores: Scores, nobs: int, n_params: int, hat: Hat | None = None
    ) -> FloatArray:
        robust = HC0.of_scores(scores, nobs, 0)
        k = len(self.shape)
        n_series = robust.shape[-1] // k
        blocks = robust.reshape(*robust.shape[:-2], n_series, k, n_series, k)
        sigma = np.einsum("...aibj,ij->...ab", blocks, np.linalg.inv(self.shape)) / k
        return self.weight * np.einsum("...ab,ij->...aibj", sigma, self.shape).reshape(robust.shape)


def product_guard(tangent: Linearization) -> ProductGuard | None:
    """Return the guard, or None if the moments are no product or their robust variance needs none."""
    instruments = _as_instruments(tangent)
    if instruments is None:
        return None
    moments = tangent.rows[0]
    weight = fading_weight(
        1 / max(_squared_shift(moments), TINY), 1 / thresholds.GUARD_HARMLESS_SHIFT
    )

    # The moments are orthonormal, so the last vector is the combination that shows the least variance.
    values, vectors = np.linalg.eigh(gram(instruments))
    median = values[(len(values) - 1) // 2]
    least_variable = vectors[:, -1:].T @ instruments
    if values[-1] > _NO_EVENT * median and _informative_rows(least_variable) < _FEW_ROWS:
        weight = 1.0
    if not weight:
        return None
    df = 2 * len(moments) * _informative_rows(moments)
    shape = gram(instruments) / median
    return ProductGuard(name="nonrobust", centre=tangent.centre, shape=shape, weight=weight, df=df)


def _squared_shift(moments: FloatArray) -> float:
    """Return how far skewness shifts the sum of orthonormal moments, less what chance explains.

    A variance that rises with the sum shifts it by about each row's moments times its leverage. Were
    the rows' signs random, the squared length would have the mean Σ leverage³. A row with over half
    the leverage is a lone event, and is not put down to chance.
    """
    leverage = squared_norm(moments.T)
    chance = np.sum(np.minimum(leverage, 0.5) ** 3)
    allowance = chance * (1 + 2 / np.sqrt(len(moments)))
    return float(squared_norm(moments @ leverage) - allowance)


def _as_instruments(tangent: Linearization) -> FloatArray | None:
    """Return the rows (k, n) that are nearest to the instruments, or None if there are none.

    The derivative by an intercept is the instruments themselves. Any other is the instruments times a
    regressor, which serves better without its part that moves with the residual.
    """
    moments = tangent.rows[0]
    jacobian = tangent.rows[1:]
    leverage = squared_norm(moments.T)
    products = np.einsum("pkn,kn->pn", jacobian, moments)
    if_parallel = np.einsum("pkn,pkn->pn", jacobian, jacobian) @ leverage
    is_product = (squared_norm(products) >= (1 - _NEGLIGIBLE) * if_parallel).all()
    if not is_product or not leverage.any():
        return None
    slopes = products.sum(axis=1) / leverage.sum()
    candidates = [*jacobian, *(jacobian - slopes[:, None, None] * moments)]
    return max(filter(_has_full_rank, candidates), key=_informative_rows, default=None)


def _has_full_rank(rows: FloatArray) -> bool:
    values = np.linalg.eigvalsh(gram(rows))
    return bool(
        values[0] > _NEGLIGIBLE * values[(len(values) - 1) // 2] + _NEGLIGIBLE**2 * values[-1]
    )


def _informative_rows(rows: FloatArray) -> float:
    """Return how many equal rows would stand behind each of the series (k, n), in any coordinates."""
    leverage = squared_norm(orthonormal(rows).T)
    return float(len(rows) / (leverage @ leverage))
