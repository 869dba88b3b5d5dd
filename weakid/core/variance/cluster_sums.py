"""The sums within clusters from which a linear model's clustered variances and diagnostics come."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from weakid.core.data.rows import Rows, RowSource
from weakid.core.data.scores import Products, code_sums
from weakid.core.linalg import gram
from weakid.core.types import FloatArray, IntArray

# One pass takes all kinds of sums only if the clusters times the products are at most this many.
_MOST_PRODUCTS = 20_000_000


def _root_weights(rows: Rows) -> FloatArray:
    ones = np.ones(rows.outcomes.shape[-1])
    return (ones if rows.root_weights is None else rows.root_weights)[None]


def _leverages_and_weights(rows: Rows) -> Products:
    hat = rows.hat
    return Products.of(
        np.vstack([hat.own_leverage, hat.regressor_leverage, _root_weights(rows) ** 2])
    )


# What each sum adds up over a cluster's rows.
_SUMMANDS: dict[str, Callable[[Rows], Products]] = {
    "reduced-form": lambda rows: Products(rows.reduced_form_residuals, rows.instruments),
    "uncentered": lambda rows: Products(rows.outcomes, rows.instruments),
    "leverages": _leverages_and_weights,
    "instruments": lambda rows: Products(_root_weights(rows), rows.instruments),
}


@dataclass(frozen=True, eq=False)
class ClusterSums:
    """Sums of `rows` within the G clusters `codes`. The rows keep those of the last clusters."""

    rows: RowSource
    codes: IntArray

    def products(self, kind: str) -> FloatArray:
        """Return the cross products (r·k, r·k) of the clusters' sums of r series times k instruments.

        `kind` is as in `Covariance.of_reduced_form`.
        """
        return self._found(kind)

    @property
    def own_leverage(self) -> FloatArray:
        """Each cluster's leverage (G,) in the controls and the instruments."""
        return self._found("leverages")[0]

    @property
    def instrument_leverage(self) -> FloatArray:
        """Each cluster's leverage (G,) in the instruments."""
        return self._found("leverages")[1]

    @property
    def instrument_totals(self) -> FloatArray:
        """The `totals` of the instruments."""
        return self._found("instruments")

    def totals(self, series: Callable[[Rows], FloatArray]) -> FloatArray:
        """Sum the `series` (s, rows) of each piece within clusters, to (s, G).

        A weighted model's rows hold a cluster's common shock times the root weights, so the sums
        are weighted by those.
        """
        summand = [lambda rows: Products(_root_weights(rows), series(rows))]
        return self.rows.group_totals(summand, self.codes)[0]

    @property
    def sizes(self) -> FloatArray:
        """Each cluster's total weight (G,)."""
        return self._found("leverages")[2]

    def _found(self, name: str) -> FloatArray:
        cache = self.rows.cache
        if cache.cluster_sums is None or cache.cluster_sums[0] is not self.codes:
            cache.cluster_sums = self.codes, {}
        known = cache.cluster_sums[1]
        if name not in known:
            # A pass over large data costs more than the sums that it takes, so one yields them all.
            is_loaded = self.rows.gram_root is self.rows
            needed = "uncentered" if name == "centered" else name
            names = [needed] if is_loaded else list(_SUMMANDS)
            if not is_loaded and self.codes.max() * float(self.rows.sums.size) > _MOST_PRODUCTS:
                names = [x for x in names if (x == "uncentered") == (needed == "uncentered")]
            known |= self._add_up(names)
        return known[name]

    def _add_up(self, names: list[str]) -> dict[str, FloatArray]:
        """Make one pass. The sums of products are large, so only their cross products are returned."""
        rows = self.rows
        sums = rows.group_totals([_SUMMANDS[name] for name in names], self.codes)
        is_product = ("reduced-form", "uncentered")
        found = {
            name: gram(x) if name in is_product else x.copy()
            for name, x in zip(names, sums, strict=True)
        }
        if "uncentered" in found:
            centered = sums[names.index("uncentered")]
            shares = code_sums(self.codes, rows.multiplicity) / rows.nobs
            for series, total in zip(centered, rows.sums.ravel(), strict=True):
                series -= total * shares
            found["centered"] = gram(centered)
        return found
