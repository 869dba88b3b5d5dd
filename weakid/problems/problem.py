"""A problem is a model's data with a covariance. Estimators and tests take one of either kind."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from typing import TYPE_CHECKING, Any, ClassVar

from weakid.core.estimate import Estimate
from weakid.core.types import FloatArray
from weakid.covariance.adjusted.product_guard import ProductGuard
from weakid.covariance.adjusted.working_model import WorkingModelVariance
from weakid.covariance.interface import Covariance
from weakid.problems.small_sample import SmallSample

if TYPE_CHECKING:
    from weakid.problems.moments import MomentProblem


class Problem(ABC):
    """The data of a linear or a moment model, its parameters' names, and a covariance.

    Attributes
    ----------
    targets : tuple of str
        The parameters that a hypothesis is about unless it says otherwise.
    n_moments : int
        The moments that identify the targets: for a linear model, the excluded instruments.
    moment_noun : str
        The word for those moments in messages.
    variance_kinds : tuple of str
        The values that a test's option `variance` may take.
    """

    covariance: Covariance
    names: tuple[str, ...]
    targets: tuple[str, ...]
    nobs: int
    n_moments: int
    df_resid: int
    moment_noun: ClassVar[str]
    variance_kinds: ClassVar[tuple[str, ...]]

    @abstractmethod
    def as_moments(self) -> MomentProblem:
        """Return the model as moments in the targets."""

    @abstractmethod
    def require_rows(self, purpose: str) -> Any:
        """Return the data row by row, or raise an error that says why `purpose` cannot have them."""

    @abstractmethod
    def without_rows(self) -> Problem:
        """Return a copy that holds nothing of length n, with the results that tests need precomputed."""

    @abstractmethod
    def pilot_moments(self) -> FloatArray:
        """Return moments (k, n) whose persistence sets a bandwidth, the same at every null value."""

    @abstractmethod
    def extent(self, estimate: Estimate) -> FloatArray:
        """Return each parameter's estimate, scale, lower and upper bound, as four rows."""

    @property
    @abstractmethod
    def small_sample(self) -> SmallSample | None:
        """The variance of the small-sample tests, or None if there is none.

        That is so for a kind of covariance without groups, and for a fit that an older release saved
        without its rows.
        """

    @property
    @abstractmethod
    def guard(self) -> WorkingModelVariance | ProductGuard | None:
        """A variance from a working model, or None if the robust variance is reliable by itself.

        If there is one, a small-sample test rejects only where it rejects under both variances.
        """

    @property
    @abstractmethod
    def understatement(self) -> float:
        """How many times larger g'Ω⁻¹g is on average with the fit's Ω than with the small-sample one."""

    @abstractmethod
    def anchored(self, estimate: Estimate, is_efficient: bool) -> Problem:
        """Return a copy that knows its fit: searches start from `estimate`, and LC weights as it did."""

    def with_controls_tested(self, matrix: FloatArray) -> tuple[Problem, FloatArray]:
        """Return a problem and a restriction matrix, equivalent to `matrix`, that involve only targets."""
        return self, matrix

    def require_residuals(self) -> None:  # noqa: B027
        """Refuse a model that fits perfectly."""

    def require_rank(self) -> None:
        self.covariance.require_rank(self.n_moments, self.moment_noun)

    @property
    def is_overidentified(self) -> bool:
        return self.n_moments > len(self.targets)

    @property
    def has_efficient_score(self) -> bool:
        """Whether the moments have a Jacobian and a variance from which to make K1."""
        return True

    @property
    def is_wide(self) -> bool:
        """Whether the instruments are so many that a summary must not form their variance."""
        return False

    @property
    def needs_jackknife(self) -> bool:
        """Whether the other tests would be slow, or do not exist for want of clusters."""
        return self.is_wide or (self.covariance.n_clusters or math.inf) <= self.n_moments

    @property
    def prefers_jackknife(self) -> bool:
        """Whether the default test is a jackknife, because the instruments are too many for the others."""
        return False

    @property
    def effective_clusters(self) -> float:
        """The effective number of clusters, panels or periods, or NaN if there is none."""
        return math.nan

    @property
    def control_inflation(self) -> float:
        """How much many controls inflate a statistic without a small-sample factor; 1 if little."""
        return 1.0

    def control_inflation_notes(self, remedy: str) -> tuple[str, ...]:
        inflation = self.control_inflation
        if inflation == 1:
            return ()
        return (
            f"Controls and absorbed effects use {1 - 1 / inflation:.0%} of the degrees of freedom, which "
            f"makes statistics without a small-sample factor about {inflation:.2f} times too large. "
            f"{remedy}",
        )
