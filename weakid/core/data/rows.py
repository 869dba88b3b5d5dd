"""The rows of a linear model's orthonormal variables W, Z and Y, which `projection` defines.

Tests need only their cross products. Covariances and resampling need the rows, and get a `RowSource`:

    RowSource           sums over the rows, by `total`
      PiecewiseRows     large data, made a piece at a time
      LoadedRows        adds the arrays of W and Y
        WideRows        many categorical instruments, kept sparse
        Rows            adds the array of Z
          CondensedRows a few rows in place of each cluster

Reading an attribute never makes a pass over large data or forms dense instruments. Methods do: `load`
gives `LoadedRows`, and `materialize` gives `Rows`.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, TypeVar

import numpy as np

from weakid.core.data.effects import Effects
from weakid.core.data.hat import Hat, average_factor
from weakid.core.data.scores import Products, group_sums
from weakid.core.data.span import Span, require_width
from weakid.core.linalg import EXACT_FIT, gram, whitener
from weakid.core.types import FloatArray, IntArray
from weakid.storage.records import stored

_T = TypeVar("_T")
_Dense = TypeVar("_Dense", bound="Rows")
# See `RowSource.tails`.
Tails = tuple[float, FloatArray]
# Gives the products of some rows, to be added up.
Summand = Callable[["Rows"], Products]


@dataclass
class RowCache:
    """Results that took a pass over the rows.

    `white_variances` are HC0's covariances of Y'Z, by kind. The last two fields are those of the
    clusters that were last asked for.
    """

    materialized: Rows | None = None
    tails: Tails | None = None
    white_variances: dict[str, FloatArray] = field(default_factory=dict)
    cluster_sums: tuple[IntArray, dict[str, FloatArray]] | None = None
    small_clusters: tuple[IntArray, bool] | None = None


@dataclass(frozen=True, eq=False, kw_only=True)
class RowSource(ABC):
    """What every representation of the rows offers. The variables carry the roots of their weights.

    Attributes
    ----------
    sums : ndarray, (1 + m, k)
        Y'Z.
    effects : Effects, optional
        The absorbed effects, of which the variables are already free.
    root_weights : ndarray, (n,), optional
    given : ndarray, (m + 1, n), optional
        A view of the endogenous regressors and then the outcome in the model's design. It is not saved.
    multiplicity : ndarray, optional
        How many observations each row stands for, if rows are condensed or counted. Out of core, rows
        that share all their labels make a cell, and this is each cell's number of rows. `effects` and
        any ways of clustering then have one entry for each cell.
    """

    sums: FloatArray
    effects: Effects | None = None
    root_weights: FloatArray | None = None
    given: Any = None
    multiplicity: Any = None
    cache: RowCache = field(default_factory=RowCache, init=False, repr=False)

    @property
    @abstractmethod
    def nobs(self) -> int:
        """The number of observations."""

    @property
    @abstractmethod
    def gram_root(self) -> LoadedRows:
        """Rows in memory that have the same cross products: these, or a root of their Gram matrix."""

    @abstractmethod
    def total(self, task: Callable[[LoadedRows], _T]) -> _T:
        """Make one pass over the rows, and add up what `task` returns for each piece of them.

        It must return a number, an array or a tuple of those. Rows in memory are a single piece.
        """

    @abstractmethod
    def group_totals(self, summands: Sequence[Summand], codes: IntArray) -> list[FloatArray]:
        """Make one pass over the rows, and return each summand's sums (r·k, G) within the groups."""

    @abstractmethod
    def materialize(self) -> Rows:
        """Form all the rows as dense arrays and keep them, or raise NotComputableError if too large."""

    def load(self) -> LoadedRows:
        """Do as `materialize` does, but leave sparse instruments sparse."""
        return self.materialize()

    def with_leverage(self, is_exact: bool) -> RowSource:
        """Return rows whose pieces know their leverage, exactly or as `Hat.quick_leverage` does."""
        return self

    def condensed(self, ways: tuple[IntArray, ...], with_effects: bool = False) -> Any:
        """Return `CondensedRows` for these ways of clustering, or None if condensing would not pay."""
        return None

    def has_small_clusters(self, clusters: IntArray) -> bool:
        """Tell whether sums within these clusters are best taken by `group_totals` from pieces."""
        return False

    def for_blocks(self, clusters: IntArray) -> tuple[Rows, IntArray]:
        """Return rows whose hat matrix has each of these clusters' blocks, and their clusters."""
        return self.materialize(), clusters

    def average_factor(self, clusters: IntArray, n_columns: int) -> float:
        """Return `hat.average_factor` of all the rows."""
        return average_factor(self.effects, clusters, self.nobs, n_columns)

    def recombined(self, change: Callable[[Rows], Rows]) -> RowSource:
        """Apply a `change` that takes the same linear combinations of the variables in every row."""
        return change(self.materialize())

    @cached_property
    def residual_root(self) -> FloatArray:
        """The map that makes the reduced form's residuals orthonormal, without those that vanish."""
        root, kept, _ = whitener(gram(self.gram_root.reduced_form_residuals), EXACT_FIT)
        return root[kept]

    def tails(self) -> Tails:
        """Return the fourth moments that show whether a few rows dominate.

        They are Σ (z'z)² for the instruments, and Σ uu'·u'u for the residuals u = `residual_root` times
        the reduced form's. A pass that is made for another purpose may leave them in the `cache`.
        """
        if self.cache.tails is None:
            root = self.residual_root
            self.cache.tails = self.total(
                lambda x: tails_of(root @ x.reduced_form_residuals, x.materialize().instruments)
            )
        return self.cache.tails

    def absorbed(self, series: FloatArray) -> FloatArray:
        """Return the residuals of series (..., n) on any absorbed effects."""
        return series if self.effects is None else self.effects.removed_from(series)

    def stays_absorbed(self, clusters: IntArray) -> bool:
        """Tell whether a series stays free of the effects when each cluster's part is rescaled."""
        return self.effects is None or all(self.effects.nested_in(clusters))


