"""Closed-form estimates of a linear model on each of many blocks of its units."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar

import numpy as np

from weakid.core.data.scores import Products, group_sums
from weakid.core.linalg import apply, chunks, gram, transpose, whitener
from weakid.core.statistics.blocks import (
    locally_orthonormal,
    reduce_blocks,
    sliding_grams,
    window_grams,
)
from weakid.core.statistics.closed_form import VarianceOf
from weakid.core.statistics.overid import hansen_j, sargan
from weakid.core.types import FloatArray, IntArray
from weakid.covariance.interface import small_sample_factor
from weakid.covariance.units import Units
from weakid.errors import NotComputableError
from weakid.estimators.estimator import Estimator
from weakid.estimators.kclass import TWO_STAGE
from weakid.problems.problem import Problem
from weakid.resampling.engine import chunk_size


@dataclass(frozen=True, eq=False)
class Target:
    """What to compute in each block.

    Attributes
    ----------
    statistic : {"t", "wald", "j"}
        "t" is the partially studentized t, whose standard error leaves out σ.
    matrix, offset : ndarray, (q, m) and (q,)
        The tested combinations are `offset + matrix @ θ`, for the fitter's coefficients θ.
    unit : float
        The scale by which the fitter's outcome was divided.
    bound : float, optional
        A lower bound on the one tested combination.
    """

    statistic: str
    matrix: FloatArray
    offset: FloatArray
    unit: float = 1.0
    bound: float | None = None

    @property
    def width(self) -> int:
        """The length of a block's row: as in `pack`, or J and whether the block lost a variable."""
        return 2 if self.statistic == "j" else len(self.matrix) * (len(self.matrix) + 1) + 1

    def pack(self, params: FloatArray, variance: FloatArray, reduced: FloatArray) -> FloatArray:
        """Return rows of estimates, their variance, and whether the block lost a variable."""
        if self.matrix.size == 1:
            estimates = self.offset + params * self.matrix[0]
            variance = variance[:, 0] * self.matrix[0] ** 2
        else:
            estimates = self.offset + params @ self.matrix.T
            variance = (self.matrix @ variance @ self.matrix.T).reshape(len(params), -1)
        return np.vstack([estimates.T, variance.T, reduced]).T

    def unpack(self, fits: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Return the estimates (..., q) and their variance (..., q, q)."""
        q = len(self.matrix)
        return fits[..., :q], fits[..., q:-1].reshape(*fits.shape[:-1], q, q)


class Fitter(ABC):
    """Fits blocks of `units`. Each gives one row of `target.width` numbers, NaN if it has no fit."""

    target: Target
    units: Units
    # Whether its fits need no optimizer or loop, so that calibration can afford them.
    is_closed_form: ClassVar[bool] = True

    @abstractmethod
    def on(self, blocks: IntArray) -> FloatArray:
        """Fit the blocks (B, b) of units."""

    @abstractmethod
    def cost(self, size: int) -> float:
        """Return roughly how many numbers the fit of one block handles."""

    @property
    def slides(self) -> bool:
        """Whether neighbouring blocks can share running sums."""
        return False

    @property
    def allows_threads(self) -> bool:
        """Whether calibration may run it in several threads."""
        return False

    def n_variables(self, problem: Problem) -> int:
        """Return the number of variables that a block must support, which sets its least size."""
        return problem.n_moments + len(problem.names)

    def on_windows(self, stretch: IntArray, size: int) -> FloatArray:
        """Fit every window of `size` consecutive entries in a `stretch` of units."""
        firsts = np.arange(len(stretch) - size + 1)
        return self.on(stretch[firsts[:, None] + np.arange(size)])

    def on_sequences(
        self, sequences: IntArray, sizes: Sequence[int], starts: Sequence[IntArray]
    ) -> list[FloatArray]:
        """Fit the same windows in each of many samples.

        Parameters
        ----------
        sequences : ndarray, (L, n)
            The units of L samples. A window that passes the end wraps around.
        sizes : sequence of int
            The windows' sizes.
        starts : sequence of ndarray
            For each size, the rising positions (N,) at which its windows start.

        Returns
        -------
        list of ndarray
            For each size, the fits (L, N, target.width).
        """
        fits = []
        for size, firsts in zip(sizes, starts, strict=True):
            positions = (firsts[:, None] + np.arange(size)) % sequences.shape[1]
            blocks = sequences[:, positions].reshape(-1, size)
            parts = chunks(len(blocks), chunk_size(self.cost(size) / 8))
            fitted = np.concatenate([self.on(blocks[part]) for part in parts])
            fits.append(fitted.reshape(len(sequences), len(firsts), -1))
        return fits

    def cost_in_sequence(self, size: int) -> float:
        """Return the `cost` of one window in `on_sequences`."""
        return self.cost(size)


@dataclass(frozen=True, eq=False)
class LinearFitter(Fitter):
    """Closed-form estimates from the orthonormal variables `data`: c controls, k instruments, Y.

    `data` is (d, n), and Y is the outcome followed by the endogenous regressors.
    If the model `absorbs` effects, they are gone from `data`, and cost a block one degree of freedom.
    """

    data: FloatArray
    c: int
    k: int
    absorbs: bool
    estimator: Estimator
    target: Target
    units: Units

    @property
    def allows_threads(self) -> bool:
        """Running sums take many short steps, between which threads would wait for each other."""
        return not self._shares_sums

    @property
    def _robust(self) -> bool:
        return self.units.covariance.capabilities.is_robust and self.target.statistic != "t"

    @property
    def slides(self) -> bool:
        return self.units.codes is None and not self._robust and len(self.data) <= 64

    @property
    def _shares_sums(self) -> bool:
        """Whether the windows of a sequence can share running sums, and those are not too many."""
        return self.slides and len(self.data) * self.data.size <= 2**23

    def n_variables(self, problem: Problem) -> int:
        return len(self.data)

    def cost_in_sequence(self, size: int) -> float:
        return self.cost(0 if self._shares_sums else size)

    def cost(self, size: int) -> float:
        d = len(self.data)
        per_unit = d if self.units.codes is None else d * d
        return per_unit * size * (3 if self._robust else 1) + d**3 / 2

    @cached_property
    def _unit_grams(self) -> FloatArray:
        d = len(self.data)
        codes = self.units.codes
        assert codes is not None
        if self.units.count * d * d > 2**27:
            raise NotComputableError(
                f"The {self.units.noun}' cross products exceed the limit of 1 GB."
            )
        sums = group_sums(Products(self.data, self.data), codes)
        return np.ascontiguousarray(sums.T).reshape(-1, d, d)

    def on(self, blocks: IntArray) -> FloatArray:
        if self.units.codes is None:
            members = np.swapaxes(self.data.take(blocks, axis=1), 0, 1)
            grams = gram(members)
        else:
            members = self._unit_grams[blocks]
            grams = members.sum(axis=1)
        nobs = self.units.sizes[blocks].sum(axis=1)
        return self.from_grams(np.moveaxis(grams, 0, -1).copy(), nobs, members)

    def on_windows(self, stretch: IntArray, size: int) -> FloatArray:
        if not self.slides:
            return super().on_windows(stretch, size)
        local = locally_orthonormal(self.data.take(stretch, axis=1), self.c, self.k)
        return np.concatenate(
            [self.from_grams(grams, size) for grams in sliding_grams(local, size)]
        )

    def on_sequences(
        self, sequences: IntArray, sizes: Sequence[int], starts: Sequence[IntArray]
    ) -> list[FloatArray]:
        """A window's cross products are the difference of two running sums, whatever its size."""
        if not self._shares_sums:
            return super().on_sequences(sequences, sizes, starts)
        d = len(self.data)
        counts = [len(firsts) for firsts in starts]
        firsts = np.concatenate(starts)
        lengths = np.repeat(sizes, counts)
        grams = window_grams(self.data, sequences, firsts, firsts + lengths)
        fits = self.from_grams(grams.reshape(d, d, -1), lengths.repeat(len(sequences)))
        fits = np.swapaxes(fits.reshape(len(firsts), len(sequences), -1), 0, 1)
        return np.split(fits, np.cumsum(counts)[:-1], axis=1)

    def from_grams(
        self, grams: FloatArray, nobs: IntArray | int, members: FloatArray | None = None
    ) -> FloatArray:
        """Fit B blocks from their cross products.

        Parameters
        ----------
        grams : ndarray, (d, d, B)
            Only the lower half is read, and it is overwritten.
        nobs : int or ndarray, (B,)
            The rows in each block.
        members : ndarray, optional
            Each block's rows (B, d, b), or its units' cross products (B, b, d, d). Only a robust
            covariance needs them.

        Returns
        -------
        ndarray, (B, target.width)
        """
        block = reduce_blocks(grams, self.c, self.k, self._robust)
        target = self.target
        n_params = block.n_controls + self.absorbs + len(self.data) - self.c - self.k - 1
        df = nobs - self.absorbs - block.n_controls - block.n_instruments
        variance_of = None
        if block.maps is not None and members is not None:
            variance_of = self._variance_of(block.maps, members)
        estimator = TWO_STAGE if target.statistic == "j" else self.estimator
        stack = estimator.fit_stack(block.sums, block.residual, df, variance_of, block.floor)
        valid = stack.valid & (df > 0)
        reduced = block.n_controls + block.n_instruments < self.c + self.k
        if target.statistic == "t":
            fits = target.pack(stack.params, stack.bread / target.unit**2, reduced)
        elif target.statistic == "j":
            valid &= block.n_instruments == self.k
            if variance_of is None:
                valid &= stack.ssr > block.floor
                j = sargan(stack.explained, np.where(valid, stack.ssr, 1), nobs)
            else:
                j = regular_j(block.sums, variance_of(stack.direction))
            fits = np.column_stack([j, reduced])
        else:
            if estimator.is_kclass:
                valid &= stack.ssr > block.floor
            variance = estimator.stack_variance(stack, block.sums, nobs, variance_of)
            corrected = self.units.covariance.use_correction
            if corrected:
                groups = 0 if self.units.codes is None or members is None else members.shape[1]
                usable = np.where(valid, nobs, n_params + 1)
                variance = variance * small_sample_factor(usable, n_params, groups)[:, None, None]
            fits = target.pack(stack.params, variance, reduced)
            if target.bound is not None:
                self._censor(fits, np.maximum(nobs - n_params, 1) if corrected else nobs)
        fits[~valid] = np.nan
        return fits

    def _censor(self, fits: FloatArray, divisor: IntArray | int) -> None:
        """Raise the estimates to the bound, and take a homoskedastic variance at the bounded fit.

        This is equations 3.2 and 3.3 of Andrews and Guggenberger (2007).
        """
        assert self.target.bound is not None
        moved = np.maximum(self.target.bound - fits[:, 0], 0)
        fits[:, 0] = np.maximum(fits[:, 0], self.target.bound)
        if not self._robust:
            fits[:, 1] += moved**2 / divisor

    def _variance_of(self, maps: FloatArray, members: FloatArray) -> VarianceOf:
        """Return the function that gives each block's robust variance of Z'Yb, for directions b."""

        def variance_of(direction: FloatArray) -> FloatArray:
            residual = direction[:, None] @ maps[:, self.k :]
            if self.units.codes is None:
                scores = (maps[:, : self.k] @ members) * (residual @ members)
            else:
                scores = maps[:, : self.k] @ transpose(apply(members, residual))
            return self.units.across.of_rows(scores, 0)

        return variance_of


def regular_j(sums: FloatArray, variance: FloatArray) -> FloatArray:
    """Return each block's J, or NaN where the `variance` of its moments at 2SLS is singular."""
    is_regular = whitener(variance)[1].all(axis=-1)
    return np.where(is_regular, hansen_j(sums, lambda _: variance)[0], np.nan)
