"""Moment models, as their moments and Jacobian row by row."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from weakid.core.derivative import differentiate
from weakid.core.types import FloatArray, IntArray


class Source(ABC):
    """k moments of n rows, as functions of p parameters that lie within `bounds` (2, p)."""

    bounds: FloatArray

    @abstractmethod
    def moments(self, params: FloatArray) -> FloatArray:
        """Return (k, n), with NaN or infinity where the model is undefined."""

    @abstractmethod
    def slopes(self, params: FloatArray, moments: FloatArray, directions: FloatArray) -> FloatArray:
        """Return the derivatives (d, k, n) along `directions` (d, p), given `moments` there."""

    def jacobian(self, params: FloatArray, moments: FloatArray) -> FloatArray:
        return self.slopes(params, moments, np.eye(len(params)))

    def jacobian_sum(
        self, params: FloatArray, moments: FloatArray, weights: FloatArray | None = None
    ) -> FloatArray:
        """Return the (weighted) sum over rows of the Jacobian, (p, k)."""
        rows = self.jacobian(params, moments)
        return rows.sum(axis=-1) if weights is None else rows @ weights


@dataclass(frozen=True, eq=False)
class LinearSource(Source):
    """The moments z·(y - x'θ)."""

    outcome: FloatArray
    regressors: FloatArray
    instruments: FloatArray
    bounds: FloatArray

    def moments(self, params: FloatArray) -> FloatArray:
        return self.instruments * (self.outcome - params @ self.regressors)

    def slopes(self, params: FloatArray, moments: FloatArray, directions: FloatArray) -> FloatArray:
        return -(directions @ self.regressors)[:, None] * self.instruments

    def jacobian_sum(
        self, params: FloatArray, moments: FloatArray, weights: FloatArray | None = None
    ) -> FloatArray:
        regressors = self.regressors if weights is None else self.regressors * weights
        return -regressors @ self.instruments.T


@dataclass(frozen=True, eq=False)
class FunctionSource(Source):
    """A user's functions, on the `rows` chosen of all that they return, less `shift` (k,).

    Choosing rows after the call keeps any lags that the function takes.
    """

    function: Callable[[FloatArray], FloatArray]
    derivative: Callable[[FloatArray], FloatArray] | None
    bounds: FloatArray
    rows: IntArray | None = None
    shift: FloatArray | None = None

    def moments(self, params: FloatArray) -> FloatArray:
        moments = self._chosen(self.function(params))
        return moments if self.shift is None else moments - self.shift[:, None]

    def slopes(self, params: FloatArray, moments: FloatArray, directions: FloatArray) -> FloatArray:
        if self.derivative is not None:
            return np.tensordot(directions, self._chosen(self.derivative(params)), 1)
        with np.errstate(invalid="ignore", over="ignore"):
            return np.array(
                [differentiate(self.moments, params, moments, d, self.bounds) for d in directions]
            )

    def take(self, rows: IntArray) -> FunctionSource:
        return replace(self, rows=rows if self.rows is None else self.rows[rows])

    def _chosen(self, values: FloatArray) -> FloatArray:
        return values if self.rows is None else values.take(self.rows, axis=-1)


@dataclass(frozen=True, eq=False)
class AffineSource(Source):
    """`source` at `offset + params @ matrix`, and undefined where that leaves its bounds."""

    source: Source
    offset: FloatArray
    matrix: FloatArray
    bounds: FloatArray

    def moments(self, params: FloatArray) -> FloatArray:
        original = self.offset + params @ self.matrix
        inside = np.clip(original, *self.source.bounds)
        moments = self.source.moments(inside)
        return (
            moments if (abs(inside - original) <= 1e-12 * abs(inside)).all() else moments * np.nan
        )

    def slopes(self, params: FloatArray, moments: FloatArray, directions: FloatArray) -> FloatArray:
        original = np.clip(self.offset + params @ self.matrix, *self.source.bounds)
        return self.source.slopes(original, moments, directions @ self.matrix)


def holding_first(source: Source, values: FloatArray) -> Source:
    """Return the model of the remaining parameters when the first are fixed at `values`."""
    identity, p = np.eye(source.bounds.shape[1]), len(values)
    return AffineSource(source, values @ identity[:p], identity[p:], source.bounds[:, p:])


def unbounded(n_params: int) -> FloatArray:
    return np.array([[-np.inf], [np.inf]]).repeat(n_params, axis=1)
