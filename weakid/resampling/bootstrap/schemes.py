"""How the linear bootstrap redraws errors, and reduces each new sample to its cross products.

`Resampler` forms the rows of each draw. `ClusterResampler` and `RowResampler` give the same cross
products faster, for wild draws of clusters and of single rows. Shapes use B for draws, s for series,
k for instruments, c for controls, n for rows and G for clusters.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from weakid.core.data.condense import CondensedRows
from weakid.core.data.projection import Projection
from weakid.core.data.rows import Rows
from weakid.core.data.scores import Products, group_sums
from weakid.core.linalg import gram, transpose
from weakid.core.types import FloatArray, IntArray
from weakid.covariance.cluster import Clustered
from weakid.covariance.independent import Heteroskedastic
from weakid.covariance.interface import Covariance
from weakid.errors import InferenceWarning, choose, warn
from weakid.problems.linear import LinearProblem
from weakid.resampling.engine import chunk_size
from weakid.storage.records import stored

SCHEMES = ("auto", "parametric", "residual", "wild")
# The least p-value from flipping G signs is 2/2^G, which is above 5% up to this many.
_FEWEST_SIGNS = 5
# With more products for each row and series, it is faster to form each draw's rows.
_MOST_PRODUCTS = 200
# With no more than this, a second series slows a test little, and spares its set from drawing again.
_FEW_PRODUCTS = 48
# Webb's six equally likely multipliers.
_WEBB = np.sqrt([0.5, 1, 1.5, 0.5, 1, 1.5]) * [-1, -1, -1, 1, 1, 1]


@stored("Scheme", "kind count codes span multipliers exhaustive")
@dataclass(frozen=True, eq=False)
class Scheme:
    """How errors are redrawn: one of `SCHEMES`, with the details that the covariance implies.

    A wild scheme has one multiplier for each of `count` units, to which `codes` assigns the rows.
    Multipliers within `span` units of each other are correlated, with the Bartlett kernel's weights.
    An `exhaustive` scheme lists all 2^count sign patterns in place of random ones.
    """

    kind: str
    count: int
    codes: IntArray | None = None
    span: int = 1
    multipliers: str = "rademacher"
    exhaustive: bool = False

    @property
    def label(self) -> str:
        if self.kind != "wild":
            return self.kind
        if self.span > 1:
            return f"dependent wild, {self.span - 1} lags"
        name = "wild" if self.codes is None else "wild cluster"
        if self.exhaustive:
            return f"{name}, all {2**self.count} sign patterns"
        return f"{name}, {self.multipliers.title()}"

    def least_pvalue(self, n_resamples: int) -> float:
        """Return the smallest p-value that the draws can give.

        Among all sign patterns, two repeat the sample's AR statistic: none flipped, and all flipped.
        """
        return 2 / n_resamples if self.exhaustive else 1 / (n_resamples + 1)

    def rescaling(self, nobs: int, df: int) -> float:
        """Return the factor that gives residuals the unbiased variance.

        It is that of the reduced form in equation 37 of Davidson and MacKinnon (2015). An exhaustive
        scheme is not rescaled, because one of its draws must be the sample itself.
        """
        return 1.0 if self.exhaustive else float(np.sqrt(nobs / df))

    def draw_multipliers(self, rng: np.random.Generator, part: slice) -> FloatArray:
        """Return the wild multipliers (B, count) of the draws numbered `part`."""
        shape = part.stop - part.start, self.count
        if self.exhaustive:
            # The binary digits of a draw's number are its signs.
            digits = (np.arange(part.start, part.stop)[:, None] >> np.arange(self.count)) & 1
            return 1.0 - 2 * digits
        if self.span > 1:  # the dependent wild bootstrap of Shao (2010), by moving sums
            totals = rng.standard_normal((shape[0], self.count + self.span)).cumsum(axis=1)
            return (totals[:, self.span :] - totals[:, : -self.span]) / np.sqrt(self.span)
        if self.multipliers == "webb":
            return _WEBB[rng.integers(6, size=shape, dtype=np.uint8)]
        # The signs of random bytes equal 1 - 2 * rng.integers(2, dtype=np.int8), at a fifth of the cost.
        size = shape[0] * shape[1]
        words = rng.integers(2**64, size=(size + 7) // 8, dtype=np.uint64).astype("<u8", copy=False)
        return (words.view(np.int8)[:size] >> 7 | 1).reshape(shape).astype(float)

    def redraw(self, errors: FloatArray, rng: np.random.Generator, part: slice) -> FloatArray:
        """Return new errors (B, s, n), keeping each row's s errors together."""
        if self.kind == "residual":
            chosen = rng.integers(self.count, size=(part.stop - part.start, self.count))
            return np.swapaxes(errors.take(chosen, axis=1), 0, 1)
        multipliers = self.draw_multipliers(rng, part)
        return errors * (multipliers if self.codes is None else multipliers[:, self.codes])[:, None]


