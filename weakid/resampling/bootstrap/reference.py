"""From a bootstrap's draws to p-values, critical values and its result."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from weakid.core.linalg import TINY
from weakid.core.types import FloatArray
from weakid.errors import InferenceWarning, NotComputableError, warn
from weakid.inference.testers.tester import Inversion
from weakid.resampling.result import SIDES, TIE, Reference, ResamplingTest, order_statistic
from weakid.storage.records import stored

# A bootstrap is refused if more than this share of its draws fail, and warns above the second.
_MOST_FAILED = 0.5
_MANY_FAILED = 0.05


class Invertible(Protocol):
    """A bootstrap that can repeat its draws at other null values, and so give a set."""

    def invert(self, alpha: float) -> Inversion: ...


@stored("BootstrapReference", "statistic draws exhaustive param experiment alternative")
@dataclass(frozen=True, eq=False)
class BootstrapReference(Reference):
    """The sample's statistic and its bootstrap draws.

    If `alternative` is "two-sided", large values reject. Otherwise the statistic is signed.
    `exhaustive` draws list all sign patterns. The sample is then among them, and is not counted again.
    """

    statistic: float
    draws: FloatArray
    exhaustive: bool = False
    param: str | None = None
    # The bootstrap that made the draws, if there is a `param`.
    experiment: Invertible | None = None
    alternative: str = "two-sided"

    @property
    def _sides(self) -> list[int]:
        return [side or 1 for side in SIDES[self.alternative]]

    def pvalue(self, alpha: float = 0.05) -> float:
        extra = not self.exhaustive
        tie = TIE * abs(self.statistic) if np.isfinite(self.statistic) else 0
        exceeding = min(
            (side * self.draws >= side * self.statistic - tie).sum() for side in self._sides
        )
        return min(float(len(self._sides) * (exceeding + extra) / (len(self.draws) + extra)), 1.0)

    def critical_value(self, alpha: float) -> float | tuple[float, float]:
        values = sorted(side * self._critical(alpha, side) for side in self._sides)
        return values[0] if len(values) == 1 else (values[0], values[1])

    def _critical(self, alpha: float, side: int) -> float:
        extra = not self.exhaustive
        tail = alpha / len(self._sides)
        return order_statistic(side * self.draws, tail * (len(self.draws) + extra) - extra)

    def margin(self, alpha: float) -> float:
        """Return the critical value less the statistic, on an arcsinh scale. Negative rejects."""
        tie = TIE * abs(self.statistic)
        return min(
            np.arcsinh(min(self._critical(alpha, side), 1 / TINY))
            - np.arcsinh(side * self.statistic - tie)
            for side in self._sides
        )

    def invert(self, alpha: float) -> Inversion:
        assert self.experiment is not None
        return self.experiment.invert(alpha)

    def as_test(
        self, name: str, null: str, covariance: str, notes: list[str], **fields: Any
    ) -> ResamplingTest:
        if self.alternative != "two-sided":
            name += f" ({self.alternative})"
        return ResamplingTest(
            f"Bootstrap {name}",
            null,
            self.statistic,
            self.pvalue(),
            distribution="bootstrap",
            covariance=covariance,
            notes=tuple(notes),
            draws=self.draws,
            alpha=0.05,
            critical_value=self.critical_value(0.05),
            _reference=self,
            **fields,
        )


def without_failures(draws: FloatArray, notes: list[str]) -> tuple[FloatArray, int]:
    """Drop and report the bootstrap draws that have no statistic."""
    failed = np.isnan(draws)
    message = (
        f"{int(failed.sum())} of the {len(draws)} draws have no statistic, because a fit failed or "
        "a variance was singular or negative."
    )
    if failed.mean() > _MOST_FAILED:
        raise NotComputableError(
            f"{message} The sample is too small or too weak for this bootstrap."
        )
    if failed.any():
        notes.append(f"{message} They are left out.")
    if failed.mean() > _MANY_FAILED:
        warn(notes[-1], InferenceWarning)
    return draws[~failed], int(failed.sum())
