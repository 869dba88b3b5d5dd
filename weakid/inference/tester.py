"""What every robust test offers once its model, method and parameters are chosen."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from weakid.core.intervals import Interval
from weakid.core.inversion import pvalue_margin
from weakid.core.linalg import chunks
from weakid.core.types import BoolArray, FloatArray, IntArray

FEW_CLUSTERS = 30
ASSUMPTIONS = {
    "weak": "The parameters not under test may be weakly identified.",
    "strong": "The parameters not under test are assumed to be strongly identified.",
}


@dataclass(frozen=True)
class Outcome:
    """A test at a batch of N null values.

    Attributes
    ----------
    statistic, pvalue, df : ndarray, (N,)
        The first two are NaN where the model is undefined.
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

    def probe(self, alpha: float) -> tuple[FloatArray, FloatArray]:
        return pvalue_margin(np.nan_to_num(self.pvalue), alpha), self.guides


def joined(parts: Sequence[Outcome]) -> Outcome:
    return Outcome(
        *(np.concatenate([getattr(p, f.name) for p in parts], axis=-1) for f in fields(Outcome))
    )


def in_batches(test: Callable[[FloatArray], Outcome], values: FloatArray, size: int) -> Outcome:
    """Run `test` on at most `size` null values at a time."""
    if len(values) <= size:
        return test(values)
    return joined([test(values[part]) for part in chunks(len(values), size)])


@dataclass(frozen=True)
class Inversion:
    """The accepted values. A bounded `search` lists the ends that are only its `edges`."""

    intervals: list[Interval]
    search: Interval | None = None
    edges: tuple[float, ...] = ()


class Tester(ABC):
    """A test of fixed linear combinations of the parameters, at any of their values.

    Attributes
    ----------
    method : Method or GelMethod
    notes : list of str
        What a user should know. Running the test may add to it.
    cautions : list of str
        Notes that also deserve a warning.
    """

    # Whether one row dominated the moments at the last value tested, as it can in a nonlinear model.
    was_dominated = False

    def __init__(self, method: Any) -> None:
        self.method = method
        self.notes: list[str] = []
        self.cautions: list[str] = []
        count = method.covariance.n_clusters
        if count is not None and count < FEW_CLUSTERS and method.distribution != "F":
            self.cautions.append(
                f"With only {count} clusters, the large-sample p-values of the {method.name} test "
                "are unreliable, usually too small. Prefer the wild cluster bootstrap, "
                "bootstrap(hypothesis), or AR, whose F law allows for few clusters."
            )

    @abstractmethod
    def at(self, values: FloatArray) -> Outcome:
        """Test the null values (N, p)."""

    @abstractmethod
    def invert(self, alpha: float) -> Inversion:
        """Return the values of one combination that are not rejected."""