def read_scheme(
    scheme: str,
    multipliers: str,
    covariance: Covariance,
    nobs: int,
    n_resamples: int,
    notes: list[str],
) -> Scheme:
    """Check `scheme` and `multipliers`, and resolve "auto". Cautions are appended to `notes`."""
    kind = choose("scheme", scheme, SCHEMES)
    multipliers = choose("multipliers", multipliers, ("auto", "rademacher", "webb"))
    if kind == "auto":
        kind = "wild" if covariance.capabilities.is_robust or multipliers == "webb" else "residual"
    if kind != "wild":
        if covariance.capabilities.is_robust:
            notes.append(
                f"The {kind} scheme draws independent errors of equal variance, whatever the fit's "
                f"{covariance.name} covariance allows for. scheme='wild' follows that covariance."
            )
            warn(notes[-1], InferenceWarning)
        return Scheme(kind, nobs)
    units = covariance.wild_units(nobs)
    count = units.count
    is_independent = units.span == 1
    has_few_units = is_independent and count <= _FEWEST_SIGNS
    if multipliers == "auto":
        multipliers = "webb" if has_few_units else "rademacher"
    if has_few_units and multipliers == "rademacher":
        notes.append(
            f"With {count} clusters, flipping signs gives no p-value below {2 / 2**count:.3g}, so "
            "this test cannot reject at 5%. multipliers='webb' can."
        )
        warn(notes[-1], InferenceWarning)
    can_list_signs = count < 60 and 2**count <= n_resamples
    exhaustive = is_independent and multipliers == "rademacher" and can_list_signs
    if exhaustive and not has_few_units and count < 10:
        notes.append(
            f"With {count} clusters the p-value has only {2**count} draws to rest on. "
            "multipliers='webb' gives more."
        )
    return Scheme(kind, count, units.codes, units.span, multipliers, exhaustive)


def rows_to_draw(
    problem: LinearProblem, scheme: Scheme, covariance: Covariance
) -> tuple[Rows, Scheme, Covariance]:
    """Return the rows to redraw, with their scheme and covariance.

    Wild cluster draws need only each cluster's cross products, so they can use condensed rows.
    """
    rows = problem.require_sums("The bootstrap")
    if scheme.kind != "wild" or not isinstance(covariance, Clustered):
        return problem.require_rows("A bootstrap of single rows"), scheme, covariance
    rows, used = covariance.compact(rows, with_effects=True)
    if isinstance(rows, CondensedRows) and scheme.codes is not None:
        scheme = replace(scheme, codes=scheme.codes[rows.origin.sources])
    return rows.materialize(), scheme, used


@dataclass(frozen=True, eq=False)
class SampleProducts:
    """The cross products of B samples of s series Y, with the controls partialled out.

    Attributes
    ----------
    sums : ndarray, (B, s, k)
        Y'Z, for orthonormal instruments Z.
    residual : ndarray, (B, s, s)
        Y'M_Z Y.
    variance : ndarray, (B, s, k, s, k), optional
        The robust covariance of Y'Z. None under homoskedasticity.
    """

    sums: FloatArray
    residual: FloatArray
    variance: FloatArray | None

    @classmethod
    def of_sample(cls, projection: Projection, variance: FloatArray | None) -> SampleProducts:
        stacked = None if variance is None else variance[None]
        return cls(projection.sums[None], projection.residual_gram[None], stacked)


# Draws the samples numbered by the slice.
Sampler = Callable[[np.random.Generator, slice], SampleProducts]


@dataclass(frozen=True, eq=False)
class StatisticTask:
    """The engine's task that draws samples and computes a statistic in each."""

    sampler: Sampler
    statistic: Callable[[SampleProducts], FloatArray]

    def __call__(self, rng: np.random.Generator, part: slice) -> FloatArray:
        return self.statistic(self.sampler(rng, part))


