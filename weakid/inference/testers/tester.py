"""The interface of a robust test that is bound to a model and a hypothesis, and its results."""

from __future__ import annotations

import itertools
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from weakid.core.intervals import Interval
from weakid.core.linalg import chunks
from weakid.core.solvers.inversion import pvalue_margin
from weakid.core.types import FloatArray, IntArray
from weakid.errors import WeakIDError
from weakid.problems.problem import Problem

if TYPE_CHECKING:
    from weakid.inference.registry import RobustTest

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
    monitors : ndarray, (g, N)
        Smooth functions of the null value. An inversion refines its grid where one changes fast.
    df_denominator : ndarray, (N,)
        Zero unless the distribution is F.
    violated : ndarray, (N,)
        Whether the null is impossible in this sample, whatever the statistic.
    dominated : ndarray, (N,)
        Whether the rule against dominant rows excludes the value of a nonlinear model.
    notes, cautions : tuple of str
        What a user should know of these values, and what also deserves a warning.
    """

    statistic: FloatArray
    pvalue: FloatArray
    df: IntArray
    monitors: FloatArray
    df_denominator: Any = 0
    violated: Any = False
    dominated: Any = False
    notes: tuple[str, ...] = ()
    cautions: tuple[str, ...] = ()

    @classmethod
    def undefined(cls, count: int) -> Outcome:
        missing = np.full(count, np.nan)
        return cls(
            missing, missing, np.zeros(count, int), missing[None], dominated=np.zeros(count, bool)
        )

    def placed(self, at: IntArray, count: int) -> Outcome:
        """Return a batch of `count` values, with these at the positions `at` and the rest undefined."""
        if len(at) == count:
            return self
        whole = joined([self, Outcome.undefined(count - len(at))])
        return whole.take(np.argsort(np.append(at, np.setdiff1d(np.arange(count), at))))

    def take(self, index: IntArray) -> Outcome:
        """Return the null values at the positions `index`."""
        arrays: dict[str, Any] = {
            name: x[..., index] for name, x in vars(self).items() if isinstance(x, np.ndarray)
        }
        return replace(self, **arrays)

    def with_note(self, note: str) -> Outcome:
        return replace(self, notes=(*self.notes, note))

    def probe(self, alpha: float) -> tuple[FloatArray, FloatArray]:
        """Return what an inversion reads: a margin, not negative where it accepts, and the monitors."""
        return pvalue_margin(np.nan_to_num(self.pvalue), alpha), self.monitors


def joined(parts: Sequence[Outcome]) -> Outcome:
    """Concatenate batches. A scalar field, or a single monitor, is broadcast over its batch."""

    def join(name: str, *rows: int) -> FloatArray:
        arrays = [np.broadcast_to(getattr(part, name), (*rows, len(part.pvalue))) for part in parts]
        return np.concatenate(arrays, axis=-1)

    names = "statistic", "pvalue", "df", "df_denominator", "violated", "dominated"
    return Outcome(
        **{name: join(name) for name in names},
        monitors=join("monitors", max(len(part.monitors) for part in parts)),
        notes=distinct(*(part.notes for part in parts)),
        cautions=distinct(*(part.cautions for part in parts)),
    )


def distinct(*notes: Iterable[str]) -> tuple[str, ...]:
    """Return all the notes in order, each once."""
    return tuple(dict.fromkeys(itertools.chain(*notes)))


def in_batches(test: Callable[[slice], Outcome], count: int, size: int) -> Outcome:
    """Run `test` on at most `size` of `count` null values at a time."""
    if count <= size:
        return test(slice(0, count))
    return joined([test(part) for part in chunks(count, size)])


@dataclass(frozen=True)
class Inversion:
    """The values that a test accepts.

    Attributes
    ----------
    intervals : list of (float, float)
    search : (float, float) or None
        The range that was searched, unless that is the whole line.
    edges : tuple of float
        The ends of `intervals` at which the search stopped, and not the test's acceptance.
    notes, cautions : tuple of str
        As in `Outcome`.
    cause : str
        Why the set is unbounded, if that is not weak identification.
    """

    intervals: list[Interval]
    search: Interval | None = None
    edges: tuple[float, ...] = ()
    notes: tuple[str, ...] = ()
    cautions: tuple[str, ...] = ()
    cause: str = ""


class Tester(ABC):
    """The `test` of the combinations `matrix @ params` of a `problem`, at any of their values.

    `notes` hold at every value, and `cautions` also deserve a warning. A subclass declares the
    narrower classes of the `problem` and the `test` that it takes.
    """

    notes: tuple[str, ...] = ()

    def __init__(self, problem: Problem, test: RobustTest, matrix: FloatArray) -> None:
        self.problem = problem
        self.test = test
        self.matrix = matrix

    @cached_property
    def cautions(self) -> tuple[str, ...]:
        return self.test.cautions(self.problem)

    @abstractmethod
    def at(self, values: FloatArray) -> Outcome:
        """Test the null values (N, p)."""

    @abstractmethod
    def invert(self, alpha: float) -> Inversion:
        """Return the values of one combination that are not rejected."""

    def invert_beside(self, alpha: float, known: list[Interval]) -> Inversion:
        """Return what `invert` does, except that any part of the intervals `known` may be left out."""
        return self.invert(alpha)

    def in_draws(
        self, value: FloatArray, sums: FloatArray, variance: FloatArray | None
    ) -> FloatArray:
        """Return the p-values of one null `value` in draws of Y'Z and of its variance.

        Without a `variance`, each draw has the sample's.
        """
        raise self.test.lacks("power()")

    def search(self, alpha: float, span: FloatArray) -> Inversion:
        """Return the values within the range `span` that are not rejected."""
        raise WeakIDError("This set is exact over the whole line, so it takes no search range.")
