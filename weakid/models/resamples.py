"""The `bootstrap` and `subsample` methods of a fit."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import pandas as pd

from weakid.core.estimate import Estimate
from weakid.errors import check_alpha, check_count, checks_keywords, choose
from weakid.inference.moment import Problem
from weakid.resampling.bootstrap import bootstrap
from weakid.resampling.engine import Engine
from weakid.resampling.request import Request
from weakid.resampling.result import ResamplingTest
from weakid.resampling.rules import ALTERNATIVES
from weakid.resampling.subsample import subsample


class Subsamples:
    """Gives a results class `subsample`."""

    model: Any

    @checks_keywords
    def subsample(
        self,
        hypothesis: Any = None,
        method: str = "auto",
        *,
        block_size: int | Sequence[int] | str = "auto",
        blocks: str = "auto",
        critical: str = "hybrid",
        alternative: str = "two-sided",
        alpha: float = 0.05,
        n_calibration: int = 1000,
        n_blocks: int | None = None,
        rng: Any = None,
        n_jobs: int | None = 1,
        progress: bool | str = "auto",
    ) -> ResamplingTest:
        """Test against the same statistic in small blocks of the data.

        Parameters
        ----------
        hypothesis : str, dict, float or array_like, optional
            Any linear restrictions, as in `robust_test`, or "overid".
        method : {"auto", "t", "wald", "j"}
            "t" is partially studentized: it leaves the error variance out. It is the default for
            one restriction on a k-class fit. "wald" is fully studentized, by the fit's covariance.
        block_size : int, list of int or "auto"
            In rows, or in clusters if the fit is clustered. Several sizes are compared on
            pseudo-samples, and the one that rejects nearest to `alpha` is used.
        blocks : {"auto", "consecutive", "circular", "random"}
            "auto" is consecutive for HAC fits and time-indexed data, and otherwise random.
        critical : {"hybrid", "plain", "size-corrected", "adjusted"}
            "hybrid" is the larger of the subsampling and the usual critical value. The last two
            add a constant to the plain one. `BoundedOLS` also takes "fixed", the usual one alone.
        alternative : {"two-sided", "equal-tailed", "larger", "smaller"}
        alpha : float
        n_calibration : int
            The number of pseudo-samples.
        n_blocks : int, optional
            By default 2,000 random blocks or all windows, or fewer if that would take long.
        rng, n_jobs, progress
            As in `bootstrap`.

        Returns
        -------
        ResamplingTest

        Examples
        --------
        >>> from linearmodels.datasets import card
        >>> from weakid import IV2SLS
        >>> formula = "lwage ~ [educ ~ nearc2 + nearc4] + exper + expersq + black + south"
        >>> res = IV2SLS.from_formula(formula, card.load()).fit()
        >>> test = res.subsample("educ = 0", block_size=100, rng=0)
        >>> test.reject(), 0.24 in test.conf_set()
        (True, True)
        """
        self.model._require_data("Subsampling")
        request = Request(
            block_size,
            blocks,
            critical,
            choose("alternative", alternative, ALTERNATIVES, {"symmetric": "two-sided"}),
            check_alpha(alpha),
            check_count("n_calibration", n_calibration),
            None if n_blocks is None else check_count("n_blocks", n_blocks),
            Engine.of(rng, n_jobs, progress),
            isinstance(self.model._sample.index, pd.DatetimeIndex | pd.PeriodIndex),
        )
        return self._subsample(hypothesis, method, request)

    def _subsample(self, hypothesis: Any, method: str, request: Request) -> ResamplingTest:
        raise NotImplementedError


class Resamples(Subsamples):
    """Gives an IV or moment results class `bootstrap` and `subsample`."""

    _problem: Problem
    _estimate: Estimate
    _details: dict[str, Any]

    def bootstrap(
        self,
        hypothesis: Any = None,
        method: str = "auto",
        *,
        dgp: str = "auto",
        scheme: str = "auto",
        multipliers: str = "rademacher",
        n_resamples: int = 9999,
        rng: Any = None,
        n_jobs: int | None = 1,
        progress: bool | str = "auto",
        **options: Any,
    ) -> ResamplingTest:
        """Test against samples drawn from a process in which the null is true.

        Parameters
        ----------
        hypothesis : str, dict, float or array_like, optional
            Values for all the endogenous coefficients, as in `robust_test`, or "overid".
        method : str
            For coefficients "ar" (the default), "k", "clr" or "wald"; a moment function has "ar".
            For "overid", a method of `overid_test` or "robust-score". The default is "fuller-lr",
            or "j" with the wild scheme, under which the homoskedastic tests become robust ones.
        dgp : {"auto", "iv-r", "iv-er", "liml-er", "fuller-er"}
            For "overid": the estimator, and the plain (R) or efficient (ER) reduced form, that
            generate the samples. "auto" is "fuller-er".
        scheme : {"auto", "parametric", "residual", "wild"}
            "auto" is "residual" under "nonrobust", and otherwise "wild": by cluster in a
            clustered fit, and with dependent multipliers in a HAC fit.
        multipliers : {"rademacher", "webb"}
            Of the wild scheme. Rademacher's are enumerated if that takes at most `n_resamples`.
        n_resamples : int
        rng : int or numpy.random.Generator, optional
        n_jobs : int
            joblib's number of workers. The draws do not depend on it.
        progress : bool or "auto"
            "auto" shows a bar after a few seconds.
        **options
            `variance`, `eps` and `standardize`, as in `robust_test`.

        Returns
        -------
        ResamplingTest

        Examples
        --------
        >>> from linearmodels.datasets import card
        >>> from weakid import IV2SLS
        >>> formula = "lwage ~ [educ ~ nearc2 + nearc4] + exper + expersq + black + south"
        >>> test = IV2SLS.from_formula(formula, card.load()).bootstrap("overid", rng=0)
        >>> print(test.name, test.scheme, test.dgp, round(test.pvalue, 1))
        Bootstrap Fuller LR residual fuller-er 0.2
        """
        return bootstrap(
            self._problem,
            self._details,
            hypothesis,
            method,
            dgp=dgp,
            scheme=scheme,
            multipliers=multipliers,
            n_resamples=n_resamples,
            engine=Engine.of(rng, n_jobs, progress),
            options=options,
        )

    def _subsample(self, hypothesis: Any, method: str, request: Request) -> ResamplingTest:
        return subsample(self._problem, self._estimate, self._details, hypothesis, method, request)