@dataclass(frozen=True, eq=False)
class Resampler:
    """Draws the series `fit @ Z + errors`, and partials the controls out of each new sample.

    `fit` is (s, k) and `errors` (s, n). `variance` is the kind of robust variance that the statistic
    needs, if any.
    """

    rows: Rows
    fit: FloatArray
    errors: FloatArray
    scheme: Scheme
    covariance: Covariance
    variance: str | None
    n_exogenous: int

    def chunk_for(self, s: int) -> int:
        """Return how many draws of `s` series to make at once."""
        k = self.fit.shape[1]
        if self._by_cluster:
            return chunk_size(s * k * max(self.scheme.count, s * k))
        scores = s * k * max(min(self.rows.nobs, 5000), s * k) if self.variance else 0
        return chunk_size(max(s * self.rows.nobs, scores))

    @cached_property
    def _by_cluster(self) -> bool:
        """Whether `ClusterResampler` applies, and its tables are small enough."""
        codes = self.scheme.codes
        if codes is None or not (self.covariance.capabilities.sums_over_units and self.variance):
            return False
        small = self.scheme.count * (len(self.rows.controls) + 6) * (self.fit.shape[1] + 6) < 2**25
        return small and self.rows.stays_absorbed(codes)

    @property
    def _n_products(self) -> int:
        """The products that `RowResampler` needs for each row and series."""
        k = self.fit.shape[1]
        return (len(self.rows.controls) + k) * (1 + k * (k + 1) // 2)

    @property
    def _by_products(self) -> bool:
        """Whether `RowResampler` applies, and has few enough products to be faster."""
        is_white = type(self.covariance) is Heteroskedastic and self.variance is not None
        width = self._n_products
        is_small = width <= _MOST_PRODUCTS and width * self.errors.size <= 2**22
        return is_white and is_small and self.scheme.kind == "wild" and self.rows.effects is None

    @property
    def has_cheap_series(self) -> bool:
        """Whether one more series adds little to the time of a draw."""
        has_signs = self.scheme.multipliers == "rademacher"
        return self._by_products and has_signs and self._n_products <= _FEW_PRODUCTS

    def sampler(self) -> Sampler:
        """Return the fastest sampler that makes the same draws as this one."""
        if self._by_cluster:
            return ClusterResampler.of(self)
        return RowResampler.of(self) if self._by_products else self

    def __call__(self, rng: np.random.Generator, part: slice) -> SampleProducts:
        rows = self.rows
        errors = rows.absorbed(self.scheme.redraw(self._errors, rng, part))
        flat = errors.reshape(-1, errors.shape[-1])
        on_controls = (flat @ rows.controls.T).reshape(*errors.shape[:2], -1)
        on_instruments = (flat @ rows.instruments.T).reshape(*errors.shape[:2], -1)
        sums = self.fit + on_instruments
        residual = gram(errors) - gram(on_controls) - gram(on_instruments)
        if self.variance is None:
            return SampleProducts(sums, residual, None)
        explained = on_controls.reshape(len(flat), -1) @ rows.controls
        outcomes = (flat - explained).reshape(errors.shape) + self._fitted
        drawn = Rows(
            controls=rows.controls,
            instruments=rows.instruments,
            outcomes=outcomes,
            sums=sums,
            effects=rows.effects,
        )
        variance = self.covariance.of_reduced_form(drawn, self.variance, self.n_exogenous)
        return SampleProducts(sums, residual, variance)

    @cached_property
    def _errors(self) -> FloatArray:
        """The errors to redraw. The residual scheme centres them, as a model may have no constant."""
        centre = self.scheme.kind == "residual"
        return self.errors - self.errors.mean(axis=-1, keepdims=True) if centre else self.errors

    @cached_property
    def _fitted(self) -> FloatArray:
        return self.fit @ self.rows.instruments


@dataclass(frozen=True, eq=False)
class ClusterResampler:
    """Wild cluster draws from each cluster's cross products, at no cost in the number of rows.

    An array `a_b` holds the cross products of a and b in each cluster, with clusters on the last axis.
    z is the instruments and w the controls. `factor` is the variance's small-sample factor.
    """

    scheme: Scheme
    fitted_z: FloatArray
    errors_z: FloatArray
    errors_w: FloatArray
    errors_errors: FloatArray
    w_z: FloatArray
    # (k, k, G): the centred and reduced-form variances subtract Y'Z @ removed from the scores.
    removed: FloatArray | None
    factor: float

    @classmethod
    def of(cls, source: Resampler) -> ClusterResampler:
        rows = source.rows
        errors = source.errors
        codes = source.scheme.codes
        assert codes is not None
        count = source.scheme.count
        k = len(rows.instruments)

        def summed(left: FloatArray, right: FloatArray) -> FloatArray:
            if not len(left) * len(right):
                return np.zeros((len(left), len(right), count))
            return group_sums(Products(left, right), codes).reshape(len(left), len(right), count)

        removed = None
        if source.variance == "centered":
            sizes = np.bincount(codes, source.covariance.counts)
            removed = np.eye(k)[..., None] * sizes / rows.nobs
        elif source.variance == "reduced-form":
            removed = summed(rows.instruments, rows.instruments)
        return cls(
            source.scheme,
            summed(source._fitted, rows.instruments),
            summed(errors, rows.instruments),
            summed(errors, rows.controls),
            summed(errors, errors),
            summed(rows.controls, rows.instruments),
            removed,
            source.covariance.factor(len(codes), source.n_exogenous),
        )

    def __call__(self, rng: np.random.Generator, part: slice) -> SampleProducts:
        signs = self.scheme.draw_multipliers(rng, part)
        on_controls = np.tensordot(signs, self.errors_w, (1, 2))
        on_instruments = np.tensordot(signs, self.errors_z, (1, 2))
        scores = self.fitted_z + self.errors_z * signs[:, None, None]
        scores -= np.tensordot(on_controls, self.w_z, 1)
        sums = scores.sum(axis=-1)
        if self.removed is not None:
            scores -= np.tensordot(sums, self.removed, 1)
        flat = scores.reshape(len(signs), -1, signs.shape[1])
        variance = (self.factor * flat @ transpose(flat)).reshape(*sums.shape, *sums.shape[1:])
        squares = np.tensordot(signs**2, self.errors_errors, (1, 2))
        return SampleProducts(sums, squares - gram(on_controls) - gram(on_instruments), variance)


@dataclass(frozen=True, eq=False)
class RowResampler:
    """Wild draws of single rows under White's variance, without forming the drawn rows.

    A drawn series is v·e + AE, for multipliers v, errors e, the controls and instruments E, and
    coefficients A. Its cross products and their variance are then linear in v and v², given A, and come
    from three tables. Each table multiplies by 1, and by the p = k(k + 1)/2 products of two instruments.

    Attributes
    ----------
    errors_exogenous : ndarray, (s, c + k, 1 + p, n)
        Each row's e·E.
    errors_errors : ndarray, (s, s, 1 + p, n)
        Each row's e·e.
    exogenous_exogenous : ndarray, (c + k, c + k, p)
        The sum of E·E over rows, without the entry for 1.
    pair_of : ndarray, (k, k)
        The place of each two instruments among the p products.
    """

    source: Resampler
    errors_exogenous: FloatArray
    errors_errors: FloatArray
    exogenous_exogenous: FloatArray
    pair_of: IntArray

    @classmethod
    def of(cls, source: Resampler) -> RowResampler:
        rows = source.rows
        errors = source.errors
        z = rows.instruments
        exogenous = np.vstack([rows.controls, z])
        first, second = np.tril_indices(len(z))
        pair_of = np.empty((len(z), len(z)), dtype=np.intp)
        pair_of[first, second] = np.arange(len(first))
        pair_of[second, first] = np.arange(len(first))
        weights = np.vstack([np.ones(rows.nobs), z[first] * z[second]])
        return cls(
            source,
            np.einsum("an,bn,wn->abwn", errors, exogenous, weights, order="C"),
            np.einsum("an,bn,wn->abwn", errors, errors, weights, order="C"),
            np.einsum("an,bn,wn->abw", exogenous, exogenous, weights[1:]),
            pair_of,
        )

    def __call__(self, rng: np.random.Generator, part: slice) -> SampleProducts:
        source = self.source
        signs = source.scheme.draw_multipliers(rng, part)
        c = len(source.rows.controls)
        nobs = signs.shape[1]
        mixed = _row_sums(signs, self.errors_exogenous)
        if source.scheme.multipliers == "rademacher":
            own = self._total_squares
        else:
            own = _row_sums(signs**2, self.errors_errors)
        fitted = mixed[..., 0]
        sums = source.fit + fitted[..., c:]
        # A in the class docstring, for the series whose scores make the variance.
        coefficients = -fitted
        if source.variance != "reduced-form":
            coefficients[..., c:] = source.fit
        # The terms of the variance that involve A are `half` plus its transpose.
        right = mixed[..., 1:] + np.tensordot(coefficients / 2, self.exogenous_exogenous, 1)
        half = coefficients[:, None] @ right
        variance = own[..., 1:] + half + np.swapaxes(half, 1, 2)
        variance = np.swapaxes(variance[..., self.pair_of], 2, 3)
        if source.variance == "centered":
            variance = variance - np.einsum("nai,nbj->naibj", sums, sums) / nobs
        factor = source.covariance.factor(nobs, source.n_exogenous)
        return SampleProducts(sums, own[..., 0] - gram(fitted), factor * variance)

    @cached_property
    def _total_squares(self) -> FloatArray:
        """The sum of v²·e·e, which is the same in every draw if v is ±1."""
        return self.errors_errors.sum(axis=-1)


def _row_sums(weights: FloatArray, table: FloatArray) -> FloatArray:
    """Return the sums (B, ...) of a `table` (..., n) over its rows, under B sets of `weights`."""
    return (weights @ table.reshape(-1, table.shape[-1]).T).reshape(-1, *table.shape[:-1])