@dataclass(frozen=True, eq=False, kw_only=True)
class LoadedRows(RowSource):
    """Rows in memory: the `controls` W (c, n), the `outcomes` Y (1 + m, n), and projections on Z."""

    controls: FloatArray
    outcomes: FloatArray

    @property
    def nobs(self) -> int:
        return self.outcomes.shape[-1]

    @property
    def gram_root(self) -> LoadedRows:
        return self

    def total(self, task: Callable[[LoadedRows], _T]) -> _T:
        return task(self)

    def group_totals(self, summands: Sequence[Summand], codes: IntArray) -> list[FloatArray]:
        return [group_sums(summand(self.materialize()), codes) for summand in summands]

    def load(self) -> LoadedRows:
        return self

    @property
    @abstractmethod
    def span(self) -> Span:
        """The projections on the controls and the instruments, with exact leverages."""

    @abstractmethod
    def fitted(self, sums: FloatArray) -> FloatArray:
        """Return the series (..., s, n) that have the coefficients `sums` (..., s, k) on Z."""

    @property
    def reduced_form_residuals(self) -> FloatArray:
        """The residuals of Y on Z."""
        fitted = self.fitted(self.sums)
        return np.subtract(self.outcomes, fitted, out=fitted)


@stored("Rows", "controls instruments outcomes sums effects root_weights")
@dataclass(frozen=True, eq=False, kw_only=True)
class Rows(LoadedRows):
    """Dense rows, with the `instruments` Z (k, n) as an array too."""

    instruments: FloatArray

    @classmethod
    def split(
        cls: type[_Dense], values: FloatArray, c: int, sums: FloatArray, **fields: Any
    ) -> _Dense:
        """Read `values` as c controls, then the instruments and the outcomes."""
        end = c + sums.shape[1]
        return cls(
            controls=values[:c],
            instruments=values[c:end],
            outcomes=values[end:],
            sums=sums,
            **fields,
        )

    def materialize(self) -> Rows:
        return self

    def fitted(self, sums: FloatArray) -> FloatArray:
        return sums @ self.instruments

    @cached_property
    def span(self) -> Span:
        require_width(self.effects, len(self.controls) + len(self.instruments))
        return Span(self.effects, [self.controls.T], self.instruments.T)

    @cached_property
    def hat(self) -> Hat:
        """The hat matrix of the reduced form."""
        return Hat(self.controls, self.instruments, self.effects)


def tails_of(residuals: FloatArray, instruments: FloatArray) -> Tails:
    """Return some rows' part of `RowSource.tails`, from their orthonormal residuals and instruments."""
    leverage = np.einsum("in,in->n", instruments, instruments)
    squares = np.einsum("in,in->n", residuals, residuals)
    return float(leverage @ leverage), np.dot(residuals * squares, residuals.T)
