"""The base class of the built-in designs, and their shared helpers."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from weakid.core.types import FloatArray
from weakid.errors import WeakIDError, check_count


class Design(ABC):
    """A paper's data-generating process, its model, and the tests that the paper studies.

    Calling a design with a seed or a generator draws a sample and fits it. The runners
    :func:`~weakid.simulate.rejection_rates` and :func:`~weakid.simulate.coverage` take any function
    that does the same, so a design of your own needs no subclass.

    Examples
    --------
    >>> from weakid.simulate import WeakIV
    >>> design = WeakIV(strength=4, rho=0.5)
    >>> design(rng=0).params.equals(design.fit(design.sample(rng=0)).params)
    True
    """

    # How many replications `_pvalues` makes at once.
    _chunk = 10
    # The fields that are counts, and the least value of each.
    _least: ClassVar[dict[str, int]] = {}

    def sample(self, rng: Any = None) -> pd.DataFrame:
        """Draw one data set.

        Parameters
        ----------
        rng : int or numpy.random.Generator, optional
            A seed, or the generator to draw from. By default each call gives new data.

        Returns
        -------
        DataFrame
            One row for each observation. The design's Notes name the columns.

        Raises
        ------
        TypeError, ValueError
            If NumPy does not take `rng` as a seed.

        Examples
        --------
        >>> from weakid.simulate import WeakIV
        >>> data = WeakIV(strength=4, rho=0.5).sample(rng=0)
        >>> len(data), data.columns.tolist()
        (120, ['y', 'x', 'z1', 'z2', 'z3', 'z4', 'z5'])
        """
        return frames(self._draw(np.random.default_rng(rng), 1))[0]

    def __post_init__(self) -> None:
        if not abs(getattr(self, "rho", 0)) <= 1:
            raise WeakIDError("rho is a correlation: give a value from -1 to 1.")
        for name, least in self._least.items():
            check_count(name, getattr(self, name) or 0, least)

    @abstractmethod
    def fit(self, data: pd.DataFrame) -> Any:
        """Fit the design's model to a data set.

        Parameters
        ----------
        data : DataFrame
            A data set with the columns that `sample` gives.

        Returns
        -------
        IVResults, MomentResults or BoundedOLSResults
            The fit.

        Raises
        ------
        DataError
            If the data cannot be used, as with fewer rows than instruments.
        AttributeError, FormulaError
            If the outcome is not among the columns.
        NotComputableError
            If the estimate does not exist in this sample.

        Notes
        -----
        :class:`~weakid.simulate.WeakIV`, :class:`~weakid.simulate.Overidentified` and
        :class:`~weakid.simulate.BlockCalibration` fit two-stage least squares with the
        homoskedastic covariance, and :class:`~weakid.simulate.TimeSeriesIV` with the Bartlett
        kernel. :class:`~weakid.simulate.EndogenousProbit` fits two-step GMM, and
        :class:`~weakid.simulate.NearBoundary` least squares with a bound. Each gives its model.

        References
        ----------
        Guggenberger and Wolf (2004), section 6.1.

        Guggenberger and Smith (2005), section 3.1.

        Andrews and Guggenberger (2007), sections 2.8 and 3.6.

        Davidson and MacKinnon (2015), section 3.

        Andrews and Guggenberger (2019), section 9.4.

        Examples
        --------
        >>> from weakid.simulate import WeakIV
        >>> design = WeakIV(strength=20, rho=0.5)
        >>> data = design.sample(rng=0)
        >>> res = design.fit(data.assign(y=data.y + 2 * data.x))  # a true coefficient of 2
        >>> print(f"{res.params['x']:.2f}")
        1.99
        """

    def __call__(self, rng: Any = None) -> Any:
        return self.fit(self.sample(rng))

    @abstractmethod
    def _draw(self, rng: np.random.Generator, count: int) -> dict[str, FloatArray]:
        """Return each variable in `count` samples, (count, n)."""

    @abstractmethod
    def _pvalues(self, rng: np.random.Generator, count: int, alpha: float) -> dict[str, FloatArray]:
        """Return the p-values of the paper's tests in `count` samples, NaN where one failed.

        An outcome that is only a decision at the level `alpha` has 0 for a rejection, and otherwise 1.
        """


def correlated_normals(
    rng: np.random.Generator, shape: tuple[int, ...], rho: float
) -> tuple[FloatArray, FloatArray]:
    first, second = rng.standard_normal((2, *shape))
    return first, rho * first + np.sqrt(1 - rho**2) * second


def numbered(prefix: str, arrays: FloatArray) -> dict[str, FloatArray]:
    return {f"{prefix}{at}": array for at, array in enumerate(arrays, start=1)}


def frames(drawn: dict[str, FloatArray]) -> list[pd.DataFrame]:
    """Return the samples of `Design._draw` as data sets."""
    samples = np.stack(list(drawn.values()), axis=-1)
    return [pd.DataFrame(sample, columns=list(drawn)) for sample in samples]
