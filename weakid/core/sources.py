"""Moment models, as their moments and Jacobian row by row."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from weakid.core.derivative import differentiate
from weakid.core.linalg import ROUNDING
from weakid.core.types import FloatArray, IntArray
from weakid.storage.records import stored


class Source(ABC):
    """k moments of n rows, as functions of p parameters that lie within `bounds` (2, p)."""

    bounds: FloatArray

    @abstractmethod
    def moments(self, params: FloatArray) -> FloatArray:
        """Return (k, n), with NaN or infinity where the model is undefined."""

    @abstractmethod
    def slopes(self, params: FloatArray, moments: FloatArray, directions: FloatArray) -> FloatArray:
        """Return the derivatives (d, k, n) along `directions` (d, p), given `moments` there."""

    @property
    def is_numerical(self) -> bool:
        """Whether `slopes` takes differences. Only then does it read `moments`."""
        return False

    def jacobian(self, params: FloatArray, moments: FloatArray) -> FloatArray:
        return self.slopes(params, moments, np.eye(len(params)))

    def jacobian_sum(
        self, params: FloatArray, moments: FloatArray, weights: FloatArray | None = None
    ) -> FloatArray:
        """Return the (weighted) sum over rows of the Jacobian, (p, k)."""
        rows = self.jacobian(params, moments)
        return rows.sum(axis=-1) if weights is None else rows @ weights


@stored("LinearSource", "outcome regressors instruments bounds")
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


@stored("FunctionSource", "function derivative bounds")
@dataclass(frozen=True, eq=False)
class FunctionSource(Source):
    """A user's function, with its `derivative` or a numerical one."""

    function: Callable[[FloatArray], FloatArray]
    derivative: Callable[[FloatArray], FloatArray] | None
    bounds: FloatArray

    def moments(self, params: FloatArray) -> FloatArray:
        return self.function(params)

    def slopes(self, params: FloatArray, moments: FloatArray, directions: FloatArray) -> FloatArray:
        if self.derivative is not None:
            return np.tensordot(directions, self.derivative(params), 1)
        return _numerical_slopes(self, params, moments, directions)

    @property
    def is_numerical(self) -> bool:
        return self.derivative is None


def _numerical_slopes(
    source: Source, params: FloatArray, moments: FloatArray, directions: FloatArray
) -> FloatArray:
    with np.errstate(invalid="ignore", over="ignore"):
        return np.array(
            [differentiate(source.moments, params, moments, d, source.bounds) for d in directions]
        )


@stored("SubsetSource", "source rows shift")
class SubsetSource(Source):
    """Some `rows` of a model, less `shift` (k,). They are chosen after any lags are taken."""

    def __init__(self, source: Source, rows: IntArray, shift: FloatArray | None = None) -> None:
        self.source, self.rows, self.shift, self.bounds = source, rows, shift, source.bounds

    def moments(self, params: FloatArray) -> FloatArray:
        moments = self.source.moments(params).take(self.rows, axis=-1)
        return moments if self.shift is None else moments - self.shift[:, None]

    def slopes(self, params: FloatArray, moments: FloatArray, directions: FloatArray) -> FloatArray:
        if self.is_numerical:
            return _numerical_slopes(self, params, moments, directions)
        return self.source.slopes(params, moments, directions).take(self.rows, axis=-1)

    @property
    def is_numerical(self) -> bool:
        return self.source.is_numerical


@stored("AffineSource", "source offset matrix bounds")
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
            moments
            if (abs(inside - original) <= ROUNDING * abs(inside)).all()
            else moments * np.nan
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
