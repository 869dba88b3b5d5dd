"""The hat matrix of a regression, by which some covariances adjust its residuals."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from weakid.core.effects import Effects
from weakid.core.linalg import gram, squared_norm, whitener
from weakid.core.types import FloatArray


@dataclass(frozen=True, eq=False)
class Hat:
    """The projection on absorbed `effects`, orthonormal `controls`, and `regressors` free of both.

    Nothing is computed until a covariance asks, so every caller can pass one.
    """

    controls: FloatArray
    regressors: FloatArray
    effects: Effects | None

    @cached_property
    def basis(self) -> FloatArray:
        """The controls and the regressors, orthonormal, (l, n)."""
        return np.vstack([self.controls, whitener(gram(self.regressors))[0] @ self.regressors])

    @cached_property
    def leverage(self) -> FloatArray:
        """The matrix's diagonal."""
        return squared_norm(self.basis.T) + (0 if self.effects is None else self.effects.leverage)
