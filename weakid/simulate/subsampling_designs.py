"""The designs of Andrews and Guggenberger (2007) and of Guggenberger and Wolf (2004)."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
import pandas as pd
from scipy import special

from weakid.core.statistics.corrections import boundary_correction
from weakid.core.types import FloatArray, IntArray
from weakid.covariance.independent import Homoskedastic
from weakid.errors import NotComputableError, WeakIDError
from weakid.estimators.kclass import TWO_STAGE
from weakid.models.bounded import BoundedOLS
from weakid.models.kclass import IV2SLS
from weakid.resampling.result import ALTERNATIVES, rejects
from weakid.resampling.subsampling.blocks import window_starts
from weakid.resampling.subsampling.calibration import block_statistics
from weakid.resampling.subsampling.critical_values import IVCorrection, share_at_least, t_pvalue
from weakid.resampling.subsampling.fitters import LinearFitter, Target
from weakid.simulate.design import Design, correlated_normals, frames, numbered


def _fit_blocks(
    variables: list[FloatArray],
    c: int,
    k: int,
    target: Target,
    starts: dict[int, IntArray],
    use_correction: bool = True,
) -> list[FloatArray]:
    """Fit each sample, and then its blocks of each size, as `subsample` does one sample at a time.

    The `variables` (count, n) are c controls, k instruments, the outcome and the regressors. `starts`
    maps each block size to the blocks' first rows. Returns the samples' fits (count, width), and then
    the blocks' fits (count, N, width) for each size.
    """
    count, n = variables[0].shape
    units = Homoskedastic(name="nonrobust", use_correction=use_correction).units(count * n)
    data = np.reshape(variables, (len(variables), -1))
    fitter = LinearFitter(data, c, k, False, TWO_STAGE, target, units)
    sequences = np.arange(count * n).reshape(count, n)
    whole, *blocks = fitter.on_sequences(
        sequences, [n, *starts], [np.zeros(1, dtype=int), *starts.values()]
    )
    return [whole[:, 0], *blocks]


def _circular(n: int, size: int) -> dict[int, IntArray]:
    """Return the starts of n - 1 circular blocks: Andrews and Guggenberger (2007) take 119 of 120."""
    return {size: window_starts(n, size, "circular", n - 1)}


@dataclass(frozen=True)
class WeakIV(Design):
    r"""The weak-instrument design of Andrews and Guggenberger (2007), for subsampled t tests.

    Its tests of the true coefficient are named by a critical value and an alternative, as in
    "hybrid larger". The critical values are "fixed" (the normal one), "plain", "hybrid",
    "size-corrected" and "adjusted". The alternatives are "two-sided", "equal-tailed", "larger" and
    "smaller". "unbounded t" and "unbounded wald" count the plain two-sided sets of infinite length.

    Parameters
    ----------
    strength : float
        The root of the expected concentration parameter.
    rho : float
        The correlation of the structural and the first-stage error.
    k : int, default 5
        The number of instruments.
    n : int, default 120
        The number of rows.
    block_size : int, default 12
        The rows in a block. The tests use n - 1 blocks of consecutive rows, which wrap around.

    Raises
    ------
    WeakIDError
        If `rho` is not from -1 to 1, or a count is too small or not whole.

    Notes
    -----
    The columns are the outcome y, the regressor x and the instruments z1 to zk. With :math:`h` for
    `strength`,

    .. math::

        y_i = \beta x_i + u_i, \qquad x_i = \frac{h}{\sqrt{nk}} \sum_{j=1}^k z_{ij} + v_i, \qquad
        \beta = 0.

    The instruments and the errors are standard normal. They are independent, except that
    :math:`u_i` and :math:`v_i` have correlation :math:`\rho`. `fit` is two-stage least squares
    without a constant.

    References
    ----------
    Andrews and Guggenberger (2007), sections 2.8 and 2.9.

    Examples
    --------
    In this sample the usual t test rejects the true coefficient, and the hybrid test does not.

    >>> from weakid.simulate import WeakIV
    >>> res = WeakIV(strength=1, rho=0.9)(rng=0)
    >>> hybrid = res.subsample("x = 0", block_size=12, blocks="circular")
    >>> print(f"{res.pvalues['x']:.3f} {hybrid.pvalue:.3f}")
    0.001 0.675
    """

    strength: float
    rho: float
    k: int = 5
    n: int = 120
    block_size: int = 12

    _chunk = 100
    _least: ClassVar[dict[str, int]] = {"k": 1, "n": 3, "block_size": 2}

    def _draw(self, rng: np.random.Generator, count: int) -> dict[str, FloatArray]:
        z = rng.standard_normal((self.k, count, self.n))
        u, v = correlated_normals(rng, (count, self.n), self.rho)
        x = self.strength / np.sqrt(self.n * self.k) * z.sum(axis=0) + v
        return {"y": u, "x": x, **numbered("z", z)}

    def fit(self, data: pd.DataFrame) -> Any:
        return IV2SLS(data.y, None, data.x, data.filter(like="z")).fit()

    def _pvalues(self, rng: np.random.Generator, count: int, alpha: float) -> dict[str, FloatArray]:
        y, x, *z = self._draw(rng, count).values()
        partial = Target("t", np.eye(1), np.zeros(1))
        full = Target("wald", np.eye(1), np.zeros(1))
        variables = [*z, y, x]
        starts = _circular(self.n, self.block_size)
        fits = {
            "t": _fit_blocks(variables, 0, self.k, partial, starts),
            # Table III of Andrews and Guggenberger (2007), the shares of unbounded sets, comes out
            # only if the squared residuals are divided by n.
            "wald": _fit_blocks(variables, 0, self.k, full, starts, use_correction=False),
        }
        statistic, draws = (block_statistics(partial, part, np.zeros(1)) for part in fits["t"])
        (whole,) = _fit_blocks(variables, 0, self.k, full, {})
        studentized = block_statistics(full, whole, np.zeros(1))
        sigma = np.sqrt(np.mean(y**2, axis=1))
        pvalues = {}
        for side in ALTERNATIVES:
            pvalues[f"fixed {side}"] = t_pvalue(statistic, None, side, studentized)
            pvalues[f"plain {side}"] = t_pvalue(statistic, draws, side)
            pvalues[f"hybrid {side}"] = t_pvalue(statistic, draws, side, studentized)
            for name, share in (("size-corrected", None), ("adjusted", self.block_size / self.n)):
                shift = sigma * IVCorrection(self.k, side, share, False)(alpha)[0]
                pvalues[f"{name} {side}"] = t_pvalue(statistic, draws, side, None, (shift, shift))
        # A set is unbounded if the test accepts infinity (Andrews and Guggenberger 2007, equation 2.33).
        for key, (whole, blocks) in fits.items():
            at_infinity = share_at_least(1 / blocks[..., 1], 1 / whole[:, 1])
            pvalues[f"unbounded {key}"] = rejects(at_infinity, alpha)
        return pvalues


@dataclass(frozen=True)
class NearBoundary(Design):
    r"""The design of Andrews and Guggenberger (2007) for a coefficient known not to be negative.

    Its tests of the true value are named as those of :class:`~weakid.simulate.WeakIV`, as in
    "hybrid smaller". An interval's coverage is one minus its test's rejection rate.

    Parameters
    ----------
    theta : float
        The true coefficient, zero or more.
    n : int, default 120
        The number of rows.
    block_size : int, default 12
        The rows in a block. The tests use n - 1 blocks of consecutive rows, which wrap around.

    Raises
    ------
    WeakIDError
        If `n` or `block_size` is too small or not whole.

    Notes
    -----
    The columns are the outcome y, the regressor z and the controls w1, w2 and w3:

    .. math:: y_i = \theta z_i + u_i, \qquad \theta \ge 0.

    The regressor, the controls and the error are independent and standard normal. `fit` is least
    squares on a constant, the controls and z, subject to :math:`\theta \ge 0`.

    References
    ----------
    Andrews and Guggenberger (2007), section 3.6.

    Examples
    --------
    Near the bound, plain subsampling rejects far more often than 5%. The normal test does not.

    >>> from weakid import simulate
    >>> table = simulate.rejection_rates(simulate.NearBoundary(0.01), n_replications=100, rng=0)
    >>> table.rate[["plain smaller", "fixed smaller"]].round(2).tolist()
    [0.4, 0.0]
    """

    theta: float
    n: int = 120
    block_size: int = 12

    _chunk = 50
    _least: ClassVar[dict[str, int]] = {"n": 7, "block_size": 6}

    def _draw(self, rng: np.random.Generator, count: int) -> dict[str, FloatArray]:
        u, z, *w = rng.standard_normal((5, count, self.n))
        return {"y": self.theta * z + u, "z": z, **numbered("w", np.array(w))}

    def fit(self, data: pd.DataFrame) -> Any:
        return BoundedOLS.from_formula("y ~ w1 + w2 + w3 + z", data, bounds={"z": (0, None)}).fit()

    def _pvalues(self, rng: np.random.Generator, count: int, alpha: float) -> dict[str, FloatArray]:
        y, z, *w = self._draw(rng, count).values()
        target = Target("wald", np.eye(1), np.zeros(1), bound=0.0)
        starts = _circular(self.n, self.block_size)
        whole, blocks = _fit_blocks([np.ones_like(y), *w, z, y, z], 4, 1, target, starts, False)
        statistic = block_statistics(target, whole, np.array([self.theta]))
        draws = block_statistics(target, blocks, whole[:, None, :1])
        pvalues = {}
        for side in ALTERNATIVES:
            pvalues[f"fixed {side}"] = t_pvalue(statistic, None, side, statistic)
            pvalues[f"plain {side}"] = t_pvalue(statistic, draws, side)
            pvalues[f"hybrid {side}"] = t_pvalue(statistic, draws, side, statistic)
            for name, share in (("size-corrected", None), ("adjusted", self.block_size / self.n)):
                pvalues[f"{name} {side}"] = t_pvalue(
                    statistic, draws, side, None, boundary_correction(alpha, side, share)
                )
        return pvalues


# The candidate block sizes in each of Guggenberger and Wolf's experiments.
_SIZES = {
    1: [4, 6, 8, 10, 15, 20, 25, 30, 35],
    2: [6, 8, 10, 15, 20, 25, 30, 35],
    3: [10, 30, 50, 70, 90, 110],
}


@dataclass(frozen=True)
class BlockCalibration(Design):
    r"""The three experiments of Guggenberger and Wolf (2004), for the choice of the block size.

    Its tests are "classical", the Wald or J test, and "subsampled", the same with a block size that
    is calibrated on pseudo-samples. "block 10" and its like are the subsampled test at each fixed
    size. Experiment 1 adds "k", "gel-lm" and "clr", and experiment 2 the subvector "k".

    Parameters
    ----------
    experiment : {1, 2, 3}
        What is tested: the one coefficient, the first of two, or the overidentifying restrictions.
    pi1 : float
        The scale of the first regressor's first-stage coefficients.
    pi2 : float, default 0.0
        The same for the second regressor, which experiment 1 lacks.
    heteroskedastic : bool, default False
        Whether each row's error is multiplied by the length of its vector of instruments.
    n_calibration : int, default 250
        The number of pseudo-samples, or 0 to leave all the subsampled tests out.

    Raises
    ------
    WeakIDError
        If `experiment` is not 1, 2 or 3, or `n_calibration` is negative or not whole.

    Notes
    -----
    The columns are the outcome y, the regressors x1 and perhaps x2, and the instruments z1, z2 and
    so on. All structural coefficients are zero, so :math:`y_i = u_i` and every null is true. The
    errors are standard normal, and independent of the instruments and across rows.

    Experiment 1 has 100 rows and three independent standard normal instruments. The errors
    :math:`u_i` and :math:`v_i` have correlation 0.25, and

    .. math:: x_{i1} = \pi_1 (z_{i1} + z_{i2} + z_{i3}) + v_i.

    Experiment 2 has 100 rows and two independent :math:`N(1, 1)` instruments. :math:`u_i` has
    correlation 0.8 with each first-stage error, those have 0.3 with each other, and

    .. math::

        x_{i1} = 0.1 + \pi_1 (z_{i1} + 2 z_{i2}) + v_{i1}, \qquad
        x_{i2} = 0.5 + \pi_2 (2 z_{i1} + z_{i2}) + v_{i2}.

    Experiment 3 is the same with 200 rows and two more instruments, whose coefficients are 0.0001.

    `fit` is two-stage least squares with the homoskedastic covariance. It has a constant in
    experiments 2 and 3.

    References
    ----------
    Guggenberger and Wolf (2004), section 6.1, and Algorithm 4.1 for the block size.

    Examples
    --------
    >>> from weakid.simulate import BlockCalibration
    >>> res = BlockCalibration(experiment=2, pi1=0.5, pi2=0.5)(rng=0)
    >>> res.params.round(2).to_dict()
    {'const': -0.14, 'x1': 0.07, 'x2': -0.05}
    """

    experiment: int
    pi1: float
    pi2: float = 0.0
    heteroskedastic: bool = False
    n_calibration: int = 250

    _least: ClassVar[dict[str, int]] = {"n_calibration": 0}

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.experiment not in _SIZES:
            raise WeakIDError(f"experiment={self.experiment!r} is not valid. Choose 1, 2 or 3.")

    def _draw(self, rng: np.random.Generator, count: int) -> dict[str, FloatArray]:
        if self.experiment == 1:
            z = rng.standard_normal((3, count, 100))
            u, v = correlated_normals(rng, (count, 100), 0.25)
            x = (self.pi1 * z.sum(axis=0) + v)[None]
        else:
            k = 2 if self.experiment == 2 else 4
            n = 100 if self.experiment == 2 else 200
            first_stage = np.array(
                [[self.pi1, 2 * self.pi1, 1e-4, 1e-4], [2 * self.pi2, self.pi2, 1e-4, 1e-4]]
            )
            root = np.linalg.cholesky([[1, 0.8, 0.8], [0.8, 1, 0.3], [0.8, 0.3, 1]])
            z = 1 + rng.standard_normal((k, count, n))
            errors = np.tensordot(root, rng.standard_normal((3, count, n)), 1)
            u = errors[0]
            constants = np.array([0.1, 0.5])[:, None, None]
            x = np.tensordot(first_stage[:, :k], z, 1) + constants + errors[1:]
        y = u * np.linalg.norm(z, axis=0) if self.heteroskedastic else u
        return {"y": y, **numbered("x", x), **numbered("z", z)}

    def fit(self, data: pd.DataFrame) -> Any:
        constant = None if self.experiment == 1 else np.ones(len(data))
        return IV2SLS(data.y, constant, data.filter(like="x"), data.filter(like="z")).fit()

    def _pvalues(self, rng: np.random.Generator, count: int, alpha: float) -> dict[str, FloatArray]:
        drawn = self._draw(rng, count)
        fits = [self.fit(data) for data in frames(drawn)]
        rows = [self._large_sample(fit) for fit in fits]
        pvalues = {name: np.array([row[name] for row in rows]) for name in rows[0]}
        if not self.n_calibration:
            return pvalues
        fixed = self._at_each_size(drawn)
        votes = rejects(np.array(list(fixed.values())), alpha)
        # Calibration is nearly all the work, so it is skipped where every size gives the same decision.
        decided = votes[0].copy()
        for at, own in enumerate(rng.spawn(count)):
            if not (votes[:, at] == decided[at]).all():
                decided[at] = self._calibrated(fits[at], own, alpha)
        return {**pvalues, "subsampled": 1 - decided, **fixed}

    def _large_sample(self, fit: Any) -> dict[str, float]:
        if self.experiment == 3:
            return {"classical": fit.overid_test("j").pvalue}
        null = {"x1": 0}
        wald = special.chdtrc(1, fit.tvalues["x1"] ** 2)
        if self.experiment == 2:
            return {"classical": wald, "k": fit.robust_test(null, "k").pvalue}
        white = fit.get_robustcov_results("HC0")
        return {
            "classical": wald,
            "k": white.robust_test(null, "k", variance="uncentered").pvalue,
            **{method: fit.robust_test(null, method).pvalue for method in ("gel-lm", "clr")},
        }

    def _at_each_size(self, drawn: dict[str, FloatArray]) -> dict[str, FloatArray]:
        y = drawn["y"]
        sizes = _SIZES[self.experiment]
        x = [drawn[name] for name in drawn if name.startswith("x")]
        z = [drawn[name] for name in drawn if name.startswith("z")]
        controls = [] if self.experiment == 1 else [np.ones_like(y)]
        target = Target("j" if self.experiment == 3 else "wald", np.eye(1, len(x)), np.zeros(1))
        starts = {size: window_starts(y.shape[1], size, "consecutive") for size in sizes}
        statistic, *draws = (
            np.abs(block_statistics(target, fits, np.zeros(1)))
            for fits in _fit_blocks([*controls, *z, y, *x], len(controls), len(z), target, starts)
        )
        return {
            f"block {size}": share_at_least(values, statistic)
            for size, values in zip(sizes, draws, strict=True)
        }

    def _calibrated(self, fit: Any, rng: np.random.Generator, alpha: float) -> float:
        try:
            return fit.subsample(
                *(("overid", "j") if self.experiment == 3 else ({"x1": 0}, "wald")),
                block_size=_SIZES[self.experiment],
                blocks="consecutive",
                critical="plain",
                alpha=alpha,
                n_calibration=self.n_calibration,
                rng=rng,
                progress=False,
            ).reject()
        except NotComputableError:
            return np.nan
