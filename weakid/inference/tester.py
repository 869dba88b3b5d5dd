"""What every robust test offers once its model, method and parameters are chosen."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, fields

import numpy as np

from weakid.core.linalg import chunks
from weakid.core.types import BoolArray, FloatArray, IntArray

Intervals = list[tuple[float, float]]


@dataclass(frozen=True)
class Outcome:
    """A test at a batch of N null values.

    Attributes
    ----------
    statistic, pvalue, df : ndarray, (N,)
    df_denominator : ndarray, (N,)
        Zero unless the law is F.
    violated : ndarray, (N,)
        Whether the null is impossible in this sample, whatever the statistic.
    guides : ndarray, (g, N)
        Functions of the null value that an inversion must resolve.
    """

    statistic: FloatArray
    pvalue: FloatArray
    df: IntArray
    df_denominator: IntArray
    violated: BoolArray
    guides: FloatArray


def in_batches(test: Callable[[FloatArray], Outcome], values: FloatArray, size: int) -> Outcome:
    """Run `test` on at most `size` null values at a time."""
    if len(values) <= size:
        return test(values)
    parts = [test(values[part]) for part in chunks(len(values), size)]
    return Outcome(
        *(np.concatenate([getattr(p, f.name) for p in parts], axis=-1) for f in fields(Outcome))
    )


class Tester(ABC):
    """A test of fixed linear combinations of the parameters, at any of their values.

    Attributes
    ----------
    name, distribution, covariance : str
        As in `HypothesisTest`.
    notes : tuple of str
        What holds for every null value.
    cautions : tuple of str
        Notes that also deserve a warning.
    """

    name: str
    distribution: str
    covariance: str
    notes: tuple[str, ...] = ()
    cautions: tuple[str, ...] = ()
    violation = (
        "A combination of the moments has no variance and is not zero at this value, so the test "
        "rejects whatever its statistic."
    )

    @abstractmethod
    def at(self, values: FloatArray) -> Outcome:
        """Test the null values (N, p)."""

    @abstractmethod
    def invert(self, alpha: float) -> Intervals:
        """Return the values of one combination that are not rejected."""
